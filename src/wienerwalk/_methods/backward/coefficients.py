"""Checks on a model's own formulas, for the errors that halving a mesh would not show.

Steps that all fall on the same phase of a seasonal vol agree with each other, and are all wrong. So
are meshes that all put the mass which gathers where a vol vanishes a little to one side of that
place.
"""

import numpy as np

from ..._base.checks import Counts, Floats
from ..._base.mistakes import Unsupported
from .generators import Market

_PLACES = 7  # at which the coefficients are integrated over time, within three standard deviations
_TIMES = 2**14  # for that, in all the time left
_FEWEST_TIMES = 64  # and at least in each interval
_MISSED = 2e-6  # the most of those integrals that the extrapolated steps may miss
_DOUBLINGS = 7  # the most times that an interval's steps are doubled to achieve that

_SCANNED, _REACH = 2048, 6.0  # the points at which a vol is tried, within these standard deviations
_SLICES = 8  # about so many times at which it is
_VANISHED = 1e-6  # of the largest vol nearby
_ABRUPT = 0.05  # of that, beside a point where it has vanished
_TOO_NEAR = 0.01  # of the scan's length, from such a point to a jump or a kink of the payoff


def steps_that_follow(market: Market, steps: Counts) -> Counts:
    """Return each interval's steps, doubled until their midpoints show the coefficients' means."""
    if market.field.steady:
        return steps
    dates, places = market.motion.dates, market.evenly(_PLACES, 3)[:, None]
    gaps = np.diff(dates)

    def integrals(counts: Counts) -> Floats:
        """Return those of the variance, the carry and any rate, at each place, in each interval."""
        firsts, lengths = counts.cumsum() - counts, np.repeat(gaps / counts, counts)
        values = market.field(dates[0] + lengths.cumsum() - lengths / 2, places)
        values[0] **= 2
        return np.add.reduceat(values * lengths, firsts, axis=2)

    def extrapolated(counts: Counts) -> Floats:
        return (4 * integrals(2 * counts) - integrals(counts)) / 3

    # An odd count shares no phase with the steps, which are cut in halves.
    truths = extrapolated((_TIMES * gaps / gaps.sum()).astype(np.intp).clip(_FEWEST_TIMES) | 1)
    variance = truths[0].sum(axis=1).max()
    scales = np.array([variance, np.sqrt(variance), 1])[: len(truths), None, None]
    for _ in range(_DOUBLINGS):
        misses = (np.abs(extrapolated(2 * steps) - truths) / scales).max(axis=(0, 1))
        if misses.sum() <= _MISSED:
            return steps
        steps = np.where(misses > _MISSED / len(steps), 2 * steps, steps)
    raise Unsupported("the coefficients change too quickly in time")


def require_no_atom(market: Market, breaks: Floats) -> None:
    """Raise `Unsupported` if the vol vanishes abruptly, or beside one of the payoff's `breaks`."""
    if market.problem.description.formulas is None:
        return
    motion, scan = market.motion, market.evenly(_SCANNED, _REACH)
    middles = (motion.dates[1:] + motion.dates[:-1]) / 2
    vols = np.abs(market.field(middles[:: 1 + len(middles) // _SLICES, None], scan)[0])
    distances = motion.distance(scan)
    largest = vols[:, np.abs(distances) <= 1].max(axis=1, keepdims=True)
    vanished, lively = vols < _VANISHED * largest, vols > _ABRUPT * largest
    if (vanished[:, 1:] & lively[:, :-1] | vanished[:, :-1] & lively[:, 1:]).any():
        raise Unsupported("the vol drops to 0 where paths can go")
    ends = motion.distance(np.array([market.low, market.high]))
    gathers = np.append(distances[vanished.any(axis=0)], ends[np.abs(ends) < _REACH])
    apart = np.abs(motion.distance(breaks)[:, None] - gathers)
    if (apart < _TOO_NEAR * np.ptp(distances)).any():
        raise Unsupported("the payoff jumps or kinks where the vol vanishes, and paths may gather")
