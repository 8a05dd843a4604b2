"""*Channels*: increments whose conditional mean is zero, from which a martingale is made.

They are space-time Hermite polynomials of the step's noises, each noise times a scale that was
known before the step.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..._graph.nodes import ONE, STEP_LENGTH, Node, clip, interp
from ..._graph.ranks import arranged
from ..._run.compiled import CompiledProblem

# The noises whose products are channels too: the leading assets', or an asset's and its variance's.
_PAIRED_ASSETS, _PAIRED_NOISES = 3, 2
# In products, a scale counts as at most this many times the largest at the start. Otherwise a fresh
# path 1,000 times higher than any in training would move the martingale 1,000³ times as far.
_LARGEST_SCALE = 4


@dataclass(frozen=True)
class Channels:
    """Quantities of one step.

    Attributes:
        sources: each noise times its scale. The assets' come first, in order of rank if there is
            one. They are discounted moves over `size`, so their loadings are hedge ratios.
        products: of pairs of the leading sources, less their means.
        cubes: of the first source, less its mean, for stopping alone.
        scales, vols: of each noise and of each asset, in their own order.
        tame: the first source's scale, as it enters the products.
    """

    sources: list[Node]
    products: list[Node]
    cubes: list[Node]
    scales: list[Node]
    vols: list[Node]
    size: float
    tame: Node

    @classmethod
    def of(cls, compiled: CompiledProblem, order: list[Node], stopping: bool) -> Channels:
        program, dynamics, discount = compiled.program, compiled.dynamics, compiled.discount
        size = float(np.abs(compiled.model.loadings(compiled.problem.start, 1.0)).max()) or 1.0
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
            noises, spreads = arranged(before, noises), arranged(before, scales)
        sources = [noise * scale for noise, scale in zip(noises, spreads, strict=True)]
        paired = min(n, _PAIRED_ASSETS if compiled.model.assets > 1 else _PAIRED_NOISES)
        tame = [clip(scale, -_LARGEST_SCALE, _LARGEST_SCALE) for scale in spreads[:paired]]
        moves = [noise * scale for noise, scale in zip(noises, tame, strict=False)]
        matrix = np.eye(n) if dynamics.correlation is None else dynamics.correlation

        def covariance(a: int, b: int) -> Node:
            correlation = float(matrix[a, b]) * ONE
            if order and a != b and np.ptp(matrix[np.triu_indices(n, 1)]):
                correlation = interp(n * before[a] + before[b], np.arange(n * n), matrix.ravel())
            return correlation * tame[a] * tame[b] * STEP_LENGTH

        pairs = combinations_with_replacement(range(paired), 2)
        products = [moves[a] * moves[b] - covariance(a, b) for a, b in pairs]
        cubes = [moves[0] * (products[0] - 2 * covariance(0, 0))] * stopping
        return cls(sources, products, cubes, scales, vols, size, tame[0])
