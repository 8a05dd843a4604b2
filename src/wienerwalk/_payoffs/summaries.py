"""Recognises a best-of, a worst-of, a basket or a barrier level in a contract's formulas."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from .._graph import operations as ops
from .._graph.graph import Graph
from .._graph.nodes import Node, constant_value
from .._graph.passes.timetable import Fixing

_SIGNS: dict[ops.Operation, float] = {ops.MAXIMUM: 1.0, ops.MINIMUM: -1.0}


class Linear(NamedTuple):
    """An affine function of one date's fixings: a constant, plus each fixing times its weight."""

    time: float
    weights: dict[int, float]
    constant: float = 0.0

    def scaled(self, factor: float) -> Linear:
        weights = {source: weight * factor for source, weight in self.weights.items()}
        return Linear(self.time, weights, self.constant * factor)


def _linear(node: Node, known: dict[Node, Linear]) -> Linear | None:
    """Return the node's affine form, given those of earlier nodes, or None if none is found.

    It relies on a simplified formula having any constant as its first input, or as its divisor.
    """
    if type(node.op) is Fixing:
        return Linear(node.op.time, {node.op.source: 1.0})
    if node.op not in (ops.ADD, ops.MULTIPLY, ops.DIVIDE):
        return None
    first, second = node.inputs[:: -1 if node.op is ops.DIVIDE else 1]
    number, a, b = constant_value(first), known.get(first), known.get(second)
    if b is None:
        return None
    if number and node.op is ops.ADD:
        return b._replace(constant=b.constant + number)
    if number:
        return b.scaled(1 / number if node.op is ops.DIVIDE else number)
    if node.op is not ops.ADD or a is None or a.time != b.time:
        return None
    weights = a.weights | {k: weight + a.weights.get(k, 0) for k, weight in b.weights.items()}
    return Linear(a.time, weights, a.constant + b.constant)


def linear_forms(graph: Graph) -> dict[Node, Linear]:
    """Return the affine form of each node that is recognised as having one."""
    forms: dict[Node, Linear] = {}
    for node in graph.order:
        if (form := _linear(node, forms)) is not None:
            forms[node] = form
    return forms


def levels(graph: Graph, sources: set[int]) -> Iterator[float]:
    """Yield the values of these sources at which a comparison with a constant flips."""
    forms = linear_forms(graph)
    for node in graph.order:
        if node.op in (ops.LESS, ops.LESS_EQUAL):
            for side, other in (node.inputs, node.inputs[::-1]):
                form, number = forms.get(side), constant_value(other)
                if form is not None and number is not None and len(form.weights) == 1:
                    ((source, weight),) = form.weights.items()
                    if weight and source in sources:
                        yield (number - form.constant) / weight


def race(graph: Graph, forms: dict[Node, Linear], assets: int) -> tuple[float, list[float]] | None:
    """Find a maximum or a minimum over positive multiples of all the assets.

    Return its sign, which is 1 for a best-of and -1 for a worst-of, and each asset's multiple.
    Return None if there is none.
    """
    multiples_of: dict[Node, dict[int, float]] = {}
    for node in graph.order:
        if node.op in _SIGNS:
            multiples = multiples_of[node] = {}
            for operand in node.inputs:
                if operand.op is node.op:
                    multiples.update(multiples_of[operand])
                elif operand in forms and len(forms[operand].weights) == 1:
                    multiples.update(forms[operand].weights)
            if all(multiples.get(k, 0) > 0 for k in range(assets)):
                return _SIGNS[node.op], [multiples[k] for k in range(assets)]
    return None


def basket(forms: dict[Node, Linear], assets: int) -> list[float] | None:
    """Return the weights of the sum that has the most assets, or None if no sum has several."""
    asset_weights = (form.weights for form in forms.values() if max(form.weights) < assets)
    widest = max(asset_weights, key=len, default={})
    return [widest.get(k, 0.0) for k in range(assets)] if len(widest) > 1 else None
