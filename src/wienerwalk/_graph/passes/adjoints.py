"""Each operation's adjoint: given that of its result, what each of its inputs gets.

A rule works out its slopes from the forward nodes alone before it multiplies by the adjoint, since
the differentiate pass tapes one row for each such formula. Whatever may jump is `Unsupported`,
since an adjoint would miss the jump.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.checks import TINY
from ..._base.mistakes import Unsupported
from ..._core.exponentials import REACH
from .. import operations as ops
from ..calls import Call, Finite
from ..fused.exponentials import PartialMean, Root
from ..fused.prices import RUIN, Drop, Smile
from ..fused.watchers import Barrier, Extreme, Integral, Interest, Survival
from ..nodes import (
    ARRIVED,
    ONE,
    STEP_LENGTH,
    TIME,
    ZERO,
    Node,
    clip,
    constant_value,
    exp,
    interp,
    log,
    maximum,
    minimum,
    part,
    schedule,
    sqrt,
    total,
    where,
)
from ..shifts import Geared, Shift
from ..tracing.systems import SystemCall

Rule = Callable[[Node, Node], Sequence[Node | None]]
_JUMPS = "a formula jumps, and a derivative along each path would miss that"
_LOCAL_STEP = 1e-7  # of an input's scale: it leaves about seven digits of a slope


def _unless_zero(adjoint: Node, slope: Node) -> Node:
    """For a slope that may be infinite on paths where the result counts for nothing."""
    return where(adjoint, adjoint * slope, 0)


def _divide(node: Node, adjoint: Node) -> list[Node]:
    _, y = node.inputs
    if constant_value(y):
        return [adjoint * (1 / y)]
    return [_unless_zero(adjoint, 1 / y), _unless_zero(adjoint, -node / y)]


def _either(chosen: Node, adjoint: Node) -> list[Node]:
    return [where(chosen, adjoint, 0), where(chosen, 0, adjoint)]


def _extreme(node: Node, adjoint: Node) -> list[Node]:
    """A tie goes to a constant."""
    x, y = node.inputs if node.op is ops.MINIMUM else node.inputs[::-1]
    return _either(x < y if constant_value(node.inputs[0]) is None else x <= y, adjoint)


def _power(node: Node, adjoint: Node) -> list[Node]:
    x, y = node.inputs
    return [_unless_zero(adjoint, y * x ** (y - 1)), _unless_zero(adjoint, node * log(x))]


def _interpolate(node: Node, adjoint: Node) -> list[Node]:
    op: Any = node.op
    if jumps(op):
        raise Unsupported(_JUMPS, node.place)
    slopes = np.diff(op.values) / np.maximum(np.diff(op.points), TINY)
    return [adjoint * interp(node.inputs[0], op.points.repeat(2), [0, *slopes.repeat(2), 0])]


def _smile(node: Node, adjoint: Node) -> list[Node]:
    assert node.op.width > 1
    return [adjoint * part(node, 1)]


def _drop(node: Node, adjoint: Node) -> list[Node]:
    op: Any = node.op
    slope = where(node > RUIN + 1, schedule(op.kept) * exp(node.inputs[0] - node), 0)
    return [adjoint * where(ARRIVED, slope, 1)]


def _root(node: Node, adjoint: Node) -> list[Node]:
    """The sum stays 0, so the root makes up for whatever an input adds to it."""
    op: Any = node.op
    _, sizes, spreads = op.split(node.inputs)
    loadings = [
        a * spread for a, spread in zip(op.loadings, spreads or [1] * len(sizes), strict=True)
    ]
    growths = [scale * exp(a * node) for scale, a in zip(op.scales, loadings, strict=True)]
    terms = [growth * size for growth, size in zip(growths, sizes, strict=True)]
    share = _unless_zero(adjoint, -1 / total(a * t for a, t in zip(loadings, terms, strict=True)))
    by_spread = [share * (a * node * t) for a, t in zip(op.loadings, terms, strict=True)]
    return [share, *(share * growth for growth in growths), *by_spread * op.random]


def _unit_mean(node: Node, k: int) -> Node:
    """Of one term of a partial mean, per unit of its input."""
    op: Any = node.op
    ends, _, spreads = op.split(node.inputs)
    own = replace(op, scales=op.scales[k : k + 1], loadings=op.loadings[k : k + 1])
    return Node(own, *ends, ONE, *spreads[k : k + 1])


def by_terms(node: Node) -> Node:
    """A partial mean as a sum of what its adjoint works out anyway."""
    assert isinstance(node.op, PartialMean)
    return total(size * _unit_mean(node, k) for k, size in enumerate(node.op.split(node.inputs)[1]))


def _partial_mean(node: Node, adjoint: Node) -> list[Node]:
    op: Any = node.op
    ends, sizes, spreads = op.split(node.inputs)
    places = [end if type(end.op) is Root else clip(end, -REACH, REACH) for end in ends]
    signs = [-1.0] * op.low + [1.0] * op.high
    density = (ends[0] < ends[1] if ends[1:] else ONE) / math.sqrt(2 * math.pi)
    weights = [
        sign * density * exp(u * u * (-1 / 2)) for sign, u in zip(signs, places, strict=True)
    ]
    by_end, by_size, by_spread = [ZERO] * len(ends), [], []
    for k, (scale, loading, size) in enumerate(zip(op.scales, op.loadings, sizes, strict=True)):
        a = loading * spreads[k] if spreads else loading
        mean = _unit_mean(node, k)
        edges = [scale * size * exp(a * u) for u in places]
        by_end = [before + edge for before, edge in zip(by_end, edges, strict=True)]
        by_size.append(mean)
        if spreads:
            by_spread.append(loading * (a * size * mean - total(map(Node.__mul__, weights, edges))))
    slopes = [*map(Node.__mul__, weights, by_end), *by_size, *by_spread]
    return [adjoint * slope for slope in slopes]


def _by_local_differences(node: Node, adjoint: Node, scales: Sequence[Node]) -> list[Node | None]:
    """For the series behind a bridge's chances, which are continuous in all their inputs."""
    shares: list[Node | None] = []
    for k, (x, scale) in enumerate(zip(node.inputs, scales, strict=False)):
        moved = x + _LOCAL_STEP * scale
        again = Node(node.op, *(moved if each is x else each for each in node.inputs))
        slope = (again - node) / maximum(moved - x, TINY)
        shares.append(None if x in node.inputs[:k] else adjoint * slope)
    return shares


