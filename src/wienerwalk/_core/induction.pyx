"""The backward Snell induction, which fits an Envelope to training paths.

Going back one slab at a time, it regresses what each path went on to earn, less the martingale
fitted so far, jointly on the monomials and on the monomials times each channel. Nodes are pooled
by time, not by their index on the path, so that late nodes are not starved of data and the rule
applies to a path observed at any times.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport uintptr_t
from libc.string cimport memset

from .lanes cimport LANES, STRIDE
from .linalg cimport factorize, solve
from .snell cimport (
    MAX_CHANNELS,
    MAX_MONOMIALS,
    MAX_VARIABLES,
    REWARD,
    WHEN,
    Basis,
    Envelope,
    Slab,
    Split,
    expand,
    find_cell,
    kink,
    martingale_step,
)
from .threads cimport omp_get_thread_num
from .vector cimport prefetch, vec

cdef enum:
    SAMPLE_PER_CELL = 32  # rows looked at to place the splits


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
    cdef list shelves
    cdef uintptr_t[::1] addresses     # of each block's rows
    cdef Py_ssize_t[:, ::1] offsets   # [block, slab]: the first row of that slab
    cdef double[::1] earned           # by each path, from the slabs after the current one
    cdef double[::1] gains            # from going on, as fitted at each path's next node
    cdef double[::1] least            # reward in each block
    cdef Py_ssize_t n_blocks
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

    def __init__(self, Envelope envelope, priorities, Py_ssize_t n_paths, int rows_per_cell,
                 int threads):
        n_blocks = (n_paths + LANES - 1) // LANES
        self.envelope, self.basis, self.priorities = envelope, &envelope.basis, priorities
        self.rows_per_cell, self.threads = rows_per_cell, threads
        self.width = self.basis.n_variables + self.basis.n_channels + 1
        self.shelves = []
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
        cdef Py_ssize_t n, slab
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
            for n in range(lengths[path] - 1):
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
        cdef int columns = (self.basis.n_terms + 4) // 4 * 4
        most = max(1, np.diff(np.asarray(self.offsets), axis=1).sum(axis=0).max())
        self.envelope.floor = np.min(self.least)
        self.starts, self.bounds = np.zeros(self.n_blocks + 1, np.intp), np.zeros(max_cells + 1, np.intp)
        self.targets, self.cells = np.empty(most), np.empty(most, np.intc)
        self.sorted_targets, self.sorted_gains = np.empty((2, most))
        self.sorted_rows = np.empty(most, np.uintp)
        self.places = np.zeros((self.n_blocks, max_cells + 8), np.intp)
        self.sample = np.empty((SAMPLE_PER_CELL * max_cells, self.basis.n_variables))
        self.work = np.zeros(
            (self.threads, (columns + self.width + 1) * STRIDE + columns * (columns + 1)))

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
                    self.fit(slab, cell, columns)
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
        cdef Tree tree
        for i in range(n):
            place = i * n_rows // n
            while place >= self.starts[block + 1]:
                block += 1
            widen(self.rows(block, index) + (place - self.starts[block]) * self.width,
                  &self.sample[i, 0], self.basis.n_variables)
        tree.slab, tree.n_variables = self.envelope.slab(index), self.basis.n_variables
        tree.slab.depth, tree.n_nodes, tree.n_cells = 0, 1, 0
        grow(&tree, &self.priorities[0], 0, &self.sample[0, 0], n, wanted, 0)
        self.envelope.depths[index] = tree.slab.depth
        return tree.n_cells

    cdef inline double step_back(self, const double* cell, bint exercisable, const double* row,
                                 double earned, double* gain) noexcept nogil:
        """What a path earns from this node on, given what it earns from the next."""
        cdef double monomials[MAX_MONOMIALS]
        gain[0] = expand(self.basis, cell, row, monomials)
        # Rounded as the stored rewards were, so that the least of them never passes.
        cdef float floor = <float>(self.envelope.floor - self.envelope.origin[REWARD])
        if exercisable & (gain[0] <= 0) & (row[REWARD] > floor):
            return row[REWARD]
        return earned - martingale_step(self.basis, cell, monomials, row + self.basis.n_variables)

    cdef void prepare(self, Py_ssize_t block, Py_ssize_t index) noexcept nogil:
        """Find each row's cell and target. Between two nodes in this slab, a path follows the
        fit of the next slab, as this one has none yet."""
        cdef bint has_next = index + 2 < self.offsets.shape[1]
        cdef Slab slab = self.envelope.slab(index), after = self.envelope.slab(index + has_next)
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
            if same_path and has_next:
                earned = self.step_back(after.cells + find_cell(&after, row) * after.cell_size,
                                        exercisable, row, earned, &gain)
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

    cdef void fit(self, Py_ssize_t index, Py_ssize_t which, int columns) noexcept nogil:
        cdef double* cell = &self.envelope.cells[index, which, 0]
        cdef double* coefficients = cell + 3 * self.basis.n_variables
        cdef double row[MAX_VARIABLES + MAX_CHANNELS]
        cdef double monomials[MAX_MONOMIALS]
        cdef Py_ssize_t r, first = self.bounds[which], end = self.bounds[which + 1]
        if first == end:
            coefficients[0] = 1e300  # with no data, never stop
            return
        if self.basis.kinked and index + 2 < self.offsets.shape[1] and self.envelope.exercisable[index + 1]:
            self.regress(cell, first, end, &self.sorted_gains[0], columns,
                         coefficients + self.basis.n_terms)
            for r in range(first, end):
                widen(<const float*>self.sorted_rows[r], row, self.width - 1)
                expand(self.basis, cell, row, monomials)
                self.sorted_targets[r] -= kink(self.basis, cell, monomials, row + self.basis.n_variables)
        self.regress(cell, first, end, &self.sorted_targets[0], columns, coefficients)

    cdef void regress(self, double* cell, Py_ssize_t first, Py_ssize_t end, const double* targets,
                      int columns, double* out) noexcept nogil:
        """Least squares on these sorted rows. It also sets the cell's ranges and centre."""
        cdef double* design = &self.work[omp_get_thread_num(), 0]
        cdef double* inputs = design + columns * STRIDE  # a row of ones, then one for each field
        cdef double* gram = inputs + (self.width + 1) * STRIDE
        cdef Py_ssize_t start = first
        cdef int n = self.basis.n_variables, m = self.basis.n_terms, i, k, used, padded
        cdef const float* stored
        cdef double mean = 0
        for k in range(n):
            cell[k], cell[n + k] = INFINITY, -INFINITY
        memset(gram, 0, columns * columns * sizeof(double))
        while start < end:
            used = <int>min(<Py_ssize_t>LANES, end - start)
            padded = (used + 7) // 8 * 8
            for i in range(used):
                stored = <const float*>self.sorted_rows[start + i]
                prefetch(<const void*>self.sorted_rows[min(start + i + 12, end - 1)])
                inputs[i] = 1
                for k in range(self.width - 1):
                    inputs[(k + 1) * STRIDE + i] = stored[k]
                design[m * STRIDE + i] = targets[start + i]
            for k in range(n):
                span(inputs + (k + 1) * STRIDE, used, &cell[k], &cell[n + k])
            # Any centre near the mean serves, so take the first tile's.
            for k in range(n):
                if start == first:
                    cell[2 * n + k] = average(inputs + (k + 1) * STRIDE, used)
                vec.affine(inputs + (k + 1) * STRIDE, 1, inputs + (k + 1) * STRIDE, -cell[2 * n + k],
                           padded)
            if start == first:
                mean = average(design + m * STRIDE, used)
            vec.affine(design + m * STRIDE, 1, design + m * STRIDE, -mean, padded)
            for i in range(used, padded):
                design[m * STRIDE + i] = 0
                for k in range(self.width):
                    inputs[k * STRIDE + i] = 0
            fill_design(self.basis, design, inputs, padded)
            vec.gram(gram, design, columns, STRIDE, padded)
            start += used
        solve_ridge(gram, m, columns, end - first, out)
        out[0] += mean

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
                slab.cells + self.cells[r] * slab.cell_size, self.envelope.exercisable[index], row,
                self.earned[path], &self.gains[path])
            stored += self.width


