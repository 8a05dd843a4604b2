"""Operations that put the assets in order of rank, which differs from path to path."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core import ranks
from ..._core.lanes import Stage
from ..nodes import Node, part
from ..operations import Operation, Step


@dataclass(frozen=True)
class Order(Operation):
    """The indices of the inputs that hold the first `ranks` ranks, among `count` inputs.

    The largest input ranks first if `sign` is 1, and the smallest if it is -1.
    """

    count: int
    sign: float
    ranks: int

    @property
    def width(self) -> int:
        return self.ranks

    @property
    def cost(self) -> float:
        return float(self.count * self.ranks)

    def stage(self, out: int, rows: list[int]) -> Stage:
        return ranks.Order(out, np.array(rows, np.intc), self.sign, self.ranks)

    def twin(self, step: Step, *inputs: Any) -> Any:
        values = -self.sign * np.stack(np.broadcast_arrays(*inputs))
        return np.argsort(values, axis=0, kind="stable")[: self.ranks].astype(np.float64)


@dataclass(frozen=True)
class Arrange(Operation):
    """A selection of inputs by index. The first `count` inputs are indices into the others."""

    count: int

    @property
    def width(self) -> int:
        return self.count

    @property
    def cost(self) -> float:
        return float(self.count)

    def stage(self, out: int, rows: list[int]) -> Stage:
        order, sources = np.split(np.array(rows, np.intc), [self.count])
        return ranks.Arrange(out, order, sources)

    def twin(self, step: Step, *inputs: Any) -> Any:
        order, sources = np.split(np.stack(np.broadcast_arrays(*inputs)), [self.count])
        return np.take_along_axis(sources, order.astype(np.intp), axis=0)


def leaders(nodes: list[Node], sign: float, count: int) -> list[Node]:
    """Return, for each of the first `count` ranks, the index of the node that holds it."""
    wide = Node(Order(len(nodes), sign, count), *nodes)
    return [part(wide, rank) for rank in range(count)]


def arranged(order: list[Node], nodes: list[Node]) -> list[Node]:
    """Return, on each path, the values of the nodes at the indices in `order`."""
    wide = Node(Arrange(len(order)), *order, *nodes)
    return [part(wide, rank) for rank in range(len(order))]
