"""Turn QuantLib's processes and models into wienerwalk's. Needs the `quantlib` extra."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import wraps
from typing import Any

from ._base import checks
from ._base.curves import Parameter, Surface
from ._base.timelines import DayCount, Timeline
from ._models.assets import MOST_ASSETS
from ._models.black_scholes import BlackScholes
from ._models.dividends import Dividend, Dividends
from ._models.heston import Heston
from ._models.local_vol import LocalVol

try:
    import QuantLib as ql
except ImportError as error:
    raise ImportError(
        "wienerwalk.quantlib needs QuantLib: install the 'quantlib' extra."
    ) from error

from ._models.from_quantlib import curves
from ._models.from_quantlib.day_counts import day_count_of
from ._models.from_quantlib.vols import read_vol

__all__ = ["to_model"]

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


def _keep_array(array: Any, correlation: Any) -> tuple[tuple[Any, ...], Any]:
    """Copy an array's arguments. Reading a `Matrix` from Python is slow, so that waits."""
    if isinstance(correlation, ql.Matrix):
        return tuple(array), ql.Matrix(correlation)
    return tuple(array), [list(row) for row in correlation]


# An array shows only its drifts and diffusions, which tell neither the rate nor the implied vols.
_remember(ql.StochasticProcessArray, _keep_array)
_remember(ql.FractionalDividend, lambda rate, date: rate)


