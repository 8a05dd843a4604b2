"""Noise from scrambled Sobol points. `_methods/pricing/points.py` lays out what it does."""

from libc.float cimport DBL_EPSILON
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy

from .engine cimport load_row
from .lanes cimport CURSOR, LANES, SCRATCH, STRIDE, Lanes, row
from .noise cimport Noise
from .streams cimport DETAIL, MOTION, SCRAMBLES, Stream, seed
from .vector cimport REPLICATES, vec


cdef extern from "sobol_numbers.h":
    enum:
        AXES "WW_SOBOL_AXES"
    const unsigned short* NUMBERS "ww_sobol_numbers"

cdef enum:
    DIGITS = 32
    POINTS = 8        # of each replicate, in a block
    POINT_DIGITS = 3  # that count those
    # Later axes take their normals in single precision, which is twice as quick. That changes their
    # variance by under 1e-7 of itself, and they carry little of a payoff's.
    PRECISE_AXES = 2

cdef double FINEST = 0.5 ** (DIGITS + 1)  # the nearest that a point comes to 0 or 1

SOBOL_AXES, SOBOL_REPLICATES = AXES, REPLICATES

cdef uint32_t directions[AXES][DIGITS]  # with the first binary digit in the lowest bit


cdef void find_directions() noexcept:
    cdef const unsigned short* entry = NUMBERS
    cdef uint32_t numbers[DIGITS]
    cdef int axis, k, j, degree = 0
    for axis in range(AXES):
        if axis:
            degree = (<object>entry[0]).bit_length() - 1
        for k in range(DIGITS):
            numbers[k] = 1 if not axis else entry[1 + k] if k < degree else numbers[k - degree]
            for j in range(1, degree + 1 if k >= degree else 0):
                numbers[k] ^= (entry[0] >> (degree - j) & 1) * (numbers[k - j] << j)
            for j in range(k + 1):
                directions[axis][k] |= (numbers[k] >> (k - j) & 1) << j
        entry += degree + 1 if axis else 0


find_directions()


cdef void draw_points(double* out, uint64_t key, Py_ssize_t block, int first, int count,
                      const int* rows, double* store) noexcept nogil:
    """Points along `count` axes from the `first`: into those rows of the store, or else `out`.

    They are uniforms, except in the store's rows after the `PRECISE_AXES`, which get normals.
    """
    cdef uint32_t points[POINTS]
    cdef uint32_t seeds[2 * REPLICATES]
    cdef Stream stream
    cdef int axis, k, j
    seed(&stream, key, <uint64_t>block >> (DIGITS - POINT_DIGITS), SCRAMBLES)  # the points run out
    memcpy(seeds, stream.wide, sizeof(seeds))
    for axis in range(first, first + count):
        points[0], k = 0, 0
        while k < DIGITS - POINT_DIGITS and block >> k:
            points[0] ^= (block >> k & 1) * directions[axis][POINT_DIGITS + k]
            k += 1
        for k in range(POINT_DIGITS):
            for j in range(1 << k):
                points[j + (1 << k)] = points[j] ^ directions[axis][k]
        if rows and axis >= PRECISE_AXES:
            vec.scrambled_normals(store + rows[axis - first] * STRIDE, points, seeds, axis)
        else:
            vec.scramble(store + rows[axis - first] * STRIDE if rows else out, points, seeds, axis)


cdef struct Leg:
    # A fine step. Its normal is `pull` times what is left of a bridge, plus `spread` times a new one.
    double node    # at which that bridge ends
    double begins  # 1 if it begins here
    double pull, spread, root  # the last is that of the step's length


