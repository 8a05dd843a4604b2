"""Where a graph's derivatives come from, and where they go.

A *shift* is a change of 0 in one of the model's arguments. It alters no value, and the simplify
pass drops it. In the differentiate pass, its adjoint is *credited* to a column of the sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Floats, Rows
from .._core import sweeps
from .._core.lanes import Stage
from .nodes import LIKELIHOOD, Node
from .operations import Fused, Operation, Step

WORTH = LIKELIHOOD  # in a backward graph: what each path counts for in the sample


class Slot(NamedTuple):
    """One asset's share of an argument: each of its values, or a `parallel` move of them all."""

    name: str
    asset: int = 0
    parallel: bool = False


@dataclass(frozen=True, eq=False)
class Shift(Operation):
    """Of the value that has the column `columns[i]` in the i-th interval, or of none if that is -1,
    times its input."""

    columns: Rows

    def twin(self, step: Step, *inputs: Any) -> Any:
        return np.zeros((self.width, 1)) if self.width > 1 else np.float64(0)

    def accumulation(self, adjoints: Sequence[Node], inputs: Sequence[Node]) -> Node:
        """Given the adjoint of each of its rows."""
        return Node(_Accumulate(self), adjoints[0] * inputs[0])

    @property
    def folded(self) -> list[int]:
        """The columns that its credit folds, as `_core/sweeps.pyx` has it."""
        return []

    def stage_of_accumulation(self, rows: list[int]) -> Stage:
        return sweeps.Credit(rows[0], self.columns)


@dataclass(frozen=True, eq=False)
class SplitShift(Shift):
    """Of `count` values from there, between which its input is a fractional place."""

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
    """Of `count` noises W, by a change dC in their correlation C. Its inputs are C⁻¹ W, unless
    all paths share that, as a row of `duals` for each interval.

    W + dC C⁻¹ W / 2 has the new correlation, to first order, and needs no Cholesky factor.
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
        if self.duals is not None:
            return sweeps.SteadyPairCredit(
                np.array(rows, np.intc), self.duals, int(self.columns[0])
            )
        adjoints, duals = np.split(np.array(rows, np.intc), 2)
        return sweeps.PairCredit(adjoints, duals, int(self.columns[0]))


@dataclass(frozen=True, eq=False)
class _Accumulate(Fused):
    """It writes to the sample, and not to its own row."""

    shift: Shift
    cost: float = 0.3

    def stage(self, out: int, rows: list[int]) -> Stage:
        return self.shift.stage_of_accumulation(rows)


@dataclass(frozen=True)
class Geared(Operation):
    """Its input, whose derivative counts `ratio` times."""

    ratio: float

    def twin(self, step: Step, *inputs: Any) -> Any:
        return inputs[0]


def frozen(node: Node) -> Node:
    return Node(Geared(0.0), node)
