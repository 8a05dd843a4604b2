"""The multilevel Monte Carlo estimator: the levels of one design, and the figures they add up to.

If P_l is the figure on clock l, and each clock is twice as fine as the one before, then

    E[P_L] = E[P_0] + Σ E[P_l - P_(l-1)],  for l from 1 to L.

Each term is a level, with its own independent sample. The two clocks of a difference share their
noise, so it varies little and needs few paths: see Giles, "Multilevel Monte Carlo path simulation"
(2008). Here the levels are also extrapolated beyond the finest clock, by `extrapolation`. A level
may shrink a bump as well as the step, or instead of it. Where sharing the noise does not pay, each
level samples P_l alone.
"""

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
from .errors import MOST_STD_RATIO, least_std_after
from .extrapolation import Limit, extrapolate
from .levels import ControlUses, Figure, Level, whole_nets

# Uncoupled levels need about this share of the work of coupled ones that are as noisy, since their
# errors do not add up from clock to clock.
_UNCOUPLED_WORK = 1 / 4
_UNCOUPLED_WORK_IF_SLOW = 2.0  # but a slow bias magnifies each change, which then takes two levels
_COMPARABLE_EFFECTIVE_SIZE = 8.0  # this is enough to compare one coupling's variance with another's
_CANDIDATE_COLUMNS = 4  # to save time, only so many are extrapolated to find the largest error
_COLUMNS_AT_ONCE = 256  # extrapolated in a batch: each takes over 30 KB while orders are weighed


class Total(NamedTuple):
    """A group's figures, estimated from all the levels.

    Attributes:
        errors: each level's own standard errors, shaped (levels, columns).
        limit: the extrapolation, or None if there is only one level.
    """

    figure: Figure
    errors: Floats
    limit: Limit | None


class Allocation(NamedTuple):
    """How a budget was spent: each level's number of paths, and its use of control variates."""

    sizes: list[int]
    uses: list[ControlUses]
    coupling: Coupling


