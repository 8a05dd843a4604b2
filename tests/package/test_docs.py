"""The examples in the README and the manual run, and their links lead somewhere."""

import doctest
import inspect
import re
import runpy
import shutil
import subprocess
import sysconfig
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import wienerwalk as ww
from wienerwalk.quantlib import to_model

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = ("tutorial", "live-trades")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[pytest.mark.long] * (p.stem in SLOW)) for p in PAGES],
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    (script := tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    runpy.run_path(str(script))
    plt.close("all")
    for target in re.findall(r"\]\((?!https)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()


@pytest.mark.skipif(not shutil.which("cc"), reason="needs cc")
def test_the_c_example_compiles():
    (source,) = blocks(ROOT / "docs" / "embedding.md", "c")
    includes = [f"-I{ww.get_include()}", f"-I{sysconfig.get_path('include')}"]
    command = ["cc", "-xc", "-fsyntax-only", "-Wall", "-Werror", *includes, "-"]
    subprocess.run(command, input=source, text=True, check=True)


PUBLIC = {name: getattr(ww, name) for name in ww.__all__} | {"quantlib.to_model": to_model}
PUBLIC |= {f"plot.{name}": getattr(ww.plot, name) for name in ww.plot.__all__}


def test_the_reference_lists_every_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    lists = (part for part in reference.split("\n\n") if part.startswith("`"))
    listed = {name.strip("`,") for part in lists if part.endswith("`") for name in part.split()}
    assert [name for name in PUBLIC if name not in listed] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example_that_works(name):
    text, names = inspect.getdoc(PUBLIC[name]), {"ww": ww, "np": np}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert attempted
    assert not failed


def test_the_demonstration(capsys):
    runpy.run_module("wienerwalk", run_name="__main__")
    rows = re.findall(r"(\S+) \+/- (\S+) +(\S+)", capsys.readouterr().out)
    assert len(rows) == 7
    for (value, stderr, exact), truth in zip(rows, (0.521602, -0.064234, -0.085170), strict=False):
        assert float(exact) == truth
        assert abs(float(value) - truth) < 4.5 * float(stderr) + 1e-6
