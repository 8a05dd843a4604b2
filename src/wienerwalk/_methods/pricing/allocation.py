"""Sample allocation for multilevel Monte Carlo: which levels get the next paths.

The estimate is a weighted sum of independent levels, whose sampling variance is Σ w² v. Each v
falls as a power of its level's size: the first power for independent paths, and a higher one for
Sobol points. The allocation is greedy. It repeatedly grows the level that removes the most variance
for each unit of work, as in Giles and Waterhouse, "Multilevel quasi-Monte Carlo path simulation"
(2009).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._core.lanes import BLOCK
from .extrapolation import fit

# Sobol points are most even in powers of 2. If their variance falls more slowly than this power of
# their number, little is lost by stopping half way to the next.
_NEARLY_RANDOM_POWER = 1.45
# A level with no paths gets this multiple of the largest variance, so that it has almost no weight.
_UNSAMPLED_VARIANCE = 1e6
# No level after the first gets less than this share of a later one's work: see `with_no_gaps`.
_LEAST_SHARE_OF_LATER_WORK = 1 / 4
# The nominal size of a level with no paths yet. It is not 0, so that its variance can be scaled.
UNBEGUN = 4


class Outlook(NamedTuple):
    """A forecast of how one level's variance will fall as the level gets more paths.

    Attributes:
        variance: the variance of the level's estimate at its present size.
        power: the variance is taken to be proportional to `n_paths ** -power`.
        cost: the work of one path.
        most: the largest size to which the level may grow.
    """

    n_paths: int
    variance: float
    power: float
    cost: float
    most: float = math.inf

    def grown(self) -> Outlook:
        """Return the forecast at the next size: the next power of 2, or half way to it."""
        n, next_power_of_2 = self.n_paths, 1 << self.n_paths.bit_length()
        halfway = self.power < _NEARLY_RANDOM_POWER and 2 * n == next_power_of_2 and n > BLOCK
        size = max(BLOCK, 3 * n // 2 if halfway else next_power_of_2)
        return self._replace(n_paths=size, variance=self.variance * (n / size) ** self.power)


def next_sizes(
    levels: Sequence[Outlook], prior: Floats | None, coupled: bool, wanted: float, room: float
) -> list[int]:
    """Return the number of paths that each level should have after the next round of sampling.

    Levels grow until the forecast variance is the share `wanted` of the present one, or until the
    next growth would exceed the `room` left for work. `prior` is the extrapolation's prior
    covariance, if there is an extrapolation.
    """
    levels, goal = list(levels), math.nan
    bias_variance = 0.0 if prior is None else prior[-1, -1]
    unit = max(bias_variance, *(level.variance for level in levels)) or 1.0
    while True:
        noise = np.array([level.variance for level in levels]) / unit
        if unbegun := prior is not None and levels[-1].n_paths == UNBEGUN:
            noise[-1] = _UNSAMPLED_VARIANCE
        weights: Floats = np.ones(1)
        variance = noise[0]
        if prior is not None:
            weights, variance, _ = fit(prior / unit, noise, coupled)
        goal = wanted * variance if math.isnan(goal) else goal
        grown = [level.grown() for level in levels]
        pairs = list(zip(levels, grown, strict=True))
        works = np.array([(new.n_paths - old.n_paths) * old.cost for old, new in pairs])
        shares_removed = [1 - (old.n_paths / new.n_paths) ** old.power for old, new in pairs]
        gains = weights**2 * noise * shares_removed
        if unbegun and prior is not None:  # the new level's weight changes once it has paths
            noise[-1] = grown[-1].variance / unit
            gains[-1] = variance - fit(prior / unit, noise, coupled).variance
        gains *= [level.n_paths <= level.most for level in grown]
        best = int((gains / works).argmax())
        if variance <= goal or gains[best] <= 0 or works[best] > room:
            return [level.n_paths for level in levels]
        levels[best], room = grown[best], room - works[best]


def with_no_gaps(sizes: list[int], costs: list[float]) -> list[int]:
    """Return the sizes, raised so that no level after the first has far less work than a later one.

    Such a level would count for little in the estimate, but it is what tells one order of the bias
    from another.
    """
    works = np.multiply(sizes, costs) * (np.array(sizes) > UNBEGUN)
    least = _LEAST_SHARE_OF_LATER_WORK * np.maximum.accumulate(works[::-1])[::-1] / costs
    return [sizes[0], *np.maximum(sizes, least).astype(int)[1:].tolist()]
