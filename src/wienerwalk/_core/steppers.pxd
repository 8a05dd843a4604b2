from libc.stdint cimport uint64_t

from .lanes cimport Lanes


cdef class Stepper:
    cdef const double[::1] dates
    cdef int n_rows  # of the store
    cdef void begin(self, Lanes* lanes, uint64_t key) noexcept nogil
    cdef void step(self, Lanes* lanes) noexcept nogil
    cdef void uniforms(self, Lanes* lanes, double* out) noexcept nogil
