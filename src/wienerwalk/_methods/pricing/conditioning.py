"""Conditional Monte Carlo, or preintegration: a payoff's mean along one direction of the noise.

Write the noise as Z = u a + Z', where a is a unit vector, u is a standard normal, and Z' is
independent of u. Then E[V] = E[E[V | Z']], and the inner mean has a closed form if each asset's
coordinate is linear in u. It has no more variance than V, and none of the kinks and jumps that u
moves, which suits Sobol points and derivatives. The `condition` pass finds that closed form.

Where the assets' logarithms are Gaussian, a may be any direction. Under stochastic volatility they
are Gaussian given the variance's path (Romano and Touzi, 1997), so a lies in the price's own noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from ..._base.checks import Floats
from ..._base.mistakes import Unsupported
from ..._graph.nodes import ZERO, Node, maximum, sqrt
from ..._graph.passes.check_condition import check_pieces
from ..._graph.passes.condition import Conditioned, condition
from ..._graph.passes.pieces import Key
from ..._graph.passes.timetable import Fixing
from ..._graph.passes.unroll import Unroller
from ..._models.description import Description
from .directions import ConditioningDirection, fixings_read
from .means import ConditionalMeans, FixingSource
from .requests import CompiledSampling

_MOST_UNROLLED_NODES = 50_000  # more would take longer than most samples
_TRIAL_POINTS = 128  # the check takes little longer on this many than on one


def require_gaussian(model: Description) -> None:
    """Raise `Unsupported` unless the coordinates are Gaussian, at least given their variance."""
    if not (model.laws or model.withholds):
        obstacle = f"under {model.name} the moves depend on where the path is"
        raise Unsupported(f"it needs Gaussian moves, and {obstacle}")
    if any(any(drops.cash) for drops in model.drops):
        raise Unsupported("it needs Gaussian moves, and a cash dividend spoils that")


def unrolled(plain: CompiledSampling, nudged: bool) -> list[Node]:
    """Return the rewards and any holding of the assets, as formulas of the coordinates' fixings."""
    model = plain.model
    require_gaussian(model)
    if plain.outputs.hosted:
        raise Unsupported("the payoff is a function of whole paths, which cannot be traced")
    if not plain.problem.discount(plain.problem.horizon):  # which would hide an overflow
        raise Unsupported("the discount factor is too small to tell from 0")

    simplified, graph, problem = plain.outputs.simplified, plain.executable.graph, plain.problem
    exponent = plain.program.ledger.exponent
    sources = [*plain.coordinates, *([] if exponent is None else [exponent])]
    unroller = Unroller(graph, sources, plain.program.dates, problem.start, _now(plain), nudged)
    # The conditional mean still follows the assets only for a basket, or under a random vol.
    follows = model.withholds or plain.program.weights
    holding = plain.requested.controls[:1] if plain.requested.forwards is not None else []
    outputs = [*plain.rewards, *holding] if follows else plain.rewards
    return unroller.unroll([simplified(output) for output in outputs], _MOST_UNROLLED_NODES)


def _now(plain: CompiledSampling) -> Callable[[Node], Floats]:
    """Return a function that gives a state's rows at the valuation time."""
    places, state = plain.executable.lowered.places, plain.origin.state
    return lambda node: state[places[node] : places[node] + node.op.width]


def conditioned(
    plain: CompiledSampling,
    formulas: Sequence[Node],
    direction: ConditioningDirection,
    checked: bool = False,
) -> ConditionalMeans:
    """Return the formulas' conditional means along this direction.

    If `checked`, it raises `FailedCheck` unless their pieces match the plain formulas.
    """
    model, times, start = plain.model, plain.times, plain.problem.start
    if model.withholds:
        integrated = _given_the_variance(formulas, direction, start, times[1])
    else:
        rows = direction.loadings(model, times).tolist()
        loadings = dict(zip(times[1:].tolist(), rows, strict=True))

        def leaf(node: Node) -> tuple[Node, float]:
            assert isinstance(node.op, Fixing)
            time, asset = node.op.time, node.op.source
            if asset == model.assets:
                return _discount(time, model.assets), 0.0
            if time == start:
                return Node(Fixing(times[1], FixingSource.NUDGED * model.assets + asset)), 0.0
            return node, loadings[time][asset]

        integrated = condition(formulas, leaf, None)
    if checked:
        _check(plain, integrated)
    whole = direction.rates is None
    means = ConditionalMeans(integrated.means, len(plain.rewards), plain.problem.horizon, whole)
    means.pieces = integrated.pieces
    return means


