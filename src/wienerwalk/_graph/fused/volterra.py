"""Steps of integrals with a memory, ∫ K(t, s) dZ(s), of which fractional Brownian motion is one.

The kernel K is approximated by a short sum of powers or exponentials, which is known as a Markovian
approximation. Each term needs one running sum, so a path costs time linear in its nodes.
`Forecasts` instead keeps one row for each date of a grid. The stages are in `_core/volterra.pyx`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.checks import TINY, Floats, Rows
from ..._core import volterra
from ..._core.lanes import Stage
from ..nodes import ARRIVED, Node, schedule, where
from ..operations import EXP, PASS_COST, Fused, Operation, Step

# The cost of updating one term of a kernel: an exponential and three passes over a row.
_TERM_COST = EXP.cost + 3 * PASS_COST


@dataclass(frozen=True, eq=False)
class Forecasts(Fused):
    """A Gaussian process's forecast for each date of a grid, given its input, ΔB.

    `loadings[k, j]` is the change in the forecast for date j per unit of the k-th increment.
    """

    loadings: Floats

    @property
    def width(self) -> int:
        return len(self.loadings)

    @property
    def cost(self) -> float:
        return PASS_COST * self.width / 2  # since the dates that have passed are left alone

    def stage(self, out: int, rows: list[int]) -> Stage:
        return volterra.Forecasts(out, rows[0], self.loadings)

    def twin(self, step: Step, before: Any, noise: Any) -> Any:
        return before + np.triu(self.loadings)[step.interval].T * noise


@dataclass(frozen=True, eq=False)
class Pick(Operation):
    """One row of a wide input: the row `choices[i]` in the i-th interval between dates."""

    choices: Rows

    def stage(self, out: int, rows: list[int]) -> Stage:
        return volterra.Pick(out, rows[0], self.choices)

    def twin(self, step: Step, *inputs: Any) -> Any:
        rows = np.atleast_2d(inputs[0])
        return rows[self.choices[step.interval], np.arange(rows.shape[1])]


@dataclass(frozen=True, eq=False)
class PowerSums(Fused):
    """The integral of (s / t)^p dB(s) for each p of `powers`, where B is a broken line in a step.

    The first input is t. Each other is B's move since the step began, when a share of it is `left`.
    The last share is 0.
    """

    powers: Floats
    left: Floats

    @property
    def width(self) -> int:
        return len(self.powers)

    @property
    def cost(self) -> float:
        return 4 * PASS_COST * len(self.left) * self.width

    def stage(self, out: int, rows: list[int]) -> Stage:
        return volterra.PowerSums(out, rows[0], np.array(rows[1:], np.intc), self.powers, self.left)

    def twin(self, step: Step, before: Any, time: Any, *heights: Any) -> Any:
        p = self.powers[:, None]
        ratios = np.maximum(1 - np.outer([1, *self.left], step.length / time), 0)  # s over t
        slopes = np.diff(np.broadcast_arrays(0, *heights), axis=0) / np.diff(ratios, axis=0)
        masses = np.diff(ratios[:, None] ** (p + 1), axis=0) / (p + 1)
        kept = np.where(ratios[0] > 0, before * ratios[0] ** p, 0)
        return kept + (slopes[:, None] * masses).sum(axis=0)


@dataclass(frozen=True, eq=False)
class PowerForecast(Operation):
    """The conditional mean of fractional Brownian motion at a later time.

    The inputs are a `PowerSums`, the time that it has reached, and that later time.
    """

    powers: Floats
    weights: Floats
    hurst: float

    @property
    def cost(self) -> float:
        return EXP.cost * len(self.powers)

    def stage(self, out: int, rows: list[int]) -> Stage:
        sums, time, when = rows
        return volterra.PowerForecast(out, sums, time, when, self.powers, self.weights, self.hurst)

    def twin(self, step: Step, sums: Any, time: Any, when: Any) -> Any:
        terms = self.weights[:, None] * (time / when) ** self.powers[:, None] * sums
        return np.where(time > 0, when ** (self.hurst - 0.5) * terms.sum(axis=0), 0)


@dataclass(frozen=True, eq=False)
class Convolution(Fused):
    """The integral of a sum of exponentials against a move, followed by the sum for each rate.

    The inputs are the step's move ΔZ, and a *detail*: a second increment, which stands for what Z
    does within the step. A hedge's short first step is an impulse at the valuation time. Nothing
    decays in it, and the integral shows only `at_once` times its move.

    Attributes:
        weights: of the sums in the integral, with a row for each interval. A skeleton has one row.
        whites: the integral's own loading on the detail, likewise.
        table: on a grid, each sum's loadings on its last value, the move and the detail, shaped
            (intervals, rates, 3). On a skeleton it is empty, and the move comes at an even speed.
    """

    rates: Floats
    weights: Floats
    whites: Floats
    table: Floats
    at_once: float

    @property
    def width(self) -> int:
        return 1 + len(self.rates)

    @property
    def cost(self) -> float:
        return (2 * PASS_COST if self.table.size else _TERM_COST) * self.width

    def stage(self, out: int, rows: list[int]) -> Stage:
        move, detail = rows
        return volterra.Convolution(out, move, detail, **vars(self))

    def twin(self, step: Step, before: Any, move: Any, detail: Any) -> Any:
        if step.opening:
            return before + np.append(self.at_once, np.ones(len(self.rates)))[:, None] * move
        if self.table.size:
            k, (decays, gains, details) = step.interval, self.table[step.interval].T
        else:
            k, lifetimes = 0 * step.interval, self.rates[:, None] * step.length + TINY
            decays, gains, details = np.exp(-lifetimes), -np.expm1(-lifetimes) / lifetimes, 0
        sums = decays * before[1:] + gains * move + details * detail
        return np.vstack([(self.weights[k].T * sums).sum(axis=0) + self.whites[k] * detail, sums])

    def formulas(self, before: Sequence[Node], move: Node, detail: Node) -> list[Node]:
        """Return each of its rows on a grid as a formula, for a reverse pass."""
        sums, value = [], schedule(self.whites) * detail
        for old, loadings, weights in zip(
            before[1:], self.table.T.swapaxes(0, 1), self.weights.T, strict=True
        ):
            decay, gain, on_detail = (schedule(column.copy()) for column in loadings)
            sums.append(decay * old + gain * move + on_detail * detail)
            value = value + schedule(weights.copy()) * sums[-1]
        impulses = [before[0] + self.at_once * move, *(old + move for old in before[1:])]
        return [where(ARRIVED, *pair) for pair in zip([value, *sums], impulses, strict=True)]
