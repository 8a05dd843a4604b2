"""Bounds the value of a contract that may be stopped at any time or on dates.

Finite differences give the value, the hedge ratio and a stopping rule. Their errors are estimated
from the changes between refinement levels. If the coordinate is Gaussian and the reward is free of
time, the primal-dual method in `walks.py` turns the value table into bounds that hold whatever
those errors are. Otherwise the interval is the table's value, plus or minus an error allowance.
"""

import itertools
import math
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..._base import callables, checks
from ..._base.clocks import Clock
from ..._base.exercise import Exercise
from ..._base.machine import NotEnoughMemory
from ..._base.mistakes import Unsupported
from ..._base.results import Estimate
from ..._graph.passes.breaks import ROUNDING
from ..._run.compiled import CompiledProblem, compile_problem
from ..._run.costs import SECOND
from ..._run.problems import Problem
from ..._run.requests import Rewards
from ..._run.sampling import Budget, sample_figures
from ..hedging.ratios import exact, payoff_now, shaped
from ..stopping.convergence import remaining_error
from ..stopping.results import NARROW, Stopping
from ..stopping.rules import Rule
from .policy import TablePolicy
from .refinement import MANY_ENTRIES, SECOND_ORDER, UNCHECKED_REFINEMENT, TableSequence
from .tables import OneFactorContract
from .two_factors import TwoFactorContract, TwoFactorPolicy, TwoFactorTable
from .walks import tuned

_FOR_TABLE = 0.1  # the share of the width that the finite differences' own error may take
# Each pair is the most entries in a value table, and the most work for the paths.
_DEFAULT_LIMITS = (2**23, 1.5 * SECOND)
_HIGHEST_LIMITS = (2**27, 200 * SECOND)  # when the user asks for a width
ERRORS_ALLOWED = 3  # such a table's error allowance is this many times its estimated error
_POOR_ERROR = 3e-3  # a default table that is off by this share of the value is made again, larger
_POOREST_ALLOWANCE = 0.02  # of the value: beyond this, a regression does better in two factors
_LEAST_SCALE = 1e-3  # of the payoff's range: a smaller value is too rare for a regression to see
_CONFIDENCE = 0.9999  # of the interval that a table's value must leave to count as wrong
_FEW_PAID = 10  # this many paths with a payment are too few to reveal an error of the table


def by_finite_differences(
    problem: Problem, clock: Clock, allowed: Exercise, budget: Budget, width: float | None
) -> Stopping:
    """Solve a stopping problem, or raise `Unsupported` if its state is too large for a mesh.

    `clock` is the one that the resulting rule simulates its paths on.
    """
    if problem.description.factors > 1 and not problem.description.square_root:
        raise Unsupported("the model has more than one factor")
    if problem.traits.offers:
        raise Unsupported("the payoff has cash flows before it is stopped")
    if allowed.dates is None:
        clock = problem.with_eves(problem.jumps, allowed.earliest).joined(clock)
    if problem.description.square_root:
        compiled = compile_problem(problem, clock, Rewards(values=True))
        return _with_two_factors(TwoFactorContract(compiled, allowed), width or budget.tol)
    compiled = compile_problem(problem, clock)
    most_entries, most_work = _HIGHEST_LIMITS if width else _DEFAULT_LIMITS
    with far_from_the_spot():
        contract = OneFactorContract(compiled, allowed)
        refinement = 0 if contract.is_provable else UNCHECKED_REFINEMENT
        error = min(_FOR_TABLE * (width or math.inf), budget.tol or math.inf)
        share = math.inf if width else _FOR_TABLE * NARROW
        sequence = TableSequence.best(contract, refinement, error, share, most_entries)
        if not width and (sequence.error > _POOR_ERROR * sequence.scale or sequence.diverges):
            sequence = TableSequence.best(contract, refinement, error, share, MANY_ENTRIES)
    if not contract.is_provable:
        if sequence.diverges:
            finer = "" if width else "width= to allow finer meshes, or "
            checks.warn(
                "The finite differences for this model have not converged, so the interval and "
                "the ratio may be off by more than they say. This happens when the drift far "
                f"outruns the noise. Pass {finer}estimator=Regression()."
            )
        allowance, missed = ERRORS_ALLOWED * sequence.error, sequence.table.missed_reward
        if missed > _POOR_ERROR * sequence.scale:
            raise Unsupported("the payoff has a peak in time that the table's steps pass over")
        below = 0.0 if sequence.table.stops_at_once else allowance
        ends = (sequence.value - below, sequence.value + allowance + missed)
        lower, upper = (Estimate(end, 0.0, 0, compiled.clock) for end in ends)
        return _result(sequence, lower, upper)
    goal = width or NARROW * sequence.scale
    sequence, walks, n_paths = tuned(sequence, goal, budget, most_entries, most_work)
    figures = sample_figures(walks, compiled.clock, budget, n_paths, "price")
    lower, upper, paid = (figures.estimate(name) for name in ("price", "upper", "paid"))
    unseen_error = sequence.error / math.sqrt(1 + paid.value * paid.n_paths / _FEW_PAID)
    if not sequence.table.stops_at_once:
        lower = replace(lower, stderr=math.hypot(lower.stderr, unseen_error))
    upper = replace(upper, stderr=math.hypot(upper.stderr, unseen_error))
    return _result(sequence, lower, upper)


