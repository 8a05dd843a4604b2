"""Dividends that a price drops by, on their dates."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Counts, Floats
from .._base.clocks import snap
from .._base.curves import Curve, Parameter, by_time_or_date, check_parameter, pieces_after
from .._base.dates import check_times
from .._base.timelines import Timeline


@dataclass(frozen=True, init=False)
class Dividends:
    """At each of `times` the price drops to price × (1 - fraction) - cash, but to no less than 0.

    It serves as any model's `dividend`. A fixing on one of the dates sees the lower price, and an
    American holder may stop just before. The vol applies to the whole price.

    Args:
        times: increasing, from above 0, shaped (n,); or ex-dates, for a job that is given `today`.
            Those up to and including today are then in the spot already.
        cash: one amount, or one for each time.
        fraction: one share of the price, or one for each time: 3% is 0.03.
        continuous: a yield that is paid besides, as a number or a `Curve`.

    Examples:
        >>> paid = ww.Dividends([0.25, 0.75], cash=2)
        >>> model = ww.BlackScholes(spot=100, rate=0, vol=0.2, dividend=paid)
        >>> round(ww.price(model, ww.Identity(), 1.0, tol=0.01, rng=0).value)
        96
    """

    times: tuple[float, ...]
    cash: tuple[float, ...]
    fraction: tuple[float, ...]
    continuous: Parameter

    def __init__(
        self,
        times: ArrayLike,
        *,
        cash: ArrayLike = 0,
        fraction: ArrayLike = 0,
        continuous: Parameter = 0,
    ) -> None:
        dates = check_times("times", times, may_be_empty=True)
        if dates[:1] == (0,):
            raise ValueError(
                "times must be greater than 0. Leave out a dividend at time 0, and give the price "
                "after it as the spot."
            )
        amounts = _amounts("cash", by_time_or_date(cash, times, "cash"), len(dates))
        shares = _amounts("fraction", by_time_or_date(fraction, times, "fraction"), len(dates))
        continuous = check_parameter("continuous", continuous)
        checks.store(self, times=dates, cash=amounts, fraction=shares, continuous=continuous)
        if max(self.fraction, default=0) > 1:
            _, shown = checks.told_apart(1, max(self.fraction))
            raise ValueError(f"fraction must be at most 1, but got {shown}: 3% is 0.03.")


Dividend = Parameter | Dividends

OF_A_PRICE = frozenset({"rate", "dividend", "cash", "fraction"})
"""The arguments that every scheme for a price differentiates."""


def _amounts(name: str, given: object, count: int) -> tuple[float, ...]:
    amounts = checks.array(name, given)
    if amounts.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be one number, or have an entry for each of the {count} times, "
            f"but has shape {amounts.shape}."
        )
    if (amounts < 0).any():
        raise ValueError(f"{name} must be at least 0, but got {amounts.min():g}.")
    return tuple(np.broadcast_to(amounts, count).tolist())


def still_to_come(dividends: Dividends, timeline: Timeline) -> Dividends:
    """Return the dividends after today, in the engine's times."""
    times, continuous = timeline.times("times", dividends.times), dividends.continuous
    paid = sum(time <= timeline.elapsed for time in times)
    if isinstance(continuous, Curve):
        continuous = pieces_after(continuous, timeline, timeline.elapsed)
    amounts = {"cash": dividends.cash[paid:], "fraction": dividends.fraction[paid:]}
    return checks.changed(dividends, times=tuple(times[paid:]), continuous=continuous, **amounts)


def check_dividend(name: str, given: object) -> Dividend:
    return given if isinstance(given, Dividends) else check_parameter(name, given)


def yield_of(dividend: Dividend) -> Parameter:
    return dividend.continuous if isinstance(dividend, Dividends) else dividend


def drops_of(*dividends: Dividend) -> tuple[Dividends, ...]:
    """Return those of the dividends that ever lower a price on a date."""
    return tuple(d for d in dividends if isinstance(d, Dividends) and any(d.cash + d.fraction))


def drops_on(dividends: Dividends, dates: Floats) -> tuple[Floats, Floats]:
    """Return the share of the price that is kept on each date, and the cash that is then paid.

    The dates end with the horizon, and stand for every dividend's time from the first of them on.
    """
    kept, cash = np.ones(len(dates)), np.zeros(len(dates))
    times = snap(dividends.times, dates, dates[-1])
    paid = (dates[0] <= times) & (times <= dates[-1])
    places = dates.searchsorted(times[paid])
    shares, amounts = 1 - np.array(dividends.fraction)[paid], np.array(dividends.cash)[paid]
    # Several may share a date, by rounding. Each then waits for its turn.
    turns = np.arange(len(places)) - places.searchsorted(places)
    for turn in range(turns.max(initial=-1) + 1):
        now = turns == turn
        kept[places[now]] *= shares[now]
        cash[places[now]] = cash[places[now]] * shares[now] + amounts[now]
    return kept, cash


def numbers_on(dividends: Dividends, dates: Floats) -> Counts:
    """Return the index of the dividend that is paid on each date, or -1 where there is none."""
    times = snap(dividends.times, dates, dates[-1])
    numbers = times.searchsorted(dates).clip(max=len(times) - 1)
    return np.where(times[numbers] == dates, numbers, -1)