class Multilevel:
    """A multilevel estimator, which begins with its `first` level and is grown by its caller."""

    def __init__(self, design: Design, first: Level, budget: Budget, progress: Progress) -> None:
        self.design, self.first, self._budget, self._progress = design, first, budget, progress
        self.levels, self._coupling = [self.first], Coupling.PLAIN

    @property
    def work(self) -> float:
        return sum(level.work for level in self.levels)

    @property
    def clock(self) -> Clock:
        """The finest clock that has been sampled so far."""
        return self.design.problem.joined(self.design.plan.resolution(len(self.levels) - 1).clock)

    @property
    def coupled(self) -> bool:
        return self._coupling is not Coupling.NONE

    @property
    def complete(self) -> bool:
        """Whether the plan allows no further level."""
        return len(self.levels) == self.design.plan.most

    def grow(self, level: Level, n_paths: float) -> None:
        """Grow a level to `n_paths`, rounded up to a size that suits any Sobol points."""
        size = int(n_paths) if level.task.points is None else whole_nets(n_paths)
        self._progress.total = max(self._progress.total, self._progress.done + size - level.n_paths)
        level.grow(size, self._budget, self._progress)

    def extend(self, judged_by: str | None = None) -> None:
        """Add the next finer level, with one block of paths.

        If `judged_by` names a group, every possible coupling is tried. The one that estimates that
        group most cheaply is kept, for this level and for later ones.
        """
        kinds = self.design.couplings if judged_by else [self._coupling]
        tried = {k: self.design.level(len(self.levels), self._budget.key, k) for k in kinds}
        efforts, bias = {}, self.design.plan.bias
        uncoupled = _UNCOUPLED_WORK_IF_SLOW if bias and bias.orders[0] < 1 / 2 else _UNCOUPLED_WORK
        for kind, level in tried.items():
            alone = kind is Coupling.NONE
            level.like = self.first if alone else None
            self.grow(level, BLOCK)
            error = float(level.figure(judged_by).error.max()) if judged_by else 0.0
            efforts[kind] = error * math.sqrt(level.cost * (uncoupled if alone else 1))
            # A mirrored level's samples are 0 except at kinks, which one block may hardly have met.
            if kind is Coupling.MIRRORED and judged_by:
                met = level.total_effective_size(judged_by) >= _COMPARABLE_EFFECTIVE_SIZE
                efforts[kind] = efforts[kind] if met else math.inf
        self._coupling = min(kinds, key=efforts.__getitem__)
        self.levels.append(tried[self._coupling])

    def allocation(self) -> Allocation:
        for name in self.design.study.all_sizes:
            self._parts(name)  # which chooses the controls
        sizes = [level.n_paths for level in self.levels]
        return Allocation(sizes, [level.uses for level in self.levels], self._coupling)

    def follow(self, allocation: Allocation) -> None:
        """Begin the levels, and grow them, just as another estimator's were."""
        self._coupling = allocation.coupling
        while len(self.levels) < len(allocation.sizes):
            self.extend()
        for level, n_paths, uses in zip(self.levels, *allocation[:2], strict=True):
            level.kept_uses = uses
            level.grow(n_paths, self._budget, self._progress)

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
        return np.sqrt(total.limit.bias_variance) if total.limit else 0 * total.figure.error

    def moves_after(self, name: str, number: int) -> Floats:
        """Return how far the figures move in all, from this level's clock to their limit."""
        changes, limit = self.changes(name).value, self.total(name).figure.value
        beyond = limit - self.first.figure(name).value - changes.sum(axis=0)
        return np.asarray(np.abs(changes[number:]).sum(axis=0) + np.abs(beyond))

    def worst(self, name: str, tol: float | None) -> tuple[int, Total, float]:
        """Return the column with the largest error, its total, and the group's largest magnitude.

        Only the few likeliest columns are extrapolated, unless those all meet a `tol`.
        """
        values, errors = self._parts(name)
        changes = values[1:] if self.coupled else np.diff(values, axis=0)
        rough_variances = (errors**2).sum(axis=0) + (changes[-1:] ** 2).sum(axis=0)
        columns = np.argsort(-rough_variances, kind="stable")[:_CANDIDATE_COLUMNS]
        candidates = self._total(values[:, columns], errors[:, columns])
        partial = len(columns) < len(rough_variances)
        if tol and partial and candidates.figure.error.max() <= tol:
            columns, partial = np.arange(len(rough_variances)), False
            candidates = self._total(values, errors)
        (value, error), level_errors, limit = candidates
        k = slice(worst := int(error.argmax()), worst + 1)
        limit = limit and Limit(*(array[k] for array in limit))
        total = Total(Figure(value[k], error[k]), level_errors[:, k], limit)
        size = max(np.abs(value).max(), np.abs(values[0]).max() if partial else 0.0)
        return int(columns[worst]), total, float(size)

    def _total(self, values: Floats, errors: Floats) -> Total:
        """Combine the levels' values and errors, by extrapolation if there are several."""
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
        """Return the levels' values and errors, stacked in the shape (2, levels, columns).

        The errors have two floors. One allows for a jump that no path has yet met between two
        clocks. The other applies where few paths carry a level's variance, which may then be far
        too small: its standard deviation is taken to be at least a share of the previous level's.
        """
        first, design = self.first, self.design
        figures = [first.figure(name, design.study.least_std(name, design, first))]
        least, std = first.path_std(name) if design.jumps else 0.0, np.zeros(1)
        power, nudge = design.study.sharpness(design), design.plan.first.nudge
        for number, level in enumerate(self.levels[1:], 1):
            if power and design.plan.shrinks:
                # Fewer paths straddle a kink as the bump shrinks, and each counts for more.
                narrowing = nudge / design.plan.resolution(number).nudge
                least = (first.minor or first).outlier(name) * narrowing**power
            value, error = level.figure(name, least)
            std_floor = least_std_after(std, level.effective_sizes(name))
            std = np.maximum(level.path_std(name), std_floor)
            figures.append(Figure(value, np.maximum(error, std_floor / math.sqrt(level.n_paths))))
        return np.swapaxes(figures, 0, 1)

    def independent_error(self, name: str) -> float:
        """Return the largest error that the first level would have with independent paths."""
        return float(self.first.path_std(name).max()) / math.sqrt(self.first.n_paths)

    def outlooks(
        self, name: str, column: int, errors: Floats, most: float, most_in_first: int | None
    ) -> list[Outlook]:
        """Return one column's variance forecast for each level, and for any next one.

        No level may grow beyond `most` paths, except that `most_in_first`, if given, limits the
        first.
        """
        pairs = zip(self.levels, errors.tolist(), strict=True)
        outlooks = [level.outlook(name, column, error, most) for level, error in pairs]
        outlooks[0] = outlooks[0]._replace(most=most_in_first or most)
        if not self.complete:
            variance = min(last.variance * last.n_paths for last in outlooks[1:][-2:]) / UNBEGUN
            if self.design.plan.shrinks:  # a smaller bump may be noisier
                before, last = (level.path_std(name)[column] for level in self.levels[-2:])
                variance *= np.clip(last / max(before, TINY), 1, MOST_STD_RATIO) ** 4
            cost = outlooks[-1].cost * (2 if self.design.plan.steps else 1)
            outlooks.append(Outlook(UNBEGUN, variance, 1.0, cost, most))
        return outlooks
