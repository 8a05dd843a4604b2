"""The fences pass: the states that continuous barriers make, and what touching each leads to.

A state is a row that begins with a flag for each barrier, which is 1 while that is untouched. The
barriers' `levels` are shaped (2, barriers), for below and above, and are infinite where there is
none.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.checks import Counts, Floats
from .stages import TooManyStates, distinct_rows

_INWARDS = np.array([[1], [-1]])  # the direction from the barriers below, and from those above


class Fences(NamedTuple):
    """The barriers of some sorted states. States with the same flags form a group.

    Attributes:
        starts: each group's first state, and then the number of states.
        levels: each group's nearest barrier below and above, shaped (2, groups).
        touched: the state after touching each of those, or -1 if none, shaped (2, states).
        rebates: what those touches pay, shaped (2, groups).
    """

    starts: Counts
    levels: Floats
    touched: Counts
    rebates: Floats


def with_touched(states: Floats, periods: Sequence[Floats], most: int) -> Floats:
    """Return these states and all that touches lead to, under any of several periods' levels.

    They are sorted, so that each comes after those that it leads to.
    """
    count = -1
    while count < len(states):
        count, after = len(states), (_touch(states, levels)[1] for levels in periods)
        states, _ = distinct_rows(np.vstack([states, *(rows for sides in after for rows in sides)]))
        if len(states) > most:
            raise TooManyStates(f"its barriers make over {most:,} states")
    return states


def fences_of(states: Floats, levels: Floats, rebates: Floats) -> Fences:
    """Return the fences of states from `with_touched`, given each barrier's rebate."""
    (nearest, after), count = _touch(states, levels), len(states)
    _, numbers = distinct_rows(np.vstack([states, *after]))
    touched = np.where(np.isfinite(nearest), numbers[count:].reshape(2, count), -1)
    changes = np.diff(states[:, : len(rebates)], axis=0, prepend=-1).any(axis=1)
    is_first = changes | (np.arange(count) == 0)
    paid = ((states - after)[:, is_first, : len(rebates)] * rebates).sum(axis=2)
    return Fences(np.append(np.flatnonzero(is_first), count), nearest[:, is_first], touched, paid)


def _touch(states: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Return each state's nearest barrier on each side, and the state after touching that."""
    n_flags, inwards = levels.shape[1], (levels * _INWARDS)[:, None]
    nearest = np.where(states[:, :n_flags] > 0, inwards, -np.inf).max(axis=2, initial=-np.inf)
    after = np.tile(states, (2, 1, 1))
    after[:, :, :n_flags] *= (inwards < nearest[:, :, None]) | (inwards == -np.inf)
    return nearest * _INWARDS, after
