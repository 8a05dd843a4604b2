"""A one-factor stopping problem, as the audit's solver is told it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Coefficient = Callable[[Any, Any], Any]

REACH = 6.0  # standard deviations that the mesh covers: one path in a billion goes further
_RUIN = 1e-10  # the share of the spot that stands for a price of 0, which has no logarithm
_LEAST_LEFT = 0.1  # of the centre after a drop: if the usual path is ruined, others need the nodes


class Spread(NamedTuple):
    """Where the coordinate may be at each time. `low` and `high` are `REACH` deviations out."""

    centre: Floats
    deviation: Floats
    low: Floats
    high: Floats


class Steps:
    """A parameter that is `values[i]` up to `ends[i]`, and keeps its last value after that."""

    def __init__(self, source: str, ends: Any, values: Any) -> None:
        self.source, self.values = source, np.array(values, float)
        self.knots = tuple(map(float, ends[:-1]))

    def __call__(self, t: Any) -> Any:
        return self.values[np.searchsorted(self.knots, t)]

    def integral(self, t: Floats, power: int = 1) -> Any:
        starts, values = np.array([0, *self.knots]), self.values**power
        totals = np.append(0, np.cumsum(np.diff(starts) * values[:-1]))
        piece = np.searchsorted(self.knots, t)
        return totals[piece] + values[piece] * (t - starts[piece])


class Drop(NamedTuple):
    """A dividend. It takes `fraction` of the price, then `cash` or all that is left."""

    time: float
    cash: float
    fraction: float

    def after(self, price: Any) -> Any:
        return np.maximum(price * (1 - self.fraction) - self.cash, 0)

    def before(self, price: Any) -> Any:
        return (price + self.cash) / (1 - self.fraction)


@dataclass(frozen=True)
class Market:
    """dX = drift dt + vol dB, or if `logarithmic` dX / X = drift dt + vol dB.

    Attributes:
        spread: of the coordinate, X or log X, at given times, were there no drops. It only places
            the mesh.
        knots: the times at which a coefficient jumps.
        floor: a coordinate that no path passes, because the vol vanishes there.
        drops: the dividends of a `logarithmic` market, in order.
    """

    spot: float
    drift: Coefficient
    vol: Coefficient
    rate: Callable[[Any], Any]
    spread: Callable[[Floats], Spread]
    logarithmic: bool = False
    knots: tuple[float, ...] = ()
    floor: float = -math.inf
    drops: tuple[Drop, ...] = ()

    def coordinate(self, value: Any) -> Any:
        return np.log(value) if self.logarithmic else value

    def value(self, coordinate: Any) -> Any:
        return np.exp(coordinate) if self.logarithmic else coordinate

    def noisy_deviation(self, horizon: float) -> float:
        """The coordinate's deviation when the drift overtakes it, or else at the horizon."""
        spread = self.spread(horizon * np.geomspace(1e-9, 1, 200))
        overtaken = np.abs(spread.centre - self.coordinate(self.spot)) > spread.deviation
        return float(spread.deviation[overtaken.argmax() if overtaken.any() else -1])

    def paid(self, t: Any) -> Any:
        """The number of drops up to and at `t`."""
        return np.searchsorted([drop.time for drop in self.drops], t, side="right")

    def spread_after(self, t: Floats, paid: Any) -> Spread:
        """The spread at times by which `paid` drops have come."""
        plain = self.spread(t)
        return _shifted(plain, self._shifts[paid].T) if self.drops else plain

    @cached_property
    def _shifts(self) -> Floats:
        """What each number of drops adds to the spread's `_moments`."""
        shifts, ruin = [np.zeros(4)], _RUIN * self.spot
        for drop in self.drops:
            plain = self.spread(np.array([drop.time]))
            centre, deviation, low, high = _shifted(plain, shifts[-1])
            kept = np.exp(centre) * (1 - drop.fraction)
            left = np.maximum(kept - drop.cash, _LEAST_LEFT * kept)
            # A drop is concave in the logarithm, so its tangent bounds the paths above the centre,
            # and its chord those below.
            high = np.minimum(np.log(left) + (high - centre) * kept / left, plain.high)
            low = np.log(np.clip(drop.after(np.exp(low)), np.minimum(ruin, left / 2), left))
            deviation = np.log1p(np.expm1(deviation) * kept / left)
            moments = _moments(Spread(np.log(left), deviation, low, high))
            shifts.append((moments - _moments(plain))[:, 0])
        return np.array(shifts)


def _moments(spread: Spread) -> Floats:
    """The centre and the squares of the distances from it, to which later moves add."""
    centre, deviation, low, high = spread
    return np.array([centre, deviation**2, (centre - low) ** 2, (high - centre) ** 2])


def _shifted(spread: Spread, shift: Floats) -> Spread:
    centre, *squares = _moments(spread) + shift.reshape(4, -1)
    deviation, below, above = np.sqrt(squares)
    return Spread(centre, deviation, centre - below, centre + above)


@dataclass(frozen=True)
class Contract:
    """Pays `reward(X)`, which is at least 0, when stopped. It bends or jumps only at `strikes`.

    A touch of `lower` or `upper` ends it and pays `rebate`, or starts it if it `knocks_in`. They
    are watched in the closed window `during`, or else always. It may be stopped at the horizon, and
    from `earliest` on: at any time, or only on `dates`.

    At one moment the barriers see the price before and after any drop, and only then may it be
    stopped. A holder who may stop at any time can also stop just before all that.
    """

    reward: Callable[[Any], Any]
    strikes: tuple[float, ...]
    horizon: float
    lower: float | Steps | None = None
    upper: float | Steps | None = None
    knocks_in: bool = False
    dates: tuple[float, ...] | None = None
    earliest: float = 0.0
    rebate: float = 0.0
    during: tuple[float, float] | None = None

    @property
    def levels(self) -> list[float]:
        """The strikes, and every value of a barrier."""
        sides = [side for side in (self.lower, self.upper) if side is not None]
        values = (side.values if isinstance(side, Steps) else [side] for side in sides)
        return [*self.strikes, *(level for each in values for level in each)]

    @property
    def changes(self) -> list[float]:
        """The times at which a barrier begins, steps or ends."""
        start, end = self.during or (0.0, self.horizon)
        knots = (t for side in (self.lower, self.upper) for t in getattr(side, "knots", ()))
        return [start, *(t for t in knots if start < t < end), end]

    def barriers_before(self, t: float) -> tuple[float, float]:
        """The lower and the upper just before `t`. One that is not watched is infinite."""
        start, end = self.during or (0.0, self.horizon)
        return self._barriers(t) if start < t <= end else (-math.inf, math.inf)

    def barriers_at(self, t: float) -> tuple[float, float]:
        """At the moment `t`, when both levels of a step count."""
        start, end = self.during or (0.0, self.horizon)
        if not start <= t <= end:
            return -math.inf, math.inf
        lowers, uppers = zip(*map(self._barriers, (t, math.nextafter(t, math.inf))), strict=True)
        return max(lowers), min(uppers)

    def _barriers(self, t: float) -> tuple[float, float]:
        lower, upper = (s(t) if isinstance(s, Steps) else s for s in (self.lower, self.upper))
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    def free_before(self, t: float) -> bool:
        """Whether it may be stopped at every time just before `t`."""
        return self.dates is None and t > self.earliest
