"""Steppers: they move a block to its next node, and fill the rows of time and of increments.

Paths that reach a date wait there for the rest, so a block is always within one interval
between dates, and parameters that change at dates are the same in all its lanes.
"""

from libc.math cimport INFINITY, sqrt
from libc.string cimport memset

from .lanes cimport ARRIVED, CURSOR, DT, INCREMENTS, LANES, SCRATCH, STRIDE, TIME, row
from .noise cimport Noise
from .vector cimport vec

# An opening that lasts less than this share of the horizon counts as a straight line: what the path
# does within it is below the hedge's own bias.
cdef double STRAIGHT_OPENING = 1e-9
cdef double INSTANT = 1e-100  # a nudge's length, since stages leave a path alone over a length of 0


cdef class Stepper:
    cdef void begin(self, Lanes* lanes, uint64_t key) noexcept nogil:
        pass

    cdef void step(self, Lanes* lanes) noexcept nogil:
        pass

    cdef void uniforms(self, Lanes* lanes, double* out) noexcept nogil:
        """For what happens between nodes. Straight lines need none, and get the median."""
        vec.fill(out, 0.5, LANES)


cdef class Sampler(Stepper):
    """Brownian motion at each date, and whenever one of its first `banded` factors moves by `mesh`.

    With an infinite mesh, the step to the i-th date may sum the normals from `parts[i]` to
    `parts[i + 1]`, each times its entry in `roots`. That couples the path to one on a finer grid.
    Or from the date numbered `swapped` on, each pair of steps may take its normals in reverse.

    For a hedge, the first step may be `reflected` along `factor`, and may be the exit of that factor
    alone from a band of half-width `opening`. Or it may be a `nudge`, which has the move of each
    factor, and takes no time. Later steps draw only the first `factors`.

    On a grid, the step to the i-th date may get `shares[i]` of a `push`, which has a move of each
    factor. For a push along each of the `directions`, the derivative of the noise's log likelihood
    is kept as a *score*. The scores are in the store's last rows, counting back from its end.
    """

    cdef Noise noise
    cdef double mesh, opening
    cdef const int[::1] parts
    cdef const double[::1] roots, nudge, shares, push
    cdef const double[:, ::1] directions
    cdef int factors, banded, swapped, factor, scores
    cdef bint reflected

    def __init__(self, Noise noise, dates, double mesh, int factors, int banded, *, parts=None,
                 roots=None, int swapped=-1, int factor=0, bint reflected=False, double opening=0,
                 nudge=None, shares=None, push=None, directions=None):
        self.noise, self.dates, self.mesh = noise, dates, mesh
        self.factors, self.banded, self.swapped = factors, banded, swapped
        self.shares, self.push, self.directions = shares, push, directions
        self.scores = 0 if directions is None else len(directions)
        self.n_rows = noise.n_rows + factors * (swapped >= 0) + self.scores
        self.parts, self.roots, self.nudge = parts, roots, nudge
        self.factor, self.reflected, self.opening = factor, reflected, opening

    cdef void begin(self, Lanes* lanes, uint64_t key) noexcept nogil:
        cdef int i
        self.noise.begin(lanes, key)
        for i in range(self.scores):
            vec.fill(lanes.store + (self.n_rows - 1 - i) * STRIDE, 0, LANES)

    cdef void uniforms(self, Lanes* lanes, double* out) noexcept nogil:
        self.noise.uniforms(lanes, out)

    cdef void step(self, Lanes* lanes) noexcept nogil:
        cdef double* increment = row(lanes, INCREMENTS + self.factor)
        if lanes.opening:
            lanes.common_dt = 0  # so that the rows which steps to dates share are filled again
        lanes.opening = lanes.first and (self.opening > 0 or self.nudge is not None)
        if lanes.opening and self.nudge is not None:
            self.nudge_step(lanes)
        elif lanes.opening:
            self.exit_step(lanes, self.opening, self.factor, 1)
            if self.opening * self.opening < STRAIGHT_OPENING * self.dates[self.dates.shape[0] - 1]:
                lanes.mesh = 0
        elif self.mesh < INFINITY:
            self.exit_step(lanes, self.mesh, 0, self.banded)
        else:
            self.date_step(lanes)
        if lanes.first and self.reflected:
            vec.affine(increment, -1, increment, 0, LANES)

    cdef void nudge_step(self, Lanes* lanes) noexcept nogil:
        cdef int k
        for k in range(self.nudge.shape[0]):
            vec.fill(row(lanes, INCREMENTS + k), self.nudge[k], LANES)
        vec.fill(row(lanes, DT), INSTANT, LANES)
        vec.fill(row(lanes, ARRIVED), 0, LANES)
        lanes.landing, lanes.common_dt, lanes.mesh = False, INSTANT, 0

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

        self.noise.exits(lanes, mesh, dt, move)
        if count > 1:
            memset(winner, 0, LANES)
            for k in range(1, count):
                self.noise.exits(lanes, mesh, other, unused)
                for i in range(LANES):
                    winner[i] = k if other[i] < dt[i] else winner[i]
                vec.minimum(dt, dt, other, LANES)
        n_cut = vec.tick(row(lanes, TIME), dt, move, self.dates[lanes.interval], cut, LANES)

        if count == 1:
            for i in range(n_cut):
                move[cut[i]] = mesh * self.noise.inside(lanes, dt[cut[i]] * scale)
        else:
            for i in range(LANES):
                side = move[i]  # 0 unless this path did exit
                for k in range(count):
                    increment = row(lanes, INCREMENTS + first + k)
                    if dt[i] == 0 or (side != 0 and winner[i] == k):
                        increment[i] = side
                    else:
                        increment[i] = mesh * self.noise.inside(lanes, dt[i] * scale)

        if count < self.factors:
            vec.sqrt(other, dt, LANES)
            for k in range(self.factors):
                if not first <= k < first + count:
                    increment = row(lanes, INCREMENTS + k)
                    self.noise.normals(lanes, 1, increment)
                    vec.multiply(increment, 1, increment, other, LANES)

        if n_cut or lanes.landing or lanes.first:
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
        cdef double date = self.dates[lanes.interval], scale = 1, share
        cdef int i, k, part, first = 0, end = 1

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

        if self.parts is not None:
            first, end = self.parts[lanes.interval], self.parts[lanes.interval + 1]
        if self.swapped >= 0:
            self.swap(lanes, scale)
            end = first
        for part in range(first, end):
            share = scale * (1 if self.parts is None else self.roots[part])
            for k in range(self.factors):
                increment = row(lanes, INCREMENTS + k)
                self.noise.normals(lanes, share, normal if part > first else increment)
                if part > first:
                    vec.combine(increment, 1, increment, 1, normal, LANES)
        if not lanes.together:
            for k in range(self.factors):
                increment = row(lanes, INCREMENTS + k)
                vec.multiply(increment, 1, increment, root, LANES)
        if self.shares is not None and lanes.interval < self.shares.shape[0]:
            self.take_share(lanes, self.shares[lanes.interval])
        lanes.waiting = LANES
        lanes.landing = True
        lanes.mesh = INFINITY

    cdef void take_share(self, Lanes* lanes, double share) noexcept nogil:
        cdef double* score
        cdef double* increment
        cdef int i, k
        for k in range(self.factors):
            increment = row(lanes, INCREMENTS + k)
            for i in range(self.scores):
                score = lanes.store + (self.n_rows - 1 - i) * STRIDE
                vec.combine(score, 1, score, share * self.directions[i, k] / lanes.common_dt, increment,
                            LANES)
            if self.push is not None:
                vec.affine(increment, 1, increment, share * self.push[k], LANES)

    cdef void swap(self, Lanes* lanes, double scale) noexcept nogil:
        cdef double* kept = lanes.store + self.noise.n_rows * STRIDE
        cdef int k
        if (lanes.interval - self.swapped) % 2:
            for k in range(self.factors):
                vec.affine(row(lanes, INCREMENTS + k), scale, kept + k * STRIDE, 0, LANES)
            return
        for k in range(self.factors):
            self.noise.normals(lanes, 1, kept + k * STRIDE)
        for k in range(self.factors):
            self.noise.normals(lanes, scale, row(lanes, INCREMENTS + k))


