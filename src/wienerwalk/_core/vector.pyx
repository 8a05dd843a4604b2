"""Choose the vector primitives for this processor, and report on OpenMP."""

import os
import warnings

from .threads cimport OPENMP_VERSION, omp_get_max_threads


cdef extern from "simd.h":
    const Kernels* ww_baseline
    const Kernels* ww_avx2
    const Kernels* ww_avx512
    int ww_processor_level()

NAMES = ("baseline", "avx2", "avx512")
OPENMP = OPENMP_VERSION


cdef const Kernels* table(int level) noexcept:
    return ww_avx512 if level == 2 else ww_avx2 if level == 1 else ww_baseline


cdef list usable_levels():
    return [level for level in range(ww_processor_level() + 1) if table(level) != NULL]


cdef int chosen_level() except -1:
    ceiling = os.environ.get("WIENERWALK_SIMD", "").lower() or NAMES[2]
    if ceiling not in NAMES:
        warnings.warn(f"WIENERWALK_SIMD={ceiling!r} is ignored: set it to one of {NAMES}.")
        ceiling = NAMES[2]
    return max([level for level in usable_levels() if level <= NAMES.index(ceiling)])


def max_threads():
    """The number of threads that OpenMP would now give to the calling thread."""
    return omp_get_max_threads()


AVAILABLE = tuple([NAMES[level] for level in usable_levels()])
ACTIVE = NAMES[chosen_level()]
vec = table(NAMES.index(ACTIVE))[0]
