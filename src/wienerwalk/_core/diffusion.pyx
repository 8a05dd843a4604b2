"""Time steps of the pricing equation in one factor, for all of a contract's states at once.

In space the asset is a chain that jumps to the next point above or below, at the rates `up` and
`down`. So with the interest `rate`, the generator is

    (A v)[j] = up[j] (v[j + 1] - v[j]) + down[j] (v[j - 1] - v[j]) - rate[j] v[j].

In time the steps are those of the two-stage L-stable SDIRK method, which is of second order and damps
jumps. Both stages solve with the one matrix 1 - γ Δt A, by Thomas's algorithm. Values are shaped
(points, states), so the innermost loops run across the states.

The transposed steps take the discounted density forwards. Beside the values, that gives the price's
derivative in every rate of the chain.
"""

import numpy as np

from libc.math cimport M_SQRT1_2

cdef double GAMMA = 1 - M_SQRT1_2
cdef double AHEAD = (1 - GAMMA) / GAMMA  # the second stage starts this many first changes on

cdef enum:  # the rows of the rates
    UP, DOWN, RATE

cdef enum:  # the columns of a group: the states that have the same barriers untouched
    FIRST, END, LOW, HIGH

cdef enum:  # the rows of a factorisation
    BEHIND, PIVOT, FACTOR, ONES

cdef Py_ssize_t FEW = 6  # states: up to these, a sweep is quicker two at a time than across all


