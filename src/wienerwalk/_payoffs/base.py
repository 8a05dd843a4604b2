"""The base class of all payoffs, and their sums and multiples."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import reduce

from .._base import checks
from .._base.curves import AS_A_CURVE
from .._base.mistakes import Unsupported
from .._base.timelines import Timeline
from .._graph.nodes import Node, as_node, maximum, total
from .._graph.program import Program, Signal
from .setting import Setting
from .sheet_writer import SheetWriter
from .traits import Traits, combined

Signals = tuple[Signal, ...]

# Payoffs may be nested this deep. Printing, comparing, pickling and copying use up to seven of
# Python's 1,000 stack frames for each layer, and the caller needs some too.
MOST_DEPTH = 100


class Payoff:
    """The base class of payoffs.

    A subclass is a frozen dataclass of checked terms, and implements `_traits` and `_build`. The
    methods are private because users hold payoffs, and any name that they can see is a promise.
    """

    __array_ufunc__ = None  # so that a NumPy scalar times a payoff comes to __rmul__
    _bounded = False  # whether it is known to stay bounded as a price grows
    _depth = 0  # how many wrappers and sums lie around its innermost part

    def _traits(self) -> Traits:
        """Return what the choice of clock and estimator needs to know about the payoff."""
        raise NotImplementedError

    def _build(self, program: Program, signals: Signals) -> Node:
        """Return the payoff's value at every node, given a signal for each asset."""
        raise NotImplementedError

    def _on_sheet(self, writer: SheetWriter, time: float) -> Node:
        """Return its value at this time as a formula of one asset's fixings, and enter any flows.

        By default that serves a payoff of the current value, and else raises `Unsupported`.
        """
        traits = self._traits()
        if traits.whole_paths:
            raise Unsupported("the payoff is a function of whole paths")
        if traits.dates or traits.flows or traits.ahead >= 0 or not traits.dated:
            raise Unsupported("it remembers an average or an extreme, which may be any number")
        return writer.at(time, self._build(writer.program, (Signal(writer.fixing(time)),)))

    def _in_years(self, timeline: Timeline) -> Payoff:
        """Return a payoff whose times are dates, or count from today, in the engine's times."""
        return self

    def _prepared(self, setting: Setting) -> Payoff:
        """Return the payoff with labelled weights in the assets' order, and functions traced."""
        return self

    def _at_touches(self, earliest: float, decay: float) -> Payoff:
        """Return the payoff for a holder who may stop at any time from `earliest` on.

        Such a holder may stop at a touch between two nodes. The amount is then paid at the next
        node, and decays at the rate `decay`, so that it gains nothing by the delay.
        """
        return self

    def _running(self) -> Payoff | None:
        """Return a payoff that is 1 until this one ends, or None if it cannot end early."""
        return None

    def _ends_by_itself(self) -> bool:
        """Return whether the payoff is worth the same on any horizon from its last date on."""
        return False

    def _single(self, signals: Signals) -> Signal:
        """Return the only signal, or raise an error if the model has several assets."""
        if len(signals) > 1:
            raise ValueError(
                f"The payoff {type(self).__name__} takes one value, but the model has "
                f"{len(signals)} assets. Put it inside BestOf, WorstOf or Basket, as in "
                "BestOf(Average(Call(100))). If you meant one asset: a list or a Series as vol or "
                f"dividend gives an asset for each entry. {AS_A_CURVE}"
            )
        return signals[0]

    def _terms(self) -> tuple[tuple[float, Payoff], ...]:
        """Return the payoff as the terms of a sum, each a pair of a weight and a payoff."""
        return ((1.0, self),)

    def _sum_depth(self) -> int:
        """Return the nesting depth that a sum of this payoff's terms would have."""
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
    entries = [*payoff.values()] if isinstance(payoff, dict) else payoff
    if isinstance(entries, list | tuple) and entries and isinstance(entries[0], Payoff):
        raise TypeError(
            "payoff must be one payoff here: only price, hedge and greeks take a list or a dict. "
            "Add the payoffs up, or loop over them."
        )
    example = "a payoff such as Call(100), or a function wrapped in StatePayoff or PathPayoff"
    return checks.instance("payoff", payoff, Payoff, example)


def is_bounded(payoff: Payoff) -> bool:
    return payoff._bounded


def traits_of(payoff: Payoff) -> Traits:
    return payoff._traits()


def build(payoff: Payoff, program: Program, signals: Signals) -> Node:
    return payoff._build(program, signals)


def on_sheet(payoff: Payoff, writer: SheetWriter, time: float) -> Node:
    return payoff._on_sheet(writer, time)


def in_years(payoff: Payoff, timeline: Timeline) -> Payoff:
    return payoff._in_years(timeline)


def prepared(payoff: Payoff, setting: Setting) -> Payoff:
    return payoff._prepared(setting)


