"""Pilot runs: small trial samples that measure a payoff's tails and find its main directions.

The tails are measured on paths that are drawn too wide, and weighted by their likelihood ratios.

The directions are the leading eigenvectors of E[∇V ∇Vᵀ], with the gradient taken in the normals
that drive a path. They span the *active subspace* (Constantine, "Active Subspaces", 2015). A
rotation that puts the first Sobol axes there lowers the payoff's effective dimension.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..._base.checks import TINY, Floats
from ..._core.lanes import BLOCK
from ..._graph.nodes import Node
from .points import ImportanceShift, Points
from .requests import CompiledSampling
from .walks import rewards_at

# Gradients are taken at a number of points, along a number of axes. Both grow with the budget.
_FEWEST_POINTS = 32  # when there is no work to spare
_MOST_POINTS = BLOCK  # always used if the payoff jumps, since few bumps then cross the jump
_FEWEST_AXES = 24  # when there is no work to spare
_MOST_AXES = 64  # each costs one more path at every point
_BUMP = 0.1  # standard deviations along an axis, for a forward difference
_BUMP_AT_JUMPS = 0.7  # only a wide bump crosses a jump often enough
_MOST_DIRECTIONS = 8  # in a rotation: each adds to the cost of every path
_NEGLIGIBLE_SHARE = 1e-5  # a direction with less of the squared gradient is not worth an axis
# A rotation costs a third of a cheap path, so it must shrink the later axes' share by this factor.
_LEAST_ROTATION_GAIN = 3.0
# If one axis carries all but this share, the last stratum of its tails would set the error.
_MOST_BEYOND_ONE_AXIS = 0.02
# The same holds for a conditional mean, if two axes carry all but this share.
_MOST_BEYOND_TWO_AXES = 0.2
# The first two axes are then drawn this much wider, and the likelihood ratio damps their tails.
_WIDENED_SCALES = (1.3, 1.15)

_FAR_SCALE = 2.5  # far paths are drawn this much wider, to reach about seven standard deviations
_MOST_FAR_AXES = 32  # bounds the cost of looking at the tails when there are many factors
_AXES_A_BLOCK = 4  # this many axes share each block of far paths
_HEAVY_KURTOSIS = 30.0  # about that of an event with a probability of 3%
# The tails hide something if the far paths imply this many times the ordinary paths' variance.
_HIDDEN_VARIANCE_RATIO = 3.0
_ROUNDING = 1e-10  # a reward within this share of the centre differs from it only by rounding


@lru_cache(maxsize=2)  # for the looks of one call, or of one pricer
def _near_and_far(key: int, count: int) -> tuple[Floats, Floats]:
    """Return `count` axes of a block of ordinary paths and some far ones, and the latter's weights.

    Each far path is drawn wide along the first axis and one other, in turn, so that every factor's
    own tails are seen. Its weight is its likelihood ratio, over the number of far paths.
    """
    n_far = BLOCK * math.ceil(max(count, 1) / _AXES_A_BLOCK)
    axes = np.random.default_rng([key, 0]).standard_normal((count, BLOCK + n_far))
    rows, turns = np.arange(count)[:, None], np.arange(n_far) % max(count - 1, 1) + 1
    scales, far = np.where((rows == 0) | (rows == turns), _FAR_SCALE, 1.0), axes[:, BLOCK:]
    likelihoods = scales.prod(axis=0) * np.exp((far**2 * (1 - scales**2)).sum(axis=0) / 2)
    far *= scales
    return axes, likelihoods / n_far


@dataclass(frozen=True)
class Pilot:
    """A source of trial samples of the discounted payoff, on one clock."""

    compiled: CompiledSampling
    points: Points
    key: int
    threads: int

    def normals(self, axes: int, n_paths: int, draw: int) -> Floats:
        return np.random.default_rng([self.key, draw]).standard_normal((axes, n_paths))

    def rewards(self, axes: Floats, period: int = 2 * BLOCK) -> Floats:
        return np.asarray(self._rewards([self.compiled.reward], axes, period)[0])

    def _rewards(self, nodes: list[Node], axes: Floats, period: int = 2 * BLOCK) -> Floats:
        """Return a row for each node, on the paths with these values along the first few axes.

        Far in the tails a payoff may overflow, or its function may raise. After an exception all
        the values are NaN, which means unknown.
        """
        key, threads = self.key, self.threads
        try:
            return rewards_at(self.compiled, nodes, self.points, axes, period, key, threads)
        except Exception:  # if the real paths raise it too, the user sees it then
            return np.full((len(nodes), axes.shape[1]), np.nan)

    def look(self) -> Look:
        """Return the payoff's centre and tails, from some ordinary paths and some far ones."""
        count = min(self.points.axes, max(2, self.points.bridge.factors), _MOST_FAR_AXES)
        axes, likelihoods = _near_and_far(self.key, count)
        rewards = self.compiled.rewards
        values = self._rewards([self.compiled.reward, *rewards][len(rewards) == 1 :], axes)
        with np.errstate(all="ignore"):
            centres = np.sort(values[:, :BLOCK])[:, BLOCK // 2]
            values = distances(centres[:, None], values)
            # In these units, no power of an ordinary path's value overflows.
            units = np.maximum(np.abs(values[:, :BLOCK]).max(axis=1), TINY)
            near, tails = values[:, :BLOCK] / units[:, None], values[:, BLOCK:]
            tails = np.where(np.isfinite(tails), tails, 0)
            stds = near.std(axis=1) * units
            tail_stds = np.sqrt((tails**2 * likelihoods).sum(axis=1))
            near_squares, far_squares = near[0] ** 2, (tails[0] / units[0]) ** 2
            far_squares[np.isinf(tails[0] / units[0])] = 0
            near_variance = near_squares.sum() / BLOCK
            far_variance = (far_squares * likelihoods).sum()
            fourth = max((near_squares**2).sum() / BLOCK, (far_squares**2 * likelihoods).sum())
            known = far_variance <= _HIDDEN_VARIANCE_RATIO * near_variance and fourth > 0
            kurtosis = fourth / max(near_variance, far_variance) ** 2 if known else math.inf
        entries = (figures[-len(rewards) :] for figures in (centres, stds, tail_stds))
        return Look(float(centres[0]), float(stds[0]), float(kurtosis), *entries)

    def widened(self) -> Points:
        """Return the points with their first two axes drawn wider, to damp those axes' tails."""
        scales = np.array([_WIDENED_SCALES[: self.points.axes]])
        return replace(self.points, importance=ImportanceShift(np.ones(1), 0 * scales, scales))

    def gradient_cost(self) -> float:
        """Return the least work that `rotated` can take."""
        n_points = _MOST_POINTS if self.compiled.requested.jumps else _FEWEST_POINTS
        return (1 + min(_FEWEST_AXES, self.points.axes)) * n_points * self.cost

    @property
    def cost(self) -> float:
        return self.compiled.cost + self.points.cost

    def rotated(self, work: float) -> Points:
        """Return the points rotated onto the active subspace, if that pays, using about this work.

        They are also widened if the first one or two axes then carry nearly everything.
        """
        jumps, spare = self.compiled.requested.jumps, max(1.0, work / self.gradient_cost())
        count = min(self.points.axes, _MOST_AXES, int(_FEWEST_AXES * math.sqrt(spare)))
        affordable = _FEWEST_POINTS * 2 ** int(math.log2(spare) / 2)
        n_points = _MOST_POINTS if jumps else min(_MOST_POINTS, affordable)
        axes = np.tile(self.normals(count, n_points, 1)[:, None], (1, count + 1, 1))
        axes[np.arange(count), np.arange(count) + 1] += _BUMP_AT_JUMPS if jumps else _BUMP
        rewards = self.rewards(axes.reshape(len(axes), -1), n_points).reshape(count + 1, n_points)
        with np.errstate(all="ignore"):
            changes = rewards[1:] - rewards[0]
            changes /= np.abs(changes).max()
        if not np.isfinite(changes).all():
            return self.points
        if jumps:  # single gradients are then mostly noise
            changes = changes.mean(axis=1, keepdims=True)
        eigenvalues, directions = eigenvectors(np.einsum("in,jn", changes, changes))
        kept = directions[eigenvalues > _NEGLIGIBLE_SHARE * eigenvalues.sum()][:_MOST_DIRECTIONS]
        if not len(kept):  # the jumps up and down have cancelled
            return self.points
        # The squared gradient that is left beyond the first few axes, with a rotation and without.
        squares = (changes**2).sum(axis=1)
        left_rotated = eigenvalues.sum() - eigenvalues.cumsum()[: len(kept)]
        left_plain = squares.sum() - squares.cumsum()[: len(kept)]
        pays = (left_plain > _LEAST_ROTATION_GAIN * left_rotated).any()
        points = self.points.rotated(kept) if pays else self.points
        left = left_rotated[:2][-1] if points.integrated else left_rotated[0]
        most_left = _MOST_BEYOND_TWO_AXES if points.integrated else _MOST_BEYOND_ONE_AXIS
        if jumps or left > most_left * eigenvalues.sum():
            return points
        return replace(self, points=points).widened()


@dataclass(frozen=True)
class Look:
    """What a pilot sample shows of a payoff's distribution.

    Attributes:
        centre, std: its median and standard deviation on ordinary paths.
        kurtosis: about the median. It is infinite if the tails hide much of the variance.
        centres, stds: the median and standard deviation of each payoff in a list.
        tail_stds: each payoff's root mean square distance from its median, as far paths imply it.
    """

    centre: float
    std: float
    kurtosis: float
    centres: Floats
    stds: Floats
    tail_stds: Floats

    @property
    def mild(self) -> bool:
        return self.kurtosis <= _HEAVY_KURTOSIS

    @property
    def hides(self) -> bool:
        """Whether the tails are so heavy that a block of ordinary paths says little of them."""
        return not self.kurtosis <= BLOCK / 2

    def is_like(self, other: Look, factor: float) -> bool:
        """Return whether the tails' sizes are within this factor of another's, and no heavier."""
        low, high = np.sort([self.tail_stds, other.tail_stds], axis=0)
        return bool((high <= factor * low).all()) and self.kurtosis <= factor**2 * other.kurtosis


def distances(centre: Any, rewards: Floats) -> Floats:
    """Return the rewards less the centre, with 0 where the difference is only rounding."""
    return np.where(np.abs(rewards - centre) <= _ROUNDING * abs(centre), 0, rewards - centre)


def eigenvectors(matrix: Floats) -> tuple[Floats, Floats]:
    """Return a symmetric matrix's eigenvalues, largest first, and its eigenvectors as rows.

    Each row's largest entry is made positive, so that rounding cannot flip its sign.
    """
    eigenvalues, columns = np.linalg.eigh(matrix)
    rows = columns.T[::-1]
    signs = np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])
    return eigenvalues[::-1], rows * signs[:, None]
