"""Run the engine over many blocks in parallel, and keep whole paths or single steps."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport uint64_t

from .engine cimport Machine, Walk, Workspace, count_blocks, lanes_used, load_row
from .lanes cimport ARRIVED, DT, INCREMENTS, LANES, TIME, UNIFORMS, Lanes, row
from .threads cimport OPENMP_VERSION  # no-cython-lint (prange needs that file's C code)
from .vector cimport prefetch, vec

cdef int FETCH_AHEAD = 3  # nodes: there are too many lanes for the hardware to follow by itself


cdef class Recorder:
    """Writes the rows `fields` at every node to `nodes[path, node]`, and `finals` at the last.

    `lengths` gets each path's number of nodes. Nodes that do not fit are only counted.
    """

    cdef Walk walk
    cdef const int[::1] fields, finals
    cdef double[:, :, :] nodes
    cdef double[:, ::1] ends
    cdef Py_ssize_t[::1] lengths

    def __init__(self, Walk walk, fields, finals, nodes, ends, lengths):
        self.walk, self.fields, self.finals = walk, fields, finals
        self.nodes, self.ends, self.lengths = nodes, ends, lengths

    cdef void write(self, Lanes* lanes, Py_ssize_t first, int used) noexcept nogil:
        cdef Py_ssize_t node, capacity = self.nodes.shape[1], stride = self.nodes.strides[2] // 8
        cdef int i, k, n_fields = self.fields.shape[0]
        cdef const int* fields = &self.fields[0]
        cdef double* dt = row(lanes, DT)
        cdef double* out
        self.walk.machine.readouts.advance(lanes)
        for i in range(used):
            if lanes.first or dt[i] > 0:
                node = 0 if lanes.first else self.lengths[first + i]
                self.lengths[first + i] = node + 1
                if node < capacity:
                    out = &self.nodes[first + i, node, 0]
                    if node + FETCH_AHEAD < capacity:
                        prefetch(&self.nodes[first + i, node + FETCH_AHEAD, 0])
                    for k in range(n_fields):
                        out[k * stride] = row(lanes, fields[k])[i]

    cdef void record(self, Lanes* lanes, uint64_t key, Py_ssize_t first_block,
                     Py_ssize_t block) noexcept nogil:
        cdef Py_ssize_t first = block * LANES
        cdef int i, k, used = lanes_used(self.lengths.shape[0], block)
        self.walk.begin(lanes, key, first_block + block)
        self.write(lanes, first, used)
        while self.walk.advance(lanes):
            self.write(lanes, first, used)
        for i in range(used):
            for k in range(self.finals.shape[0]):
                self.ends[first + i, k] = row(lanes, self.finals[k])[i]

    def run(self, uint64_t key, Py_ssize_t first_block, int threads):
        cdef Py_ssize_t block, n_blocks = count_blocks(self.lengths.shape[0])
        threads = <int>min(threads, n_blocks)
        cdef Workspace space = Workspace(self.walk.machine.n_rows, threads, self.walk.stepper.n_rows)
        for block in prange(n_blocks, nogil=True, num_threads=threads, schedule="dynamic"):
            self.record(space.mine(), key, first_block, block)
        space.halt.rethrow()


def pad(double[:, :, :] nodes, const Py_ssize_t[::1] lengths, int threads):
    """Repeat each path's last node to the end of its row."""
    cdef Py_ssize_t path, node, k
    for path in prange(nodes.shape[0], nogil=True, num_threads=threads):
        for k in range(nodes.shape[2]):
            for node in range(lengths[path], nodes.shape[1]):
                nodes[path, node, k] = nodes[path, lengths[path] - 1, k]


cdef enum:
    STEP_LENGTH, STEP_END, STEP_MOVE


cdef class Prober:
    """Reads the rows `outputs` in many given states, each after one given step or none.

    `states[k, i]` is the k-th kept row of case i. `steps`, if it has rows, holds the lengths of
    the steps, the times at which they end, and the increments of each factor.
    """

    cdef Machine machine
    cdef const double[:, :] states, steps
    cdef const int[::1] outputs
    cdef double[:, ::1] results
    cdef int interval
    cdef bint landing

    def __init__(self, Machine machine, int interval, bint landing, states, steps, outputs):
        self.machine, self.interval, self.landing = machine, interval, landing
        self.states, self.steps, self.outputs = states, steps, outputs

    cdef void probe(self, Lanes* lanes, Py_ssize_t block) noexcept nogil:
        cdef Py_ssize_t first = block * LANES
        cdef int i, k, used = lanes_used(self.states.shape[1], block)
        lanes.interval = self.interval
        self.machine.load(lanes, self.states, first)
        if self.steps.shape[0]:
            load_row(row(lanes, DT), self.steps, STEP_LENGTH, first)
            load_row(row(lanes, TIME), self.steps, STEP_END, first)
            for k in range(self.steps.shape[0] - STEP_MOVE):
                load_row(row(lanes, INCREMENTS + k), self.steps, STEP_MOVE + k, first)
            vec.fill(row(lanes, ARRIVED), self.landing, LANES)
            for k in range(self.machine.n_uniforms):
                vec.fill(row(lanes, UNIFORMS + k), 0.5, LANES)  # unused: the step is a straight line
            lanes.landing = self.landing
            self.machine.take_step(lanes)
        self.machine.readouts.advance(lanes)
        for k in range(self.outputs.shape[0]):
            for i in range(used):
                self.results[k, first + i] = row(lanes, self.outputs[k])[i]

    def run(self, int threads):
        cdef Py_ssize_t block, n_blocks = count_blocks(self.states.shape[1])
        threads = <int>max(1, min(threads, n_blocks))
        cdef Workspace space = Workspace(self.machine.n_rows, threads)
        self.results = np.empty((self.outputs.shape[0], self.states.shape[1]))
        for block in prange(n_blocks, nogil=True, num_threads=threads):
            self.probe(space.mine(), block)
        space.halt.rethrow()
        return np.asarray(self.results)
