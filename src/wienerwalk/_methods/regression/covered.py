"""A regression whose dual upper bound also covers the time between a skeleton's nodes.

Within a step, the Brownian motion stays within the mesh of where it began, so the path lies in a
known box. There the reward Z lies under a plane, and the fitted martingale M is a polynomial in
(ΔB, ΔT). So Z - M has a bound over each box, and the mean of each path's largest is an upper bound
for stopping in continuous time.

It serves one Gaussian asset, with any payoff whose memory is exact: extremes, barriers and fixings.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._base.clocks import Clock, Skeleton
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
from ..._run.requests import Draft
from ..._run.sampling import Budget
from ..estimators import Regression
from ..stopping.results import NORMAL_QUANTILE, Stopping, width_of
from .bounds import sample_bounds
from .compiled import Regressing, Variables
from .fit import RegressionFit
from .policies import RegressionPolicy

_NOISE_SHARE = 0.3  # sampling error may take this share of a width that is asked for
_MOST_HALVINGS = 2  # of the mesh, to reach a width: each takes over four times as long


class RegressingWithBoxes(Regressing):
    """A request for a regression that also outputs the `box` of each step.

    It is laid out as in `_core/covers.pyx`, without the first member: whether it allows stopping.
    """

    def write(self, problem: Problem, clock: Clock) -> tuple[Draft, Variables]:
        draft, variables = super().write(problem, clock)
        program, law = draft.program, draft.model.gaussian
        (x,), (noise,), half = draft.coordinates, program.increments, STEP_LENGTH * (1 / 2)
        assert law is not None
        travel = schedule(law.drift_after(program.midpoints)) * half
        band = schedule(law.vol_after(program.midpoints) * clock.mesh)
        leaves = {TIME: Form(TIME - half, across=half)}
        leaves[x] = Form(program.previous(x) + travel, band, travel)
        for state, rule in program.graph([draft.reward]).recurrences.items():
            if rule.role is Role.MEMORY:  # which moves one way within a step, or only at its end
                before = program.previous(state)
                leaves[state] = Form(before) if rule.fixings else Form.between(before, state)
        centre, along, across, radius = enclose(draft.reward, leaves)
        scales = variables.increments.scales[0], variables.increments.tame
        parts = (centre + radius, along, across, STEP_LENGTH, noise, *scales)
        box = [program.last_step(part) for part in parts]
        draft.outputs += box
        return draft, variables._replace(box=box)


@dataclass(frozen=True, eq=False)
class CoveredFit(RegressionFit):
    """A fit whose upper bound holds between the nodes too.

    `earliest` is the first time at which the holder may stop. It is None during training, when the
    bound at the nodes serves.
    """

    earliest: float | None = None

    def _extra_outputs(self) -> list[Node]:
        return [] if self.earliest is None else [TIME, *self.compiled.requested.box]

    def _amended(self, outcomes: Outcomes, paths: Recording, threads: int) -> Outcomes:
        compiled, data, lengths = self.compiled, paths.data, paths.lengths
        assert self.earliest is not None
        _, loadings = self.envelope.inspect(data, lengths, len(compiled.requested.moves), threads)
        boxes = data[:, :, paths.fields[compiled.requested.box[0]] - 1 :]
        # The field before the box is the time. Turn it into whether the step allows stopping.
        boxes[:, :, 0] = boxes[:, :, 0] > self.earliest
        between = upper_bounds(boxes, loadings, lengths, compiled.clock.mesh, self.least, threads)
        if not (between < math.inf).all():
            raise Unsupported("a step may reach past where the payoff's formula is defined")
        return outcomes._replace(upper=np.maximum(outcomes.upper, between))


def by_covering(
    problem: Problem, allowed: Exercise, estimator: Regression, budget: Budget, width: float | None
) -> Stopping:
    """Return bounds that hold for stopping in continuous time.

    Raise `Unsupported` if the problem is not of this module's kind, or the bound is too wide to
    use.
    """
    traits = problem.traits
    if problem.description.gaussian is None:
        raise Unsupported("it needs one asset with Gaussian moves and no dividend dates")
    if not problem.exact_at_nodes or traits.windows or traits.flows or traits.whole_paths:
        raise Unsupported("the payoff has an average, a window, cash flows or a whole path")
    clock, given_paths = path_skeleton(problem), estimator.n_paths
    if width:
        budget = replace(budget, tol=_NOISE_SHARE * width / (2 * NORMAL_QUANTILE))
    for _ in range(1 + _MOST_HALVINGS if width else 1):
        fit = CoveredFit.train(problem, clock, estimator, allowed, budget, RegressingWithBoxes)
        fit = replace(fit.opened(), earliest=allowed.earliest)
        result = sample_bounds(fit, RegressionPolicy(fit, allowed), fit.compiled.clock, budget)
        if result.upper.value - result.lower.value > abs(result.lower.value) > 0:
            raise Unsupported("it came out more than twice the lower bound")
        if width is None or width_of(result) <= width:
            break
        clock = Skeleton(problem.horizon, mesh=clock.mesh / 2)
        # Half the mesh gives each path four times the nodes, so memory holds a quarter as many.
        more_paths = min(2 * fit.trained, fit.most_trained // 2**2)
        estimator = replace(estimator, n_paths=given_paths or more_paths)
    return replace(result, continuous=True)
