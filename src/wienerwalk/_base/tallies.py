"""Sums over paths that take time linear in the number of a sample's columns.

They use `einsum`, never BLAS, whose threads could change the order of addition.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import checks
from .checks import Floats

# Fitted slopes bias a mean by about controls / n standard deviations. With this many paths
# for each control, that is a small share of its error.
_PATHS_PER_CONTROL = 500
_PATHS_PER_SLOPE = 100  # where scrambles then measure what is left
# A control that varies less may be rounding alone, as the change of B from one clock to the next
# is. Its mean is then not 0, for its size.
_LEAST_SPREAD = 1e-10
_RIDGE = 1e-12  # on the controls' correlations, since two of them may be the same


@dataclass(frozen=True)
class Tally:
    """Of n paths, with a row for each column. The last columns are *controls*, whose true means
    are known. All sums are about the mean, those of `fourths` and `offsets` within each batch.

    Attributes:
        offsets: over each of some *replicates*, which take turns among the paths.
        across: of its products with each control.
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
        """From an array shaped (n, columns)."""
        # Measured from the first row, a constant column has exactly no variance.
        columns = np.subtract(checks.finite(samples).T, samples[:1].T, order="C")
        shift = columns.mean(axis=1)
        columns = np.pad(columns - shift[:, None], ((0, 0), (0, -len(samples) % replicates)))
        offsets = columns.reshape(len(columns), -1, replicates).sum(axis=1)
        across = np.einsum("in,jn->ij", columns, columns[len(columns) - controls :])
        with np.errstate(over="ignore"):
            squares, fourths = ((columns**power).sum(axis=1) for power in (2, 4))
        return cls(len(samples), samples[0] + shift, squares, fourths, offsets, across)

    def merged(self, other: Tally) -> Tally:
        n, gap = self.n + other.n, other.mean - self.mean
        between = gap * (self.n * other.n / n)
        return Tally(
            n,
            self.mean + gap * (other.n / n),
            self.squares + other.squares + between * gap,
            self.fourths + other.fourths,
            self.offsets + other.offsets,
            self.across + other.across + np.outer(between, gap[self.controls]),
        )

    @property
    def controls(self) -> slice:
        return slice(len(self.mean) - self.across.shape[1], None)

    def _varied(self) -> Any:
        return self.squares[self.controls] > self.n * _LEAST_SPREAD**2

    def _solved(self, rows: Floats) -> Floats:
        """Each row, times the inverse of the products of the controls that vary."""
        sizes = np.where(self._varied(), np.sqrt(self.squares[self.controls]), np.inf)
        correlations = self.across[self.controls] / sizes / sizes[:, None]
        correlations += _RIDGE * np.eye(len(sizes))
        return np.asarray(np.linalg.solve(correlations, (rows / sizes).T).T / sizes)

    def slopes(self, columns: slice) -> Floats:
        """Of these columns on the controls, a row for each. They are 0 on too few paths."""
        across = self.across[columns]
        enough = 0 < across.shape[1] <= self.n / _PATHS_PER_SLOPE
        return self._solved(across) if enough else np.zeros(across.shape)

    def controlled(self, columns: slice, means: Floats) -> tuple[Floats, Floats]:
        """The means of independent paths and their errors, with the controls regressed out."""
        mean, squares = self.mean[columns], self.squares[columns]
        used = np.count_nonzero(self._varied()) if self.n >= _PATHS_PER_CONTROL else 0
        if not 0 < used <= self.n / _PATHS_PER_CONTROL:
            return mean, np.sqrt(squares / ((self.n - 1) * self.n))
        gaps, across = self.mean[self.controls] - means, self.across[columns]
        solved = self._solved(np.vstack([gaps, across]))
        left = (squares - (solved[1:] * across).sum(axis=1)).clip(0)
        # The slopes' own errors count for much if a heavy tail has left a control far from its
        # mean. And however well the controls fit, one path in n might have shown otherwise.
        left = left * (1 + self.n * float((gaps * solved[0]).sum())) + squares / self.n
        errors = np.sqrt(left / ((self.n - 1 - used) * self.n))
        return mean - np.einsum("ic,c->i", solved[1:], gaps), errors
