"""Stages for the graph's pointwise formulas."""

from libc.math cimport cos, exp, isnan, log, pow, sin, tanh

from .lanes cimport ARRIVED, LANES, SCRATCH, Lanes, Stage, row
from .vector cimport vec

cdef enum:
    FILL, AFFINE, RAMP, COMBINE, ACCUMULATE, MULTIPLY, MULTIPLY_ADD, DIVIDE, MAXIMUM, MINIMUM, LESS
    LESS_EQUAL, EQUAL, WHERE, ABSOLUTE, FLOOR, SQRT, EXP, LOG, POWER, SIN, COS, TANH, SMOOTH_STEP
    LIBM_EXP, LIBM_LOG, LIBM_POWER, LIBM_SIN, LIBM_COS, LIBM_TANH

cdef dict CODES = {
    "fill": FILL, "affine": AFFINE, "ramp": RAMP, "combine": COMBINE, "accumulate": ACCUMULATE,
    "multiply": MULTIPLY, "multiply_add": MULTIPLY_ADD, "divide": DIVIDE, "maximum": MAXIMUM,
    "minimum": MINIMUM, "less": LESS, "less_equal": LESS_EQUAL, "equal": EQUAL, "where": WHERE,
    "absolute": ABSOLUTE, "floor": FLOOR, "sqrt": SQRT, "exp": EXP, "log": LOG, "power": POWER,
    "sin": SIN, "cos": COS, "tanh": TANH, "libm_exp": LIBM_EXP, "libm_log": LIBM_LOG,
    "libm_power": LIBM_POWER, "libm_sin": LIBM_SIN, "libm_cos": LIBM_COS, "libm_tanh": LIBM_TANH,
    "smooth_step": SMOOTH_STEP,
}


cdef void by_libm(int code, double* out, const double* x, const double* y) noexcept nogil:
    cdef int i
    for i in range(LANES):
        if code == LIBM_EXP:
            out[i] = exp(x[i])
        elif code == LIBM_LOG:
            out[i] = log(x[i])
        elif code == LIBM_POWER:
            out[i] = pow(x[i], y[i])
        elif code == LIBM_SIN:
            out[i] = sin(x[i])
        elif code == LIBM_COS:
            out[i] = cos(x[i])
        else:
            out[i] = tanh(x[i])


cdef class Primitive(Stage):
    """One of the formulas of simd.h, with its rows in the order that it has there, or of libm.

    Each of its coefficients a and b is a number, or an array with one for each interval.
    """

    cdef int code, out
    cdef int rows[3]
    cdef double a, b
    cdef const double[::1] each_a, each_b
    cdef bint a_varies, b_varies

    def __init__(self, str name, int out, list rows, a, b):
        self.code, self.out = CODES[name], out
        for k in range(len(rows)):
            self.rows[k] = rows[k]
        self.a_varies, self.b_varies = not isinstance(a, float), not isinstance(b, float)
        if self.a_varies:
            self.each_a = a
        else:
            self.a = a
        if self.b_varies:
            self.each_b = b
        else:
            self.b = b

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* out = row(lanes, self.out)
        cdef double* first = row(lanes, self.rows[0])
        cdef double* second = row(lanes, self.rows[1])
        cdef double* third = row(lanes, self.rows[2])
        cdef double a = self.each_a[lanes.interval] if self.a_varies else self.a
        cdef double b = self.each_b[lanes.interval] if self.b_varies else self.b
        cdef int code = self.code
        if code == FILL:
            vec.fill(out, a, LANES)
        elif code == AFFINE:
            vec.affine(out, a, first, b, LANES)
        elif code == RAMP:
            vec.ramp(out, a, first, b, LANES)
        elif code == COMBINE:
            vec.combine(out, a, first, b, second, LANES)
        elif code == ACCUMULATE:
            vec.accumulate(out, first, a, second, b, third, LANES)
        elif code == MULTIPLY:
            vec.multiply(out, a, first, second, LANES)
        elif code == MULTIPLY_ADD:
            vec.multiply_add(out, first, a, second, third, LANES)
        elif code == DIVIDE:
            vec.divide(out, first, second, LANES)
        elif code == MAXIMUM:
            vec.maximum(out, first, second, LANES)
        elif code == MINIMUM:
            vec.minimum(out, first, second, LANES)
        elif code == LESS:
            vec.less(out, first, second, LANES)
        elif code == LESS_EQUAL:
            vec.less_equal(out, first, second, LANES)
        elif code == EQUAL:
            vec.equal(out, first, second, LANES)
        elif code == WHERE:
            vec.where(out, first, second, third, LANES)
        elif code == ABSOLUTE:
            vec.absolute(out, first, LANES)
        elif code == FLOOR:
            vec.floor(out, first, LANES)
        elif code == SQRT:
            vec.sqrt(out, first, LANES)
        elif code == EXP:
            vec.exp(out, a, first, b, LANES)
        elif code == LOG:
            vec.log(out, first, LANES)
        elif code == POWER:
            vec.power(out, first, second, LANES)
        elif code == SMOOTH_STEP:
            vec.smooth_step(out, a, first, b != 0, LANES)
        elif code == TANH:
            vec.tanh(out, first, LANES)
        elif code == SIN or code == COS:
            vec.sine(out, first, code == COS, LANES)
        else:
            by_libm(code, out, first, second)


