"""A square-root variance and its log price. `_graph/fused/square_root.py` has the formulas."""

import numpy as np

from libc.math cimport M_SQRT1_2, erfc, expm1, sqrt

from .lanes cimport DT, LANES, Lanes, Stage, row
from .vector cimport vec

cdef double TINY = 1e-300  # stands for 0 in a logarithm or a divisor


cdef struct Span:
    # What depends on the step's length alone. A pair (a, b) stands for a + b v.
    double mean[2]
    double spread[2]
    double total[2]
    double gain, tilt, weight, per_root


cdef struct Work:
    # For each path.
    double mean[LANES]
    double spread[LANES]
    double tilt[LANES]
    double z[LANES]
    double shock[LANES]
    double correction[LANES]
    double apart[LANES]        # the variance of the price's own noise, if there is no shock
    double apart_slope[LANES]  # and its change for each unit of shock
    double z_apart[LANES]
    # The shock's law, for other tilts. The first pair is 0 if it is exponential, and else the second.
    double linear_squared[LANES]
    double square[LANES]
    double mass[LANES]
    double scale[LANES]


cdef inline int whole_vectors(int count) noexcept nogil:
    return (count + 7) // 8 * 8  # the vector primitives take eight at a time


cdef void to_exponential(double* chance, const double* z, int n) noexcept nogil:
    """Each chance becomes a standard exponential with that chance, and else 0, rising with z.

    erfc is slow, and most draws are 0. A bound finds them: erfc(z / √2) ≥ (1 - z / 3)³ for z ≥ 0.
    """
    cdef int doubtful[LANES]
    cdef double bound[LANES]
    cdef double odds[LANES]
    cdef int i, k, count = 0
    vec.ramp(bound, 1, z, 0, n)
    vec.affine(bound, -1 / 3.0, bound, 1, n)
    for i in range(n):
        doubtful[count], odds[count] = i, 2 * chance[i]
        count += 2 * chance[i] > bound[i] * bound[i] * bound[i]
    vec.fill(chance, 0, n)
    if count <= 0:
        return
    for k in range(count):
        odds[k] /= erfc(z[doubtful[k]] * M_SQRT1_2) + TINY
    for k in range(count, whole_vectors(count)):
        odds[k] = 1
    vec.log(odds, odds, whole_vectors(count))
    for k in range(count):
        chance[doubtful[k]] = max(odds[k], 0.0)


