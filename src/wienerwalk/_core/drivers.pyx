"""Run the engine over many blocks in parallel, and keep moments, whole paths or single steps."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from .engine cimport Machine, Walk, Workspace, load_row
from .lanes cimport ARRIVED, CURSOR, DT, INCREMENTS, LANES, STRIDE, TIME, UNIFORMS
from .lanes cimport Halt, Lanes, row
from .threads cimport OPENMP_VERSION  # no-cython-lint (prange needs that file's C code)
from .vector cimport REPLICATES, prefetch, vec


cdef inline Py_ssize_t count_blocks(Py_ssize_t n_paths) noexcept nogil:
    return (n_paths + LANES - 1) // LANES


cdef inline int lanes_used(Py_ssize_t n_paths, Py_ssize_t block) noexcept nogil:
    return <int>min(<Py_ssize_t>LANES, n_paths - block * LANES)


cdef enum:
    COLUMN, X, Y


cdef class CoupledWalk:
    """A walk to the horizon, and what it adds to each path's sample.

    Each of `terms` is (COLUMN, X, Y), and adds its weight times the row X, times the row Y
    unless that is -1, to that column. The `next` walk follows, on the same random numbers.
    """

    cdef Walk walk
    cdef const int[:, ::1] terms
    cdef const double[::1] weights
    cdef CoupledWalk next
    cdef bint last
    cdef int n_rows, n_stored

    def __init__(self, Walk walk, terms, weights, CoupledWalk next):
        self.walk, self.terms, self.weights = walk, terms, weights
        self.next, self.last = next, next is None
        self.n_rows = max(walk.machine.n_rows, 0 if self.last else next.n_rows)
        self.n_stored = max(walk.stepper.n_rows, 0 if self.last else next.n_stored)

    cdef void run(self, Lanes* lanes, uint64_t key, Py_ssize_t block, int columns) noexcept nogil:
        cdef double* out
        cdef double* x
        cdef int k
        self.walk.begin(lanes, key, block)
        while self.walk.advance(lanes):
            pass
        self.walk.machine.readouts.advance(lanes)
        for k in range(self.terms.shape[0]):
            out, x = row(lanes, columns + self.terms[k, COLUMN]), row(lanes, self.terms[k, X])
            if self.terms[k, Y] < 0:
                vec.combine(out, 1, out, self.weights[k], x, LANES)
            else:
                vec.multiply_add(out, out, self.weights[k], x, row(lanes, self.terms[k, Y]), LANES)
        if not self.last:
            self.next.run(lanes, key, block, columns)


cdef bint fill_columns(CoupledWalk walks, Lanes* lanes, uint64_t key, Py_ssize_t block, int width,
                       const double[::1] centres) noexcept nogil:
    """Each path's sample, in the rows after the walks' own. Returns False if the job has halted.

    If there are `centres`, each column's distance from its own is weighed by the path's likelihood.
    """
    cdef double* column
    cdef int k
    if (<Halt>lanes.halt).raised:
        return False
    for k in range(width):
        vec.fill(row(lanes, walks.n_rows + k), 0, LANES)
    walks.run(lanes, key, block, walks.n_rows)
    for k in range(centres.shape[0]):
        column = row(lanes, walks.n_rows + k)
        vec.affine(column, 1, column, -centres[k], LANES)
        vec.multiply(column, 1, column, row(lanes, CURSOR), LANES)
        vec.affine(column, 1, column, centres[k], LANES)
    return True


cdef void tally(double* columns, int used, int width, double* means, double* products, double* fourths,
                double* offsets) noexcept nogil:
    """A block's means; and about those, its sums of products, of fourth powers, and by replicate."""
    cdef double squares[LANES]
    cdef double* column
    cdef int i, j, k
    for k in range(width):
        column = columns + k * STRIDE
        # Measured from the first path, a constant column has exactly no variance.
        means[k] = column[0]
        for i in range(used, LANES):
            column[i] = means[k]
        vec.affine(column, 1, column, -means[k], LANES)
        column[LANES] = vec.sum(column, LANES) / used
        vec.affine(column, 1, column, -column[LANES], LANES)
        means[k] += column[LANES]
        for i in range(used, LANES):
            column[i] = 0
        vec.multiply(squares, 1, column, column, LANES)
        fourths[k] = vec.dot(squares, squares, LANES)
        for i in range(LANES // REPLICATES):
            for j in range(REPLICATES):
                offsets[k * REPLICATES + j] += column[i * REPLICATES + j]
    vec.gram(products, columns, width, STRIDE, LANES)


cdef void pool(double* means, double* products, double n, double* new_means,
               const double* new_products, double n_new, int width) noexcept nogil:
    """Add a block's moments to the running ones, by the formula of Chan, Golub and LeVeque."""
    cdef double share = n_new / (n + n_new)
    cdef double* gaps = new_means
    cdef int i, j
    for i in range(width):
        gaps[i] -= means[i]
        means[i] += share * gaps[i]
        for j in range(i + 1):
            products[i * width + j] += new_products[i * width + j] + n * share * gaps[i] * gaps[j]


def sample(CoupledWalk walks, int n_columns, const double[::1] centres, uint64_t key,
           Py_ssize_t first_block, Py_ssize_t n_paths, int threads):
    """What `tally` finds for a block, for all of them."""
    cdef Py_ssize_t block, n_blocks = count_blocks(n_paths)
    cdef int i, j, width = (n_columns + 3) // 4 * 4
    threads = <int>min(threads, n_blocks)
    cdef Workspace space = Workspace(walks.n_rows + width, threads, walks.n_stored)
    all_means, all_fourths = np.zeros((2, n_blocks, width))
    all_products = np.zeros((n_blocks, width, width))
    all_offsets = np.zeros((n_blocks, width, REPLICATES))
    cdef double[:, ::1] means = all_means, fourths = all_fourths
    cdef double[:, :, ::1] products = all_products, offsets = all_offsets
    for block in prange(n_blocks, nogil=True, num_threads=threads, schedule="guided"):
        if fill_columns(walks, space.mine(), key, first_block + block, width, centres):
            tally(row(space.mine(), walks.n_rows), lanes_used(n_paths, block), width, &means[block, 0],
                  &products[block, 0, 0], &fourths[block, 0], &offsets[block, 0, 0])
    space.halt.rethrow()
    for block in range(1, n_blocks):
        pool(&means[0, 0], &products[0, 0, 0], block * LANES, &means[block, 0], &products[block, 0, 0],
             lanes_used(n_paths, block), width)
    for i in range(width):
        for j in range(i):
            products[0, j, i] = products[0, i, j]
    return (all_means[0, :n_columns].copy(), all_products[0, :n_columns, :n_columns].copy(),
            all_fourths.sum(axis=0)[:n_columns], all_offsets.sum(axis=0)[:n_columns])


def each_path(CoupledWalk walks, int n_columns, const double[::1] centres, uint64_t key,
              Py_ssize_t n_paths, int threads):
    """The columns themselves, shaped (columns, paths)."""
    cdef Py_ssize_t block, n_blocks = count_blocks(n_paths)
    cdef double[:, ::1] out = np.empty((n_columns, n_blocks * LANES))
    cdef int k
    threads = <int>min(threads, n_blocks)
    cdef Workspace space = Workspace(walks.n_rows + n_columns, threads, walks.n_stored)
    for block in prange(n_blocks, nogil=True, num_threads=threads):
        if fill_columns(walks, space.mine(), key, block, n_columns, centres):
            for k in range(n_columns):
                memcpy(&out[k, block * LANES], row(space.mine(), walks.n_rows + k),
                       LANES * sizeof(double))
    space.halt.rethrow()
    return np.asarray(out)[:, :n_paths]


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
    the steps, the times at which they end, and the increments of the only factor.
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
            load_row(row(lanes, INCREMENTS), self.steps, STEP_MOVE, first)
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
