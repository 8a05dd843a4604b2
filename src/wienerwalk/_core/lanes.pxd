from libc.stdint cimport uint64_t

from .samplers cimport BATCH
from .streams cimport Stream

cdef enum:
    LANES = BATCH       # paths in a block
    STRIDE = BATCH + 8  # doubles between rows: the extra cache line keeps rows in different sets

# The rows that every block has. The stepper fills all but SCRATCH, and stages only read them.
cdef enum:
    TIME = 0
    DT = 1           # 0 for a path that waits at a date for the others
    ARRIVED = 2      # 1 for paths that reach a date in this step, and else 0
    CURSOR = 3       # the stepper's own: a followed path's node, or a shifted path's likelihood
    UNIFORMS = 4     # five rows, of which a machine asks for as many as it reads
    SCRATCH = 9      # four rows that any stage may overwrite
    INCREMENTS = 13  # of B, with a row for each factor


cdef struct Lanes:
    # A block of paths. Each quantity is a row, with one lane per path.
    double* rows
    double* store      # more rows, for a noise that keeps any
    double* columns    # the rows of a sample, which a sweep adds to
    double* tape       # where a step's record for that goes next
    int used           # how many of the lanes count in that sample
    bint tilted        # whether they count by their likelihoods
    Py_ssize_t stored  # 1 more than the block whose draws those hold
    uint64_t key       # of those draws
    int normals, uniforms  # the rows of each that such a noise has given this walk
    Stream motion      # for the nodes
    Stream detail      # for what happens between nodes
    Py_ssize_t block
    int interval       # the last step ended in (dates[interval - 1], dates[interval]]
    int waiting        # paths that have reached dates[interval]
    bint first         # whether no step has been taken
    bint opening       # whether this step is a hedge's short first one, off the clock
    bint together      # whether all paths are at one time
    bint landing       # whether any path reached a date in this step
    double common_dt   # the step's length if all paths share it, else 0
    double mesh        # the band of factor 0 in this step; 0 means straight lines between nodes
    long work          # done since signals were last checked
    void* halt


cdef class Halt:
    cdef volatile int raised
    cdef object error
    cdef void keep(self, error) noexcept
    cdef int rethrow(self) except -1
    cdef void poll(self) noexcept nogil


cdef class Stage:
    cdef void advance(self, Lanes* lanes) noexcept nogil


cdef inline double* row(Lanes* lanes, int index) noexcept nogil:
    return lanes.rows + <Py_ssize_t>index * STRIDE
