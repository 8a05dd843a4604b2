"""Samples a surface of implied vols, finds its pillars, and checks it for arbitrage.

Not every surface says which of its strikes are quotes. Where they surely are, arbitrage is refused.
Beyond them lie the wings, which may hold more quotes, or only an extrapolation. A wing is followed
for as long as it is free of arbitrage.

The arbitrage is of the two static kinds. Calls must fall and be convex in the strike (butterfly),
and at a fixed share of the forward the total variance vol² t must not fall with time (calendar).

A *pillar* is a quoted expiry, and a *deviation* is the log price's standard deviation, vol √t.
Prices are undiscounted time values, and they and the strikes are in units of the forward.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from .._base.checks import Floats

POINT = 0.01  # one vol point
TOLERANCE = 0.1 * POINT  # a larger miss in vol is warned of, and a larger arbitrage is refused
AIM = 0.05 * POINT  # a fit aims for this, to leave room between its samples
STRAIGHT = 0.02 * POINT  # the surface is sampled until straight lines miss it by no more
REACH = 3.0  # deviations, at a strike's own vol. Beyond them an option is worth next to nothing
_TAIL = 1.5  # the fit looks this much further, loosely, since later prices inherit the tails
WIDEST = 9.0  # the largest size of log(strike / forward) that is read
_JUMP = 1.2  # a tail ends where its vol moves by this factor at once, as rounding makes it do
LEAST_VOL = 1e-3  # a floor, since the fit works in the logarithms of vols
TINY = 1e-300  # stands for 0 under a logarithm or a division

# A table may hide one bad quote anywhere. A formula cannot, and can be slow, so it is read less.
_TABLE_SAMPLES = 16  # per deviation
_FORMULA_SAMPLES = 1.5  # per deviation
_HALVINGS = 6  # of the gaps between those, where the smile bends
_TABLE_SCAN_DENSITY = 64  # a table's pillars are sought at this many times per e-fold of time
_TABLE_SCAN_STRIKES = 49  # and at this many strikes
_TABLE_SCAN_WIDTH = 8.0  # which lie within this factor of the spot
_FORMULA_SCAN_DENSITY = 6  # a formula is scanned at fewer times per e-fold
_FORMULA_SCAN_STRIKES = 5  # and at fewer strikes
_FORMULA_SCAN_WIDTH = 1.35  # which lie within this smaller factor of the spot
_SCAN_SCALE = 0.05  # beyond this log strike, the scan's strikes thin out
_SHARP = 1e4  # a pillar bends the total variance by this many times as much as a day near it
_ROUNDING = 1e-13  # a smaller difference in a variance, price or log strike means nothing

_LATE_REACH = 1.0  # of a wing past the last quote, lest its misses end the fit at the money
_WING_STEP = 0.2  # deviations between the strikes at which a wing is tested
_LEAST_PACE = 0.35  # a slower wing needs local vols that give tails too fat to sample
_MOST_PACE = 2.5  # a faster one needs local vols near 0, which no later price can get past
_LEAST_DENSITY = 0.25  # over Black's. A wing that fails is cut back to where it had this much
_WING_SHARE = 0.85  # and then to this share of its length, since the fit looks a little past it
_PERCENTAGE = 2.0  # in a surface that is refused, a larger vol is more likely a slip than a quote
_PERCENTAGE_STRIKES = 200  # at which such a vol is sought: enough to find a single cell


@dataclass(frozen=True)
class Market:
    """A surface of implied vols, with its forwards and what is known of where it is quoted.

    Expiries are known by their index in `times`, which starts with 0.

    Attributes:
        variances: gives the total variances, or NaN, for an expiry and an array of strikes.
        strikes: the lowest and highest that may be read.
        quoted: gives the lowest and highest strikes that are surely quotes at an expiry.
        last: the last expiry that is quoted, or None if that is not known.
        name: gives the words for an expiry in a message.
        is_table: whether it may have so many quotes that it must be read densely.
        pillars: expiries that are known to be quoted. Others are sought.
        wing_reach: the deviations from the forward within which a wing must be matched.
    """

    times: Floats
    forwards: Floats
    variances: Callable[[int, Floats], Floats]
    strikes: tuple[float, float]
    quoted: Callable[[int], tuple[float, float]]
    last: int | None
    name: Callable[[int], str]
    is_table: bool
    pillars: Sequence[int] = ()
    wing_reach: float = REACH

    def logs(self, expiry: int, strikes: tuple[float, float]) -> Floats:
        """Return the logarithms of these strikes over the forward, within the widest."""
        logs = np.log(np.maximum(strikes, TINY)) - math.log(self.forwards[expiry])
        return np.asarray(logs.clip(-WIDEST, WIDEST))

    def variances_at(self, expiry: int, logs: Any) -> Floats:
        """Return the total variances, or NaN, at these logarithms of strikes over the forward."""
        return self.variances(expiry, self.forwards[expiry] * np.exp(logs))

    def is_quoted(self, smile: VolSlice) -> Any:
        """Return, for each of the smile's strikes, whether it is surely a quote."""
        low, high = self.logs(smile.expiry, self.quoted(smile.expiry))
        return (low - _ROUNDING <= smile.logs) & (smile.logs <= high + _ROUNDING)

    def reaches(self, smile: VolSlice) -> Floats:
        """Return, for each strike, the deviations within which it must be matched."""
        extrapolated = self.last is not None and smile.expiry > self.last
        wings = _LATE_REACH if extrapolated else self.wing_reach
        return np.asarray(np.where(self.is_quoted(smile), REACH, wings), dtype=float)

    def place(self, expiry: int, log: float) -> str:
        """Return the words for an expiry and a log strike in a message."""
        return f"{self.name(expiry)} and strike {self.forwards[expiry] * math.exp(log):.5g}"


