"""*Channels*: increments whose conditional mean is zero, from which a martingale is made.

They are space-time Hermite polynomials of the step's noises, each noise times a scale that was
known before the step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..._base.checks import Floats
from ..._graph.fused.ranks import arranged
from ..._graph.nodes import ONE, STEP_LENGTH, Node, clip, exp, interp, total, weighted
from ..._payoffs.state import Put
from ..._run.compiled import CompiledProblem
from .crowds import MOST_SEPARATE, Crowd

# The noises whose products are channels too: the leading assets', or an asset's and its variance's.
_PAIRED_ASSETS, _PAIRED_NOISES = 3, 2
# In products, a scale counts as at most this many times the largest at the start. Otherwise a fresh
# path 1,000 times higher than any in training would move the martingale 1,000³ times as far.
_LARGEST_SCALE = 4
# A price whose logarithm has more variance than this over the time left gets most of its mean from
# paths far above the others. Polynomials in a grid's steps then miss much of its move.
_HEAVY_TAILS = 1.0


@dataclass(frozen=True)
class MartingaleIncrements:
    """Quantities of one step.

    Attributes:
        sources: each noise times its scale. The assets' come first, in order of rank if there is
            one. They are discounted moves over `size`, so their loadings are hedge ratios.
            To stop a heavy-tailed price on a grid, the only one is that price's exact move.
        products: of pairs of the leading sources, less their means.
        cubes: of the first source, less its mean, for stopping alone.
        scales, vols: of each noise and of each asset, in their own order.
        tame: the first source's scale, as it enters the products.
        pooled: how many of the sources, the first ones, are a `Crowd`'s portfolios instead.
    """

    sources: list[Node]
    products: list[Node]
    cubes: list[Node]
    scales: list[Node]
    vols: list[Node]
    size: float
    tame: Node
    pooled: int = 0

    @classmethod
    def of(
        cls, compiled: CompiledProblem, order: list[Node], stopping: bool
    ) -> MartingaleIncrements:
        program, dynamics, discount = compiled.program, compiled.dynamics, compiled.discount
        if compiled.running is not ONE:  # so that nothing is hedged after the contract has ended
            discount = discount * compiled.running
        size = _size(compiled)
        vols = [ONE if signal.vol is None else signal.vol for signal in dynamics.signals]
        scales = [
            vol / size * program.previous(discount * signal.value if signal.unit else discount)
            for signal, vol in zip(dynamics.signals, vols, strict=True)
        ]
        scales += [program.previous(discount * other) for other in dynamics.others]
        n = len(dynamics.noises)
        scales += scales[:1] * (n - len(scales))
        before, noises, spreads = [program.previous(k) for k in order], [*dynamics.noises], scales
        if order:
            noises, spreads = (
                arranged(before, each[: len(order)]) + each[len(order) :]
                for each in (noises, scales)
            )
        sources = [noise * scale for noise, scale in zip(noises, spreads, strict=True)]
        paired = min(n, _PAIRED_ASSETS if compiled.model.assets > 1 else _PAIRED_NOISES)
        tame = [clip(scale, -_LARGEST_SCALE, _LARGEST_SCALE) for scale in spreads[:paired]]
        moves = [noise * scale for noise, scale in zip(noises, tame, strict=False)]
        if stopping and _has_heavy_tails(compiled):
            price = program.previous(discount * dynamics.signals[0].value)
            sources = [_growth(vols[0], noises[0]) * price / size]
        matrix = np.eye(n) if dynamics.correlation is None else dynamics.correlation

        def covariance(a: int, b: int) -> Node:
            correlation = float(matrix[a, b]) * ONE
            if a < b < len(order) and np.ptp(matrix[np.triu_indices(n, 1)]):
                correlation = interp(n * before[a] + before[b], np.arange(n * n), matrix.ravel())
            return correlation * tame[a] * tame[b] * STEP_LENGTH

        pairs = combinations_with_replacement(range(paired), 2)
        products = [moves[a] * moves[b] - covariance(a, b) for a, b in pairs]
        cubes = [moves[0] * (products[0] - 2 * covariance(0, 0))] * stopping
        return cls(sources, products, cubes, scales, vols, size, tame[0])

    @classmethod
    def of_crowd(cls, compiled: CompiledProblem, crowd: Crowd) -> MartingaleIncrements:
        """Its portfolios' gains, then each leader's part in the first, and that one's convexity."""
        program, dynamics, size = compiled.program, compiled.dynamics, _size(compiled)
        vols = [ONE if signal.vol is None else signal.vol for signal in dynamics.signals]
        scale, shares = crowd.value / size, crowd.portfolios[0]
        if compiled.running is not ONE:
            scale = scale * program.previous(compiled.running)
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
        sources, products = ([scale * each for each in nodes] for nodes in (gains, products))
        return cls(sources, products, [], [], vols, size, scale, len(crowd.portfolios))


def _size(compiled: CompiledProblem) -> float:
    return float(np.abs(compiled.model.loadings(compiled.problem.start, 1.0)).max()) or 1.0


def _has_heavy_tails(compiled: CompiledProblem) -> bool:
    """Whether the price has them, and the payoff is not known to ignore them."""
    law, program, problem = compiled.model.gaussian, compiled.program, compiled.problem
    bounded = problem.traits.flat or isinstance(problem.payoff, Put)
    if law is None or bounded or not (law.logarithmic and program.on_grid):
        return False
    steps = np.diff(program.dates.clip(problem.start), prepend=problem.start)
    return bool((law.vol_after(program.midpoints) ** 2 * steps).sum() > _HEAVY_TAILS)


def _growth(vol: Node, noise: Node) -> Node:
    """A lognormal price's return over the step, beyond its carry. Its mean is exactly 0."""
    return exp(vol * noise - vol * vol / 2 * STEP_LENGTH) - 1


def _dot(left: Sequence[Node], right: Sequence[Node]) -> Node:
    return total(a * b for a, b in zip(left, right, strict=True))


def _variance(risks: list[Node], correlation: Floats | None) -> Node | None:
    """Of the sum of the risks times the noises, per unit of time, unless it costs too much."""
    if correlation is None:
        return _dot(risks, risks)
    pairs = correlation[np.triu_indices(len(risks), 1)]
    if not np.ptp(pairs):
        return float(1 - pairs[0]) * _dot(risks, risks) + float(pairs[0]) * total(risks) ** 2
    if len(risks) > MOST_SEPARATE:
        return None
    return _dot(risks, [weighted(row, risks) for row in correlation.tolist()])
