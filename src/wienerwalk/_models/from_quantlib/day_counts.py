"""The day counter that a model keeps from its QuantLib curves."""

from __future__ import annotations

import datetime
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import QuantLib as ql

from ..._base.timelines import DayCount, DayTable
from .curves import MOST_DAYS, days_after


@dataclass(frozen=True, eq=False)
class QuantLibDays:
    """A `DayCount` by a QuantLib day counter. That does not pickle, so a table takes its place."""

    reference: datetime.date
    counter: Any
    mixed: bool

    def years(self, day: datetime.date) -> float:
        return float(self.counter.yearFraction(_quantlib(self.reference), _quantlib(day)))

    def __deepcopy__(self, memo: object) -> QuantLibDays:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        start = _quantlib(self.reference)
        days = days_after(start.serialNumber(), MOST_DAYS)
        times = np.array([self.counter.yearFraction(start, day) for day in days])
        return DayTable, (self.reference, times, self.mixed)


def _quantlib(day: datetime.date) -> Any:
    return ql.Date(day.day, day.month, day.year)


def day_count_of(curve: Any, others: Iterable[Any] = ()) -> DayCount:
    """Return the day counter of the risk-free `curve`, by which the `others` have been read."""
    start = curve.referenceDate()
    reference = datetime.date(start.year(), start.month(), start.dayOfMonth())
    if curve.dayCounter() == ql.Actual365Fixed():
        return DayTable(reference, np.empty(0))
    mixed = any(other.dayCounter() != curve.dayCounter() for other in others)
    return QuantLibDays(reference, curve.dayCounter(), mixed)
