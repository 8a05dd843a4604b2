"""Steps of the Markov models. Each moves a `level`: the value itself, or the log of a price."""

from .lanes cimport DT, INCREMENTS, LANES, SCRATCH, Lanes, Stage, row
from .vector cimport vec


cdef class Linear(Stage):
    """d level = drift dt + vol d noise, with coefficients fixed between dates. It is exact."""

    cdef int level, noise
    cdef const double[::1] drifts, vols

    def __init__(self, int level, int noise, drifts, vols):
        self.level, self.noise, self.drifts, self.vols = level, noise, drifts, vols

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        vec.accumulate(row(lanes, self.level), row(lanes, self.level), self.drifts[lanes.interval],
                       row(lanes, DT), self.vols[lanes.interval], row(lanes, self.noise), LANES)


cdef class Milstein(Stage):
    """dX = drift dt + vol dB + vol vol' (dB^2 - dt) / 2, with coefficients from the step's start.

    The three stages fill the rows `drift` and `vol` at `level`, and `nudged_vol` at
    `nudged`. The nudge is a multiple of vol, so the difference quotient stays bounded where
    vol' does not, as for a square root at 0.
    """

    cdef Stage find_drift, find_vol, find_nudged_vol
    cdef int level, drift, vol, nudged, nudged_vol
    cdef double nudge

    def __init__(self, stages, int level, int drift, int vol, int nudged, int nudged_vol, double nudge):
        self.find_drift, self.find_vol, self.find_nudged_vol = stages
        self.level, self.drift, self.vol = level, drift, vol
        self.nudged, self.nudged_vol, self.nudge = nudged, nudged_vol, nudge

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* level = row(lanes, self.level)
        cdef double* vol = row(lanes, self.vol)
        cdef double* dt = row(lanes, DT)
        cdef double* db = row(lanes, INCREMENTS)
        cdef double* square = row(lanes, SCRATCH)
        cdef double* change = row(lanes, SCRATCH + 1)
        self.find_drift.advance(lanes)
        self.find_vol.advance(lanes)
        vec.combine(row(lanes, self.nudged), 1, level, self.nudge, vol, LANES)
        self.find_nudged_vol.advance(lanes)

        vec.multiply(square, 1, db, db, LANES)
        vec.combine(square, 1, square, -1, dt, LANES)
        vec.combine(change, 1, row(lanes, self.nudged_vol), -1, vol, LANES)
        vec.multiply_add(level, level, 0.5 / self.nudge, change, square, LANES)
        vec.multiply_add(level, level, 1, row(lanes, self.drift), dt, LANES)
        vec.multiply_add(level, level, 1, vol, db, LANES)


cdef class LogPrice(Stage):
    """The log of a price whose variance is frozen over the step: a martingale, but for `carry`.

    The row `variance` may be negative, and then counts as 0. The row `vol` gets its root.
    """

    cdef int level, variance, vol
    cdef const double[::1] carry

    def __init__(self, int level, int variance, int vol, carry):
        self.level, self.variance, self.vol, self.carry = level, variance, vol, carry

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* level = row(lanes, self.level)
        cdef double* vol = row(lanes, self.vol)
        cdef double* drift = row(lanes, SCRATCH)
        vec.ramp(drift, 1, row(lanes, self.variance), 0, LANES)
        vec.sqrt(vol, drift, LANES)
        vec.affine(drift, -0.5, drift, self.carry[lanes.interval], LANES)
        vec.multiply_add(level, level, 1, drift, row(lanes, DT), LANES)
        vec.multiply_add(level, level, 1, vol, row(lanes, INCREMENTS), LANES)


cdef class SquareRoot(Stage):
    """Heston's variance, by full truncation (Lord, Koekkoek and van Dijk, 2010).

    The state may dip below 0, and then acts as 0: that is what keeps the bias small when the
    Feller condition fails. Mean reversion takes the trapezoidal rule, which is stable for any step.
    """

    cdef int variance, vol, noise
    cdef double kappa, theta, vol_of_vol

    def __init__(self, int variance, int vol, int noise, double kappa, double theta,
                 double vol_of_vol):
        self.variance, self.vol, self.noise = variance, vol, noise
        self.kappa, self.theta, self.vol_of_vol = kappa, theta, vol_of_vol

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* variance = row(lanes, self.variance)
        cdef double* dt = row(lanes, DT)
        cdef double* change = row(lanes, SCRATCH)
        cdef double* damping = row(lanes, SCRATCH + 1)
        vec.ramp(change, 1, variance, 0, LANES)
        vec.affine(change, -self.kappa, change, self.kappa * self.theta, LANES)
        vec.multiply(change, 1, change, dt, LANES)
        vec.multiply_add(change, change, self.vol_of_vol, row(lanes, self.vol),
                         row(lanes, self.noise), LANES)
        if lanes.common_dt:
            vec.combine(variance, 1, variance, 1 / (1 + self.kappa / 2 * lanes.common_dt), change,
                        LANES)
        else:
            vec.affine(damping, self.kappa / 2, dt, 1, LANES)
            vec.per(change, change, damping, LANES)
            vec.combine(variance, 1, variance, 1, change, LANES)
