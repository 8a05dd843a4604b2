# The C API for Cython. wienerwalk.h documents it; put wienerwalk.get_include() on the include path.

from libc.stdint cimport uint64_t


cdef extern from "wienerwalk.h":
    enum:
        WIENERWALK_API_VERSION
        WIENERWALK_OK
        WIENERWALK_BAD_ARGUMENT
        WIENERWALK_TOO_SHORT

    ctypedef struct wienerwalk_stream:
        pass

    ctypedef struct wienerwalk_api:
        int version
        void (*seed)(wienerwalk_stream* stream, uint64_t seed, uint64_t index) noexcept nogil
        void (*exit_times)(wienerwalk_stream* stream, double* out, size_t n) noexcept nogil
        int (*skeleton)(wienerwalk_stream* stream, double horizon, double mesh, size_t n_paths,
                        size_t capacity, double* times, double* brownian,
                        size_t* lengths) noexcept nogil

    const wienerwalk_api* wienerwalk_import() except NULL
