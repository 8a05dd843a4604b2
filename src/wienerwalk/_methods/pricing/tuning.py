"""The tune step: small pilot samples choose how a problem's variance is to be reduced.

Four methods are tried in turn, and each either changes the design or says why it does not:

    conditional Monte Carlo  integrates the payoff exactly along one direction of the noise;
    smoothing                rounds off, for derivatives, the jumps that conditioning would leave;
    importance sampling      shifts the points towards rare regions that matter to the price;
    a rotation               aligns the first, most even axes with the directions that matter.

Their mathematics is in `conditioning`, `smoothing`, `importance` and `pilots`. This module weighs
what each would save against its cost.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._base.accounts import Declined, Needless
from ..._base.checks import LARGEST
from ..._base.mistakes import FailedCheck, Unsupported
from ..._core.lanes import BLOCK
from ..._run.costs import SECOND
from ..._run.progress import Progress
from ..._run.sampling import MOST_DEFAULT, Budget, refuse_hopeless
from .conditioning import conditioned, require_gaussian, unrolled
from .designs import Design
from .directions import NO_DIRECTION, candidate_directions
from .errors import AMPLE_EFFECTIVE_SIZE
from .importance import MOST_SEARCHED, search, should_search
from .levels import Level, whole_nets
from .multilevel import Allocation
from .smoothing import SMOOTHING
from .verification import NARROWER

CONDITIONING = "conditional Monte Carlo, which integrates kinks and jumps out exactly"
_IMPORTANCE = "importance sampling of rare events"
_ROTATION = "a rotation of the points"
_PUSH = "a likelihood ratio for gamma"

_FIRST_SAMPLE = 4 * BLOCK  # the paths drawn at first, unless `n_paths` is given
_MOST_FIRST_WORK = 0.004 * SECOND  # if those would take longer than this, one block is drawn
# A sample of fewer paths is tuned only if too few of them carry its variance, or if its tails hide
# something.
WORTH_TUNING = 16 * BLOCK
# Sobol points gain more from a smooth integrand than its variance shows. So conditioning is kept
# even if its variance times its cost is this many times that of plain sampling.
_SMOOTHNESS_BONUS = 3.0
_SMOOTHED_HEDGE_BONUS = 10.0  # the same for a hedge, which gains more when its jumps are removed
_PILOTS_SHARE_OF_WORK = 0.1  # the share of a job's work that its pilot samples may take
_PAYBACK = 2  # conditioning or a rotation is set up only for a job of this many times that work
# The multiple for conditioning is larger if there are only kinks, since a rotation of the points
# then gives much of the same gain.
_PAYBACK_AT_KINKS = 10
_ROTATION_WORK = 0.002 * SECOND  # the work of finding a rotation, besides that of its pilot paths
_MOST_COMMON_MOVES = 4  # the assets' common move gets its own axis at so many of a bridge's nodes


@dataclass(frozen=True, eq=False)
class Tuning:
    """The record of how one study of one problem is to be sampled, and why.

    Attributes:
        design: the clocks, the points, the conditioning direction and the importance shift.
        declined: each method that is not used, with the reason.
        first_size: the first level's number of paths, to begin with.
        work: roughly what the job would take untuned.
        trial: a sample of the design's first level, if one was drawn in order to decide.
        narrowings: how many times the bumps have been narrowed, after failing their check.
        allocation: each level's size and controls, if those are kept from another valuation.
    """

    design: Design
    declined: Declined
    first_size: int
    work: float
    trial: Level | None = None
    narrowings: int = 0
    allocation: Allocation | None = None

    def narrowed(self) -> Tuning:
        """Return the tuning with narrower bumps, since these have failed their check."""
        design = replace(self.design, plan=self.design.plan.narrowed(1 / NARROWER))
        failure = FailedCheck("much smaller ones gave other derivatives")
        declined = self.declined | {"the usual size of bump": failure}
        return Tuning(design, declined, self.first_size, self.work, None, self.narrowings + 1)


def tune(plain: Design, budget: Budget, default_work: float, declined: Declined) -> Tuning:
    """Return the design with the variance reduction that repays itself within this budget.

    With neither `n_paths` nor `tol`, the budget is `default_work`. A method that is already in
    `declined` is not tried.
    """
    design, declined, trial = plain, dict(declined), plain.level(0, budget.key)
    cost, asked = trial.cost, budget.n_paths
    if asked:
        fix = "Lower n_paths, or use a coarser level or mesh."
        refuse_hopeless(asked * cost, f"n_paths={asked:.3g}", fix)
    size = asked or (_FIRST_SAMPLE if _FIRST_SAMPLE * cost <= _MOST_FIRST_WORK else BLOCK)
    work = size * cost if asked else min(default_work, MOST_DEFAULT * cost)
    if plain.points is None or not plain.first.random:
        return Tuning(plain, declined, size, work, trial)

    worthwhile = True
    if budget.tol or (asked and asked < WORTH_TUNING):
        trial.grow(whole_nets(size), budget, Progress(False, size))
    if budget.tol:
        excess = min(float(trial.figure(plain.study.aim).error.max()) / budget.tol, LARGEST)
        work = size * cost * excess ** (3 / 2) * plain.plan.effort
        worthwhile = excess > 1 or plain.look(budget).hides
        if not (worthwhile and (_repays_conditioning(plain, work) or plain.look(budget).hides)):
            declined[CONDITIONING] = _no_conditioning(plain, "tol is reached sooner without it")
    elif trial.n_paths:
        sparse = trial.total_effective_size("price") < AMPLE_EFFECTIVE_SIZE
        if not (worthwhile := sparse or plain.look(budget).hides):
            reason = f"it is tried only from {WORTH_TUNING:,} paths up"
            declined[CONDITIONING] = _no_conditioning(plain, reason)

    methods = {CONDITIONING: _conditioned, SMOOTHING: _smoothed, _IMPORTANCE: _shifted}
    methods |= {
        _ROTATION: _rotated,
        _PUSH: lambda design, *terms: design.study.tuned(design, *terms),
    }
    for name, method in methods.items():
        if (
            (worthwhile or name == SMOOTHING)
            and name not in declined
            and design.points
            and design.points.axes
        ):
            try:
                design = method(design, budget, work)
            except Unsupported as reason:
                declined[name] = reason
    return Tuning(design, declined, size, work, trial if design is plain else None)


def _no_conditioning(design: Design, reason: str) -> Unsupported:
    """Return why conditioning is not used: the model's obstacle if any, or else `reason`."""
    try:
        require_gaussian(design.problem.description)
    except Unsupported as obstacle:
        return obstacle
    return Unsupported(reason)


