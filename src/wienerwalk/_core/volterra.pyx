"""Steps of the models with memory: fractional Brownian motion and rough Bergomi's variance.

A kernel that is a short sum of powers or exponentials needs one running sum per term, so a path
costs time linear in its nodes. Each step's increment is weighted by the kernel's mean over the
step, which is finite even where the kernel is not.
"""

import numpy as np

from libc.math cimport expm1, pow, sqrt

from .lanes cimport DT, LANES, SCRATCH, STRIDE, TIME, Lanes, Stage, row
from .vector cimport vec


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
    """Keeps the integrals of (s / t)^p dB(s) for each p in `powers`, in rows from `sums`."""

    cdef int sums, noise
    cdef const double[::1] powers

    def __init__(self, int sums, int noise, powers):
        self.sums, self.noise, self.powers = sums, noise, powers

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* log_ratio = row(lanes, SCRATCH)  # of the old time to the new
        cdef double* upper = row(lanes, SCRATCH + 1)
        cdef double* lower = row(lanes, SCRATCH + 2)
        cdef double* decay = row(lanes, SCRATCH + 3)
        cdef double* total
        cdef double p
        cdef int j
        # With ratio r, the step adds dB (1 - r^(p + 1)) / ((p + 1) (1 - r)) to a sum decayed by r^p.
        vec.per(decay, row(lanes, DT), row(lanes, TIME), LANES)
        vec.per(upper, row(lanes, self.noise), decay, LANES)
        vec.ramp(log_ratio, -1, decay, 1, LANES)
        vec.multiply(lower, 1, upper, log_ratio, LANES)
        vec.affine(log_ratio, 1, log_ratio, 1e-300, LANES)
        vec.log(log_ratio, log_ratio, LANES)
        for j in range(self.powers.shape[0]):
            p, total = self.powers[j], row(lanes, self.sums + j)
            vec.exp(decay, p, log_ratio, 1, LANES)
            vec.combine(total, 1, total, -1 / (p + 1), lower, LANES)
            vec.multiply(total, 1, total, decay, LANES)
            vec.combine(total, 1, total, 1 / (p + 1), upper, LANES)


cdef class PowerForecast(Stage):
    """The forecast of fBm for the time in the row `when`, or its value if that row is TIME."""

    cdef int out, when, sums
    cdef const double[::1] powers, weights
    cdef double exponent

    def __init__(self, int out, int when, int sums, powers, weights, double hurst):
        self.out, self.when, self.sums = out, when, sums
        self.powers, self.weights, self.exponent = powers, weights, hurst - 0.5

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* out = row(lanes, self.out)
        cdef double* log_ratio = row(lanes, SCRATCH)
        cdef double* factor = row(lanes, SCRATCH + 1)
        cdef int j
        vec.fill(out, 0, LANES)
        vec.per(log_ratio, row(lanes, TIME), row(lanes, self.when), LANES)
        vec.affine(log_ratio, 1, log_ratio, 1e-300, LANES)
        vec.log(log_ratio, log_ratio, LANES)
        for j in range(self.powers.shape[0]):
            if self.when == TIME:
                vec.combine(out, 1, out, self.weights[j], row(lanes, self.sums + j), LANES)
            else:
                vec.exp(factor, self.powers[j], log_ratio, self.weights[j], LANES)
                vec.multiply_add(out, out, 1, factor, row(lanes, self.sums + j), LANES)
        power(factor, row(lanes, self.when), self.exponent)
        vec.multiply(out, 1, out, factor, LANES)


