"""Exact samplers: exit times, normals, and the position of a path that has not yet exited.

The strip sampler lays vertical strips of area 1 / STRIPS under a density. One random word picks
a strip and a point in it, with no test. The strips leave about 0.4% of the mass uncovered, in
slivers above them and in the tails; words past the last strip draw from that rest by rejection.
"""

from cython.parallel cimport prange
from libc.math cimport M_PI, asin, copysign, exp, fabs, log, pow, sqrt, tgamma
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from .exit_law cimport density, stay_probability
from .streams cimport EXIT_TIMES, next_word, seed, to_uniform, uniform
from .threads cimport OPENMP_VERSION  # no-cython-lint (prange needs that file's C code)
from .vector cimport STRIPS, vec

ctypedef double (*Density)(double) noexcept nogil
ctypedef void (*Exits)(Stream*, double, double*, double*) noexcept nogil

cdef double DECAY = M_PI * M_PI / 8


cdef struct Box:
    # Box i spans edges[i] to edges[i + 1]. Below `body` it holds the sliver above strip i;
    # box `body` is the left tail, and box `body + 1` the right one.
    double cumulative  # the share of all the boxes' area in this one and those before
    double floor, ceiling
    float bulge        # how far the density may stray from the diagonal, in box heights
    bint rising


cdef struct Table:
    Density density
    int body
    double edges[STRIPS + 1]
    Box boxes[STRIPS]
    short guide[STRIPS]  # the box at which to start searching `cumulative`
    double tail_rate     # the right tail lies under ceiling * exp(-tail_rate * distance)


cdef Table exits, normals


cdef double half_normal(double x) noexcept nogil:
    return sqrt(2 / M_PI) * exp(-0.5 * x * x)


cdef double strip_end(Density f, double start, double direction) noexcept:
    """The far edge of the strip that leads away from the mode, or -1 if none fits."""
    cdef double end = start, previous
    cdef int _
    for _ in range(60):
        previous, end = end, start + direction / (STRIPS * f(end))
        if not 0 < end < 20:
            break
        if fabs(end - previous) <= 4e-16 * end:
            return end
    return -1