def _repays_conditioning(design: Design, work: float) -> bool:
    """Return whether a job of this much work repays the cost of setting conditioning up."""
    problem = design.problem
    dates = design.first.times if problem.traits.averages else problem.marks
    payback = _PAYBACK if design.jumps or problem.description.withholds else _PAYBACK_AT_KINKS
    return work > payback * design.plan.fewest * design.conditioning_work(len(dates))


def _conditioned(plain: Design, budget: Budget, work: float) -> Design:
    """Return the design, conditioned along the first direction that the payoff allows."""
    assert plain.points is not None
    formulas = unrolled(plain.first, plain.study.opens)
    model, nodes, refusal = plain.problem.description, plain.first.times, Unsupported(NO_DIRECTION)
    rewards = formulas[: len(plain.problem.entries)]
    for candidate in candidate_directions(rewards, model, nodes, plain.points.bridge.times):
        try:
            direction = candidate.under(model, nodes)
            means = conditioned(plain.first, formulas, direction, checked=True)
            design = plain.along(direction, means)
        except FailedCheck:
            raise
        except Unsupported as reason:
            refusal = reason
        except OverflowError:
            raise Unsupported("its formulas would overflow") from None
        else:
            _require_to_pay(design, plain, budget)
            return design
    raise refusal


def _require_to_pay(design: Design, plain: Design, budget: Budget) -> None:
    """Raise `Unsupported` if pilots show the conditioned design to be worse than the plain one."""
    look = design.look(budget)
    cost, plain_cost = design.pilot(budget).cost, plain.pilot(budget).cost
    if not np.isfinite(look.centre + look.std):
        raise Unsupported("its formulas are not finite on some paths")
    smoothed = design.study.opens and plain.jumps and not design.jumps
    bonus = _SMOOTHED_HEDGE_BONUS if smoothed else _SMOOTHNESS_BONUS
    if cost <= bonus * plain_cost:  # a conditional mean never has the larger variance
        return
    plain_look = plain.look(budget)
    if plain_look.mild and look.std**2 * cost > bonus * plain_look.std**2 * plain_cost:
        raise Unsupported("on a pilot sample it cost more time than it saved")


