"""Correlated noises, made from independent factors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Floats
from .._core import linalg
from .._graph.nodes import ZERO, Node, total, weighted
from .._graph.program import Program

_ROUNDING = 1e-10  # by which a computed correlation matrix may miss being one
SINGULAR = 1e-5  # an asset with less than this share of its vol to itself is redundant


def check_correlation(given: ArrayLike, n: int) -> tuple[tuple[float, ...], ...]:
    matrix = checks.array("correlation", given)
    if matrix.ndim == 0 and n > 1:
        rho = float(matrix)
        _require_semidefinite(min(1 - rho, 1 + (n - 1) * rho))
        return tuple((rho,) * k + (1.0,) + (rho,) * (n - 1 - k) for k in range(n))
    if matrix.shape != (n, n):
        raise ValueError(
            f"correlation must be a {n} by {n} matrix, a row for each asset, "
            f"but has shape {matrix.shape}."
        )
    misses = np.abs(matrix - matrix.T).max(), np.abs(np.diagonal(matrix) - 1).max()
    if max(misses) > _ROUNDING:
        raise ValueError("correlation must be symmetric, with ones on its diagonal.")
    _require_semidefinite(np.linalg.eigvalsh(matrix)[0])
    return tuple(map(tuple, matrix.tolist()))


def _require_semidefinite(least_eigenvalue: float) -> None:
    if least_eigenvalue < -_ROUNDING:
        raise ValueError(
            "correlation must be positive semidefinite, but has the eigenvalue "
            f"{least_eigenvalue:.3g}. Pass the nearest correlation matrix."
        )


class Noises(NamedTuple):
    """Correlated noises W = L B, where `mixing` is L, the `correlation`'s lower Cholesky factor.

    Both are None for independent noises. `equal` says whether all pairs have one correlation.
    """

    correlation: Floats | None
    mixing: Floats | None
    equal: bool

    @classmethod
    def of(cls, checked: ArrayLike | None) -> Noises:
        if checked is None:
            return cls(None, None, True)
        correlation, mixing = np.array(checked), np.array(checked)
        linalg.cholesky(mixing)
        pairs = correlation[~np.eye(len(correlation), dtype=bool)]
        return cls(correlation, mixing, bool((pairs == correlation[0, -1]).all()))

    @property
    def singular(self) -> bool:
        return self.mixing is not None and bool(self.mixing.diagonal().min() < SINGULAR)

    @property
    def differentiated(self) -> frozenset[str]:
        """The argument that `built` prepares a derivative in, if that exists."""
        return frozenset() if self.singular else frozenset({"correlation"})

    def built(self, program: Program, count: int | None = None) -> list[Node]:
        """Return the increments of W in this program, from all its factors or the first `count`."""
        increments = program.increments[:count]
        noises = self.mixed(increments)
        return program.correlated(noises, lambda: self._duals(noises, increments))

    def _duals(self, noises: list[Node], increments: list[Node]) -> list[Node]:
        """Return the inverse of the correlation matrix times the noises."""
        assert self.correlation is not None
        assert self.mixing is not None
        if not self.equal:
            return [weighted(row, increments) for row in np.linalg.inv(self.mixing).T.tolist()]
        rho, n = float(self.correlation[0, 1]), len(noises)
        common = total(noises) * (-rho / (1 + (n - 1) * rho))
        return [(noise + common) * (1 / (1 - rho)) for noise in noises]

    def mixed(self, increments: list[Node]) -> list[Node]:
        """Return L times the increments.

        If all correlations are equal, so are the entries of a column of L below its diagonal, and
        the rows share one running sum.
        """
        if (mixing := self.mixing) is None:
            return increments
        if not self.equal:
            return [weighted(row, increments) for row in mixing.tolist()]
        noises, shared = [], ZERO
        columns = zip(mixing.diagonal(), mixing[-1], increments, strict=True)
        for diagonal, below, increment in columns:
            noises.append(shared + weighted([diagonal], [increment]))
            shared = shared + weighted([below], [increment])
        return noises
