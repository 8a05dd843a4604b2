"""A table of implied vols, as the market quotes it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.axes import Axes, Axis
from ..._base.checks import Floats
from ..._base.dates import Time, as_time, is_date, written
from ..._base.labelled_arrays import is_pandas
from ..._base.timelines import Timeline

_HIGHEST_VOL = 5.0  # a larger quote is a percentage
_LONGEST_EXPIRY = 75.0  # in years: a later one is in days
_MOST_QUOTES = 3000  # the fit's work grows like their cube, and is then about a minute


@dataclass(frozen=True, init=False, repr=False)
class ImpliedVols:
    """Black vols on the model's own forward, dividends included, as the `vol` of a `LocalVol`.

    A job fits a smooth local vol under which the quoted vanillas reprice, and warns if it misses
    any by over 0.15 vol points. `LocalVol.misses` has each miss. Vega is in these quotes, and rho
    holds them fixed. Delta, gamma and theta hold the local vol fixed.

    Args:
        expiries: in years, or dates for a job that is given `today`. They may be in any order.
        strikes: prices: one row for all the expiries, or a row for each.
        vols: a row for each expiry, with NaN for no quote: 20% is 0.2. A DataFrame is paired by its
            labels. Or all three are columns of one table, which has a row for each quote.

    Examples:
        >>> vols = [[0.24, 0.2, 0.18], [0.23, 0.2, 0.19]]
        >>> quotes = ww.ImpliedVols([0.5, 1], [90, 100, 110], vols)
        >>> model = ww.LocalVol(spot=100, rate=0.05, vol=quotes)
        >>> risk = ww.greeks(model, ww.Call(100), 1.0)
        >>> round(risk.price.value, 2), round(risk.by_parameter["vol"].value[1, 1].item())
        (10.45, 38)
    """

    expiries: tuple[Any, ...]
    strikes: tuple[Any, ...]
    vols: tuple[Any, ...]

    def __init__(self, expiries: Any, strikes: Any, vols: Any) -> None:
        if isinstance(expiries, str) or not hasattr(expiries, "__len__") or not len(expiries):
            raise TypeError(
                f"expiries must be a sequence of one or more, but got {checks.brief(expiries)}."
            )
        if is_pandas(vols) and vols.ndim == 1:
            expiries, strikes = (_beside(column, vols) for column in (expiries, strikes))
        prices, times = _table("strikes", strikes), [*expiries]
        if is_pandas(vols) and vols.ndim == 2:
            vols = _aligned(vols, times, prices)
        table = _table("vols", vols)
        if table.ndim == 1 and len(times) == 1 < len(table):
            table = table[None]
        if not (
            0 < table.ndim <= 2
            and len(table) == len(times)
            and prices.shape in (table.shape, table.shape[1:])
            and prices.ndim
        ):
            raise ValueError(
                f"vols must have a row for each of the {len(times)} expiries and an entry for each "
                f"strike, but it has shape {table.shape}, and strikes has shape {prices.shape}."
            )
        quoted: Any = ~np.isnan(table).reshape(len(table), -1).all(axis=1)
        times = [_expiry(t) if has else _label(t) for t, has in zip(times, quoted, strict=True)]
        checks.store(self, expiries=tuple(times), strikes=_tuples(prices), vols=_tuples(table))
        self._check_quotes()

    def _check_quotes(self) -> None:
        seen: dict[tuple[Time, float], float] = {}
        for (expiry, strike), vol in zip(places_of(self), np.ravel(self.vols), strict=True):
            if math.isnan(vol):
                continue
            place = f"the expiry {written(expiry)} and the strike {strike:g}"
            if not 0 < strike < checks.LARGEST:
                raise ValueError(
                    f"strikes must be positive prices, but vols has a quote at {place}."
                )
            if not 0 < vol <= _HIGHEST_VOL:
                fix = "Vols are fractions: 20% is 0.2." if vol > 0 else "Write NaN for no quote."
                raise ValueError(f"vols has {vol:g} at {place}. {fix}")
            if isinstance(expiry, float) and not 0 <= expiry <= _LONGEST_EXPIRY:
                raise ValueError(f"expiries must be dates or years from today, but has {expiry:g}.")
            if seen.setdefault((expiry, strike), vol) != vol:
                one, other = checks.told_apart(seen[expiry, strike], vol)
                raise ValueError(f"vols has both {one} and {other} at {place}. Keep one of them.")
        if not 0 < len(seen) <= _MOST_QUOTES:
            raise ValueError(f"vols must have 1 to {_MOST_QUOTES:,} quotes, but has {len(seen):,}.")

    def __repr__(self) -> str:
        count = np.count_nonzero(~np.isnan(self.vols))
        return f"ImpliedVols(<{count} quotes on {len(set(self.expiries))} expiries>)"


def places_of(quotes: ImpliedVols) -> list[tuple[Any, float]]:
    """Return the expiry and the strike of each entry of the vols, in their flat order."""
    shape = np.shape(quotes.vols)
    strikes = np.broadcast_to(quotes.strikes, shape).reshape(shape[0], -1).tolist()
    return [(t, strike) for t, row in zip(quotes.expiries, strikes, strict=True) for strike in row]


def axes_of_quotes(quotes: ImpliedVols) -> Axes:
    """Return one axis that spans the vols, and leaves their gaps out."""
    entries = zip(places_of(quotes), np.ravel(quotes.vols), strict=True)
    return (Axis(("expiry", "strike"), tuple(None if np.isnan(v) else at for at, v in entries)),)


def filled(quotes: ImpliedVols) -> Floats:
    """Return the vols with a typical one in each gap."""
    return np.nan_to_num(quotes.vols, nan=np.nanmedian(quotes.vols))


def from_today(quotes: ImpliedVols, timeline: Timeline) -> ImpliedVols:
    """Return the quotes with their expiries in years from today, and with what they were called."""
    years = tuple(map(timeline.years, quotes.expiries))
    return checks.changed(quotes, expiries=years, _as_given=quotes.expiries)


def name_of(quotes: ImpliedVols, index: int) -> str:
    """Return the words for the quote with this flat index."""
    given = checks.changed(quotes, expiries=getattr(quotes, "_as_given", quotes.expiries))
    expiry, strike = places_of(given)[index]
    return f"the expiry {written(expiry)} and the strike {strike:g}"


def _expiry(given: object) -> Time:
    is_number = isinstance(given, str) and math.isfinite(checks.number_or_nan(given))
    return as_time("expiries", float(given) if is_number else given)  # type: ignore[arg-type]


def _label(given: object) -> Time:
    """Return a label as a time, or NaN if it is none, as for a blank row."""
    try:
        return _expiry(given)
    except (TypeError, ValueError):
        return math.nan


def _beside(column: Any, vols: Any) -> Any:
    """Return a Series in the order of the vols, if the two have the same labels."""
    if not is_pandas(column) or not vols.index.is_unique or column.index.equals(vols.index):
        return column
    return column.loc[vols.index] if set(column.index) == set(vols.index) else column


def _run_otherwise(labels: list[Any], wanted: list[Any]) -> bool:
    """Return whether two lists of numbers sort differently, unless the first is only positions."""
    if len(labels) != len(wanted) or labels == [*range(len(labels))]:
        return False
    if any(is_date(x) or math.isnan(x) for x in labels + wanted):
        return False
    return not np.array_equal(np.argsort(labels, kind="stable"), np.argsort(wanted, kind="stable"))


def _aligned(frame: Any, expiries: list[Any], strikes: Floats) -> Any:
    """Return the DataFrame with its rows as the expiries, and its columns as the strikes."""

    def order(labels: Any, wanted: list[Any]) -> list[int] | None:
        given = [*map(_label, labels)]
        if given == wanted:
            return [*range(len(given))]
        is_reordered = len(set(given)) == len(given) == len(wanted) and set(given) == set(wanted)
        return [given.index(each) for each in wanted] if is_reordered else None

    times, prices = [*map(_label, expiries)], strikes.tolist() if strikes.ndim == 1 else []
    if not order(frame.index, times) and order(frame.columns, times):
        frame = frame.T
    rows, columns = order(frame.index, times), order(frame.columns, prices)
    if not rows and any(map(is_date, frame.index)) and any(map(is_date, expiries)):
        raise ValueError("vols has other dates as its labels than expiries has. Make them agree.")
    for name, found, labels, wanted in (
        ("expiries", rows, frame.index, times),
        ("strikes", columns, frame.columns, prices),
    ):
        # Labels may be in other units, such as months or moneyness, but must run the same way.
        if not found and _run_otherwise([*map(_label, labels)], wanted):
            raise ValueError(f"vols has labels in another order than {name}. Make them agree.")
    return frame.iloc[rows or slice(None), columns or slice(None)]


def _table(name: str, given: Any) -> Floats:
    """Return an array of floats. Rows of different lengths are padded with NaN."""
    if is_pandas(given):
        given = given.astype(object).where(given.notna(), math.nan)
    elif isinstance(given, list | tuple) and given and all(np.ndim(row) == 1 for row in given):
        width = max(map(len, given))
        given = [[*row, *[math.nan] * (width - len(row))] for row in given]
    return checks.floats(name, given)


def _tuples(array: Floats) -> tuple[Any, ...]:
    """Return nested tuples whose NaNs are one object, so that equal tables compare equal."""
    if array.ndim > 1:
        return tuple(map(_tuples, array))
    return tuple(math.nan if math.isnan(x) else x for x in array.tolist())
