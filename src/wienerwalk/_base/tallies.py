"""Running sums over paths, and the method of control variates.

Controls C have known means μ. The estimate of E[Y] is mean(Y) - β·(mean(C) - μ), where β holds the
least-squares slopes of Y on C. Its error follows from the residual variance. See Glasserman (2004),
Monte Carlo Methods in Financial Engineering, section 4.1.

Batches are merged by the pairwise update of Chan, Golub and LeVeque (1979): their centred sums of
products add, plus d dᵀ n₁ n₂ / (n₁ + n₂), where d is the difference of their means.

Products are kept only with the controls, so the work is linear in the number of other columns. A
*crossed* tally counts every column as a control, and so has their whole covariance. Sums over paths
use `einsum`, never BLAS, whose threads could change the order of addition.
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
from .matrices import row_products
from .results import Estimate

# Fitted slopes bias a mean by about controls / n standard deviations. With this many paths
# for each control, that is a small share of its error.
_PATHS_PER_CONTROL = 500
# Fewer paths for each control suffice where independent scrambles then measure the remaining error.
_PATHS_PER_SLOPE = 100
# A control with a smaller standard deviation is left out. It may be rounding alone, as the change
# of B from one clock to the next is, and its mean is then far from 0 beside that deviation.
_LEAST_CONTROL_STD = 1e-10
# This is added to the diagonal of the controls' correlations, since two controls may be the same.
_RIDGE = 1e-12


def _centred(samples: Floats) -> tuple[Floats, Floats]:
    """Return each column's mean, and a row of its deviations from that."""
    # Measured from the first row, a constant column has exactly no variance.
    columns = np.subtract(checks.finite(samples).T, samples[:1].T, order="C")
    shift = columns.mean(axis=1)
    columns -= shift[:, None]
    return samples[0] + shift, columns


