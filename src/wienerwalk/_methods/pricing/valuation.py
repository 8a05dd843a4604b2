"""The evaluate step: samples a tuned design, checks each of its shortcuts, and settles the errors.

A shortcut that fails its check gives way to a plainer method: conditioning to the plain payoff, an
adjoint to bumps, and bumps to smaller ones. A bias that sampling cannot remove is measured, and
becomes an *error allowance*, which is added to the standard error in quadrature.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..._base import checks
from ..._base.accounts import Declined, indented, not_used
from ..._base.clocks import Clock
from ..._base.mistakes import Unsupported
from ..._base.results import Estimate
from ..._core.lanes import BLOCK
from ..._models.step_tables import NoLongSteps
from ..._payoffs.base import traits_of
from ..._run.costs import SECOND
from ..._run.problems import Problem
from ..._run.progress import Progress
from ..._run.sampling import Budget
from .accounts import error_line, method_lines, why_no_points
from .adjoints import ADJOINT
from .designs import Design
from .errors import with_allowance, with_rounding
from .findings import Findings, TooWide
from .levels import Figure
from .multilevel import Multilevel
from .rare_events import rare_entries, warn_of_rare_events
from .refinement import Refinement
from .smoothing import SMOOTHING
from .studies import Study
from .tuning import CONDITIONING, WORTH_TUNING, Tuning, tune

_FEWEST_FOR_SOBOL = 2 * BLOCK  # with no more paths, setting Sobol points up would outweigh them
_MOST_NARROWINGS = 2  # bumps that fail their check are narrowed this many times before a warning
_NARROWER_STEPS = 3  # smooth steps that fail their check are narrowed by this factor
_NARROWEST = 0.1  # and are given up if they fail at a width under this
_LONG_STEPS = "long steps, by tables of each step's own law"
APART_SHARE = 1 / 4  # a payoff that is valued apart gets this share of the paths or work


@dataclass(frozen=True, eq=False)
class Valuation:
    """The sampled and checked figures of one study.

    Attributes:
        apart: the payoffs of a list that rest on rare events, in groups, each valued again.
    """

    tuning: Tuning
    multilevel: Multilevel
    budget: Budget
    findings: Findings
    apart: list[tuple[list[int], Valuation]] = field(default_factory=list)

    @property
    def clock(self) -> Clock:
        return self.multilevel.clock

    @property
    def groups(self) -> list[str]:
        """The groups of figures, besides the price, that are available for every payoff."""
        names = self.tuning.design.study.sizes
        return [name for name in names if all(name in other.groups for _, other in self.apart)]

    def estimate(self, name: str, shape: tuple[int, ...] = ()) -> Estimate:
        """Return a group's estimate, in which each payoff's figures have this shape."""
        shape = self.tuning.design.problem.shape + shape
        value, error = (array.reshape(shape)[()] for array in self.figure(name))
        n_paths = self.budget.n_paths or self.multilevel.first.n_paths
        return Estimate(value, error, n_paths, self.clock)

    def figure(self, name: str) -> Figure:
        """Return a group's values and final errors, with a row for each payoff.

        The errors include the floors for rounding and any error allowance.
        """
        multilevel, design, tol = self.multilevel, self.tuning.design, self.budget.tol
        value, error = multilevel.total(name).figure
        least = design.study.least_error(name, design, multilevel.first)
        if design.points is not None:
            # A payoff that no path has moved, and that is not conditioned, keeps its error of 0.
            sampled = error.reshape(len(design.problem.entries), -1).any(axis=1)
            sampled = np.repeat(sampled | bool(design.direction), len(value) // np.size(sampled))
            tol = tol if name in ("price", design.study.aim) else None
            error = np.where(sampled, with_rounding(value, error, least, tol), error)
        elif design.study.opens and not design.study.reflected:
            error = np.maximum(error, np.minimum(least, tol or np.inf))
        error = with_allowance(error, self.findings.allowances.get(name, 0.0))
        if name == "price":  # since a control variate or a finer level may overshoot 0
            value = value.copy()
            for k in np.flatnonzero(value < 0).tolist():
                if traits_of(design.problem.entries[k]).nonnegative:
                    value[k] = 0.0
        figures = np.array([value, error]).reshape(2, len(design.problem.entries), -1)
        for numbers, valuation in self.apart:
            figures[:, numbers] = valuation.figure(name)
        return Figure(*figures)

    def account(self, names: Mapping[str, str]) -> list[str]:
        """Return the lines for `explain`. `names` maps each group to show to the user's name."""
        multilevel, design = self.multilevel, self.tuning.design
        lines = method_lines(multilevel)
        for group, name in names.items():
            bias = with_allowance(multilevel.bias(group), self.findings.allowances.get(group, 0.0))
            lines.append(error_line(name, self.figure(group).error.ravel(), bias))
        declined = why_no_points(design, self.budget) | self.tuning.declined | design.study.declined
        lines += self.findings.lines + not_used(declined)
        for numbers, valuation in self.apart:
            lines.append(f"The payoffs {checks.brief(numbers)} rest on rare events, so for them:")
            lines += indented(valuation.account(names))
        return lines


class ConditioningFailed(Unsupported):
    """A signal that conditioning serves the first clock, but not a finer one or a bump."""


