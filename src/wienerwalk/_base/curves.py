"""Term structures and local vol surfaces: parameters that are piecewise constant in time."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .checks import Floats
from .dates import check_times, holds_dates, rows_by_date, written
from .labels import by_time, by_time_and_spot
from .machine import require_memory
from .timelines import Timeline

# The limit on the size of a rate or a vol. The exponential of more overflows within a year.
_LARGEST = 1e3
# The limit on a Surface's number of values. So many take 4 GB to hold.
_MOST_CELLS = 80_000_000
# The memory for one value while a Surface is built: a Python float, its place in a list and in a
# tuple, and a double.
_CELL_BYTES = 48
AS_A_CURVE = "A term structure is Curve(times, values), with times in years and forward values."


@dataclass(frozen=True, init=False)
class Curve:
    """A parameter that is `values[i]` up to `times[i]`, and keeps its last value after that.

    The values are instantaneous: forward rates, not zero rates, and forward volatilities, not
    implied ones.

    Args:
        times: increasing, from above 0, shaped (n,); or dates, for a job that is given `today`.
        values: shaped (n,). A curve serves as any rate, dividend yield or barrier, as an asset's
            vol, and as `xi0`. A Series whose labels are the times may have them in any order.

    Examples:
        >>> rates = ww.Curve([1, 2], [0.02, 0.04])
        >>> model = ww.BlackScholes(spot=100, rate=rates, vol=0.2)
        >>> round(ww.price(model, ww.Cash(), 2.0).value, 4)
        0.9418
    """

    times: tuple[float, ...]
    values: tuple[float, ...]

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        ends = _check_ends(times)
        levels = checks.array("values", by_time_or_date(values, times))
        if levels.shape != (len(ends),):
            raise ValueError(
                f"values must have one entry for each of the {len(ends)} times, "
                f"but has shape {levels.shape}."
            )
        checks.store(self, times=ends, values=tuple(levels.tolist()))


@dataclass(frozen=True, init=False, repr=False)
class Surface:
    """A local vol that is `values[i][j]` at the price `spots[j]`, up to `times[i]`.

    It keeps its last row after that. It is linear between the spots, and flat beyond them. The
    values are local vols, not implied ones: `quantlib.to_model` turns a smile into these.

    Args:
        times: increasing, from above 0, shaped (n_times,); or dates, as for a `Curve`.
        spots: increasing, shaped (n_spots,).
        values: shaped (n_times, n_spots). A DataFrame whose labels are the times and the spots may
            have them in any order, and either way round.

    Examples:
        >>> ww.Surface([0.5, 2], [70, 100, 130], [[0.34, 0.22, 0.2], [0.3, 0.23, 0.21]])
        Surface(<2 times to 2>, <3 spots from 70 to 130>)
    """

    times: tuple[float, ...]
    spots: tuple[float, ...]
    values: tuple[tuple[float, ...], ...]

    def __init__(self, times: ArrayLike, spots: ArrayLike, values: ArrayLike) -> None:
        ends, prices = _check_ends(times), checks.array("spots", spots)
        if prices.ndim != 1 or not prices.size or (np.diff(prices) <= 0).any() or prices[0] < 0:
            raise ValueError(
                "spots must be a strictly increasing sequence of prices, from 0 up, "
                f"but got {checks.brief(spots)}."
            )
        _require_room(len(ends), len(prices))
        if holds_dates(times):  # its rows are then in order, and only its columns have labels
            values, times = rows_by_date("values", values, times), np.arange(len(ends))
        values = by_time_and_spot(values, times, spots)
        table = checks.array("values", values)
        if table.shape != (shape := (len(ends), len(prices))):
            raise ValueError(
                f"values must have a row for each time and a column for each spot, so shape "
                f"{shape}, but has shape {table.shape}."
            )
        for extreme in (table.argmin(), table.argmax()):
            place = np.unravel_index(extreme, shape)
            try:
                check_parameter("values", table[place], least=0)
            except ValueError as error:
                raise ValueError(f"{error} It is {checks.place_in(values, place)}.") from None
        rows = tuple(map(tuple, table.tolist()))
        checks.store(self, times=ends, spots=tuple(prices.tolist()), values=rows)

    def __repr__(self) -> str:
        times = f"{len(self.times)} times to {written(self.times[-1])}"
        spots = f"{len(self.spots)} spots from {self.spots[0]:g} to {self.spots[-1]:g}"
        return f"Surface(<{times}>, <{spots}>)"


def _require_room(n_times: int, n_spots: int) -> None:
    what = f"A Surface of {n_times:,} times by {n_spots:,} spots"
    fix = "Pass fewer: a few hundred of each are enough for any smile."
    if n_times * n_spots > _MOST_CELLS:
        raise ValueError(f"{what} is over the limit of {_MOST_CELLS:,} values. {fix}")
    require_memory(_CELL_BYTES * n_times * n_spots, what, fix)


def _check_ends(times: ArrayLike) -> tuple[float, ...]:
    ends = check_times("times", times)
    if ends[0] == 0:
        raise ValueError("times must be greater than 0: each value holds up to its time.")
    return ends


def by_time_or_date(values: Any, times: Any, name: str = "values") -> Any:
    """Return the values with a row for each of the checked times, in their order."""
    return rows_by_date(name, values, times) if holds_dates(times) else by_time(values, times, name)


Parameter = float | Curve
Table = TypeVar("Table", Curve, Surface)


def pieces_after(table: Table, timeline: Timeline, start: float) -> Table:
    """Return the table in the engine's times, without the pieces that have ended by `start`."""
    *times, last = timeline.times("times", table.times)
    ended: int = bisect_right(times, start)
    last = last if last > start else start + 1  # its value holds for ever in any case
    return checks.changed(table, times=(*times[ended:], last), values=table.values[ended:])


