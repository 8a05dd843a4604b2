"""Stages with no memory: arithmetic on rows, functions of time, and the user's own functions."""

from libc.math cimport isfinite
from libc.stdint cimport uintptr_t
from libc.string cimport memcpy

from .lanes cimport DT, LANES, TIME, Halt, Lanes, Stage, row
from .vector cimport vec

cdef enum:
    AFFINE, RAMP, COMBINE, MULTIPLY, MAXIMUM, MINIMUM, EXP, SQRT, LOG, ABOVE

OPERATIONS = ("affine", "ramp", "combine", "multiply", "maximum", "minimum", "exp", "sqrt", "log",
              "above")


cdef class Formula(Stage):
    cdef int out

    cdef void start(self, Lanes* lanes) noexcept nogil:
        self.advance(lanes)


cdef class Operation(Formula):
    """One of the primitives of simd.h, or `above`: 1 where x > b, else 0."""

    cdef int code, x, y
    cdef double a, b

    def __init__(self, int out, str name, int x, int y, double a, double b):
        self.out, self.code, self.x, self.y, self.a, self.b = out, OPERATIONS.index(name), x, y, a, b

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* out = row(lanes, self.out)
        cdef double* x = row(lanes, self.x)
        cdef double* y = row(lanes, self.y)
        cdef double a = self.a, b = self.b
        cdef int i
        if self.code == AFFINE:
            vec.affine(out, a, x, b, LANES)
        elif self.code == RAMP:
            vec.ramp(out, a, x, b, LANES)
        elif self.code == COMBINE:
            vec.combine(out, a, x, b, y, LANES)
        elif self.code == MULTIPLY:
            vec.multiply(out, a, x, y, LANES)
        elif self.code == MAXIMUM:
            vec.maximum(out, x, y, LANES)
        elif self.code == MINIMUM:
            vec.minimum(out, x, y, LANES)
        elif self.code == EXP:
            vec.exp(out, a, x, b, LANES)
        elif self.code == SQRT:
            vec.ramp(out, 1, x, 0, LANES)
            vec.sqrt(out, out, LANES)
        elif self.code == LOG:
            vec.log(out, x, LANES)
        else:
            for i in range(LANES):
                out[i] = 1.0 if x[i] > b else 0.0


cdef class Piecewise(Formula):
    """offsets[i] + slopes[i] t, in the i-th interval between dates."""

    cdef const double[::1] offsets, slopes

    def __init__(self, int out, offsets, slopes):
        self.out, self.offsets, self.slopes = out, offsets, slopes

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        vec.affine(row(lanes, self.out), self.slopes[lanes.interval], row(lanes, TIME),
                   self.offsets[lanes.interval], LANES)


cdef class Mean(Formula):
    """total / weight, or the current value x while there is nothing to average."""

    cdef int total, weight, x

    def __init__(self, int out, int total, int weight, int x):
        self.out, self.total, self.weight, self.x = out, total, weight, x

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* out = row(lanes, self.out)
        cdef double* weight = row(lanes, self.weight)
        cdef double* x = row(lanes, self.x)
        cdef int i
        vec.per(out, row(lanes, self.total), weight, LANES)
        for i in range(LANES):
            if weight[i] == 0:
                out[i] = x[i]


cdef class Uniform(Formula):
    """Fresh uniforms at each step."""

    def __init__(self, int out):
        self.out = out

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        vec.uniforms(lanes.detail.wide, row(lanes, self.out), LANES)


ctypedef double (*Compiled)(double, double, void*) noexcept nogil
ctypedef double (*CompiledPlain)(double, double) noexcept nogil


cdef class Function(Formula):
    """The user's f(t, x), from the rows t and x.

    `function` has an `address` and, if the code there takes a third argument, `user_data`. If the
    address is 0, `function.on_bytes` takes and returns raw doubles, under the GIL.
    `function.not_finite(t, x, result)` makes the error for a bad result.
    """

    cdef int t, x
    cdef object function
    cdef uintptr_t address, user_data
    cdef bint takes_data

    def __init__(self, int out, function, int t, int x):
        self.out, self.function, self.t, self.x = out, function, t, x
        self.address = function.address
        self.takes_data = function.user_data is not None
        self.user_data = function.user_data or 0

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* out = row(lanes, self.out)
        cdef double* t = row(lanes, self.t)
        cdef double* x = row(lanes, self.x)
        cdef int i
        if (<Halt>lanes.halt).raised:
            return
        if self.address == 0:
            self.call_python(lanes, t, x, out)
        elif self.takes_data:
            for i in range(LANES):
                out[i] = (<Compiled>self.address)(t[i], x[i], <void*>self.user_data)
        else:
            for i in range(LANES):
                out[i] = (<CompiledPlain>self.address)(t[i], x[i])
        if not isfinite(vec.sum(out, LANES)):
            for i in range(LANES):
                if not isfinite(out[i]):
                    with gil:
                        (<Halt>lanes.halt).keep(self.function.not_finite(t[i], x[i], out[i]))
                    return

    cdef void call_python(self, Lanes* lanes, double* t, double* x, double* out) noexcept with gil:
        cdef Py_ssize_t size = LANES * sizeof(double)
        cdef bytes result
        try:
            result = self.function.on_bytes((<char*>t)[:size], (<char*>x)[:size])
            memcpy(out, <char*>result, size)
        except BaseException as error:
            (<Halt>lanes.halt).keep(error)


