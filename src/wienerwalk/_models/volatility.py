"""Stochastic volatility: the models of Heston (1993) and of Bayer, Friz and Gatheral (2016).

In both, dS = (rate - dividend) S dt + √v S dB₀, and the variance v has a noise W whose correlation
with B₀ is rho. Factor 0 is the asset's own noise, so hedges are those of minimum variance.

Given the path of W, the log price is Gaussian, with the variance (1 - rho²) ∫v dt. A program that
is `withholding` leaves that noise out of its steps, so that it can be integrated out. This is
conditional Monte Carlo, by the mixing formula (Romano and Touzi, 1997). Such a program has W as its
first factor, and the withheld noise as its last.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from .._base import checks, curves
from .._base.curves import Curve, Parameter, check_parameter, value_after
from .._graph import nodes
from .._graph.fused.square_root import OWN_ROWS, SquareRootStep
from .._graph.nodes import ARRIVED, STEP_LENGTH, TIME, Node, maximum, part, sqrt, weighted, where
from .._graph.program import Feature, Program, Signal
from . import martingales
from .base import HURST, Domain, Model, check_spot
from .convolutions import Integrator, rough_order
from .description import Description, Dynamics, Gaussian, Withheld
from .dividends import OF_A_PRICE, Dividend, check_dividend, drops_of, yield_of
from .kernels import power_kernel
from .percentages import warn_of_percentages
from .schemes import FullTruncation, LogEuler, QuadraticExponential, carry_of

_LARGEST_VARIANCE = 1e4  # beyond this, every path overflows at once
_LARGEST_ETA = 100  # the same limit, for rough Bergomi's vol of variance
_SMALLEST_VARIANCE = 1e-4  # that counts in Heston's pace: a vol of 1%
_STEPS_IN_HAND = 4  # a plain horizon's fewest steps already follow a variance this quick
_RESTLESS_STEPS_IN_HAND = 32  # and one whose noise is this quick, as each step matches its moments
# A prepared pricer keeps full truncation until the Feller condition fails by this factor.
_MOST_TRUNCATED_EXCESS = 1.5
_VARIANCE_PRIORITY = 0.3  # the regression's priority for the variance, beside 1 for the price
# The worse the Feller condition fails, the more paths differ in their variance. So that priority
# grows, by up to this factor.
_MOST_PRIORITY_FACTOR = 3
_LATER = 0.1  # that priority goes to the vol that is expected this share of the time left ahead
_KAPPA, _VOL_OF_VOL = Domain(least_scale=0.5), Domain(least_scale=0.1)
_RHO = Domain(bounds=(-1, 1), least_scale=0.1, is_correlation=True)


class _StochasticVolatility(Model):
    """The base class of models with one price, whose variance has a noise of its own."""

    spot: float
    rate: Parameter
    dividend: Dividend
    rho: float

    def _check(self, **others: Parameter) -> None:
        spot, rate = check_spot(self.spot), check_parameter("rate", self.rate)
        dividend = check_dividend("dividend", self.dividend)
        rho = checks.real("rho", self.rho, least=-1, most=1)
        checks.store(self, spot=spot, rate=rate, dividend=dividend, rho=rho, **others)

    def _description(
        self, variance: Parameter, differentiated: set[str], **others: Any
    ) -> Description:
        if abs(self.rho) == 1:
            differentiated = differentiated - {"rho"}
        return Description(
            name=type(self).__name__,
            spots=(self.spot,),
            vols=lambda time, step: [self.spot * math.sqrt(value_after(variance, time))],
            rate=self.rate,
            curves=(yield_of(self.dividend), variance),
            drops=drops_of(self.dividend),
            positive=True,
            observable=False,
            withholds=abs(self.rho) < 1,
            differentiated=OF_A_PRICE | differentiated,
            **others,
        )

    def _noises(self, program: Program) -> tuple[Node, Node, Node]:
        """Return the increments of three noises.

        They are the price's, the variance's, and the part of the first that is independent of the
        second. If that part is withheld, it is 0 except in a hedge's nudge.
        """
        rho, rest, increments = self.rho, math.sqrt(1 - self.rho**2), program.increments
        if program.withholding:
            shared, independent = increments[0], where(ARRIVED, 0, increments[-1])
            noise = weighted((rho, rest), (shared, independent))
        else:
            shared = weighted((rho, rest), increments[:2])
            independent = weighted((rest, -rho), increments[:2])
            noise = increments[0]
        if program.columns and rest:
            noise = program.shifted(noise, "rho", gain=shared - rho / rest * independent)
        return noise, shared, independent

    def _withheld(
        self, program: Program, step_variance: Node, controls: list[Node]
    ) -> Withheld | None:
        """Return the noise that the steps leave out, or None if the program withholds none.

        `step_variance` is that noise's variance over a step.
        """
        if not program.withholding:
            return None
        variance, (first, *between, last) = program.state(0), program.increments
        program.update(variance, program.previous(variance) + step_variance, idles=True)
        axis = (self.rho, *[0.0] * len(between), math.sqrt(1 - self.rho**2))
        controls = controls + martingales.from_gaussian(program, first, 1.0, 1.0)
        return Withheld(variance, martingales.summed(program, last), axis, controls)

    def _carry(self, program: Program) -> Node:
        return carry_of(program, Gaussian(self.rate, yield_of(self.dividend), 0.0, True))

    def _price(
        self, program: Program, variance: Node, noise: Node, usual: float
    ) -> tuple[Signal, Withheld | None]:
        """Return the price and any withheld noise, given the step's variance and its usual size."""
        scheme = LogEuler(self.spot, self._carry(program), self.dividend)
        signal, frozen = scheme.build(program, variance, noise), maximum(variance, 0)
        if not program.withholding:
            return signal, None
        move = sqrt(frozen) * program.increments[0]
        controls = martingales.from_gaussian(program, move, frozen, usual)
        share = program.shifted(nodes.as_node(1 - self.rho**2), "rho", gain=-2 * self.rho)
        return signal, self._withheld(program, share * frozen * STEP_LENGTH, controls)


