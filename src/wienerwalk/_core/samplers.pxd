from .streams cimport Stream

cdef enum:
    BATCH = 256  # draws in one call, and so paths in one block

cdef void draw_normals(Stream* stream, double scale, double* out) noexcept nogil
cdef void draw_exits(Stream* stream, double mesh, double* times, double* moves) noexcept nogil
cdef void draw_burq_jones_exits(Stream* stream, double mesh, double* times,
                                double* moves) noexcept nogil
cdef double draw_inside(Stream* stream, double t) noexcept nogil
