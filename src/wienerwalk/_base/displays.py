"""Tables of text, for a terminal and for a notebook."""

import html
from typing import NamedTuple


class Display(NamedTuple):
    """A Display is a table of text and a note. Its first row and first column are headings."""

    cells: list[list[str]]
    note: str


def as_text(table: Display) -> str:
    """Return the table as plain text, with each column's estimates lined up at their ±."""
    columns = []
    for heading, *cells in zip(*table.cells, strict=True):
        left = max(cell.find("±") for cell in cells)
        aligned = [heading, *(" " * (left - c.find("±")) + c if "±" in c else c for c in cells)]
        columns.append([cell.ljust(max(map(len, aligned))) for cell in aligned])
    lines = ["   ".join(row).rstrip() for row in zip(*columns, strict=True)]
    return "\n".join(filter(None, [*lines, table.note]))


def as_html(table: Display) -> str:
    def row(cells: list[str], tag: str) -> str:
        first, *rest = map(html.escape, cells)
        return f"<tr><th>{first}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in rest)}</tr>"

    headings, *rows = table.cells
    head = f"<thead>{row(headings, 'th')}</thead>" if any(headings) else ""
    note = f"<p>{html.escape(table.note)}</p>" if table.note else ""
    return f"<table>{head}<tbody>{''.join(row(line, 'td') for line in rows)}</tbody></table>{note}"
