"""Values a problem in another market, with the draws, the clocks and the tuning of the first.

Common random numbers make the figures smooth in the market. A kept rotation, importance shift or
allocation can only cost variance, and kept clocks can cost bias. Both are measured again, by the
same checks as in a fresh valuation.

A sample cannot show what it never meets, so a small pilot looks at the tails in each market. If
they hide something new, or the kept design fails in any other way, that market is tuned afresh.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.accounts import not_used
from ..._base.checks import NotFinite
from ..._base.mistakes import Unsupported
from ..._run.compiled import CompiledProblem
from ..._run.planning import plan
from ..._run.problems import Problem
from ..._run.sampling import Budget
from .conditioning import conditioned, require_gaussian, unrolled
from .designs import Design
from .directions import ConditioningDirection
from .means import ConditionalMeans
from .pilots import Look
from .studies import Study
from .tuning import WORTH_TUNING
from .valuation import APART_SHARE, Valuation, attend_to_rare_events, budget_apart, evaluate, value
from .verification import NARROWER

# Kept clocks, formulas and importance shifts serve while what they were fitted to changes by no
# more than this factor: the steps that the model needs, the loadings, and the size of the tails.
_MOST_CHANGE = 2.0
_PROPORTIONAL = 1e-12  # loadings that are this near to a multiple of others differ only by rounding


class Prepared:
    """One study's valuation in its `own` market, from which it is valued in others."""

    def __init__(self, own: Valuation) -> None:
        self.own, self._design = own, own.tuning.design
        self._tuning = replace(own.tuning, trial=None, allocation=own.multilevel.allocation())
        self._apart = [(numbers, Prepared(valuation)) for numbers, valuation in own.apart]
        self._look = _look(self._design, own.budget)

    @property
    def n_paths(self) -> int:
        """The size of a sample that is tuned later: the own one's, or enough to repay tuning."""
        return max(self.own.multilevel.first.n_paths, WORTH_TUNING)

    def value(self, problem: Problem, budget: Budget, study: Study, work: float) -> Valuation:
        """Return the valuation of a problem that differs from the own one in its numbers alone."""
        try:
            tuning = replace(self._tuning, design=self._design_for(problem, study, budget))
            if (valuation := evaluate(tuning, budget, work)) is None:
                raise Unsupported("its bumps are too wide here")
            for numbers, apart in self._apart:
                terms = (budget_apart(budget), study, APART_SHARE * work)
                valuation.apart.append((numbers, apart.value(problem.only(numbers), *terms)))
            attend_to_rare_events(valuation, problem, study, work)
            return valuation
        except (NotFinite, OverflowError):
            reason = Unsupported("it gives figures that are not finite here")
        except Unsupported as refusal:
            reason = refusal
        if budget.tol:  # which suited the own market, and could take hours in this one
            budget = replace(budget, n_paths=self.n_paths, tol=None)
        valuation = value(problem, self._design.explicit, budget, study, work)
        valuation.findings.lines.extend(not_used({"the prepared tuning": reason}))
        return valuation

    def _design_for(self, problem: Problem, study: Study, budget: Budget) -> Design:
        """Return the own design for this problem, or raise `Unsupported` if it does not serve."""
        own, sizes = self._design, [level.n_paths for level in self.own.multilevel.levels]
        if not np.array_equal(problem.dates, own.problem.dates):
            raise Unsupported("this model changes at other times")
        if own.problem.description.long_steps:
            if problem.description.in_long_steps is None:
                raise Unsupported("this model needs another method")
            problem = study.in_long_steps(problem)
        study = study.tuned_as(own.study)
        needed = plan(problem, own.explicit, hedging=False, jumps=False)
        if needed.steps > _MOST_CHANGE * own.plan.steps:
            raise Unsupported("this model needs far shorter steps")
        design = replace(own, problem=problem, study=study, made={}).replanned(needed)
        keeps_formulas = problem.traits.dated if own.direction else not own.smooths
        if problem.unmoved is own.problem and keeps_formulas:
            design.made.update(self._machines(problem))
        elif own.direction is not None:
            design = self._conditioned(design, own.direction)
        design = study.fitted(design)
        if narrowings := self._tuning.narrowings:
            design = replace(design, plan=design.plan.narrowed(NARROWER**-narrowings))
        same_method = design.study.method(design) == own.study.method(own)
        same_levels = design.plan.fewest <= len(sizes) <= design.plan.most
        if not (same_method and same_levels and design.couplings == own.couplings):
            raise Unsupported("this model needs another method")
        if self._look is None or (look := _look(design, budget)) is None:
            return design
        if look.hides and not problem.shape and not look.is_like(self._look, _MOST_CHANGE):
            raise Unsupported("other rare events matter here")
        return replace(design, centres=own.centres + look.centres - self._look.centres)

    def _machines(self, problem: Problem) -> dict[Hashable, Any]:
        """Return what the own design has compiled, for a problem whose spots alone differ."""
        own, kept = self._design, dict[Hashable, Any]()
        for key, compiled in list(own.made.items()):
            if type(compiled) is CompiledProblem:
                kept[key] = compiled.moved_to(problem)
        if own.direction is not None:
            kept[own.means_key(problem, own.first.clock)] = own.first.requested.request.means
        return kept

    def _conditioned(self, design: Design, old: ConditioningDirection) -> Design:
        """Return the design with the own rule for a direction, applied to its model."""
        problem, clock, points = design.problem, design.plan.first.clock, design.points
        assert points is not None
        require_gaussian(problem.description)
        direction = old.under(problem.description, self._design.first.times)
        if direction.rates is not None:
            points = points.along(points.bridge.coordinates(direction.rates))
        if (means := self._rescaled_means(problem, direction)) is None:
            plain = design.variant(problem, clock, None)
            means = conditioned(plain, unrolled(plain, design.study.opens), direction, checked=True)
        made = {design.means_key(problem, clock): means}
        return replace(design, direction=direction, points=points, made=made)

    def _rescaled_means(
        self, problem: Problem, direction: ConditioningDirection
    ) -> ConditionalMeans | None:
        """Return the own conditional means for this problem, or None if it needs new ones.

        On fixed dates, the formulas hold no number of the model's but the discounts and loadings.
        """
        own, model = self._design, problem.description
        means, old_model = own.first.requested.request.means, own.problem.description
        assert means is not None
        assert own.direction is not None
        same_discounts = problem.floating or model.rate == old_model.rate
        if not (problem.traits.dated and same_discounts):
            return None
        if model.withholds:
            return means
        old = own.direction.loadings(old_model, own.first.times)
        new = direction.loadings(model, own.first.times)
        factor = float(np.abs(new).max() / np.abs(old).max())
        proportional = np.abs(new - factor * old).max() <= _PROPORTIONAL * np.abs(new).max()
        if not (proportional and factor <= _MOST_CHANGE):
            return None
        return means if factor == 1 else means.rescaled(factor)


def _look(design: Design, budget: Budget) -> Look | None:
    """Return a pilot's summary along the design's axes before any rotation, if it has axes."""
    if design.points is None or not design.points.axes or not design.first.random:
        return None
    return replace(design.pilot(budget), points=design.points.unrotated).look()
