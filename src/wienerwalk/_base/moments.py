"""Means and covariances of samples, and the estimates that follow from them.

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

# Fitted slopes bias a mean by about controls / n standard deviations. With this many replicates
# for each control, that is a small share of its error.
_REPLICATES_PER_CONTROL = 500
_RIDGE = 1e-12  # on the controls' correlations, since two of them may be the same


@dataclass(frozen=True)
class Moments:
    """Of n independent *replicates*: each column's mean, and the centred sums of their products.

    A replicate is the mean over `size` paths, which may depend on each other. Errors come from the
    spread between replicates alone. `fitted` degrees of freedom have been spent on controls.
    """

    n: int
    mean: Floats
    products: Floats
    size: int = 1
    fitted: int = 0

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

    @property
    def n_paths(self) -> int:
        return self.n * self.size

    def as_replicate(self) -> Moments:
        """All of these paths as one replicate."""
        return Moments(1, self.mean, np.zeros_like(self.products), self.n_paths)

    def merged(self, other: Moments) -> Moments:
        n, gap = self.n + other.n, other.mean - self.mean
        products = self.products + other.products + np.outer(gap, gap) * (self.n * other.n / n)
        return Moments(n, self.mean + gap * (other.n / n), products, self.size)

    def controlled(self, controls: slice, means: Floats) -> Moments:
        """With those columns regressed out, whose true `means` are known."""
        if self.n < _REPLICATES_PER_CONTROL:
            return self
        varied = self.products.diagonal()[controls].nonzero()[0]
        if not 0 < len(varied) <= self.n / _REPLICATES_PER_CONTROL:
            return self
        used = varied + controls.start
        covariances = self.products[used]
        among = covariances[:, used]
        among.flat[:: len(used) + 1] *= 1 + _RIDGE
        sizes = np.sqrt(among.diagonal())[:, None]
        slopes = np.linalg.solve(among / sizes / sizes.T, covariances / sizes) / sizes
        mean = self.mean - np.einsum("ci,c->i", slopes, self.mean[used] - means[varied])
        left = self.products - np.einsum("ci,cj->ij", slopes, covariances)
        # However well the controls fit, one replicate in n might have shown otherwise.
        return Moments(self.n, mean, left + self.products / self.n, self.size, len(used))

    def estimate(self, columns: slice, weights: Any, clock: Clock) -> Estimate:
        """The mean of `weights` times these columns: a float, or an array if `weights` has rows."""
        mean, products = self.mean[columns], self.products[columns, columns]
        divisor = (self.n - 1 - self.fitted) * self.n
        if len(mean) == 1 and np.ndim(weights) <= 1:  # the usual case, in plain floats for speed
            weight = np.asarray(weights).item()
            error = abs(weight) * math.sqrt(max(products.item(), 0) / divisor)
            return Estimate(weight * mean.item(), error, self.n_paths, clock)
        squares = np.einsum("...i,...i", np.einsum("...i,ij", weights, products), weights)
        errors = np.sqrt(np.maximum(squares, 0) / divisor)
        return Estimate(np.einsum("...i,i", weights, mean), errors, self.n_paths, clock)


@dataclass(frozen=True)
class Figures:
    """Moments whose columns have names."""

    moments: Moments
    layout: Layout
    clock: Clock

    def estimate(self, name: str, weights: Any = 1.0) -> Estimate:
        """Of a single column, or of `weights` times a group of them."""
        return self.moments.estimate(self.layout[name], weights, self.clock)
