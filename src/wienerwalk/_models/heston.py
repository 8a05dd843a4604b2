"""Heston's model (1993), in which the variance is a square-root diffusion."""

from __future__ import annotations

from dataclasses import InitVar, dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from .._base import checks
from .._base.curves import Parameter
from .._base.timelines import DayCount
from .._graph.fused.square_root import OWN_ROWS, SquareRootStep
from .._graph.nodes import (
    ARRIVED,
    Node,
    as_node,
    maximum,
    part,
    schedule,
    sqrt,
    where,
)
from .._graph.program import Feature, Program, Signal
from . import martingales
from .base import Domain
from .description import Description, Dynamics, SquareRoot
from .dividends import Dividend, yield_of
from .inverse_gaussian import integrated
from .kernels import mean_decay
from .percentages import warn_of_percentages
from .schemes import FullTruncation, LogEuler, QuadraticExponential
from .volatility import LARGEST_VARIANCE, RHO, VARIANCE_PRIORITY, StochasticVolatility

_SMALLEST_VARIANCE = 1e-4  # that counts in Heston's pace: a vol of 1%
_STEPS_IN_HAND = 4  # a plain horizon's fewest steps already follow a variance this quick
_RESTLESS_STEPS_IN_HAND = 32  # and one whose noise is this quick, as each step matches its moments
_INTEGRATED_STEPS_IN_HAND = 8  # the iVi scheme follows a quicker one, and any noise
# A prepared pricer keeps full truncation until the Feller condition fails by this factor.
_MOST_TRUNCATED_EXCESS = 1.5
# The worse the Feller condition fails, the more paths differ in their variance. So its priority
# grows, by up to this factor.
_MOST_PRIORITY_FACTOR = 3
_FEW_LIFETIMES = 1e-6  # in a step: with fewer, a slope in kappa would be lost in rounding
# With less kappa theta than this share of vol_of_vol², a variance stays at 0 once it is there. The
# slope in that inflow then comes from the rare paths that leave again, which a sample may not have.
_LEAST_INFLOW = 2e-3
SQUARE_ROOT_DOMAINS = {
    "kappa": Domain(least_scale=0.5),
    "theta": Domain(least_scale=0.01),
    "vol_of_vol": Domain(least_scale=0.1),
    "rho": RHO,
}


def smooth_arguments(kappa: float, theta: float, vol_of_vol: float) -> set[str]:
    """Return the arguments of a square-root variance in which each path's own slope is reliable."""
    sticks = kappa * theta < _LEAST_INFLOW * vol_of_vol**2
    return {"v0", "vol_of_vol", "rho"} | (set() if sticks else {"kappa", "theta"})


