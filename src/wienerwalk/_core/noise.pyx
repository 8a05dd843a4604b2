"""Where a block's randomness comes from. Only a stepper draws on it: no stage does."""

from .lanes cimport LANES
from .samplers cimport draw_burq_jones_exits, draw_exits, draw_inside, draw_normals
from .streams cimport DETAIL, MOTION, seed
from .vector cimport vec


cdef class Noise:
    """Independent draws. A subclass may replace any of them.

    Threads share a noise, and so it keeps what changes in the block, which has `n_rows` for it.
    """

    cdef void begin(self, Lanes* lanes, uint64_t key) noexcept nogil:
        """Make the block's draws depend on the key and on its own number alone."""
        seed(&lanes.motion, key, lanes.block, MOTION)
        seed(&lanes.detail, key, lanes.block, DETAIL)

    cdef void normals(self, Lanes* lanes, double scale, double* out) noexcept nogil:
        draw_normals(&lanes.motion, scale, out)

    cdef void exits(self, Lanes* lanes, double mesh, double* times, double* moves) noexcept nogil:
        draw_exits(&lanes.motion, mesh, times, moves)

    cdef double inside(self, Lanes* lanes, double t) noexcept nogil:
        """Brownian motion at time t, given that it has stayed in (-1, 1)."""
        return draw_inside(&lanes.motion, t)

    cdef void uniforms(self, Lanes* lanes, double* out) noexcept nogil:
        """For what happens between nodes. Drawing them leaves the nodes as they were."""
        vec.uniforms(lanes.detail.wide, out, LANES)


cdef class BurqJones(Noise):
    """With exit times by the paper's rejection method."""

    cdef void exits(self, Lanes* lanes, double mesh, double* times, double* moves) noexcept nogil:
        draw_burq_jones_exits(&lanes.motion, mesh, times, moves)
