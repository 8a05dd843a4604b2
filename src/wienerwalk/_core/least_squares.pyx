"""The regression in one cell, by normal equations that are built a tile of rows at a time."""

from libc.math cimport INFINITY
from libc.string cimport memset

from .lanes cimport LANES, STRIDE
from .linalg cimport factorize, solve
from .snell cimport REWARD
from .vector cimport prefetch, vec

# `solve_ridge` gives the reasons for these three.
cdef double SLIGHT_RIDGE = 1e-4, FIRM_RIDGE = 1e-2, PRIOR_ROWS = 0.1
cdef int FETCH_AHEAD = 12  # rows: they lie scattered, and this many cover a cache miss


cdef inline int count_columns(const Basis* basis) noexcept nogil:
    """The terms and the target, padded as `gram` wants them."""
    return (basis.n_terms + 4) // 4 * 4


cdef Py_ssize_t work_size(const Basis* basis) noexcept nogil:
    cdef Py_ssize_t columns = count_columns(basis)
    return (columns + basis.n_variables + basis.n_channels + 2) * STRIDE + columns * (columns + 1)


cdef void regress(const Basis* basis, const uintptr_t* rows, const double* targets, Py_ssize_t n_rows,
                  double* work, Cell cell, double* out) noexcept nogil:
    """Fit the targets on the rows at these addresses. Sets the cell's ranges and centre too."""
    cdef int columns = count_columns(basis), width = basis.n_variables + basis.n_channels + 1
    cdef double* design = work
    cdef double* inputs = design + columns * STRIDE  # a row of ones, then one for each field
    cdef double* gram = inputs + (width + 1) * STRIDE
    cdef Py_ssize_t start = 0
    cdef int n = basis.n_variables, m = basis.n_terms, i, k, used, padded
    cdef const float* stored
    cdef double mean = 0
    for k in range(n):
        cell.low[k], cell.high[k] = INFINITY, -INFINITY
    memset(gram, 0, columns * columns * sizeof(double))
    while start < n_rows:
        used = <int>min(<Py_ssize_t>LANES, n_rows - start)
        padded = (used + 7) // 8 * 8
        for i in range(used):
            stored = <const float*>rows[start + i]
            prefetch(<const void*>rows[min(start + i + FETCH_AHEAD, n_rows - 1)])
            inputs[i] = 1
            for k in range(width - 1):
                inputs[(k + 1) * STRIDE + i] = stored[k]
            design[m * STRIDE + i] = targets[start + i]
        for k in range(n):
            span(inputs + (k + 1) * STRIDE, used, &cell.low[k], &cell.high[k])
        # Any centre near the mean serves, so take the first tile's.
        for k in range(n):
            if start == 0:
                cell.centre[k] = average(inputs + (k + 1) * STRIDE, used)
            vec.affine(inputs + (k + 1) * STRIDE, 1, inputs + (k + 1) * STRIDE, -cell.centre[k],
                       padded)
        if start == 0:
            mean = average(design + m * STRIDE, used)
        vec.affine(design + m * STRIDE, 1, design + m * STRIDE, -mean, padded)
        for i in range(used, padded):
            design[m * STRIDE + i] = 0
            for k in range(width):
                inputs[k * STRIDE + i] = 0
        fill_design(basis, design, inputs, padded)
        vec.gram(gram, design, columns, STRIDE, padded)
        start += used
    solve_ridge(basis, gram, columns, n_rows, out)
    out[0] += mean


cdef inline void span(const double* x, int n, double* low, double* high) noexcept nogil:
    cdef double least = low[0], most = high[0]
    cdef int i
    for i in range(n):
        least, most = min(least, x[i]), max(most, x[i])
    low[0], high[0] = least, most


cdef inline double average(const double* x, int n) noexcept nogil:
    """The mean, which is exact if all values are equal."""
    cdef double total = 0
    cdef int i
    for i in range(n):
        total += x[i] - x[0]
    return x[0] + total / n


cdef void fill_design(const Basis* basis, double* design, const double* inputs, int n) noexcept nogil:
    cdef int c, k, column = basis.n_monomials
    for k in range(basis.n_monomials):
        vec.multiply(design + k * STRIDE, 1, inputs + basis.first[k] * STRIDE,
                     inputs + basis.second[k] * STRIDE, n)
    for c in range(basis.n_channels):
        for k in range(basis.sizes[c]):
            vec.multiply(design + column * STRIDE, 1, design + k * STRIDE,
                         inputs + (1 + basis.n_variables + c) * STRIDE, n)
            column += 1


cdef void solve_ridge(const Basis* basis, double* gram, int stride, Py_ssize_t n_rows,
                      double* out) noexcept nogil:
    """Solve the normal equations, whose right-hand side is the row after the terms.

    The ridge is relative to each column's size, so units do not matter. It is slight with twenty
    rows to a term, and heavy with one. It is firmer on products, time and the reward: a skeleton
    keeps to a lattice, on which they are almost linear in the features, but a fit must hold off it too.

    Loadings are also held back by a tenth of a row with a step of typical size. Otherwise a cell
    whose volatility was near 0 in training would get loadings that are wild on fresh paths.
    """
    cdef int m = basis.n_terms, block, k, column = 0
    cdef double heavy = (<double>m / n_rows) ** 4, mean_square
    cdef bint minor
    for block in range(-1, basis.n_channels):
        for k in range(basis.n_monomials if block < 0 else basis.sizes[block]):
            minor = basis.first[k] != 0 or 0 < basis.second[k] <= 1 + REWARD
            if block >= 0:
                mean_square = gram[k * stride + k] / (1 + heavy) / n_rows  # of the monomial
                gram[column * stride + column] += PRIOR_ROWS * mean_square * basis.typical[block] ** 2
            gram[column * stride + column] *= 1 + (FIRM_RIDGE if minor else SLIGHT_RIDGE) + heavy
            out[column] = gram[m * stride + column]
            column += 1
    factorize(gram, m, stride)
    solve(gram, m, stride, out)
