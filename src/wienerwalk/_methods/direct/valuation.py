"""Samples a price and its derivatives: how much to tune, how long to go on, and when to warn."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._base.results import Estimate
from ..._core.lanes import BLOCK
from ..._graph.unroll import Unsupported
from ..._run.costs import SECOND
from ..._run.problems import Problem
from ..._run.progress import Progress
from ..._run.sampling import MOST_DEFAULT, Budget, refuse_hopeless, refuse_tol
from .allocation import UNBEGUN, next_sizes
from .designs import Design
from .ladders import PRICE, SUPPORTED, Aim, Ladder, Total

# Before any tuning: so many paths, or one block if they would take longer than this.
_FIRST_SAMPLE, _FIRST_WORK = 4 * BLOCK, 0.004 * SECOND
_FEWEST_FOR_SOBOL = 2 * BLOCK  # paths: with no more, setting the points up would outweigh them
_WORTH_TUNING = 16 * BLOCK  # paths: fewer are tuned only if they cannot support their own error
_WORTH_A_CONTEST = 12 * BLOCK  # paths of the first level, in a job that tries each coupling
_UNSUPPORTED = 4.0  # paths: a variance that comes from fewer draws a warning
_GROWTH, _BETWEEN_LOOKS = 3, 0.005 * SECOND  # of the work between two looks at the error, and more
# With `n_paths`, all the clocks may take this many times the first one's work: or the second, while
# the error exceeds that of so many independent paths. They stop at this multiple of its error.
_FINER_WORK, _FINER_ERROR = (8, 64), 1.4
_LEAST_FINER_WORK = 0.05 * SECOND  # in that second case
_GLARING = 10  # a bias this many times any sampling error warns, though the error includes it
_STUCK = 0.6  # a share of the variance: if the finest clock leaves more, paths are of no use
_PATIENCE = 30 * SECOND  # for a `tol` that a slow bias keeps out of reach
# Shares of a figure. No error is reported as less than the first, unless `tol` asks, and never as
# less than the second: rounding, roots and nudges all leave traces. By default the last is enough.
_LEAST_ERROR, _ROUNDING, _ENOUGH = 1e-7, 1e-9, 1e-6
_LAST_BITS = 8 * sys.float_info.epsilon  # of a price, which a nudge's difference magnifies


class Valuation:
    """The "price", and the "derivatives" if there is a matrix that turns those into `ratios`.

    `tol` is about the ratios if there are any, and else about the price. With no budget, it takes
    about this much `work`.
    """

    def __init__(
        self,
        problem: Problem,
        explicit: Clock | None,
        budget: Budget,
        ratios: Floats | None = None,
        work: float = SECOND,
    ) -> None:
        self._budget, self._default_work = budget, work
        self._aim = PRICE if ratios is None else Aim("derivatives", ratios)
        sobol = budget.sobol and (budget.n_paths or math.inf) > _FEWEST_FOR_SOBOL
        plain = Design.plain(problem, 0 if ratios is None else len(ratios), explicit, sobol)
        with Progress(budget.progress, budget.n_paths or _FIRST_SAMPLE) as progress:
            try:
                self._sample(plain, progress, conditions=True)
            except Unsupported:  # a finer clock is beyond what conditioning can do
                self._sample(plain, progress, conditions=False)
        if self._rests_on_rare_events():
            checks.warn(
                f"The payoff rests on rare events that {self._ladder.first.n_paths:,} paths met "
                "too seldom for its error to be believed. Take more paths, price its rare parts "
                "one by "
                'one, or use a plain horizon with points="auto", which seeks them out.'
            )

    @property
    def clock(self) -> Clock:
        return self._ladder.levels[-1].task.walks[0].compiled.clock

    def estimate(self, name: str, weights: Any = 1.0) -> Estimate:
        """Of a single column, or of `weights` times a group of them."""
        aim, ladder, design = Aim(name, np.atleast_2d(weights)), self._ladder, self._ladder.design
        value, error = ladder.total(aim).figure
        if design.points is not None and (error.any() or design.line is not None):
            least = _LEAST_ERROR * np.abs(value)
            if name == "derivatives" and (nudge := design.plan.first.nudge):
                price = np.abs(ladder.first.figure(*PRICE).value)
                least = np.maximum(least, _LAST_BITS * price / nudge * np.abs(aim.weights).sum(1))
            least = np.maximum(
                np.minimum(least, self._budget.tol or np.inf), _ROUNDING * abs(value)
            )
            error = np.maximum(error, least)
        n_paths = self._budget.n_paths or ladder.first.n_paths
        if np.ndim(weights) < 2:
            return Estimate(value.item(), error.item(), n_paths, self.clock)
        return Estimate(value, error, n_paths, self.clock)

    def _sample(self, plain: Design, progress: Progress, conditions: bool) -> None:
        budget, asked = self._budget, self._budget.n_paths
        self._ladder = ladder = Ladder(plain, budget, progress)
        cost = ladder.first.task.cost
        if asked:
            fix = "Lower n_paths, or use a coarser level or mesh."
            refuse_hopeless(asked * cost, f"n_paths={asked:.3g}", fix)
        size = asked or (_FIRST_SAMPLE if _FIRST_SAMPLE * cost <= _FIRST_WORK else BLOCK)
        work, design = self._tuned(size, conditions)
        if design is not plain:
            self._ladder = ladder = Ladder(design, budget, progress)
        ladder.grow(ladder.first, size)
        contest = work > _WORTH_A_CONTEST * ladder.first.task.cost
        for number in range(1, design.plan.fewest):
            ladder.extend(self._aim if contest and number == 1 else None)
        while not (asked and len(ladder.levels) == 1) and self._improve():
            pass

    def _tuned(self, size: int, conditions: bool) -> tuple[float, Design]:
        """The work that the job would take as it is, and its design if tuning is worth that."""
        budget, ladder = self._budget, self._ladder
        design, first, cost = ladder.design, ladder.first, ladder.first.task.cost
        work = size * cost if budget.n_paths else min(self._default_work, MOST_DEFAULT * cost)
        wanted = design.points is not None and design.first.random
        if wanted and budget.tol:
            ladder.grow(first, size)
            excess = min(float(first.figure(*self._aim).error.max()) / budget.tol, checks.LARGEST)
            work, needed = (
                size * cost * excess ** (3 / 2) * design.plan.fewest,
                design.look(budget).hides,
            )
            wanted = needed or excess > 1
            conditions &= needed or design.repays_conditioning(work)
        elif wanted and (budget.n_paths or math.inf) < _WORTH_TUNING:
            ladder.grow(first, size)
            wanted = first.support("price") < SUPPORTED or design.look(budget).hides
        return work, design.tuned(budget, work, conditions) if wanted else design

    def _improve(self) -> bool:
        """Sample some more, where the error falls fastest. False once there is no call for that."""
        budget, ladder, first = self._budget, self._ladder, self._ladder.first
        total = ladder.total(self._aim)
        k = int(total.figure.error.argmax())
        error, size = float(total.figure.error[k]), float(np.abs(total.figure.value).max())
        near = _FINER_ERROR * float(total.errors[0, k]) if budget.n_paths else 0.0
        goal = budget.tol or max(near, _ENOUGH * size)
        early = ladder.work + first.work <= self._default_work and first.n_paths < MOST_DEFAULT
        if budget.tol and budget.tol < _ROUNDING * size and (error or ladder.design.line):
            refuse_tol(budget.tol)
        if error <= goal:
            if unsure := not budget.n_paths and early and self._unsure(error, size):
                ladder.grow(first, 2 * first.n_paths)
            return unsure
        if self._gives_up(total, k, goal):
            return False

        single = Aim(self._aim.name, self._aim.weights[k : k + 1])
        outlooks = ladder.outlooks(
            single, total.errors[:, k], math.inf if budget.tol else MOST_DEFAULT
        )
        if budget.tol and not early:
            needed = ladder.work * min(error / goal, checks.LARGEST) ** (2 / outlooks[0].power)
            refuse_hopeless(needed, f"tol={goal:g}", "Raise tol, or pass n_paths.")
        room = min(_GROWTH * ladder.work + _BETWEEN_LOOKS, self._most_work(error)) - ladder.work
        prior = total.limit and total.limit.prior[k]
        sizes = next_sizes(outlooks, prior, ladder.coupled, (goal / error) ** 2, room)
        if sizes == [each.n_paths for each in outlooks]:
            if not budget.tol:
                self._warn_if_glaring(total, k, goal)
                return False
            sizes = [each.grown().n_paths for each in outlooks]
        if len(sizes) > len(ladder.levels) and sizes[-1] > UNBEGUN:
            ladder.extend()
        for level, n_paths in zip(ladder.levels, sizes, strict=False):
            ladder.grow(level, n_paths)
        return True

    def _most_work(self, error: float) -> float:
        if not self._budget.n_paths:
            return math.inf if self._budget.tol else self._default_work
        usual, most = (self._ladder.first.work * each for each in _FINER_WORK)
        poor = error > _FINER_ERROR * self._ladder.independent_error(self._aim)
        return max(most, _LEAST_FINER_WORK) if poor else usual

    def _unsure(self, error: float, size: float) -> bool:
        """Whether an error that is small enough rests on too few paths to be believed."""
        first, design = self._ladder.first, self._ladder.design
        if not error:
            return design.first.random and design.line is None
        varies = first.spread(*self._aim).max() > _ROUNDING * size
        return bool(varies and first.support(self._aim.name) < SUPPORTED)

    def _gives_up(self, total: Total, k: int, goal: float) -> bool:
        """With a warning, if the clocks' own bias keeps `tol` out of reach."""
        if total.limit is None or not self._budget.tol:
            return False
        floor, error = float(total.limit.floor[k]), float(total.figure.error[k])
        stuck = self._ladder.complete and floor > _STUCK * error**2
        slow = (
            bool(total.limit.slow[k] > 1 / 2) and self._ladder.work > _PATIENCE and error > 2 * goal
        )
        if stuck or slow:
            self._warn_of_bias(math.sqrt(floor) if stuck else error)
        return stuck or slow

    def _warn_if_glaring(self, total: Total, k: int, goal: float) -> None:
        bias = math.sqrt(total.limit.floor[k]) if total.limit else 0.0
        noise = max(self._ladder.independent_error(self._aim), total.errors[:, k].max())
        if bias > _GLARING * max(noise, _GLARING * goal):
            self._warn_of_bias(bias)

    def _warn_of_bias(self, bias: float) -> None:
        hint = " If a PathPayoff looks at dates, pass them as dates=."
        checks.warn(
            f"The clocks converge slowly: on {self.clock}, a bias of about {bias:.2g} may remain. "
            "The reported error includes that, and more paths would not remove it."
            + hint
            * self._ladder.design.problem.traits.whole_paths
        )

    def _rests_on_rare_events(self) -> bool:
        """A sample that is spread over several regions may have missed one, and needs more."""
        first, design = self._ladder.first, self._ladder.design
        regions = len(design.points.tilt.shares) - 1 if design.points else 0
        supported = first.support("price") >= (SUPPORTED if regions > 1 else _UNSUPPORTED)
        if supported or first.n_paths < BLOCK or not design.first.random:
            return not design.covers
        if design.points and not design.points.tilted and design.look(self._budget).mild:
            return False  # a hedge's reflected paths have cancelled each other
        spread, price = first.spread(*PRICE).item(), first.figure(*PRICE).value.item()
        if spread:
            return design.points is not None and spread > _ROUNDING * abs(price)
        return design.rare_part(self._budget) > _LEAST_ERROR * abs(price)
