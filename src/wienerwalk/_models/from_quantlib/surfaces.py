"""Finds out where a QuantLib surface of Black vols is quoted.

A handle hides its surface's type, and each type means something else by its limits. So the type
is told from how the surface behaves:

- `PiecewiseBlackVarianceSurface` has no limits, but the smile section at each of its pillars has.
- `BlackVolatilitySurfaceDelta` has none. It alone answers a strike of 0, with the vol at the money.
- `BlackVarianceSurface` gives its quotes' limits, and holds its vols past its last date.
- `AndreasenHugeVolatilityAdapter` gives its mesh's limits, and does not hold its vols.
- Any other, such as `HestonBlackVolSurface`, is a formula that counts as quoted everywhere.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import QuantLib as ql

from ..._base.checks import Floats
from ..._base.curves import Parameter, integral
from ..base import check_spot
from ..quotes import WIDEST, Market
from . import curves

Strikes = tuple[float, float]
"""A range of strikes: the lowest and the highest."""

_MESH_MARGIN = 8  # by default, Andreasen and Huge's mesh passes the quotes by this factor
_LEAST_RANGE = 1.5  # strikes within this factor of the spot count as quoted, on a wide mesh
_MESH_REACH = 2.5  # deviations. Further out, their vols feel the ends of even a default mesh
_INWARD = 1e-12  # a section's limits move in by this share, so that no rounding crosses them
_DELTA_QUOTED = 0.67  # deviations to a delta of 25, which every surface by delta quotes
_DELTA_REACH = 2.0  # deviations: past a delta of 5, beyond which such a surface only extrapolates
_SAME_VOL = 1e-12  # vols that differ by less are one vol, held


def at_strikes(read: Callable[..., float], when: Any, strikes: Floats) -> Floats:
    """Return what `read` gives at each strike, or NaN where QuantLib has no value."""
    values = []
    for strike in strikes.tolist():
        try:
            values.append(read(when, strike, True))
        except RuntimeError:
            values.append(math.nan)
    return np.array(values)


def _vol(surface: Any, when: Any, strike: float) -> float:
    return float(at_strikes(surface.blackVol, when, np.array([strike], dtype=float))[0])


def _has_limits(surface: Any) -> bool:
    return bool(surface.maxStrike() < ql.nullDouble())


def span(surface: Any, strike: float) -> float:
    """Return the time up to which the surface has values, by its own day counter.

    One with no last date still ends with the curves that it is computed from.
    """
    end: float = min(surface.maxTime(), curves.MOST_DAYS * curves.DAY)
    if not math.isnan(_vol(surface, end, strike)) or surface.maxDate() != ql.Date.maxDate():
        return end
    days = curves.days_after(surface.referenceDate().serialNumber(), curves.MOST_DAYS)
    count = bisect_left(days, True, key=lambda day: math.isnan(_vol(surface, day, strike)))
    return float(surface.timeFromReference(days[count - 1])) if count else end


def sections(surface: Any, spot: float) -> dict[int, Strikes]:
    """Return the strikes of each smile section that a surface is made of, by its date's serial."""
    if _has_limits(surface) or surface.maxDate() == ql.Date.maxDate():
        return {}
    if not hasattr(surface, "smileSection"):  # before QuantLib 1.43
        ends = (surface.referenceDate() + 1, surface.maxDate())
        shared = _shared(*(_strikes_with_values(surface, day, spot) for day in ends))
        return {surface.maxDate().serialNumber(): shared}
    by_serial = {}
    for day in curves.days_after(surface.referenceDate().serialNumber(), curves.MOST_DAYS):
        if day > surface.maxDate():
            break
        section = surface.smileSection(day, True)
        low, high = section.minStrike(), section.maxStrike()
        if (low, high) != (surface.minStrike(), surface.maxStrike()):
            by_serial[day.serialNumber()] = max(low, 0) * (1 + _INWARD), high * (1 - _INWARD)
    return by_serial


def _strikes_with_values(surface: Any, day: Any, spot: float) -> Strikes:
    """Find, by bisection from the spot, the strikes beyond which the surface gives no value."""
    limits = []
    for bad in (spot * math.exp(-WIDEST), spot * math.exp(WIDEST)):
        good = spot if math.isnan(_vol(surface, day, bad)) else bad
        while not math.isclose(good, bad):
            middle = (good + bad) / 2
            if math.isnan(_vol(surface, day, middle)):
                bad = middle
            else:
                good = middle
        limits.append(good)
    return limits[0] * (1 + _INWARD), limits[1] * (1 - _INWARD)


def _shared(*ranges: Strikes) -> Strikes:
    """Return the range of strikes that all of these have in common."""
    lows, highs = zip(*ranges, strict=True)
    return max(lows), min(highs)


def common_strikes(surface: Any, by_section: dict[int, Strikes]) -> Strikes:
    """Return the strikes that have a value at every time."""
    return _shared((surface.minStrike(), surface.maxStrike()), *by_section.values())


