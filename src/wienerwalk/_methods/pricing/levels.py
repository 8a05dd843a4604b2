"""One term of an estimate: a clock's own figures, or their change from the clock before."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import TINY, Floats
from ..._base.tallies import Tally
from ..._core.lanes import BLOCK
from ..._core.sobol import SOBOL_REPLICATES
from ..._run.progress import Progress
from ..._run.sampling import Budget, in_chunks
from .allocation import Outlook
from .walks import CoupledWalks

# On the spread of the scrambles. It makes a normal interval as wide as Student's at 3 errors.
_STUDENT = 1.1
# Each scramble may, by chance, put the same number of points on each side of a jump. So an error is
# at least what this many paths would change; and where the jumps have been integrated out, this
# few.
_PATHS_AT_A_JUMP, _PATHS_AT_A_KINK = 2.0, 0.25
_QUICKEST = 2.0  # the power of a sample's size by which its variance may be expected to fall
_FEW = 4.0  # an error that rests on so few paths may be 40% too small, and is raised by that
_CONTROL_GAIN = 0.7  # a control must cut the error to this: less could be chance


class Figure(NamedTuple):
    """Arrays with an entry for each column."""

    value: Floats
    error: Floats


@dataclass
class Level:
    """Its methods take the name of a group of columns, and give an entry for each.

    Attributes:
        means: the true ones of its controls.
        smooth: whether its kinks and jumps have been integrated out.
        like: a level whose controls have much the same slopes, until it has paths enough for its
            own.
    """

    task: CoupledWalks
    key: int
    means: Floats
    smooth: bool = False
    like: Level | None = None
    tally: Tally | None = None
    _known: dict[str, Figure] = field(default_factory=dict)

    @property
    def n_paths(self) -> int:
        return self.tally.n if self.tally else 0

    @property
    def work(self) -> float:
        return self.n_paths * self.task.cost

    def grow(self, n_paths: int, budget: Budget, progress: Progress) -> None:
        """To this many paths."""
        for part in in_chunks(self.task, budget, self.key, self.n_paths, n_paths):
            self.tally = self.tally.merged(part) if self.tally else part
            self._known.clear()
            progress.advance(part.n)

    def effective_sizes(self, name: str) -> Floats:
        """How many paths, in effect, each variance comes from. 0 if it is none."""
        assert self.tally is not None
        columns = self.task.layout[name]
        return _effective_size(self.tally.squares[columns], self.tally.fourths[columns])

    def total_effective_size(self, name: str) -> float:
        """The same for the sum of the variances."""
        assert self.tally is not None
        columns = self.task.layout[name]
        return float(
            _effective_size(self.tally.squares[columns].sum(), self.tally.fourths[columns].sum())
        )

    def path_std(self, name: str) -> Floats:
        """Of one path."""
        assert self.tally is not None
        return np.sqrt(self.tally.squares[self.task.layout[name]] / (self.tally.n - 1))

    def outlier(self, name: str) -> Floats:
        """The usual distance from the mean of the paths that carry the variance."""
        assert self.tally is not None
        squares = self.tally.squares[self.task.layout[name]]
        return np.sqrt(squares / np.maximum(self.effective_sizes(name), 1))

    def figure(self, name: str, least_std: Any = 0.0) -> Figure:
        """`least_std` is that of a change that one path could make, even if none has."""
        assert self.tally is not None
        independent = self.task.points is None
        if name not in self._known:
            self._known[name] = (
                Figure(*self.tally.controlled(self.task.layout[name], self.means))
                if independent
                else self._by_scrambles(name)
            )
        value, error = self._known[name]
        if independent and not isinstance(least_std, np.ndarray):
            return Figure(value, error)
        paths = _PATHS_AT_A_KINK if self.smooth else _PATHS_AT_A_JUMP
        floor = paths / self.tally.n * np.maximum(self.path_std(name), least_std)
        doubt = np.sqrt(1 + _FEW / np.maximum(self.effective_sizes(name), 1))
        return Figure(value, np.hypot(error, floor) * doubt)

    def outlook(self, name: str, column: int, error: float, most: float) -> Outlook:
        """For one column. Its variance is taken to go on falling as it has since one path a
        scramble, when it was that of independent paths."""
        power = 1.0
        if self.task.points is not None and error and (std := self.path_std(name)[column]):
            gain = 2 * (math.log(std) - math.log(error)) / math.log(self.n_paths)
            power = min(max(gain, 1.0), _QUICKEST)
        return Outlook(self.n_paths, error**2, power, self.task.cost, most)

    def slopes(self, name: str) -> Floats:
        assert self.tally is not None
        own = self.tally.slopes(self.task.layout[name])
        return own if own.any() or self.like is None else self.like.slopes(name)

    @np.errstate(over="ignore", invalid="ignore")
    def _by_scrambles(self, name: str) -> Figure:
        assert self.tally is not None
        tally, columns, count = self.tally, self.task.layout[name], SOBOL_REPLICATES
        value = tally.mean[columns]
        own, controls = (tally.offsets[k] / (tally.n / count) for k in (columns, tally.controls))
        variance = (own**2).sum(axis=1) / (count * (count - 1))
        gaps = tally.mean[tally.controls] - self.means
        tried = [(controls[:1], gaps[:1])][: len(gaps)]
        if len(gaps) > 1:  # too many for the scrambles to fit, so the paths say how to combine them
            slopes = self.slopes(name)
            tried.append((np.einsum("ic,cr", slopes, controls), np.einsum("ic,c", slopes, gaps)))
        plain = value
        for control, gap in tried:
            size = (control**2).sum(axis=1).clip(TINY)
            slope = (own * control).sum(axis=1) / size
            left = ((own - slope[:, None] * control) ** 2).sum(axis=1) / (count - 2)
            left *= 1 / count + gap**2 / size  # the second for the slope's own error
            better = left < _CONTROL_GAIN**2 * variance
            value = np.where(better, plain - slope * gap, value)
            variance = np.where(better, left, variance)
        return Figure(value, _STUDENT * np.sqrt(variance))


@np.errstate(all="ignore")
def _effective_size(squares: Any, fourths: Any) -> Floats:
    return np.where((squares > 0) & (fourths > 0), squares / (fourths / squares), 0.0)


def whole_nets(n_paths: float) -> int:
    """The least size from this one up that suits Sobol points: a power of 2, times at most 16."""
    unit = BLOCK * 2 ** max(0, math.ceil(math.log2(max(n_paths, BLOCK) / BLOCK / 16)))
    return int(unit * math.ceil(n_paths / unit))
