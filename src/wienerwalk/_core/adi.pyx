"""Alternating-direction implicit steps for a value V(S, v) of a price and its variance.

The generator is A = A₀ + A₁ + A₂, where A₀ has the mixed derivative, A₁ the terms in S, and A₂ those
in v. The steps are those of the modified Craig–Sneyd scheme, which are of second order and solve only
tridiagonal systems. Early exercise enters by Ikonen and Toivanen's splitting, as a multiplier that
each step takes from the last. See Haentjens and in 't Hout, "ADI schemes for pricing American
options under the Heston model" (2015).

Arrays of values are shaped (prices, variances). A *stencil* is shaped (3, points), and has the weights
on the point below, the point itself and the point above.
"""

import numpy as np

cdef double IMPLICIT = 1.0 / 3  # the least weight of the implicit parts that is always stable


cdef class Stepper:
    """Holds the stencils, and steps one array of values back in time.

    `slope` and `bend` are S ∂/∂S and S²/2 ∂²/∂S². `along_variance` is A₂, and `mixed` is the factor in
    v of A₀, whose factor in S is `slope`.
    """

    cdef const double[:, ::1] slope, bend, along_variance, mixed
    cdef const double[::1] variances
    cdef double[:, ::1] multipliers, source, change, factors, sloped
    cdef double[::1] pivots, ratios
    cdef Py_ssize_t n_prices, n_variances
    cdef double carry, rate

    def __init__(self, slope, bend, along_variance, mixed, variances):
        self.slope, self.bend, self.along_variance, self.mixed = slope, bend, along_variance, mixed
        self.variances, self.n_prices, self.n_variances = variances, slope.shape[1], len(variances)
        shape = (self.n_prices, self.n_variances)
        self.multipliers, self.source, self.change, self.factors = np.zeros((4, *shape))
        self.sloped = np.zeros((2, self.n_variances + 2))
        self.pivots, self.ratios = np.zeros((2, self.n_variances))

    cdef void add_generator(self, const double[:, ::1] values, double on_mixed,
                            double on_rest) noexcept nogil:
        """Add (on_mixed A₀ + on_rest (A₁ + A₂)) values to the source."""
        cdef Py_ssize_t i, j, n = self.n_variances
        cdef const double* below
        cdef const double* here
        cdef const double* above
        cdef const double[:, ::1] along = self.along_variance, mixed = self.mixed
        cdef double* out
        cdef double* slopes = &self.sloped[0, 1]  # these two rows have a 0 beyond each end
        cdef double* padded = &self.sloped[1, 1]
        cdef double s0, s1, s2, b0, b1, b2, carry = self.carry, rate = self.rate
        for i in range(self.n_prices):
            below, above = &values[max(i - 1, 0), 0], &values[min(i + 1, self.n_prices - 1), 0]
            here, out = &values[i, 0], &self.source[i, 0]
            s0, s1, s2 = self.slope[0, i], self.slope[1, i], self.slope[2, i]
            b0, b1, b2 = self.bend[0, i], self.bend[1, i], self.bend[2, i]
            for j in range(n):
                slopes[j], padded[j] = s0 * below[j] + s1 * here[j] + s2 * above[j], here[j]
            for j in range(n):
                out[j] += on_rest * (carry * slopes[j] - rate * here[j] + self.variances[j]
                                     * (b0 * below[j] + b1 * here[j] + b2 * above[j]))
            for j in range(n):
                out[j] += on_rest * (along[0, j] * padded[j - 1] + along[1, j] * padded[j]
                                     + along[2, j] * padded[j + 1])
            for j in range(n):
                out[j] += on_mixed * (mixed[0, j] * slopes[j - 1] + mixed[1, j] * slopes[j]
                                      + mixed[2, j] * slopes[j + 1])

    cdef void solve_in_price(self, double weight) noexcept nogil:
        """Set the change to (1 - weight A₁)⁻¹ source, by Thomas's algorithm on all variances at once."""
        cdef Py_ssize_t i, j, n = self.n_variances
        cdef double s0, s1, s2, b0, b1, b2, lower, scale
        cdef const double* variances = &self.variances[0]
        cdef const double* source
        cdef const double* last_change
        cdef const double* last_factors
        cdef double* change
        cdef double* factors
        for i in range(self.n_prices):
            s0, s2 = weight * self.carry * self.slope[0, i], weight * self.carry * self.slope[2, i]
            s1 = 1 + weight * (self.rate - self.carry * self.slope[1, i])
            b0, b1, b2 = weight * self.bend[0, i], weight * self.bend[1, i], weight * self.bend[2, i]
            source, change, factors = &self.source[i, 0], &self.change[i, 0], &self.factors[i, 0]
            # The first price has no weight on one below, so any finite row will do for that.
            last_change, last_factors = &self.change[max(i - 1, 0), 0], &self.factors[max(i - 1, 0), 0]
            for j in range(n):
                lower = s0 + b0 * variances[j]
                scale = 1 / (s1 - b1 * variances[j] - lower * last_factors[j])
                change[j] = (source[j] + lower * last_change[j]) * scale
                factors[j] = (s2 + b2 * variances[j]) * scale
        for i in range(self.n_prices - 2, -1, -1):
            change, factors = &self.change[i, 0], &self.factors[i, 0]
            last_change = &self.change[i + 1, 0]
            for j in range(n):
                change[j] += factors[j] * last_change[j]

    cdef void solve_in_variance(self, double weight) noexcept nogil:
        """Multiply the change by (1 - weight A₂)⁻¹. That matrix is the same for every price."""
        cdef Py_ssize_t i, j
        cdef const double[:, ::1] along = self.along_variance
        cdef double* change
        cdef double last = 0
        for j in range(self.n_variances):
            self.pivots[j] = 1 / (1 - weight * (along[1, j] + along[0, j] * last))
            self.ratios[j] = last = weight * along[2, j] * self.pivots[j]
        for i in range(self.n_prices):
            change, last = &self.change[i, 0], 0
            for j in range(self.n_variances):
                last = change[j] * self.pivots[j] + weight * along[0, j] * self.pivots[j] * last
                change[j] = last
            for j in range(self.n_variances - 2, -1, -1):
                change[j] = last = change[j] + self.ratios[j] * last

    def step_back(self, double[:, ::1] values, double length, double carry, double rate, bint damped,
                  const double[::1] obstacle=None):
        """Take the values back by one step. The holder may stop for any `obstacle` at any time.

        A `damped` step is fully implicit and of first order. It is for the first step from a kink.
        """
        cdef double weight = length * (1 if damped else IMPLICIT), free
        cdef Py_ssize_t i, j
        cdef bint american = obstacle is not None
        self.carry, self.rate = carry, rate
        with nogil:
            for i in range(self.n_prices):
                for j in range(self.n_variances):
                    self.source[i, j] = length * self.multipliers[i, j] if american else 0
            self.add_generator(values, length, length)
            self.solve_in_price(weight)
            self.solve_in_variance(weight)
            if not damped:
                self.add_generator(self.change, length / 2, length / 2 - weight)
                self.solve_in_price(weight)
                self.solve_in_variance(weight)
            for i in range(self.n_prices):
                for j in range(self.n_variances):
                    free = values[i, j] + self.change[i, j]
                    if american:
                        free -= length * self.multipliers[i, j]
                        self.multipliers[i, j] = max(obstacle[i] - free, 0.0) / length
                        free = max(free, obstacle[i])
                    values[i, j] = free
