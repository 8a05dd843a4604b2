"""Describes how a valuation was made, for `explain`."""

import math

import numpy as np

from ..._base.accounts import Declined, listed
from ..._base.checks import Floats
from ..._base.mistakes import Unsupported
from ..._run.sampling import Budget
from .designs import Design
from .multilevel import Multilevel

_METHODS_THAT_NEED_SOBOL = "Sobol points, conditional Monte Carlo and importance sampling"


def method_lines(multilevel: Multilevel) -> list[str]:
    """Return the lines that name the sampling method, the clocks and the numbers of paths."""
    design, plan, problem = multilevel.design, multilevel.design.plan, multilevel.design.problem
    points, reductions = design.points, []
    if problem.description.long_steps:
        reductions.append("long steps by tables of their own laws")
    if design.direction is not None:
        jumps = "though some jumps remain" if design.jumps else "which leaves no jump"
        reductions.append(f"conditional Monte Carlo along one direction of the noise ({jumps})")
    if design.smooths:
        reductions.append("smoothing of the triggers")
    if points is not None and points.is_weighted:
        shifted = points.importance.shifts.any()
        reductions.append("importance sampling" if shifted else "wider draws on the first axes")
    if points is not None and len(points.directions) > points.integrated:
        reductions.append("a rotation onto the directions that matter")
    if any(level.uses_controls for level in multilevel.levels):
        reductions.append("control variates")
    kind = "Monte Carlo on independent paths" if points is None else "scrambled Sobol points"
    lines = [f"Method: {kind}{', with ' if reductions else ''}{listed(reductions)}."]
    if derivatives := design.study.method(design):
        lines.append(f"Derivatives: by {derivatives}.")

    first, last = problem.joined(plan.resolution(0).clock), multilevel.clock
    sizes = listed([f"{level.n_paths:,}" for level in multilevel.levels])
    if plan.steps:
        shrinking = "steps and bumps" if plan.shrinks else "steps"
        lines.append(
            f"Clocks: multilevel Monte Carlo from {first} to {last}, on {sizes} paths, with "
            f"Richardson's extrapolation as the {shrinking} shrink."
        )
        return lines
    bias_note = "yours, so its bias is not in the error" if design.explicit else "which has no bias"
    halved = ", as the bumps are halved and their bias extrapolated away" if plan.shrinks else ""
    return [*lines, f"Clock: {first}, {bias_note}. Paths: {sizes}{halved}."]


def error_line(name: str, errors: Floats, biases: Floats) -> str:
    """Return a line that splits the largest of these errors into sampling error and bias."""
    worst = int(errors.argmax())
    error = float(errors[worst])
    bias = min(float(np.broadcast_to(biases, errors.shape)[worst]), error)
    largest = ", at its largest" if len(errors) > 1 else ""
    return (
        f"Error of {name}{largest}: {error:.2g}, from sampling {math.sqrt(error**2 - bias**2):.2g} "
        f"and from bias {bias:.2g}."
    )


def why_no_points(design: Design, budget: Budget) -> Declined:
    """Return the reason why the design has no Sobol points, or nothing if none is needed."""
    if design.points is not None or not design.problem.time_left:
        return {}
    if design.study.stopped:
        reason = "a rule stops the paths"
    elif not budget.sobol:
        reason = 'you passed points="random"'
    elif design.plan.first.clock.mesh < math.inf:
        reason = "the clock is a Skeleton, whose steps have random lengths"
    else:
        reason = "there are too few paths to repay setting them up"
    return {_METHODS_THAT_NEED_SOBOL: Unsupported(reason)}
