"""The enclose pass: a plane that a formula stays near, over a whole box of its inputs.

This is affine arithmetic (Comba and Stolfi, "Affine arithmetic and its applications to computer
graphics", 1993). The box has two axes, u and w, which each run from -1 to 1. A quantity is known as
a `Form`: it lies within a radius of centre + along * u + across * w. Sums keep their slopes
exactly, so what cancels in a formula cancels in its form.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..._base.checks import TINY
from .. import operations as ops
from ..calls import Finite
from ..graph import Graph
from ..nodes import ONE, ZERO, Node, equal, floor, maximum, minimum, where

_CONVEX_OR_CONCAVE = {ops.EXP, ops.LIBM_EXP, ops.ABSOLUTE}
_ON_POSITIVES = {ops.LOG, ops.LIBM_LOG, ops.SQRT}  # and concave there
_GENTLE = {ops.SIN, ops.COS, ops.TANH, ops.LIBM_SIN, ops.LIBM_COS, ops.LIBM_TANH}  # |f''| ≤ 1


class Form(NamedTuple):
    """An affine form: a quantity that is within `radius` of centre + along * u + across * w.

    A part that is the node `ZERO` itself is left out of the formulas, and so costs nothing.
    """

    centre: Node
    along: Node = ZERO
    across: Node = ZERO
    radius: Node = ZERO

    @classmethod
    def between(cls, a: Node, b: Node) -> Form:
        """Return the form of a quantity that is known only to lie between a and b."""
        return cls((a + b) * (1 / 2), radius=abs(a - b) * (1 / 2))

    @property
    def exact(self) -> bool:
        return all(part is ZERO for part in self[1:])

    @property
    def reach(self) -> Node:
        """The furthest that the quantity can be from the centre."""
        return _sum(*(abs(part) for part in self[1:] if part is not ZERO))

    @property
    def ends(self) -> tuple[Node, Node]:
        reach = self.reach
        return self.centre - reach, self.centre + reach

    def plus(self, other: Form) -> Form:
        return Form(*map(_sum, self, other))

    def minus(self, other: Form) -> Form:
        return self.plus(other.times(Form(-ONE)))

    def times(self, other: Form) -> Form:
        a, b = self.centre, other.centre
        along = _sum(_product(self.along, b), _product(other.along, a))
        across = _sum(_product(self.across, b), _product(other.across, a))
        radii = _product(self.radius, abs(b)), _product(other.radius, abs(a))
        return Form(a * b, along, across, _sum(*radii, _product(self.reach, other.reach)))

    def through(
        self, f: Callable[[Node], Node], bend: Callable[[Node], Node] | None = None
    ) -> Form:
        """Return the form of f applied to this quantity.

        A convex or concave f keeps to one side of its chord, and strays from it at most twice as
        far as it does in the middle. For any other f, `bend(reach)` must bound how far it strays.
        """
        low, high = map(f, self.ends)
        reach, middle = self.reach, f(self.centre)
        slope = (high - low) / maximum(2 * reach, TINY)
        chord = (low + high) * (1 / 2)
        centre, radius = (middle, abs(middle - chord)) if bend is None else (chord, bend(reach))
        along, across = (_product(part, slope) for part in self[1:3])
        return Form(centre, along, across, _sum(radius, _product(self.radius, abs(slope))))

    def positive_part(self) -> Form:
        """Return a form with no negative values, for a quantity that is known to have none."""
        low, high = self.ends
        return _either(low > 0, self, Form.between(ZERO + TINY, maximum(high, TINY)))


def _sum(*terms: Node) -> Node:
    kept = [term for term in terms if term is not ZERO]
    return sum(kept[1:], kept[0]) if kept else ZERO


def _product(a: Node, b: Node) -> Node:
    return ZERO if a is ZERO or b is ZERO else a * b


def _either(condition: Node, yes: Form, no: Form) -> Form:
    return Form(*(a if a is b else where(condition, a, b) for a, b in zip(yes, no, strict=True)))


def enclose(node: Node, leaves: Mapping[Node, Form]) -> Form:
    """Return the node's form, given the forms of the leaves that vary over the box.

    It may be NaN or infinite where the box reaches past a function's domain.
    """
    forms = dict(leaves)
    for current in Graph([node], {}).order:
        if current not in forms:
            inputs = [forms[source] for source in current.inputs]
            if not inputs:
                forms[current] = Form(current)
            elif type(current.op) is Finite:
                forms[current] = inputs[0]
            elif all(form.exact for form in inputs):
                forms[current] = Form(Node(current.op, *(form.centre for form in inputs)))
            else:
                forms[current] = _apply(current.op, *inputs)
    return forms[node]


def _apply(op: ops.Operation, x: Form, *others: Form) -> Form:
    def itself(value: Node) -> Node:
        return Node(op, value)

    if op is ops.ADD:
        return x.plus(*others)
    if op is ops.MULTIPLY:
        return x.times(*others)
    if op is ops.DIVIDE:
        return x.times(_reciprocal(*others))
    if op in (ops.MAXIMUM, ops.MINIMUM):
        return others[0].plus(x.minus(*others).through(lambda gap: Node(op, gap, ZERO)))
    if op in _CONVEX_OR_CONCAVE:
        return x.through(itself)
    if op in _ON_POSITIVES:
        return x.positive_part().through(lambda value: itself(maximum(value, TINY)))
    if op in _GENTLE:
        return x.through(itself, lambda reach: reach * reach * (1 / 2))
    if op is ops.FLOOR:
        return Form.between(*map(floor, x.ends))
    if op in (ops.LESS, ops.LESS_EQUAL):
        return Form.between(*(Node(op, gap, ZERO) for gap in x.minus(*others).ends))
    if op is ops.EQUAL:
        low, high = x.minus(*others).ends
        return Form.between(equal(low, 0) * equal(high, 0), (low <= 0) * (high >= 0))
    if op is ops.WHERE:
        return _choice(x, *others)
    return _sampled(op, x, *others)


def _reciprocal(x: Form) -> Form:
    if x.exact:
        return Form(1 / x.centre)
    low, high = x.ends
    return _either(low * high > 0, x.through(lambda value: 1 / value), Form(ONE / ZERO))


def _choice(condition: Form, yes: Form, no: Form) -> Form:
    if condition.exact:
        return _either(condition.centre, yes, no)
    low, high = condition.ends
    (a, b), (c, d) = yes.ends, no.ends
    unsure = _either(equal(low, 0) * equal(high, 0), no, Form.between(minimum(a, c), maximum(b, d)))
    return _either(low * high > 0, yes, unsure)


def _sampled(op: ops.Operation, *inputs: Form) -> Form:
    """Return an approximate form for a power, a table, or a function that could not be traced.

    The function is taken to be convex or concave across the box in each input, as it is if the box
    is small, and the inputs' effects are taken to add up.
    """
    centres = [form.centre for form in inputs]
    middle = Node(op, *centres)
    result = Form(middle)
    for k, form in enumerate(inputs):
        if not form.exact:

            def change(value: Node, k: int = k) -> Node:
                return Node(op, *centres[:k], value, *centres[k + 1 :]) - middle

            result = result.plus(form.through(change))
    return result