def _survival(node: Node, adjoint: Node) -> list[Node | None]:
    _, x, after, vol, *uniforms = node.inputs
    if uniforms or after is not x:
        raise Unsupported("each path hits a barrier or misses it, which is a jump")
    deviation = abs(vol) * sqrt(STEP_LENGTH)
    return _by_local_differences(node, adjoint, [deviation] * 3 + [abs(vol)])


def _interest(node: Node, adjoint: Node) -> list[Node | None]:
    vol = abs(node.inputs[2])
    return _by_local_differences(node, adjoint, [vol * sqrt(STEP_LENGTH)] * 2 + [vol, ONE, ONE])


RULES: dict[Any, Rule] = {
    ops.ADD: lambda node, adjoint: [adjoint, adjoint],
    ops.MULTIPLY: lambda node, adjoint: [adjoint * other for other in node.inputs[::-1]],
    ops.DIVIDE: _divide,
    ops.MAXIMUM: _extreme,
    ops.MINIMUM: _extreme,
    ops.ABSOLUTE: lambda node, adjoint: [adjoint * where(node.inputs[0] < 0, -1, 1)],
    ops.WHERE: lambda node, adjoint: [None, *_either(node.inputs[0], adjoint)],
    ops.SQRT: lambda node, adjoint: [_unless_zero(adjoint, 1 / 2 / node)],
    ops.EXP: lambda node, adjoint: [adjoint * node],
    ops.LOG: lambda node, adjoint: [_unless_zero(adjoint, 1 / node.inputs[0])],
    ops.POWER: _power,
    ops.SIN: lambda node, adjoint: [adjoint * Node(ops.COS, *node.inputs)],
    ops.COS: lambda node, adjoint: [adjoint * -Node(ops.SIN, *node.inputs)],
    ops.TANH: lambda node, adjoint: [adjoint * (1 - node * node)],
    Geared: lambda node, adjoint: [adjoint * node.op.ratio],  # type: ignore[attr-defined]
    Finite: lambda node, adjoint: [adjoint],
    ops.Interpolate: _interpolate,
    Smile: _smile,
    Drop: _drop,
    Root: _root,
    PartialMean: _partial_mean,
    Survival: _survival,
    Interest: _interest,
}


