"""How quickly a drift acts. Steps that are long beside that make an explicit scheme unstable."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import Floats

_NUDGE = 0.1  # of a component's size
_TIMES = 32  # at which a drift is looked at


def drift_rates(
    drift: Callable[[Floats, Floats], Floats],
    start: ArrayLike,
    sizes: ArrayLike,
    first: float,
    last: float,
) -> NDArray[Any]:
    """Return the eigenvalues of the drift's Jacobian at the start, at times from `first` to `last`.

    A real part is the rate per year at which it pulls or pushes, and an imaginary one that at which
    it turns. `drift` takes times shaped (n,) and components shaped (components, n).
    """
    nudges = _NUDGE * np.asarray(sizes)
    points = np.asarray(start)[:, None] + np.hstack([np.diag(nudges), -np.diag(nudges)])
    times = np.linspace(first, last, _TIMES, endpoint=False).repeat(points.shape[1])
    with np.errstate(all="ignore"):
        drifts = drift(times, np.tile(points, _TIMES)).reshape(len(nudges), _TIMES, 2, -1)
        jacobians = np.moveaxis((drifts[:, :, 0] - drifts[:, :, 1]) / (2 * nudges), 1, 0)
    jacobians = np.where(np.isfinite(jacobians), jacobians, 0)
    distinct = jacobians[:1] if (jacobians == jacobians[0]).all() else jacobians
    return np.linalg.eigvals(distinct).ravel()
