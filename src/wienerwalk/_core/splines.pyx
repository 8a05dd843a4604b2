"""A bicubic spline, for the smooth functions of two variables that a step looks up."""

from .lanes cimport LANES, Lanes, Stage, row


cdef inline int place(double x, int size, bint slope, double* weights) noexcept nogil:
    """Return the first of the four knots about x, and write their weights in its value or slope."""
    x = min(x, size - 2.000001) if x > 1 else 1.0  # which also keeps a NaN within the table
    cdef int knot = <int>x
    cdef double t = x - knot, s = 1 - t
    if slope:
        weights[0], weights[1] = -s * s / 2, t * (1.5 * t - 2)
        weights[2], weights[3] = s * (2 - 1.5 * s), t * t / 2
    else:
        weights[0], weights[1] = s * s * s * (1 / 6.0), 2 / 3.0 + t * t * (t / 2 - 1)
        weights[2], weights[3] = 2 / 3.0 + s * s * (s / 2 - 1), t * t * t * (1 / 6.0)
    return knot - 1


cdef class Spline(Stage):
    """The cubic B-spline with these coefficients, at the fractional indices in the rows x and y.

    If `slope` is 0 or 1, it is the derivative along that axis instead.
    """

    cdef int out, x, y, slope
    cdef const double[:, ::1] coefficients

    def __init__(self, int out, int x, int y, coefficients, int slope):
        self.out, self.x, self.y, self.coefficients, self.slope = out, x, y, coefficients, slope

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* out = row(lanes, self.out)
        cdef const double* x = row(lanes, self.x)
        cdef const double* y = row(lanes, self.y)
        cdef const double* corner
        cdef double down[4]
        cdef double across[4]
        cdef double mixed[4]
        cdef int i, k, rows = self.coefficients.shape[0], n = self.coefficients.shape[1]
        for i in range(LANES):
            corner = &self.coefficients[place(x[i], rows, self.slope == 0, down), 0]
            corner += place(y[i], n, self.slope == 1, across)
            for k in range(4):
                mixed[k] = ((down[0] * corner[k] + down[1] * corner[n + k])
                            + (down[2] * corner[2 * n + k] + down[3] * corner[3 * n + k]))
            out[i] = ((across[0] * mixed[0] + across[2] * mixed[2])
                      + (across[1] * mixed[1] + across[3] * mixed[3]))
