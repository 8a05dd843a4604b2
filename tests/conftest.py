import gc
import os
import random
from types import SimpleNamespace

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers share the cores. Tests of threads name theirs
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """The collector need not search the test modules and their imports again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def seed():
    """Every statistical test must pass for any value of WIENERWALK_TEST_SEED."""
    return int(os.environ.get("WIENERWALK_TEST_SEED", "0"))


@pytest.fixture(autouse=True)
def _repeatable(seed, monkeypatch):
    """A job that is given no `rng` draws its key from the seed, so that a failure repeats."""
    from wienerwalk._base import streams

    monkeypatch.setattr(streams, "os", SimpleNamespace(urandom=random.Random(seed).randbytes))


@pytest.fixture
def sampling(monkeypatch):
    """For tests of Monte Carlo on one asset, where a mesh would otherwise serve by default."""
    from wienerwalk._base.mistakes import Unsupported
    from wienerwalk._methods.backward import results

    def decline(*_):
        raise Unsupported("this is a test of sampling")

    monkeypatch.setattr(results, "solved", decline)


@pytest.fixture(params=["by default", "sampled"])
def each_method(request):
    if request.param == "sampled":
        request.getfixturevalue("sampling")


@pytest.fixture
def rng(seed):
    import numpy as np  # not before the environment is set

    return np.random.default_rng(seed)