def to_model(
    source: Any, *, correlation: Any = None, dividends: Any = None
) -> BlackScholes | LocalVol | Heston:
    """A snapshot of a `GeneralizedBlackScholesProcess`, a list or `StochasticProcessArray` of
    those, a `HestonProcess` or a `HestonModel`.

    Times are year fractions from the risk-free curve's reference date, by its day counter. Where
    that gives several dates one time, the time stands for the last of them. Curves become floats
    if they are flat, and else a `Curve` that matches every day's log discount factor or total
    variance to 1e-6 for 60 years, and is flat after that.

    The model keeps that day counter. A job that is given the reference date as `today` counts a
    contract's dates by it.

    Past its last date, a curve follows QuantLib's extrapolation, whether or not that is enabled.
    From where that fails, or makes the total variance fall, the last forward value holds.

    A smile makes a `LocalVol`. That reprices the quoted vanillas within 3 deviations of the forward
    to 0.1 vol points, or a warning says where it does not.

    QuantLib hides what is in an array or a `FractionalDividend`, so make those after importing this
    module, which has them keep their arguments. A list of processes and our own `Dividends`
    need no such care.

    Args:
        source: the process or model, or a list, tuple or array with a process for each asset.
        correlation: for a list or tuple: a matrix, which may be QuantLib's; one number for every
            pair; or None for independent assets.
        dividends: our own `Dividends`, by dates or in years; a `DividendSchedule`; or a list of
            `FixedDividend` and `FractionalDividend`. For several assets, a list with one of those,
            or None, for each. They do not change the vol. One of QuantLib's on the reference
            date comes off the spot. One of ours is in the spot already.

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
        return _convert(source, correlation, dividends)
    except RuntimeError as error:
        raise ValueError(
            f"source cannot be read, since QuantLib says: {error}. Link each of its handles to a "
            "valid quote, curve or model."
        ) from error


def _convert(source: Any, correlation: Any, dividends: Any) -> BlackScholes | LocalVol | Heston:
    if isinstance(source, list | tuple):
        return _several(source, correlation, dividends)
    if correlation is not None:
        raise TypeError(
            f"correlation goes with a list of processes, but source is a {type(source).__name__}. "
            "Pass to_model([process, ...], correlation=...), or leave correlation out."
        )
    if isinstance(source, ql.HestonModelHandle):
        source = source.currentLink()
    if isinstance(source, ql.StochasticProcessArray):
        if not hasattr(source, _REMEMBERED):
            raise ValueError(
                "source is an array that was made before wienerwalk.quantlib was imported, and "
                "QuantLib does not show an array's processes. Pass them in a list: "
                "to_model([process, ...], correlation=...)."
            )
        processes, matrix = getattr(source, _REMEMBERED)
        return _several(processes, matrix, dividends)
    if isinstance(source, ql.GeneralizedBlackScholesProcess):
        rate, paid = curves.rates(source)
        spot, dividend = _pay("dividends", dividends, source.riskFreeRate(), source.x0(), paid)
        vol, days = read_vol(source, rate, paid), _days([source])
        kind = LocalVol if isinstance(vol, Surface) else BlackScholes
        return kind(spot=spot, rate=rate, vol=vol, dividend=dividend, _day_count=days)
    if isinstance(source, ql.HestonModel) and len(source.params()) == _HESTON_PARAMETERS:
        if not hasattr(source, "process"):
            raise ImportError(
                f"to_model needs QuantLib 1.38 or later for a HestonModel, but this is "
                f"{ql.__version__}. Upgrade it, or pass the HestonProcess as source."
            )
        process, variance = source.process(), _variance_of_model(source)
    elif isinstance(source, ql.HestonProcess) and source.factors() <= _HESTON_FACTORS:
        process, variance = source, _variance_of_process(source)
    else:
        extended = isinstance(source, ql.HestonModel | ql.HestonProcess)
        given = "an extension of Heston, such as Bates" if extended else type(source).__name__
        raise TypeError(
            "source must be a QuantLib Black–Scholes process, a list or StochasticProcessArray of "
            f"those, a HestonProcess or a HestonModel, but got {given}. Jumps and other dynamics "
            "cannot be carried over."
        )
    rate, paid = curves.rates(process)
    clock, spot = process.riskFreeRate(), process.s0().value()
    spot, dividend = _pay("dividends", dividends, clock, spot, paid)
    return Heston(spot=spot, rate=rate, dividend=dividend, _day_count=_days([process]), **variance)


def _several(processes: Sequence[Any], correlation: Any, dividends: Any) -> BlackScholes | LocalVol:
    count = len(processes)
    if not 1 <= count <= MOST_ASSETS:
        raise ValueError(f"source must have 1 to {MOST_ASSETS} processes, but has {count}.")
    for k, process in enumerate(processes):
        if not isinstance(process, ql.GeneralizedBlackScholesProcess):
            raise TypeError(
                "source must be a list of Black–Scholes processes, or an array made from one, but "
                f"its entry {k} is a {type(process).__name__}."
            )
    if isinstance(correlation, ql.Matrix):
        rows, columns = range(correlation.rows()), range(correlation.columns())
        correlation = [[correlation[i][j] for j in columns] for i in rows]
    # Smiles take seconds each, so a bad correlation is refused before they are read.
    BlackScholes(spot=[1] * count, rate=0, vol=0, correlation=correlation)
    schedules = [None] * count if dividends is None else dividends
    one_each = isinstance(schedules, list | tuple) and len(schedules) == count
    if not one_each or any(isinstance(each, ql.Dividend) for each in schedules):
        raise ValueError(
            f"dividends must be a list with a schedule, or None, for each of the {count} "
            f"processes, but got {checks.brief(dividends)}."
        )
    clock, rate, assets = processes[0].riskFreeRate(), curves.rates(processes[0])[0], []
    for k, (process, schedule) in enumerate(zip(processes, schedules, strict=True)):
        which = f" (This is process {k} of source.)"
        try:
            own, paid = curves.rates(process)
            curves.refuse_other_rate(process.riskFreeRate(), own, clock, rate)
            spot, dividend = _pay(f"dividends[{k}]", schedule, clock, process.x0(), paid)
            assets.append((spot, read_vol(process, rate, paid, which), dividend))
        except ValueError as error:
            raise ValueError(f"{error}{which}") from None
    spots, vols, paying = zip(*assets, strict=True)
    kind = LocalVol if any(isinstance(vol, Surface) for vol in vols) else BlackScholes
    terms = {"dividend": paying, "correlation": correlation, "_day_count": _days(processes)}
    return kind(spot=spots, rate=rate, vol=vols, **terms)


def _days(processes: Sequence[Any]) -> DayCount:
    """The day counter that a model of these processes keeps."""
    vols = [each.blackVolatility() for each in processes if hasattr(each, "blackVolatility")]
    yields = [each.dividendYield() for each in processes]
    paying = [curve for curve in yields if curve.discount(1.0, True) != 1]
    return day_count_of(processes[0].riskFreeRate(), vols + paying)


def _pay(
    name: str, schedule: Any, clock: Any, spot: float, paid: Parameter
) -> tuple[float, Dividend]:
    """The spot after today's dividends, as in QuantLib's engines, and what is paid later."""
    if schedule is None:
        return spot, paid
    drops: dict[float, tuple[float, float]] = {}
    for time, fraction, amount in _payments(name, schedule, clock):
        kept, cash = drops.get(time, (1, 0))
        drops[time] = kept * (1 - fraction), cash * (1 - fraction) + amount
    kept, cash = drops.pop(0, (1, 0))
    if spot * kept - cash <= 0 < spot:
        raise ValueError(
            f"{name} take the whole spot of {spot:g} on the reference date. Mend them."
        )
    fractions = [curves.tidy(1 - k) for k, _ in drops.values()]
    amounts = [c for _, c in drops.values()]
    later = Dividends(list(drops), cash=amounts, fraction=fractions, continuous=paid)
    return spot * kept - cash, later if drops else paid


def _payments(name: str, schedule: Any, clock: Any) -> list[tuple[float, float, float]]:
    """The time, fraction and cash of each dividend from the reference date on, in order."""
    if isinstance(schedule, Dividends):
        if schedule.continuous != 0:
            raise ValueError(
                f"{name} has a continuous yield, but that is the process's to give. Put it in the "
                "process's dividend curve."
            )
        days = day_count_of(clock)
        times = map(Timeline(days.reference, days).years, schedule.times)
        payments = zip(times, schedule.fraction, schedule.cash, strict=True)
        # Our own table has today's dividend in the spot already, here as in any model.
        return sorted((each for each in payments if each[0] > 0), key=lambda each: each[0])
    is_list = isinstance(schedule, ql.DividendSchedule | list | tuple)
    if not is_list or not all(isinstance(each, ql.Dividend) for each in schedule):
        raise TypeError(
            f"{name} must be Dividends, a DividendSchedule, or a list of FixedDividend and "
            f"FractionalDividend, but got {checks.brief(schedule)}. "
            "ql.DividendVector(dates, amounts) makes one."
        )
    to_come = (each for each in schedule if each.date() >= clock.referenceDate())
    in_order = sorted(to_come, key=lambda each: each.date())
    return [(clock.timeFromReference(each.date()), *_amounts(name, each)) for each in in_order]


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
        "kappa": curves.tidy(kappa),
        "theta": curves.tidy(at_zero / kappa) if kappa else 0.0,
        "vol_of_vol": curves.tidy(sigma),
        "rho": curves.tidy(loadings[1][0] / sigma) if sigma else 0.0,
    }
