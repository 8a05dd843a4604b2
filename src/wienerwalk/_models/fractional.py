"""Fractional Brownian motion (Mandelbrot and Van Ness, 1968).

It is the Gaussian process with mean 0 and covariance (t^2H + s^2H - |t - s|^2H) / 2.
`fractional_noise` samples it.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._graph.nodes import ZERO
from .._graph.program import Program, Signal
from . import fractional_noise
from .base import HURST, Model, check_hurst
from .description import Description, Dynamics
from .diffusions import Brownian
from .fractional_noise import NOTHING, Observed


@dataclass(frozen=True, kw_only=True)
class FractionalBrownian(Model):
    """B^H, with Var(B^H_t) = t^2H, in its own filtration. Nothing is discounted.

    On a `Grid` it is exact, and B is the walk of its innovations. On a `Skeleton` it is its
    conditional mean given B's exits, plus a draw of the rest. With a `history`, which must start
    from 0, it goes on given those observations.

    Args:
        hurst: H, between 0 and 1. At ½ it is Brownian motion, and below that it is rougher.

    Examples:
        >>> fbm, square = ww.FractionalBrownian(hurst=0.7), ww.StatePayoff(lambda t, x: x * x)
        >>> round(ww.price(fbm, square, 2.0, tol=1e-3, rng=0).value, 2)
        2.64
    """

    hurst: float

    _domains: ClassVar = {"hurst": HURST}

    _seen = NOTHING  # of a history

    def __post_init__(self) -> None:
        checks.store(self, hurst=check_hurst(self.hurst, below=1))

    def _describe(self) -> Description:
        return Description(
            name=type(self).__name__,
            spots=self._seen.values[-1:] or (0.0,),
            build=self._build,
            vols=lambda time, step: [step ** (self.hurst - 1 / 2)],
            order=None,
            given=self._given,
            innovations=self._innovations,
            **fractional_noise.described(self.hurst),
        )

    def _for_plain_horizon(self, on_dates: bool, greeks: bool) -> Model:
        return Brownian() if self.hurst == 1 / 2 and not greeks else self

    def _given(self, times: Floats, values: Floats) -> Self:
        if values[0, 0]:
            raise ValueError(
                f"history values must start from 0, as fBm does, but start from {values[0, 0]:g}. "
                "Take that off them all, and off the payoff's levels."
            )
        seen = Observed(tuple(times[1:].tolist()), tuple(values[1:, 0].tolist()))
        return checks.changed(self, _seen=seen)

    def _innovations(self, dates: Floats, times: Floats, values: Floats) -> Floats:
        """Return the path of B that gives these values, which are shaped (n_paths, n_nodes).

        Their `times` must be those of any history, and then the first of a grid's later `dates`.
        """
        seen, past = self._seen, 1 + len(self._seen.times)
        later = dates[dates > (0, *seen.times)[-1]]
        nodes = np.concatenate([[0], seen.times, later])[: times.shape[1]]
        on_nodes = past <= len(nodes) == times.shape[1] and (times == nodes).all()
        if not on_nodes or (values[:, :past] != (0, *seen.values)).any():
            raise ValueError(
                "A path of FractionalBrownian must start from 0, or with the rule's history, and "
                "its later times must be the dates of the rule's .clock."
            )
        means, loadings = fractional_noise.conditional_law(self.hurst, tuple(later.tolist()), seen)
        moves = fractional_noise.surprises(loadings, values[:, past:] - means[: len(nodes) - past])
        return np.cumsum(np.pad(moves, ((0, 0), (past, 0))), axis=1)

    def _build(self, program: Program) -> Dynamics:
        x, features = fractional_noise.build(program, self.hurst, self._seen)
        return Dynamics((Signal(x),), (ZERO,), tuple(program.increments), features=features)
