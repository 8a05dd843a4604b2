"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import runpy
import shutil
import subprocess
import sysconfig
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import wienerwalk as ww

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {})
    plt.close("all")
    for target in re.findall(r"\]\((?!https)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()


@pytest.mark.skipif(not shutil.which("cc"), reason="needs cc")
def test_the_c_example_compiles():
    (source,) = blocks(ROOT / "docs" / "embedding.md", "c")
    includes = [f"-I{ww.get_include()}", f"-I{sysconfig.get_path('include')}"]
    command = ["cc", "-xc", "-fsyntax-only", "-Wall", "-Werror", *includes, "-"]
    subprocess.run(command, input=source, text=True, check=True)


def test_the_reference_lists_every_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in ww.__all__ if f"`{name}" not in reference] == []


def test_the_demonstration(capsys):
    runpy.run_module("wienerwalk", run_name="__main__")
    rows = re.findall(r"(\S+) \+/- (\S+) +(\S+)", capsys.readouterr().out)
    assert len(rows) == 7
    for (value, stderr, exact), truth in zip(rows, (0.521602, -0.064234, -0.085170), strict=False):
        assert float(exact) == truth
        assert abs(float(value) - truth) < 4.5 * float(stderr) + 1e-6
