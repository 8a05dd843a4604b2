"""How one asset's coordinate moves, as finite differences need to know it.

The coordinate is the logarithm of a price over its unit, or else the asset's value itself. A
*distance* between coordinates is in standard deviations of the noise over all the time left.
"""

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

REACH = 9.0  # a mesh reaches as far as noise of this many standard deviations can take a path
TRUSTED = 5.0  # a stopping rule trusts it only this far, well clear of its ends
FINEST = 0.03  # the usual distance over which a value turns near a kink
THINNEST = 1e-6  # the least such distance
_FAINTEST = 1e-7  # the least noise, relative to the coordinate: rounding would blur a finer mesh
LARGEST_EXPONENT = 300  # the exponential of this can still be squared without overflow
AS_GOOD_AS_NOTHING = math.log(1e-12)  # a mesh ends where a price has fallen to this share of itself


@dataclass(frozen=True)
class Flow:
    """The path that the drift alone would take, with distance measured from it.

    Attributes:
        shift: returns how far the drift has taken the coordinate from `start` at given times.
        deviation: the largest standard deviation of the coordinate about that path.
        upward_reach: how much higher the paths are that matter, if the payoff grows with the price.
    """

    start: float
    shift: Callable[[Floats], Floats]
    deviation: float
    upward_reach: float = 0.0

    def distance(self, x: Floats) -> Floats:
        return (x - self.start) / self.deviation

    def coordinate(self, distance: Floats) -> Floats:
        return self.start + distance * self.deviation

    def reach(self, starts: Floats, deviations: float) -> tuple[float, float]:
        noise = deviations * self.deviation
        return float(starts.min() - noise), float(starts.max() + noise + self.upward_reach)


class Motion:
    """The dynamics of one coordinate: the base of `GaussianMotion` and `DiffusionMotion`.

    Attributes:
        steady: whether the coefficients are constant in time between dates.
        exact: whether they are constant in space too, so that a skeleton follows it exactly.
        dates: the times at which the coefficients may jump, from the valuation time to the horizon.
        finest: the distance over which a value may turn, near a kink.
        flow: the drift's own path, or None unless the drift goes further than the noise.
    """

    steady: bool
    exact: bool
    finest: float
    flow: Flow | None

    def __init__(self, compiled: CompiledProblem) -> None:
        self.dates, self.unit = compiled.problem.marks, compiled.dynamics.signals[0].unit
        self.start = compiled.now(*compiled.coordinates)

    def worth(self, x: Floats) -> Floats:
        """Return the asset's value at these coordinates, in its `unit` if it has one."""
        return x if self.unit is None else np.exp(x)

    def _require_noise(self, deviation: float, travel: float) -> None:
        if deviation <= _FAINTEST * (abs(self.start) + travel + (self.unit is not None)):
            raise Unsupported("the vol is too small beside the drift and the spot")

    def reach(self, starts: Floats, deviations: float) -> tuple[float, float]:
        """Return the lowest and highest coordinates that this much noise takes the starts to."""
        raise NotImplementedError

    def distance(self, x: Floats) -> Floats:
        """Convert coordinates to signed distances from the start."""
        raise NotImplementedError

    def coordinate(self, distance: Floats) -> Floats:
        """Convert signed distances from the start to coordinates."""
        raise NotImplementedError

    def breaks(self, low: float, high: float) -> Floats:
        """Return the coordinates at which the coefficients kink or jump."""
        return np.empty(0)

    def variances(self) -> Floats:
        """Return a typical variance rate for each interval between dates, up to a common factor."""
        raise NotImplementedError

    def coefficients(self, times: Floats, points: Floats, joints: Counts) -> tuple[Floats, Floats]:
        """Return the drift and the variance, which broadcast to (times, points).

        The points may differ by time. The coefficients may jump only at the points whose indices
        are the `joints`.
        """
        raise NotImplementedError


class GaussianMotion(Motion):
    """A Brownian motion whose drift and vol are constant between dates."""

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
    """Return the distance that a mesh must resolve near a kink.

    Against a drift, a value turns within a boundary layer of width variance / (2 drift).
    """
    with np.errstate(over="ignore"):
        layer = float((variances / np.maximum(2 * np.abs(drifts), TINY)).min()) / deviation
    return max(min(FINEST, layer / 2), THINNEST)
