"""Operations that put the assets in order of rank, which differs from path to path."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core import ranks
from .._core.lanes import Stage
from .operations import Operation, Step


@dataclass(frozen=True)
class Order(Operation):
    """Which of its `count` inputs has each rank: largest first if `sign` is 1, and last if -1."""

    count: int
    sign: float

    @property
    def width(self) -> int:
        return self.count

    @property
    def cost(self) -> float:
        return float(self.count**2)

    def stage(self, out: int, rows: list[int]) -> Stage:
        return ranks.Order(out, np.array(rows, np.intc), self.sign)

    def twin(self, step: Step, *inputs: Any) -> Any:
        values = -self.sign * np.stack(np.broadcast_arrays(*inputs))
        return np.argsort(values, axis=0, kind="stable").astype(np.float64)


@dataclass(frozen=True)
class Arrange(Operation):
    """Its last `count` inputs, in the order that its first `count` give."""

    count: int

    @property
    def width(self) -> int:
        return self.count

    @property
    def cost(self) -> float:
        return float(self.count)

    def stage(self, out: int, rows: list[int]) -> Stage:
        order, sources = np.array(rows, np.intc).reshape(2, self.count)
        return ranks.Arrange(out, order, sources)

    def twin(self, step: Step, *inputs: Any) -> Any:
        order, sources = np.split(np.stack(np.broadcast_arrays(*inputs)), 2)
        return np.take_along_axis(sources, order.astype(np.intp), axis=0)
