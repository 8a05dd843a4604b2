"""Running statistics of a row: averages, extremes and barriers.

Between two nodes a coordinate is a Brownian bridge with the step's volatility, which on the skeleton
is also known to have kept B within the band. A bridge from y0 to y1 passes the height y with a
chance that depends only on the *clearance* (y - y0)(y - y1) / vol^2. Stating everything in
clearances takes care of the drift: exactly on a grid, and to second order in a band.
"""

from libc.math cimport INFINITY, expm1, fabs, sqrt

from .exit_law cimport stay_probability
from .lanes cimport ARRIVED, DT, INCREMENTS, LANES, SCRATCH, Lanes, Stage, row
from .vector cimport vec

# Shares of the mesh: how far inside the band an exit is taken to end, and how near to the band's
# edge a record leaves no room above it.
cdef double edge = 1e-7, no_room = 1e-6
# A peak's quantile is found to this error in probability. That takes about four rounds.
cdef double quantile_error = 1e-4
cdef int most_rounds = 40

EDGE, NO_ROOM, QUANTILE_ERROR, MOST_ROUNDS = edge, no_room, quantile_error, most_rounds


cdef inline void copy(double* out, const double* x) noexcept nogil:
    vec.affine(out, 1, x, 0, LANES)


cdef inline double height(double clearance, double end) noexcept nogil:
    """The height u of B for which u (u - end) is the clearance."""
    return 0.5 * (end + sqrt(end * end + 4 * clearance))


cdef inline double inside(double end, double mesh) noexcept nogil:
    """An exit is the limit of bridges that end just inside the band."""
    return min(max(end, -mesh * (1 - edge)), mesh * (1 - edge))


cdef double survival(double below, double above, double end, double dt, double mesh) noexcept nogil:
    """The chance that a step to `end` keeps within the two clearances, given that it kept the band."""
    end = inside(end, mesh)
    cdef double low = max(-height(below, -end), -mesh), high = min(height(above, end), mesh)
    if low == -mesh and high == mesh:
        return 1
    if mesh == INFINITY:
        return stay_probability(low, high, end, dt)
    return stay_probability(low, high, end, dt) / stay_probability(-mesh, mesh, end, dt)


cdef double peak_in_band(double record, double u, double end, double dt, double mesh) noexcept nogil:
    """The u-quantile of the clearance of a step's peak, or 0 if that is below `record`."""
    end = inside(end, mesh)
    cdef double low = height(record, end), high = mesh
    if low >= mesh * (1 - no_room):
        return 0
    cdef double whole = stay_probability(-mesh, mesh, end, dt), target = u * whole
    cdef double under = stay_probability(-mesh, low, end, dt) - target, over = whole - target
    cdef double guess = low, miss
    cdef int side = 0, _
    if under >= 0:
        return 0
    for _ in range(most_rounds):  # regula falsi, with the Illinois rule
        guess = (low * over - high * under) / (over - under)
        miss = stay_probability(-mesh, guess, end, dt) - target
        if fabs(miss) < quantile_error * whole:
            break
        if miss < 0:
            low, under, over, side = guess, miss, over * (0.5 if side < 0 else 1), -1
        else:
            high, over, under, side = guess, miss, under * (0.5 if side > 0 else 1), 1
    return guess * (guess - end)


cdef class Integral(Stage):
    """The integral of x over time, by the trapezoidal rule, and in the next row the last x.

    A path that exits the band lingers near its start and then dashes: on average it encloses a
    sixth of the rectangle, not half. So exits are corrected by the noise in x: `vol` times dB, times
    x itself if that is an `exponential`. `vol` is a row, or else -1 for the constant `flat_vol`.
    """

    cdef int total, last, x, vol
    cdef double flat_vol
    cdef bint exponential

    def __init__(self, int out, int x, int vol, double flat_vol, bint exponential):
        self.total, self.last, self.x = out, out + 1, x
        self.vol, self.flat_vol, self.exponential = vol, flat_vol, exponential

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* noise = row(lanes, INCREMENTS)
        cdef double* work = row(lanes, SCRATCH)
        cdef double scale = self.flat_vol if self.vol < 0 else 1
        if not 0 < lanes.mesh < INFINITY:
            scale = 0
        elif self.vol >= 0:
            vec.multiply(work, 1, noise, row(lanes, self.vol), LANES)
            noise = work
        if scale and lanes.landing:  # a step that a date cuts short is no exit
            copy(work, noise)
            vec.multiply_add(work, work, -1, work, row(lanes, ARRIVED), LANES)
            noise = work
        vec.trapezoid(row(lanes, self.total), row(lanes, self.last), row(lanes, self.x), row(lanes, DT),
                      -2 * scale / 3, noise, self.exponential, LANES)