def jumps(op: ops.Operation) -> bool:
    """Whether its result may jump as its inputs move."""
    if type(op) is not ops.Interpolate:
        return op in ops.JUMPING
    points = np.concatenate([op.points[:1], op.points, op.points[-1:]])
    return bool(np.diff([op.left, *op.values, op.right])[np.diff(points) == 0].any())


def spelled(op: ops.Fused, before: list[Node], inputs: Sequence[Node]) -> list[Node] | None:
    """A fused step on a grid, as a formula for each of its rows, if it has those."""
    if type(op) is Integral:
        return [before[0] + STEP_LENGTH * (1 / 2) * (before[1] + inputs[0]), inputs[0]]
    if type(op) is ops.FirstStep:  # which is a nudge
        return [where(ARRIVED, before[0], inputs[0])]
    if type(op) is Barrier:
        return [before[0] * Node(Survival(op), *inputs)]
    if type(op) is not Extreme:
        return None
    (last, x, after, vol, uniform), further = inputs, maximum if op.sign > 0 else minimum
    half = (x - last) * (1 / 2)
    reach = sqrt(half * half + vol * vol * (STEP_LENGTH * (-1 / 2) * log(1 - uniform)))
    record = further(last + half + op.sign * reach, before[0])
    record = record if after is x else further(after, record)
    if op.watched:
        record = where(schedule(1.0 * np.frombuffer(op.watched, np.bool_)), record, before[0])
    return [where(op.opens > TIME - STEP_LENGTH, after, record) if op.opens else record]


def moves_with(node: Node, inputs: Iterable[Node], active: Container[Node]) -> bool:
    """Whether it is *active*, which is to say has a derivative, given the nodes that are."""
    op = node.op
    if isinstance(op, Shift) or (type(op) is Geared and not op.ratio):
        return isinstance(op, Shift)
    return any(each in active for each in inputs)


class Reverse:
    """Passes adjoints from formulas to their `active` inputs.

    Attributes:
        found: the adjoint so far of each node and row.
        accumulations: for the shifts that were reached.
    """

    def __init__(self, active: Container[Node]) -> None:
        self._active = active
        self.found: dict[tuple[Node, int], Node] = {}
        self.accumulations: list[Node] = []

    def add(self, node: Node, share: Node, row: int = 0) -> None:
        if node in self._active:
            known = self.found.get((node, row))
            self.found[node, row] = share if known is None else known + share

    def through(self, node: Node) -> None:
        """Once all that read the node have been gone through."""
        op, found = ops.FROM_LIBM.get(node.op, node.op), self.found
        if not node.inputs or not any((node, row) in found for row in range(op.width)):
            return
        if isinstance(op, Shift):
            adjoints = [found.get((node, row), ZERO) for row in range(op.width)]
            self.accumulations.append(op.accumulation(adjoints, node.inputs))
        elif type(op) is ops.Part:
            self.add(node.inputs[0], found[node, 0], op.row)
        elif op in ops.JUMPING or (op is ops.WHERE and node.inputs[0] in self._active):
            raise Unsupported(_JUMPS, node.place)
        elif rule := RULES.get(op if type(op) is ops.Pointwise else type(op)):
            for each, share in zip(node.inputs, rule(node, found[node, 0]), strict=False):
                if share is not None:
                    self.add(each, share)
        elif isinstance(op, Call | SystemCall):
            raise Unsupported("a function of yours cannot be traced")
        else:
            raise Unsupported("a step of the model or of the payoff has no derivative rule")
