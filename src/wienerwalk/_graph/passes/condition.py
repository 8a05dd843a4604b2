"""The condition pass: conditional Monte Carlo, also called preintegration, in closed form.

Let u be the standard normal along the conditioning direction, and z the rest of the noise. The pass
replaces a payoff f(u, z) by E[f | z], which has the same mean and no more variance. For conditional
Monte Carlo, see Asmussen and Glynn, "Stochastic Simulation" (2007), chapter V.

Each leaf is its value at u = 0, plus a loading times u. Sums, products, exponentials, comparisons
and extremes of those stay within the functions of `pieces`, as long as each comparison changes
sides only once along u. The mean is then exact, and has none of the kinks and jumps that u moves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

from ..._base.checks import TINY
from ..._base.mistakes import Unsupported
from .. import operations as ops
from ..fused.exponentials import Root
from ..graph import Graph
from ..nodes import ONE, ZERO, Node, log, maximum, truth, where
from .partial_means import Spread, mean_of, operands, true_loading
from .pieces import DIGITS, EVERYWHERE, FIXED, LINEAR, Key, Pieces, Span, Sum, Term, added, joined
from .ranges import ranges

# Work is counted in products of terms. Beyond its budget, the result would be too slow to run.
_LEAST_WORK = 200  # the budget that even the smallest formula gets
_WORK_PER_NODE = 8  # what each node of the formula adds to the budget
_MOST_CASES = 4  # in an extreme that is paid, and not only compared: the work is quadratic in them
_LARGEST_LOADING = 8.0  # in a sum whose root is sought: more could overflow during the search
_MOST_TERMS = 2048  # in a sum whose root is sought, since each term takes a row

_NO_CLOSED_FORM = "a formula has no mean in closed form along a direction of the noise"
_NO_SINGLE_CROSSING = "a comparison may change sides more than once along a direction of the noise"
_TOO_MANY_PIECES = "the payoff falls into too many pieces along a direction of the noise"


class Cases(NamedTuple):
    """The maximum of its cases if `sign` is 1, and else their minimum.

    A comparison with it is a comparison with each case, so it is split into pieces only when it
    must be.
    """

    sign: float
    cases: list[Value]


Value: TypeAlias = "Term | Pieces | Cases"
"""A node's value as a function of u. A bare `Term` does not depend on u."""


class Conditioned(NamedTuple):
    """The result of the pass: the `graph`'s outputs as `pieces` along u, and their `means`."""

    graph: Graph
    leaves: dict[Node, tuple[Node, float]]
    spread: Spread | None
    pieces: list[Pieces]
    means: list[Node]


def condition(
    outputs: Sequence[Node], leaf: Callable[[Node], tuple[Node, float]], spread: Spread | None
) -> Conditioned:
    """Integrate u out of the outputs. `leaf` gives each leaf's value at u = 0, and its loading."""
    graph = Graph(outputs, {})
    leaves = {n: leaf(n) for n in graph.order if not n.inputs and type(n.op) is not ops.Constant}
    largest = max((abs(loading) for _, loading in leaves.values()), default=1.0)
    algebra = _Algebra(spread, largest, _LEAST_WORK + _WORK_PER_NODE * len(graph.order))
    values: dict[Node, Value] = {}
    flags = {node for node, bounds in ranges(graph).items() if bounds.flag}
    for node in graph.order:
        if type(node.op) is ops.Constant:
            values[node] = Term(node.op.value)
        elif not node.inputs:
            values[node] = algebra.line(*leaves[node])
        else:
            inputs = [values[source] for source in node.inputs]
            try:
                values[node] = algebra.apply(node.op, inputs, [n in flags for n in node.inputs])
            except Unsupported as refusal:
                raise Unsupported(refusal.reason, node.place) from None
        for source in node.inputs:  # or else a long sum would keep all of its partial sums
            graph.uses[source] -= 1
            if not graph.uses[source]:
                del values[source]
    pieces = [algebra.pieces(values[output]) for output in outputs]
    return Conditioned(graph, leaves, spread, pieces, [mean_of(each, spread) for each in pieces])


def _everywhere(value: Value) -> Sum | None:
    """Return the value's terms if it is a single sum that holds for all u, and else None."""
    if isinstance(value, Term):
        return {FIXED: value} if value.scale else {}
    return value.get(EVERYWHERE) if isinstance(value, dict) and len(value) == 1 else None


def _plainest(pieces: Pieces) -> Value:
    """Return the pieces as a bare `Term` if they do not depend on u, and else unchanged."""
    terms = _everywhere(pieces) if pieces else {}
    if terms is None or any(key != FIXED for key in terms):
        return pieces
    return terms.get(FIXED, Term(0.0))


