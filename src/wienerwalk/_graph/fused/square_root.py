"""The quadratic-exponential (QE) scheme for a square-root variance and its price.

The source is Andersen (2008), Journal of Computational Finance 11(3). Here the step is a function
of Gaussian increments, so nested grids and antithetic paths stay coupled.

The next variance is `mean` + vol_of_vol × `shock`. The shock has the exact mean, 0, and the exact
variance, `spread`, and nothing divides by a vol_of_vol of 0.

The log price needs the integrals of v dt and of √v dW over the step. Each is its exact mean plus a
multiple of the shock, `weight` and `gain`. Those are the regression coefficients for a steady
variance: Andersen's trapezoid on a short step, and still right on one that is long beside 1/kappa.
What the shock leaves of √v dW joins the price's own Gaussian noise, whose variance is `apart`. The
martingale `correction`, log E exp(`tilt` × shock), keeps the price's expectation exact.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.checks import Floats
from ..._core import square_root
from ..._core.lanes import Stage
from ..operations import Operation, Step

# Above this ratio of the next variance's own variance to its squared mean, it is drawn from an
# exponential with a mass at 0. Both laws exist from 1 to 2, and Andersen takes the middle.
_SWITCH = 1.5
# The step has this many output rows before those of the tilts.
OWN_ROWS = 4
_TINY = 1e-300  # stands for 0 in a logarithm or a divisor


@dataclass(frozen=True)
class SquareRootStep(Operation):
    """One QE step of the variance and the log price.

    Its rows are the variance after the step, the change in the log price without its carry, the
    expected average variance over the step, and `apart`. One more row follows for each of the
    negative `tilts`: that tilt times the shock, less its martingale correction.

    The inputs are the variance before the step, ΔW, and the increment of the price's noise that is
    independent of W. A hedge's first step is short and not Gaussian, so it is an Euler step.
    """

    kappa: float
    theta: float
    vol_of_vol: float
    rho: float
    tilts: tuple[float, ...] = ()
    in_step = True

    @property
    def width(self) -> int:
        return OWN_ROWS + len(self.tilts)

    @property
    def cost(self) -> float:
        return 20.0 + 3 * len(self.tilts)

    def stage(self, out: int, rows: list[int]) -> Stage:
        before, noise, other = rows
        return square_root.SquareRootStep(out, before, noise, other, **vars(self), switch=_SWITCH)

    def twin(self, step: Step, *inputs: Any) -> Any:
        (before, noise, other), dt, xi, rho = inputs, step.length, self.vol_of_vol, self.rho
        lost = -np.expm1(-self.kappa * dt)
        mean = self.theta * lost + (1 - lost) * before
        if step.opening:
            vol = np.sqrt(before)
            change = vol * (rho * noise + math.sqrt(1 - rho**2) * other) - before * dt / 2
            variance, zeros = np.maximum(mean + xi * vol * noise, 0), 0 * before
            return np.vstack([variance, change, before, zeros, *[zeros] * len(self.tilts)])

        # This is the integral of e^(-kappa t) over the step.
        memory = np.where(lost > _TINY, lost / (self.kappa or 1), dt)
        spread = (self.theta * lost / 2 + (1 - lost) * before) * memory
        total = self.theta * (dt - memory) + memory * before
        gain, weight = 2 / (2 - lost), xi * memory / (2 - lost)
        # The cap keeps the correction finite. It binds only if rho > 0 and xi × memory is near 1.
        tilt = np.minimum(rho * (gain - rho * weight / 2), 1 / np.maximum(xi * memory, _TINY))
        z, z_apart = (move / np.sqrt(np.maximum(dt, _TINY)) for move in (noise, other))
        is_exponential = xi**2 * spread > _SWITCH * mean**2

        @np.errstate(all="ignore")  # each law is worked out where the other applies, too
        def drawn(exponent: Any) -> Floats:
            exponential = self._exponential(np.maximum(mean, _TINY), spread, exponent, z)
            return np.where(is_exponential, exponential, self._quadratic(mean, spread, exponent, z))

        variance, shock, correction = drawn(tilt)
        expected = np.where(dt > 0, np.maximum(total, 0) / np.maximum(dt, _TINY), before)
        left = np.maximum(total - gain**2 * spread, 0)
        apart = np.maximum((1 - rho**2) * (total + weight * shock) + rho**2 * left, 0)
        change = tilt * shock - correction + np.sqrt(apart) * z_apart - apart / 2
        others = [a * shock - drawn(a)[-1] for a in self.tilts]
        return np.vstack([variance, change, expected, apart, *others])

    def _quadratic(self, mean: Floats, spread: Floats, tilt: Any, z: Floats) -> list[Floats]:
        """Return the variance, shock and correction, where the variance is a squared Gaussian."""
        xi = self.vol_of_vol
        root = np.sqrt(np.maximum(mean**2 - xi**2 * spread / 2, 0))
        share = spread / np.maximum(2 * (mean + root), _TINY)
        linear, square = 2 * np.sqrt(root * share), xi * share
        shock, room = linear * z + square * (z**2 - 1), 1 - 2 * tilt * square
        correction = ((tilt * linear) ** 2 / room - np.log(room)) / 2 - tilt * square
        return [np.maximum(mean + xi * shock, 0), shock, correction]

    def _exponential(self, mean: Floats, spread: Floats, tilt: Any, z: Floats) -> list[Floats]:
        """Return the variance, shock and correction, where the variance has a mass at 0.

        It is exponential with the probability mean / scale, and otherwise 0.
        """
        xi = self.vol_of_vol
        scale = (xi**2 * spread / mean + mean) / 2
        tails = np.vectorize(math.erfc)(z / math.sqrt(2))
        variance = scale * np.log(np.maximum(2 * mean / (scale * tails + _TINY), 1))
        correction = np.log(1 + tilt * mean / (xi - tilt * scale)) - tilt * mean / xi
        return [variance, (variance - mean) / xi, correction]
