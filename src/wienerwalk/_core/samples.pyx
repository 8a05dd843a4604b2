"""Runs walks on the same noise over many blocks in parallel, and sums up what they give."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from .engine cimport Stages, Walk, Workspace, count_blocks, lanes_used
from .lanes cimport CURSOR, LANES, STRIDE, Halt, Lanes, Stage, row
from .sweeps cimport Sweep
from .threads cimport OPENMP_VERSION  # no-cython-lint (prange needs that file's C code)
from .vector cimport REPLICATES, vec

cdef enum:
    COLUMN, X, Y

# A column's sums, which are all but the first about its mean. Those with each control come last.
cdef enum:
    MEAN, SQUARES, FOURTHS, OFFSETS
    ACROSS = 35  # after an offset for each replicate

# Blocks are summed up in waves, whose sums take about this many doubles, or so many for a thread.
cdef Py_ssize_t WAVE = 1 << 17, BLOCKS_A_THREAD = 4


cdef class CoupledWalk(Stage):
    """A walk to the horizon, any `sweep` back, and what they add to each path's sample.

    Each of `terms` is (COLUMN, X, Y), and adds its weight times the row X, times the row Y
    unless that is -1, to that column. A Y of -2 - i stands for the stepper's i-th score.
    """

    cdef Walk walk
    cdef Sweep sweep
    cdef const int[:, ::1] terms
    cdef const double[::1] weights
    cdef bint swept
    cdef readonly int n_rows, n_stored

    def __init__(self, Walk walk, Sweep sweep, terms, weights):
        self.walk, self.sweep, self.terms, self.weights = walk, sweep, terms, weights
        self.swept, self.n_stored = sweep is not None, walk.stepper.n_rows
        self.n_rows = sweep.n_rows if self.swept else walk.machine.n_rows

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* out
        cdef double* x
        cdef double* score
        cdef int k
        if self.swept:
            lanes.tape = self.sweep.tape(lanes)
        self.walk.begin(lanes, lanes.key, lanes.block)
        while self.walk.advance(lanes):
            pass
        self.walk.machine.readouts.advance(lanes)
        if self.swept:
            self.sweep.run(lanes, self.walk.interval)
        for k in range(self.terms.shape[0]):
            out = lanes.columns + <Py_ssize_t>self.terms[k, COLUMN] * STRIDE
            x = row(lanes, self.terms[k, X])
            if self.terms[k, Y] == -1:
                vec.combine(out, 1, out, self.weights[k], x, LANES)
            elif self.terms[k, Y] < 0:
                score = lanes.store + (self.n_stored + 1 + self.terms[k, Y]) * STRIDE
                vec.multiply_add(out, out, self.weights[k], x, score, LANES)
            else:
                vec.multiply_add(out, out, self.weights[k], x, row(lanes, self.terms[k, Y]), LANES)


cdef void centre_folded(double* out, const double* sums, int used) noexcept nogil:
    """As `vec.centre`, with the paths' squares estimated from their sums by replicate."""
    cdef int j, each = used // REPLICATES, longer = used % REPLICATES
    cdef double* offsets = out + OFFSETS
    cdef double squares[REPLICATES]
    out[MEAN] = vec.sum(sums, REPLICATES) / used
    vec.affine(offsets, 1, sums, -each * out[MEAN], REPLICATES)
    for j in range(longer):
        offsets[j] -= out[MEAN]
    vec.multiply(squares, 1, offsets, offsets, REPLICATES)
    cdef double free = used - (each * each * REPLICATES + longer * (2.0 * each + 1)) / used
    out[SQUARES] = vec.sum(squares, REPLICATES) * (used - 1) / max(free, 1.0)
    out[FOURTHS] = vec.dot(squares, squares, REPLICATES)


