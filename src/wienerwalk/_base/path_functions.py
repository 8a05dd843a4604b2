"""Calls the user's functions of whole paths, and checks that they do not look ahead."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .callables import SAME, call
from .checks import Floats

PathFunction = Callable[[Floats, Floats], Any]

# This many paths are evaluated apart from their batch, to see whether the others affect them.
_PATHS_APART = 3
# The look-ahead check changes a path's future from up to this many nodes, so from every node of a
# short path.
_CUTS = 48
# A relative change up to this is not looking ahead, since a sum in another order could cause it.
_ROUNDING = 1e-9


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
    """Return a `PathPayoff`'s value at every node.

    If the function gives one number for each path, the value is 0 before the path's last node.
    """
    ended = times == times[:, -1:]  # before the function can scribble on its arguments
    result = _call_payoff(function, times, values)
    return result if result.ndim == 2 else result[:, None] * ended


class OnDates:
    """A path function that sees only time 0 and the `dates`, which are among the paths' times."""

    def __init__(self, function: PathFunction, dates: Floats) -> None:
        self.function, self.times = function, np.append(0, dates)

    def __call__(self, times: Floats, values: Floats) -> Floats:
        latest = np.searchsorted(self.times, times, side="right") - 1  # the date up to each node
        paths, nodes = np.nonzero(np.diff(latest, prepend=-1))
        places = np.zeros((len(times), len(self.times)), np.intp)
        places[paths, latest[paths, nodes]] = nodes
        places = np.maximum.accumulate(places, axis=1)  # this pads a path that is still running
        rows = np.arange(len(times))[:, None]
        result = _call_payoff(self.function, times[rows, places], values[rows, places])
        return result if result.ndim == 1 else result[rows, latest]


def refuse_mixing(function: PathFunction, times: Floats, values: Floats) -> None:
    """Refuse a `PathPayoff` whose value on one path depends on the others in its batch."""

    def on(paths: slice) -> Floats:
        return payoff_values(function, times[paths].copy(), values[paths].copy())[:_PATHS_APART]

    among, apart = on(slice(None)), on(slice(_PATHS_APART))
    differs = np.abs(among - apart).max() > SAME * np.abs(among).max()
    # A function that draws its own random numbers differs between calls, and is allowed.
    if differs and (on(slice(_PATHS_APART)) == apart).all():
        raise ValueError(
            "PathPayoff's f mixes the paths: its value on one changes with the others in the "
            "batch. Take sums and extremes along axis=1, as in values.max(axis=1)."
        )


def running_values(function: PathFunction, times: Floats, values: Floats) -> Floats:
    """Return a `PathPayoff`'s value at every node, and refuse one that gives only a final value."""
    result = _call_payoff(function, times, values)
    if result.ndim == 1:
        raise ValueError(
            "PathPayoff's f returned one number per path, but this job needs one per node: "
            f"return shape {times.shape}, as np.maximum.accumulate(values, axis=1) does."
        )
    return result


def feature_values(
    features: PathFunction | Sequence[PathFunction], times: Floats, values: Floats
) -> Floats:
    """Return the user's regression features, shaped (n_paths, n_nodes, n_features)."""

    def stacked(t: Floats, x: Floats) -> Any:
        found = features(t, x) if callable(features) else [f(t, x) for f in features]
        if isinstance(found, list | tuple):
            return np.stack(np.broadcast_arrays(*found), axis=-1)
        return found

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
    """Refuse a function that is not adapted.

    Each path is given another's future, from each of many nodes on. The function's values before
    that node must stay the same.
    """
    before = evaluate(times.copy(), values.copy())
    tolerance = _ROUNDING * np.abs(before).max()
    width, end = times.shape[1], times[:, -1:]
    for cut in np.unique(np.linspace(1, width - 1, _CUTS).astype(int)) if width > 1 else ():
        new_times, new_values, now = times.copy(), values.copy(), times[:, cut - 1 : cut]
        going = now[:, 0] < end[:, 0]
        new_values[going, cut:] = np.roll(values, 1, axis=0)[going, cut:]
        if random_times:  # later times are part of the future too
            share = (times[going, cut:] - now[going]) / (end - now)[going]
            new_times[going, cut:] -= share * (1 - share) * (end - now)[going] / 2
        change = np.abs(evaluate(new_times, new_values) - before)[:, :cut]
        if change.max() > tolerance:
            raise ValueError(
                f"{name} looks ahead: its value at node {np.nonzero(change > tolerance)[1].min()} "
                f"changes with the path after node {cut - 1}. Use only the path so far, as in "
                "np.maximum.accumulate(values, axis=1)."
            )
