"""Many assets, summed up in a few features and portfolios, at a cost linear in their number.

A payoff of the best or the worst asset is a *race*. Its value is close to a smooth maximum of the
assets' logarithms, and its hedge holds each asset in proportion to its chance of winning. A
basket's hedge is close to the basket itself. These guesses need only be rough: the regression
scales them, and no bound depends on them for its truth.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._base.checks import TINY, Floats
from ..._graph.fused.ranks import arranged, leaders
from ..._graph.nodes import TIME, Node, as_node, exp, log, maximum, minimum, sqrt, total, weighted
from ..._graph.program import Feature
from ..._run.requests import Draft

MOST_SEPARATE = 32  # when stopping, up to this many assets may have a martingale increment each
_LOWEST_LOG_PRICE = -7.0  # about a thousandth of the spot: anything lower would be an outlier
# Leading assets with martingale increments of their own: a fourth changes nothing measurable. With
# fewer assets than this there is no crowd, since each one's own feature and increment say it all.
LEADERS = 3
# The log of an asset's odds of winning rises by this for each standard deviation that it gains.
_SLOPE = 0.8
# In a larger field the winner comes from further out in the tail, where the normal law is steeper.
# So this times the log of the number of assets is added to the slope.
_SLOPE_PER_LOG = 0.3
_DUEL_SLOPE = 1.7  # the slope against one rival: the logistic law that is nearest to the normal
_MOST_LOG_ODDS = 10.0  # so that a rival whose carry will take it past the leader cannot overflow
_LEAST_ODDS = 1e-9  # added to keep a mean over rivals defined when all are far behind
_LEAST_TIME = 1e-3  # this share of the time left is added to it, since its root is a divisor
# Vols are divisors too, so each counts as at least this share of the largest. For the same reason,
# the mean correlation is kept this far below 1.
_LEAST_VOL = 1e-2
# The priorities of features, beside 1 for an asset or a race's leader.
RUNNER_UP = 0.99  # what comes just after that, such as the leader's lead
SECONDARY = 0.5  # what decides a close race, or only guesses at what a payoff remembers
WHICH_ASSET = 0.4  # which of several unlike assets has a rank, or that asset's vol or carry
_MINOR = 0.1  # what says little more than the features above


@dataclass(frozen=True)
class Crowd:
    """The features and hedging portfolios that stand in for many assets.

    `features` and `order` are taken at a node, and `value` and `portfolios` at the node before a
    step.

    Attributes:
        order: which assets lead a race.
        value: the discounted value of each portfolio.
        portfolios: each asset's share in each portfolio. The first is the best guess at the hedge.
    """

    features: list[Feature]
    order: list[Node]
    value: Node
    portfolios: list[list[Node]]


class _Typical(NamedTuple):
    """Each asset's average vol and carry over the time left, and their mean correlation."""

    vols: Floats
    carries: Floats
    correlation: float

    @classmethod
    def of(cls, draft: Draft) -> _Typical:
        laws = draft.model.likeness
        matrix = draft.dynamics.correlation
        start = draft.problem.start
        times, n = draft.program.midpoints, len(laws)
        time_shares = np.diff(draft.program.dates.clip(start), prepend=start)
        time_shares /= time_shares.sum() or 1.0
        vols = np.sqrt([(law.vol_after(times) ** 2 * time_shares).sum() for law in laws])
        carries = np.array([(law.carry_after(times) * time_shares).sum() for law in laws])
        correlation = 0.0 if matrix is None else float(matrix.sum() - n) / (n * (n - 1))
        vols = vols.clip(_LEAST_VOL * (vols.max() or 1.0))
        return cls(vols, carries, min(correlation, 1 - _LEAST_VOL))

    @property
    def alike(self) -> bool:
        return not (np.ptp(self.vols) or np.ptp(self.carries))


def heights(draft: Draft) -> list[Node]:
    """Return the assets' coordinates, floored where a price can fall to almost nothing."""
    model = draft.model
    ruinable = model.positive and (model.drops or model.order)
    return [maximum(x, _LOWEST_LOG_PRICE) if ruinable else x for x in draft.coordinates]


def standings(draft: Draft) -> list[Node]:
    """Return the `heights`, adjusted so that they compare as the payoff compares the assets."""
    signals = draft.dynamics.signals
    handicaps = draft.program.handicaps or [1.0] * len(signals)
    units = [(x.unit or 1.0) * handicap for x, handicap in zip(signals, handicaps, strict=True)]
    pairs = zip(heights(draft), units, strict=True)
    return [x + math.log(unit / units[0]) if signals[0].unit else x * unit for x, unit in pairs]


def crowd_of(draft: Draft) -> Crowd | None:
    """Return the assets' summary, or None if they are better taken one by one."""
    program, n = draft.program, draft.model.assets
    if n < LEADERS or not draft.model.likeness:
        return None
    if n <= MOST_SEPARATE and bool(program.ranking) == bool(program.weights):
        return None  # the payoff is of both kinds, or of neither
    return _race(draft) if program.ranking else _basket(draft)


