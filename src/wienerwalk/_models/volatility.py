"""Stochastic volatility. Factor 0 is the asset's own noise, so hedges are minimum-variance."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._core import models, volterra
from .._graph.program import Feature, Phase, Program, Signal, held
from .base import (
    Dynamics,
    Model,
    Parameter,
    check_parameter,
    check_spot,
    knots,
    value_after,
    warn_of_percentages,
)
from .diffusions import stepwise
from .kernels import riemann_liouville, unexplained_variance


class _StochasticVolatility(Model):
    spot: float
    rate: Parameter
    dividend: Parameter
    rho: float

    _observable = False

    def _check(self, **others: float) -> None:
        checks.store(
            self,
            spot=check_spot("spot", self.spot),
            rate=check_parameter("rate", self.rate),
            dividend=check_parameter("dividend", self.dividend),
            rho=checks.real("rho", self.rho, least=-1, most=1),
            **others,
        )

    @property
    def _banded(self) -> int:
        return 2

    @property
    def _knots(self) -> tuple[float, ...]:
        return knots(self.rate, self.dividend)

    def _build_price(self, program: Program, variance: int) -> tuple[Dynamics, int, int]:
        """The asset's dynamics, then the rows of its volatility and of the variance's noise."""
        level, vol, dynamics = program.state(), program.rows(), program.dynamics
        carry = value_after(self.rate, program.midpoints)
        carry -= value_after(self.dividend, program.midpoints)
        dynamics.add(models.LogPrice(level, variance, vol, carry))
        noise = dynamics.weighted((self.rho, math.sqrt(1 - self.rho**2)), program.increments[:2])
        signal = Signal(held(level), self.spot, held(vol))
        return Dynamics((signal,), (stepwise(carry),), tuple(program.increments)), vol, noise


@dataclass(frozen=True, kw_only=True)
class Heston(_StochasticVolatility):
    """dS = (rate - dividend) S dt + √v S dB₀ and dv = kappa (theta - v) dt + vol_of_vol √v dW.

    W = rho B₀ + √(1 - rho²) B₁. The Feller condition need not hold. `hedge` gives the
    minimum-variance ratio, not ∂V/∂S. With `history`, `v0` is the variance at its last point.
    """

    spot: float
    rate: Parameter
    v0: float
    kappa: float
    theta: float
    vol_of_vol: float
    rho: float
    dividend: Parameter = 0.0

    _weak_order = 1.0

    def __post_init__(self) -> None:
        names = ("v0", "kappa", "theta", "vol_of_vol")
        self._check(**{k: checks.real(k, getattr(self, k), least=0, most=1e4) for k in names})
        warn_of_percentages(self, "v0", "theta", "rate", "dividend")

    @property
    def _factors(self) -> int:
        return 2

    def _pace(self) -> float:
        return max(self.kappa, self.vol_of_vol**2 / max(self.theta, self.v0, 1e-4) / 2) / 4

    def _moved_to(self, values: Floats) -> Self:
        return self._with(spot=check_spot("spot", values[0]))

    def _loadings(self, start: float, first_step: float) -> Floats:
        return np.array([[self.spot * math.sqrt(self.v0)]])

    def _build(self, program: Program) -> Dynamics:
        variance = program.state(self.v0)
        dynamics, vol, noise = self._build_price(program, variance)
        program.dynamics.add(
            models.SquareRoot(variance, vol, noise, self.kappa, self.theta, self.vol_of_vol)
        )
        # The worse the Feller condition fails, the more paths differ in their variance.
        wildness = self.vol_of_vol**2 / max(2 * self.kappa * self.theta, 1e-9)
        feature = Feature(lambda phase: phase.sqrt(variance), 0.3 * min(max(wildness, 1), 3))
        return replace(dynamics, features=[feature])


@dataclass(frozen=True, kw_only=True)
class RoughBergomi(_StochasticVolatility):
    """dS = (rate - dividend) S dt + √v S dB₀, with v = xi0 exp(eta Y - eta² t^2H / 2).

    Y is √(2H) times the integral of (t - s)^(H - ½) dW, and W = rho B₀ + √(1 - rho²) B₁. A third
    factor, which the skeleton does not watch, supplies what W does within a step. Each step takes
    the variance at its start. `hedge` gives the minimum-variance ratio, not ∂V/∂S.
    """

    spot: float
    rate: Parameter
    hurst: float
    eta: float
    rho: float
    xi0: float
    dividend: Parameter = 0.0

    _markov = False

    def __post_init__(self) -> None:
        self._check(
            hurst=checks.real("hurst", self.hurst, above=0, below=1),
            eta=checks.real("eta", self.eta, least=0, most=100),
            xi0=checks.real("xi0", self.xi0, least=0, most=1e4),
        )
        warn_of_percentages(self, "xi0", "rate", "dividend")

    @property
    def _factors(self) -> int:
        return 3

    @property
    def _orders(self) -> tuple[float, ...]:
        return (min(1.0, self.hurst + 0.5),)

    def _loadings(self, start: float, first_step: float) -> Floats:
        return np.array([[self.spot * math.sqrt(self.xi0)]])

    def _build(self, program: Program) -> Dynamics:
        horizon = program.clock.horizon or 1.0
        rates, weights = riemann_liouville(self.hurst, program.clock._count(2))
        rates, weights = rates / horizon, weights * horizon ** (self.hurst - 0.5)
        variance, sums = program.state(self.xi0), program.state(count=len(rates))
        dynamics, _, noise = self._build_price(program, variance)
        unexplained = math.sqrt(unexplained_variance(self.hurst))
        parameters = (self.xi0, self.eta, self.hurst, unexplained, not program.on_grid)
        detail = program.increments[2]
        program.dynamics.add(
            volterra.RoughVariance(variance, noise, detail, sums, rates, weights, *parameters)
        )

        def forecast(share: float, phase: Phase) -> int:
            """The volatility expected this share of the horizon from now, up to a factor."""
            faded = weights * np.exp(-rates * share * horizon)
            felt = np.where(np.abs(faded) > 1e-6 * np.abs(faded).max(), faded, 0)
            return phase.exp(phase.weighted(felt, range(sums, sums + len(rates))), self.eta / 2)

        def near_variance(phase: Phase) -> int:
            return phase.multiply(forecast(0.01, phase), forecast(0.01, phase))

        outlook = partial(forecast, 0.1)
        features = [
            Feature(outlook, 0.3),
            Feature(partial(forecast, 0.01), 0.0),
            Feature(lambda phase: phase.sqrt(variance), 0.0),
        ]
        # W's effect scales with the forecasts, not with the far noisier variance of the moment.
        return replace(
            dynamics,
            noises=(program.increments[0], noise, detail),
            correlation=np.array([[1, self.rho, 0], [self.rho, 1, 0], [0, 0, 1.0]]),
            features=features,
            others=(outlook, near_variance),
        )
