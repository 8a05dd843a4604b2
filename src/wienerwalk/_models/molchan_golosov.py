"""The Molchan–Golosov kernel K(t, s), which makes fractional Brownian motion of B on [0, t]."""

import math
from functools import lru_cache

import numpy as np

from .._base.checks import Floats
from .kernels import Kernel

_BROWNIAN_TOLERANCE = 1e-7  # a Hurst index this near to a half has the kernel 1
_SLOWEST_POWER = 0.7  # the first of the powers that double
_OLDEST_AGE = 20  # the kernel is fitted up to this age, where s / t is 2e-9
_FADES_A_STEP = 800  # the fastest term has this many lifetimes in a step, to follow the path in it
_FEWEST_STEPS = 16  # a clock with fewer steps gets the powers of one with this many


def norm(hurst: float) -> float:
    """Return the factor c in K(t, s) ≈ c (t - s)^(H - ½), which holds as s nears t."""
    alpha = hurst - 1 / 2
    divisor = math.gamma(1 + alpha) * math.gamma(1 - 2 * alpha)
    return math.sqrt(2 * hurst * math.gamma(1 - alpha) / divisor)


@lru_cache(maxsize=64)
def molchan_golosov(hurst: float, steps: float) -> tuple[Floats, Floats]:
    """Return powers p and weights c with K(t, s) ≈ t^(H - ½) Σ c (s / t)^p.

    That is a sum of exponentials in the age -log(s / t). The first power is the lowest.
    """
    from scipy.special import hyp2f1

    alpha = hurst - 1 / 2
    if abs(alpha) < _BROWNIAN_TOLERANCE:
        return np.zeros(1), np.ones(1)

    def by_age(age: Floats) -> Floats:
        series = hyp2f1(alpha, -alpha, alpha + 1, -np.expm1(age))
        return np.asarray(norm(hurst) * (-np.expm1(-age)) ** alpha * series)

    doublings = math.ceil(math.log2(_FADES_A_STEP * max(steps, _FEWEST_STEPS) / _SLOWEST_POWER))
    # As s / t tends to 0, the kernel is exactly a mix of the first two powers.
    powers = np.array(
        [-abs(alpha), abs(alpha), *(_SLOWEST_POWER * 2.0 ** np.arange(doublings + 1))]
    )
    return powers, Kernel(by_age, _OLDEST_AGE).weights_at(powers, damping=1)
