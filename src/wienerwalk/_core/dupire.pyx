"""Dupire's forward equation between two dates, and its adjoint, by the θ-scheme.

With A = vol² Δt D, where D is half the squared strike times the second difference, a step is

    y = (I - θA)⁻¹ c,    c ← (y - (1 - θ) c) / θ.

A change in a strike's vol² Δt adds that change times Dy to the step's right-hand side.
"""

import numpy as np


cdef class Span:
    """The steps between two dates, on one row of the local vol.

    Arguments:
        below, above: D's weights on each strike's neighbours, which are 0 at both ends.
        lengths, thetas: for each step.
        places: shaped (steps, strikes): each strike's fractional index among the row's values.
    """

    cdef const double[::1] below, above, lengths, thetas
    cdef const double[:, ::1] places
    cdef double[:, ::1] vols, bends
    cdef double[::1] lower, upper, pivots

    def __init__(self, below, above, lengths, thetas, places):
        self.below, self.above, self.lengths, self.thetas = below, above, lengths, thetas
        self.places = places
        self.vols, self.bends = np.empty((2, *places.shape))
        self.lower, self.upper, self.pivots = np.empty((3, len(below)))

    cdef void factorize(self, Py_ssize_t step) noexcept nogil:
        """Factorize I - θA as LU. L has a unit diagonal, and `pivots` are U's, inverted."""
        cdef double weight, previous = 0, coupling = 0
        cdef Py_ssize_t i
        for i in range(self.below.shape[0]):
            weight = self.thetas[step] * self.lengths[step] * self.vols[step, i] * self.vols[step, i]
            self.lower[i] = -weight * self.below[i] * previous
            previous = 1 / (1 + weight * (self.below[i] + self.above[i]) - self.lower[i] * coupling)
            coupling = -weight * self.above[i]
            self.pivots[i], self.upper[i] = previous, coupling

    def forward(self, const double[::1] row, double[::1] calls):
        """Take the `calls` (in and out) through the steps, and keep what `backward` needs."""
        cdef Py_ssize_t step, i, cell, n = calls.shape[0]
        cdef double share, theta
        cdef double[::1] y = np.empty(n)
        with nogil:
            for step in range(self.lengths.shape[0]):
                for i in range(n):
                    cell = min(<Py_ssize_t>self.places[step, i], row.shape[0] - 2)
                    share = self.places[step, i] - cell
                    self.vols[step, i] = row[cell] + share * (row[cell + 1] - row[cell])
                self.factorize(step)
                y[0], theta = calls[0], self.thetas[step]
                for i in range(1, n):
                    y[i] = calls[i] - self.lower[i] * y[i - 1]
                for i in range(n - 2, 0, -1):
                    y[i] = (y[i] - self.upper[i] * y[i + 1]) * self.pivots[i]
                for i in range(1, n - 1):
                    self.bends[step, i] = (
                        self.below[i] * (y[i - 1] - y[i]) + self.above[i] * (y[i + 1] - y[i])
                    )
                    calls[i] = (y[i] - (1 - theta) * calls[i]) / theta

    def backward(self, double[:, ::1] weights, double[:, ::1] slopes):
        """Take some prices' `weights` on the calls back through the last forward steps.

        `weights` (in and out) is shaped (strikes, prices). The prices' derivatives in the row are
        added to `slopes`, which is shaped (row, prices).
        """
        cdef Py_ssize_t step, i, k, cell, n = weights.shape[0], count = weights.shape[1]
        cdef double share, gain, factor, pivot, theta
        cdef double[:, ::1] y = np.empty((n, count))
        with nogil:
            for step in range(self.lengths.shape[0] - 1, -1, -1):
                self.factorize(step)
                y[0, :] = weights[0, :]
                for i in range(1, n):
                    factor, pivot = self.upper[i - 1], self.pivots[i]
                    for k in range(count):
                        y[i, k] = (weights[i, k] - factor * y[i - 1, k]) * pivot
                for i in range(n - 2, -1, -1):
                    factor = self.lower[i + 1]
                    for k in range(count):
                        y[i, k] -= factor * y[i + 1, k]
                for i in range(1, n - 1):
                    cell = min(<Py_ssize_t>self.places[step, i], slopes.shape[0] - 2)
                    share = self.places[step, i] - cell
                    gain = 2 * self.vols[step, i] * self.lengths[step] * self.bends[step, i]
                    for k in range(count):
                        slopes[cell, k] += gain * (1 - share) * y[i, k]
                    for k in range(count):
                        slopes[cell + 1, k] += gain * share * y[i, k]
                theta = self.thetas[step]
                gain, factor = 1 / theta, (1 - theta) / theta
                for i in range(n):
                    for k in range(count):
                        weights[i, k] = gain * y[i, k] - factor * weights[i, k]
