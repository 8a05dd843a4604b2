"""What every payoff provides, and their arithmetic."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from .._base import checks
from .._base.curves import AS_A_CURVE
from .._graph.nodes import Node, as_node, total
from .._graph.program import Program, Signal
from .setting import Setting
from .traits import Traits, combined

Signals = tuple[Signal, ...]

# Printing, comparing, pickling and copying recurse through up to seven of Python's 1,000 frames
# a level, and the caller needs some too.
MOST_DEPTH = 100


class Payoff:
    """A frozen dataclass of checked terms, which gives `_traits` and `_build`.

    Its methods are private because users hold payoffs, and all that they can see is a promise.
    """

    __array_ufunc__ = None  # so that a NumPy scalar times a payoff comes to __rmul__
    _depth = 0  # how many wrappers and sums lie around its innermost part

    def _traits(self) -> Traits:
        raise NotImplementedError

    def _build(self, program: Program, signals: Signals) -> Node:
        """The payoff's value at every node, given a signal for each asset."""
        raise NotImplementedError

    def _prepared(self, setting: Setting) -> Payoff:
        """With labelled weights in the order of the assets, and its functions traced."""
        return self

    def _at_touches(self, earliest: float, decay: float) -> Payoff:
        """For a holder who may stop at any time from `earliest`, and so at a touch between nodes.

        An amount that is paid late loses the rate `decay`, so that it gains nothing by the delay.
        """
        return self

    def _ends_by_itself(self) -> bool:
        """Whether it is worth the same on any horizon from its last date on."""
        return False

    def _single(self, signals: Signals) -> Signal:
        if len(signals) > 1:
            raise ValueError(
                f"The payoff {type(self).__name__} takes one value, but the model has "
                f"{len(signals)} assets. Put it inside BestOf, WorstOf or Basket, as in "
                "BestOf(Average(Call(100))). If you meant one asset: a list or a Series as vol or "
                f"dividend gives an asset for each entry. {AS_A_CURVE}"
            )
        return signals[0]

    def _terms(self) -> tuple[tuple[float, Payoff], ...]:
        return ((1.0, self),)

    def _sum_depth(self) -> int:
        """The depth of a sum of its terms."""
        return _deeper(self)

    def __add__(self, other: Payoff | float) -> Payoff:
        if isinstance(other, checks.Number):
            other = Cash(_amount("A number added to a payoff", other))
        if not isinstance(other, Payoff):
            return NotImplemented
        return _Sum(self._terms() + other._terms(), max(self._sum_depth(), other._sum_depth()))

    def __mul__(self, factor: float) -> Payoff:
        if not isinstance(factor, checks.Number):
            return NotImplemented
        factor = checks.real("A payoff's factor", factor)
        terms = tuple((factor * weight, payoff) for weight, payoff in self._terms())
        checks.real("The product of a payoff's factors", max(abs(weight) for weight, _ in terms))
        return _Sum(terms, self._sum_depth())

    def __truediv__(self, divisor: float) -> Payoff:
        if not isinstance(divisor, checks.Number):
            return NotImplemented
        divisor = checks.real("A payoff's divisor", divisor)
        if divisor == 0:
            raise ValueError("A payoff's divisor must not be 0. Divide by another number.")
        return self * checks.real("The reciprocal of a payoff's divisor", 1 / divisor)

    def __neg__(self) -> Payoff:
        return self * -1

    def __sub__(self, other: Payoff | float) -> Payoff:
        if isinstance(other, checks.Number):
            return self + -_amount("A number taken from a payoff", other)
        return self + -other if isinstance(other, Payoff) else NotImplemented

    def __rsub__(self, other: float) -> Payoff:
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


def check_payoff(payoff: object) -> Payoff:
    if isinstance(payoff, list | tuple) and payoff and isinstance(payoff[0], Payoff):
        raise TypeError(
            "payoff must be one payoff here: only price, hedge and greeks take a list. Add the "
            "payoffs up, or loop over them."
        )
    example = "a payoff such as Call(100), or a function wrapped in StatePayoff or PathPayoff"
    return checks.instance("payoff", payoff, Payoff, example)


def traits_of(payoff: Payoff) -> Traits:
    return payoff._traits()


def build(payoff: Payoff, program: Program, signals: Signals) -> Node:
    return payoff._build(program, signals)


