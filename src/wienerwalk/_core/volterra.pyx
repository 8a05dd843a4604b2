"""Steps of the models with memory. `_graph/fused/volterra.py` has the formulas.

A kernel that is a short sum of powers or exponentials needs one running sum per term, so a path
costs time linear in its nodes.
"""

import numpy as np

from libc.math cimport expm1, sqrt

from .lanes cimport DT, LANES, SCRATCH, STRIDE, Lanes, Stage, row
from .vector cimport vec

cdef enum:
    MOST_PIECES = 8


cdef inline void power(double* out, const double* x, double exponent) noexcept nogil:
    """x^exponent, with 1e-300 in place of 0."""
    vec.affine(out, 1, x, 1e-300, LANES)
    vec.log(out, out, LANES)
    vec.exp(out, exponent, out, 1, LANES)


cdef class Forecasts(Stage):
    """A Gaussian process on a grid. Row `out + j` is its forecast for date j.

    `loadings[k, j]` is the change in that forecast per unit of the k-th increment `noise`.
    """

    cdef int out, noise
    cdef const double[:, ::1] loadings

    def __init__(self, int out, int noise, loadings):
        self.out, self.noise, self.loadings = out, noise, loadings

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* forecast
        cdef int j, k = lanes.interval
        for j in range(k, self.loadings.shape[1]):
            forecast = row(lanes, self.out + j)
            vec.combine(forecast, 1, forecast, self.loadings[k, j], row(lanes, self.noise), LANES)


cdef class Pick(Stage):
    """Copies the row `first + choices[i]`, in the i-th interval between dates."""

    cdef int out, first
    cdef const int[::1] choices

    def __init__(self, int out, int first, choices):
        self.out, self.first, self.choices = out, first, choices

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        vec.affine(row(lanes, self.out), 1, row(lanes, self.first + self.choices[lanes.interval]), 0,
                   LANES)


cdef class PowerSums(Stage):
    """Keeps the integrals of (s / t)^p dB(s) for each p in `powers`, in rows from `sums`.
    The row `time` has t.

    Within the step B is a broken line. It has made the moves in the rows `heights` when the shares
    `left` of the step are left. The last of those is 0, and its height is the whole increment.
    """

    cdef int sums, time
    cdef const int[::1] heights
    cdef const double[::1] powers, left

    def __init__(self, int sums, int time, heights, powers, left):
        if len(left) > MOST_PIECES:
            raise ValueError(f"A step may have at most {MOST_PIECES} pieces.")
        self.sums, self.time, self.heights, self.powers, self.left = sums, time, heights, powers, left

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        # Summing by parts, a corner at s = r t adds (the fall in B's slope in r) r^(p + 1) / (p + 1).
        cdef double logs[MOST_PIECES][LANES]     # log r at each corner but the last, where r is 1
        cdef double raised[MOST_PIECES][LANES]   # r^p there
        cdef double corners[MOST_PIECES][LANES]  # the fall in the slope there, times r
        cdef double* span = row(lanes, SCRATCH)  # of the step in r
        cdef double* slope = row(lanes, SCRATCH + 1)
        cdef double* last_slope = row(lanes, SCRATCH + 2)
        cdef double* total
        cdef double p, share = 1
        cdef int j, k, pieces = self.left.shape[0]
        vec.per(span, row(lanes, DT), row(lanes, self.time), LANES)
        vec.affine(span, 1, span, 1e-100, LANES)  # since a nudge takes no time
        vec.fill(last_slope, 0, LANES)
        for k in range(pieces):
            vec.combine(slope, 1 / (share - self.left[k]), row(lanes, self.heights[k]),
                        -1 / (share - self.left[k]) if k else 0, row(lanes, self.heights[max(k - 1, 0)]),
                        LANES)
            vec.per(slope, slope, span, LANES)
            vec.ramp(logs[k], -share, span, 1, LANES)
            vec.combine(corners[k], 1, last_slope, -1, slope, LANES)
            vec.multiply(corners[k], 1, corners[k], logs[k], LANES)
            vec.affine(logs[k], 1, logs[k], 1e-100, LANES)
            vec.log(logs[k], logs[k], LANES)
            slope, last_slope, share = last_slope, slope, self.left[k]
        vec.fill(slope, 1e-100, LANES)  # which keeps squares from underflowing, as that is slow
        for j in range(self.powers.shape[0]):
            p, total = self.powers[j], row(lanes, self.sums + j)
            for k in range(pieces):
                if j and p == 2 * self.powers[j - 1]:
                    vec.multiply_add(raised[k], slope, 1, raised[k], raised[k], LANES)
                else:
                    vec.exp(raised[k], p, logs[k], 1, LANES)
            vec.multiply(total, 1, total, raised[0], LANES)
            vec.combine(total, 1, total, 1 / (p + 1), last_slope, LANES)
            for k in range(pieces):
                vec.multiply_add(total, total, 1 / (p + 1), corners[k], raised[k], LANES)


