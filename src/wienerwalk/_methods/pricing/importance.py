"""Importance sampling for a rare or heavy-tailed payoff, by a mixture of normal laws.

If Z is drawn from a density q instead of the standard normal p, then E[V] = c + E[(V - c) p/q] for
any centre c, which here is the payoff's usual value. The variance is least when q is proportional
to |V - c| p.

The first search is the cross-entropy method (Rubinstein and Kroese, 2004): each round fits a normal
law to the last round's paths, weighted by |V - c| p/q. One law may settle on one region of several.
So later searches look for paths that would still weigh too much, and each adds a law of its own.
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

_FEWEST_AXES = 12  # a search covers this many axes, or one for each factor if there are more
MOST_SEARCHED = 32  # axes: a round has too few paths to fit a law to many more
_ROUND_PATHS = 4 * BLOCK  # enough to fit a law, and few beside a sample
_FIRST_SCALES = (2.5, 5.0)  # the first search widens every axis by each in turn, until a path pays
_LATER_SCALES = (2.0, 2.5, 5.0)  # a later one does so until it finds a region that the laws miss
_MOST_ROUNDS = 10  # a fit that has not settled by then is used as it is
_USUAL_ROUNDS = 6  # for an estimate of a search's cost
# A round's weights are tempered until their effective sample size is this share of its paths, so
# that a few paths cannot decide the fit.
_LEAST_EFFECTIVE_SHARE = 0.1
_LEAST_WIDE_VARIANCE = 1.6  # a smaller fitted variance could be a round's noise, and is taken as 1
# The first law is widened by this along its shift, since a law that is too narrow does more harm.
_FIRST_SCALE_MARGIN = 1.15
# This share of the paths is not shifted, so that no likelihood ratio exceeds its inverse. That is a
# defensive mixture (Hesterberg, 1995).
_UNSHIFTED_SHARE = 1 / 8
# A path that would count for this many times the mean is in a region that the laws so far miss.
_OUTSIZED_WEIGHT = 20.0
# A region with under this share of the mass gets no law, and a unit vector that is this near to the
# frame's span gets no new row.
_NEGLIGIBLE = 1e-4
_MOST_LAWS = 24  # each adds to the cost of every path's likelihood ratio
_LEAST_SEPARATION = 2.0  # standard deviations between means: a nearer law would add nothing

_Filter = Callable[[Floats, Floats], Floats]


class Law(NamedTuple):
    """A normal law, with a shift and a scale along each row of `frame`.

    `mass` is its region's contribution to E|V - c|.
    """

    frame: Floats
    shifts: Floats
    scales: Floats
    mass: float = 0.0

    @classmethod
    def at(cls, mean: Floats, mass: float = 0.0) -> Law:
        """Return the law with this mean and unit variance."""
        size = math.sqrt((mean**2).sum())
        return cls(mean[None] / size, np.array([size]), np.ones(1), mass)

    @property
    def mean(self) -> Floats:
        return np.asarray(np.einsum("k,ki", self.shifts, self.frame))

    def log_ratio(self, places: Floats) -> Floats:
        """Return the log of its density over the standard normal's, at each column of `places`."""
        along = np.einsum("ki,in->kn", self.frame, places)
        standardised = (along - self.shifts[:, None]) / self.scales[:, None]
        return np.asarray((along**2 - standardised**2).sum(axis=0) / 2 - np.log(self.scales).sum())


class Found(NamedTuple):
    """The result of a search.

    Attributes:
        points: the pilot's, with the importance shift.
        mass: the contribution to E|V - c| of all the regions that were found.
        whole: False if there were more regions than a mixture may have laws.
    """

    points: Points
    mass: float
    whole: bool


def should_search(pilot: Pilot, look: Look, work: float) -> bool:
    """Return whether the tails are unknown, or are heavy and this much work covers a search."""
    return look.hides or (not look.mild and _USUAL_ROUNDS * _ROUND_PATHS * pilot.cost < work)


def search(pilot: Pilot, centre: float) -> Found | None:
    """Return the importance-shifted points, or None if no path is found to leave the centre."""
    searcher = _Searcher(pilot, centre)
    if (first := searcher.first()) is None:
        return None
    laws = [first]
    while (law := searcher.further(laws)) is not None and len(laws) < _MOST_LAWS:
        laws.append(law)
    frame = first.frame
    for later in laws[1:]:  # Gram-Schmidt
        rest = later.frame[0] - np.einsum("k,ki", np.einsum("ki,i", frame, later.frame[0]), frame)
        if len(frame) < searcher.axes and (size := math.sqrt((rest**2).sum())) > _NEGLIGIBLE:
            frame = np.vstack([frame, rest / size])
    means = [component.mean for component in laws]
    shifts = np.einsum("li,ki->lk", np.vstack([0 * means[0], *means]), frame, order="C")
    scales = np.ones(shifts.shape)
    scales[1, : len(first.scales)] = first.scales
    importance = ImportanceShift(_shares(laws), shifts, scales)
    points = replace(pilot.points.rotated(frame), importance=importance)
    return Found(points, sum(component.mass for component in laws), law is None)


def _shares(laws: list[Law]) -> Floats:
    """Return the mixture's weights: that of the unshifted paths, and then each law's."""
    roots = np.sqrt([law.mass for law in laws]) if len(laws) > 1 else np.ones(1)
    return np.append(_UNSHIFTED_SHARE, (1 - _UNSHIFTED_SHARE) * roots / roots.sum())


