from libc.math cimport M_SQRT1_2, erfc, exp, fabs, sqrt


cdef enum:
    MAX_VARIABLES = 34
    MAX_MONOMIALS = 96
    MAX_CHANNELS = 80

# A recorded node's fields: time, reward, the features, then the channels of the step that ended here.
cdef enum:
    WHEN = 0
    REWARD = 1


cdef extern from *:
    """
    #define KINK_REACH 4.5 /* standard deviations: a kink further off is met on 3 steps in a million */
    #define NORMAL_PEAK 0.3989422804014327 /* 1 / sqrt(2 pi) */
    """
    const double KINK_REACH, NORMAL_PEAK


cdef struct Split:
    # Go to node `left` if the variable is at most `threshold`, and else to the one after it.
    # A leaf has an infinite threshold and is its own `left`; only a leaf has a `cell`.
    double threshold
    int left
    short variable, cell


cdef struct Basis:
    int n_variables, n_monomials, n_channels, n_terms
    bint kinked  # whether a second set of coefficients predicts the next node's gain
    int first[MAX_MONOMIALS]   # a monomial multiplies two of 1, variable 0, variable 1, ...
    int second[MAX_MONOMIALS]
    int sizes[MAX_CHANNELS]    # each channel takes this many monomials, from the start
    double typical[MAX_CHANNELS]  # each channel's mean size, in training


cdef struct Cell:
    # The parts of one cell's memory, in their order.
    double* low       # each variable's least value in training
    double* high      # its greatest
    double* centre    # the point about which the monomials are taken
    double* gain      # coefficients of the gain from going on, one for each monomial
    double* loadings  # those of each channel in turn
    double* kink      # if the basis is kinked, `gain` and `loadings` again, for the next node's gain


cdef struct Slab:
    Split* splits
    double* cells
    int depth, cell_size


cdef class Envelope:
    cdef Basis basis
    cdef readonly object arguments, arrays
    cdef const double[::1] edges
    cdef const unsigned char[::1] exercisable
    cdef double[::1] origin
    cdef double[:, :, ::1] cells
    cdef unsigned char[:, ::1] splits
    cdef int[::1] depths
    cdef public double floor
    cdef Slab slab(self, Py_ssize_t index) noexcept nogil


cdef inline int cell_size(const Basis* basis) noexcept nogil:
    return 3 * basis.n_variables + (1 + basis.kinked) * basis.n_terms


cdef inline Cell cell_at(const Basis* basis, const double* memory) noexcept nogil:
    cdef Cell cell
    cell.low = <double*>memory
    cell.high = cell.low + basis.n_variables
    cell.centre = cell.high + basis.n_variables
    cell.gain = cell.centre + basis.n_variables
    cell.loadings = cell.gain + basis.n_monomials
    cell.kink = cell.gain + basis.n_terms
    return cell


cdef inline int find_cell(const Slab* slab, const double* variables) noexcept nogil:
    cdef int node = 0, _
    for _ in range(slab.depth):
        node = slab.splits[node].left + (variables[slab.splits[node].variable]
                                         > slab.splits[node].threshold)
    return slab.splits[node].cell


cdef inline double expand(const Basis* basis, Cell cell, const double* variables,
                          double* monomials) noexcept nogil:
    """Fill in the monomials, and return the gain from continuing rather than stopping.

    Variables are held to the range seen in training, so no polynomial runs away.
    """
    cdef double x[MAX_VARIABLES + 1]
    cdef double gain = 0
    cdef int k
    x[0] = 1
    for k in range(basis.n_variables):
        x[k + 1] = min(max(variables[k], cell.low[k]), cell.high[k]) - cell.centre[k]
    for k in range(basis.n_monomials):
        monomials[k] = x[basis.first[k]] * x[basis.second[k]]
        gain += cell.gain[k] * monomials[k]
    return gain


cdef inline double kink(const Basis* basis, Cell cell, const double* monomials,
                        const double* channels) noexcept nogil:
    """The next node's premium for stopping, max(-gain, 0), less its mean, on a Gaussian step.

    When steps are large, that kink is most of what polynomials in the step cannot follow. The gain
    is close to linear in the first channel, so the mean has a closed form.
    """
    cdef double premium = 0, slope = 0, z = channels[0], spread, d
    cdef int k
    for k in range(basis.n_monomials):
        premium -= cell.kink[k] * monomials[k]
    for k in range(basis.sizes[0]):
        slope -= cell.kink[basis.n_monomials + k] * monomials[k]
    spread = fabs(slope) * sqrt(max(z * z - channels[1], 0.0))
    if not premium > -KINK_REACH * spread or spread == 0:
        return 0
    d = premium / spread
    return max(premium + slope * z, 0.0) - (
        0.5 * premium * erfc(-d * M_SQRT1_2) + NORMAL_PEAK * spread * exp(-0.5 * d * d))


cdef inline double martingale_step(const Basis* basis, Cell cell, const double* monomials,
                                   const double* channels) noexcept nogil:
    cdef const double* coefficients = cell.loadings
    cdef double total = kink(basis, cell, monomials, channels) if basis.kinked else 0, loading
    cdef int c, k
    for c in range(basis.n_channels):
        loading = 0
        for k in range(basis.sizes[c]):
            loading += coefficients[k] * monomials[k]
        coefficients += basis.sizes[c]
        total += loading * channels[c]
    return total
