"""Clocks: they move a block to its next node, and fill the rows of time and of increments.

Paths that reach a date wait there for the rest, so a block is always within one interval
between dates, and parameters that change at dates are the same in all its lanes.
"""

from libc.math cimport INFINITY, sqrt
from libc.string cimport memset

from .lanes cimport ARRIVED, DT, INCREMENTS, LANES, SCRATCH, TIME, row
from .samplers cimport draw_exits, draw_inside, draw_normals
from .vector cimport vec


cdef class Clock:
    cdef void start(self, Lanes* lanes) noexcept nogil:
        pass

    cdef void step(self, Lanes* lanes) noexcept nogil:
        pass


cdef class Sampler(Clock):
    """Brownian motion at each date, and whenever one of its first `banded` factors moves by `mesh`.

    With an infinite mesh, `merged` normals are summed for each step, which couples the path to
    one on a grid that many times finer. For a hedge, the first step may be `reflected` along
    `factor`, and may be the exit of that factor alone from a band of half-width `opening`.
    """

    def __init__(self, dates, double mesh, int factors, int banded, *, bint burq_jones=False,
                 int merged=1, int factor=0, bint reflected=False, double opening=0):
        self.dates, self.mesh, self.factors, self.banded = dates, mesh, factors, banded
        self.burq_jones, self.merged = burq_jones, merged
        self.factor, self.reflected, self.opening = factor, reflected, opening

    cdef void step(self, Lanes* lanes) noexcept nogil:
        cdef double* increment = row(lanes, INCREMENTS + self.factor)
        lanes.opening = lanes.first and self.opening > 0
        if lanes.opening:
            self.exit_step(lanes, self.opening, self.factor, 1)
            # Overshoot in a first step this short is below the hedge's own bias.
            if self.opening * self.opening < 1e-9 * self.dates[self.dates.shape[0] - 1]:
                lanes.mesh = 0
        elif self.mesh < INFINITY:
            self.exit_step(lanes, self.mesh, 0, self.banded)
        else:
            self.date_step(lanes)
        if lanes.first and self.reflected:
            vec.affine(increment, -1, increment, 0, LANES)

    cdef void exit_step(self, Lanes* lanes, double mesh, int first, int count) noexcept nogil:
        """Step to the first exit of `count` factors from their bands, or to the date if sooner."""
        cdef double* dt = row(lanes, DT)
        cdef double* move = row(lanes, INCREMENTS + first)
        cdef double* other = row(lanes, SCRATCH)
        cdef double* unused = row(lanes, SCRATCH + 1)
        cdef double* increment
        cdef double side, scale = 1 / (mesh * mesh)
        cdef int cut[LANES + 1]
        cdef signed char winner[LANES]
        cdef int i, k, n_cut

        draw_exits(&lanes.motion, self.burq_jones, mesh, dt, move)
        if count > 1:
            memset(winner, 0, LANES)
            for k in range(1, count):
                draw_exits(&lanes.motion, self.burq_jones, mesh, other, unused)
                for i in range(LANES):
                    winner[i] = k if other[i] < dt[i] else winner[i]
                vec.minimum(dt, dt, other, LANES)
        n_cut = vec.tick(row(lanes, TIME), dt, move, self.dates[lanes.interval], cut, LANES)

        if count == 1:
            for i in range(n_cut):
                move[cut[i]] = mesh * draw_inside(&lanes.motion, dt[cut[i]] * scale)
        else:
            for i in range(LANES):
                side = move[i]  # 0 unless this path did exit
                for k in range(count):
                    increment = row(lanes, INCREMENTS + first + k)
                    if dt[i] == 0 or (side != 0 and winner[i] == k):
                        increment[i] = side
                    else:
                        increment[i] = mesh * draw_inside(&lanes.motion, dt[i] * scale)

        if count < self.factors:
            vec.sqrt(other, dt, LANES)
            for k in range(self.factors):
                if not first <= k < first + count:
                    increment = row(lanes, INCREMENTS + k)
                    draw_normals(&lanes.motion, 1, increment)
                    vec.multiply(increment, 1, increment, other, LANES)

        if n_cut:
            vec.fill(row(lanes, ARRIVED), 0, LANES)
            for i in range(n_cut):
                row(lanes, ARRIVED)[cut[i]] = 1
        lanes.waiting += n_cut
        lanes.landing = n_cut > 0
        lanes.common_dt = 0
        lanes.mesh = mesh if first == 0 else INFINITY

    cdef void date_step(self, Lanes* lanes) noexcept nogil:
        """Step straight to the next date."""
        cdef double* time = row(lanes, TIME)
        cdef double* dt = row(lanes, DT)
        cdef double* root = row(lanes, SCRATCH)
        cdef double* normal = row(lanes, SCRATCH + 1)
        cdef double* arrived = row(lanes, ARRIVED)
        cdef double* increment
        cdef double date = self.dates[lanes.interval], scale = 1 / sqrt(self.merged)
        cdef int i, k, part

        if lanes.together:
            if lanes.first or not lanes.common_dt:
                vec.fill(arrived, 1, LANES)
            lanes.common_dt = date - time[0]
            scale *= sqrt(lanes.common_dt)
            vec.fill(dt, lanes.common_dt, LANES)
        else:
            lanes.common_dt = 0
            vec.affine(dt, -1, time, date, LANES)
            vec.sqrt(root, dt, LANES)
            for i in range(LANES):
                arrived[i] = 1.0 if dt[i] > 0 else 0.0
        vec.fill(time, date, LANES)

        for part in range(self.merged):
            for k in range(self.factors):
                increment = row(lanes, INCREMENTS + k)
                draw_normals(&lanes.motion, scale, normal if part else increment)
                if part:
                    vec.combine(increment, 1, increment, 1, normal, LANES)
        if not lanes.together:
            for k in range(self.factors):
                increment = row(lanes, INCREMENTS + k)
                vec.multiply(increment, 1, increment, root, LANES)
        lanes.waiting = LANES
        lanes.landing = True
        lanes.mesh = INFINITY


