"""Narrower bumps for correlated assets, where a payoff depends on the spread between them.

The value is smooth in an asset over the standard deviation of whatever its kinks and jumps depend
on. For two close assets that may be their difference, which varies far less than either of them
does. A payoff reads that difference too if it joins a test of one asset with a test of the other,
as in "just one of them is down": that happens only within their spread of the level.

Measure each asset in its own standard deviations, and let C be the correlation matrix. A formula
with gradient g has the standard deviation √(gᵀCg), which asset i covers by a move of √(gᵀCg) /
|gᵢ|. The least such move over the payoff's formulas sets the asset's bump. No formula can give less
than 1 / √((C⁻¹)ᵢᵢ), the asset's standard deviation given all the others, so that serves when the
formulas cannot be read.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..._base.checks import Floats
from ..._graph import operations as ops
from ..._graph.fused.exponentials import PartialMean
from ..._graph.nodes import Node
from ..._graph.passes.interpret import AT_ZERO
from ..._graph.passes.scripts import Script
from ..._graph.passes.timetable import Fixing
from ..._models.correlation import SINGULAR
from ..._run.compiled import CompiledProblem

# Extrapolation copes with bumps that are too wide by up to the inverse of this.
_AMPLE_SHARE = 0.7
_LEAST_SHARE = 1e-3  # a floor, for an asset that the others determine completely
_SHARE_OF_TWINS = 0.01  # for joint tests of two such assets, whose kink may be at any distance
_TRIAL_POINTS = 4  # several, since the gradient of a maximum shows one asset at a time
_GRADIENT_STEP = 1e-6  # of a standard deviation, for a forward difference
_MOST_WORK = 2e7  # formulas times assets, which take about a second
_PLAIN = (ops.Pointwise, ops.Interpolate, PartialMean)  # the operations that need no clock
# The operations that kink or jump where their two operands are equal.
_COMPARING = {ops.LESS, ops.LESS_EQUAL, ops.EQUAL, ops.MAXIMUM, ops.MINIMUM}
_TESTING = {*_COMPARING, ops.FLOOR, ops.ABSOLUTE}  # the operations that kink or jump

_Formula = tuple[ops.Operation, Floats]


def shares_read(compiled: CompiledProblem) -> Floats:
    """Return the share of each asset's standard deviation to bump it over, which is at most 1."""
    mixing = compiled.model.mixing
    if mixing is None:
        return np.ones(compiled.model.assets)
    correlation = mixing @ mixing.T
    # No payoff can read a combination that varies less than an asset does, given all the others.
    ridge = _LEAST_SHARE**2 * np.eye(len(mixing))
    shares = 1 / np.sqrt(np.linalg.inv(correlation + ridge).diagonal())
    if shares.min() < _AMPLE_SHARE and _is_readable(compiled):
        shares = np.maximum(shares, _shares_of_formulas(compiled, correlation))
    return np.asarray(np.minimum(shares / _AMPLE_SHARE, 1))


def _scripts(compiled: CompiledProblem) -> list[tuple[Script, tuple[Node, ...]]]:
    """Return each contract's formulas, and what its fixings read."""
    rules = compiled.outputs.graph.recurrences.values()
    return [(rule.fused, rule.inputs) for rule in rules if isinstance(rule.fused, Script)]


def _is_readable(compiled: CompiledProblem) -> bool:
    """Return whether the graph shows every combination of the assets, and is small enough to read.

    A contract that reads payoffs may combine their states, where no gradient shows it.
    """
    assets, scripts = compiled.model.assets, _scripts(compiled)
    size = len(compiled.outputs.graph.order) + sum(len(s.timetable.graph.order) for s, _ in scripts)
    reads_payoffs = any(len(sources) > assets + 1 for _, sources in scripts)
    return not (compiled.program.whole_paths or reads_payoffs) and size * assets < _MOST_WORK


