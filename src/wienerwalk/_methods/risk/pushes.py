"""Gamma by a likelihood ratio: the noise is pushed against a spot's bump, until the two cancel.

Let D be a path's delta, and add the drift u / τ to the Brownian factors until the time τ. By
Girsanov's theorem, the derivative of E[D] along that *push* is E[D u · B(τ) / τ]. So for any u,

    gamma = E[the derivative of D along the bump less the push] + E[D u · B(τ) / τ].

If the push undoes the bump before any trigger is within reach, the first term is small, and so is
its noise. Least squares on pilot paths finds the u that best undoes it, in any model. The second
term takes one walk for all the spots, and so gets many more paths than the first.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._base.layouts import Layout
from ..._core.lanes import BLOCK
from ..._run.planning import safe_scale
from ..._run.problems import Problem
from ..pricing.requests import CompiledSampling
from ..pricing.walks import CoupledWalk, CoupledWalks

_TRIAL_MOVE = 0.05  # of the standard deviation until τ, for a difference on pilot paths
# The likelihood ratio's variance is u · u / τ. A move that is left over adds about this many times
# as much for its own square, by the slope of a smooth step's kernel.
_COST_OF_A_REMAINDER = 30.0
_RUNG = 4  # the ratio of one τ that is tried to the last
_MOST_RUNGS = 5


class Push(NamedTuple):
    """The time `until` which the noise is pushed, and a row u for a unit move of each spot."""

    until: float
    directions: Floats

    def _shares(self, compiled: CompiledSampling) -> Floats:
        start, dates = compiled.problem.start, compiled.program.dates
        dates = dates[: dates.searchsorted(self.until) + 1].clip(start, self.until)
        return np.diff(dates, prepend=start) / (self.until - start)

    def against(self, compiled: CompiledSampling, asset: int, bump: float) -> dict[str, Any]:
        """Return the options of a walk whose noise is pushed against this bump of a spot."""
        return {"shares": self._shares(compiled), "push": -bump * self.directions[asset]}

    def scores(self, compiled: CompiledSampling) -> dict[str, Any]:
        """Return the options of a walk that keeps u · B(τ) / τ for each spot."""
        return {"shares": self._shares(compiled), "directions": self.directions}


def times_to_try(problem: Problem) -> list[float]:
    """Return values of τ, from the first time that a trigger or a barrier may be within reach."""
    first = max(safe_scale(problem) ** 2, problem.time_left / _RUNG**_MOST_RUNGS)
    spans = np.minimum(first * float(_RUNG) ** np.arange(_MOST_RUNGS), problem.time_left)
    return (problem.start + np.unique(spans)).clip(max=problem.horizon).tolist()  # type: ignore[no-any-return]


def fitted_push(compiled: CompiledSampling, until: float, key: int, threads: int) -> Push:
    """Return the push that brings bumped paths nearest to unbumped ones, at the horizon."""
    problem, assets, factors = compiled.problem, compiled.model.assets, compiled.model.factors
    size, axes = _TRIAL_MOVE * np.sqrt(until - problem.start), Push(until, np.eye(factors))
    still = {"nudge": np.zeros(factors)}
    walks = [CoupledWalk(compiled, still)]
    walks += [
        CoupledWalk(compiled, still | axes.against(compiled, k, -size)) for k in range(factors)
    ]
    walks += [
        CoupledWalk(compiled, still, (move,)) for move in enumerate(size * problem.deviations)
    ]
    for number, walk in enumerate(walks):
        for asset, x in enumerate(compiled.coordinates):
            walk.add(number * assets + asset, 1 / problem.coordinate_deviations[asset] / size, x)
    task = CoupledWalks(walks, Layout(price=len(walks) * assets))
    ends = task.each_path(None, key, 0, BLOCK, threads).reshape(BLOCK, len(walks), assets)
    by_push, by_bump = np.split(ends[:, 1:] - ends[:, :1], [factors], axis=1)
    matrix = (
        np.einsum("pka,pla->kl", by_push, by_push) + np.eye(factors) * BLOCK / _COST_OF_A_REMAINDER
    )
    directions = np.linalg.solve(matrix, np.einsum("pka,pia->ki", by_push, by_bump)).T
    return Push(until, np.ascontiguousarray(directions / problem.deviations[:, None]))