def check_parameter(
    name: str, given: object, least: float = -_LARGEST, most: float = _LARGEST
) -> Parameter:
    """Return the argument `name` as a number or a `Curve`, with values from `least` to `most`."""
    if isinstance(given, Surface):
        raise TypeError(f"{name} must be a number or a Curve. A Surface is for a local vol model.")
    if getattr(given, "ndim", 0) or isinstance(given, list | tuple | dict):
        raise TypeError(
            f"{name} must be a number or a Curve, but got {checks.brief(given)}. {AS_A_CURVE}"
        )
    if not isinstance(given, Curve):
        if hasattr(given, "strikes"):
            raise TypeError(
                f"{name} must be a number or a Curve. Quotes are for a local vol model."
            )
        return checks.real(name, given, least=least, most=most)
    for value in given.values:
        check_parameter(name, value, least, most)
    return given


def knots(*parameters: object) -> tuple[float, ...]:
    """Return the times at which any of the parameters may change its value."""
    return tuple(t for p in parameters if isinstance(p, Curve | Surface) for t in p.times[:-1])


def piece_after(table: Curve | Surface, t: ArrayLike) -> Any:
    """Return the index of the curve's value, or the surface's row, that holds just after t."""
    return np.searchsorted(table.times[:-1], t, side="right")


def value_after(parameter: Parameter, t: ArrayLike) -> Any:
    """Return the value just after t: an array shaped like t, or a flat parameter's one number."""
    if not isinstance(parameter, Curve):
        return parameter
    return np.array(parameter.values)[piece_after(parameter, t)]


def integral(parameter: Parameter, t: ArrayLike) -> Floats:
    """Return the parameter's integral over time, from 0 to t."""
    end = np.asarray(t, dtype=np.float64)
    if not isinstance(parameter, Curve):
        return parameter * end
    starts, values = np.array((0, *parameter.times[:-1])), np.array(parameter.values)
    totals = np.append(0, np.cumsum(np.diff(starts) * values[:-1]))
    piece = np.searchsorted(starts, end, side="right") - 1
    return np.asarray(totals[piece] + values[piece] * (end - starts[piece]))
