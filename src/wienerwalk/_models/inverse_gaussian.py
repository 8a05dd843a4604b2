"""The integrated-variance implicit (iVi) scheme for square-root variances, with or without memory.

Over a step, let U = ∫ V dt and Z = ∫ √V dW. Then Z is a Brownian motion run for the time U. If Z's
effect on V counts from the step's start, the variance's equation gives

    U = mean + scale Z,

where both numbers are known in advance. So U is the time at which a Brownian motion first meets a
straight line, which is inverse Gaussian and never negative. Given U and Z, the price is lognormal.
The bias is in proportion to the step, even from a very few steps on and however rough V is.

U is drawn by its quantile function, from the step's Gaussian increment of W. That is smooth, which
suits Sobol points and derivatives.

See Abi Jaber, arXiv:2412.11264, for Heston's model, and Abi Jaber and Attal, arXiv:2504.19885.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from .._base.checks import TINY, Floats
from .._graph.fused.splines import SplineTable
from .._graph.nodes import ARRIVED, STEP_LENGTH, Node, exp, log, maximum, minimum, sqrt, where

# U / mean has a law that depends on its standard deviation s alone. Its table is in log(1 + s).
_LEAST_STD, _MOST_STD = 1e-7, 2e4  # beyond these, s counts as the limit
_STD_STEP = 0.1
_MIRRORED_ROWS = 10  # the table goes on to negative s, so that its edge is far from s = 0
_FARTHEST = 12.0  # standard deviations: the table's reach in the normal, for importance sampling
_NORMAL_STEP = 1 / 8
_NEWTON_STEPS = 40  # at most: the tails' logarithms are concave, so the method cannot fail
_SETTLED = 1e-7
_LEAST_LEVEL = 1e-30  # a variance of 0 counts as this, so that moves can be divided by its root


class Integrated(NamedTuple):
    """What the variance does over a step.

    Attributes:
        total: U.
        noise: Z.
        vol: the root of the mean variance that was expected.
    """

    total: Node
    noise: Node
    vol: Node


def integrated(level: Node, scale: Node, increment: Node) -> Integrated:
    """Return the step of a variance whose mean over it is expected to be `level`.

    `increment` is that of W. A hedge's short first step is not Gaussian, so it is an Euler step.
    """
    vol, root_of_step = sqrt(maximum(level, _LEAST_LEVEL)), sqrt(STEP_LENGTH + TINY)
    root = vol * root_of_step
    std = minimum(scale / root + _LEAST_STD, _MOST_STD)
    shape = _quantiles()(log(1 + std), increment / root_of_step)
    multiple = where(ARRIVED, exp(shape * std / (1 + std)), 1)
    noise = where(ARRIVED, root * (multiple - 1) / std, vol * increment)
    return Integrated(root * root * multiple, noise, vol)


@cache
def _quantiles() -> SplineTable:
    """Return (1 + 1/s) log(U / mean), in log(1 + s) and the normal at the same quantile.

    It tends to that normal as s tends to 0, and has a smooth continuation beyond.
    """
    rows = math.ceil(math.log1p(_MOST_STD) / _STD_STEP) + _MIRRORED_ROWS
    logs = _STD_STEP * (np.arange(-_MIRRORED_ROWS, rows) + 1 / 2)
    normals = np.arange(-_FARTHEST, _FARTHEST + _NORMAL_STEP / 2, _NORMAL_STEP)
    stds = np.expm1(logs)[:, None]
    values = log_quantile(np.abs(stds), np.sign(stds) * normals) * (1 + 1 / stds)
    return SplineTable.through(logs, normals, values)


def log_quantile(std: Floats, normal: Floats) -> Floats:
    """Return log x for an inverse Gaussian of mean 1, at the quantile of this standard normal.

    With w and r for (√x ∓ 1/√x) / std, and M for Mills's ratio, the lower tail is
    φ(w) (M(-w) + M(r)), and the upper one φ(w) (M(w) - M(r)). Newton's method takes the smaller.
    """
    from scipy.special import erfcx, log_ndtr

    std, normal = np.broadcast_arrays(std, normal)
    sides, wanted = np.where(normal > 0, 1, -1), log_ndtr(-np.abs(normal))
    logs, unsettled = 2 * np.arcsinh(normal * std / 2), np.ones(std.shape, bool)
    for _ in range(_NEWTON_STEPS):
        y, side, s = logs[unsettled], sides[unsettled], std[unsettled]
        w, r = 2 * np.sinh(y / 2) / s, 2 * np.cosh(y / 2) / s
        mills = (erfcx(side * w / math.sqrt(2)) - side * erfcx(r / math.sqrt(2))) / 2
        misses = np.log(mills) - w * w / 2 - wanted[unsettled]
        change = side * misses * mills * math.sqrt(2 * math.pi) * (1 + np.exp(y)) / r
        logs[unsettled] += change.clip(-2, 2)
        unsettled[unsettled] = np.abs(change) > _SETTLED
    return logs