cdef class Sample:
    """What some `CoupledWalk`s add up to, in `width` columns, of which the last are `controls`.

    If there are `centres`, each column's distance from its own is weighed by the path's likelihood.
    A sweep has done that for those that are `folded`.
    """

    cdef Stages walks
    cdef const double[::1] centres
    cdef const unsigned char[::1] folded
    cdef int width, controls, n_rows, n_stored

    def __init__(self, list walks, int width, int controls, centres, folded):
        self.walks, self.width, self.controls, self.centres = Stages(walks), width, controls, centres
        self.folded, self.n_rows = folded, max([walk.n_rows for walk in walks])
        self.n_stored = max([walk.n_stored for walk in walks])

    cdef bint fill(self, Lanes* lanes, uint64_t key, Py_ssize_t block, int used) noexcept nogil:
        """The columns, in the rows after the walks' own. Returns False if the job has halted."""
        cdef double* column
        cdef int k
        if (<Halt>lanes.halt).raised:
            return False
        lanes.key, lanes.block, lanes.columns = key, block, row(lanes, self.n_rows)
        lanes.used, lanes.tilted = used, self.centres.shape[0] > 0
        for k in range(self.width):
            vec.fill(row(lanes, self.n_rows + k), 0, REPLICATES if self.folded[k] else LANES)
        self.walks.advance(lanes)
        for k in range(self.centres.shape[0]):
            column = row(lanes, self.n_rows + k)
            if self.folded[k]:
                continue
            if self.centres[k]:
                vec.affine(column, 1, column, -self.centres[k], LANES)
            vec.multiply(column, 1, column, row(lanes, CURSOR), LANES)
            if self.centres[k]:
                vec.affine(column, 1, column, self.centres[k], LANES)
        return True

    cdef void sum_block(self, Lanes* lanes, double* sums) noexcept nogil:
        cdef double* controls = row(lanes, self.n_rows + self.width - self.controls)
        cdef double* column
        cdef double* own
        cdef double rest
        cdef int i, k, used = lanes.used
        for k in range(self.width - 1, -1, -1):
            column, own = row(lanes, self.n_rows + k), sums + <Py_ssize_t>k * (ACROSS + self.controls)
            if self.folded[k]:
                centre_folded(own, column, used)
                continue
            if used < LANES:  # spare lanes take the mean, and so add nothing about it
                rest = 0
                for i in range(used):
                    rest += column[i] - column[0]
                for i in range(used, LANES):
                    column[i] = column[0] + rest / used
            vec.centre(own, column)
        for k in range(self.width if self.controls else 0):
            column, own = row(lanes, self.n_rows + k), sums + <Py_ssize_t>k * (ACROSS + self.controls)
            for i in range(self.controls):
                own[ACROSS + i] = 0 if self.folded[k] else vec.dot(column, controls + i * STRIDE, LANES)

    cdef void pool(self, double* sums, double n, double* new, double n_new) noexcept nogil:
        """Add a block's sums to the running ones, by the formula of Chan, Golub and LeVeque."""
        cdef Py_ssize_t i, k, each = ACROSS + self.controls
        cdef double* controls = new + (self.width - self.controls) * each
        cdef double gap, share = n_new / (n + n_new)
        for k in range(self.width):
            new[k * each + MEAN] -= sums[k * each + MEAN]
        for k in range(self.width):
            gap = new[MEAN]
            sums[MEAN] += share * gap
            sums[SQUARES] += n * share * gap * gap + new[SQUARES]
            sums[FOURTHS] += new[FOURTHS]
            vec.combine(sums + OFFSETS, 1, sums + OFFSETS, 1, new + OFFSETS, REPLICATES)
            for i in range(0 if self.folded[k] else self.controls):
                sums[ACROSS + i] += new[ACROSS + i] + n * share * gap * controls[i * each + MEAN]
            sums, new = sums + each, new + each

    def sums(self, uint64_t key, Py_ssize_t first_block, Py_ssize_t n_paths, int threads):
        """The arrays of a `Tally`."""
        cdef Py_ssize_t block, first = 0, count, n_blocks = count_blocks(n_paths)
        cdef Py_ssize_t each = ACROSS + self.controls
        threads = <int>min(threads, n_blocks)
        count = min(n_blocks, max(WAVE // (self.width * each), BLOCKS_A_THREAD * threads))
        cdef Workspace space = Workspace(self.n_rows + self.width, threads, self.n_stored)
        cdef double[:, :, ::1] wave = np.empty((count, self.width, each))
        found = np.zeros((self.width, each))
        cdef double[:, ::1] sums = found
        while first < n_blocks:
            count = min(count, n_blocks - first)
            for block in prange(count, nogil=True, num_threads=threads, schedule="guided"):
                if self.fill(space.mine(), key, first_block + first + block,
                             lanes_used(n_paths, first + block)):
                    self.sum_block(space.mine(), &wave[block, 0, 0])
            space.halt.rethrow()
            for block in range(count):
                self.pool(&sums[0, 0], (first + block) * LANES, &wave[block, 0, 0],
                          lanes_used(n_paths, first + block))
            first += count
        return *found[:, :OFFSETS].T, found[:, OFFSETS:OFFSETS + REPLICATES], found[:, ACROSS:]

    def each_path(self, uint64_t key, Py_ssize_t n_paths, int threads):
        """The columns themselves, shaped (columns, paths). A folded one has its sums, and then NaN."""
        cdef Py_ssize_t block, n_blocks = count_blocks(n_paths)
        cdef double[:, ::1] out = np.empty((self.width, n_blocks * LANES))
        cdef int k
        threads = <int>min(threads, n_blocks)
        cdef Workspace space = Workspace(self.n_rows + self.width, threads, self.n_stored)
        for block in prange(n_blocks, nogil=True, num_threads=threads):
            if self.fill(space.mine(), key, block, lanes_used(n_paths, block)):
                for k in range(self.width):
                    memcpy(&out[k, block * LANES], row(space.mine(), self.n_rows + k),
                           LANES * sizeof(double))
        space.halt.rethrow()
        return np.asarray(out)[:, :n_paths]
