"""The range pass: bounds by interval arithmetic on each formula, whatever its leaves are."""

import math
from typing import NamedTuple

import numpy as np

from .. import operations as ops
from ..graph import Graph, unseen
from ..nodes import Node


class Range(NamedTuple):
    """Bounds on a value, and whether it is sure to be a whole number."""

    low: float = -math.inf
    high: float = math.inf
    whole: bool = False

    @property
    def flag(self) -> bool:
        """Whether the value is always 0 or 1."""
        return self.whole and self.low >= 0 and self.high <= 1


_ANY = Range()
_FLAG = Range(0, 1, True)
_NOT_NEGATIVE = Range(0)
_FIXED: dict[ops.Operation, Range] = dict.fromkeys((ops.LESS, ops.LESS_EQUAL, ops.EQUAL), _FLAG)
_FIXED |= dict.fromkeys((ops.EXP, ops.SQRT, ops.ABSOLUTE), _NOT_NEGATIVE)


def ranges(graph: Graph) -> dict[Node, Range]:
    known: dict[Node, Range] = {}
    for node in graph.order:
        known[node] = _range(node, known)
    return known


def range_of(root: Node, known: dict[Node, Range]) -> Range:
    """Return one formula's range. `known` caches the ranges of its parts, for the next call."""
    for node in unseen(root, known):
        known[node] = _range(node, known)
    return known[root]


def _range(node: Node, known: dict[Node, Range]) -> Range:
    op = node.op
    if type(op) is ops.Constant:
        return Range(op.value, op.value, op.value.is_integer())
    if op in _COMBINED:
        a, b = known[node.inputs[-2]], known[node.inputs[-1]]
        return _ANY if a is b is _ANY else Range(*_ends(op, a, b), a.whole and b.whole)
    if op is ops.FLOOR:
        low, high = np.floor(known[node.inputs[0]][:2]).tolist()
        return Range(low, high, whole=True)
    return _FIXED.get(op, _ANY)


_COMBINED = {ops.ADD, ops.MULTIPLY, ops.MAXIMUM, ops.MINIMUM, ops.WHERE}


def _ends(op: ops.Operation, a: Range, b: Range) -> tuple[float, float]:
    if op is ops.ADD:
        return a.low + b.low, a.high + b.high
    if op is ops.MULTIPLY:
        corners = [x and y and x * y for x in a[:2] for y in b[:2]]  # so that 0 times inf is 0
        return min(corners), max(corners)
    low = max(a.low, b.low) if op is ops.MAXIMUM else min(a.low, b.low)
    return low, min(a.high, b.high) if op is ops.MINIMUM else max(a.high, b.high)
