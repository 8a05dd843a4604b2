"""Samples a surface of implied vols, finds its pillars, and checks it for arbitrage.

Prices are undiscounted time values, and they and the strikes are in units of the forward.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from .._base.checks import Floats

POINT = 0.01  # of vol
TOLERANCE = 0.1 * POINT
AIM = 0.05 * POINT  # a fit aims for this, to leave room between its samples
STRAIGHT = 0.02 * POINT  # the surface is sampled until straight lines miss it by no more
REACH = 3.0  # deviations, at a strike's own vol. Beyond them an option is worth next to nothing
_TAIL = 4.5  # the fit looks out to here, loosely, since later prices inherit the tails
WIDEST = 9.0  # of the logarithm of a strike that is read
_JUMP = 1.2  # a tail ends where its vol moves by this factor at once, as rounding makes it do
LEAST_VOL, TINY = 1e-3, 1e-300

# A table may hide one bad quote anywhere. A formula cannot, and can be slow, so it is read less.
_TABLE_SAMPLES, _FORMULA_SAMPLES, _HALVINGS = 16, 1.5, 6  # per deviation, and then where it bends
# Pillars are sought at this many times per e-fold, and strikes, within this factor of the spot.
_TABLE_SCAN, _FORMULA_SCAN = (64, 49, 8.0), (6, 5, 1.35)
_SCAN_SCALE = 0.05  # of log strikes, beyond which those thin out
_SHARP = 1e4  # a pillar bends the total variance by this many times as much as a day near it


@dataclass(frozen=True)
class Market:
    """Expiries are known by their index in `times`, which starts with 0.

    `variances(expiry, strikes)` are total ones, or NaN. They are quoted between the `strikes`, and
    up to the expiry `last`, which is None if the surface has no end. `name` says when an expiry is.
    """

    times: Floats
    forwards: Floats
    variances: Callable[[int, Floats], Floats]
    strikes: tuple[float, float]
    last: int | None
    name: Callable[[int], str]

    @property
    def is_table(self) -> bool:
        return self.last is not None or self.strikes[1] < self.forwards[0] * math.exp(WIDEST)

    def place(self, expiry: int, log: float) -> str:
        return f"{self.name(expiry)} and strike {self.forwards[expiry] * math.exp(log):.5g}"


class Slice(NamedTuple):
    """One expiry's smile, against the logarithms of its strikes."""

    expiry: int
    time: float
    deviation: float  # at the money
    logs: Floats
    vols: Floats

    @property
    def distances(self) -> Floats:
        return np.asarray(np.abs(self.logs) / (self.vols * math.sqrt(self.time)))

    def near(self) -> Slice:
        within = self.distances <= REACH
        return self._replace(logs=self.logs[within], vols=self.vols[within])

    def prices(self, shift: float = 0.0) -> Floats:
        spread = np.maximum(self.vols + shift, LEAST_VOL / 10) * math.sqrt(self.time)
        near, far = (half - np.abs(self.logs) / spread for half in (spread / 2, -spread / 2))
        strikes = np.exp(self.logs)
        return np.asarray(np.minimum(strikes, 1) * ndtr(near) - np.maximum(strikes, 1) * ndtr(far))

    def vegas(self) -> Floats:
        spread = self.vols * math.sqrt(self.time)
        d = spread / 2 - self.logs / spread
        return np.asarray(np.exp(-d * d / 2) * math.sqrt(self.time / (2 * math.pi)))


class Unusable(ValueError):
    """The surface has arbitrage, or no value."""


def read_slice(market: Market, expiry: int) -> Slice:
    """The quoted strikes within reach. An extrapolation in strike seldom is free of arbitrage."""
    time, forward = market.times[expiry], market.forwards[expiry]
    edges = np.log(np.maximum(market.strikes, TINY)) - math.log(forward)
    low, high = edges.clip(-WIDEST, WIDEST)

    def spreads_at(logs: Any) -> Floats:
        totals = market.variances(expiry, forward * np.exp(logs))
        if (bad := ~(np.isfinite(totals) & (totals > 0))).any():
            raise Unusable(
                f"source has no positive volatility at {market.place(expiry, logs[bad.argmax()])}. "
                "Mend its quotes or its interpolation there."
            )
        return np.sqrt(totals)

    centre = min(max(0.0, low), high)
    (deviation,) = spreads_at([centre])
    if abs(centre) >= REACH * deviation:
        raise Unusable(
            f"source has no quotes near the forward, at {market.place(expiry, 0)}. Quote strikes "
            "on both sides of it."
        )

    def reach(edge: float) -> float:
        log, spread = centre, deviation
        while abs(log) < REACH * spread and log != edge:
            log = min(max(edge, log - spread / 3), log + spread / 3)
            (spread,) = spreads_at([log])
        return math.asinh(log / (2 * deviation))

    start, end = reach(low), reach(high)
    count = math.ceil(2 * (end - start) * (_TABLE_SAMPLES if market.is_table else _FORMULA_SAMPLES))
    logs = 2 * deviation * np.sinh(np.linspace(start, end, count + 1))
    spreads, bent = spreads_at(logs), np.ones(count, dtype=bool)
    for _ in range(_HALVINGS):
        near = np.abs(logs) <= REACH * spreads
        (at,) = np.nonzero(bent & (near[:-1] | near[1:]))
        middles = (logs[at] + logs[at + 1]) / 2
        found = spreads_at(middles)
        bent[:] = False
        bent[at] = np.abs(found - (spreads[at] + spreads[at + 1]) / 2) > STRAIGHT * math.sqrt(time)
        bent[at] |= (near[at] != near[at + 1]) & (middles - logs[at] > deviation / _TABLE_SAMPLES)
        logs, spreads = np.insert(logs, at + 1, middles), np.insert(spreads, at + 1, found)
        bent = np.insert(bent, at + 1, bent[at])
    near = np.abs(logs) <= REACH * spreads
    points = dict(zip(logs[near], spreads[near], strict=True))
    for edge, (log, spread) in ((low, min(points.items())), (high, max(points.items()))):
        while abs(log) < _TAIL * spread and not math.isclose(log, edge):
            log = min(max(edge, log - spread / 3), log + spread / 3)
            (total,) = market.variances(expiry, forward * np.exp([log]))
            if not (spread / _JUMP) ** 2 < total < (spread * _JUMP) ** 2:
                break
            points[log] = spread = math.sqrt(total)
    logs, spreads = np.array(sorted(points.items())).T
    return Slice(expiry, time, deviation, logs, spreads / math.sqrt(time))


