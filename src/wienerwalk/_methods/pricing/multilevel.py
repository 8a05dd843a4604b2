"""The levels of one design, and the figures that they add up to.

The first level is a coarse clock's own figures. Each later clock is twice as fine, and its level is
usually the change from the one before, on the same noise (Giles, 2008).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._base.checks import TINY, Floats
from ..._base.clocks import Clock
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
AMPLE_EFFECTIVE_SIZE, _FAIR = (
    30.0,
    8.0,
)  # paths that a variance must come from: to be believed, or compared
_LIKELIEST = 4  # columns of a group, in which to look for the largest error
_STEEPEST = 2.0  # the most by which a spread is taken to fall from one level to the next
_COLUMNS_AT_ONCE = 256  # to extrapolate: each takes over 30 KB while its orders are weighed


class Total(NamedTuple):
    """A figure, and the error of each level's part in it, along a first axis."""

    figure: Figure
    errors: Floats
    limit: Limit | None


class Multilevel:
    def __init__(self, design: Design, budget: Budget, progress: Progress) -> None:
        self.design, self._budget, self._progress = design, budget, progress
        self.first = design.level(0, budget.key)
        self.levels, self._coupling = [self.first], Coupling.PLAIN

    @property
    def work(self) -> float:
        return sum(level.work for level in self.levels)

    @property
    def clock(self) -> Clock:
        """The finest so far."""
        return self.design.problem.joined(self.design.plan.resolution(len(self.levels) - 1).clock)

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

    def extend(self, judged_by: str | None = None) -> None:
        """By a level. If it is to be judged, each coupling is tried, and the best is kept."""
        kinds = self.design.couplings if judged_by else [self._coupling]
        tried = {k: self.design.level(len(self.levels), self._budget.key, k) for k in kinds}
        efforts = {}
        for kind, level in tried.items():
            alone = kind is Coupling.NONE
            level.like = self.first if alone else None
            self.grow(level, BLOCK)
            error = float(level.figure(judged_by).error.max()) if judged_by else 0.0
            efforts[kind] = error * math.sqrt(level.task.cost * (_ALONE if alone else 1))
            if (
                kind is Coupling.MIRRORED
                and judged_by
                and level.total_effective_size(judged_by) < _FAIR
            ):
                efforts[kind] = math.inf  # it is 0 but at kinks, which a block has hardly met
        self._coupling = min(kinds, key=efforts.__getitem__)
        self.levels.append(tried[self._coupling])

    def total(self, name: str) -> Total:
        return self._total(*self._parts(name))

    def changes(self, name: str) -> Figure:
        """Return the change from each clock to the next, shaped (levels - 1, columns)."""
        values, errors = self._parts(name)
        if self.coupled:
            return Figure(values[1:], errors[1:])
        return Figure(np.diff(values, axis=0), np.hypot(errors[1:], errors[:-1]))

    def bias(self, name: str) -> Floats:
        """Return the part of each error that no more paths on these levels would remove."""
        total = self.total(name)
        return 0 * total.figure.error if total.limit is None else np.sqrt(total.limit.floor)

    def moves_after(self, name: str, number: int) -> Floats:
        """Return how far the figures move in all, from this level's clock to their limit."""
        changes, limit = self.changes(name).value, self.total(name).figure.value
        beyond = limit - self.first.figure(name).value - changes.sum(axis=0)
        return np.asarray(np.abs(changes[number:]).sum(axis=0) + np.abs(beyond))

    def worst(self, name: str, tol: float | None) -> tuple[int, Total, float]:
        """The column with the largest error, its total alone, and the size of the group's largest.

        Only the likeliest few are extrapolated, unless those all meet a `tol`.
        """
        values, errors = self._parts(name)
        changes = values[1:] if self.coupled else np.diff(values, axis=0)
        rough = (errors**2).sum(axis=0) + (changes[-1:] ** 2).sum(axis=0)
        columns = np.argsort(-rough, kind="stable")[:_LIKELIEST]
        found = self._total(values[:, columns], errors[:, columns])
        if tol and len(columns) < len(rough) and found.figure.error.max() <= tol:
            columns, found = np.arange(len(rough)), self._total(values, errors)
        k = slice(worst := int(found.figure.error.argmax()), worst + 1)
        limit = found.limit and Limit(*(each[k] for each in found.limit))
        total = Total(Figure(*(each[k] for each in found.figure)), found.errors[:, k], limit)
        size = max(
            np.abs(found.figure.value).max(), np.abs(values[0]).max() * (len(columns) < len(rough))
        )
        return int(columns[worst]), total, float(size)

    def _total(self, values: Floats, errors: Floats) -> Total:
        if len(values) == 1:
            return Total(Figure(values[0], errors[0]), errors, None)
        plan = self.design.plan
        assert plan.bias is not None
        sizes, count = plan.sizes(len(values)), math.ceil(values.shape[1] / _COLUMNS_AT_ONCE)
        batches = np.array_split(np.array([values, errors]), count, axis=2)
        parts = [extrapolate(plan.bias, sizes, v, e, self.coupled) for v, e in batches]
        limit = Limit(*map(np.concatenate, zip(*parts, strict=True)))
        return Total(Figure(limit.value, np.sqrt(limit.variance)), errors, limit)

    def _parts(self, name: str) -> Floats:
        """The values and then the errors, each shaped (levels, columns).

        A jump that no path has met between two clocks may still be there. And where few paths carry
        a level's variance, that may be far too small, so the level before vouches for it.
        """
        first, design = self.first, self.design
        figures = [first.figure(name, design.study.least_std(name, design, first))]
        least, std = first.path_std(name) if design.first.jumps else 0.0, np.zeros(1)
        power, nudge = design.study.sharpness(design), design.plan.first.nudge
        for number, level in enumerate(self.levels[1:], 1):
            if (
                power and design.plan.shrinks
            ):  # fewer paths then straddle a kink, and count for more
                least = (
                    first.outlier(name) * (nudge / design.plan.resolution(number).nudge) ** power
                )
            value, error = level.figure(name, least)
            vouched = (level.effective_sizes(name) < AMPLE_EFFECTIVE_SIZE) * std / _STEEPEST
            std = np.maximum(level.path_std(name), vouched)
            figures.append(Figure(value, np.maximum(error, vouched / math.sqrt(level.n_paths))))
        return np.swapaxes(figures, 0, 1)

    def independent_error(self, name: str) -> float:
        """That of as many independent paths, on the first clock alone."""
        return float(self.first.path_std(name).max()) / math.sqrt(self.first.n_paths)

    def outlooks(
        self, name: str, column: int, errors: Floats, most: float, first: int | None
    ) -> list[Outlook]:
        """For a single figure: of each level, and of one more if there can be another. None may
        have more than the `most` paths, or the first level than those given."""
        found = [
            level.outlook(name, column, error, most)
            for level, error in zip(self.levels, errors.tolist(), strict=True)
        ]
        found[0] = found[0]._replace(most=first or most)
        if not self.complete:
            variance = min(each.variance * each.n_paths for each in found[1:][-2:]) / UNBEGUN
            if self.design.plan.shrinks:  # a smaller bump may be noisier
                before, last = (level.path_std(name)[column] for level in self.levels[-2:])
                variance *= np.clip(last / max(before, TINY), 1, _STEEPEST) ** 4
            cost = found[-1].cost * (2 if self.design.plan.steps else 1)
            found.append(Outlook(UNBEGUN, variance, 1.0, cost, most))
        return found
