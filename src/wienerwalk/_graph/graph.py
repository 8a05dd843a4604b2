"""The computation graph: outputs, and the recurrences of the states that they depend on."""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from enum import Enum
from typing import NamedTuple

from .nodes import Node
from .operations import Fused, Operation, Previous


class FaultyGraph(ValueError):
    """A model or a payoff was put together wrongly. No input of the user's can cause this."""


class Role(Enum):
    """What a state is for."""

    MODEL = "part of the model's state"
    MEMORY = "something that the payoff remembers"
    RECORD = "a copy of a formula, kept for the next step or for the output"


class Recurrence(NamedTuple):
    """The rule for a state: how it starts, and how each step updates it.

    Attributes:
        start: its value at time 0, as one node for all its rows or one for each.
        inputs: the inputs of the `fused` operation. Without one, this is the state's new value, or
            is empty if the state never changes.
        fixings: if not None, a flag for each date. The state then changes only on reaching a
            flagged date.
    """

    role: Role
    start: tuple[Node, ...]
    inputs: tuple[Node, ...]
    fused: Fused | None = None
    fixings: bytes | None = None


class Graph:
    """The nodes and recurrences that some outputs depend on, in topological order.

    Attributes:
        order: every node, each after its inputs. A state's inputs are those of its recurrence.
        uses: how often each node is read.
        recurrences: the rule for each state among the nodes, in the order given.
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
        """Fill `order` and `uses` by a depth-first search.

        It keeps an explicit stack, since a sum of thousands of terms is too deep for recursion.
        """
        order, uses, recurrences = self.order, self.uses, self.recurrences
        # The roots grow: start values, and states read only through `Previous`, are added last.
        roots = list(self.outputs)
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

    The caller must add each node to `seen`. A formula that grows is then traversed only once.
    """
    stack = [root]
    while stack:
        waiting = [node for node in stack[-1].inputs if node not in seen]
        if waiting:
            stack += waiting
        elif (node := stack.pop()) not in seen:
            yield node


class Flat(NamedTuple):
    """Formulas stored as a flat list, since pickle would recurse along a chain of nodes.

    Each step names its inputs by index, in a list of any arguments followed by the steps.
    """

    steps: list[tuple[Operation, list[int]]]
    results: list[int]


def flattened(results: Sequence[Node], arguments: Sequence[Node] = ()) -> Flat:
    places, steps = {node: k for k, node in enumerate(arguments)}, []
    for node in Graph(results, {}).order:
        if node not in places:
            steps.append((node.op, [places[source] for source in node.inputs]))
            places[node] = len(places)
    return Flat(steps, [places[node] for node in results])


def rebuilt(flat: Flat, arguments: Sequence[Node] = ()) -> list[Node]:
    """Return the result nodes of flattened formulas, applied to these arguments."""
    nodes = list(arguments)
    for op, inputs in flat.steps:
        nodes.append(Node(op, *(nodes[k] for k in inputs)))
    return [nodes[k] for k in flat.results]


def substituted(results: Sequence[Node], leaf: Callable[[Node], Node]) -> list[Node]:
    """Return the formulas with each leaf replaced by what `leaf` gives for it."""
    new: dict[Node, Node] = {}
    for node in Graph(results, {}).order:
        inputs = [new[source] for source in node.inputs]
        new[node] = Node(node.op, *inputs, place=node.place) if inputs else leaf(node)
    return [new[node] for node in results]