def _shares_of_formulas(compiled: CompiledProblem, correlation: Floats) -> Floats:
    """Return each asset's least share over the payoff's formulas and joint tests."""
    assets = compiled.model.assets
    shares = np.ones(assets)
    apart = np.sqrt(np.maximum(1 - correlation**2, 0))
    closest = np.where(apart > SINGULAR, apart, 1).min(axis=1)
    for op, values in _formulas(compiled):
        with np.errstate(invalid="ignore"):
            gradients = (values[:, 1:] - values[:, :1]) / _GRADIENT_STEP
        gradients = gradients[np.isfinite(gradients).all(axis=1)]
        gradients = gradients[np.count_nonzero(gradients, axis=1) > 1]
        if not gradients.size:
            continue
        stds = np.sqrt(np.abs(np.einsum("ti,ti->t", gradients @ correlation, gradients)))[:, None]
        # A combination with no noise at all stays where it is, and so is never crossed.
        read = (gradients != 0) & (stds > SINGULAR * np.abs(gradients))
        ratios = np.divide(stds, np.abs(gradients), out=np.ones(read.shape), where=read)
        shares = np.minimum(shares, ratios.min(axis=0))
        if op in (ops.MAXIMUM, ops.MINIMUM):  # any two assets may come to vie for it
            shares = np.minimum(shares, closest)
    for script, _ in _scripts(compiled):
        joined = list(_tested_jointly(script.timetable.graph.order, assets))
        # Where two assets move as one, the value kinks as their tests change places.
        nearest = np.where(np.eye(assets), 1, apart).min(axis=1)
        nearest = np.where(nearest > SINGULAR, nearest, _SHARE_OF_TWINS)
        shares[joined] = np.minimum(shares, nearest)[joined]
    return shares


def _tested_jointly(order: Iterable[Node], assets: int) -> set[int]:
    """Return the assets in tests that a contract joins otherwise than by adding them up.

    A test is a kink or a jump, and is known by the set of assets that its level is compared with.
    """
    reads: dict[Node, frozenset[int]] = {}  # the assets with which a formula moves smoothly
    tests: dict[Node, set[frozenset[int]]] = {}  # and the tests on which it depends
    joined: set[int] = set()
    for node in order:
        read = frozenset[int]().union(*(reads[operand] for operand in node.inputs))
        if type(node.op) is Fixing and node.op.source < assets:
            read = frozenset([node.op.source])
        tested = [tests[operand] for operand in node.inputs if tests[operand]]
        tests[node] = set().union(*tested)
        if read and (node.op in _TESTING or isinstance(node.op, ops.Interpolate)):
            tests[node].add(read)
        reads[node] = frozenset() if node.op in ops.JUMPING else read
        is_linear = node.op is ops.ADD or (node.op is ops.MULTIPLY and len(tested) == 1)
        if len(tests[node]) > 1 and not is_linear:
            joined.update(*tests[node])
    return joined


def _formulas(compiled: CompiledProblem) -> Iterator[_Formula]:
    """Yield each formula of the assets, or for a comparison the difference of its sides.

    Its values have a row for each trial point, and columns for no move and for each asset's.
    """
    problem, assets = compiled.problem, compiled.model.assets
    deviations = problem.coordinate_deviations[:, None, None] * np.sqrt(problem.time_left)
    points = np.random.default_rng(0).standard_normal((assets, _TRIAL_POINTS, 1)) / 10
    moves = (points + _GRADIENT_STEP * np.eye(assets, assets + 1, 1)[:, None]) * deviations
    pairs = zip(compiled.coordinates, moves, strict=True)
    known: dict[Node, Any] = {x: compiled.now(x) + move for x, move in pairs}
    yield from _evaluated(compiled.outputs.graph.order, known)
    for script, sources in _scripts(compiled):
        order = script.timetable.graph.order
        fixings = {n: known.get(sources[n.op.source], 1.0) for n in order if type(n.op) is Fixing}
        yield from _evaluated(order, fixings)


def _evaluated(order: Iterable[Node], known: dict[Node, Any]) -> Iterator[_Formula]:
    """Evaluate the nodes into `known`, and yield those that vary as `_formulas` describes."""
    for node in order:
        if type(node.op) is ops.Constant:
            known[node] = np.float64(node.op.value)
        elif isinstance(node.op, _PLAIN) and all(operand in known for operand in node.inputs):
            inputs = [known[operand] for operand in node.inputs]
            with np.errstate(all="ignore"):
                known[node] = value = node.op.twin(AT_ZERO, *inputs)
                value = inputs[0] - inputs[1] if node.op in _COMPARING else value
            if np.ndim(value) == 2 and (node.op in _COMPARING or node.op not in ops.JUMPING):
                yield node.op, value
