"""Turn QuantLib's processes and models into wienerwalk's. Needs the `quantlib` extra."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from ._base.checks import Floats
from ._base.curves import Curve, Parameter
from ._models.black_scholes import BlackScholes
from ._models.volatility import Heston

try:
    import QuantLib as ql
except ImportError as error:
    raise ImportError(
        "wienerwalk.quantlib needs QuantLib: install the 'quantlib' extra."
    ) from error

__all__ = ["to_model"]

_MOST_DAYS = 60 * 366  # beyond the longest traded contracts
_DAY = 1 / 365
# A surface is probed every 2.5% of its life, up to just inside its end: at all those times for a
# local vol of its own, and at fewer times but more strikes for a smile.
_PROBED_TIMES, _INSIDE, _LOCAL_STRIKES, _SMILE_STRIDE, _SMILE_STRIKES = 400, 0.99, 5, 16, 17
_TOLERANCE = 1e-6  # on log discount factors and total variances
_SMILE_TOLERANCE = 1e-5  # on implied volatilities, some of which QuantLib finds by iteration
_LOCAL_TOLERANCE = 1e-4  # on local volatilities, which it finds by finite differences
_STRIKE_RANGE = 4  # smiles are sought from the spot over this to the spot times this
_INSTANT = 1e-4  # years over which a forward volatility counts as instantaneous
_DIGITS = 14  # rounding to these gives back the decimal that the user typed
# A model or process reached through a handle has the Python type of its base class. Jumps then
# show only as more parameters or factors than Heston's, whose exact schemes draw a third.
_HESTON_PARAMETERS = 5
_HESTON_FACTORS = 3


def to_model(source: Any) -> BlackScholes | Heston:
    """A snapshot of a `GeneralizedBlackScholesProcess`, a `HestonProcess` or a `HestonModel`.

    Times are year fractions from the risk-free curve's reference date, by its day counter. Where
    that gives several dates one time, the time stands for the last of them. Curves become floats
    if they are flat, and else a `Curve` that matches every day's log discount factor or total
    variance to 1e-6 for 60 years, and is flat after that.

    Past its last date, a curve follows QuantLib's extrapolation, whether or not that is enabled.
    From where that fails, or makes the total variance fall, the last forward value holds.

    Raises:
        TypeError: for any other process, such as one with jumps.
        ValueError: for a smile, a local volatility that disagrees with the Black one, falling
            total variance, or curves with different reference dates.
    """
    try:
        return _convert(source)
    except RuntimeError as error:
        raise ValueError(
            f"source cannot be read, since QuantLib says: {error}. Link each of its handles to a "
            "valid quote, curve or model."
        ) from error


def _convert(source: Any) -> BlackScholes | Heston:
    if isinstance(source, ql.HestonModelHandle):
        source = source.currentLink()
    if isinstance(source, ql.GeneralizedBlackScholesProcess):
        rate, dividend = _rates(source)
        return BlackScholes(spot=source.x0(), rate=rate, vol=_vol(source), dividend=dividend)
    if isinstance(source, ql.HestonModel) and len(source.params()) == _HESTON_PARAMETERS:
        process, variance = source.process(), _variance_of_model(source)
    elif isinstance(source, ql.HestonProcess) and source.factors() <= _HESTON_FACTORS:
        process, variance = source, _variance_of_process(source)
    else:
        extended = isinstance(source, ql.HestonModel | ql.HestonProcess)
        raise TypeError(
            "source must be a QuantLib Black–Scholes process, HestonProcess or HestonModel, but "
            f"got {'an extension of Heston, such as Bates' if extended else type(source).__name__}."
            " Jumps and other dynamics cannot be carried over."
        )
    rate, dividend = _rates(process)
    return Heston(spot=process.s0().value(), rate=rate, dividend=dividend, **variance)


def _variance_of_model(model: Any) -> dict[str, float]:
    return {
        "v0": model.v0(),
        "kappa": model.kappa(),
        "theta": model.theta(),
        "vol_of_vol": model.sigma(),
        "rho": model.rho(),
    }


def _variance_of_process(process: Any) -> dict[str, float]:
    """A process hides its parameters, and a model refuses those on a boundary, such as sigma = 0.

    These are read from the variance's drift and diffusion. One that has no effect becomes 0.
    """
    with suppress(RuntimeError):
        return _variance_of_model(ql.HestonModel(process))
    spot, v0 = process.initialValues()
    at_zero, at_one = (process.drift(0, ql.Array([spot, v]))[1] for v in (0, 1))
    loadings = process.diffusion(0, ql.Array([spot, 1]))
    kappa, sigma = at_zero - at_one, math.hypot(loadings[1][0], loadings[1][1])
    return {
        "v0": v0,
        "kappa": _tidy(kappa),
        "theta": _tidy(at_zero / kappa) if kappa else 0.0,
        "vol_of_vol": _tidy(sigma),
        "rho": _tidy(loadings[1][0] / sigma) if sigma else 0.0,
    }


def _rates(process: Any) -> tuple[Parameter, Parameter]:
    clock, dividends = process.riskFreeRate(), process.dividendYield()

    def forward(name: str, curve: Any, clock: Any) -> Parameter:
        times, totals = _daily(name, curve, clock, lambda day: -math.log(curve.discount(day, True)))
        return _parameter(*_slopes(times, totals))

    rate = forward("risk-free", clock, clock)
    # BlackScholesProcess makes its own curve of no dividends, whose date is the evaluation date.
    redated = dividends.referenceDate() != clock.referenceDate()
    if redated and forward("dividend", dividends, dividends) == 0:
        return rate, 0.0
    return rate, forward("dividend", dividends, clock)


def _vol(process: Any) -> Parameter:
    surface, clock, spot = process.blackVolatility(), process.riskFreeRate(), process.x0()
    low, strike, high = np.clip(
        [spot / _STRIKE_RANGE, spot, spot * _STRIKE_RANGE], surface.minStrike(), surface.maxStrike()
    )
    _check_dates("volatility", surface, clock)
    span = min(surface.maxTime(), _MOST_DAYS * _DAY)
    probes = np.geomspace(min(_DAY, span / 2), _INSIDE * span, _PROBED_TIMES)
    _refuse_smile(surface, probes[::-_SMILE_STRIDE], np.linspace(low, high, _SMILE_STRIKES))

    times, totals = _daily(
        "volatility", surface, clock, lambda day: surface.blackVariance(day, strike, True)
    )
    (falls,) = np.nonzero(np.maximum.accumulate(totals) - totals > _TOLERANCE)
    if falls.size:
        if times[falls[0]] <= clock.timeFromReference(surface.maxDate()):
            raise ValueError(
                "source has a total variance that falls with time: mend its volatilities."
            )
        times, totals = times[: falls[0]], totals[: falls[0]]
    _refuse_own_local_vol(process, probes, np.linspace(low, high, _LOCAL_STRIKES))
    ends, variances = _slopes(times, totals)
    return _parameter(ends, np.sqrt(variances.clip(0)))


def _refuse_smile(surface: Any, times: Floats, strikes: Floats) -> None:
    for time in times:
        if np.ptp([surface.blackVol(time, k, True) for k in strikes]) > _SMILE_TOLERANCE:
            raise ValueError(
                "source has a volatility that depends on the strike, which BlackScholes cannot "
                "hold. Pass a BlackVarianceCurve, or write the local volatility as a Diffusion."
            )


def _refuse_own_local_vol(process: Any, times: Floats, strikes: Floats) -> None:
    """A process may be given a local volatility, which some engines use and others ignore."""
    surface = process.blackVolatility()
    plain = ql.GeneralizedBlackScholesProcess(
        process.stateVariable(), process.dividendYield(), process.riskFreeRate(), surface
    )
    own, derived = (_local_vols(p.localVolatility(), times, strikes) for p in (process, plain))
    # QuantLib derives its own over a whole day, which blurs the jump at each pillar.
    growth = [
        surface.blackVariance(t + _INSTANT, strikes[0], True)
        - surface.blackVariance(t, strikes[0], True)
        for t in times
    ]
    sharp = np.sqrt(np.clip(growth, 0, None) / _INSTANT)[:, None]
    agrees = np.isclose(own, derived, rtol=0, atol=_LOCAL_TOLERANCE, equal_nan=True)
    if not (agrees | (np.abs(own - sharp) <= _LOCAL_TOLERANCE)).all():
        raise ValueError(
            "source has a local volatility that disagrees with its Black volatility. Build the "
            "process without the local one, or write that as a Diffusion."
        )


def _local_vols(local: Any, times: Floats, strikes: Floats) -> Floats:
    """NaN where QuantLib has none, as where rounding makes a level variance fall."""
    vols = np.full((len(times), len(strikes)), np.nan)
    for row, time in zip(vols, times, strict=True):
        with suppress(RuntimeError):
            row[:] = [local.localVol(time, strike, True) for strike in strikes]
    return vols


def _check_dates(name: str, curve: Any, clock: Any) -> None:
    today = clock.referenceDate()
    if curve.referenceDate() != today:
        raise ValueError(
            f"source has its {name} curve dated {curve.referenceDate()}, but its risk-free curve "
            f"dated {today}. Give them one reference date."
        )
    if curve.maxDate() <= today:
        raise ValueError(f"source has a {name} curve that ends today. Extend it.")


@lru_cache(maxsize=1)  # making the dates takes longer than reading a curve on them
def _days_after(serial: int, count: int) -> tuple[Any, ...]:
    last = min(serial + count, ql.Date.maxDate().serialNumber())
    return tuple(ql.Date(number) for number in range(serial + 1, last + 1))


def _daily(
    name: str, curve: Any, clock: Any, total: Callable[[Any], float]
) -> tuple[Floats, Floats]:
    """A cumulative quantity on each day, against the time of the curve `clock`."""
    _check_dates(name, curve, clock)
    today, end = clock.referenceDate(), curve.maxDate()
    totals = {0.0: total(today)}
    for day in _days_after(today.serialNumber(), _MOST_DAYS):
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


def _slopes(times: Floats, totals: Floats) -> tuple[Floats, Floats]:
    """The ends and slopes of few straight pieces through the points, by Douglas and Peucker."""
    kept, spans = [0], [(0, len(times) - 1)]
    while spans:
        a, b = spans.pop()
        misses = np.abs(np.interp(times[a:b], times[[a, b]], totals[[a, b]]) - totals[a:b])
        if misses.max() > _TOLERANCE:
            spans += [(a + int(misses.argmax()), b), (a, a + int(misses.argmax()))]
        else:
            kept.append(b)
    return times[kept[1:]], np.diff(totals[kept]) / np.diff(times[kept])


def _parameter(ends: Floats, values: Floats) -> Parameter:
    return Curve(ends, values) if len(values) > 1 else _tidy(values[0])


def _tidy(value: float) -> float:
    return round(float(value), _DIGITS) + 0.0  # the sum turns -0.0 into 0.0
