"""Finds where functions kink, jump or spike: exactly if they are traced, and else by sampling."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._base.checks import TINY, Floats
from .fields import Field

Function = Callable[[Floats], Floats]

ROUNDING = 1e-11  # places this near, for their size, are one; values this near are equal
_ROUNDS = 40  # of halving, which leave a break within that
_SHARPER = 3  # a function bends this many times more at a break than two cells to one side of it
_NOISE = 1e-15  # the rounding of a function's value
_QUARTERS, _TELLING = 4, 8  # after that many halvings, a smooth bend has all but gone
_SEARCH_TIMES = 2**14  # at which a function is sampled: more than one a day, for 40 years
_APPROACHES = 32  # halvings of one of those gaps, after which a double cannot tell times apart
_SHARES = np.arange(256) / 256  # of the horizon, at which a variance gives its rough mean
# A variance that peaks this far above its mean gets dates of its own, so many each time it doubles.
_SPIKE, _PER_DOUBLING = 3, 2


def distinct(places: Floats, size: float) -> Floats:
    """Sorted, and without those that differ from the one before only by rounding."""
    places = np.sort(places)
    return places[np.diff(places, prepend=-np.inf) > ROUNDING * (np.abs(places) + size)]


def hidden_breaks(function: Function, worth: Function, grid: Floats) -> Floats:
    """The kinks and jumps of a function that can only be sampled, as far as the grid shows them."""

    def turns(places: Floats) -> Floats:
        """The changes of slope at the inner places, less what rounding could explain."""
        values, steps = function(places), np.diff(worth(places)).clip(TINY)
        noise = (_NOISE * np.abs(values[..., 1:]) + TINY) / steps
        change = np.abs(np.diff(np.diff(values) / steps))
        return np.asarray(change - noise[..., 1:] - noise[..., :-1])

    first = turns(grid)
    bends = np.pad(first.clip(0) / (worth(grid[2:]) - worth(grid[:-2])).clip(TINY), 2, "edge")
    (found,) = np.nonzero(bends[2:-2] > _SHARPER * np.minimum(bends[:-4], bends[4:]))
    low, high, rows = grid[found], grid[found + 2], np.arange(len(found))
    sharp = np.ones(len(found), bool)
    for attempt in range(_ROUNDS if len(found) else 0):  # keep the half that turns most
        places = np.linspace(low, high, _QUARTERS + 1, axis=1)
        now = turns(places)
        low, high = (places[rows, now.argmax(axis=1) + side] for side in (0, 2))
        if attempt == _TELLING:
            sharp = now.max(axis=1) > first[found] / _SHARPER**2
    return np.asarray(high[sharp])


def all_breaks(
    field: Field, t: float | Floats, x: float | Floats, worth: Function = np.asarray
) -> Floats:
    """Of all a field's functions, along whichever of t and x is an array."""

    def one(k: int, places: Floats) -> Floats:
        return np.asarray((field(t, places) if np.ndim(x) else field(places, x))[k])

    grid, count = np.asarray(x if np.ndim(x) else t), len(field) * field.opaque
    with np.errstate(all="ignore"):
        hidden = [hidden_breaks(partial(one, k), worth, grid) for k in range(count)]
    return np.concatenate([field.breaks(t, x), *hidden])


def sudden_times(field: Field, start: float, end: float, places: list[float]) -> Floats:
    """Those that should be nodes, for functions of which the first is a vol, at these values.

    A jump that moves with x is no date, but does no harm as one.
    """
    if field.steady:
        return np.empty(0)
    times = np.linspace(start, end, _SEARCH_TIMES)
    found = [all_breaks(field, times, x) for x in places]
    variances = np.nan_to_num(field(times, places[0])[0], posinf=0, neginf=0) ** 2
    if variances.max() > _SPIKE * variances.mean():
        doublings = np.log2(np.maximum(variances / np.median(variances).clip(TINY), 1))
        found.append(times[1:][np.diff(np.round(_PER_DOUBLING * doublings)) != 0])
    return distinct(np.concatenate(found), end)


def unresolved_share(field: Field, marks: Floats, x: float) -> float:
    """Return the share of a vol's variance that comes so close before one of these times that the
    search for spikes has passed over it. The vol is the first function, at this value."""
    if field.steady:
        return 0.0
    span = marks[-1] - marks[0]
    gaps = span / _SEARCH_TIMES / 2.0 ** np.arange(_APPROACHES)
    variances = field(np.maximum(marks[1:, None] - gaps, marks[0]), x)[0] ** 2
    hidden = np.nansum(np.maximum(variances - variances[:, :1], 0) * gaps)
    seen = span * np.nanmean(field(marks[0] + span * _SHARES, x)[0] ** 2)
    return float(hidden / (hidden + seen)) if 0 < hidden < np.inf else 0.0