class VolSlice(NamedTuple):
    """One expiry's smile, against the logarithms of its strikes."""

    expiry: int
    time: float
    deviation: float  # at the money
    logs: Floats
    vols: Floats

    @property
    def distances(self) -> Floats:
        """Each strike's distance from the forward, in deviations at its own vol."""
        return np.asarray(np.abs(self.logs) / (self.vols * math.sqrt(self.time)))

    def where(self, kept: Any) -> VolSlice:
        return self._replace(logs=self.logs[kept], vols=self.vols[kept])

    def prices(self, shift: float = 0.0) -> Floats:
        """Return Black's prices of the out-of-the-money options, with `shift` added to each vol."""
        std = np.maximum(self.vols + shift, LEAST_VOL / 10) * math.sqrt(self.time)
        near, far = (half - np.abs(self.logs) / std for half in (std / 2, -std / 2))
        strikes = np.exp(self.logs)
        return np.asarray(np.minimum(strikes, 1) * ndtr(near) - np.maximum(strikes, 1) * ndtr(far))

    def calls(self, shift: float = 0.0) -> Floats:
        return np.asarray(self.prices(shift) + np.maximum(1 - np.exp(self.logs), 0))

    def vegas(self) -> Floats:
        std = self.vols * math.sqrt(self.time)
        d = std / 2 - self.logs / std
        return np.asarray(np.exp(-d * d / 2) * math.sqrt(self.time / (2 * math.pi)))


class Unusable(ValueError):
    """The surface has arbitrage, or no value."""


def _wing_end(market: Market, expiry: int, start: float, limit: float) -> float:
    """Return the log strike up to which a wing is followed, from `start` towards `limit`.

    It ends at a missing value, at a butterfly, or where a strike's distance in its own deviations
    grows at an extreme pace. Dupire's local vol is about the implied one over that pace.
    """
    time, outward = market.times[expiry], math.copysign(1, limit - start)
    points: dict[float, float] = {}
    log, previous, last_sound, distance = start, start, start, 0.0
    while previous != limit:
        (total,) = market.variances_at(expiry, [log])
        if not 0 < total < math.inf:
            break
        std = points[log] = math.sqrt(total)
        if log != start:
            pace = (outward * log / std - distance) * std / abs(log - previous)
            if not _LEAST_PACE < pace < _MOST_PACE:
                break
        logs, stds = np.array(sorted(points.items())).T
        wing = VolSlice(expiry, time, std, logs, stds / math.sqrt(time))
        if _butterflies(wing).max() > 0:
            break
        outermost = wing.where(slice(-3, None) if outward > 0 else slice(3))
        if len(points) >= 3 and _relative_density(outermost) >= _LEAST_DENSITY:
            last_sound = log
        previous, distance = log, outward * log / std
        if distance >= market.wing_reach + _TAIL:
            return log
        log = min(max(limit, log - _WING_STEP * std), log + _WING_STEP * std)
    return start + _WING_SHARE * (last_sound - start)


