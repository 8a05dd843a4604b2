"""The direction of the noise along which conditional Monte Carlo integrates a payoff.

The best one moves whatever the payoff's kinks and jumps depend on, as fast as possible. That is
taken to be a weighted sum of the fixings, whose gradient in the noise gives the direction.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._base.checks import Floats
from ..._base.mistakes import Unsupported
from ..._graph import operations as ops
from ..._graph.graph import Graph
from ..._graph.nodes import Node, constant_value
from ..._graph.passes.timetable import Fixing
from ..._models.description import Description

NO_DIRECTION = "no direction of the noise moves every asset"
_KINKS_AND_JUMPS = {ops.LESS, ops.LESS_EQUAL, ops.MAXIMUM, ops.MINIMUM}
# The search for a trigger's weights looks through these, as if they were the identity.
_MONOTONE_FUNCTIONS = {ops.EXP, ops.LIBM_EXP, ops.LOG, ops.LIBM_LOG}


@dataclass(frozen=True, eq=False)
class ConditioningDirection:
    """A direction of the noise, as a rule that serves any vols and correlation.

    Attributes:
        times: the nodes between which it is straight.
        weights: a row for each step of the first clock, with the weight of each asset's move. With
            none, all of a price's own noise is integrated out at once.
        alike: whether all the assets are to move by as much, and so keep their order.
        rates: how fast each factor of B moves between the `times`, per unit of a standard normal.
            `under` works them out from the weights.
    """

    times: Floats
    weights: Floats | None = None
    alike: bool = False
    rates: Floats | None = None

    def under(self, model: Description, nodes: Floats) -> ConditioningDirection:
        """Return it with its rates under this model, on a first clock with these nodes."""
        if self.weights is None:
            return self
        vols = _vols(model, nodes)
        mixing = np.eye(model.assets) if model.mixing is None else model.mixing
        if not self.alike:
            rates = np.einsum("si,ik->sk", self.weights * vols, mixing)
        elif (vols > 0).all() and (np.diagonal(mixing) > 0).all():
            rates = np.linalg.solve(mixing, 1 / vols.T).T if model.assets > 1 else 1 / vols
            rates = rates / (rates**2).sum(axis=1, keepdims=True) * self.weights
        else:
            raise Unsupported(NO_DIRECTION)
        if model.withholds:
            rates = rates * np.eye(model.factors)[-1]
        firsts, spans = nodes.searchsorted(self.times[:-1]), np.diff(self.times)[:, None]
        rates = np.add.reduceat(rates * np.diff(nodes)[:, None], firsts) / spans
        if not 0 < (size := np.sqrt((rates**2 * spans).sum())) < np.inf:
            raise Unsupported(NO_DIRECTION)
        return replace(self, rates=rates / size)

    def moved(self, times: Floats) -> Floats:
        """Return B's displacement at these times, with a last axis for the factors."""
        assert self.rates is not None
        moves = np.cumsum(self.rates * np.diff(self.times)[:, None], axis=0)
        return np.column_stack([np.interp(times, self.times, [0, *factor]) for factor in moves.T])

    def on(self, times: Floats) -> ConditioningDirection:
        """Return it between other times, with the same move in each step's standard deviations."""
        scales = np.sqrt(np.diff(self.times) / np.diff(times))[:, None]
        return replace(self, times=times, rates=None if self.rates is None else self.rates * scales)

    def loadings(self, model: Description, nodes: Floats) -> Floats:
        """Return how far it moves Gaussian assets' coordinates, with a row for each later node."""
        moves = np.diff(self.moved(nodes), axis=0)
        moves = moves if model.mixing is None else np.einsum("ik,sk->si", model.mixing, moves)
        return np.cumsum(_vols(model, nodes) * moves, axis=0)


def _vols(model: Description, nodes: Floats) -> Floats:
    """Return each asset's vol with a row for each step, or 1 if the vol is random."""
    middles = nodes[:-1] + np.diff(nodes) / 2
    vols = np.ones((len(middles), model.assets))
    for asset, law in enumerate(model.laws):
        vols[:, asset] = law.vol_after(middles)
    return vols


def fixings_read(formulas: Sequence[Node], assets: int) -> list[Fixing]:
    """Return the assets' fixings that the formulas read, without the discount's."""
    operations = (node.op for node in Graph(formulas, {}).order)
    return [op for op in operations if type(op) is Fixing and op.source < assets]


def _widest_trigger(rewards: Sequence[Node], assets: int) -> dict[Fixing, float]:
    """Return the weight of each fixing in the trigger that has the most fixings.

    A trigger is a linear formula of fixings on which a kink or a jump depends, such as an Asian
    option's average. Exponentials and logarithms within it are ignored.
    """
    forms: dict[Node, dict[Fixing, float]] = {}
    widest: dict[Fixing, float] = {}
    graph = Graph(rewards, {})
    for node in graph.order:
        op, input_forms = node.op, [forms[operand] for operand in node.inputs if operand in forms]
        for operand in node.inputs:  # or else a long sum would keep all of its partial sums
            if graph.uses[operand] == 1:
                forms.pop(operand, None)
        number = constant_value(node.inputs[1 if op is ops.DIVIDE else 0]) if node.inputs else None
        if type(op) is Fixing and op.source < assets:
            forms[node] = {op: 1.0}
        elif op in _KINKS_AND_JUMPS:
            widest = max([widest, *input_forms], key=len)
        elif input_forms and op in (ops.MULTIPLY, ops.DIVIDE) and number:
            factor = number if op is ops.MULTIPLY else 1 / number
            forms[node] = {fixing: factor * weight for fixing, weight in input_forms[0].items()}
        elif input_forms and (op is ops.ADD or op in _MONOTONE_FUNCTIONS):
            *fewer, more = sorted(input_forms, key=len)
            forms[node] = more | {k: w + more.get(k, 0) for form in fewer for k, w in form.items()}
    return widest


def candidate_directions(
    rewards: Sequence[Node], model: Description, nodes: Floats, times: Floats
) -> Iterator[ConditioningDirection]:
    """Yield the directions between these `times` that are worth trying, best first, with no rates.

    The fixings' weights are first the trigger's, then all equal, and then those of the move to the
    last date alone. `nodes` are those of the first clock.
    """
    fixings = [fixing for fixing in fixings_read(rewards, model.assets) if fixing.time > nodes[0]]
    dates, ends = np.unique([fixing.time for fixing in fixings]), nodes[1:, None]
    if not fixings:
        return
    if model.withholds and len(dates) == 1 and dates[0] == nodes[-1]:
        yield ConditioningDirection(times)
        return
    if len(trigger := _widest_trigger(rewards, model.assets)) > max(1, len(fixings) / 2):
        weights = np.zeros((len(nodes), model.assets))
        for fixing, weight in trigger.items():
            weights[nodes.searchsorted(fixing.time), fixing.source] = weight
        yield ConditioningDirection(times, np.cumsum(weights[:0:-1], axis=0)[::-1])
    yield ConditioningDirection(times, 1.0 * (len(dates) - dates.searchsorted(ends)), alike=True)
    if len(dates) > 1:
        last_move = 1.0 * (dates[-2] < ends) * (ends <= dates[-1])
        yield ConditioningDirection(times, last_move, alike=True)