cdef class Interpolate(Stage):
    """`numpy.interp`: linear between the `points`, and `left` and `right` beyond them."""

    cdef int out, x
    cdef const double[::1] points, values
    cdef double left, right

    def __init__(self, int out, int x, points, values, double left, double right):
        self.out, self.x, self.points, self.values = out, x, points, values
        self.left, self.right = left, right

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef Py_ssize_t places[LANES]
        self.look_up(lanes, &self.values[0], self.left, self.right, places)

    cdef void look_up(self, Lanes* lanes, const double* values, double left, double right,
                      Py_ssize_t* places) noexcept nogil:
        cdef const double* points = &self.points[0]
        cdef double* xs = row(lanes, self.x)
        cdef double* out = row(lanes, self.out)
        cdef Py_ssize_t half, k, last = self.points.shape[0] - 1, span = last + 1
        cdef double x
        cdef int i
        # All lanes bisect together, with no branch, for the last point at or below their x.
        for i in range(LANES):
            places[i] = 0
        while span > 1:
            half = span // 2
            for i in range(LANES):
                places[i] += half * (points[places[i] + half] <= xs[i])
            span -= half
        for i in range(LANES):
            x, k = xs[i], places[i]
            if isnan(x) and last:
                out[i] = x
            elif x < points[0]:
                out[i] = left
            elif k == last:
                out[i] = right if x > points[last] else values[last]
            else:
                out[i] = values[k] + (x - points[k]) * ((values[k + 1] - values[k])
                                                        / (points[k + 1] - points[k]))


cdef class Smile(Interpolate):
    """The same in the row of `table` that `choices` names for each interval, and flat beyond it.

    If it is `detailed`, two more rows get its slope, and x's place among the points, as a fraction.
    """

    cdef const double[:, ::1] table
    cdef const int[::1] choices
    cdef bint detailed

    def __init__(self, int out, int x, points, table, choices, bint detailed):
        self.out, self.x, self.points, self.table, self.choices = out, x, points, table, choices
        self.detailed = detailed

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef const double* values = &self.table[self.choices[lanes.interval], 0]
        cdef const double* points = &self.points[0]
        cdef double* x = row(lanes, self.x)
        cdef double* slope = row(lanes, self.out + 1)
        cdef double* place = row(lanes, self.out + 2)
        cdef Py_ssize_t places[LANES]
        cdef Py_ssize_t k, last = self.points.shape[0] - 1
        cdef double density
        cdef int i
        self.look_up(lanes, values, values[0], values[last], places)
        for i in range(LANES if self.detailed else 0):
            k = places[i]
            slope[i], place[i] = 0, k
            if k < last and x[i] >= points[0]:
                density = 1 / (points[k + 1] - points[k])
                slope[i] = (values[k + 1] - values[k]) * density
                place[i] += (x[i] - points[k]) * density


cdef class Drop(Stage):
    """x, but log(max(kept exp(x) - cash, least)) for paths that reach a date with a dividend."""

    cdef int out, x
    cdef const double[::1] kept, cash
    cdef double least

    def __init__(self, int out, int x, kept, cash, double least):
        self.out, self.x, self.kept, self.cash, self.least = out, x, kept, cash, least

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* x = row(lanes, self.x)
        cdef double* out = row(lanes, self.out)
        cdef double* after = row(lanes, SCRATCH)
        cdef double kept = self.kept[lanes.interval], cash = self.cash[lanes.interval]
        if not lanes.landing or (kept == 1 and cash == 0):
            vec.affine(out, 1, x, 0, LANES)
            return
        vec.exp(after, 1, x, kept, LANES)
        vec.ramp(after, 1, after, -cash, LANES)
        vec.affine(after, 1, after, self.least, LANES)
        vec.log(after, after, LANES)
        vec.where(out, row(lanes, ARRIVED), after, x, LANES)


cdef class FirstStep(Stage):
    """Copies x in the first step, and then leaves it."""

    cdef int out, x

    def __init__(self, int out, int x):
        self.out, self.x = out, x

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        if lanes.first:
            vec.affine(row(lanes, self.out), 1, row(lanes, self.x), 0, LANES)