def _relative_density(three: VolSlice) -> float:
    """Return the price's density at the middle of three strikes, over Black's at that vol."""
    strikes = np.exp(three.logs)
    below, above = np.diff(three.calls()) / np.diff(strikes)
    density = 2 * (above - below) / (strikes[2] - strikes[0])
    blacks = three.vegas()[1] / (strikes[1] ** 2 * three.vols[1] * three.time)
    return float(density / max(blacks, TINY))


def read_slice(market: Market, expiry: int) -> VolSlice:
    """Sample the quotes and the sound part of the wings, densely within reach."""
    time = market.times[expiry]
    lowest, highest = market.logs(expiry, market.strikes)
    low, high = market.logs(expiry, market.quoted(expiry))
    low, high = _wing_end(market, expiry, low, lowest), _wing_end(market, expiry, high, highest)

    def stds_at(logs: Any) -> Floats:
        totals = market.variances_at(expiry, logs)
        if (bad := ~(np.isfinite(totals) & (totals > 0))).any():
            raise Unusable(
                f"source has no positive volatility at {market.place(expiry, logs[bad.argmax()])}. "
                "Mend its quotes or its interpolation there."
            )
        return np.sqrt(totals)

    centre = min(max(0.0, low), high)
    (deviation,) = stds_at([centre])
    if abs(centre) >= REACH * deviation:
        raise Unusable(
            f"source has no quotes near the forward, at {market.place(expiry, 0)}. Quote strikes "
            "on both sides of it."
        )

    def reach(edge: float) -> float:
        log, std = centre, deviation
        while abs(log) < REACH * std and log != edge:
            log = min(max(edge, log - std / 3), log + std / 3)
            (std,) = stds_at([log])
        return math.asinh(log / (2 * deviation))

    start, end = reach(low), reach(high)
    count = math.ceil(2 * (end - start) * (_TABLE_SAMPLES if market.is_table else _FORMULA_SAMPLES))
    logs = 2 * deviation * np.sinh(np.linspace(start, end, count + 1))
    stds, bent = stds_at(logs), np.ones(count, dtype=bool)
    for _ in range(_HALVINGS):
        near = np.abs(logs) <= REACH * stds
        (gaps,) = np.nonzero(bent & (near[:-1] | near[1:]))
        middles = (logs[gaps] + logs[gaps + 1]) / 2
        middle_stds = stds_at(middles)
        off_chord = np.abs(middle_stds - (stds[gaps] + stds[gaps + 1]) / 2)
        is_wide = middles - logs[gaps] > deviation / _TABLE_SAMPLES
        ends_reach = near[gaps] != near[gaps + 1]
        bent[:] = False
        bent[gaps] = (off_chord > STRAIGHT * math.sqrt(time)) | (ends_reach & is_wide)
        logs, stds = np.insert(logs, gaps + 1, middles), np.insert(stds, gaps + 1, middle_stds)
        bent = np.insert(bent, gaps + 1, bent[gaps])
    near = np.abs(logs) <= REACH * stds
    points = dict(zip(logs[near], stds[near], strict=True))
    for edge, (log, std) in ((low, min(points.items())), (high, max(points.items()))):
        while abs(log) < (REACH + _TAIL) * std and not math.isclose(log, edge):
            log = min(max(edge, log - std / 3), log + std / 3)
            (total,) = market.variances_at(expiry, [log])
            if not (std / _JUMP) ** 2 < total < (std * _JUMP) ** 2:
                break
            points[log] = std = math.sqrt(total)
    logs, stds = np.array(sorted(points.items())).T
    return VolSlice(expiry, time, deviation, logs, stds / math.sqrt(time))


