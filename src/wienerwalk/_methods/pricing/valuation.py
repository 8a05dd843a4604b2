"""Values a price and its derivatives: samples them, checks each shortcut, and settles the errors.

A shortcut that fails its check gives way to a plainer method: an adjoint to bumps, and bumps to
smaller ones. A bias that sampling cannot remove is measured, and becomes an *error allowance*,
which is added to the standard error in quadrature.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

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
from ..._run.sampling import Budget
from . import advice
from .accounts import error_line, method_lines, why_no_points
from .adjoints import ADJOINT
from .designs import Design
from .errors import AMPLE_EFFECTIVE_SIZE, LEAST_ERROR, ROUNDING, with_allowance, with_rounding
from .extrapolation import stalled_changes
from .levels import Figure
from .multilevel import Multilevel
from .refinement import WORTH_TUNING, Refinement
from .studies import Study
from .verification import (
    NARROWER,
    Allowances,
    effects_of_roughness,
    gaps_to_a_finer_clock,
    gaps_to_smaller_bumps,
    roughness_of,
)

_FEWEST_FOR_SOBOL = 2 * BLOCK  # with no more paths, setting Sobol points up would outweigh them
_LEAST_EFFECTIVE_SIZE = 4.0  # a variance with a smaller effective sample size is not trusted
_MOST_NARROWINGS = 2  # bumps that fail their check are narrowed this many times before a warning
# An error allowance may take this share of `tol`. Meeting the rest then takes under three times the
# paths.
_MOST_OF_TOL = 0.8
# A payoff in a list is valued apart if its effective sample size is less than this.
_LEAST_EFFECTIVE_SIZE_IN_A_LIST = 8.0
# It is also valued apart if a pilot's far paths show this many times its standard deviation.
_HIDDEN_TAIL_RATIO = 3.0
_APART_SHARE_OF_WORK = 1 / 4  # a separate valuation gets this share of the paths or the work


class Valuation:
    """The sampled and checked figures of one study. Constructing it does all the sampling.

    With neither `n_paths` nor `tol`, it takes about this much `work`. Payoffs in a list that rest
    on rare events are valued again, apart from the others.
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
        self._refinement = Refinement(budget, work, self._declined)
        sobol = budget.sobol and (budget.n_paths or math.inf) > _FEWEST_FOR_SOBOL
        plain = self._sample_with_a_sound_adjoint(Design.plain(problem, study, explicit, sobol))
        if self._multilevel.design.plan.shrinks:
            self._check_bumps(plain)
        if study.stopped:
            return
        if self._multilevel.design.plan.steps:
            self._check_clocks()
            self._check_convergence()
        rare = self._rare_entries()
        if len(problem.entries) > 1 and self._multilevel.design.points and rare:
            self._value_apart(rare, study)
        elif rare:
            self._warn_of_rare_events(rare)

    @property
    def _multilevel(self) -> Multilevel:
        return self._refinement.multilevel

    @property
    def clock(self) -> Clock:
        return self._multilevel.clock

    @property
    def work(self) -> float:
        return self._multilevel.work

    @property
    def groups(self) -> list[str]:
        """The groups of figures, besides the price, that are available for every payoff."""
        sizes = self._multilevel.design.study.sizes
        return [
            name for name in sizes if all(name in valuation.groups for _, valuation in self._apart)
        ]

    def estimate(self, name: str, shape: tuple[int, ...] = ()) -> Estimate:
        """Return a group's estimate, in which each payoff's figures have this shape."""
        shape = self._multilevel.design.problem.shape + shape
        value, error = (array.reshape(shape)[()] for array in self._figure(name))
        return Estimate(
            value, error, self._budget.n_paths or self._multilevel.first.n_paths, self.clock
        )

    def _figure(self, name: str) -> Figure:
        """Return a group's values and final errors, with a row for each payoff.

        The errors include the floors for rounding and any error allowance.
        """
        multilevel, design = self._multilevel, self._multilevel.design
        value, error = multilevel.total(name).figure
        least = design.study.least_error(name, design, multilevel.first)
        if design.points is not None:
            # A payoff that no path has moved, and that is not conditioned, keeps its error of 0.
            sampled = error.reshape(len(design.problem.entries), -1).any(axis=1)
            sampled = np.repeat(sampled | bool(design.direction), len(value) // np.size(sampled))
            tol = self._budget.tol if name in ("price", self._aim) else None
            error = np.where(sampled, with_rounding(value, error, least, tol), error)
        elif design.study.opens and not design.study.reflected:
            error = np.maximum(error, np.minimum(least, self._budget.tol or np.inf))
        error = with_allowance(error, self._allowances.get(name, 0.0))
        figures = np.array([value, error]).reshape(2, len(design.problem.entries), -1)
        for numbers, valuation in self._apart:
            figures[:, numbers] = valuation._figure(name)  # noqa: SLF001
        return Figure(*figures)

    def account(self, names: Mapping[str, str]) -> list[str]:
        """Return the lines for `explain`. `names` maps each group to show to the user's name."""
        multilevel, lines = self._multilevel, []
        for group, name in names.items():
            bias = with_allowance(multilevel.bias(group), self._allowances.get(group, 0.0))
            lines.append(error_line(name, self._figure(group).error.ravel(), bias))
        declined = why_no_points(multilevel.design, self._budget) | self._declined
        lines = [*method_lines(multilevel), *lines, *self._checked]
        lines += not_used(declined | multilevel.design.study.declined)
        for numbers, valuation in self._apart:
            lines.append(f"The payoffs {checks.brief(numbers)} rest on rare events, so for them:")
            lines += indented(valuation.account(names))
        return lines

    def _sample_with_a_sound_adjoint(self, plain: Design) -> Design:
        """Sample the design, and do so again with bumps if its adjoint proves unusable.

        Return the untuned design that was used in the end.
        """
        try:
            self._refinement.run(plain)
            self._check_adjoint()
        except (checks.NotFinite, Unsupported) as fault:
            if not self._multilevel.design.study.uses_adjoint:
                raise
            overflow = Unsupported("a slope is infinite on some path, where the payoff is not")
            reason = fault if isinstance(fault, Unsupported) else overflow
            study = replace(
                plain.study, may_use_adjoint=False, uses_adjoint=False, declined={ADJOINT: reason}
            )
            plain = Design.plain(plain.problem, study, plain.explicit, plain.points is not None)
            self._refinement.run(plain)
        return plain

    def _check_adjoint(self) -> None:
        """Raise `Unsupported` if an adjoint is too heavy-tailed, or disagrees with a difference."""
        first, design, budget = self._multilevel.first, self._multilevel.design, self._budget
        if design.study.uses_adjoint and design.problem.description.order:
            wild = any(
                0 < first.total_effective_size(name) < _LEAST_EFFECTIVE_SIZE
                for name in design.study.sizes
            )
            if wild and first.total_effective_size("price") >= AMPLE_EFFECTIVE_SIZE:
                raise Unsupported("a few paths carry all of its derivatives' variance")
        if design.study.checked_adjoint(design, subkey(budget.key, Purpose.CHECK), budget.threads):
            self._checked.append("Checked: the adjoint, against a difference on the same paths.")

    def _check_bumps(self, plain: Design) -> None:
        """Narrow the bumps until much smaller ones agree, or else allow for the gap and warn."""
        for narrowings in range(_MOST_NARROWINGS + 1):
            if narrowings:
                self._refinement.run(plain, NARROWER**-narrowings)
            self._allowances = gaps_to_smaller_bumps(self._multilevel, self._budget.key)
            if not any(gaps.any() for gaps in self._allowances.values()):
                self._checked.append(f"Checked: the bumps, against ones {NARROWER} times smaller.")
                return
            reason = FailedCheck("much smaller ones gave other derivatives")
            self._declined["the usual size of bump"] = reason
        checks.warn(
            "The derivatives go on changing as their bumps shrink, so the value may kink or jump "
            "at this very point. The errors include the last change. Move the spots a little, to "
            "see whether the figures hold."
        )

    def _check_clocks(self) -> None:
        """Allow for what all of the clocks may have missed alike."""
        multilevel, problem = self._multilevel, self._multilevel.design.problem
        hides_dates = problem.traits.whole_paths and problem.traits.nodes_only
        hides_cycles = problem.formulas is not None and not problem.formulas.steady
        if (hides_dates or hides_cycles) and multilevel.design.study.leads:
            gaps = gaps_to_a_finer_clock(multilevel, self._budget.key)
            self._allow("price", gaps)
            if gaps.any():
                checks.warn(
                    f"A far finer clock than {self.clock} moves the price by {gaps.max():.2g}, so "
                    f"something happens between its nodes. {advice.on_slow_clocks(problem)}"
                )
        if rough := roughness_of(multilevel):
            self._allow_for_roughness(rough)

    def _allow_for_roughness(self, rough: Roughness) -> None:
        """Allow for features of the local vol that the coarse clocks step over."""
        effects = effects_of_roughness(self._multilevel, rough, self._budget.key)
        tol = self._budget.tol
        for name, effect in effects.items():
            self._allow(name, effect)
        self._checked.append(f"The bias allows for this: {rough}.")
        allowance = float(effects[self._aim].max())
        missed = tol is not None and allowance > _MOST_OF_TOL * tol
        if tol is not None and not missed:
            self._refinement.tighten(math.sqrt(tol**2 - allowance**2))
        if self._multilevel.design.study.leads and (missed or rough.is_glaring):
            rough.warn()

    def _check_convergence(self) -> None:
        """Allow for changes from level to level that barely shrink, and warn of them."""
        multilevel, study = self._multilevel, self._multilevel.design.study
        stalled = []
        for name in dict.fromkeys(["price", self._aim] if study.leads else [self._aim]):
            to_come = stalled_changes(*multilevel.changes(name))
            self._allow(name, to_come)
            if to_come.any():
                stalled.append(name)
        if stalled:
            checks.warn(
                f"The {'price' if 'price' in stalled else 'derivative'} barely settles: up to "
                f"{self.clock}, each finer level moves it nearly as much as the last did, so its "
                f"error may be too small. {advice.on_slow_clocks(multilevel.design.problem)}"
            )

    def _allow(self, name: str, errors: Floats) -> None:
        """Add these errors to the group's error allowance, in quadrature."""
        self._allowances[name] = with_allowance(self._allowances.get(name, 0.0), errors)

    def _rare_entries(self) -> list[int]:
        """Return the indices of the payoffs whose errors rest on too few paths."""
        first, design = self._multilevel.first, self._multilevel.design
        if first.n_paths < BLOCK or not design.first.random or not design.covers:
            return [] if design.covers else [*design.problem.numbers]
        is_list, points = len(design.problem.entries) > 1, design.points
        # A sample that is spread over several regions may have missed one, and needs more.
        regions = len(points.importance.shares) - 1 if points else 0
        needed = (
            AMPLE_EFFECTIVE_SIZE
            if regions > 1
            else _LEAST_EFFECTIVE_SIZE_IN_A_LIST
            if is_list and points
            else _LEAST_EFFECTIVE_SIZE
        )
        few = first.effective_sizes("price") < needed
        stds, prices = first.path_std("price"), np.abs(first.figure("price").value)
        if points and is_list:
            look = design.look(self._budget)
            # An importance shift lowers the standard deviation of the payoff that it aims at. So a
            # payoff that varies only in the tails is exempt from this test if there is a shift.
            few |= ~(look.tail_stds <= _HIDDEN_TAIL_RATIO * stds) & (
                (look.stds > 0) | (not regions)
            )
        elif few.any() and points and not points.is_shifted and design.look(self._budget).mild:
            return []  # a hedge's reflected paths have cancelled each other
        rare = few & (stds > ROUNDING * prices) & (points is not None)
        constant = np.flatnonzero(few & (stds == 0) & (not (is_list and design.direction))).tolist()
        if (
            constant
            and design.rare_part(self._budget, constant) > LEAST_ERROR * prices[constant].min()
        ):
            rare[constant] = True
        return np.flatnonzero(rare).tolist()

    def _value_apart(self, numbers: list[int], study: Study) -> None:
        """Value these payoffs again on their own, in two halves if they are the whole list."""
        design, budget = self._multilevel.design, self._budget
        if budget.n_paths:
            fewer = max(
                int(_APART_SHARE_OF_WORK * budget.n_paths), min(budget.n_paths, WORTH_TUNING)
            )
            budget = replace(budget, n_paths=fewer)
        half = len(numbers) // 2 if len(numbers) == len(design.problem.entries) else 0
        for group in filter(None, (numbers[:half], numbers[half:])):
            problem, work = design.problem.only(group), _APART_SHARE_OF_WORK * self._default_work
            self._apart.append((group, Valuation(problem, design.explicit, budget, study, work)))

    def _warn_of_rare_events(self, numbers: list[int]) -> None:
        problem = self._multilevel.design.problem
        named = checks.brief([problem.entries[k] for k in numbers])[1:-1] if problem.shape else ""
        checks.warn(
            f"The payoff {named + ' ' if named else ''}rests on rare events that "
            f"{self._multilevel.first.n_paths:,} paths met too seldom for its error to be "
            f"believed. {advice.on_rare_events(self._multilevel, self._budget)}"
        )
