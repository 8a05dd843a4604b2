import importlib
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import wienerwalk as ww

HAS_CXX = sys.platform == "win32" or shutil.which(sysconfig.get_config_var("CXX").split()[0])


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    def built(name):
        folder = tmp_path_factory.mktemp("build") / name
        shutil.copytree(Path(__file__).parents[1] / "consumers", folder)
        command = [sys.executable, "setup.py", "build_ext", "--inplace"]
        subprocess.run(
            command, cwd=folder, check=True, env=os.environ | {"CONSUMER": name, "CFLAGS": "-O0"}
        )
        with pytest.MonkeyPatch.context() as patch:
            patch.syspath_prepend(folder)
            return importlib.import_module(name)

    return built


@pytest.mark.long
def test_from_cython(build, seed):
    consumer, (first, second) = build("from_cython"), np.empty((2, 200_000))
    consumer.fill(first, seed, 0)
    consumer.fill(second, seed, 777)
    assert consumer.VERSION == 1
    np.testing.assert_array_equal(first, second)
    assert stats.kstest(first, ww.exit_time.cdf).pvalue > 1e-6


@pytest.mark.skipif(not HAS_CXX and "CI" not in os.environ, reason="needs a C++ compiler")
def test_from_cpp(build):
    consumer = build("from_cpp")
    status, raw = consumer.draw(2.0, 0.5, 47)
    paths = np.frombuffer(raw).reshape(2, 10_000, 47)
    assert status == 0
    assert (np.abs(paths[:, :, 1]) == 0.5).mean() > 0.999
    assert stats.kstest(paths[:, :, -1].ravel() / np.sqrt(2), "norm").pvalue > 1e-6
    assert abs(np.corrcoef(paths[:, :, -1])[0, 1]) < 0.05
    assert consumer.draw(2.0, float("nan"), 47)[0] == 1
    assert consumer.draw(2.0, 1e-30, 47)[0] == 2
