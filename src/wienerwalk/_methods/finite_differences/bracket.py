"""Brackets a one-factor contract, for stopping at any time or on dates.

Finite differences give the value, the hedge and a rule, with errors that their finenesses measure.
Where the model is exact, a skeleton then turns them into bounds that hold whatever those errors
are.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._base import checks
from ..._base.clocks import Clock
from ..._base.exercise import Exercise
from ..._base.mistakes import Unsupported
from ..._base.results import Estimate
from ..._graph.passes.breaks import ROUNDING
from ..._run.compiled import CompiledProblem
from ..._run.costs import SECOND
from ..._run.problems import Problem
from ..._run.sampling import Budget, sample_figures
from ..hedging.ratios import exact, payoff_now, shaped
from ..stopping.results import Margins, Stopping
from ..stopping.rules import Rule
from .policy import TablePolicy
from .refinement import TableSequence
from .tables import OneFactorContract
from .walks import tuned

_DEFAULT_WIDTH = 6e-4  # of the value
_FOR_TABLE = 0.1  # the share of the width that the finite differences' own error may take
# The most entries in a table, and the most work for the paths: by default, and when given a width.
_DEFAULT_LIMITS, _HIGHEST_LIMITS = (2**23, 1.5 * SECOND), (2**27, 200 * SECOND)
# Where no skeleton checks the table, it is at least this fine, since the exercise boundary falls
# anywhere within a cell and makes the first changes irregular. Its error then counts this many
# times.
_UNCHECKED_REFINEMENT, _ERRORS_ALLOWED = 3, 3
_POOR, _LAST_RESORT = 3e-3, 2**25  # a default table that is off by this share may have so many
_SURE = 0.9999
_FEW_PAID = 10  # paths, which are too few to show up an error of the table


def by_finite_differences(
    problem: Problem, clock: Clock, allowed: Exercise, budget: Budget, width: float | None
) -> Stopping:
    """It raises `Unsupported` for other kinds of problem. `clock` is for the rule's paths."""
    if problem.description.factors > 1:
        raise Unsupported("the model has more than one factor")
    if allowed.dates is None:
        clock = problem.with_eves(problem.jumps, allowed.earliest).joined(clock)
    compiled = CompiledProblem(problem, clock)
    most_entries, most_work = _HIGHEST_LIMITS if width else _DEFAULT_LIMITS
    try:
        contract = OneFactorContract(compiled, allowed)
        refinement = 0 if contract.motion.exact else _UNCHECKED_REFINEMENT
        error = min(_FOR_TABLE * (width or math.inf), budget.tol or math.inf)
        share = math.inf if width else _FOR_TABLE * _DEFAULT_WIDTH
        sequence = TableSequence.best(contract, refinement, error, share, most_entries)
        if not width and (sequence.error > _POOR * sequence.scale or sequence.diverges):
            sequence = TableSequence.best(contract, refinement, error, share, _LAST_RESORT)
    except Unsupported:
        raise
    except Exception as fault:
        # The user's function has been tried far beyond where paths go, and may object to that. If
        # it objects to the paths too, it will do so again.
        if compiled.executable.lowered.needs_gil:
            raise Unsupported(f"far from the spot, a function of yours raises {fault!r}") from None
        raise

    rounding = ROUNDING * sequence.scale
    if not contract.motion.exact:
        if sequence.diverges:
            finer = "" if width else "width= to allow finer meshes, or "
            checks.warn(
                "The finite differences for this model have not converged, so the interval and "
                "the ratio may be off by more than they say. This happens when the drift far "
                f"outruns the noise. Pass {finer}estimator=Regression()."
            )
        allowance = _ERRORS_ALLOWED * sequence.error
        ends = (
            sequence.value - allowance * (not sequence.table.stops_at_once),
            sequence.value + allowance,
        )
        lower, upper = (Estimate(end, 0.0, 0, compiled.clock) for end in ends)
        return _result(sequence, lower, upper, (rounding,) * 2)
    goal = width or _DEFAULT_WIDTH * sequence.scale
    sequence, walks, n_paths = tuned(sequence, goal, budget, most_entries, most_work)
    figures = sample_figures(walks, compiled.clock, budget, n_paths, "price")
    lower, upper, paid = (figures.estimate(name) for name in ("price", "upper", "paid"))
    unseen = sequence.error / math.sqrt(1 + paid.value * paid.n_paths / _FEW_PAID)
    if not sequence.table.stops_at_once:
        lower = replace(lower, stderr=math.hypot(lower.stderr, unseen))
    upper = replace(upper, stderr=math.hypot(upper.stderr, unseen))
    return _result(sequence, lower, upper, (rounding,) * 2)


def value_table_for(compiled: CompiledProblem, allowed: Exercise) -> TablePolicy | None:
    """The rule of the finite differences alone, if the problem is of this kind."""
    try:
        share, most = _FOR_TABLE * _DEFAULT_WIDTH, _DEFAULT_LIMITS[0]
        return TablePolicy(
            TableSequence.best(OneFactorContract(compiled, allowed), 0, math.inf, share, most).table
        )
    except Unsupported:
        return None


def _result(
    sequence: TableSequence, lower: Estimate, upper: Estimate, margins: Margins
) -> Stopping:
    table, compiled = sequence.table, sequence.table.contract.compiled
    problem, clock = compiled.problem, compiled.clock
    if table.stops_at_once:
        reward, slopes = payoff_now(compiled)
        ratio = exact(problem, slopes, clock)
        if math.isclose(reward, lower.value):  # as it is but for rounding, unless it jumps here
            lower = replace(lower, value=reward)
            upper = replace(upper, value=max(upper.value, reward))
    else:
        # A table that the bounds show to be off has no better a slope.
        low, high = lower.interval(_SURE)[0], upper.interval(_SURE)[1]
        off = max(low - sequence.value, sequence.value - high) / sequence.deviation
        figures = sequence.ratio, max(sequence.ratio_error, off)
        slope, error = (shaped(problem, np.array([figure])) for figure in figures)
        ratio = Estimate(slope, error, 0, clock)
    rule = Rule(TablePolicy(table), clock)
    return Stopping(lower, upper, ratio, rule, clock, table.contract.motion.exact, margins)