cdef class Extreme(Stage):
    """The running maximum (sign 1) or minimum (sign -1) of x.

    Each step's overshoot is the quantile given by the row `uniform`. `last` holds x before the step.
    """

    cdef int record, last, x, vol, uniform
    cdef double sign

    def __init__(self, int record, int last, int x, int vol, int uniform, double sign):
        self.record, self.last, self.x = record, last, x
        self.vol, self.uniform, self.sign = vol, uniform, sign

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* x = row(lanes, self.x)
        cdef double* last = row(lanes, self.last)
        cdef double* vol = row(lanes, self.vol)
        cdef double* peak = row(lanes, SCRATCH)
        cdef double* clearance = row(lanes, SCRATCH + 1)
        self.admit(lanes, x)
        if lanes.mesh == 0:
            return
        if lanes.mesh == INFINITY:
            vec.affine(clearance, -1, row(lanes, self.uniform), 1, LANES)
            vec.log(clearance, clearance, LANES)
            vec.multiply(clearance, -0.5, clearance, row(lanes, DT), LANES)
        else:
            self.clear_in_band(lanes, clearance)
        # Solve (peak - last)(peak - x) = vol^2 clearance.
        vec.multiply(clearance, 1, clearance, vol, LANES)
        vec.combine(peak, 0.5, x, -0.5, last, LANES)
        vec.multiply(peak, 1, peak, peak, LANES)
        vec.multiply_add(peak, peak, 1, clearance, vol, LANES)
        vec.ramp(peak, 1, peak, 0, LANES)  # rounding can leave a clearance just below 0
        vec.sqrt(peak, peak, LANES)
        vec.affine(peak, self.sign, peak, 0, LANES)
        vec.accumulate(peak, peak, 0.5, x, 0.5, last, LANES)
        self.admit(lanes, peak)

    cdef void admit(self, Lanes* lanes, const double* x) noexcept nogil:
        cdef double* record = row(lanes, self.record)
        if self.sign > 0:
            vec.maximum(record, record, x, LANES)
        else:
            vec.minimum(record, record, x, LANES)

    cdef void clear_in_band(self, Lanes* lanes, double* clearance) noexcept nogil:
        cdef double* vol = row(lanes, self.vol)
        cdef double* db = row(lanes, INCREMENTS)
        cdef double* dt = row(lanes, DT)
        cdef double mesh = lanes.mesh, record, end
        cdef int i
        for i in range(LANES):
            record = row(lanes, self.record)[i]
            record = (record - row(lanes, self.last)[i]) * (record - row(lanes, self.x)[i])
            end = self.sign * (db[i] if vol[i] > 0 else -db[i])
            clearance[i] = 0
            if record < vol[i] * vol[i] * mesh * (mesh - end) and dt[i] > 0:
                clearance[i] = peak_in_band(record / (vol[i] * vol[i]), row(lanes, self.uniform)[i],
                                            end, dt[i], mesh)


