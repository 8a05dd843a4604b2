"""Keys for the random streams. Paths with different keys are independent."""

import hashlib
import os
from enum import Enum, auto
from typing import Any

import numpy as np

from . import checks


class Purpose(Enum):
    """What a call needs paths for, apart from those that it reports on."""

    FINER_LEVEL = auto()
    SAMPLING_PILOT = auto()
    CHECK = auto()
    TRAINING = auto()
    TRAINING_PILOT = auto()
    GUIDED_PILOT = auto()
    NARROWING = auto()
    NESTED_RULE = auto()
    NESTED_OUTER = auto()
    INNER_PATHS = auto()
    STARTING_PRICE = auto()


def draw_key(rng: Any) -> int:
    """Return the 64-bit key from which all of a call's random streams are derived."""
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


def subkey(key: int, purpose: Purpose, *numbers: int) -> int:
    """Return the key for a purpose. If the purpose has many samples, the `numbers` pick one.

    The key is a hash of all the arguments, so no choice of numbers leads to another purpose's key,
    except by a collision of the hash.
    """
    name = " ".join(map(str, (key, purpose.name, *numbers)))
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest())
