"""Functions of one standard normal, u, whose means have a closed form.

Each is a sum of pieces. A piece counts only where u is in its *span*, and is a sum of terms. A term
is a coefficient times exp(a u), or times u. The coefficients and the spans' ends are nodes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..nodes import ONE, ZERO, Node, as_node, constant_value, exp, log, maximum, minimum
from ..operations import Operation

_DIGITS = 12  # loadings that agree to these are one


class Term(NamedTuple):
    """`scale` times a `node`. If the node is sure to be positive, `log` is its logarithm.

    Gathering scales and logarithms changes the last digits, which decide a tie. So a term that does
    not depend on u also has the formula as it was `written`, for comparisons.
    """

    scale: float
    node: Node = ONE
    log: Node | None = ZERO
    written: Node | None = None

    @classmethod
    def of(cls, node: Node) -> Term:
        number = constant_value(node)
        return cls(1.0, node, None) if number is None else cls(number)

    @classmethod
    def exponential(cls, exponent: Node, scale: float = 1.0) -> Term:
        return cls(scale, exp(exponent), exponent)

    @property
    def value(self) -> Node:
        if self.node is ONE:
            return as_node(self.scale)
        return self.node if self.scale == 1 else self.scale * self.node

    @property
    def exact(self) -> Node:
        """Its value, rounded as the plain payoff would round it."""
        return self.value if self.written is None else self.written

    def as_written(self, op: Operation, *inputs: Term) -> Term:
        """Return it, as the result of this operation."""
        if self.node is ONE:
            return self
        return self._replace(written=Node(op, *(term.exact for term in inputs)))

    @property
    def sign(self) -> float:
        """0 if that is not known."""
        return 0.0 if self.log is None or not self.scale else math.copysign(1, self.scale)

    @property
    def log_size(self) -> Node:
        assert self.log is not None
        return self.log + math.log(abs(self.scale))

    def scaled(self, factor: float) -> Term:
        return Term(self.scale * factor, self.node, self.log)

    def plus(self, other: Term) -> Term:
        if self.node is other.node:
            return Term(self.scale + other.scale, self.node, self.log)
        total, sign = self.value + other.value, self.sign
        if not sign or sign != other.sign:
            return Term.of(total)
        total = total if sign > 0 else -total
        return Term(sign, total, log(total))

    def times(self, other: Term) -> Term:
        if self.node is ONE or other.node is ONE:
            return other.scaled(self.scale) if self.node is ONE else self.scaled(other.scale)
        logs = None if self.log is None or other.log is None else self.log + other.log
        return Term(self.scale * other.scale, self.node * other.node, logs)

    def extreme(self, other: Term, sign: float) -> Term:
        """The greater if the sign is 1, and the lesser if it is -1."""
        if self.node is other.node is ONE:
            return Term(sign * max(sign * self.scale, sign * other.scale))
        if self.log is not None and other.log is not None and self.sign == other.sign != 0:
            pick = maximum if sign == self.sign else minimum
            logs = pick(self.log, other.log + math.log(other.scale / self.scale))
            return Term.exponential(logs, self.scale)
        return Term.of((maximum if sign > 0 else minimum)(self.value, other.value))


class Key(NamedTuple):
    """What a term's coefficient multiplies: exp(loading u), or else if it is `linear` u itself."""

    loading: float = 0.0
    linear: bool = False

    @classmethod
    def of(cls, loading: float, largest: float = 1.0) -> Key:
        """Its digits count from those of the `largest` loading in its formula, if that is small."""
        decimals = _DIGITS - min(0, math.ceil(math.log10(largest or 1.0)))
        return cls(round(loading, decimals) + 0.0)


class Span(NamedTuple):
    """An end that is None is infinite. If the ends cross, it is empty."""

    low: Node | None = None
    high: Node | None = None

    def meet(self, other: Span) -> Span:
        ends = []
        for a, b, pick in zip(self, other, (maximum, minimum), strict=True):
            ends.append(b if a is None or a is b else a if b is None else pick(a, b))
        return Span(*ends)


FIXED, LINEAR, EVERYWHERE = Key(), Key(0.0, True), Span()
Sum = dict[Key, Term]
Pieces = dict[Span, Sum]


def added(left: Sum, right: Sum) -> Sum:
    total, rest = (dict(left), right) if len(left) >= len(right) else (dict(right), left)
    for key, term in rest.items():
        total[key] = own = total[key].plus(term) if key in total else term
        if not own.scale:
            del total[key]
    return total


def joined(left: Pieces, right: Pieces) -> Pieces:
    """Their sum."""
    total = dict(left)
    for span, terms in right.items():
        total[span] = added(total[span], terms) if span in total else terms
        if not total[span]:
            del total[span]
    return _complemented(total) or total


def _complemented(pieces: Pieces) -> Pieces | None:
    """A constant, less the same on a half-line, is one piece on the other half."""
    if len(pieces) != 2 or pieces.get(EVERYWHERE, {}).keys() != {FIXED}:
        return None
    (span,) = pieces.keys() - {EVERYWHERE}
    half_line = (span.low is None) != (span.high is None)
    if half_line and not added(pieces[EVERYWHERE], pieces[span]):
        return {Span(span.high, span.low): pieces[EVERYWHERE]}
    return None