cdef class Barrier(Stage):
    """Whether x has stayed strictly between `low` and `high`.

    It is the chance of that given the nodes. If `uniforms` names the rows that the running minimum
    and maximum use, it is 0 or 1, in agreement with them. `last` holds x before the step.
    """

    cdef int alive, last, x, vol, low_uniform, high_uniform
    cdef double low, high

    def __init__(self, int alive, int last, int x, int vol, uniforms, double low, double high):
        self.alive, self.last, self.x, self.vol, self.low, self.high = alive, last, x, vol, low, high
        self.low_uniform, self.high_uniform = uniforms or (-1, -1)

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        if lanes.mesh == 0:
            self.check_nodes(lanes)
        elif (lanes.mesh == INFINITY and self.low_uniform < 0
              and (self.low == -INFINITY or self.high == INFINITY)):
            self.weigh_one_side(lanes)
        else:
            self.check_bridges(lanes)

    cdef void check_nodes(self, Lanes* lanes) noexcept nogil:
        cdef double* alive = row(lanes, self.alive)
        cdef double* x = row(lanes, self.x)
        cdef double low = self.low, high = self.high
        cdef int i
        for i in range(LANES):
            alive[i] = alive[i] if (low < x[i]) & (x[i] < high) else 0.0

    cdef void multiply_gaps(self, Lanes* lanes, double* out, double barrier, double sign) noexcept nogil:
        """The clearance of one barrier times vol^2, which is 0 if either node is past it."""
        cdef double* work = row(lanes, SCRATCH + 3)
        if fabs(barrier) == INFINITY:
            vec.fill(out, INFINITY, LANES)
            return
        vec.ramp(out, -sign, row(lanes, self.last), sign * barrier, LANES)
        vec.ramp(work, -sign, row(lanes, self.x), sign * barrier, LANES)
        vec.multiply(out, 1, out, work, LANES)

    cdef void weigh_one_side(self, Lanes* lanes) noexcept nogil:
        cdef double* alive = row(lanes, self.alive)
        cdef double* crossing = row(lanes, SCRATCH)
        cdef double* variance = row(lanes, SCRATCH + 1)
        if self.low == -INFINITY:
            self.multiply_gaps(lanes, crossing, self.high, 1)
        else:
            self.multiply_gaps(lanes, crossing, self.low, -1)
        vec.multiply(variance, 1, row(lanes, self.vol), row(lanes, self.vol), LANES)
        vec.multiply(variance, 1, variance, row(lanes, DT), LANES)
        vec.per(crossing, crossing, variance, LANES)
        vec.exp(crossing, -2, crossing, 1, LANES)
        vec.multiply_add(alive, alive, -1, alive, crossing, LANES)

    cdef void check_bridges(self, Lanes* lanes) noexcept nogil:
        cdef double* alive = row(lanes, self.alive)
        cdef double* dt = row(lanes, DT)
        cdef double* vol = row(lanes, self.vol)
        cdef double* below = row(lanes, SCRATCH)
        cdef double* above = row(lanes, SCRATCH + 1)
        cdef double* margin = row(lanes, SCRATCH + 2)
        cdef double* work = row(lanes, SCRATCH + 3)
        cdef int close[LANES + 1]
        cdef int i, count = 0
        self.multiply_gaps(lanes, below, self.low, -1)
        self.multiply_gaps(lanes, above, self.high, 1)
        # A positive margin means out of the band's reach, or crossed with a chance below exp(-40).
        vec.minimum(margin, below, above, LANES)
        if lanes.mesh < INFINITY:
            vec.multiply_add(margin, margin, -2 * lanes.mesh * lanes.mesh, vol, vol, LANES)
        else:
            vec.multiply(work, 1, vol, dt, LANES)
            vec.multiply_add(margin, margin, -20, work, vol, LANES)
        vec.minimum(work, alive, dt, LANES)
        for i in range(LANES):  # with no branch to mispredict
            close[count] = i
            count += (margin[i] <= 0) & (work[i] > 0)
        for i in range(count):
            alive[close[i]] *= self.outcome(lanes, close[i], below[close[i]], above[close[i]])

    cdef double outcome(self, Lanes* lanes, int lane, double below, double above) noexcept nogil:
        """For one path near a barrier: its chance of survival, or a draw of whether it survives."""
        cdef double vol = row(lanes, self.vol)[lane], dt = row(lanes, DT)[lane], mesh = lanes.mesh
        cdef double end, both, upper
        if below == 0 or above == 0:
            return 0
        below, above = below / (vol * vol), above / (vol * vol)
        if mesh == INFINITY:
            end = (row(lanes, self.x)[lane] - row(lanes, self.last)[lane]) / fabs(vol)
        else:
            end = row(lanes, INCREMENTS)[lane] * (1 if vol > 0 else -1)
        both = survival(below, above, end, dt, mesh)
        if self.low_uniform < 0 or both == 0:
            return both
        if self.low == -INFINITY:
            upper = both
        elif mesh == INFINITY:
            upper = -expm1(-2 * above / dt)
        else:
            upper = survival(INFINITY, above, end, dt, mesh)
        return (row(lanes, self.high_uniform)[lane] < upper
                and row(lanes, self.low_uniform)[lane] * upper < both)
