"""The rough Heston model of El Euch and Rosenbaum (2019), whose variance has a power-law memory.

With the kernel K(u) = u^(H - ½) / Γ(H + ½) and dY = kappa (theta - V) dt + vol_of_vol √V dW,

    V = v0 + ∫ K(t - s) dY(s).

On a grid it takes the iVi scheme, in which each step's ΔY counts from that step's start. A
skeleton's increments are not Gaussian, so there it takes Euler's scheme with full truncation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._base.curves import Parameter
from .._graph.fused.volterra import Convolution
from .._graph.nodes import (
    ARRIVED,
    STEP_LENGTH,
    TIME,
    ZERO,
    Node,
    as_node,
    maximum,
    part,
    schedule,
    sqrt,
    where,
)
from .._graph.program import Feature, Program
from .base import Domain, check_hurst
from .convolutions import Integrator, lags_ahead
from .description import Description, Dynamics
from .dividends import Dividend
from .heston import SQUARE_ROOT_DOMAINS, smooth_arguments
from .inverse_gaussian import integrated
from .kernels import mean_decay, power_kernel
from .percentages import warn_of_percentages
from .volatility import LARGEST_VARIANCE, VARIANCE_PRIORITY, StochasticVolatility

_ARGUMENTS = ("v0", "kappa", "theta", "vol_of_vol")
_LATER = (0.3, 0.03)  # the regression sees the vols expected these shares of the time left ahead
_STEPS_IN_HAND = 8  # a plain horizon's fewest steps already follow a variance this quick
_CONTOUR_POINTS = 20  # Talbot's method is then good to about ten digits


@dataclass(frozen=True, kw_only=True)
class RoughHeston(StochasticVolatility):
    """`Heston`'s model, with V = v0 + ∫ K(t - s) (kappa (theta - V) ds + vol_of_vol √V dW).

    The kernel is K(u) = u^(H - ½) / Γ(H + ½). The other arguments are those of `Heston`. With a
    `history`, the variance starts afresh from `v0` at its last point.

    Args:
        hurst: H, above 0 and at most ½, which gives Heston's model.

    Examples:
        >>> terms = dict(v0=0.04, kappa=0.3, theta=0.04, vol_of_vol=0.4, rho=-0.7)
        >>> rough = ww.RoughHeston(spot=100, rate=0.03, hurst=0.1, **terms)
        >>> round(ww.price(rough, ww.Call(100), 1.0, tol=0.005, rng=0).value, 1)
        8.3
    """

    spot: float
    rate: Parameter
    v0: float
    kappa: float
    theta: float
    vol_of_vol: float
    rho: float
    hurst: float
    dividend: Dividend = 0.0

    _domains: ClassVar = SQUARE_ROOT_DOMAINS | {"hurst": Domain(bounds=(0, 1 / 2), least_scale=0.1)}

    def __post_init__(self) -> None:
        check = partial(checks.real, least=0, most=LARGEST_VARIANCE)
        hurst = check_hurst(self.hurst, most=1 / 2)
        self._check(hurst=hurst, **{name: check(name, getattr(self, name)) for name in _ARGUMENTS})
        warn_of_percentages(self, "v0", "theta", "rate", "dividend")

    def _describe(self) -> Description:
        # The price is a martingale only while a step's scale is under 1 / rho.
        quickest = max(self.kappa, self.rho * self.vol_of_vol) ** (1 / (self.hurst + 1 / 2))
        return self._description(
            self.v0,
            smooth_arguments(self.kappa, self.theta, self.vol_of_vol),
            build=self._build,
            order=1.0,
            pace=quickest / _STEPS_IN_HAND,
            regular_bias=True,
            variance_regularity=self.hurst,
            factors=2,
            markov=False,
        )

    def _build(self, program: Program) -> Dynamics:
        integrator = Integrator(power_kernel(self.hurst, program.clock.horizon or 1.0), program)
        v0, kappa, theta, vol_of_vol = (
            program.shifted(as_node(getattr(self, k)), k) for k in _ARGUMENTS
        )
        (noise, shared, _), norm = self._noises(program), 1 / math.gamma(self.hurst + 1 / 2)
        convolution = self._convolution(integrator)
        state = program.state(0, convolution.width)
        integral, *sums = (part(state, row) for row in range(convolution.width))
        before, usual = v0 + norm * program.previous(integral), (self.v0 + self.theta) / 2
        if program.on_grid:
            mass = schedule(self._masses(program.steps))
            damping = 1 / (1 + kappa * mass)
            level = where(ARRIVED, (before + kappa * theta * mass) * damping, before)
            step = integrated(level, vol_of_vol * mass * damping, shared)
            total, shock = step.total, step.noise
            dynamics = self._integrated_price(program, step, usual)
        else:
            total, shock = maximum(before, 0) * STEP_LENGTH, sqrt(maximum(before, 0)) * shared
            signal, _ = self._price(program, before, noise, usual)
            dynamics = Dynamics((signal,), (self._carry(program),), tuple(program.increments))
        move = kappa * (theta * STEP_LENGTH - total) + vol_of_vol * shock
        program.fuse(state, convolution, move, ZERO)

        def vol(integral: Node) -> Node:
            return sqrt(maximum(self.v0 + norm * integral, 0))

        later, sooner = (vol(integrator.forecast(sums, share)) for share in _LATER)
        features = [
            Feature(later, VARIANCE_PRIORITY),
            Feature(vol(integral), VARIANCE_PRIORITY / 2),
        ]
        features.append(Feature(sooner, 0))
        expected = partial(self._expected, integrator, integral, sums)
        return replace(dynamics, features=features, variance=expected)

    def _masses(self, steps: Floats) -> Floats:
        """Return the kernel's integral over each step, capped so that the price is a martingale."""
        masses = steps ** (self.hurst + 1 / 2) / math.gamma(self.hurst + 3 / 2)
        return np.minimum(masses, 1 / max(self.rho * self.vol_of_vol - self.kappa, checks.TINY))

    def _convolution(self, integrator: Integrator) -> Convolution:
        """Return the integral of the moves against u^(H - ½), as its mean over the next step."""
        (rates, weights, _), steps = integrator.lift, integrator.program.steps
        if not integrator.program.on_grid:
            return Convolution(rates, weights[None], np.zeros(1), np.empty((0, 0, 3)), 0.0)
        decays = np.exp(-np.outer(steps, rates))
        means = weights * mean_decay(np.outer(_following(steps), rates))
        first = steps[steps > 0][:1].sum() or 1.0
        at_once = first ** (self.hurst - 1 / 2) / (self.hurst + 1 / 2)
        table = np.stack([decays, decays, 0 * decays], axis=-1)
        return Convolution(rates, means, np.zeros(len(steps)), table, at_once)

    def _expected(
        self, integrator: Integrator, integral: Node, sums: list[Node], ahead: float
    ) -> Node:
        """Return the mean variance that is expected over the next `ahead` years.

        The moves so far leave a curve g of the lag. Mean reversion then makes the integral of
        V - theta that of (g(u) - theta) E(-kappa (ahead - u)^(H + ½)), with Mittag-Leffler's E.
        """
        power, norm = self.hurst + 1 / 2, 1 / math.gamma(self.hurst + 1 / 2)
        if not ahead:
            variance, program = self.v0 + norm * integral, integrator.program
            if program.on_grid:  # where the integral leaves out the drift within the next step
                pull = schedule(self.kappa * self._masses(_following(program.steps)))
                variance = variance + where(program.start < TIME, pull, 0) / (1 + pull) * (
                    self.theta - variance
                )
            return maximum(variance, 0)
        halves = lags_ahead(ahead / 2, points=16)  # since the integrand is singular at both ends
        lags, widths = np.append(halves[0], ahead - halves[0]), np.tile(halves[1], 2)
        weights = widths / ahead * mittag_leffler(power, self.kappa * (ahead - lags) ** power)
        shocks = integrator.lagged(
            sums, lambda u: (np.add.outer(u, lags) ** (power - 1) * weights).sum(axis=1)
        )
        return maximum(
            self.theta + (self.v0 - self.theta) * float(weights.sum()) + norm * shocks, 0
        )


def _following(steps: Floats) -> Floats:
    """Return the length of the step after each. The horizon is taken to have one like its last."""
    return np.append(steps[1:], steps[-1])


def mittag_leffler(power: float, x: Floats) -> Floats:
    """Return E(-x) = Σ (-x)^n / Γ(1 + n power), by Talbot's contour for its Laplace transform.

    The contour is that of Abate and Valkó, "Multi-precision Laplace transform inversion" (2004).
    """
    angles = np.arange(1, _CONTOUR_POINTS) * np.pi / _CONTOUR_POINTS
    cotangents = 1 / np.tan(angles)
    points = 2 * _CONTOUR_POINTS / 5 * np.append(1, angles * (cotangents + 1j))
    slopes = np.append(1 / 2, 1 + 1j * (angles * (1 + cotangents**2) - cotangents))
    transforms = points ** (power - 1) / (points**power + x[:, None])
    return np.asarray(2 / 5 * (np.exp(points) * slopes * transforms).real.sum(axis=1))
