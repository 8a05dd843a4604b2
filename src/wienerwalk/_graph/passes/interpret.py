"""The interpret pass: a graph's values in plain NumPy.

It finds where paths start, finishes outputs that need whole paths, and is the reference against
which the tests check the engine.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._base.checks import Floats
from ..graph import FaultyGraph, Graph
from ..nodes import Node, constant_value
from ..operations import Previous, Step

Values = dict[Node, Any]

_NONE = np.zeros(1)
AT_ZERO = Step(_NONE, _NONE, np.zeros(1, np.intp), _NONE, _NONE[None], {}, 0.0)


def evaluate(nodes: Iterable[Node], known: Mapping[Node, Any], step: Step = AT_ZERO) -> Values:
    """Return the `known` values and those of the nodes, which must each follow their inputs."""
    values = dict(known)
    with np.errstate(all="ignore"):
        for node in nodes:
            if node not in values:
                values[node] = node.op.twin(step, *map(values.__getitem__, node.inputs))
    return values


def start_states(graph: Graph, given: Mapping[Node, Floats], n_paths: int = 1) -> Floats:
    """Return time and then each state's rows at time 0, shaped (rows, n_paths).

    A state that is in `given` takes those values in place of its own start.
    """
    rows = np.zeros((1 + sum(state.op.width for state in graph.recurrences), n_paths))
    known: Values = {}
    end = 1
    for state, rule in graph.recurrences.items():
        first, end = end, end + state.op.width
        if state in given:
            rows[first:end] = given[state]
        else:
            for row, start in enumerate(rule.start, first):
                if (value := constant_value(start)) is None:
                    known = evaluate(_missing([start], known, graph), known)
                    value = known[start]
                rows[row : row + 1 if len(rule.start) > 1 else end] = value
        known[state] = _squeezed(rows[first:end])
    return rows


def _missing(roots: Iterable[Node], known: Values, graph: Graph) -> list[Node]:
    """Return the nodes that the roots need and that are not yet known, each after its inputs."""
    needed, stack = set(), list(roots)
    while stack:
        node = stack.pop()
        if node not in known and node not in needed:
            if node in graph.recurrences:
                raise FaultyGraph("A state's start reads a later state: make that one first.")
            needed.add(node)
            stack += node.inputs
    return list(needed) if len(needed) < 2 else [n for n in graph.order if n in needed]


def _squeezed(rows: Floats) -> Any:
    return rows[0] if len(rows) == 1 else rows


def interpret(graph: Graph, steps: Iterable[Step], n_paths: int) -> Floats:
    """Return the outputs at time 0 and after each step, shaped (n_paths, n_nodes, n_outputs)."""
    ends = np.cumsum([1, *(state.op.width for state in graph.recurrences)])
    _, *starts, _ = np.split(start_states(graph, {}, n_paths), ends)
    states = dict(zip(graph.recurrences, starts, strict=True))
    readouts = _missing(graph.outputs, states, graph)

    def outputs(step: Step) -> Floats:
        values = evaluate(readouts, {s: _squeezed(rows) for s, rows in states.items()}, step)
        return np.stack([np.broadcast_to(values[out], n_paths) for out in graph.outputs], axis=-1)

    nodes = [outputs(AT_ZERO)]
    for step in steps:
        states = _advance(graph, states, step)
        nodes.append(outputs(step))
    return np.stack(nodes, axis=1)


def _advance(graph: Graph, before: Values, step: Step) -> Values:
    """Return each state's rows after one step."""
    values: Values = {}
    after = {}
    with np.errstate(all="ignore"):
        for node in graph.order:
            inputs = [values[source] for source in graph.inputs(node)]
            if type(node.op) is Previous:
                values[node] = before[node.op.state][node.op.row]
            elif (rule := graph.recurrences.get(node)) is None:
                values[node] = node.op.twin(step, *inputs)
            else:
                old, moves = _squeezed(before[node]), step.length > 0
                new = rule.fused.twin(step, old, *inputs) if rule.fused else [*inputs, old][0]
                if rule.fixings is not None:
                    flags = np.frombuffer(rule.fixings, np.bool_)
                    moves = moves & flags[step.interval] & (step.arrived > 0)
                after[node] = np.where(moves, new, before[node])
                values[node] = _squeezed(after[node])
    return after