def find_pillars(market: Market, end: int) -> tuple[list[int], list[int]]:
    """Expiries up to `end` between which the total variance is straight, and its kinks among them.

    It is Douglas and Peucker's method, on a scan that thins out with time.
    """
    density, count, width = _TABLE_SCAN if market.is_table else _FORMULA_SCAN
    spot, times = market.forwards[0], market.times
    edges = np.log(np.clip(market.strikes, spot / width, spot * width) / spot)
    low, high = np.arcsinh(edges / _SCAN_SCALE)
    strikes = spot * np.exp(_SCAN_SCALE * np.sinh(np.linspace(low, high, count)))
    known: dict[int, Floats] = {0: np.zeros(count)}

    def total(expiry: int) -> Floats:
        if expiry not in known:
            known[expiry] = market.variances(expiry, strikes)
        return known[expiry]

    def bends(a: int, b: int, between: Any) -> Floats:
        """The most by which each one's vols are off the chord."""
        totals, t = np.array([total(i) for i in between]), times[between, None]
        chord = total(a) + (total(b) - total(a)) * (t - times[a]) / (times[b] - times[a])
        near = np.log(strikes / market.forwards[between, None]) ** 2 < REACH**2 * totals
        return np.asarray(np.where(near & np.isfinite(chord), np.abs(totals - chord), 0))

    def is_kink(i: int) -> bool:
        if not 2 < i < end - 2:
            return False
        before, here, after = (bends(j - 1, j + 1, [j]).max() for j in (i - 1, i, i + 1))
        return bool(here > _SHARP * min(before, after))

    scan = np.unique(np.geomspace(1, end, int(density * math.log(end)) + 2).round().astype(int))
    ends, spans = [], [(0, end)]
    while spans:
        a, b = spans.pop()
        between = scan[(a < scan) & (scan < b)]
        if between.size:
            gaps = bends(a, b, between)
            vegas = 2 * np.sqrt(np.fmax([total(i) for i in between], TINY) * times[between, None])
            if (matters := gaps > AIM * vegas).any():
                row, column = np.unravel_index(np.argmax(gaps * matters), gaps.shape)
                left, right = np.array([a + 1, *between, b - 1])[[row, row + 2]]
                while left < right:  # the peak lies between two times of the scan
                    middle = (left + right) // 2
                    here, there = bends(a, b, [middle, middle + 1])[:, column]
                    left, right = (middle + 1, right) if there > here else (left, middle)
                spans += [(int(left), b), (a, int(left))]
                continue
        ends.append(b)
    return ends, list(filter(is_kink, ends))


def refuse_butterfly(market: Market, smile: Slice) -> None:
    """Calls must fall, and be convex, in the strike once each vol may move by the tolerance."""
    strikes = np.exp(smile.logs)
    least, most = (
        smile.prices(shift) + np.maximum(1 - strikes, 0) for shift in (-TOLERANCE, TOLERANCE)
    )
    hull = [(0.0, 1.0)]
    for x, y in zip(strikes.tolist(), np.minimum.accumulate(most).tolist(), strict=True):
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x - x0) < (y - y0) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y))
    excess = (least - np.interp(strikes, *np.array(hull).T)) / smile.vegas()
    if (excess > 0).any():
        place = market.place(smile.expiry, smile.logs[excess.argmax()])
        raise Unusable(
            f"source has butterfly arbitrage at {place}: the call there costs more than a mix of "
            "others that pays at least as much. Mend its volatilities, or their interpolation."
        )


def refuse_calendar(market: Market, early: Slice, late: Slice) -> None:
    """At a fixed share of the forward, the total variance must not fall."""
    before = np.interp(late.logs, early.logs, early.vols, 0, 0)
    falls = before * math.sqrt(early.time / late.time) - late.vols
    if falls.max() > TOLERANCE:
        raise Unusable(
            "source has calendar arbitrage at "
            f"{market.place(late.expiry, late.logs[falls.argmax()])}: its total variance falls "
            f"with time from {market.name(early.expiry)}. Mend its volatilities there."
        )
