"""The simplify pass: constant folding and common subexpression elimination.

No rewrite changes a bit of any result, so a traced formula keeps NumPy's rounding. In particular 0
x is not 0, since x may be NaN.
"""

import operator
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from ..._base.mistakes import Place
from .. import operations as ops
from ..graph import Graph, Recurrence, Role
from ..nodes import ZERO, Node, as_node, schedule
from ..operations import Constant, Operation, Pointwise, Previous, Schedule
from ..shifts import Geared, Shift

# Python rounds these just as NumPy does, and on two numbers is many times quicker.
_IN_PYTHON = {ops.ADD: operator.add, ops.MULTIPLY: operator.mul, ops.DIVIDE: operator.truediv}


def coefficient(node: Node) -> Any:
    """Return the value of a constant or the values of a schedule, and None for any other node."""
    op = node.op
    return op.value if type(op) is Constant else op.values if type(op) is Schedule else None


def simplify(graph: Graph) -> tuple[Graph, dict[Node, Node]]:
    """Return the simplified graph, and a map from each old node to its new one."""
    simple, became = rewrite(graph, {})
    while twins := _twin_states(simple):
        simple, further = rewrite(simple, twins)
        became = {old: further[new] for old, new in became.items() if new in further}
    return simple, became


class Nodes:
    """A factory that makes each distinct node only once, which is known as hash-consing.

    It puts the coefficient of a commutative operation first.
    """

    def __init__(self) -> None:
        self.known: dict[Hashable, Node] = {}

    def leaf(self, node: Node) -> Node:
        op = node.op
        return self.known.setdefault(op.value if type(op) is Constant else op, node)

    def constant(self, value: float) -> Node:
        return self.known[value] if value in self.known else self.leaf(as_node(value))

    def apply(self, op: Operation, *inputs: Node, place: Place | None = None) -> Node:
        if type(op) is Pointwise:
            first, last = coefficient(inputs[0]), coefficient(inputs[-1])
            if last is not None:
                if first is not None and coefficient(inputs[len(inputs) // 2]) is not None:
                    return self.fold(op, inputs)
                if op in ops.COMMUTATIVE:
                    inputs, first = inputs[::-1], last
            if type(first) is float:
                if (op is ops.ADD and first == 0) or (op is ops.MULTIPLY and first == 1):
                    return inputs[1]
                if op is ops.WHERE:
                    return inputs[1 if first else 2]
                if op is ops.MULTIPLY and first == -1 and inputs[1].op is op:
                    factor, x = inputs[1].inputs  # the sign goes into a coefficient for free
                    if coefficient(factor) is not None:
                        return self.apply(op, self.apply(op, inputs[0], factor), x)
        node = self.known.get(key := (op, inputs))
        if node is None:
            node = self.known[key] = Node(op, *inputs, place=place)
        return node

    def fold(self, op: Pointwise, inputs: tuple[Node, ...]) -> Node:
        """Return the constant or schedule that results from inputs which all paths share."""
        first, last = coefficient(inputs[0]), coefficient(inputs[-1])
        numbers = type(first) is type(last) is float
        if numbers and op in _IN_PYTHON and (last or op is not ops.DIVIDE):
            return self.constant(_IN_PYTHON[op](first, last))
        with np.errstate(all="ignore"):
            value = op.twin(None, *map(coefficient, inputs))
        return self.leaf(schedule(value if value.ndim else float(value)))


def rewrite(
    graph: Graph,
    replacements: Mapping[Node, Node],
    wrappers: Mapping[Node, Callable[[Node], Node]] | None = None,
) -> tuple[Graph, dict[Node, Node]]:
    """Return the graph with its formulas simplified, and a map from old nodes to new ones.

    The nodes in `replacements` become the given leaves, and those in `wrappers` are passed through
    the given functions.
    """
    nodes = Nodes()
    became = {old: nodes.leaf(new) for old, new in replacements.items()}
    new_of = became.__getitem__
    for node in graph.order:
        op = node.op
        if node in became:
            continue
        if isinstance(op, Shift):
            became[node] = nodes.leaf(ZERO)
        elif type(op) is Geared or (type(op) is ops.Part and isinstance(node.inputs[0].op, Shift)):
            became[node] = became[node.inputs[0]]
        elif node.inputs:
            became[node] = nodes.apply(op, *map(new_of, node.inputs), place=node.place)
            if wrappers and node in wrappers:
                became[node] = wrappers[node](became[node])
        elif type(op) is Previous and op.state in replacements:
            became[node] = nodes.leaf(Node(Previous(replacements[op.state], op.row)))
        else:
            became[node] = nodes.leaf(node)
    recurrences = {}
    for old in graph.recurrences:  # a twin takes the earlier place, since starts are found in order
        state = replacements.get(old, old)
        role, start, inputs, fused, fixings = graph.recurrences[state]
        start, inputs = (*map(new_of, start),), (*map(new_of, inputs),)
        recurrences[state] = Recurrence(role, start, inputs, fused, fixings)
    return Graph(list(map(new_of, graph.outputs)), recurrences), became


def _twin_states(graph: Graph) -> dict[Node, Node]:
    """Map each state that starts and steps just as an earlier one does to that earlier one.

    A model's states are left alone: two assets may move alike, and yet be hedged apart.
    """
    alike: dict[Hashable, list[Node]] = {}
    for state, rule in graph.recurrences.items():
        if rule.role is not Role.MODEL:
            alike.setdefault((rule.role, rule.fused, rule.fixings), []).append(state)
    kinds = {state: kind for kind, group in alike.items() if len(group) > 1 for state in group}
    first_of: dict[Hashable, Node] = {}
    twins: dict[Node, Node] = {}
    for state in filter(kinds.__contains__, graph.order):  # so that nested ones go in one round
        key = (kinds[state], _own_rule(graph.recurrences[state], state, twins))
        if (first := first_of.setdefault(key, state)) is not state:
            twins[state] = first
    return twins


def _own_rule(rule: Recurrence, state: Node, twins: Mapping[Node, Node]) -> Hashable:
    """Return a key for a state's start and update, equal for states that do the same thing."""
    listing: list[Hashable] = [len(rule.start)]
    seen: dict[Node, int] = {}
    stack = [*rule.start, *rule.inputs]
    while stack:
        node = stack.pop()
        op = twins.get(node, node).op
        if node in seen:
            listing.append(seen[node])
            continue
        seen[node] = len(seen)
        if type(op) is Previous:
            listing.append((None if op.state is state else twins.get(op.state, op.state), op.row))
        else:
            listing.append((op, len(node.inputs)))
        stack += node.inputs
    return tuple(listing)
