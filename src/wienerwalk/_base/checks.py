"""Checks of the user's arguments. Each error names the argument, what came, and what to pass."""

import copy
import datetime
import math
import numbers
import reprlib
import sys
import warnings
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from operator import length_hint
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .mistakes import in_library
from .precision import NARROW, widened

Floats = NDArray[np.floating[Any]]  # always float64; NumPy's stubs cannot prove that
Counts = NDArray[np.intp]
Flags = NDArray[np.bool_]
Marks = NDArray[np.uint8]  # flags, as the engine takes them
Rows = NDArray[np.intc]  # indices of rows in a block of paths
Number = numbers.Real | Decimal  # which databases give, and Python does not count as real
T = TypeVar("T")

brief = reprlib.repr

# No number may be larger than this in size, since squares of sums of squares would soon overflow.
LARGEST = 1e60
TINY = 1e-300  # stands for 0 in a divisor or a logarithm
# A path may have this many nodes. One block of such paths takes seconds, and a useful sample hours.
MOST_TIMES = 5_000_000
MOST_WHOLE = 10**15  # a float holds every whole number up to here
_USUAL_DIGITS = 6  # a message shows this many significant digits of a number
_ALL_DIGITS = 17  # this many significant digits tell any two floats apart

_CALENDAR_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
# The date and duration types of QuantLib, pandas and dateutil go by name, to avoid importing them.
_CALENDAR_NAMES = {"Date", "Period", "BaseOffset", "relativedelta"}


def refuse_calendar(name: str, value: object, kinds: Iterable[type]) -> None:
    """Refuse the value if any of `kinds`, the types that it holds, is a date or a duration."""
    for kind in kinds:
        names = {base.__name__ for base in kind.__mro__}
        if issubclass(kind, _CALENDAR_TYPES) or names & _CALENDAR_NAMES:
            raise TypeError(
                f"{name} must hold plain numbers, not dates or durations, but got {brief(value)}. "
                "For dates, pass today= to a job that takes it. Otherwise "
                "times are in years: use (date - start).days / 365, or for arrays "
                '(dates - start) / np.timedelta64(365, "D"), or for QuantLib '
                "day_counter.yearFraction(start, date). Six months are 0.5."
            )


def _refuse_hidden(name: str, values: object) -> None:
    """Refuse what conversion would drop in silence: a mask, or an array's unit of time."""
    if isinstance(values, np.ndarray):
        if values.dtype.kind in "mM":
            refuse_calendar(name, values, [values.dtype.type])
        if hasattr(values, "mask") and np.any(values.mask):
            raise ValueError(f"{name} must not have masked values. Drop them, or fill them in.")
    elif isinstance(values, list | tuple) and not set(map(type, values)) <= {float, int}:
        for value in values:
            if isinstance(value, np.ndarray | list | tuple):
                _refuse_hidden(name, value)


def _number(name: str, value: object) -> Number:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        _refuse_hidden(name, value)
        value = value[()]
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, Number):
        kind = value.dtype.type if isinstance(value, np.ndarray) else type(value)
        refuse_calendar(name, value, [kind])
        raise TypeError(f"{name} must be a number, but got {brief(value)}.")
    return value


def real(
    name: str,
    value: object,
    *,
    least: float = -LARGEST,
    most: float = LARGEST,
    above: float | None = None,
    below: float | None = None,
) -> float:
    """Return the value as a finite float within the given bounds, or raise an error.

    The bounds `least` and `most` are inclusive, and `above` and `below` are exclusive.
    """
    given = value if type(value) is float or type(value) is int else _number(name, value)
    try:
        number = float(given)
    except OverflowError:
        number = math.inf
    except ValueError:  # a Decimal's signalling NaN
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, but got {number}.")
    for broken, rule, bound in (
        (above is not None and number <= above, "greater than", above),
        (below is not None and number >= below, "less than", below),
        (number < least, "at least", least),
        (number > most, "at most", most),
    ):
        if broken:
            assert bound is not None
            limit, shown = told_apart(bound, number)
            raise ValueError(f"{name} must be {rule} {limit}, but got {shown}.")
    return number


def told_apart(one: float, other: float) -> tuple[str, str]:
    """Format two numbers for a message, with enough digits to show any difference between them."""
    digits = _USUAL_DIGITS
    while one != other and f"{one:.{digits}g}" == f"{other:.{digits}g}" and digits < _ALL_DIGITS:
        digits += 1
    return _written(one, digits), _written(other, digits)


def _written(number: float, digits: int) -> str:
    if 10**_USUAL_DIGITS <= abs(number) <= MOST_WHOLE and float(number).is_integer():
        return f"{int(number):,}"
    return f"{number:.{digits}g}"


def whole(name: str, value: object, *, least: int = 1, most: int = MOST_WHOLE) -> int:
    """Return the value as an integer within the bounds. A whole float such as 1e6 is accepted."""
    number = real(name, value, least=least, most=most)
    if not number.is_integer():
        raise ValueError(f"{name} must be a whole number, but got {number}.")
    return int(number)