cdef class SquareRootStep(Stage):
    """Writes four rows from `out`: the variance, the log price's change, the expected variance, and
    the variance of the price's own noise. Then one for each of `tilts`."""

    cdef int out, before, noise, other
    cdef double kappa, theta, vol_of_vol, rho, switch
    cdef const double[::1] tilts

    def __init__(self, int out, int before, int noise, int other, double kappa, double theta,
                 double vol_of_vol, double rho, tilts, double switch):
        self.out, self.before, self.noise, self.other = out, before, noise, other
        self.kappa, self.theta, self.vol_of_vol, self.rho = kappa, theta, vol_of_vol, rho
        self.tilts, self.switch = np.array(tilts, np.float64), switch

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef Work w
        cdef double* before = row(lanes, self.before)
        cdef double* variance = row(lanes, self.out)
        cdef double* change = row(lanes, self.out + 1)
        cdef double* expected = row(lanes, self.out + 2)
        cdef double* apart = row(lanes, self.out + 3)
        cdef int k
        if lanes.opening:
            self.open(lanes, before, variance, change)
            vec.affine(expected, 1, before, 0, LANES)
            for k in range(3, 4 + self.tilts.shape[0]):
                vec.fill(row(lanes, self.out + k), 0, LANES)
            return
        if lanes.common_dt:
            self.prepare_even(lanes, before, &w, expected)
        else:
            self.prepare_uneven(lanes, before, &w, expected)
        self.quadratic(&w)
        vec.combine(variance, 1, w.mean, self.vol_of_vol, w.shock, LANES)
        self.exponential(&w, variance)
        vec.ramp(variance, 1, variance, 0, LANES)

        vec.multiply_add(w.apart, w.apart, 1, w.apart_slope, w.shock, LANES)
        vec.ramp(apart, 1, w.apart, 0, LANES)
        vec.combine(change, -0.5, apart, -1, w.correction, LANES)
        vec.multiply_add(change, change, 1, w.tilt, w.shock, LANES)
        vec.sqrt(w.apart, apart, LANES)
        vec.multiply_add(change, change, 1, w.apart, w.z_apart, LANES)
        for k in range(self.tilts.shape[0]):
            self.tilted(&w, self.tilts[k], row(lanes, self.out + 4 + k))

    cdef void tilted(self, Work* w, double tilt, double* out) noexcept nogil:
        """The tilt times the shock, less its correction, by one formula for both laws."""
        cdef double room[LANES]
        cdef double growth[LANES]
        vec.affine(room, -2 * tilt, w.square, 1, LANES)
        vec.divide(out, w.linear_squared, room, LANES)
        vec.combine(out, -tilt * tilt / 2, out, tilt, w.shock, LANES)
        vec.accumulate(out, out, tilt, w.square, tilt, w.mass, LANES)
        vec.affine(growth, -tilt, w.scale, 1, LANES)
        vec.divide(growth, w.mass, growth, LANES)
        vec.affine(growth, tilt, growth, 1, LANES)
        vec.multiply(growth, 1, growth, growth, LANES)
        vec.divide(growth, growth, room, LANES)
        vec.log(growth, growth, LANES)
        vec.combine(out, 1, out, -0.5, growth, LANES)

    cdef void open(self, Lanes* lanes, const double* before, double* variance,
                   double* change) noexcept nogil:
        cdef double* dt = row(lanes, DT)
        cdef double* noise = row(lanes, self.noise)
        cdef double* other = row(lanes, self.other)
        cdef double v, vol, apart = sqrt(1 - self.rho * self.rho)
        cdef int i
        for i in range(LANES):
            v, vol = before[i], sqrt(before[i])
            change[i] = vol * (self.rho * noise[i] + apart * other[i]) - v * dt[i] / 2
            v -= (self.theta - v) * expm1(-self.kappa * dt[i])
            variance[i] = max(v + self.vol_of_vol * vol * noise[i], 0.0)

    cdef Span span(self, double dt) noexcept nogil:
        cdef Span s
        cdef double lost = -expm1(-self.kappa * dt)
        cdef double memory = lost / self.kappa if lost > TINY else dt
        s.mean[0], s.mean[1] = self.theta * lost, 1 - lost
        s.spread[0], s.spread[1] = self.theta * lost * memory / 2, (1 - lost) * memory
        s.total[0], s.total[1] = self.theta * (dt - memory), memory
        s.gain, s.weight = 2 / (2 - lost), self.vol_of_vol * memory / (2 - lost)
        s.tilt = min(self.rho * (s.gain - self.rho * s.weight / 2),
                     1 / max(self.vol_of_vol * memory, TINY))
        s.per_root = 1 / sqrt(max(dt, TINY))
        return s

    cdef void prepare_even(self, Lanes* lanes, const double* before, Work* w,
                           double* expected) noexcept nogil:
        cdef Span s = self.span(lanes.common_dt)
        cdef double shared = self.rho * self.rho
        cdef double own = 1 - shared
        cdef double explained = s.gain * s.gain
        vec.affine(w.mean, s.mean[1], before, s.mean[0], LANES)
        vec.affine(w.spread, s.spread[1], before, s.spread[0], LANES)
        vec.affine(w.apart, s.total[1], before, s.total[0], LANES)
        vec.ramp(expected, s.per_root * s.per_root, w.apart, 0, LANES)
        vec.ramp(w.shock, s.total[1] - explained * s.spread[1], before,
                 s.total[0] - explained * s.spread[0], LANES)
        vec.combine(w.apart, own, w.apart, shared, w.shock, LANES)
        vec.fill(w.apart_slope, own * s.weight, LANES)
        vec.fill(w.tilt, s.tilt, LANES)
        vec.affine(w.z, s.per_root, row(lanes, self.noise), 0, LANES)
        vec.affine(w.z_apart, s.per_root, row(lanes, self.other), 0, LANES)

    cdef void prepare_uneven(self, Lanes* lanes, const double* before, Work* w,
                             double* expected) noexcept nogil:
        """The same for steps of different lengths, as after an opening."""
        cdef Span s
        cdef double total, shared = self.rho * self.rho
        cdef int i
        for i in range(LANES):
            s = self.span(row(lanes, DT)[i])
            total = s.total[0] + s.total[1] * before[i]
            expected[i] = max(total, 0.0) * s.per_root * s.per_root if row(lanes, DT)[i] else before[i]
            w.mean[i] = s.mean[0] + s.mean[1] * before[i]
            w.spread[i] = s.spread[0] + s.spread[1] * before[i]
            w.apart[i] = (1 - shared) * total + shared * max(total - s.gain * s.gain * w.spread[i], 0.0)
            w.apart_slope[i], w.tilt[i] = (1 - shared) * s.weight, s.tilt
            w.z[i] = s.per_root * row(lanes, self.noise)[i]
            w.z_apart[i] = s.per_root * row(lanes, self.other)[i]

    cdef void quadratic(self, Work* w) noexcept nogil:
        """The shock and its correction, for every path. `exponential` then replaces some."""
        cdef double root[LANES]
        cdef double linear[LANES]
        cdef double square[LANES]
        cdef double room[LANES]
        vec.multiply(root, 1, w.mean, w.mean, LANES)
        vec.combine(root, 1, root, -self.vol_of_vol * self.vol_of_vol / 2, w.spread, LANES)
        vec.ramp(root, 1, root, 0, LANES)
        vec.sqrt(root, root, LANES)
        vec.combine(square, 2, w.mean, 2, root, LANES)
        vec.per(square, w.spread, square, LANES)
        vec.multiply(root, 4, root, square, LANES)
        vec.sqrt(linear, root, LANES)
        vec.multiply_add(linear, linear, self.vol_of_vol, square, w.z, LANES)
        vec.multiply(w.shock, 1, linear, w.z, LANES)
        vec.combine(w.shock, 1, w.shock, -self.vol_of_vol, square, LANES)

        if self.tilts.shape[0]:
            vec.affine(w.linear_squared, 1, root, 0, LANES)
            vec.affine(w.square, self.vol_of_vol, square, 0, LANES)
            vec.fill(w.mass, 0, LANES)
            vec.fill(w.scale, 0, LANES)
        vec.multiply(square, self.vol_of_vol, square, w.tilt, LANES)
        vec.ramp(room, -2, square, 1, LANES)
        vec.affine(room, 1, room, TINY, LANES)
        vec.multiply(root, 0.5, root, w.tilt, LANES)
        vec.divide(root, root, room, LANES)
        vec.log(room, room, LANES)
        vec.combine(w.correction, -0.5, room, -1, square, LANES)
        vec.multiply_add(w.correction, w.correction, 1, root, w.tilt, LANES)

    cdef void exponential(self, Work* w, double* variance) noexcept nogil:
        """For the paths whose variance may reach 0, which are gathered since they are often few."""
        cdef int chosen[LANES]
        cdef double mean[LANES]
        cdef double scale[LANES]
        cdef double tilt[LANES]
        cdef double z[LANES]
        cdef double drawn[LANES]
        cdef double growth[LANES]
        cdef double squared = self.vol_of_vol * self.vol_of_vol
        cdef double limit = self.switch / max(squared, TINY)
        cdef int i, k, n, count = 0
        for i in range(LANES):
            chosen[count] = i
            count += w.spread[i] > limit * w.mean[i] * w.mean[i]
        if count <= 0 or squared <= TINY:
            return
        cdef double per_vol = 1 / self.vol_of_vol
        n = whole_vectors(count)
        for k in range(n):
            i = chosen[min(k, count - 1)]
            mean[k], scale[k], z[k] = max(w.mean[i], TINY), w.spread[i], w.z[i]
            tilt[k] = w.tilt[i] * per_vol
        vec.divide(scale, scale, mean, n)
        vec.combine(scale, squared / 2, scale, 0.5, mean, n)
        vec.divide(drawn, mean, scale, n)
        to_exponential(drawn, z, n)
        vec.multiply(drawn, 1, drawn, scale, n)

        vec.multiply(growth, -1, tilt, scale, n)
        vec.affine(growth, 1, growth, 1, n)
        vec.multiply(tilt, 1, tilt, mean, n)
        vec.divide(growth, tilt, growth, n)
        vec.affine(growth, 1, growth, 1, n)
        vec.log(growth, growth, n)
        for k in range(count):
            i = chosen[k]
            variance[i], w.shock[i] = drawn[k], (drawn[k] - mean[k]) * per_vol
            w.correction[i] = growth[k] - tilt[k]
            w.linear_squared[i] = w.square[i] = 0
            w.mass[i], w.scale[i] = mean[k] * per_vol, scale[k] * per_vol
