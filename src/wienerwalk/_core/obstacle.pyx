"""Fills a guide's table, by finite differences for the obstacle problem.

In space the coordinate is a chain that jumps to a neighbouring point, at rates that match its drift
and variance, and the growth of its worth exactly. In time the steps are TR-BDF2's, which are of
second order and damp kinks.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, M_SQRT2, expm1, fabs

from .guide cimport Guide, Regime, Row

cdef double MIDDLE = 2 - M_SQRT2  # of a step, where its first stage ends. Both then share a matrix
cdef double SETTLED = 1e-12       # a sweep that gains less than this share has found the policy
cdef int MOST_SWEEPS = 64         # two or three are usual
cdef double BESIDE = 1e-4         # of a cell: a place this far from a point is clear of a jump there

cdef enum:  # rows of work, with an entry for each point
    UP_BY_VARIANCE, UP_BY_DRIFT, DOWN_BY_VARIANCE, DOWN_BY_DRIFT, RISE, FALL
    UP, DOWN, OBSTACLE, KNOWN, STAGE, OFFSET, FACTOR, N_WORK


cdef class Solver:
    cdef Guide guide
    cdef double[:, ::1] work
    cdef const Regime* regime
    cdef Py_ssize_t index  # of that regime
    cdef bint centred
    cdef double shift  # for which the obstacle stands

    def __init__(self, Guide guide):
        cdef double rise, fall, over, under, size
        cdef Py_ssize_t j, last = guide.points.shape[0] - 1
        self.guide, self.work = guide, np.zeros((N_WORK, last + 1))
        for j in range(last + 1):
            rise = guide.points[min(j + 1, last)] - guide.points[min(j, last - 1)]
            fall = guide.points[max(j, 1)] - guide.points[max(j - 1, 0)]
            over, under = square(rise, guide.logarithmic), square(-fall, guide.logarithmic)
            size = rise * under + fall * over
            self.work[UP_BY_VARIANCE, j], self.work[UP_BY_DRIFT, j] = fall / size, under / size
            self.work[DOWN_BY_VARIANCE, j], self.work[DOWN_BY_DRIFT, j] = rise / size, -over / size
            self.work[RISE, j] = expm1(rise) if guide.logarithmic else rise
            self.work[FALL, j] = -expm1(-fall) if guide.logarithmic else fall

    cdef void set_rates(self, Py_ssize_t row) noexcept nogil:
        """Where the drift would make a rate negative, and at the ends, the chain only drifts."""
        cdef Py_ssize_t j, low = self.regime.low, high = self.regime.high
        cdef double drift, variance, up, down
        for j in range(low, high + 1):
            drift, variance = self.guide.drifts[row, j], self.guide.variances[row, j]
            up = variance * self.work[UP_BY_VARIANCE, j] + drift * self.work[UP_BY_DRIFT, j]
            down = variance * self.work[DOWN_BY_VARIANCE, j] + drift * self.work[DOWN_BY_DRIFT, j]
            if (min(up, down) < 0 and not self.centred) or j == low or j == high:
                drift = self.growth(row, j)
                up = max(drift, 0.0) / self.work[RISE, j] if j < high else 0
                down = max(-drift, 0.0) / self.work[FALL, j] if j > low else 0
            self.work[UP, j], self.work[DOWN, j] = up, down

    cdef void set_obstacle(self, Py_ssize_t number, double later) noexcept nogil:
        """At the share `later` of the way to the next row."""
        cdef const Row* row = self.guide.rows + number
        cdef double shift = row.shift + later * (row[1].time - row.time) * row.velocity
        cdef Py_ssize_t j
        if self.guide.timed:
            for j in range(self.regime.low, self.regime.high + 1):
                self.work[OBSTACLE, j] = ((1 - later) * self.guide.rewards[self.index, number, j]
                                          + later * self.guide.rewards[self.index, number + 1, j])
        elif shift != self.shift:
            self.shift = shift
            for j in range(self.regime.low, self.regime.high + 1):
                self.work[OBSTACLE, j] = self.guide.touch(self.regime, self.guide.points[j] + shift)

    cdef void set_ends(self, Py_ssize_t number, double later, double weight,
                       const double* guess) noexcept nogil:
        """At a barrier, going on is worth what the touch is, the share `later` of the way to the next
        row. At an open end, a drift outwards sees the `guess` go on in a straight line."""
        cdef Py_ssize_t low = self.regime.low, high = self.regime.high
        if self.regime.below >= 0:
            self.work[KNOWN, low] = self.at_touch(False, number, later)
        else:
            self.work[KNOWN, low] += (weight * min(self.growth(number, low), 0.0)
                                      * (guess[low + 1] - guess[low]) / self.work[RISE, low])
        if self.regime.above >= 0:
            self.work[KNOWN, high] = self.at_touch(True, number, later)
        else:
            self.work[KNOWN, high] += (weight * max(self.growth(number, high), 0.0)
                                       * (guess[high] - guess[high - 1]) / self.work[FALL, high])

    cdef double at_touch(self, bint above, Py_ssize_t number, double later) noexcept nogil:
        """The rebate, and the next regime's value."""
        cdef Py_ssize_t after = self.regime.above if above else self.regime.below
        cdef Py_ssize_t j = self.regime.high if above else self.regime.low
        cdef double value = self.guide.table[after, number, j]
        if later:
            value = (1 - later) * value + later * self.guide.table[after, number + 1, j]
        return self.guide.rebate(self.index, number, above) + value

    cdef inline double growth(self, Py_ssize_t number, Py_ssize_t j) noexcept nogil:
        """Of the worth: relative, if that is an exponential."""
        return (self.guide.drifts[number, j]
                + self.guide.logarithmic * self.guide.variances[number, j] / 2)

    cdef bint sweep(self, double* v, unsigned char* stops, double weight, double rate, bint american,
                    Py_ssize_t way) noexcept nogil:
        """Solves (1 - weight L) v = known where the holder goes on, and v = obstacle elsewhere.

        The elimination chooses between them at each point, knowing the exact effect of the points
        behind and the last guess for the one ahead. Returns whether any choice changed.
        """
        cdef const double* behind = &self.work[DOWN if way > 0 else UP, 0]
        cdef const double* ahead = &self.work[UP if way > 0 else DOWN, 0]
        cdef const double* known = &self.work[KNOWN, 0]
        cdef const double* obstacle = &self.work[OBSTACLE, 0]
        cdef double* offsets = &self.work[OFFSET, 0]
        cdef double* factors = &self.work[FACTOR, 0]
        cdef Py_ssize_t first = self.regime.low, last = self.regime.high, j, _
        cdef Py_ssize_t held_low = first if self.regime.below >= 0 else -1
        cdef Py_ssize_t held_high = last if self.regime.above >= 0 else -1
        cdef Py_ssize_t count = last - first + 1
        cdef double offset = 0, factor = 0, scale, gain
        cdef bint changed = False
        if way < 0:
            first, last = last, first
        j = first
        for _ in range(count):
            if j == held_low or j == held_high:
                offset, factor = known[j], 0
            else:
                scale = 1 / (1 + weight * (rate + ahead[j] + behind[j] * (1 - factor)))
                offset = (known[j] + weight * behind[j] * offset) * scale
                factor = weight * ahead[j] * scale
            if american:
                gain = offset + (factor * v[j + way] if j != last else 0) - obstacle[j]
                if (gain < 0) != stops[j]:
                    stops[j] = gain < 0
                    changed |= fabs(gain) > SETTLED * fabs(obstacle[j])
                if stops[j]:
                    offset, factor = obstacle[j], 0
            offsets[j], factors[j] = offset, factor
            j += way
        offset = 0
        for _ in range(count):
            j -= way
            v[j] = offset = offsets[j] + factors[j] * offset
        return changed

    cdef void settle(self, double* v, unsigned char* stops, double weight,
                     const Row* row) noexcept nogil:
        cdef int k
        for k in range(MOST_SWEEPS if row.american else 1):
            if not self.sweep(v, stops, weight, row.rate, row.american != 0, 1 - 2 * (k % 2)) and k:
                return

    cdef void step_back(self, Py_ssize_t index, Py_ssize_t number, bint damped) noexcept nogil:
        """The first step from a date is `damped`: plain implicit Euler, which cannot overshoot."""
        cdef const Row* row = self.guide.rows + number
        cdef const Regime* regime = self.regime
        cdef double* now = &self.guide.table[index, number, 0]
        cdef const double* later = &self.guide.table[index, number + 1, 0]
        cdef unsigned char* stops = &self.guide.stopping[index, number, 0]
        cdef double* known = &self.work[KNOWN, 0]
        cdef double* stage = &self.work[STAGE, 0]
        cdef double length = row[1].time - row.time, weight = length if damped else MIDDLE / 2 * length
        cdef double change
        cdef Py_ssize_t j, low = regime.low, high = regime.high
        self.set_rates(number)
        for j in range(low, high + 1):
            now[j] = stage[j] = known[j] = later[j]
        if not damped:
            for j in range(low, high + 1):
                change = (self.work[UP, j] * (later[min(j + 1, high)] - later[j])
                          + self.work[DOWN, j] * (later[max(j - 1, low)] - later[j])
                          - row.rate * later[j])
                # Where the holder stopped, the value did not move as the generator would have it.
                if not (row.american and self.guide.stopping[index, number + 1, j]):
                    known[j] += weight * change
            self.set_ends(number, 1 - MIDDLE, 2 * weight, later)
            if row.american:
                self.set_obstacle(number, 1 - MIDDLE)
            self.settle(stage, stops, weight, row)
            for j in range(low, high + 1):
                now[j] = stage[j]
                change = stage[j] - later[j]
                known[j] = stage[j] + change * ((1 - MIDDLE) ** 2 / (MIDDLE * (2 - MIDDLE)))
        self.set_ends(number, 0, weight, stage)
        if row.american:
            self.set_obstacle(number, 0)
        self.settle(now, stops, weight, row)

    cdef void exercise(self, Py_ssize_t index, Py_ssize_t number) noexcept nogil:
        """On a date. At a jump, a point stands for both sides of it, each by its width."""
        cdef bint final = number + 1 == self.guide.n_rows
        cdef const Regime* regime = self.regime
        cdef double* now = &self.guide.table[index, number, 0]
        cdef double x, going_on, below, above, share
        cdef Py_ssize_t j
        for j in range(regime.low, regime.high + 1):
            x = self.guide.points[j] + self.guide.rows[number].shift
            going_on = -INFINITY if final else self.guide.table[index, number + 1, j]
            below, above = self.guide.reward(regime, x, True), self.guide.reward(regime, x, False)
            share = self.work[FALL, j] / (self.work[FALL, j] + self.work[RISE, j])
            now[j] = share * max(going_on, below) + (1 - share) * max(going_on, above)
            self.guide.stopping[index, number, j] = max(below, above) > going_on
        if regime.below >= 0:
            now[regime.low] = self.at_touch(False, number, 0)
        if regime.above >= 0:
            now[regime.high] = self.at_touch(True, number, 0)

    cdef void jump(self, Py_ssize_t index, Py_ssize_t number) noexcept nogil:
        """Just before one. What follows may be a jump in the value too, so both sides count again."""
        cdef const Row* row = self.guide.rows + number
        cdef const Regime* regime = self.regime
        cdef double z, rise, fall, below, above, reward
        cdef Py_ssize_t j
        self.set_obstacle(number, 0)
        for j in range(regime.low, regime.high + 1):
            z = self.guide.points[j]
            fall = z - self.guide.points[max(j - 1, regime.low)]
            rise = self.guide.points[min(j + 1, regime.high)] - z
            if (j == regime.low and regime.below >= 0) or (j == regime.high and regime.above >= 0):
                below = above = self.at_touch(j == regime.high, number, 0)
            else:
                below = self.guide.after_jump(index, number, j, z - BESIDE * rise)
                above = self.guide.after_jump(index, number, j, z + BESIDE * fall)
            reward = self.work[OBSTACLE, j] if row.american else -INFINITY
            self.guide.stopping[index, number, j] = reward > min(below, above)
            self.guide.table[index, number, j] = (
                (fall * max(below, reward) + rise * max(above, reward)) / (fall + rise))


