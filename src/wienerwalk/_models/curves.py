"""Parameters that may change with time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Floats
from .._base.labels import by_time

_LARGEST = 1e3  # of a rate or a vol: the exponential of more overflows within a year


@dataclass(frozen=True, init=False)
class Curve:
    """A parameter that is `values[i]` up to `times[i]`, and keeps its last value after that.

    The values are instantaneous: forward rates, not zero rates, and forward volatilities, not
    implied ones.
    """

    times: tuple[float, ...]
    values: tuple[float, ...]

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        ends = checks.times("times", times)
        levels = checks.array("values", by_time(values, times))
        if levels.shape != (len(ends),):
            raise ValueError(
                f"values must have one entry for each of the {len(ends)} times, "
                f"but has shape {levels.shape}."
            )
        if ends[0] == 0:
            raise ValueError("times must be greater than 0: each value holds up to its time.")
        checks.store(self, times=ends, values=tuple(levels.tolist()))


Parameter = float | Curve


def check_parameter(name: str, given: object, least: float = -_LARGEST) -> Parameter:
    if not isinstance(given, Curve):
        return checks.real(name, given, least=least, most=_LARGEST)
    for value in given.values:
        check_parameter(name, value, least)
    return given


def knots(*parameters: Parameter) -> tuple[float, ...]:
    """The times at which any of them changes."""
    return tuple(t for p in parameters if isinstance(p, Curve) for t in p.times[:-1])


def value_after(parameter: Parameter, t: ArrayLike) -> Any:
    """An array shaped like t, or for a flat parameter its one number."""
    if not isinstance(parameter, Curve):
        return parameter
    return np.array(parameter.values)[np.searchsorted(parameter.times[:-1], t, side="right")]


def integral(parameter: Parameter, t: ArrayLike) -> Floats:
    """From 0 to t."""
    end = np.asarray(t, dtype=np.float64)
    if not isinstance(parameter, Curve):
        return parameter * end
    starts, values = np.array((0, *parameter.times[:-1])), np.array(parameter.values)
    totals = np.append(0, np.cumsum(np.diff(starts) * values[:-1]))
    piece = np.searchsorted(starts, end, side="right") - 1
    return np.asarray(totals[piece] + values[piece] * (end - starts[piece]))
