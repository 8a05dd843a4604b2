"""Operations on a sum of exponentials in one standard normal, u."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from ..._core import exponentials
from ..._core.lanes import Stage
from ..operations import EXP, PASS_COST, Operation, Step

_ROUNDS = 3  # that Newton's method usually takes after its first, free one
_CDF_COST = 3.0
_HALVINGS = 60


@dataclass(frozen=True)
class _Exponentials(Operation):
    """Term k is `scales[k]` times an input, times exp(a u). Its *loading* a is `loadings[k]`, times
    another input if they are `random`. Those inputs come last: all the first kind, then the second.
    """

    scales: tuple[float, ...]
    loadings: tuple[float, ...]
    random: bool

    def split(self, inputs: Any) -> tuple[Any, Any, Any]:
        """The leading inputs, the terms' own, and their loadings' if those are random."""
        n = len(self.scales)
        first = len(inputs) - n * (1 + self.random)
        return inputs[:first], inputs[first : first + n], inputs[first + n :]

    def _terms(self, rows: list[int]) -> tuple[Any, ...]:
        _, own, spreads = self.split(rows)
        own, spreads = np.array(own, np.intc), np.array(spreads, np.intc)
        return own, np.array(self.scales), np.array(self.loadings), spreads

    def _values(self, inputs: Any) -> list[tuple[Any, Any]]:
        """Each term's size at u = 0, and its loading."""
        _, own, spreads = self.split(inputs)
        parts = zip(self.scales, own, self.loadings, spreads or [1] * len(own), strict=True)
        return [(scale * size, loading * spread) for scale, size, loading, spread in parts]


class Root(_Exponentials):
    """The u from which the terms and the first input add up to more than 0.

    The terms' inputs are positive. The loadings of all that adds exceed those of all that takes.
    """

    @property
    def cost(self) -> float:
        return _ROUNDS * (len(self.scales) * (EXP.cost + 3 * PASS_COST) + 8 * EXP.cost)

    def stage(self, out: int, rows: list[int]) -> Stage:
        return exponentials.Root(out, rows[0], *self._terms(rows))

    def twin(self, step: Step, *inputs: Any) -> Any:
        u, *rows = np.broadcast_arrays(0.0, inputs[0], *chain(*self._values(inputs)))
        rest, sizes, loadings = rows[0], np.array(rows[1::2]), np.array(rows[2::2])
        for k in range(1, _HALVINGS):
            total = rest + (sizes * np.exp(loadings * u)).sum(axis=0)
            u = u + np.where(total > 0, -1, 1) * exponentials.REACH / 2**k
        return u


@dataclass(frozen=True)
class PartialMean(_Exponentials):
    """The mean of the terms' sum, counting only where u lies between its limits. Those that it has,
    the `low` and then the `high`, are its first inputs."""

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
