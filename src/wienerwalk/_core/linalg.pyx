"""Cholesky's method, in place of LAPACK's: it runs inside OpenMP loops without waking BLAS
threads, and its bits do not depend on how many of those there are."""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport sqrt

from .vector cimport vec


cdef inline double dot(const double* x, const double* y, int n) noexcept nogil:
    cdef int i, whole = n - n % 8
    cdef double total = vec.dot(x, y, whole) if whole else 0
    for i in range(whole, n):
        total += x[i] * y[i]
    return total


cdef bint factorize_row(double* matrix, int i, Py_ssize_t stride) noexcept nogil:
    cdef double* current = matrix + i * stride
    cdef double pivot
    cdef int j
    for j in range(i):
        pivot = matrix[j * stride + j]
        current[j] = (current[j] - dot(current, matrix + j * stride, j)) / pivot if pivot else 0
    pivot = current[i] - dot(current, current, i)
    # What is left of a dependent row is rounding error.
    current[i] = sqrt(pivot) if pivot > 1e-14 * current[i] else 0
    return current[i] > 0


cdef bint factorize(double* matrix, int n, Py_ssize_t stride) noexcept nogil:
    """Overwrite the lower triangle of a semidefinite matrix with its factor. False if singular."""
    cdef bint regular = True
    cdef int i
    for i in range(n):
        regular &= factorize_row(matrix, i, stride)
    return regular


cdef void solve(const double* factor, int n, Py_ssize_t stride, double* x) noexcept nogil:
    """Overwrite the right-hand side x with the solution. Dependent unknowns become 0."""
    cdef double pivot
    cdef int i, j
    for i in range(n):
        pivot = factor[i * stride + i]
        x[i] = (x[i] - dot(factor + i * stride, x, i)) / pivot if pivot else 0
    for i in range(n - 1, -1, -1):
        pivot = factor[i * stride + i]
        x[i] = x[i] / pivot if pivot else 0
        for j in range(i):
            x[j] -= factor[i * stride + j] * x[i]


def cholesky(double[:, ::1] matrix):
    """Overwrite a positive semidefinite matrix with its lower factor."""
    cdef int i, j, n = matrix.shape[0]
    for i in range(n):
        with nogil:
            factorize_row(&matrix[0, 0], i, n)
            for j in range(i + 1, n):
                matrix[i, j] = 0
        PyErr_CheckSignals()


def solve_rows(const double[:, ::1] factor, double[:, ::1] rows):
    """Overwrite each row with the solution for that right-hand side, given a `cholesky` factor."""
    cdef int i, n = factor.shape[0]
    for i in range(rows.shape[0]):
        with nogil:
            solve(&factor[0, 0], n, n, &rows[i, 0])
        PyErr_CheckSignals()


def products(const double[:, ::1] left, const double[:, ::1] right, double[:, ::1] out):
    """Set `out` to the product of each row of `left` with each row of `right`."""
    cdef int i, j, n = left.shape[1]
    for i in range(left.shape[0]):
        with nogil:
            for j in range(right.shape[0]):
                out[i, j] = dot(&left[i, 0], &right[j, 0], n)
        PyErr_CheckSignals()
