"""Sums of exponentials in one standard normal u: where they cross 0, and their means."""

from libc.math cimport exp, fabs

from .lanes cimport LANES, SCRATCH, Lanes, Stage, row
from .vector cimport vec

cdef double TINY = 1e-300    # stands for 0 in a logarithm
cdef double FARTHEST = 40    # no double can hold the chance of a u beyond this
cdef double SETTLED = 1e-9   # the error that may be left in a root
cdef int MOST_ROUNDS = 64    # bisection alone would need about as many
REACH = FARTHEST


cdef class Exponentials(Stage):
    """Term k is scales[k] times the row `rows[k]`, times exp(a u). Its *loading* a is loadings[k],
    times the row `spreads[k]` if there are any."""

    cdef int out
    cdef const int[::1] rows, spreads
    cdef const double[::1] scales, loadings

    cdef void hold(self, int out, rows, scales, loadings, spreads):
        self.out, self.rows, self.spreads = out, rows, spreads
        self.scales, self.loadings = scales, loadings


cdef class Root(Exponentials):
    """The u at which the terms and the row `rest` add up to 0, within ±`FARTHEST`.

    The rows must be positive, and each loading must have the sign of its scale, or else all those of
    positive terms must exceed all others'. So the log of the positive part over the negative one
    rises with u, and is nearly straight.
    """

    cdef int rest

    def __init__(self, int out, int rest, rows, scales, loadings, spreads):
        self.hold(out, rows, scales, loadings, spreads)
        self.rest = rest

    cdef void halley(self, Lanes* lanes, double* u, bint at_zero, double* step,
                     double* left) noexcept nogil:
        """Halley's `step` from u, and a bound on the error that is `left` after it."""
        cdef double sums[2][3][LANES]  # the negative and the positive part, and two derivatives of each
        cdef double* term = row(lanes, SCRATCH)
        cdef double* factor
        cdef double weight, slope, bend, newton
        cdef int i, k, side, order
        for side in range(2):
            vec.ramp(sums[side][0], 2 * side - 1, row(lanes, self.rest), 0, LANES)
            vec.affine(sums[side][0], 1, sums[side][0], TINY, LANES)
            vec.fill(sums[side][1], 0, 2 * LANES)
        for k in range(self.rows.shape[0]):
            side, factor, weight = self.scales[k] > 0, row(lanes, self.rows[k]), fabs(self.scales[k])
            if not at_zero:
                if self.spreads.shape[0]:
                    vec.multiply(term, 1, u, row(lanes, self.spreads[k]), LANES)
                vec.exp(term, self.loadings[k], term if self.spreads.shape[0] else u, 1, LANES)
                vec.multiply(term, 1, term, factor, LANES)
                factor = term
            for order in range(3):
                if order and self.spreads.shape[0]:
                    vec.multiply(term, 1, factor, row(lanes, self.spreads[k]), LANES)
                    factor = term
                vec.combine(sums[side][order], 1, sums[side][order], weight, factor, LANES)
                weight *= self.loadings[k]
        for side in range(2):
            for order in range(1, 3):
                vec.divide(sums[side][order], sums[side][order], sums[side][0], LANES)
            vec.log(sums[side][0], sums[side][0], LANES)
        for i in range(LANES):
            slope = max(sums[1][1][i] - sums[0][1][i], TINY)
            bend = sums[1][2][i] - sums[0][2][i] - slope * (sums[1][1][i] + sums[0][1][i])
            newton = (sums[0][0][i] - sums[1][0][i]) / slope
            step[i] = newton / max(0.5, min(2.0, 1 + newton * bend / (2 * slope)))
            weight = step[i] * (sums[1][2][i] + sums[0][2][i]) / slope
            left[i] = fabs(step[i]) * min(1.0, weight * weight)

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* u = row(lanes, self.out)
        cdef double* step = row(lanes, SCRATCH + 1)
        cdef double* low = row(lanes, SCRATCH + 2)
        cdef double* high = row(lanes, SCRATCH + 3)
        cdef double left[LANES]
        cdef double guess
        cdef bint going
        cdef int i, attempt
        vec.fill(u, 0, LANES)
        vec.fill(low, -2 * FARTHEST, LANES)
        vec.fill(high, 2 * FARTHEST, LANES)
        for attempt in range(MOST_ROUNDS):
            self.halley(lanes, u, attempt == 0, step, left)
            going = False
            for i in range(LANES):
                low[i], high[i] = (u[i] if step[i] > 0 else low[i]), (u[i] if step[i] < 0 else high[i])
                guess = max(-FARTHEST, min(FARTHEST, u[i] + step[i]))
                if left[i] > SETTLED and guess != u[i]:
                    going = True
                    if not low[i] < guess < high[i]:
                        guess = (low[i] + high[i]) / 2
                u[i] = guess
            if not going:
                return


