from libc.stdint cimport uint64_t

from .clocks cimport Clock
from .lanes cimport Halt, Lanes


cdef class Stages:
    cdef tuple owners
    cdef void** items
    cdef int count
    cdef void start(self, Lanes* lanes) noexcept nogil
    cdef void advance(self, Lanes* lanes) noexcept nogil


cdef class Machine:
    cdef Stages dynamics, watchers, readouts
    cdef const int[::1] kept
    cdef int n_rows, factors
    cdef void take_step(self, Lanes* lanes, bint with_dynamics) noexcept nogil


cdef class Walk:
    cdef Machine machine
    cdef Clock clock
    cdef const double[::1] state
    cdef int interval
    cdef bint from_zero
    cdef void begin(self, Lanes* lanes, uint64_t key, Py_ssize_t block) noexcept nogil
    cdef bint advance(self, Lanes* lanes) noexcept nogil


cdef class Workspace:
    cdef double[::1] memory
    cdef double* base
    cdef Py_ssize_t size
    cdef Halt halt
    cdef Lanes* mine(self) noexcept nogil