def _with_two_factors(contract: TwoFactorContract, width: float | None) -> Stopping:
    """Refine the table until its value, less and plus its error allowance, is within the width."""
    compiled, most = contract.compiled, _HIGHEST_LIMITS[0] * 4 if width else MANY_ENTRIES
    if TwoFactorTable(contract, 2).size > most:
        raise Unsupported("there are too many dates for a mesh in two factors")
    values, ratios, nearby = [], [], []
    for refinement in itertools.count():
        table = TwoFactorTable(contract, refinement)
        values.append(float(table.derivatives[0]))
        ratios.append(table.ratio)
        nearby.append(table.near_the_spot.tolist())
        if refinement >= 2:
            errors = [
                remaining_error(each, SECOND_ORDER) for each in (values, *zip(*nearby, strict=True))
            ]
            allowance = ERRORS_ALLOWED * max(errors)
            if 2 * allowance <= (width or NARROW * abs(values[-1])) or 8 * table.size > most:
                break
    payoffs = contract.payoff(0.0, np.add.outer(contract.layout.marks[1:-1], (-1, 1)))
    scale = max(abs(values[-1]), _LEAST_SCALE * float(np.ptp(payoffs)))
    if not allowance <= _POOREST_ALLOWANCE * scale:
        raise Unsupported("they have not converged")
    clock, (reward, slopes) = compiled.clock, payoff_now(compiled)
    ends = values[-1] - allowance, values[-1] + allowance
    if contract.exercise.allows(compiled.problem.start):
        ends = max(ends[0], reward), max(ends[1], reward)
    ratio_error = ERRORS_ALLOWED * remaining_error(ratios[-table.judged_levels :], SECOND_ORDER)
    ratio = Estimate(ratios[-1], ratio_error, 0, clock)
    if table.stops_at_once:
        ratio = exact(compiled.problem, slopes, clock)
    lower, upper = (Estimate(end, 0.0, 0, clock) for end in ends)
    rule, margins = Rule(TwoFactorPolicy(table), clock), (ROUNDING * scale,) * 2
    return Stopping(lower, upper, ratio, rule, clock, False, margins)


def value_table_for(compiled: CompiledProblem, allowed: Exercise) -> TablePolicy | None:
    """Return the stopping rule of finite differences alone, or None if no table can be made."""
    share, most = _FOR_TABLE * NARROW, _DEFAULT_LIMITS[0]
    try:
        with far_from_the_spot():
            contract = OneFactorContract(compiled, allowed)
            return TablePolicy(TableSequence.best(contract, 0, math.inf, share, most).table)
    except (Unsupported, NotEnoughMemory):
        return None


@contextmanager
def far_from_the_spot() -> Iterator[None]:
    """Raise `Unsupported` if a function of the user's objects to the mesh.

    The mesh tries it far beyond where paths go. If it objects to paths too, it will do so again.
    """
    try:
        yield
    except (Unsupported, NotEnoughMemory):
        raise
    except Exception as fault:
        frames = (frame for frame, _ in traceback.walk_tb(fault.__traceback__))
        if any(frame.f_globals.get("__name__") == callables.__name__ for frame in frames):
            raise Unsupported(f"far from the spot, a function of yours raises {fault!r}") from None
        raise


def _result(sequence: TableSequence, lower: Estimate, upper: Estimate) -> Stopping:
    """Combine the bounds with the table's hedge ratio and stopping rule."""
    table, compiled = sequence.table, sequence.table.contract.compiled
    problem, clock = compiled.problem, compiled.clock
    if table.stops_at_once:
        reward, slopes = payoff_now(compiled)
        ratio = exact(problem, slopes, clock)
        if math.isclose(reward, lower.value):  # they differ only if the payoff jumps here
            lower = replace(lower, value=reward)
            upper = replace(upper, value=max(upper.value, reward))
    else:
        # If the bounds show that the table's value is off, its slope is no more accurate.
        low, high = lower.interval(_CONFIDENCE)[0], upper.interval(_CONFIDENCE)[1]
        slope_error = max(low - sequence.value, sequence.value - high) / sequence.deviation
        figures = sequence.ratio, max(sequence.ratio_error, slope_error)
        slope, error = (shaped(problem, np.array([figure])) for figure in figures)
        ratio = Estimate(slope, error, 0, clock)
    rule, margins = Rule(TablePolicy(table), clock), (ROUNDING * sequence.scale,) * 2
    return Stopping(lower, upper, ratio, rule, clock, table.contract.motion.exact, margins)
