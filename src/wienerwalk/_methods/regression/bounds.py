"""Bounds on the value of stopping at a clock's nodes, from a fitted envelope."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._base.checks import Floats
from ..._base.clocks import Clock, Grid, count_steps, fixed_nodes, grid_between
from ..._base.exercise import Exercise
from ..._base.moments import Figures
from ..._base.results import Estimate
from ..._base.streams import Purpose, subkey
from ..._run.compiled import CompiledProblem
from ..._run.planning import BETWEEN_DATES_STEPS, grid
from ..._run.problems import Problem
from ..._run.sampling import Budget, sample_figures
from ..estimators import Regression
from ..hedging.nested import refuse_costly
from ..hedging.ratios import shaped, stopping_ratio
from ..stopping.results import Stopping
from ..stopping.rules import Policy, Rule
from .brackets import Bracket
from .fit import RegressionFit
from .narrowing import Effort, by_default, to_width
from .policies import NestedPolicy, NestedTask, RegressionPolicy, nested_cost

# A step of several assets costs more, and a nested bound needs less of the martingale, so the steps
# between their dates fall like the root of their number, down to this many in all.
_FEWEST_STEPS = 24


def _may_cut(problem: Problem, clock: Clock) -> bool:
    """Whether nodes at which no path may stop change nothing but the martingale."""
    return isinstance(clock, Grid) and problem.description.markov and problem.exact_at_nodes


def _with_inner_nodes(
    problem: Problem, clock: Clock, allowed: Exercise, times: int = 1
) -> tuple[Clock, Exercise]:
    """The clock to fit on: with the steps that suit the martingale, each cut that many `times`."""
    if not _may_cut(problem, clock):
        return clock, allowed
    nodes, assets = np.append(0, fixed_nodes(clock)), problem.description.assets
    nodes = nodes[nodes >= problem.start]
    steps = max(BETWEEN_DATES_STEPS * min(1, math.sqrt(2 / assets)), _FEWEST_STEPS)
    if steps < BETWEEN_DATES_STEPS and allowed.dates is not None:
        return grid(problem, steps, times), allowed
    parts = times * max(1, int(steps // count_steps(clock, 1, problem.start)))
    if parts == 1:
        return clock, allowed
    return grid_between(nodes, parts), Exercise(nodes[allowed.allows(nodes)], allowed.earliest)


def _stopping(fit: RegressionFit, policy: Policy, figures: Figures, upper: Estimate) -> Stopping:
    def going_on(matrix: Floats) -> Estimate:
        return figures.estimate("derivatives", shaped(fit.compiled.problem, matrix))

    clock = figures.clock
    ratio = stopping_ratio(fit.compiled, clock, fit.stops_at_once(), going_on)
    return Stopping(figures.estimate("price"), upper, ratio, Rule(policy, clock), clock)


def sample_bounds(fit: RegressionFit, policy: Policy, clock: Clock, budget: Budget) -> Stopping:
    """Samples the fit's own bounds and hedge."""
    figures = sample_figures(fit, clock, budget, fit.default_paths, "price")
    return _stopping(fit, policy, figures, figures.estimate("upper"))


def by_regression(
    problem: Problem,
    clock: Clock,
    allowed: Exercise,
    estimator: Regression,
    budget: Budget,
    opens: bool = False,
    width: float | None = None,
) -> Stopping:
    """If it `opens`, the hedge may take a first step of its own, shorter than the clock's.

    With a `width`, the result's interval is no wider, unless a limit on work or memory came first.
    """

    def start(effort: Effort) -> Bracket:
        fine, exercise = _with_inner_nodes(problem, clock, allowed, effort.nodes)
        own = replace(estimator, n_paths=effort.paths)
        fit = RegressionFit.train(problem, fine, own, exercise, budget)
        return Bracket(fit.opened() if opens else fit, exercise, clock, budget)

    if width is None:
        bracket = by_default(start(Effort(estimator.n_paths)))
    else:
        bracket = to_width(start, width, estimator.n_paths, _may_cut(problem, clock))
    policy = RegressionPolicy(bracket.fit, bracket.exercise)
    return _stopping(bracket.fit, policy, bracket.figures, bracket.upper)


def by_nesting(
    problem: Problem, clock: Clock, allowed: Exercise, inner: int, budget: Budget, opens: bool
) -> Stopping:
    """The regression gives the upper bound and the hedge, and the rule that inner paths follow."""
    fine, allowed = _with_inner_nodes(problem, clock, allowed)
    cost = nested_cost(CompiledProblem(problem, fine), allowed, inner)
    outer = refuse_costly(cost, budget.n_paths)  # before any training, so that a refusal is quick
    fit = RegressionFit.train(problem, fine, Regression(), allowed, budget)
    policy = NestedPolicy(fit, allowed, inner, subkey(budget.key, Purpose.NESTED_RULE))
    result = sample_bounds(fit.opened() if opens else fit, policy, clock, budget.by_default())
    fresh = replace(budget, key=subkey(budget.key, Purpose.NESTED_OUTER))
    figures = sample_figures(NestedTask(policy, cost), clock, fresh, outer, "price")
    return replace(result, lower=figures.estimate("price"))
