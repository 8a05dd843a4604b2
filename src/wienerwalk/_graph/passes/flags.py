"""The flags pass: a test of a running extreme becomes a running flag.

The lowest close is under 75 just if some close is. The first form must remember a price, and the
second only a yes or a no, so that the contract has finitely many states. Rounding never reverses an
order, so the two agree on every path.
"""

from collections.abc import Hashable, Sequence

from .. import operations as ops
from ..graph import Graph
from ..nodes import Node, constant_value
from ..operations import Operation
from .simplify import Nodes

_EXTREMES = (ops.MINIMUM, ops.MAXIMUM)
_INCREASING = (ops.EXP, ops.LIBM_EXP)

Test = tuple[tuple[Operation, tuple[Node | None, ...]], ...]
"""Operations to apply in turn. Each has its constant inputs, and None in place of the other."""


def with_flags(formulas: Sequence[Node]) -> list[Node]:
    """Return the formulas, simplified, with each comparison of an extreme taken inside it."""
    rewriter, new = _Rewriter(), dict[Node, Node]()
    for node in Graph(formulas, {}).order:
        if not node.inputs:
            new[node] = rewriter.nodes.leaf(node)
            continue
        inputs = [new[source] for source in node.inputs]
        result = rewriter.nodes.apply(node.op, *inputs, place=node.place)
        new[node] = rewriter.pushed(result) if result.op in (ops.LESS, ops.LESS_EQUAL) else result
    return [new[formula] for formula in formulas]


class _Rewriter:
    def __init__(self) -> None:
        self.nodes, self._done = Nodes(), dict[Hashable, Node]()

    def pushed(self, comparison: Node) -> Node:
        """Return the comparison, as flags if it sets a constant against a map of an extreme."""
        test: Test = ()
        node, holds_if_low = comparison, True
        while (step := _monotone_step(node, node is comparison)) is not None:
            place, rises = step
            inputs = tuple(None if k == place else x for k, x in enumerate(node.inputs))
            test, holds_if_low = ((node.op, inputs), *test), holds_if_low == rises
            node = node.inputs[place]
        if not test or node.op not in _EXTREMES:
            return comparison
        waiting = [node]  # a stack, since a chain of extremes is as long as the contract
        while waiting:
            top = waiting[-1]
            if (top, test) in self._done:
                waiting.pop()
            elif top.op not in _EXTREMES:
                self._done[top, test] = self._applied(test, top)
            elif missing := [x for x in top.inputs if (x, test) not in self._done]:
                waiting += missing
            else:
                either = (top.op is ops.MINIMUM) == holds_if_low
                flags = (self._done[x, test] for x in top.inputs)
                join = ops.MAXIMUM if either else ops.MINIMUM
                self._done[top, test] = self.nodes.apply(join, *flags, place=top.place)
        return self._done[node, test]

    def _applied(self, test: Test, node: Node) -> Node:
        place = node.place
        for op, inputs in test:
            node = self.nodes.apply(op, *(node if x is None else x for x in inputs), place=place)
        return node


def _monotone_step(node: Node, is_comparison: bool) -> tuple[int, bool] | None:
    """Return the only input that is no constant, and whether the node rises with it.

    A comparison counts as rising if it holds for low values. Return None for any other node.
    """
    if node.op in _INCREASING:
        return 0, True
    if len(node.inputs) != 2:
        return None
    first, second = map(constant_value, node.inputs)
    if (first is None) == (second is None):
        return None
    place, number = (0, second) if first is None else (1, first)
    if is_comparison:
        return place, place == 0
    if node.op is ops.ADD:
        return place, True
    if number and (node.op is ops.MULTIPLY or (node.op is ops.DIVIDE and place == 0)):
        return place, number > 0
    return None
