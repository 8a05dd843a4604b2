"""Probes of a payoff an instant from now, which show a gamma or a theta that does not exist."""

import numpy as np

from ..._base.checks import Floats
from ..._core.lanes import BLOCK
from ..._run.compiled import compile_problem
from ..._run.planning import grid
from ..._run.problems import Problem
from ..._run.requests import Rewards

_INSTANT = 1e-8  # of the time to the next node: how long the assets stand still
_SPOT_MOVE = 1e-6  # of an asset's standard deviation in a year: small, to test the spot itself
_LEAST_KINK = 1e-2  # of the slopes on both sides: a larger change of slope is a kink
_ROUNDING = 1e-12  # of the largest reward: a smaller second difference may be rounding
_FEW_STEPS = 4  # a coarse grid, on which one more node weighs much
_LEAST_CHANGE = 1e-5  # of the largest reward: a larger change shows that the extra node counts


class _ExtraNode:
    """A block of paths with an extra node, an instant from now, at the same spots."""

    def __init__(self, problem: Problem, steps: int) -> None:
        compiled = compile_problem(problem, grid(problem, steps), Rewards(values=True))
        self._compiled, run = compiled, compiled.draw()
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
        """Return each path's reward when this asset is moved at the extra node alone."""
        values = self._values.copy()
        values[:, self._node, asset] += amount
        return self._rewards(self._times, values)

    def without(self) -> Floats:
        """Return each path's reward without the extra node."""
        return self._rewards(*(np.delete(a, self._node, 1) for a in (self._times, self._values)))


def kinks_in(problem: Problem, asset: int) -> bool:
    """Return whether the payoff has a kink in this asset's value an instant from now.

    A lookback at its extreme has one. The paths are followed in straight lines, so that the start
    often remains their extreme.
    """
    probe, move = _ExtraNode(problem, 1), _SPOT_MOVE * problem.deviations[asset]
    down, unmoved, up = (probe.moved(asset, side * move) for side in (-1, 0, 1))
    slopes = np.abs(up - unmoved) + np.abs(unmoved - down)
    threshold = _LEAST_KINK * slopes + _ROUNDING * np.abs(unmoved).max()
    return bool((np.abs(up + down - 2 * unmoved) > threshold).any())


def counts_nodes(problem: Problem) -> bool:
    """Return whether an extra node changes the payoff, as it does a plain mean over the nodes."""
    probe = _ExtraNode(problem, _FEW_STEPS)
    rewards = probe.moved(0, 0)
    return bool(np.abs(rewards - probe.without()).max() > _LEAST_CHANGE * np.abs(rewards).max())
