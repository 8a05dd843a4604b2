"""Spends a budget on one design: how much to tune it, and which level gets the next paths."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from ..._base import checks
from ..._base.accounts import Declined
from ..._base.mistakes import Unsupported
from ..._core.lanes import BLOCK
from ..._run.costs import SECOND
from ..._run.progress import Progress
from ..._run.sampling import MOST_DEFAULT, Budget, refuse_hopeless, refuse_tol
from .advice import on_slow_clocks
from .allocation import UNBEGUN, next_sizes, with_no_gaps
from .conditioning import require_gaussian
from .designs import CONDITIONING, Design
from .multilevel import AMPLE_EFFECTIVE_SIZE, Multilevel, Total

# Before any tuning: so many paths, or one block if they would take longer than this.
_FIRST_SAMPLE, _FIRST_WORK = 4 * BLOCK, 0.004 * SECOND
WORTH_TUNING = 16 * BLOCK  # paths: fewer are tuned only if they cannot support their own error
_WORTH_A_CONTEST = 12 * BLOCK  # paths of the first level, in a job that tries each coupling
_GROWTH, _BETWEEN_LOOKS = 3, 0.005 * SECOND  # of the work between two looks at the error, and more
# With `n_paths`, all the clocks may take this many times the first one's work: or the second, while
# the error exceeds that of so many independent paths. They stop at this multiple of its error.
_FINER_WORK, _FINER_ERROR = (8, 64), 1.4
_FINER_FOR_MANY = 4  # in place of those two, where there are several groups
_LEAST_FINER_WORK = 0.05 * SECOND  # in that second case
_GLARING = 10  # a bias this many times any sampling error warns, though the error includes it
_STUCK = 0.6  # a share of the variance: if the finest clock leaves more, paths are of no use
_PATIENCE = 30 * SECOND  # for a `tol` that a slow bias keeps out of reach
ROUNDING = 1e-9  # of a figure: rounding, roots and nudges all leave such traces
_POLISH = 1.5  # times the work that met a `tol`, after which the other groups have had their share
_FOR_SET_UP = 0.07  # of the work and a second more: what conditioning on a finer clock may take


class Need(NamedTuple):
    """One column's figure and error, the size of its group's largest, and the error to reach."""

    name: str
    column: int
    total: Total
    error: float
    size: float
    goal: float


class Refinement:
    """Tunes a design, and samples its `multilevel`. With no budget, it takes about this much `work`.

    It uses no method that has been `declined`, and adds to those.
    """

    multilevel: Multilevel

    def __init__(self, budget: Budget, work: float, declined: Declined) -> None:
        self._budget, self._default_work, self._declined = budget, work, declined

    def run(self, plain: Design, narrowing: float = 1.0) -> None:
        """Begin afresh, with bumps that are the share `narrowing` of the study's own."""
        with Progress(self._budget.progress, self._budget.n_paths or _FIRST_SAMPLE) as progress:
            try:
                self._sample(plain, narrowing, progress)
            except Unsupported as reason:  # conditioning cannot serve a finer clock, or a bump
                self._declined.setdefault(CONDITIONING, reason)
                self._sample(plain, narrowing, progress)

    def tighten(self, tol: float) -> None:
        """Go on to a smaller error than the budget's."""
        self._settle(replace(self._budget, tol=tol))

    def _sample(self, plain: Design, narrowing: float, progress: Progress) -> None:
        budget, asked = self._budget, self._budget.n_paths
        self.multilevel = multilevel = Multilevel(plain, budget, progress)
        cost = multilevel.first.task.cost
        if asked:
            fix = "Lower n_paths, or use a coarser level or mesh."
            refuse_hopeless(asked * cost, f"n_paths={asked:.3g}", fix)
        size = asked or (_FIRST_SAMPLE if _FIRST_SAMPLE * cost <= _FIRST_WORK else BLOCK)
        work, design = self._tuned(size)
        if narrowing < 1:
            design = replace(design, plan=design.plan.narrowed(narrowing))
        if design is not plain:
            self.multilevel = multilevel = Multilevel(design, budget, progress)
        multilevel.grow(multilevel.first, size)
        contest = work > _WORTH_A_CONTEST * multilevel.first.task.cost
        for number in range(1, design.plan.fewest):
            multilevel.extend(design.study.aim if contest and number == 1 else None)
        self._settle()
        if budget.tol and len(multilevel.levels) > 1 and len(design.study.aims) > 1:
            # The finer clocks may have been enough for that group, and for no other.
            self._settle(
                replace(budget, tol=None, n_paths=multilevel.first.n_paths),
                _POLISH * multilevel.work,
            )
            self._settle()

    def _settle(self, budget: Budget | None = None, most_work: float = math.inf) -> None:
        budget = budget or self._budget
        while not (budget.n_paths and len(self.multilevel.levels) == 1) and self._improve(
            budget, most_work
        ):
            pass

    def _tuned(self, size: int) -> tuple[float, Design]:
        """The work that the job would take as it is, and its design if tuning is worth that."""
        budget, multilevel = self._budget, self.multilevel
        design, first, cost = multilevel.design, multilevel.first, multilevel.first.task.cost
        work = size * cost if budget.n_paths else min(self._default_work, MOST_DEFAULT * cost)
        wanted = design.points is not None and design.first.random
        if wanted and budget.tol:
            multilevel.grow(first, size)
            excess = min(
                float(first.figure(design.study.aim).error.max()) / budget.tol, checks.LARGEST
            )
            work, needed = (
                size * cost * excess ** (3 / 2) * design.plan.fewest,
                design.look(budget).hides,
            )
            wanted = needed or excess > 1
            if not (wanted and (needed or design.repays_conditioning(work))):
                self._decline_conditioning("tol is reached sooner without it")
        elif wanted and (budget.n_paths or math.inf) < WORTH_TUNING:
            multilevel.grow(first, size)
            wanted = (
                first.total_effective_size("price") < AMPLE_EFFECTIVE_SIZE
                or design.look(budget).hides
            )
            if not wanted:
                self._decline_conditioning(f"it is tried only from {WORTH_TUNING:,} paths up")
        return work, design.tuned(budget, work, self._declined) if wanted else design

    def _decline_conditioning(self, reason: str) -> None:
        """If the model rules it out anyway, that is the reason to give."""
        try:
            require_gaussian(self.multilevel.design.problem.description)
            self._declined[CONDITIONING] = Unsupported(reason)
        except Unsupported as obstacle:
            self._declined[CONDITIONING] = obstacle

    def _neediest(self, budget: Budget) -> Need:
        """Among the groups that fall short, the figure whose error is largest for its units."""
        study, needs = self.multilevel.design.study, []
        for name in [study.aim] if budget.tol else study.aims:
            column, total, size = self.multilevel.worst(name, budget.tol)
            error = total.figure.error.item()
            near = _FINER_ERROR * total.errors[0].item() if budget.n_paths else 0.0
            goal, units = budget.tol or max(near, study.enough * size), study.units(name)
            rank = (error > goal, error / units[column % len(units)])
            needs.append((rank, Need(name, column, total, error, size, goal)))
        return max(needs, key=lambda each: each[0])[1]

    def _improve(self, budget: Budget, most_work: float) -> bool:
        """Sample some more, where the error falls fastest. False once there is no call for that."""
        multilevel, first = self.multilevel, self.multilevel.first
        name, column, total, error, size, goal = need = self._neediest(budget)
        early = multilevel.work + first.work <= self._default_work and first.n_paths < MOST_DEFAULT
        if budget.tol and budget.tol < ROUNDING * size and (error or multilevel.design.direction):
            refuse_tol(budget.tol)
        if error <= goal:
            if unsure := not budget.n_paths and early and self._unsure(need):
                multilevel.grow(first, 2 * first.n_paths)
            return unsure
        if budget.tol and self._gives_up(need):
            return False

        most = math.inf if budget.tol else MOST_DEFAULT
        outlooks = multilevel.outlooks(name, column, total.errors[:, 0], most, budget.n_paths)
        if budget.tol and not early:
            needed = multilevel.work * min(error / goal, checks.LARGEST) ** (2 / outlooks[0].power)
            refuse_hopeless(needed, f"tol={goal:g}", "Raise tol, or pass n_paths.")
        most_work = min(most_work, self._most_work(budget, need))
        room = min(_GROWTH * multilevel.work + _BETWEEN_LOOKS, most_work) - multilevel.work
        if not multilevel.complete and multilevel.design.set_up(
            len(multilevel.levels)
        ) > _FOR_SET_UP * (most_work + SECOND):
            outlooks[-1] = outlooks[-1]._replace(most=0)
        prior = total.limit and total.limit.prior[0]
        sizes = next_sizes(outlooks, prior, multilevel.coupled, (goal / error) ** 2, room)
        if sizes == [each.n_paths for each in outlooks]:
            if not budget.tol:
                if multilevel.design.study.leads:
                    self._warn_if_glaring(need)
                return False
            sizes = [each.grown().n_paths for each in outlooks]
        if multilevel.design.study.opens:
            sizes = with_no_gaps(sizes, [each.cost for each in outlooks])
        if len(sizes) > len(multilevel.levels) and sizes[-1] > UNBEGUN:
            multilevel.extend()
        for level, n_paths in zip(multilevel.levels, sizes, strict=False):
            multilevel.grow(level, n_paths)
        return True

    def _most_work(self, budget: Budget, need: Need) -> float:
        if not budget.n_paths:
            return math.inf if budget.tol else self._default_work
        work, compiled = self.multilevel.first.work, self.multilevel.design.first
        # A long list's payoffs may be most of that, and cost no more on a finer clock.
        own = compiled.cost_of_model / compiled.cost if len(compiled.rewards) > 1 else 1.0
        usual, most = (work * (1 + (each - 1) * min(own, 1)) for each in _FINER_WORK)
        if len(self.multilevel.design.study.aims) > 1:  # one of so many would always want more
            return max(_FINER_FOR_MANY * work, _LEAST_FINER_WORK)
        poor = need.error > _FINER_ERROR * self.multilevel.independent_error(need.name)
        return max(most, _LEAST_FINER_WORK) if poor else usual

    def _unsure(self, need: Need) -> bool:
        """Whether an error that is small enough rests on too few paths to be believed."""
        first, design = self.multilevel.first, self.multilevel.design
        if not need.error:
            return design.first.random and design.direction is None and not design.study.stopped
        varies = first.path_std(need.name).max() > ROUNDING * need.size
        return bool(varies and first.total_effective_size(need.name) < AMPLE_EFFECTIVE_SIZE)

    def _gives_up(self, need: Need) -> bool:
        """With a warning, if the clocks' own bias keeps `tol` out of reach."""
        if (limit := need.total.limit) is None:
            return False
        floor, error = limit.floor.item(), need.error
        stuck = self.multilevel.complete and floor > _STUCK * error**2
        slow = (
            limit.slow.item() > 1 / 2 and self.multilevel.work > _PATIENCE and error > 2 * need.goal
        )
        if stuck or slow:
            self._warn_of_bias(math.sqrt(floor) if stuck else error)
        return stuck or slow

    def _warn_if_glaring(self, need: Need) -> None:
        bias = math.sqrt(need.total.limit.floor.item()) if need.total.limit else 0.0
        noise = max(self.multilevel.independent_error(need.name), need.total.errors.max())
        if bias > _GLARING * max(noise, _GLARING * need.goal):
            self._warn_of_bias(bias)

    def _warn_of_bias(self, bias: float) -> None:
        checks.warn(
            f"The clocks converge slowly: on {self.multilevel.clock}, a bias of about {bias:.2g} may "
            "remain. The reported error includes that, and more paths would not remove it. "
            f"{on_slow_clocks(self.multilevel.design.problem)}"
        )
