"""What this process has to work with: threads, memory and vector instructions."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from .._core import vector
from . import checks
from .version import __version__

# The process that imported the library. One with another id is a forked child.
_IMPORTED_BY = os.getpid()

# More threads than this must be a slip, and OpenMP aborts the process if it cannot start them.
_MOST_THREADS = 1024
# A job this small is not checked, since reading the limits would be a noticeable part of it.
_UNCHECKED_BYTES = 2**24
# A job may take this share of the free memory. The rest is for temporaries that grow with the job.
_USABLE_SHARE = 0.8
# These bytes are kept for needs that do not grow: one batch of paths, and the threads' stacks.
_RESERVED_BYTES = 2**25
# The bytes assumed where the memory is not known, as on Windows. That does not overcommit, so its
# allocations fail cleanly, and only absurd ones need to be refused.
_UNKNOWN_MEMORY = 2.0**40
_PROC = "/proc/self"
# For each kind of mount: the files of the limit and the usage, and the prefix in memory.stat of
# the figures that include nested groups.
_CGROUP_FILES = {
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    "cgroup2": ("memory.max", "memory.current", ""),
}


def count_threads(n_threads: int | None) -> int:
    """Return the number of threads for one call.

    OpenMP's maximum is read afresh each time, so that threadpoolctl governs it.
    """
    if n_threads is not None:
        n_threads = checks.whole("n_threads", n_threads, most=_MOST_THREADS)
    wanted = n_threads or vector.max_threads()
    # A forked child inherits libgomp's record of a thread pool, but not the threads, and would
    # wait for them for ever. A team of one never touches the pool.
    return wanted if vector.OPENMP and os.getpid() == _IMPORTED_BY else 1


def _lines(folder: str, name: str) -> list[str]:
    """Return the lines of one of the kernel's files, or no lines if this system lacks it."""
    try:
        with open(os.path.join(folder, name), errors="replace") as file:
            return file.read().splitlines()
    except OSError:
        return []


def _figures(folder: str, name: str) -> dict[str, int]:
    """Return the numbers by name from lines such as "inactive_file 4096" and "VmSize: 8 kB"."""
    rows = (line.split() for line in _lines(folder, name))
    return {row[0].rstrip(":"): int(row[1]) for row in rows if len(row) > 1 and row[1].isdecimal()}


def _cgroups() -> Iterator[tuple[str, str]]:
    """Yield the kind and folder of this process's memory cgroup, and of each visible ancestor."""
    paths = {}
    for line in _lines(_PROC, "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = path
    for line in _lines(_PROC, "mountinfo"):
        _, _, _, root, mount, *_, kind, _, options = line.split(" ")
        if kind in paths and (kind == "cgroup2" or "memory" in options.split(",")):
            # A container may mount only its own branch, yet see the host's name for its group.
            branch = root.rstrip("/") + "/"
            inside = paths[kind].startswith(branch)
            names = paths[kind].removeprefix(branch).split("/") if inside else []
            for depth in range(len(names) + 1):
                yield kind, os.path.join(mount, *names[:depth])


def _free_in_cgroups() -> Iterator[float]:
    for kind, folder in _cgroups():
        limit_file, usage_file, prefix = _CGROUP_FILES[kind]
        limit, usage = ("".join(_lines(folder, name)) for name in (limit_file, usage_file))
        if limit.isdecimal():  # and not "max"
            stat = _figures(folder, "memory.stat")
            # The kernel gives up cached files before it runs out.
            cache = sum(stat.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
            yield int(limit) - max(int(usage or 0) - cache, 0)


def _free_memory() -> Iterator[tuple[float, str]]:
    """Yield the bytes left under each limit on this process, with the limit's name."""
    if sys.platform == "win32":
        yield _UNKNOWN_MEMORY, "this machine"
        return
    import resource

    used = {name: 1024 * kilobytes for name, kilobytes in _figures(_PROC, "status").items()}
    total = _UNKNOWN_MEMORY
    with suppress(ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    yield total - used.get("RssAnon", 0), "this machine"
    for kind, counted, name in (
        (resource.RLIMIT_AS, "VmSize", "ulimit -v"),
        (resource.RLIMIT_DATA, "VmData", "ulimit -d"),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - used.get(counted, 0), f"this process's limit ({name})"
    with suppress(ValueError):  # a file in an unknown format must not stop a job
        for free in _free_in_cgroups():
            yield free, "this container's limit (cgroup)"


class NotEnoughMemory(MemoryError, ValueError):
    """An error for a job that would not fit in memory.

    It is raised before anything is allocated, so it is as much a bad argument as a shortage.
    """


def require_memory(n_bytes: float, what: str, fix: str) -> None:
    """Raise `NotEnoughMemory`, naming `what` and suggesting `fix`, unless `n_bytes` fit."""
    if n_bytes <= _UNCHECKED_BYTES:
        return
    free, limit = min(_free_memory())
    if n_bytes > (room := _USABLE_SHARE * max(free - _RESERVED_BYTES, 0)):
        raise NotEnoughMemory(
            f"{what} would need {n_bytes / 2**30:.3g} GiB of memory, and {limit} leaves room for "
            f"{room / 2**30:.3g} GiB. {fix}"
        )


def show_config() -> None:
    """Print the versions, the vector instructions in use, and the state of OpenMP.

    Examples:
        >>> ww.show_config()  # doctest: +ELLIPSIS
        wienerwalk ...
    """
    import platform

    openmp = "disabled: this build is serial, and n_threads has no effect"
    if vector.OPENMP:
        openmp = f"enabled (version {vector.OPENMP}), {count_threads(None)} threads"
    print(f"wienerwalk {__version__}, NumPy {np.__version__}, Python {platform.python_version()}")
    print(f"Platform: {platform.system()} {platform.machine()}")
    print(f"Vector path: {vector.ACTIVE}")
    print(f"WIENERWALK_SIMD may be: {', '.join(vector.AVAILABLE)}")
    print(f"OpenMP: {openmp}")


def get_include() -> str:
    """Return the folder that holds `wienerwalk.h`, the header of the C API.

    Examples:
        >>> from pathlib import Path
        >>> Path(ww.get_include(), "wienerwalk.h").exists()
        True
    """
    return os.path.join(os.path.dirname(os.path.dirname(__file__)), "include")
