"""Checks a path that has been observed, and that it shows all that a payoff reads of the past."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._base.clocks import snap, within
from .._base.labels import by_asset, by_time
from .._models.description import Description
from .._payoffs.traits import Traits

Path = tuple[Floats, Floats]


def check_path(name: str, times: object, values: object, model: Description) -> Path:
    """Check one observed path, and return its times and a row of values for each."""
    moments = np.array(checks.times(f"{name} times", times, most=np.inf))  # they are not nodes
    values = by_time(values, times, f"{name} values")
    values = by_asset(f"{name} values", values, model.labels, axis=1)
    seen = checks.array(f"{name} values", values)
    shape = (len(moments), *model.shape)
    if seen.shape not in (shape, (len(moments), model.assets)):
        raise ValueError(f"{name} values must have shape {shape}, but have shape {seen.shape}.")
    if model.positive and (seen <= 0).any():
        raise ValueError(f"{name} values must be positive prices, but include {seen.min():g}.")
    return moments, seen.reshape(len(moments), -1)


def on_dates(name: str, path: Path, dates: Floats, horizon: float) -> Path:
    """Return the path with its times moved onto any of the `dates` that they match."""
    moments = snap(within(f"{name} times", path[0], horizon), dates, horizon)
    if moments[0] != 0:
        raise ValueError(
            f"{name} times must start at 0, the contract's inception, but start at {moments[0]:g}."
        )
    return moments, path[1]


def require_observed(name: str, times: Floats, dates: Floats) -> None:
    """Raise unless every row of times has each date up to the end of the shortest row."""
    for date in np.unique(dates[dates <= times[:, -1].min()]):
        if not (times == date).any(axis=1).all():
            raise ValueError(
                f"{name} has no observation at {date:g}, one of the contract's dates. Add it, or "
                "simulate on the result's .clock."
            )


def require_watched(times: Floats, windows: Floats) -> None:
    """Raise unless a history has an observation in each window that has already closed."""
    for opens, closes in windows[windows[:, 1] < times[-1]]:
        if not ((opens <= times) & (times <= closes)).any():
            raise ValueError(
                f"history has no observation from {opens:g} to {closes:g}, one of the contract's "
                "windows. Add what was seen then."
            )


def require_no_past_variance(start: float, traits: Traits, horizon: float) -> None:
    if (earliest := snap(traits.variance_dates, [start], horizon).min(initial=start)) < start:
        raise ValueError(
            f"The payoff reads a Variance at {earliest:g}, but history has only the prices up to "
            f"{start:g}. Put what is past into the payoff as a number."
        )


def split_history(history: Any) -> tuple[Any, Any]:
    if hasattr(history, "index") and hasattr(history, "to_numpy"):  # a Series or a DataFrame
        return history.index, history
    if not isinstance(history, tuple | list) or len(history) != 2:
        raise TypeError(
            "history must be (times, values), or a pandas object indexed by time in years, "
            f"but got {checks.brief(history)}."
        )
    return history[0], history[1]


def given_history(model: Description, history: Path) -> Any:
    """Return the model that goes on from this history."""
    if model.given is not None:
        return model.given(*history)
    if model.moved_to is None:
        reason = "its future depends on the whole Brownian path, which values do not reveal"
        reason = "its description has no moved_to" if model.markov else reason
        raise ValueError(
            f"{model.name} cannot be conditioned on history: {reason}. Leave history out."
        )
    return model.moved_to(history[1][-1])
