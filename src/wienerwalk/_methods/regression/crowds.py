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
from ..._run.compiled import CompiledProblem

MOST_SEPARATE = 32  # assets that may each have a channel of their own, when stopping
_ALL_BUT_GONE = -7.0  # the logarithm of a thousandth of the spot
_FEWEST = 3  # with two assets, each one's own feature and channel say all that there is
_LEADERS = 3  # ranks that have their own channels: a fourth changes nothing measurable
# The log of an asset's odds of winning rises by the first number for each standard deviation that
# it gains. In a larger field the winner comes from further out in the tail, where the normal law
# is steeper, so the second number times the log of their count is added.
_SLOPE, _SLOPE_PER_LOG = 0.8, 0.3
_DUEL_SLOPE = 1.7  # the same against one rival: the logistic law that is nearest to the normal
_MOST_LOG_ODDS = 10.0  # of a rival whose carry will take it past the leader, so that none overflows
_TRACE = 1e-9  # of a rival, which keeps a mean over rivals defined when all are far behind
# Spreads divide, so they are kept from 0 by this share of the time left, and of the largest vol.
_LEAST_TIME, _LEAST_VOL = 1e-3, 1e-2
# Priorities beside 1 for the leader. What the others add to it comes just after the leader. Then
# come what decides a close call, and what says little more than those.
_TIME_VALUE, _CLOSE_CALL, _WHO_LEADS, _MINOR = 0.99, 0.5, 0.4, 0.1


@dataclass(frozen=True)
class Crowd:
    """Formulas of a node, but for the last two, which are of the node before a step.

    Attributes:
        order: which assets lead a race.
        value: of each portfolio, discounted.
        portfolios: the share of each asset in each. The first is the best guess at the hedge.
    """

    features: list[Feature]
    order: list[Node]
    value: Node
    portfolios: list[list[Node]]


class _Typical(NamedTuple):
    """Each asset's vol and carry over the time left, and the mean of their correlations."""

    vols: Floats
    carries: Floats
    correlation: float

    @classmethod
    def of(cls, compiled: CompiledProblem) -> _Typical:
        laws, matrix, start = (
            compiled.model.likeness,
            compiled.dynamics.correlation,
            compiled.problem.start,
        )
        times, n = compiled.program.midpoints, len(laws)
        shares = np.diff(compiled.program.dates.clip(start), prepend=start)
        shares /= shares.sum() or 1.0
        vols = np.sqrt([(law.vol_after(times) ** 2 * shares).sum() for law in laws])
        carries = np.array([(law.carry_after(times) * shares).sum() for law in laws])
        mean = 0.0 if matrix is None else float(matrix.sum() - n) / (n * (n - 1))
        return cls(vols.clip(_LEAST_VOL * (vols.max() or 1.0)), carries, min(mean, 1 - _LEAST_VOL))

    @property
    def alike(self) -> bool:
        return not (np.ptp(self.vols) or np.ptp(self.carries))


def heights(compiled: CompiledProblem) -> list[Node]:
    """The assets' coordinates, but that a price which has all but gone is no outlier."""
    model = compiled.model
    ruinable = model.positive and (model.drops or model.order)
    return [maximum(x, _ALL_BUT_GONE) if ruinable else x for x in compiled.coordinates]


def standings(compiled: CompiledProblem) -> list[Node]:
    """Those heights, in the order in which the payoff ranks the assets."""
    signals = compiled.dynamics.signals
    handicaps = compiled.program.handicaps or [1.0] * len(signals)
    units = [(signal.unit or 1.0) * each for signal, each in zip(signals, handicaps, strict=True)]
    pairs = zip(heights(compiled), units, strict=True)
    return [x + math.log(unit / units[0]) if signals[0].unit else x * unit for x, unit in pairs]


def crowd_of(compiled: CompiledProblem) -> Crowd | None:
    """None if the assets are better taken one by one."""
    program, n = compiled.program, compiled.model.assets
    if n < _FEWEST or not compiled.model.likeness:
        return None
    if n <= MOST_SEPARATE and bool(program.ranking) == bool(program.weights):
        return None  # the payoff is of both kinds, or of neither
    return _race(compiled) if program.ranking else _basket(compiled)