cdef inline void span(const double* x, int n, double* low, double* high) noexcept nogil:
    cdef double least = low[0], most = high[0]
    cdef int i
    for i in range(n):
        least, most = min(least, x[i]), max(most, x[i])
    low[0], high[0] = least, most


cdef inline double average(const double* x, int n) noexcept nogil:
    """The mean, which is exact if all values are equal."""
    cdef double total = 0
    cdef int i
    for i in range(n):
        total += x[i] - x[0]
    return x[0] + total / n


cdef void fill_design(const Basis* basis, double* design, const double* inputs, int n) noexcept nogil:
    cdef int c, k, column = basis.n_monomials
    for k in range(basis.n_monomials):
        vec.multiply(design + k * STRIDE, 1, inputs + basis.first[k] * STRIDE,
                     inputs + basis.second[k] * STRIDE, n)
    for c in range(basis.n_channels):
        for k in range(basis.sizes[c]):
            vec.multiply(design + column * STRIDE, 1, design + k * STRIDE,
                         inputs + (1 + basis.n_variables + c) * STRIDE, n)
            column += 1


cdef void solve_ridge(double* gram, int m, int stride, Py_ssize_t n_rows, double* out) noexcept nogil:
    """Solve the normal equations, whose right-hand side is row m of `gram`.

    The ridge is relative to each column's size, so units do not matter. It is negligible with
    twenty rows to a term, where it only settles collinear columns, and heavy with one.
    """
    cdef double crowding = <double>m / n_rows
    cdef double ridge = 1e-4 + crowding * crowding * crowding * crowding
    cdef int k
    for k in range(m):
        gram[k * stride + k] *= 1 + ridge
        out[k] = gram[m * stride + k]
    factorize(gram, m, stride)
    solve(gram, m, stride, out)


