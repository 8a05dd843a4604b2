"""Fractional kernels as short sums of exponentials, which the engine can update step by step."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from .._base.checks import Floats
from .._base.exit_time import gauss_legendre

# Doubling rates are nearly collinear, and this bounds their weights at no visible cost.
_RIDGE = 1e-7
_CELLS_PER_TERM, _POINTS_PER_CELL = 6, 8  # enough that the fit holds between its cells too
# The first cell ends after this many of the fastest term's lifetimes: it cannot shape less.
_FIRST_CELL = 16
# That cell is integrated in pieces that shrink to this share of it. The rest has a closed form.
_PIECES, _SMALLEST_PIECE = 29, 1e-9
# The fastest term fades this many times within a step, of a clock with at least `_FEWEST_STEPS`.
_FADES_PER_STEP, _FEWEST_STEPS = 200, 16
_BROWNIAN = 1e-7  # a Hurst index this near to a half has the kernel 1
# fBm's kernel is fitted in the age -log(s / t), from this rate up, until s / t is 2e-9.
_SLOWEST_POWER, _OLDEST_AGE = 0.7, 20
# The rough kernel is fitted over one horizon: with one term that barely fades, and then doubling.
_STEADY_RATE, _SLOWEST_RATE = 0.05, 0.5
_DETAIL = 4  # it needs rates this many times slower, since a third factor fills in each step
_REMEMBERED_STEPS = 200  # older steps leave under a millionth unexplained


def _least_squares(matrix: Floats, target: Floats) -> Floats:
    """By modified Gram–Schmidt with a faint ridge. It avoids BLAS, whose threads move bits."""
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
    """Weights that make sum(weights exp(-rates w)) match a kernel that is like w^alpha near 0.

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
    """Rates up to those that fade within a small part of a short step."""
    fastest = _FADES_PER_STEP * max(nodes, _FEWEST_STEPS)
    return slowest * 2.0 ** np.arange(math.ceil(math.log2(fastest / slowest)) + 1)


@lru_cache(maxsize=64)
def molchan_golosov(hurst: float, nodes: float) -> tuple[Floats, Floats]:
    """Powers p and weights c with K(t, s) ≈ t^(H - ½) sum(c (s / t)^p), for fBm's kernel K."""
    from scipy.special import hyp2f1

    alpha = hurst - 0.5
    if abs(alpha) < _BROWNIAN:
        return np.zeros(1), np.ones(1)
    scale = math.sqrt(
        2 * hurst * math.gamma(1 - alpha) / (math.gamma(1 + alpha) * math.gamma(1 - 2 * alpha))
    )

    def kernel(age: Floats) -> Floats:  # K(1, exp(-age)) / scale
        series = hyp2f1(alpha, -alpha, alpha + 1, -np.expm1(age))
        return np.asarray((-np.expm1(-age)) ** alpha * series)

    # As s / t tends to 0, the kernel is exactly a mix of the powers -alpha and alpha.
    powers = np.concatenate([[-alpha, alpha], _doubling(_SLOWEST_POWER, nodes)])
    return powers, scale * _fit(kernel, powers, alpha, damping=1, oldest=_OLDEST_AGE)


@lru_cache(maxsize=64)
def riemann_liouville(hurst: float, nodes: float) -> tuple[Floats, Floats]:
    """Rates x and weights c with sqrt(2H) u^(H - ½) ≈ sum(c exp(-x u)), for u up to 1."""
    alpha = hurst - 0.5
    rates = np.append(_STEADY_RATE, _doubling(_SLOWEST_RATE, nodes / _DETAIL))
    return rates, math.sqrt(2 * hurst) * _fit(lambda u: u**alpha, rates, alpha, 0, oldest=1)


def unexplained_variance(hurst: float) -> float:
    """Of the Riemann–Liouville process, given its increments over unit steps."""
    ends = np.arange(float(_REMEMBERED_STEPS))
    means = np.diff(ends ** (hurst + 0.5)) / (hurst + 0.5)
    return max(0.0, float((np.diff(ends ** (2 * hurst)) - 2 * hurst * means**2).sum()))