@dataclass(frozen=True, kw_only=True)
class Heston(StochasticVolatility):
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
    _day_count: InitVar[DayCount | None] = None

    _domains: ClassVar = SQUARE_ROOT_DOMAINS

    _reaches_zero = False  # whether the variance can
    _integrates = False  # whether a grid takes the iVi scheme

    def __post_init__(self, _day_count: DayCount | None) -> None:
        checks.store(self, _day_count=_day_count)
        names = ("v0", "kappa", "theta", "vol_of_vol")
        check = partial(checks.real, least=0, most=LARGEST_VARIANCE)
        self._check(**{name: check(name, getattr(self, name)) for name in names})
        # Settled here, so that a copy with a bumped argument keeps the same scheme.
        checks.store(self, _reaches_zero=self.vol_of_vol**2 > 2 * self.kappa * self.theta)
        warn_of_percentages(self, "v0", "theta", "rate", "dividend")

    def _in_place_of(self, prepared: Self) -> Self:
        # A change of scheme makes the figures jump, so it waits until truncation would be poor.
        far_beyond = self.vol_of_vol**2 > _MOST_TRUNCATED_EXCESS * 2 * self.kappa * self.theta
        return checks.changed(self, _reaches_zero=prepared._reaches_zero or far_beyond)

    def _for_plain_horizon(self, on_dates: bool, greeks: bool) -> Self:
        # On one clock the iVi scheme has the larger bias, but that extrapolates away far sooner.
        return checks.changed(self, _integrates=on_dates and self._reaches_zero)

    def _describe(self) -> Description:
        restlessness = self.vol_of_vol**2 / max(self.theta, self.v0, _SMALLEST_VARIANCE) / 2
        pace = max(self.kappa / _STEPS_IN_HAND, restlessness / _RESTLESS_STEPS_IN_HAND)
        if self._integrates:  # whose price is a martingale only if rho vol_of_vol h is under 1
            pace = max(self.kappa, 2 * self.rho * self.vol_of_vol) / _INTEGRATED_STEPS_IN_HAND
        # Where a step's variance comes near 0, its root makes a path's derivatives wild.
        nears_zero = not self.vol_of_vol**2 < self.kappa * min(self.theta, 4 * self.v0)
        smooth = smooth_arguments(self.kappa, self.theta, self.vol_of_vol)
        return self._description(
            self.v0,
            set() if nears_zero and not self._integrates else smooth,
            build=self._build,
            with_variance=lambda variance: checks.changed(self, v0=variance),
            square_root=SquareRoot(
                self.v0, self.kappa, self.theta, self.vol_of_vol, self.rho, yield_of(self.dividend)
            ),
            regular_bias=self._integrates,
            order=min(LogEuler.order, FullTruncation.order, QuadraticExponential.order),
            pace=pace,
            factors=2,
        )

    def _build(self, program: Program) -> Dynamics:
        usual = self.theta + (self.v0 - self.theta) / (1 + self.kappa * program.clock.horizon / 2)
        # A skeleton's increments are not Gaussian, as the first two schemes need. They also double
        # a step's cost, and repay that only if the variance can reach 0.
        if program.on_grid and self._integrates:
            dynamics, variance = self._by_integrals(program, usual)
        elif program.on_grid and self._reaches_zero:
            dynamics, variance = self._by_moments(program, usual)
        else:
            dynamics, variance = self._by_truncation(program, usual)
        feller_excess = self.vol_of_vol**2 / max(2 * self.kappa * self.theta, 1 / checks.LARGEST)
        factor = 1 if dynamics.for_stopping else min(max(feller_excess, 1), _MOST_PRIORITY_FACTOR)

        def expected(ahead: float) -> Node:
            share = float(mean_decay(self.kappa * ahead))
            return share * maximum(variance, 0) + (1 - share) * self.theta

        features = [Feature(sqrt(maximum(variance, 0)), factor * VARIANCE_PRIORITY)]
        return replace(dynamics, features=features, variance=expected, revealing=Signal(variance))

    def _by_truncation(self, program: Program, usual: float) -> tuple[Dynamics, Node]:
        noise, shared, _ = self._noises(program)
        variance = FullTruncation(self.v0, self.kappa, self.theta, self.vol_of_vol).build(
            program, shared
        )
        signal, withheld = self._price(program, program.previous(variance), noise, usual)
        carry, noises = (self._carry(program),), tuple(program.increments)
        return Dynamics((signal,), carry, noises, withheld=withheld), variance

    def _by_moments(self, program: Program, usual: float) -> tuple[Dynamics, Node]:
        (_, shared, independent), carry = self._noises(program), self._carry(program)
        tilts = martingales.tilts(usual * program.clock.horizon) if program.withholding else ()
        step = SquareRootStep(self.kappa, self.theta, self.vol_of_vol, self.rho, tilts)
        scheme = QuadraticExponential(self.spot, carry, self.dividend, self.v0, step)
        signal, variance, after = scheme.build(program, shared, independent)
        left_out, *tilted = (part(after, row) for row in range(OWN_ROWS - 1, step.width))
        withheld = self._withheld(program, left_out, martingales.from_logarithms(program, tilted))
        return Dynamics((signal,), (carry,), tuple(program.increments), withheld=withheld), variance

    def _by_integrals(self, program: Program, usual: float) -> tuple[Dynamics, Node]:
        """Take the iVi scheme, with mean reversion as the kernel exp(-kappa u) of the noise."""
        names, steps = ("v0", "theta", "vol_of_vol"), program.steps
        v0, theta, vol_of_vol = (program.shifted(as_node(getattr(self, k)), k) for k in names)
        kept, lifetimes = (
            np.exp(-self.kappa * steps),
            np.maximum(self.kappa * steps, _FEW_LIFETIMES),
        )
        slope = steps * (np.exp(-lifetimes) - mean_decay(lifetimes)) / lifetimes
        mean = program.shifted(
            schedule(mean_decay(self.kappa * steps)), "kappa", gain=schedule(slope)
        )
        decay = program.shifted(schedule(kept), "kappa", gain=schedule(-steps * kept))
        variance = program.state(v0)
        excess, scale = program.previous(variance) - theta, vol_of_vol * mean * schedule(steps)
        step = integrated(theta + mean * excess, scale, self._noises(program)[1])
        after = theta + where(ARRIVED, decay, 1) * (excess + vol_of_vol * step.noise)
        program.update(variance, after, idles=True)
        return self._integrated_price(program, step, usual), variance
