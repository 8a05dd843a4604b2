cdef struct Piece:
    # The reward up to the coordinate `end`, which is within `slack` of intercept + slope * value.
    double end, intercept, slope, slack


cdef struct Regime:
    # The contract while a given set of its barriers is untouched, in a period when they stand still.
    Py_ssize_t low, high        # its first and last points of the mesh
    Py_ssize_t below, above     # the regime that touching each of those leads to, or else -1
    Py_ssize_t first, last      # its pieces
    Py_ssize_t lasting          # 1 if no touch can end it, in any period


cdef struct Row:
    # A time, and what holds from it to the next row's. If that is the same, it is a jump, or else an
    # exercise date.
    double time, rate
    double shift, velocity      # of the mesh, which may move with the drift
    double until                # the next date at which anything changes
    double american             # 1 if the holder may stop at any moment
    double period
    double jump                 # 1 if the next row may be in a new period, or have a lower worth:
    double kept, cash           # so many times this one's, less so much


cdef class Guide:
    cdef const double[::1] points, levels
    cdef double[::1] worths     # the value at each point, but for the mesh's shift
    cdef const double[:, ::1] rows_memory, pieces_memory
    cdef const Py_ssize_t[:, :, ::1] regimes
    cdef const double[:, :, ::1] rebates  # [period, regime]: for a touch below, and for one above
    cdef const double[:, :, ::1] rewards
    cdef const Row* rows
    cdef const Piece* pieces
    cdef const double[:, :] drifts, variances
    cdef double[:, :, ::1] table
    cdef unsigned char[:, :, ::1] stopping
    cdef Py_ssize_t n_rows
    cdef bint logarithmic, timed

    cdef const Regime* regime(self, Py_ssize_t index, Py_ssize_t row) noexcept nogil
    cdef double rebate(self, Py_ssize_t index, Py_ssize_t row, bint above) noexcept nogil
    cdef double cross(self, Py_ssize_t* index, Py_ssize_t row, double z) noexcept nogil
    cdef double jump(self, Py_ssize_t* index, Py_ssize_t row, double* z) noexcept nogil
    cdef double after_jump(self, Py_ssize_t index, Py_ssize_t row, Py_ssize_t near,
                           double z) noexcept nogil
    cdef double worth(self, double x) noexcept nogil
    cdef const Piece* piece(self, const Regime* regime, double x, bint from_below) noexcept nogil
    cdef double reward(self, const Regime* regime, double x, bint from_below) noexcept nogil
    cdef double touch(self, const Regime* regime, double x) noexcept nogil
    cdef Py_ssize_t cell(self, const Regime* regime, double z, Py_ssize_t near) noexcept nogil
    cdef double value(self, Py_ssize_t regime, Py_ssize_t row, double later, Py_ssize_t cell,
                      double worth) noexcept nogil
    cdef double offered(self, Py_ssize_t regime, Py_ssize_t row, Py_ssize_t cell,
                        double z) noexcept nogil
    cdef bint stops(self, Py_ssize_t regime, Py_ssize_t row, Py_ssize_t cell, double z) noexcept nogil