cdef class PowerForecast(Stage):
    """The forecast of fBm for the time in the row `when`, or its value if that row is `time`."""

    cdef int out, time, when, sums
    cdef const double[::1] powers, weights
    cdef double exponent

    def __init__(self, int out, int sums, int time, int when, powers, weights, double hurst):
        self.out, self.sums, self.time, self.when = out, sums, time, when
        self.powers, self.weights, self.exponent = powers, weights, hurst - 0.5

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* out = row(lanes, self.out)
        cdef double* log_ratio = row(lanes, SCRATCH)
        cdef double* factor = row(lanes, SCRATCH + 1)
        cdef int j
        vec.fill(out, 0, LANES)
        vec.per(log_ratio, row(lanes, self.time), row(lanes, self.when), LANES)
        vec.affine(log_ratio, 1, log_ratio, 1e-300, LANES)
        vec.log(log_ratio, log_ratio, LANES)
        for j in range(self.powers.shape[0]):
            if self.when == self.time:
                vec.combine(out, 1, out, self.weights[j], row(lanes, self.sums + j), LANES)
            else:
                vec.exp(factor, self.powers[j], log_ratio, self.weights[j], LANES)
                vec.multiply_add(out, out, 1, factor, row(lanes, self.sums + j), LANES)
        power(factor, row(lanes, self.when), self.exponent)
        vec.multiply(out, 1, out, factor, LANES)


