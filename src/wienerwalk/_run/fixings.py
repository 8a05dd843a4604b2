"""Reads past fixings by date, as people keep them, into a history that ends today."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._base.dates import Time, as_time, holds_dates, is_date, rows_by_date, written
from .._base.labelled_arrays import is_pandas
from .._base.labels import Labels, by_asset
from .._base.timelines import Timeline
from .._models.description import Description
from .histories import Path
from .problems import Problem

_SAME_PRICE = 1e-6  # a relative tolerance, since a file may have kept only seven digits


def read_fixings(
    history: Any, timeline: Timeline, model: Description, has_spot: bool
) -> tuple[Timeline, Path | None]:
    """Return the timeline of a trade that has these fixings, and its history in the engine's times.

    Rows after today are left out. Today's row is the model's spot, if it `has_spot`. A gap is
    filled by the asset's last price, but cannot serve as a fixing.
    """
    given, table = _rows(history, model)
    years = np.array([timeline.years(time) for time in given])
    _require_a_past(given, years)
    order = [k for k in np.argsort(years) if years[k] <= 0]
    given, years, table = [given[k] for k in order], years[order], table[order]
    faults = [_gap(time, row, model) for time, row in zip(given, table, strict=True)]
    if years[-1] < 0:
        if not has_spot:
            raise ValueError(f"history must reach today, since {model.name} has no spot. Add it.")
        given, years, faults = [*given, timeline.today], np.append(years, 0), [*faults, ""]
        table = np.vstack([table, model.spots])
    elif has_spot:
        faults[-1], table[-1] = _conflict(table[-1], model), model.spots
    latest = np.maximum.accumulate(np.isfinite(table) * np.arange(len(table))[:, None])
    table = np.take_along_axis(table, latest, axis=0)
    first = int(np.isfinite(table).all(axis=1).argmax())
    timeline = replace(timeline, elapsed=0.0 - float(years[first]))
    rows = [timeline.time("history", time) for time in given]
    faulty = {time: fault for time, fault in zip(rows, faults, strict=True) if fault}
    checks.store(timeline, rows=np.array(rows), faults=faulty)
    _require_prices(given, table, model)
    if not timeline.elapsed and has_spot:
        return timeline, None
    return timeline, (timeline.rows[first:], table[first:])


def continued(problem: Problem, timeline: Timeline, times: Any, values: Any) -> Path:
    """Return a path by date in the engine's times, after the history that comes before it."""
    model = problem.description
    given, table = _rows((times, values), model)
    moments = np.array([timeline.time("times", time) for time in given])
    order = [k for k in np.argsort(moments) if moments[k] >= 0]
    if not order:
        raise ValueError(f"times must reach today, {timeline.today}, or go beyond it.")
    past_times, past_values = problem.history or (np.zeros(1), np.array([model.spots]))
    before = past_times < moments[order[0]]
    return np.append(past_times[before], moments[order]), np.vstack(
        [past_values[before], table[order]]
    )


def _rows(history: Any, model: Description) -> tuple[list[Time], Floats]:
    """Return the distinct times that have any value, and a row for each, with NaN for a gap."""
    if is_pandas(history):
        times, values = history.index, history
    elif isinstance(history, Mapping):
        times, values = [*history], [*history.values()]
        if model.labels and all(isinstance(row, Mapping) for row in values):
            values = [[row.get(label, np.nan) for label in model.labels] for row in values]
    elif isinstance(history, tuple | list) and len(history) == 2 and np.iterable(history[0]):
        times, values = history
    else:
        raise TypeError(
            "history must be a pandas object indexed by date, a dict by date, or (dates, values), "
            f"but got {checks.brief(history)}."
        )
    if is_pandas(values) and values.ndim == 2:
        values = _columns(values, model.labels)
    values = by_asset("history", values, model.labels, axis=1)
    if is_pandas(values):
        if values is not history and holds_dates(values.index) and holds_dates(times):
            times = values.index if len(times) == len(values) else times
        with suppress(TypeError, ValueError):
            values = values.to_numpy(np.float64, na_value=np.nan)
    table, times = checks.floats("history", values), [*times]
    if table.shape not in ((len(times), *model.shape), (len(times), model.assets)):
        raise ValueError(
            f"history must have a value for each of the model's {model.assets} assets on each of "
            f"its {len(times)} dates, but has shape {table.shape}. Pass the assets' columns alone."
        )
    table = table.reshape(len(times), model.assets)
    filled = np.flatnonzero(~np.isnan(table).all(axis=1))
    times = [as_time("history", times[k]) for k in filled]
    distinct = [*dict.fromkeys(times)]
    if all(map(is_date, distinct)):
        distinct.sort()
    return distinct, rows_by_date("history", table[filled], times)


