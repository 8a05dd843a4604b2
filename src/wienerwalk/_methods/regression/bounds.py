"""Primal and dual bounds on the value of stopping at a clock's nodes, from a regression.

Let Z be the discounted reward. For any stopping time τ and any martingale M that starts at 0,

    E[Z_τ - M_τ]  ≤  the value of stopping optimally  ≤  E[max_k (Z_k - M_k)],

where k runs over the exercise dates. The upper bound is the dual of Rogers (2002) and of Haugh and
Kogan (2004). One regression gives both τ and M, and both bounds are sampled on fresh paths. So a
poor fit widens the bracket, but cannot make it false.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._base.checks import Floats
from ..._base.clocks import Clock, Grid, count_steps, fixed_nodes, grid_between
from ..._base.exercise import Exercise
from ..._base.results import Estimate
from ..._base.streams import Purpose, subkey
from ..._base.tallies import Figures
from ..._run.compiled import compile_problem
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

# A step of several assets costs more, and a nested bound needs less of the martingale. So the
# number of steps falls like 1/√(number of assets), down to this many in all.
_FEWEST_STEPS = 24


def _may_cut(problem: Problem, clock: Clock) -> bool:
    """Return whether extra nodes, at which no path may stop, change only the martingale."""
    return isinstance(clock, Grid) and problem.description.markov and problem.exact_at_nodes


def with_inner_nodes(
    problem: Problem, clock: Clock, allowed: Exercise, times: int = 1
) -> tuple[Clock, Exercise]:
    """Return the clock to fit on, and the exercise dates on it.

    Where `_may_cut` allows, nodes are added between the dates, since shorter steps give a better
    martingale. Each of those steps is then cut into `times` parts.
    """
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
    def continuation_ratio(matrix: Floats) -> Estimate:
        return figures.estimate("derivatives", shaped(fit.compiled.problem, matrix))

    clock = figures.clock
    ratio = stopping_ratio(fit.compiled, clock, fit.stops_at_once(), continuation_ratio)
    return Stopping(figures.estimate("price"), upper, ratio, Rule(policy, clock), clock)


def sample_bounds(fit: RegressionFit, policy: Policy, clock: Clock, budget: Budget) -> Stopping:
    """Sample the fit's lower bound, plain upper bound and hedge ratio on fresh paths."""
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
    """Train a regression, and return the bounds and the rule that it gives.

    If `opens` is true, the hedge may take a first step of its own, shorter than the clock's. With a
    `width`, the result's interval is no wider, unless a limit on work or memory came first.
    """

    def start(effort: Effort) -> Bracket:
        fine_clock, exercise = with_inner_nodes(problem, clock, allowed, effort.nodes)
        sized_estimator = replace(estimator, n_paths=effort.paths)
        fit = RegressionFit.train(problem, fine_clock, sized_estimator, exercise, budget)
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
    """Return bounds whose lower one is the value of a rule improved by nested Monte Carlo.

    The regression gives the upper bound, the hedge, and the rule that inner paths follow.
    """
    fine_clock, allowed = with_inner_nodes(problem, clock, allowed)
    cost = nested_cost(compile_problem(problem, fine_clock), allowed, inner)
    n_outer = refuse_costly(cost, budget.n_paths)  # before any training, so that a refusal is quick
    fit = RegressionFit.train(problem, fine_clock, Regression(), allowed, budget)
    policy = NestedPolicy(fit, allowed, inner, subkey(budget.key, Purpose.NESTED_RULE))
    result = sample_bounds(fit.opened() if opens else fit, policy, clock, budget.by_default())
    outer_budget = replace(budget, key=subkey(budget.key, Purpose.NESTED_OUTER))
    figures = sample_figures(NestedTask(policy, cost), clock, outer_budget, n_outer, "price")
    return replace(result, lower=figures.estimate("price"))
