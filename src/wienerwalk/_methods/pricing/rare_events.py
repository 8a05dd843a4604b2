"""Finds the payoffs whose errors rest on too few paths to be believed.

A sample's variance comes from the paths that it has met. If a rare event carries most of it, the
sample's *effective size* is small, or else is 0 because every path was paid the same.
"""

import numpy as np

from ..._base import checks
from ..._core.lanes import BLOCK
from ..._run.planning import grid
from ..._run.sampling import Budget
from . import advice
from .designs import Design
from .errors import AMPLE_EFFECTIVE_SIZE, LEAST_EFFECTIVE_SIZE, LEAST_ERROR, ROUNDING
from .importance import search
from .multilevel import Multilevel
from .studies import Study

# A payoff in a list is valued apart if its effective sample size is less than this.
_LEAST_EFFECTIVE_SIZE_IN_A_LIST = 8.0
# It is also valued apart if a pilot's far paths show this many times its standard deviation.
_HIDDEN_TAIL_RATIO = 3.0


def rare_entries(multilevel: Multilevel, budget: Budget) -> list[int]:
    """Return the indices of the payoffs whose errors rest on too few paths."""
    first, design = multilevel.first, multilevel.design
    if first.n_paths < BLOCK or not design.first.random or not design.covers:
        return [] if design.covers else [*design.problem.numbers][: design.study.of_parts or None]
    is_list, points = len(design.problem.entries) > 1, design.points
    regions = len(points.importance.shares) - 1 if points else 0
    needed = _LEAST_EFFECTIVE_SIZE_IN_A_LIST if is_list and points else LEAST_EFFECTIVE_SIZE
    if regions > 1:  # a sample that is spread over several may have missed one
        needed = AMPLE_EFFECTIVE_SIZE
    # Levels that are not differences all sample much the same tail.
    samples = [first] if multilevel.coupled else multilevel.levels
    few = np.sum([level.effective_sizes("price") for level in samples], axis=0) < needed
    stds, prices = first.path_std("price"), np.abs(first.figure("price").value)
    if points and is_list:
        look = design.look(budget)
        # An importance shift lowers the standard deviation of the payoff that it aims at. So a
        # payoff that varies only in the tails is exempt from this test if there is a shift.
        exempt = (look.stds == 0) & bool(regions)
        few |= ~(look.tail_stds <= _HIDDEN_TAIL_RATIO * stds) & ~exempt
    elif few.any() and points and not points.is_weighted and design.look(budget).mild:
        return []  # a hedge's reflected paths have cancelled each other
    few[1:] &= not design.study.of_parts
    rare = few & (stds > ROUNDING * prices) & (points is not None)
    constant = np.flatnonzero(few & (stds == 0) & (not (is_list and design.direction))).tolist()
    if constant and rare_part(design, budget, constant) > LEAST_ERROR * prices[constant].min():
        rare[constant] = True
    return np.flatnonzero(rare).tolist()


def rare_part(design: Design, budget: Budget, numbers: list[int]) -> float:
    """Return roughly how much rare regions add to these payoffs' price, as a search finds."""
    problem = design.problem.only(numbers)
    if design.points is None or problem is not design.problem:
        clock = grid(problem, 1) if design.points is None else design.plan.first.clock
        design = Design.plain(problem, Study(), clock, sobol=True)
    pilot, look = design.pilot(budget), design.look(budget)
    regions = search(pilot, look.centre) if pilot.points.axes and look.hides else None
    return regions.mass if regions else 0.0


def warn_of_rare_events(multilevel: Multilevel, budget: Budget, numbers: list[int]) -> None:
    problem = multilevel.design.problem
    named = checks.brief([problem.entries[k] for k in numbers])[1:-1] if problem.shape else ""
    checks.warn(
        f"The payoff {named + ' ' if named else ''}rests on rare events that "
        f"{multilevel.first.n_paths:,} paths met too seldom for its error to be believed. "
        f"{advice.on_rare_events(multilevel, budget)}"
    )
