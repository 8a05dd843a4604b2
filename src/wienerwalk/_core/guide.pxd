cdef struct Piece:
    # The reward up to the coordinate `end`, which is within `slack` of intercept + slope * value.
    double end, intercept, slope, slack


cdef struct Regime:
    # The contract while a given set of its barriers is untouched.
    Py_ssize_t low, high        # its first and last points of the mesh
    Py_ssize_t below, above     # the regime that touching each of those leads to, or else -1
    Py_ssize_t first, last      # its pieces


cdef struct Row:
    # A time, and what holds from it to the next row's. If that is the same, it is an exercise date.
    double time, rate
    double shift, velocity      # of the mesh, which may move with the drift
    double until                # the next date at which anything changes
    double american             # 1 if the holder may stop at any moment


cdef class Guide:
    cdef const double[::1] points, levels
    cdef double[::1] worths     # the value at each point, but for the mesh's shift
    cdef const double[:, ::1] rows_memory, pieces_memory
    cdef const Py_ssize_t[:, ::1] regimes_memory
    cdef const Row* rows
    cdef const Piece* pieces
    cdef const Regime* regimes
    cdef const double[:, :] drifts, variances
    cdef double[:, :, ::1] table
    cdef unsigned char[:, :, ::1] stopping
    cdef Py_ssize_t n_rows
    cdef bint logarithmic

    cdef double worth(self, double x) noexcept nogil
    cdef const Piece* piece(self, const Regime* regime, double x, bint from_below) noexcept nogil
    cdef double reward(self, const Regime* regime, double x, bint from_below) noexcept nogil
    cdef double touch(self, const Regime* regime, double x) noexcept nogil
    cdef Py_ssize_t cell(self, const Regime* regime, double z, Py_ssize_t near) noexcept nogil
    cdef double value(self, Py_ssize_t regime, Py_ssize_t row, double later, Py_ssize_t cell,
                      double worth) noexcept nogil
    cdef bint stops(self, Py_ssize_t regime, Py_ssize_t row, Py_ssize_t cell, double z) noexcept nogil
