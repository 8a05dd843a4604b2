import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import jobs
import numpy as np
import pytest
import threadpoolctl
from oracles import run_python

import wienerwalk as ww
from wienerwalk._core import vector


@pytest.fixture(scope="module")
def expected():
    return jobs.everything(n_threads=1)


@pytest.mark.parametrize("n_threads", [2, 5])
def test_threads_do_not_change_the_bits(n_threads, expected):
    assert jobs.everything(n_threads=n_threads) == expected


def assert_same_start(results, expected):
    assert results == expected[: len(results)]


def test_seeds_do(expected):
    assert all(a != b for a, b in zip(jobs.sampled(rng=8), expected, strict=False))
    rng = np.random.default_rng(7)
    first, second = (ww.price(jobs.STOCK, jobs.PUT, 1, n_paths=9, rng=rng) for _ in range(2))
    assert first == ww.price(jobs.STOCK, jobs.PUT, 1, n_paths=9, rng=7) != second


def test_calls_from_several_python_threads(expected):
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda _: jobs.everything(), range(3))) == [expected] * 3


def in_fresh_process(path, **environment):
    code = "import sys, pickle, jobs; pickle.dump(jobs.everything(), open(sys.argv[1], 'wb'))"
    run_python(code, str(path), **environment)
    return pickle.loads(path.read_bytes())


def test_blas_threads_do_not_change_the_bits(expected, tmp_path):
    assert in_fresh_process(tmp_path / "out", OPENBLAS_NUM_THREADS="1") == expected
    with threadpoolctl.threadpool_limits(4, "blas"):
        assert jobs.everything() == expected


@pytest.mark.parametrize("path", vector.AVAILABLE)
def test_every_vector_path_gives_the_same_figures(path, expected, tmp_path):
    """Paths draw the same random words, so they differ only by rounding."""
    shown = run_python("import wienerwalk; wienerwalk.show_config()", WIENERWALK_SIMD=path)
    assert f"Vector path: {path}\n" in shown
    for ours, theirs in zip(
        in_fresh_process(tmp_path / "out", WIENERWALK_SIMD=path), expected, strict=True
    ):
        for name in ("value", "values", "price", "ratio", "lower", "upper", "errors", "drift"):
            if hasattr(ours, name):
                a, b = (
                    getattr(getattr(x, name), "value", getattr(x, name)) for x in (ours, theirs)
                )
                np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-6)


def die_once(times, values):
    """Kills the first worker that calls it, in the middle of a job."""
    marker, parent = Path(os.environ["MARKER"]), int(os.environ["PARENT"])
    if os.getpid() != parent and not marker.exists():
        marker.touch()
        os._exit(1)
    return values[:, -1]


def long_job(**options):
    return ww.price(
        jobs.STOCK, ww.PathPayoff(die_once), ww.Grid(1, 100), n_paths=120_000, rng=0, **options
    )


@pytest.fixture
def marker(tmp_path, monkeypatch):
    monkeypatch.setenv("MARKER", str(tmp_path / "killed"))
    monkeypatch.setenv("PARENT", str(os.getpid()))
    return tmp_path / "killed"


@pytest.mark.long
def test_process_pool(expected, marker):
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        assert_same_start(jobs.sampled(executor=pool), expected)
        cev = ww.Diffusion(start=36, drift=0, vol=lambda t, x: np.sqrt(np.maximum(x, 0)))
        lambdas = (cev, ww.Average(ww.StatePayoff(lambda t, x: np.tanh(x - 36))), jobs.CLOCK)
        for verb, more in ((ww.hedge, {}), (ww.optimal_stopping, {"estimator": jobs.SMALL})):
            options = {"n_paths": 1000, "rng": 0} | more
            assert verb(*lambdas, executor=pool, **options) == verb(*lambdas, **options)
        with pytest.raises(Exception, match="module-level"):
            ww.price(jobs.STOCK, ww.StatePayoff(lambda t, x: np.arctan(x)), 1.0, executor=pool)
        with pytest.warns(UserWarning, match="lost a worker"):
            assert long_job(executor=pool) == long_job()
    assert marker.exists()


@pytest.mark.long
def test_dask_cluster(expected, marker):
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        LocalCluster(
            host="127.0.0.1", scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        assert_same_start(jobs.sampled(executor=client.get_executor()), expected)
        assert long_job(executor=client) == long_job()
    assert marker.exists()