def prepared(payoff: Payoff, setting: Setting) -> Payoff:
    return payoff._prepared(setting)


def at_touches(payoff: Payoff, earliest: float, decay: float) -> Payoff:
    return payoff._at_touches(earliest, decay)


def ends_by_itself(payoff: Payoff) -> bool:
    return payoff._ends_by_itself()


def check_level(name: str, value: object, example: str) -> float:
    """A strike or a barrier. `example` makes a payoff from one of them, k."""
    if getattr(value, "ndim", 0) or isinstance(value, list | tuple | range):
        raise TypeError(
            f"{name} must be a number, but got {checks.brief(value)}. For several, pass a list of "
            f"payoffs, which then share their paths: [{example} for k in {name}s]."
        )
    return checks.real(name, value)


def _amount(name: str, number: object) -> float:
    return float(number) if isinstance(number, bool) else checks.real(name, number)


def _deeper(inner: Payoff) -> int:
    if inner._depth >= MOST_DEPTH:
        raise ValueError(
            f"payoff must be nested at most {MOST_DEPTH} deep, counting each wrapper and each sum "
            "or multiple. Add terms side by side, or write it as one PathPayoff."
        )
    return inner._depth + 1


@dataclass(frozen=True)
class Wrapper(Payoff):
    """A payoff that is made around another."""

    payoff: Payoff

    def __post_init__(self) -> None:
        checks.store(self, _depth=_deeper(check_payoff(self.payoff)))

    def _ends_by_itself(self) -> bool:
        return self.payoff._ends_by_itself()

    def _inner_setting(self, setting: Setting) -> Setting:
        return setting.of_a_statistic()

    def _prepared(self, setting: Setting) -> Payoff:
        inner = self.payoff._prepared(self._inner_setting(setting))
        return self if inner is self.payoff else checks.changed(self, payoff=inner)


@dataclass(frozen=True)
class Cash(Payoff):
    """Pays a fixed amount. A number that is added to a payoff becomes one.

    Args:
        amount: a number.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> payoff = ww.Cash(100)
        >>> round(ww.price(stock, payoff, 1.0, tol=1e-3, rng=0).value, 2)
        95.12
    """

    amount: float = 1.0

    def __post_init__(self) -> None:
        checks.store(self, amount=checks.real("amount", self.amount))

    def _traits(self) -> Traits:
        return Traits(flat=True, nonnegative=self.amount >= 0)

    def _build(self, program: Program, signals: Signals) -> Node:
        return as_node(self.amount)


@dataclass(frozen=True, repr=False)
class _Sum(Payoff):
    terms: tuple[tuple[float, Payoff], ...]
    _depth: int = field(default=1, compare=False)

    def _sum_depth(self) -> int:
        return self._depth

    def _prepared(self, setting: Setting) -> Payoff:
        terms = tuple((weight, payoff._prepared(setting)) for weight, payoff in self.terms)
        return _Sum(terms, self._depth)

    def _at_touches(self, earliest: float, decay: float) -> Payoff:
        """Other terms leave a choice at the touch, which the later node would inform."""
        (weight, payoff), *others = self.terms
        if others or weight < 0:
            return self
        return _Sum(((weight, payoff._at_touches(earliest, decay)),), self._depth)

    def _ends_by_itself(self) -> bool:
        return all(payoff._ends_by_itself() for _, payoff in self.terms)

    def _terms(self) -> tuple[tuple[float, Payoff], ...]:
        return self.terms

    def _traits(self) -> Traits:
        positive = all(weight >= 0 for weight, _ in self.terms)
        parts = [payoff._traits() for _, payoff in self.terms]
        traits = combined([Traits(flat=True, nonnegative=positive), *parts])
        if not traits.offers:
            return traits
        if len(self.terms) > 1:
            raise ValueError(
                "A Contract with offers cannot be part of a sum, since an offer ends that contract "
                "alone. Value the terms apart and add the results, or write them as one Contract."
            )
        return replace(traits, issuer=traits.issuer == positive)  # one's loss is the other's gain

    def _build(self, program: Program, signals: Signals) -> Node:
        values = []
        for weight, payoff in self.terms:
            with program.ledger.scaled(weight):
                values.append(weight * payoff._build(program, signals))
        return total(values)

    def __repr__(self) -> str:
        text = " ".join(
            f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{p!r}"
            for weight, p in self.terms
        )
        return text.removeprefix("+ ")
