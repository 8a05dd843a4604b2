"""One level of a multilevel estimator: a clock's figures, or their change from the clock before.

With independent paths, the standard error is the usual one. With Sobol points it is that of
randomised quasi-Monte Carlo: the sample is made of 32 independent scrambles, and the error is the
standard deviation of their means over √32. Control variates are fitted by regression. The
*effective sample size* of a variance is (Σ d²)² / Σ d⁴, where d is a path's distance from the mean.
It is small if a few paths carry the variance, and the error is then raised.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import TINY, Flags, Floats
from ..._base.tallies import Tally
from ..._core.lanes import BLOCK
from ..._core.sobol import SOBOL_REPLICATES
from ..._run.progress import Progress
from ..._run.sampling import Budget, in_chunks
from .allocation import Outlook
from .errors import AMPLE_EFFECTIVE_SIZE, from_scrambles, with_unmet_paths
from .walks import CoupledWalks

_FASTEST_VARIANCE_POWER = 2.0  # a variance is never forecast to fall faster than n_paths ** -this
_CONTROL_GAIN = 0.7  # a control variate must cut the error to this share: less could be chance
_ALIKE_TAILS = 2.0  # two tails are alike if their effective sample sizes are within this factor


ControlUses = dict[str, list[Flags]]


class Figure(NamedTuple):
    """Estimates and their standard errors, as arrays with an entry for each column."""

    value: Floats
    error: Floats


@dataclass
class Level:
    """The growing sample of one level, and the statistics of its columns.

    Most methods take the name of a group of columns, such as "price", and return an entry for each.

    Attributes:
        means: the exact means of its control variates.
        smooth: whether its kinks and jumps have been integrated out.
        like: a level whose control variates have much the same slopes. Those are used until this
            one has enough paths to fit its own.
        minor: a sample of a further part of its figures, with `thinning` times fewer paths.
        uses: for each group and each way to combine the controls, which columns use it.
        kept_uses: the same, if it is to be as in another sample, and not chosen by this one.
    """

    task: CoupledWalks
    key: int
    means: Floats
    smooth: bool = False
    like: Level | None = None
    minor: Level | None = None
    thinning: int = 1
    tally: Tally | None = None
    uses: ControlUses = field(default_factory=dict)
    kept_uses: ControlUses = field(default_factory=dict)
    _known: dict[str, Figure] = field(default_factory=dict)

    @property
    def n_paths(self) -> int:
        return self.tally.n if self.tally else 0

    @property
    def cost(self) -> float:
        """The work for each of its paths."""
        return self.task.cost + (self.minor.cost / self.thinning if self.minor else 0)

    @property
    def work(self) -> float:
        return self.n_paths * self.cost

    @property
    def uses_controls(self) -> bool:
        """Whether control variates enter any figure that has been asked for."""
        if self.task.points is None:
            return self.task.controls > 0
        return any(columns.any() for uses in self.uses.values() for columns in uses)

    def grow(self, n_paths: int, budget: Budget, progress: Progress) -> None:
        """Sample more paths, until the level has `n_paths` in all."""
        for part in in_chunks(self.task, budget, self.key, self.n_paths, n_paths):
            self.tally = self.tally.merged(part) if self.tally else part
            self._known.clear()
            progress.advance(part.n)
        if self.minor is not None:
            self.minor.grow(whole_nets(n_paths / self.thinning), budget, Progress(False, n_paths))

    def effective_sizes(self, name: str) -> Floats:
        """Return the effective sample size of each column's variance, or 0 if it has none."""
        assert self.tally is not None
        columns = self.task.layout[name]
        return _effective_size(self.tally.squares[columns], self.tally.fourths[columns])

    def total_effective_size(self, name: str) -> float:
        """Return the effective sample size of the group's columns taken together."""
        assert self.tally is not None
        columns = self.task.layout[name]
        squares, fourths = self.tally.squares[columns], self.tally.fourths[columns]
        return float(_effective_size(squares.sum(), fourths.sum()))

    def path_std(self, name: str) -> Floats:
        """Return each column's standard deviation over paths."""
        assert self.tally is not None
        return np.sqrt(self.tally.squares[self.task.layout[name]] / (self.tally.n - 1))

    def outlier(self, name: str) -> Floats:
        """Return the typical distance from the mean of the paths that carry each variance."""
        assert self.tally is not None
        squares = self.tally.squares[self.task.layout[name]]
        return np.sqrt(squares / np.maximum(self.effective_sizes(name), 1))

    def figure(self, name: str, least_std: Any = 0.0) -> Figure:
        """Return each column's estimate and standard error.

        `least_std` is the size of a change that one path could make, even if none has yet. It puts
        a floor under the error. With independent paths, it counts only if it is an array.
        """
        assert self.tally is not None
        independent = self.task.points is None
        if name not in self._known and independent:
            self._known[name] = Figure(*self.tally.controlled(self.task.layout[name], self.means))
        elif name not in self._known:
            self._known[name] = self._by_scrambles(name)
        value, error = self._known[name]
        if independent and not isinstance(least_std, np.ndarray):
            return Figure(value, error)
        std, sizes = np.maximum(self.path_std(name), least_std), self.effective_sizes(name)
        error = with_unmet_paths(error, std, self.tally.n, sizes, self.smooth)
        if self.minor is None:
            return Figure(value, error)
        minor = self.minor.figure(name)
        return Figure(value + minor.value, np.hypot(error, minor.error))

    def outlook(self, name: str, column: int, error: float, most: float) -> Outlook:
        """Return a forecast of how one column's variance will fall with more paths.

        With Sobol points, the variance is taken to go on falling at the power that leads from one
        path's variance to the present `error` squared.
        """
        power = 1.0
        if self.task.points is not None and error and (std := self.path_std(name)[column]):
            gain = 2 * (math.log(std) - math.log(error)) / math.log(self.n_paths)
            power = min(max(gain, 1.0), _FASTEST_VARIANCE_POWER)
        return Outlook(self.n_paths, error**2, power, self.cost, most)

    def slopes(self, name: str) -> Floats:
        """Return each column's regression coefficients on the control variates."""
        assert self.tally is not None
        fitted = self.tally.slopes(self.task.layout[name])
        return fitted if fitted.any() or self.like is None else self.like.slopes(name)

    @np.errstate(over="ignore", invalid="ignore")
    def _by_scrambles(self, name: str) -> Figure:
        """Return the estimates, with errors from the scatter of the scrambles' means.

        A control variate is used only for the columns whose error it clearly cuts.
        """
        assert self.tally is not None
        tally, columns, count = self.tally, self.task.layout[name], SOBOL_REPLICATES
        value, size = tally.mean[columns], tally.n / count
        deviations, controls = tally.offsets[columns] / size, tally.offsets[tally.controls] / size
        variance = (deviations**2).sum(axis=1) / (count * (count - 1))
        gaps = tally.mean[tally.controls] - self.means
        # A sample usually misses part of a heavy tail, and the control would then add that part to
        # a figure whose own tail is light. So it serves only those with a tail nearly as heavy.
        tail = self.effective_sizes("controls")[:1].sum()
        suits = (tail >= AMPLE_EFFECTIVE_SIZE) | (self.effective_sizes(name) <= _ALIKE_TAILS * tail)
        candidates = [(controls[:1], gaps[:1], suits)] if len(gaps) else []
        if len(gaps) > 1:  # too many for the scrambles to fit, so the paths say how to combine them
            slopes = self.slopes(name)
            combined = np.einsum("ic,cr", slopes, controls), np.einsum("ic,c", slopes, gaps)
            candidates.append((*combined, np.ones_like(suits)))
        uncontrolled, kept, uses = value, self.kept_uses.get(name, []), list[Flags]()
        for control, gap, allowed in candidates:
            control_squares = (control**2).sum(axis=1).clip(TINY)
            slope = (deviations * control).sum(axis=1) / control_squares
            residuals = deviations - slope[:, None] * control
            controlled_variance = (residuals**2).sum(axis=1) / (count - 2)
            # The second term is for the error of the fitted slope.
            controlled_variance *= 1 / count + gap**2 / control_squares
            better = allowed & (controlled_variance < _CONTROL_GAIN**2 * variance)
            if len(uses) < len(kept) and kept[len(uses)].shape == better.shape:
                better = kept[len(uses)] & np.isfinite(controlled_variance)
            value = np.where(better, uncontrolled - slope * gap, value)
            variance = np.where(better, controlled_variance, variance)
            uses.append(better)
        self.uses[name] = uses
        return Figure(value, from_scrambles(variance))


@np.errstate(all="ignore")
def _effective_size(squares: Any, fourths: Any) -> Floats:
    return np.where((squares > 0) & (fourths > 0), squares / (fourths / squares), 0.0)


def whole_nets(n_paths: float) -> int:
    """Return the least size from this one up that suits Sobol points.

    Such a size is a whole number of blocks: a power of 2, times at most 16.
    """
    unit = BLOCK * 2 ** max(0, math.ceil(math.log2(max(n_paths, BLOCK) / BLOCK / 16)))
    return int(unit * math.ceil(n_paths / unit))
