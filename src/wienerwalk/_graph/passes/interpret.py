"""The interpret pass: a graph's values in plain NumPy.

It finds where paths start, and finishes outputs that need whole paths.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._base.checks import Floats
from ..graph import FaultyGraph, Graph
from ..nodes import Node, constant_value
from ..operations import Step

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
