import os

import numpy as np
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # test workers share the cores


@pytest.fixture
def seed():
    """Every statistical test must pass for any value of WIENERWALK_TEST_SEED."""
    return int(os.environ.get("WIENERWALK_TEST_SEED", "0"))


@pytest.fixture
def rng(seed):
    return np.random.default_rng(seed)
