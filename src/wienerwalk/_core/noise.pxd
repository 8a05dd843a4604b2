from libc.stdint cimport uint64_t

from .lanes cimport Lanes


cdef class Noise:
    cdef readonly int n_rows
    cdef void begin(self, Lanes* lanes, uint64_t key) noexcept nogil
    cdef void normals(self, Lanes* lanes, double scale, double* out) noexcept nogil
    cdef void exits(self, Lanes* lanes, double mesh, double* times, double* moves) noexcept nogil
    cdef double inside(self, Lanes* lanes, double t) noexcept nogil
    cdef void uniforms(self, Lanes* lanes, double* out) noexcept nogil
