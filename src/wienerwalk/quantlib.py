"""Turn QuantLib's processes and models into wienerwalk's. Needs the `quantlib` extra."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, wraps
from typing import Any

import numpy as np

from ._base import checks
from ._base.checks import Floats
from ._base.curves import Curve, Parameter, Surface, integral, knots
from ._models import smiles
from ._models.base import check_spot
from ._models.black_scholes import BlackScholes
from ._models.dividends import Dividend, Dividends
from ._models.local_vol import LocalVol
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
_PROBED_TIMES, _INSIDE, _LOCAL_STRIKES, _SMILE_STRIDE, _SMILE_STRIKES = 400, 0.99, 5, 4, 17
_SMILE_DEVIATIONS = np.linspace(-5, 5, 41)  # a smile is sought at these too, as it may be narrow
_TOLERANCE = 1e-6  # on log discount factors and total variances
_SMILE_TOLERANCE = 1e-5  # on implied volatilities, some of which QuantLib finds by iteration
_LOCAL_TOLERANCE = 1e-4  # on local volatilities, which it finds by finite differences
# Beside a smile, a local volatility is judged by its prices near the money. QuantLib's own, such
# as Andreasen and Huge's, reprice theirs only to a few tenths of a point.
_OWN_TOLERANCE, _OWN_DEVIATIONS, _OWN_TIMES = 0.5 * smiles.POINT, 1.5, 8
_MESH_MARGIN = 8  # by default, their mesh passes the quoted strikes by this factor on each side
_LEAST_RANGE = 1.5  # of strikes about the spot, which count as quoted whatever the mesh
_UNBOUNDED = 1e12  # a wider ratio of strikes stands for no limit
_STRIKE_RANGE = 4  # smiles are sought from the spot over this to the spot times this
_INSTANT = 1e-4  # years over which a forward volatility counts as instantaneous
_DIGITS = 14  # rounding to these gives back the decimal that the user typed
# A model or process reached through a handle has the Python type of its base class. Jumps then
# show only as more parameters or factors than Heston's, whose exact schemes draw a third.
_HESTON_PARAMETERS = 5
_HESTON_FACTORS = 3
_REMEMBERED = "_wienerwalk_arguments"


def _remember(kind: type, copy: Callable[..., Any]) -> None:
    """Have each new object of this class keep its arguments, which Python cannot read back."""
    construct = kind.__init__  # type: ignore[misc]

    @wraps(construct)
    def remembering(self: Any, *args: Any, **kwargs: Any) -> None:
        construct(self, *args, **kwargs)
        setattr(self, _REMEMBERED, copy(*args, **kwargs))

    kind.__init__ = remembering  # type: ignore[misc]


def _rows(matrix: Any) -> list[list[float]]:
    if isinstance(matrix, ql.Matrix):
        return [[matrix[i][j] for j in range(matrix.columns())] for i in range(matrix.rows())]
    return [list(row) for row in matrix]


# An array shows only its drifts and diffusions, which tell neither the rate nor the implied vols.
_remember(ql.StochasticProcessArray, lambda array, correlation: (tuple(array), _rows(correlation)))
_remember(ql.FractionalDividend, lambda rate, date: rate)


def to_model(source: Any, *, dividends: Any = None) -> BlackScholes | LocalVol | Heston:
    """A snapshot of a `GeneralizedBlackScholesProcess`, a `StochasticProcessArray` of those, a
    `HestonProcess` or a `HestonModel`.

    Times are year fractions from the risk-free curve's reference date, by its day counter. Where
    that gives several dates one time, the time stands for the last of them. Curves become floats
    if they are flat, and else a `Curve` that matches every day's log discount factor or total
    variance to 1e-6 for 60 years, and is flat after that.

    Past its last date, a curve follows QuantLib's extrapolation, whether or not that is enabled.
    From where that fails, or makes the total variance fall, the last forward value holds.

    A smile makes a `LocalVol`. That reprices the quoted vanillas within 3 deviations of the forward
    to 0.1 vol points, or a warning says where it does not.

    QuantLib hides what is in an array or a `FractionalDividend`, so make those after importing this
    module, which has them keep their arguments.

    Args:
        source: the process, array or model.
        dividends: a `DividendSchedule`, or a list of `FixedDividend` and `FractionalDividend`. For
            an array, a list with one of those, or None, for each process. They do not change the
            vol. One on the reference date comes off the spot.

    Raises:
        TypeError: for any other process, such as one with jumps.
        ValueError: for calendar or butterfly arbitrage, a local volatility that disagrees with the
            Black one, curves with different reference dates, or several risk-free curves.

    Examples:
        >>> import QuantLib as ql
        >>> today, days = ql.Date(2, 1, 2024), ql.Actual365Fixed()
        >>> spot = ql.QuoteHandle(ql.SimpleQuote(100))
        >>> rates = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05, days))
        >>> flat = ql.BlackConstantVol(today, ql.TARGET(), 0.2, days)
        >>> vols = ql.BlackVolTermStructureHandle(flat)
        >>> ww.quantlib.to_model(ql.BlackScholesProcess(spot, rates, vols))
        BlackScholes(spot=100.0, rate=0.05, vol=0.2, dividend=0.0, correlation=None)
    """
    try:
        return _convert(source, dividends)
    except RuntimeError as error:
        raise ValueError(
            f"source cannot be read, since QuantLib says: {error}. Link each of its handles to a "
            "valid quote, curve or model."
        ) from error


def _convert(source: Any, dividends: Any) -> BlackScholes | LocalVol | Heston:
    if isinstance(source, ql.HestonModelHandle):
        source = source.currentLink()
    if isinstance(source, ql.StochasticProcessArray):
        return _several(source, dividends)
    if isinstance(source, ql.GeneralizedBlackScholesProcess):
        rate, paid = _rates(source)
        spot, dividend = _pay("dividends", dividends, source.riskFreeRate(), source.x0(), paid)
        vol = _vol(source, rate, paid)
        kind = LocalVol if isinstance(vol, Surface) else BlackScholes
        return kind(spot=spot, rate=rate, vol=vol, dividend=dividend)
    if isinstance(source, ql.HestonModel) and len(source.params()) == _HESTON_PARAMETERS:
        process, variance = source.process(), _variance_of_model(source)
    elif isinstance(source, ql.HestonProcess) and source.factors() <= _HESTON_FACTORS:
        process, variance = source, _variance_of_process(source)
    else:
        extended = isinstance(source, ql.HestonModel | ql.HestonProcess)
        raise TypeError(
            "source must be a QuantLib Black–Scholes process, a StochasticProcessArray of those, "
            "a HestonProcess or a HestonModel, but "
            f"got {'an extension of Heston, such as Bates' if extended else type(source).__name__}."
            " Jumps and other dynamics cannot be carried over."
        )
    rate, paid = _rates(process)
    spot, dividend = _pay(
        "dividends", dividends, process.riskFreeRate(), process.s0().value(), paid
    )
    return Heston(spot=spot, rate=rate, dividend=dividend, **variance)


def _several(array: Any, dividends: Any) -> BlackScholes | LocalVol:
    if not hasattr(array, _REMEMBERED):
        raise ValueError(
            "source was made before wienerwalk.quantlib was imported, and QuantLib does not show "
            "an array's processes. Import that first, and make the array again."
        )
    processes, correlation = getattr(array, _REMEMBERED)
    for process in processes:
        if not isinstance(process, ql.GeneralizedBlackScholesProcess):
            raise TypeError(
                "source must be an array made from a list of Black–Scholes processes, but holds a "
                f"{type(process).__name__}."
            )
    schedules = [None] * len(processes) if dividends is None else dividends
    if (
        not isinstance(schedules, list | tuple)
        or len(schedules) != len(processes)
        or any(isinstance(each, ql.Dividend) for each in schedules)
    ):
        raise ValueError(
            f"dividends must be a list with a schedule, or None, for each of the {len(processes)} "
            f"processes, but got {checks.brief(dividends)}."
        )
    clock, rate, assets = processes[0].riskFreeRate(), _rates(processes[0])[0], []
    for k, (process, schedule) in enumerate(zip(processes, schedules, strict=True)):
        which = f" (This is process {k} of the array.)"
        try:
            own, paid = _rates(process)
            _refuse_other_rate(process.riskFreeRate(), own, clock, rate)
            spot, dividend = _pay(f"dividends[{k}]", schedule, clock, process.x0(), paid)
            assets.append((spot, _vol(process, rate, paid, which), dividend))
        except ValueError as error:
            raise ValueError(f"{error}{which}") from None
    spots, vols, paying = zip(*assets, strict=True)
    kind = LocalVol if any(isinstance(vol, Surface) for vol in vols) else BlackScholes
    return kind(spot=spots, rate=rate, vol=vols, dividend=paying, correlation=correlation)


def _refuse_other_rate(curve: Any, own: Parameter, clock: Any, rate: Parameter) -> None:
    times = [*knots(own, rate), _MOST_DAYS * _DAY]
    if (
        curve.referenceDate() != clock.referenceDate()
        or curve.dayCounter() != clock.dayCounter()
        or np.abs(integral(own, times) - integral(rate, times)).max() > 2 * _TOLERANCE
    ):
        raise ValueError(
            "source has risk-free curves that differ in their rates, reference dates or day "
            "counters. Give every process the same one, and put any spread in its dividend yield."
        )


def _pay(
    name: str, schedule: Any, clock: Any, spot: float, paid: Parameter
) -> tuple[float, Dividend]:
    """The spot after today's dividends, as in QuantLib's engines, and what is paid later."""
    if schedule is None:
        return spot, paid
    if not isinstance(schedule, ql.DividendSchedule | list | tuple) or not all(
        isinstance(each, ql.Dividend) for each in schedule
    ):
        raise TypeError(
            f"{name} must be a QuantLib DividendSchedule, or a list of FixedDividend and "
            f"FractionalDividend, but got {checks.brief(schedule)}. "
            "ql.DividendVector(dates, amounts) makes one."
        )
    drops: dict[float, tuple[float, float]] = {}
    for each in sorted(schedule, key=lambda each: each.date()):
        if each.date() >= clock.referenceDate():
            time = clock.timeFromReference(each.date())
            (kept, cash), (fraction, amount) = drops.get(time, (1, 0)), _amounts(name, each)
            drops[time] = kept * (1 - fraction), cash * (1 - fraction) + amount
    kept, cash = drops.pop(0, (1, 0))
    if spot * kept - cash <= 0 < spot:
        raise ValueError(
            f"{name} take the whole spot of {spot:g} on the reference date. Mend them."
        )
    fractions, amounts = [_tidy(1 - k) for k, _ in drops.values()], [c for _, c in drops.values()]
    later = Dividends(list(drops), cash=amounts, fraction=fractions, continuous=paid)
    return spot * kept - cash, later if drops else paid


def _amounts(name: str, dividend: Any) -> tuple[float, float]:
    """Its fraction of the price, and its cash."""
    try:
        fraction = getattr(dividend, _REMEMBERED, None)
        fraction, cash = (0.0, dividend.amount()) if fraction is None else (fraction, 0.0)
    except RuntimeError:
        raise ValueError(
            f"{name} has a FractionalDividend on {dividend.date()} whose rate QuantLib does not "
            "show. Make it after importing wienerwalk.quantlib, and pass it in a plain list, not "
            "in a DividendSchedule."
        ) from None
    if not (0 <= fraction <= 1 and 0 <= cash < math.inf):
        raise ValueError(
            f"{name} must be amounts from 0 up, or fractions from 0 to 1, but has "
            f"{fraction or cash:g} on {dividend.date()}."
        )
    return fraction, cash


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


def _vol(process: Any, rate: Parameter, paid: Parameter, which: str = "") -> Any:
    surface, clock, spot = process.blackVolatility(), process.riskFreeRate(), process.x0()
    low, strike, high = np.clip(
        [spot / _STRIKE_RANGE, spot, spot * _STRIKE_RANGE], surface.minStrike(), surface.maxStrike()
    )
    _check_dates("volatility", surface, clock)
    span = min(surface.maxTime(), _MOST_DAYS * _DAY)
    probes = np.geomspace(min(_DAY, span / 2), _INSIDE * span, _PROBED_TIMES)
    if _has_smile(
        surface, probes[::-_SMILE_STRIDE], strike, np.linspace(low, high, _SMILE_STRIKES)
    ):
        return _fit_smile(process, rate, paid, which)

    times, totals = _daily(
        "volatility", surface, clock, lambda day: surface.blackVariance(day, strike, True)
    )
    (falls,) = np.nonzero(np.maximum.accumulate(totals) - totals > _TOLERANCE)
    if falls.size:
        if times[falls[0]] <= clock.timeFromReference(surface.maxDate()):
            raise ValueError(
                f"source has calendar arbitrage at time {times[falls[0]]:.4g} and every strike: "
                "its total variance falls with time. Mend its volatilities there."
            )
        times, totals = times[: falls[0]], totals[: falls[0]]
    _refuse_own_local_vol(process, probes, np.linspace(low, high, _LOCAL_STRIKES))
    ends, variances = _slopes(times, totals)
    return _parameter(ends, np.sqrt(variances.clip(0)))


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
    times, serials = _daily("risk-free", clock, clock, ql.Date.serialNumber)

    def day(expiry: int) -> Any:
        return ql.Date(int(serials[expiry]))

    # A day that adds no time by the surface's own counter, such as a Sunday, has no new smile.
    if surface.dayCounter() != clock.dayCounter():
        own = [surface.timeFromReference(day(expiry)) for expiry in range(len(times))]
        counted = np.diff(own, prepend=-1) > 0
        times, serials = times[counted], serials[counted]
    last = max(int(serials.searchsorted(end.serialNumber(), "right")) - 1, 1)
    market = smiles.Market(
        times=times,
        forwards=spot * np.exp(integral(rate, times) - integral(paid, times)),
        variances=lambda expiry, strikes: _each(surface.blackVariance, day(expiry), strikes),
        strikes=_quoted_strikes(surface, spot),
        last=last if end - today <= _MOST_DAYS else None,
        name=lambda expiry: f"time {times[expiry]:.4g} ({day(expiry).ISO()})",
    )
    fit = smiles.Fit(market)
    _refuse_other_prices(process, fit, min(times[last], 1))
    if fit.worst.size > smiles.TOLERANCE:
        checks.warn(
            f"source has a smile that the local vol misses by {fit.worst.size / smiles.POINT:.2f} "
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
        raise _disagreement(f", by {miss.size / smiles.POINT:.2g} vol points at {miss.place}")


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