def _race(compiled: CompiledProblem) -> Crowd:
    program, problem, signals = compiled.program, compiled.problem, compiled.dynamics.signals
    typical, sign, first = _Typical.of(compiled), program.ranking, signals[0].unit or 1.0
    scores = [sign * x for x in standings(compiled)]
    order = [program.kept(each) for each in leaders(scores, 1, _LEADERS)]
    leader, second, third = arranged(order, scores)

    left = problem.horizon + _LEAST_TIME * (problem.time_left or 1.0) - TIME
    means, best, root = scores, leader, sqrt(left)
    if not typical.alike:
        means = [x + sign * c * left for x, c in zip(scores, typical.carries.tolist(), strict=True)]
        best = reduce(maximum, means)
    slope = _SLOPE + _SLOPE_PER_LOG * math.log(len(scores))
    slopes, per_root = (
        (slope / typical.vols / math.sqrt(1 - typical.correlation)).tolist(),
        1 / root,
    )
    odds = [
        program.kept(exp(b * ((mean - best) * per_root)))
        for b, mean in zip(slopes, means, strict=True)
    ]
    # Squared odds are those for a quarter of the time left, as if the holder were to stop sooner.
    whole, squares = total(odds), total(each * each for each in odds)
    time_value = best - leader + root * log(whole) * whole / weighted(slopes, odds)

    features = [Feature(sign * leader, 1)]
    if typical.alike:
        features += [Feature(time_value, _TIME_VALUE), Feature(leader - second, _CLOSE_CALL)]
        features += [Feature(root * log(squares), 0), Feature(leader - third, 0)]
    else:
        features += _duels(typical, order[0], means, root)
        features += [Feature(time_value, _MINOR), Feature(leader - second, _MINOR)]
    before = [program.previous(each) for each in odds]
    per_whole, per_squares = program.previous(1 / whole), program.previous(1 / squares)
    return Crowd(
        [Feature(program.kept(feature.node), feature.priority) for feature in features],
        order,
        program.previous(compiled.discount * first * exp(sign * leader)),
        [[each * per_whole for each in before], [each * each * per_squares for each in before]],
    )


def _duels(typical: _Typical, leader: Node, means: list[Node], root: Node) -> list[Feature]:
    """Unlike assets threaten the leader by their options to exchange with it, not by their ranks.

    `means` are the assets' forward logarithms, and `root` is that of the time left.
    """

    def leaders_own(values: list[Node]) -> Node:
        return arranged([leader], values)[0]

    vols, rho = typical.vols.tolist(), typical.correlation
    vol, ahead = leaders_own([*map(as_node, vols)]), leaders_own(means)
    spreads = [root * sqrt(vol * (vol - 2 * rho * other) + other**2) for other in vols]
    rivals = [
        (exp(minimum(_DUEL_SLOPE * (mean - ahead) / spread, _MOST_LOG_ODDS)), spread)
        for mean, spread in zip(means, spreads, strict=True)
    ]
    own_spread = leaders_own(spreads)

    def threat(power: int) -> Node:
        """The rivals' options, with odds to this power. The leader's own odds are 1."""
        odds = maximum(total(each**power for each, _ in rivals) - 1, 0) + _TRACE
        options = total(each**power * spread for each, spread in rivals) - own_spread
        return log(1 + odds) * maximum(options, 0) / odds

    features = [Feature(threat(1), _TIME_VALUE), Feature(threat(2), _CLOSE_CALL)]
    for trait in (typical.vols, typical.carries):
        if np.ptp(trait):
            features.append(Feature(leaders_own([*map(as_node, trait)]), _WHO_LEADS))
    return features


def _basket(compiled: CompiledProblem) -> Crowd:
    """The basket's own value is a feature already. With no basket, all assets count alike."""
    program, typical = compiled.program, _Typical.of(compiled)
    weights = np.array(program.weights or np.ones(compiled.model.assets))
    values = [program.kept(signal.value) for signal in compiled.dynamics.signals]
    gross = weighted(np.abs(weights).tolist(), values) + TINY
    risks, rho = (weights * typical.vols).tolist(), max(typical.correlation, 0)
    own = weighted(np.square(risks).tolist(), [value * value for value in values])
    vol = sqrt((1 - rho) * own + rho * weighted(risks, values) ** 2) / gross
    features = [Feature(vol, 1)]
    if np.ptp(typical.carries):
        features.append(Feature(weighted((weights * typical.carries).tolist(), values) / gross, 1))
    if not program.weights:
        features.append(Feature(gross, 1))

    per_gross = program.previous(1 / gross)
    shares = [
        weight * program.previous(value) * per_gross
        for weight, value in zip(weights.tolist(), values, strict=True)
    ]
    # The other portfolios are the slopes of those features.
    squared = [s * s * v**2 for s, v in zip(shares, typical.vols.tolist(), strict=True)]
    tilts = [trait.tolist() for trait in (typical.vols, typical.carries) if np.ptp(trait)]
    tilted = [[s * t for s, t in zip(shares, tilt, strict=True)] for tilt in tilts]
    value = program.previous(compiled.discount * gross)
    return Crowd(features, [], value, [shares, squared, *tilted])
