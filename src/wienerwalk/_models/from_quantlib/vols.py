"""Turns a process's Black vols into a number, a `Curve`, or a `Surface` of local vols."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import QuantLib as ql

from ..._base import checks
from ..._base.checks import Floats
from ..._base.curves import Parameter, Surface
from .. import quotes, smiles
from . import curves, surfaces
from .surfaces import at_strikes

_PROBED_TIMES = 400  # at which a local vol of the process's own is read: every 2.5% of its life
_PROBED_WITHOUT_PILLARS = 60  # times, for a constant vol or a formula: a sixth of its life apart
_PROBED_SHARE = 0.99  # the share of its life that is probed, since Dupire's formula looks ahead
_LOCAL_STRIKES = 5  # that local vol is read at this many strikes
_SMILE_STRIDE = 4  # a smile is sought at one in this many of those times
_SMILE_STRIKES = 17  # and at more strikes, since it may lie in one wing
_SMILE_DEVIATIONS = np.linspace(-5, 5, 41)  # a smile is sought at these too, as it may be narrow
_SMILE_TOLERANCE = 1e-5  # on implied volatilities, some of which QuantLib finds by iteration
_LOCAL_TOLERANCE = 1e-4  # on local volatilities, which it finds by finite differences
# Beside a smile, a local volatility is judged by its prices near the money. QuantLib's own, such
# as Andreasen and Huge's, reprice theirs only to a few tenths of a point.
_REPRICING_TOLERANCE = 0.5 * quotes.POINT
_REPRICING_DEVIATIONS = 1.5  # from the forward, within which those prices are compared
_COMPARED_TIMES = 8  # it is first compared with Dupire's at this many times, which is quicker
_USUAL_QUOTES = 1.28  # deviations to a delta of 10, out to which a smile is usually quoted
_STRIKE_RANGE = 4  # smiles are sought from the spot over this to the spot times this
_INSTANT = 1e-4  # years over which a forward volatility counts as instantaneous


def read_vol(process: Any, rate: Parameter, paid: Parameter, which: str = "") -> Any:
    """Return a process's vol: a `Surface` if it has a smile, and else a number or a `Curve`.

    `paid` is its dividend yield, and `which` is added to the end of any warning.
    """
    surface, clock, spot = process.blackVolatility(), process.riskFreeRate(), process.x0()
    curves.check_dates("volatility", surface, clock)
    sections = surfaces.sections(surface, spot)
    lowest, highest = surfaces.common_strikes(surface, sections)
    strike = min(max(spot, lowest), highest)
    span = surfaces.span(surface, strike)
    count = _PROBED_WITHOUT_PILLARS if curves.has_no_pillars(surface) else _PROBED_TIMES
    probes = np.geomspace(min(curves.DAY, span / 2), _PROBED_SHARE * span, count)
    low, high = np.clip([spot / _STRIKE_RANGE, spot * _STRIKE_RANGE], lowest, highest)
    wide = np.linspace(low, high, _SMILE_STRIKES)
    if _has_smile(surface, probes[::-_SMILE_STRIDE], strike, wide):
        market, hides_quotes = surfaces.market(process, rate, paid, sections, span)
        return _fit_smile(process, market, hides_quotes, which)

    times, totals = curves.daily(
        "volatility", surface, clock, lambda day: surface.blackVariance(day, strike, True)
    )
    (falls,) = np.nonzero(np.maximum.accumulate(totals) - totals > curves.TOLERANCE)
    if falls.size:
        if times[falls[0]] <= clock.timeFromReference(surface.maxDate()):
            peak = max(falls[0] - 1, 1)
            place = f"time {times[peak]:.4g}"
            quotes.refuse_percentage(math.sqrt(max(totals[peak], 0) / times[peak]), place)
            raise ValueError(
                f"source has calendar arbitrage at time {times[falls[0]]:.4g} and every strike: "
                "its total variance falls with time. Mend its volatilities there."
            )
        times, totals = times[: falls[0]], totals[: falls[0]]
    _refuse_own_local_vol(process, probes, strike, np.linspace(low, high, _LOCAL_STRIKES))
    ends, variances = curves.slopes(times, totals)
    return curves.parameter(ends, np.sqrt(variances.clip(0)))


def _has_smile(surface: Any, times: Floats, money: float, wide: Floats) -> bool:
    for time in times:
        deviation = math.sqrt(max(surface.blackVariance(time, money, True), 0))
        near = money * np.exp(_SMILE_DEVIATIONS * min(deviation, 1))
        strikes = np.append(wide, near.clip(surface.minStrike(), surface.maxStrike()))
        totals = at_strikes(surface.blackVariance, time, strikes)
        vols = np.sqrt(totals[np.isfinite(totals)].clip(0) / time)
        if vols.size and np.ptp(vols) > _SMILE_TOLERANCE:
            return True
    return False


def _fit_smile(process: Any, market: quotes.Market, hides_quotes: bool, which: str) -> Surface:
    fit = smiles.SmileFit(market)
    _refuse_other_prices(process, fit, min(market.times[market.last or -1], 1))
    if fit.worst.size > quotes.TOLERANCE:
        checks.warn(
            f"source has a smile that the local vol misses by {fit.worst.size / quotes.POINT:.2f} "
            f"vol points at {fit.worst.place}, where it is close to arbitrage or bends sharply. "
            f"Smooth its quotes there, or interpolate them more smoothly.{which}"
        )
    distance, place = fit.shortest_wing()
    if hides_quotes and distance < _USUAL_QUOTES:
        checks.warn(
            f"source has a smile that is fitted only as far as {place}, since further out it has "
            "arbitrage or no value. QuantLib does not show whether you quote there. If you do, "
            f"mend those quotes, interpolate them otherwise, or widen the surface's mesh.{which}"
        )
    return fit.surface


def _refuse_other_prices(process: Any, fit: smiles.SmileFit, span: float) -> None:
    """Raise unless a local vol that was given beside a smile reprices it, or is Dupire's."""
    times = np.linspace(0, _PROBED_SHARE * span, _COMPARED_TIMES + 1)[1:]
    strikes = process.x0() * np.linspace(0.8, 1.2, _LOCAL_STRIKES)
    given, derived = _own_and_derived(process, times, strikes)
    if _agrees(given, derived).all():
        return

    def local(time: float, spots: Floats) -> Floats:
        vols = at_strikes(process.localVolatility().localVol, time, spots)
        known = np.isfinite(vols)
        return np.interp(spots, spots[known], vols[known]) if known.any() else 0 * spots

    miss = fit.miss_of(local, _REPRICING_DEVIATIONS)
    if miss.size > _REPRICING_TOLERANCE:
        raise _disagreement(f", by {miss.size / quotes.POINT:.2g} vol points at {miss.place}")


