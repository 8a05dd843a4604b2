"""Bounds on the value of stopping at a clock's nodes, from a fitted envelope."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._base.checks import Floats
from ..._base.clocks import Clock, Grid, count_steps, fixed_nodes, grid_between
from ..._base.exercise import Exercise
from ..._base.results import Estimate
from ..._base.streams import Purpose, subkey
from ..._run.compiled import CompiledProblem
from ..._run.planning import BETWEEN_DATES_STEPS
from ..._run.problems import Problem
from ..._run.sampling import Budget, sample_figures
from ..estimators import Regression
from ..nested import refuse_costly
from ..ratios import shaped, stopping_ratio
from ..rules import Policy, Rule
from ..stopping import Stopping
from .fit import Fit
from .policies import NestedPolicy, NestedTask, RegressionPolicy, nested_cost


def _with_inner_nodes(problem: Problem, clock: Clock, allowed: Exercise) -> tuple[Clock, Exercise]:
    """Cut a coarse grid's steps, where that tightens the martingale and changes nothing else."""
    exact_anyway = problem.description.markov and problem.exact_at_nodes
    parts = int(BETWEEN_DATES_STEPS // count_steps(clock, 1, problem.start))
    if not (isinstance(clock, Grid) and exact_anyway and parts > 1):
        return clock, allowed
    nodes = np.append(0, fixed_nodes(clock))
    nodes = nodes[nodes >= problem.start]
    return grid_between(nodes, parts), Exercise(nodes[allowed.allows(nodes)], allowed.earliest)


def sample_bounds(fit: Fit, policy: Policy, clock: Clock, budget: Budget) -> Stopping:
    """Samples the fit's own bounds and hedge."""
    figures = sample_figures(fit, clock, budget, fit.default_paths, "price")

    def going_on(matrix: Floats) -> Estimate:
        return figures.estimate("derivatives", shaped(fit.compiled.problem, matrix))

    ratio = stopping_ratio(fit.compiled, clock, fit.stops_at_once(), going_on)
    lower, upper = figures.estimate("price"), figures.estimate("upper")
    return Stopping(lower, upper, ratio, Rule(policy, clock), clock)


def by_regression(
    problem: Problem,
    clock: Clock,
    allowed: Exercise,
    estimator: Regression,
    budget: Budget,
    opens: bool = False,
    width: float | None = None,
) -> Stopping:
    """If it `opens`, the hedge may take a first step of its own, shorter than the clock's."""
    fine, allowed = _with_inner_nodes(problem, clock, allowed)
    fit = Fit.train(problem, fine, estimator, allowed, budget)
    return sample_bounds(
        fit.opened() if opens else fit, RegressionPolicy(fit, allowed), clock, budget
    )


def by_nesting(
    problem: Problem, clock: Clock, allowed: Exercise, inner: int, budget: Budget, opens: bool
) -> Stopping:
    """The regression gives the upper bound and the hedge, and the rule that inner paths follow."""
    fine, allowed = _with_inner_nodes(problem, clock, allowed)
    cost = nested_cost(CompiledProblem(problem, fine), allowed, inner)
    outer = refuse_costly(cost, budget.n_paths)  # before any training, so that a refusal is quick
    fit = Fit.train(problem, fine, Regression(), allowed, budget)
    policy = NestedPolicy(fit, allowed, inner, subkey(budget.key, Purpose.NESTED_RULE))
    result = sample_bounds(fit.opened() if opens else fit, policy, clock, budget.by_default())
    fresh = replace(budget, key=subkey(budget.key, Purpose.NESTED_OUTER))
    figures = sample_figures(NestedTask(policy, cost), clock, fresh, outer, "price")
    return replace(result, lower=figures.estimate("price"))
