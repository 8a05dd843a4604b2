"""The backward Snell induction, which fits an Envelope to training paths.

Going back one slab at a time, it regresses what each path went on to earn, less the martingale
fitted so far, jointly on the monomials and on the monomials times each channel. Nodes are pooled
by time, not by their index on the path, so that late nodes are not starved of data and the rule
applies to a path observed at any times.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.math cimport INFINITY
from libc.stdint cimport uintptr_t
from libc.string cimport memset

from .cells cimport SAMPLE_PER_CELL, cut_into_cells
from .lanes cimport LANES
from .least_squares cimport regress, work_size
from .snell cimport (
    MAX_CHANNELS,
    MAX_MONOMIALS,
    MAX_VARIABLES,
    REWARD,
    WHEN,
    Basis,
    Cell,
    Envelope,
    Slab,
    cell_at,
    expand,
    find_cell,
    kink,
    martingale_step,
)
from .threads cimport omp_get_thread_num


cdef inline void widen(const float* source, double* out, int n) noexcept nogil:
    cdef int k
    for k in range(n):
        out[k] = source[k]


cdef class Induction:
    """Holds the training paths, then fits the envelope.

    A stored row is a node's variables less their values at the start, the channels of the step
    that follows, and the path's place in its block. Single precision halves the memory and only
    perturbs the fit. Each block's rows are sorted by slab, then by path, then backwards in time.
    """

    cdef Envelope envelope
    cdef Basis* basis
    cdef const double[::1] priorities
    cdef const Py_ssize_t[::1] guides
    cdef list shelves
    cdef uintptr_t[::1] addresses     # of each block's rows
    cdef Py_ssize_t[:, ::1] offsets   # [block, slab]: the first row of that slab
    cdef double[::1] earned           # by each path, from the slabs after the current one
    cdef double[::1] gains            # from going on, as fitted at each path's next node
    cdef double[::1] least            # reward in each block
    cdef Py_ssize_t n_blocks
    cdef double trust
    cdef int width, rows_per_cell, threads

    # For the current slab: where each block's rows start in the other three, then for each row
    # its regression target and its cell, and all rows sorted by cell.
    cdef Py_ssize_t[::1] starts
    cdef double[::1] targets
    cdef int[::1] cells
    cdef uintptr_t[::1] sorted_rows
    cdef double[::1] sorted_targets, sorted_gains
    cdef Py_ssize_t[:, ::1] places    # [block, cell]: counts, then positions in the sorted arrays
    cdef Py_ssize_t[::1] bounds       # of each cell in the sorted arrays
    cdef double[:, ::1] sample, work

    def __init__(self, Envelope envelope, priorities, guides, Py_ssize_t n_paths,
                 int rows_per_cell, double trust, int threads):
        n_blocks = (n_paths + LANES - 1) // LANES
        self.envelope, self.basis, self.priorities = envelope, &envelope.basis, priorities
        self.guides, self.rows_per_cell, self.threads = guides, rows_per_cell, threads
        self.width = self.basis.n_variables + self.basis.n_channels + 1
        self.trust, self.shelves = trust, []
        self.addresses = np.zeros(n_blocks, np.uintp)
        self.offsets = np.zeros((n_blocks, envelope.edges.shape[0]), np.intp)
        self.earned, self.gains = np.zeros((2, n_blocks * LANES))
        self.least = np.zeros(n_blocks)

    def add(self, const double[:, :, ::1] tape, const Py_ssize_t[::1] lengths):
        """Store more paths. Every batch but the last must be a whole number of blocks."""
        cdef Py_ssize_t block, k, n_paths = tape.shape[0], n_blocks = (n_paths + LANES - 1) // LANES
        if self.n_blocks == 0:
            for k in range(REWARD, self.basis.n_variables):
                self.envelope.origin[k] = tape[0, 0, k]
            first = np.asarray(tape[:LANES, 1:, self.basis.n_variables:])
            taken = np.arange(1, tape.shape[1]) < np.asarray(lengths[:LANES])[:, None]
            for k, size in zip(range(self.basis.n_channels), np.abs(first[taken]).mean(axis=0)):
                self.basis.typical[k] = size
        sizes = np.add.reduceat(np.asarray(lengths) - 1, np.arange(0, n_paths, LANES)) * self.width
        cdef float[::1] shelf = np.empty(sizes.sum() + 1, np.float32)
        self.shelves.append(shelf)
        k = 0
        for block in range(n_blocks):
            self.addresses[self.n_blocks + block] = <uintptr_t>&shelf[k]
            k += sizes[block]
        for block in prange(n_blocks, nogil=True, num_threads=self.threads, schedule="dynamic"):
            self.shelve(self.n_blocks + block, &tape[block * LANES, 0, 0], tape.shape[1],
                        tape.shape[2], &lengths[block * LANES],
                        <int>min(<Py_ssize_t>LANES, n_paths - block * LANES))
        self.n_blocks += n_blocks

    cdef void shelve(self, Py_ssize_t block, const double* tape, Py_ssize_t capacity,
                     Py_ssize_t stride, const Py_ssize_t* lengths, int used) noexcept nogil:
        cdef Py_ssize_t* offsets = &self.offsets[block, 0]
        cdef const double* edges = &self.envelope.edges[0]
        cdef const double* origin = &self.envelope.origin[0]
        cdef const double* node
        cdef float* out
        cdef Py_ssize_t n, slab, _
        cdef double least = INFINITY
        cdef int path, k, n_variables = self.basis.n_variables, fields = self.width - 1
        # A counting sort that fills each slab from its end, so offsets finish at the slabs' starts.
        for path in range(used):
            slab = 0
            for n in range(lengths[path] - 1):
                while tape[(path * capacity + n) * stride + WHEN] >= edges[slab + 1]:
                    slab += 1
                offsets[slab] += 1
        for slab in range(1, self.offsets.shape[1]):
            offsets[slab] += offsets[slab - 1]
        for path in range(used):
            slab, node = 0, tape + path * capacity * stride
            for _ in range(lengths[path] - 1):
                while node[WHEN] >= edges[slab + 1]:
                    slab += 1
                offsets[slab] -= 1
                out = <float*>self.addresses[block] + offsets[slab] * self.width
                for k in range(n_variables):
                    out[k] = <float>(node[k] - origin[k])
                least = min(least, node[REWARD])
                node += stride
                for k in range(n_variables, fields):
                    out[k] = <float>node[k]
                out[fields] = path
            self.earned[block * LANES + path] = node[REWARD] - origin[REWARD]
            least = min(least, node[REWARD])
        self.least[block] = least

    def run(self, tick):
        """Fit every slab, calling `tick()` after each."""
        cdef Py_ssize_t block, cell, slab, n_slabs = self.offsets.shape[1] - 1
        cdef int n_cells, max_cells = self.envelope.cells.shape[1]
        most = max(1, np.diff(np.asarray(self.offsets), axis=1).sum(axis=0).max())
        self.envelope.floor = np.min(self.least)
        self.starts, self.bounds = np.zeros(self.n_blocks + 1, np.intp), np.zeros(max_cells + 1, np.intp)
        self.targets, self.cells = np.empty(most), np.empty(most, np.intc)
        self.sorted_targets, self.sorted_gains = np.empty((2, most))
        self.sorted_rows = np.empty(most, np.uintp)
        self.places = np.zeros((self.n_blocks, max_cells + 8), np.intp)
        self.sample = np.empty((SAMPLE_PER_CELL * max_cells, self.basis.n_variables))
        self.work = np.zeros((self.threads, work_size(self.basis)))

        for slab in range(n_slabs - 1, -1, -1):
            with nogil:
                for block in range(self.n_blocks):
                    self.starts[block + 1] = (self.starts[block] + self.offsets[block, slab + 1]
                                              - self.offsets[block, slab])
                n_cells = self.partition(slab)
                for block in prange(self.n_blocks, num_threads=self.threads, schedule="guided"):
                    self.prepare(block, slab)
                self.count_places(n_cells)
                for block in prange(self.n_blocks, num_threads=self.threads, schedule="guided"):
                    self.sort(block, slab)
                for cell in prange(n_cells, num_threads=self.threads, schedule="dynamic"):
                    self.fit(slab, cell)
                for block in prange(self.n_blocks, num_threads=self.threads, schedule="guided"):
                    self.settle(block, slab)
            PyErr_CheckSignals()
            tick()

    cdef inline const float* rows(self, Py_ssize_t block, Py_ssize_t slab) noexcept nogil:
        return <const float*>self.addresses[block] + self.offsets[block, slab] * self.width

    cdef int partition(self, Py_ssize_t index) noexcept nogil:
        """Cut a slab into cells, judging by an even sample of its rows. Returns their number."""
        cdef Py_ssize_t n_rows = self.starts[self.n_blocks], block = 0, place
        cdef int wanted = <int>max(1, min(self.envelope.cells.shape[1], n_rows // self.rows_per_cell))
        cdef int i, n = SAMPLE_PER_CELL * wanted if wanted > 1 else 0
        cdef Slab slab = self.envelope.slab(index)
        for i in range(n):
            place = i * n_rows // n
            while place >= self.starts[block + 1]:
                block += 1
            widen(self.rows(block, index) + (place - self.starts[block]) * self.width,
                  &self.sample[i, 0], self.basis.n_variables)
        wanted = cut_into_cells(&slab, &self.priorities[0], &self.sample[0, 0],
                                self.basis.n_variables, n, wanted)
        self.envelope.depths[index] = slab.depth
        return wanted

    cdef inline double step_back(self, const Slab* slab, int which, bint exercisable, const double* row,
                                 double earned, double trust, double* gain) noexcept nogil:
        """What a path earns from this node on, given what it earns from the next. If it goes on,
        the fitted value gets the weight `trust` in that."""
        cdef Cell cell = cell_at(self.basis, slab.cells + which * slab.cell_size)
        cdef double monomials[MAX_MONOMIALS]
        gain[0] = expand(self.basis, cell, row, monomials)
        # Rounded as the stored rewards were, so that the least of them never passes.
        cdef float floor = <float>(self.envelope.floor - self.envelope.origin[REWARD])
        if exercisable & (gain[0] <= 0) & (row[REWARD] > floor):
            return row[REWARD]
        earned -= martingale_step(self.basis, cell, monomials, row + self.basis.n_variables)
        return earned + trust * (row[REWARD] + gain[0] - earned)

    cdef void prepare(self, Py_ssize_t block, Py_ssize_t index) noexcept nogil:
        """Find each row's cell and target. Between two nodes in this slab, a path follows the
        fit of its guide, a later slab, as this one has none yet."""
        cdef Py_ssize_t guide = self.guides[index]
        cdef Slab slab = self.envelope.slab(index), after = self.envelope.slab(guide)
        cdef bint exercisable = self.envelope.exercisable[index]
        cdef const float* stored = self.rows(block, index)
        cdef double row[MAX_VARIABLES + MAX_CHANNELS]
        cdef double earned = 0, gain
        cdef Py_ssize_t r, end = self.starts[block + 1]
        cdef int last = self.width - 1
        cdef bint same_path = False
        memset(&self.places[block, 0], 0, self.places.shape[1] * sizeof(Py_ssize_t))
        for r in range(self.starts[block], end):
            widen(stored, row, last)
            if not same_path:
                earned = self.earned[block * LANES + <int>stored[last]]
            self.targets[r] = earned - row[REWARD]
            self.cells[r] = find_cell(&slab, row)
            self.places[block, self.cells[r]] += 1
            same_path = r + 1 < end and stored[last] == stored[self.width + last]
            if same_path and guide > index:
                earned = self.step_back(&after, find_cell(&after, row), exercisable, row,
                                        earned, 0, &gain)
            stored += self.width

    cdef void count_places(self, int n_cells) noexcept nogil:
        cdef Py_ssize_t block, count, total = 0
        cdef int cell
        for cell in range(n_cells):
            for block in range(self.n_blocks):
                count, self.places[block, cell] = self.places[block, cell], total
                total += count
            self.bounds[cell + 1] = total

    cdef void sort(self, Py_ssize_t block, Py_ssize_t index) noexcept nogil:
        cdef const float* stored = self.rows(block, index)
        cdef Py_ssize_t r, place
        for r in range(self.starts[block], self.starts[block + 1]):
            place = self.places[block, self.cells[r]]
            self.places[block, self.cells[r]] = place + 1
            self.sorted_rows[place], self.sorted_targets[place] = <uintptr_t>stored, self.targets[r]
            if self.basis.kinked:
                self.sorted_gains[place] = self.gains[block * LANES + <int>stored[self.width - 1]]
            stored += self.width

    cdef void fit(self, Py_ssize_t index, Py_ssize_t which) noexcept nogil:
        cdef Cell cell = cell_at(self.basis, &self.envelope.cells[index, which, 0])
        cdef double row[MAX_VARIABLES + MAX_CHANNELS]
        cdef double monomials[MAX_MONOMIALS]
        cdef Py_ssize_t r, first = self.bounds[which], end = self.bounds[which + 1]
        if first == end:
            cell.gain[0] = 1e300  # with no data, never stop
            return
        cdef const uintptr_t* rows = &self.sorted_rows[first]
        cdef double* work = &self.work[omp_get_thread_num(), 0]
        cdef bint has_next = index + 2 < self.offsets.shape[1]
        if self.basis.kinked and has_next and self.envelope.exercisable[index + 1]:
            regress(self.basis, rows, &self.sorted_gains[first], end - first, work, cell, cell.kink)
            for r in range(first, end):
                widen(<const float*>self.sorted_rows[r], row, self.width - 1)
                expand(self.basis, cell, row, monomials)
                self.sorted_targets[r] -= kink(self.basis, cell, monomials, row + self.basis.n_variables)
        regress(self.basis, rows, &self.sorted_targets[first], end - first, work, cell, cell.gain)

    cdef void settle(self, Py_ssize_t block, Py_ssize_t index) noexcept nogil:
        """Take each path back through the slab under its own fit."""
        cdef Slab slab = self.envelope.slab(index)
        cdef const float* stored = self.rows(block, index)
        cdef double row[MAX_VARIABLES + MAX_CHANNELS]
        cdef Py_ssize_t r, path
        for r in range(self.starts[block], self.starts[block + 1]):
            widen(stored, row, self.width - 1)
            path = block * LANES + <int>stored[self.width - 1]
            self.earned[path] = self.step_back(
                &slab, self.cells[r], self.envelope.exercisable[index], row,
                self.earned[path], self.trust, &self.gains[path])
            stored += self.width
