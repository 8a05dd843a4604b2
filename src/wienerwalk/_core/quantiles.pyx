"""Tables of a price's quantile function over one step, and the stage that looks them up.

`_models/long_steps.py` describes the method.
"""

import numpy as np

from libc.math cimport log, sqrt
from libc.string cimport memset

from .lanes cimport LANES, Lanes, Stage, row
from .vector cimport Table, vec

cdef enum:
    REACH = 31   # nodes to each side of a start, beyond which the chain's paths are lost
    WINDOW = 64  # all of those, and the two about the start
    COLUMNS = 49
    SAMPLES = 96  # two in each cell between columns, for Gauss's rule

cdef enum:  # the rows of a chain
    NODES, UP, DOWN, STAY

cdef double SPACING = 0.25  # of the normal, from one column to the next
cdef double FARTHEST = 6.0  # the normal in the last column
cdef double LEAST_TAIL = 2e-10  # the vector quantile function reaches no further
cdef double SHARES[2]  # of its cell, at which each sample lies
SHARES[0], SHARES[1] = 0.5 - 0.5 / sqrt(3), 0.5 + 0.5 / sqrt(3)

CHAIN_REACH, NORMAL_SPACING, FARTHEST_NORMAL = REACH, SPACING, FARTHEST

cdef double[::1] NORMALS = (np.arange(COLUMNS - 1)[:, None] + SHARES).ravel() * SPACING - FARTHEST
cdef double[::1] WEIGHTS = np.exp(-np.square(NORMALS) / 2) / np.exp(-np.square(NORMALS) / 2).sum()


cdef void diffuse(double* chances, const double[:, ::1] chain, Py_ssize_t first,
                  int steps) noexcept nogil:
    """Take the chances of the window's nodes, from the `first`, through so many steps."""
    cdef const double* up = &chain[UP, first]
    cdef const double* down = &chain[DOWN, first]
    cdef const double* stay = &chain[STAY, first]
    cdef double risen[WINDOW + 1]
    cdef double fallen[WINDOW + 1]
    cdef int _
    risen[0] = fallen[WINDOW] = 0
    for _ in range(steps):
        vec.multiply(risen + 1, 1, chances, up, WINDOW)
        vec.multiply(fallen, 1, chances, down, WINDOW)
        vec.multiply_add(chances, risen, 1, chances, stay, WINDOW)
        vec.combine(chances, 1, chances, 1, fallen + 1, WINDOW)


cdef void invert(double* out, const double* chances, const double* nodes) noexcept nogil:
    """Write the quantiles of a law whose density the chances sample at the nodes."""
    cdef double tails[WINDOW]
    cdef double scores[WINDOW]
    cdef double total = 0, normal, share
    cdef int j, k, low = 0, high = WINDOW - 2, middle = 0
    # The chance below the midpoint after each node, or the chance above it if that is the smaller.
    # A sum of samples is the midpoint rule, and the second term is its Euler-Maclaurin correction.
    while middle < WINDOW - 1 and total < 0.5:
        total += chances[middle]
        tails[middle] = total + (chances[middle + 1] - chances[middle]) / 24
        middle += 1
    total, tails[WINDOW - 1] = 0, 0
    for j in range(WINDOW - 2, middle - 1, -1):
        total += chances[j + 1]
        tails[j] = total - (chances[j + 1] - chances[j]) / 24
    while tails[low] < LEAST_TAIL and low < high - 1:
        low += 1
    while tails[high] < LEAST_TAIL and high > low + 1:
        high -= 1
    for j in range(WINDOW):
        tails[j] = min(max(tails[j], LEAST_TAIL), 1 - LEAST_TAIL)
    vec.quantile(scores, tails, WINDOW)
    for j in range(middle, WINDOW):
        scores[j] = -scores[j]
    j = low
    for k in range(COLUMNS):
        normal = k * SPACING - FARTHEST
        while j < high - 1 and scores[j + 1] < normal:
            j += 1
        share = (normal - scores[j]) / (scores[j + 1] - scores[j])
        out[k] = (nodes[j] + nodes[j + 1] + share * (nodes[j + 2] - nodes[j])) / 2


