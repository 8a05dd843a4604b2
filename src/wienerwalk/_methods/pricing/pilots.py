"""Small trial samples, which look at a payoff's tails and find the directions that matter."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.checks import TINY, Floats
from ..._core.lanes import BLOCK
from ..._graph.nodes import Node
from .compiled import CompiledDirect
from .points import ImportanceShift, Points
from .walks import rewards_at

# Gradients are taken at so many points, along so many axes: at the least, and at the most.
_FEWEST_POINTS, _MOST_POINTS, _FEWEST_AXES, _MOST_AXES = 32, BLOCK, 24, 64
_BUMP, _BUMP_AT_JUMPS = 0.1, 0.7  # of an axis. Across a jump, only a wide one is met often enough
_MOST_DIRECTIONS, _NEGLIGIBLE = 8, 1e-5  # one with less than this share of the variance stays put
_WORTH_ROTATING = 3.0  # it costs a third of a cheap path, and must shrink the later axes' share so
# If one axis carries all but the first share, the last stratum of its tails would set the error. So
# it would for a smoothed payoff, if two carry all but the second. Those axes are then drawn wider
# than they are, and the likelihood damps the tails.
_BESIDE_ONE, _BESIDE_TWO, _WIDER = 0.02, 0.2, (1.3, 1.15)

# A first look at the tails reaches seven deviations along so many axes, with a block for each few.
_FAR_SCALE, _MOST_FAR_AXES, _AXES_A_BLOCK = 2.5, 32, 4
_HEAVY = 30.0  # a kurtosis: that of an event with a chance of 3%
_HIDDEN = 3.0  # the tails hide something if they make the variance this many times the sample's
_ROUNDING = 1e-10  # of a reward


@dataclass(frozen=True)
class Pilot:
    """For the discounted payoff on one clock."""

    compiled: CompiledDirect
    points: Points
    key: int
    threads: int

    def normals(self, n_paths: int, draw: int) -> Floats:
        return np.random.default_rng([self.key, draw]).standard_normal((self.points.axes, n_paths))

    def rewards(self, axes: Floats, period: int = 2 * BLOCK) -> Floats:
        return np.asarray(self._rewards([self.compiled.reward], axes, period)[0])

    def _rewards(self, nodes: list[Node], axes: Floats, period: int = 2 * BLOCK) -> Floats:
        """Far out, a payoff may overflow or its function object. It then counts as unknown."""
        try:
            return rewards_at(
                self.compiled, nodes, self.points, axes, period, self.key, self.threads
            )
        except Exception:  # if it does so on the real paths too, they will say so
            return np.full((len(nodes), axes.shape[1]), np.nan)

    def look(self) -> Look:
        """At a block of ordinary paths, and at far ones. Each of those goes far along the first
        axis and one other, by turns, so that every factor's own tails are seen."""
        count = min(self.points.axes, max(2, self.points.bridge.factors), _MOST_FAR_AXES)
        n_far = BLOCK * math.ceil(max(count, 1) / _AXES_A_BLOCK)
        axes, turns = self.normals(BLOCK + n_far, 0), np.arange(n_far) % max(count - 1, 1) + 1
        rows = np.arange(count)[:, None]
        scales = np.where((rows == 0) | (rows == turns), _FAR_SCALE, 1.0)
        far = axes[:count, BLOCK:]
        chances = (scales * np.exp(far**2 * (1 - scales**2) / 2)).prod(axis=0)
        far *= scales
        rewards = self.compiled.rewards
        found = self._rewards([self.compiled.reward, *rewards][len(rewards) == 1 :], axes)
        with np.errstate(all="ignore"):
            centres = np.sort(found[:, :BLOCK])[:, BLOCK // 2]
            found = distances(centres[:, None], found)
            units = np.maximum(np.abs(found[:, :BLOCK]).max(axis=1), TINY)
            tails = np.nan_to_num(found[:, BLOCK:], posinf=0, neginf=0)
            stds = found[:, :BLOCK].std(axis=1)
            tail_stds = np.sqrt(np.mean(chances * tails**2, axis=1))
            near, tails = (
                found[0, :BLOCK] / units[0],
                np.nan_to_num(tails[0] / units[0], posinf=0, neginf=0),
            )
            own, wide = np.mean(near**2), np.mean(chances * tails**2)
            fourths = max(np.mean(near**4), np.mean(chances * tails**4))
            known = wide <= _HIDDEN * own and fourths > 0
            kurtosis = fourths / max(own, wide) ** 2 if known else math.inf
        each = slice(-len(rewards), None)
        std = float(np.std(near) * units[0])
        return Look(
            float(centres[0]),
            std,
            float(kurtosis),
            centres[each],
            stds[each],
            tail_stds[each],
        )

    def widened(self) -> Points:
        scales = np.array([_WIDER[: self.points.axes]])
        return replace(self.points, importance=ImportanceShift(np.ones(1), 0 * scales, scales))

    def gradient_cost(self) -> float:
        """The least that `rotated` can take."""
        return self._gradient_paths(_FEWEST_AXES, _FEWEST_POINTS) * self.cost

    @property
    def cost(self) -> float:
        return self.compiled.cost + self.points.cost

    def _gradient_paths(self, axes: int, n_points: int) -> int:
        return (1 + min(axes, self.points.axes)) * (
            _MOST_POINTS if self.compiled.jumps else n_points
        )

    def rotated(self, work: float) -> Points:
        """Towards the eigenvectors of the mean of the gradient times itself: an active subspace."""
        jumps, spare = self.compiled.jumps, max(1.0, work / self.gradient_cost())
        count = min(self.points.axes, _MOST_AXES, int(_FEWEST_AXES * math.sqrt(spare)))
        n = (
            _MOST_POINTS
            if jumps
            else min(_MOST_POINTS, _FEWEST_POINTS * 2 ** int(math.log2(spare) / 2))
        )
        axes = np.tile(self.normals(n, 1)[:, None], (1, count + 1, 1))
        axes[np.arange(count), np.arange(count) + 1] += _BUMP_AT_JUMPS if jumps else _BUMP
        rewards = self.rewards(axes.reshape(len(axes), -1), n).reshape(count + 1, n)
        with np.errstate(all="ignore"):
            changes = rewards[1:] - rewards[0]
            changes /= np.abs(changes).max()
        if not np.isfinite(changes).all():
            return self.points
        if jumps:  # single gradients are then mostly noise
            changes = changes.mean(axis=1, keepdims=True)
        sizes, directions = eigenvectors(np.einsum("in,jn", changes, changes))
        kept = directions[sizes > _NEGLIGIBLE * sizes.sum()][:_MOST_DIRECTIONS]
        # What is left beyond the first few axes, if they are turned and if not.
        rotated, now = (
            each.sum() - each.cumsum()[: len(kept)] for each in (sizes, (changes**2).sum(axis=1))
        )
        points = (
            self.points.rotated(kept) if (now > _WORTH_ROTATING * rotated).any() else self.points
        )
        beside, most = (
            (rotated[:2][-1], _BESIDE_TWO) if points.integrated else (rotated[0], _BESIDE_ONE)
        )
        if jumps or beside > most * sizes.sum():
            return points
        return replace(self, points=points).widened()


@dataclass(frozen=True)
class Look:
    """A payoff's median, its spread, and its kurtosis: infinite if the tails hide anything.

    For each of a list of them, it also has the median, the spread, and the one that far paths
    imply.
    """

    centre: float
    std: float
    kurtosis: float
    centres: Floats
    stds: Floats
    tail_stds: Floats

    @property
    def mild(self) -> bool:
        return self.kurtosis <= _HEAVY

    @property
    def hides(self) -> bool:
        """Whether a block of ordinary paths says little of it."""
        return not self.kurtosis <= BLOCK / 2


def distances(centre: Any, rewards: Floats) -> Floats:
    """Their distances from it, where those are more than rounding."""
    return np.where(np.abs(rewards - centre) <= _ROUNDING * abs(centre), 0, rewards - centre)


def eigenvectors(matrix: Floats) -> tuple[Floats, Floats]:
    """Largest first, as rows whose largest entries are positive, lest rounding flip them."""
    sizes, columns = np.linalg.eigh(matrix)
    rows = columns.T[::-1]
    signs = np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])
    return sizes[::-1], rows * signs[:, None]
