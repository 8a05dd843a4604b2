"""Means and covariances of samples, and the estimates that follow from them.

Sums over paths use `einsum`, never BLAS, whose threads could change the order of addition.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from . import checks
from .checks import Floats
from .clocks import Clock
from .results import Estimate


@dataclass(frozen=True)
class Moments:
    """Of n rows: each column's mean, and the centred sums of their products."""

    n: int
    mean: Floats
    products: Floats

    def __post_init__(self) -> None:
        checks.finite(self.products)

    @classmethod
    def of(cls, samples: Floats) -> Moments:
        """From an array shaped (n, columns)."""
        # Measured from the first row, a constant column has exactly no variance.
        columns = np.subtract(checks.finite(samples).T, samples[:1].T, order="C")
        shift = columns.mean(axis=1)
        columns -= shift[:, None]
        return cls(len(samples), samples[0] + shift, np.einsum("in,jn->ij", columns, columns))

    def merged(self, other: Moments) -> Moments:
        n, gap = self.n + other.n, other.mean - self.mean
        between = np.outer(gap, gap) * (self.n * other.n / n)
        return Moments(n, self.mean + gap * (other.n / n), self.products + other.products + between)

    def estimate(
        self, weights: Floats, clock: Clock, controls: Mapping[int, float] | None = None
    ) -> Estimate:
        """The mean of `weights` times the columns: a float, or an array if `weights` has rows.

        `controls` gives the known means of other columns, which are regressed out.
        """
        rows = weights.reshape(-1, len(self.mean))
        mixed = np.einsum("ai,ij->aj", rows, self.products)
        value, squares = (rows * self.mean).sum(axis=1), (mixed * rows).sum(axis=1)
        squares = np.maximum(squares, 0)
        known = {k: mean for k, mean in (controls or {}).items() if self.products[k, k] > 0}
        freedom = self.n - 1
        # Fitted slopes bias the mean by about controls / n standard deviations.
        if known and self.n >= 500 * len(known):
            used = list(known)
            size = np.sqrt(np.diagonal(self.products)[used])
            correlation = self.products[np.ix_(used, used)] / np.outer(size, size)
            covariances = mixed[:, used] / size
            slopes = np.linalg.solve(correlation + 1e-12 * np.eye(len(used)), covariances.T).T
            value = value - (slopes * (self.mean[used] - list(known.values())) / size).sum(axis=1)
            left = np.maximum(squares - (slopes * covariances).sum(axis=1), 0)
            # However well the controls fit, one path in n might have shown otherwise.
            squares, freedom = left + squares / self.n, freedom - len(used)
        stderr = np.sqrt(squares / freedom / self.n)
        if weights.ndim == 1:
            return Estimate(float(value[0]), float(stderr[0]), self.n, clock)
        return Estimate(value, stderr, self.n, clock)

    def column(self, index: int, clock: Clock) -> Estimate:
        return self.estimate(np.eye(len(self.mean))[index], clock)
