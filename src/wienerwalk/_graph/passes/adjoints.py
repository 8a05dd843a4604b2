"""The rules of reverse-mode differentiation, also called adjoint algorithmic differentiation.

The adjoint of a node y is the derivative of the output V in it. For y = f(x₁, ..., xₙ), the chain
rule adds (dV/dy) ∂f/∂xₖ to the adjoint of each input xₖ. See Griewank and Walther, "Evaluating
Derivatives" (2008).

A rule works out its partial derivatives from the forward nodes alone before it multiplies by the
adjoint, since the differentiate pass tapes one row for each such formula. Whatever may jump is
`Unsupported`, since a pathwise derivative would miss the jump.
"""

import math
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.checks import TINY
from ..._base.mistakes import Unsupported
from ..._core.exponentials import REACH
from .. import nodes
from .. import operations as ops
from ..calls import Call, Finite
from ..fused.exponentials import PartialMean, Root
from ..fused.prices import RUIN, Drop, Smile
from ..fused.splines import Spline
from ..fused.tables import LookUp
from ..fused.volterra import Convolution
from ..fused.watchers import Barrier, Extreme, Integral, Interest, Survival
from ..nodes import ARRIVED, ONE, STEP_LENGTH, TIME, ZERO, Node, exp, log, sqrt, total, where
from ..shifts import Geared, Shift
from ..tracing.systems import SystemCall

Rule = Callable[[Node, Node], Sequence[Node | None]]
NO_RULE = "a step of the model or of the payoff has no derivative rule"
_JUMPS = "a formula jumps, and a derivative along each path would miss that"
_DIFFERENCE_STEP = 1e-7  # relative to an input's scale: it leaves about seven digits of a slope


def _unless_zero(adjoint: Node, slope: Node) -> Node:
    """Return adjoint times slope, but 0 where the adjoint is 0, even if the slope is infinite."""
    return where(adjoint, adjoint * slope, 0)


def _divide(node: Node, adjoint: Node) -> list[Node]:
    _, y = node.inputs
    if nodes.constant_value(y):
        return [adjoint * (1 / y)]
    return [_unless_zero(adjoint, 1 / y), _unless_zero(adjoint, -node / y)]


def _either(chosen: Node, adjoint: Node) -> list[Node]:
    """Give the adjoint to the first of two inputs where `chosen`, and else to the second."""
    return [where(chosen, adjoint, 0), where(chosen, 0, adjoint)]


def _extreme(node: Node, adjoint: Node) -> list[Node]:
    """Give the adjoint to the input that a maximum or minimum picks. A constant wins a tie."""
    x, y = node.inputs if node.op is ops.MINIMUM else node.inputs[::-1]
    return _either(x < y if nodes.constant_value(node.inputs[0]) is None else x <= y, adjoint)


def _power(node: Node, adjoint: Node) -> list[Node]:
    x, y = node.inputs
    return [_unless_zero(adjoint, y * x ** (y - 1)), _unless_zero(adjoint, node * log(x))]


def _interpolate(node: Node, adjoint: Node) -> list[Node]:
    op: Any = node.op
    if jumps(op):
        raise Unsupported(_JUMPS, node.place)
    slopes = np.diff(op.values) / np.maximum(np.diff(op.points), TINY)
    return [adjoint * nodes.interp(node.inputs[0], op.points.repeat(2), [0, *slopes.repeat(2), 0])]


def _smile(node: Node, adjoint: Node) -> list[Node]:
    assert node.op.width > 1
    return [adjoint * nodes.part(node, 1)]


def _look_up(node: Node, adjoint: Node) -> list[Node]:
    assert node.op.width > 1
    return [adjoint * nodes.part(node, 1), adjoint * nodes.part(node, 2)]


def _spline(node: Node, adjoint: Node) -> list[Node]:
    op: Any = node.op
    return [adjoint * Node(replace(op, slope=axis), *node.inputs) for axis in range(2)]


def _smooth_step(node: Node, adjoint: Node) -> list[Node]:
    op: Any = node.op
    return [adjoint * Node(replace(op, slope=True), *node.inputs)]