def _race(draft: Draft) -> Crowd:
    """Summarise the assets for a payoff of the best or the worst of them."""
    program, problem, signals = draft.program, draft.problem, draft.dynamics.signals
    typical, sign, first_unit = _Typical.of(draft), program.ranking, signals[0].unit or 1.0
    scores = [sign * x for x in standings(draft)]
    order = [program.kept(asset) for asset in leaders(scores, 1, LEADERS)]
    leader, second, third = arranged(order, scores)

    time_left = problem.horizon + _LEAST_TIME * (problem.time_left or 1.0) - TIME
    means, best, root_time = scores, leader, sqrt(time_left)
    if not typical.alike:
        carries = typical.carries.tolist()
        means = [x + sign * c * time_left for x, c in zip(scores, carries, strict=True)]
        best = reduce(maximum, means)
    slope = _SLOPE + _SLOPE_PER_LOG * math.log(len(scores))
    slopes = (slope / typical.vols / math.sqrt(1 - typical.correlation)).tolist()
    per_root = 1 / root_time
    lags = [(mean - best) * per_root for mean in means]
    odds = [program.kept(exp(b * lag)) for b, lag in zip(slopes, lags, strict=True)]
    # Squared odds are those for a quarter of the time left, as if the holder were to stop sooner.
    sum_odds, sum_squares = total(odds), total(weight * weight for weight in odds)
    time_value = best - leader + root_time * log(sum_odds) * sum_odds / weighted(slopes, odds)

    features = [Feature(sign * leader, 1)]
    if typical.alike:
        features += [Feature(time_value, RUNNER_UP), Feature(leader - second, SECONDARY)]
        features += [Feature(root_time * log(sum_squares), 0), Feature(leader - third, 0)]
    else:
        features += _duels(typical, order[0], means, root_time)
        features += [Feature(time_value, _MINOR), Feature(leader - second, _MINOR)]
    earlier_odds = [program.previous(weight) for weight in odds]
    per_sum, per_squares = program.previous(1 / sum_odds), program.previous(1 / sum_squares)
    shares = [weight * per_sum for weight in earlier_odds]
    sooner_shares = [weight * weight * per_squares for weight in earlier_odds]
    features = [Feature(program.kept(feature.node), feature.priority) for feature in features]
    value = program.previous(draft.discount * first_unit * exp(sign * leader))
    return Crowd(features, order, value, [shares, sooner_shares])


def _duels(typical: _Typical, leader: Node, means: list[Node], root_time: Node) -> list[Feature]:
    """Return the features of a race among assets that differ in vol or carry.

    Such assets threaten the leader by their options to exchange with it, not by their ranks.
    `means` are the assets' forward logarithms, and `root_time` is the square root of the time left.
    """

    def leaders_own(values: list[Node]) -> Node:
        return arranged([leader], values)[0]

    vols, rho = typical.vols.tolist(), typical.correlation
    vol, leader_mean = leaders_own([*map(as_node, vols)]), leaders_own(means)
    stds = [root_time * sqrt(vol * (vol - 2 * rho * other) + other**2) for other in vols]
    lags = [_DUEL_SLOPE * (mean - leader_mean) / std for mean, std in zip(means, stds, strict=True)]
    rivals = [(exp(minimum(lag, _MOST_LOG_ODDS)), std) for lag, std in zip(lags, stds, strict=True)]
    leader_std = leaders_own(stds)

    def threat(power: int) -> Node:
        """Return the rivals' rough option value, with their odds raised to this power."""
        # The sums include the leader, whose odds are 1, so its term is taken out of each.
        odds = maximum(total(rival_odds**power for rival_odds, _ in rivals) - 1, 0) + _LEAST_ODDS
        options = total(rival_odds**power * std for rival_odds, std in rivals) - leader_std
        return log(1 + odds) * maximum(options, 0) / odds

    features = [Feature(threat(1), RUNNER_UP), Feature(threat(2), SECONDARY)]
    for trait in (typical.vols, typical.carries):
        if np.ptp(trait):
            features.append(Feature(leaders_own([*map(as_node, trait)]), WHICH_ASSET))
    return features


def _basket(draft: Draft) -> Crowd:
    """Summarise the assets for a payoff of their weighted sum.

    The basket's own value is a feature already. With no basket, all assets count alike.
    """
    program, typical = draft.program, _Typical.of(draft)
    weights = np.array(program.weights or np.ones(draft.model.assets))
    values = [program.kept(signal.value) for signal in draft.dynamics.signals]
    gross = weighted(np.abs(weights).tolist(), values) + TINY
    risks, rho = (weights * typical.vols).tolist(), max(typical.correlation, 0)
    own_variance = weighted(np.square(risks).tolist(), [value * value for value in values])
    vol = sqrt((1 - rho) * own_variance + rho * weighted(risks, values) ** 2) / gross
    features = [Feature(vol, 1)]
    if np.ptp(typical.carries):
        features.append(Feature(weighted((weights * typical.carries).tolist(), values) / gross, 1))
    if not program.weights:
        features.append(Feature(gross, 1))

    per_gross = program.previous(1 / gross)
    earlier = map(program.previous, values)
    shares = [w * value * per_gross for w, value in zip(weights.tolist(), earlier, strict=True)]
    # The other portfolios are the slopes of those features.
    squared = [s * s * v**2 for s, v in zip(shares, typical.vols.tolist(), strict=True)]
    traits = [trait.tolist() for trait in (typical.vols, typical.carries) if np.ptp(trait)]
    trait_weighted = [[s * t for s, t in zip(shares, by_asset, strict=True)] for by_asset in traits]
    value = program.previous(draft.discount * gross)
    return Crowd(features, [], value, [shares, squared, *trait_weighted])
