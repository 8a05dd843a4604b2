"""Turns the user's NumPy function into nodes, by calling it on stand-ins for its arguments."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.callables import PointFunction
from .._base.checks import Floats
from . import operations as ops
from .graph import Graph
from .interpret import evaluate
from .nodes import Node
from .operations import Operation
from .traced import Traced, watching

# The trace and the function may round differently in exp, log and the like, and a formula that
# subtracts two such results magnifies that.
_AGREEMENT = 1e-9
# Sample values, as multiples of a typical one: close about it, then over six decades on each side
# of 0. They are irregular, so that none falls just on a jump.
_NEAR, _FAR = np.exp(np.linspace(-1.03, 0.97, 37)), np.geomspace(1.1e-3, 1.3e3, 12)
_MULTIPLES = np.concatenate([_NEAR, _FAR, -_FAR])
_SHARES = np.arange(len(_MULTIPLES)) * (5**0.5 - 1) / 2 % 1  # of the horizon, evenly mixed
_SHARES[::4] = 1  # at which most payoffs are paid


# These jump, or turn to NaN, as their input passes a point.
_EDGED = {ops.LESS, ops.LESS_EQUAL, ops.EQUAL, ops.FLOOR, ops.WHERE, ops.SQRT, ops.LOG, ops.POWER}


def _may_tie(order: list[Node]) -> set[Node]:
    """The nodes whose last digit could decide which side of an edge a formula falls on."""
    tied: set[Node] = set()
    for node in reversed(order):
        if node in tied or node.op in _EDGED:
            tied.update(
                node.inputs[:1] if node.op is ops.WHERE and node not in tied else node.inputs
            )
    return tied


class Formula:
    """A traced f(t, x). It can be called as f was, and it pickles whatever f is."""

    def __init__(self, text: str, t: Node, x: Node, result: Node) -> None:
        places = {t: 0, x: 1}
        # A flat list, since pickle would recurse along a chain of nodes.
        self._steps: list[tuple[Operation, list[int]]] = []
        order = Graph([result], {}).order
        tied = _may_tie(order)
        for node in order:
            if node not in places:
                op = ops.LIBM.get(node.op, node.op) if node in tied else node.op
                self._steps.append((op, [places[each] for each in node.inputs]))
                places[node] = len(places)
        self._result, self._text = places[result], text

    def _nodes(self, t: Node, x: Node) -> list[Node]:
        nodes = [t, x]
        for op, inputs in self._steps:
            nodes.append(Node(op, *(nodes[k] for k in inputs)))
        return nodes

    def on(self, t: Node, x: Node) -> Node:
        return self._nodes(t, x)[self._result]

    def __call__(self, t: Floats, x: Floats) -> Floats:
        nodes = self._nodes(Node(Operation()), Node(Operation()))
        values = evaluate(nodes, {nodes[0]: t, nodes[1]: x})
        return np.full(np.broadcast(t, x).shape, values[nodes[self._result]])

    def __repr__(self) -> str:
        return self._text


Tracer = Callable[[Any], Any]
"""Gives a function's `Formula`, or else the function itself."""


def trace(function: Any, horizon: float, typical: float) -> Any:
    """The function's `Formula`, if it has one that agrees with it on sample points. Else itself.

    Whatever goes wrong here, the function is then called on the paths' own values, which is where
    an error of its own belongs.
    """
    if isinstance(function, Formula) or not PointFunction("f", function).needs_gil:
        return function
    t, x = Node(Operation()), Node(Operation())
    times, values = horizon * _SHARES, (typical or 1.0) * _MULTIPLES
    try:
        with np.errstate(all="ignore"):
            expected = np.asarray(function(times.copy(), values.copy()), np.float64)
            with watching():
                result = Traced.single(function(Traced.of(t), Traced.of(x)))
            formula = Formula(repr(function), t, x, result)
            if expected.shape in ((), values.shape) and _agree(formula(times, values), expected):
                return formula
    except Exception:
        pass
    return function


def _agree(found: Floats, expected: Floats) -> bool:
    sizes = np.abs(np.where(np.isfinite(expected), expected, 0))
    close = np.abs(found - expected) <= _AGREEMENT * np.maximum(
        sizes, sizes.ravel()[: len(_NEAR)].max()
    )
    return bool((close | (found == expected) | (np.isnan(found) & np.isnan(expected))).all())
