"""Turn the manual's plain Markdown into a site, in the folder `site`.

It writes the pages that Zensical reads, and builds them strictly: a broken link is an error.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from latex2mathml.converter import convert

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "build" / "pages"  # the `docs_dir` of mkdocs.yml
NAMES = re.compile(r"(?<=\n\n)`[\w.]+`(?:,\s`[\w.]+`)+(?=\n\n)")  # a paragraph of nothing else
CODE_OR_FORMULA = re.compile(r"```.*?```|`[^`]*`|(\$\$?)(.+?)\1", re.DOTALL)
INSTANCES = {  # whose docstrings are those of their classes
    "exit_time": """::: wienerwalk._base.exit_time._ExitTime
    options: {heading: exit_time, toc_label: exit_time, show_signature: false, members: false}"""
}


def _docstrings(names: re.Match[str]) -> str:
    return "\n\n".join(
        INSTANCES.get(name, f"::: wienerwalk.{name}") for name in re.findall(r"[\w.]+", names[0])
    )


def _mathml(found: re.Match[str]) -> str:
    """Browsers render MathML themselves, so the site needs no script from elsewhere."""
    if not found[1]:
        return found[0]
    formula = convert(found[2], display="block" if found[1] == "$$" else "inline")
    return f"<span>{formula}</span>"  # or one that starts a line would start a paragraph


def write_pages() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    (PAGES / "index.md").write_text(readme.replace("](docs/", "]("), encoding="utf-8")
    for page in PAGES.glob("*.md"):
        text = page.read_text(encoding="utf-8")
        if page.name == "api.md":
            text = NAMES.sub(_docstrings, text)
        page.write_text(CODE_OR_FORMULA.sub(_mathml, text), encoding="utf-8")


if __name__ == "__main__":
    write_pages()
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    sys.exit(subprocess.call(command, cwd=ROOT))
