"""The range pass: what is sure of each formula's value, whatever its leaves are."""

from __future__ import annotations

import math
from typing import NamedTuple

from . import operations as ops
from .graph import Graph
from .nodes import Node


class Range(NamedTuple):
    low: float = -math.inf
    high: float = math.inf
    whole: bool = False

    @property
    def flag(self) -> bool:
        """Whether it is 0 or 1."""
        return self.whole and self.low >= 0 and self.high <= 1


_ANY, _FLAG, _NOT_NEGATIVE = Range(), Range(0, 1, True), Range(0)
_FIXED: dict[ops.Operation, Range] = {
    **dict.fromkeys((ops.LESS, ops.LESS_EQUAL, ops.EQUAL), _FLAG),
    **dict.fromkeys((ops.EXP, ops.SQRT, ops.ABSOLUTE), _NOT_NEGATIVE),
}


def ranges(graph: Graph) -> dict[Node, Range]:
    found: dict[Node, Range] = {}
    for node in graph.order:
        op = node.op
        if type(op) is ops.Constant:
            found[node] = Range(op.value, op.value, op.value.is_integer())
        elif op in _COMBINED:
            a, b = found[node.inputs[-2]], found[node.inputs[-1]]
            found[node] = _ANY if a is b is _ANY else Range(*_ends(op, a, b), a.whole and b.whole)
        else:
            found[node] = _FIXED.get(op, _ANY)
    return found


_COMBINED = {ops.ADD, ops.MULTIPLY, ops.MAXIMUM, ops.MINIMUM, ops.WHERE}


def _ends(op: ops.Operation, a: Range, b: Range) -> tuple[float, float]:
    if op is ops.ADD:
        return a.low + b.low, a.high + b.high
    if op is ops.MULTIPLY:
        corners = [x and y and x * y for x in a[:2] for y in b[:2]]  # so that 0 times inf is 0
        return min(corners), max(corners)
    low = max(a.low, b.low) if op is ops.MAXIMUM else min(a.low, b.low)
    return low, min(a.high, b.high) if op is ops.MINIMUM else max(a.high, b.high)
