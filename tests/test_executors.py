"""A pool that goes away ends the job with an error. A hang fails by `run_python`'s timeout."""

import pytest
from oracles import run_python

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
