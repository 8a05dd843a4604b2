"""Fractional Brownian motion (Mandelbrot and Van Ness, 1968).

It is the Gaussian process with mean 0 and covariance (t^2H + s^2H - |t - s|^2H) / 2. On a grid it
is sampled exactly, by the Cholesky factor of that covariance. On a skeleton it is ∫ K(t, s) dB(s),
with the Molchan–Golosov kernel K as `kernels` approximates it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._base.clocks import Clock, count_steps
from .._core import linalg
from .._graph.fused import volterra
from .._graph.nodes import TIME, ZERO, Node
from .._graph.passes.lower import indices
from .._graph.program import Feature, Program, Signal
from .base import HURST, Model
from .description import Description, Dynamics
from .diffusions import Brownian
from .lost_variance import lost_variance
from .molchan_golosov import molchan_golosov

MOST_GRID_DATES = 4096  # a path on a grid costs the square of its number of dates
_MOST_LOST_VARIANCE = 0.02  # a loss of this share moves a price by about 1%

Forecast = Callable[[float], Node]
"""The value that is expected this share of the time left from now, and at least one step ahead."""

# The regression sees the expected change from now to these shares. Each comes with its priority.
_LOOK_AHEADS = ((0.15, 1.0), (0.0, 0.6), (1.0, 0.4), (0.04, 0.0), (0.45, 0.0))


@lru_cache(maxsize=2)
def _grid_loadings(hurst: float, dates: tuple[float, ...]) -> Floats:
    """Return fBm's move at each date (column) per unit of each increment of B (row)."""
    t = np.array(dates)
    covariance = np.add.outer(t ** (2 * hurst), t ** (2 * hurst))
    covariance -= np.abs(np.subtract.outer(t, t)) ** (2 * hurst)
    covariance /= 2
    linalg.cholesky(covariance)
    steps = np.maximum(np.diff(t, prepend=0), checks.TINY)
    return np.ascontiguousarray((covariance / np.sqrt(steps)).T)


@dataclass(frozen=True, kw_only=True)
class FractionalBrownian(Model):
    """B^H, with Var(B^H_t) = t^2H, in its own filtration. Nothing is discounted.

    On a `Grid` it is exact, and B is the walk of its innovations. On a `Skeleton` it is the
    Molchan–Golosov kernel, averaged over each step, against the increments of B. That leaves out
    some variance when `hurst` is far from ½, and a verb warns if it is over 2%.

    Args:
        hurst: H, between 0 and 1. At ½ it is Brownian motion, and below that it is rougher.

    Examples:
        >>> fbm, square = ww.FractionalBrownian(hurst=0.7), ww.StatePayoff(lambda t, x: x * x)
        >>> round(ww.price(fbm, square, 2.0, tol=1e-3, rng=0).value, 2)
        2.64
    """

    hurst: float

    _domains: ClassVar = {"hurst": HURST}

    def __post_init__(self) -> None:
        checks.store(self, hurst=checks.real("hurst", self.hurst, above=0, below=1))

    def _describe(self) -> Description:
        return Description(
            name=type(self).__name__,
            spots=(0.0,),
            build=self._build,
            vols=lambda time, step: [step ** (self.hurst - 1 / 2)],
            order=None,
            markov=False,
            observable=False,
            regularity=self.hurst,
            exact_on_grids_alone=True,
            innovations=self._innovations,
            limit=Brownian() if self.hurst == 1 / 2 else None,
            caveat=self._warn_of_lost_variance,
        )

    def _warn_of_lost_variance(self, clock: Clock) -> None:
        if (lost := lost_variance(self.hurst, clock)) > _MOST_LOST_VARIANCE:
            checks.warn(
                f"FractionalBrownian loses about {lost:.0%} of its variance with "
                f"hurst={self.hurst:g} on {clock}. Use a Grid, on which it is exact, or for "
                "decompose a finer Skeleton."
            )

    def _innovations(self, dates: Floats, values: Floats) -> Floats:
        """Return the path of B that gives these values, by forward substitution.

        The values are at time 0 and the first dates of a grid, shaped (n_paths, n_nodes).
        """
        loadings = _grid_loadings(self.hurst, tuple(dates.tolist()))
        surprises = values[:, 1:].copy()
        for k in range(n := surprises.shape[1]):
            surprises[:, k] /= loadings[k, k] or math.inf
            surprises[:, k + 1 :] -= surprises[:, k, None] * loadings[k, k + 1 : n]
        return np.cumsum(np.pad(surprises, ((0, 0), (1, 0))), axis=1)

    def _build(self, program: Program) -> Dynamics:
        x = program.state(0)
        now, forecast = (self._on_grid if program.on_grid else self._on_skeleton)(program)
        program.update(x, now, idles=True)
        features = [Feature(forecast(share) - x, priority) for share, priority in _LOOK_AHEADS]
        return Dynamics((Signal(x),), (ZERO,), tuple(program.increments), features=features)

    def _on_grid(self, program: Program) -> tuple[Node, Forecast]:
        dates = program.dates
        if len(dates) > MOST_GRID_DATES:
            raise ValueError(
                f"FractionalBrownian on a Grid costs steps² a path, and allows {MOST_GRID_DATES} "
                f"steps, not {len(dates)}. Use fewer steps, or a Skeleton."
            )
        step = volterra.Forecasts(_grid_loadings(self.hurst, tuple(dates.tolist())))
        forecasts = program.fuse(program.state(0, len(dates)), step, *program.increments)
        now, last = np.arange(len(dates)), len(dates) - 1

        def forecast(share: float) -> Node:
            ahead = np.minimum(now + 1 + np.ceil(share * (last - now)), last)
            return Node(volterra.Pick(indices(ahead)), forecasts)

        return Node(volterra.Pick(indices(now)), forecasts), forecast

    def _on_skeleton(self, program: Program) -> tuple[Node, Forecast]:
        horizon, steps = program.clock.horizon, count_steps(program.clock, 1)
        powers, weights = molchan_golosov(self.hurst, steps)
        step = volterra.PowerSums(powers, np.zeros(1))
        ahead = volterra.PowerForecast(powers, weights, self.hurst)
        sums = program.fuse(program.state(0, len(powers)), step, *program.increments)

        def forecast(share: float) -> Node:
            return Node(ahead, sums, (1 - share) * TIME + (share * horizon + horizon / steps))

        return Node(ahead, sums, TIME), forecast
