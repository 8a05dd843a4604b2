"""Steps of Volterra processes, ∫ K(t, s) dB(s): fractional Brownian motion and rough variance.

The kernel K is approximated by a short sum of powers or exponentials, which is known as a Markovian
approximation. Each term needs one running sum, so a path costs time linear in its nodes.
`Forecasts` instead keeps one row for each date of a grid. The stages are in `_core/volterra.pyx`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.checks import Floats, Rows
from ..._core import volterra
from ..._core.lanes import Stage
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
        return PASS_COST * self.width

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
    """The integral of (s / t)^p dB(s) for each p of `powers`, given its input, ΔB."""

    powers: Floats

    @property
    def width(self) -> int:
        return len(self.powers)

    @property
    def cost(self) -> float:
        return _TERM_COST * self.width

    def stage(self, out: int, rows: list[int]) -> Stage:
        return volterra.PowerSums(out, rows[0], self.powers)

    def twin(self, step: Step, *inputs: Any) -> Any:
        (before, noise), p = inputs, self.powers[:, None]
        ratio = np.maximum(1 - step.length / step.time, 0)  # the old time over the new
        kept = np.where(ratio > 0, before * ratio**p, 0)
        return kept + noise * (1 - ratio ** (p + 1)) / ((p + 1) * step.length / step.time)


@dataclass(frozen=True, eq=False)
class PowerForecast(Operation):
    """The conditional mean of fractional Brownian motion at a later time.

    The first input is a `PowerSums`, and the second is that time.
    """

    powers: Floats
    weights: Floats
    hurst: float

    @property
    def cost(self) -> float:
        return EXP.cost * len(self.powers)

    def stage(self, out: int, rows: list[int]) -> Stage:
        sums, when = rows
        return volterra.PowerForecast(out, when, sums, self.powers, self.weights, self.hurst)

    def twin(self, step: Step, sums: Any, when: Any) -> Any:
        terms = self.weights[:, None] * (step.time / when) ** self.powers[:, None] * sums
        return np.where(step.time > 0, when ** (self.hurst - 0.5) * terms.sum(axis=0), 0)


@dataclass(frozen=True, eq=False)
class RoughVariance(Fused):
    """The rough Bergomi variance, followed by a decaying sum of its noise for each of `rates`.

    The inputs are the increment of that noise, and a second increment that stands for the noise's
    detail within the step.
    """

    rates: Floats
    weights: Floats
    xi0: float
    eta: float
    hurst: float
    unexplained: float
    exits: bool
    start: float = 0.0

    @property
    def width(self) -> int:
        return 1 + len(self.rates)

    @property
    def cost(self) -> float:
        return (_TERM_COST if self.exits else 2 * PASS_COST) * self.width

    def stage(self, out: int, rows: list[int]) -> Stage:
        noise, detail = rows
        return volterra.RoughVariance(out, noise, detail, **vars(self))

    def twin(self, step: Step, *inputs: Any) -> Any:
        (before, noise, detail), dt, eta, hurst = inputs, step.length, self.eta, self.hurst
        faded = self.rates[:, None] * dt
        sums = before[1:] * np.exp(-faded) - noise * np.expm1(-faded) / faded
        kernel = dt ** (hurst - 0.5)
        driver = (self.weights[:, None] * sums).sum(axis=0) + self.unexplained * kernel * detail
        exponent = eta * driver - eta**2 / 2 * (step.time - self.start) ** (2 * hurst)
        if self.exits:  # the last increment is two-valued, so cosh compensates it
            loading = eta * math.sqrt(2 * hurst) / (hurst + 0.5) * kernel
            exponent += loading**2 * dt / 2 - np.log(np.cosh(loading * noise))
        return np.vstack([before[0] if step.opening else self.xi0 * np.exp(exponent), sums])