cdef class RoughVariance(Stage):
    """v = xi0 exp(eta Y - eta^2 t^2H / 2), where Y integrates sum(weights exp(-rates age)).

    Its t counts from `start`. The row `out` holds v, and those after it the integral of each term.

    The step's increment `noise` leaves part of Y undecided, because the kernel varies so much
    within the step. The increment `detail` supplies it, with variance `unexplained^2 dt^2H`.
    """

    cdef int variance, noise, detail, sums
    cdef const double[::1] rates, weights
    cdef const int[::1] terms
    cdef double xi0, eta, hurst, unexplained, start
    cdef bint exits  # whether the clock is a skeleton

    def __init__(self, int out, int noise, int detail, rates, weights, double xi0, double eta,
                 double hurst, double unexplained, bint exits, double start):
        self.variance, self.noise, self.detail, self.sums = out, noise, detail, out + 1
        self.rates, self.weights, self.exits, self.start = rates, weights, exits, start
        self.terms = np.arange(len(rates), dtype=np.intc)
        self.xi0, self.eta, self.hurst, self.unexplained = xi0, eta, hurst, unexplained

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* y = row(lanes, SCRATCH)
        cdef double* work = row(lanes, SCRATCH + 1)
        cdef double* speed = row(lanes, SCRATCH + 2)
        cdef double* variance = row(lanes, self.variance)
        cdef double* noise = row(lanes, self.noise)
        cdef double* dt = row(lanes, DT)
        cdef double* total
        cdef double rate, lost, step = lanes.common_dt
        cdef int i, j

        if step:
            vec.affine(y, self.unexplained * pow(step, self.hurst - 0.5), row(lanes, self.detail),
                       -self.eta / 2 * pow(row(lanes, TIME)[0] - self.start, 2 * self.hurst), LANES)
        else:
            self.start_uneven(lanes, y)
            vec.per(speed, noise, dt, LANES)

        for j in range(self.rates.shape[0]):
            rate, total = self.rates[j], row(lanes, self.sums + j)
            if step:
                lost = -expm1(-rate * step)
                vec.combine(total, 1 - lost, total, lost / (rate * step), noise, LANES)
            else:
                vec.exp(work, -rate, dt, 1, LANES)
                vec.combine(total, 1, total, -1 / rate, speed, LANES)
                vec.multiply(total, 1, total, work, LANES)
                vec.combine(total, 1, total, 1 / rate, speed, LANES)
        vec.mix(work, row(lanes, self.sums), STRIDE, &self.terms[0], &self.weights[0],
                self.rates.shape[0])
        vec.combine(y, 1, y, 1, work, LANES)

        if lanes.opening:  # which is part of the grid's first step
            return
        vec.exp(variance if step else y, self.eta, y, self.xi0, LANES)
        if not step:
            for i in range(LANES):
                if dt[i] > 0:
                    variance[i] = y[i]

    cdef void start_uneven(self, Lanes* lanes, double* y) noexcept nogil:
        """The detail and the compensator, for steps of different lengths.

        An exit's increment is far from Gaussian, and with a rough kernel its term x in the exponent
        is large. So cosh(x) compensates it in place of exp(Var x / 2), which keeps v's mean at xi0.
        """
        cdef double* weight = row(lanes, SCRATCH + 1)
        cdef double* x = row(lanes, SCRATCH + 2)
        cdef double* work = row(lanes, SCRATCH + 3)
        cdef double mean = sqrt(2 * self.hurst) / (self.hurst + 0.5)  # of the kernel on a unit step
        vec.ramp(y, 1, row(lanes, TIME), -self.start, LANES)
        power(y, y, 2 * self.hurst)
        power(weight, row(lanes, DT), self.hurst - 0.5)
        vec.affine(y, -self.eta / 2, y, 0, LANES)
        vec.multiply_add(y, y, self.unexplained, weight, row(lanes, self.detail), LANES)
        if self.exits and self.eta > 1e-6:
            vec.multiply(work, 1, weight, row(lanes, DT), LANES)
            vec.multiply_add(y, y, self.eta / 2 * mean * mean, work, weight, LANES)
            vec.multiply(x, self.eta * mean, weight, row(lanes, self.noise), LANES)
            vec.exp(work, -1, x, 0.5, LANES)
            vec.exp(x, 1, x, 0.5, LANES)
            vec.combine(x, 1, x, 1, work, LANES)
            vec.log(x, x, LANES)
            vec.combine(y, 1, y, -1 / self.eta, x, LANES)