cdef double match(double* moves, double variance, double growth) noexcept nogil:
    """Scale and shift a row of log moves to this variance, and the price to this mean growth.

    Return the price's covariance with the normal, per unit of its mean.
    """
    cdef double samples[SAMPLES]
    cdef double weighted[SAMPLES]
    cdef int k
    for k in range(SAMPLES):
        samples[k] = moves[k // 2] + SHARES[k % 2] * (moves[k // 2 + 1] - moves[k // 2])
    cdef double mean = vec.dot(samples, &WEIGHTS[0], SAMPLES)
    vec.affine(samples, 1, samples, -mean, SAMPLES)
    vec.multiply(weighted, 1, samples, &WEIGHTS[0], SAMPLES)
    cdef double scale = sqrt(variance / vec.dot(weighted, samples, SAMPLES))
    vec.exp(samples, scale, samples, 1, SAMPLES)
    vec.multiply(weighted, 1, samples, &WEIGHTS[0], SAMPLES)
    cdef double total = vec.sum(weighted, SAMPLES), shift = growth - log(total)
    for k in range(COLUMNS):
        moves[k] = scale * (moves[k] - mean) + shift
    return vec.dot(weighted, &NORMALS[0], SAMPLES) / total


def tabulate(const double[:, ::1] chain, int steps, const double[::1] starts, double growth):
    """Return the log price's move from each start and at each normal, after so many of the chain's
    steps. Also return what `match` does for each start, and the most of the chance that was lost.

    The chain's rows are the nodes' log prices, and the chances of a move up, of one down and of
    none. There must be `CHAIN_REACH` more nodes beyond the starts, which must increase.
    """
    cdef double[:, ::1] moves = np.empty((starts.shape[0], COLUMNS))
    cdef double[::1] covariances = np.empty(starts.shape[0])
    cdef double chances[WINDOW]
    cdef double offsets[WINDOW]
    cdef double weighted[WINDOW]
    cdef double share, width, mean, variance, total, lost = 0
    cdef Py_ssize_t k, first = 0
    with nogil:
        for k in range(starts.shape[0]):
            while first + WINDOW < chain.shape[1] and chain[NODES, first + REACH + 1] <= starts[k]:
                first += 1
            vec.affine(offsets, 1, &chain[NODES, first], -starts[k], WINDOW)
            width = offsets[REACH + 1] - offsets[REACH]
            share = -offsets[REACH] / width
            memset(chances, 0, sizeof(chances))
            chances[REACH], chances[REACH + 1] = 1 - share, share
            diffuse(chances, chain, first, steps)
            total = vec.sum(chances, WINDOW)
            lost = max(lost, 1 - total)
            vec.multiply(weighted, 1 / total, chances, offsets, WINDOW)
            mean = vec.sum(weighted, WINDOW)
            # A start between two nodes has added its own variance.
            variance = vec.dot(weighted, offsets, WINDOW) - mean * mean
            variance -= width * width * share * (1 - share)
            invert(&moves[k, 0], chances, offsets)
            covariances[k] = match(&moves[k, 0], variance, growth)
    return np.asarray(moves), np.asarray(covariances), lost


def mean_along(const double[:, ::1] chain, int steps, const double[::1] values):
    """Return the mean of the nodes' values over the time of so many steps, from each node."""
    cdef double[::1] now = np.array(values), means = np.divide(values, 2 * steps)
    cdef double below, here, weight
    cdef Py_ssize_t j
    cdef int step
    with nogil:
        for step in range(steps):
            below, weight = now[0], (0.5 if step == steps - 1 else 1.0) / steps
            for j in range(1, now.shape[0] - 1):
                here = now[j]
                now[j] = chain[DOWN, j] * below + chain[STAY, j] * here + chain[UP, j] * now[j + 1]
                means[j] += weight * now[j]
                below = here
    return np.asarray(means)


cdef enum:  # the columns of a layout
    FIRST_ROW, ROWS, PER_X, FIRST_X, PER_Z, FIRST_Z


cdef class LookUp(Stage):
    """The value at the rows x and z, in the part of `values` that `layouts[interval]` describes.

    If it is `detailed`, two more rows get its slopes in them.
    """

    cdef int out, x, z
    cdef const double[:, ::1] values, layouts
    cdef bint detailed

    def __init__(self, int out, int x, int z, values, layouts, bint detailed):
        self.out, self.x, self.z, self.detailed = out, x, z, detailed
        self.values, self.layouts = values, layouts

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef const double* layout = &self.layouts[lanes.interval, 0]
        cdef Table table = Table(
            &self.values[<Py_ssize_t>layout[FIRST_ROW], 0], <int>layout[ROWS], self.values.shape[1],
            layout[PER_X], layout[FIRST_X], layout[PER_Z], layout[FIRST_Z])
        vec.look_up(row(lanes, self.out), row(lanes, self.out + 1) if self.detailed else NULL,
                    row(lanes, self.out + 2), row(lanes, self.x), row(lanes, self.z), &table, LANES)
