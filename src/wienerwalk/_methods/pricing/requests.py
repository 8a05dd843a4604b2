"""What a valuation has compiled: its rewards, plain or conditioned, and their control variates."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._graph.nodes import LIKELIHOOD, Node, exp, total
from ..._graph.passes.simplify import coefficient
from ..._graph.shifts import Slot
from ..._models.dividends import drops_on
from ..._run.compiled import CompiledProblem
from ..._run.problems import Problem
from ..._run.requests import Draft
from .directions import ConditioningDirection
from .means import ConditionalMeans, write_means
from .perturbation import perturbed_reward
from .smoothing import write_smoothed

# With more assets than this, their average is a good control for few payoffs, and costs much.
_MOST_CONTROLLED_ASSETS = 32
_LARGEST_GROWTH = 10  # of a price's logarithm: with more, its value is no control variate


class Sampled(NamedTuple):
    """What a `Sampling` request has written.

    Attributes:
        controls: outputs that serve as control variates.
        forwards: if any, the first control's mean is their product with the spots. All other
            controls' means are 0.
        jumps: whether the reward may jump as the noise moves.
        drawn: how many of the Brownian factors its steps read.
        gaps: for each reward that is smoothed, the true one less that.
    """

    request: Sampling
    controls: list[Node]
    forwards: Floats | None
    jumps: bool
    drawn: int
    gaps: Mapping[Node, Node] = MappingProxyType({})


CompiledSampling = CompiledProblem[Sampled]


@dataclass(frozen=True, eq=False)
class Sampling:
    """A request for the rewards at the horizon, and for what reduces their variance.

    Attributes:
        hedge: whether walks may begin with an extra step, whose increments are then outputs.
            Otherwise there are control variates.
        independent: whether the paths are. B is then an output, to serve as a control variate too.
            For Sobol points, the likelihood ratio is an output instead.
        means, direction: the conditional means that stand in for the payoffs, if any, and the
            direction along which they were integrated. With none, they are smoothed payoffs.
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
        withholding = self.direction is not None and model.withholds
        draft = Draft(problem, clock, withholding=withholding, columns=self.columns)
        few_assets = model.assets <= _MOST_CONTROLLED_ASSETS
        controlled = bool(not self.hedge and problem.time_left and few_assets)
        forwards = _forwards(draft) if controlled else None
        if means is not None and self.direction is not None:
            nodes, withheld = write_means(draft, means, self.direction), draft.dynamics.withheld
            draft.pay(nodes[: means.count])
            forwards = forwards if len(nodes) > means.count else None
            controls = [] if forwards is None else nodes[means.count :]
            controls += withheld.controls if withheld else []
            draft.outputs += [LIKELIHOOD, *controls]
            drawn = model.factors - means.whole
            return draft, Sampled(self, controls, forwards, means.jumps, drawn)
        gaps = {} if means is None else write_smoothed(draft, means)
        draft.pay([perturbed_reward(draft, self.perturbation)] if self.perturbation else [*gaps])
        controls = plain_controls(draft, forwards is not None) if controlled else []
        draft.outputs += draft.program.brownian if self.independent else [LIKELIHOOD]
        draft.outputs += draft.program.first_increments[: model.assets] if self.hedge else controls
        draft.outputs += gaps.values()
        jumps = problem.traits.jumps and not gaps
        return draft, Sampled(self, controls, forwards, jumps, model.factors, gaps)


def plain_controls(draft: Draft, knows_forwards: bool) -> list[Node]:
    """Return the control variates for a price that is not conditioned. See `controls.py`."""
    if knows_forwards:
        return [_holding(draft)]
    is_brownian = not draft.model.order  # so that the gains would be B itself
    return [] if is_brownian or draft.model.positive else [_gains(draft)]


def _forwards(draft: Draft) -> Floats | None:
    """Return each asset's weight in the mean of `_holding`, per unit of its spot.

    Return None if the assets are not prices, or if that mean is not known exactly.
    """
    program, model, steps = draft.program, draft.model, draft.program.steps
    if model.long_steps:  # whose tables keep the mean to about five digits
        return None
    if not model.positive or model.loses_mean or len(model.drops) > (1 if model.assets == 1 else 0):
        return None
    growths = np.array([(coefficient(carry) * steps).sum() for carry in draft.dynamics.carry])
    if any(any(drops.cash) for drops in model.drops) or np.abs(growths).max() > _LARGEST_GROWTH:
        return None
    kept = math.prod(drops_on(d, program.dates)[0][steps > 0].prod() for d in model.drops)
    units = np.array([signal.unit for signal in draft.dynamics.signals])
    return np.asarray(kept * np.exp(growths) / (units * model.assets))


def _holding(draft: Draft) -> Node:
    """Return the value of holding equal amounts of the prices, which is 1 at their units."""
    return total(exp(x) for x in draft.coordinates) * (1 / draft.model.assets)


def _gains(draft: Draft) -> Node:
    """Return the discounted gain from holding one of each asset, less its drift. Its mean is 0."""
    program, dynamics = draft.program, draft.dynamics
    pairs = zip(dynamics.signals, dynamics.noises, strict=False)
    moves = total(signal.vol * noise for signal, noise in pairs if signal.vol is not None)
    gains = program.state(0)
    update = program.previous(gains) + program.previous(draft.discount) * moves
    program.update(gains, update, idles=True)
    return gains
