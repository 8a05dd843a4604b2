"""What would go wrong only on another platform, as far as this one can show it."""

import re
import shutil
import sys
from pathlib import Path

import pytest
from openmp_symbols import missing_from_the_bundled_runtime
from oracles import run_python


@pytest.mark.skipif(sys.platform == "win32" or not shutil.which("nm"), reason="needs nm")
def test_no_extension_needs_more_than_the_bundled_openmp_runtime():
    assert missing_from_the_bundled_runtime() == []


def test_every_parallel_module_has_the_stand_in_for_old_runtimes():
    """Unlike the symbols, this shows under any compiler."""
    sources = (Path(__file__).parents[2] / "src").rglob("*.pyx")
    texts = {path.name: path.read_text(encoding="utf-8") for path in sources}
    parallel = {name for name, text in texts.items() if "prange(" in text}
    assert parallel
    assert {name for name in parallel if not re.search(r"\.threads cimport", texts[name])} == set()


def test_the_sdist_holds_the_packages_that_tests_import(tmp_path, monkeypatch):
    from setuptools.command.egg_info import FileList

    root = Path(__file__).parents[2]
    wanted = ["benchmarks/compare.py", "benchmarks/suite/verbs.py", "validation/__init__.py"]
    stray = ["benchmarks/.asv/env/site.py", "validation/__pycache__/a.pyc", "validation/run.log"]
    for name in wanted + stray:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    monkeypatch.chdir(tmp_path)
    found = FileList()
    for line in (root / "MANIFEST.in").read_text(encoding="utf-8").splitlines():
        found.process_template_line(line)
    assert {Path(name).as_posix() for name in found.files} == set(wanted)


def test_default_integers_of_32_bits():
    """As on Windows before NumPy 2, where they do not fit a view of Py_ssize_t."""
    code = """
import sys
import numpy as np

def narrowed(make):
    def narrow(*arguments, **options):
        made = make(*arguments, **options)
        ours = sys._getframe(1).f_globals["__name__"].startswith("wienerwalk")
        typed = "dtype" in options or any(isinstance(a, type | np.dtype) for a in arguments)
        return made.astype(np.int32) if ours and not typed and made.dtype == np.int64 else made
    return narrow

for name in ("arange", "array", "full"):
    setattr(np, name, narrowed(getattr(np, name)))

import jobs
import wienerwalk as ww
few = {"n_paths": 256, "rng": 0}
paths = ww.simulate(jobs.STOCK, jobs.CLOCK, **few)
for estimator in (jobs.SMALL, ww.Quadrature()):
    job = (jobs.STOCK, jobs.PUT, jobs.CLOCK)
    ww.replicate(*job, estimator=estimator, **few)
    ww.optimal_stopping(*job, estimator=estimator, **few).rule.stop_times(paths)
ww.decompose(*job, **few)
ww.hedge(jobs.BASKET, ww.WorstOf(jobs.PUT), jobs.CLOCK, **few)
ww.optimal_stopping(jobs.FBM, ww.Identity(), ww.Grid(1, 8), estimator=jobs.SMALL, **few)
"""
    run_python(code)
