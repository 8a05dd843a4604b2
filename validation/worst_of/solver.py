"""Worst-of notes by finite differences, with no code of the library's.

A note pays by the band that the worst asset is in on each date. So it is a sum of products of
events "all assets are above a level on this date", and each product's chance is a product over
independent *blocks* of assets. A block has at most two state variables: one or two assets with
local vols, or one with Heston's variance.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

_IMPLICIT = 1 - 1 / math.sqrt(2)  # of a two-stage step that is L-stable and of the second order
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


class Asset(NamedTuple):
    """`vol` is a function of the price, or else Heston's (v0, kappa, theta, vol of vol, rho)."""

    spot: float
    vol: Any
    cash: dict[float, float]


class Note(NamedTuple):
    """`value` takes the worst on each date. It is constant between `levels`, except that it is
    linear in the last value below the lowest of them."""

    dates: Sequence[float]
    levels: Sequence[float]
    value: Callable[[Sequence[float]], float]


def _differences(x: np.ndarray) -> tuple[Any, Any]:
    first, second = np.gradient(np.eye(len(x)), x, axis=0, edge_order=2), np.zeros((len(x),) * 2)
    for i, (below, above) in enumerate(itertools.pairwise(np.diff(x)), 1):
        weights = 2 / np.array([below, above]) / (below + above)
        second[i, i - 1 : i + 2] = weights[0], -weights.sum(), weights[1]
    return sparse.csr_array(first), sparse.csr_array(second)