def _columns(frame: Any, labels: Labels) -> Any:
    """Return a DataFrame's column for each of the assets, if both have names."""
    header = " ".join(str(name) for name in (frame.index.name, *frame.columns))
    if frame.shape[1] <= 1 and (separator := next((x for x in ";\t" if x in header), None)):
        raise ValueError(
            f"history was not split into columns, since its file has {separator!r} between them. "
            f"Read it with pd.read_csv(..., sep={separator!r}, index_col=0)."
        )
    dated = [name for k, name in enumerate(frame) if holds_dates(frame.iloc[:, k])]
    if dated and not holds_dates(frame.index):
        raise ValueError(
            f"history has its dates in the column {dated[0]!r}, but they must be its index. Pass "
            f"history.set_index({dated[0]!r})."
        )
    names = [name.strip() if isinstance(name, str) else name for name in frame.columns]
    wanted = [label.strip() if isinstance(label, str) else label for label in labels]
    if not (any(isinstance(x, str) for x in wanted) and any(isinstance(x, str) for x in names)):
        return frame
    for label in wanted:
        if names.count(label) != 1:
            raise ValueError(
                f"history must have one column for the asset {label!r}, but has the columns "
                f"{checks.brief(names)}. Name them as the model's assets are named."
            )
    return frame.iloc[:, [names.index(label) for label in wanted]].set_axis(labels, axis=1)


def _require_a_past(given: list[Time], years: Floats) -> None:
    if late := [time for time in given if isinstance(time, float) and time > 0]:
        raise ValueError(
            f"history has the time {late[0]:g}, but with today a number counts years from today, "
            "so that the past is negative. Index it by date, as pd.to_datetime gives."
        )
    if not (years <= 0).any():
        raise ValueError("history has no fixing up to today. Check today, or leave history out.")
    if len(np.unique(years[years <= 0])) < np.count_nonzero(years <= 0):
        raise ValueError("history has one day both as a date and as a number. Keep one of them.")


def _asset(model: Description, asset: int) -> str:
    return repr(model.labels[asset]) if model.labels else f"asset {asset}"


def _gap(time: Time, row: Floats, model: Description) -> str:
    """Return the message for a payoff that reads a row with a gap, or "" if it has none."""
    if not (gaps := np.isnan(row)).any():
        return ""
    asset = _asset(model, int(gaps.argmax()))
    return f"history has no fixing of {asset} on {written(time)}, which the payoff reads. Add it."


def _conflict(row: Floats, model: Description) -> str:
    """Return the message for a payoff that fixes today, if today's row is not the spot."""
    differs = np.abs(row - model.spots) > _SAME_PRICE * np.abs(model.spots)
    if not differs.any():
        return ""
    asset = int(differs.argmax())
    fixed, spot = checks.told_apart(row[asset], model.spots[asset])
    return (
        f"The payoff fixes today, when history has {fixed} for {_asset(model, asset)}, but the "
        f"model's spot is {spot}. Make them agree. To move the spot after a fixing, use prepare."
    )


def _require_prices(given: list[Time], table: Floats, model: Description) -> None:
    wrong = np.abs(table) > checks.LARGEST
    for row, asset in np.argwhere(wrong | (model.positive & (table <= 0))):
        raise ValueError(
            f"history has {table[row, asset]:g} for {_asset(model, asset)} on "
            f"{written(given[row])}, which is no price. Correct it, or leave it blank."
        )
