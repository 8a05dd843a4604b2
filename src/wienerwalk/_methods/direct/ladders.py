"""The levels of one design, and the figures that they add up to.

The first level is a coarse clock's own figures. Each later clock is twice as fine, and its level is
usually the change from the one before, on the same noise (Giles, 2008).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._core.lanes import BLOCK
from ..._run.progress import Progress
from ..._run.sampling import Budget
from .allocation import UNBEGUN, Outlook
from .designs import Coupling, Design
from .extrapolation import Limit, extrapolate
from .levels import Figure, Level, whole_nets

# Levels that stand alone need about this share of the work of coupled ones that are as noisy, since
# their errors do not add up from clock to clock.
_ALONE = 1 / 4
SUPPORTED, _FAIR = 30.0, 8.0  # paths that a variance must come from: to be believed, or compared
_STEEPEST = 2.0  # the most by which a spread is taken to fall from one level to the next


class Aim(NamedTuple):
    """The `weights`, a matrix, times the columns of this name."""

    name: str
    weights: Floats


PRICE = Aim("price", np.ones((1, 1)))


class Total(NamedTuple):
    """A figure, and the error of each level's part in it, along a first axis."""

    figure: Figure
    errors: Floats
    limit: Limit | None


class Ladder:
    def __init__(self, design: Design, budget: Budget, progress: Progress) -> None:
        self.design, self._budget, self._progress = design, budget, progress
        self.first = design.level(0, budget.key)
        self.levels, self._coupling = [self.first], Coupling.PLAIN

    @property
    def work(self) -> float:
        return sum(level.work for level in self.levels)

    @property
    def coupled(self) -> bool:
        return self._coupling is not Coupling.NONE

    @property
    def complete(self) -> bool:
        """Whether there can be no finer clock."""
        return len(self.levels) == self.design.plan.most

    def grow(self, level: Level, n_paths: float) -> None:
        size = int(n_paths) if level.task.points is None else whole_nets(n_paths)
        self._progress.total = max(self._progress.total, self._progress.done + size - level.n_paths)
        level.grow(size, self._budget, self._progress)

    def extend(self, judged_by: Aim | None = None) -> None:
        """By a level. If it is to be judged, each coupling is tried, and the best is kept."""
        kinds = self.design.couplings if judged_by else [self._coupling]
        tried = {k: self.design.level(len(self.levels), self._budget.key, k) for k in kinds}
        efforts = {}
        for kind, level in tried.items():
            alone = kind is Coupling.NONE
            level.like = self.first if alone else None
            self.grow(level, BLOCK)
            error = float(level.figure(*judged_by).error.max()) if judged_by else 0.0
            efforts[kind] = error * math.sqrt(level.task.cost * (_ALONE if alone else 1))
            if kind is Coupling.MIRRORED and judged_by and level.support(judged_by.name) < _FAIR:
                efforts[kind] = math.inf  # it is 0 but at kinks, which a block has hardly met
        self._coupling = min(kinds, key=efforts.__getitem__)
        self.levels.append(tried[self._coupling])

    def total(self, aim: Aim) -> Total:
        (first, *later), design = self.levels, self.design
        own = first.figure(*aim)
        if aim.name == "derivatives" and design.points and not design.line and own.error.any():
            # A kink that no path has reached could give any factor a derivative like the largest.
            largest = np.abs(first.figure(aim.name, np.eye(design.factors)).value).max()
            own = first.figure(*aim, largest * np.abs(aim.weights).max(axis=1))
        if not later:
            return Total(own, own.error[None], None)
        values, errors = np.swapaxes([own, *self._later(aim)], 0, 1)
        assert design.plan.bias is not None
        sizes = design.plan.sizes(len(values))
        limit = extrapolate(design.plan.bias, sizes, values, errors, self.coupled)
        return Total(Figure(limit.value, np.sqrt(limit.variance)), errors, limit)

    def _later(self, aim: Aim) -> Iterator[Figure]:
        """A jump that no path has met between two clocks may still be there. And where few paths
        carry a level's variance, that may be far too small, so the level before vouches for it."""
        whole, spread = self.first.spread(*aim), np.zeros(len(aim.weights))
        for level in self.levels[1:]:
            doubtful = level.support(aim.name) < SUPPORTED
            value, error = level.figure(*aim, whole if self.design.first.jumps else 0.0)
            vouched = doubtful * spread / _STEEPEST
            spread = np.maximum(level.spread(*aim), vouched)
            yield Figure(value, np.maximum(error, vouched / math.sqrt(level.n_paths)))

    def independent_error(self, aim: Aim) -> float:
        """That of as many independent paths, on the first clock alone."""
        return float(self.first.spread(*aim).max()) / math.sqrt(self.first.n_paths)

    def outlooks(self, aim: Aim, errors: Floats, most: float) -> list[Outlook]:
        """For a single figure: of each level, and of one more if there can be another."""
        found = [
            level.outlook(*aim, error, most)
            for level, error in zip(self.levels, errors.tolist(), strict=True)
        ]
        found[0] = found[0]._replace(most=self._budget.n_paths or most)
        if not self.complete:
            variance = min(each.variance * each.n_paths for each in found[1:][-2:]) / UNBEGUN
            cost = found[-1].cost * (2 if self.design.plan.steps else 1)
            found.append(Outlook(UNBEGUN, variance, 1.0, cost, most))
        return found
