"""Adds the clock's error to a stopping result, as three resolutions measure it."""

from __future__ import annotations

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
from .results import Margins, Stopping, widened, with_more_margin

_SIGMAS = 2  # by which a change between two resolutions may be noise
_LEAST_ORDER = 0.01  # at which the changes to come already add up to many times the last
_FOR_CLOCK = 0.6  # of a width that is asked for

Solver = Callable[[Clock, float | None], Stopping]
"""Solves on a clock, to a width if there is one."""


def with_clock_error(
    problem: Problem, clock: Clock, solve: Solver, rough: Solver, width: float | None
) -> Stopping:
    """`solve` gives the result. `rough` is for coarser clocks, whose upper bounds go unread."""
    (*coarser, clock), factor = path_resolutions(problem, clock)
    results = [rough(each, width) for each in coarser]
    while True:
        own = rough(clock, width) if width else solve(clock, None)
        results.append(own)
        errors = _errors(problem, results, factor)
        if width is None:
            _warn_if_stalled(problem, results, factor)
            return widened(own, *errors)
        taken = sum(errors[0])
        if (
            taken <= _FOR_CLOCK * width
            or factor * count_steps(clock, 1, problem.start) > MOST_STEPS
        ):
            _warn_if_stalled(problem, results, factor)
            final = solve(clock, max(width - taken, (1 - _FOR_CLOCK) * width))
            return widened(final, *errors)
        clock = finer(problem, clock, factor)


def with_ratio_error(problem: Problem, result: Stopping, rough: Solver) -> Stopping:
    """For bounds that need no allowance, with a hedge that does."""
    (*coarser, _), factor = path_resolutions(problem, result.clock)
    results = [*(rough(each, None) for each in coarser), result]
    return widened(result, (0.0, 0.0), _errors(problem, results, factor)[1])


def with_roughness_error(
    problem: Problem, result: Stopping, value: Callable[[Problem, Clock], float]
) -> Stopping:
    """Allow for features of the vol that no clock resolves. `value` solves a problem roughly."""
    if problem.description.local_vols is None:
        return result
    steps = count_steps(result.clock, 1, problem.start)
    rough = Roughness.of(problem.description, problem.start, problem.time_left, steps)
    if not rough.is_material:
        return result
    if rough.is_glaring:
        rough.warn()
    (clock, *_), _ = path_resolutions(problem, result.clock)
    change = value(problem.with_model(rough.raised(problem.model)), clock) - value(problem, clock)
    return with_more_margin(result, _SIGMAS * abs(change) * rough.of_the_raise)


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
    """Waiting for a node costs at least in proportion to the step, and more on rough paths."""
    model = problem.description
    return float(factor ** -np.clip(min(model.hurst or 1, model.order or 1), _LEAST_ORDER, 1))


def _noise(estimates: Sequence[Estimate]) -> Floats:
    return np.asarray(_SIGMAS * np.hypot(estimates[-1].stderr, estimates[-2].stderr))


def _errors(problem: Problem, results: Sequence[Stopping], factor: int) -> tuple[Margins, Floats]:
    """Of the value, and of the ratio."""
    lowers, fastest = [each.lower for each in results], _fastest(problem, factor)
    values, noise = [each.value for each in lowers], float(_noise(lowers))
    error, changes = remaining_error(values, fastest, noise), np.diff(values)[-2:]
    # A value that has twice moved one way goes on that way. Where nodes are exact, a rule earns it.
    below = 0.0 if (changes > noise).all() or problem.exact_at_nodes else error
    above = 0.0 if (changes < -noise).all() else error
    blur = error / max(abs(values[-1]), error, TINY) / _SIGMAS
    return (below, above), _ratio_error(results, fastest, blur)


def _ratio_error(results: Sequence[Stopping], fastest: float, blur: float) -> Floats:
    """What stands out from the noise, which the ratio's own error already has. Ratios can agree by
    chance, and so are no surer than the value, which is off by the share `blur`."""
    try:
        ratios = [each.ratio for each in results]
    except ValueError:
        return np.zeros(())
    noises = np.ravel(_noise(ratios))
    series = np.reshape([ratio.value for ratio in ratios], (len(ratios), -1)).T
    errors = [
        remaining_error(values, fastest) if abs(values[-1] - values[-2]) > noise else 0.0
        for values, noise in zip(series.tolist(), noises, strict=True)
    ]
    last = np.abs(ratios[-1].value)
    return np.asarray(np.maximum(np.reshape(errors, last.shape), blur * last))
