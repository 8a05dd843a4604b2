"""Sum-of-exponentials approximations of fractional kernels, also called Markovian lifts.

A Volterra process ∫ K(t - s) dW(s) depends on its whole past. If K(u) ≈ Σ cᵢ exp(-xᵢ u), it is a
weighted sum of Ornstein–Uhlenbeck processes, which the engine can update step by step. Here the
rates xᵢ double from term to term, and the weights cᵢ are fitted by least squares.

Rough Bergomi uses the Riemann–Liouville kernel. Fractional Brownian motion (fBm) uses the
Molchan–Golosov kernel K(t, s), which is fitted in the same way in the age -log(s / t).
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from .._base.checks import Floats
from .._base.exit_time import gauss_legendre

# Doubling rates are nearly collinear, and this bounds their weights at no visible cost.
_RIDGE = 1e-7
_CELLS_PER_TERM = 6  # enough that the fit holds between its cells too
_POINTS_PER_CELL = 8  # of the Gauss–Legendre rule that integrates the kernel over a cell
# The first cell ends after this many of the fastest term's lifetimes: it cannot shape less.
_FIRST_CELL = 16
_PIECES = 29  # the first cell is integrated in this many, which shrink towards its singularity
_SMALLEST_PIECE = 1e-9  # they stop at this share of the cell, and the rest has a closed form
_FADES_PER_STEP = 200  # the fastest term has at least this many lifetimes within a step
_FEWEST_STEPS = 16  # a clock with fewer steps gets the rates of one with this many
_BROWNIAN_TOLERANCE = 1e-7  # a Hurst index this near to a half has the kernel 1
_SLOWEST_POWER = 0.7  # the first of the doubling powers in fBm's kernel
_OLDEST_AGE = 20  # that kernel is fitted up to this age, where s / t is 2e-9
_STEADY_RATE = 0.05  # of the rough kernel's first term, which barely fades over the horizon
_SLOWEST_RATE = 0.5  # the first of that kernel's doubling rates, per horizon
_RATE_SAVING = 4  # its rates can stop this many times lower, as a third factor fills in each step
_REMEMBERED_STEPS = 200  # older steps leave under a millionth unexplained


def _least_squares(matrix: Floats, target: Floats) -> Floats:
    """Solve a least-squares problem by modified Gram–Schmidt, with a faint ridge penalty.

    It avoids BLAS, whose last bits depend on the number of threads.
    """
    n = matrix.shape[1]
    sizes = np.sqrt((matrix**2).sum(axis=0))
    work = np.block([[(matrix / sizes).T, _RIDGE * np.eye(n)], [target, np.zeros(n)]])
    triangle = np.zeros((n, n + 1))
    for j in range(n):
        unit = work[j] / math.sqrt((work[j] ** 2).sum())
        triangle[j, j:] = (work[j:] * unit).sum(axis=1)
        work[j:] -= triangle[j, j:, None] * unit
    solution = np.zeros(n)
    for j in reversed(range(n)):
        solution[j] = (triangle[j, n] - (triangle[j, :n] * solution).sum()) / triangle[j, j]
    return np.asarray(solution / sizes)


def _fit(
    kernel: Callable[[Floats], Floats], rates: Floats, alpha: float, damping: float, oldest: float
) -> Floats:
    """Return weights that make sum(weights exp(-rates w)) match a kernel like w^alpha near 0.

    The fit is in relative error, of the kernel's integrals against exp(-damping w) over cells that
    grow geometrically. The first cell starts at 0, and so holds the whole singularity.
    """
    edges = np.geomspace(_FIRST_CELL / rates.max(), oldest, _CELLS_PER_TERM * len(rates))
    below = np.geomspace(_SMALLEST_PIECE * edges[0], edges[0], _PIECES + 1)
    cuts = np.concatenate([below[:-1], edges])
    points, weights = gauss_legendre(_POINTS_PER_CELL)
    ages = cuts[:-1, None] + np.diff(cuts)[:, None] * points
    masses = (kernel(ages) * np.exp(-damping * ages) * weights).sum(axis=1) * np.diff(cuts)
    first = masses[:_PIECES].sum() + kernel(cuts[:1])[0] * cuts[0] / (1 + alpha)
    masses = np.append(first, masses[_PIECES:])
    starts, speeds = np.append(0, edges[:-1])[:, None], rates + damping
    exact = -np.exp(-speeds * starts) * np.expm1(-speeds * (edges[:, None] - starts)) / speeds
    return _least_squares(exact / masses[:, None], np.ones(len(masses)))


def _doubling(slowest: float, nodes: float) -> Floats:
    """Return rates that double from `slowest` until they fade within a small part of a step."""
    fastest = _FADES_PER_STEP * max(nodes, _FEWEST_STEPS)
    return slowest * 2.0 ** np.arange(math.ceil(math.log2(fastest / slowest)) + 1)


@lru_cache(maxsize=64)
def molchan_golosov(hurst: float, nodes: float) -> tuple[Floats, Floats]:
    """Return powers p and weights c with fBm's kernel K(t, s) ≈ t^(H - ½) sum(c (s / t)^p)."""
    from scipy.special import hyp2f1

    alpha = hurst - 0.5
    if abs(alpha) < _BROWNIAN_TOLERANCE:
        return np.zeros(1), np.ones(1)
    divisor = math.gamma(1 + alpha) * math.gamma(1 - 2 * alpha)
    scale = math.sqrt(2 * hurst * math.gamma(1 - alpha) / divisor)

    def kernel(age: Floats) -> Floats:  # K(1, exp(-age)) / scale
        series = hyp2f1(alpha, -alpha, alpha + 1, -np.expm1(age))
        return np.asarray((-np.expm1(-age)) ** alpha * series)

    # As s / t tends to 0, the kernel is exactly a mix of the powers -alpha and alpha.
    powers = np.concatenate([[-alpha, alpha], _doubling(_SLOWEST_POWER, nodes)])
    return powers, scale * _fit(kernel, powers, alpha, damping=1, oldest=_OLDEST_AGE)


@lru_cache(maxsize=64)
def riemann_liouville(hurst: float, nodes: float) -> tuple[Floats, Floats]:
    """Return rates x and weights c with sqrt(2H) u^(H - ½) ≈ sum(c exp(-x u)), for u up to 1."""
    alpha = hurst - 0.5
    rates = np.append(_STEADY_RATE, _doubling(_SLOWEST_RATE, nodes / _RATE_SAVING))
    return rates, math.sqrt(2 * hurst) * _fit(lambda u: u**alpha, rates, alpha, 0, oldest=1)


def unexplained_variance(hurst: float) -> float:
    """Return the Riemann–Liouville process's variance, given its noise's unit-step increments."""
    ends = np.arange(float(_REMEMBERED_STEPS))
    means = np.diff(ends ** (hurst + 0.5)) / (hurst + 0.5)
    return max(0.0, float((np.diff(ends ** (2 * hurst)) - 2 * hurst * means**2).sum()))
