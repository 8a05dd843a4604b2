"""Small trial samples, which find the directions that matter, and where a payoff is large."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._base.checks import TINY, Floats
from ..._core.lanes import BLOCK
from .compiled import CompiledDirect
from .points import Points
from .walks import rewards_at

# Gradients are taken at so many points, along so many axes: at the least, and at the most.
_FEWEST_POINTS, _MOST_POINTS, _FEWEST_AXES, _MOST_AXES = 32, BLOCK, 24, 64
_BUMP, _BUMP_AT_JUMPS = 0.1, 0.7  # of an axis. Across a jump, only a wide one is met often enough
_MOST_DIRECTIONS, _NEGLIGIBLE = 8, 1e-5  # one with less than this share of the variance stays put
_WORTH_TURNING = 3.0  # it costs a third of a cheap path, and must shrink the later axes' share so
# If one axis carries all but the first share, the last stratum of its tails would set the error. So
# it would for a smoothed payoff, if two carry all but the second. Those axes are then drawn wider
# than they are, and the likelihood damps the tails.
_BESIDE_ONE, _BESIDE_TWO, _WIDER = 0.02, 0.2, (1.3, 1.15)

_FAR_AXES, _FAR_SCALE = 2, 2.5  # a first look at the tails reaches seven deviations along these
_HEAVY = 30.0  # a kurtosis: that of an event with a chance of 3%
_HIDDEN = 3.0  # the tails hide something if they make the variance this many times the sample's
# The search for what pays: its axes, its paths in a round, and its first scales, until one pays.
_SEARCH_AXES, _SEARCH_PATHS, _SEARCH_SCALES = 12, 4 * BLOCK, (2.5, 5.0)
_MOST_ROUNDS, _KEPT = 10, 0.1  # each round's weights are tempered to keep this share of the paths
_USUAL_ROUNDS, _ROUNDING = 3, 1e-10
_WIDE = 1.6  # a variance along a direction, which the noise of a round does not reach


@dataclass(frozen=True)
class Pilot:
    """For the discounted payoff on one clock."""

    compiled: CompiledDirect
    points: Points
    key: int
    threads: int

    def _normals(self, n_paths: int, draw: int) -> Floats:
        return np.random.default_rng([self.key, draw]).standard_normal((self.points.axes, n_paths))

    def _rewards(self, axes: Floats, period: int = 2 * BLOCK) -> Floats:
        """Far out, a payoff may overflow or its function object. It then counts as unknown."""
        try:
            return rewards_at(self.compiled, self.points, axes, period, self.key, self.threads)
        except Exception:  # if it does so on the real paths too, they will say so
            return np.full(axes.shape[1], np.nan)

    def look(self) -> Look:
        """At a block of ordinary paths, and at one of far ones."""
        axes = self._normals(2 * BLOCK, 0)
        far = axes[:_FAR_AXES, BLOCK:]
        far *= _FAR_SCALE
        chances = _FAR_SCALE ** len(far) * np.exp((far**2).sum(axis=0) * (_FAR_SCALE**-2 - 1) / 2)
        near, tails = np.split(self._rewards(axes), 2)
        with np.errstate(all="ignore"):
            centre = float(np.sort(near)[BLOCK // 2])
            near, tails = _from(centre, near), _from(centre, tails)
            unit = max(np.abs(near).max(), TINY)
            near, tails = (
                near / unit,
                np.nan_to_num(tails / unit, posinf=0, neginf=0),
            )
            own, wide = np.mean(near**2), np.mean(chances * tails**2)
            fourths = max(np.mean(near**4), np.mean(chances * tails**4))
            known = wide <= _HIDDEN * own and fourths > 0
            kurtosis = fourths / max(own, wide) ** 2 if known else math.inf
        return Look(centre, float(np.std(near)) * unit, float(kurtosis))

    def should_search(self, look: Look, work: float) -> bool:
        """For what pays: if the tails are unknown, or are heavy and this much work allows."""
        cheap = _USUAL_ROUNDS * _SEARCH_PATHS * self.cost < work
        return look.hides or (cheap and not look.mild)

    def widened(self) -> Points:
        scales = _WIDER[: self.points.axes]
        return replace(self.points, shifts=(0.0,) * len(scales), scales=scales)

    def gradient_cost(self) -> float:
        """The least that `turned` can take."""
        return self._gradient_paths(_FEWEST_AXES, _FEWEST_POINTS) * self.cost

    @property
    def cost(self) -> float:
        return self.compiled.cost + self.points.cost

    def _gradient_paths(self, axes: int, n_points: int) -> int:
        return (1 + min(axes, self.points.axes)) * (
            _MOST_POINTS if self.compiled.jumps else n_points
        )

    def turned(self, work: float) -> Points:
        """Towards the eigenvectors of the mean of the gradient times itself: an active subspace."""
        jumps, spare = self.compiled.jumps, max(1.0, work / self.gradient_cost())
        count = min(self.points.axes, _MOST_AXES, int(_FEWEST_AXES * math.sqrt(spare)))
        n = (
            _MOST_POINTS
            if jumps
            else min(_MOST_POINTS, _FEWEST_POINTS * 2 ** int(math.log2(spare) / 2))
        )
        axes = np.tile(self._normals(n, 1)[:, None], (1, count + 1, 1))
        axes[np.arange(count), np.arange(count) + 1] += _BUMP_AT_JUMPS if jumps else _BUMP
        rewards = self._rewards(axes.reshape(len(axes), -1), n).reshape(count + 1, n)
        with np.errstate(all="ignore"):
            changes = rewards[1:] - rewards[0]
            changes /= np.abs(changes).max()
        if not np.isfinite(changes).all():
            return self.points
        if jumps:  # single gradients are then mostly noise
            changes = changes.mean(axis=1, keepdims=True)
        sizes, directions = _eigenvectors(np.einsum("in,jn", changes, changes))
        kept = directions[sizes > _NEGLIGIBLE * sizes.sum()][:_MOST_DIRECTIONS]
        # What is left beyond the first few axes, if they are turned and if not.
        turned, now = (
            each.sum() - each.cumsum()[: len(kept)] for each in (sizes, (changes**2).sum(axis=1))
        )
        points = self.points.turned(kept) if (now > _WORTH_TURNING * turned).any() else self.points
        beside, most = (
            (turned[:2][-1], _BESIDE_TWO) if points.integrated else (turned[0], _BESIDE_ONE)
        )
        if jumps or beside > most * sizes.sum():
            return points
        return replace(self, points=points).widened()

    def shifted(self, centre: float) -> Points | None:
        """Towards where the payoff is far from the centre. None if it nowhere is.

        By the cross-entropy method: each round fits a normal law to the last one's paths, weighed
        by that distance and by their likelihood. No scale is under 1, so every tail stays covered.
        """
        count = min(self.points.axes, _SEARCH_AXES)
        first_scales = iter(_SEARCH_SCALES)
        frame: Floats = np.eye(count)
        shifts: Floats = np.zeros(count)
        scales: Floats = np.full(count, next(first_scales))
        found = False
        for attempt in range(_MOST_ROUNDS):
            axes = self._normals(_SEARCH_PATHS, 2 + attempt)
            drawn = axes[:count].copy()
            axes[:count] = places = np.einsum(
                "ki,kn->in", frame, shifts[:, None] + scales[:, None] * drawn
            )
            with np.errstate(all="ignore"):
                logs = np.log(np.abs(_from(centre, self._rewards(axes))))
            logs += ((drawn**2).sum(axis=0) - (places**2).sum(axis=0)) / 2
            if not (paying := np.isfinite(logs)).any():
                if found or (scale := next(first_scales, None)) is None:
                    break
                scales[:] = scale
                continue
            weights, whole = _tempered(logs[paying])
            frame, shifts, scales = _fitted(places[:, paying], weights)
            if found and whole:
                break
            found = True
        if not found:
            return None
        kept = max(1, np.count_nonzero(scales[1:] > 1) + 1)
        scales[0] *= _WIDER[-1]
        points = self.points.turned(frame[:kept])
        return replace(points, shifts=tuple(shifts[:kept]), scales=tuple(scales[:kept]))


@dataclass(frozen=True)
class Look:
    """A payoff's median, its spread, and its kurtosis: infinite if the tails hide anything."""

    centre: float
    spread: float
    kurtosis: float

    @property
    def mild(self) -> bool:
        return self.kurtosis <= _HEAVY

    @property
    def hides(self) -> bool:
        """Whether a block of ordinary paths says little of it."""
        return not self.kurtosis <= BLOCK / 2