def value(
    problem: Problem,
    explicit: Clock | None,
    budget: Budget,
    study: Study | None = None,
    work: float = SECOND,
) -> Valuation:
    """Tune and evaluate a study: by default, of the price alone.

    With neither `n_paths` nor `tol`, that takes about this much `work`.
    """
    study = study or Study()
    sobol = budget.sobol and (budget.n_paths or math.inf) > _FEWEST_FOR_SOBOL
    declined, valuation = Declined(), None
    if sobol and explicit is None and problem.time_left and problem.description.in_long_steps:
        try:
            plain = Design.plain(study.in_long_steps(problem), study, None, sobol)
            valuation = _with_fallbacks(plain, budget, work, {})
        except NoLongSteps as reason:
            declined[_LONG_STEPS] = reason
    if valuation is None:
        plain = Design.plain(problem, study, explicit, sobol)
        valuation = _with_fallbacks(plain, budget, work, declined)
    attend_to_rare_events(valuation, problem, study, work)
    return valuation


def _with_fallbacks(plain: Design, budget: Budget, work: float, declined: Declined) -> Valuation:
    """Tune and evaluate the design, and do so again without any method that fails."""
    study, smooths = plain.study, bool(plain.study.width) and SMOOTHING not in declined
    try:
        tuning = tune(plain, budget, work, declined)
        study, smooths = tuning.design.study, tuning.design.smooths
        while (valuation := evaluate(tuning, budget, work)) is None:
            tuning = tuning.narrowed()
        return valuation
    except NoLongSteps:
        raise
    except TooWide as reason:
        if study.width > _NARROWEST:
            study = replace(plain.study, width=study.width / _NARROWER_STEPS)
            return _with_fallbacks(replace(plain, study=study), budget, work, declined)
        return _with_fallbacks(plain, budget, work, declined | {SMOOTHING: reason})
    except ConditioningFailed as reason:
        return _with_fallbacks(plain, budget, work, declined | {CONDITIONING: reason})
    except (checks.NotFinite, Unsupported) as fault:
        if smooths and isinstance(fault, checks.NotFinite):
            beyond = Unsupported("an amount is not finite just beyond its trigger")
            return _with_fallbacks(plain, budget, work, declined | {SMOOTHING: beyond})
        if not study.uses_adjoint:
            raise
        overflow = Unsupported("a slope is infinite on some path, where the payoff is not")
        reasons = {ADJOINT: fault if isinstance(fault, Unsupported) else overflow}
    study = replace(plain.study, may_use_adjoint=False, uses_adjoint=False, declined=reasons)
    plain = Design.plain(plain.problem, study, plain.explicit, plain.points is not None)
    return _with_fallbacks(plain, budget, work, declined)


def evaluate(tuning: Tuning, budget: Budget, work: float) -> Valuation | None:
    """Sample a tuned design and check it.

    Return None if its bumps must be narrower. Raise `Unsupported` if another shortcut fails.
    """
    design, findings = tuning.design, Findings()
    try:
        with Progress(budget.progress, tuning.first_size) as progress:
            first = tuning.trial or design.level(0, budget.key)
            multilevel = Multilevel(design, first, budget, progress)
            refinement = Refinement(multilevel, budget, work)
            if tuning.allocation is None:
                refinement.run(tuning)
            else:
                multilevel.follow(tuning.allocation)
    except Unsupported as failure:
        raise ConditioningFailed(*failure.args) if design.direction else failure from None
    findings.check_adjoint(multilevel, budget)
    if design.plan.shrinks and not findings.check_bumps(multilevel, budget):
        if tuning.narrowings < _MOST_NARROWINGS:
            return None
        checks.warn(
            "The derivatives go on changing as their bumps shrink, so the value may kink or jump "
            "at this very point. The errors include the last change. Move the spots a little, to "
            "see whether the figures hold."
        )
    while design.smooths and (tighter := findings.check_smoothing(multilevel, budget)):
        if tuning.allocation:
            budget = budget.by_default()
        else:
            refinement.settle(replace(budget, tol=tighter))
    if design.plan.steps and not design.study.stopped:
        findings.check_clocks(multilevel, budget)
        for check in (findings.check_roughness, findings.check_kernels):
            if (tighter := check(multilevel, budget)) and not tuning.allocation:
                refinement.settle(replace(budget, tol=tighter))
        findings.check_convergence(multilevel)
    return Valuation(tuning, multilevel, budget, findings)


def attend_to_rare_events(
    valuation: Valuation, problem: Problem, study: Study, work: float
) -> None:
    """Value again, apart, the payoffs of a list that rest on rare events; or else warn of them."""
    multilevel, design, budget = valuation.multilevel, valuation.tuning.design, valuation.budget
    done = {k for numbers, _ in valuation.apart for k in numbers}
    rare = [] if study.stopped else [k for k in rare_entries(multilevel, budget) if k not in done]
    if not rare:
        return
    if design.points and len(problem.entries) > 1 and not study.of_parts:
        half = len(rare) // 2 if len(rare) == len(problem.entries) else 0  # lest it never end
        smaller = budget_apart(budget)
        for group in filter(None, (rare[:half], rare[half:])):
            apart = value(problem.only(group), design.explicit, smaller, study, work * APART_SHARE)
            valuation.apart.append((group, apart))
    elif design.points and valuation.tuning.allocation:
        raise Unsupported("the payoff now rests on events that those paths meet too seldom")
    else:
        warn_of_rare_events(multilevel, budget, rare)


def budget_apart(budget: Budget) -> Budget:
    """Return the budget for some payoffs of a list that are valued apart."""
    if asked := budget.n_paths:
        return replace(budget, n_paths=max(int(APART_SHARE * asked), min(asked, WORTH_TUNING)))
    return budget
