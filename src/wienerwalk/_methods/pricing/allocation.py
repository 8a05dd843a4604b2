"""Which levels get the next paths: those whose growth cuts the variance most for its work."""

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
_NEARLY_RANDOM = 1.45
_UNKNOWN = 1e6  # times any other variance
_LEAST_BESIDE = 1 / 4  # of the work of any later level
UNBEGUN = 4  # paths that a level counts as having, before it has any


class Outlook(NamedTuple):
    """A level's `variance` falls by this `power` of its size, which may grow to `most`."""

    n_paths: int
    variance: float
    power: float
    cost: float
    most: float = math.inf

    def grown(self) -> Outlook:
        n, whole = self.n_paths, 1 << self.n_paths.bit_length()
        halfway = self.power < _NEARLY_RANDOM and 2 * n == whole and n > BLOCK
        size = max(BLOCK, 3 * n // 2 if halfway else whole)
        return self._replace(n_paths=size, variance=self.variance * (n / size) ** self.power)


def next_sizes(
    levels: Sequence[Outlook], prior: Floats | None, coupled: bool, wanted: float, room: float
) -> list[int]:
    """Until the variance should have fallen to the share that is `wanted`, or there is no `room`
    for more work. `prior` is that of the extrapolation, if there is one."""
    levels, goal = list(levels), math.nan
    doubt = 0.0 if prior is None else prior[-1, -1]
    unit = max(doubt, *(each.variance for each in levels)) or 1.0
    while True:
        noise = np.array([each.variance for each in levels]) / unit
        if unbegun := prior is not None and levels[-1].n_paths == UNBEGUN:
            noise[-1] = _UNKNOWN
        weights: Floats = np.ones(1)
        variance = noise[0]
        if prior is not None:
            weights, variance, _ = fit(prior / unit, noise, coupled)
        goal = wanted * variance if math.isnan(goal) else goal
        grown = [each.grown() for each in levels]
        pairs = list(zip(levels, grown, strict=True))
        works = np.array([(new.n_paths - old.n_paths) * old.cost for old, new in pairs])
        gains = (
            weights**2
            * noise
            * [1 - (old.n_paths / new.n_paths) ** old.power for old, new in pairs]
        )
        if unbegun and prior is not None:  # its weight is about to change
            noise[-1] = grown[-1].variance / unit
            gains[-1] = variance - fit(prior / unit, noise, coupled).variance
        gains *= [each.n_paths <= each.most for each in grown]
        best = int((gains / works).argmax())
        if variance <= goal or gains[best] <= 0 or works[best] > room:
            return [each.n_paths for each in levels]
        levels[best], room = grown[best], room - works[best]


def with_no_gaps(sizes: list[int], costs: list[float]) -> list[int]:
    """So that no level after the first has far less work than a later one. It would count for
    little in the estimate, but it is what tells one order of the bias from another."""
    works = np.multiply(sizes, costs) * (np.array(sizes) > UNBEGUN)
    least = _LEAST_BESIDE * np.maximum.accumulate(works[::-1])[::-1] / costs
    return [sizes[0], *np.maximum(sizes, least).astype(int)[1:].tolist()]
