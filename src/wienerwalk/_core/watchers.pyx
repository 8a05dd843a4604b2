"""Running statistics of a row: averages and extremes. `bridges.pxd` explains clearances."""

from libc.math cimport INFINITY, fabs

from .bridges cimport EDGE as edge
from .bridges cimport height, inside
from .exit_law cimport stay_probability
from .lanes cimport ARRIVED, DT, INCREMENTS, LANES, SCRATCH, TIME, Lanes, Stage, row
from .vector cimport vec

cdef double no_room = 1e-6  # a record within this share of the band's edge leaves no room above it
# A peak's quantile is found to this error in probability. That takes about four rounds.
cdef double quantile_error = 1e-4
cdef int most_rounds = 40

EDGE, NO_ROOM, QUANTILE_ERROR, MOST_ROUNDS = edge, no_room, quantile_error, most_rounds


cdef inline void copy(double* out, const double* x) noexcept nogil:
    vec.affine(out, 1, x, 0, LANES)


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

    Each step's overshoot is the quantile given by the row `uniform`. `last` holds x before the step,
    and `after` holds it after any drop at the step's end. If there are flags for the intervals that
    are `watched`, steps that begin before the time `opens` set the record to where they end.
    """

    cdef int record, last, x, after, vol, uniform
    cdef const unsigned char[::1] watched
    cdef double sign, opens

    def __init__(self, int record, int last, int x, int after, int vol, int uniform, double sign,
                 watched, double opens):
        self.record, self.last, self.x, self.after = record, last, x, after
        self.vol, self.uniform, self.sign = vol, uniform, sign
        self.watched, self.opens = watched, opens

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* record = row(lanes, self.record)
        cdef double* after = row(lanes, self.after)
        cdef double* time = row(lanes, TIME)
        cdef double* dt = row(lanes, DT)
        cdef int i
        if not self.watched.shape[0] or self.watched[lanes.interval]:
            self.bridge(lanes)
            if self.after != self.x:
                self.admit(lanes, after)
        if self.opens > 0:
            for i in range(LANES):
                record[i] = after[i] if time[i] - dt[i] < self.opens else record[i]

    cdef void bridge(self, Lanes* lanes) noexcept nogil:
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