cdef double square(double move, bint logarithmic) noexcept nogil:
    """Twice what a move adds to the worth beyond first order: about its square, and exactly that
    unless the coordinate is a logarithm."""
    if not logarithmic:
        return move * move
    if fabs(move) < 1e-4:  # where the difference below would lose more than this series does
        return move * move * (1 + move / 3 + move * move / 12)
    return 2 * (expm1(move) - move)


def solve(Guide guide, bint centred):
    """A regime must come after those that it leads to.

    If the differences are `centred`, a rate may be negative. That keeps them of second order under a
    strong drift, but needs a mesh that is fine wherever the value bends.
    """
    cdef Solver solver = Solver(guide)
    cdef const Row* rows = guide.rows
    solver.centred = centred
    cdef Py_ssize_t index, number, last = guide.n_rows - 1
    for index in range(guide.table.shape[0]):
        solver.index, solver.regime = index, NULL
        with nogil:
            for number in range(last, -1, -1):
                if solver.regime != guide.regime(index, number):
                    solver.regime, solver.shift = guide.regime(index, number), INFINITY
                if rows[number].jump:
                    solver.jump(index, number)
                elif number == last or rows[number].time == rows[number + 1].time:
                    solver.exercise(index, number)
                else:
                    solver.step_back(index, number, number + 1 == last
                                     or rows[number + 1].time == rows[number + 2].time)
        PyErr_CheckSignals()
