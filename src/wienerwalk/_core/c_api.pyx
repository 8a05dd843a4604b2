"""The table of functions that wienerwalk.h promises."""

from cpython.pycapsule cimport PyCapsule_New
from libc.stdint cimport uint64_t

from ..capi cimport (
    WIENERWALK_API_VERSION,
    WIENERWALK_BAD_ARGUMENT,
    WIENERWALK_OK,
    WIENERWALK_TOO_SHORT,
    wienerwalk_api,
    wienerwalk_stream,
)
from .samplers cimport BATCH, draw_exits, draw_inside
from .streams cimport C_API, Stream, seed


cdef struct Buffered:
    # Exits are drawn a batch at a time, so how a caller splits its requests changes nothing.
    Stream stream
    double times[BATCH]
    double sides[BATCH]
    int used


cdef inline int next_exit(Buffered* source) noexcept nogil:
    """The place in the buffers of a fresh exit."""
    if source.used == BATCH:
        draw_exits(&source.stream, 1, source.times, source.sides)
        source.used = 0
    source.used += 1
    return source.used - 1


cdef void seed_stream(wienerwalk_stream* stream, uint64_t key, uint64_t index) noexcept nogil:
    seed(&(<Buffered*>stream).stream, key, index, C_API)
    (<Buffered*>stream).used = BATCH


cdef void exit_times(wienerwalk_stream* stream, double* out, size_t n) noexcept nogil:
    cdef Buffered* source = <Buffered*>stream
    cdef size_t i
    for i in range(n):
        out[i] = source.times[next_exit(source)]


cdef size_t draw_path(Buffered* source, double horizon, double mesh, size_t capacity, double* times,
                      double* brownian) noexcept nogil:
    """The number of nodes, or 0 if they do not fit."""
    cdef double time = 0, position = 0, step
    cdef size_t node, length = 0
    cdef int draw
    for node in range(capacity):
        times[node], brownian[node] = time, position
        if time < horizon:
            draw = next_exit(source)
            step = mesh * mesh * source.times[draw]
            if time + step < horizon:
                time, position = time + step, position + mesh * source.sides[draw]
            else:
                position += mesh * draw_inside(&source.stream, (horizon - time) / (mesh * mesh))
                time = horizon
        elif length == 0:
            length = node + 1
    return length


cdef int skeleton(wienerwalk_stream* stream, double horizon, double mesh, size_t n_paths,
                  size_t capacity, double* times, double* brownian, size_t* lengths) noexcept nogil:
    cdef size_t path
    cdef bint in_range = 0 <= horizon < 1e100 and 1e-100 < mesh < 1e100
    if not (in_range and stream and times and brownian and lengths):
        return WIENERWALK_BAD_ARGUMENT
    for path in range(n_paths):
        lengths[path] = draw_path(<Buffered*>stream, horizon, mesh, capacity,
                                  times + path * capacity, brownian + path * capacity)
        if lengths[path] == 0:
            return WIENERWALK_TOO_SHORT
    return WIENERWALK_OK


if sizeof(Buffered) > sizeof(wienerwalk_stream):
    raise ImportError("The stream has outgrown the size that wienerwalk.h fixes for it.")

cdef wienerwalk_api api
api.version = WIENERWALK_API_VERSION
api.seed, api.exit_times, api.skeleton = seed_stream, exit_times, skeleton
table = PyCapsule_New(&api, "wienerwalk_api", NULL)
