"""Turn the manual's plain Markdown into the site's pages. MkDocs calls these."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

README = Path(__file__).parents[1] / "README.md"
NAMES = re.compile(r"(?<=\n\n)`[\w.]+`(?:,\s`[\w.]+`)+(?=\n\n)")  # a paragraph of nothing else
CODE_OR_FORMULA = re.compile(r"```.*?```|`[^`]*`|(\$\$?)(.+?)\1", re.DOTALL)
INSTANCES = {  # whose docstrings are those of their classes
    "exit_time": """::: wienerwalk._base.exit_time._ExitTime
    options: {heading: exit_time, toc_label: exit_time, show_signature: false, members: false}"""
}


def on_files(files: Files, config: Any) -> Files:
    text = README.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))
    return files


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


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "api.md":
        markdown = NAMES.sub(_docstrings, markdown)
    return CODE_OR_FORMULA.sub(_mathml, markdown)
