# cython: boundscheck=False
"""A Cython extension that draws exit times without the GIL."""

from wienerwalk.capi cimport wienerwalk_api, wienerwalk_import, wienerwalk_stream


cdef const wienerwalk_api* ww = wienerwalk_import()
VERSION = ww.version


def fill(double[::1] out, unsigned long long seed, size_t split):
    """In two requests, the first of `split` draws."""
    cdef wienerwalk_stream stream
    with nogil:
        ww.seed(&stream, seed, 0)
        ww.exit_times(&stream, &out[0], split)
        ww.exit_times(&stream, &out[split], out.shape[0] - split)