class _Searcher:
    """A search for the regions where a payoff is far from `centre`, along the first few axes."""

    def __init__(self, pilot: Pilot, centre: float) -> None:
        self._pilot, self._centre, self._draws = pilot, centre, count(2)
        wanted = max(_FEWEST_AXES, pilot.points.bridge.factors)
        self.axes = min(wanted, pilot.points.axes, MOST_SEARCHED)

    def _round(self, law: Law, counts: _Filter | None = None) -> tuple[Floats, Floats, float]:
        """Draw one round of paths from this law, and return those that leave the centre.

        The results are their places, their values of log(|V - c| p/q), and the mean of |V - c| p/q
        with other paths counted as 0. If `counts` is given, a path is kept only where
        `counts(places, log|V - c|)` is positive.
        """
        axes = self._pilot.normals(self.axes, _ROUND_PATHS, next(self._draws))
        along = np.einsum("ki,in->kn", law.frame, axes)
        moves = law.shifts[:, None] + (law.scales[:, None] - 1) * along
        places = axes + np.einsum("ki,kn->in", law.frame, moves)
        with np.errstate(all="ignore"):
            logs = np.log(np.abs(distances(self._centre, self._pilot.rewards(places))))
            paying = np.isfinite(logs) & (True if counts is None else counts(places, logs) > 0)
            logs = (logs - law.log_ratio(places))[paying]
            return places[:, paying], logs, float(np.exp(logs).sum()) / _ROUND_PATHS

    def _wide(self, scale: float) -> Law:
        return Law(np.eye(self.axes), np.zeros(self.axes), np.full(self.axes, scale))

    def first(self) -> Law | None:
        """Return the law that the cross-entropy method fits, or None if no path pays."""
        rounds = (self._round(self._wide(scale)) for scale in _FIRST_SCALES)
        if (sample := next((drawn for drawn in rounds if drawn[1].size), None)) is None:
            return None
        for attempt in range(_MOST_ROUNDS):
            places, logs, mass = sample
            weights, untempered = _tempered(logs)
            law = Law(*_fitted(places, weights), mass)
            if (attempt and untempered) or not (sample := self._round(law))[1].size:
                break
        kept = np.count_nonzero(law.scales[1:] > 1) + 1
        law.scales[0] *= _FIRST_SCALE_MARGIN
        return Law(law.frame[:kept], law.shifts[:kept], law.scales[:kept], law.mass)

    def further(self, laws: list[Law]) -> Law | None:
        """Return a law for a region that these laws miss, or None if none is found.

        It starts from the missed path with the greatest weight, and climbs to the middle of that
        path's region.
        """
        if not 0 < (known_mass := sum(other.mass for other in laws)) < math.inf:
            return None
        log_shares = np.log(_shares(laws))

        def missed(places: Floats, logs: Floats) -> Floats:
            ratios = np.vstack([0 * logs.clip(0, 0), *(other.log_ratio(places) for other in laws)])
            covered = np.logaddexp.reduce(ratios + log_shares[:, None])
            return np.asarray(logs - covered - math.log(_OUTSIZED_WEIGHT * known_mass))

        for scale in _LATER_SCALES:
            places, logs, _ = self._round(self._wide(scale), missed)
            if not logs.size:
                continue
            law = self._climb(places[:, logs.argmax()], missed)
            nearest = min(((law.mean - other.mean) ** 2).sum() for other in laws)
            if _NEGLIGIBLE * known_mass < law.mass < math.inf and nearest > _LEAST_SEPARATION**2:
                return law
        return None

    def _climb(self, mean: Floats, counts: _Filter) -> Law:
        """Return a law of unit variance, moved round by round to its paths' weighted mean."""
        mass, settled = 0.0, 0
        for _ in range(_MOST_ROUNDS):
            places, logs, round_mass = self._round(Law.at(mean), counts)
            if not logs.size:
                break
            weights, untempered = _tempered(logs)
            mean, mass = np.einsum("in,n", places, weights), round_mass
            settled += untempered
            if settled == 2:
                break
        return Law.at(mean, mass)


def _tempered(logs: Floats) -> tuple[Floats, bool]:
    """Return normalised weights from their logarithms, and whether they needed no tempering.

    Tempering raises them to a power below 1, until their effective sample size is large enough.
    """
    logs, power = logs - logs.max(), 1.0
    wanted = min(_LEAST_EFFECTIVE_SHARE * _ROUND_PATHS, len(logs) / 2)
    while (weights := np.exp(power * logs)).sum() ** 2 < wanted * (weights**2).sum():
        power *= 2 / 3
    return weights / weights.sum(), power == 1


def _fitted(places: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the frame, shifts and scales of a normal law fitted to these weighted places.

    The frame's first row points at their mean. No scale is less than 1.
    """
    mean = np.einsum("in,n", places, weights)
    centred = places - mean[:, None]
    covariance = np.einsum("in,jn", centred * weights, centred)
    size = math.sqrt((mean**2).sum())
    first = mean / size
    across = np.eye(len(mean)) - np.outer(first, first)
    others = np.einsum("ij,jk,kl->il", across, covariance, across) - np.outer(first, first)
    variances, rows = eigenvectors(others)
    variances = np.append(np.einsum("i,ij,j", first, covariance, first), variances[:-1])
    variances[1:][variances[1:] < _LEAST_WIDE_VARIANCE] = 1
    return np.vstack([first, rows[:-1]]), size * np.eye(len(mean))[0], np.sqrt(variances.clip(1))
