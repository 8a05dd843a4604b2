"""A payoff's triggers as trial paths show them: which read one quantity, and how smooth its law is.

A *trigger* is a comparison of fixings, and its *margin* is the difference of its two sides.
Triggers whose margins put the paths in the same order read the same quantity, however they are
written.

A smooth step may stand in for a trigger over a distance that is short beside the scale on which the
margin's density varies. In normal scores that scale is 1, or less far in a tail. Given another
trigger's margin it is √(1 - ρ²), where ρ is their correlation.
"""

from collections.abc import Mapping, Sequence
from statistics import NormalDist

import numpy as np

from ..._base.checks import TINY, Floats
from ..._base.mistakes import Unsupported
from ..._graph import operations as ops
from ..._graph.nodes import Node
from ..._graph.passes.branches import Switch

TRIAL_PATHS = 512
_QUANTILES = np.array(
    [NormalDist().inv_cdf(k / 2 / TRIAL_PATHS) for k in range(1, 2 * TRIAL_PATHS)]
)
_SCORES = np.round(256 * _QUANTILES)  # whole numbers, whose sums are the same in any order
_FURTHEST_SCORE = 2.0  # a margin's slope in its normal score is read no further out than this
_TAIL_BEGINS = 1.5  # beyond this score z, a normal density varies on a scale that falls like 1 / z
# The scale given another margin counts this many times over, since few paths are near both levels.
_BEYOND_NEIGHBOURS = 2.0
_LEAST_SCALE = 0.01  # in normal scores: with less, a step would be almost as sharp as its trigger
_MOST_TRIGGERS = 5000  # their correlations then take 200 MB


def switches_of(
    triggers: Sequence[Node], values: Mapping[Node, Floats], width: float
) -> list[Switch]:
    """Return the triggers as switches, given their inputs' `values` on the trial paths.

    Each smooth step reaches this `width`, as a share of its scale, to each side of its level.
    """
    if len(triggers) > _MOST_TRIGGERS:
        raise Unsupported(f"the payoff has over {_MOST_TRIGGERS:,} triggers")
    if not triggers:
        return []
    margins = np.array([values[node.inputs[1]] - values[node.inputs[0]] for node in triggers])
    if not np.isfinite(margins).all():
        raise Unsupported("a trigger's sides are not finite on some paths")
    ordered = np.sort(margins)
    ranks = [
        x.searchsorted(y) + x.searchsorted(y, "right")
        for x, y in zip(ordered, margins, strict=True)
    ]
    scores = _SCORES[np.array(ranks) - 1]
    products = scores @ scores.T
    squares = np.outer(products.diagonal(), products.diagonal())
    alike = (products**2 == squares) & (squares > 0)
    nearest = np.where(alike, 0, products**2 / np.maximum(squares, 1)).max(axis=1)
    firsts, scales = alike.argmax(axis=1), np.sqrt(1 - nearest)

    places, reaches = np.transpose([_place(*pair) for pair in zip(ordered, scales, strict=True)])
    for k in np.flatnonzero(~(reaches > 0))[:1]:
        raise Unsupported(
            "a trigger's sides often tie, or move just as another's", triggers[k].place
        )
    reaches *= width
    _require_no_shared_margins(np.abs(margins), reaches, firsts)

    groups: dict[int, list[tuple[int, float, int, bool]]] = {}
    for k, first in enumerate(firsts.tolist()):
        rises = bool(products[k, first] > 0)
        below = int(np.count_nonzero((margins[k] < 0) == rises))
        groups.setdefault(first, []).append((below, places[k] if rises else -places[k], k, rises))
    switches = []
    for group in map(sorted, groups.values()):
        switches.append(switch := Switch([], []))
        for *_, k, rises in group:
            low, high = triggers[k].inputs if rises else triggers[k].inputs[::-1]
            switch.flags.append((triggers[k], rises))
            switch.chances.append(Node(ops.SmoothStep(float(reaches[k])), high - low))
    return switches


def _place(margins: Floats, scale: float) -> tuple[float, float]:
    """Return the normal score at which these sorted margins pass 0, and their own scale there.

    That scale stops short of any *atom*, which is a value that several paths share. It is 0 if it
    would be too small to serve.
    """
    scores = _QUANTILES[::2]
    below = min(int(margins.searchsorted(0)), TRIAL_PATHS - 1)
    near = min(max(scores[below], -_FURTHEST_SCORE), _FURTHEST_SCORE)
    low, middle, high = np.interp(near + np.array([-1 / 2, 0, 1 / 2]), scores, margins)
    slope = max(high - low, TINY)
    place = near - middle / slope
    # For a lognormal margin this is its logarithm's deviation, which shortens the scale as z does.
    skew = 2 * abs(np.log((high - middle) / (middle - low))) if low < middle < high else 0.0
    reach = slope * min(
        _BEYOND_NEIGHBOURS * scale, _TAIL_BEGINS / max(_TAIL_BEGINS, abs(place), skew)
    )
    to_an_atom = np.abs(margins[1:][np.diff(margins) == 0]).min(initial=np.inf)
    serves = high > low and scale > _LEAST_SCALE and to_an_atom > _LEAST_SCALE * reach
    return place, min(reach, to_an_atom) if serves else 0.0


def _require_no_shared_margins(distances: Floats, reaches: Floats, groups: Floats) -> None:
    """Raise `Unsupported` if two quantities are often equal, and compared with the same level.

    A sum that only sometimes grows is such a quantity, from one date to the next.
    """
    order = distances.argsort(axis=0)
    near = np.take_along_axis(distances, order, 0)
    shared = (np.diff(near, axis=0) == 0) & (np.diff(groups[order], axis=0) != 0)
    if (shared & (near < reaches[order])[1:]).any():
        raise Unsupported("two triggers are often the same one, and often not")