def _smoothed(design: Design, budget: Budget, work: float) -> Design:
    """Return the design with its triggers smoothed, in place of conditioning that left jumps."""
    if not (design.jumps and design.study.width):
        return design
    plain = Design.plain(design.problem, design.study, design.explicit, sobol=True)
    smooth = replace(plain, smooths=True, made={})
    smooth.first  # noqa: B018
    return smooth.study.fitted(smooth)


def _work_left(design: Design, budget: Budget, work: float) -> float:
    """Return the job's work, which conditioning may have cut far below the untuned `work`."""
    if not np.isfinite(design.look(budget).centre):
        raise Unsupported("the payoff is not finite on a pilot sample")
    if design.direction is None or not budget.tol or design.study.opens:
        return work
    paths = min(design.look(budget).std / budget.tol, LARGEST) ** (3 / 2)
    return float(min(work, paths * design.pilot(budget).cost * design.plan.effort))


def _shifted(design: Design, budget: Budget, work: float) -> Design:
    """Return the design with an importance shift towards the rare regions that a search finds."""
    # A search must reach each asset's own axis, if it can, and a rotation would mix those axes.
    if design.problem.description.assets > MOST_SEARCHED:
        design = _with_common_moves(design)
    pilot, look = design.pilot(budget), design.look(budget)
    if not should_search(pilot, look, _PILOTS_SHARE_OF_WORK * _work_left(design, budget, work)):
        if look.mild:
            raise Needless("a pilot sample shows that none matters")
        raise Unsupported("the sample is too small to repay a search")
    if (regions := search(pilot, look.centre)) is None:
        raise Needless("a search found no path on which the payoff differs")
    return replace(design, points=regions.points, centres=look.centres, covers=regions.whole)


def _rotated(design: Design, budget: Budget, work: float) -> Design:
    """Return the design with its points rotated, or drawn wider along their first axes."""
    if design.points and design.points.is_weighted:  # which has rotated them already
        return design
    work, centres = _work_left(design, budget, work), design.look(budget).centres
    pilot = _with_common_moves(design).pilot(budget)
    points, reason = pilot.points, "the sample is too small to repay finding one"
    if points.axes == 1:
        points = pilot.widened()
    elif pilot.gradient_cost() + _ROTATION_WORK < work / _PAYBACK:
        points = pilot.rotated(_PILOTS_SHARE_OF_WORK * work)
        reason = "the first axes already carry about as much of the variance as any could"
    if points is design.points:
        raise Needless(reason)
    return replace(design, points=points, centres=centres)


def _with_common_moves(design: Design) -> Design:
    """Return the design, rotated so that its first axes move all the assets together."""
    model, points = design.problem.description, design.points
    if points is None or model.assets == 1 or design.direction is not None:
        return design
    weights = design.first.program.weights or np.ones(model.assets)
    common = np.zeros(model.factors)
    common[: model.assets] = np.einsum("i,ik", weights, model.loadings(design.problem.start, 1.0))
    if not (size := np.sqrt((common**2).sum())):
        return design
    nodes = min(len(points.bridge.order), _MOST_COMMON_MOVES)
    return replace(design, points=points.rotated(np.kron(np.eye(nodes), common / size)))
