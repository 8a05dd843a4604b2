# OpenMP, with a serial stand-in for builds without it.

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
    """
    const int OPENMP_VERSION "WW_OPENMP"
    int omp_get_max_threads() noexcept nogil
    int omp_get_thread_num() noexcept nogil