def _drop(node: Node, adjoint: Node) -> list[Node]:
    op: Any = node.op
    slope = where(node > RUIN + 1, nodes.schedule(op.kept) * exp(node.inputs[0] - node), 0)
    return [adjoint * where(ARRIVED, slope, 1)]


def _root(node: Node, adjoint: Node) -> list[Node]:
    """Differentiate a root by the implicit function theorem.

    The sum F stays 0 at its root u, so du/dx = -(∂F/∂x) / (∂F/∂u) for each input x.
    """
    op: Any = node.op
    _, sizes, stds = op.split(node.inputs)
    loadings = [a * std for a, std in zip(op.loadings, stds or [1] * len(sizes), strict=True)]
    growths = [scale * exp(a * node) for scale, a in zip(op.scales, loadings, strict=True)]
    terms = [growth * size for growth, size in zip(growths, sizes, strict=True)]
    share = _unless_zero(adjoint, -1 / total(a * t for a, t in zip(loadings, terms, strict=True)))
    by_std = [share * (a * node * t) for a, t in zip(op.loadings, terms, strict=True)]
    return [share, *(share * growth for growth in growths), *(by_std if op.random else [])]


def _unit_mean(node: Node, k: int) -> Node:
    """Return the partial mean of the k-th term alone, with its coefficient's node set to 1."""
    op: Any = node.op
    ends, _, stds = op.split(node.inputs)
    one_term = replace(op, scales=op.scales[k : k + 1], loadings=op.loadings[k : k + 1])
    return Node(one_term, *ends, ONE, *stds[k : k + 1])


def by_terms(node: Node) -> Node:
    """Return a partial mean as a sum over its terms' means, which its adjoint needs anyway."""
    assert isinstance(node.op, PartialMean)
    return total(size * _unit_mean(node, k) for k, size in enumerate(node.op.split(node.inputs)[1]))


def _partial_mean(node: Node, adjoint: Node) -> list[Node]:
    """Differentiate a partial mean in its limits, coefficients and any random loadings."""
    op: Any = node.op
    ends, sizes, stds = op.split(node.inputs)
    places = [end if type(end.op) is Root else nodes.clip(end, -REACH, REACH) for end in ends]
    signs = ([-1.0] if op.low else []) + ([1.0] if op.high else [])
    density = (ends[0] < ends[1] if ends[1:] else ONE) / math.sqrt(2 * math.pi)
    bells = [exp(u * u * (-1 / 2)) for u in places]
    weights = [sign * density * bell for sign, bell in zip(signs, bells, strict=True)]
    by_end, by_size, by_std = [ZERO] * len(ends), [], []
    for k, (scale, loading, size) in enumerate(zip(op.scales, op.loadings, sizes, strict=True)):
        a = loading * stds[k] if stds else loading
        mean = _unit_mean(node, k)
        edges = [scale * size * exp(a * u) for u in places]
        by_end = [before + edge for before, edge in zip(by_end, edges, strict=True)]
        by_size.append(mean)
        if stds:
            by_std.append(loading * (a * size * mean - total(map(Node.__mul__, weights, edges))))
    slopes = [*map(Node.__mul__, weights, by_end), *by_size, *by_std]
    return [adjoint * slope for slope in slopes]


def _by_local_differences(
    node: Node, adjoint: Node, scales: Sequence[Node | None]
) -> list[Node | None]:
    """Differentiate one operation by a forward difference in each input that has a scale.

    This serves the series for a Brownian bridge's probabilities, which are continuous in all their
    inputs.
    """
    shares: list[Node | None] = []
    for k, (x, scale) in enumerate(zip(node.inputs, scales, strict=False)):
        if scale is None or x in node.inputs[:k]:
            shares.append(None)
            continue
        moved = x + _DIFFERENCE_STEP * scale
        bumped = Node(node.op, *(moved if source is x else source for source in node.inputs))
        shares.append(adjoint * ((bumped - node) / nodes.maximum(moved - x, TINY)))
    return shares