cdef class Convolution(Stage):
    """A Volterra integral in the row `out`, and in the rows after it one sum for each of `rates`.

    On a grid, `table[k, j]` has the j-th sum's loadings in the k-th interval: on its own last value,
    on `move` and on `detail`. The integral is then the sums times `weights[k]`, plus `whites[k]`
    times `detail`. On a skeleton the table is empty, and the others have one entry for all steps.
    """

    cdef int out, move, detail
    cdef double at_once
    cdef const double[::1] rates, whites
    cdef const double[:, ::1] weights
    cdef const double[:, :, ::1] table
    cdef const int[::1] sums

    def __init__(self, int out, int move, int detail, rates, weights, whites, table, double at_once):
        self.out, self.move, self.detail, self.at_once = out, move, detail, at_once
        self.rates, self.weights, self.whites, self.table = rates, weights, whites, table
        self.sums = np.arange(out + 1, out + 1 + len(rates), dtype=np.intc)

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* value = row(lanes, self.out)
        cdef double* new = value if lanes.common_dt else row(lanes, SCRATCH)
        cdef int j, k = lanes.interval if self.table.shape[0] else 0
        if lanes.opening:
            for j in range(self.sums.shape[0]):
                vec.combine(row(lanes, self.sums[j]), 1, row(lanes, self.sums[j]), 1,
                            row(lanes, self.move), LANES)
            vec.combine(value, 1, value, self.at_once, row(lanes, self.move), LANES)
            return
        if self.table.shape[0]:
            self.by_table(lanes)
        else:
            self.by_lengths(lanes)
        vec.mix(new, lanes.rows, STRIDE, &self.sums[0], &self.weights[k, 0], self.sums.shape[0])
        if self.whites[k]:
            vec.combine(new, 1, new, self.whites[k], row(lanes, self.detail), LANES)
        if new != value:
            vec.where(value, row(lanes, DT), new, value, LANES)

    cdef void by_table(self, Lanes* lanes) noexcept nogil:
        cdef double* total
        cdef double* new
        cdef const double* loadings
        cdef int sources[3]
        cdef int j
        sources[1], sources[2] = self.move, self.detail
        for j in range(self.sums.shape[0]):
            sources[0], loadings = self.sums[j], &self.table[lanes.interval, j, 0]
            total = row(lanes, self.sums[j])
            new = total if lanes.common_dt else row(lanes, SCRATCH)
            vec.mix(new, lanes.rows, STRIDE, sources, loadings, 3 if loadings[2] else 2)
            if new != total:
                vec.where(total, row(lanes, DT), new, total, LANES)

    cdef void by_lengths(self, Lanes* lanes) noexcept nogil:
        """Each sum relaxes, as if the move came at an even speed, towards that speed over its rate."""
        cdef double* speed = row(lanes, SCRATCH + 1)
        cdef double* decay = row(lanes, SCRATCH + 2)
        cdef double* total
        cdef double rate
        cdef int j
        vec.per(speed, row(lanes, self.move), row(lanes, DT), LANES)
        for j in range(self.sums.shape[0]):
            rate, total = self.rates[j], row(lanes, self.sums[j])
            if rate == 0:
                vec.combine(total, 1, total, 1, row(lanes, self.move), LANES)
                continue
            vec.exp(decay, -rate, row(lanes, DT), 1, LANES)
            vec.combine(total, 1, total, -1 / rate, speed, LANES)
            vec.multiply(total, 1, total, decay, LANES)
            vec.combine(total, 1, total, 1 / rate, speed, LANES)


cdef inline double mean_decay(double lifetimes) noexcept nogil:
    return -expm1(-lifetimes) / lifetimes if lifetimes > 1e-100 else 1.0


def kalman_filter(const double[::1] rates, const double[::1] weights, double white,
                  const double[::1] steps):
    """Return a `Convolution`'s table and whites on a grid, for a move and a detail that are Brownian.

    The sums are hidden, and what is drawn at each node is the move and the integral itself. So the
    rows hold the sums' conditional means, and the detail is the integral's innovation.
    """
    cdef Py_ssize_t i, j, k, m = rates.shape[0]
    cdef double[:, :, ::1] table = np.zeros((steps.shape[0], m, 3))
    cdef double[::1] whites = np.zeros(steps.shape[0]), shared = np.zeros(m)
    cdef double[:, ::1] hidden = np.zeros((m, m)), added = np.zeros((m, m))  # their covariances
    cdef double step, last_step = 0, variance, scale
    with nogil:
        for k in range(steps.shape[0]):
            step = steps[k]
            for i in range(m):
                table[k, i, 1] = mean_decay(rates[i] * step)
                table[k, i, 0] = 1 + expm1(-rates[i] * step)
            if step == 0:
                continue
            if abs(step - last_step) > 1e-9 * step:
                last_step = step
                for i in range(m):
                    for j in range(m):
                        added[i, j] = step * (mean_decay((rates[i] + rates[j]) * step)
                                              - table[k, i, 1] * table[k, j, 1])
            variance = white
            for i in range(m):
                shared[i] = 0
                for j in range(m):
                    hidden[i, j] = table[k, i, 0] * table[k, j, 0] * hidden[i, j] + added[i, j]
                    shared[i] += hidden[i, j] * weights[j]
                # The second term outweighs the rounding in `added`, where the kernel is smooth.
                variance += weights[i] * shared[i] + 1e-13 * step * weights[i] * weights[i]
            if not variance > 0:
                continue
            scale = 1 / sqrt(variance * step)
            whites[k] = white * scale
            for i in range(m):
                table[k, i, 2] = shared[i] * scale
                for j in range(m):
                    hidden[i, j] -= shared[i] * shared[j] / variance
    return np.asarray(table), np.asarray(whites)
