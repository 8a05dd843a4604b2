"""Solves on meshes that halve in space and time, extrapolates, and measures what error is left.

The error of one mesh falls like the square of its spacing, so Richardson's extrapolation of two
removes most of it. What remains is judged by how far that differs from the extrapolation of the two
before. That holds even if the order is lower than it should be, since the two then differ by about
the error.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._base.checks import Floats
from ..._base.mistakes import Unsupported
from ..._models.arguments import Argument
from ..._run.costs import SECOND
from .derivatives import derivatives
from .induction import Induction
from .layouts import Layout

GREEKS = ("price", "delta", "gamma", "theta")

_FEWEST_LEVELS = 3
_CAUTION = 1.5  # on the change between two extrapolations, which covers an order as low as 2/3
# Two extrapolations may agree by chance, so the error is at least this share of the last change.
_LEAST_OF_CHANGE = 1 / 24
_ROUNDING = 1e-10  # of the values near the spot, over a figure's own scale
_NOISE = 2e-15  # of a value, from one point to the next
_AIMS = {"price": 2e-4, "delta": 1e-4, "gamma": 1e-3, "theta": 1e-3}  # by default, as shares
_AIM_OF_OTHERS = 5e-4
_PRICE_ALONE = 0.1  # a factor on the price's aim, if it is the figure that was asked for
_SMALLEST_SCALE = 0.03  # of the values' range near the spot, since a figure may be 0 by chance
_POOREST = 3e-3  # a price that is less sure than this share of its scale is left to sampling
_DEFAULT_WORK = 0.5 * SECOND  # by default, no further level is begun that would take more
_MOST_WORK = 20 * SECOND  # the same for a `tol`, a `width`, or a price that is still poor
_MOST_BYTES = 2e9
_FORWARD_WORK = 3.5  # that of both passes, over that of the backward one


@dataclass(frozen=True, eq=False)
class Solution:
    """Extrapolated figures and their errors, by name, with the `finest` induction.

    Attributes:
        scale: the size of the price, or of the values near it if it may be 0 by chance.
    """

    values: dict[str, Floats]
    errors: dict[str, Floats]
    scale: float
    finest: Induction


@dataclass(frozen=True)
class Goal:
    """How far to refine.

    Attributes:
        names: the figures among `GREEKS` that must be accurate.
        tol: the error to reach on the last of those, if not the default.
        arguments: those of the model whose derivatives are wanted too.
        most_work: the most that the fewest levels may take, before sampling would be quicker.
        levels: how many to solve at least, as for a prepared pricer.
    """

    names: Sequence[str] = ("price",)
    tol: float | None = None
    arguments: Sequence[Argument] = ()
    most_work: float = 3 * SECOND
    levels: int = _FEWEST_LEVELS


def refined(layout: Layout, goal: Goal, is_nonnegative: bool) -> Solution:
    """Return the solution, or raise `Unsupported` if it is too slow or too poor."""
    last = _FEWEST_LEVELS - 1
    if (
        layout.work(last) > goal.most_work
        or layout.memory(last, bool(goal.arguments)) > _MOST_BYTES
    ):
        size = f"up to {layout.most_states:,} states on {len(layout.days):,} dates"
        raise Unsupported(f"with {size} it is too large")
    history: defaultdict[str, list[Floats]] = defaultdict(list)
    arguments = goal.arguments
    for refinement in itertools.count():
        induction = Induction(layout, refinement, keeps=bool(arguments))
        for name, figure in zip(GREEKS, induction.figures[:, None], strict=True):
            history[name].append(figure)
        for argument, slopes in zip(arguments, derivatives(induction, arguments), strict=True):
            history[argument.group].append(slopes)
        if refinement + 1 < goal.levels:
            continue
        solution, aims = _extrapolated(history, induction, is_nonnegative)
        is_poor = solution.errors["price"].item() > _POOREST * solution.scale
        unmet = _unmet(solution, aims, goal)
        limit = _MOST_WORK if goal.tol else goal.most_work if is_poor else _DEFAULT_WORK
        if unmet.issubset(GREEKS) or not _affords(layout, refinement + 1, True, limit):
            arguments, unmet = (), unmet.intersection(GREEKS)
        if not unmet or not _affords(layout, refinement + 1, False, limit):
            break
    if is_poor:
        raise Unsupported("its meshes converge too slowly, as for a rare event or a strong drift")
    return solution


def _affords(layout: Layout, refinement: int, forward: bool, most_work: float) -> bool:
    work = layout.work(refinement) * (_FORWARD_WORK if forward else 1)
    return work <= most_work and layout.memory(refinement, forward) <= _MOST_BYTES


def _unmet(solution: Solution, aims: dict[str, float], goal: Goal) -> set[str]:
    """Return the names of the figures that are wanted, and are not yet accurate enough."""
    aims = {name: aim for name, aim in aims.items() if name in goal.names or name not in GREEKS}
    if goal.tol:
        aims |= {goal.names[-1]: goal.tol}
    elif goal.names[-1] == "price":
        aims["price"] *= _PRICE_ALONE
    return {name for name, aim in aims.items() if solution.errors[name].max() > aim}


def _extrapolated(
    history: dict[str, list[Floats]], finest: Induction, is_nonnegative: bool
) -> tuple[Solution, dict[str, float]]:
    """Return the solution from each figure's last three levels, and its default aim."""
    problem = finest.layout.market.problem
    least = 0.0 if is_nonnegative else _SMALLEST_SCALE * finest.spread
    scale = max(abs(history["price"][-1].item()), least)
    deviation = float(problem.deviations[0]) * math.sqrt(problem.time_left)
    units = {"delta": 1 / deviation, "gamma": deviation**-2, "theta": 1 / problem.time_left}
    # A difference of values magnifies their rounding, and the more so the finer the mesh.
    cells = deviation / finest.cell_at_spot
    magnified = {"delta": cells, "gamma": cells**2, "theta": cells**2}
    values, errors, aims = dict[str, Floats](), dict[str, Floats](), dict[str, float]()
    for name, (*_, coarse, middle, fine) in history.items():
        values[name], before = fine + (fine - middle) / 3, middle + (middle - coarse) / 3
        typical = scale * units.get(name, 1)
        size = max(float(np.abs(fine).max()), typical * (1 if name == "price" else _SMALLEST_SCALE))
        rounding = (_ROUNDING + _NOISE * magnified.get(name, 0)) * (size + typical)
        change = np.maximum(
            _CAUTION * abs(values[name] - before), _LEAST_OF_CHANGE * abs(fine - middle)
        )
        errors[name] = np.maximum(change, rounding)
        aims[name] = max(_AIMS.get(name, _AIM_OF_OTHERS) * size, 2 * rounding)
    return Solution(values, errors, scale, finest), aims