@dataclass
class Block:
    """The mesh has about `points` along each price, and `steps` from each date to the next."""

    assets: Sequence[Asset]
    correlation: float
    rate: float
    horizon: float
    points: int
    steps: int

    def __post_init__(self) -> None:
        first, self.axes, self.centre = self.assets[0], [], []
        for asset in self.assets:
            vol = asset.vol(asset.spot) if callable(asset.vol) else math.sqrt(max(asset.vol[:3:2]))
            even = vol * math.sqrt(self.horizon) / 2
            places = np.linspace(-1, 1, self.points + 1) * math.asinh(18)
            self.axes.append(math.log(asset.spot) + even * np.sinh(places))
            self.centre.append(self.points // 2)
        if not callable(first.vol):
            v0, now = first.vol[0], self.points // 8
            self.axes.append(
                v0 * (np.sinh(np.arange(4 * now + 1) / now * 0.8) / math.sinh(0.8)) ** 1.5
            )
            self.centre.append(now)
        self.grids = [grid.ravel() for grid in np.meshgrid(*self.axes, indexing="ij")]
        pairs = [_differences(axis) for axis in self.axes]
        self.first = [self._along(k, pair[0]) for k, pair in enumerate(pairs)]
        self.second = [self._along(k, pair[1]) for k, pair in enumerate(pairs)]

    def _along(self, axis: int, matrix: Any) -> Any:
        if len(self.axes) == 1:
            return matrix
        other = sparse.identity(len(self.axes[1 - axis]))
        return sparse.csr_array(sparse.kron(*((other, matrix) if axis else (matrix, other))))

    def generator(self) -> Any:
        first, rho, inside = self.assets[0], self.correlation, 1.0
        if callable(first.vol):
            vols = [a.vol(np.exp(x)) for a, x in zip(self.assets, self.grids, strict=True)]
            drifts = [self.rate - vol**2 / 2 for vol in vols]
        else:
            (_, kappa, theta, vol_of_vol, rho), v = first.vol, self.grids[1]
            vols, drifts = [v**0.5, vol_of_vol * v**0.5], [self.rate - v / 2, kappa * (theta - v)]
        parts = [*zip(drifts, self.first, strict=True)]
        parts += [(vol**2 / 2, second) for vol, second in zip(vols, self.second, strict=True)]
        if len(vols) == 2:
            parts.append((rho * vols[0] * vols[1], self.first[0] @ self.first[1]))
        for grid in self.grids[: len(self.assets)]:
            inside = inside * (grid.min() < grid) * (grid < grid.max())
        return sum(sparse.diags(inside * factor) @ matrix for factor, matrix in parts)

    def _drop(self, time: float) -> Any:
        matrix = sparse.identity(len(self.grids[0]))
        for k, (asset, x) in enumerate(zip(self.assets, self.axes, strict=False)):
            after = np.log(np.maximum(np.exp(x) - asset.cash.get(time, 0), np.exp(x[0])))
            rows = np.zeros((len(x), len(x)))
            for i, start in enumerate((x.searchsorted(after) - 2).clip(0, len(x) - 4)):
                powers = np.vander(x[start : start + 4] - after[i], increasing=True)
                rows[i, start : start + 4] = np.linalg.inv(powers)[0]
            matrix = matrix @ self._along(k, sparse.csr_array(rows))
        return matrix

    def carried(self, columns: np.ndarray, start: float, end: float, forward: bool) -> np.ndarray:
        """Return weights on the states carried to `end`, or else values carried back to `start`."""
        paid = sorted({t for asset in self.assets for t in asset.cash if start < t <= end})
        spans = [*itertools.pairwise(sorted({start, *paid, end}))]
        generator = self.generator().T if forward else self.generator()
        for a, b in spans if forward else spans[::-1]:
            if b in paid and not forward:
                columns = self._drop(b) @ columns
            implicit = sparse.identity(len(columns)) - _IMPLICIT * (b - a) / self.steps * generator
            solve = splu(sparse.csc_array(implicit)).solve
            for _ in range(self.steps):
                columns = solve(columns + (1 / _IMPLICIT - 1) * (solve(columns) - columns))
            if b in paid and forward:
                columns = self._drop(b).T @ columns
        return columns

    def above(self, levels: Sequence[float]) -> np.ndarray:
        """Return, for each level, the share of each node's hat in which all assets are above it."""
        shares, logs = 1.0, np.log(np.maximum(levels, 1e-300))
        for k, x in enumerate(self.axes[: len(self.assets)]):
            places = np.interp(logs, x, np.arange(len(x)), left=-1, right=len(x))
            u = (np.arange(len(x))[:, None] - places).clip(-1, 1)
            own = 1 / 2 + u - u * np.abs(u) / 2
            shares = shares * own[self.axes[k].searchsorted(self.grids[k])]
        return shares

    def chances(self, dates: Sequence[float], levels: Any, last_levels: Any) -> dict[tuple, Any]:
        """Return each sequence of levels' chance and its derivatives, keyed as in `figures`."""
        at_the_spots, operators = (
            np.zeros(len(self.grids[0])),
            {(): sparse.identity(len(self.grids[0]))},
        )
        at_the_spots[np.ravel_multi_index(self.centre, [len(axis) for axis in self.axes])] = 1
        for k, asset in enumerate(self.assets):
            operators[(k,)] = self.first[k] / asset.spot
            operators[k, k] = (self.second[k] - self.first[k]) / asset.spot**2
        if len(self.assets) == 2:
            operators[0, 1] = operators[(0,)] @ operators[(1,)]
        weights = np.column_stack([operator.T @ at_the_spots for operator in operators.values()])
        for start, end in itertools.pairwise([0, *dates[:-1]]):
            weights = self.carried(weights, start, end, forward=True)
            weights = (weights[:, :, None] * self.above(levels)[:, None]).reshape(len(weights), -1)
        values = self.carried(self.above(last_levels), dates[-2], dates[-1], forward=False)
        return dict(zip(operators, (weights.T @ values).reshape(len(operators), -1), strict=True))


def _coefficients(note: Note) -> tuple[np.ndarray, np.ndarray]:
    """Return the last date's levels, and the note's weight on each sequence of levels."""
    levels, lowest = np.array([0, *note.levels]), note.levels[0]
    inside = np.append(levels[:-1] + np.diff(levels) / 2, 2 * levels[-1])
    ends = np.append(inside, lowest / 4)
    paths = itertools.product(*[inside] * (len(note.dates) - 1), ends)
    values = np.reshape(
        [note.value(path) for path in paths], (*[len(levels)] * (len(note.dates) - 1), -1)
    )
    slopes = (values[..., :1] - values[..., -1:]) / (lowest / 4)
    # Below the lowest level, the worst is that level's integral of the events "above y".
    at_zero, values = values[..., :1] - slopes * lowest / 2, values[..., :-1]
    values[..., :1] = at_zero + slopes * lowest
    weights = np.concatenate([at_zero, np.diff(values), slopes * _WEIGHTS * lowest / 2], axis=-1)
    for axis in range(len(note.dates) - 1):
        weights = np.diff(weights, axis=axis, prepend=0)
    return np.append(levels, (_NODES + 1) * lowest / 2), weights.ravel()


def figures(note: Note, blocks: Sequence[Block]) -> dict[tuple, float]:
    """Return the price under (), each delta under (i,), and each gamma under (i, j) for i ≤ j."""
    last_levels, weights = _coefficients(note)
    chances = [block.chances(note.dates, [0, *note.levels], last_levels) for block in blocks]
    owners = [(b, k) for b, block in enumerate(blocks) for k in range(len(block.assets))]
    found = {}
    for order in range(3):
        for assets in itertools.combinations_with_replacement(range(len(owners)), order):
            own = [
                tuple(owners[i][1] for i in assets if owners[i][0] == b) for b in range(len(blocks))
            ]
            found[assets] = float(
                weights @ math.prod(c[key] for c, key in zip(chances, own, strict=True))
            )
    return found
