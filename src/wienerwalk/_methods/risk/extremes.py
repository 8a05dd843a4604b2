"""Finds whether a lookback stands at its extreme, where gamma is not the same on both sides."""

import numpy as np

from ..._base.checks import Floats
from ..._core.lanes import BLOCK
from ..._run.paths import CompiledPaths
from ..._run.planning import grid
from ..._run.problems import Problem

_INSTANT, _MOVE = 1e-8, 1e-6  # of the time to the next node, and of an asset's deviation in a year
_KINK, _ROUNDING = 1e-2, 1e-12  # a change of slope, as a share of the slopes; and of a reward


def kinks_in(problem: Problem, asset: int) -> bool:
    """Whether the payoff kinks in where this asset is an instant from now, on any of a block of
    paths. They are followed in straight lines, so that the start often remains their extreme."""
    compiled = CompiledPaths(problem, grid(problem, 1))
    drawn = compiled.record(compiled.draw(), 0, 0, BLOCK, 1, outputs=compiled.values, padded=True)
    width = drawn.lengths.max()
    ahead, seen = drawn.times[0, 1:width], drawn.stack(compiled.values)[:, 1:width]
    past, fixed = problem.later(_INSTANT * (ahead[0] - problem.start)).history  # type: ignore[misc]
    times = np.tile(np.append(past, ahead), (BLOCK, 1))

    def rewards(side: int) -> Floats:
        values = np.concatenate([np.tile(fixed, (BLOCK, 1, 1)), seen], axis=1)
        values[:, len(past) - 1, asset] += side * _MOVE * problem.deviations[asset]
        run = compiled.follow_values(times, values)
        paths = compiled.record(run, 0, 0, BLOCK, 1, capacity=times.shape[1])
        return paths.last(paths.rewards)

    down, level, up = map(rewards, (-1, 0, 1))
    least = _KINK * (np.abs(up - level) + np.abs(level - down)) + _ROUNDING * np.abs(level).max()
    return bool((np.abs(up + down - 2 * level) > least).any())
