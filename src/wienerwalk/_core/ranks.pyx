"""Stages that put rows in an order that differs from path to path."""

from libc.math cimport INFINITY
from libc.string cimport memcpy

from .lanes cimport LANES, Lanes, Stage, row


cdef class Order(Stage):
    """Which of the rows `sources` has each of the first `ranks` ranks: largest first if `sign` is
    1, and last if -1.

    Ties keep their order. NaN counts as last, so that no source is ever named twice.
    """

    cdef const int[::1] sources
    cdef int out, ranks
    cdef double sign

    def __init__(self, int out, sources, double sign, int ranks):
        self.out, self.sources, self.sign, self.ranks = out, sources, sign, ranks

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        # Each rank takes one pass over the sources, which has no branch and runs along the lanes.
        cdef double best[LANES]
        cdef double holder[LANES]
        cdef double ceiling[LANES]  # the value at the rank before
        cdef double ahead[LANES]    # and who has it
        cdef const double* source
        cdef double value, index, sign = self.sign
        cdef bint takes
        cdef int i, k, rank
        for i in range(LANES):
            ceiling[i], ahead[i] = INFINITY, -1
        for rank in range(self.ranks):
            for i in range(LANES):
                best[i], holder[i] = -INFINITY, 0
            for k in range(self.sources.shape[0] - 1, -1, -1):
                source, index = row(lanes, self.sources[k]), k
                for i in range(LANES):
                    value = last_if_nan(sign * source[i])
                    takes = (value >= best[i]) & (
                        (value < ceiling[i]) | ((value == ceiling[i]) & (index > ahead[i])))
                    best[i] = value if takes else best[i]
                    holder[i] = index if takes else holder[i]
            memcpy(ceiling, best, sizeof(best))
            memcpy(ahead, holder, sizeof(holder))
            memcpy(row(lanes, self.out + rank), holder, sizeof(holder))


cdef inline double last_if_nan(double x) noexcept nogil:
    return x if x > -INFINITY else -INFINITY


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
