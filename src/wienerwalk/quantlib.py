"""Turn QuantLib's processes and models into wienerwalk's. Needs the `quantlib` extra."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from . import _checks
from ._checks import Floats
from ._models.base import Curve, Parameter
from ._models.diffusions import BlackScholes
from ._models.volatility import Heston

try:
    import QuantLib as ql
except ImportError as error:
    raise ImportError(
        "wienerwalk.quantlib needs QuantLib: install the 'quantlib' extra."
    ) from error

__all__ = ["to_model"]

_MOST_DAYS = 60 * 366
_TOLERANCE = 1e-6  # on log discount factors and total variances


def to_model(source: Any) -> BlackScholes | Heston:
    """A snapshot of a `GeneralizedBlackScholesProcess`, a `HestonProcess` or a `HestonModel`.

    Times are year fractions from the risk-free curve's reference date, by its day counter. Curves
    become floats if they are flat, and else a `Curve` that matches every day's log discount factor
    or total variance to 1e-6, up to the curve's last date or 60 years, and is flat after that.

    Raises:
        TypeError: for any other process, such as one with jumps.
        ValueError: for a smile, falling total variance, or curves with different reference dates.
    """
    if isinstance(source, ql.HestonModelHandle):
        source = source.currentLink()
    if type(source) is ql.HestonProcess:
        source = ql.HestonModel(source)
    if type(source) is ql.HestonModel:
        process = source.process()
        rate, dividend = _rates(process)
        return Heston(
            spot=process.s0().value(),
            rate=rate,
            v0=source.v0(),
            kappa=source.kappa(),
            theta=source.theta(),
            vol_of_vol=source.sigma(),
            rho=source.rho(),
            dividend=dividend,
        )
    if isinstance(source, ql.GeneralizedBlackScholesProcess):
        rate, dividend = _rates(source)
        return BlackScholes(spot=source.x0(), rate=rate, vol=_vol(source), dividend=dividend)
    raise TypeError(
        "source must be a QuantLib Black–Scholes process, HestonProcess or HestonModel, but got "
        f"{type(source).__name__}. Jumps and other dynamics cannot be carried over."
    )


def _rates(process: Any) -> tuple[Parameter, Parameter]:
    def forward(name: str, curve: Any) -> Parameter:
        times, totals = _daily(name, curve, process, lambda day: -np.log(curve.discount(day)))
        return _parameter(*_slopes(times, totals))

    return forward("risk-free", process.riskFreeRate()), forward(
        "dividend", process.dividendYield()
    )


def _vol(process: Any) -> Parameter:
    surface, spot = process.blackVolatility(), process.x0()
    strike = min(max(spot, surface.minStrike()), surface.maxStrike())
    times, totals = _daily(
        "volatility", surface, process, lambda d: surface.blackVariance(d, strike)
    )
    low, high = max(surface.minStrike(), spot / 4), min(surface.maxStrike(), 4 * spot)
    for time in np.geomspace(times[1], 0.99 * min(times[-1], surface.maxTime()), 24):
        strikes = np.linspace(low, high, 17)
        _refuse_smile([surface.blackVol(time, k, True) for k in strikes])
    if (np.diff(totals) < -_TOLERANCE).any():
        raise ValueError("source has a total variance that falls with time: mend its volatilities.")
    for time in np.geomspace(times[1], 0.9 * min(times[-1], surface.maxTime()), 6):
        local = process.localVolatility()  # which may have been given apart from the implied one
        _refuse_smile([local.localVol(time, k, True) for k in np.linspace(low, high, 5)])
    ends, variances = _slopes(times, totals)
    return _parameter(ends, np.sqrt(variances.clip(0)))


def _refuse_smile(vols: list[float]) -> None:
    if np.ptp(vols) > 1e-5:
        raise ValueError(
            "source has a volatility that depends on the strike, which BlackScholes cannot hold. "
            "Pass a BlackVarianceCurve, or write the local volatility as a Diffusion."
        )


def _daily(
    name: str, curve: Any, process: Any, total: Callable[[Any], float]
) -> tuple[Floats, Floats]:
    """A cumulative quantity on each day, against the risk-free curve's time."""
    clock = process.riskFreeRate()
    today = clock.referenceDate()
    if curve.referenceDate() != today:
        raise ValueError(
            f"source has its {name} curve dated {curve.referenceDate()}, but its risk-free curve "
            f"dated {today}. Give them one reference date."
        )
    days = [today + k for k in range(min(curve.maxDate() - today, _MOST_DAYS) + 1)]
    times, first = np.unique([clock.timeFromReference(day) for day in days], return_index=True)
    if len(times) < 2:
        raise ValueError(f"source has a {name} curve that ends today. Extend it.")
    return times, _checks.array(f"The {name} curve", [total(days[k]) for k in first])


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
    return Curve(ends, values) if len(values) > 1 else round(float(values[0]), 14) + 0.0
