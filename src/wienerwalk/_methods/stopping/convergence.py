"""Estimates how far a figure still is from its limit, from three or more resolutions.

If each refinement leaves the share r of the error, and the last changed the figure by d, then the
changes to come add up to d r / (1 - r). This is the error estimate of Richardson extrapolation,
with r measured from the last two changes.
"""

import itertools
from collections.abc import Sequence

_SLOWEST = 0.75  # the largest r that is believed, unless the method is known to be slower
_CAUTION = 1.5  # a safety factor on the error, since r is itself measured


def barely_shrinks(figures: Sequence[float], fastest: float, noise: float) -> bool:
    """Return whether the last two changes clearly go one way, and fall too slowly to sum."""
    before, last = (b - a for a, b in itertools.pairwise(figures[-3:]))
    one_way = before * last > 0 and abs(before) > noise
    return one_way and abs(last) - noise > max(_SLOWEST, fastest) * (abs(before) + noise)


def remaining_error(figures: Sequence[float], fastest: float, noise: float = 0.0) -> float:
    """Return an estimate of the last figure's distance from the limit.

    Each refinement leaves at least the share `fastest` of the error. Two figures can agree by
    chance, so earlier changes count too. Any change may be off by `noise`.
    """
    changes = [abs(b - a) for a, b in itertools.pairwise(reversed(figures))]
    last, before = changes[:2]
    rate = max(fastest, min((last - noise) / (before + noise), _SLOWEST) if before + noise else 0)
    size = max(last + noise, *(change * fastest**age for age, change in enumerate(changes)))
    return _CAUTION * size * rate / (1 - rate)
