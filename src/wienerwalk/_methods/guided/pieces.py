"""A function of one variable as straight pieces, with its kinks and jumps at their ends."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.checks import TINY, Floats

Function = Callable[[Floats], Floats]

ROUNDING = 1e-11  # places this near, for their size, are one; values this near are equal
_STRAIGHT = 2e-6  # a piece may miss by this share of the function's size: far less than any bracket
_SAMPLES = np.linspace(0, 1, 9)  # of a piece, at which it is compared with the function
# A smooth function or a kink misses by less than this times the samples' most.
_BETWEEN_SAMPLES = 1.5
_ROUNDS = 40  # of halving, after which a piece that still misses holds a jump
_MOST_PIECES = 2**16
_SHARPER = 3  # a function bends this many times more at a break than two cells to one side of it
_NOISE = 1e-15  # the rounding of a function's value
_QUARTERS, _TELLING = 4, 8  # after that many halvings, a smooth bend has all but gone


class Unsuitable(Exception):
    """This problem is not for finite differences."""


class Pieces(NamedTuple):
    """Up to each of `ends`, the function is within `slacks` of intercepts + slopes * worth."""

    ends: Floats
    intercepts: Floats
    slopes: Floats
    slacks: Floats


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


def straighten(
    function: Function, worth: Function, grid: Floats, breaks: Floats, weights: Floats
) -> Pieces:
    """Between the grid's ends. A stretch between two `breaks` that is straight is one piece.

    The `weights`, up to 1, say roughly how much the function matters at each point of the grid.
    """
    size = float(np.diff(grid).min())
    edges = np.concatenate([grid[:1], breaks, grid[-1:]])
    low, high = edges[:-1], edges[1:]
    values = function(grid)
    typical = float(np.median(np.abs(values[values != 0]))) if values.any() else 0.0
    typical = max(typical, float(np.abs(values * weights).max()))  # a narrow hump is mostly tails
    done = []
    for attempt in range(_ROUNDS):
        pieces, sizes = _fit(function, worth, low, high, size)
        if attempt == 0:  # a long stretch must also be straight on the whole grid
            own = np.searchsorted(high, grid[1:-1])
            misses = pieces.intercepts[own] + pieces.slopes[own] * worth(grid[1:-1]) - values[1:-1]
            clear = np.minimum(grid[1:-1] - low[own], high[own] - grid[1:-1]) > size / 2
            bent = np.abs(misses) > ROUNDING**0.75 * (np.abs(values[1:-1]) + typical)
            good = pieces.slacks <= ROUNDING**0.75 * (sizes + typical)
            good[own[clear & bent]] = False
            pieces.slacks[:] = 0
        else:
            good = (pieces.slacks <= _STRAIGHT * (sizes + typical)) | (attempt == _ROUNDS - 1)
        done.append(np.column_stack(pieces)[good])
        if good.all():
            break
        low, high = low[~good], high[~good]
        cuts = (low + high) / 2 if attempt else grid[~good[np.searchsorted(edges[1:], grid)]]
        cuts = np.setdiff1d(cuts, np.append(low, high))
        low, high = np.sort(np.append(low, cuts)), np.sort(np.append(high, cuts))
        if len(low) > _MOST_PIECES:
            raise Unsuitable
    table = np.concatenate(done)
    if not np.isfinite(table).all():
        raise Unsuitable
    return Pieces(*table[table[:, 0].argsort()].T)


def _fit(
    function: Function, worth: Function, low: Floats, high: Floats, size: float
) -> tuple[Pieces, Floats]:
    """Chords, and the least size of the function on each. They keep just inside their ends."""
    margin = np.minimum(ROUNDING * (np.abs(low) + np.abs(high) + size), (high - low) / 4)
    places = (low + margin)[:, None] + (high - low - 2 * margin)[:, None] * _SAMPLES
    worths, values = worth(places), function(places)
    if not np.isfinite(values).all():
        raise Unsuitable
    spans = worths[:, -1] - worths[:, 0]
    slopes = (values[:, -1] - values[:, 0]) / np.where(spans > 0, spans, np.inf)
    # From the end that is nearer to 0, or a huge worth would swamp the intercept.
    near = np.where(np.abs(worths[:, 0]) < np.abs(worths[:, -1]), 0, -1), np.arange(len(low))
    intercepts = values.T[near] - slopes * worths.T[near]
    lines = slopes[:, None] * worths
    misses = np.abs(intercepts[:, None] + lines - values) - ROUNDING * np.abs(lines)
    slacks = _BETWEEN_SAMPLES * misses.max(axis=1).clip(0)
    return Pieces(high, intercepts, slopes, slacks), np.abs(values).min(axis=1)
