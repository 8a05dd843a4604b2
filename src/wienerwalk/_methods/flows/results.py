"""The result that `cash_flows` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._base.axes import Axis, frame
from ..._base.checks import TINY, Floats
from ..._base.clocks import Clock
from ..._base.dates import Time, written
from ..._base.displays import Display, as_html, as_text
from ..._base.results import Estimate, Result, rounded
from .columns import layout_for

_BY_TIME = ("amounts", "values", "ends")
_MOST_ROWS = 40  # that are printed: of more, only the first and the last half as many are


@dataclass(frozen=True, eq=False, repr=False)
class CashFlows(Result):
    """What `cash_flows` returns. Printing it shows a table.

    What may happen at any time, such as a barrier's touch, is gathered at the next of 12 even
    times.

    Attributes:
        times: in years, shaped (n_times,). With `today`, they count from today.
        amounts: what is expected to be paid at each of them.
        values: the present values of those payments, which add up to the price.
        ends: the chance that the contract ends then. They add up to 1, unless it has ended already.
        price: from the same paths.
        life: the expected time left until it ends, in years.
        clock: the one that it is for, or with a plain horizon the finest that was used.
    """

    times: Floats
    amounts: Estimate
    values: Estimate
    ends: Estimate
    price: Estimate
    life: Estimate
    clock: Clock
    _labels: tuple[Time, ...] = field(compare=False)

    def to_frame(self) -> Any:
        """A pandas table with a row for each time, or date, and each figure beside its error."""
        columns: dict[str, Floats] = {}
        for name in _BY_TIME:
            figure = getattr(self, name)
            columns |= {name: figure.value, f"{name} stderr": figure.stderr}
        return frame((Axis.of("time", self._labels),), columns)

    def _table(self) -> Display:
        count, half = len(self.times), _MOST_ROWS // 2
        shown = range(count) if count <= _MOST_ROWS else [*range(half), *range(count - half, count)]
        figures = [getattr(self, name) for name in _BY_TIME]
        cells = [["time", *_BY_TIME]]
        for k in shown:
            cells.append(
                [written(self._labels[k]), *(rounded(x.value[k], x.stderr[k]) for x in figures)]
            )
        hidden = f" {count - _MOST_ROWS} rows in the middle are not shown." * (count > _MOST_ROWS)
        return Display(cells, f"The price is {self.price}, and the life {self.life} years.{hidden}")

    def __repr__(self) -> str:
        return as_text(self._table())

    def _repr_html_(self) -> str:
        return as_html(self._table())


def figures_of(columns: Estimate, times: Floats) -> dict[str, Estimate]:
    """Return the figures among the columns of `layout_for`."""
    layout = layout_for(times)
    value, error = np.array([columns.value, columns.stderr])
    values, ends = layout["values"], layout["ends"]
    _reconcile(value[values], error[values], value[0])
    _reconcile(value[ends], error[ends], round(value[ends].sum()))
    value[0], value[ends] = value[values].sum(), value[ends].clip(0, 1)
    places = {"price": 0, "life": 1} | {name: layout[name] for name in _BY_TIME}
    return {
        k: Estimate(value[at], error[at], columns.n_paths, columns.clock)
        for k, at in places.items()
    }


def _reconcile(parts: Floats, errors: Floats, whole: float) -> None:
    """Make the parts add up to the whole, which they miss since each is extrapolated by itself.

    They share the gap in proportion to their variances, as least squares would have it.
    """
    moves = errors**2 / max((errors**2).sum(), TINY) * (whole - parts.sum())
    parts += moves
    errors[:] = np.hypot(errors, moves)
