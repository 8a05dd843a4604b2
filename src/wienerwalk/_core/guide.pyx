"""A table of a one-factor contract's value over time and its coordinate, and where to stop in it.

A coordinate is x, and z is that less the mesh's shift. A *worth* is exp(x) if the coordinate is a
logarithm, and else x. Rewards and values are linear in the worth between the points that hold them.
"""

import numpy as np

from libc.math cimport exp


cdef class Guide:
    """`drifts` and `variances` are those of z, for each row and point. `levels` are the coordinates
    at which a touch may matter. The other arrays have the members of their structs as columns."""

    def __init__(self, points, levels, rows, pieces, regimes, drifts, variances, bint logarithmic):
        self.points, self.levels, self.logarithmic = points, levels, logarithmic
        self.worths = np.exp(points) if logarithmic else np.array(points)
        self.rows_memory, self.pieces_memory, self.regimes_memory = rows, pieces, regimes
        self.rows = <const Row*>&self.rows_memory[0, 0]
        self.pieces = <const Piece*>&self.pieces_memory[0, 0]
        self.regimes = <const Regime*>&self.regimes_memory[0, 0]
        self.drifts, self.variances, self.n_rows = drifts, variances, len(rows)
        self.table = np.zeros((len(regimes), len(rows), len(points)))
        self.stopping = np.zeros((len(regimes), len(rows), len(points)), np.uint8)

    @property
    def values(self):
        """Shaped (regimes, rows, points), in the money of each row's own time."""
        return np.asarray(self.table)

    cdef double worth(self, double x) noexcept nogil:
        return exp(x) if self.logarithmic else x

    cdef const Piece* piece(self, const Regime* regime, double x, bint from_below) noexcept nogil:
        cdef Py_ssize_t low = regime.first, high = regime.last, middle
        while low < high:
            middle = (low + high) // 2
            if x < self.pieces[middle].end or (from_below and x == self.pieces[middle].end):
                high = middle
            else:
                low = middle + 1
        return self.pieces + low

    cdef double reward(self, const Regime* regime, double x, bint from_below) noexcept nogil:
        """Its limit from one side."""
        cdef const Piece* piece = self.piece(regime, x, from_below)
        return piece.intercept + piece.slope * self.worth(x)

    cdef double touch(self, const Regime* regime, double x) noexcept nogil:
        """The better limit, which a holder who may stop at any moment can get as near as they like."""
        return max(self.reward(regime, x, True), self.reward(regime, x, False))

    cdef Py_ssize_t cell(self, const Regime* regime, double z, Py_ssize_t near) noexcept nogil:
        """The last point at or below z, among those that have a next one in the regime."""
        cdef const double* points = &self.points[0]
        cdef Py_ssize_t j = min(max(near, regime.low), regime.high - 1)
        cdef double guess = j + (z - points[j]) / (points[j + 1] - points[j])
        j = <Py_ssize_t>min(max(guess, <double>regime.low), <double>(regime.high - 1))
        while j > regime.low and z < points[j]:
            j -= 1
        while j < regime.high - 1 and z >= points[j + 1]:
            j += 1
        return j

    cdef double value(self, Py_ssize_t regime, Py_ssize_t row, double later, Py_ssize_t cell,
                      double worth) noexcept nogil:
        """At the share `later` of the way to the next row."""
        cdef const double* now = &self.table[regime, row, cell]
        cdef double left = now[0], right = now[1]
        if later:
            left += later * (now[self.table.shape[2]] - left)
            right += later * (now[self.table.shape[2] + 1] - right)
        return left + (right - left) * ((worth - self.worths[cell])
                                        / (self.worths[cell + 1] - self.worths[cell]))

    cdef bint stops(self, Py_ssize_t regime, Py_ssize_t row, Py_ssize_t cell, double z) noexcept nogil:
        """The rule. On an exercise date it compares the reward with going on. At other times it stops
        at the points where the table does, and between two of them."""
        cdef const unsigned char* marks = &self.stopping[regime, row, cell]
        if self.rows[row].time == self.rows[row + 1].time:
            return (marks[0] or marks[1]) and (
                self.touch(self.regimes + regime, z + self.rows[row].shift)
                > self.value(regime, row + 1, 0, cell, self.worth(z)))
        return (marks[0] or z >= self.points[cell + 1]) and (marks[1] or z <= self.points[cell])

    def decide(self, const Py_ssize_t[::1] regimes, const Py_ssize_t[::1] rows, const double[::1] zs):
        """The rule at each of these places."""
        cdef unsigned char[::1] out = np.zeros(zs.shape[0], np.uint8)
        cdef Py_ssize_t i, cell = 0
        with nogil:
            for i in range(zs.shape[0]):
                cell = self.cell(self.regimes + regimes[i], zs[i], cell)
                out[i] = self.stops(regimes[i], rows[i], cell, zs[i])
        return np.asarray(out).view(bool)
