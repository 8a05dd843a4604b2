"""The adjoint's way back along a grid: a walk writes a tape, and a sweep reads it in reverse.

A sweep adds its derivatives to the sample's columns. A table's many columns are *folded*: they hold
one sum for each replicate in place of a row of paths, and so stay in the cache.
"""

from libc.string cimport memcpy

from .lanes cimport CURSOR, INCREMENTS, LANES, SCRATCH, STRIDE, Halt, Stage, row
from .vector cimport REPLICATES, vec

cdef enum:
    OWN, WALKS


cdef class Tape(Stage):
    """Adds these rows to the tape."""

    cdef const int[::1] rows

    def __init__(self, rows):
        self.rows = rows

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef int k
        for k in range(self.rows.shape[0]):
            memcpy(lanes.tape, row(lanes, self.rows[k]), LANES * sizeof(double))
            lanes.tape += STRIDE


cdef class Sweep:
    """Runs a machine over a finished walk's `n_steps` steps, last to first. Each of those reaches a
    date, but the first if it is a nudge.

    The machine's rows follow the walk's, from `first_row`, and the tape follows those. Each of the
    `seeds` is (OWN, WALKS): that row starts as `weight` times the walk's, or at 0 if that is -1. In
    place of increments, the machine gets the step's `n_taped` rows from the tape, and then the walk's
    final rows `late[interval]`, where -1 means 0 again. Its likelihood is what each path counts for.
    """

    def __init__(self, Machine machine, int first_row, int n_steps, int n_taped, seeds, late,
                 double weight):
        self.machine, self.first_row, self.n_taped = machine, first_row, n_taped
        self.seeds, self.late, self.weight = seeds, late, weight
        self.n_steps, self.n_rows = n_steps, first_row + machine.n_rows + n_steps * n_taped

    cdef double* tape(self, Lanes* lanes) noexcept nogil:
        return row(lanes, self.first_row + self.machine.n_rows)

    cdef void run(self, Lanes* lanes, int first_interval) noexcept nogil:
        cdef Lanes own = lanes[0]
        cdef int k, interval
        if (<Halt>lanes.halt).raised:  # the tape may then be short
            return
        own.rows = row(lanes, self.first_row)
        self.machine.constants.advance(&own)
        vec.fill(row(&own, CURSOR), 0, LANES)
        for k in range(lanes.used):
            row(&own, CURSOR)[k] = row(lanes, CURSOR)[k] if lanes.tilted else 1
        for k in range(self.seeds.shape[0]):
            take(row(&own, self.seeds[k, OWN]), self.weight, lanes, self.seeds[k, WALKS])
        for interval in range(lanes.interval, lanes.interval - self.n_steps, -1):
            own.interval, own.opening = max(interval, first_interval), interval < first_interval
            own.tape -= self.n_taped * STRIDE
            memcpy(row(&own, INCREMENTS), own.tape, self.n_taped * STRIDE * sizeof(double))
            for k in range(self.late.shape[1]):
                take(row(&own, INCREMENTS + self.n_taped + k), 1, lanes,
                     self.late[interval, k] if interval >= first_interval else -1)
            self.machine.take_step(&own)
        own.opening = False
        self.machine.readouts.advance(&own)
        lanes.work = own.work


cdef inline void take(double* out, double weight, Lanes* lanes, int source) noexcept nogil:
    if source < 0:
        vec.fill(out, 0, LANES)
    else:
        vec.affine(out, weight, row(lanes, source), 0, LANES)


cdef inline double* column(Lanes* lanes, Py_ssize_t index) noexcept nogil:
    return lanes.columns + index * STRIDE


cdef class Credit(Stage):
    """Adds the row x to the sample's column `columns[interval]`, unless that is -1.

    A nudge takes no time and no noise, and so earns no credit.
    """

    cdef int x
    cdef const int[::1] columns

    def __init__(self, int x, columns):
        self.x, self.columns = x, columns

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* out
        if self.columns[lanes.interval] >= 0 and not lanes.opening:
            out = column(lanes, self.columns[lanes.interval])
            vec.combine(out, 1, out, 1, row(lanes, self.x), LANES)


cdef class SplitCredit(Credit):
    """Shares it between two neighbours among `count` folded columns from there, by the row `place`."""

    cdef int place, count

    def __init__(self, int x, int place, columns, int count):
        self.x, self.place, self.columns, self.count = x, place, columns, count

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* first = column(lanes, self.columns[lanes.interval])
        cdef double* x = row(lanes, self.x)
        cdef double* place = row(lanes, self.place)
        cdef double upper
        cdef Py_ssize_t k
        cdef unsigned int i
        if lanes.opening:
            return
        for i in range(<unsigned int>LANES):
            k = min(<Py_ssize_t>place[i], self.count - 2) if place[i] > 0 else 0
            upper = (place[i] - k) * x[i]
            first[k * STRIDE + i % REPLICATES] += x[i] - upper
            first[(k + 1) * STRIDE + i % REPLICATES] += upper


cdef class PairCredit(Stage):
    """Adds xᵢ yⱼ + xⱼ yᵢ to a folded column for each pair with j < i, in order from the `first`."""

    cdef int first
    cdef const int[::1] xs, ys

    def __init__(self, xs, ys, int first):
        self.xs, self.ys, self.first = xs, ys, first

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* out = column(lanes, self.first)
        cdef int i, j
        for i in range(0 if lanes.opening else self.xs.shape[0]):
            for j in range(i):
                vec.fold(out, row(lanes, self.xs[i]), row(lanes, self.ys[j]))
                vec.fold(out, row(lanes, self.xs[j]), row(lanes, self.ys[i]))
                out += STRIDE


cdef class SteadyPairCredit(Stage):
    """The same, where all paths share the numbers y, as `ys[interval]`."""

    cdef int first
    cdef const int[::1] xs
    cdef const double[:, ::1] ys

    def __init__(self, xs, ys, int first):
        self.xs, self.ys, self.first = xs, ys, first

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef const double* y = &self.ys[lanes.interval, 0]
        cdef double* ones = row(lanes, SCRATCH)
        cdef double* x = row(lanes, SCRATCH + 1)
        cdef double* out
        cdef Py_ssize_t i, j
        vec.fill(ones, 1, LANES)
        for i in range(0 if lanes.opening else self.xs.shape[0]):
            vec.fill(x, 0, REPLICATES)
            vec.fold(x, row(lanes, self.xs[i]), ones)
            for j in range(self.xs.shape[0]):
                if j != i:
                    out = column(lanes, self.first + max(i, j) * (max(i, j) - 1) // 2 + min(i, j))
                    vec.combine(out, 1, out, y[j], x, REPLICATES)
