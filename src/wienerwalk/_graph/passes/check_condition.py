"""Checks the condition pass: a payoff's pieces must add up to the payoff, at points along u."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ..._base.checks import Floats
from ..._base.mistakes import FailedCheck
from .. import operations as ops
from ..graph import Graph
from ..nodes import Node
from .condition import Conditioned
from .interpret import evaluate
from .partial_means import true_loading
from .pieces import Key

_AGREEMENT = 1e-7  # the mismatch allowed, relative to the payoff's largest value
_LEAF_ROUNDING = 1e-15  # the relative rounding error of a leaf's value
_ROUNDING = 1e-10  # relative to the terms' sizes: they may cancel, and loadings have 12 digits


def check_pieces(conditioned: Conditioned, draw: Callable[[Node], Floats], u: Floats) -> None:
    """Raise `FailedCheck` unless the pieces add up to the plain payoff at each point of `u`.

    `draw` gives a leaf's values at u = 0, one for each point.
    """
    loading = cache(lambda nominal: true_loading(Key(nominal), conditioned.spread))
    lines = conditioned.leaves.values()
    needed = [node for at_zero, a in lines for node in (at_zero, loading(a)[1])]
    for pieces in conditioned.pieces:
        for span, terms in pieces.items():
            needed += [end for end in span if end is not None]
            needed += [node for k, t in terms.items() for node in (t.node, loading(k.loading)[1])]
    order = Graph(needed, {}).order
    leaves = [node for node in order if not node.inputs and type(node.op) is not ops.Constant]
    values = evaluate(order, {node: draw(node) for node in leaves})

    @cache
    def move(nominal: float) -> Any:
        factor, node = loading(nominal)
        return factor * values[node] * u

    moved = {leaf: values[at_zero] + move(a) for leaf, (at_zero, a) in conditioned.leaves.items()}
    # A leaf that is far larger than its loading determines u only roughly.
    loaded = [(values[at_zero], a) for at_zero, a in lines if a]
    blur = np.abs([at_zero / a for at_zero, a in loaded]).max(initial=0)
    plain = evaluate(conditioned.graph.order, moved)
    for output, pieces in zip(conditioned.graph.outputs, conditioned.pieces, strict=True):
        total, sizes = np.zeros((2, len(u)))
        with np.errstate(all="ignore"):
            for (low, high), terms in pieces.items():
                within = (-np.inf if low is None else values[low]) < u
                within &= u < (np.inf if high is None else values[high])
                factors = {key: u if key.linear else np.exp(move(key.loading)) for key in terms}
                parts = [t.scale * values[t.node] * factors[key] for key, t in terms.items()]
                counted = np.where(within, np.reshape(parts, (-1, len(u))), 0)
                total, sizes = total + counted.sum(axis=0), sizes + np.abs(counted).sum(axis=0)
            expected = plain[output] + np.zeros(len(u))
            largest = np.abs(expected).max(where=np.isfinite(expected), initial=0)
            # What is not finite passes here. A pilot then finds it, and declines conditioning.
            allowed = (_AGREEMENT + _LEAF_ROUNDING * blur) * largest + _ROUNDING * sizes
            wrong = np.abs(total - expected) > allowed
        for k in np.flatnonzero(wrong)[:1]:
            raise FailedCheck(
                f"at a point it gives {total[k]:.10g}, and the plain payoff {expected[k]:.10g}"
            )
