"""Discretisation schemes, which step a model's stochastic differential equation from node to node.

For dX = a dt + b dB, the Euler–Maruyama step is X + a ΔT + b ΔB. The schemes here are that step,
applied to a value or to its logarithm; Milstein's refinement of it; and two for Heston's variance.

A scheme holds its equation's coefficients, and `build` writes its states into a program. Its
`order` is its weak order: the power of the step's length in its bias, or None if it has no bias.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from .._base.clocks import count_steps
from .._graph import nodes
from .._graph.calls import Finite
from .._graph.fused.prices import RUIN, Drop
from .._graph.fused.square_root import SquareRootStep
from .._graph.nodes import ARRIVED, TIME, Node, Operand, as_node, exp, maximum, part, sqrt, where
from .._graph.nodes import STEP_LENGTH as DT
from .._graph.program import Program, Signal
from .description import Dynamics, Gaussian
from .dividends import Dividend, drops_of, drops_on, numbers_on

Coefficient = Callable[[Node, Node], Operand] | float
"""A formula of (t, x), or a number."""

# Milstein's slope of the vol is taken over this share of a typical move. It then errs by far less
# than the scheme does.
_SLOPE_BUMP = 0.05
# A local vol is read at no less than this logarithm of the price over the spot, since it may well
# be infinite at 0.
_LEAST_LOG_PRICE = math.log(1e-12)
# A tamed step's standard deviation is at most this share of its component, which then changes sign
# in three steps of 100,000.
_LARGEST_TAMED_STEP = 1 / 4
_JUST_BEFORE = 1e-6  # of a step


def coefficient_at(coefficient: Coefficient, t: Node, x: Node) -> Node:
    return as_node(coefficient(t, x) if callable(coefficient) else coefficient)


def carry_of(program: Program, law: Gaussian, asset: int = 0) -> Node:
    """Return the law's growth less its yield over each step, ready to be differentiated."""
    carry = nodes.schedule(law.carry_after(program.midpoints))
    carry = program.shifted(carry, "rate" if law.logarithmic else "drift", table=law.growth)
    return program.shifted(carry, "dividend", asset, law.leak, gain=-1)


def price_of(
    program: Program, x: Node, after: Node, spot: float, vol: Node, dividend: Dividend, asset: int
) -> Signal:
    """Update the state x to `after`, less any dividend's drop, and return the price's signal.

    x is the logarithm of the price over its spot.
    """
    for drops in drops_of(dividend):
        kept, cash = drops_on(drops, program.dates)
        dropped = Node(Drop(kept, cash / spot), after)
        if program.columns:
            paid = numbers_on(drops, program.dates)
            gain = where(ARRIVED * (dropped > RUIN + 1), -exp(-dropped), 0)
            dropped = program.shifted(dropped, "cash", asset, paid, gain=gain / spot)
            dropped = program.shifted(dropped, "fraction", asset, paid, gain=gain * exp(after))
        program.update(x, dropped, idles=True)
        return Signal(x, spot, vol, before_drop=after)
    program.update(x, after, idles=True)
    return Signal(x, spot, vol)


def _largest_relative_vol(program: Program, factors: int) -> float:
    """Return the vol, over its value, whose step is as large as a tamed one may be."""
    steps_per_year = count_steps(program.clock, factors) / (program.clock.horizon or 1)
    return _LARGEST_TAMED_STEP * math.sqrt(steps_per_year)


@dataclass(frozen=True)
class Exact:
    """The exact step of a normal or lognormal value with piecewise constant coefficients."""

    law: Gaussian
    start: float
    dividend: Dividend = 0.0
    asset: int = 0
    order: ClassVar[None] = None

    def build(self, program: Program, noise: Node) -> tuple[Signal, Node]:
        """Write the state into the program, and return the value and its carry."""
        law, asset = self.law, self.asset
        vol = nodes.schedule(law.vol_after(program.midpoints))
        vol = program.shifted(vol, "vol", asset, law.vol)
        carry = carry_of(program, law, asset)
        drift = carry + vol * vol * (-1 / 2) if law.logarithmic else carry
        x = program.state(0 if law.logarithmic else self.start)
        after = program.previous(x) + drift * DT + vol * noise
        if law.logarithmic:
            return price_of(program, x, after, self.start, vol, self.dividend, asset), carry
        program.update(x, after, idles=True)
        return Signal(x, vol=vol), carry


