"""The study of a hedge: the price's derivative along each asset's Brownian factor.

There are three estimators. The first is E[V ΔB] / E[ΔT], the payoff's covariance with the first
step, with each path beside its reflection in that step. The second is a central difference across a
nudge of B, on common random numbers. The third is each path's adjoint, which is used where it is
possible and quicker. A matrix turns the derivatives into hedge ratios.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._base.checks import Floats
from ..._base.mistakes import Unsupported
from ..._run.compiled import Moves
from ..._run.planning import Resolution, plan, safe_scale
from .adjoints import ADJOINT, WALKS_AN_ADJOINT, AdjointWalk, adjoint_plan, differentiated
from .designs import Design
from .levels import Level
from .requests import CompiledSampling
from .smoothing import WIDTH
from .studies import Sheet, Study
from .verification import check_adjoint
from .walks import CoupledWalk, branches, lone_branch

# If an importance shift moves the first step by more standard deviations than this, the step's
# reflection would pay mostly where no path goes. The step is then used without its reflection.
_MOST_LOPSIDEDNESS = 0.4
# A price's relative rounding error, which a difference across a nudge magnifies.
_PRICE_ROUNDING = 8 * sys.float_info.epsilon
# An adjoint must save more walks than this, since it takes some milliseconds to prepare.
_ADJOINT_SET_UP_WALKS = 2


@dataclass(frozen=True, eq=False)
class Hedging(Study):
    """The study of a hedge, which samples two groups of columns besides the price.

    The "derivatives" are along the assets' factors, and the "ratios" are `matrix` times those.
    """

    matrix: Floats
    width: float = field(default=WIDTH, kw_only=True)
    opens = True

    @property
    def aim(self) -> str:
        return "ratios"

    @property
    def reflected(self) -> int:
        return len(self.matrix)

    @property
    def sizes(self) -> dict[str, int]:
        return {"derivatives": len(self.matrix), "ratios": len(self.matrix)}

    def nudges(self, resolution: Resolution) -> bool:
        return self.uses_adjoint or bool(resolution.nudge)

    def fitted(self, design: Design) -> Design:
        problem, model = design.problem, design.problem.description
        if design.smooths:
            if design.explicit:
                raise Unsupported("a hedge on your own clock is over its first step")
            design = design.replanned(plan(problem, None, hedging=True, jumps=False))
        if design.direction is not None:
            # On the user's clock the hedge is defined over the first step. A nudge agrees with it
            # only if that step is exact.
            if design.explicit and not (problem.exact_at_nodes and model.laws):
                reason = "a hedge on your own clock is over its first step, which is not exact"
                raise Unsupported(reason)
            chosen = plan(problem, design.explicit, hedging=True, jumps=design.jumps, nudged=True)
            if not chosen.first.nudge:
                reason = "the payoff still jumps after it, so the hedge needs a whole first step"
                raise Unsupported(reason)
            design = design.replanned(chosen)
        walks_saved = 2 * model.assets - WALKS_AN_ADJOINT * len(problem.entries)
        true_slope = model.observable and (design.direction is not None or not design.explicit)
        repays = walks_saved > _ADJOINT_SET_UP_WALKS or (
            design.smooths and len(problem.entries) == 1
        )
        if not (self.may_use_adjoint and repays):
            return design
        try:
            if not true_slope:
                raise Unsupported("this hedge is along the assets' noises, and is no plain slope")
            machines = [differentiated(design, design.first.clock, k) for k in problem.numbers]
            design = design.replanned(adjoint_plan(design, machines))
        except Unsupported as refusal:
            study = replace(self, uses_adjoint=False, declined={ADJOINT: refusal})
            return replace(design, study=study)
        return replace(design, study=replace(self, uses_adjoint=True, declined={}))

    def method(self, design: Design) -> str:
        if self.uses_adjoint:
            return "the adjoint of each path"
        if design.plan.first.nudge:
            return "differences across a small move of each Brownian factor, on common paths"
        return "the payoff's covariance with the first step, each path beside its reflection"

    def checked_adjoint(self, design: Design, key: int, threads: int) -> bool:
        if self.uses_adjoint:
            scales = design.problem.deviations * safe_scale(design.problem)
            direction = scales * np.random.default_rng(key).uniform(1 / 2, 1, len(scales))

            def moved(step: float) -> tuple[CompiledSampling, Moves]:
                return design.first, tuple(enumerate((step * direction).tolist()))

            check_adjoint(design, {"ratios": direction}, moved, key, threads)
        return self.uses_adjoint

    def walks(self, design: Design, resolution: Resolution, sheet: Sheet) -> list[CoupledWalk]:
        (clock, nudge), count = resolution, len(self.matrix)
        if self.uses_adjoint:
            entries = design.problem.numbers
            return [self._with_adjoint(design, resolution, sheet, entry) for entry in entries]
        compiled = design.compiled(clock)
        options, step = sheet.options(compiled), np.diff(compiled.times[:2]).sum()
        hedge_branches = branches(compiled, count, design.problem.start, nudge, **options)
        if not nudge and sheet.points and sheet.points.lopsidedness(step) > _MOST_LOPSIDEDNESS:
            hedge_branches = [lone_branch(compiled, count, design.centres, **options)]
        for branch in hedge_branches:
            branch.add(sheet.layout, sheet.share, self.matrix)
        return [branch.walk for branch in hedge_branches]

    def _with_adjoint(
        self, design: Design, resolution: Resolution, sheet: Sheet, entry: int
    ) -> AdjointWalk:
        problem, layout, count = design.problem, sheet.layout, len(self.matrix)
        passes = differentiated(design, resolution.clock, entry)
        compiled = passes.compiled
        walk = AdjointWalk(compiled, sheet.options(compiled), passes=passes, weight=sheet.share)
        walk.add(layout.column("price", entry), sheet.share, compiled.reward)
        loadings = problem.description.loadings(problem.start, 1.0)
        for asset in range(count):
            walk.add_slope(layout.column("ratios", entry * count + asset), 1.0, asset)
        for asset, k in zip(*loadings.nonzero(), strict=True):
            column = layout.column("derivatives", entry * count + k)
            walk.add_slope(column, loadings[asset, k], asset)
        return walk

    def _gains(self, name: str) -> Floats:
        """Return the absolute weight of each derivative in each column of this group."""
        return np.abs(self.matrix) if name == "ratios" else np.eye(len(self.matrix))

    def least_std(self, name: str, design: Design, first: Level) -> Any:
        """Return a floor on each column's standard deviation over paths.

        A kink that no path has reached could give any factor a derivative like the largest.
        """
        if name == "price" or not design.points or design.direction:
            return 0.0
        values, errors = np.reshape(first.figure("derivatives"), (2, -1, len(self.matrix)))
        largest = np.abs(values).max(axis=1) * errors.any(axis=1)
        return np.outer(largest, self._gains(name).max(axis=1)).ravel()

    def least_error(self, name: str, design: Design, first: Level) -> Any:
        """Return the error that the price's rounding leaves in a difference across the nudge."""
        if name == "price" or not (nudge := design.plan.first.nudge):
            return 0.0
        prices = np.abs(first.figure("price").value)
        return np.outer(_PRICE_ROUNDING * prices / nudge, self._gains(name).sum(axis=1)).ravel()