cdef void lay_strips(Table* table, Density f, double mode) noexcept:
    """Fill in all but the tails, for a density on (0, inf) that falls on both sides of `mode`."""
    cdef int count = 0, i
    cdef double edge = mode, left, middle, right
    while edge >= 0:
        table.edges[count] = edge
        count += 1
        edge = strip_end(f, edge, -1)
    for i in range(count // 2):
        table.edges[i], table.edges[count - 1 - i] = table.edges[count - 1 - i], table.edges[i]
    edge = strip_end(f, mode, 1)
    while edge >= 0:
        table.edges[count] = edge
        count += 1
        edge = strip_end(f, edge, 1)
    table.density, table.body = f, count - 1
    for i in range(table.body):
        left, right = f(table.edges[i]), f(table.edges[i + 1])
        table.boxes[i].floor, table.boxes[i].ceiling = min(left, right), max(left, right)
        table.boxes[i].rising = left < right
        # A convex or concave arc strays at most twice as far as its midpoint does. The margin
        # covers the few strips with an inflection, where the arc is straight to 1e-5.
        middle = f((table.edges[i] + table.edges[i + 1]) / 2)
        table.boxes[i].bulge = fabs(2 * middle - left - right) / fabs(left - right) + 0.001


cdef void add_tails(Table* table, double ceiling, double rate) noexcept:
    cdef int body = table.body, i, box = 0
    cdef double total = 0, height
    table.boxes[body].floor = table.boxes[body + 1].floor = 0
    table.boxes[body].ceiling = table.density(table.edges[0])
    table.boxes[body + 1].ceiling = ceiling
    table.tail_rate = rate
    for i in range(body):
        height = table.boxes[i].ceiling - table.boxes[i].floor
        total += (table.edges[i + 1] - table.edges[i]) * height
        table.boxes[i].cumulative = total
    table.boxes[body].cumulative = total = total + table.edges[0] * table.boxes[body].ceiling
    table.boxes[body + 1].cumulative = total = total + ceiling / rate
    for i in range(body + 2):
        table.boxes[i].cumulative /= total
    for i in range(STRIPS):
        while table.boxes[box].cumulative < <double>i / STRIPS:
            box += 1
        table.guide[i] = box


cdef double draw_rest(const Table* table, Stream* stream) noexcept nogil:
    """A draw from the part of the density that the strips leave uncovered."""
    cdef double u, v, x, floor, ceiling, diagonal
    cdef int box
    while True:
        u = uniform(stream)
        box = table.guide[<int>(u * STRIPS)]
        while table.boxes[box].cumulative < u:
            box += 1
        u, ceiling = uniform(stream), table.boxes[box].ceiling
        if box < table.body:
            x = table.edges[box] + u * (table.edges[box + 1] - table.edges[box])
        elif box == table.body:
            x = u * table.edges[0]
        else:
            x = table.edges[table.body] - log(u) / table.tail_rate
            ceiling *= u
        v = uniform(stream)
        if box < table.body:
            # The density runs close to the box's diagonal, so few points need the series.
            diagonal = u if table.boxes[box].rising else 1 - u
            if v < diagonal - table.boxes[box].bulge:
                return x
            if v > diagonal + table.boxes[box].bulge:
                continue
        floor = table.boxes[box].floor
        if floor + v * (ceiling - floor) < table.density(x):
            return x


cdef inline double draw_normal(Stream* stream) noexcept nogil:
    cdef uint64_t word = next_word(stream)
    cdef int strip = word & (STRIPS - 1)
    cdef double sign = 1 - 2.0 * ((word >> 11) & 1), left = normals.edges[strip]
    if strip >= normals.body:
        return sign * draw_rest(&normals, stream)
    return sign * (left + to_uniform(word) * (normals.edges[strip + 1] - left))


cdef void draw_normals(Stream* stream, double scale, double* out) noexcept nogil:
    cdef int pending[BATCH + 1]
    cdef int i, count
    count = vec.strips(stream.wide, normals.edges, normals.body, scale, out, 0, NULL, pending, BATCH)
    for i in range(count):
        out[pending[i]] = copysign(scale * draw_rest(&normals, stream), out[pending[i]])


# Burq and Jones (2008): the density lies under ENVELOPE times that of Gamma(SHAPE, RATE).
cdef double SHAPE = 1.088870, RATE = 1.233701, ENVELOPE = 1.243707
cdef double ENVELOPE_SCALE = ENVELOPE * pow(RATE, SHAPE) / tgamma(SHAPE)


cdef double draw_gamma(Stream* stream) noexcept nogil:
    """Gamma(SHAPE, 1), by Marsaglia and Tsang's method."""
    cdef double d = SHAPE - 1.0 / 3, z, v
    while True:
        z = draw_normal(stream)
        v = 1 + z / sqrt(9 * d)
        v = v * v * v
        if v > 0 and log(uniform(stream)) < 0.5 * z * z + d * (1 - v + log(v)):
            return d * v


cdef double draw_burq_jones(Stream* stream) noexcept nogil:
    # Their partial sums meet, to the last bit, within the four terms that `density` takes.
    cdef double t
    while True:
        t = draw_gamma(stream) / RATE
        if uniform(stream) * ENVELOPE_SCALE * exp((SHAPE - 1) * log(t) - RATE * t) < density(t):
            return t


cdef void draw_burq_jones_exits(Stream* stream, double mesh, double* times,
                                double* moves) noexcept nogil:
    cdef int i
    for i in range(BATCH):
        times[i] = mesh * mesh * draw_burq_jones(stream)
        moves[i] = copysign(mesh, uniform(stream) - 0.5)


cdef void draw_exits(Stream* stream, double mesh, double* times, double* moves) noexcept nogil:
    """Times to leave (-mesh, mesh), and the independent sides, as +mesh or -mesh."""
    cdef int pending[BATCH + 1]
    cdef int i, count
    cdef double scale = mesh * mesh
    count = vec.strips(stream.wide, exits.edges, exits.body, scale, times, mesh, moves, pending, BATCH)
    for i in range(count):
        times[pending[i]] = scale * draw_rest(&exits, stream)


cdef double draw_inside(Stream* stream, double t) noexcept nogil:
    """Brownian motion at time t, given that it has stayed in (-1, 1)."""
    cdef double x, u, gap, q, q3, c
    if t < 0.5:
        while True:
            x, u = sqrt(t) * draw_normal(stream), uniform(stream)
            gap = 2 * (1 - fabs(x)) / t
            # A squeeze: the bridge leaves with chance below 2 exp(-gap) <= 2 / (1 + gap / 4)^4.
            c = (1 + gap / 4) * (1 + gap / 4)
            if gap > 0 and ((1 - u) * c * c > 2 or u < stay_probability(-1, 1, x, t)):
                return x
    # Propose from the first eigenfunction, cos(pi x / 2). The next two, over that one, are
    # polynomials in its square c, bounded by 3 and 5; from t = 0.5 the fourth is below 1e-12.
    q = exp(-8 * DECAY * t)
    q3 = q * q * q
    while True:
        u = 2 * uniform(stream) - 1
        c = 1 - u * u
        if uniform(stream) * (1 + 3 * q + 5 * q3) < 1 + q * (4 * c - 3) + q3 * (c * (16 * c - 20) + 5):
            return 2 / M_PI * asin(u)


cdef enum:
    RUN = 32 * BATCH  # draws from one stream: enough to hide the cost of seeding it

RUN_LENGTH = RUN


cdef void fill_run(double* out, Py_ssize_t count, uint64_t key, Py_ssize_t run,
                   bint burq_jones) noexcept nogil:
    cdef Stream stream
    cdef double times[BATCH]
    cdef double moves[BATCH]
    cdef Exits draw = draw_exits
    if burq_jones:
        draw = draw_burq_jones_exits
    seed(&stream, key, run, EXIT_TIMES)
    while count >= BATCH:
        draw(&stream, 1, out, moves)
        out += BATCH
        count -= BATCH
    if count:
        draw(&stream, 1, times, moves)
        memcpy(out, times, count * sizeof(double))


def fill_exit_times(double[::1] out, uint64_t key, Py_ssize_t first_run, bint burq_jones,
                    int threads):
    """Fill `out` with exit times from (-1, 1), from the streams numbered `first_run` onwards."""
    cdef Py_ssize_t size = out.shape[0], run
    for run in prange((size + RUN - 1) // RUN, nogil=True, num_threads=threads):
        fill_run(&out[run * RUN], min(<Py_ssize_t>RUN, size - run * RUN), key, first_run + run,
                 burq_jones)


# The exit density peaks where its derivative vanishes; its first eigenfunction bounds it.
lay_strips(&exits, density, 0.3332842654949479)
add_tails(&exits, M_PI / 2 * exp(-DECAY * exits.edges[exits.body]), DECAY)
lay_strips(&normals, half_normal, 0)
add_tails(&normals, half_normal(normals.edges[normals.body]), normals.edges[normals.body])
