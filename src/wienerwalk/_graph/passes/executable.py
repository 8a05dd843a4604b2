"""Takes a graph through the passes, and assembles its outputs from what the engine gives."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from ..._base.checks import Floats
from ..calls import PathFunction
from ..graph import Graph, Role
from ..nodes import ZERO, Node
from ..operations import Increment, Previous, Reading
from ..program import Program, Signal, exactly
from .check import check
from .interpret import evaluate, start_states
from .lower import Lowered
from .simplify import rewrite, simplify


class Executable:
    """The engine's machine for a graph.

    Attributes:
        graph: what the machine runs, simplified.
        rows: the machine's row for each output.
    """

    def __init__(self, outputs: Sequence[Node], graph: Graph, factors: int) -> None:
        self.graph, self.lowered = graph, Lowered(graph, factors)
        self.machine, self.kept = self.lowered.machine, self.lowered.kept
        self.rows = dict(zip(outputs, self.lowered.outputs, strict=False))

    def start(self, given: Mapping[Node, Floats] | None = None, n_paths: int = 1) -> Floats:
        """Return the kept rows at time 0, shaped (rows, n_paths). Some states may be `given`."""
        return start_states(self.graph, given or {}, n_paths)


class Outputs:
    """Any number of outputs of a program, ready to run.

    The engine cannot see whole paths. It stops short of each function of them, and gives the
    `feeds` from which `assemble` finishes the outputs that are `hosted` in NumPy.

    Attributes:
        nodes: the outputs that were asked for. Compiling again gives them the same `places`.
        graph: the part that the engine runs, before it is simplified.
        path_functions: each function of whole paths, keyed by its node.
    """

    def __init__(self, program: Program, outputs: Sequence[Node]) -> None:
        self.nodes = list(outputs)
        self.places = {node: place for place, node in enumerate(outputs)}
        self.hosted: dict[Node, None] = {}
        for node in program.graph(outputs).order if program.whole_paths else ():
            if type(node.op) is PathFunction or any(read in self.hosted for read in node.inputs):
                self.hosted[node] = None
        self.path_functions = {n: n.op.function for n in self.hosted if type(n.op) is PathFunction}
        inputs = (read for node in self.hosted for read in node.inputs)
        self.feeds = [node for node in dict.fromkeys(inputs) if node not in self.hosted]

        self._factors, self._recalled = len(program.increments), program.recalled
        self.graph = program.graph([n for n in (*outputs, *self.feeds) if n not in self.hosted])
        check(self.graph)
        simple, self._became = simplify(self.graph)
        self.driven = Executable(self.graph.outputs, simple, self._factors)

    def simplified(self, node: Node) -> Node:
        """Return the node that stands for this one in the machine, where duplicates are merged."""
        return self._became[node]

    def place(self, state: Node) -> int | None:
        """Return the state's index among the machine's kept rows, or None if it is not needed."""
        return self.driven.lowered.places.get(self._became.get(state, state))

    def assemble(
        self, feeds: Mapping[Node, Floats], on_paths: Callable[[Any, Sequence[Node]], Floats]
    ) -> dict[Node, Floats]:
        """Return the hosted nodes' values. `on_paths(function, inputs)` runs a path function."""
        results = {node: on_paths(f, node.inputs) for node, f in self.path_functions.items()}
        return evaluate(self.hosted, {**feeds, **results})

    def observer(self, observed: Sequence[Signal], unknown: Sequence[Node]) -> Executable:
        """Return the machine for paths that are given by the `observed` signals' coordinates.

        It keeps the same rows. The model's other states stay as they started, and the noise and the
        `unknown` quantities of a step count as 0.
        """
        graph = self.driven.graph
        readings = {signal.coordinate: Node(Reading(k)) for k, signal in enumerate(observed)}
        recurrences = dict(graph.recurrences)
        for state, rule in recurrences.items():
            if rule.role is Role.MODEL:
                inputs = (readings[state],) if state in readings else ()
                recurrences[state] = rule._replace(inputs=inputs, fused=None)
        hidden = [self._became[node] for node in unknown if node in self._became]
        hidden = [node for node in hidden if node.inputs]
        hidden += [node for node in graph.order if type(node.op) is Increment]
        everything = Graph([*graph.outputs, *recurrences], recurrences)
        replacements, exact = dict.fromkeys(hidden, ZERO), {}
        for signal in observed:
            if signal.before_drop is not None:  # a price is seen only after its drop
                replacements[self._became[signal.before_drop]] = readings[signal.coordinate]
            if signal.value in self._became and (recalled := self._recalled(signal)) is not None:
                exact[self._became[signal.value]] = partial(exactly, recalled)
        seen, _ = rewrite(everything, replacements, exact)
        return Executable(self.graph.outputs, seen, self._factors)

    def follower(self, coordinates: Sequence[Node]) -> Executable:
        """Return the machine for paths that are given by B, and by these coordinates as well.

        It keeps the same rows. The coordinates' increments come after those of the factors.
        """
        graph, recurrences = self.driven.graph, dict(self.driven.graph.recurrences)
        for k, x in enumerate(coordinates, self._factors):
            moved = Node(Previous(x)) + Node(Increment(k))
            recurrences[x] = recurrences[x]._replace(inputs=(moved,))
        everything = rewrite(Graph([*graph.outputs, *recurrences], recurrences), {})[0]
        return Executable(self.graph.outputs, everything, self._factors + len(coordinates))