cdef class Steps:
    """The steps over one interval between dates.

    A group has the states from its first up to its end, and the points from its low one to its high
    one. Where such a point is a barrier, `touched[side, state]` is the state that follows, and else
    -1. That state must be in an earlier group. `rebates[side, group]` is what the touch pays.
    """

    cdef const Py_ssize_t[:, ::1] groups, touched
    cdef const double[:, ::1] rebates
    cdef double[:, :, ::1] factors  # [group, row, point]
    cdef Py_ssize_t n_points, n_states

    def __init__(self, groups, touched, rebates, Py_ssize_t n_points):
        self.groups, self.touched, self.rebates = groups, touched, rebates
        self.n_points, self.n_states = n_points, self.touched.shape[1]
        self.factors = np.ones((len(groups), 4, n_points))

    cdef inline bint is_barrier(self, Py_ssize_t group, int side) noexcept nogil:
        return self.touched[side, self.groups[group, FIRST]] >= 0

    cdef void factorise(self, const double[:, :, ::1] rates, Py_ssize_t row,
                        double weight) noexcept nogil:
        cdef Py_ssize_t group, j, low, high
        cdef double up, down, factor
        for group in range(self.groups.shape[0]):
            low, high, factor = self.groups[group, LOW], self.groups[group, HIGH], 0
            for j in range(low, high + 1):
                up, down = weight * rates[UP, row, j], weight * rates[DOWN, row, j]
                if (j == low and self.is_barrier(group, 0)) or (j == high and self.is_barrier(group, 1)):
                    up, down, self.factors[group, PIVOT, j] = 0, 0, 1
                else:
                    self.factors[group, PIVOT, j] = 1 / (1 + weight * rates[RATE, row, j] + up
                                                         + down * (1 - factor))
                self.factors[group, BEHIND, j] = down * self.factors[group, PIVOT, j]
                self.factors[group, FACTOR, j] = factor = up * self.factors[group, PIVOT, j]

    cdef void copy_touches(self, double* v, Py_ssize_t group, bint beyond) noexcept nogil:
        """Set the group's values at its barriers, and perhaps `beyond`, to those after the touch."""
        cdef Py_ssize_t j, s, edge, n = self.n_states
        cdef int side
        for side in range(2):
            if self.is_barrier(group, side):
                edge = self.groups[group, LOW + side]
                for j in range(0 if beyond and not side else edge,
                               self.n_points if beyond and side else edge + 1):
                    for s in range(self.groups[group, FIRST], self.groups[group, END]):
                        v[j * n + s] = v[j * n + self.touched[side, s]] + self.rebates[side, group]

    cdef void pass_touches(self, double* p, Py_ssize_t group, bint beyond) noexcept nogil:
        """The transpose of `copy_touches`: move the density there to the states that follow."""
        cdef Py_ssize_t j, s, edge, n = self.n_states
        cdef int side
        for side in range(2):
            if self.is_barrier(group, side):
                edge = self.groups[group, LOW + side]
                for j in range(0 if beyond and not side else edge,
                               self.n_points if beyond and side else edge + 1):
                    for s in range(self.groups[group, FIRST], self.groups[group, END]):
                        p[j * n + self.touched[side, s]] += p[j * n + s]
                        p[j * n + s] = 0

    cdef void sweep(self, double* v, Py_ssize_t group, Py_ssize_t way, int own,
                    const double* on_last) noexcept nogil:
        """Go through the group's points one `way`. Each value becomes itself times the row `own`,
        plus the new value of the last point times `on_last`."""
        cdef Py_ssize_t first = self.groups[group, FIRST], end = self.groups[group, END]
        cdef Py_ssize_t start = self.groups[group, LOW if way > 0 else HIGH], n = self.n_states
        cdef Py_ssize_t count = self.groups[group, HIGH] - self.groups[group, LOW], j, s, t, _
        cdef const double* on_own = &self.factors[group, own, 0]
        cdef double one, other
        for s in range(first, end):
            v[start * n + s] *= on_own[start]
        if end - first > FEW:
            j = start
            for _ in range(count):
                j += way
                mix(v + j * n + first, v + (j - way) * n + first, on_own[j], on_last[j], end - first)
            return
        for s in range(first, end, 2):
            j, t = start, min(s + 1, end - 1)
            one, other = v[j * n + s], v[j * n + t]
            for _ in range(count):
                j += way
                one = on_own[j] * v[j * n + s] + on_last[j] * one
                other = on_own[j] * v[j * n + t] + on_last[j] * other
                v[j * n + s], v[j * n + t] = one, other

    cdef void solve(self, double* v) noexcept nogil:
        cdef Py_ssize_t group
        for group in range(self.groups.shape[0]):
            self.copy_touches(v, group, False)
            self.sweep(v, group, 1, PIVOT, &self.factors[group, BEHIND, 0])
            self.sweep(v, group, -1, ONES, &self.factors[group, FACTOR, 0])

    cdef void solve_transposed(self, double* p) noexcept nogil:
        cdef Py_ssize_t group, j, s
        for group in range(self.groups.shape[0] - 1, -1, -1):
            self.sweep(p, group, 1, ONES, &self.factors[group, FACTOR, 0] - 1)
            self.sweep(p, group, -1, ONES, &self.factors[group, BEHIND, 0] + 1)
            for s in range(self.groups[group, FIRST], self.groups[group, END]):
                for j in range(self.groups[group, LOW], self.groups[group, HIGH] + 1):
                    p[j * self.n_states + s] *= self.factors[group, PIVOT, j]
            self.pass_touches(p, group, False)

    def back(self, double[:, ::1] values, const double[:, :, ::1] rates, Py_ssize_t steps,
             double length, double[:, :, ::1] tape=None):
        """Take the values back over so many steps of this length, in place.

        `rates` is shaped (3, steps or 1, points). A `tape` gets the values after each stage, shaped
        (2 * steps, points, states).
        """
        cdef double[::1] stage = np.empty(self.n_points * self.n_states)
        cdef double* v = &values[0, 0]
        cdef Py_ssize_t step, group, size = stage.shape[0]
        cdef bint taping = tape is not None
        with nogil:
            for step in range(steps - 1, -1, -1):
                if step == steps - 1 or rates.shape[1] > 1:
                    self.factorise(rates, min(step, rates.shape[1] - 1), GAMMA * length)
                copy(&stage[0], v, size)
                self.solve(&stage[0])
                mix(v, &stage[0], 1 - AHEAD, AHEAD, size)
                self.solve(v)
                if taping:
                    copy(&tape[2 * step + 1, 0, 0], &stage[0], size)
                    copy(&tape[2 * step, 0, 0], v, size)
            for group in range(self.groups.shape[0]):
                self.copy_touches(v, group, True)

    def forward(self, double[:, ::1] density, const double[:, :, ::1] rates, Py_ssize_t steps,
                double length, const double[:, :, ::1] tape, double[:, :, ::1] slopes):
        """Take the density over the same steps, and add the derivatives in the rates to `slopes`."""
        cdef double[::1] stage = np.empty(self.n_points * self.n_states)
        cdef double* p = &density[0, 0]
        cdef Py_ssize_t step, row, group, size = stage.shape[0]
        with nogil:
            for group in range(self.groups.shape[0] - 1, -1, -1):
                self.pass_touches(p, group, True)
            for step in range(steps):
                row = min(step, rates.shape[1] - 1)
                if step == 0 or rates.shape[1] > 1:
                    self.factorise(rates, row, GAMMA * length)
                self.solve_transposed(p)
                self.add_slopes(p, &tape[2 * step, 0, 0], GAMMA * length, slopes, row)
                copy(&stage[0], p, size)
                self.solve_transposed(&stage[0])
                self.add_slopes(&stage[0], &tape[2 * step + 1, 0, 0], AHEAD * GAMMA * length,
                                slopes, row)
                mix(p, &stage[0], 1 - AHEAD, AHEAD, size)

    cdef void add_slopes(self, const double* p, const double* v, double weight,
                         double[:, :, ::1] slopes, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t j, s, n = self.n_states, last = self.n_points - 1
        cdef double* up = &slopes[UP, row, 0]
        cdef double* down = &slopes[DOWN, row, 0]
        cdef double* rate = &slopes[RATE, row, 0]
        cdef double rise
        for s in range(n):
            for j in range(last):
                rise = weight * (v[(j + 1) * n + s] - v[j * n + s])
                up[j] += p[j * n + s] * rise
                down[j + 1] -= p[(j + 1) * n + s] * rise
            for j in range(last + 1):
                rate[j] -= weight * p[j * n + s] * v[j * n + s]


cdef inline void mix(double* own, const double* other, double on_own, double on_other,
                     Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n):
        own[k] = on_own * own[k] + on_other * other[k]


cdef inline void copy(double* out, const double* source, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n):
        out[k] = source[k]
