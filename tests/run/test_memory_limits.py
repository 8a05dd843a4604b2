"""Jobs that fit the machine, but not the limits on this process."""

import os
import sys

import pytest
from oracles import run_python

import wienerwalk as ww

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's accounts of memory")

MIB = 2**20
UNLIMITED_V1 = 9223372036854771712

# Each job needs 300 to 600 MiB: less than the limit, but more than the ballast leaves of it.
LIMITED = """
import resource, sys, tracemalloc
import numpy as np
import wienerwalk as ww
from jobs import CLOCK, PUT, STOCK

def stop(n):
    ww.optimal_stopping(STOCK, PUT, CLOCK, estimator=ww.Regression(n_paths=n), n_paths=64)

jobs = [
    (lambda n: ww.simulate(STOCK, CLOCK, n_paths=n), 400_000),
    (lambda n: ww.replicate(STOCK, PUT, CLOCK, estimator=ww.Quadrature(), n_paths=n), 100_000),
    (lambda n: ww.decompose(STOCK, PUT, CLOCK, n_paths=n), 50_000),
    (stop, 1_000_000),
    (ww.exit_time.rvs, 50_000_000),
]
for job, _ in jobs:
    job(512)
ballast = np.empty(2**30, np.uint8)
kind, counted = getattr(resource, sys.argv[1]), sys.argv[2]
used = 1024 * int(open("/proc/self/status").read().split(counted + ":")[1].split()[0])
resource.setrlimit(kind, (used + 200 * 2**20, resource.getrlimit(kind)[1]))
for job, size in jobs:
    tracemalloc.start()
    try:
        job(size)
    except MemoryError as error:
        assert isinstance(error, ValueError), error
        assert tracemalloc.get_traced_memory()[1] < 2**23
        print(error)
    tracemalloc.stop()
    job(512)
ww.exit_time.rvs(2**22)
"""


@pytest.mark.skipif("LD_PRELOAD" in os.environ, reason="sanitizers reserve memory of their own")
@pytest.mark.parametrize(
    ("kind", "counted", "name"),
    [("RLIMIT_AS", "VmSize", "ulimit -v"), ("RLIMIT_DATA", "VmData", "ulimit -d")],
)
def test_a_ulimit_is_met_with_our_own_message(kind, counted, name):
    messages = run_python(LIMITED, kind, counted, OMP_NUM_THREADS="1").splitlines()
    assert [name in message for message in messages] == [True] * 5


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Lays out a mock of the kernel's files, with a limit on the group in `folder`."""
    monkeypatch.setattr(f"{ww.show_config.__module__}._PROC", str(tmp_path))

    def lay_out(version, group, root, folder, *, limit, usage, cache=0):
        mount = tmp_path / "mount"
        if version == 1:
            line, kind, prefix = f"4:memory:{group}", "cgroup cgroup rw,memory", "total_"
            limit_file, usage_file, none = "limit_in_bytes", "usage_in_bytes", UNLIMITED_V1
        else:
            line, kind, prefix = f"0::{group}", "cgroup2 cgroup2 rw", ""
            limit_file, usage_file, none = "max", "current", "max"
        (tmp_path / "cgroup").write_text(f"5:cpu,cpuacct:/other\n{line}\n")
        (tmp_path / "mountinfo").write_text(
            f"1 0 0:1 / / rw - ext4 /dev/a rw\n2 1 0:2 {root} {mount} rw shared:4 - {kind}\n"
        )
        (mount / "pod" / "job").mkdir(parents=True, exist_ok=True)
        for name in ("", "pod", "pod/job"):
            files = {
                limit_file: limit * MIB if name == folder else none,
                usage_file: usage * MIB,
                "stat": f"anon 1\n{prefix}inactive_file {cache * MIB}",
            }
            for file, content in files.items():
                (mount / name / f"memory.{file}").write_text(f"{content}\n")

    return lay_out


def draw_32_mib():
    ww.exit_time.rvs(4 * MIB)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    "place",
    [
        pytest.param(("/", "/", ""), id="own namespace"),
        pytest.param(("/pod/job", "/", "pod/job"), id="nested"),
        pytest.param(("/pod/job", "/", "pod"), id="limit on a parent"),
        pytest.param(("/docker/a", "/docker/a", ""), id="own branch mounted"),
        pytest.param(("/docker/a/pod/job", "/docker/a", "pod"), id="nested in that branch"),
    ],
)
def test_a_container_counts_what_is_in_use_but_not_its_cache(container, version, place):
    container(version, *place, limit=1000, usage=980)
    with pytest.raises(MemoryError, match="container's limit"):
        draw_32_mib()
    container(version, *place, limit=1000, usage=980, cache=500)
    draw_32_mib()


def test_another_groups_limit_is_ignored(container):
    container(2, "/pod", "/", "pod/job", limit=1, usage=0)
    draw_32_mib()


def test_files_that_are_missing_or_strange_stop_nothing(container, tmp_path):
    draw_32_mib()
    (tmp_path / "cgroup").write_text("strange\n")
    draw_32_mib()
