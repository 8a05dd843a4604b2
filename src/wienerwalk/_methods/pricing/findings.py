"""What a valuation does about each check: a line for `explain`, an error allowance, or a warning.

`verification` has the measurements themselves.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ..._base import checks
from ..._base.checks import Floats
from ..._base.mistakes import Unsupported
from ..._base.streams import Purpose, subkey
from ..._models.boundaries import doubt_about_crossing
from ..._run.sampling import Budget
from . import advice, verification
from .errors import AMPLE_EFFECTIVE_SIZE, LEAST_EFFECTIVE_SIZE, with_allowance
from .extrapolation import stalled_changes
from .multilevel import Multilevel

# An error allowance may take this share of `tol`. Meeting the rest then takes under three times the
# paths.
_MOST_OF_TOL = 0.8
_NEARLY = 0.95  # of what is left of `tol`, since more paths change an allowance a little
# With no `tol`, the allowance for smoothing may be this many times the rest of the error, or this
# share of the group's largest figure.
_MOST_OF_ERROR = 1.5
_NEGLIGIBLE_BIAS = 2e-3


class TooWide(Unsupported):
    """A signal that the steps which smooth a payoff's triggers must be narrower."""


@dataclass
class Findings:
    """The outcome of the checks so far.

    Attributes:
        lines: those for `explain`.
        allowances: for each group of figures, the further error that the checks have measured.
    """

    lines: list[str] = field(default_factory=list)
    allowances: verification.Allowances = field(default_factory=dict)

    def _allow(self, name: str, errors: Floats) -> None:
        """Add these errors to the group's error allowance, in quadrature."""
        self.allowances[name] = with_allowance(self.allowances.get(name, 0.0), errors)

    def check_adjoint(self, multilevel: Multilevel, budget: Budget) -> None:
        """Raise `Unsupported` if an adjoint is too heavy-tailed, or disagrees with a difference."""
        design, size = multilevel.design, multilevel.first.total_effective_size
        if design.study.uses_adjoint and design.problem.description.order:
            wild = any(0 < size(name) < LEAST_EFFECTIVE_SIZE for name in design.study.sizes)
            if wild and size("price") >= AMPLE_EFFECTIVE_SIZE:
                raise Unsupported("a few paths carry all of its derivatives' variance")
        if design.study.checked_adjoint(design, subkey(budget.key, Purpose.CHECK), budget.threads):
            self.lines.append("Checked: the adjoint, against a difference on the same paths.")

    def check_bumps(self, multilevel: Multilevel, budget: Budget) -> bool:
        """Return whether much smaller bumps agree, and allow for the gap where they do not."""
        self.allowances = verification.gaps_to_smaller_bumps(multilevel, budget.key)
        if any(gaps.any() for gaps in self.allowances.values()):
            return False
        narrower = verification.NARROWER
        self.lines.append(f"Checked: the bumps, against ones {narrower} times smaller.")
        return True

    def check_smoothing(self, multilevel: Multilevel, budget: Budget) -> float | None:
        """Allow for the bias of smooth steps, or raise `TooWide` if that would outweigh the rest.

        Return what is left of a `tol`, if sampling should go on to meet it.
        """
        effects, study = verification.effects_of_smoothing(multilevel), multilevel.design.study
        for name in [study.aim] if budget.tol else study.aims:
            value, error = np.abs(multilevel.total(name).figure)
            most = np.maximum(_MOST_OF_ERROR * error, _NEGLIGIBLE_BIAS * value.max())
            if (effects[name] > (_MOST_OF_TOL * budget.tol if budget.tol else most)).any():
                raise TooWide("the smooth payoff's mean is too far from the true one's")
        errors = with_allowance(multilevel.total(study.aim).figure.error, effects[study.aim])
        if budget.tol and errors.max() > budget.tol:
            return _NEARLY * math.sqrt(budget.tol**2 - effects[study.aim].max() ** 2)
        for name, effect in effects.items():
            self._allow(name, effect)
        self.lines.append("Checked: the smooth payoff, against the true one on the same paths.")
        return None

    def check_clocks(self, multilevel: Multilevel, budget: Budget) -> None:
        """Allow for what all of the clocks may have missed alike."""
        problem = multilevel.design.problem
        model, leads = problem.description, multilevel.design.study.leads
        doubt = doubt_about_crossing(model, problem.formulas, problem.start, problem.time_left)
        if doubt and leads:
            checks.warn(doubt)
        hides_dates = problem.traits.whole_paths and problem.traits.nodes_only
        hides_cycles = problem.formulas is not None and not problem.formulas.steady
        if (hides_dates or hides_cycles) and leads:
            self._allow("price", gaps := verification.gaps_to_a_finer_clock(multilevel, budget.key))
            if gaps.any():
                checks.warn(
                    f"A far finer clock than {multilevel.clock} moves the price by "
                    f"{gaps.max():.2g}, so something happens between its nodes. "
                    f"{advice.on_slow_clocks(problem)}"
                )

    def check_roughness(self, multilevel: Multilevel, budget: Budget) -> float | None:
        """Allow for features of the local vol that the coarse clocks step over.

        Return what that leaves of a `tol`, if sampling should go on to meet it.
        """
        if multilevel.design.problem.description.long_steps:
            for name, effect in verification.effects_at_the_spots(multilevel).items():
                self._allow(name, effect)
            return None
        if not (rough := verification.roughness_of(multilevel)):
            return None
        effects = verification.effects_of_roughness(multilevel, rough, budget.key)
        for name, effect in effects.items():
            self._allow(name, effect)
        self.lines.append(f"The bias allows for this: {rough}.")
        study, tol = multilevel.design.study, budget.tol
        allowance = float(effects[study.aim].max())
        missed = tol is not None and allowance > _MOST_OF_TOL * tol
        if study.leads and (missed or rough.is_glaring):
            rough.warn()
        return None if tol is None or missed else math.sqrt(tol**2 - allowance**2)

    def check_kernels(self, multilevel: Multilevel, budget: Budget) -> float | None:
        """Allow for what a sum of exponentials misses of a kernel.

        Return what that leaves of a `tol`, if sampling should go on to meet it.
        """
        if multilevel.design.problem.description.refitted is None:
            return None
        effects = verification.effects_of_the_fit(multilevel, budget.key)
        for name, effect in effects.items():
            self._allow(name, effect)
        self.lines.append("Checked: the fit to the kernel, against another fit on the same paths.")
        allowance = float(effects[multilevel.design.study.aim].max())
        if budget.tol and allowance > _MOST_OF_TOL * budget.tol:
            checks.warn(
                f"tol={budget.tol:g} was not reached, since the fit to the kernel may move the "
                f"figure by {allowance:.2g}. The error includes that. Raise tol."
            )
            return None
        return budget.tol and math.sqrt(budget.tol**2 - allowance**2)

    def check_convergence(self, multilevel: Multilevel) -> None:
        """Allow for changes from level to level that barely shrink, and warn of them."""
        study, bias, stalled = multilevel.design.study, multilevel.design.plan.bias, []
        order = bias.orders[0] if bias else 1.0
        for name in dict.fromkeys(["price", study.aim] if study.leads else [study.aim]):
            self._allow(name, to_come := stalled_changes(*multilevel.changes(name), order))
            if to_come.any():
                stalled.append(name)
        if stalled:
            checks.warn(
                f"The {'price' if 'price' in stalled else 'derivative'} barely settles: up to "
                f"{multilevel.clock}, each finer level moves it nearly as much as the last did, so "
                f"its error may be too small. {advice.on_slow_clocks(multilevel.design.problem)}"
            )
