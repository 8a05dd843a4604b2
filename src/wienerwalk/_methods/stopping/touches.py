"""Lets a regression stop between its nodes, at those touches of a level where any holder would.

The first node after such a touch pays for it. That does not look ahead, since there was no choice.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._base.curves import value_after
from ..._base.mistakes import Unsupported
from ..._graph.passes.fields import Field, X
from ..._payoffs.barriers import JUST_INSIDE, AtPeak
from ..._payoffs.base import Payoff, at_touches, traits_of
from ..._run.compiled import CompiledProblem, compile_problem
from ..._run.problems import Problem
from .rules import SAME_VALUE

# The payoff is searched for its peak at these distances on either side of the spot.
_LOG_DISTANCES = np.geomspace(1e-6, 100, 512)  # if the coordinate is a price's logarithm
_DISTANCES = np.geomspace(1e-12, 1e30, 2048)  # if it is the value itself, whose scale is unknown


def with_touches(problem: Problem, clock: Clock, earliest: float) -> Problem:
    """Return the problem for a holder who may stop at any time from `earliest`.

    Its payoff pays for touches where that is safe, and it has a node just before each sudden
    change.
    """
    model = problem.description
    # A drop passes a level without touching it, and a random rate may make a later node pay more.
    if not (model.drops or model.random_rate):
        least_rate = float(np.min(value_after(model.rate, problem.marks), initial=0))
        payoff = at_touches(problem.payoff, earliest, -least_rate)
        if least_rate == 0 and model.assets == 1:
            payoff = _at_peak(compile_problem(problem, clock), earliest) or payoff
        problem = replace(problem, payoff=payoff, traits=traits_of(payoff))
    return problem.with_eves(problem.jumps, earliest)


def _at_peak(compiled: CompiledProblem, earliest: float) -> Payoff | None:
    """Return a payoff that pays its maximum once the path touches a level where it has that.

    Return None unless the payoff depends on the value alone, and peaks at a kink or a jump.
    """
    (signal,) = compiled.dynamics.signals
    x = signal.coordinate
    if signal.vol is None or compiled.program.whole_paths or compiled.program.ledger.totals:
        return None
    try:
        field = Field.of([compiled.draft.payoff], {x: X}.get)
    except Unsupported:
        return None
    if field.opaque or not field.timeless:
        return None

    def value_at(coordinates: Floats) -> Floats:
        return coordinates if signal.unit is None else signal.unit * np.exp(coordinates)

    start = compiled.now(x)
    distances = _DISTANCES if signal.unit is None else _LOG_DISTANCES
    grid = np.union1d(start - distances, start + distances)
    breaks = field.breaks(0.0, grid)
    beside = breaks + np.array([[-1], [1]]) * JUST_INSIDE * (1 + np.abs(breaks))
    heights = field(0, beside)[0].max(axis=0)
    peak = heights.max(initial=0)
    rounding = SAME_VALUE * (peak + np.abs(value_at(grid)))  # far out, large terms may cancel
    if not (peak > 0 and (field(0, grid)[0] <= peak + rounding).all()):
        return None
    levels = breaks[heights >= peak * (1 - SAME_VALUE)]
    below, above = value_at(levels[levels < start]), value_at(levels[levels >= start])
    lower, upper = max(below, default=None), min(above, default=None)
    return AtPeak(compiled.problem.payoff, float(peak), earliest, lower=lower, upper=upper)
