"""Finds where functions kink, jump or spike: exactly if they are traced, and else by sampling."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._base.checks import TINY, Floats
from .fields import Field

Function = Callable[[Floats], Floats]

ROUNDING = 1e-11  # points, or values, that are this near for their size count as equal
_BISECTIONS = 40  # enough to locate a break to within ROUNDING
_SHARPER = 3  # a function bends this many times more at a break than two cells to one side of it
_VALUE_ROUNDING = 1e-15  # the relative rounding error of a function's value
_QUARTERS = 4  # a bracket is cut in four, so that it has three overlapping halves to choose from
_SHARPNESS_ROUND = 8  # after this many bisections, a smooth bend has all but gone
_SEARCH_TIMES = 2**14  # how many times are sampled: more than one a day, for 40 years
_GAP_HALVINGS = 32  # after this many halvings of a gap between those, a double cannot resolve it
_SPAN_FRACTIONS = np.arange(256) / 256  # where a variance is sampled for its rough mean
_SPIKE_RATIO = 3  # a variance that peaks this many times above its mean gets dates of its own
_DATES_PER_DOUBLING = 2  # it gets this many each time that it doubles


def distinct(places: Floats, size: float) -> Floats:
    """Return the points sorted, without those that differ from the one before only by rounding."""
    places = np.sort(places)
    return places[np.diff(places, prepend=-np.inf) > ROUNDING * (np.abs(places) + size)]


def hidden_breaks(function: Function, worth: Function, grid: Floats) -> Floats:
    """Return the kinks and jumps that a grid reveals in a function that can only be sampled.

    A cell that bends much more than its neighbours is narrowed by bisection. Slopes are taken
    against `worth` of the points.
    """

    def turns(places: Floats) -> Floats:
        """Return the change of slope at each inner point, less what rounding could explain."""
        values, steps = function(places), np.diff(worth(places)).clip(TINY)
        noise = (_VALUE_ROUNDING * np.abs(values[..., 1:]) + TINY) / steps
        change = np.abs(np.diff(np.diff(values) / steps))
        return np.asarray(change - noise[..., 1:] - noise[..., :-1])

    grid_turns = turns(grid)
    bends = np.pad(grid_turns.clip(0) / (worth(grid[2:]) - worth(grid[:-2])).clip(TINY), 2, "edge")
    (suspects,) = np.nonzero(bends[2:-2] > _SHARPER * np.minimum(bends[:-4], bends[4:]))
    low, high, rows = grid[suspects], grid[suspects + 2], np.arange(len(suspects))
    sharp = np.ones(len(suspects), bool)
    for attempt in range(_BISECTIONS if len(suspects) else 0):  # keep the half that turns most
        places = np.linspace(low, high, _QUARTERS + 1, axis=1)
        bracket_turns = turns(places)
        low, high = (places[rows, bracket_turns.argmax(axis=1) + side] for side in (0, 2))
        if attempt == _SHARPNESS_ROUND:
            sharp = bracket_turns.max(axis=1) > grid_turns[suspects] / _SHARPER**2
    return np.asarray(high[sharp])


def all_breaks(
    field: Field, t: float | Floats, x: float | Floats, worth: Function = np.asarray
) -> Floats:
    """Return the kinks and jumps of a field's functions, along whichever of t and x is an array."""

    def one(k: int, places: Floats) -> Floats:
        return np.asarray((field(t, places) if np.ndim(x) else field(places, x))[k])

    grid, count = np.asarray(x if np.ndim(x) else t), len(field) if field.opaque else 0
    with np.errstate(all="ignore"):
        hidden = [hidden_breaks(partial(one, k), worth, grid) for k in range(count)]
    return np.concatenate([field.breaks(t, x), *hidden])


def sudden_times(field: Field, start: float, end: float, places: list[float]) -> Floats:
    """Return the times at which the functions kink or jump, or the first of them, a vol, spikes.

    These should be nodes of the clock. The search is at the values of x in `places`. A jump that
    moves with x is not a true date, but does no harm as one.
    """
    if field.steady:
        return np.empty(0)
    times = np.linspace(start, end, _SEARCH_TIMES)
    break_times = [all_breaks(field, times, x) for x in places]
    variances = np.nan_to_num(field(times, places[0])[0], posinf=0, neginf=0) ** 2
    if variances.max() > _SPIKE_RATIO * variances.mean():
        doublings = np.log2(np.maximum(variances / np.median(variances).clip(TINY), 1))
        break_times.append(times[1:][np.diff(np.round(_DATES_PER_DOUBLING * doublings)) != 0])
    return distinct(np.concatenate(break_times), end)


def unresolved_share(field: Field, marks: Floats, x: float) -> float:
    """Return the share of a vol's variance that the search for spikes has passed over.

    That share comes just before one of the times `marks`. The vol is the first function, at x.
    """
    if field.steady:
        return 0.0
    span = marks[-1] - marks[0]
    gaps = span / _SEARCH_TIMES / 2.0 ** np.arange(_GAP_HALVINGS)
    variances = field(np.maximum(marks[1:, None] - gaps, marks[0]), x)[0] ** 2
    hidden = np.nansum(np.maximum(variances - variances[:, :1], 0) * gaps)
    seen = span * np.nanmean(field(marks[0] + span * _SPAN_FRACTIONS, x)[0] ** 2)
    return float(hidden / (hidden + seen)) if 0 < hidden < np.inf else 0.0
