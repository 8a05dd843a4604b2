"""The samples behind one fit's bounds, and the cheapest way to narrow them.

There are two upper bounds to choose from. The *plain* one is the dual bound of the fitted
martingale. It comes with each fresh path, and is too high by the first order of the fit's error.
The nested one, Andersen and Broadie's in `gaps`, is too high by the second order, and costs inner
paths. Work is counted by the fixed cost model, so no timing decides a result.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._base.exercise import Exercise
from ..._base.results import Estimate
from ..._base.streams import Purpose, subkey
from ..._base.tallies import Tally
from ..._core.lanes import BLOCK
from ..._run.sampling import Budget, sample_figures, whole_blocks
from ..stopping.results import FEWEST_PATHS, NORMAL_QUANTILE
from .fit import RegressionFit
from .gaps import Gap, Outer, count_inner, exercise_dates, outer_cost
from .training import TRAINING_PASSES

_INNER_CHOICES = (32, 64, 128, 256, 1024, 4096, 16384)  # for the most inner paths at one date
_PILOT_INNER = (32, 128, 1024, 4096)  # those that pilots try in turn, until the bias is small
_GAP_SHARES = (0.2, 0.35, 0.5, 0.75, 1.0)  # the choices for the gap's part of the work
_WORK_STEP = 1.2  # the ratio between successive amounts of work that are tried for a width
AIM = 0.96  # plans aim at this share of the width, so that one round usually reaches it
_PILOT_SHARE = 1 / 4  # pilots of the gap may take this share of the work in view
SMALL_PART = 1 / 4  # an error under this share of a width or a gap is not what limits it


class SamplingOption(NamedTuple):
    """A way to spend `work` on more `fresh` and `outer` paths, and the `width` it should leave.

    With no `inner` paths, the upper bound is the plain one.
    """

    width: float
    work: float
    fresh: int
    outer: int = 0
    inner: int = 0


class _MeasuredGap(NamedTuple):
    """A measurement of the duality gap, with at most `inner` inner paths at a date.

    `inner_bias` is the part of the gap that their noise causes, and `path_std` is the gap's
    standard deviation over outer paths.
    """

    inner: int
    gap: float
    inner_bias: float
    path_std: float

    @classmethod
    def of(cls, inner: int, tally: Tally) -> _MeasuredGap:
        """Summarise a sample. Small ones tend to miss rare large gaps, so add a standard error."""
        gap, inner_bias = tally.mean.tolist()
        path_std = math.sqrt(tally.across[0, 0] / tally.n)
        stderr = path_std / math.sqrt(tally.n)
        return cls(inner, gap + stderr, min(max(inner_bias, 0), gap), path_std)

    def gap_with(self, inner: float) -> float:
        """Predict the gap with another number of inner paths, if their bias falls like 1/n."""
        return self.gap + self.inner_bias * (self.inner / inner - 1)


def _skewed_stderr(stderr: float, gap: float) -> float:
    """Return the gap's standard error, widened for its skew.

    A gap comes from a few rare paths, and a sample that has too few of them also understates its
    error. The widening is that of a Poisson count's score interval, at two standard errors.
    """
    relative = stderr / gap if gap > stderr else 1.0
    return stderr * (relative + math.hypot(1, relative))


class Bracket:
    """One fit's lower and upper bounds, which more samples can narrow.

    It starts with the fresh sample that the budget asks for.

    Attributes:
        figures: the statistics of all the fresh paths.
        sized: whether the budget fixes their number.
        training: the work that the fit took.
        spent: all the work so far, including `training`.
    """

    def __init__(self, fit: RegressionFit, allowed: Exercise, clock: Clock, budget: Budget) -> None:
        self.fit, self.exercise, self._clock, self._budget = fit, allowed, clock, budget
        self.figures = sample_figures(fit, clock, budget, fit.default_paths, "price")
        self.training = TRAINING_PASSES * fit.trained * fit.path_cost
        self.spent = self.training + self.figures.tally.n * fit.cost
        self._dates = exercise_dates(fit, allowed)
        self.sized = budget.n_paths is not None or budget.tol is not None
        self._noise = self._path_std("price")
        self._key = subkey(budget.key, Purpose.NARROWING)
        self._costs: dict[int, float] = {}  # an outer path's cost, by its most inner paths
        self._measured: _MeasuredGap | None = None
        self._gaps: dict[int, Tally] = {}
        self._inner = 0  # while it is 0, the upper bound is the plain one

    @property
    def lower(self) -> Estimate:
        return self.figures.estimate("price")

    @property
    def upper(self) -> Estimate:
        if not self._inner:
            return self.figures.estimate("upper")
        lower, tally = self.lower, self._gaps[self._inner]
        gap = tally.estimate(Gap.layout["gap"], 1.0, self._clock)
        stderr = math.hypot(lower.stderr, _skewed_stderr(gap.stderr, gap.value))
        return replace(lower, value=lower.value + gap.value, stderr=stderr)

    @property
    def width(self) -> float:
        return float(self.upper.interval()[1] - self.lower.interval()[0])

    @property
    def rule_gap(self) -> float | None:
        """The part of the gap that only a better rule could remove, or None if not measured."""
        return None if self._measured is None else self._measured.gap_with(math.inf)

    def try_nesting(self, width: float, most_work: float) -> None:
        """Measure the gap on pilots, unless the plain bound reaches the width for little more."""
        if self._dates is None or not self._noise or self.width <= width:
            return
        plain = self.plan(width, most_work)
        pilot_work = _PILOT_SHARE * (plain.work if plain.width <= width else most_work)
        if BLOCK * outer_cost(self.fit, self._dates, np.ones(len(self._dates))) > pilot_work:
            return
        outer = Outer.drawn(self.fit, self._dates, self._next_key(), 0, BLOCK, self._budget.threads)
        for inner in _INNER_CHOICES:
            counts: Floats = count_inner(outer.margins, self._noise, inner).mean(axis=0)
            self._costs[inner] = outer_cost(self.fit, self._dates, counts)
        for inner in _PILOT_INNER:
            blocks = min(pilot_work / self._costs[inner], FEWEST_PATHS) // BLOCK
            if not blocks:
                return
            self._measured = _MeasuredGap.of(inner, self._sample_gap(inner, int(blocks) * BLOCK))
            pilot_work -= blocks * BLOCK * self._costs[inner]
            if self._measured.inner_bias <= SMALL_PART * max(width, self._measured.gap):
                return

    def plan(self, width: float, most_work: float) -> SamplingOption:
        """Return the cheapest option that should reach the width, or else about the narrowest."""
        narrowest, work = min(self._plans(most_work)).width, BLOCK * self.fit.cost
        aim = AIM * width if narrowest <= width else narrowest / AIM
        while True:
            best = min(self._plans(min(work, most_work)))
            if best.width <= aim or work >= most_work:
                return best
            work *= _WORK_STEP

    def follow(self, plan: SamplingOption) -> None:
        """Draw the plan's paths, and use its kind of upper bound from now on."""
        if plan.fresh:
            more = sample_figures(self.fit, self._clock, self._exactly(plan.fresh), BLOCK, "price")
            self.figures = replace(more, tally=self.figures.tally.merged(more.tally))
            self.spent += plan.fresh * self.fit.cost
        if plan.outer:
            gaps, earlier = self._sample_gap(plan.inner, plan.outer), self._gaps.get(plan.inner)
            self._gaps[plan.inner] = earlier.merged(gaps) if earlier else gaps
            self._measured = _MeasuredGap.of(plan.inner, self._gaps[plan.inner])
        self._inner = plan.inner

    def _plans(self, work: float) -> Iterator[SamplingOption]:
        """Yield the ways to spend up to this much work: the plain bound, then nested ones."""
        noise, cost = self._path_std("price"), self.fit.cost

        def fresh(work: float) -> tuple[int, float]:
            n_fresh = 0 if self.sized else BLOCK * int(max(work, 0) / cost / BLOCK)
            return n_fresh, math.sqrt(self.figures.tally.n + n_fresh)

        n_fresh, root_n = fresh(work)
        gap = self.figures.estimate("upper").value - self.lower.value
        width = gap + NORMAL_QUANTILE * (noise + self._path_std("upper")) / root_n
        yield SamplingOption(width, n_fresh * cost, n_fresh)
        if (measured := self._measured) is None:
            return
        for inner, outer_path_cost in self._costs.items():
            n_done = self._gaps[inner].n if inner in self._gaps else 0
            for share in (0.0, *_GAP_SHARES):
                outer = whole_blocks(share * work / outer_path_cost - BLOCK, least=0)
                if n_done + outer < FEWEST_PATHS:
                    continue
                n_fresh, root_n = fresh(work - outer * outer_path_cost)
                gap = measured.gap_with(inner)
                gap_error = _skewed_stderr(measured.path_std / math.sqrt(n_done + outer), gap)
                error = noise / root_n
                width = gap + NORMAL_QUANTILE * (error + math.hypot(error, gap_error))
                needed = n_fresh * cost + outer * outer_path_cost
                yield SamplingOption(width, needed, n_fresh, outer, inner)

    def _path_std(self, name: str) -> float:
        """Return a figure's standard deviation over paths."""
        return float(self.figures.estimate(name).stderr * math.sqrt(self.figures.tally.n))

    def _next_key(self) -> int:
        self._key = subkey(self._key, Purpose.NARROWING)
        return self._key

    def _exactly(self, n_paths: int) -> Budget:
        """Return a budget for exactly this many paths, independent of all earlier ones."""
        return replace(self._budget, n_paths=n_paths, tol=None, key=self._next_key())

    def _sample_gap(self, inner: int, outer: int) -> Tally:
        assert self._dates is not None
        task = Gap(self.fit, self._dates, self._noise, inner, self._costs[inner])
        self.spent += outer * task.cost
        return sample_figures(task, self._clock, self._exactly(outer), BLOCK, "gap").tally
