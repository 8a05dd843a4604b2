"""Samples a price and its derivatives, on as many clocks as their error needs.

The first clock is coarse, and takes most of the paths. Each later one is twice as fine, and samples
only the change from the one before, on the same noise (Giles, 2008). Each round spends where the
error falls fastest for the work.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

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
from .allocation import UNBEGUN, Outlook, next_sizes
from .designs import Coupling, Design
from .extrapolation import Limit, extrapolate
from .levels import Figure, Level, whole_nets

_ONE = np.ones((1, 1))
# Before any tuning: so many paths, or one block if they would take longer than this.
_FIRST_SAMPLE, _FIRST_WORK = (
    4 * BLOCK,
    0.004 * SECOND,
)
_FEWEST_FOR_SOBOL = 2 * BLOCK  # paths: with no more, setting the points up would outweigh them
_WORTH_TUNING = 16 * BLOCK  # paths: fewer are tuned only if they cannot support their own error
# An error is believed once it comes from this many paths. With fewer than the second, it warns.
_SUPPORTED, _UNSUPPORTED = 30.0, 4.0
_WORTH_A_CONTEST = 12  # blocks of the first level
_GROWTH, _BETWEEN_LOOKS = 3, 0.005 * SECOND  # of the work between two looks at the error, and more
_STUCK = 0.6  # a share of the variance: if the finest clock leaves more, paths are of no use
# Levels that stand alone need about this share of the work of coupled ones that are as noisy, since
# their errors do not add up from clock to clock.
_ALONE = 1 / 4
# With `n_paths`, all the clocks may take this many times the first one's work: or the second, while
# the error exceeds that of so many independent paths. They stop at this multiple of its error.
_FINER_WORK, _FINER_ERROR = (8, 64), 1.4
_LEAST_FINER_WORK = 0.05 * SECOND  # in that second case
_GLARING = 10  # a bias this many times that error draws a warning, though the error includes it
_PATIENCE = 30 * SECOND  # for a `tol` that a slow bias keeps out of reach
# Shares of a figure. No error is reported as less than the first, unless `tol` asks, and never as
# less than the second: rounding, roots and nudges all leave traces. By default the last is enough.
_LEAST_ERROR, _ROUNDING, _ENOUGH = 1e-7, 1e-9, 1e-6


class Total(NamedTuple):
    """A figure, and the error of each level's part in it, along a first axis."""

    figure: Figure
    errors: Floats
    limit: Limit | None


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
        self._headline = ("price", _ONE) if ratios is None else ("derivatives", ratios)
        sobol = budget.sobol and (budget.n_paths or math.inf) > _FEWEST_FOR_SOBOL
        plain = Design.plain(problem, 0 if ratios is None else len(ratios), explicit, sobol)
        with Progress(budget.progress, budget.n_paths or _FIRST_SAMPLE) as self._progress:
            try:
                self._begin(plain, conditions=True)
                self._refine()
            except Unsupported:  # a finer clock is beyond what conditioning can do
                self._begin(plain, conditions=False)
                self._refine()
        self._warn_of_tails()

    @property
    def clock(self) -> Clock:
        return self._levels[-1].task.walks[0].compiled.clock

    def estimate(self, name: str, weights: Any = 1.0) -> Estimate:
        """Of a single column, or of `weights` times a group of them."""
        value, error = self._total(name, np.atleast_2d(weights)).figure
        if self._design.points is not None and (error.any() or self._design.line is not None):
            least = np.minimum(_LEAST_ERROR * np.abs(value), self._budget.tol or np.inf)
            error = np.maximum(error, np.maximum(least, _ROUNDING * np.abs(value)))
        n_paths = self._budget.n_paths or self._levels[0].n_paths
        if np.ndim(weights) < 2:
            return Estimate(value.item(), error.item(), n_paths, self.clock)
        return Estimate(value, error, n_paths, self.clock)

    def _total(self, name: str, weights: Floats) -> Total:
        first, *later = self._levels
        own = first.figure(name, weights)
        if (
            name == "derivatives"
            and self._design.points
            and not self._design.line
            and own.error.any()
        ):
            # A kink that no path has reached could take the whole of a path's derivative.
            own = first.figure(name, weights, np.abs(own.value))
        if not later:
            return Total(own, own.error[None], None)
        # A jump that no path has met between two clocks may still be there.
        least = first.spread(name, weights) if self._design.first.jumps else 0.0
        figures = [own, *(level.figure(name, weights, least) for level in later)]
        (values, errors), plan = np.swapaxes(figures, 0, 1), self._design.plan
        assert plan.bias is not None
        limit = extrapolate(plan.bias, plan.sizes(len(figures)), values, errors, self._coupled)
        return Total(Figure(limit.value, np.sqrt(limit.variance)), errors, limit)

    @property
    def _coupled(self) -> bool:
        return self._coupling is not Coupling.NONE

    def _grow(self, level: Level, n_paths: float) -> None:
        size = int(n_paths) if level.task.points is None else whole_nets(n_paths)
        self._progress.total = max(self._progress.total, self._progress.done + size - level.n_paths)
        level.grow(size, self._budget, self._progress)

    def _begin(self, design: Design, conditions: bool) -> None:
        """Sample the first level, on a tuned design unless the job is too small for that."""
        budget, self._design, self._coupling = self._budget, design, Coupling.PLAIN
        first, asked = design.level(0, budget.key), budget.n_paths
        cost = first.task.cost
        if asked:
            fix = "Lower n_paths, or use a coarser level or mesh."
            refuse_hopeless(asked * cost, f"n_paths={asked:.3g}", fix)
        size = asked or (_FIRST_SAMPLE if _FIRST_SAMPLE * cost <= _FIRST_WORK else BLOCK)
        work = asked * cost if asked else min(self._default_work, MOST_DEFAULT * cost)
        if design.points is not None and design.first.random:
            if budget.tol:
                self._grow(first, size)
                excess = float(first.figure(*self._headline).error.max()) / budget.tol
                work = size * cost * min(excess, checks.LARGEST) ** (3 / 2) * design.plan.fewest
                needed = design.look(budget).hides
                wanted, conditions = (
                    excess > 1,
                    conditions and (needed or design.repays_conditioning(work)),
                )
            elif not (wanted := (asked or math.inf) >= _WORTH_TUNING):
                self._grow(first, size)
                needed = first.support("price") < _SUPPORTED
            if wanted or needed:
                self._design = design.tuned(budget, work, conditions)
        self._expected = work
        if self._design is not design:
            first = self._design.level(0, budget.key)
        self._grow(first, size)
        self._levels = [first]
        while len(self._levels) < self._design.plan.fewest:
            self._add_level()

    def _add_level(self) -> None:
        """The second level tries each coupling, if the job is large enough, and keeps the best."""
        number, design, budget = len(self._levels), self._design, self._budget
        contest = (
            number == 1 and self._expected > _WORTH_A_CONTEST * BLOCK * self._levels[0].task.cost
        )
        kinds = design.couplings if contest else [self._coupling]
        levels = {kind: design.level(number, budget.key, kind) for kind in kinds}
        for kind, level in levels.items():
            level.like = self._levels[0] if kind is Coupling.NONE else None
            self._grow(level, BLOCK)

        def effort(kind: Coupling) -> float:
            error = float(levels[kind].figure(*self._headline).error.max())
            return error * math.sqrt(
                levels[kind].task.cost * (_ALONE if kind is Coupling.NONE else 1)
            )

        self._coupling = min(kinds, key=effort) if len(kinds) > 1 else kinds[0]
        self._levels.append(levels[self._coupling])

    @property
    def _work(self) -> float:
        return sum(level.work for level in self._levels)

    def _refine(self) -> None:
        budget, first = self._budget, self._levels[0]
        if budget.n_paths and len(self._levels) == 1:
            return
        while True:
            total = self._total(*self._headline)
            k = int(total.figure.error.argmax())
            error, size = float(total.figure.error[k]), float(np.abs(total.figure.value).max())
            near = _FINER_ERROR * float(total.errors[0, k]) if budget.n_paths else 0.0
            goal = budget.tol or max(near, _ENOUGH * size)
            within_default = (
                self._work + first.work <= self._default_work and first.n_paths < MOST_DEFAULT
            )
            if budget.tol and budget.tol < _ROUNDING * size and (error or self._design.line):
                refuse_tol(budget.tol)
            if error <= goal:
                if budget.n_paths or not (within_default and self._unsure(error, size)):
                    return
                self._grow(first, 2 * first.n_paths)
                continue
            if total.limit is not None and self._gives_up(total.limit, k, error, goal):
                return
            outlooks = self._outlooks(total, k)
            if budget.tol and not within_default:
                needed = self._work * min(error / goal, checks.LARGEST) ** (2 / outlooks[0].power)
                refuse_hopeless(needed, f"tol={goal:g}", "Raise tol, or pass n_paths.")
            room = min(_GROWTH * self._work + _BETWEEN_LOOKS, self._most_work(error)) - self._work
            prior = total.limit and total.limit.prior[k]
            sizes = next_sizes(outlooks, prior, self._coupled, (goal / error) ** 2, room)
            if sizes == [each.n_paths for each in outlooks]:
                if not budget.tol:
                    floor = math.sqrt(total.limit.floor[k]) if total.limit else 0.0
                    if floor > _GLARING * max(
                        self._independent, total.errors[:, k].max(), _GLARING * goal
                    ):
                        self._warn_of_bias(floor)
                    return
                sizes = [each.grown().n_paths for each in outlooks]
            if sizes[-1] > UNBEGUN and len(sizes) > len(self._levels):
                self._add_level()
            for level, n_paths in zip(self._levels, sizes, strict=False):
                self._grow(level, n_paths)

    @property
    def _independent(self) -> float:
        """The error of as many independent paths, on the first clock alone."""
        first = self._levels[0]
        return float(first.spread(*self._headline).max()) / math.sqrt(first.n_paths)

    def _most_work(self, error: float) -> float:
        if not self._budget.n_paths:
            return math.inf if self._budget.tol else self._default_work
        usual, most = (self._levels[0].work * each for each in _FINER_WORK)
        return max(most, _LEAST_FINER_WORK) if error > _FINER_ERROR * self._independent else usual

    def _unsure(self, error: float, size: float) -> bool:
        """Whether an error that is small enough rests on too few paths to be believed."""
        first = self._levels[0]
        if not error:
            return self._design.first.random and self._design.line is None
        varies = first.spread(*self._headline).max() > _ROUNDING * size
        return bool(varies and first.support(self._headline[0]) < _SUPPORTED)

    def _outlooks(self, total: Total, k: int) -> list[Outlook]:
        """For the k-th figure: of each level, and of one more if there can be another."""
        (name, weights), budget = self._headline, self._budget
        most = math.inf if budget.tol else MOST_DEFAULT
        found = [
            level.outlook(name, weights[k : k + 1], float(error), most)
            for level, error in zip(self._levels, total.errors[:, k], strict=True)
        ]
        found[0] = found[0]._replace(most=budget.n_paths or most)
        if len(found) < self._design.plan.most:
            variance = min(each.variance * each.n_paths for each in found[1:][-2:]) / UNBEGUN
            cost = found[-1].cost * (2 if self._design.plan.steps else 1)
            found.append(Outlook(UNBEGUN, variance, 1.0, cost, most))
        return found

    def _gives_up(self, limit: Limit, k: int, error: float, goal: float) -> bool:
        """With a warning, if the clocks' own bias keeps the error up."""
        stuck = (
            self._budget.tol
            and len(self._levels) == self._design.plan.most
            and limit.floor[k] > _STUCK * error**2
        )
        slow = limit.slow[k] > 1 / 2 and self._work > _PATIENCE and error > 2 * goal
        if stuck or slow:
            self._warn_of_bias(math.sqrt(limit.floor[k]) if stuck else error)
        return bool(stuck or slow)

    def _warn_of_bias(self, bias: float) -> None:
        hint = (
            " If a PathPayoff looks at dates, pass them as dates=."
            * self._design.problem.traits.whole_paths
        )
        checks.warn(
            f"The clocks converge slowly: on {self.clock}, a bias of about {bias:.2g} may remain. "
            f"The reported error includes that, and more paths would not remove it.{hint}"
        )

    def _warn_of_tails(self) -> None:
        first, design = self._levels[0], self._design
        if (
            first.n_paths < BLOCK
            or not design.first.random
            or first.support("price") >= _UNSUPPORTED
        ):
            return
        spread, price = first.spread("price", _ONE).item(), first.figure("price", _ONE).value.item()
        if not spread:
            doubtful = design.can_vary(self._budget)
        else:
            doubtful = design.points is not None and spread > _ROUNDING * abs(price)
        if doubtful:
            checks.warn(
                f"The payoff varied on too few of {first.n_paths:,} paths for its error to be "
                "believed: it rests on rare events. Take more paths, or use a plain horizon with "
                'points="auto", which seeks those out.'
            )
