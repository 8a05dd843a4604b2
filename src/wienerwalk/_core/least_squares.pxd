from libc.stdint cimport uintptr_t

from .snell cimport Basis, Cell


cdef Py_ssize_t work_size(const Basis* basis) noexcept nogil
cdef void regress(const Basis* basis, const uintptr_t* rows, const double* targets, Py_ssize_t n_rows,
                  double* work, Cell cell, double* out) noexcept nogil
