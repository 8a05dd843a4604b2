"""Values a price and its derivatives: samples them, checks each shortcut, and settles the errors.

A shortcut that fails its check gives way to a plainer route. A bias that sampling cannot remove is
measured, and becomes an *allowance* in the error.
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
from .extrapolation import stalled_changes
from .levels import Figure
from .multilevel import AMPLE_EFFECTIVE_SIZE, Multilevel
from .refinement import ROUNDING, WORTH_TUNING, Refinement
from .studies import Study
from .verification import (
    NARROWER,
    Allowances,
    effects_of_roughness,
    gaps_to_a_finer_clock,
    gaps_to_smaller_bumps,
    roughness_of,
)

_FEWEST_FOR_SOBOL = 2 * BLOCK  # paths: with no more, setting the points up would outweigh them
_LEAST_EFFECTIVE_SIZE = 4.0  # paths: a variance that comes from fewer draws a warning
_MOST_NARROWINGS = 2  # of bumps that fail their check
_LEAST_ERROR = 1e-7  # of a figure: no error is reported as less, unless `tol` asks
_MOST_OF_TOL = 0.8  # for an allowance: what it leaves then takes under three times the paths
# In a list, a payoff is valued apart if its variance comes from fewer paths than this, or if the
# far paths of a pilot show this many times its spread. That takes this share of the work.
_LEAST_EFFECTIVE_SIZE_IN_A_LIST, _HIDDEN, _APART = 8.0, 3.0, 1 / 4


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
        """Those that it has for every payoff, besides the price."""
        own = self._multilevel.design.study.sizes
        return [name for name in own if all(name in each.groups for _, each in self._apart)]

    def estimate(self, name: str, shape: tuple[int, ...] = ()) -> Estimate:
        """In this shape for each payoff."""
        shape = self._multilevel.design.problem.shape + shape
        value, error = (each.reshape(shape)[()] for each in self._figure(name))
        return Estimate(
            value, error, self._budget.n_paths or self._multilevel.first.n_paths, self.clock
        )

    def _figure(self, name: str) -> Figure:
        """With a row for each payoff."""
        multilevel, design = self._multilevel, self._multilevel.design
        value, error = multilevel.total(name).figure
        least = design.study.least_error(name, design, multilevel.first)
        if design.points is not None:
            sampled = error.reshape(len(design.problem.entries), -1).any(axis=1) | bool(
                design.direction
            )
            least = np.maximum(_LEAST_ERROR * np.abs(value), least)
            if self._budget.tol and name in ("price", self._aim):
                least = np.maximum(np.minimum(least, self._budget.tol), ROUNDING * abs(value))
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
        multilevel, lines = self._multilevel, []
        for group, name in names.items():
            bias = np.hypot(multilevel.bias(group), self._allowances.get(group, 0.0))
            lines.append(error_line(name, self._figure(group).error.ravel(), bias))
        declined = why_no_points(multilevel.design, self._budget) | self._declined
        lines = [*method_lines(multilevel), *lines, *self._checked]
        lines += not_used(declined | multilevel.design.study.declined)
        for numbers, valuation in self._apart:
            lines.append(f"The payoffs {checks.brief(numbers)} rest on rare events, so for them:")
            lines += indented(valuation.account(names))
        return lines

    def _sample_with_a_sound_adjoint(self, plain: Design) -> Design:
        """Return the plain design that served: one with bumps, if its adjoint is of no use."""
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
        effects, tol = (
            effects_of_roughness(self._multilevel, rough, self._budget.key),
            self._budget.tol,
        )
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
        for name in dict.fromkeys(["price", self._aim] if study.leads else [self._aim]):
            to_come = stalled_changes(*multilevel.changes(name))
            self._allow(name, to_come)
            if to_come.any():
                checks.warn(
                    f"The {'price' if name == 'price' else 'derivative'} barely settles: up to "
                    f"{self.clock}, each finer level moves it nearly as much as the last did, so "
                    f"its error may be too small. {advice.on_slow_clocks(multilevel.design.problem)}"
                )
                return

    def _allow(self, name: str, errors: Floats) -> None:
        self._allowances[name] = np.hypot(self._allowances.get(name, 0.0), errors)

    def _rare_entries(self) -> list[int]:
        """The payoffs whose errors rest on too few paths."""
        first, design = self._multilevel.first, self._multilevel.design
        if first.n_paths < BLOCK or not design.first.random or not design.covers:
            return [*design.problem.numbers] * (not design.covers)
        listed, points = len(design.problem.entries) > 1, design.points
        # A sample that is spread over several regions may have missed one, and needs more.
        regions = len(points.importance.shares) - 1 if points else 0
        needed = (
            AMPLE_EFFECTIVE_SIZE
            if regions > 1
            else _LEAST_EFFECTIVE_SIZE_IN_A_LIST
            if listed and points
            else _LEAST_EFFECTIVE_SIZE
        )
        few = first.effective_sizes("price") < needed
        stds, prices = first.path_std("price"), np.abs(first.figure("price").value)
        if points and listed:
            look = design.look(self._budget)
            # A shift narrows the spread of what it is for. If that was all of a payoff, it is seen.
            few |= ~(look.tail_stds <= _HIDDEN * stds) & ((look.stds > 0) | (not regions))
        elif few.any() and points and not points.is_shifted and design.look(self._budget).mild:
            return []  # a hedge's reflected paths have cancelled each other
        rare = few & (stds > ROUNDING * prices) & (points is not None)
        still = np.flatnonzero(few & (stds == 0) & (not (listed and design.direction))).tolist()
        if still and design.rare_part(self._budget, still) > _LEAST_ERROR * prices[still].min():
            rare[still] = True
        return np.flatnonzero(rare).tolist()

    def _value_apart(self, numbers: list[int], study: Study) -> None:
        design, budget = self._multilevel.design, self._budget
        if budget.n_paths:
            fewer = max(int(_APART * budget.n_paths), min(budget.n_paths, WORTH_TUNING))
            budget = replace(budget, n_paths=fewer)
        half = len(numbers) // 2 if len(numbers) == len(design.problem.entries) else 0
        for group in filter(None, (numbers[:half], numbers[half:])):
            problem, work = design.problem.only(group), _APART * self._default_work
            self._apart.append((group, Valuation(problem, design.explicit, budget, study, work)))

    def _warn_of_rare_events(self, numbers: list[int]) -> None:
        problem = self._multilevel.design.problem
        named = checks.brief([problem.entries[k] for k in numbers])[1:-1] if problem.shape else ""
        checks.warn(
            f"The payoff {named + ' ' * bool(named)}rests on rare events that "
            f"{self._multilevel.first.n_paths:,} paths met too seldom for its error to be believed. "
            f"{advice.on_rare_events(self._multilevel, self._budget)}"
        )
