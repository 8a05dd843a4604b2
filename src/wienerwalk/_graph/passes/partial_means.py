"""The means of `pieces` over u, and the roots that end their spans, as operations of the graph.

The main ingredient is E[exp(a u); l < u < h] = exp(a² / 2) (Φ(h - a) - Φ(l - a)).
"""

import math
from collections.abc import Callable

from ..fused.exponentials import PartialMean
from ..nodes import ONE, Node, as_node, exp, maximum, total
from .pieces import LINEAR, Key, Pieces, Sum

Spread = Callable[[float], tuple[float, Node]]
"""Maps a nominal loading to a number and a node, whose product is the true, random loading."""


def true_loading(key: Key, spread: Spread | None) -> tuple[float, Node]:
    return spread(key.loading) if spread and key.loading else (key.loading, ONE)


def operands(
    terms: Sum, spread: Spread | None
) -> tuple[tuple[tuple[float, ...], tuple[float, ...], bool], list[Node]]:
    """Return the terms as the constants and the input nodes of a `Root` or a `PartialMean`."""
    loadings, factors = zip(*(true_loading(key, spread) for key in terms), strict=True)
    random = any(factor is not ONE for factor in factors)
    scales, nodes = tuple(term.scale for term in terms.values()), [t.node for t in terms.values()]
    return (scales, loadings, random), nodes + ([*factors] if random else [])


def mean_of(pieces: Pieces, spread: Spread | None, std: Node = ONE) -> Node:
    """Return the formula for the pieces' expectation over a normal u with this standard deviation.

    That must be 1 if the loadings are random.
    """
    means = []
    spread = spread if std is ONE else lambda loading: (loading, std)
    for span, terms in pieces.items():
        low, high = (end if end is None or std is ONE else end / std for end in span)
        if exponentials := {key: term for key, term in terms.items() if key != LINEAR}:
            numbers, nodes = operands(exponentials, spread)
            op = PartialMean(*numbers, low is not None, high is not None)
            means.append(Node(op, *(end for end in (low, high) if end is not None), *nodes))
        if LINEAR in terms:
            top = high if low is None or high is None else maximum(low, high)
            means.append(terms[LINEAR].value * std * (_density(low) - _density(top)))
    return total(means)


def _density(u: Node | None) -> Node:
    """Return the standard normal density at u, where None stands for an infinite end."""
    return as_node(0) if u is None else exp(u * u * (-1 / 2)) / math.sqrt(2 * math.pi)
