"""The one loop: the clock draws a node for a block, the model steps, and the payoff keeps up."""

import numpy as np

from libc.stdint cimport uintptr_t
from libc.stdlib cimport calloc, free

from .lanes cimport INCREMENTS, LANES, STRIDE, Stage, row
from .streams cimport seed
from .threads cimport omp_get_thread_num
from .vector cimport vec

# Signals are checked after this many passes over a row: about a twentieth of a second, which is
# rare enough that waiting for the GIL costs little.
cdef long POLL_WORK = 400000


cdef class Stages:
    """A list of stages that can be run without the GIL."""

    def __cinit__(self, stages):
        self.owners = tuple(stages)
        self.items = <void**>calloc(len(self.owners) + 1, sizeof(void*))
        if self.items == NULL:
            raise MemoryError
        for stage in self.owners:
            self.items[self.count] = <void*><Stage?>stage
            self.count += 1

    def __dealloc__(self):
        free(self.items)

    cdef void start(self, Lanes* lanes) noexcept nogil:
        cdef int i
        for i in range(self.count):
            (<Stage>self.items[i]).start(lanes)

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef int i
        for i in range(self.count):
            (<Stage>self.items[i]).advance(lanes)


cdef class Machine:
    """A model and a payoff, as stages.

    The `dynamics` and then the `watchers` run at every step. The `readouts` run only at nodes
    whose reward or features are wanted. The rows `kept` carry all the state from node to node.
    """

    def __init__(self, dynamics, watchers, readouts, kept, int n_rows, int factors):
        self.dynamics, self.watchers = Stages(dynamics), Stages(watchers)
        self.readouts = Stages(readouts)
        self.kept, self.n_rows, self.factors = kept, n_rows, factors

    cdef void take_step(self, Lanes* lanes, bint with_dynamics) noexcept nogil:
        cdef double* brownian
        cdef int k
        for k in range(self.factors):
            brownian = row(lanes, INCREMENTS + self.factors + k)
            vec.combine(brownian, 1, brownian, 1, row(lanes, INCREMENTS + k), LANES)
            if lanes.first:
                vec.affine(row(lanes, INCREMENTS + 2 * self.factors + k), 1,
                           row(lanes, INCREMENTS + k), 0, LANES)
        if with_dynamics:
            self.dynamics.advance(lanes)
        self.watchers.advance(lanes)
        lanes.work += self.n_rows
        if lanes.work > POLL_WORK:
            lanes.work = 0
            (<Halt>lanes.halt).poll()


cdef class Walk:
    """A machine driven by a clock, from one `state` of its kept rows, the first of which is time.

    With `from_zero`, the running statistics have yet to be started from the model's first value.
    """

    def __init__(self, Machine machine, Clock clock, state, bint from_zero=False):
        self.machine, self.clock, self.state, self.from_zero = machine, clock, state, from_zero
        while self.interval < clock.dates.shape[0] and clock.dates[self.interval] <= self.state[0]:
            self.interval += 1

    cdef void begin(self, Lanes* lanes, uint64_t key, Py_ssize_t block) noexcept nogil:
        cdef int i, n_dates = self.clock.dates.shape[0]
        seed(&lanes.motion, key, block, 1)
        seed(&lanes.detail, key, block, 2)
        lanes.block = block
        lanes.first = lanes.together = True
        lanes.interval = min(self.interval, n_dates - 1)
        lanes.waiting = LANES if self.interval == n_dates else 0
        for i in range(self.state.shape[0]):
            vec.fill(row(lanes, self.machine.kept[i]), self.state[i], LANES)
        if self.from_zero:
            self.clock.start(lanes)
            self.machine.watchers.start(lanes)

    cdef bint advance(self, Lanes* lanes) noexcept nogil:
        """Take a step, unless the block has reached the horizon."""
        if (<Halt>lanes.halt).raised:
            return False
        if lanes.waiting == LANES:
            if lanes.interval + 1 == self.clock.dates.shape[0]:
                return False
            lanes.interval += 1
            lanes.waiting = 0
        self.clock.step(lanes)
        self.machine.take_step(lanes, not self.clock.sets_state)
        lanes.first = False
        lanes.together = lanes.waiting == LANES
        return True


cdef class Workspace:
    """One block's rows for each thread, aligned to cache lines."""

    def __cinit__(self, Py_ssize_t n_rows, int threads):
        # The gap keeps each thread's Lanes, which sits before its rows, off the others' lines.
        cdef Py_ssize_t gap = STRIDE, size = n_rows * STRIDE + gap
        cdef Lanes* lanes
        cdef int thread
        self.memory = np.zeros(threads * size + 8)
        self.halt = Halt()
        self.size = size
        self.base = &self.memory[(-<uintptr_t>&self.memory[0]) % 64 // 8]
        for thread in range(threads):
            lanes = <Lanes*>(self.base + thread * size)
            lanes.rows = self.base + thread * size + gap
            lanes.halt = <void*>self.halt

    cdef Lanes* mine(self) noexcept nogil:
        return <Lanes*>(self.base + omp_get_thread_num() * self.size)
