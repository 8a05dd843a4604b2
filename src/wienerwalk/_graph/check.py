"""The check pass: each read has a write before it, and nothing looks ahead."""

from .calls import PathFunction
from .graph import FaultyGraph, Graph
from .nodes import Node
from .operations import State


def check(graph: Graph) -> None:
    """Refuse a graph that has no meaning at some node of a path, the first included."""
    done: set[Node] = set()
    in_step: set[Node] = set()
    for node in graph.order:
        if not done.issuperset(graph.inputs(node)):
            raise FaultyGraph(
                f"{node} looks ahead: it is needed to update a state that it reads. "
                "Read program.previous(state) instead."
            )
        done.add(node)
        if type(node.op) is State:
            if node not in graph.recurrences:
                raise FaultyGraph("A state is read but never written: call program.update on it.")
        elif type(node.op) is PathFunction:
            raise FaultyGraph("A function of whole paths can feed outputs, but not a state.")
        elif node.op.in_step or not in_step.isdisjoint(node.inputs):
            in_step.add(node)

    if not in_step.isdisjoint(graph.outputs):
        raise FaultyGraph(
            "An output reads a step's length, noise or previous values, which a path's first node "
            "does not have. Keep it in a state, or use program.last_step."
        )
    if any(not in_step.isdisjoint(rule.start) for rule in graph.recurrences.values()):
        raise FaultyGraph("A state's start reads a step, but no step comes before time 0.")
