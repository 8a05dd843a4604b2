"""Keys for the random streams. Paths with different keys are independent."""

import os
from enum import IntEnum
from typing import Any

import numpy as np

from . import checks

_MULTIPLIER = 0xD1342543DE82EF95  # Steele and Vigna's, for a congruential generator on 64 bits


class Purpose(IntEnum):
    """What a call needs paths for, apart from those that it reports on."""

    TRAINING = 1
    PILOT = 2
    NESTED_RULE = 3
    NESTED_OUTER = 4
    STARTING_PRICE = 5
    INNER_RATIOS = 6
    NARROWING = 11


def draw_key(rng: Any) -> int:
    """The 64 bits from which all of a call's streams follow."""
    if rng is None:
        return int.from_bytes(os.urandom(8))
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ValueError(
            "rng must be None, a non-negative integer or a numpy.random.Generator, "
            f"but got {checks.brief(rng)}."
        ) from None
    return int(generator.integers(2**64, dtype=np.uint64))


def subkey(key: int, purpose: Purpose | int) -> int:
    """A key for a purpose, or for one of many paths. The engine hashes keys, so they need only
    differ."""
    return (key * _MULTIPLIER + purpose + 1) % 2**64
