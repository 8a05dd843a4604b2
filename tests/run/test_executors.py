"""A pool that goes away ends the job with an error. A hang fails by `run_python`'s timeout."""

from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from threading import Event

import numpy as np
import pytest
from oracles import run_python

import wienerwalk as ww

JOB = """
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from threading import Thread

import wienerwalk as ww

CHUNKS = 200  # of 2**20 paths: far more than a pool has started when the last is submitted


def make_pool():
    if sys.argv[1] == "threads":
        return ThreadPoolExecutor(1)
    return ProcessPoolExecutor(1, mp_context=get_context("spawn"))


class Meddler:
    '''Passes work to a pool, and interferes after the given number of chunks.'''

    def __init__(self, pool, after, act):
        self.pool, self.after, self.act, self.futures = pool, after, act, []

    def submit(self, *work):
        self.futures.append(self.pool.submit(*work))
        if len(self.futures) == self.after:
            self.act(self)
        return self.futures[-1]


def shut_down(meddler):
    meddler.pool.shutdown(cancel_futures=True)


def shut_down_while_the_job_waits(meddler):
    def later():
        meddler.futures[1].result()
        shut_down(meddler)

    meddler.thread = Thread(target=later)
    meddler.thread.start()


def cancel_one(meddler):
    assert meddler.futures[-1].cancel()


def report(executor):
    try:
        ww.price(ww.Brownian(), ww.Call(0), 1.0, n_paths=CHUNKS * 2**20, executor=executor)
    except RuntimeError as error:
        print(error)


for after, act in [(CHUNKS, shut_down_while_the_job_waits), (30, cancel_one), (3, shut_down)]:
    with make_pool() as pool:
        report(meddler := Meddler(pool, after, act))
        if hasattr(meddler, "thread"):  # two shutdowns at once can close the next pool's pipes
            meddler.thread.join()
report(pool)
"""


@pytest.mark.parametrize("workers", ["threads", "processes"])
def test_shutting_down_or_cancelling_is_an_error(workers):
    reasons = [line.split(",")[0] for line in run_python(JOB, workers, timeout=60).splitlines()]
    cancelled, closed = "executor cancelled part of this job", "executor has been shut down"
    assert reasons == [cancelled, cancelled, closed, closed]


SMALL_JOB = (ww.Brownian(), ww.Call(0), 1.0)


def test_equal_jobs_submit_different_calls():
    """Dask names a call by its arguments, even behind an executor of the user's own."""
    from dask.tokenize import tokenize

    keys = []

    class Recorder(ThreadPoolExecutor):
        def submit(self, *call):
            keys.append(tokenize(*call))
            return super().submit(*call)

    with Recorder(1) as pool:
        first, second = (ww.price(*SMALL_JOB, n_paths=999, rng=0, executor=pool) for _ in "12")
    assert first == second
    assert len(set(keys)) == len(keys) >= 2


def test_a_dask_client_that_stops_during_a_cancellation_does_not_hang():
    """The race is rare on a real client, so this stand-in always loses it."""
    released = Event()

    class Client:
        status = "running"

    class StuckFuture(Future):
        def cancel(self):
            Client.status = "closed"
            released.wait(20)
            released.set()

    class ClientExecutor:
        __module__ = "distributed.cfexecutor"
        _client = Client

        def submit(self, *call):
            future = StuckFuture()
            future.set_exception(OSError("The scheduler is going away."))
            return future

    with pytest.raises(OSError, match="going away"):
        ww.price(*SMALL_JOB, executor=ClientExecutor())
    assert not released.is_set()
    released.set()


DASK = """
import time
from concurrent.futures import ThreadPoolExecutor

from distributed import Client, LocalCluster

import wienerwalk as ww

local = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


def job(executor, chunks=60):
    try:
        size = {"n_paths": chunks * 2**20, "rng": 0}
        return ww.price(ww.Brownian(), ww.Call(0), 1.0, executor=executor, **size)
    except RuntimeError as error:
        return str(error)


def wait_for(executor):
    while len(executor._futures) < 30:
        time.sleep(0.001)


with (
    LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **local) as at,
    ThreadPoolExecutor(2) as threads,
):
    with Client(at) as client:
        executors = client.get_executor(), client.get_executor()
        doomed, twin = (threads.submit(job, executor) for executor in executors)
        for executor in executors:
            wait_for(executor)
        executors[0].shutdown(wait=False)
        assert doomed.result().startswith("executor ")
        assert twin.result() == job(None)
    for closed in (client, executors[1]):
        assert job(closed).startswith("executor has been shut down")
    for _ in range(10):
        with Client(at) as client:
            executor = client.get_executor()
            running = threads.submit(job, executor, 500)
            wait_for(executor)
        assert running.result().startswith("executor ")
"""


@pytest.mark.long
def test_dask_jobs_are_apart_and_end_when_their_client_closes():
    run_python(DASK, timeout=90)


STRIKE = 70.0


def call_on_a_global(times, values):
    return np.maximum(values[:, -1] - STRIKE, 0)


def untraced_call_on_a_global(t, x):
    return np.maximum(np.asarray(x) - STRIKE, 0)


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize(
    ("job", "payoff"),
    [
        (ww.price, ww.PathPayoff(call_on_a_global, dates=[1])),
        (ww.hedge, [ww.Put(80), ww.PathPayoff(call_on_a_global, dates=[1])]),
        (ww.optimal_stopping, ww.StatePayoff(untraced_call_on_a_global)),
    ],
)
def test_a_worker_does_not_value_a_stale_global(job, payoff, processes, monkeypatch):
    arguments = (ww.BlackScholes(spot=80, rate=0.04, vol=0.3), payoff, ww.Grid(1, 4))
    terms = {"n_paths": 4096, "rng": 0}
    assert str(job(*arguments, executor=processes, **terms)) == str(job(*arguments, **terms))
    monkeypatch.setitem(globals(), "STRIKE", 90.0)
    with pytest.raises(ValueError, match="global variable"):
        job(*arguments, executor=processes, **terms)


def far_put_on_a_global(times, values):
    return np.maximum(STRIKE / 2 - values[:, -1], 0)


def call_that_seldom_defaults(times, values):
    survives = np.random.default_rng().random(len(values)) > 1e-4
    return survives * np.maximum(values[:, -1] - 80, 0)


def test_a_stale_global_shows_in_a_payoff_that_seldom_pays(processes, monkeypatch):
    stock = ww.BlackScholes(spot=80, rate=0.04, vol=0.2)
    monkeypatch.setitem(globals(), "STRIKE", 100.0)
    with pytest.raises(ValueError, match="global variable"):
        ww.price(stock, ww.PathPayoff(far_put_on_a_global, dates=[1]), 1, executor=processes, rng=0)


def test_a_function_with_its_own_random_numbers_is_not_taken_for_stale(processes):
    stock = ww.BlackScholes(spot=80, rate=0, vol=0.2)
    call = ww.PathPayoff(call_that_seldom_defaults, dates=[1])
    for seed in range(12):
        try:
            found = ww.price(stock, call, 1, n_paths=512, executor=processes, rng=seed)
        except ValueError as error:  # the check for mixing paths may meet a default
            found = error
        assert "global variable" not in str(found)
