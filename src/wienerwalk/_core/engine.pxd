from libc.stdint cimport uint64_t

from .lanes cimport LANES, Halt, Lanes, Stage
from .steppers cimport Stepper


cdef class Stages(Stage):
    cdef tuple owners
    cdef void** items
    cdef int count


cdef class Machine:
    cdef Stages steps, readouts, constants
    cdef const int[::1] kept
    cdef int n_rows, n_uniforms
    cdef void load(self, Lanes* lanes, const double[:, :] states, Py_ssize_t first) noexcept nogil
    cdef void take_step(self, Lanes* lanes) noexcept nogil


cdef class Walk:
    cdef Machine machine
    cdef Stepper stepper
    cdef const double[:, :] states
    cdef int interval
    cdef void begin(self, Lanes* lanes, uint64_t key, Py_ssize_t block) noexcept nogil
    cdef bint advance(self, Lanes* lanes) noexcept nogil


cdef class Workspace:
    cdef double[::1] memory
    cdef double* base
    cdef Py_ssize_t size
    cdef Halt halt
    cdef Lanes* mine(self) noexcept nogil


cdef void load_row(double* out, const double[:, :] source, Py_ssize_t k, Py_ssize_t first) noexcept nogil


cdef inline Py_ssize_t count_blocks(Py_ssize_t n_paths) noexcept nogil:
    return (n_paths + LANES - 1) // LANES


cdef inline int lanes_used(Py_ssize_t n_paths, Py_ssize_t block) noexcept nogil:
    return <int>min(<Py_ssize_t>LANES, n_paths - block * LANES)
