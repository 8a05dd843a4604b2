"""Adaptive piecewise linear approximation of a reward, with kinks and jumps at the pieces' ends."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.checks import Counts, Floats
from ..._base.mistakes import Unsupported
from ..._graph.passes.breaks import ROUNDING

Function = Callable[[Floats], Floats]

_STRAIGHT = 2e-6  # a piece may miss by this share of the function's size: far less than any bracket
_SAMPLES = np.linspace(0, 1, 9)  # the shares of a piece at which it is compared with the function
# A smooth function or a kink misses by less than this times the largest miss at the samples.
_BETWEEN_SAMPLES = 1.5
_ROUNDS = 40  # a piece that still misses after this many rounds of halving holds a jump
_MOST_PIECES = 2**16  # a payoff that needs more in one round is refused


class Pieces(NamedTuple):
    """A function that is piecewise linear in the asset's value, its *worth*.

    On the piece up to each of the coordinates `ends`, the true function is within `slacks` of
    intercepts + slopes * worth.
    """

    ends: Floats
    intercepts: Floats
    slopes: Floats
    slacks: Floats

    def at(self, pieces: Counts, worth: Floats) -> Floats:
        """Return the values of the lines of these pieces."""
        return self.intercepts[pieces] + self.slopes[pieces] * worth


def straighten(
    function: Function, worth: Function, grid: Floats, breaks: Floats, weights: Floats
) -> Pieces:
    """Approximate a function by linear pieces between the grid's ends, halving those that miss.

    A straight stretch between two `breaks` is one piece. The `weights`, up to 1, say roughly how
    much the function matters at each point of the grid.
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
            piece_of = np.searchsorted(high, grid[1:-1])
            misses = pieces.at(piece_of, worth(grid[1:-1])) - values[1:-1]
            clear = np.minimum(grid[1:-1] - low[piece_of], high[piece_of] - grid[1:-1]) > size / 2
            bent = np.abs(misses) > ROUNDING**0.75 * (np.abs(values[1:-1]) + typical)
            good = pieces.slacks <= ROUNDING**0.75 * (sizes + typical)
            good[piece_of[clear & bent]] = False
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
            raise Unsupported("the payoff bends in too many places")
    table = np.concatenate(done)
    if not np.isfinite(table).all():
        raise Unsupported("the payoff is not finite on the mesh")
    return Pieces(*table[table[:, 0].argsort()].T)


def _fit(
    function: Function, worth: Function, low: Floats, high: Floats, size: float
) -> tuple[Pieces, Floats]:
    """Return the chord on each interval, and the function's least absolute value there.

    The samples keep just inside each interval, so that a jump at its end does not count.
    """
    margin = np.minimum(ROUNDING * (np.abs(low) + np.abs(high) + size), (high - low) / 4)
    places = (low + margin)[:, None] + (high - low - 2 * margin)[:, None] * _SAMPLES
    worths, values = worth(places), function(places)
    if not np.isfinite(values).all():
        raise Unsupported("the payoff is not finite on the mesh")
    spans = worths[:, -1] - worths[:, 0]
    slopes = (values[:, -1] - values[:, 0]) / np.where(spans > 0, spans, np.inf)
    # Take the intercept from the end that is nearer to 0, since a huge worth would swamp it.
    near = np.where(np.abs(worths[:, 0]) < np.abs(worths[:, -1]), 0, -1), np.arange(len(low))
    intercepts = values.T[near] - slopes * worths.T[near]
    lines = slopes[:, None] * worths
    misses = np.abs(intercepts[:, None] + lines - values) - ROUNDING * np.abs(lines)
    slacks = _BETWEEN_SAMPLES * misses.max(axis=1).clip(0)
    return Pieces(high, intercepts, slopes, slacks), np.abs(values).min(axis=1)
