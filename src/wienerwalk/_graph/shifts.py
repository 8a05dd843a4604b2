"""Marks a model's parameters for adjoint differentiation, and collects their sensitivities.

A *shift* writes a parameter p as p + ε with ε = 0. It alters no value, and the simplify pass drops
it. In the differentiate pass the adjoint of ε is the derivative in p, and is accumulated in a
column of the sample. This is unrelated to the shift of importance sampling.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Floats, Rows
from .._core import sweeps
from .._core.lanes import Stage
from .nodes import LIKELIHOOD, Node
from .operations import Fused, Operation, Step

WORTH = LIKELIHOOD  # in a backward graph, this leaf holds each path's weight in the sample


class Slot(NamedTuple):
    """A key for one asset's entry in a model's argument.

    The derivative is in each of its values apart, or in one `parallel` move of them all.
    """

    name: str
    asset: int = 0
    parallel: bool = False


@dataclass(frozen=True, eq=False)
class Shift(Operation):
    """A change of 0 in a parameter, multiplied by the node's input.

    In the i-th interval its derivative goes to the sample's column `columns[i]`, or nowhere if that
    is -1.
    """

    columns: Rows

    def twin(self, step: Step, *inputs: Any) -> Any:
        return np.zeros((self.width, 1)) if self.width > 1 else np.float64(0)

    def accumulation(self, adjoints: Sequence[Node], inputs: Sequence[Node]) -> Node:
        """Return the node that adds this derivative to the sample, given each row's adjoint."""
        return Node(_Accumulate(self), adjoints[0] * inputs[0])

    @property
    def folded(self) -> list[int]:
        """The columns that hold one sum for each replicate, not one value for each path."""
        return []

    def stage_of_accumulation(self, rows: list[int]) -> Stage:
        return sweeps.Credit(rows[0], self.columns)


@dataclass(frozen=True, eq=False)
class SplitShift(Shift):
    """A shift of `count` tabulated values, between which a parameter is interpolated.

    Their columns start at `columns[i]`. The input is the fractional index into the values.
    """

    count: int

    def accumulation(self, adjoints: Sequence[Node], inputs: Sequence[Node]) -> Node:
        return Node(_Accumulate(self, 1.5), adjoints[0] * WORTH, *inputs)

    @property
    def folded(self) -> list[int]:
        return [first + k for first in set(self.columns.tolist()) for k in range(self.count)]

    def stage_of_accumulation(self, rows: list[int]) -> Stage:
        return sweeps.SplitCredit(rows[0], rows[1], self.columns, self.count)


@dataclass(frozen=True, eq=False)
class PairShift(Shift):
    """A shift of `count` noises W, caused by a change dC in their correlation matrix C.

    W + dC C⁻¹ W / 2 has the new correlation, to first order, and needs no Cholesky factor. The
    inputs are C⁻¹ W, unless all paths share that, as a row of `duals` for each interval.
    """

    count: int
    duals: Floats | None = None

    @property
    def width(self) -> int:
        return self.count

    def accumulation(self, adjoints: Sequence[Node], inputs: Sequence[Node]) -> Node:
        halves = (adjoint * WORTH * (1 / 2) for adjoint in adjoints)
        if self.duals is not None:
            return Node(_Accumulate(self, 0.02 * self.count**2), *halves)
        return Node(_Accumulate(self, 0.1 * self.count**2), *halves, *inputs)

    @property
    def folded(self) -> list[int]:
        first = int(self.columns[0])
        return [*range(first, first + self.count * (self.count - 1) // 2)]

    def stage_of_accumulation(self, rows: list[int]) -> Stage:
        sources, first = np.array(rows, np.intc), int(self.columns[0])
        if self.duals is not None:
            return sweeps.SteadyPairCredit(sources, self.duals, first)
        adjoints, duals = np.split(sources, 2)
        return sweeps.PairCredit(adjoints, duals, first)


@dataclass(frozen=True, eq=False)
class _Accumulate(Fused):
    """The accumulation of a shift's adjoint. It writes to the sample, not to its own row."""

    shift: Shift
    cost: float = 0.3

    def stage(self, out: int, rows: list[int]) -> Stage:
        return self.shift.stage_of_accumulation(rows)


@dataclass(frozen=True)
class Geared(Operation):
    """The identity, with its derivative multiplied by `ratio`."""

    ratio: float

    def twin(self, step: Step, *inputs: Any) -> Any:
        return inputs[0]


def frozen(node: Node) -> Node:
    """Return the same value with a derivative of 0, which is known as a stop-gradient."""
    return Node(Geared(0.0), node)
