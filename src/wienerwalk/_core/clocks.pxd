from .lanes cimport Lanes


cdef class Clock:
    cdef const double[::1] dates
    cdef int factors
    cdef bint sets_state  # whether the clock writes the model's rows itself
    cdef void start(self, Lanes* lanes) noexcept nogil
    cdef void step(self, Lanes* lanes) noexcept nogil


cdef class Sampler(Clock):
    cdef double mesh, opening
    cdef int banded, merged, factor
    cdef bint burq_jones, reflected
    cdef void exit_step(self, Lanes* lanes, double mesh, int first, int count) noexcept nogil
    cdef void date_step(self, Lanes* lanes) noexcept nogil
