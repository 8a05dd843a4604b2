"""Samples a price and its derivatives: how much to tune, how long to go on, and when to warn."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base import checks
from ..._base.accounts import Declined, indented, not_used
from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._base.mistakes import FailedCheck, Unsupported
from ..._base.results import Estimate
from ..._base.streams import Purpose, subkey
from ..._core.lanes import BLOCK
from ..._models.roughness import Roughness
from ..._run.costs import SECOND
from ..._run.problems import Problem
from ..._run.progress import Progress
from ..._run.sampling import MOST_DEFAULT, Budget, refuse_hopeless, refuse_tol
from .accounts import error_line, method_lines, why_no_points
from .allocation import UNBEGUN, next_sizes, with_no_gaps
from .designs import CONDITIONING, Design
from .extrapolation import stalled_changes
from .ladders import SUPPORTED, Ladder, Total
from .levels import Figure
from .studies import Study
from .tracked import ADJOINT
from .verification import (
    NARROWER,
    Allowances,
    effects_of_roughness,
    gaps_to_a_finer_clock,
    gaps_to_smaller_bumps,
    roughness_of,
)

# Before any tuning: so many paths, or one block if they would take longer than this.
_FIRST_SAMPLE, _FIRST_WORK = 4 * BLOCK, 0.004 * SECOND
_FEWEST_FOR_SOBOL = 2 * BLOCK  # paths: with no more, setting the points up would outweigh them
_WORTH_TUNING = 16 * BLOCK  # paths: fewer are tuned only if they cannot support their own error
_WORTH_A_CONTEST = 12 * BLOCK  # paths of the first level, in a job that tries each coupling
_UNSUPPORTED = 4.0  # paths: a variance that comes from fewer draws a warning
_MOST_NARROWINGS = 2  # of bumps that fail their check
_GROWTH, _BETWEEN_LOOKS = 3, 0.005 * SECOND  # of the work between two looks at the error, and more
# With `n_paths`, all the clocks may take this many times the first one's work: or the second, while
# the error exceeds that of so many independent paths. They stop at this multiple of its error.
_FINER_WORK, _FINER_ERROR = (8, 64), 1.4
_FINER_FOR_MANY = 4  # in place of those two, where there are several groups
_LEAST_FINER_WORK = 0.05 * SECOND  # in that second case
_GLARING = 10  # a bias this many times any sampling error warns, though the error includes it
_STUCK = 0.6  # a share of the variance: if the finest clock leaves more, paths are of no use
_PATIENCE = 30 * SECOND  # for a `tol` that a slow bias keeps out of reach
# Shares of a figure. No error is reported as less than the first, unless `tol` asks, and never as
# less than the second: rounding, roots and nudges all leave traces.
_LEAST_ERROR, _ROUNDING = 1e-7, 1e-9
_POLISH = 1.5  # times the work that met a `tol`, after which the other groups have had their share
_FOR_SET_UP = 0.07  # of the work and a second more: what conditioning on a finer clock may take
# In a list, a payoff is valued apart if its variance comes from fewer paths than this, or if the
# far paths of a pilot show this many times its spread. That takes this share of the work.
_SHARED_SUPPORT, _HIDDEN, _APART = 8.0, 3.0, 1 / 4


class Need(NamedTuple):
    """One column's figure and error, the size of its group's largest, and the error to reach."""

    name: str
    column: int
    total: Total
    error: float
    size: float
    goal: float


class Valuation:
    """The groups of figures that a study samples. With no budget, it takes about this much `work`.

    Those of a list's payoffs that rest on rare events are valued again, apart from the others.
    """

    def __init__(
        self,
        problem: Problem,
        explicit: Clock | None,
        budget: Budget,
        study: Study | None = None,
        work: float = SECOND,
    ) -> None:
        study = study or Study()
        self._budget, self._default_work, self._aim = budget, work, study.aim
        self._apart: list[tuple[list[int], Valuation]] = []
        self._declined: Declined = {}
        self._checked: list[str] = []
        self._allowances: Allowances = {}
        self._narrowing = 1.0  # of the study's own bumps
        sobol = budget.sobol and (budget.n_paths or math.inf) > _FEWEST_FOR_SOBOL
        self._run_checked(Design.plain(problem, study, explicit, sobol))
        if study.stopped:
            return
        self._check_clocks()
        rare = self._rare_entries()
        if len(problem.entries) > 1 and self._ladder.design.points and rare:
            self._value_apart(rare, study)
        elif rare:
            self._warn_of_rare_events(rare)

    @property
    def clock(self) -> Clock:
        design = self._ladder.design
        return design.problem.joined(design.plan.resolution(len(self._ladder.levels) - 1).clock)

    @property
    def work(self) -> float:
        return self._ladder.work

    @property
    def groups(self) -> list[str]:
        """Those that it has for every payoff, besides the price."""
        own = self._ladder.design.study.sizes
        return [name for name in own if all(name in each.groups for _, each in self._apart)]

    def estimate(self, name: str, shape: tuple[int, ...] = ()) -> Estimate:
        """In this shape for each payoff."""
        shape = self._ladder.design.problem.shape + shape
        value, error = (each.reshape(shape)[()] for each in self._figure(name))
        return Estimate(
            value, error, self._budget.n_paths or self._ladder.first.n_paths, self.clock
        )

    def _figure(self, name: str) -> Figure:
        """With a row for each payoff."""
        ladder, design = self._ladder, self._ladder.design
        value, error = ladder.total(name).figure
        least = design.study.least_error(name, design, ladder.first)
        if design.points is not None:
            sampled = error.reshape(len(design.problem.entries), -1).any(axis=1) | bool(design.line)
            least = np.maximum(_LEAST_ERROR * np.abs(value), least)
            if self._budget.tol and name in ("price", self._aim):
                least = np.maximum(np.minimum(least, self._budget.tol), _ROUNDING * abs(value))
            error = np.maximum(error, least * np.repeat(sampled, len(value) // np.size(sampled)))
        elif design.study.opens and not design.study.reflected:
            error = np.maximum(error, np.minimum(least, self._budget.tol or np.inf))
        error = np.hypot(error, self._allowances.get(name, 0.0))
        found = np.array([value, error]).reshape(2, len(design.problem.entries), -1)
        for numbers, valuation in self._apart:
            found[:, numbers] = valuation._figure(name)  # noqa: SLF001
        return Figure(*found)

    def account(self, names: Mapping[str, str]) -> list[str]:
        """Return the lines that explain it. `names` has the user's name for each group to show."""
        ladder, lines = self._ladder, []
        for group, name in names.items():
            bias = np.hypot(ladder.bias(group), self._allowances.get(group, 0.0))
            lines.append(error_line(name, self._figure(group).error.ravel(), bias))
        declined = why_no_points(ladder.design, self._budget) | self._declined
        lines = [*method_lines(ladder), *lines, *self._checked]
        lines += not_used(declined | ladder.design.study.declined)
        for numbers, valuation in self._apart:
            lines.append(f"The payoffs {checks.brief(numbers)} rest on rare events, so for them:")
            lines += indented(valuation.account(names))
        return lines

    def _run_checked(self, plain: Design) -> None:
        """Sample, and again by a plainer route if the derivatives' own fails its check."""
        try:
            self._run(plain)
            self._check_adjoint()
        except (checks.NotFinite, Unsupported) as fault:
            if not self._ladder.design.study.sweeps:
                raise
            overflow = Unsupported("a slope is infinite on some path, where the payoff is not")
            reason = fault if isinstance(fault, Unsupported) else overflow
            study = replace(plain.study, may_sweep=False, sweeps=False, declined={ADJOINT: reason})
            self._run(
                plain := Design.plain(plain.problem, study, plain.explicit, bool(plain.points))
            )
        if not self._ladder.design.plan.shrinks:
            return
        for attempt in range(_MOST_NARROWINGS + 1):
            self._allowances = gaps_to_smaller_bumps(self._ladder, self._budget.key)
            if not any(gaps.any() for gaps in self._allowances.values()):
                self._checked.append(f"Checked: the bumps, against ones {NARROWER} times smaller.")
                return
            reason = FailedCheck("much smaller ones gave other derivatives")
            self._declined["the usual size of bump"] = reason
            if attempt < _MOST_NARROWINGS:
                self._narrowing /= NARROWER
                self._run(plain)
        checks.warn(
            "The derivatives go on changing as their bumps shrink, so the value may kink or jump "
            "at this very point. The errors include the last change. Move the spots a little, to "
            "see whether the figures hold."
        )

    def _check_adjoint(self) -> None:
        first, design, budget = self._ladder.first, self._ladder.design, self._budget
        if design.study.sweeps and design.problem.description.order:
            wild = any(0 < first.support(name) < _UNSUPPORTED for name in design.study.sizes)
            if wild and first.support("price") >= SUPPORTED:
                raise Unsupported("a few paths carry all of its derivatives' variance")
        if design.study.checked_adjoint(design, subkey(budget.key, Purpose.CHECK), budget.threads):
            self._checked.append("Checked: the adjoint, against a difference on the same paths.")

    def _check_clocks(self) -> None:
        """Widen the errors, or warn, for a bias that extrapolation cannot remove."""
        ladder, problem, key = self._ladder, self._ladder.design.problem, self._budget.key
        if not ladder.design.plan.steps:
            return
        to_come = stalled_changes(*ladder.changes("price"))
        self._allow("price", to_come)
        if ladder.design.study.leads and to_come.any():
            checks.warn(
                f"The price barely settles: up to {self.clock}, each finer clock moves it nearly "
                f"as much as the last did, so its error may be too small. {_advice(problem)}"
            )
        if problem.traits.whole_paths and problem.traits.nodes_only and ladder.design.study.leads:
            gaps = gaps_to_a_finer_clock(ladder, key)
            self._allow("price", gaps)
            if gaps.any():
                checks.warn(
                    f"A far finer clock than {self.clock} moves the price by {gaps.max():.2g}, so "
                    f"the payoff sees something between its nodes. {_advice(problem)}"
                )
        if rough := roughness_of(ladder):
            self._allow_for_roughness(rough)

    def _allow(self, name: str, errors: Floats) -> None:
        self._allowances[name] = np.hypot(self._allowances.get(name, 0.0), errors)

    def _allow_for_roughness(self, rough: Roughness) -> None:
        before = self._figure(self._aim).error.max()
        for name, effects in effects_of_roughness(self._ladder, rough, self._budget.key).items():
            self._allow(name, effects)
        self._checked.append(f"The bias allows for this: {rough}.")
        error, tol = self._figure(self._aim).error.max(), self._budget.tol
        missed = tol is not None and before <= tol < error
        if self._ladder.design.study.leads and (missed or rough.is_glaring):
            rough.warn()

    def _run(self, plain: Design) -> None:
        with Progress(self._budget.progress, self._budget.n_paths or _FIRST_SAMPLE) as progress:
            try:
                self._sample(plain, progress)
            except Unsupported as reason:  # conditioning cannot serve a finer clock, or a bump
                self._declined[CONDITIONING] = reason
                self._sample(plain, progress)

    def _sample(self, plain: Design, progress: Progress) -> None:
        budget, asked = self._budget, self._budget.n_paths
        self._ladder = ladder = Ladder(plain, budget, progress)
        cost = ladder.first.task.cost
        if asked:
            fix = "Lower n_paths, or use a coarser level or mesh."
            refuse_hopeless(asked * cost, f"n_paths={asked:.3g}", fix)
        size = asked or (_FIRST_SAMPLE if _FIRST_SAMPLE * cost <= _FIRST_WORK else BLOCK)
        work, design = self._tuned(size)
        if self._narrowing < 1:
            design = replace(design, plan=design.plan.narrowed(self._narrowing))
        if design is not plain:
            self._ladder = ladder = Ladder(design, budget, progress)
        ladder.grow(ladder.first, size)
        contest = work > _WORTH_A_CONTEST * ladder.first.task.cost
        for number in range(1, design.plan.fewest):
            ladder.extend(self._aim if contest and number == 1 else None)
        self._settle()
        if budget.tol and len(ladder.levels) > 1 and len(design.study.aims) > 1:
            # The finer clocks may have been enough for that group, and for no other.
            self._settle(
                replace(budget, tol=None, n_paths=ladder.first.n_paths), _POLISH * ladder.work
            )
            self._settle()

    def _settle(self, budget: Budget | None = None, most_work: float = math.inf) -> None:
        budget = budget or self._budget
        while not (budget.n_paths and len(self._ladder.levels) == 1) and self._improve(
            budget, most_work
        ):
            pass

    def _tuned(self, size: int) -> tuple[float, Design]:
        """The work that the job would take as it is, and its design if tuning is worth that."""
        budget, ladder = self._budget, self._ladder
        design, first, cost = ladder.design, ladder.first, ladder.first.task.cost
        work = size * cost if budget.n_paths else min(self._default_work, MOST_DEFAULT * cost)
        wanted = design.points is not None and design.first.random
        if wanted and budget.tol:
            ladder.grow(first, size)
            excess = min(float(first.figure(self._aim).error.max()) / budget.tol, checks.LARGEST)
            work, needed = (
                size * cost * excess ** (3 / 2) * design.plan.fewest,
                design.look(budget).hides,
            )
            wanted = needed or excess > 1
            if not (wanted and (needed or design.repays_conditioning(work))):
                self._declined[CONDITIONING] = Unsupported("tol is reached sooner without it")
        elif wanted and (budget.n_paths or math.inf) < _WORTH_TUNING:
            ladder.grow(first, size)
            wanted = first.support("price") < SUPPORTED or design.look(budget).hides
            if not wanted:
                self._declined[CONDITIONING] = Unsupported(f"n_paths is under {_WORTH_TUNING:,}")
        return work, design.tuned(budget, work, self._declined) if wanted else design

    def _neediest(self, budget: Budget) -> Need:
        """Among the groups that fall short, the figure whose error is largest for its units."""
        study, needs = self._ladder.design.study, []
        for name in [study.aim] if budget.tol else study.aims:
            column, total, size = self._ladder.worst(name, budget.tol)
            error = total.figure.error.item()
            near = _FINER_ERROR * total.errors[0].item() if budget.n_paths else 0.0
            goal, units = budget.tol or max(near, study.enough * size), study.units(name)
            rank = (error > goal, error / units[column % len(units)])
            needs.append((rank, Need(name, column, total, error, size, goal)))
        return max(needs, key=lambda each: each[0])[1]

    def _improve(self, budget: Budget, most_work: float) -> bool:
        """Sample some more, where the error falls fastest. False once there is no call for that."""
        ladder, first = self._ladder, self._ladder.first
        name, column, total, error, size, goal = need = self._neediest(budget)
        early = ladder.work + first.work <= self._default_work and first.n_paths < MOST_DEFAULT
        if budget.tol and budget.tol < _ROUNDING * size and (error or ladder.design.line):
            refuse_tol(budget.tol)
        if error <= goal:
            if unsure := not budget.n_paths and early and self._unsure(need):
                ladder.grow(first, 2 * first.n_paths)
            return unsure
        if budget.tol and self._gives_up(need):
            return False

        most = math.inf if budget.tol else MOST_DEFAULT
        outlooks = ladder.outlooks(name, column, total.errors[:, 0], most, budget.n_paths)
        if budget.tol and not early:
            needed = ladder.work * min(error / goal, checks.LARGEST) ** (2 / outlooks[0].power)
            refuse_hopeless(needed, f"tol={goal:g}", "Raise tol, or pass n_paths.")
        most_work = min(most_work, self._most_work(budget, need))
        room = min(_GROWTH * ladder.work + _BETWEEN_LOOKS, most_work) - ladder.work
        if not ladder.complete and ladder.design.set_up(len(ladder.levels)) > _FOR_SET_UP * (
            most_work + SECOND
        ):
            outlooks[-1] = outlooks[-1]._replace(most=0)
        prior = total.limit and total.limit.prior[0]
        sizes = next_sizes(outlooks, prior, ladder.coupled, (goal / error) ** 2, room)
        if sizes == [each.n_paths for each in outlooks]:
            if not budget.tol:
                if ladder.design.study.leads:
                    self._warn_if_glaring(need)
                return False
            sizes = [each.grown().n_paths for each in outlooks]
        if ladder.design.study.opens:
            sizes = with_no_gaps(sizes, [each.cost for each in outlooks])
        if len(sizes) > len(ladder.levels) and sizes[-1] > UNBEGUN:
            ladder.extend()
        for level, n_paths in zip(ladder.levels, sizes, strict=False):
            ladder.grow(level, n_paths)
        return True

    def _most_work(self, budget: Budget, need: Need) -> float:
        if not budget.n_paths:
            return math.inf if budget.tol else self._default_work
        work, compiled = self._ladder.first.work, self._ladder.design.first
        # A long list's payoffs may be most of that, and cost no more on a finer clock.
        own = compiled.cost_of_model / compiled.cost if len(compiled.rewards) > 1 else 1.0
        usual, most = (work * (1 + (each - 1) * min(own, 1)) for each in _FINER_WORK)
        if len(self._ladder.design.study.aims) > 1:  # one of so many would always want more
            return max(_FINER_FOR_MANY * work, _LEAST_FINER_WORK)
        poor = need.error > _FINER_ERROR * self._ladder.independent_error(need.name)
        return max(most, _LEAST_FINER_WORK) if poor else usual

    def _unsure(self, need: Need) -> bool:
        """Whether an error that is small enough rests on too few paths to be believed."""
        first, design = self._ladder.first, self._ladder.design
        if not need.error:
            return design.first.random and design.line is None and not design.study.stopped
        varies = first.spread(need.name).max() > _ROUNDING * need.size
        return bool(varies and first.support(need.name) < SUPPORTED)

    def _gives_up(self, need: Need) -> bool:
        """With a warning, if the clocks' own bias keeps `tol` out of reach."""
        if (limit := need.total.limit) is None:
            return False
        floor, error = limit.floor.item(), need.error
        stuck = self._ladder.complete and floor > _STUCK * error**2
        slow = limit.slow.item() > 1 / 2 and self._ladder.work > _PATIENCE and error > 2 * need.goal
        if stuck or slow:
            self._warn_of_bias(math.sqrt(floor) if stuck else error)
        return stuck or slow

    def _warn_if_glaring(self, need: Need) -> None:
        bias = math.sqrt(need.total.limit.floor.item()) if need.total.limit else 0.0
        noise = max(self._ladder.independent_error(need.name), need.total.errors.max())
        if bias > _GLARING * max(noise, _GLARING * need.goal):
            self._warn_of_bias(bias)

    def _warn_of_bias(self, bias: float) -> None:
        checks.warn(
            f"The clocks converge slowly: on {self.clock}, a bias of about {bias:.2g} may remain. "
            "The reported error includes that, and more paths would not remove it. "
            f"{_advice(self._ladder.design.problem)}"
        )

    def _rare_entries(self) -> list[int]:
        """The payoffs whose errors rest on too few paths."""
        first, design = self._ladder.first, self._ladder.design
        if first.n_paths < BLOCK or not design.first.random or not design.covers:
            return [*design.problem.numbers] * (not design.covers)
        listed, points = len(design.problem.entries) > 1, design.points
        # A sample that is spread over several regions may have missed one, and needs more.
        regions = len(points.tilt.shares) - 1 if points else 0
        needed = (
            SUPPORTED if regions > 1 else _SHARED_SUPPORT if listed and points else _UNSUPPORTED
        )
        few = first.supports("price") < needed
        spreads, prices = first.spread("price"), np.abs(first.figure("price").value)
        if points and listed:
            look = design.look(self._budget)
            # A shift narrows the spread of what it is for. If that was all of a payoff, it is seen.
            few |= ~(look.far_spreads <= _HIDDEN * spreads) & ((look.spreads > 0) | (not regions))
        elif few.any() and points and not points.tilted and design.look(self._budget).mild:
            return []  # a hedge's reflected paths have cancelled each other
        rare = few & (spreads > _ROUNDING * prices) & (points is not None)
        still = np.flatnonzero(few & (spreads == 0) & (not (listed and design.line))).tolist()
        if still and design.rare_part(self._budget, still) > _LEAST_ERROR * prices[still].min():
            rare[still] = True
        return np.flatnonzero(rare).tolist()

    def _value_apart(self, numbers: list[int], study: Study) -> None:
        design, budget = self._ladder.design, self._budget
        if budget.n_paths:
            fewer = max(int(_APART * budget.n_paths), min(budget.n_paths, _WORTH_TUNING))
            budget = replace(budget, n_paths=fewer)
        half = len(numbers) // 2 if len(numbers) == len(design.problem.entries) else 0
        for group in filter(None, (numbers[:half], numbers[half:])):
            problem, work = design.problem.only(group), _APART * self._default_work
            self._apart.append((group, Valuation(problem, design.explicit, budget, study, work)))

    def _warn_of_rare_events(self, numbers: list[int]) -> None:
        problem = self._ladder.design.problem
        named = checks.brief([problem.entries[k] for k in numbers])[1:-1] if problem.shape else ""
        checks.warn(
            f"The payoff {named + ' ' * bool(named)}rests on rare events that "
            f"{self._ladder.first.n_paths:,} paths met too seldom for its error to be believed. "
            f"{self._advice_on_rare_events()}"
        )

    def _advice_on_rare_events(self) -> str:
        design, budget = self._ladder.design, self._budget
        if not budget.sobol:
            return 'Leave points="random" out, so that importance sampling can seek them out.'
        if design.plan.first.clock.mesh < math.inf:
            return "Pass a Grid or a plain horizon, so that importance sampling can seek them out."
        return f"Pass n_paths={16 * self._ladder.first.n_paths}, or price each rare part alone."


def _advice(problem: Problem) -> str:
    """Return what a user can do about clocks that do not converge."""
    if problem.traits.whole_paths and problem.traits.nodes_only:
        return "If the PathPayoff looks at certain times, pass them as dates=. Or pass a Grid."
    return "Pass a Grid to get one clock's own value, or smooth the model's functions."