def at_touches(payoff: Payoff, earliest: float, decay: float) -> Payoff:
    return payoff._at_touches(earliest, decay)


def running(payoff: Payoff) -> Payoff | None:
    return payoff._running()


def ends_by_itself(payoff: Payoff) -> bool:
    return payoff._ends_by_itself()


def check_level(name: str, value: object, example: str) -> float:
    """Return a strike or a barrier as a float.

    `example` is code that makes a payoff from one level, k. The error for a sequence quotes it.
    """
    if getattr(value, "ndim", 0) or isinstance(value, list | tuple | range):
        raise TypeError(
            f"{name} must be a number, but got {checks.brief(value)}. For several, pass a list of "
            f"payoffs, which then share their paths: [{example} for k in {name}s]."
        )
    return checks.real(name, value)


def _amount(name: str, number: object) -> float:
    return float(number) if isinstance(number, bool) else checks.real(name, number)


def _deeper(inner: Payoff) -> int:
    """Return the nesting depth of a payoff around `inner`, or raise an error if it is too deep."""
    if inner._depth >= MOST_DEPTH:
        raise ValueError(
            f"payoff must be nested at most {MOST_DEPTH} deep, counting each wrapper and each sum "
            "or multiple. Add terms side by side, or write it as one PathPayoff."
        )
    return inner._depth + 1


@dataclass(frozen=True)
class Wrapper(Payoff):
    """A payoff that is built around another payoff."""

    payoff: Payoff

    def __post_init__(self) -> None:
        checks.store(self, _depth=_deeper(check_payoff(self.payoff)))

    def _ends_by_itself(self) -> bool:
        return self.payoff._ends_by_itself()

    def _in_years(self, timeline: Timeline) -> Payoff:
        return checks.changed(self, payoff=self.payoff._in_years(timeline))

    def _running(self) -> Payoff | None:
        inner = self.payoff._running()
        return None if inner is None else checks.changed(self, payoff=inner)

    def _inner_setting(self, setting: Setting) -> Setting:
        """Return the setting of the inner payoff, which by default sees one derived value."""
        return Setting(setting.trace, setting.horizon)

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
    """A weighted sum of payoffs, as their arithmetic operators return it."""

    terms: tuple[tuple[float, Payoff], ...]
    _depth: int = field(default=1, compare=False)

    def _sum_depth(self) -> int:
        return self._depth

    def _in_years(self, timeline: Timeline) -> Payoff:
        terms = tuple((weight, payoff._in_years(timeline)) for weight, payoff in self.terms)
        return _Sum(terms, self._depth)

    def _prepared(self, setting: Setting) -> Payoff:
        terms = tuple((weight, payoff._prepared(setting)) for weight, payoff in self.terms)
        return _Sum(terms, self._depth)

    def _at_touches(self, earliest: float, decay: float) -> Payoff:
        """Pass the request on only to a lone term whose weight is not negative.

        With other terms the holder has a real choice at the touch. Making it at the next node would
        use knowledge of the future.
        """
        (weight, payoff), *others = self.terms
        if others or weight < 0:
            return self
        return _Sum(((weight, payoff._at_touches(earliest, decay)),), self._depth)

    def _running(self) -> Payoff | None:
        parts = [payoff._running() for _, payoff in self.terms]
        return None if None in parts else _AnyOf(tuple(filter(None, parts)))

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
                "A Contract with offers or choices cannot be part of a sum, since those are its "
                "own. Value the terms apart and add the results, or write them as one Contract."
            )
        # One party's loss is the other's gain.
        return traits if traits.chooses else replace(traits, issuer=traits.issuer == positive)

    def _on_sheet(self, writer: SheetWriter, time: float) -> Node:
        values = []
        for weight, payoff in self.terms:
            with writer.program.ledger.scaled(weight):
                values.append(weight * payoff._on_sheet(writer, time))
        return total(values)

    def _build(self, program: Program, signals: Signals) -> Node:
        values = []
        for weight, payoff in self.terms:
            with program.ledger.scaled(weight):
                values.append(weight * payoff._build(program, signals))
        return total(values)

    def __repr__(self) -> str:
        words = []
        for weight, payoff in self.terms:
            factor = "" if abs(weight) == 1 else f"{abs(weight):g} * "
            words += ["-" if weight < 0 else "+", f"{factor}{payoff!r}"]
        return " ".join(words).removeprefix("+ ")


@dataclass(frozen=True)
class _AnyOf(Payoff):
    """Whether any of a sum's terms goes on, given such a payoff for each."""

    parts: tuple[Payoff, ...]

    def _traits(self) -> Traits:
        traits = combined([part._traits() for part in self.parts])
        # Two chances of survival do not tell the chance of either.
        return replace(traits, hits=traits.hits or (len(self.parts) > 1 and traits.bridges > 0))

    def _build(self, program: Program, signals: Signals) -> Node:
        return reduce(maximum, (part._build(program, signals) for part in self.parts))