def _from(centre: float, rewards: Floats) -> Floats:
    """Their distances from it, where those are more than rounding."""
    return np.where(np.abs(rewards - centre) <= _ROUNDING * abs(centre), 0, rewards - centre)


def _eigenvectors(matrix: Floats) -> tuple[Floats, Floats]:
    """Largest first, as rows whose largest entries are positive, lest rounding flip them."""
    sizes, columns = np.linalg.eigh(matrix)
    rows = columns.T[::-1]
    signs = np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])
    return sizes[::-1], rows * signs[:, None]


def _tempered(logs: Floats) -> tuple[Floats, bool]:
    """Weights from their logarithms, evened out if need be; and whether they were left whole."""
    logs, power = logs - logs.max(), 1.0
    wanted = min(_KEPT * _SEARCH_PATHS, len(logs) / 2)
    while (weights := np.exp(power * logs)).sum() ** 2 < wanted * (weights**2).sum():
        power *= 2 / 3
    return weights / weights.sum(), power == 1


def _fitted(places: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """A frame whose first row points at the mean, with the shift and the scale along each row."""
    mean = np.einsum("in,n", places, weights)
    centred = places - mean[:, None]
    covariance = np.einsum("in,jn", centred * weights, centred)
    size = math.sqrt((mean**2).sum())
    first = mean / size
    across = np.eye(len(mean)) - np.outer(first, first)
    others = np.einsum("ij,jk,kl->il", across, covariance, across) - np.outer(first, first)
    variances, rows = _eigenvectors(others)
    variances = np.append(np.einsum("i,ij,j", first, covariance, first), variances[:-1])
    variances[1:][variances[1:] < _WIDE] = 1
    return np.vstack([first, rows[:-1]]), size * np.eye(len(mean))[0], np.sqrt(variances.clip(1))
