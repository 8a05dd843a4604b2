"""Control variates: outputs whose means are known, and which a price's noise follows."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..._base.checks import TINY
from ..._base.clocks import Clock, Grid
from ..._graph.nodes import Node
from ..._payoffs.base import build
from ..._payoffs.running import Average
from ..._payoffs.state import Call, Put
from ..._run.compiled import CompiledProblem
from ..._run.problems import Problem

_MOST_SQUARES = 5  # factors: with more, their squares cost more in moments than they save
# Moments cost the square of the controls' number, so more assets than this share a few of them.
_MOST_SEPARATE, _POOLS = 32, 16
_LARGEST_EXPONENT = 700  # that does not overflow


class Control(NamedTuple):
    """A sum of terms, each a weight times the product of one or two outputs at the horizon."""

    mean: float
    terms: list[tuple[float, list[Node]]]

    @classmethod
    def of(cls, mean: float, *outputs: Node) -> Self:
        return cls(mean, [(1.0, list(outputs))])


def _pooled(compiled: CompiledProblem) -> list[Control]:
    """Sums of B over runs of factors. Together they follow the basket, or the assets' sum."""
    model, program = compiled.model, compiled.program
    weights = program.weights or np.ones(model.assets)
    loadings = np.einsum("i,ik", weights, model.loadings(compiled.problem.start, 1.0))
    loadings /= np.abs(loadings).max() or 1.0
    return [
        Control(0.0, [(loadings[k], [program.brownian[k]]) for k in pool])
        for pool in np.array_split(np.arange(model.assets), _POOLS)
    ]


def controls_of(compiled: CompiledProblem, first_squares: int) -> list[Control]:
    """With the squares of this many of the first step's increments."""
    problem, program, controls = compiled.problem, compiled.program, []
    separate = program.brownian if problem.time_left else []
    if separate and compiled.model.assets > _MOST_SEPARATE:
        controls, separate = _pooled(compiled), []
    for brownian in separate:
        controls.append(Control.of(0.0, brownian))
        if compiled.model.factors <= _MOST_SQUARES:
            controls.append(Control.of(problem.time_left, brownian, brownian))
    for first in program.first_increments[:first_squares] if first_squares else ():
        controls.append(Control.of(compiled.step_after(problem.start), first, first))
    if isinstance(compiled, CompiledWithTwin):
        controls.append(Control.of(compiled.twin_price(), compiled.twin))
    return controls


def has_geometric_twin(problem: Problem, clock: Clock) -> bool:
    payoff, law = problem.payoff, problem.description.gaussian
    return (
        isinstance(clock, Grid)
        and law is not None
        and law.logarithmic
        and isinstance(payoff, Average)
        and not (payoff.geometric or payoff.during)
        and isinstance(payoff.payoff, Call | Put)
        and payoff.payoff.strike > 0
        and problem.start == 0 < problem.horizon
    )


class CompiledWithTwin(CompiledProblem):
    """Also outputs the `twin`: the undiscounted payoff on the geometric average (Kemna and Vorst,
    1990)."""

    def _more_outputs(self) -> list[Node]:
        payoff: Any = self.problem.payoff
        self.twin = build(replace(payoff, geometric=True), self.program, self.dynamics.signals)
        return [self.twin]

    def twin_price(self) -> float:
        """Exactly, for this grid: the log of the average is Gaussian."""
        payoff: Any = self.problem.payoff
        program, law, (spot,) = self.program, self.model.gaussian, self.model.spots
        assert law is not None
        steps = np.diff(program.dates, prepend=0)
        if payoff.dates is None:
            weights = np.append(steps, 0) + np.append(0, steps)
        else:
            weights = program.fixings(payoff.dates).astype(np.float64)
        exposure = 1 - np.cumsum(weights)[:-1] / weights.sum()  # of the average to each step
        mean = float((law.drift_after(program.midpoints) * steps * exposure).sum())
        variance = (law.vol_after(program.midpoints) ** 2 * steps * exposure**2).sum()
        spread, strike = max(math.sqrt(variance), TINY), payoff.payoff.strike
        sign = 1 if isinstance(payoff.payoff, Call) else -1
        d2 = (math.log(spot / strike) + mean) / spread
        forward = spot * math.exp(min(mean + spread**2 / 2, _LARGEST_EXPONENT))
        paid, due = (math.erfc(-sign * d / math.sqrt(2)) / 2 for d in (d2 + spread, d2))
        return float(sign * (forward * paid - strike * due))
