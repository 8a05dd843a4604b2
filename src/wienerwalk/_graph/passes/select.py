"""Instruction selection, the first half of lowering: choose one for each node that is needed.

One vector primitive can compute several nodes in one loop, as `affine` does a x + b. It absorbs
only nodes that nothing else reads, and rounds just as they would.
"""

from typing import Any, NamedTuple

from ..._core import formulas
from ..._core.lanes import Stage
from .. import operations as ops
from ..graph import Graph
from ..nodes import Node
from ..operations import Operation, Pointwise
from .simplify import coefficient

_NO_OFFSET = -0.0  # adding it changes nothing, not even the sign of a zero


class Primitive(Operation):
    """A vector loop from simd.h. Each coefficient is a number, or an array over the intervals."""

    cost: float = ops.PASS_COST

    def __init__(self, name: str, a: Any = 1.0, b: Any = _NO_OFFSET, cost: float = ops.PASS_COST):
        self.name, self.a, self.b, self.cost = name, a, b, cost

    def stage(self, out: int, rows: list[int]) -> Stage:
        return formulas.Primitive(self.name, out, rows, self.a, self.b)


COPY = Primitive("affine")


class Instruction(NamedTuple):
    """An operation that writes the node `out`, from the nodes that it `reads`.

    With `fixings`, it runs only in steps that reach a flagged date.
    """

    op: Operation
    out: Node
    reads: tuple[Node, ...]
    fixings: bytes | None


def select_steps(graph: Graph) -> list[Instruction]:
    """Return the instructions that take every state over one step."""
    needed = {state: rule.fixings for state, rule in graph.recurrences.items()}
    return _Selector(graph).select(needed, stepping=True)


def select_readouts(graph: Graph) -> list[Instruction]:
    """Return the instructions that compute the outputs from the states alone, at any time."""
    return _Selector(graph).select(dict.fromkeys(graph.outputs), stepping=False)


Choice = tuple[Operation, tuple[Node, ...]]


class _Selector:
    """A matcher of vector primitives to patterns of nodes, which works back from the results."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.uses = graph, graph.uses

    def select(self, needed: dict[Node, bytes | None], stepping: bool) -> list[Instruction]:
        """Return the instructions for the `needed` nodes, in the order in which they run.

        `needed` has the dates on which each node is wanted, or None for every step.
        """
        chosen, recurrences = [], self.graph.recurrences
        for node in reversed(self.graph.order):
            if node not in needed:
                continue
            op, reads, fixings = node.op, node.inputs, needed[node]
            if (rule := recurrences.get(node)) is not None:
                if not (stepping and rule.inputs):
                    continue
                op, reads = (rule.fused, rule.inputs) if rule.fused else self.assign(*rule.inputs)
                fixings = rule.fixings
            elif type(op) is Pointwise:
                op, reads = self.formula(node)
            elif type(op) is ops.Schedule:
                op = Primitive("fill", op.values)
            elif not reads:
                continue
            for k, read in enumerate(reads):
                dates = (isinstance(op, ops.Fused) and op.reads_on(k)) or fixings
                if needed.setdefault(read, dates) != dates:
                    needed[read] = None
            if type(op) is not ops.Part:
                chosen.append(Instruction(op, node, reads, fixings))
        return chosen[::-1]

    def assign(self, value: Node) -> Choice:
        absorbable = type(value.op) is Pointwise and self.uses[value] == 1
        return self.formula(value) if absorbable else (COPY, (value,))

    def operands(self, node: Node, op: Operation) -> tuple[Node, ...]:
        """Return the node's inputs if it is this operation and has one reader, else nothing."""
        return node.inputs if node.op is op and self.uses[node] == 1 else ()

    def scaled(self, node: Node) -> tuple[Any, Node]:
        """Return (a, x) such that the node is a x."""
        factors = self.operands(node, ops.MULTIPLY)
        if factors and (a := coefficient(factors[0])) is not None:
            return a, factors[1]
        return 1.0, node

    def affine(self, node: Node) -> tuple[Any, Node, Any]:
        """Return (a, x, b) such that the node is a x + b."""
        terms = self.operands(node, ops.ADD)
        if terms and (b := coefficient(terms[0])) is not None:
            return *self.scaled(terms[1]), b
        return *self.scaled(node), _NO_OFFSET

    def product(self, x: Node, y: Node) -> tuple[Any, Node, Node]:
        """Return (a, p, q) such that x y is a p q."""
        a, inner = self.scaled(x)
        return (*self.scaled(y), x) if inner is x else (a, inner, y)

    def formula(self, node: Node) -> Choice:
        op, inputs = node.op, node.inputs
        assert isinstance(op, Pointwise)
        first = coefficient(inputs[0])
        if op is ops.ADD and first is None:
            return self.sum(*inputs)
        if op is ops.ADD:
            a, x = self.scaled(inputs[1])
            return Primitive("affine", a, first), (x,)
        if op is ops.MULTIPLY and first is None:
            a, x, y = self.product(*inputs)
            return Primitive("multiply", a), (x, y)
        if op is ops.MULTIPLY:
            if exponent := self.operands(inputs[1], ops.EXP):
                return self.exponential(exponent[0], first)
            return Primitive("affine", first), inputs[1:]
        if op is ops.EXP:
            return self.exponential(inputs[0], 1.0)
        if op is ops.MAXIMUM and type(first) is float and first == 0:
            a, x, b = self.affine(inputs[1])
            return Primitive("ramp", a, b), (x,)
        return Primitive(op.name, cost=op.cost), inputs

    def exponential(self, exponent: Node, factor: Any) -> Choice:
        a, x = self.scaled(exponent)
        return Primitive("exp", a, factor, ops.EXP.cost), (x,)

    def sum(self, left: Node, right: Node) -> Choice:
        for z, term in ((left, right), (right, left)):
            factors = self.operands(term, ops.MULTIPLY)
            if factors and coefficient(factors[0]) is None:
                a, x, y = self.product(*factors)
                return Primitive("multiply_add", a), (z, x, y)
        b, y = self.scaled(right)
        terms = self.operands(left, ops.ADD)
        if terms and coefficient(terms[0]) is None:
            a, x = self.scaled(terms[1])
            if x is not terms[1] or terms[1].op is not ops.MULTIPLY:
                return Primitive("accumulate", a, b), (terms[0], x, y)
        a, x = self.scaled(left)
        return Primitive("combine", a, b), (x, y)
