"""Outputs, and the recurrences of the states that they depend on."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from enum import Enum
from typing import NamedTuple

from .nodes import Node
from .operations import Fused, Operation, Previous


class FaultyGraph(ValueError):
    """A model or a payoff was put together wrongly. No input of the user's can cause this."""


class Role(Enum):
    MODEL = "part of the model's state"
    MEMORY = "something that the payoff remembers"
    RECORD = "a copy of a formula, kept for the next step or for the output"


class Recurrence(NamedTuple):
    """How a state starts, and what each step makes of it.

    Attributes:
        start: its value at time 0: one node for all its rows, or one for each.
        inputs: with no `fused` operation, its new value; or nothing, if it never changes.
        fixings: if not None, a flag for each date. The state then changes only on reaching a
            flagged date.
    """

    role: Role
    start: tuple[Node, ...]
    inputs: tuple[Node, ...]
    fused: Fused | None = None
    fixings: bytes | None = None


class Graph:
    """All that some outputs need.

    Attributes:
        order: every node, each after its inputs. A state's inputs are those of its recurrence.
        uses: for each, how often it is read.
        recurrences: of the states among them, in the order given.
    """

    def __init__(self, outputs: Sequence[Node], recurrences: Mapping[Node, Recurrence]) -> None:
        self.outputs, self.recurrences = tuple(outputs), recurrences
        self.order: list[Node] = []
        self.uses: dict[Node, int] = {}
        self._sort()
        self.recurrences = {s: rule for s, rule in recurrences.items() if s in self.uses}

    def inputs(self, node: Node) -> tuple[Node, ...]:
        recurrence = self.recurrences.get(node)
        return node.inputs if recurrence is None else recurrence.inputs

    def _sort(self) -> None:
        """Depth first, with a stack of its own, since a sum may have thousands of terms."""
        order, uses, recurrences = self.order, self.uses, self.recurrences
        roots = list(self.outputs)  # which grow: what is read only at the start or late goes last
        stack: list[tuple[Node, Iterator[Node]]] = []
        waiting = iter(roots)
        while True:
            for node in waiting:
                if node in uses:
                    uses[node] += 1
                    continue
                uses[node], inputs = 1, node.inputs
                if not inputs:
                    if node in recurrences:
                        inputs = recurrences[node].inputs
                        roots += recurrences[node].start
                    elif type(node.op) is Previous:
                        roots.append(node.op.state)
                if inputs:
                    stack.append((node, waiting))
                    waiting = iter(inputs)
                    break
                order.append(node)
            else:
                if not stack:
                    return
                node, waiting = stack.pop()
                order.append(node)


def unseen(root: Node, seen: Container[Node]) -> Iterator[Node]:
    """Yield the nodes of a formula that are not yet `seen`, each after its inputs.

    The caller must add each to those. A formula that grows is then gone through only once.
    """
    stack = [root]
    while stack:
        waiting = [node for node in stack[-1].inputs if node not in seen]
        if waiting:
            stack += waiting
        elif (node := stack.pop()) not in seen:
            yield node


class Flat(NamedTuple):
    """Formulas as a list, since pickle would recurse along a chain of nodes.

    Each step has its inputs by their places, among any arguments and then the steps.
    """

    steps: list[tuple[Operation, list[int]]]
    results: list[int]


def flattened(results: Sequence[Node], arguments: Sequence[Node] = ()) -> Flat:
    places, steps = {node: k for k, node in enumerate(arguments)}, []
    for node in Graph(results, {}).order:
        if node not in places:
            steps.append((node.op, [places[each] for each in node.inputs]))
            places[node] = len(places)
    return Flat(steps, [places[node] for node in results])


def rebuilt(flat: Flat, arguments: Sequence[Node] = ()) -> list[Node]:
    nodes = list(arguments)
    for op, inputs in flat.steps:
        nodes.append(Node(op, *(nodes[k] for k in inputs)))
    return [nodes[k] for k in flat.results]


def substituted(results: Sequence[Node], leaf: Callable[[Node], Node]) -> list[Node]:
    """The formulas, with what `leaf` gives in place of each of their leaves."""
    new: dict[Node, Node] = {}
    for node in Graph(results, {}).order:
        new[node] = Node(node.op, *map(new.__getitem__, node.inputs)) if node.inputs else leaf(node)
    return [new[node] for node in results]
