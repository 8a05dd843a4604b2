"""The check pass: each read has a write before it, and nothing looks ahead."""

from ..calls import PathFunction
from ..graph import FaultyGraph, Graph
from ..nodes import Node
from ..operations import Arrived, Previous, State


def check(graph: Graph) -> None:
    """Refuse a graph that has no meaning at some node of a path, the first included."""
    done: set[Node] = set()
    in_step: set[Node] = set()
    of_last_step: set[Node] = set()  # those that would differ if the step were cut in two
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
            if _of_last_step(node, graph) or not of_last_step.isdisjoint(node.inputs):
                of_last_step.add(node)

    if not in_step.isdisjoint(graph.outputs):
        raise FaultyGraph(
            "An output reads a step's length, noise or previous values, which a path's first node "
            "does not have. Keep it in a state, or use program.last_step."
        )
    if any(not in_step.isdisjoint(rule.start) for rule in graph.recurrences.values()):
        raise FaultyGraph("A state's start reads a step, but no step comes before time 0.")
    for rule in graph.recurrences.values():
        if rule.fixings is not None and not of_last_step.isdisjoint(rule.inputs):
            raise FaultyGraph(
                "An update on dates reads the last step, which may be shorter than the time since "
                "the last date. Keep what it needs in a state with the same dates."
            )


def _of_last_step(node: Node, graph: Graph) -> bool:
    """Return whether the node itself reads what would differ if the last step were cut in two."""
    if type(node.op) is Previous:
        rule = graph.recurrences.get(node.op.state)
        return rule is not None and rule.fixings is None
    return node.op.in_step and type(node.op) is not Arrived
