from .engine cimport Machine
from .lanes cimport Lanes


cdef class Sweep:
    cdef Machine machine
    cdef const int[:, ::1] seeds, late
    cdef int first_row, n_steps, n_taped, n_rows
    cdef double weight
    cdef double* tape(self, Lanes* lanes) noexcept nogil
    cdef void run(self, Lanes* lanes, int first_interval) noexcept nogil
