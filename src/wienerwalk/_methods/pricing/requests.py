"""What a valuation has compiled: its rewards, plain or conditioned, and their control variates."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.clocks import Clock
from ..._graph.nodes import LIKELIHOOD, Node, total
from ..._graph.passes.simplify import coefficient
from ..._graph.shifts import Slot
from ..._models.dividends import drops_on
from ..._run.compiled import CompiledProblem
from ..._run.problems import Problem
from ..._run.requests import Draft
from .directions import ConditioningDirection
from .means import ConditionalMeans, write_means
from .perturbation import perturbed_reward

# With more assets than this, their average is a good control for few payoffs, and costs much.
_MOST_CONTROLLED_ASSETS = 32
_LARGEST_EXPONENT = 700  # exp overflows a little above 709


class Sampled(NamedTuple):
    """What a `Sampling` request has written.

    Attributes:
        controls: outputs whose means are 0, to serve as control variates.
        jumps: whether the reward may jump as the noise moves.
        drawn: how many of the Brownian factors its steps read.
    """

    request: Sampling
    controls: list[Node]
    jumps: bool
    drawn: int


CompiledSampling = CompiledProblem[Sampled]


@dataclass(frozen=True, eq=False)
class Sampling:
    """A request for the rewards at the horizon, and for what reduces their variance.

    Attributes:
        hedge: whether walks may begin with an extra step, whose increments are then outputs.
            Otherwise the gain from holding the assets is a control variate.
        independent: whether the paths are. B is then an output, to serve as a control variate too.
            For Sobol points, the likelihood ratio is an output instead.
        means, direction: the conditional means that stand in for the payoffs, if any, and the
            direction along which they were integrated.
        columns: for a reverse pass, the sample's column for each parameter's derivative.
        perturbation: if any, each asset's share for `perturbed_reward`.
    """

    hedge: bool
    independent: bool = False
    means: ConditionalMeans | None = None
    direction: ConditioningDirection | None = None
    columns: Mapping[Slot, int] | None = None
    perturbation: tuple[float, ...] = ()

    def write(self, problem: Problem, clock: Clock) -> tuple[Draft, Sampled]:
        means, model = self.means, problem.description
        withholding = means is not None and model.withholds
        draft = Draft(problem, clock, withholding=withholding, columns=self.columns)
        if means is not None and self.direction is not None:
            nodes, withheld = write_means(draft, means, self.direction), draft.dynamics.withheld
            draft.pay(nodes[: means.count])
            controls = nodes[means.count :] + (withheld.controls if withheld else [])
            draft.outputs += [LIKELIHOOD, *controls]
            return draft, Sampled(self, controls, means.jumps, model.factors - means.whole)
        draft.pay([perturbed_reward(draft, self.perturbation)] if self.perturbation else None)
        draft.outputs += draft.program.brownian if self.independent else [LIKELIHOOD]
        controls = [] if self.hedge else _gains(draft)
        draft.outputs += draft.program.first_increments[: model.assets] if self.hedge else controls
        return draft, Sampled(self, controls, problem.traits.jumps, model.factors)


def _gains(draft: Draft) -> list[Node]:
    """Return the gain from holding the assets, whose mean is 0, or [] if it would not serve."""
    program, model, dynamics = draft.program, draft.model, draft.dynamics
    if model.assets > _MOST_CONTROLLED_ASSETS or not draft.problem.time_left:
        return []
    if not model.positive:
        if not model.order:
            return []  # the gains are B itself, or no martingale
        pairs = zip(dynamics.signals, dynamics.noises, strict=False)
        moves = total(signal.vol * noise for signal, noise in pairs if signal.vol is not None)
        gains = program.state(0)
        update = program.previous(gains) + program.previous(draft.discount) * moves
        program.update(gains, update, idles=True)
        return [gains]
    # A skeleton's steps keep a price's mean only if they are exact, or its vol is frozen on
    # each.
    if len(model.drops) > (1 if model.assets == 1 else 0) or any(
        any(drops.cash) for drops in model.drops
    ):
        return []
    steps = np.diff(program.dates.clip(draft.problem.start), prepend=draft.problem.start)
    kept = math.prod(drops_on(d, program.dates)[0][steps > 0].prod() for d in model.drops)
    growths = [float((coefficient(carry) * steps).sum()) for carry in dynamics.carry]
    if not kept or max(map(abs, growths)) > _LARGEST_EXPONENT:
        return []
    shares = [
        signal.value * (math.exp(-growth) / (spot * kept * model.assets))
        for signal, growth, spot in zip(dynamics.signals, growths, model.spots, strict=True)
    ]
    return [total(shares) - 1]