cdef class Sobol(Noise):
    """At a block's start it draws a standard normal into each of the store's `rows`. The first few
    are then scaled and shifted by one row of `scales` and `shifts`, which leaves a likelihood. Each
    row takes its entry in `shares` of the paths.
    The `mixes` turn them into B at some nodes, and the `legs` bridge those.

    Each mix is (out, first, end): the sum of the rows `sources[first:end]` times their `weights`.
    The store's first rows are B at node 0, and so on. Its last are the bridges' and the likelihood.
    """

    cdef const int[::1] rows, sources
    cdef const int[:, ::1] mixes
    cdef const double[::1] shares, weights
    cdef const double[:, ::1] shifts, scales, legs
    cdef int factors

    def __init__(self, int factors, int n_rows, rows, shares, shifts, scales, mixes, sources, weights,
                 legs):
        self.factors, self.n_rows = factors, n_rows + factors + 1
        self.rows, self.shares, self.shifts, self.scales = rows, shares, shifts, scales
        self.mixes, self.sources, self.weights, self.legs = mixes, sources, weights, legs

    cdef inline double* stored(self, Lanes* lanes, Py_ssize_t index) noexcept nogil:
        return lanes.store + index * STRIDE

    cdef void begin(self, Lanes* lanes, uint64_t key) noexcept nogil:
        cdef int k
        if lanes.stored != lanes.block + 1:  # or else an earlier walk has drawn them
            lanes.stored, lanes.key = lanes.block + 1, key
            self.draw(lanes, key)
            self.tilt(lanes)
            for k in range(self.mixes.shape[0]):
                vec.mix(self.stored(lanes, self.mixes[k, 0]), lanes.store, STRIDE,
                        &self.sources[0] + self.mixes[k, 1], &self.weights[0] + self.mixes[k, 1],
                        self.mixes[k, 2] - self.mixes[k, 1])
        Noise.begin(self, lanes, ~key)  # for the legs, which every walk draws again
        lanes.normals = lanes.uniforms = 0
        memcpy(row(lanes, CURSOR), self.stored(lanes, self.n_rows - 1), LANES * sizeof(double))

    cdef void draw(self, Lanes* lanes, uint64_t key) noexcept nogil:
        cdef int k, count = self.rows.shape[0]
        cdef double* out
        if count > AXES:
            Noise.begin(self, lanes, key)
        if count:
            draw_points(NULL, key, lanes.block, 0, min(count, <int>AXES), &self.rows[0], lanes.store)
        if self.shares.shape[0] > 1:
            self.choose(self.stored(lanes, self.rows[0]), row(lanes, SCRATCH))
        for k in range(count):
            out = self.stored(lanes, self.rows[k])
            if k < PRECISE_AXES:
                vec.quantile(out, out, LANES)
            elif k >= AXES:
                Noise.normals(self, lanes, 1, out)

    cdef void choose(self, double* u, double* chosen) noexcept nogil:
        """The first axis picks each path's row, and what is left of it is uniform again."""
        cdef int i, k
        for i in range(LANES):
            k = 0
            while k + 1 < self.shares.shape[0] and u[i] > self.shares[k]:
                u[i] -= self.shares[k]
                k += 1
            u[i], chosen[i] = max(FINEST, min(u[i] / self.shares[k], 1 - FINEST)), k

    cdef void tilt(self, Lanes* lanes) noexcept nogil:
        cdef double* likelihood = self.stored(lanes, self.n_rows - 1)
        cdef double* chosen = row(lanes, SCRATCH)
        cdef double* work = row(lanes, SCRATCH + 1)
        cdef double* logs = row(lanes, SCRATCH + 2)
        cdef double* z
        cdef double share
        cdef int i, j, k
        vec.fill(likelihood, 0 if self.shifts.shape[1] else 1, LANES)
        if not self.shifts.shape[1]:
            return
        for j in range(self.shifts.shape[1]):
            z = self.stored(lanes, self.rows[j])
            if self.shares.shape[0] == 1:
                vec.affine(z, self.scales[0, j], z, self.shifts[0, j], LANES)
                continue
            for i in range(LANES):
                z[i] = self.shifts[<int>chosen[i], j] + self.scales[<int>chosen[i], j] * z[i]
        for k in range(self.shares.shape[0]):
            vec.fill(logs, 0, LANES)
            share = self.shares[k]
            for j in range(self.shifts.shape[1]):
                z, share = self.stored(lanes, self.rows[j]), share / self.scales[k, j]
                vec.affine(work, 1 / self.scales[k, j], z, -self.shifts[k, j] / self.scales[k, j], LANES)
                vec.multiply_add(logs, logs, -0.5, work, work, LANES)
                vec.multiply_add(logs, logs, 0.5, z, z, LANES)
            vec.exp(logs, 1, logs, share, LANES)
            vec.combine(likelihood, 1, likelihood, 1, logs, LANES)
        vec.fill(work, 1, LANES)
        vec.divide(likelihood, work, likelihood, LANES)

    cdef void fresh(self, Lanes* lanes, double scale, double* out) noexcept nogil:
        Noise.normals(self, lanes, scale, out)

    cdef void normals(self, Lanes* lanes, double scale, double* out) noexcept nogil:
        cdef int factor = lanes.normals % self.factors
        cdef const Leg* leg = <const Leg*>&self.legs[lanes.normals // self.factors, 0]
        cdef double* end = self.stored(lanes, <Py_ssize_t>leg.node * self.factors + factor)
        cdef double* left = self.stored(lanes, self.n_rows - 1 - self.factors + factor)
        cdef double weight = 1 if leg.spread else scale * leg.pull
        lanes.normals += 1
        if leg.begins and leg.node == 1:  # B is 0 at node 0, whose rows are never written
            vec.affine(left if leg.spread else out, weight, end, 0, LANES)
        elif leg.begins:
            vec.combine(left if leg.spread else out, weight, end, -weight, end - self.factors * STRIDE,
                        LANES)
        if leg.begins and not leg.spread:
            return
        if not leg.spread:
            vec.affine(out, scale * leg.pull, left, 0, LANES)
            return
        self.fresh(lanes, scale * leg.spread, out)
        vec.combine(out, 1, out, scale * leg.pull, left, LANES)
        vec.combine(left, 1, left, -leg.root / scale, out, LANES)

    cdef void uniforms(self, Lanes* lanes, double* out) noexcept nogil:
        cdef int axis = self.rows.shape[0] + lanes.uniforms
        if lanes.opening:  # a nudge is a straight line
            vec.fill(out, 0.5, LANES)
            return
        lanes.uniforms += 1
        if axis < AXES:
            draw_points(out, lanes.key, lanes.block, axis, 1, NULL, NULL)
        else:
            Noise.uniforms(self, lanes, out)
        if self.shares.shape[0] > 1 and self.legs.shape[0] == 1 and lanes.uniforms == 1:
            self.deepen(lanes, out)

    cdef void deepen(self, Lanes* lanes, double* u) noexcept nogil:
        """A lone step's extreme rests on a uniform near 1 as much as on the shift. So take 1 less
        its cube, and weigh the path by that map's slope."""
        cdef double* likelihood = row(lanes, CURSOR)
        cdef int i
        for i in range(LANES):
            likelihood[i] *= 3 * u[i] * u[i]
            u[i] = 1 - max(u[i] * u[i] * u[i], DBL_EPSILON)


cdef class Given(Sobol):
    """With the first few normals `given`, shaped (rows, paths). All other draws are independent,
    and repeat after `period` paths."""

    cdef const double[:, :] given
    cdef int period

    def __init__(self, given, int period, *layout):
        Sobol.__init__(self, *layout)
        self.given, self.period = given, period

    cdef void begin(self, Lanes* lanes, uint64_t key) noexcept nogil:
        Sobol.begin(self, lanes, key)
        if self.period <= LANES:
            seed(&lanes.motion, key, 0, MOTION)
            seed(&lanes.detail, key, 0, DETAIL)

    cdef void draw(self, Lanes* lanes, uint64_t key) noexcept nogil:
        cdef int k
        seed(&lanes.motion, key, 0 if self.period <= LANES else lanes.block, SCRAMBLES)
        for k in range(self.rows.shape[0]):
            if k < self.given.shape[0]:
                load_row(self.stored(lanes, self.rows[k]), self.given, k, lanes.block * LANES)
            else:
                self.fresh(lanes, 1, self.stored(lanes, self.rows[k]))

    cdef void repeat(self, double* out) noexcept nogil:
        cdef int i
        for i in range(self.period, LANES):
            out[i] = out[i - self.period]

    cdef void fresh(self, Lanes* lanes, double scale, double* out) noexcept nogil:
        Noise.normals(self, lanes, scale, out)
        self.repeat(out)

    cdef void uniforms(self, Lanes* lanes, double* out) noexcept nogil:
        Noise.uniforms(self, lanes, out)
        self.repeat(out)
