"""Samples a price and its first-step derivatives, on ever finer plans until the bias is small."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._base import checks
from ..._base.checks import Floats
from ..._base.layouts import Layout
from ..._base.moments import Figures, Moments
from ..._base.results import Estimate
from ..._core.lanes import BLOCK
from ..._run.compiled import CompiledProblem
from ..._run.planning import MOST_STEPS, TYPICAL_SAMPLE, Plan, plan
from ..._run.problems import Problem
from ..._run.sampling import Budget, sample
from .controls import CompiledWithTwin, controls_of, has_geometric_twin
from .walks import CompiledHedge, CoupledWalks, branches

_SIGMAS = 3  # by which the gauge must pass its allowance, so that noise seldom refines a plan
_ROUNDING = 1e-9  # a bias of this share of the value is none
_OUTGROWN = 4  # a plan is made again for a sample this many times the one that it was sized for


@dataclass(frozen=True)
class Valuation:
    """One plan's sampling task, and the true means of its controls."""

    task: CoupledWalks
    means: Floats

    @classmethod
    def of(cls, problem: Problem, chosen: Plan, factors: int) -> Valuation:
        compiled: dict[int, CompiledProblem] = {}  # resolutions may share a clock
        found = []
        for resolution in chosen.resolutions:
            if id(clock := resolution.clock) not in compiled:
                twin = not (factors or compiled) and has_geometric_twin(problem, clock)
                kind = CompiledHedge if factors else CompiledWithTwin if twin else CompiledProblem
                compiled[id(clock)] = kind(problem, clock)
            found.append(branches(compiled[id(clock)], resolution, factors, problem.start))

        first = found[0][0].walk
        controls = controls_of(first.compiled, 0 if chosen.resolutions[0].opening else factors)
        layout = Layout(
            price=1,
            derivatives=factors,
            price_bias=1,
            derivatives_bias=factors,
            controls=len(controls),
        )
        for k, group in enumerate(found):
            for branch in group:
                branch.add(layout, "price", "derivatives", chosen.weights[k])
                if chosen.gauge is not None:
                    branch.add(layout, "price_bias", "derivatives_bias", chosen.gauge[k])
        for k, control in enumerate(controls):
            for weight, outputs in control.terms:
                first.add(layout.column("controls", k), weight, *outputs)
        task = CoupledWalks([branch.walk for group in found for branch in group], layout)
        return cls(task, np.array([control.mean for control in controls]))

    def figures(self, moments: Moments) -> Figures:
        layout, clock = self.task.layout, self.task.walks[0].compiled.clock
        return Figures(moments.controlled(layout["controls"], self.means), layout, clock)


def value(
    problem: Problem, fixed: Plan | None, budget: Budget, ratios: Floats | None = None
) -> Figures:
    """The "price", and the "derivatives" if there is a matrix that turns those into `ratios`.

    It samples on the `fixed` plan, or else on ever finer ones until the bias is under the error.
    That, and `tol`, are about the ratios if there are any, and else about the price.
    """
    factors, size, steps = 0 if ratios is None else len(ratios), budget.n_paths or TYPICAL_SAMPLE, 0
    while True:
        chosen = fixed or plan(problem, hedging=factors > 0, n_paths=size, fewest_steps=steps)
        trial = _Trial(Valuation.of(problem, chosen, factors), chosen, ratios)
        give_up = trial.give_up if chosen.sized_for < math.inf else None
        moments = sample(trial.valuation.task, budget, trial.stderr, give_up=give_up)
        if not trial.failed:
            if trial.bias:
                checks.warn(
                    f"On {chosen.steps} steps, the finest that a plain horizon tries, a bias of "
                    f"about {trial.bias:.2g} remains beyond the reported error. Pass a finer clock "
                    "to look further."
                )
            return trial.figures(moments)
        size, steps = max(size, trial.n_paths), chosen.steps * (2 if trial.bias else 1)


@dataclass
class _Trial:
    """Watches one plan's sample for a sign that the plan is too coarse."""

    valuation: Valuation
    plan: Plan
    ratios: Floats | None
    n_paths: float = 0
    bias: float = 0
    failed: bool = False
    last: tuple[Moments, Figures] | None = None

    def figures(self, moments: Moments) -> Figures:
        if self.last is None or self.last[0] is not moments:
            self.last = moments, self.valuation.figures(moments)
        return self.last[1]

    def headline(self, figures: Figures, suffix: str = "") -> Estimate:
        if self.ratios is None:
            return figures.estimate("price" + suffix)
        return figures.estimate("derivatives" + suffix, self.ratios)

    def stderr(self, moments: Moments) -> float:
        return float(np.max(self.headline(self.figures(moments)).stderr))

    def give_up(self, moments: Moments, n_paths: float) -> bool:
        self.n_paths, self.bias = n_paths, 0
        if self.plan.gauge is not None and moments.n_paths >= BLOCK:
            figures = self.figures(moments)
            figure, gap = self.headline(figures), self.headline(figures, "_bias")
            final_error = figure.stderr * math.sqrt(moments.n_paths / n_paths)
            allowed = final_error + _ROUNDING * np.abs(figure.value)
            if np.any(np.abs(gap.value) - _SIGMAS * gap.stderr > allowed):
                self.bias = float(np.max(np.abs(gap.value)))
        outgrown = n_paths > _OUTGROWN * max(self.plan.sized_for, moments.n_paths)
        self.failed = outgrown or (self.bias > 0 and self.plan.steps < MOST_STEPS)
        return self.failed
