"""The rough Bergomi model of Bayer, Friz and Gatheral (2016), whose variance is lognormal."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from .._base import checks, curves
from .._base.curves import Curve, Parameter, check_parameter, value_after
from .._graph import nodes
from .._graph.nodes import ARRIVED, STEP_LENGTH, TIME, Node, maximum, sqrt, where
from .._graph.program import Feature, Program
from .base import HURST, Domain, check_hurst
from .convolutions import Integrator, lags_ahead, rough_order
from .description import Description, Dynamics
from .dividends import Dividend
from .kernels import power_kernel
from .percentages import warn_of_percentages
from .volatility import LARGEST_VARIANCE, RHO, VARIANCE_PRIORITY, StochasticVolatility

_LARGEST_ETA = 100  # beyond this, every path overflows at once
_JUST_AFTER = 1e-7  # of the horizon: the variance at a time has the xi0 of this span after it
_LATER = 0.1  # the regression's main vol is that expected this share of the time left ahead


@dataclass(frozen=True, kw_only=True)
class RoughBergomi(StochasticVolatility):
    """dS = (rate - dividend) S dt + √v S dB₀, with v = xi0 exp(eta Y - eta² t^2H / 2).

    Y is √(2H) times the integral of (t - s)^(H - ½) dW, and W = rho B₀ + √(1 - rho²) B₁. A third
    factor, which a skeleton does not watch, supplies what W does within a step.

    Args:
        spot: the price now.
        rate: a number or a `Curve`.
        hurst: H, between 0 and 1.
        eta: the variance's own volatility.
        rho: its correlation with the price.
        xi0: the forward variance, as a number or a `Curve`. With a `history` it is today's, but a
            `Curve`'s times still count from the history's start.
        dividend: a yield, as a number or a `Curve`; or `Dividends`.

    Examples:
        >>> rough = ww.RoughBergomi(spot=100, rate=0, hurst=0.07, eta=1.9, rho=-0.9, xi0=0.235**2)
        >>> round(ww.price(rough, ww.Call(100), 0.25, tol=0.01, rng=0).value, 1)
        4.1
    """

    spot: float
    rate: Parameter
    hurst: float
    eta: float
    rho: float
    xi0: Parameter
    dividend: Dividend = 0.0

    _domains: ClassVar = {"hurst": HURST, "eta": Domain(least_scale=0.25), "rho": RHO}

    def __post_init__(self) -> None:
        hurst = check_hurst(self.hurst, below=1)
        eta = checks.real("eta", self.eta, least=0, most=_LARGEST_ETA)
        xi0 = check_parameter("xi0", self.xi0, least=0, most=LARGEST_VARIANCE)
        self._check(hurst=hurst, eta=eta, xi0=xi0)
        warn_of_percentages(self, "xi0", "rate", "dividend")

    def _describe(self) -> Description:
        least = np.min(self.xi0.values if isinstance(self.xi0, Curve) else self.xi0)
        smooth, order = {"rho", "eta", "xi0"} if least else {"rho"}, rough_order(self.hurst)
        return self._description(
            self.xi0, smooth, build=self._build, order=order, factors=3, unwatched=1, markov=False
        )

    def _build(self, program: Program) -> Dynamics:
        horizon = program.clock.horizon or 1.0
        integrator = Integrator(power_kernel(self.hurst, horizon), program)
        price_noise, variance_noise, _ = self._noises(program)
        detail = program.increments[1 if program.withholding else 2]
        integral, sums = integrator.of(variance_noise, detail)
        eta = program.shifted(nodes.as_node(self.eta), "eta")
        loading, relative = eta * math.sqrt(2 * self.hurst), program.state(1)  # it is v / xi0
        if program.on_grid:
            ages = (program.dates - program.start).clip(0) ** (2 * self.hurst)
            exponent = loading * integral - eta * eta * nodes.schedule(ages / 2)
            new = where(ARRIVED, nodes.exp(exponent), program.previous(relative))
            program.update(relative, new, idles=True)
        else:
            age = maximum(TIME - program.start, 0) ** (2 * self.hurst)
            # An exit's increment is far from Gaussian, and with a rough kernel its term x in the
            # exponent is large. So cosh x compensates that term in place of exp(Var x / 2).
            last = loading * integrator.on_move
            exponent = loading * integral + (last * last * STEP_LENGTH - eta * eta * age) * (1 / 2)
            cosh = (nodes.exp(last * variance_noise) + nodes.exp(-last * variance_noise)) * (1 / 2)
            program.update(relative, nodes.exp(exponent) / cosh)

        forward = nodes.schedule(value_after(self.xi0, program.midpoints))
        frozen = program.shifted(forward, "xi0", table=self.xi0) * program.previous(relative)
        usual = float(curves.integral(self.xi0, horizon)) / horizon
        signal, withheld = self._price(program, frozen, price_noise, usual)
        carry, noises = (self._carry(program),), (price_noise, variance_noise, detail)
        correlation = np.array([[1, self.rho, 0], [self.rho, 1, 0], [0, 0, 1.0]])
        # These are the vols that are expected, up to a factor.
        half = self.eta * math.sqrt(2 * self.hurst) / 2
        soon, later = (nodes.exp(half * integrator.forecast(sums, share)) for share in (0, _LATER))
        features = [Feature(later, VARIANCE_PRIORITY)]
        features += [Feature(soon, 0), Feature(sqrt(relative), 0)]
        # W's effect scales with the forecasts, not with the far noisier variance of the moment.
        others = (later, soon * soon)
        dynamics = Dynamics(
            (signal,), carry, noises, correlation, features, others, withheld=withheld
        )
        return replace(dynamics, variance=partial(self._expected, integrator, relative, sums))

    def _expected(
        self, integrator: Integrator, relative: Node, sums: list[Node], ahead: float
    ) -> Node:
        """Return the mean variance that is expected over the next `ahead` years.

        At each lag, the variance is lognormal about its forecast.
        """
        program = integrator.program
        if not ahead:
            return self._forward(TIME, _JUST_AFTER * integrator.kernel.horizon) * relative
        age, terms = maximum(TIME - program.start, 0), []
        lags, widths = lags_ahead(ahead)
        for lag, width, end in zip(
            lags.tolist(), widths.tolist(), widths.cumsum().tolist(), strict=True
        ):
            forecast = integrator.lagged(sums, lambda u, lag=lag: (u + lag) ** (self.hurst - 1 / 2))  # type: ignore[misc]
            known = (age + lag) ** (2 * self.hurst) - lag ** (2 * self.hurst)
            exponent = self.eta * math.sqrt(2 * self.hurst) * forecast - self.eta**2 / 2 * known
            terms.append(
                width / ahead * self._forward(TIME + (end - width), width) * nodes.exp(exponent)
            )
        return nodes.total(terms)

    def _forward(self, start: Node, width: float) -> Node:
        """Return the mean of xi0 over a span of this width."""
        if not isinstance(self.xi0, Curve):
            return nodes.as_node(self.xi0)
        times = np.unique(
            np.concatenate([np.subtract(self.xi0.times, width), self.xi0.times]).clip(0)
        )
        means = (
            curves.integral(self.xi0, times + width) - curves.integral(self.xi0, times)
        ) / width
        return nodes.interp(start, times, means)
