"""What every payoff provides, and their arithmetic."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from .._base import checks
from .._base.labels import Labels
from .._graph.program import Phase, Program, Signal

Signals = tuple[Signal, ...]

# Printing, comparing, pickling and copying recurse through up to seven of Python's 1,000 frames
# a level, and the caller needs some too.
MOST_DEPTH = 100


@dataclass(frozen=True)
class Traits:
    """What the choice of clock and estimator needs to know about a payoff.

    Attributes:
        dates: its fixings.
        jumps: whether it may be discontinuous in the path, even with barriers as weights.
        cliffs: the values at which it is known to jump.
        barriers: the values that change it as soon as the asset touches them.
        bridges: how many continuous barriers and extremes of the asset enter one term.
        lookback: whether it varies smoothly with a continuous extreme.
        averages: whether it takes a continuous average.
        nodes_only: whether it monitors something continuously that only nodes can show.
        remembers: whether it is more than a function of (t, current value).
        flat: whether it is constant but for jumps.
        nonnegative: whether it is known never to be below 0.
    """

    dates: tuple[float, ...] = ()
    jumps: bool = False
    cliffs: tuple[float, ...] = ()
    barriers: tuple[float, ...] = ()
    bridges: int = 0
    lookback: bool = False
    averages: bool = False
    nodes_only: bool = False
    remembers: bool = False
    flat: bool = False
    nonnegative: bool = False

    def __add__(self, other: Traits) -> Traits:
        def join(name: str, a: Any, b: Any) -> Any:
            if isinstance(a, tuple):
                return a + b
            return min(a, b) if name in ("flat", "nonnegative") else max(a, b)

        return Traits(**{k: join(k, a, getattr(other, k)) for k, a in vars(self).items()})


@dataclass(frozen=True)
class Leaf:
    """A `PathPayoff`'s function, the rows whose paths it takes, and the row that scales it."""

    function: Callable[..., Any]
    signals: tuple[int, ...]
    weight: int


@dataclass(frozen=True)
class Reward:
    """A payoff at a node: what the engine computes in `row`, plus leaves that need whole paths."""

    row: int
    leaves: tuple[Leaf, ...] = ()

    def mapped(self, scale: Callable[[int], int]) -> Reward:
        leaves = tuple(replace(leaf, weight=scale(leaf.weight)) for leaf in self.leaves)
        return Reward(scale(self.row), leaves)

    def times(self, phase: Phase, factor: int) -> Reward:
        return self.mapped(lambda row: phase.multiply(row, factor))


class Payoff:
    """A new payoff gives `_traits` and `_build`."""

    __array_ufunc__ = None  # so that a NumPy scalar times a payoff comes to __rmul__
    _depth = 0  # how many wrappers and sums lie around its innermost part

    def _traits(self) -> Traits:
        raise NotImplementedError

    def _build(self, program: Program, signals: Signals) -> Reward:
        """Add the stages that apply this payoff to the signals, one for each asset."""
        raise NotImplementedError

    def _aligned(self, assets: Labels) -> Payoff:
        """With any labelled weights in the order of these assets."""
        return self

    def _single(self, signals: Signals) -> Signal:
        if len(signals) > 1:
            raise ValueError(
                f"The payoff {type(self).__name__} takes one value, but the model has "
                f"{len(signals)} assets. Put it inside BestOf, WorstOf or Basket, as in "
                "BestOf(Average(Call(100)))."
            )
        return signals[0]

    def _terms(self) -> tuple[tuple[float, Payoff], ...]:
        return ((1.0, self),)

    def _sum_depth(self) -> int:
        """The depth of a sum of its terms."""
        return _deeper(self)

    def _wrap(self, inner: object) -> None:
        """Check the payoff that this one is made around."""
        checks.store(self, _depth=_deeper(check_payoff(inner)))

    def __add__(self, other: Payoff | float) -> Payoff:
        from .state import Cash

        if isinstance(other, numbers.Real):
            other = Cash(checks.real("A number added to a payoff", other))
        if not isinstance(other, Payoff):
            return NotImplemented
        return _Sum(self._terms() + other._terms(), max(self._sum_depth(), other._sum_depth()))

    def __mul__(self, factor: float) -> Payoff:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        factor = checks.real("A payoff's factor", factor)
        terms = tuple((factor * weight, payoff) for weight, payoff in self._terms())
        checks.real("The product of a payoff's factors", max(abs(weight) for weight, _ in terms))
        return _Sum(terms, self._sum_depth())

    def __truediv__(self, divisor: float) -> Payoff:
        if not isinstance(divisor, numbers.Real):
            return NotImplemented
        divisor = checks.real("A payoff's divisor", divisor)
        if divisor == 0:
            raise ValueError("A payoff's divisor must not be 0. Divide by another number.")
        return self * checks.real("The reciprocal of a payoff's divisor", 1 / divisor)

    def __neg__(self) -> Payoff:
        return self * -1

    def __sub__(self, other: Payoff | float) -> Payoff:
        if isinstance(other, numbers.Real):
            return self + -checks.real("A number taken from a payoff", other)
        return self + -other if isinstance(other, Payoff) else NotImplemented

    def __rsub__(self, other: float) -> Payoff:
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


def check_payoff(payoff: object) -> Payoff:
    example = "a payoff such as Call(100), or a function wrapped in StatePayoff or PathPayoff"
    return checks.instance("payoff", payoff, Payoff, example)


def _deeper(inner: Payoff) -> int:
    if inner._depth >= MOST_DEPTH:
        raise ValueError(
            f"payoff must be nested at most {MOST_DEPTH} deep, counting each wrapper and each sum "
            "or multiple. Add terms side by side, or write it as one PathPayoff."
        )
    return inner._depth + 1


@dataclass(frozen=True, repr=False)
class _Sum(Payoff):
    terms: tuple[tuple[float, Payoff], ...]
    _depth: int = field(default=1, compare=False)

    def _sum_depth(self) -> int:
        return self._depth

    def _aligned(self, assets: Labels) -> Payoff:
        return replace(self, terms=tuple((w, payoff._aligned(assets)) for w, payoff in self.terms))

    def _terms(self) -> tuple[tuple[float, Payoff], ...]:
        return self.terms

    def _traits(self) -> Traits:
        positive = all(weight >= 0 for weight, _ in self.terms)
        return sum((p._traits() for _, p in self.terms), Traits(flat=True, nonnegative=positive))

    def _build(self, program: Program, signals: Signals) -> Reward:
        phase, weights = program.readouts, [weight for weight, _ in self.terms]
        rewards = [payoff._build(program, signals) for _, payoff in self.terms]
        leaves = tuple(
            replace(leaf, weight=phase.affine(weight, leaf.weight))
            for weight, reward in zip(weights, rewards, strict=True)
            for leaf in reward.leaves
        )
        return Reward(phase.weighted(weights, [reward.row for reward in rewards]), leaves)

    def __repr__(self) -> str:
        text = " ".join(
            f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{p!r}"
            for weight, p in self.terms
        )
        return text.removeprefix("+ ")