def _survival(node: Node, adjoint: Node) -> list[Node | None]:
    _, _, _, vol, *uniforms = node.inputs
    if uniforms:
        raise Unsupported("each path hits a barrier or misses it, which is a jump")
    deviation = abs(vol) * sqrt(STEP_LENGTH)
    # A drop across the barrier is no jump, since a bridge that starts near it touches it at once.
    return _by_local_differences(node, adjoint, [deviation, deviation, None, abs(vol)])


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
    ops.SmoothStep: _smooth_step,
    Smile: _smile,
    Spline: _spline,
    LookUp: _look_up,
    Drop: _drop,
    Root: _root,
    PartialMean: _partial_mean,
    Survival: _survival,
    Interest: _interest,
}


def jumps(op: ops.Operation) -> bool:
    """Return whether the operation's result may jump as its inputs move."""
    if type(op) is not ops.Interpolate:
        return op in ops.JUMPING
    points = np.concatenate([op.points[:1], op.points, op.points[-1:]])
    return bool(np.diff([op.left, *op.values, op.right])[np.diff(points) == 0].any())


def spelled(op: ops.Fused, before: list[Node], inputs: Sequence[Node]) -> list[Node] | None:
    """Return a fused update on a grid as a formula for each of its rows, or None if it has none."""
    if type(op) is Integral:
        return [before[0] + STEP_LENGTH * (1 / 2) * (before[1] + inputs[0]), inputs[0]]
    if type(op) is ops.FirstStep:  # the first step is then a nudge, which reaches no date
        return [where(ARRIVED, before[0], inputs[0])]
    if type(op) is Convolution:
        return op.formulas(before, *inputs)
    if type(op) is Barrier:
        return [before[0] * Node(Survival(op), *inputs)]
    if type(op) is not Extreme:
        return None
    last, x, after, vol, uniform = inputs
    further = nodes.maximum if op.sign > 0 else nodes.minimum
    half = (x - last) * (1 / 2)
    reach = sqrt(half * half + vol * vol * (STEP_LENGTH * (-1 / 2) * log(1 - uniform)))
    record = further(last + half + op.sign * reach, before[0])
    record = record if after is x else further(after, record)
    if op.watched:
        record = where(nodes.schedule(1.0 * np.frombuffer(op.watched, np.bool_)), record, before[0])
    return [where(op.opens > TIME - STEP_LENGTH, after, record) if op.opens else record]


def moves_with(node: Node, inputs: Iterable[Node], active: Container[Node]) -> bool:
    """Return whether the node is *active*, meaning it has a derivative, given those that are."""
    op = node.op
    if isinstance(op, Shift) or (type(op) is Geared and not op.ratio):
        return isinstance(op, Shift)
    return any(source in active for source in inputs)


class Reverse:
    """A reverse pass over formulas, which carries adjoints to their `active` inputs.

    Attributes:
        found: the adjoint so far of each node and row.
        accumulations: a node for each shift that was reached, to add its derivative to the sample.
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
        """Pass a node's adjoint to its inputs. Every reader of the node must be done first."""
        op, adjoint_of = ops.FROM_LIBM.get(node.op, node.op), self.found
        if not node.inputs or not any((node, row) in adjoint_of for row in range(op.width)):
            return
        if isinstance(op, Shift):
            adjoints = [adjoint_of.get((node, row), ZERO) for row in range(op.width)]
            self.accumulations.append(op.accumulation(adjoints, node.inputs))
        elif type(op) is ops.Part:
            self.add(node.inputs[0], adjoint_of[node, 0], op.row)
        elif op in ops.JUMPING or (op is ops.WHERE and node.inputs[0] in self._active):
            raise Unsupported(_JUMPS, node.place)
        elif rule := RULES.get(op if type(op) is ops.Pointwise else type(op)):
            for source, share in zip(node.inputs, rule(node, adjoint_of[node, 0]), strict=False):
                if share is not None:
                    self.add(source, share)
        elif isinstance(op, Call | SystemCall):
            raise Unsupported("a function of yours cannot be traced")
        else:
            raise Unsupported(NO_RULE)
