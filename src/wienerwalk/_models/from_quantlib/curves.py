"""Reads a QuantLib curve on every day, and keeps the few straight pieces that match it.

A curve with no last date has no pillars either. If it is straight on a few days, it is flat.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import QuantLib as ql

from ..._base.checks import Floats
from ..._base.curves import Curve, Parameter, integral, knots

MOST_DAYS = 60 * 366  # beyond the longest traded contracts
DAY = 1 / 365
TOLERANCE = 1e-6  # on log discount factors and total variances
# The days on which a curve with no pillars is tried: each of the first few, then a tenth apart.
_TRIED_DAYS = np.unique(np.geomspace(1, MOST_DAYS, 100).astype(int)).tolist()
_STRAIGHT = 1e-12  # a flat curve's totals are this close to a line
_DIGITS = 14  # rounding to these gives back the decimal that the user typed


def rates(process: Any) -> tuple[Parameter, Parameter]:
    """Return the process's risk-free rate and dividend yield, as instantaneous forward rates."""
    clock, dividends = process.riskFreeRate(), process.dividendYield()

    def forward(name: str, curve: Any, clock: Any) -> Parameter:
        times, totals = daily(name, curve, clock, lambda day: -math.log(curve.discount(day, True)))
        return parameter(*slopes(times, totals))

    rate = forward("risk-free", clock, clock)
    # BlackScholesProcess makes its own curve of no dividends, whose date is the evaluation date.
    redated = dividends.referenceDate() != clock.referenceDate()
    if redated and forward("dividend", dividends, dividends) == 0:
        return rate, 0.0
    return rate, forward("dividend", dividends, clock)


def refuse_other_rate(curve: Any, own: Parameter, clock: Any, rate: Parameter) -> None:
    """Raise unless `curve`, whose rates are `own`, is the same as `clock`, with `rate`."""
    times = [*knots(own, rate), MOST_DAYS * DAY]
    gap = np.abs(integral(own, times) - integral(rate, times)).max()
    redated = curve.referenceDate() != clock.referenceDate()
    if redated or curve.dayCounter() != clock.dayCounter() or gap > 2 * TOLERANCE:
        raise ValueError(
            "source has risk-free curves that differ in their rates, reference dates or day "
            "counters. Give every process the same one, and put any spread in its dividend yield."
        )


def check_dates(name: str, curve: Any, clock: Any) -> None:
    today = clock.referenceDate()
    if curve.referenceDate() != today:
        raise ValueError(
            f"source has its {name} curve dated {curve.referenceDate()}, but its risk-free curve "
            f"dated {today}. Give them one reference date."
        )
    if curve.maxDate() <= today:
        raise ValueError(f"source has a {name} curve that ends today. Extend it.")


@lru_cache(maxsize=1)  # making the dates takes longer than reading a curve on them
def days_after(serial: int, count: int) -> tuple[Any, ...]:
    last = min(serial + count, ql.Date.maxDate().serialNumber())
    return tuple(ql.Date(number) for number in range(serial + 1, last + 1))


def has_no_pillars(curve: Any) -> bool:
    return bool(curve.maxDate() == ql.Date.maxDate())


def daily(
    name: str, curve: Any, clock: Any, total: Callable[[Any], float]
) -> tuple[Floats, Floats]:
    """Return the times of the days by the curve `clock`, and a cumulative quantity on each.

    For a flat curve, a few of the days stand for all.
    """
    check_dates(name, curve, clock)
    today, last = clock.referenceDate().serialNumber(), ql.Date.maxDate().serialNumber()
    if has_no_pillars(curve) and today + MOST_DAYS <= last:
        times, totals = _on_days(
            name, curve, clock, total, [ql.Date(today + k) for k in _TRIED_DAYS]
        )
        is_straight = np.abs(totals - times * (totals[-1] / times[-1])).max() <= _STRAIGHT
        if is_straight and times[-1] == clock.timeFromReference(ql.Date(today + _TRIED_DAYS[-1])):
            return times, totals
    return _on_days(name, curve, clock, total, days_after(today, MOST_DAYS))


def _on_days(
    name: str, curve: Any, clock: Any, total: Callable[[Any], float], days: Iterable[Any]
) -> tuple[Floats, Floats]:
    end = curve.maxDate()
    # Nothing has accrued at time 0, even if the day counter already counts the reference date.
    totals = {0.0: 0.0}
    for day in days:
        try:
            time, value = clock.timeFromReference(day), total(day)
        except (RuntimeError, ValueError):  # the second from the log of a discount factor of 0
            value = math.nan
        if not math.isfinite(value):
            if day > end:
                break
            raise ValueError(f"source has a {name} curve with no finite value on {day}. Mend it.")
        # Of dates that share a time the last stays: by business days, a weekend's is the Monday.
        if time > 0:
            totals[time] = value
    if len(totals) < 2:
        raise ValueError(f"source has a {name} curve that ends today. Extend it.")
    times = sorted(totals)
    return np.array(times), np.array([totals[time] for time in times])


def slopes(times: Floats, totals: Floats) -> tuple[Floats, Floats]:
    """Return the ends and slopes of a few straight pieces near the points (Douglas–Peucker)."""
    kept, spans = [0], [(0, len(times) - 1)]
    while spans:
        a, b = spans.pop()
        misses = np.abs(np.interp(times[a:b], times[[a, b]], totals[[a, b]]) - totals[a:b])
        if misses.max() > TOLERANCE:
            spans += [(a + int(misses.argmax()), b), (a, a + int(misses.argmax()))]
        else:
            kept.append(b)
    return times[kept[1:]], np.diff(totals[kept]) / np.diff(times[kept])


def parameter(ends: Floats, values: Floats) -> Parameter:
    return Curve(ends, values) if len(values) > 1 else tidy(values[0])


def tidy(value: float) -> float:
    return round(float(value), _DIGITS) + 0.0  # the sum turns -0.0 into 0.0
