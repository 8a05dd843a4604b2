"""How far a figure may still be from its limit, judging by three or more resolutions."""

import itertools
from collections.abc import Sequence

_SLOWEST = 0.75  # the most of an error that is believed to be left by a refinement, unless known
_CAUTION = 1.5  # since the rate is itself measured


def barely_shrinks(figures: Sequence[float], fastest: float, noise: float) -> bool:
    """Whether the last two changes clearly go one way, and fall too slowly to be summed."""
    before, last = (b - a for a, b in itertools.pairwise(figures[-3:]))
    one_way = before * last > 0 and abs(before) > noise
    return one_way and abs(last) - noise > max(_SLOWEST, fastest) * (abs(before) + noise)


def remaining_error(figures: Sequence[float], fastest: float, noise: float = 0.0) -> float:
    """Of the last figure. Each refinement leaves at least the share `fastest` of the error.

    The changes to come are summed as a geometric series, at the rate that the last two show. Two
    figures can agree by chance, so earlier changes count too. Any change may be off by `noise`.
    """
    changes = [abs(b - a) for a, b in itertools.pairwise(reversed(figures))]
    last, before = changes[:2]
    rate = max(fastest, min((last - noise) / (before + noise), _SLOWEST) if before + noise else 0)
    size = max(last + noise, *(change * fastest**age for age, change in enumerate(changes)))
    return _CAUTION * size * rate / (1 - rate)