def _within(span: Span) -> Pieces:
    """Return the indicator function of a span."""
    return {span: {FIXED: Term(1.0)}}


class _Algebra:
    """Arithmetic on functions of u. It raises `Unsupported` where there is no closed form."""

    def __init__(self, spread: Spread | None, largest: float, work: int) -> None:
        self._spread, self._work = spread, work
        # If the largest loading is small, the digits of a key count from its leading one.
        self._key = partial(Key.of, decimals=DIGITS - min(0, math.ceil(math.log10(largest or 1.0))))
        self._slopes: dict[Node, float] = {}  # the nominal loading per unit of each random slope

    def line(self, at_zero: Node, loading: float) -> Value:
        """Return the affine function at_zero + loading * u."""
        if not (loading := self._key(loading).loading):
            return Term.of(at_zero)
        slope = Term(loading)
        if self._spread is not None:
            factor, node = self._spread(loading)
            slope, self._slopes[node] = Term(factor, node, log(node)), loading / factor
        return {EVERYWHERE: {FIXED: Term.of(at_zero), LINEAR: slope}}

    def apply(self, op: ops.Operation, inputs: list[Value], flags: list[bool]) -> Value:
        """Return the operation's result. `flags` says which inputs are sure to be 0 or 1."""
        written, op = op, ops.FROM_LIBM.get(op, op)
        first, last = inputs[0], inputs[-1]
        fixed = [value for value in inputs if isinstance(value, Term)]
        if op is ops.ADD:
            return self.add(first, last)
        if op is ops.MULTIPLY:
            return self.both(first, last) if all(flags) else self.multiply(first, last)
        if op is ops.DIVIDE:
            return self.divide(first, last)
        if op in (ops.MAXIMUM, ops.MINIMUM):
            if all(flags):
                return self.either(first, last) if op is ops.MAXIMUM else self.both(first, last)
            return self.extreme(1.0 if op is ops.MAXIMUM else -1.0, first, last)
        if op is ops.EXP and fixed:
            return Term.exponential(fixed[0].value).as_written(written, *fixed)
        if op is ops.EXP:
            return self.exponential(first)
        if len(fixed) == len(inputs):
            return Term.of(Node(written, *(term.exact for term in fixed)))
        return self._varying(op, inputs, flags)

    def _varying(self, op: ops.Operation, inputs: list[Value], flags: list[bool]) -> Value:
        first, last = inputs[0], inputs[-1]
        number = last.scale if isinstance(last, Term) and last.node is ONE else None
        if op in (ops.LESS, ops.LESS_EQUAL):
            return self.positive(self.add(last, self.scaled(first, -1.0)), op)
        if op is ops.EQUAL and all(flags) and isinstance(first, Term) and first.node is ONE:
            return last if first.scale else self.negation(last)
        if op is ops.WHERE and (flags[0] or isinstance(first, Term)):
            chosen = Term.of(truth(first.exact)) if isinstance(first, Term) else first
            product = self.both if all(flags) else self.only_if
            if number == 0:  # as for each of a contract's payments
                return product(chosen, inputs[1])
            return self.add(product(chosen, inputs[1]), product(self.negation(chosen), last))
        if op is ops.ABSOLUTE:
            return self.extreme(1.0, first, self.scaled(first, -1.0))
        if op is ops.SQRT or (op is ops.POWER and number is not None):
            return self.power(first, 1 / 2 if number is None else number)
        if op is ops.LOG:
            key, term = self._only_term(first)
            if term.sign > 0:
                return self.line(term.log_size, key.loading)
        raise Unsupported(_NO_CLOSED_FORM)

    def add(self, a: Value, b: Value) -> Value:
        if isinstance(a, Term) and isinstance(b, Term):
            total = a.plus(b) if a.scale and b.scale else a if a.scale else b
            return total.as_written(ops.ADD, a, b)
        for extreme, other in ((a, b), (b, a)):
            if isinstance(extreme, Cases) and _everywhere(other) is not None:
                self._spend(len(extreme.cases))
                return Cases(extreme.sign, [self.add(case, other) for case in extreme.cases])
        return _plainest(joined(self.pieces(a), self.pieces(b)))

    def scaled(self, value: Value, factor: float) -> Value:
        return self.multiply(Term(factor), value)

    def multiply(self, a: Value, b: Value) -> Value:
        if isinstance(a, Term) and isinstance(b, Term):
            return a.times(b).as_written(ops.MULTIPLY, a, b)
        for term, extreme in ((a, b), (b, a)):
            if isinstance(term, Term) and term.sign and isinstance(extreme, Cases):
                cases = [self.multiply(term, case) for case in extreme.cases]
                return Cases(extreme.sign * term.sign, cases)
        for term, other in ((a, b), (b, a)):
            if isinstance(term, Term) and term.node is ONE and term.scale and type(other) is dict:
                self._spend(sum(map(len, other.values())))
                scale = term.scale
                return {s: {k: t.scaled(scale) for k, t in ts.items()} for s, ts in other.items()}
        product: Pieces = {}
        right = self.pieces(b)
        for span, terms in self.pieces(a).items():
            for other_span, others in right.items():
                product = joined(product, {span.meet(other_span): self._product(terms, others)})
        return _plainest(product)

    def divide(self, a: Value, b: Value) -> Value:
        if not isinstance(b, Term):
            return self.multiply(a, self.power(b, -1.0))
        if isinstance(a, Cases) and b.sign:
            return Cases(a.sign * b.sign, [self.divide(case, b) for case in a.cases])
        if isinstance(a, Term) and a.node is b.node is ONE and b.scale:
            return Term(a.scale / b.scale)
        if isinstance(a, Term) and not b.sign:
            return Term.of(a.exact / b.exact)
        quotient = self.multiply(a, self.power(b, -1.0) if b.sign else Term.of(1 / b.exact))
        if isinstance(a, Term) and isinstance(quotient, Term):
            return quotient.as_written(ops.DIVIDE, a, b)
        return quotient

    def _product(self, left: Sum, right: Sum) -> Sum:
        self._spend(len(left) * len(right))
        result: Sum = {}
        for key, term in left.items():
            products: Sum = {}
            for k, t in right.items():
                linear = key.linear or k.linear
                if linear and FIXED not in (key, k):
                    raise Unsupported(_NO_CLOSED_FORM)
                products[LINEAR if linear else self._key(key.loading + k.loading)] = term.times(t)
            result = added(result, products)
        return result

    def _spend(self, work: int) -> None:
        self._work -= work
        if self._work < 0:
            raise Unsupported(_TOO_MANY_PIECES)

    def _only_term(self, value: Value) -> tuple[Key, Term]:
        terms = _everywhere(value)
        if terms is None or len(terms) != 1 or LINEAR in terms:
            raise Unsupported(_NO_CLOSED_FORM)
        return next(iter(terms.items()))

    def power(self, value: Value, exponent: float) -> Value:
        key, term = self._only_term(value)
        if term.log is None or (term.scale < 0 and exponent != -1):
            raise Unsupported(_NO_CLOSED_FORM)
        scale = term.scale**exponent
        raised = Term(scale) if term.node is ONE else Term.exponential(exponent * term.log, scale)
        return _plainest({EVERYWHERE: {self._key(key.loading * exponent): raised}})

    def exponential(self, value: Value) -> Value:
        terms = _everywhere(value)
        if terms is None or terms.keys() - {FIXED, LINEAR}:
            raise Unsupported(_NO_CLOSED_FORM)
        slope = terms.get(LINEAR, Term(0.0))
        if slope.node is not ONE and slope.node not in self._slopes:
            raise Unsupported(_NO_CLOSED_FORM)
        key = self._key(slope.scale * self._slopes.get(slope.node, 1))
        return _plainest({EVERYWHERE: {key: Term.exponential(terms.get(FIXED, Term(0.0)).value)}})

    # Flags: values that are 0 or 1.

    def only_if(self, flag: Value, value: Value) -> Value:
        """Return flag times value, but 0 where the flag is 0, even if the value is NaN there."""
        if not isinstance(flag, Term) or flag.node is ONE:
            return self.multiply(flag, value)

        def kept(term: Term) -> Term:
            return Term(term.scale, where(flag.exact, term.node, 0), None)

        pieces = self.pieces(value).items()
        return _plainest({span: {k: kept(t) for k, t in terms.items()} for span, terms in pieces})

    def negation(self, flag: Value) -> Value:
        return self.add(Term(1.0), self.scaled(flag, -1.0))

    def both(self, a: Value, b: Value) -> Value:
        """Return the logical and of two flags.

        A flag that does not depend on u moves an end of the other's span, so the result is still
        the indicator of one span.
        """
        for term, flag in ((a, b), (b, a)):
            random = isinstance(term, Term) and term.node is not ONE
            if random and isinstance(flag, dict) and list(flag.values()) == [{FIXED: Term(1.0)}]:
                ((low, high),), holds = flag, term.value  # type: ignore[union-attr]
                if low is not None:
                    return _within(Span(where(holds, low, math.inf), high))
                return _within(Span(None, where(holds, high, -math.inf)))
        return self.multiply(a, b)

    def either(self, a: Value, b: Value) -> Value:
        return self.negation(self.both(self.negation(a), self.negation(b)))

    def extreme(self, sign: float, a: Value, b: Value) -> Value:
        left, right = _everywhere(a), _everywhere(b)
        if isinstance(a, Term) and isinstance(b, Term):
            return a.extreme(b, sign).as_written(ops.MAXIMUM if sign > 0 else ops.MINIMUM, a, b)
        if left and right and left.keys() == right.keys() and len(left) == 1 and LINEAR not in left:
            (key,) = left  # the two move together along u
            return {EVERYWHERE: {key: left[key].extreme(right[key], sign)}}
        cases = (v.cases if isinstance(v, Cases) and v.sign == sign else [v] for v in (a, b))
        return Cases(sign, [case for group in cases for case in group])

    def positive(self, value: Value, op: ops.Operation = ops.LESS) -> Value:
        """Return the flag of 0 < value, or of 0 <= value if `op` is `LESS_EQUAL`."""
        if isinstance(value, Cases):
            flags = (self.positive(case, op) for case in value.cases)
            return reduce(self.either if value.sign > 0 else self.both, flags)
        if isinstance(value, Term):
            if value.node is ONE:
                return Term(float(value.scale > 0 or (value.scale == 0 and op is not ops.LESS)))
            return Term.of(Node(op, ZERO, value.exact))
        if (terms := _everywhere(value)) is None:
            raise Unsupported(_NO_SINGLE_CROSSING)
        self._spend(len(terms))
        rest = terms.get(FIXED, Term(0.0))
        varying = {key: term for key, term in terms.items() if key != FIXED}
        signs = {term.sign for term in varying.values()}
        if 0 in signs or (LINEAR in varying and len(varying) > 1):
            raise Unsupported(_NO_SINGLE_CROSSING)
        if LINEAR in varying:
            slope = varying[LINEAR]
            root = rest.scaled(-1 / slope.scale).value
            root = root if slope.node is ONE else root / (slope.node + TINY)
            return _within(Span(root, None) if slope.sign > 0 else Span(None, root))
        if len(signs) == 1 and (not rest.scale or rest.sign in signs):
            return Term(float(signs.pop() > 0))
        for side in (1.0, -1.0):
            signed = {key: term.scaled(side) for key, term in varying.items()}
            if _rises(signed, rest.scaled(side)):
                root = self._root(signed, rest.scaled(side))
                return _within(Span(root, None) if side > 0 else Span(None, root))
        raise Unsupported(_NO_SINGLE_CROSSING)

    def _root(self, terms: Sum, rest: Term) -> Node:
        """Return the u at which a sum rises through 0. With two terms it has a closed form."""
        if len(terms) + bool(rest.scale) == 2:
            (key, term), (other_key, other) = [*terms.items(), (FIXED, rest)][:2]
            size = other.log_size if other.sign else log(maximum(other.scaled(-term.sign).value, 0))
            (a, x), (b, y) = true_loading(key, self._spread), true_loading(other_key, self._spread)
            slope = maximum(term.sign * (a * x - b * y), TINY)
            return term.sign * (size - term.log_size) / slope
        if len(terms) > _MOST_TERMS:
            raise Unsupported(_TOO_MANY_PIECES)
        if self._spread is None and max(abs(key.loading) for key in terms) > _LARGEST_LOADING:
            raise Unsupported("the variance is too large to find where a comparison changes sides")
        numbers, nodes = operands(terms, self._spread)
        return Node(Root(*numbers), rest.value, *nodes)

    def pieces(self, value: Value) -> Pieces:
        if isinstance(value, Term):
            return {EVERYWHERE: {FIXED: value}} if value.scale else {}
        if not isinstance(value, Cases):
            return value
        if len(value.cases) > _MOST_CASES:
            raise Unsupported(_TOO_MANY_PIECES)
        *earlier, last = value.cases
        others = Cases(value.sign, earlier) if len(earlier) > 1 else earlier[0]
        if _everywhere(last) is None:
            others, last = last, others
        wins = self.positive(self.scaled(self.add(last, self.scaled(others, -1.0)), value.sign))
        taken, left = self.multiply(wins, last), self.multiply(self.negation(wins), others)
        return joined(self.pieces(taken), self.pieces(left))


def _rises(terms: Sum, rest: Term) -> bool:
    """Return whether each positive term has a larger loading than every negative term.

    By Descartes' rule of signs, the sum then passes 0 at most once, and upwards.
    """
    adding, taking = ([k.loading for k, t in terms.items() if t.sign == sign] for sign in (1, -1))
    adding += [0.0] if rest.scale and rest.sign >= 0 else []
    if rest.scale and not rest.sign:  # the constant term may have either sign
        return all(key.loading * term.sign > 0 for key, term in terms.items())
    taking += [0.0] if rest.sign < 0 else []
    return min(adding, default=math.inf) > max(taking, default=-math.inf)
