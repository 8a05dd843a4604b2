"""The Greeks as a table."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np

from ..._base.displays import Display
from ..._base.results import Estimate, rounded
from .reports import Report

_MOST_COLUMNS = 3  # with more pairs of payoff and asset, each takes a row instead
_MOST_ROWS = 20  # pairs of payoff and asset: any more are only counted in a note
_LONGEST_NAME = 32  # characters of a payoff's repr in a heading


def table_of(members: dict[str, Estimate], report: Report, names: Sequence[str]) -> Display:
    """Return the Greeks for each pair of payoff and asset. Gamma shows its diagonal.

    `names` are those of a book, if it has any.
    """
    assets = int(np.prod(report.asset_shape))
    positions = [*product(range(len(report.payoffs)), range(assets))]
    shown = positions[:_MOST_ROWS]
    cells = [["", *(_heading(report, names, *position) for position in shown)]]
    for name, figure in members.items():
        values, errors = np.reshape([figure.value, figure.stderr], (2, len(report.payoffs), -1))
        places = [(entry, k * (assets + 1) if name == "gamma" else k) for entry, k in shown]
        texts = [rounded(values[p], errors[p]) if p[1] < values.shape[1] else "" for p in places]
        cells.append([name, *texts])
    if len(positions) > _MOST_COLUMNS:
        cells = [list(row) for row in zip(*cells, strict=True)]
    hidden = len(positions) - _MOST_ROWS
    notes = [f"{hidden} more rows are not shown."] if hidden > 0 else []
    if assets > 1 and "delta" in members:
        notes.append("gamma has a matrix of all the pairs.")
    if tables := report.tables():
        notes.append(f"by_parameter also has each value of {', '.join(tables)}.")
    return Display(cells, " ".join(notes))


def _heading(report: Report, names: Sequence[str], entry: int, asset: int) -> str:
    text = report.payoffs[entry]
    text = text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 3]}..."
    parts = [f"{entry}: {text}"] if report.shape else []
    parts = [names[entry]] if names else parts
    if report.asset_shape:
        parts.append(str(report.labels[asset]) if report.labels else f"asset {asset}")
    return ", ".join(parts)
