"""Times that came as float32 or float16, and so differ from the dates that they stand for."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

NARROW = (np.float16, np.float32)

# The parts of a year that dates are counted in: decimals, months, weeks and days. Coarse ones come
# first, and there are few, so that other dates seldom match by chance.
_PARTS = (4, 10, 12, 52, 100, 252, 360, 365, 365.25, 1000)
# A fraction is tried only if one part spans at least this many of the narrow type's rounding
# errors. Otherwise almost any time would match it.
_STEPS_IN_A_PART = 4
# The relative error of a float32 after a rounding and an operation or two.
SINGLE_ROUNDING = 2.0**-22
# The bits in a float32's significand.
_SINGLE_BITS = 24
# A number of no more bits, such as 0.5 or 365, is round, and says nothing of where it came from.
_ROUND_BITS = 10


def widened(name: str, times: NDArray[Any]) -> NDArray[np.float64]:
    """Return finite float32 or float16 times as the float64 dates that round to them.

    Such dates are simple fractions of a year, such as 0.1 or k / 252. Float32 times that are no
    such fractions keep their values, by which `was_single` recognises them.
    """
    wide = times.astype(np.float64)
    step = float(np.finfo(times.dtype).eps) / 2 * np.abs(wide).max(initial=0)
    for parts in _PARTS:
        if parts * step * _STEPS_IN_A_PART <= 1:
            meant = np.rint(wide * parts) / parts
            if (meant.astype(times.dtype) == times).all():
                return np.asarray(meant)
    if times.dtype == np.float16 and (wide % (1 / _PARTS[0])).any():
        raise ValueError(
            f"{name} came as float16, whose three digits do not tell which times are meant. "
            "Compute times in float64."
        )
    return wide


def was_single(times: ArrayLike) -> NDArray[np.bool_]:
    """Return which times have just a float32's digits, as one float64 in 500 million does."""
    digits = np.frexp(times)[0]
    return np.asarray((digits * 2**_SINGLE_BITS % 1 == 0) & (digits * 2**_ROUND_BITS % 1 != 0))
