"""Turns the user's NumPy function into nodes, by calling it on stand-ins for its arguments."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..._base.callables import PointFunction
from ..._base.checks import Floats
from ..graph import Flat, Graph, flattened, rebuilt
from ..nodes import Node
from ..operations import Operation
from ..passes.interpret import evaluate
from .batches import node_of
from .ties import tie_proof

# The trace and the function may round differently in exp, log and the like, and a formula that
# subtracts two such results magnifies that.
_AGREEMENT = 1e-9
# Sample values, as multiples of a typical one: close about it, then over six decades on each side
# of 0. They are irregular, so that none falls just on a jump.
_NEAR, _FAR = np.exp(np.linspace(-1.03, 0.97, 37)), np.geomspace(1.1e-3, 1.3e3, 12)
_MULTIPLES = np.concatenate([_NEAR, _FAR, -_FAR])
_SHARES = np.arange(len(_MULTIPLES)) * (5**0.5 - 1) / 2 % 1  # of the horizon, evenly mixed
_SHARES[::4] = 1  # at which most payoffs are paid


def flat_function(results: Sequence[Node], arguments: Sequence[Node]) -> Flat:
    """Return the formulas as a function of the arguments, any of which may tie with a number."""
    return flattened(tie_proof(results, continuous=lambda leaf: False), arguments)


def evaluated(flat: Flat, arguments: Sequence[Floats]) -> list[Floats]:
    """Return each of the function's results on these arrays.

    The arguments are t, and then x or its components, which share a shape.
    """
    leaves = {Node(Operation()): argument for argument in arguments}
    results = rebuilt(flat, list(leaves))
    values = evaluate(Graph(results, {}).order, leaves)
    shape = np.broadcast(*arguments[:2]).shape
    return [np.full(shape, values[result]) for result in results]


class Formula:
    """A traced f(t, x). It can be called as f was, and it pickles whatever f is."""

    def __init__(self, text: str, t: Node, x: Node, result: Node) -> None:
        self._flat, self._text = flat_function([result], [t, x]), text

    def on(self, t: Node, x: Node) -> Node:
        return rebuilt(self._flat, [t, x])[0]

    def __call__(self, t: Floats, x: Floats) -> Floats:
        return evaluated(self._flat, [t, x])[0]

    def __repr__(self) -> str:
        return self._text


Tracer = Callable[[Any], Any]
"""A function that gives a function's `Formula`, or else the function itself."""


def sample_points(horizon: float, typical: float) -> tuple[Floats, Floats]:
    """Return the times and values at which a trace is checked."""
    return horizon * _SHARES, (typical or 1.0) * _MULTIPLES


def trace(function: Any, horizon: float, typical: float) -> Any:
    """Return the function's `Formula` if one agrees with it on sample points, and else itself.

    Whatever goes wrong here, the function is then called on the paths' own values, which is where
    an error of its own belongs.
    """
    if isinstance(function, Formula) or not PointFunction("f", function).needs_gil:
        return function
    t, x = Node(Operation()), Node(Operation())
    times, values = sample_points(horizon, typical)
    with suppress(Exception), np.errstate(all="ignore"):
        expected = np.asarray(function(times.copy(), values.copy()), np.float64)
        formula = Formula(repr(function), t, x, node_of(function, t, x))
        if expected.shape in ((), values.shape) and agree(formula(times, values), expected):
            return formula
    return function


def agree(found: Floats, expected: Floats) -> bool:
    """Return whether a trace's values at the sample points are the function's own, to rounding."""
    sizes = np.abs(np.where(np.isfinite(expected), expected, 0))
    typical = sizes.ravel()[: len(_NEAR)].max()
    close = np.abs(found - expected) <= _AGREEMENT * np.maximum(sizes, typical)
    return bool((close | (found == expected) | (np.isnan(found) & np.isnan(expected))).all())