cdef struct Tree:
    Slab slab
    int n_variables, n_nodes, n_cells
    double weights[MAX_VARIABLES]


cdef void grow(Tree* tree, const double* priorities, int node, double* sample, int n, int cells,
               int depth) noexcept nogil:
    """Share `cells` among the n rows of `sample`.

    Each cut is at the mean of the variable that is widest, by its spread in the whole slab and
    its priority. Means, unlike medians, cope with flags and ties, and reach further into tails.
    """
    cdef Split* split = &tree.slab.splits[node]
    cdef int width = tree.n_variables, i, k, n_left = 0, share
    cdef double mean, spread, widest = 0
    for k in range(width if cells > 1 else 0):
        if priorities[k] == 0:
            continue
        mean = spread = 0
        for i in range(n):
            mean += sample[i * width + k] - sample[k]
        mean = sample[k] + mean / n
        for i in range(n):
            spread += (sample[i * width + k] - mean) * (sample[i * width + k] - mean)
        spread = sqrt(spread / n)
        if depth == 0:
            tree.weights[k] = priorities[k] / spread if spread > 0 else 0
        if spread * tree.weights[k] > widest:
            share = 0
            for i in range(n):
                share += sample[i * width + k] <= mean
            if min(share, n - share) >= SAMPLE_PER_CELL // 3:
                widest, n_left = spread * tree.weights[k], share
                split.variable, split.threshold = k, mean

    if n_left == 0:
        split.variable, split.threshold, split.left = 0, INFINITY, node
        split.cell = tree.n_cells
        tree.n_cells += 1
        tree.slab.depth = max(tree.slab.depth, depth)
        return

    share = 0
    for i in range(n):
        if sample[i * width + split.variable] <= split.threshold:
            for k in range(width):
                mean = sample[i * width + k]
                sample[i * width + k] = sample[share * width + k]
                sample[share * width + k] = mean
            share += 1
    share = min(max(1, <int>(<double>cells * n_left / n + 0.5)), cells - 1)
    split.left = tree.n_nodes
    tree.n_nodes += 2
    grow(tree, priorities, split.left, sample, n_left, share, depth + 1)
    grow(tree, priorities, split.left + 1, sample + n_left * width, n - n_left, cells - share,
         depth + 1)