cdef class Replay(Stepper):
    """Follows given paths: `times[path, node]`, which may end in repeats, and `seen[path, node, k]`.

    The rows of increments get the `differences` of what is seen, or else that itself.
    """

    cdef const double[:, :] times
    cdef const double[:, :, :] seen
    cdef bint differences

    def __init__(self, dates, times, seen, bint differences):
        self.dates, self.times, self.seen, self.differences = dates, times, seen, differences

    cdef inline Py_ssize_t path(self, Lanes* lanes, int lane) noexcept nogil:
        return min(lanes.block * LANES + lane, self.times.shape[0] - 1)

    cdef inline bint can_move(self, Py_ssize_t path, Py_ssize_t node, double date) noexcept nogil:
        return (self.times[path, node] < self.times[path, self.times.shape[1] - 1]
                and self.times[path, node + 1] <= date)

    cdef void begin(self, Lanes* lanes, uint64_t key) noexcept nogil:
        vec.fill(row(lanes, CURSOR), 0, LANES)  # each path's current node

    cdef void step(self, Lanes* lanes) noexcept nogil:
        cdef double date = self.dates[lanes.interval]
        cdef Py_ssize_t path, old, new
        cdef int i, k
        lanes.waiting = 0
        for i in range(LANES):
            path, old = self.path(lanes, i), <Py_ssize_t>row(lanes, CURSOR)[i]
            new = old + self.can_move(path, old, date)
            row(lanes, CURSOR)[i] = new
            row(lanes, TIME)[i] = self.times[path, new]
            row(lanes, DT)[i] = self.times[path, new] - self.times[path, old]
            row(lanes, ARRIVED)[i] = self.times[path, old] < self.times[path, new] == date
            for k in range(self.seen.shape[2]):
                row(lanes, INCREMENTS + k)[i] = (
                    self.seen[path, new, k] - (self.seen[path, old, k] if self.differences else 0))
            lanes.waiting += not self.can_move(path, new, date)
        lanes.landing = True
        lanes.common_dt = 0
        lanes.mesh = 0