@dataclass(frozen=True, kw_only=True)
class Heston(_StochasticVolatility):
    """dS = (rate - dividend) S dt + √v S dB₀ and dv = kappa (theta - v) dt + vol_of_vol √v dW.

    W = rho B₀ + √(1 - rho²) B₁, so it has two factors. The Feller condition need not hold.

    Args:
        spot: the price now.
        rate: a number or a `Curve`.
        v0: the variance now, or with a `history` at its last point: a vol of 20% is 0.04.
        kappa: the speed at which the variance returns to `theta`.
        theta: its long-run level.
        vol_of_vol: its own volatility.
        rho: its correlation with the price.
        dividend: a yield, as a number or a `Curve`; or `Dividends`.

    Examples:
        >>> terms = dict(v0=0.0225, kappa=2, theta=0.0225, vol_of_vol=0.25, rho=-0.5)
        >>> heston = ww.Heston(spot=100, rate=0.03, **terms)
        >>> round(ww.price(heston, ww.Call(100), 1.0, tol=0.005, rng=0).value, 1)
        7.4
    """

    spot: float
    rate: Parameter
    v0: float
    kappa: float
    theta: float
    vol_of_vol: float
    rho: float
    dividend: Dividend = 0.0

    _domains: ClassVar = {"kappa": _KAPPA, "vol_of_vol": _VOL_OF_VOL, "rho": _RHO}

    _reaches_zero = False  # whether the variance can

    def __post_init__(self) -> None:
        names = ("v0", "kappa", "theta", "vol_of_vol")
        check = partial(checks.real, least=0, most=_LARGEST_VARIANCE)
        self._check(**{name: check(name, getattr(self, name)) for name in names})
        # Settled here, so that a copy with a bumped argument keeps the same scheme.
        checks.store(self, _reaches_zero=self.vol_of_vol**2 > 2 * self.kappa * self.theta)
        warn_of_percentages(self, "v0", "theta", "rate", "dividend")

    def _in_place_of(self, prepared: Self) -> Self:
        # A change of scheme makes the figures jump, so it waits until truncation would be poor.
        far_beyond = self.vol_of_vol**2 > _MOST_TRUNCATED_EXCESS * 2 * self.kappa * self.theta
        return checks.changed(self, _reaches_zero=prepared._reaches_zero or far_beyond)

    def _describe(self) -> Description:
        restlessness = self.vol_of_vol**2 / max(self.theta, self.v0, _SMALLEST_VARIANCE) / 2
        # Where a step's variance comes near 0, its root makes a path's derivatives wild.
        nears_zero = not self.vol_of_vol**2 < self.kappa * min(self.theta, 4 * self.v0)
        return self._description(
            self.v0,
            set() if nears_zero else {"v0", "kappa", "theta", "vol_of_vol", "rho"},
            build=self._build,
            moved_to=lambda values: checks.changed(self, spot=check_spot(values[0])),
            order=min(LogEuler.order, FullTruncation.order, QuadraticExponential.order),
            pace=max(self.kappa / _STEPS_IN_HAND, restlessness / _RESTLESS_STEPS_IN_HAND),
            factors=2,
        )

    def _build(self, program: Program) -> Dynamics:
        (noise, shared, independent), carry = self._noises(program), self._carry(program)
        terms, horizon = (self.kappa, self.theta, self.vol_of_vol), program.clock.horizon
        usual = self.theta + (self.v0 - self.theta) / (1 + self.kappa * horizon / 2)
        # Matching the moments takes Gaussian increments, which a skeleton's are not. It also
        # doubles a step's cost, and repays that only if the variance can reach 0.
        if program.on_grid and self._reaches_zero:
            tilts = martingales.tilts(usual * horizon) if program.withholding else ()
            step = SquareRootStep(*terms, self.rho, tilts)
            scheme = QuadraticExponential(self.spot, carry, self.dividend, self.v0, step)
            signal, variance, after = scheme.build(program, shared, independent)
            left_out, *tilted = (part(after, row) for row in range(OWN_ROWS - 1, step.width))
            controls = martingales.from_logarithms(program, tilted)
            withheld = self._withheld(program, left_out, controls)
        else:
            variance = FullTruncation(self.v0, *terms).build(program, shared)
            signal, withheld = self._price(program, program.previous(variance), noise, usual)
        feller_excess = self.vol_of_vol**2 / max(2 * self.kappa * self.theta, 1 / checks.LARGEST)
        priority = _VARIANCE_PRIORITY * min(max(feller_excess, 1), _MOST_PRIORITY_FACTOR)
        feature = Feature(sqrt(maximum(variance, 0)), priority)
        noises = tuple(program.increments)
        return Dynamics((signal,), (carry,), noises, features=[feature], withheld=withheld)


