cdef bint factorize(double* matrix, int n, Py_ssize_t stride) noexcept nogil
cdef void solve(const double* factor, int n, Py_ssize_t stride, double* x) noexcept nogil