def market(
    process: Any, rate: Parameter, paid: Parameter, by_section: dict[int, Strikes], end: float
) -> tuple[Market, bool]:
    """Describe a smile up to the time `end`, and say whether its wings may hide more quotes."""
    surface, spot = process.blackVolatility(), check_spot(process.x0())
    times, days = _expiries(surface, process.riskFreeRate())
    last = None
    if surface.maxDate() - surface.referenceDate() <= curves.MOST_DAYS:  # it has a last date
        last = max(bisect_left(days, surface.maxDate() + 1) - 1, 1)
    elif math.isnan(_vol(surface, days[-1], spot)):
        count = bisect_left(days, True, key=lambda day: surface.timeFromReference(day) > end)
        times, days = times[:count], days[:count]
    limits = min(surface.minStrike(), spot), max(surface.maxStrike(), spot)
    plain = Market(
        times=times,
        forwards=spot * np.exp(integral(rate, times) - integral(paid, times)),
        variances=lambda expiry, strikes: at_strikes(surface.blackVariance, days[expiry], strikes),
        strikes=limits,
        quoted=lambda expiry: limits,
        last=last,
        name=lambda expiry: f"time {times[expiry]:.4g} ({days[expiry].ISO()})",
        is_table=last is not None or limits[1] < spot * math.exp(WIDEST),
    )
    if by_section:
        return _by_sections(plain, days, by_section), False
    if surface.maxDate() == ql.Date.maxDate() and _vol(surface, days[1], 0) > 0:
        return _by_delta(plain, days, surface), True
    if _has_limits(surface) and not _holds_its_vol(surface, spot):
        return _on_a_mesh(plain, spot), True
    return plain, False


def _expiries(surface: Any, clock: Any) -> tuple[Floats, list[Any]]:
    """Return the times, from 0, at which the surface has a new smile, and their dates."""
    times, serials = curves.daily("risk-free", clock, clock, ql.Date.serialNumber)
    days = [clock.referenceDate(), *(ql.Date(int(serial)) for serial in serials[1:])]
    if surface.dayCounter() == clock.dayCounter():
        return times, days
    # A day that adds no time by the surface's own counter, such as a Sunday, has no new smile.
    surface_times = [surface.timeFromReference(day) for day in days]
    (counted,) = np.nonzero(np.diff(surface_times, prepend=-1) > 0)
    return times[counted], [days[k] for k in counted]


def _holds_its_vol(surface: Any, spot: float) -> bool:
    last, later = (_vol(surface, k * surface.maxTime(), spot) for k in (1, 2))
    return math.isclose(last, later)


def _by_sections(plain: Market, days: list[Any], by_section: dict[int, Strikes]) -> Market:
    """Return the market of a surface that is made of smile sections.

    Between two sections, the quoted strikes are those that both have.
    """
    serials, ranges = list(by_section), list(by_section.values())

    def quoted(expiry: int) -> Strikes:
        serial = days[expiry].serialNumber()
        if serial in by_section:
            return by_section[serial]
        after = bisect_left(serials, serial)
        return _shared(*ranges[max(after - 1, 0) : after + 1])

    pillars = [k for k, day in enumerate(days) if day.serialNumber() in by_section]
    return replace(plain, quoted=quoted, pillars=pillars)


def _by_delta(plain: Market, days: list[Any], surface: Any) -> Market:
    """Return the market of a surface that is quoted by delta.

    Its pillars are the kinks in the variance at the money, and the day when its smile stops
    changing.
    """
    at_the_money = np.array([surface.blackVariance(day, 0, True) for day in days])

    def quoted(expiry: int) -> Strikes:
        width = math.exp(_DELTA_QUOTED * min(math.sqrt(max(at_the_money[expiry], 0)), 1))
        return plain.forwards[expiry] / width, plain.forwards[expiry] * width

    own_times = np.array([surface.timeFromReference(day) for day in days])
    kinks, _ = curves.slopes(own_times, at_the_money)
    pillars = set(own_times.searchsorted(kinks[:-1]).tolist())

    strikes = np.array(quoted(1))
    final = at_strikes(surface.blackVol, days[-1], strikes)

    def is_final(day: Any) -> bool:
        return bool(np.abs(at_strikes(surface.blackVol, day, strikes) - final).max() < _SAME_VOL)

    held_from = bisect_left(days, True, lo=1, key=is_final)
    if held_from < len(days) - 1:
        pillars.add(held_from)
    last, in_order = max(pillars, default=None), sorted(pillars)
    return replace(plain, quoted=quoted, last=last, pillars=in_order, wing_reach=_DELTA_REACH)


def _on_a_mesh(plain: Market, spot: float) -> Market:
    """Return the market of an Andreasen–Huge surface, whose limits are those of its mesh.

    The vols are far off near the mesh's ends, and a user's own mesh may have any margin.
    """
    low, high = plain.strikes
    lowest = min(low * _MESH_MARGIN, max(spot / _LEAST_RANGE, math.sqrt(low * spot)))
    highest = max(high / _MESH_MARGIN, min(spot * _LEAST_RANGE, math.sqrt(high * spot)))
    return replace(plain, quoted=lambda expiry: (lowest, highest), wing_reach=_MESH_REACH)
