"""Turns a process's Black vols into a number, a `Curve`, or a `Surface` of local vols."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql

from ..._base import checks
from ..._base.checks import Floats
from ..._base.curves import Parameter, Surface, integral
from .. import quotes, smiles
from ..base import check_spot
from . import curves

# A surface is probed every 2.5% of its life, up to just inside its end: at all those times for a
# local vol of its own, and at fewer times but more strikes for a smile.
_PROBED_TIMES, _INSIDE, _LOCAL_STRIKES, _SMILE_STRIDE, _SMILE_STRIKES = 400, 0.99, 5, 4, 17
_SMILE_DEVIATIONS = np.linspace(-5, 5, 41)  # a smile is sought at these too, as it may be narrow
_SMILE_TOLERANCE = 1e-5  # on implied volatilities, some of which QuantLib finds by iteration
_LOCAL_TOLERANCE = 1e-4  # on local volatilities, which it finds by finite differences
# Beside a smile, a local volatility is judged by its prices near the money. QuantLib's own, such
# as Andreasen and Huge's, reprice theirs only to a few tenths of a point.
_OWN_TOLERANCE, _OWN_DEVIATIONS, _OWN_TIMES = 0.5 * quotes.POINT, 1.5, 8
_MESH_MARGIN = 8  # by default, their mesh passes the quoted strikes by this factor on each side
_LEAST_RANGE = 1.5  # of strikes about the spot, which count as quoted whatever the mesh
_UNBOUNDED = 1e12  # a wider ratio of strikes stands for no limit
_STRIKE_RANGE = 4  # smiles are sought from the spot over this to the spot times this
_INSTANT = 1e-4  # years over which a forward volatility counts as instantaneous


def read_vol(process: Any, rate: Parameter, paid: Parameter, which: str = "") -> Any:
    surface, clock, spot = process.blackVolatility(), process.riskFreeRate(), process.x0()
    low, strike, high = np.clip(
        [spot / _STRIKE_RANGE, spot, spot * _STRIKE_RANGE], surface.minStrike(), surface.maxStrike()
    )
    curves.check_dates("volatility", surface, clock)
    span = min(surface.maxTime(), curves.MOST_DAYS * curves.DAY)
    probes = np.geomspace(min(curves.DAY, span / 2), _INSIDE * span, _PROBED_TIMES)
    if _has_smile(
        surface, probes[::-_SMILE_STRIDE], strike, np.linspace(low, high, _SMILE_STRIKES)
    ):
        return _fit_smile(process, rate, paid, which)

    times, totals = curves.daily(
        "volatility", surface, clock, lambda day: surface.blackVariance(day, strike, True)
    )
    (falls,) = np.nonzero(np.maximum.accumulate(totals) - totals > curves.TOLERANCE)
    if falls.size:
        if times[falls[0]] <= clock.timeFromReference(surface.maxDate()):
            raise ValueError(
                f"source has calendar arbitrage at time {times[falls[0]]:.4g} and every strike: "
                "its total variance falls with time. Mend its volatilities there."
            )
        times, totals = times[: falls[0]], totals[: falls[0]]
    _refuse_own_local_vol(process, probes, np.linspace(low, high, _LOCAL_STRIKES))
    ends, variances = curves.slopes(times, totals)
    return curves.parameter(ends, np.sqrt(variances.clip(0)))


def _has_smile(surface: Any, times: Floats, money: float, wide: Floats) -> bool:
    for time in times:
        deviation = math.sqrt(max(surface.blackVariance(time, money, True), 0))
        near = money * np.exp(_SMILE_DEVIATIONS * min(deviation, 1))
        strikes = np.append(wide, near.clip(surface.minStrike(), surface.maxStrike()))
        totals = _each(surface.blackVariance, time, strikes)
        vols = np.sqrt(totals[np.isfinite(totals)].clip(0) / time)
        if vols.size and np.ptp(vols) > _SMILE_TOLERANCE:
            return True
    return False


def _each(read: Callable[..., float], when: Any, strikes: Floats) -> Floats:
    """NaN where QuantLib has no value."""
    values = []
    for strike in strikes.tolist():
        try:
            values.append(read(when, strike, True))
        except RuntimeError:
            values.append(math.nan)
    return np.array(values)


def _fit_smile(process: Any, rate: Parameter, paid: Parameter, which: str) -> Surface:
    surface, clock = process.blackVolatility(), process.riskFreeRate()
    today, end, spot = clock.referenceDate(), surface.maxDate(), check_spot(process.x0())
    times, serials = curves.daily("risk-free", clock, clock, ql.Date.serialNumber)

    def day(expiry: int) -> Any:
        return ql.Date(int(serials[expiry]))

    # A day that adds no time by the surface's own counter, such as a Sunday, has no new smile.
    if surface.dayCounter() != clock.dayCounter():
        own = [surface.timeFromReference(day(expiry)) for expiry in range(len(times))]
        counted = np.diff(own, prepend=-1) > 0
        times, serials = times[counted], serials[counted]
    last = max(int(serials.searchsorted(end.serialNumber(), "right")) - 1, 1)
    market = quotes.Market(
        times=times,
        forwards=spot * np.exp(integral(rate, times) - integral(paid, times)),
        variances=lambda expiry, strikes: _each(surface.blackVariance, day(expiry), strikes),
        strikes=_quoted_strikes(surface, spot),
        last=last if end - today <= curves.MOST_DAYS else None,
        name=lambda expiry: f"time {times[expiry]:.4g} ({day(expiry).ISO()})",
    )
    fit = smiles.Fit(market)
    _refuse_other_prices(process, fit, min(times[last], 1))
    if fit.worst.size > quotes.TOLERANCE:
        checks.warn(
            f"source has a smile that the local vol misses by {fit.worst.size / quotes.POINT:.2f} "
            f"vol points at {fit.worst.place}, where it is close to arbitrage or bends sharply. "
            f"Smooth its quotes there, or interpolate them more smoothly.{which}"
        )
    return fit.surface


def _quoted_strikes(surface: Any, spot: float) -> tuple[float, float]:
    """Andreasen and Huge's surface gives the ends of its mesh, near which it is far off.

    Its type is hidden. But a table of quotes, unlike it, holds its vols past its last date.
    """
    low, high = min(surface.minStrike(), spot), max(surface.maxStrike(), spot)
    if low > 0 and _MESH_MARGIN**2 <= high / low < _UNBOUNDED:
        last, later = (surface.blackVol(k * surface.maxTime(), spot, True) for k in (1, 2))
        if not math.isclose(last, later):
            low = max(low, min(low * _MESH_MARGIN, spot / _LEAST_RANGE))
            high = min(high, max(high / _MESH_MARGIN, spot * _LEAST_RANGE))
    return low, high


def _refuse_other_prices(process: Any, fit: smiles.Fit, span: float) -> None:
    """A local volatility that was given beside a smile must reprice it, or be Dupire's."""
    times = np.linspace(0, _INSIDE * span, _OWN_TIMES + 1)[1:]
    strikes = process.x0() * np.linspace(0.8, 1.2, _LOCAL_STRIKES)
    own, derived = _own_and_derived(process, times, strikes)
    if np.allclose(own, derived, rtol=0, atol=_LOCAL_TOLERANCE, equal_nan=True):
        return

    def local(time: float, spots: Floats) -> Floats:
        vols = _each(process.localVolatility().localVol, time, spots)
        known = np.isfinite(vols)
        return np.interp(spots, spots[known], vols[known]) if known.any() else 0 * spots

    miss = fit.miss_of(local, _OWN_DEVIATIONS)
    if miss.size > _OWN_TOLERANCE:
        raise _disagreement(f", by {miss.size / quotes.POINT:.2g} vol points at {miss.place}")


