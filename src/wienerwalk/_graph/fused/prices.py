"""Operations in the step of a price: its local vol, and its drop by a dividend."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.checks import Floats, Rows
from ..._core import formulas
from ..._core.lanes import Stage
from ..operations import Interpolate, Operation, Step

RUIN = math.log(1e-100)
"""The coordinate that stands for a price of 0, whose logarithm would spoil every sum."""


@dataclass(frozen=True, eq=False)
class Smile(Operation):
    """A local vol, interpolated linearly in one row of a table.

    In the i-th interval between dates it is `numpy.interp` in the row `choices[i]` of `values`. If
    it is `detailed`, two more rows hold its slope, and the input's fractional index in `points`.
    """

    points: Floats
    values: Floats
    choices: Rows
    detailed: bool = False
    cost = Interpolate.cost

    @property
    def width(self) -> int:
        return 3 if self.detailed else 1

    def stage(self, out: int, rows: list[int]) -> Stage:
        return formulas.Smile(out, rows[0], self.points, self.values, self.choices, self.detailed)

    def twin(self, step: Step, *inputs: Any) -> Any:
        x, rows = np.broadcast_arrays(inputs[0], self.choices[step.interval])
        places = np.interp(x, self.points, np.arange(len(self.points)))
        lower = places.astype(np.intp)
        slopes = (np.diff(self.values) / np.diff(self.points)).T
        slopes = np.pad(slopes, ((0, 1), (0, 0)))[lower, rows] * (x >= self.points[0])
        values = self.values[rows, lower] + slopes * (x - self.points[lower])
        return np.stack([values, slopes, places]) if self.detailed else values


@dataclass(frozen=True, eq=False)
class Drop(Operation):
    """A log price after a discrete dividend, given the log price before it.

    On reaching the i-th date, the price becomes `kept[i]` times itself, less `cash[i]`.
    """

    kept: Floats
    cash: Floats
    in_step = True

    def stage(self, out: int, rows: list[int]) -> Stage:
        return formulas.Drop(out, rows[0], self.kept, self.cash, math.exp(RUIN))

    def twin(self, step: Step, *inputs: Any) -> Any:
        kept, cash = self.kept[step.interval], self.cash[step.interval]
        falls = (step.arrived > 0) & ((kept != 1) | (cash != 0))
        return np.where(falls, dropped(inputs[0], kept, cash), inputs[0])


def dropped(x: Any, kept: Any, cash: Any) -> Any:
    """Return the log price after a dividend, given the log price x. It is at least `RUIN`."""
    return np.log(np.maximum(kept * np.exp(x) - cash, math.exp(RUIN)))
