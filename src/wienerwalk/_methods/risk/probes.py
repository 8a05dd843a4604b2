"""Probes of a payoff an instant from now, which show a gamma or a theta that does not exist."""

import numpy as np

from ..._base.checks import Floats
from ..._core.lanes import BLOCK
from ..._run.paths import CompiledPaths
from ..._run.planning import grid
from ..._run.problems import Problem

_INSTANT, _MOVE = 1e-8, 1e-6  # of the time to the next node, and of an asset's deviation in a year
_KINK, _ROUNDING = 1e-2, 1e-12  # a change of slope, as a share of the slopes; and of a reward
_FEW_STEPS, _CHANGE = 4, 1e-5  # of the largest reward


class _Probe:
    """A block of paths, each with a node at which the assets have stood still for an instant."""

    def __init__(self, problem: Problem, steps: int) -> None:
        self._compiled = compiled = CompiledPaths(problem, grid(problem, steps))
        run = compiled.draw()
        drawn = compiled.record(run, 0, 0, BLOCK, 1, outputs=compiled.values, padded=True)
        width = drawn.lengths.max()
        ahead, seen = drawn.times[0, 1:width], drawn.stack(compiled.values)[:, 1:width]
        past, fixed = problem.later(_INSTANT * (ahead[0] - problem.start)).history  # type: ignore[misc]
        self._times, self._node = np.tile(np.append(past, ahead), (BLOCK, 1)), len(past) - 1
        self._values = np.concatenate([np.tile(fixed, (BLOCK, 1, 1)), seen], axis=1)

    def _rewards(self, times: Floats, values: Floats) -> Floats:
        run = self._compiled.follow_values(times, values)
        paths = self._compiled.record(run, 0, 0, BLOCK, 1, capacity=times.shape[1])
        return paths.last(paths.rewards)

    def moved(self, asset: int, amount: float) -> Floats:
        values = self._values.copy()
        values[:, self._node, asset] += amount
        return self._rewards(self._times, values)

    def without(self) -> Floats:
        return self._rewards(*(np.delete(a, self._node, 1) for a in (self._times, self._values)))


def kinks_in(problem: Problem, asset: int) -> bool:
    """Whether the payoff kinks in where this asset is then, as a lookback at its extreme does. The
    paths are followed in straight lines, so that the start often remains their extreme."""
    probe, move = _Probe(problem, 1), _MOVE * problem.deviations[asset]
    down, level, up = (probe.moved(asset, side * move) for side in (-1, 0, 1))
    least = _KINK * (np.abs(up - level) + np.abs(level - down)) + _ROUNDING * np.abs(level).max()
    return bool((np.abs(up + down - 2 * level) > least).any())


def counts_nodes(problem: Problem) -> bool:
    """Whether that node changes the payoff, as it does a plain mean over the nodes."""
    probe = _Probe(problem, _FEW_STEPS)
    rewards = probe.moved(0, 0)
    return bool(np.abs(rewards - probe.without()).max() > _CHANGE * np.abs(rewards).max())
