"""Functions of one standard normal, u, whose means have a closed form.

Each is a sum of pieces. A piece counts only where u is in its *span*, and is a sum of terms. A term
is a coefficient times exp(a u), or times u. The coefficients and the spans' ends are nodes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..nodes import ONE, ZERO, Node, as_node, constant_value, exp, log, maximum, minimum
from ..operations import Operation

DIGITS = 12  # loadings that agree to this many digits are treated as equal


class Term(NamedTuple):
    """A coefficient, `scale` times `node`. If the node is surely positive, `log` is its log.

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
        """The term's value, rounded as the plain payoff would round it."""
        return self.value if self.written is None else self.written

    def as_written(self, op: Operation, *inputs: Term) -> Term:
        """Return this term, recording that the payoff wrote it as `op` applied to `inputs`."""
        if self.node is ONE:
            return self
        return self._replace(written=Node(op, *(term.exact for term in inputs)))

    @property
    def sign(self) -> float:
        """The term's sign, 1 or -1, or 0 if it is zero or its sign is not known."""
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
        """Return the greater of two terms if `sign` is 1, and the lesser if it is -1."""
        if self.node is other.node is ONE:
            return Term(sign * max(sign * self.scale, sign * other.scale))
        if self.log is not None and other.log is not None and self.sign == other.sign != 0:
            pick = maximum if sign == self.sign else minimum
            logs = pick(self.log, other.log + math.log(other.scale / self.scale))
            return Term.exponential(logs, self.scale)
        return Term.of((maximum if sign > 0 else minimum)(self.value, other.value))


class Key(NamedTuple):
    """The factor that a term's coefficient multiplies: exp(loading u), or u if it is `linear`."""

    loading: float = 0.0
    linear: bool = False

    @classmethod
    def of(cls, loading: float, decimals: int = DIGITS) -> Key:
        """Return the key of a loading, rounded so that nearly equal loadings share one key."""
        return cls(round(loading, decimals) + 0.0)


class Span(NamedTuple):
    """An interval of u. An end that is None is infinite. If the ends cross, it is empty."""

    low: Node | None = None
    high: Node | None = None

    def meet(self, other: Span) -> Span:
        """Return the intersection of two spans."""
        ends = []
        for a, b, pick in zip(self, other, (maximum, minimum), strict=True):
            ends.append(b if a is None or a is b else a if b is None else pick(a, b))
        return Span(*ends)


FIXED = Key()  # the key of a term that does not depend on u
LINEAR = Key(0.0, True)  # the key of a term that is proportional to u
EVERYWHERE = Span()  # the span of all u
Sum = dict[Key, Term]
Pieces = dict[Span, Sum]


def added(left: Sum, right: Sum) -> Sum:
    total, rest = (dict(left), right) if len(left) >= len(right) else (dict(right), left)
    for key, term in rest.items():
        total[key] = merged = total[key].plus(term) if key in total else term
        if not merged.scale:
            del total[key]
    return total


def joined(left: Pieces, right: Pieces) -> Pieces:
    """Return the sum of two piecewise functions."""
    total = dict(left)
    for span, terms in right.items():
        total[span] = added(total[span], terms) if span in total else terms
        if not total[span]:
            del total[span]
    return (len(total) == 2 and _complemented(total)) or total


def _complemented(pieces: Pieces) -> Pieces | None:
    """Rewrite c - c 1{u in a half-line} as c on the other half-line, or else return None."""
    if pieces.get(EVERYWHERE, {}).keys() != {FIXED}:
        return None
    (span,) = pieces.keys() - {EVERYWHERE}
    half_line = (span.low is None) != (span.high is None)
    if half_line and not added(pieces[EVERYWHERE], pieces[span]):
        return {Span(span.high, span.low): pieces[EVERYWHERE]}
    return None