@dataclass(frozen=True)
class Milstein:
    """Milstein's scheme for dX = drift dt + vol dB: Euler's step plus vol vol' (ΔB² - ΔT) / 2.

    vol' is a difference quotient over a multiple of vol itself, so that the term stays bounded
    where vol' does not, as for a square root at 0.

    Beyond the size `tamed`, if there is one, its steps are tamed as `Euler`'s are.
    """

    start: float
    drift: Coefficient
    vol: Coefficient
    tamed: float | None = None
    order: ClassVar[float] = 1.0

    def build(self, program: Program) -> Dynamics:
        x, (noise,), clock = program.state(self.start), program.increments, program.clock
        then, before = program.previous(TIME), program.previous(x)
        drift = program.shifted(coefficient_at(self.drift, then, before), "drift")
        unshifted_vol = coefficient_at(self.vol, then, before)
        vol = program.shifted(unshifted_vol, "vol")
        after = before + drift * DT + vol * noise
        if nodes.constant_value(unshifted_vol) is None:
            bump = _SLOPE_BUMP * math.sqrt(clock.horizon / count_steps(clock, 1)) or 1.0
            change = coefficient_at(self.vol, then, before + bump * vol) - unshifted_vol
            after = after + 1 / (2 * bump) * change * (noise * noise - DT)
        if self.tamed is not None:
            size = abs(before)
            limit = _largest_relative_vol(program, 1) * size
            shrunk = nodes.clip(before + drift * DT + limit * noise, -size, size)
            after = where((size > self.tamed) * (abs(vol) > limit), shrunk, after)
        program.update(x, after, idles=True)
        return Dynamics((Signal(x, vol=vol),), (drift,), (noise,))


@dataclass(frozen=True)
class Young:
    """Heun's scheme for dX = drift dt + vol dY, where Y is fractional Brownian motion.

    Each coefficient is the mean of its values at the step's start and at its predicted end. That is
    the trapezoidal rule for Young's integral, which follows the ordinary chain rule.
    """

    start: float
    drift: Coefficient
    vol: Coefficient

    def build(self, program: Program, driver: Node) -> Dynamics:
        x, noise = program.state(self.start), driver - program.previous(driver)
        then, before = program.previous(TIME), program.previous(x)

        def change(t: Node, value: Node) -> Node:
            drift = program.shifted(coefficient_at(self.drift, t, value), "drift")
            return drift * DT + program.shifted(coefficient_at(self.vol, t, value), "vol") * noise

        # A function may change at the step's end, so it is read just before that.
        first, end = change(then, before), TIME - _JUST_BEFORE * DT
        program.update(x, before + (first + change(end, before + first)) * (1 / 2), idles=True)
        return Dynamics((Signal(x),), (nodes.ZERO,), tuple(program.increments))


@dataclass(frozen=True)
class _Blame:
    """The maker of the error that says which component's step was not finite."""

    component: int

    def not_finite(self, t: float, x: float, result: float) -> ValueError:
        return ValueError(
            f"drift and vol took x[{self.component}] from {x:g} to {result} after t={t:g}. They "
            "must be finite wherever a path can step; if a component must be positive, use "
            "np.maximum."
        )


@dataclass(frozen=True)
class Euler:
    """The Euler–Maruyama scheme for a system dXᵢ = driftᵢ dt + volᵢ dWᵢ.

    Milstein's terms are left out, since they would need the noises' Lévy areas.

    A vol that grows faster than its component would make a few paths overflow. So beyond the size
    that `tamed` gives for it, a step's deviation is held to a share of the component, which may
    then only shrink, as the true one is all but sure to. That binds ever further out as the steps
    shrink.

    A vol that is its component times another one overflows too, where that other is large. The
    step's deviation is then held to that share of the component, or of its size in `capped` if that
    is larger. The mean is kept.

    Euler's step spirals outwards where the drift `turns` the state, however short it is. The drift
    is then the mean of that at the step's start and that at its predicted end (Heun's method).

    A component in `memories` moves by what its function makes of that step's move and of its vol.
    """

    start: Sequence[float]
    drift: Callable[[Node, Sequence[Node]], list[Node]]
    vol: Callable[[Node, Sequence[Node]], list[Node]]
    tamed: Mapping[int, float]
    turns: bool
    memories: Mapping[int, Callable[[Node, Node], Node]] = field(default_factory=dict)
    capped: Mapping[int, float] = field(default_factory=dict)
    order: ClassVar[float] = 1.0

    def build(self, program: Program, noises: list[Node]) -> tuple[list[Node], ...]:
        """Return the components, and their drifts and vols at the start of the step."""

        def shifted(name: str, values: list[Node]) -> list[Node]:
            return [program.shifted(node, name, k) for k, node in enumerate(values)]

        states = [program.state(x) for x in shifted("start", [as_node(x) for x in self.start])]
        then, before = program.previous(TIME), [program.previous(x) for x in states]
        drifts = mean_drifts = shifted("drift", self.drift(then, before))
        vols = shifted("vol", self.vol(then, before))
        if self.turns:
            parts = zip(before, drifts, vols, noises, strict=True)
            predicted = [x + drift * DT + vol * noise for x, drift, vol, noise in parts]
            end_drifts = shifted("drift", self.drift(then, predicted))
            mean_drifts = [(a + b) * (1 / 2) for a, b in zip(drifts, end_drifts, strict=True)]
        largest = _largest_relative_vol(program, len(states))
        for k, x in enumerate(states):
            size, is_tamed = abs(before[k]), None
            if k in self.tamed:
                limit = largest * size
                is_tamed = (size > self.tamed[k]) * (abs(vols[k]) > limit)
                vols[k] = where(is_tamed, nodes.clip(vols[k], -limit, limit), vols[k])
            if k in self.capped:
                limit = largest * maximum(size, self.capped[k])
                vols[k] = nodes.clip(vols[k], -limit, limit)
            if k in self.memories:
                after = before[k] + self.memories[k](drifts[k] * DT + vols[k] * noises[k], vols[k])
            else:
                after = before[k] + mean_drifts[k] * DT + vols[k] * noises[k]
            if is_tamed is not None:
                after = where(is_tamed, nodes.clip(after, -size, size), after)
            program.update(x, Node(Finite(_Blame(k)), after, then, before[k]), idles=True)
        return states, drifts, vols


