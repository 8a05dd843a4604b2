"""What this process has to work with: threads, memory and vector instructions."""

import os

import numpy as np

from . import _checks
from ._core import vector

_IMPORTED_BY = os.getpid()


def count_threads(n_threads: int | None) -> int:
    """The threads for one call. OpenMP's maximum is read afresh, so threadpoolctl governs it."""
    wanted = (
        vector.max_threads()
        if n_threads is None
        else _checks.whole("n_threads", n_threads, most=1024)
    )
    # A forked child inherits libgomp's record of a thread pool, but not the threads, and would
    # wait for them for ever. A team of one never touches the pool.
    return wanted if vector.OPENMP and os.getpid() == _IMPORTED_BY else 1


def _total_memory() -> float:
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return 2.0**40  # Windows does not overcommit, so there the allocation itself fails cleanly
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's
        try:
            with open(f"/sys/fs/cgroup/{limit}") as file:
                total = min(total, float(file.read()))
        except (OSError, ValueError):
            continue
    return total


class NotEnoughMemory(MemoryError, ValueError):
    """Raised before anything is allocated, so it is as much a bad argument as a shortage."""


def require_memory(n_bytes: float, what: str, fix: str) -> None:
    if n_bytes > 2**27 and n_bytes > 0.8 * (total := _total_memory()):
        raise NotEnoughMemory(
            f"{what} would need {n_bytes / 2**30:.3g} GiB of memory, and this machine has "
            f"{total / 2**30:.3g} GiB. {fix}"
        )


def show_config() -> None:
    """Print the versions, the vector instructions in use, and the state of OpenMP."""
    import platform

    from . import __version__

    openmp = (
        f"enabled (version {vector.OPENMP}), {count_threads(None)} threads"
        if vector.OPENMP
        else "disabled: this build is serial, and n_threads has no effect"
    )
    print(f"wienerwalk {__version__}, NumPy {np.__version__}, Python {platform.python_version()}")
    print(f"Platform: {platform.system()} {platform.machine()}")
    print(f"Vector path: {vector.ACTIVE}")
    print(f"WIENERWALK_SIMD may be: {', '.join(vector.AVAILABLE)}")
    print(f"OpenMP: {openmp}")


def get_include() -> str:
    """The folder that holds `wienerwalk.h`, the header of the C API."""
    return os.path.join(os.path.dirname(__file__), "include")
