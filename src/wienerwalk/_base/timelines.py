"""Turns dates, and years from today, into the engine's times, which count from a trade's start.

A running trade starts with the first row of its history. So today is the time `elapsed`, and every
time in a model, a payoff or a clock is moved by that much.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from . import checks
from .callables import PointFunction
from .checks import Floats
from .dates import Time, as_time

DAYS_A_YEAR = 365
# In years, about half a minute. It parts two days to which a day counter gives the same time.
INSTANT = 1e-6
_LEAST_SERIAL = 2000  # a number of years this large is a calendar year, or a spreadsheet's date
_SAME_TIME = 1e-9  # in years: a time that is given as a number matches a fixing within this


class DayCount(Protocol):
    """A model's own way to count the years from its `reference` date to a later one."""

    @property
    def reference(self) -> datetime.date: ...

    @property
    def mixed(self) -> bool:
        """Whether some of the model's curves were given by another way of counting."""

    def years(self, day: datetime.date) -> float: ...


@dataclass(frozen=True, eq=False)
class DayTable:
    """A `DayCount` that has the `times` of the first days, and goes on by Actual/365."""

    reference: datetime.date
    times: Floats
    mixed: bool = False

    def years(self, day: datetime.date) -> float:
        listed = min(days := (day - self.reference).days, len(self.times))
        return (float(self.times[listed - 1]) if listed else 0.0) + (days - listed) / DAYS_A_YEAR


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times of one call that was given `today`.

    Attributes:
        day_count: for dates after today. Without one, and for the past, it is Actual/365.
        elapsed: the years from the history's first row to today.
        rows: the times of the history's rows, and then today's.
        faults: for any of those times that cannot serve as a fixing, the reason.
    """

    today: datetime.date
    day_count: DayCount | None = None
    elapsed: float = 0.0
    rows: Floats = field(default_factory=lambda: np.zeros(1))
    faults: Mapping[float, str] = field(default_factory=dict)
    _given: dict[float, tuple[float, Time]] = field(default_factory=dict, init=False)

    def years(self, time: Time) -> float:
        """Return the years from today, which are negative in the past."""
        if not isinstance(time, datetime.date):
            return time
        if self.day_count is None or time <= self.today:
            return (time - self.today).days / DAYS_A_YEAR
        return max(self.day_count.years(time), INSTANT)

    def time(self, name: str, given: object) -> float:
        """Return the engine's time for a date or for years from today, and remember which."""
        years = self.years(time := as_time(name, given))
        if not isinstance(time, datetime.date) and time >= _LEAST_SERIAL:
            raise ValueError(
                f"{name} has {time:.10g}, which looks like a date, but a number counts years from "
                'today. Write a date as text, such as "2027-06-15", or as a date object.'
            )
        self._warn_if_shared(time)
        result = self.elapsed + years
        result = 0.0 if abs(result) < _SAME_TIME and years else result
        if isinstance(time, datetime.date) or result not in self._given:
            self._given[result] = years, time
        return result

    def _warn_if_shared(self, time: Time) -> None:
        """Warn if the model has the next day's vol or dividend in place of this day's."""
        count = self.day_count
        if not (count and count.mixed and isinstance(time, datetime.date) and time > self.today):
            return
        if count.years(time) == count.years(time + datetime.timedelta(1)):
            checks.warn(
                f"{time} has the next day's time by the risk-free curve's day counter, and so is "
                "valued as that day, though the vol or the dividend counts days otherwise. Give "
                "all the curves one day counter."
            )

    def times(self, name: str, given: Iterable[object]) -> list[float]:
        """Return the engine's times for a table, which must be in order."""
        times = [self.time(name, time) for time in given]
        for k in np.flatnonzero(np.diff(times) < 0):
            raise ValueError(
                f"{name} must be increasing, but {self.shown(times[k])} comes before "
                f"{self.shown(times[k + 1])}. Sort them, or give them all as dates."
            )
        return times

    def fixing(self, name: str, given: object) -> float:
        """Return the time at which the assets are read, or raise if that is past and unknown."""
        time = self.time(name, given)
        if time > self.elapsed + _SAME_TIME:
            return time
        row = float(self.rows[np.abs(self.rows - time).argmin()])
        if abs(row - time) > _SAME_TIME:
            raise ValueError(
                f"history has no fixing on {self.shown(time)}, which the payoff reads. Add it. If "
                "the market was closed then, move the payoff's date to a business day."
            )
        if row in self.faults:
            raise ValueError(self.faults[row])
        return row

    def fixings(self, given: Iterable[object], *, counted: bool) -> tuple[float, ...]:
        """Return a payoff's fixings in order. If they are `counted`, no two may share a time."""
        times = sorted(self.fixing("dates", time) for time in given)
        shared = [time for time, after in pairwise(times) if time == after]
        if shared and counted:
            raise ValueError(
                f"dates has two that share the time of {self.shown(shared[0])}, as a day counter "
                "may make them. Write the payoff as a Contract, which can read one time twice."
            )
        return tuple(dict.fromkeys(times))

    def window(self, during: Iterable[object]) -> tuple[float, float]:
        opens, closes = (self.time("during", time) for time in during)
        if opens >= closes:
            raise ValueError(
                f"during must be (start, end), but runs from {self.shown(opens)} to "
                f"{self.shown(closes)}. Put the earlier first."
            )
        if opens < 0:
            raise ValueError(
                f"history has no fixing on or before {self.shown(opens)}, when the payoff's window "
                "opens. Add what was seen since then."
            )
        return opens, closes

    def horizon(self, given: object) -> float:
        if (time := self.time("horizon", given)) < self.elapsed:
            raise ValueError(
                f"The horizon, {self.shown(time)}, is before today, {self.today}. Nothing is left "
                "to value."
            )
        return time

    def from_today(self, time: float) -> float:
        return self._given[time][0] if time in self._given else time - self.elapsed

    def label(self, time: float) -> Time:
        """Return the date that was given for one of the engine's times, or years from today."""
        if time in self._given and isinstance(given := self._given[time][1], datetime.date):
            return given
        return self.today if time == self.elapsed else self.from_today(time)

    def shown(self, time: float) -> str:
        """Return one of the engine's times as a message should show it."""
        if isinstance(label := self.label(time), datetime.date):
            return str(label)
        if label >= 0:
            return f"{label:g}"
        day = self.today + datetime.timedelta(
            max(round(label * DAYS_A_YEAR), 1 - self.today.toordinal())
        )
        return f"{label:g} (about {day})"

    def function(self, given: Any, *, earliest: float = -np.inf) -> Any:
        """Return a user's function of years from today as a function of the engine's time."""
        if not self.elapsed:
            return given
        function = PointFunction("f", given)
        return FromToday(
            given if function.needs_gil else function.on_arrays, self.elapsed, earliest
        )


@dataclass(frozen=True, repr=False)
class FromToday:
    """A function of (t, x) that is given t less the time `elapsed`, but at least `earliest`."""

    function: Callable[[Any, Any], Any]
    elapsed: float
    earliest: float

    def __call__(self, t: Any, x: Any) -> Any:
        t = t - self.elapsed
        return self.function(t if self.earliest == -np.inf else np.maximum(t, self.earliest), x)

    def __repr__(self) -> str:
        return repr(self.function)
