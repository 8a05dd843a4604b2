"""A table of a one-factor contract's value over time and its coordinate, and where to stop in it.

A coordinate is x, and z is that less the mesh's shift. A *worth* is exp(x) if the coordinate is a
logarithm, and else x. Rewards and values are linear in the worth between the points that hold them.
"""

import numpy as np

from libc.math cimport exp, log

cdef double RUINED = 1e-100  # the worth that stands for 0, which has no logarithm


cdef class Guide:
    """`drifts` and `variances` are those of z, for each row and point. `levels` are the coordinates
    at which a touch may matter. The other arrays have the members of their structs as columns. Any
    `rewards`, for each regime, row and point, stand in for the pieces before the horizon."""

    def __init__(self, points, levels, rows, pieces, regimes, rebates, rewards, drifts, variances,
                 bint logarithmic):
        self.points, self.levels, self.logarithmic = points, levels, logarithmic
        self.worths = np.exp(points) if logarithmic else np.array(points)
        self.rows_memory, self.pieces_memory, self.regimes, self.rebates = rows, pieces, regimes, rebates
        self.rows = <const Row*>&self.rows_memory[0, 0]
        self.pieces = <const Piece*>&self.pieces_memory[0, 0]
        self.drifts, self.variances, self.n_rows = drifts, variances, len(rows)
        self.rewards, self.timed = rewards, len(rewards) > 0
        self.table = np.zeros((regimes.shape[1], len(rows), len(points)))
        self.stopping = np.zeros((regimes.shape[1], len(rows), len(points)), np.uint8)

    @property
    def values(self):
        """Shaped (regimes, rows, points), in the money of each row's own time."""
        return np.asarray(self.table)

    cdef const Regime* regime(self, Py_ssize_t index, Py_ssize_t row) noexcept nogil:
        return <const Regime*>&self.regimes[<Py_ssize_t>self.rows[row].period, index, 0]

    cdef double rebate(self, Py_ssize_t index, Py_ssize_t row, bint above) noexcept nogil:
        return self.rebates[<Py_ssize_t>self.rows[row].period, index, <Py_ssize_t>above]

    cdef double cross(self, Py_ssize_t* index, Py_ssize_t row, double z) noexcept nogil:
        """Take the regime past every barrier that z is at or beyond, and return their rebates."""
        cdef const Regime* regime = self.regime(index[0], row)
        cdef bint above = regime.above >= 0 and z >= self.points[regime.high]
        if not (above or (regime.below >= 0 and z <= self.points[regime.low])):
            return 0
        cdef double paid = self.rebate(index[0], row, above)
        index[0] = regime.above if above else regime.below
        return paid + self.cross(index, row, z)

    cdef double jump(self, Py_ssize_t* index, Py_ssize_t row, double* z) noexcept nogil:
        """Take the regime and z from a jump's row to the next, and return any rebates."""
        cdef const Row* own = self.rows + row
        if own.kept != 1 or own.cash != 0:
            z[0] = log(max(own.kept * exp(z[0] + own.shift) - own.cash, RUINED)) - own.shift
        cdef double paid = self.cross(index, row, z[0])
        return paid + self.cross(index, row + 1, z[0])

    cdef double after_jump(self, Py_ssize_t index, Py_ssize_t row, Py_ssize_t near,
                           double z) noexcept nogil:
        """The value of going on from a jump's row. A reward that follows at once is taken exactly."""
        cdef double paid = self.jump(&index, row, &z)
        row += 1
        cdef const Regime* regime = self.regime(index, row)
        cdef double reward = self.reward(regime, z + self.rows[row].shift, True)
        if row + 1 == self.n_rows:
            return paid + reward
        cdef bint offered = self.rows[row].time == self.rows[row + 1].time
        cdef double value = self.value(index, row + offered, 0, self.cell(regime, z, near),
                                       self.worth(z))
        return paid + (max(value, reward) if offered else value)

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

    cdef double offered(self, Py_ssize_t regime, Py_ssize_t row, Py_ssize_t cell,
                        double z) noexcept nogil:
        """What stopping pays at a row's time."""
        if not self.timed:
            return self.touch(self.regime(regime, row), z + self.rows[row].shift)
        cdef const double* pair = &self.rewards[regime, row, cell]
        return pair[0] + (pair[1] - pair[0]) * ((self.worth(z) - self.worths[cell])
                                                / (self.worths[cell + 1] - self.worths[cell]))

    cdef bint stops(self, Py_ssize_t regime, Py_ssize_t row, Py_ssize_t cell, double z) noexcept nogil:
        """The rule. Before a jump and on an exercise date, it compares the reward with going on. At
        other times it stops at the points where the table does, and between two of them."""
        cdef const unsigned char* marks = &self.stopping[regime, row, cell]
        if self.rows[row].time == self.rows[row + 1].time:
            return (marks[0] or marks[1]) and (
                self.offered(regime, row, cell, z)
                > (self.after_jump(regime, row, cell, z) if self.rows[row].jump
                   else self.value(regime, row + 1, 0, cell, self.worth(z))))
        return (marks[0] or z >= self.points[cell + 1]) and (marks[1] or z <= self.points[cell])

    def decide(self, const Py_ssize_t[::1] regimes, const Py_ssize_t[::1] rows, const double[::1] zs):
        """The rule at each of these places."""
        cdef unsigned char[::1] out = np.zeros(zs.shape[0], np.uint8)
        cdef Py_ssize_t i, cell = 0
        with nogil:
            for i in range(zs.shape[0]):
                cell = self.cell(self.regime(regimes[i], rows[i]), zs[i], cell)
                out[i] = self.stops(regimes[i], rows[i], cell, zs[i])
        return np.asarray(out).view(bool)
