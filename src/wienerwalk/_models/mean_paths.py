"""Brownian motion's mean path within a step of a skeleton, given all that the skeleton shows.

In units of the mesh, B stays in (-1, 1) for a time τ, and is then at y. That is ±1 if it exits, and
anything between if it meets a date. With p for the density of B killed at ±1, its mean at time s is

    ∫ x p(s, 0, x) p(τ - s, x, y) dx / p(τ, 0, y).

So it stays near the middle, and then rushes to y. The sine series of p gives that in closed form.
"""

from functools import cache
from typing import Any

import numpy as np

from .._base.exit_time import DECAY
from .._graph.fused.splines import SplineTable

LEFT = np.array([3 / 4, *(2.0 ** -np.arange(1, 7)), 0])
"""A broken line stands for that path. These shares of the step are left at its corners."""

# The tables' range of τ. A shorter step hardly feels the band, and one in 10⁸ is longer.
SHORTEST, LONGEST = 0.04, 16.0
_LENGTHS, _ENDS = 25, 64  # the tables' numbers of points in log τ and in y
_MODES = 200  # the last has faded by exp(-30) within the shortest piece of the shortest step
_NEARLY = 1 - 1e-6  # p is 0 at ±1, so the ratio is taken this near to them


@cache
def _shares() -> list[SplineTable]:
    """Return the mean path's height at each corner as a share of y, in log τ and y."""
    logs, ends = np.log(np.geomspace(SHORTEST, LONGEST, _LENGTHS)), np.linspace(-1, 1, _ENDS)
    lengths, odd = np.exp(logs)[:, None], np.arange(1.0, _MODES, 2)
    even, signs = odd + 1, np.sin(odd * np.pi / 2)
    at_ends = [np.sin(np.outer(k, _NEARLY * ends + 1) * np.pi / 2) for k in (odd, even)]
    # This is the integral of x times an odd mode times an even one.
    couplings = -16 / np.pi**2 * np.outer(odd, even) / np.subtract.outer(odd**2, even**2) ** 2

    def faded(modes: Any, share: float) -> Any:
        return np.exp(np.maximum(-DECAY * modes**2 * share * lengths, -100))

    densities, tables = np.einsum("tj,jy->ty", signs * faded(odd, 1), at_ends[0]), []
    for left in LEFT[:-1]:
        moments = np.einsum("tj,jk->tk", signs * faded(odd, 1 - left), couplings) * faded(
            even, left
        )
        heights = np.einsum("tk,ky->ty", moments, at_ends[1]) / densities
        tables.append(SplineTable.through(logs, ends, heights / ends))
    return tables


def mean_path(log_length: Any, end: Any) -> list[Any]:
    """Return the mean path's height at each corner, given log τ and y as nodes or as arrays."""
    return [*(end * share(log_length, end) for share in _shares()), end]
