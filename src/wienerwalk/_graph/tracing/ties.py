"""Keeps a formula on the same side of a comparison as NumPy would be, where the two sides tie.

The engine's quick exp, log and the like may differ from NumPy's in the last digit. That matters
only at an *atom*: a value that their input takes with a positive chance, as a capped return takes
its cap. There they give way to the C library's functions, and to NumPy's own value where that
differs again.
"""

import math
from collections.abc import Callable, Collection, Sequence
from itertools import islice, product

import numpy as np

from .. import operations as ops
from ..graph import Graph
from ..nodes import Node, constant_value, equal, where

# These jump, or turn to NaN, as their input passes a point.
_EDGED = ops.JUMPING | {ops.WHERE, ops.SQRT, ops.LOG, ops.POWER}
_CHOOSING = {ops.MAXIMUM, ops.MINIMUM, ops.WHERE}
_MOST_ATOMS = 64  # that are listed for one node: a sum of many counts could have millions


def tie_proof(results: Sequence[Node], continuous: Callable[[Node], bool]) -> list[Node]:
    """Return the formulas, made so. `continuous` says which leaves are sure to have no atom."""
    order = Graph(results, {}).order
    tied = _feeding(order, _EDGED)
    if not any(node.op in ops.LIBM for node in tied):
        return list(results)
    compared, constants = _feeding(order, ops.JUMPING), set(map(constant_value, order))
    atoms: dict[Node, set[float]] = {}
    new: dict[Node, Node] = {}
    for node in order:
        if node in tied and (found := _atoms(node, atoms, continuous)) is not None:
            atoms[node] = found
        if not node.inputs:
            new[node] = node
            continue
        inputs = [new[each] for each in node.inputs]
        op = ops.LIBM.get(node.op, node.op) if node in atoms else node.op
        new[node] = Node(op, *inputs, place=node.place)
        if op is not node.op and node.op is not ops.POWER and node in compared:
            for atom in sorted(atoms[node.inputs[0]]):
                by_numpy, by_libm = _both_values(node.op, atom)
                # If the formula holds the C library's value, its author used the math module.
                if by_numpy != by_libm and by_libm not in constants:
                    new[node] = where(equal(inputs[0], atom), by_numpy, new[node])
    return [new[node] for node in results]


def _feeding(order: list[Node], edges: Collection[ops.Operation]) -> set[Node]:
    """Return the nodes whose last digit could decide the side of one of these operations."""
    tied: set[Node] = set()
    for node in reversed(order):
        if node in tied:
            tied.update(node.inputs)
        elif node.op in edges:
            tied.update(node.inputs[:1] if node.op is ops.WHERE else node.inputs)
    return tied


def _atoms(
    node: Node, known: dict[Node, set[float]], continuous: Callable[[Node], bool]
) -> set[float] | None:
    """Return None if it has no atom, and else those that can be listed."""
    op = node.op
    if (value := constant_value(node)) is not None:
        return {value}
    if not node.inputs:
        return None if continuous(node) else set()
    if op in ops.JUMPING:
        return {0.0, 1.0}
    if isinstance(op, ops.Interpolate):
        return set(islice([op.left, op.right, *op.values.tolist()], _MOST_ATOMS))
    given = [known[each] for each in node.inputs[op is ops.WHERE :] if each in known]
    if op in _CHOOSING and given:
        return set(sorted(set().union(*given))[:_MOST_ATOMS])
    if len(given) < len(node.inputs):
        return {0.0} if op is ops.MULTIPLY and any(0.0 in each for each in given) else None
    cases = np.array(list(islice(product(*given), _MOST_ATOMS)))
    if not (isinstance(op, ops.Pointwise) and cases.size):
        return set()
    with np.errstate(all="ignore"):
        return set(filter(math.isfinite, op.twin(None, *cases.T).tolist()))


def _both_values(op: ops.Operation, x: float) -> tuple[float, float]:
    """Return NumPy's value of the function, and the C library's."""
    assert isinstance(op, ops.Pointwise)
    try:
        by_libm = getattr(math, op.name)(x)
    except (ValueError, OverflowError):  # both then give NaN or an infinity
        return 0.0, 0.0
    return float(op.twin(None, np.float64(x))), by_libm
