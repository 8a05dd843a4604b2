"""How one asset's coordinate moves, as finite differences need to know it.

*Distance* along the line is in standard deviations of the noise over all the time left.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._base.checks import TINY, Counts, Floats
from ..._base.mistakes import Unsupported
from ..._models.description import Gaussian
from ..._run.compiled import CompiledProblem

# The mesh reaches as far as noise of this many standard deviations can go, and is trusted by a rule
# as far as the second number can.
REACH, TRUSTED = 9.0, 5.0
FINEST, THINNEST = 0.03, 1e-6  # distances: the usual scale about a kink, and the least
_FAINTEST = 1e-7  # noise, for the size of the coordinate: rounding would blur a mesh for less
LARGEST_EXPONENT = 300  # that can be squared without overflow
AS_GOOD_AS_NOTHING = math.log(1e-12)  # a fall of a price to this share of itself ends a mesh


@dataclass(frozen=True)
class Flow:
    """The drift's own path, and distance measured from it.

    Attributes:
        shift: at given times, how far the drift alone has taken the coordinate from `start`.
        deviation: the largest standard deviation about that.
        tilt: how much higher the paths are that matter to a payoff which grows with the value.
    """

    start: float
    shift: Callable[[Floats], Floats]
    deviation: float
    tilt: float = 0.0

    def distance(self, x: Floats) -> Floats:
        return (x - self.start) / self.deviation

    def coordinate(self, distance: Floats) -> Floats:
        return self.start + distance * self.deviation

    def reach(self, starts: Floats, deviations: float) -> tuple[float, float]:
        noise = deviations * self.deviation
        return float(starts.min() - noise), float(starts.max() + noise + self.tilt)


class Motion:
    """The base of both kinds.

    Attributes:
        steady: whether its coefficients do not depend on time between dates.
        exact: whether they do not depend on the place either, so that a skeleton can follow it.
        dates: from the valuation time to the horizon, at which those may jump.
        finest: the distance over which a value may turn, near a kink.
        flow: None unless the drift goes further than the noise.
    """

    steady: bool
    exact: bool
    finest: float
    flow: Flow | None

    def __init__(self, compiled: CompiledProblem) -> None:
        self.dates, self.unit = compiled.problem.marks, compiled.dynamics.signals[0].unit
        self.start = compiled.now(*compiled.coordinates)

    def worth(self, x: Floats) -> Floats:
        return x if self.unit is None else np.exp(x)

    def _require_noise(self, deviation: float, travel: float) -> None:
        if deviation <= _FAINTEST * (abs(self.start) + travel + (self.unit is not None)):
            raise Unsupported("the vol is too small beside the drift and the spot")

    def reach(self, starts: Floats, deviations: float) -> tuple[float, float]:
        """How far paths from these coordinates can go."""
        raise NotImplementedError

    def distance(self, x: Floats) -> Floats:
        raise NotImplementedError

    def coordinate(self, distance: Floats) -> Floats:
        raise NotImplementedError

    def breaks(self, low: float, high: float) -> Floats:
        """The coordinates at which the coefficients kink or jump."""
        return np.empty(0)

    def variances(self) -> Floats:
        """A typical one for each interval between dates, up to a factor."""
        raise NotImplementedError

    def coefficients(self, times: Floats, points: Floats, joints: Counts) -> tuple[Floats, Floats]:
        """The drift and the variance, which broadcast to (times, points).

        The points may differ by time. Only at the `joints` among them may the coefficients jump.
        """
        raise NotImplementedError


class GaussianMotion(Motion):
    steady = exact = True

    def __init__(self, compiled: CompiledProblem, law: Gaussian) -> None:
        super().__init__(compiled)
        self._law, spans = law, np.diff(self.dates)
        drifts, self._variances = self._at(self.dates[:-1] + spans / 2)
        self._means = np.append(0, np.cumsum(drifts * spans))
        self.deviation = deviation = math.sqrt((self._variances * spans).sum())
        farthest = np.abs(self._means).max() + deviation * (deviation + REACH)
        if not (self._variances > 0).all() or (self.unit and farthest > LARGEST_EXPONENT):
            raise Unsupported("the vol is 0 for a time, or so large that the mesh would overflow")
        self._require_noise(deviation, float(np.abs(self._means).max()))
        self.finest = finest(drifts, self._variances, deviation)
        shift: Any = partial(np.interp, xp=self.dates, fp=self._means)
        self._about = Flow(self.start, shift, deviation, deviation**2 if self.unit else 0)
        self.flow = self._about if np.ptp(self._means) > deviation else None

    def _at(self, times: Floats) -> tuple[Floats, Floats]:
        zeros = np.zeros(len(times))
        return zeros + self._law.drift_after(times), zeros + self._law.vol_after(times) ** 2

    def reach(self, starts: Floats, deviations: float) -> tuple[float, float]:
        low, high = self._about.reach(starts, deviations)
        return low + self._means.min(), high + self._means.max()

    def distance(self, x: Floats) -> Floats:
        return self._about.distance(x)

    def coordinate(self, distance: Floats) -> Floats:
        return self._about.coordinate(distance)

    def variances(self) -> Floats:
        return self._variances

    def coefficients(self, times: Floats, points: Floats, joints: Counts) -> tuple[Floats, Floats]:
        drifts, variances = self._at(times)
        return drifts[:, None], variances[:, None]


def finest(drifts: Floats, variances: Floats, deviation: float) -> float:
    """Against a drift, a value turns within a layer of variance / (2 drift)."""
    with np.errstate(over="ignore"):
        layer = float((variances / np.maximum(2 * np.abs(drifts), TINY)).min()) / deviation
    return max(min(FINEST, layer / 2), THINNEST)
