"""A fitted Snell envelope, and its use on fresh paths.

Time is cut into slabs, and each slab's state space into cells. In each cell one polynomial gives
the gain from continuing, and one per channel gives the envelope's loading on that martingale
increment. Loadings are known before the step, so their sum is a martingale however poor the fit.
"""

from collections import namedtuple

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY

from .threads cimport OPENMP_VERSION  # no-cython-lint (prange needs that file's C code)
from .vector cimport prefetch

MOST_VARIABLES = MAX_VARIABLES


cdef struct Outcome:
    # What one path gives a sample of.
    double lower, upper  # the bounds
    double going_on      # the value of not stopping at the first node
    double moved         # that value with the first step's noise left in, for the hedge


Outcomes = namedtuple("Outcomes", "lower upper going_on moved")


def restore(arguments, arrays, floor):
    envelope = Envelope(*arguments)
    for empty, saved in zip(envelope.arrays, arrays):
        empty[...] = saved
    envelope.floor = floor
    return envelope


cdef class Envelope:
    """Slab i starts at `edges[i]`. No path stops at a reward of `floor` or less."""

    def __init__(self, edges, exercisable, int n_variables, monomials, sizes, int max_cells,
                 bint kinked):
        cdef int k
        if n_variables > MAX_VARIABLES or len(monomials) > MAX_MONOMIALS or len(sizes) > MAX_CHANNELS:
            raise ValueError("The regression basis is too large.")
        self.arguments = (edges, exercisable, n_variables, monomials, sizes, max_cells, kinked)
        self.basis.kinked = kinked
        self.edges, self.exercisable = np.append(edges, INFINITY), exercisable
        self.basis.n_variables, self.basis.n_monomials = n_variables, len(monomials)
        self.basis.n_channels, self.basis.n_terms = len(sizes), len(monomials) + sum(sizes)
        for k in range(len(monomials)):
            self.basis.first[k], self.basis.second[k] = monomials[k]
        for k in range(len(sizes)):
            self.basis.sizes[k] = sizes[k]
        n_slabs = len(edges)
        self.arrays = (
            np.zeros(n_variables),
            np.zeros((n_slabs, max_cells, cell_size(&self.basis))),
            np.zeros((n_slabs, 2 * max_cells * sizeof(Split)), np.uint8),
            np.zeros(n_slabs, np.intc),
        )
        self.origin, self.cells, self.splits, self.depths = self.arrays

    def __reduce__(self):
        return restore, (self.arguments, self.arrays, self.floor)

    cdef Slab slab(self, Py_ssize_t index) noexcept nogil:
        cdef Slab slab
        slab.splits = <Split*>&self.splits[index, 0]
        slab.cells, slab.cell_size = &self.cells[index, 0, 0], self.cells.shape[2]
        slab.depth = self.depths[index]
        return slab

    def span(self, int variable):
        """Each slab's start and whether it allows stopping, and the variable's range in it."""
        cdef Cell first = cell_at(&self.basis, &self.cells[0, 0, 0])
        cells = np.asarray(self.cells)
        low = cells[:, :, variable].min(axis=1)
        high = cells[:, :, first.high - first.low + variable].max(axis=1)
        return *self.arguments[:2], low + self.origin[variable], high + self.origin[variable]

    def value(self, const double[:, :, ::1] nodes, const Py_ssize_t[::1] lengths, double least,
              int threads):
        """Each path's `Outcome`, as one array for each of its members.

        `least` is a proven least reward. Stopping there cannot beat waiting, so the upper
        bound may leave such nodes out.
        """
        cdef double[:, ::1] out = np.empty((nodes.shape[0], sizeof(Outcome) // sizeof(double)))
        cdef Py_ssize_t path
        for path in prange(nodes.shape[0], nogil=True, num_threads=threads, schedule="guided"):
            value_path(self, &nodes[path, 0, 0], nodes.shape[2], lengths[path], least,
                       <Outcome*>&out[path, 0])
        return Outcomes(*np.asarray(out).T)

    def inspect(self, const double[:, :, ::1] nodes, const Py_ssize_t[::1] lengths, int n_loadings,
                int threads):
        """At each node: whether the rule stops there, and the loadings on the first channels."""
        cdef unsigned char[:, ::1] stops = np.zeros((nodes.shape[0], nodes.shape[1]), np.uint8)
        cdef double[:, :, ::1] loadings = np.zeros((nodes.shape[0], nodes.shape[1], n_loadings + 1))
        cdef Py_ssize_t path
        for path in prange(nodes.shape[0], nogil=True, num_threads=threads):
            inspect_path(self, &nodes[path, 0, 0], nodes.shape[2], lengths[path], &stops[path, 0],
                         n_loadings, &loadings[path, 0, 0])
        return np.asarray(stops).view(bool), np.asarray(loadings)[:, :, :n_loadings]

    def gains(self, const double[:, :, ::1] nodes, const Py_ssize_t[::1] lengths, int threads):
        """At each node, the fitted gain from going on."""
        cdef double[:, ::1] gains = np.zeros((nodes.shape[0], nodes.shape[1]))
        cdef Py_ssize_t path
        for path in prange(nodes.shape[0], nogil=True, num_threads=threads):
            gains_of_path(self, &nodes[path, 0, 0], nodes.shape[2], lengths[path], &gains[path, 0])
        return np.asarray(gains)


cdef enum:
    RUN = 32  # nodes looked up together


cdef struct Run:
    # Consecutive nodes of one path. `slab` is that of the last.
    Py_ssize_t slab
    double variables[RUN][MAX_VARIABLES]
    const double* cells[RUN]
    bint may_stop[RUN]


cdef void look_up(Envelope envelope, const double* nodes, Py_ssize_t width, int n,
                  Run* run) noexcept nogil:
    """Find the cells of n nodes. Each is in a different slab, and so is a likely cache miss:
    going down all the trees together, and fetching ahead, lets the misses overlap."""
    cdef const double* origin = &envelope.origin[0]
    cdef const double* edges = &envelope.edges[0]
    cdef const Split* trees[RUN]
    cdef const Split* split
    cdef Py_ssize_t slabs[RUN]
    cdef int places[RUN]
    cdef int i, k, _, depth = 0, n_variables = envelope.basis.n_variables
    cdef Py_ssize_t slab = run.slab, size = envelope.cells.shape[2]
    for i in range(n):
        slab += nodes[i * width + WHEN] >= edges[slab + 1]
        while nodes[i * width + WHEN] >= edges[slab + 1]:
            slab += 1
        slabs[i], trees[i], places[i] = slab, <const Split*>&envelope.splits[slab, 0], 0
        depth = max(depth, envelope.depths[slab])
        run.may_stop[i] = envelope.exercisable[slab]
        for k in range(n_variables):
            run.variables[i][k] = nodes[i * width + k] - origin[k]
    run.slab = slab
    for _ in range(depth):
        for i in range(n):
            split = trees[i] + places[i]
            places[i] = split.left + (run.variables[i][split.variable] > split.threshold)
    for i in range(n):
        run.cells[i] = &envelope.cells[slabs[i], trees[i][places[i]].cell, 0]
        for k in range(0, size, 8):
            prefetch(run.cells[i] + k)


cdef void value_path(Envelope envelope, const double* node, Py_ssize_t width, Py_ssize_t length,
                     double least, Outcome* out) noexcept nogil:
    cdef const Basis* basis = &envelope.basis
    cdef double martingale = 0, first_move = 0, later = 0, upper = -INFINITY, start = node[REWARD]
    cdef double monomials[MAX_MONOMIALS]
    cdef double gain
    cdef bint stops, stopped = False, at_once = False
    cdef Py_ssize_t n
    cdef int i
    cdef Cell cell
    cdef Run run
    run.slab = 0
    for n in range(length - 1):
        i = n % RUN
        if i == 0:
            look_up(envelope, node, width, <int>min(<Py_ssize_t>RUN, length - 1 - n), &run)
        cell = cell_at(basis, run.cells[i])
        gain = expand(basis, cell, run.variables[i], monomials)
        stops = run.may_stop[i] & (gain <= 0) & (node[REWARD] > envelope.floor)
        if run.may_stop[i] & (node[REWARD] > least):
            upper = max(upper, node[REWARD] - martingale)
        if n == 0:
            at_once = stops
        elif stops & (not stopped):
            stopped, later = True, node[REWARD] - martingale
        node += width
        martingale += martingale_step(basis, cell, monomials, node + basis.n_variables)
        if n == 0:
            first_move = martingale
    if not stopped:
        later = node[REWARD] - martingale
    out.lower = start if at_once else later
    out.upper = max(upper, node[REWARD] - martingale, out.lower)
    out.going_on, out.moved = later, later + first_move


cdef void inspect_path(Envelope envelope, const double* node, Py_ssize_t width, Py_ssize_t length,
                       unsigned char* stops, int n_loadings, double* loadings) noexcept nogil:
    cdef const Basis* basis = &envelope.basis
    cdef const double* coefficients
    cdef double monomials[MAX_MONOMIALS]
    cdef double gain
    cdef Py_ssize_t n
    cdef int i, c, k
    cdef Cell cell
    cdef Run run
    run.slab = 0
    for n in range(length):
        i = n % RUN
        if i == 0:
            look_up(envelope, node, width, <int>min(<Py_ssize_t>RUN, length - n), &run)
        cell = cell_at(basis, run.cells[i])
        gain = expand(basis, cell, run.variables[i], monomials)
        stops[n] = run.may_stop[i] & (gain <= 0) & (node[REWARD] > envelope.floor)
        coefficients = cell.loadings
        for c in range(n_loadings):
            for k in range(basis.sizes[c]):
                loadings[n * (n_loadings + 1) + c] += coefficients[k] * monomials[k]
            coefficients += basis.sizes[c]
        node += width


cdef void gains_of_path(Envelope envelope, const double* nodes, Py_ssize_t width, Py_ssize_t length,
                        double* gains) noexcept nogil:
    cdef const Basis* basis = &envelope.basis
    cdef double monomials[MAX_MONOMIALS]
    cdef Py_ssize_t n
    cdef int i
    cdef Run run
    run.slab = 0
    for n in range(length):
        i = n % RUN
        if i == 0:
            look_up(envelope, nodes + n * width, width, <int>min(<Py_ssize_t>RUN, length - n), &run)
        gains[n] = expand(basis, cell_at(basis, run.cells[i]), run.variables[i], monomials)
