"""Means and covariances of samples, and the estimates that follow from them.

Sums over paths use `einsum`, never BLAS, whose threads could change the order of addition.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from . import checks
from .checks import Floats
from .clocks import Clock
from .layouts import Layout
from .results import Estimate

# Fitted slopes bias a mean by about controls / n standard deviations. With this many paths
# for each control, that is a small share of its error.
_PATHS_PER_CONTROL = 500
_PATHS_PER_SLOPE = 100  # where scrambles then measure what is left
# A control that varies less may be rounding alone, as the change of B from one clock to the next
# is. Its mean is then not 0, for its size.
_LEAST_SPREAD = 1e-10
_RIDGE = 1e-12  # on the controls' correlations, since two of them may be the same


@dataclass(frozen=True)
class Moments:
    """Of n paths: each column's mean, and the centred sums of their products.

    `fitted` degrees of freedom have been spent on controls.
    """

    n: int
    mean: Floats
    products: Floats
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

    def merged(self, other: Moments) -> Moments:
        n, gap = self.n + other.n, other.mean - self.mean
        products = self.products + other.products + np.outer(gap, gap) * (self.n * other.n / n)
        return Moments(n, self.mean + gap * (other.n / n), products)

    def _varied(self, controls: slice) -> Any:
        return self.products.diagonal()[controls] > self.n * _LEAST_SPREAD**2

    def controlled(self, controls: slice, means: Floats) -> Moments:
        """With those columns regressed out, whose true `means` are known."""
        if self.n < _PATHS_PER_CONTROL:
            return self
        varied = self._varied(controls).nonzero()[0]
        if not 0 < len(varied) <= self.n / _PATHS_PER_CONTROL:
            return self
        used = varied + controls.start
        covariances = self.products[used]
        among = covariances[:, used]
        among.flat[:: len(used) + 1] *= 1 + _RIDGE
        sizes = np.sqrt(among.diagonal())[:, None]
        gaps = self.mean[used] - means[varied]
        solved = (
            np.linalg.solve(among / sizes / sizes.T, np.column_stack([covariances, gaps]) / sizes)
            / sizes
        )
        mean = self.mean - np.einsum("ci,c->i", solved[:, :-1], gaps)
        left = self.products - np.einsum("ci,cj->ij", solved[:, :-1], covariances)
        # The slopes' own errors count for much if a heavy tail has left a control far from its
        # mean.
        left *= 1 + self.n * float((gaps * solved[:, -1]).sum())
        # However well the controls fit, one path in n might have shown otherwise.
        return Moments(self.n, mean, left + self.products / self.n, len(used))

    def slopes(self, columns: slice, controls: slice) -> Floats:
        """Of these columns on the controls, a row for each. They are 0 on too few paths."""
        among, across = self.products[controls, controls], self.products[controls, columns]
        if not 0 < len(among) <= self.n / _PATHS_PER_SLOPE:
            return np.zeros(across.T.shape)
        sizes = np.where(self._varied(controls), np.sqrt(among.diagonal()), np.inf)[:, None]
        correlations = among / sizes / sizes.T + _RIDGE * np.eye(len(among))
        return np.asarray(np.linalg.solve(correlations, across / sizes) / sizes).T

    def estimate(self, columns: slice, weights: Any, clock: Clock | None) -> Estimate:
        """The mean of `weights` times these columns: a float, or an array if `weights` has rows."""
        mean, products = self.mean[columns], self.products[columns, columns]
        divisor = (self.n - 1 - self.fitted) * self.n
        if len(mean) == 1 and np.ndim(weights) <= 1:  # the usual case, in plain floats for speed
            weight = np.asarray(weights).item()
            error = abs(weight) * math.sqrt(max(products.item(), 0) / divisor)
            return Estimate(weight * mean.item(), error, self.n, clock)
        squares = np.einsum("...i,...i", np.einsum("...i,ij", weights, products), weights)
        errors = np.sqrt(np.maximum(squares, 0) / divisor)
        return Estimate(np.einsum("...i,i", weights, mean), errors, self.n, clock)


class Tally(NamedTuple):
    """Moments, with each column's centred sum of fourth powers, and its centred sum over each of
    some *replicates*, which take turns among the paths. Those are centred within a batch."""

    moments: Moments
    fourths: Floats
    offsets: Floats

    @classmethod
    def of(cls, samples: Floats, replicates: int) -> Tally:
        moments = Moments.of(samples)
        centred = np.pad((samples - moments.mean).T, ((0, 0), (0, -len(samples) % replicates)))
        with np.errstate(over="ignore"):
            fourths = (centred**4).sum(axis=1)
        return cls(moments, fourths, centred.reshape(len(centred), -1, replicates).sum(axis=1))

    def merged(self, other: Tally) -> Tally:
        moments = self.moments.merged(other.moments)
        return Tally(moments, self.fourths + other.fourths, self.offsets + other.offsets)


@dataclass(frozen=True)
class Figures:
    """Moments whose columns have names."""

    moments: Moments
    layout: Layout
    clock: Clock

    def estimate(self, name: str, weights: Any = 1.0) -> Estimate:
        """Of a single column, or of `weights` times a group of them."""
        return self.moments.estimate(self.layout[name], weights, self.clock)