cdef class PartialMean(Exponentials):
    """The mean of the terms' sum, counting only where u is between the rows `low` and `high`.

    Either may be -1, for no limit. That of exp(a u) is exp(a² / 2) times the chance that u + a is.
    """

    cdef int low, high

    def __init__(self, int out, int low, int high, rows, scales, loadings, spreads):
        self.hold(out, rows, scales, loadings, spreads)
        self.low, self.high = low, high

    cdef void tail(self, Lanes* lanes, double* out, double sign, const double* signs, const double* end,
                   int k) noexcept nogil:
        """The normal distribution function at sign (end - a), with each path's own if it has one."""
        if not (self.spreads.shape[0] or signs):
            vec.normal_cdf(out, sign, end, -sign * self.loadings[k], LANES)
            return
        if self.spreads.shape[0]:
            vec.combine(out, 1, end, -self.loadings[k], row(lanes, self.spreads[k]), LANES)
        else:
            vec.affine(out, 1, end, -self.loadings[k], LANES)
        if signs:
            vec.multiply(out, 1, out, signs, LANES)
        vec.normal_cdf(out, sign, out, 0, LANES)

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* out = row(lanes, self.out)
        cdef double* mass = row(lanes, SCRATCH)
        cdef double* work = row(lanes, SCRATCH + 1)
        cdef double* signs = row(lanes, SCRATCH + 2)
        cdef double* high = row(lanes, SCRATCH + 3)
        cdef double* spread
        cdef double half_square
        cdef int k
        if min(self.low, self.high) >= 0:  # the nearer tail keeps a small chance's digits
            vec.maximum(high, row(lanes, self.low), row(lanes, self.high), LANES)
            vec.affine(work, -1, row(lanes, self.low), 0, LANES)
            vec.less(signs, high, work, LANES)
            vec.affine(signs, 2, signs, -1, LANES)
        vec.fill(out, 0, LANES)
        for k in range(self.rows.shape[0]):
            if self.low < 0 and self.high < 0:
                vec.fill(mass, 1, LANES)
            elif self.low < 0:
                self.tail(lanes, mass, 1, NULL, row(lanes, self.high), k)
            elif self.high < 0:
                self.tail(lanes, mass, -1, NULL, row(lanes, self.low), k)
            else:
                self.tail(lanes, mass, 1, signs, high, k)
                self.tail(lanes, work, 1, signs, row(lanes, self.low), k)
                vec.combine(mass, 1, mass, -1, work, LANES)
                vec.absolute(mass, mass, LANES)
            half_square = self.loadings[k] * self.loadings[k] / 2
            if self.spreads.shape[0]:
                spread = row(lanes, self.spreads[k])
                vec.multiply(work, 1, spread, spread, LANES)
                vec.exp(work, half_square, work, 1, LANES)
                vec.multiply(mass, 1, mass, work, LANES)
                half_square = 0
            vec.where(work, mass, row(lanes, self.rows[k]), mass, LANES)  # a NaN that never counts
            vec.multiply_add(out, out, self.scales[k] * exp(half_square), work, mass, LANES)
