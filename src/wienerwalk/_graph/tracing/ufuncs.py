"""The formula of each ufunc that a contract may call, on one path's numbers."""

import math
import sys
from collections.abc import Callable

import numpy as np

from .. import nodes
from ..fused.exponentials import PartialMean
from ..nodes import ONE, Node, as_node, constant_value, equal, floor, maximum, minimum, where

Formula = Callable[..., Node]

_SPLITTER = 2.0**27 + 1  # Veltkamp's, which cuts a double into two halves of 26 bits
_BELOW = PartialMean(scales=(1.0,), loadings=(0.0,), random=False, low=False, high=True)


def rint(x: Node) -> Node:
    """Round to the nearest whole number, and from a half to the even one."""
    near = floor(x + 1 / 2)
    return where(equal(near - x, 1 / 2), 2 * floor(near / 2), near)


def truncated(x: Node) -> Node:
    return where(x < 0, -floor(-x), floor(x))


def _divided(x: Node, y: Node) -> tuple[Node, Node]:
    """Return x // y and x % y.

    The quotient may round up to a whole number, as 0.5 / 0.1 does, though 0.5 // 0.1 is 4. The
    remainder then has the wrong sign, which shows if it is worked out exactly (Dekker, 1971).
    """
    quotient, split = floor(x / y), y * _SPLITTER
    leading = split - (split - y)
    remainder = (x - quotient * leading) - quotient * (y - leading)
    too_far = remainder * nodes.UFUNCS[np.sign](y) < 0
    return quotient - too_far, where(too_far, remainder + y, remainder)


def _is_nan(x: Node) -> Node:
    return ~equal(x, x)


def _ignoring_nan(extreme: Formula) -> Formula:
    return lambda x, y: where(_is_nan(x), y, where(_is_nan(y), x, extreme(x, y)))


def _normal_cdf(x: Node) -> Node:
    return Node(_BELOW, x, ONE)


_FORMULAS: dict[object, Formula] = {
    **nodes.UFUNCS,  # type: ignore[dict-item]
    np.bitwise_and: Node.__and__,
    np.bitwise_or: Node.__or__,
    np.bitwise_xor: nodes.UFUNCS[np.logical_xor],
    np.invert: Node.__invert__,
    np.conjugate: as_node,
    np.rint: rint,
    np.trunc: truncated,
    np.floor_divide: lambda x, y: _divided(x, y)[0],
    np.remainder: lambda x, y: _divided(x, y)[1],
    np.log1p: lambda x: nodes.log(1 + x),
    np.expm1: lambda x: nodes.exp(x) - 1,
    np.log2: lambda x: nodes.log(x) / math.log(2),
    np.log10: lambda x: nodes.log(x) / math.log(10),
    np.hypot: lambda x, y: nodes.sqrt(x * x + y * y),
    np.fmax: _ignoring_nan(maximum),
    np.fmin: _ignoring_nan(minimum),
    np.isnan: _is_nan,
    np.isinf: lambda x: equal(abs(x), math.inf),
    np.isfinite: lambda x: abs(x) < math.inf,
}
# These are known by a module and a name. NumPy keeps the first two to itself.
_BY_NAME: dict[str, Formula] = {
    "clip": nodes.clip,
    "real": as_node,  # a ufunc from NumPy 2.5 on, which its `var` calls
    "ndtr": _normal_cdf,
    "erf": lambda x: 2 * _normal_cdf(math.sqrt(2) * x) - 1,
    "erfc": lambda x: 2 * _normal_cdf(-math.sqrt(2) * x),
}
_HOMES = ("numpy._core._multiarray_umath", "numpy.core._multiarray_umath", "scipy.special")


def formula_of(ufunc: np.ufunc) -> Formula | None:
    """Return the ufunc's formula, or None if it has none, even if it has the name of one here."""
    if ufunc in _FORMULAS:
        return _FORMULAS[ufunc]
    name = ufunc.__name__
    modules = (vars(sys.modules[home]) for home in _HOMES if home in sys.modules)
    return _BY_NAME.get(name) if any(module.get(name) is ufunc for module in modules) else None


def may_give_nan(formula: Formula, inputs: list[Node]) -> bool:
    """Return whether the formula may give NaN from inputs that are numbers."""
    return formula in _PARTIAL and not (formula is Node.__truediv__ and constant_value(inputs[1]))


_DIVISIONS = (np.divide, np.floor_divide, np.remainder)
_LOGARITHMS = (np.log, np.log1p, np.log2, np.log10)
_PARTIAL = {_FORMULAS[ufunc] for ufunc in (*_DIVISIONS, *_LOGARITHMS, np.power, np.sqrt)}
WITHOUT_NAN = {_FORMULAS[np.fmax]: maximum, _FORMULAS[np.fmin]: minimum}
"""What these formulas come to if no input can be NaN. It has no jump, and so has an adjoint."""
TESTS = {
    nodes.truth,
    *(_FORMULAS[ufunc] for ufunc in (np.isnan, np.isinf, np.isfinite)),
    *(f for ufunc, f in nodes.UFUNCS.items() if "dd->?" in ufunc.types or "d->?" in ufunc.types),
}
"""The formulas that give a condition."""
CHOICES = {where, maximum, minimum, Node.__mul__, Node.__abs__, abs, *WITHOUT_NAN}
"""Those that give one if all that they choose from are conditions."""
BITWISE = {np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert}
"""The ufuncs whose formulas hold only for conditions."""
CASTS: dict[str, Formula] = {"b": nodes.truth, "i": truncated, "u": truncated}
"""The formula of a cast to each kind of type, but for floats."""