@dataclass(frozen=True)
class Tally:
    """The sums over a sample of n paths, with an entry or a row for each of its columns.

    The last columns are control variates, whose true means are known. All sums are of deviations
    from the mean. For `fourths` and `offsets`, that is the mean of the path's own batch. A
    `crossed` tally leaves those two empty.

    Attributes:
        squares: the sums of squared deviations.
        fourths: the sums of their fourth powers.
        offsets: the sums within each *replicate*. Paths are dealt to the replicates in turn.
        across: the sums of products with each control.
    """

    n: int
    mean: Floats
    squares: Floats
    fourths: Floats
    offsets: Floats
    across: Floats

    def __post_init__(self) -> None:
        checks.finite(self.squares)

    @classmethod
    def of(cls, samples: Floats, replicates: int, controls: int) -> Tally:
        """Return the tally of samples shaped (n, columns), whose last columns are the controls."""
        mean, columns = _centred(samples)
        columns = np.pad(columns, ((0, 0), (0, -len(samples) % replicates)))
        offsets = columns.reshape(len(columns), -1, replicates).sum(axis=1)
        across = np.einsum("in,jn->ij", columns, columns[len(columns) - controls :])
        with np.errstate(over="ignore"):
            squares, fourths = ((columns**power).sum(axis=1) for power in (2, 4))
        return cls(len(samples), mean, squares, fourths, offsets, across)

    @classmethod
    def crossed(cls, samples: Floats) -> Tally:
        """Return the means of samples shaped (n, columns), and the products of all the columns."""
        mean, columns = _centred(samples)
        across = np.einsum("in,jn->ij", columns, columns)
        return cls(len(samples), mean, across.diagonal(), np.empty(0), np.empty(0), across)

    def merged(self, other: Tally) -> Tally:
        n, gap = self.n + other.n, other.mean - self.mean
        between = gap * (self.n * other.n / n)
        mean = self.mean + gap * (other.n / n)
        squares = self.squares + other.squares + between * gap
        fourths, offsets = self.fourths + other.fourths, self.offsets + other.offsets
        across = self.across + other.across + np.outer(between, gap[self.controls])
        return Tally(n, mean, squares, fourths, offsets, across)

    def with_sums(self, target: slice, source: slice, weights: Floats) -> Tally:
        """Return the tally with each row of `weights` times the `source` columns added to a target.

        The new columns' squares are estimated from their replicates, and their tails are taken to
        be as heavy as those of their parts.
        """
        mean, squares, fourths = self.mean.copy(), self.squares.copy(), self.fourths.copy()
        offsets, across, count = self.offsets.copy(), self.across.copy(), self.offsets.shape[1]
        mean[target] += np.einsum("ts,s", weights, self.mean[source])
        offsets[target] += row_products(weights, self.offsets[source].T)
        across[target] = 0
        heaviness = self.fourths / np.maximum(self.squares, checks.TINY)
        parts, heavy = (
            x[target] + np.einsum("ts,ts,s->t", weights, weights, x[source])
            for x in (self.squares, heaviness)
        )
        squares[target] = (offsets[target] ** 2).sum(axis=1) * count / (count - 1)
        fourths[target] = squares[target] ** 2 * heavy / np.maximum(parts, checks.TINY)
        return Tally(self.n, mean, squares, fourths, offsets, across)

    def estimate(self, columns: slice, weights: Any, clock: Clock | None) -> Estimate:
        """Estimate the mean of these columns' weighted sum, or of one for each row of `weights`.

        For several columns, the tally must be `crossed`.
        """
        mean, divisor = self.mean[columns], (self.n - 1) * self.n
        if len(mean) == 1 and np.ndim(weights) <= 1:  # the usual case, in plain floats for speed
            weight = np.asarray(weights).item()
            error = abs(weight) * math.sqrt(max(self.squares[columns].item(), 0) / divisor)
            return Estimate(weight * mean.item(), error, self.n, clock)
        assert self.across.shape[1] == len(self.mean)
        products = self.across[columns, columns]
        squares = np.einsum("...i,...i", np.einsum("...i,ij", weights, products), weights)
        errors = np.sqrt(np.maximum(squares, 0) / divisor)
        return Estimate(np.einsum("...i,i", weights, mean), errors, self.n, clock)

    @property
    def controls(self) -> slice:
        return slice(len(self.mean) - self.across.shape[1], None)

    def _varied(self) -> Any:
        """Return which controls vary by more than rounding."""
        return self.squares[self.controls] > self.n * _LEAST_CONTROL_STD**2

    def _solved(self, rows: Floats) -> Floats:
        """Return each row times the inverse of the matrix of products of the controls that vary."""
        sizes = np.where(self._varied(), np.sqrt(self.squares[self.controls]), np.inf)
        correlations = self.across[self.controls] / sizes / sizes[:, None]
        correlations += _RIDGE * np.eye(len(sizes))
        return np.asarray(np.linalg.solve(correlations, (rows / sizes).T).T / sizes)

    def slopes(self, columns: slice) -> Floats:
        """Return a row of regression slopes on the controls for each column, or 0 on few paths."""
        across = self.across[columns]
        enough = 0 < across.shape[1] <= self.n / _PATHS_PER_SLOPE
        return self._solved(across) if enough else np.zeros(across.shape)

    def controlled(self, columns: slice, means: Floats) -> tuple[Floats, Floats]:
        """Return these columns' control-variate estimates and their standard errors.

        `means` holds the controls' true means. The paths must be independent. With too few paths
        for each control, the plain means and errors are returned.
        """
        mean, squares = self.mean[columns], self.squares[columns]
        n_controls = np.count_nonzero(self._varied()) if self.n >= _PATHS_PER_CONTROL else 0
        if not 0 < n_controls <= self.n / _PATHS_PER_CONTROL:
            return mean, np.sqrt(squares / ((self.n - 1) * self.n))
        gaps, across = self.mean[self.controls] - means, self.across[columns]
        solved = self._solved(np.vstack([gaps, across]))
        residual = (squares - (solved[1:] * across).sum(axis=1)).clip(0)
        # The slopes' own errors count for much if a heavy tail has left a control far from its
        # mean. And however well the controls fit, one path in n might have shown otherwise.
        residual = residual * (1 + self.n * float((gaps * solved[0]).sum())) + squares / self.n
        errors = np.sqrt(residual / ((self.n - 1 - n_controls) * self.n))
        return mean - np.einsum("ic,c->i", solved[1:], gaps), errors


@dataclass(frozen=True)
class Figures:
    """A sample's crossed tally, together with its columns' names and its clock."""

    tally: Tally
    layout: Layout
    clock: Clock

    def estimate(self, name: str, weights: Any = 1.0) -> Estimate:
        """Estimate the mean of the named column, or of a weighted sum of the named group."""
        return self.tally.estimate(self.layout[name], weights, self.clock)
