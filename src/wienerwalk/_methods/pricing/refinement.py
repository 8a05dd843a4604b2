"""The adaptive loop of multilevel Monte Carlo, which spends a budget on one design.

It begins the fewest levels that the extrapolation needs. Each round then finds the figure whose
error most needs cutting, and gives paths to the levels that cut it fastest, perhaps on a new and
finer clock. The loop ends when the error meets its goal, when the work runs out, or when bias keeps
the goal out of reach.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base import checks
from ..._core.lanes import BLOCK
from ..._run.costs import SECOND
from ..._run.sampling import MOST_DEFAULT, Budget, refuse_hopeless, refuse_tol
from .advice import on_slow_clocks
from .allocation import UNBEGUN, next_sizes, with_no_gaps
from .errors import AMPLE_EFFECTIVE_SIZE, ROUNDING
from .multilevel import Multilevel, Total
from .tuning import Tuning

# Every coupling is tried only in a job with the work of more first-level paths than this.
_WORTH_COMPARING_COUPLINGS = 12 * BLOCK
_ROUND_GROWTH = 3  # a round may multiply the work by this much before the error is looked at again
_ROUND_EXTRA_WORK = 0.005 * SECOND  # and it may add this much, so that small jobs take few rounds

# `n_paths` fixes only the first level's size. These limit the work of all the levels together.
_WORK_MULTIPLE = 8  # the usual limit, as a multiple of the first level's work
_WORK_MULTIPLE_IF_POOR = 64  # the limit while the error is well above that of independent paths
_WORK_MULTIPLE_FOR_GROUPS = 4  # the limit with several groups, one of which would always want more
_LEAST_WORK_LIMIT = 0.05 * SECOND  # neither of the last two limits is less, since this is cheap
# With `n_paths`, sampling stops at this multiple of the first level's error. An error is poor if it
# exceeds the same multiple of the error of that many independent paths.
_ERROR_MULTIPLE = 1.4

_USABLE_ERROR = 0.04  # of a price that is never negative: by default, a larger error gets more work
_WORK_MULTIPLE_IF_UNUSABLE = 16  # up to this many times the default

# The derivatives of triggers rest on the few paths near them. By default they get this many times
# the work, unless they reach a share of their size that is near the bias of smoothing.
_WORK_MULTIPLE_IF_SMOOTHED = 3
_ENOUGH_IF_SMOOTHED = 1e-3

_GLARING_BIAS = 10  # a bias this many times any sampling error warns, though the error includes it
# If the finest clock's bias is more than this share of the variance, more paths are of no use.
_STUCK_VARIANCE_SHARE = 0.6
_PATIENCE = 30 * SECOND  # the work after which a `tol` that a slow bias keeps far off is given up
# Once `tol` is met, the other groups may take the work up to this multiple of what it was.
_OTHER_GROUPS_WORK = 1.5
# Setting conditioning up on a finer clock may take this share of the work limit plus one second.
_SET_UP_SHARE = 0.07


class Need(NamedTuple):
    """The column of a group that has the largest error, and the error that it should reach.

    Attributes:
        name: the group's name.
        size: the largest magnitude among the group's figures.
        goal: the error at which sampling may stop.
    """

    name: str
    column: int
    total: Total
    error: float
    size: float
    goal: float


class Refinement:
    """The loop that samples a multilevel estimator until a budget is met.

    With neither `n_paths` nor `tol`, the budget is `default_work`.
    """

    def __init__(self, multilevel: Multilevel, budget: Budget, default_work: float) -> None:
        self.multilevel, self._budget, self._default_work = multilevel, budget, default_work

    def run(self, tuning: Tuning) -> None:
        """Begin the levels, and grow them."""
        multilevel, budget, study = self.multilevel, self._budget, tuning.design.study
        multilevel.grow(multilevel.first, tuning.first_size)
        compare_couplings = tuning.work > _WORTH_COMPARING_COUPLINGS * multilevel.first.cost
        for number in range(1, tuning.design.plan.fewest):
            multilevel.extend(study.aim if compare_couplings and number == 1 else None)
        self.settle(budget)
        if budget.tol and len(multilevel.levels) > 1 and len(study.aims) > 1:
            # The finer levels may be large enough for the group that `tol` is about, and no other.
            for_all_groups = replace(budget, tol=None, n_paths=multilevel.first.n_paths)
            self.settle(for_all_groups, _OTHER_GROUPS_WORK * multilevel.work)
            self.settle(budget)

    def settle(self, budget: Budget, most_work: float = math.inf) -> None:
        """Sample round after round, until this budget is met or `most_work` is reached."""
        if budget.n_paths and len(self.multilevel.levels) == 1:
            return
        while self._improve(budget, most_work):
            pass

    def _neediest(self, budget: Budget) -> Need:
        """Return the figure with the largest error for its units, preferring any above its goal."""
        study, needs = self.multilevel.design.study, []
        for name in [study.aim] if budget.tol else study.aims:
            column, total, size = self.multilevel.worst(name, budget.tol)
            error = total.figure.error.item()
            near_first_error = _ERROR_MULTIPLE * total.errors[0].item() if budget.n_paths else 0.0
            enough = _ENOUGH_IF_SMOOTHED if self.multilevel.design.smooths else study.enough
            goal = budget.tol or max(near_first_error, enough * size)
            units = study.units(name)
            rank = (error > goal, error / units[column % len(units)])
            needs.append((rank, Need(name, column, total, error, size, goal)))
        return max(needs, key=lambda ranked: ranked[0])[1]

    def _improve(self, budget: Budget, most_work: float) -> bool:
        """Sample one round where the error falls fastest, or return False if it is time to stop."""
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
        room = min(_ROUND_GROWTH * multilevel.work + _ROUND_EXTRA_WORK, most_work) - multilevel.work
        set_up = multilevel.design.set_up(len(multilevel.levels))
        if not multilevel.complete and set_up > _SET_UP_SHARE * (most_work + SECOND):
            outlooks[-1] = outlooks[-1]._replace(most=0)
        prior = total.limit and total.limit.prior[0]
        sizes = next_sizes(outlooks, prior, multilevel.coupled, (goal / error) ** 2, room)
        if sizes == [outlook.n_paths for outlook in outlooks]:
            if not budget.tol:
                if multilevel.design.study.leads:
                    self._warn_if_glaring(need)
                return False
            sizes = [outlook.grown().n_paths for outlook in outlooks]
        if multilevel.design.study.opens:
            sizes = with_no_gaps(sizes, [outlook.cost for outlook in outlooks])
        if len(sizes) > len(multilevel.levels) and sizes[-1] > UNBEGUN:
            multilevel.extend()
        for level, n_paths in zip(multilevel.levels, sizes, strict=False):
            multilevel.grow(level, n_paths)
        return True

    def _most_work(self, budget: Budget, need: Need) -> float:
        """Return the limit on the work of all the levels together."""
        if budget.tol:
            return math.inf
        if not budget.n_paths:
            design = self.multilevel.design
            # Any other figure may be near 0 by cancellation, and is no worse for that.
            is_rare = design.problem.traits.nonnegative and not design.study.opens
            unusable = is_rare and need.error > _USABLE_ERROR * need.size
            usual = _WORK_MULTIPLE_IF_SMOOTHED if design.smooths else 1
            return self._default_work * (_WORK_MULTIPLE_IF_UNUSABLE if unusable else usual)
        work, compiled = self.multilevel.first.work, self.multilevel.design.first
        if len(self.multilevel.design.study.aims) > 1:
            return max(_WORK_MULTIPLE_FOR_GROUPS * work, _LEAST_WORK_LIMIT)
        # A long list's payoffs may be most of that work, and cost no more on a finer clock.
        model_share = compiled.cost_of_model / compiled.cost if len(compiled.rewards) > 1 else 1.0
        poor = need.error > _ERROR_MULTIPLE * self.multilevel.independent_error(need.name)
        multiple = _WORK_MULTIPLE_IF_POOR if poor else _WORK_MULTIPLE
        limit = work * (1 + (multiple - 1) * min(model_share, 1))
        return max(limit, _LEAST_WORK_LIMIT) if poor else limit

    def _unsure(self, need: Need) -> bool:
        """Return whether an error that meets its goal rests on too few paths to be believed."""
        first, design = self.multilevel.first, self.multilevel.design
        if not need.error:
            return design.first.random and design.direction is None and not design.study.stopped
        varies = first.path_std(need.name).max() > ROUNDING * need.size
        return bool(varies and first.total_effective_size(need.name) < AMPLE_EFFECTIVE_SIZE)

    def _gives_up(self, need: Need) -> bool:
        """Return whether the clocks' bias keeps `tol` out of reach, and warn if it does."""
        if (limit := need.total.limit) is None:
            return False
        bias, error = math.sqrt(limit.bias_variance.item()), need.error
        stuck = self.multilevel.complete and bias**2 > _STUCK_VARIANCE_SHARE * error**2
        far_off = self.multilevel.work > _PATIENCE and error > 2 * need.goal
        slow = far_off and limit.slow.item() > 1 / 2
        if stuck or slow:
            self._warn_of_bias(bias if stuck else error)
        return stuck or slow

    def _warn_if_glaring(self, need: Need) -> None:
        bias = math.sqrt(need.total.limit.bias_variance.item()) if need.total.limit else 0.0
        multilevel, design = self.multilevel, self.multilevel.design
        rounding = np.max(design.study.least_error(need.name, design, multilevel.first))
        noise = max(multilevel.independent_error(need.name), need.total.errors.max(), rounding)
        if bias > _GLARING_BIAS * max(noise, _GLARING_BIAS * need.goal):
            self._warn_of_bias(bias)

    def _warn_of_bias(self, bias: float) -> None:
        checks.warn(
            f"The clocks converge slowly: on {self.multilevel.clock}, a bias of about {bias:.2g} "
            "may remain. The reported error includes that, and more paths would not remove it. "
            f"{on_slow_clocks(self.multilevel.design.problem)}"
        )