def _check(plain: CompiledSampling, integrated: Conditioned) -> None:
    """Raise `FailedCheck` unless the pieces match the plain formulas on random trial fixings.

    Those need not follow the model's law, since the pieces must hold for any fixings.
    """
    problem, assets, generator = plain.problem, plain.model.assets, np.random.default_rng(0)
    vols = problem.coordinate_deviations * np.linspace(0.3, 1.5, _TRIAL_POINTS)[:, None]
    now = [plain.now(x) for x in plain.coordinates]

    @cache
    def drawn(fixing: Fixing) -> Floats:
        (source, asset), elapsed = divmod(fixing.source, assets), fixing.time - problem.start
        if source == FixingSource.VARIANCE:
            return np.asarray(vols[:, 0] ** 2 * elapsed)
        if source == FixingSource.DISCOUNT:
            return generator.normal(0, elapsed / problem.time_left / 10, _TRIAL_POINTS)
        moves = generator.normal(0, math.sqrt(elapsed), _TRIAL_POINTS)
        return moves if source == FixingSource.BROWNIAN else now[asset] + vols[:, asset] * moves

    check_pieces(integrated, lambda node: drawn(node.op), generator.uniform(-3, 3, _TRIAL_POINTS))


def _discount(time: float, assets: int) -> Node:
    return Node(Fixing(time, FixingSource.DISCOUNT * assets))


def _given_the_variance(
    formulas: Sequence[Node], direction: ConditioningDirection, start: float, first: float
) -> Conditioned:
    """Return the formulas' conditional means under stochastic volatility.

    Given the variance's path, the price's own noise between two fixings is one standard normal
    times the root of the variance that accrues between them.
    """
    dates = [start, *sorted({fixing.time for fixing in fixings_read(formulas, 1)} - {start})]
    weights = np.ones(1)
    if direction.rates is not None:
        weights = np.diff(direction.moved(np.array(dates))[:, -1]) / np.sqrt(np.diff(dates))
    if (weights < 0).any():  # a later loading must never be the smaller
        raise Unsupported("the payoff rises with some fixings and falls with others")
    # Nominal loadings stand for the random ones. They are irregular, so that no sum or difference
    # of them can pass for another.
    nominal = np.cumsum((weights > 0) * np.random.default_rng(0).uniform(1, 2, len(weights)))
    leaves = {start: (Node(Fixing(first, FixingSource.NUDGED)), 0.0)}
    random_loadings: dict[float, Node] = {}
    variance = brownian = noise = random_loading = ZERO
    for then, time, weight, loading in zip(dates, dates[1:], weights, nominal, strict=False):
        (variance, last_variance) = Node(Fixing(time, FixingSource.VARIANCE)), variance
        deviation = sqrt(maximum(variance - last_variance, 0))
        if direction.rates is not None:
            brownian, last_brownian = Node(Fixing(time, FixingSource.BROWNIAN)), brownian
            noise = noise + deviation * (brownian - last_brownian) * (time - then) ** (-1 / 2)
        random_loading = random_loading + deviation * float(weight)
        random_loading = random_loadings.setdefault(Key.of(loading).loading, random_loading)
        leaves[time] = Node(Fixing(time, FixingSource.COORDINATE)) + noise, float(loading)
    random_loadings.pop(0.0, None)

    def random(loading: float) -> tuple[float, Node]:
        """Return the multiple and the random loading for which a nominal loading stands."""
        if len(random_loadings) == 1:
            ((only, node),) = random_loadings.items()
            return round(loading / only, 9), node
        if abs(loading) not in random_loadings:
            reason = "the payoff multiplies fixings of different dates, under a random vol"
            raise Unsupported(reason)
        return float(np.sign(loading)), random_loadings[abs(loading)]

    def leaf(node: Node) -> tuple[Node, float]:
        assert isinstance(node.op, Fixing)
        return (_discount(node.op.time, 1), 0.0) if node.op.source else leaves[node.op.time]

    return condition(formulas, leaf, random)
