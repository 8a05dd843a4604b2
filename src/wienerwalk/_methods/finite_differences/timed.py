"""Rewards that depend on time: whether one does, and whether a mesh can follow it.

A mesh needs a point at each jump of the reward. So a jump must stand still, though its size may
change.
"""

import numpy as np

from ..._base.checks import Floats
from ..._base.mistakes import Unsupported
from ..._graph.passes.breaks import all_breaks
from ..._graph.passes.fields import Field
from .motions import Motion

_TIMES_TRIED = 2049  # besides the dates
_POINTS_TRIED = 128  # about how many points are checked at each of those times
_SLICES = 9  # the times at which it is searched along the value, and the values along time
_BESIDE = 1e-9  # of the typical size: a break's two sides are read this far from it
_LEAST_JUMP = 1e-4  # of the reward's size: a square root rises less than this across a break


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


def standing_breaks(field: Field, motion: Motion, grid: Floats, size: float) -> list[float]:
    """Return the coordinates at which the reward jumps, or has a concave kink, at several times.

    Raise `Unsupported` if it jumps anywhere else. `size` is that of a typical move.
    """
    times, beside = np.linspace(motion.dates[0], motion.dates[-1], _TIMES_TRIED), _BESIDE * size
    slices = times[:-1][:: len(times) // _SLICES]
    places = motion.coordinate(np.linspace(-3, 3, _SLICES)).clip(grid[0], grid[-1])
    least = _LEAST_JUMP * np.abs(field(slices[:, None], places)).max()
    for x in places.tolist():
        moment = _BESIDE * times[-1]
        breaks = all_breaks(field, times, x)
        breaks = breaks[(times[0] + moment < breaks) & (breaks < times[-1] - moment)]
        if (np.abs(field(breaks + moment, x) - field(breaks - moment, x)) > least).any():
            raise Unsupported("the payoff jumps in time")
    found, jumps = [], []
    for t in slices.tolist():
        breaks = all_breaks(field, t, grid, motion.worth)
        breaks = breaks[(grid[0] + beside < breaks) & (breaks < grid[-1] - beside)]
        before, below, above, after = field(t, breaks + beside * np.c_[[-1e4, -1, 1, 1e4]])[0]
        is_jump = np.abs(above - below) > least + _LEAST_JUMP * np.abs(above)
        found += breaks[is_jump | (after - above < below - before)].tolist()
        jumps += breaks[is_jump].tolist()
    standing = np.sort(found)[1:][np.diff(np.sort(found)) < beside]
    if any(np.abs(standing - x).min(initial=np.inf) > beside for x in jumps):
        raise Unsupported("the payoff has a jump that moves")
    return standing[np.diff(standing, prepend=-np.inf) > beside].tolist()  # type: ignore[no-any-return]


def at_best(field: Field, times: Floats, x: Floats, sides: Floats) -> Floats:
    """Return the reward, or where a distance in `sides` is not 0, that of the better side."""
    rewards, (jumps,) = field(times, x)[0], np.nonzero(sides)
    for side in (-1, 1):
        beside = field(times, x[:, jumps] + side * sides[jumps])[0]
        rewards[:, jumps] = np.fmax(rewards[:, jumps], beside)
    if not np.isfinite(rewards).all():
        raise Unsupported("the payoff is not finite on the mesh")
    return np.asarray(rewards)