cdef class Ranking(Formula):
    """Sorts `count` rows from `first`, largest first if `sign` is 1 and last if it is -1.

    It fills `count` rows of sorted values, then as many with the place that each came from.
    """

    cdef int first, count
    cdef double sign

    def __init__(self, int out, int first, int count, double sign):
        self.out, self.first, self.count, self.sign = out, first, count, sign

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double x, y
        cdef int i, j, k, rank
        for i in range(LANES):
            for k in range(self.count):
                x, rank = self.sign * row(lanes, self.first + k)[i], 0
                for j in range(self.count):  # counting has no branches to mispredict
                    y = self.sign * row(lanes, self.first + j)[i]
                    rank += (y > x) | ((y == x) & (j < k))
                row(lanes, self.out + rank)[i] = self.sign * x
                row(lanes, self.out + self.count + rank)[i] = k


cdef class Shocks(Stage):
    """Increments with conditional mean zero: space-time Hermite polynomials of the step.

    Source k is a Brownian increment `noises[k]` times `scales[k]`, a row known before the step.
    If `order` is not -1, rows from there put the sources in a different order on each path.
    The output rows are each source, then the compensated product of each of `pairs`, then
    `higher` more powers of the first source.
    """

    cdef const int[::1] noises, scales
    cdef const int[:, ::1] pairs
    cdef const double[:, ::1] correlation
    cdef int out, order, higher

    def __init__(self, int out, noises, scales, correlation, int order, pairs, int higher):
        self.out, self.noises, self.scales, self.correlation = out, noises, scales, correlation
        self.order, self.pairs, self.higher = order, pairs, higher

    cdef inline int source(self, Lanes* lanes, int k, int lane) noexcept nogil:
        return k if self.order < 0 else <int>row(lanes, self.order + k)[lane]

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef int count = self.noises.shape[0], first_power = self.out + count + self.pairs.shape[0]
        cdef double* dt = row(lanes, DT)
        cdef double* z = row(lanes, self.out)
        cdef double* variance = row(lanes, first_power + self.higher)  # a spare row
        cdef double* out
        cdef int i, k, a, b

        for k in range(count):
            out = row(lanes, self.out + k)
            if self.order < 0:
                vec.multiply(out, 1, row(lanes, self.noises[k]), row(lanes, self.scales[k]), LANES)
                continue
            for i in range(LANES):
                a = self.source(lanes, k, i)
                out[i] = row(lanes, self.noises[a])[i] * row(lanes, self.scales[a])[i]

        # Backwards, to end on the first source's own variance: pairs[0] is (0, 0).
        for k in range(self.pairs.shape[0] - 1, -1, -1):
            a, b = self.pairs[k, 0], self.pairs[k, 1]
            out = row(lanes, self.out + count + k)
            vec.multiply(out, 1, row(lanes, self.out + a), row(lanes, self.out + b), LANES)
            if self.order < 0:
                vec.multiply(variance, self.correlation[a, b], row(lanes, self.scales[a]),
                             row(lanes, self.scales[b]), LANES)
            else:
                for i in range(LANES):
                    a = self.source(lanes, self.pairs[k, 0], i)
                    b = self.source(lanes, self.pairs[k, 1], i)
                    variance[i] = (self.correlation[a, b] * row(lanes, self.scales[a])[i]
                                   * row(lanes, self.scales[b])[i])
            vec.multiply(variance, 1, variance, dt, LANES)
            vec.combine(out, 1, out, -1, variance, LANES)

        # He(n + 1) = z He(n) - n variance He(n - 1)
        cdef double* older = z
        cdef double* newer = row(lanes, self.out + count)
        for k in range(self.higher):
            out = row(lanes, first_power + k)
            vec.multiply(out, 1, z, newer, LANES)
            vec.multiply_add(out, out, -(k + 2), variance, older, LANES)
            older, newer = newer, out
