"""Calls the user's functions of whole paths, and checks that they do not look ahead."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .callables import SAME, call
from .checks import Floats

PathFunction = Callable[[Floats, Floats], Any]

_FEW = 3  # paths that are tried apart from their batch
_CUTS = 48  # nodes from which a path's future is changed: all of a short path's
_ROUNDING = 1e-9  # a relative change that a sum in another order could cause


def _require_finite(name: str, result: Floats) -> Floats:
    if not np.isfinite(result).all():
        kind = "NaN" if np.isnan(result).any() else "an infinite value"
        raise ValueError(
            f"{name} returned {kind}. It must be finite on every path, also at time 0 and on the "
            "repeated nodes that pad a row."
        )
    return result


def _call_payoff(function: PathFunction, times: Floats, values: Floats) -> Floats:
    result = call("PathPayoff's f", function, times, values)
    if result.shape not in (times.shape, times.shape[:1]):
        raise ValueError(
            f"PathPayoff's f must return shape {times.shape[:1]}, one number per path, or "
            f"{times.shape}, one per node, but returned shape {result.shape}."
        )
    return _require_finite("PathPayoff's f", result)


def payoff_values(function: PathFunction, times: Floats, values: Floats) -> Floats:
    """A `PathPayoff` at every node. One that gives a number per path is 0 before the last."""
    ended = times == times[:, -1:]  # before the function can scribble on its arguments
    result = _call_payoff(function, times, values)
    return result if result.ndim == 2 else result[:, None] * ended


class OnDates:
    """The function, given only time 0 and the `dates`, which are among the paths' own times."""

    def __init__(self, function: PathFunction, dates: Floats) -> None:
        self.function, self.times = function, np.append(0, dates)

    def __call__(self, times: Floats, values: Floats) -> Floats:
        latest = np.searchsorted(self.times, times, side="right") - 1  # the date up to each node
        paths, nodes = np.nonzero(np.diff(latest, prepend=-1))
        places = np.zeros((len(times), len(self.times)), np.intp)
        places[paths, latest[paths, nodes]] = nodes
        places = np.maximum.accumulate(places, axis=1)  # which pads a path that is still running
        rows = np.arange(len(times))[:, None]
        result = _call_payoff(self.function, times[rows, places], values[rows, places])
        return result if result.ndim == 1 else result[rows, latest]


def refuse_mixing(function: PathFunction, times: Floats, values: Floats) -> None:
    """Refuse a `PathPayoff` whose value on one path depends on the others in its batch."""

    def on(paths: slice) -> Floats:
        return payoff_values(function, times[paths].copy(), values[paths].copy())[:_FEW]

    among, apart = on(slice(None)), on(slice(_FEW))
    # One that draws random numbers of its own differs from itself too, and may.
    if (
        np.abs(among - apart).max() > SAME * np.abs(among).max()
        and (on(slice(_FEW)) == apart).all()
    ):
        raise ValueError(
            "PathPayoff's f mixes the paths: its value on one changes with the others in the "
            "batch. Take sums and extremes along axis=1, as in values.max(axis=1)."
        )


def running_values(function: PathFunction, times: Floats, values: Floats) -> Floats:
    result = _call_payoff(function, times, values)
    if result.ndim == 1:
        raise ValueError(
            "PathPayoff's f returned one number per path, but this verb needs one per node: "
            f"return shape {times.shape}, as np.maximum.accumulate(values, axis=1) does."
        )
    return result


def feature_values(
    features: PathFunction | Sequence[PathFunction], times: Floats, values: Floats
) -> Floats:
    """The user's regression features, shaped (n_paths, n_nodes, n_features)."""

    def stacked(times: Floats, values: Floats) -> Any:
        result = (
            features(times, values) if callable(features) else [f(times, values) for f in features]
        )
        if isinstance(result, list | tuple):
            return np.stack(np.broadcast_arrays(*result), axis=-1)
        return result

    result = call("features", stacked, times, values)
    if result.shape[:2] != times.shape or result.ndim > 3 or not result.size:
        raise ValueError(
            f"features must return shape {times.shape}, with a last axis for several, "
            f"but returned shape {result.shape}."
        )
    return _require_finite("features", np.atleast_3d(result))


def refuse_look_ahead(
    name: str, evaluate: PathFunction, times: Floats, values: Floats, random_times: bool
) -> None:
    """Give each path another's future, from many nodes on, and see that its past stays the same."""
    before = evaluate(times.copy(), values.copy())
    tolerance = _ROUNDING * np.abs(before).max()
    width, end = times.shape[1], times[:, -1:]
    for cut in np.unique(np.linspace(1, width - 1, _CUTS).astype(int)) if width > 1 else ():
        new_times, new_values, now = times.copy(), values.copy(), times[:, cut - 1 : cut]
        going = now[:, 0] < end[:, 0]
        new_values[going, cut:] = np.roll(values, 1, axis=0)[going, cut:]
        if random_times:  # they are the future too
            share = (times[going, cut:] - now[going]) / (end - now)[going]
            new_times[going, cut:] -= share * (1 - share) * (end - now)[going] / 2
        change = np.abs(evaluate(new_times, new_values) - before)[:, :cut]
        if change.max() > tolerance:
            raise ValueError(
                f"{name} looks ahead: its value at node {np.nonzero(change > tolerance)[1].min()} "
                f"changes with the path after node {cut - 1}. Use only the path so far, as in "
                "np.maximum.accumulate(values, axis=1)."
            )
