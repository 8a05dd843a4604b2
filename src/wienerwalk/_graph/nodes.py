"""The one node type, and NumPy's functions spelled in its operations.

A node stands for one quantity, at every node of every path. Formulas on nodes read as they do on
arrays, `np.maximum(x - 100, 0)`, and compute nothing. A comparison is 1 or 0. Between two nodes,
`==` tells whether they are the same object: the formula is `np.equal`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Floats
from .._base.mistakes import Place
from . import operations as ops
from .operations import Operation

Operand: TypeAlias = "Node | float"


class Node:
    """One quantity in the graph: an operation applied to other nodes.

    A node never changes, except to learn its `place`: the line of a contract that it comes from.
    """

    __slots__ = ("inputs", "op", "place")

    def __init__(self, op: Operation, *inputs: Node, place: Place | None = None) -> None:
        self.op, self.inputs, self.place = op, inputs, place

    def __add__(self, other: Operand) -> Node:
        return Node(ops.ADD, self, as_node(other))

    def __mul__(self, other: Operand) -> Node:
        return Node(ops.MULTIPLY, self, as_node(other))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Node:
        return Node(ops.MULTIPLY, _MINUS_ONE, self)

    def __sub__(self, other: Operand) -> Node:
        return self + -other

    def __rsub__(self, other: Operand) -> Node:
        return -self + other

    def __truediv__(self, other: Operand) -> Node:
        return Node(ops.DIVIDE, self, as_node(other))

    def __rtruediv__(self, other: Operand) -> Node:
        return Node(ops.DIVIDE, as_node(other), self)

    def __pow__(self, other: Operand) -> Node:
        return power(self, other)

    def __rpow__(self, other: Operand) -> Node:
        return power(other, self)

    def __abs__(self) -> Node:
        return Node(ops.ABSOLUTE, self)

    def __lt__(self, other: Operand) -> Node:
        return Node(ops.LESS, self, as_node(other))

    def __le__(self, other: Operand) -> Node:
        return Node(ops.LESS_EQUAL, self, as_node(other))

    def __gt__(self, other: Operand) -> Node:
        return Node(ops.LESS, as_node(other), self)

    def __ge__(self, other: Operand) -> Node:
        return Node(ops.LESS_EQUAL, as_node(other), self)

    def __eq__(self, other: object) -> Any:
        return equal(self, other) if isinstance(other, int | float) else self is other

    def __ne__(self, other: object) -> Any:
        return ~equal(self, other) if isinstance(other, int | float) else self is not other

    __hash__ = object.__hash__

    def __and__(self, other: Operand) -> Node:
        return truth(self) * truth(other)

    def __or__(self, other: Operand) -> Node:
        return maximum(truth(self), truth(other))

    def __invert__(self) -> Node:
        return equal(self, 0)

    def __bool__(self) -> NoReturn:
        raise TypeError("A node differs from path to path, so write np.where in place of `if`.")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc not in UFUNCS:
            return NotImplemented
        return UFUNCS[ufunc](*map(as_node, inputs))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function not in FUNCTIONS:
            return NotImplemented
        return FUNCTIONS[function](*arguments, **options)

    def __repr__(self) -> str:
        return f"<{getattr(self.op, 'name', type(self.op).__name__)} node>"


def as_node(value: Operand) -> Node:
    return value if type(value) is Node else Node(ops.Constant(float(value)))  # type: ignore[arg-type]


TIME = Node(ops.Time())
STEP_LENGTH = Node(ops.Length())
ARRIVED = Node(ops.Arrived())
LIKELIHOOD = Node(ops.Likelihood())
ZERO = as_node(0)
ONE = as_node(1)
_MINUS_ONE = as_node(-1)


def schedule(values: Floats | float) -> Node:
    """Return a parameter that is `values[i]` in the i-th interval between dates, or a constant."""
    if not isinstance(values, np.ndarray):
        return as_node(values)
    if len(values) == 1 or (values == values[0]).all():
        return as_node(values[0])
    return Node(ops.Schedule(values))


def constant_value(node: Node) -> float | None:
    return node.op.value if isinstance(node.op, ops.Constant) else None


def part(wide: Node, row: int) -> Node:
    """Return one row of a node that has several."""
    return Node(ops.Part(row), wide)


def _formula(op: Operation) -> Callable[..., Node]:
    return lambda *inputs: Node(op, *map(as_node, inputs))


exp, log, sqrt, floor = map(_formula, (ops.EXP, ops.LOG, ops.SQRT, ops.FLOOR))
maximum, minimum, equal, where = map(_formula, (ops.MAXIMUM, ops.MINIMUM, ops.EQUAL, ops.WHERE))


def truth(value: Operand) -> Node:
    """Return a node that is 0 where the value is 0, and 1 elsewhere."""
    node = as_node(value)
    return node if node.op in (ops.LESS, ops.LESS_EQUAL, ops.EQUAL) else 1 - equal(node, 0)


def power(base: Operand, exponent: Operand) -> Node:
    base, exponent = as_node(base), as_node(exponent)
    constant_exponent = constant_value(exponent)
    if constant_exponent == 1 / 2:
        return sqrt(base)
    if constant_exponent in (0, 1, 2):  # NumPy takes the same short cuts
        return product([base] * int(constant_exponent))
    if constant_exponent == -1:
        return 1 / base
    return Node(ops.POWER, base, exponent)


def clip(x: Operand, a_min: Operand | None = None, a_max: Operand | None = None) -> Node:
    raised = as_node(x) if a_min is None else maximum(x, a_min)
    return raised if a_max is None else minimum(raised, a_max)


def interp(
    x: Operand, xp: ArrayLike, fp: ArrayLike, left: float | None = None, right: float | None = None
) -> Node:
    points, values = np.array(xp, np.float64), np.array(fp, np.float64)
    if points.ndim != 1 or values.shape != points.shape or not points.size:
        raise ValueError("np.interp needs xp and fp to be sequences of one length.")
    if not (np.isfinite([points, values]).all() and (np.diff(points) >= 0).all()):
        raise ValueError("np.interp needs a finite table, with xp in increasing order.")
    left, right = values[0] if left is None else left, values[-1] if right is None else right
    return Node(ops.Interpolate(points, values, float(left), float(right)), as_node(x))


def total(terms: Iterable[Node]) -> Node:
    return reduce(Node.__add__, terms, ZERO)


def product(factors: Iterable[Node]) -> Node:
    return reduce(Node.__mul__, factors, ONE)


def weighted(weights: Iterable[float], terms: Sequence[Node]) -> Node:
    """Return the weighted sum of the terms, leaving out those whose weight is 0."""
    return total(term * weight for weight, term in zip(weights, terms, strict=True) if weight)


def _sign(x: Node) -> Node:
    return where(x > 0, 1, where(x < 0, -1, x))


UFUNCS: dict[np.ufunc, Callable[..., Node]] = {
    np.add: Node.__add__,
    np.subtract: Node.__sub__,
    np.multiply: Node.__mul__,
    np.divide: Node.__truediv__,
    np.negative: Node.__neg__,
    np.positive: as_node,
    np.reciprocal: lambda x: 1 / x,
    np.square: lambda x: x * x,
    np.power: power,
    np.float_power: power,
    np.sqrt: sqrt,
    np.exp: exp,
    np.log: log,
    np.sin: _formula(ops.SIN),
    np.cos: _formula(ops.COS),
    np.tanh: _formula(ops.TANH),
    np.absolute: abs,
    np.fabs: abs,
    np.sign: _sign,
    np.heaviside: lambda x, tie: where(equal(x, 0), tie, maximum(_sign(x), 0)),
    np.floor: floor,
    np.ceil: lambda x: -floor(-x),
    np.maximum: maximum,
    np.minimum: minimum,
    np.less: Node.__lt__,
    np.less_equal: Node.__le__,
    np.greater: Node.__gt__,
    np.greater_equal: Node.__ge__,
    np.equal: equal,
    np.not_equal: lambda x, y: ~equal(x, y),
    np.logical_and: Node.__and__,
    np.logical_or: Node.__or__,
    np.logical_xor: lambda x, y: ~equal(truth(x), truth(y)),
    np.logical_not: Node.__invert__,
}
FUNCTIONS: dict[Any, Callable[..., Node]] = {np.where: where, np.clip: clip, np.interp: interp}
