"""Adds the clock's discretisation error to a stopping result, as three resolutions measure it.

The problem is also solved on two coarser clocks. `convergence` turns the changes in the lower bound
into an error allowance, which widens the interval. The hedge ratio gets one in the same way.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..._base import checks
from ..._base.checks import TINY, Floats
from ..._base.clocks import Clock, count_steps
from ..._base.results import Estimate
from ..._models.roughness import Roughness
from ..._run.planning import MOST_STEPS, finer, path_resolutions
from ..._run.problems import Problem
from .convergence import barely_shrinks, remaining_error
from .results import Margins, Stopping, widened

_SIGMAS = 2  # a change between two resolutions may be noise, up to this many standard errors
_LEAST_ORDER = 0.01  # of convergence: the changes to come then add up to many times the last
_CLOCK_SHARE = 0.6  # the clock's error may take this share of a width that is asked for

Solver = Callable[[Problem, Clock, float | None], Stopping]
"""A function that solves a problem on a clock, to a width if one is given."""


def with_clock_error(
    problem: Problem, clock: Clock, solve: Solver, rough: Solver, width: float | None
) -> Stopping:
    """Return the result of `solve`, widened by the clock's error.

    `rough` is a cheaper solver for measuring that error, whose upper bounds go unread. With a
    `width`, the clock is refined until its error fits within its share, or the steps reach their
    limit.
    """
    (*coarser, clock), factor = path_resolutions(problem, clock)
    results = [rough(problem, coarse, width) for coarse in coarser]
    while True:
        results.append(rough(problem, clock, width) if width else solve(problem, clock, None))
        errors = _errors(problem, results, factor)
        allowance, next_steps = sum(errors[0]), factor * count_steps(clock, 1, problem.start)
        if width is None or allowance <= _CLOCK_SHARE * width or next_steps > MOST_STEPS:
            break
        clock = finer(problem, clock, factor)
    _warn_if_stalled(problem, results, factor)
    if width is None:
        return widened(results[-1], *errors)
    final = solve(problem, clock, max(width - allowance, (1 - _CLOCK_SHARE) * width))
    return widened(final, *errors)


def with_ratio_error(problem: Problem, result: Stopping, rough: Solver) -> Stopping:
    """Add the clock's error to the hedge ratio alone, for bounds that need no allowance."""
    (*coarser, _), factor = path_resolutions(problem, result.clock)
    results = [*(rough(problem, coarse, None) for coarse in coarser), result]
    return widened(result, (0.0, 0.0), _errors(problem, results, factor)[1])


def with_roughness_error(problem: Problem, result: Stopping, rough: Solver) -> Stopping:
    """Allow for features of the vol that no clock resolves."""
    if problem.description.local_vols is None:
        return result
    steps = count_steps(result.clock, 1, problem.start)
    roughness = Roughness.of(problem.description, problem.start, problem.time_left, steps)
    if not roughness.is_material:
        return result
    if roughness.is_glaring:
        roughness.warn()
    (clock, *_), _ = path_resolutions(problem, result.clock)
    raised = problem.with_model(roughness.raised(problem.model))
    change = rough(raised, clock, None).lower.value - rough(problem, clock, None).lower.value
    return widened(result, (_SIGMAS * abs(change) * roughness.of_the_raise,) * 2)


def _warn_if_stalled(problem: Problem, results: Sequence[Stopping], factor: int) -> None:
    lowers = [result.lower for result in results]
    values, noise = [lower.value for lower in lowers], _SIGMAS * float(_noise(lowers))
    if barely_shrinks(values, _fastest(problem, factor) ** (1 / 2), noise):
        checks.warn(
            f"The value barely settles: up to {results[-1].clock}, each finer clock moves it "
            "nearly as much as the last did, so the interval may be too narrow. Pass a Grid to get "
            "one clock's own bounds, or smooth the model's functions."
        )


def _fastest(problem: Problem, factor: int) -> float:
    """Return the least share of the error that a clock `factor` times finer can leave.

    Waiting for a node costs at least in proportion to the step, and more on rough paths.
    """
    model = problem.description
    order = model.regularity if model.exact_on_grids_alone else model.order or 1
    return float(factor ** -np.clip(order, _LEAST_ORDER, 1))


def _noise(estimates: Sequence[Estimate]) -> Floats:
    """Return how large a change between the last two estimates may be from sampling alone."""
    return np.asarray(_SIGMAS * np.hypot(estimates[-1].stderr, estimates[-2].stderr))


def _errors(problem: Problem, results: Sequence[Stopping], factor: int) -> tuple[Margins, Floats]:
    """Return the error allowances below and above the value, and the hedge ratio's."""
    lowers, fastest = [result.lower for result in results], _fastest(problem, factor)
    values, noise = [lower.value for lower in lowers], float(_noise(lowers))
    error, changes = remaining_error(values, fastest, noise), np.diff(values)[-2:]
    # A value that has twice moved one way is taken to go on that way. Where the nodes are exact,
    # the rule really earns the lower bound, so nothing is allowed below it.
    below = 0.0 if (changes > noise).all() or problem.exact_at_nodes else error
    above = 0.0 if (changes < -noise).all() else error
    relative_error = error / max(abs(values[-1]), error, TINY) / _SIGMAS
    return (below, above), _ratio_error(results, fastest, relative_error)


def _ratio_error(results: Sequence[Stopping], fastest: float, relative_error: float) -> Floats:
    """Return the clock's error in each hedge ratio.

    Only a change that stands out from the noise counts, since the ratio's own error has the noise.
    Ratios can agree by chance, so none is taken to be surer than the value's `relative_error`.
    """
    try:
        ratios = [result.ratio for result in results]
    except ValueError:
        return np.zeros(())
    noises = np.ravel(_noise(ratios))
    series = np.reshape([ratio.value for ratio in ratios], (len(ratios), -1)).T
    errors = np.array([remaining_error(values, fastest) for values in series.tolist()])
    errors = np.where(np.abs(series[:, -1] - series[:, -2]) > noises, errors, 0.0)
    last = np.abs(ratios[-1].value)
    return np.asarray(np.maximum(np.reshape(errors, last.shape), relative_error * last))