cdef class Replay(Clock):
    """Follows given paths: `times[path, node]`, which may end in repeats, and `seen[path, node, k]`.

    What is seen goes into the model's rows `targets`. With no targets it is B, and the model
    steps as usual. The row `cursor` holds each path's current node.
    """

    cdef const double[:, :] times
    cdef const double[:, :, :] seen
    cdef const int[::1] targets
    cdef int cursor

    def __init__(self, dates, int factors, times, seen, targets, int cursor):
        self.dates, self.factors, self.times, self.seen = dates, factors, times, seen
        self.targets, self.cursor = targets, cursor
        self.sets_state = len(targets) > 0

    cdef inline Py_ssize_t path(self, Lanes* lanes, int lane) noexcept nogil:
        return min(lanes.block * LANES + lane, self.times.shape[0] - 1)

    cdef inline bint can_move(self, Py_ssize_t path, Py_ssize_t node, double date) noexcept nogil:
        return (self.times[path, node] < self.times[path, self.times.shape[1] - 1]
                and self.times[path, node + 1] <= date)

    cdef void start(self, Lanes* lanes) noexcept nogil:
        cdef int i, k
        vec.fill(row(lanes, self.cursor), 0, LANES)
        for k in range(self.targets.shape[0]):
            for i in range(LANES):
                row(lanes, self.targets[k])[i] = self.seen[self.path(lanes, i), 0, k]

    cdef void step(self, Lanes* lanes) noexcept nogil:
        cdef double date = self.dates[lanes.interval]
        cdef Py_ssize_t path, old, new
        cdef int i, k
        lanes.waiting = 0
        for i in range(LANES):
            path, old = self.path(lanes, i), <Py_ssize_t>row(lanes, self.cursor)[i]
            new = old + self.can_move(path, old, date)
            row(lanes, self.cursor)[i] = new
            row(lanes, TIME)[i] = self.times[path, new]
            row(lanes, DT)[i] = self.times[path, new] - self.times[path, old]
            row(lanes, ARRIVED)[i] = self.times[path, old] < self.times[path, new] == date
            for k in range(self.factors):
                row(lanes, INCREMENTS + k)[i] = (
                    0 if self.sets_state else self.seen[path, new, k] - self.seen[path, old, k])
            for k in range(self.targets.shape[0]):
                row(lanes, self.targets[k])[i] = self.seen[path, new, k]
            lanes.waiting += not self.can_move(path, new, date)
        lanes.landing = True
        lanes.common_dt = 0
        lanes.mesh = 0
