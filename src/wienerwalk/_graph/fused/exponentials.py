"""The closed-form part of conditional Monte Carlo, for a sum of exponentials in one normal.

Given everything but the standard normal u along the conditioning direction, a sum of lognormal
prices is Σ cₖ exp(aₖ u). `Root` finds the u at which such a sum crosses a level. `PartialMean`
integrates the sum between two limits, as in the Black–Scholes formula:

    E[exp(a u); low < u < high] = exp(a² / 2) (Φ(high - a) - Φ(low - a)).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.checks import TINY
from ..._core import exponentials
from ..._core.lanes import Stage
from ..operations import EXP, PASS_COST, Operation, Step

# The engine's search for a root, by Halley's method, costs about this many passes over the terms.
_PASSES = 1.5
# The rough cost of one normal distribution function, in the units of `Operation.cost`.
_CDF_COST = 3.0
_SETTLED = 1e-7  # after a Newton step this short, about its square is left
_MOST_ITERATIONS = 64  # bisection alone would need about as many


@dataclass(frozen=True)
class _Exponentials(Operation):
    """The base of operations on a sum of exponential terms.

    Term k is `scales[k]` times an input, times exp(a u). Its *loading* a is `loadings[k]`, times
    another input if the loadings are `random`. These inputs come last: first those of all the
    terms' sizes, and then those of all their loadings.
    """

    scales: tuple[float, ...]
    loadings: tuple[float, ...]
    random: bool

    def split(self, inputs: Any) -> tuple[Any, Any, Any]:
        """Split the inputs into the leading ones, the terms' sizes, and any random loadings."""
        n = len(self.scales)
        first = len(inputs) - n * (1 + self.random)
        return inputs[:first], inputs[first : first + n], inputs[first + n :]

    def _terms(self, rows: list[int]) -> tuple[Any, ...]:
        """Return the arguments by which a Cython stage knows the terms."""
        _, sizes, factors = self.split(rows)
        sizes, factors = np.array(sizes, np.intc), np.array(factors, np.intc)
        return sizes, np.array(self.scales), np.array(self.loadings), factors

    def _values(self, inputs: Any) -> list[tuple[Any, Any]]:
        """Return each term's size at u = 0, and its loading."""
        _, sizes, factors = self.split(inputs)
        parts = zip(self.scales, sizes, self.loadings, factors or [1] * len(sizes), strict=True)
        return [(scale * size, loading * factor) for scale, size, loading, factor in parts]


class Root(_Exponentials):
    """The value of u above which the terms and the first input add up to more than 0.

    The terms' inputs are positive. Every positive part of the sum has a larger loading than every
    negative part, so the sum changes sign at most once.
    """

    @property
    def cost(self) -> float:
        return _PASSES * (len(self.scales) * (EXP.cost + 4 * PASS_COST) + 8 * EXP.cost)

    def stage(self, out: int, rows: list[int]) -> Stage:
        return exponentials.Root(out, rows[0], *self._terms(rows))

    def twin(self, step: Step, *inputs: Any) -> Any:
        """Take Newton's steps on the log of the positive part over the negative one."""
        rest, *rows = np.broadcast_arrays(*map(np.atleast_1d, inputs))
        _, sizes, factors = map(np.array, self.split(rows))
        scales, loadings = (np.array(numbers)[:, None] for numbers in (self.scales, self.loadings))
        sizes, loadings = sizes * np.abs(scales), loadings * (factors if self.random else 1)
        sides, reach = 1.0 * np.array([scales[:, 0] > 0, scales[:, 0] < 0]), exponentials.REACH
        u, low, high = (np.full(rest.shape, start) for start in (0.0, -2 * reach, 2 * reach))
        for _ in range(_MOST_ITERATIONS):
            terms = sizes * np.exp(loadings * u)
            parts = sides @ terms + np.maximum([rest, -rest], 0) + TINY
            growths = sides @ (terms * loadings) / parts
            change = np.diff(np.log(parts), axis=0)[0] / np.maximum(growths[0] - growths[1], TINY)
            low, high = np.where(change > 0, u, low), np.where(change < 0, u, high)
            guess = np.clip(u + change, -reach, reach)
            if not (unsettled := np.abs(guess - u) > _SETTLED).any():
                return guess
            u = np.where(unsettled & ((guess <= low) | (high <= guess)), (low + high) / 2, guess)
        return u


@dataclass(frozen=True)
class PartialMean(_Exponentials):
    """The expectation of the terms' sum times the indicator that u lies between two limits.

    `low` and `high` say which limits are finite. Those limits are the first inputs, in that order.
    """

    low: bool
    high: bool

    @property
    def cost(self) -> float:
        return len(self.scales) * (_CDF_COST * (self.low + self.high) + 3 * PASS_COST)

    def stage(self, out: int, rows: list[int]) -> Stage:
        low, high = rows[0] if self.low else -1, rows[self.low] if self.high else -1
        return exponentials.PartialMean(out, low, high, *self._terms(rows))

    def twin(self, step: Step, *inputs: Any) -> Any:
        low, high = inputs[0] if self.low else -np.inf, inputs[self.low] if self.high else np.inf
        total, erfc = 0.0, np.vectorize(math.erfc)
        for size, a in self._values(inputs):
            side = np.where(high < a, -1, 1) / math.sqrt(2)  # the nearer tail keeps its digits
            tails = [erfc(side * (end - a)) / 2 for end in (low, np.maximum(low, high))]
            total = total + size * np.exp(a * a / 2) * np.abs(tails[0] - tails[1])
        return total
