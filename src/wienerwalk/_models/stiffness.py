"""The stiffness of a drift: how quickly it acts.

Near a point, dx = a(x) dt is linear, and each eigenvalue λ of a's Jacobian is the rate of one mode.
Euler's step multiplies that mode by 1 + λ ΔT, so steps that are long beside 1 / |λ| are unstable.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import Floats

_RELATIVE_BUMP = 0.1  # central differences move a component by this share of its size
_PROBED_TIMES = 32  # a drift may change with time, so it is read at this many

Drift = Callable[[Floats, Floats], Floats]


def drift_rates(
    drift: Drift, start: ArrayLike, sizes: ArrayLike, first: float, last: float
) -> NDArray[Any]:
    """Return the eigenvalues of the drift's Jacobian at the start, at times from `first` to `last`.

    A real part is the rate per year at which it pulls or pushes, and an imaginary one that at which
    it turns. `drift` takes times shaped (n,) and components shaped (components, n).
    """
    bumps = _RELATIVE_BUMP * np.asarray(sizes)
    points = np.asarray(start)[:, None] + np.hstack([np.diag(bumps), -np.diag(bumps)])
    times = np.linspace(first, last, _PROBED_TIMES, endpoint=False).repeat(points.shape[1])
    with np.errstate(all="ignore"):
        drifts = drift(times, np.tile(points, _PROBED_TIMES))
        above, below = np.split(drifts.reshape(len(bumps), _PROBED_TIMES, -1), 2, axis=2)
        jacobians = np.moveaxis((above - below) / (2 * bumps), 1, 0)
    jacobians = np.where(np.isfinite(jacobians), jacobians, 0)
    distinct = jacobians[:1] if (jacobians == jacobians[0]).all() else jacobians
    return np.linalg.eigvals(distinct).ravel()
