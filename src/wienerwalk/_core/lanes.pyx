"""A block of paths, and the interface of everything that acts on one."""

from cpython.exc cimport PyErr_CheckSignals

from .threads cimport omp_get_thread_num

BLOCK = LANES
ROW_BYTES = STRIDE * sizeof(double)
TIME_ROW = TIME
DT_ROW = DT
ARRIVED_ROW = ARRIVED
LIKELIHOOD_ROW = CURSOR
UNIFORM_ROWS = UNIFORMS
INCREMENT_ROWS = INCREMENTS


cdef class Halt:
    """Carries the first exception out of a parallel loop, and tells the other threads to stop."""

    cdef void keep(self, error) noexcept:
        if not self.raised:
            self.error = error
            self.raised = 1

    cdef int rethrow(self) except -1:
        if self.raised:
            error, self.error = self.error, None
            raise error
        return 0

    cdef void poll(self) noexcept nogil:
        """Run Python's signal handlers, so that Ctrl-C reaches a long loop."""
        if omp_get_thread_num() == 0:
            with gil:
                try:
                    PyErr_CheckSignals()
                except BaseException as error:
                    self.keep(error)


cdef class Stage:
    """One short loop over a block: a model's step, a running statistic or a formula.

    Threads share stages, so a stage keeps all that changes in rows of the block.
    """

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        """Bring this stage's rows up to the node that the stepper has just drawn."""
