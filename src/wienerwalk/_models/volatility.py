"""The base of the stochastic volatility models, which have one price and a variance of their own.

In each, dS = (rate - dividend) S dt + √v S dB₀, and the variance v has a noise W whose correlation
with B₀ is rho. Factor 0 is the asset's own noise, so hedges are those of minimum variance.

Given the path of W, the log price is Gaussian, with the variance (1 - rho²) ∫v dt. A program that
is `withholding` leaves that noise out of its steps, so that it can be integrated out. This is
conditional Monte Carlo, by the mixing formula (Romano and Touzi, 1997). Such a program has W as its
first factor, and the withheld noise as its last.
"""

from __future__ import annotations

import math
from typing import Any

from .._base import checks
from .._base.curves import Parameter, check_parameter, value_after
from .._graph import nodes
from .._graph.nodes import ARRIVED, STEP_LENGTH, Node, maximum, sqrt, weighted, where
from .._graph.program import Program, Signal
from . import martingales
from .base import Domain, Model, check_spot
from .description import Description, Dynamics, Gaussian, Withheld
from .dividends import OF_A_PRICE, Dividend, check_dividend, drops_of, yield_of
from .inverse_gaussian import Integrated
from .schemes import LogEuler, carry_of, price_of

LARGEST_VARIANCE = 1e4  # beyond this, every path overflows at once
VARIANCE_PRIORITY = 0.3  # the regression's priority for the variance, beside 1 for the price
# A dual martingale's increments are tilted by this, over the log price's standard deviation.
_TILT = 1.35
_LEAST_STD = 0.02  # for that purpose
RHO = Domain(bounds=(-1, 1), least_scale=0.1, is_correlation=True)


class StochasticVolatility(Model):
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
            moved_to=lambda values: checks.changed(self, spot=check_spot(values[0])),
            rate=self.rate,
            curves=(yield_of(self.dividend), variance),
            drops=drops_of(self.dividend),
            positive=True,
            observable=False,
            has_variance=True,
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

    def _integrated_price(self, program: Program, step: Integrated, usual: float) -> Dynamics:
        """Return the price's dynamics, given what the variance does over a step of the iVi scheme.

        The variance's noise is then far from Gaussian, so the factors that a hedge and a martingale
        see are made of the scheme's own moves.
        """
        independent, carry = self._noises(program)[2], self._carry(program)
        rho = program.shifted(nodes.as_node(self.rho), "rho")
        rest = sqrt(1 - rho * rho)
        apart = sqrt(step.total / (STEP_LENGTH + checks.TINY)) * independent
        move, x = rho * step.noise + rest * apart, program.state(0)
        after = program.previous(x) + carry * STEP_LENGTH + move - step.total * (1 / 2)
        signal = price_of(program, x, after, self.spot, step.vol, self.dividend, asset=0)
        program.moves = [move / step.vol, (rest * step.noise - rho * apart) / step.vol]
        withheld = None
        if program.withholding:
            noise, total = (martingales.summed(program, node) for node in (step.noise, step.total))
            controls = martingales.from_sums(noise, total, usual * program.clock.horizon)
            withheld = self._withheld(program, rest * rest * step.total, controls)

        def tilted(tilt: float, noise: Node) -> Node:
            return (nodes.exp(tilt * noise - tilt * tilt / 2 * step.total) - 1) * (1 / tilt)

        # Z is bounded below and has a long tail, which these tilts leave with little weight.
        tilt = _TILT / max(math.sqrt(usual * program.clock.horizon), _LEAST_STD)
        curved = tilted(1 + tilt if self.rho <= 0 else -tilt, move)
        tame = (tilted(1, move), tilted(-tilt, step.noise), curved)
        noises = tuple(program.moves)
        return Dynamics((signal,), (carry,), noises, withheld=withheld, for_stopping=tame)
