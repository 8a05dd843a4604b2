"""Reads dates as people have them: from Python, NumPy, pandas and QuantLib, or as ISO text."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from . import checks
from .checks import Floats
from .labelled_arrays import is_pandas, is_reordered

Time = float | datetime.date

_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")
_OTHER_TEXT = re.compile(r"\d{1,4}([-/. ])\w{1,9}\1\d{1,4}( .*)?")  # such as 15/03/2026


def _is_quantlib(value: object) -> bool:
    return hasattr(type(value), "serialNumber")


def is_date(value: object) -> bool:
    """Return whether this is meant as a date, whether or not it can be read."""
    if isinstance(value, str):
        return bool(_ISO.fullmatch(value.strip()) or _OTHER_TEXT.fullmatch(value.strip()))
    return isinstance(value, datetime.date | np.datetime64) or _is_quantlib(value)


def _moment(name: str, value: Any) -> Any:
    """Return the value as a `date` or a `datetime`, or as None if it is a missing date."""
    if isinstance(value, str):
        try:
            if _ISO.fullmatch(text := value.strip()):
                return datetime.datetime.fromisoformat(text)
        except ValueError:
            pass
        raise ValueError(
            f"{name} has the text {value!r}, but only dates written as 2026-03-15 are read, since "
            "others may have the day or the month first. Parse it with pd.to_datetime."
        )
    if isinstance(value, np.datetime64):
        return value.astype("datetime64[us]").item()
    if _is_quantlib(value):
        is_null = not value.serialNumber()
        return None if is_null else datetime.date(value.year(), value.month(), value.dayOfMonth())
    return value if value == value else None


def as_date(name: str, value: object) -> datetime.date:
    """Return the calendar day. A midnight in any time zone stands for the day that it begins."""
    if not is_date(value):
        example = "a date, such as datetime.date(2026, 3, 15)"
        raise TypeError(f"{name} must be {example}, but got {checks.brief(value)}.")
    moment = _moment(name, value)
    if not isinstance(moment, datetime.date):
        raise ValueError(f"{name} has a missing date, {value}. Fill it in, or drop it.")
    if isinstance(moment, datetime.datetime) and moment.time() != datetime.time():
        raise ValueError(
            f"{name} has {moment}, with a time of day, and its day may depend on the time zone. "
            "Pass whole days: take .date(), or .normalize() in the market's own zone."
        )
    return datetime.date(moment.year, moment.month, moment.day)


def as_time(name: str, value: object) -> Time:
    return as_date(name, value) if is_date(value) else checks.time(name, value)


def written(time: Time) -> str:
    return str(time) if isinstance(time, datetime.date) else f"{time:g}"


def holds_dates(values: Any) -> bool:
    """Return whether this is a sequence with a date among its entries."""
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind in "iuf" or isinstance(values, str) or getattr(values, "ndim", 1) != 1:
        return False
    if not hasattr(values, "__len__") or isinstance(values, range):
        return False
    return any(type(value) is not float and is_date(value) for value in values)


def refuse_dates(name: str, times: Iterable[object]) -> None:
    """Refuse any dates among these times, which a verb has been given without `today`."""
    if dates := [time for time in times if isinstance(time, datetime.date)]:
        checks.refuse_calendar(name, dates[0], [datetime.date])


def in_order(name: str, given: Any) -> tuple[tuple[Time, ...], list[list[int]]]:
    """Return the distinct times of a sequence that holds dates, and the places that each came from.

    They are sorted, unless numbers are among them, whose order only `today` can tell.
    """
    places: dict[Any, list[int]] = {}
    for place, value in enumerate(given):
        places.setdefault(as_time(name, value), []).append(place)
    all_dates = all(isinstance(time, datetime.date) for time in places)
    times = tuple(sorted(places) if all_dates else places)
    return times, [places[time] for time in times]


def check_times(name: str, given: Any, *, may_be_empty: bool = False) -> tuple[Any, ...]:
    """Return increasing times in years, as `checks.times` does, or else dates in order."""
    if holds_dates(given):
        return in_order(name, given)[0]
    return checks.times(name, given, may_be_empty=may_be_empty)


def rows_by_date(name: str, values: Any, dates: Any) -> Any:
    """Return the values with a row for each of the distinct dates, in the order of `in_order`.

    A pandas object that has the dates as its labels is paired by those, and any other by position.
    A date may be repeated with one value. NaN gives way to a number.
    """
    times, places = in_order("times", dates)
    axes: Any = getattr(values, "axes", ())
    if len(axes) == 2 and holds_dates(axes[1]) and not holds_dates(axes[0]):
        values, axes = values.T, axes[::-1]
    if axes and holds_dates(axes[0]):
        labels, labelled_places = in_order(name, axes[0])
        if set(labels) == set(times):
            places = [labelled_places[labels.index(time)] for time in times]
    elif axes and is_pandas(dates):  # they are columns of one table
        values = values.loc[dates.index] if is_reordered(values, tuple(dates.index)) else values
    table = checks.floats(name, values)
    if not table.ndim:
        return values
    if len(table) != (count := sum(map(len, places))):
        raise ValueError(
            f"{name} must have an entry for each of the {count} times, but has {len(table)}."
        )
    rows = np.array([_one_row(name, t, table[at]) for t, at in zip(times, places, strict=True)])
    return type(values)(rows, columns=axes[1]) if len(axes) == 2 else rows


def _one_row(name: str, time: Time, rows: Floats) -> Any:
    if len(rows) == 1:
        return rows[0]
    least, most = np.fmin.reduce(rows), np.fmax.reduce(rows)
    if np.any(differs := least < most):
        one, other = checks.told_apart(*(np.extract(differs, x)[0] for x in (least, most)))
        raise ValueError(f"{name} has {time} twice, with {one} and with {other}. Keep one of them.")
    return least