def find_pillars(market: Market, end: int) -> tuple[list[int], list[int]]:
    """Return the ends of the total variance's straight pieces up to `end`, and the pillars.

    The pieces come from the Douglas–Peucker algorithm, on a scan that thins out with time. The
    pillars are the ends at which it has a sharp kink, and any that the market already knows.
    """
    if market.is_table:
        density, count, width = _TABLE_SCAN_DENSITY, _TABLE_SCAN_STRIKES, _TABLE_SCAN_WIDTH
    else:
        density, count, width = _FORMULA_SCAN_DENSITY, _FORMULA_SCAN_STRIKES, _FORMULA_SCAN_WIDTH
    spot, times = market.forwards[0], market.times
    edges = np.log(np.clip(market.quoted(end), spot / width, spot * width) / spot)
    low, high = np.arcsinh(edges / _SCAN_SCALE)
    strikes = spot * np.exp(_SCAN_SCALE * np.sinh(np.linspace(low, high, count)))
    known: dict[int, Floats] = {0: np.zeros(count)}

    def total(expiry: int) -> Floats:
        if expiry not in known:
            known[expiry] = market.variances(expiry, strikes)
        return known[expiry]

    def bends(a: int, b: int, between: Any) -> Floats:
        """Return how far each expiry's total variances lie off the chord from a to b."""
        totals, t = np.array([total(i) for i in between]), times[between, None]
        chord = total(a) + (total(b) - total(a)) * (t - times[a]) / (times[b] - times[a])
        near = np.log(strikes / market.forwards[between, None]) ** 2 < REACH**2 * totals
        return np.asarray(np.where(near & np.isfinite(chord), np.abs(totals - chord), 0))

    def is_kink(i: int) -> bool:
        if not 2 < i < end - 2:
            return False
        before, here, after = (bends(j - 1, j + 1, [j]).max() for j in (i - 1, i, i + 1))
        return bool(here > max(_SHARP * min(before, after), _ROUNDING))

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
    return ends, sorted({*filter(is_kink, ends), *market.pillars})


def quoted_part(market: Market, smile: VolSlice) -> VolSlice:
    """Return the strikes within reach that are surely quotes."""
    return smile.where(market.is_quoted(smile) & (smile.distances <= REACH))


def _butterflies(smile: VolSlice) -> Floats:
    """Return the vol by which each call is too dear, after every vol has moved by the tolerance.

    Calls must fall, and be convex, in the strike.
    """
    strikes = np.exp(smile.logs)
    least, most = smile.calls(-TOLERANCE), smile.calls(TOLERANCE)
    hull = [(0.0, 1.0)]
    for x, y in zip(strikes.tolist(), np.minimum.accumulate(most).tolist(), strict=True):
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x - x0) < (y - y0) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y))
    excess = least - np.interp(strikes, *np.array(hull).T)
    return np.asarray(np.where(excess > _ROUNDING, excess, 0) / np.maximum(smile.vegas(), TINY))


def refuse_percentage(vol: float, place: str) -> None:
    """Raise if this vol is huge, since a percentage is then the likely cause of an arbitrage."""
    if vol > _PERCENTAGE:
        raise ValueError(
            f"source has a vol of {vol:.3g} at {place}, which looks like a percentage, but vols "
            "are fractions: 20% is 0.2. As they stand, its vols cannot be fitted."
        )


def refuse_percentages(market: Market, expiry: int) -> None:
    """Raise if the largest quote at an expiry looks like a percentage."""
    low, high = market.logs(expiry, market.quoted(expiry))
    if high - low > WIDEST:  # a formula has no end, and its vols may truly be huge far out
        low, high = 0.0, 0.0
    logs = np.linspace(low, high, _PERCENTAGE_STRIKES)
    totals = market.variances_at(expiry, logs)
    vols = np.sqrt(np.fmax(totals, 0) / market.times[expiry])
    refuse_percentage(vols.max(), market.place(expiry, logs[vols.argmax()]))


def refuse_butterfly(market: Market, smile: VolSlice) -> None:
    excess = _butterflies(smile)
    if (excess > 0).any():
        place = market.place(smile.expiry, smile.logs[excess.argmax()])
        raise Unusable(
            f"source has butterfly arbitrage at {place}: the call there costs more than a mix of "
            "others that pays at least as much. Mend its volatilities, or their interpolation."
        )


def refuse_calendar(market: Market, early: VolSlice, late: VolSlice) -> None:
    """Raise if the total variance falls with time, at a fixed share of the forward."""
    before = np.interp(late.logs, early.logs, early.vols, 0, 0)
    falls = before * math.sqrt(early.time / late.time) - late.vols
    if falls.max() > TOLERANCE:
        place = market.place(late.expiry, late.logs[falls.argmax()])
        raise Unusable(
            f"source has calendar arbitrage at {place}: its total variance falls with time from "
            f"{market.name(early.expiry)}. Mend its volatilities there."
        )
