"""Finds where a rare or heavy payoff is far from its usual value, and tilts the points that way.

The first search is the cross-entropy method: each round fits a normal law to the last one's paths,
weighed by that distance and by their likelihood. One law may settle on one region of several. So
later searches look for paths that would still weigh too much, and each adds a law of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._core.lanes import BLOCK
from .pilots import Look, Pilot, distances, eigenvectors
from .points import ImportanceShift, Points

_FEWEST_AXES, MOST_SEARCHED = 12, 32  # that are searched: one for each factor, if there are more
_SEARCH_PATHS, _FIRST_SCALES = 4 * BLOCK, (2.5, 5.0)  # in a round; and until one pays
_MOST_ROUNDS, _KEPT = 10, 0.1  # each round's weights are tempered to keep this share of the paths
_LATER_SCALES, _USUAL_ROUNDS = (2.0, 2.5, 5.0), 6
_WIDE, _MARGIN = 1.6, 1.15  # a variance that a round's noise does not reach; and on the first scale
# This share of the paths stays put, so that none weighs more than its inverse (Hesterberg, 1995).
_SPARED = 1 / 8
# A path that would count for this many times the mean is in a region that the laws so far miss. One
# with under the second share of the mean is left to them.
_OUTSIZED, _NEGLIGIBLE, _MOST_LAWS = 20.0, 1e-4, 24
_APART = 2.0  # deviations: a nearer law would add nothing


class Law(NamedTuple):
    """Normal, with a shift and a scale along each row of `frame`. Its region adds this `mass` to
    the mean distance."""

    frame: Floats
    shifts: Floats
    scales: Floats
    mass: float = 0.0

    @classmethod
    def at(cls, mean: Floats, mass: float = 0.0) -> Law:
        size = math.sqrt((mean**2).sum())
        return cls(mean[None] / size, np.array([size]), np.ones(1), mass)

    @property
    def mean(self) -> Floats:
        return np.asarray(np.einsum("k,ki", self.shifts, self.frame))

    def log_ratio(self, places: Floats) -> Floats:
        """Of its density to the standard one."""
        along = np.einsum("ki,in->kn", self.frame, places)
        own = (along - self.shifts[:, None]) / self.scales[:, None]
        return np.asarray((along**2 - own**2).sum(axis=0) / 2 - np.log(self.scales).sum())


class Found(NamedTuple):
    """The tilted points, the `mass` of all that was found, and whether that is the `whole`."""

    points: Points
    mass: float
    whole: bool


def should_search(pilot: Pilot, look: Look, work: float) -> bool:
    """If the tails are unknown, or are heavy and this much work allows."""
    return look.hides or (not look.mild and _USUAL_ROUNDS * _SEARCH_PATHS * pilot.cost < work)


def search(pilot: Pilot, centre: float) -> Found | None:
    """None if the payoff is nowhere found to leave the centre."""
    searcher = _Searcher(pilot, centre)
    if (first := searcher.first()) is None:
        return None
    laws = [first]
    while (law := searcher.further(laws)) is not None and len(laws) < _MOST_LAWS:
        laws.append(law)
    frame = first.frame
    for each in laws[1:]:
        rest = each.frame[0] - np.einsum("k,ki", np.einsum("ki,i", frame, each.frame[0]), frame)
        if len(frame) < searcher.axes and (size := math.sqrt((rest**2).sum())) > _NEGLIGIBLE:
            frame = np.vstack([frame, rest / size])
    means = [each.mean for each in laws]
    shifts = np.einsum("li,ki->lk", np.vstack([0 * means[0], *means]), frame, order="C")
    scales = np.ones(shifts.shape)
    scales[1, : len(first.scales)] = first.scales
    points = replace(
        pilot.points.rotated(frame), importance=ImportanceShift(_shares(laws), shifts, scales)
    )
    return Found(points, sum(each.mass for each in laws), law is None)


def _shares(laws: list[Law]) -> Floats:
    """First that of the paths that stay put."""
    roots = np.sqrt([each.mass for each in laws]) if len(laws) > 1 else np.ones(1)
    return np.append(_SPARED, (1 - _SPARED) * roots / roots.sum())


class _Searcher:
    def __init__(self, pilot: Pilot, centre: float) -> None:
        self._pilot, self._centre, self._draws = pilot, centre, count(2)
        self.axes = min(
            pilot.points.axes, max(_FEWEST_AXES, pilot.points.bridge.factors), MOST_SEARCHED
        )

    def _round(
        self, law: Law, counts: Callable[[Floats, Floats], Floats] | None = None
    ) -> tuple[Floats, Floats, float]:
        """The paths that pay, the logarithms of their distances times their likelihoods, and the
        mean of those products. `counts` may say which to keep, given places and log distances."""
        axes = self._pilot.normals(_SEARCH_PATHS, next(self._draws))
        along = np.einsum("ki,in->kn", law.frame, axes[: self.axes])
        moves = law.shifts[:, None] + (law.scales[:, None] - 1) * along
        places = axes[: self.axes] = axes[: self.axes] + np.einsum("ki,kn->in", law.frame, moves)
        with np.errstate(all="ignore"):
            logs = np.log(np.abs(distances(self._centre, self._pilot.rewards(axes))))
            paying = np.isfinite(logs) & (True if counts is None else counts(places, logs) > 0)
            logs = (logs - law.log_ratio(places))[paying]
            return places[:, paying], logs, float(np.exp(logs).sum()) / _SEARCH_PATHS

    def _wide(self, scale: float) -> Law:
        return Law(np.eye(self.axes), np.zeros(self.axes), np.full(self.axes, scale))

    def first(self) -> Law | None:
        rounds = (self._round(self._wide(scale)) for scale in _FIRST_SCALES)
        if (found := next((each for each in rounds if each[1].size), None)) is None:
            return None
        for attempt in range(_MOST_ROUNDS):
            places, logs, mass = found
            weights, whole = _tempered(logs)
            law = Law(*_fitted(places, weights), mass)
            if (attempt and whole) or not (found := self._round(law))[1].size:
                break
        kept = np.count_nonzero(law.scales[1:] > 1) + 1
        law.scales[0] *= _MARGIN
        return Law(law.frame[:kept], law.shifts[:kept], law.scales[:kept], law.mass)

    def further(self, laws: list[Law]) -> Law | None:
        """From the likeliest path that they miss, it climbs to the middle of that one's region."""
        if not 0 < (known := sum(each.mass for each in laws)) < math.inf:
            return None
        log_shares = np.log(_shares(laws))

        def missed(places: Floats, logs: Floats) -> Floats:
            ratios = np.vstack([0 * logs.clip(0, 0), *(each.log_ratio(places) for each in laws)])
            covered = np.logaddexp.reduce(ratios + log_shares[:, None])
            return np.asarray(logs - covered - math.log(_OUTSIZED * known))

        for scale in _LATER_SCALES:
            places, logs, _ = self._round(self._wide(scale), missed)
            if not logs.size:
                continue
            law = self._climb(places[:, logs.argmax()], missed)
            nearest = min(((law.mean - each.mean) ** 2).sum() for each in laws)
            if _NEGLIGIBLE * known < law.mass < math.inf and nearest > _APART**2:
                return law
        return None

    def _climb(self, mean: Floats, counts: Callable[[Floats, Floats], Floats]) -> Law:
        mass, settled = 0.0, 0
        for _ in range(_MOST_ROUNDS):
            places, logs, found = self._round(Law.at(mean), counts)
            if not logs.size:
                break
            weights, whole = _tempered(logs)
            mean, mass, settled = np.einsum("in,n", places, weights), found, settled + whole
            if settled == 2:
                break
        return Law.at(mean, mass)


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
    variances, rows = eigenvectors(others)
    variances = np.append(np.einsum("i,ij,j", first, covariance, first), variances[:-1])
    variances[1:][variances[1:] < _WIDE] = 1
    return np.vstack([first, rows[:-1]]), size * np.eye(len(mean))[0], np.sqrt(variances.clip(1))