def number_or_nan(entry: Any) -> float:
    """Return a label or a cell as a float, even if it is text, or NaN if it is not a number."""
    try:
        return float(entry)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def floats(name: str, values: object) -> Floats:
    """Return the values as a new array of floats, which need not be finite."""
    _refuse_hidden(name, values)
    try:
        given = np.asarray(values)
    except (TypeError, ValueError, OverflowError):
        given = np.array("ragged")
    if given.dtype.kind in "mMO":
        refuse_calendar(name, values, set(map(type, given.flat)))
    if given.dtype.kind in "iufO":
        with suppress(TypeError, ValueError, OverflowError):
            return given.astype(np.float64)
    complaint = _unreadable_entry(values) if given.ndim and given.dtype.kind in "OU" else None
    complaint = complaint or f"got {brief(values)}."
    raise TypeError(f"{name} must hold plain numbers, in a list or an array, but {complaint}")


def _unreadable_entry(values: object) -> str | None:
    """Return the end of a message about the first entry that is not a finite number, or None."""
    entries = np.asarray(values, dtype=object)
    for place, entry in np.ndenumerate(entries):
        if not math.isfinite(number_or_nan(entry)):
            percent = isinstance(entry, str) and "%" in entry
            fix = "Write 36% as 0.36." if percent else "Put a number there."
            return f"has {brief(entry)} {place_in(values, place)}. {fix}"
    return None


def place_in(values: object, place: tuple[Any, ...]) -> str:
    """Describe where an entry is: by its labels in a pandas object, and otherwise by position."""
    axes = getattr(values, "axes", ())
    if len(axes) == len(place):
        labels = (axis[k] for axis, k in zip(axes, place, strict=True))
        names = [brief(label) if isinstance(label, str) else str(label) for label in labels]
        return f"in row {names[0]}, column {names[1]}" if names[1:] else f"at the label {names[0]}"
    if len(place) == 2:
        return f"in row {place[0]}, column {place[1]}, counting from 0"
    return f"at index {', '.join(map(str, place))}"


def array(name: str, values: object) -> Floats:
    """Return the values as a new array of finite floats."""
    result = floats(name, values)
    finite = np.abs(result) <= LARGEST
    if finite.all():
        return result
    if not result.ndim:
        raise ValueError(f"{name} must hold finite numbers, but got {brief(values)}.")
    place = np.unravel_index(finite.argmin(), result.shape)
    raise ValueError(
        f"{name} must hold finite numbers, but has {result[place]:g} {place_in(values, place)}. "
        "Correct it, or fill it in if it is missing."
    )


def years(name: str, values: Any) -> Floats:
    """Return a new array of finite times.

    Times that came as float32 or float16 become the dates that they stand for.
    """
    result = array(name, values)
    given = np.asarray(values)
    if given.dtype.type in NARROW:
        return widened(name, given)
    if result.ndim == 1 and (given.dtype == object or isinstance(values, list | tuple)):
        for kind in set(map(type, values)).intersection(NARROW):  # mixed with other numbers
            among = np.array([type(value) is kind for value in values])
            result[among] = widened(name, result[among].astype(kind))
    return result


def time(name: str, value: object, **bounds: float) -> float:
    """Return one time in years, within the bounds that `real` takes."""
    number = real(name, value, **bounds)
    return number if isinstance(value, float | int) else float(years(name, value))


def times(
    name: str, values: object, *, may_be_empty: bool = False, most: float = MOST_TIMES
) -> tuple[float, ...]:
    """Return the values as a tuple of times, which must be at least 0 and strictly increasing."""
    if (count := values.size if isinstance(values, np.ndarray) else length_hint(values)) > most:
        raise ValueError(
            f"{name} must number at most {most:,}, the limit on a path's nodes, but there are "
            f"{count:,}. Pass fewer."
        )
    result = years(name, values)
    if result.ndim != 1 or not (result.size or may_be_empty):
        raise ValueError(f"{name} must be a sequence of one or more times, not {brief(values)}.")
    if (result < 0).any():
        raise ValueError(f"{name} must be at least 0, but got {result.min():g}.")
    (falls,) = np.nonzero(np.diff(result) <= 0)
    if falls.size:
        first, second = told_apart(result[falls[0]], result[falls[0] + 1])
        raise ValueError(
            f"{name} must be strictly increasing, but {first} comes before {second}. "
            "Sort them and drop repeats."
        )
    return tuple(result.tolist())


def choice(name: str, value: object, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be {' or '.join(map(repr, options))}, not {brief(value)}.")
    return value


def instance(name: str, value: object, kind: type[T], example: str) -> T:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, but got {brief(value)}.")
    return value


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but got {brief(value)}.")
    return bool(value)


def store(frozen: object, **fields: Any) -> None:
    """Set checked fields on a frozen dataclass."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)


def changed(frozen: T, **fields: Any) -> T:
    """Return a copy of a frozen dataclass with these fields replaced.

    No check is run again, so no warning is repeated.
    """
    other = copy.copy(frozen)
    store(other, **fields)
    return other


class NotFinite(ValueError):
    """An error for results that are infinite or NaN."""


def finite(values: Floats) -> Floats:
    """Return the values, or raise `NotFinite` if any is infinite or NaN."""
    if not np.isfinite(values).all():
        raise NotFinite(
            "The model and payoff gave values that are not finite. Lower the vol, rate or horizon "
            "if they overflow. A formula that meets 0 / 0, or the log of 0, does this too."
        )
    return values


class AccuracyWarning(UserWarning):
    """A figure may be further off than its error says, or has not reached what was asked for.

    Its text says what to do. To have such a figure stop a program, make the warning an error.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ww.AccuracyWarning)
        ...     ww.BlackScholes(spot=100, rate=0.05, vol=20)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        wienerwalk.AccuracyWarning: vol=20 looks like a percentage, ...
    """

    __module__ = "wienerwalk"


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the user's own line."""
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and in_library(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
