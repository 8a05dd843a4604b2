"""Functions of a log price and its noise, with a table for each interval between dates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._core import quantiles
from ..._core.lanes import Stage
from ..operations import Operation, Step

_INSIDE = 1e-6  # a place stops this short of the last row, so that three rows lie about it
_FLAT_ROWS = 2  # copies of the first row and of the last, which leave no slope beyond them


class EvenTable(NamedTuple):
    """Values at evenly spaced points (x, z), with a row for each x.

    Each axis is given by its first point and its spacing.
    """

    values: Floats
    xs: tuple[float, float]
    zs: tuple[float, float]


@dataclass(frozen=True, eq=False)
class LookUp(Operation):
    """The value of the interval's own table at its inputs x and z.

    It is a quadratic B-spline in x, and flat beyond the table. It is piecewise linear in z, and
    straight beyond. If it is `detailed`, two more rows hold its slopes in x and in z.

    Attributes:
        values: the coefficients of all the tables, one under another.
        layouts: for each interval, its table's first row and number of rows, and the slope and
            intercept of the row in x and of the column in z.
    """

    values: Floats
    layouts: Floats
    detailed: bool = False
    in_step = True
    cost = 2.5

    @classmethod
    def of(cls, tables: Sequence[EvenTable], choices: Sequence[int], detailed: bool) -> LookUp:
        """Return the operation that reads `tables[choices[i]]` in the i-th interval."""
        blocks, layouts, first = [], [], 0
        for values, (x, x_step), (z, z_step) in tables:
            block = values.take(np.arange(-_FLAT_ROWS, len(values) + _FLAT_ROWS), 0, mode="clip")
            # So that the spline passes through the values, to the third order.
            block[3:-3] -= np.diff(values, 2, axis=0) / 8
            rows = 1 / x_step, _FLAT_ROWS - x / x_step
            layouts.append((first, len(block), *rows, 1 / z_step, -z / z_step))
            blocks.append(block)
            first += len(block)
        return cls(np.vstack(blocks), np.array(layouts)[choices], detailed)

    @property
    def width(self) -> int:
        return 3 if self.detailed else 1

    def stage(self, out: int, rows: list[int]) -> Stage:
        x, z = rows
        return quantiles.LookUp(out, x, z, self.values, self.layouts, self.detailed)

    def twin(self, step: Step, *inputs: Any) -> Any:
        x, z, intervals = np.broadcast_arrays(*inputs, step.interval)
        first, rows, per_x, first_x, per_z, first_z = self.layouts[intervals].T
        u = np.minimum(np.fmax(x * per_x + first_x - 1 / 2, 0), rows - 2 - _INSIDE)
        v = z * per_z + first_z
        columns = np.minimum(np.fmax(v, 0), self.values.shape[1] - 2).astype(np.intp)
        near = np.arange(3)[:, None] + (first + u // 1).astype(np.intp)
        rises = self.values[near, columns + 1] - self.values[near, columns]
        values, t = self.values[near, columns] + (v - columns) * rises, u % 1
        weights = np.array([(1 - t) ** 2 / 2, 1 / 2 + t * (1 - t), t * t / 2])
        slopes = np.array([t - 1, 1 - 2 * t, t])
        results = np.sum([weights * values, per_x * slopes * values, per_z * weights * rises], 1)
        return results if self.detailed else results[0]
