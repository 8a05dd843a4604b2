"""Takes a stopping result from its clock to continuous time, by Richardson extrapolation.

The problem is also solved on coarser clocks, and the values are extrapolated as a price's are. The
hedge ratio stays that of the clock, and `convergence` turns its changes into an error allowance.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..._base import checks
from ..._base.checks import TINY, Floats
from ..._base.clocks import Clock, count_steps
from ..._base.results import Estimate
from ..._models.roughness import Roughness
from ..._run.planning import MOST_STEPS
from ..._run.problems import Problem
from ..pricing.extrapolation import extrapolate
from .clocks import Resolutions, finer, resolutions
from .convergence import barely_shrinks, remaining_error
from .results import NORMAL_QUANTILE, Remainder, Stopping, extrapolated, widened

_SIGMAS = 2  # a change between two resolutions may be noise, up to this many standard errors
_CLOCK_SHARE = 0.6  # the clock's error may take this share of a width that is asked for

Solver = Callable[[Problem, Clock, float | None], Stopping]
"""A function that solves a problem on a clock, to a width if one is given."""


def with_clock_error(
    problem: Problem, plan: Resolutions, solve: Solver, rough: Solver, width: float | None
) -> Stopping:
    """Return the result of `solve`, extrapolated to continuous time.

    `rough` is a cheaper solver for the coarser clocks. With a `width`, the clock is refined until
    what it adds to the interval fits within its share, or the steps reach their limit.
    """
    (*coarser, clock), factor = plan.clocks, plan.factor
    results = [rough(problem, coarse, width) for coarse in coarser]
    while True:
        results.append(rough(problem, clock, width) if width else solve(problem, clock, None))
        remainder = remainder_of(problem, plan, results)
        added = sum(remainder.margins(NORMAL_QUANTILE))
        next_steps = factor * count_steps(clock, 1, problem.start)
        if width is None or added <= _CLOCK_SHARE * width or next_steps > MOST_STEPS:
            break
        clock = finer(problem, clock, factor)
    _warn_if_stalled(plan, results)
    final, ratio_error = results[-1], _ratio_error(results, plan.fastest)
    if width is not None:
        final = solve(problem, clock, max(width - added, (1 - _CLOCK_SHARE) * width))
    return widened(extrapolated(final, remainder), (0.0, 0.0), ratio_error)


def remainder_of(
    problem: Problem, plan: Resolutions, results: Sequence[Stopping], steps: float = math.inf
) -> Remainder:
    """Return the change in value from the last of these ever finer clocks to one of so many steps.

    A rule falls short by far less than its plain upper bound exceeds the value, so the lower bounds
    are extrapolated. A slow bias magnifies even that shortfall, and in a game neither bound is a
    rule's value, so then the whole brackets count.
    """
    lowers, uppers = ([getattr(r, side).value for r in results] for side in ("lower", "upper"))
    values, errors = np.array(lowers), np.array([result.lower.stderr for result in results])
    if plan.slow or problem.traits.chooses:
        half_gaps = np.subtract(uppers, lowers) / 2
        values, errors = values + half_gaps, np.hypot(errors, half_gaps / math.sqrt(3))
    counts = [count_steps(result.clock, 1, problem.start) for result in results]
    sizes = tuple(counts[0] / count for count in (*counts, 2 * counts[-1]))
    limit = extrapolate(
        plan.bias, sizes, values[:, None], errors[:, None], False, counts[0] / steps
    )
    change, error = limit.value.item() - values[-1], math.sqrt(limit.variance.item())
    earned = problem.exact_at_nodes and not problem.traits.chooses
    return Remainder(max(change, 0.0) if earned else change, error, int(earned))


def with_ratio_error(problem: Problem, result: Stopping, rough: Solver) -> Stopping:
    """Add the clock's error to the hedge ratio alone, for bounds that need no allowance."""
    plan = resolutions(problem, result.clock)
    results = [*(rough(problem, coarse, None) for coarse in plan.clocks[:-1]), result]
    return widened(result, (0.0, 0.0), _ratio_error(results, plan.fastest))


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
    clock = resolutions(problem, result.clock).clocks[0]
    raised = problem.with_model(roughness.raised(problem.model))
    change = rough(raised, clock, None).lower.value - rough(problem, clock, None).lower.value
    return widened(result, (_SIGMAS * abs(change) * roughness.of_the_raise,) * 2)


def _warn_if_stalled(plan: Resolutions, results: Sequence[Stopping]) -> None:
    lowers = [result.lower for result in results]
    values, noise = [lower.value for lower in lowers], _SIGMAS * float(_noise(lowers))
    if barely_shrinks(values, plan.fastest ** (1 / 2), noise):
        checks.warn(
            f"The value barely settles: up to {results[-1].clock}, each finer clock moves it "
            "nearly as much as the last did, so the interval may be too narrow. Pass a Grid to get "
            "one clock's own bounds, or smooth the model's functions."
        )


def _noise(estimates: Sequence[Estimate]) -> Floats:
    """Return how large a change between the last two estimates may be from sampling alone."""
    return np.asarray(_SIGMAS * np.hypot(estimates[-1].stderr, estimates[-2].stderr))


def _ratio_error(results: Sequence[Stopping], fastest: float) -> Floats:
    """Return the clock's error in each hedge ratio.

    Only a change that stands out from the noise counts, since the ratio's own error has the noise.
    Ratios can agree by chance, so none is taken to be surer than the value on the same clock.
    """
    try:
        ratios = [result.ratio for result in results]
    except ValueError:
        return np.zeros(())
    lowers = [result.lower for result in results]
    error = remaining_error([lower.value for lower in lowers], fastest, float(_noise(lowers)))
    relative_error = error / max(abs(lowers[-1].value), error, TINY) / _SIGMAS
    noises = np.ravel(_noise(ratios))
    series = np.reshape([ratio.value for ratio in ratios], (len(ratios), -1)).T
    errors = np.array([remaining_error(values, fastest) for values in series.tolist()])
    errors = np.where(np.abs(series[:, -1] - series[:, -2]) > noises, errors, 0.0)
    last = np.abs(ratios[-1].value)
    return np.asarray(np.maximum(np.reshape(errors, last.shape), relative_error * last))