@dataclass(frozen=True)
class LogEuler:
    """Euler's scheme for a price's logarithm, with the variance frozen over each step.

    The price is then a martingale, but for its `carry`.
    """

    spot: float
    carry: Node
    dividend: Dividend
    order: ClassVar[float] = 1.0

    def build(self, program: Program, variance: Node, noise: Node) -> Signal:
        """Return the price, given the step's variance. A negative variance counts as 0."""
        x, frozen = program.state(0), maximum(variance, 0)
        drift, vol = self.carry - frozen * (1 / 2), sqrt(frozen)
        after = program.previous(x) + drift * DT + vol * noise
        return price_of(program, x, after, self.spot, vol, self.dividend, asset=0)


@dataclass(frozen=True)
class LocalLogEuler:
    """Euler's scheme for the logarithm of a price with a local vol.

    `vol` gives the vol over a step from the price at its start, and `law` gives the carry. Above
    the price `tamed`, if there is one, its steps are tamed as `Euler`'s are.
    """

    spot: float
    law: Gaussian
    vol: Callable[[Program, Node], Node]
    dividend: Dividend
    asset: int
    tamed: float | None = None
    order: ClassVar[float] = 1.0

    def build(self, program: Program, noise: Node) -> tuple[Signal, Node]:
        x, carry = program.state(0), carry_of(program, self.law, self.asset)
        before = program.previous(x)
        vol = self.vol(program, self.spot * exp(maximum(before, _LEAST_LOG_PRICE)))
        after = maximum(before + (carry - vol * vol * (1 / 2)) * DT + vol * noise, RUIN)
        if self.tamed is not None:
            limit = _largest_relative_vol(program, len(program.increments))
            is_tamed = (before > math.log(self.tamed / self.spot)) * (abs(vol) > limit)
            after = where(is_tamed, before + nodes.minimum(limit * noise, 0), after)
        return price_of(program, x, after, self.spot, vol, self.dividend, self.asset), carry


@dataclass(frozen=True)
class FullTruncation:
    """The full truncation scheme (Lord, Koekkoek and van Dijk, 2010) for a square-root variance.

    The equation is dv = kappa (theta - v) dt + vol_of_vol √v dW.

    The state may dip below 0, and then acts as 0: that is what keeps the bias small when the
    Feller condition fails. Mean reversion takes the trapezoidal rule, which is stable for any step.
    """

    v0: float
    kappa: float
    theta: float
    vol_of_vol: float
    order: ClassVar[float] = 1.0

    def build(self, program: Program, noise: Node) -> Node:
        arguments = (program.shifted(as_node(value), name) for name, value in vars(self).items())
        v0, kappa, theta, vol_of_vol = arguments
        variance = program.state(v0)
        before = program.previous(variance)
        frozen = maximum(before, 0)
        change = (kappa * theta - kappa * frozen) * DT + vol_of_vol * sqrt(frozen) * noise
        program.update(variance, before + change / (1 + kappa / 2 * DT), idles=True)
        return variance


@dataclass(frozen=True)
class QuadraticExponential:
    """The quadratic-exponential (QE) scheme for Heston's variance and price (Andersen, 2008).

    It needs Gaussian increments.

    The variance keeps its exact mean and variance over any step, and never goes below 0. The price
    is a martingale, but for its `carry`. Its vol is the one expected over the step, since it moves
    even from a variance of 0. A European price's bias falls faster than the `order`, which is that
    of a hedge's first step, and of bridges, which hold the vol fixed.
    """

    spot: float
    carry: Node
    dividend: Dividend
    v0: float
    step: SquareRootStep
    order: ClassVar[float] = 1.0

    def build(self, program: Program, noise: Node, other: Node) -> tuple[Signal, Node, Node]:
        """Return the price, the variance, and the node that holds all of the step's results.

        `noise` is the increment of the variance's W, and `other` is the part of the price's noise
        that is independent of W.
        """
        variance, x = program.state(self.v0), program.state(0)
        after = Node(self.step, program.previous(variance), noise, other)
        program.update(variance, part(after, 0), idles=True)
        moved, vol = program.previous(x) + self.carry * DT + part(after, 1), sqrt(part(after, 2))
        return price_of(program, x, moved, self.spot, vol, self.dividend, asset=0), variance, after
