import gc
import os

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


@pytest.fixture
def rng(seed):
    import numpy as np  # not before the environment is set

    return np.random.default_rng(seed)
