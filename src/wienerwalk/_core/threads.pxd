# OpenMP, with a serial stand-in for builds without it. Each module with a prange cimports this.
#
# From version 19, Clang ends each dynamic or guided loop with a call to __kmpc_dispatch_deinit.
# Older runtimes lack it, such as the libomp 11 in macOS wheels. It is there for GPUs, and does
# nothing on the host, so each module gets an empty one that no other library can see.

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define WW_OPENMP _OPENMP
    #else
    #define WW_OPENMP 0
    #define omp_get_max_threads() 1
    #define omp_get_thread_num() 0
    #endif

    #if defined(_OPENMP) && defined(__clang__) && !defined(_WIN32)
    __attribute__((visibility("hidden"))) void __kmpc_dispatch_deinit(void *place, int thread) {}
    #endif
    """
    const int OPENMP_VERSION "WW_OPENMP"
    int omp_get_max_threads() noexcept nogil
    int omp_get_thread_num() noexcept nogil
