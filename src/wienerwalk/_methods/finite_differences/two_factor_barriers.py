"""Knock-outs and knock-ins by finite differences, for a price with a square-root variance.

A knock-out solves the equation of `two_factors` between its barriers, with the rebate as its value
on them. A knock-in is the plain payoff less the knock-out. Sampling would need fine clocks, since
the variance moves within a step that touches a barrier.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._base.curves import Curve
from ..._base.exercise import Exercise
from ..._base.mistakes import Unsupported
from ..._base.results import Estimate
from ..._payoffs.barriers import KnockIn, KnockOut
from ..._payoffs.base import traits_of
from ..._run.compiled import CompiledProblem, compile_problem
from ..._run.planning import grid
from ..._run.problems import Problem
from ..._run.sampling import Budget
from ..stopping.convergence import remaining_error
from .refinement import MANY_ENTRIES, SECOND_ORDER
from .two_factors import Layout, TwoFactorContract, TwoFactorTable

METHOD = "finite differences in the price and its variance"
_MOST_ENTRIES = 8  # of a list, since each has its own mesh
_ERROR_MARGIN = 2.0  # a factor on the error that the changes show, since they are irregular
_ENOUGH = 5e-4  # of the price: by default, a smaller error is worth no finer mesh
_POOREST = 1e-2  # of the price: with a larger error, sampling is the better method


class BarrierContract(TwoFactorContract):
    """The payoff of `compiled`, inside a barrier `option` that has not been touched."""

    def __init__(
        self, compiled: CompiledProblem, option: KnockOut | KnockIn, layout: Layout | None = None
    ) -> None:
        super().__init__(compiled, Exercise(np.array([compiled.problem.horizon]), 0.0), layout)
        self.option, self.rebate = option, getattr(option, "rebate", 0.0)
        levels = np.array([option.lower or 0, math.inf if option.upper is None else option.upper])
        self.levels = compiled.dynamics.signals[0].coordinate_of(levels)

    def __reduce__(self) -> tuple[Any, ...]:
        return BarrierContract, (self.compiled, self.option, self.layout)

    def bumped(self, compiled: CompiledProblem, exercise: Exercise) -> BarrierContract:
        return BarrierContract(compiled, self.option, self.layout)


class BarrierTable(TwoFactorTable):
    contract: BarrierContract

    def __reduce__(self) -> tuple[Any, ...]:
        return BarrierTable, (self.contract, self.refinement)

    @cached_property
    def points(self) -> Floats:
        (low, high), marks = self.contract.levels, self.contract.layout.marks
        points = self.graded(np.union1d(marks, [x for x in (low, high) if math.isfinite(x)]))
        return np.asarray(points[(low <= points) & (points <= high)])

    @property
    def held(self) -> list[int]:
        return [end for end in (0, -1) if math.isfinite(self.contract.levels[end])]

    @cached_property
    def derivatives(self) -> Floats:
        knocked_out = super().derivatives
        if isinstance(self.contract.option, KnockOut):
            return knocked_out
        return TwoFactorTable(self.contract, self.refinement).derivatives - knocked_out


def barrier_tables(problem: Problem) -> list[BarrierTable]:
    """Return the coarsest table for each of the problem's options, or raise `Unsupported`."""
    if len(problem.entries) > _MOST_ENTRIES:
        raise Unsupported(f"a list of over {_MOST_ENTRIES} payoffs is quicker on shared paths")
    seen, tables = problem.history[1] if problem.history else problem.description.spots, []
    for option in problem.entries:
        if not isinstance(option, KnockOut | KnockIn) or not traits_of(option.payoff).dated:
            raise Unsupported("the payoff is not one barrier option")
        low, high = option.lower or 0.0, math.inf if option.upper is None else option.upper
        if isinstance(low, Curve) or isinstance(high, Curve) or option.dates or option.during:
            raise Unsupported("the barrier is not the same at all times")
        if not (problem.time_left and low < np.min(seen) and np.max(seen) < high):
            raise Unsupported("the barrier is settled already")
        inner = checks.changed(problem, payoff=option.payoff, traits=traits_of(option.payoff))
        tables.append(
            BarrierTable(BarrierContract(compile_problem(inner, grid(inner, 1)), option), 0)
        )
        if replace(tables[-1], refinement=tables[-1].judged_levels).size > MANY_ENTRIES:
            raise Unsupported("there are too many dates for a mesh in two factors")
    return tables


def barrier_prices(
    problem: Problem, explicit: Clock | None, budget: Budget
) -> tuple[Estimate, list[str]]:
    """Return the prices and the lines that explain them, or raise `Unsupported`."""
    if explicit or budget.n_paths or not budget.sobol:
        raise Unsupported("you asked for a sample")
    prices = np.transpose([_refined(table, budget.tol) for table in barrier_tables(problem)])
    values, errors = (x.reshape(problem.shape)[()] for x in prices)
    account = [
        f"Method: {METHOD}, with no sampling.",
        "Error: all bias, measured by halving the mesh.",
    ]
    return Estimate(values, errors, 0, problem.joined(grid(problem, 1))), account


def _refined(table: BarrierTable, tol: float | None) -> tuple[float, float]:
    """Return the price and its error, on the first mesh that is fine enough."""
    values, error = list[float](), math.inf
    for refinement in itertools.count():
        table = replace(table, refinement=refinement)
        values.append(float(table.derivatives[0]))
        if len(values) > table.judged_levels:
            error = _ERROR_MARGIN * remaining_error(values[-table.judged_levels :], SECOND_ORDER)
        if error <= (tol or _ENOUGH * abs(values[-1])) or 2 * table.size > MANY_ENTRIES:
            break
    if not error < (tol or _POOREST * abs(values[-1])):
        raise Unsupported("no mesh that is quick enough is precise enough")
    return values[-1], error
