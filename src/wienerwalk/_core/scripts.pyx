"""Runs a contract's statements, each on its own date."""

from .engine cimport Stages
from .lanes cimport ARRIVED, LANES, Lanes, Stage, row
from .vector cimport vec


cdef class Script(Stages):
    """On reaching the i-th date, it runs the stage `days[i]`, unless that is 0.

    Day k changes the rows `written[ends[k]:ends[k + 1]]`. Paths that have not just reached the date
    get those back as they were, from copies in the rows from `spare` on.
    """

    cdef const int[::1] days, written, ends
    cdef int spare

    def __init__(self, stages, days, written, ends, int spare):
        self.days, self.written, self.ends, self.spare = days, written, ends, spare

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef int k, day = self.days[lanes.interval]
        if not (day and lanes.landing):
            return
        cdef int first = self.ends[day], count = 0 if lanes.common_dt else self.ends[day + 1] - first
        cdef double* kept
        for k in range(count):
            vec.affine(row(lanes, self.spare + k), 1, row(lanes, self.written[first + k]), 0, LANES)
        (<Stage>self.items[day]).advance(lanes)
        for k in range(count):
            kept = row(lanes, self.written[first + k])
            vec.where(kept, row(lanes, ARRIVED), kept, row(lanes, self.spare + k), LANES)