@dataclass(frozen=True, kw_only=True)
class RoughBergomi(_StochasticVolatility):
    """dS = (rate - dividend) S dt + √v S dB₀, with v = xi0 exp(eta Y - eta² t^2H / 2).

    Y is √(2H) times the integral of (t - s)^(H - ½) dW, and W = rho B₀ + √(1 - rho²) B₁. A third
    factor, which a skeleton does not watch, supplies what W does within a step.

    Args:
        spot: the price now.
        rate: a number or a `Curve`.
        hurst: H, between 0 and 1.
        eta: the variance's own volatility.
        rho: its correlation with the price.
        xi0: the forward variance, as a number or a `Curve`.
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

    _domains: ClassVar = {"hurst": HURST, "eta": Domain(least_scale=0.25), "rho": _RHO}

    def __post_init__(self) -> None:
        hurst = checks.real("hurst", self.hurst, above=0, below=1)
        eta = checks.real("eta", self.eta, least=0, most=_LARGEST_ETA)
        xi0 = check_parameter("xi0", self.xi0, least=0, most=_LARGEST_VARIANCE)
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
        features = [Feature(later, _VARIANCE_PRIORITY)]
        features += [Feature(soon, 0), Feature(sqrt(relative), 0)]
        # W's effect scales with the forecasts, not with the far noisier variance of the moment.
        others = (later, soon * soon)
        return Dynamics((signal,), carry, noises, correlation, features, others, withheld=withheld)
