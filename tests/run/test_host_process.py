"""Behaviour inside someone else's process."""

import os
import sys
import tracemalloc

import jobs
import pytest
import threadpoolctl
from oracles import run_python

import wienerwalk as ww
from wienerwalk._core import vector

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")

INTERRUPT = """
import os, signal, threading, time
import wienerwalk as ww
from jobs import *

def interrupt():
    global sent
    sent = time.monotonic()
    os.kill(os.getpid(), signal.SIGINT)

def daily(path):
    path.pay(1, np.maximum(path.at(np.arange(1, 253) / 252).mean() - 36, 0))

def counting(path):
    path.pay(1, np.maximum(sum(path.at(day / 1000) > 36 for day in range(1, 1001)) - 400, 0))

strikes = np.linspace(28, 44, 100)
smile = 0.2 - 0.003 * (strikes - 36)
many_quotes = ww.ImpliedVols(np.linspace(0.5, 3, 20), strikes, [smile] * 20)

signal.signal(signal.SIGINT, signal.default_int_handler)
everything()  # loads every module, so that each signal lands in a job and not in an import
before = ww.price(STOCK, PUT, CLOCK, n_paths=5000, rng=0)
for job in [
    lambda: ww.price(STOCK, PUT, 1.0, n_paths=10**11),
    lambda: ww.hedge(STOCK, PUT, ww.Skeleton(1, level=11), n_paths=10**4),
    lambda: ww.hedge(ROUGH, PUT, ww.Skeleton(1, level=3), estimator=ww.Nested(), window=0.02),
    lambda: ww.price(ww.Diffusion(start=1, drift=lambda t, x: x, vol=1), PUT, CLOCK, n_paths=10**9),
    lambda: ww.price(STOCK, ww.StatePayoff(np.hypot), CLOCK, n_paths=10**9),
    lambda: ww.optimal_stopping(ROUGH, PUT, ww.Skeleton(1, level=4)),
    lambda: ww.optimal_stopping(STOCK, PUT, ww.Skeleton(1, level=7), estimator=ww.Quadrature()),
    lambda: ww.decompose(FBM, PUT, ww.Skeleton(1, level=5), n_paths=5000),
    lambda: ww.exit_time.rvs(10**8, method="burq-jones"),
    lambda: ww.greeks(BASKET, ww.WorstOf(PUT), 1.0, n_paths=10**10),
    lambda: ww.greeks(ROUGH, PUT, ww.Grid(1, 200), n_paths=10**9, points="random"),
    lambda: ww.price(ROUGH, [ww.Put(k) for k in range(20, 50)], 1.0, n_paths=10**9),
    lambda: ww.price(STOCK, ww.Contract(daily), n_paths=10**10),
    lambda: ww.optimal_stopping(BASKET, ww.WorstOf(PUT), 1.0, exercise=[0.3, 0.6], width=1e-5),
    lambda: ww.optimal_stopping(STOCK, PUT, 1.0, width=1e-8),
    lambda: ww.price(KERNEL, PUT, ww.Grid(1, 2000), n_paths=10**9),
    lambda: ww.optimal_stopping(ROUGH_HESTON, PUT, 1.0),
    lambda: ww.greeks(SMILES, note, n_paths=10**10),
    lambda: ww.cash_flows(BASKET, note, n_paths=10**10),
    lambda: ww.optimal_stopping(BASKET, swing, n_paths=10**9),
    lambda: ww.greeks(SMILE, ww.Contract(counting)).gamma,
    lambda: ww.optimal_stopping(HESTON, PUT, 5.0, width=1e-6),
    lambda: ww.LocalVol(spot=36, rate=0.06, vol=many_quotes).misses(),
]:
    threading.Timer(0.4, interrupt).start()
    try:
        job()
    except KeyboardInterrupt:
        print(time.monotonic() - sent)
assert ww.price(STOCK, PUT, CLOCK, n_paths=5000, rng=0) == before
"""