def _disagreement(where: str = "") -> ValueError:
    return ValueError(
        f"source has a local volatility that disagrees with its Black volatility{where}, and "
        "QuantLib's engines differ on which counts. For the Black one, build the process without "
        "the other. For the local one, give its values to LocalVol as a Surface."
    )


def _own_and_derived(process: Any, times: Floats, strikes: Floats) -> tuple[Floats, Floats]:
    plain = ql.GeneralizedBlackScholesProcess(
        process.stateVariable(),
        process.dividendYield(),
        process.riskFreeRate(),
        process.blackVolatility(),
    )
    own, derived = (_local_vols(p.localVolatility(), times, strikes) for p in (process, plain))
    return own, derived


def _refuse_own_local_vol(process: Any, times: Floats, strikes: Floats) -> None:
    """A process may be given a local volatility, which some engines use and others ignore."""
    surface = process.blackVolatility()
    own, derived = _own_and_derived(process, times, strikes)
    # QuantLib derives its own over a whole day, which blurs the jump at each pillar.
    growth = [
        surface.blackVariance(t + _INSTANT, strikes[0], True)
        - surface.blackVariance(t, strikes[0], True)
        for t in times
    ]
    sharp = np.sqrt(np.clip(growth, 0, None) / _INSTANT)[:, None]
    agrees = np.isclose(own, derived, rtol=0, atol=_LOCAL_TOLERANCE, equal_nan=True)
    if not (agrees | (np.abs(own - sharp) <= _LOCAL_TOLERANCE)).all():
        raise _disagreement()


def _local_vols(local: Any, times: Floats, strikes: Floats) -> Floats:
    """NaN where QuantLib has none, as where rounding makes a level variance fall."""
    return np.array([_each(local.localVol, time, strikes) for time in times])
