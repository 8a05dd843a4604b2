"""Fractional Brownian motion."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._core import linalg, volterra
from .._core.lanes import TIME_ROW
from .._graph.program import Feature, Phase, Program, Signal, held, indices
from .base import Dynamics, Model
from .kernels import molchan_golosov

MOST_GRID_DATES = 4096
Forecast = Callable[[float, Phase], int]

# The regression sees the expected change from now to these shares of the time left, and always
# at least one step. Each comes with its priority.
_LOOK_AHEADS = ((0.15, 1.0), (0.0, 0.6), (1.0, 0.4), (0.04, 0.0), (0.45, 0.0))


@lru_cache(maxsize=2)
def _grid_loadings(hurst: float, dates: tuple[float, ...]) -> Floats:
    t = np.array(dates)
    covariance = np.add.outer(t ** (2 * hurst), t ** (2 * hurst))
    covariance -= np.abs(np.subtract.outer(t, t)) ** (2 * hurst)
    covariance /= 2
    linalg.cholesky(covariance)
    steps = np.maximum(np.diff(t, prepend=0), 1e-300)
    return np.ascontiguousarray((covariance / np.sqrt(steps)).T)


@dataclass(frozen=True, kw_only=True)
class FractionalBrownian(Model):
    """B^H, with Var(B^H_t) = t^2H, in its own filtration. Nothing is discounted.

    On a `Grid` it is exact, and B is the walk of its innovations. On a `Skeleton` it is the
    Molchan–Golosov kernel, averaged over each step, against the increments of B. That leaves out
    some variance when `hurst` is far from ½, and a verb warns if it is over 2%.
    """

    hurst: float

    _markov = False
    _observable = False

    def __post_init__(self) -> None:
        checks.store(self, hurst=checks.real("hurst", self.hurst, above=0, below=1))

    def _loadings(self, start: float, first_step: float) -> Floats:
        return np.array([[first_step ** (self.hurst - 0.5)]])

    def _innovations(self, dates: Floats, values: Floats) -> Floats:
        """B, from values at time 0 and the first dates of a grid, shaped (n_paths, n_nodes)."""
        loadings = _grid_loadings(self.hurst, tuple(dates.tolist()))
        surprises = values[:, 1:].copy()
        for k in range(n := surprises.shape[1]):
            surprises[:, k] /= loadings[k, k] or math.inf
            surprises[:, k + 1 :] -= surprises[:, k, None] * loadings[k, k + 1 : n]
        return np.cumsum(np.pad(surprises, ((0, 0), (1, 0))), axis=1)

    def _build(self, program: Program) -> Dynamics:
        level = program.state()
        build = self._build_on_grid if program.on_grid else self._build_on_skeleton
        forecast = build(program, level)

        def change(share: float, phase: Phase) -> int:
            return phase.weighted((1, -1), (forecast(share, phase), level))

        features = [Feature(partial(change, share), priority) for share, priority in _LOOK_AHEADS]
        no_carry = held(program.constant(0.0))
        return Dynamics(
            (Signal(held(level)),), (no_carry,), (program.increments[0],), None, features
        )

    def _build_on_grid(self, program: Program, level: int) -> Forecast:
        dates = program.dates
        if len(dates) > MOST_GRID_DATES:
            raise ValueError(
                f"FractionalBrownian on a Grid costs steps² a path, and allows {MOST_GRID_DATES} "
                f"steps, not {len(dates)}. Use fewer steps, or a Skeleton."
            )
        forecasts = program.state(count=len(dates))
        loadings = _grid_loadings(self.hurst, tuple(dates.tolist()))
        program.dynamics.add(volterra.Cholesky(level, forecasts, loadings))

        def forecast(share: float, phase: Phase) -> int:
            now, last = np.arange(len(dates)), len(dates) - 1
            ahead = np.minimum(now + 1 + np.ceil(share * (last - now)), last)
            return phase.formula(share, lambda out: volterra.Pick(out, indices(forecasts + ahead)))

        return forecast

    def _build_on_skeleton(self, program: Program, level: int) -> Forecast:
        clock = program.clock
        powers, weights = molchan_golosov(self.hurst, clock._count(1))
        sums = program.state(count=len(powers))
        program.extra_cost += 1.5 * len(powers)

        def stage(when: int, out: int) -> volterra.PowerForecast:
            return volterra.PowerForecast(out, when, sums, powers, weights, self.hurst)

        def forecast(share: float, phase: Phase) -> int:
            step = clock.horizon / clock._count(1)
            when = phase.affine(1 - share, TIME_ROW, share * clock.horizon + step)
            program.extra_cost += len(powers)
            return phase.formula(share, partial(stage, when))

        program.dynamics.add(volterra.PowerSums(sums, powers))
        program.dynamics.add(stage(TIME_ROW, level))
        return forecast
