"""Means and covariances of samples, and the estimates that follow from them.

Batches are merged by the pairwise update of Chan, Golub and LeVeque (1979): their centred sums of
products add, plus d dᵀ n₁ n₂ / (n₁ + n₂), where d is the difference of their means.

Sums over paths use `einsum`, never BLAS, whose threads could change the order of addition.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import checks
from .checks import Floats
from .clocks import Clock
from .layouts import Layout
from .results import Estimate


@dataclass(frozen=True)
class Moments:
    """The column means of a sample of n paths, and the centred sums of the columns' products."""

    n: int
    mean: Floats
    products: Floats

    def __post_init__(self) -> None:
        checks.finite(self.products)

    @classmethod
    def of(cls, samples: Floats) -> Moments:
        """Return the moments of samples shaped (n, columns)."""
        # Measured from the first row, a constant column has exactly no variance.
        columns = np.subtract(checks.finite(samples).T, samples[:1].T, order="C")
        shift = columns.mean(axis=1)
        columns -= shift[:, None]
        return cls(len(samples), samples[0] + shift, np.einsum("in,jn->ij", columns, columns))

    def merged(self, other: Moments) -> Moments:
        n, gap = self.n + other.n, other.mean - self.mean
        products = self.products + other.products + np.outer(gap, gap) * (self.n * other.n / n)
        return Moments(n, self.mean + gap * (other.n / n), products)

    def estimate(self, columns: slice, weights: Any, clock: Clock | None) -> Estimate:
        """Estimate the mean of these columns' weighted sum, or of one for each row of `weights`."""
        mean, products = self.mean[columns], self.products[columns, columns]
        divisor = (self.n - 1) * self.n
        if len(mean) == 1 and np.ndim(weights) <= 1:  # the usual case, in plain floats for speed
            weight = np.asarray(weights).item()
            error = abs(weight) * math.sqrt(max(products.item(), 0) / divisor)
            return Estimate(weight * mean.item(), error, self.n, clock)
        squares = np.einsum("...i,...i", np.einsum("...i,ij", weights, products), weights)
        errors = np.sqrt(np.maximum(squares, 0) / divisor)
        return Estimate(np.einsum("...i,i", weights, mean), errors, self.n, clock)


@dataclass(frozen=True)
class Figures:
    """A sample's moments, together with its columns' names and its clock."""

    moments: Moments
    layout: Layout
    clock: Clock

    def estimate(self, name: str, weights: Any = 1.0) -> Estimate:
        """Estimate the mean of the named column, or of a weighted sum of the named group."""
        return self.moments.estimate(self.layout[name], weights, self.clock)