@pytest.mark.long
@posix
def test_ctrl_c_stops_any_job_and_leaves_the_library_usable():
    delays = [float(line) for line in run_python(INTERRUPT).split()]
    assert len(delays) == 23
    assert max(delays) < (10 if "asan" in os.environ.get("LD_PRELOAD", "") else 1)


@posix
def test_a_forked_child_does_not_hang():
    code = """
import os, signal, wienerwalk as ww
from jobs import *
def job():
    return ww.optimal_stopping(STOCK, PUT, CLOCK, estimator=SMALL, rng=0, n_threads=2)
expected = job()
if not (child := os.fork()):
    signal.alarm(30)
    os._exit(job() != expected)
print(os.waitpid(child, 0)[1])
"""
    assert run_python(code) == "0\n"


def test_importing_changes_no_global_state():
    code = """
import os, signal, sys, threading, warnings
import numpy as np

def state():
    tiny = np.float64(1e-310) * 2 > 0  # false if denormals are flushed to zero
    return (dict(os.environ), np.geterr(), np.random.get_state()[1].tolist(), tiny,
            list(warnings.filters), signal.getsignal(signal.SIGINT), threading.active_count())

before = state()
import wienerwalk as ww
ww.price(ww.Brownian(), ww.Call(0), 1.0, n_paths=10**4, n_threads=3)
assert state() == before
print(sorted({"scipy", "tqdm", "matplotlib", "QuantLib", "pandas"} & set(sys.modules)))
"""
    assert run_python(code) == "[]\n"


@pytest.mark.skipif(not vector.OPENMP or sys.platform != "linux", reason="counts OpenMP's threads")
def test_threadpoolctl_limits_are_obeyed():
    code = """
import os, threadpoolctl, wienerwalk as ww
before = len(os.listdir("/proc/self/task"))
for limit in (1, 3):
    with threadpoolctl.threadpool_limits(limit, "openmp"):
        ww.price(ww.Brownian(), ww.Call(0), 1.0, n_paths=10**5, points="random")
    print(len(os.listdir("/proc/self/task")) - before + 1)
"""
    assert run_python(code).split() == ["1", "3"]


def test_n_threads_leaves_openmps_maximum_alone():
    before = threadpoolctl.threadpool_info()
    ww.price(jobs.STOCK, jobs.PUT, 1.0, n_paths=10**4, n_threads=7)
    assert threadpoolctl.threadpool_info() == before


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux" or "LD_PRELOAD" in os.environ, reason="reads /proc")
def test_memory_stays_flat_over_thousands_of_calls():
    code = """
import wienerwalk as ww
from jobs import *
few = ww.Regression(n_paths=8)
for rounds in (50, 350):
    for _ in range(rounds):
        ww.hedge(STOCK, ww.Average(ww.StatePayoff(lambda t, x: x)), CLOCK, n_paths=8)
        ww.optimal_stopping(STOCK, PUT, ww.Skeleton(1, level=0), estimator=few, n_paths=8)
        ww.simulate(ROUGH, CLOCK, n_paths=8)
    print(int(open("/proc/self/statm").read().split()[1]) * 4096)
"""
    before, after = map(int, run_python(code).split())
    assert after - before < 2**20


@pytest.mark.parametrize(
    ("verb", "n_paths", "points"), [(ww.price, 10**8, "auto"), (ww.greeks, 10**7, "random")]
)
def test_memory_does_not_grow_with_the_paths(verb, n_paths, points):
    verb(jobs.STOCK, jobs.PUT, 1.0, n_paths=5000)  # loads the modules
    tracemalloc.start()
    verb(jobs.STOCK, jobs.PUT, 1.0, n_paths=n_paths, points=points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


def test_progress(capsys, monkeypatch):
    def shown(**options):
        ww.price(jobs.STOCK, jobs.PUT, 1.0, n_paths=3 * 2**20, **options)
        return "100%" in capsys.readouterr().err

    assert shown(progress=True)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("wienerwalk._run.progress._PATIENCE", 60)
    assert not shown()
    monkeypatch.setattr("wienerwalk._run.progress._PATIENCE", 1e-4)  # so this job counts as long
    assert shown()
    assert not shown(progress=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: False)
    assert not shown()
