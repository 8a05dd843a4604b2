"""Martingale increments: quantities with conditional mean zero, from which a martingale is made.

Most are space-time Hermite polynomials of a step's noises, such as ΔB, ΔB² - ΔT and ΔB³ - 3 ΔB ΔT,
with each noise times a scale that was known before the step. The regression fits a loading on each.
The loadings are known before the step too, so the sum of loadings times increments is a martingale
however poor the fit. It is the lower bound's control variate, and gives the dual upper bound.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..._base.checks import Floats
from ..._graph.fused.ranks import arranged
from ..._graph.nodes import ONE, STEP_LENGTH, Node, clip, exp, interp, total, weighted
from ..._payoffs.base import is_bounded
from ..._run.requests import Draft
from .crowds import LEADERS, MOST_SEPARATE, Crowd

_PAIRED_NOISES = 2  # with one asset, the products are of its noise and its variance's
# In products, a scale counts as at most this many times the largest at the start. Otherwise a fresh
# path 1,000 times higher than any in training would move the martingale 1,000³ times as far.
_LARGEST_SCALE = 4
# A price whose logarithm has more variance than this over the time left gets most of its mean from
# paths far above the others. Polynomials in a grid's steps then miss much of its move.
_HEAVY_TAILS = 1.0


@dataclass(frozen=True)
class MartingaleIncrements:
    """The martingale increments of one step, and the scales that they are made from.

    Attributes:
        sources: each noise times its scale. The assets' come first, in order of rank if there is
            one. They are discounted moves divided by `size`, so their loadings are hedge ratios. To
            stop a heavy-tailed price on a grid, the only one is that price's exact move.
        products: the products of pairs of the leading sources, less their means.
        cubes: the first source's third Hermite polynomial, which only stopping uses.
        scales, vols: each noise's scale and each asset's vol, in the model's order.
        size: the largest loading of an asset on its noise at the start.
        tame: the first source's scale, clipped as it enters the products.
        pooled: how many of the sources, the first ones, are a `Crowd`'s portfolios instead.
        lone: whether there is one source, and the first product is its square less its variance.
            Only then does the engine know the mean of a kink in that source.
    """

    sources: list[Node]
    products: list[Node]
    cubes: list[Node]
    scales: list[Node]
    vols: list[Node]
    size: float
    tame: Node
    pooled: int = 0
    lone: bool = False

    @classmethod
    def of(cls, draft: Draft, order: list[Node], stopping: bool) -> MartingaleIncrements:
        program, dynamics, discount = draft.program, draft.dynamics, draft.discount
        if draft.running is not ONE:  # so that nothing is hedged after the contract has ended
            discount = discount * draft.running
        size = _size(draft)
        vols = [ONE if signal.vol is None else signal.vol for signal in dynamics.signals]
        worths = [discount * x.value if x.unit else discount for x in dynamics.signals]
        scales = [vol / size * program.previous(x) for vol, x in zip(vols, worths, strict=True)]
        scales += [program.previous(discount * other) for other in dynamics.others]
        n = len(dynamics.noises)
        scales += scales[:1] * (n - len(scales))
        earlier_order = [program.previous(k) for k in order]
        noises, ranked_scales = [*dynamics.noises], [*scales]
        if order:
            for nodes in (noises, ranked_scales):
                nodes[: len(order)] = arranged(earlier_order, nodes[: len(order)])
        sources = [noise * scale for noise, scale in zip(noises, ranked_scales, strict=True)]
        paired = min(n, LEADERS if draft.model.assets > 1 else _PAIRED_NOISES)
        tame = [clip(scale, -_LARGEST_SCALE, _LARGEST_SCALE) for scale in ranked_scales[:paired]]
        moves = [noise * scale for noise, scale in zip(noises, tame, strict=False)]
        if stopping and _has_heavy_tails(draft):
            price = program.previous(discount * dynamics.signals[0].value)
            sources = [_growth(vols[0], noises[0]) * price / size]
        matrix = np.eye(n) if dynamics.correlation is None else dynamics.correlation

        def covariance(a: int, b: int) -> Node:
            correlation = float(matrix[a, b]) * ONE
            if a < b < len(order) and np.ptp(matrix[np.triu_indices(n, 1)]):
                entry = n * earlier_order[a] + earlier_order[b]
                correlation = interp(entry, np.arange(n * n), matrix.ravel())
            return correlation * tame[a] * tame[b] * STEP_LENGTH

        pairs = combinations_with_replacement(range(paired), 2)
        products = [moves[a] * moves[b] - covariance(a, b) for a, b in pairs]
        cubes = [moves[0] * (products[0] - 2 * covariance(0, 0))] if stopping else []
        if stopping and dynamics.for_stopping:
            (growth, other, bend), worth = dynamics.for_stopping, program.previous(worths[0]) / size
            sources = [worth * growth, program.previous(discount) * other]
            products, cubes = [worth * bend], []
        elif stopping and n == 1 and not draft.model.bridged:
            return cls(moves, products, cubes, scales, vols, size, tame[0], lone=True)
        return cls(sources, products, cubes, scales, vols, size, tame[0])

    @classmethod
    def of_crowd(cls, draft: Draft, crowd: Crowd) -> MartingaleIncrements:
        """Return the increments for a crowd of assets.

        The sources are its portfolios' gains, and then each leader's part in the first portfolio's.
        The products are that portfolio's second-order terms.
        """
        program, dynamics, size = draft.program, draft.dynamics, _size(draft)
        vols = [ONE if signal.vol is None else signal.vol for signal in dynamics.signals]
        scale, shares = crowd.value / size, crowd.portfolios[0]
        if draft.running is not ONE:
            scale = scale * program.previous(draft.running)
        growths = [*map(_growth, vols, dynamics.noises)]
        gains = [_dot(portfolio, growths) for portfolio in crowd.portfolios]
        if crowd.order:
            leading = [program.previous(k) for k in crowd.order]
            gains += map(Node.__mul__, arranged(leading, shares), arranged(leading, growths))

        risks = [*map(Node.__mul__, shares, vols)]
        squares = [v * (w * w - STEP_LENGTH) for v, w in zip(vols, dynamics.noises, strict=True)]
        products = [_dot(risks, squares)]
        if (variance := _variance(risks, dynamics.correlation)) is not None:
            products.append(_dot(risks, dynamics.noises) ** 2 - variance * STEP_LENGTH)
        sources, products = ([scale * node for node in nodes] for nodes in (gains, products))
        return cls(sources, products, [], [], vols, size, scale, len(crowd.portfolios))


def _size(draft: Draft) -> float:
    return float(np.abs(draft.model.loadings(draft.problem.start, 1.0)).max()) or 1.0


def _has_heavy_tails(draft: Draft) -> bool:
    """Return whether a price on a grid has heavy tails that might matter to the payoff."""
    law, program, problem = draft.model.gaussian, draft.program, draft.problem
    bounded = problem.traits.flat or is_bounded(problem.payoff)
    if law is None or bounded or not (law.logarithmic and program.on_grid):
        return False
    return bool((law.vol_after(program.midpoints) ** 2 * program.steps).sum() > _HEAVY_TAILS)


def _growth(vol: Node, noise: Node) -> Node:
    """Return a lognormal price's growth over the step, beyond its carry. Its mean is exactly 0."""
    return exp(vol * noise - vol * vol / 2 * STEP_LENGTH) - 1


def _dot(left: Sequence[Node], right: Sequence[Node]) -> Node:
    return total(a * b for a, b in zip(left, right, strict=True))


def _variance(risks: list[Node], correlation: Floats | None) -> Node | None:
    """Return the variance rate of the sum of risks times noises, or None if it costs too much."""
    if correlation is None:
        return _dot(risks, risks)
    pairs = correlation[np.triu_indices(len(risks), 1)]
    if not np.ptp(pairs):
        return float(1 - pairs[0]) * _dot(risks, risks) + float(pairs[0]) * total(risks) ** 2
    if len(risks) > MOST_SEPARATE:
        return None
    return _dot(risks, [weighted(row, risks) for row in correlation.tolist()])
