"""The one loop: the stepper draws a node for a block, and the stages bring its states up to it."""

import numpy as np

from libc.stdint cimport uintptr_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from .lanes cimport LANES, STRIDE, UNIFORMS, row
from .threads cimport omp_get_thread_num
from .vector cimport vec

# Signals are checked after this many passes over a row: about a twentieth of a second, which is
# rare enough that waiting for the GIL costs little.
cdef long POLL_WORK = 400000


cdef class Stages(Stage):
    """A list of stages that can be run without the GIL."""

    def __cinit__(self, stages, *others):
        self.owners = tuple(stages)
        self.items = <void**>calloc(len(self.owners) + 1, sizeof(void*))
        if self.items == NULL:
            raise MemoryError
        for stage in self.owners:
            self.items[self.count] = <void*><Stage?>stage
            self.count += 1

    def __dealloc__(self):
        free(self.items)

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef int i
        for i in range(self.count):
            (<Stage>self.items[i]).advance(lanes)


cdef class OnDates(Stages):
    """Stages that run only in steps that reach a date whose flag in `fixings` is set."""

    cdef const unsigned char[::1] fixings

    def __init__(self, stages, fixings):
        self.fixings = fixings

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        if lanes.landing and self.fixings[lanes.interval]:
            Stages.advance(self, lanes)


cdef void load_row(double* out, const double[:, :] source, Py_ssize_t k,
                   Py_ssize_t first) noexcept nogil:
    """Row k of the source, from the column `first` on. Its last column fills any lanes left."""
    cdef Py_ssize_t i, last = source.shape[1] - 1
    if first >= last:
        vec.fill(out, source[k, last], LANES)
        return
    for i in range(LANES):
        out[i] = source[k, min(first + i, last)]


cdef class Machine:
    """A lowered graph.

    The `steps` run at every step. The `readouts` run only at nodes whose outputs are wanted, and
    read nothing but the rows `kept` and those that the `constants` fill.
    """

    def __init__(self, steps, readouts, constants, kept, int n_rows, int n_uniforms):
        self.steps, self.readouts, self.constants = Stages(steps), Stages(readouts), Stages(constants)
        self.kept, self.n_rows, self.n_uniforms = kept, n_rows, n_uniforms

    cdef void load(self, Lanes* lanes, const double[:, :] states, Py_ssize_t first) noexcept nogil:
        """Put the block in these states, shaped (kept rows, paths), from the path `first` on."""
        cdef Py_ssize_t k
        self.constants.advance(lanes)
        for k in range(self.kept.shape[0]):
            load_row(row(lanes, self.kept[k]), states, k, first)

    cdef void take_step(self, Lanes* lanes) noexcept nogil:
        self.steps.advance(lanes)
        lanes.work += self.n_rows + self.steps.count
        if lanes.work > POLL_WORK:
            lanes.work = 0
            (<Halt>lanes.halt).poll()


cdef class Walk:
    """A machine driven by a stepper.

    Paths start from the `states` of its kept rows: a column for each path, or one for all. The
    first row is time, which they must share.
    """

    def __init__(self, Machine machine, Stepper stepper, states):
        self.machine, self.stepper, self.states = machine, stepper, states
        while (self.interval < stepper.dates.shape[0]
               and stepper.dates[self.interval] <= self.states[0, 0]):
            self.interval += 1

    cdef void begin(self, Lanes* lanes, uint64_t key, Py_ssize_t block) noexcept nogil:
        cdef int n_dates = self.stepper.dates.shape[0]
        lanes.block = block
        lanes.first = lanes.together = True
        lanes.interval = min(self.interval, n_dates - 1)
        lanes.waiting = LANES if self.interval == n_dates else 0
        self.stepper.begin(lanes, key)
        self.machine.load(lanes, self.states, block * LANES)

    cdef bint advance(self, Lanes* lanes) noexcept nogil:
        """Take a step, unless the block has reached the horizon."""
        cdef int k
        if (<Halt>lanes.halt).raised:
            return False
        if lanes.waiting == LANES:
            if lanes.interval + 1 == self.stepper.dates.shape[0]:
                return False
            lanes.interval += 1
            lanes.waiting = 0
        self.stepper.step(lanes)
        for k in range(self.machine.n_uniforms):
            self.stepper.uniforms(lanes, row(lanes, UNIFORMS + k))
        self.machine.take_step(lanes)
        lanes.first = False
        lanes.together = lanes.waiting == LANES or lanes.common_dt > 0
        return True


cdef class Workspace:
    """One block's rows for each thread, aligned to cache lines.

    They start as NaN, so that a read before any write cannot pass for a number.
    """

    def __cinit__(self, Py_ssize_t n_rows, int threads, Py_ssize_t n_stored=0):
        # The gap keeps each thread's Lanes, which sits before its rows, off the others' lines.
        cdef Py_ssize_t gap = STRIDE, size = (n_rows + n_stored) * STRIDE + gap
        cdef Lanes* lanes
        cdef int thread
        self.memory = np.full(threads * size + 8, np.nan)
        self.halt = Halt()
        self.size = size
        self.base = &self.memory[(-<uintptr_t>&self.memory[0]) % 64 // 8]
        for thread in range(threads):
            lanes = <Lanes*>(self.base + thread * size)
            memset(lanes, 0, sizeof(Lanes))
            lanes.rows = self.base + thread * size + gap
            lanes.store = row(lanes, n_rows)
            lanes.halt = <void*>self.halt

    cdef Lanes* mine(self) noexcept nogil:
        return <Lanes*>(self.base + omp_get_thread_num() * self.size)
