"""Stages that put rows in an order that differs from path to path."""

from libc.math cimport INFINITY, isnan

from .lanes cimport LANES, SCRATCH, Lanes, Stage, row


cdef class Order(Stage):
    """Which of the rows `sources` has each rank: largest first if `sign` is 1, and last if -1.

    Ties keep their order. NaN counts as last, so that the result is always a permutation.
    """

    cdef const int[::1] sources
    cdef int out
    cdef double sign

    def __init__(self, int out, sources, double sign):
        self.out, self.sources, self.sign = out, sources, sign

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* rank = row(lanes, SCRATCH)
        cdef double* own = row(lanes, SCRATCH + 1)
        cdef double* other
        cdef double sign = self.sign
        cdef int i, j, k, count = self.sources.shape[0]
        for k in range(count):  # counting who is ahead has no branch, and runs along the lanes
            other = row(lanes, self.sources[k])
            for i in range(LANES):
                own[i], rank[i] = last_if_nan(sign * other[i]), 0
            for j in range(k):
                other = row(lanes, self.sources[j])
                for i in range(LANES):
                    rank[i] += 1.0 if last_if_nan(sign * other[i]) >= own[i] else 0.0
            for j in range(k + 1, count):
                other = row(lanes, self.sources[j])
                for i in range(LANES):
                    rank[i] += 1.0 if sign * other[i] > own[i] else 0.0
            for i in range(LANES):
                row(lanes, self.out + <int>rank[i])[i] = k


cdef inline double last_if_nan(double x) noexcept nogil:
    return -INFINITY if isnan(x) else x


cdef class Arrange(Stage):
    """Row k of the output is, on each path, the one of `sources` that the row `order[k]` names."""

    cdef const int[::1] order, sources
    cdef int out

    def __init__(self, int out, order, sources):
        self.out, self.order, self.sources = out, order, sources

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* out
        cdef double* choice
        cdef int i, k
        for k in range(self.order.shape[0]):
            out, choice = row(lanes, self.out + k), row(lanes, self.order[k])
            for i in range(LANES):
                out[i] = row(lanes, self.sources[<int>choice[i]])[i]