def _agrees(given: Floats, derived: Floats) -> Any:
    """Say where a local vol is Dupire's.

    Where his formula fails, any value may stand in, as in a `NoExceptLocalVolSurface`. But the
    formula must hold somewhere, or nothing has been compared.
    """
    if np.isnan(derived).all():
        return np.isnan(given)
    return np.isnan(derived) | (np.abs(given - derived) <= _LOCAL_TOLERANCE)


def _disagreement(detail: str = "") -> ValueError:
    return ValueError(
        f"source has a local volatility that disagrees with its Black volatility{detail}, and "
        "QuantLib's engines differ on which counts. For the Black one, build the process without "
        "the other. For the local one, give its values to LocalVol as a Surface."
    )


def _own_and_derived(process: Any, times: Floats, strikes: Floats) -> tuple[Floats, Floats]:
    """Return the process's own local vols, and those derived from its Black vols alone."""
    rates = process.dividendYield(), process.riskFreeRate()
    spot, surface = process.stateVariable(), process.blackVolatility()
    plain = ql.GeneralizedBlackScholesProcess(spot, *rates, surface)
    return _local_vols(process, times, strikes), _local_vols(plain, times, strikes)


def _refuse_own_local_vol(process: Any, times: Floats, money: float, strikes: Floats) -> None:
    """Raise if a process without a smile has a local vol that disagrees with its Black vol.

    Some of QuantLib's engines use such a local vol, and others ignore it.
    """
    variance = process.blackVolatility().blackVariance
    given, derived = _own_and_derived(process, times, strikes)
    # QuantLib derives its own over a whole day, which blurs the jump at each pillar.
    growth = [variance(t + _INSTANT, money, True) - variance(t, money, True) for t in times]
    forward_vols = np.sqrt(np.clip(growth, 0, None) / _INSTANT)[:, None]
    if not (_agrees(given, derived) | (np.abs(given - forward_vols) <= _LOCAL_TOLERANCE)).all():
        raise _disagreement()


def _local_vols(process: Any, times: Floats, strikes: Floats) -> Floats:
    """Return a process's local vol at each time (row) and strike (column).

    It is NaN where QuantLib has none, as where rounding makes a flat total variance fall.
    """
    local = process.localVolatility()
    return np.array([at_strikes(local.localVol, time, strikes) for time in times])
