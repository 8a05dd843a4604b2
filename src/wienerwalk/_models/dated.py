"""A model whose tables and functions count from today, rewritten in the engine's times."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from .._base import checks
from .._base.callables import is_function
from .._base.curves import Curve, Surface, pieces_after
from .._base.dates import refuse_dates
from .._base.labels import labelled, labels_of
from .._base.timelines import Timeline
from .base import Model, calibrated, moved
from .dividends import Dividends, still_to_come
from .implied.quotes import ImpliedVols, from_today

_OF_TIME = ("drift", "vol", "rate")  # the arguments whose functions take the time: no kernel does


def _arguments(model: Model) -> Iterator[tuple[str, Any]]:
    return ((each.name, getattr(model, each.name)) for each in fields(model))  # type: ignore[arg-type]


def is_listed(value: object) -> bool:
    """Return whether an argument has an entry for each asset or component."""
    is_series = hasattr(value, "iloc") and getattr(value, "ndim", 0) == 1
    is_objects = getattr(value, "dtype", None) == "O"
    return (isinstance(value, list | tuple) and not is_function(value)) or is_series or is_objects


def _require_years(model: Model) -> None:
    """Refuse a model that still has dates in its tables."""
    for name, value in _arguments(model):
        for entry in value if isinstance(value, tuple) and name != "correlation" else [value]:
            for table in (entry, getattr(entry, "continuous", None)):
                if isinstance(table, Curve | Surface | Dividends):
                    refuse_dates(f"The times of {name}", table.times)
            if isinstance(entry, ImpliedVols):
                refuse_dates("expiries", entry.expiries)


def in_years(model: Model, timeline: Timeline | None) -> Model:
    """Return the model in the engine's times, and fitted to any quotes.

    What ended before today is dropped. With no timeline, its times must be years already.
    """
    if (own := moved(model, timeline)) is not None:
        return own
    if timeline is None:
        _require_years(model)
        return calibrated(model)
    model = calibrated(_converted(model, Timeline(timeline.today, timeline.day_count)))
    return _converted(model, timeline) if timeline.elapsed else model


def _converted(model: Model, timeline: Timeline) -> Model:
    def converted(name: str, value: Any) -> Any:
        if isinstance(value, Curve | Surface):
            return pieces_after(value, timeline, timeline.elapsed)  # type: ignore[type-var]
        if isinstance(value, Dividends):
            return still_to_come(value, timeline)
        if isinstance(value, ImpliedVols):
            return from_today(value, timeline)
        if is_function(value):
            return timeline.function(value, earliest=0.0) if name in _OF_TIME else value
        if is_listed(value) and name in (*_OF_TIME, "dividend"):
            return labelled(tuple(converted(name, entry) for entry in value), labels_of(value))
        return value

    return checks.changed(model, **{name: converted(name, x) for name, x in _arguments(model)})
