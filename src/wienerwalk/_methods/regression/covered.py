"""A regression whose upper bound also covers the time between a skeleton's nodes.

It serves one Gaussian asset, with any payoff whose memory is exact: extremes, barriers and fixings.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._base.clocks import Skeleton
from ..._base.exercise import Exercise
from ..._base.mistakes import Unsupported
from ..._core.covers import upper_bounds
from ..._core.snell import Outcomes
from ..._graph.graph import Role
from ..._graph.nodes import STEP_LENGTH, TIME, Node, schedule
from ..._graph.passes.enclose import Form, enclose
from ..._run.planning import path_skeleton
from ..._run.problems import Problem
from ..._run.recordings import Recording
from ..._run.sampling import Budget
from ..estimators import Regression
from ..stopping.results import SPREAD, Stopping, width_of
from .bounds import sample_bounds
from .compiled import CompiledRegression
from .fit import RegressionFit
from .policies import RegressionPolicy

_FOR_NOISE = 0.3  # of a width that is asked for
_MOST_HALVINGS = 2  # of the mesh, for a width. Each takes over four times as long


class CompiledWithBoxes(CompiledRegression):
    """Also outputs the `box` of each step, as `_core/covers.pyx` lays it out, but for whether it
    allows stopping."""

    def _more_outputs(self) -> list[Node]:
        outputs, program, law = super()._more_outputs(), self.program, self.model.gaussian
        (x,), (noise,), half = self.coordinates, program.increments, STEP_LENGTH * (1 / 2)
        assert law is not None
        travel = schedule(law.drift_after(program.midpoints)) * half
        band = schedule(law.vol_after(program.midpoints) * self.clock.mesh)
        leaves = {
            TIME: Form(TIME - half, across=half),
            x: Form(program.previous(x) + travel, band, travel),
        }
        for state, rule in program.graph([self.reward]).recurrences.items():
            if rule.role is Role.MEMORY:  # which moves one way within a step, or only at its end
                before = program.previous(state)
                leaves[state] = Form(before) if rule.fixings else Form.between(before, state)
        centre, along, across, radius = enclose(self.reward, leaves)
        scales = self.martingale_increments.scales[0], self.martingale_increments.tame
        parts = (centre + radius, along, across, STEP_LENGTH, noise, *scales)
        self.box = [program.last_step(part) for part in parts]
        return outputs + self.box


@dataclass(frozen=True, eq=False)
class CoveredFit(RegressionFit):
    """`earliest` is None while it trains, when the bound at the nodes serves."""

    earliest: float | None = None

    def _extra_outputs(self) -> list[Node]:
        assert isinstance(self.compiled, CompiledWithBoxes)
        return [] if self.earliest is None else [TIME, *self.compiled.box]

    def _amended(self, outcomes: Outcomes, paths: Recording, threads: int) -> Outcomes:
        compiled, data, lengths = self.compiled, paths.data, paths.lengths
        assert isinstance(compiled, CompiledWithBoxes)
        assert self.earliest is not None
        _, loadings = self.envelope.inspect(data, lengths, len(compiled.moves), threads)
        boxes = data[:, :, paths.fields[compiled.box[0]] - 1 :]
        boxes[:, :, 0] = boxes[:, :, 0] > self.earliest
        between = upper_bounds(boxes, loadings, lengths, compiled.clock.mesh, self.least, threads)
        if not (between < math.inf).all():
            raise Unsupported("a step may reach past where the payoff's formula is defined")
        return outcomes._replace(upper=np.maximum(outcomes.upper, between))


def by_covering(
    problem: Problem, allowed: Exercise, estimator: Regression, budget: Budget, width: float | None
) -> Stopping:
    """It raises `Unsupported` unless the problem is of this kind, with a useful bound."""
    traits = problem.traits
    if problem.description.gaussian is None:
        raise Unsupported("it needs one asset with Gaussian moves and no dividend dates")
    if not problem.exact_at_nodes or traits.windows or traits.flows or traits.whole_paths:
        raise Unsupported("the payoff has an average, a window, cash flows or a whole path")
    clock, given = path_skeleton(problem), estimator.n_paths
    if width:
        budget = replace(budget, tol=_FOR_NOISE * width / (2 * SPREAD))
    for _ in range(1 + _MOST_HALVINGS * bool(width)):
        fit = CoveredFit.train(
            problem, clock, estimator, allowed, budget, CompiledWithBoxes
        ).opened()
        assert isinstance(fit, CoveredFit)
        fit = replace(fit, earliest=allowed.earliest)
        result = sample_bounds(fit, RegressionPolicy(fit, allowed), fit.compiled.clock, budget)
        if result.upper.value - result.lower.value > abs(result.lower.value) > 0:
            raise Unsupported("it came out more than twice the lower bound")
        if width is None or width_of(result) <= width:
            break
        clock = Skeleton(problem.horizon, mesh=clock.mesh / 2)
        more = min(2 * fit.trained, fit.most_trained // 2**2)  # each will have four times the nodes
        estimator = replace(estimator, n_paths=given or more)
    return replace(result, continuous=True)
