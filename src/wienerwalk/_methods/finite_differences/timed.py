"""Rewards that depend on time: whether one does, and whether a mesh can follow it.

A mesh needs a point or a row at each jump of the reward. So a jump must stand still, at one value
or at one time, though its size may change.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._base.checks import TINY, Flags, Floats
from ..._base.mistakes import Unsupported
from ..._graph.passes.breaks import ROUNDING, all_breaks
from ..._graph.passes.fields import Field
from .motions import Motion

_TIMES_TRIED = 2049  # besides the dates
_DENSE_TIMES = 36_001  # at which breaks and brief peaks are sought: round dates are among them
_MOST_ROWS = 3000  # that those may add to a table
_POINTS_TRIED = 128  # about how many points are checked at each of those times
_SLICES = 9  # the times at which it is searched along the value, and the values along time
_BESIDE = 1e-9  # of the typical size: a break's two sides are read this far from it
_AROUND = np.c_[[-1e4, -1, 0, 1, 1e4]]  # multiples of that, which show its slopes too
_LEAST_TURN = 1e-3  # of a slope, at a kink
_LEAST_JUMP = 1e-4  # of the reward's size: a square root rises less than this across a break

Line = tuple[Callable[[Floats], Floats], Floats]
"""The reward along one time or one place, and its breaks there."""


def ignores_time(field: Field, dates: Floats, grid: Floats) -> bool:
    """Return whether the field equals its value at the horizon wherever it is tried.

    It is tried on every date and at evenly spaced times, each on a different subset of the grid.
    """
    last, times = field(dates[-1], grid)[0], np.linspace(dates[0], dates[-1], _TIMES_TRIED)
    for tried in (dates, times):
        stride = max(1, len(tried) * len(grid) // (_TIMES_TRIED * _POINTS_TRIED))
        places = np.arange(0, len(grid), stride) + np.arange(len(tried))[:, None]
        places %= len(grid)
        if (field(tried[:, None], grid[places])[0] != last[places]).any():
            return False
    return True


def standing_breaks(
    field: Field, motion: Motion, grid: Floats, size: float
) -> tuple[Floats, Floats]:
    """Return the times at which the reward jumps or peaks, and the coordinates where it does.

    Raise `Unsupported` if it jumps anywhere else. `size` is that of a typical move.
    """
    times = np.linspace(motion.dates[0], motion.dates[-1], _DENSE_TIMES)
    slices = times[:-1][:: len(times) // _SLICES]
    places = np.unique(motion.coordinate(np.linspace(-3, 3, _SLICES)).clip(grid[0], grid[-1]))
    least, moment = _LEAST_JUMP * np.abs(field(slices[:, None], places)).max(), _BESIDE * times[-1]
    in_time: list[Line] = [(partial(field, x=x), all_breaks(field, times, x)) for x in places]
    dates = np.add.outer(_standing(in_time, times, moment, least), [-moment, 0, moment]).ravel()
    ends = times[[0, -1], None]
    inside = ends + np.c_[[moment, -moment]]
    jumps_at_ends = (np.abs(field(ends, places) - field(inside, places))[0] > least).any(axis=1)
    bends = _at_bends(field(times[:, None], places)[0], least)
    rows = np.concatenate([dates, inside[jumps_at_ends, 0], times[1:-1][bends]])
    if len(rows) > _MOST_ROWS:
        raise Unsupported("the payoff changes suddenly at too many times")
    in_space: list[Line] = [
        (partial(field, t), all_breaks(field, t, grid, motion.worth)) for t in slices
    ]
    return rows, _standing(in_space, grid, _BESIDE * size, least)


def _at_bends(rewards: Floats, tolerance: float) -> Flags:
    """Return which of some even times keep the chords between them within this of any peak."""
    bends = (-np.diff(rewards, 2, axis=0)).max(axis=1).clip(0)
    needed = np.sqrt(bends / (8 * tolerance + TINY)).clip(max=1)
    return np.asarray(np.diff(np.floor(needed.cumsum()), prepend=0) > 0)


def _standing(lines: list[Line], grid: Floats, beside: float, least: float) -> Floats:
    """Return the jumps and the concave kinks that are found at one place on several lines."""
    found, jumps = [], []
    for along, all_found in lines:
        breaks = np.sort(all_found[all_found < grid[-1] - 2 * beside])
        breaks = breaks[np.diff(breaks, prepend=grid[0] + beside) > beside]
        last_before = np.nextafter(breaks, -np.inf)  # where an equality may hold
        breaks = np.where(along(last_before)[0] > along(breaks)[0], last_before, breaks)
        before, below, at, above, after = along(breaks + beside * _AROUND)[0]
        is_jump = np.ptp([below, at, above], axis=0) > least + _LEAST_JUMP * np.abs(above)
        rise, next_rise = below - before, after - above
        is_concave = rise - next_rise > _LEAST_TURN * np.abs(rise) + ROUNDING * np.abs(at)
        found += breaks[is_jump | is_concave].tolist()
        jumps += breaks[is_jump].tolist()
    standing = np.sort(found)[1:][np.diff(np.sort(found)) < beside]
    if any(np.abs(standing - x).min(initial=np.inf) > beside for x in jumps):
        raise Unsupported("the payoff has a jump that moves")
    return np.asarray(standing[np.diff(standing, prepend=-np.inf) > beside])


def missed_between(field: Field, rows: Floats, places: Floats) -> float:
    """Return the most that the reward exceeds its chord between two of a table's times."""
    dense, missed = np.linspace(rows[0], rows[-1], _DENSE_TIMES), 0.0
    for x in places.tolist():
        breaks = all_breaks(field, dense, x)
        times = np.concatenate([dense, breaks, np.nextafter(breaks, 0)])
        at_rows, cells = field(rows, x)[0], rows[1:-1].searchsorted(times)
        is_instant = np.diff(rows)[cells] < 2 * _BESIDE * rows[-1]  # so both ends are on offer
        better_ends = np.maximum(at_rows[cells], at_rows[cells + 1])
        chords = np.where(is_instant, better_ends, np.interp(times, rows, at_rows))
        missed = max(missed, float(np.nanmax(field(times, x)[0] - chords)))
    return missed


def at_best(field: Field, times: Floats, x: Floats, sides: Floats) -> Floats:
    """Return the reward, or where a distance in `sides` is not 0, that of the better side."""
    rewards, (jumps,) = field(times, x)[0], np.nonzero(sides)
    for side in (-1, 1):
        beside = field(times, x[:, jumps] + side * sides[jumps])[0]
        rewards[:, jumps] = np.fmax(rewards[:, jumps], beside)
    if not np.isfinite(rewards).all():
        raise Unsupported("the payoff is not finite on the mesh")
    return np.asarray(rewards)
