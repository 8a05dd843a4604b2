"""Writes fractional Brownian motion into a program, as a model's value or as its noise.

On a grid it is sampled exactly, by the Cholesky factor of its covariance, given any observations.
On a skeleton, `projections` builds it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import TINY, Floats
from .._core import linalg
from .._graph.fused import volterra
from .._graph.nodes import ARRIVED, Node, where
from .._graph.passes.lower import indices
from .._graph.program import Feature, Program
from . import projections

MOST_GRID_DATES = 4096  # a path on a grid costs the square of its number of dates
_MOST_DEFAULT_DATES = 1024  # the factor of a finer grid's covariance would take seconds

LOOK_AHEADS = ((0.15, 1.0), (0.0, 0.6), (1.0, 0.4), (0.04, 0.0), (0.45, 0.0))
"""A regression sees the change that is expected over each of these shares of the time left, and
over at least one step. Each comes with its priority."""


class Observed(NamedTuple):
    """The times after 0 at which fBm has been seen, and its values then."""

    times: tuple[float, ...] = ()
    values: tuple[float, ...] = ()


NOTHING = Observed()


def described(hurst: float) -> dict[str, Any]:
    """Return the fields of a `Description` that come with this noise."""
    rest = {"markov": False, "observable": False, "fractional": True}
    return rest | {"regularity": hurst, "most_steps": _MOST_DEFAULT_DATES}


def build(program: Program, hurst: float, seen: Observed = NOTHING) -> tuple[Node, list[Feature]]:
    """Return a state for fBm, and its features. If nothing is `seen`, it starts afresh just now."""
    if program.on_grid:
        x, forecast = _on_grid(program, hurst, seen)
    elif seen.times:
        raise ValueError(
            "FractionalBrownian cannot go on from a history on a Skeleton, whose exits are those "
            "of a Brownian motion that the history does not show. Use a Grid, or a plain horizon."
        )
    else:
        x, forecast = projections.build(program, hurst)
    return x, [Feature(forecast(share) - x, priority) for share, priority in LOOK_AHEADS]


def _on_grid(
    program: Program, hurst: float, seen: Observed
) -> tuple[Node, Callable[[float], Node]]:
    dates, past = program.dates, int(program.dates.searchsorted(program.start, "right"))
    if (count := len(dates) - past + len(seen.times)) > MOST_GRID_DATES:
        raise ValueError(
            f"fBm on a Grid costs steps² a path, and allows {MOST_GRID_DATES} steps and past "
            f"observations, not {count}. Use fewer, or a Skeleton."
        )
    origin = 0.0 if seen.times else program.start
    means, loadings = conditional_law(hurst, tuple((dates[past:] - origin).tolist()), seen)
    step = volterra.Forecasts(np.pad(loadings, (past, 0)) if past else loadings)
    starts = np.pad(means, (past, 0)).tolist() if seen.times else ()
    forecasts = program.fuse(program.state(0, len(dates)), step, *program.increments, starts=starts)
    x, now, last = program.state(0), np.arange(len(dates)), len(dates) - 1
    value = Node(volterra.Pick(indices(now)), forecasts)
    program.update(x, where(ARRIVED, value, program.previous(x)), idles=True)

    def forecast(share: float) -> Node:
        ahead = np.minimum(now + 1 + np.ceil(share * (last - now)), last)
        return Node(volterra.Pick(indices(ahead)), forecasts)

    return x, forecast


@lru_cache(maxsize=16)
def conditional_law(
    hurst: float, dates: tuple[float, ...], seen: Observed
) -> tuple[Floats, Floats]:
    """Return fBm's means at these later dates, and its move at each (column) per unit of each of
    B's increments (row).
    """
    t, past = np.array(seen.times + dates), len(seen.times)
    factor = np.add.outer(t ** (2 * hurst), t ** (2 * hurst))
    factor -= np.abs(np.subtract.outer(t, t)) ** (2 * hurst)
    factor /= 2
    linalg.cholesky(factor)
    known = surprises(factor[:past, :past].T, np.array([seen.values]))
    steps = np.maximum(np.diff(t, prepend=0)[past:], TINY)
    loadings = np.ascontiguousarray((factor[past:, past:] / np.sqrt(steps)).T)
    return (factor[past:, :past] * known).sum(axis=1), loadings


def surprises(loadings: Floats, values: Floats) -> Floats:
    """Return the draws that give each row of values through these loadings, by substitution."""
    draws = values.copy()
    for k in range(n := draws.shape[1]):
        draws[:, k] /= loadings[k, k] or math.inf
        draws[:, k + 1 :] -= draws[:, k, None] * loadings[k, k + 1 : n]
    return draws
