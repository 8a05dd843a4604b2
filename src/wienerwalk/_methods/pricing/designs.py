"""How a problem is sampled: its points, its conditioning and its clocks, and the pilots' choice."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.accounts import Declined
from ..._base.checks import LARGEST, Floats
from ..._base.clocks import Clock
from ..._base.layouts import Layout
from ..._base.mistakes import FailedCheck, Unsupported
from ..._base.streams import Purpose, subkey
from ..._payoffs.books import require_room_for_list
from ..._run.costs import SECOND
from ..._run.planning import Plan, Resolution, grid, plan
from ..._run.problems import Problem
from ..._run.sampling import Budget
from .compiled import CompiledConditioned, CompiledDirect, ConditionalMeans
from .conditioning import (
    ConditioningDirection,
    candidate_directions,
    conditioned,
    require_gaussian,
    unrolled,
)
from .controls import controls_of
from .importance import MOST_SEARCHED, search, should_search
from .levels import Level
from .pilots import Look, Pilot
from .points import Bridge, Points
from .studies import Sheet, Study
from .walks import CoupledWalks

CONDITIONING = "conditional Monte Carlo, which integrates kinks and jumps out exactly"
IMPORTANCE = "importance sampling"

# Smoothness repays Sobol points more than the variance shows, by at least the first factor; and a
# hedge across jumps by the second.
_FOR_SMOOTHNESS, _FOR_A_HEDGE = 3.0, 10.0
_FOR_PILOTS = 0.1  # the share of the work that they may take
# Conditioning takes this long for each fixing, and for so many more. It must save a multiple of
# that, which is larger at kinks alone, where turning the points does much of its work.
_CONDITIONING, _FIXINGS_IN_HAND, _BEYOND_JUMPS, _BEYOND_KINKS = 3e-4 * SECOND, 15, 2, 10
_ROTATION_WORK = 0.002 * SECOND  # besides its paths
_MOST_COMMON = 4  # of a bridge's nodes at which the assets' common move gets an axis of its own


class Coupling(Enum):
    """What a level after the first samples."""

    PLAIN = "its clock's figures less those of the clock before, on the same noise"
    MIRRORED = "the same, with its own averaged over both orders of each pair of half steps"
    NONE = "its clock's figures alone, which is best if the two clocks' paths soon part"


@dataclass(frozen=True, eq=False)
class Design:
    """Attributes:
    explicit: the user's own clock, if any.
    points: None for independent paths.
    direction: along which the payoff is integrated, if it is.
    centres: each payoff's usual value. A likelihood weighs only its distance from that.
    covers: False if a search found more rare regions than the points could be shifted to.
    made: what has been compiled for it, or for others with the same line.
    """

    problem: Problem
    study: Study
    explicit: Clock | None
    plan: Plan
    points: Points | None = None
    direction: ConditioningDirection | None = None
    centres: Floats = field(default_factory=lambda: np.zeros(1))
    covers: bool = True
    made: dict[Hashable, Any] = field(default_factory=dict)
    _looks: list[Look] = field(default_factory=list, init=False)

    @classmethod
    def plain(cls, problem: Problem, study: Study, explicit: Clock | None, sobol: bool) -> Design:
        """With Sobol points on a bridge, if they are wanted and the clock is a grid."""
        chosen = plan(problem, explicit, hedging=study.reflected > 0, jumps=problem.traits.jumps)
        clock, points = chosen.first.clock, None
        if sobol and clock.mesh == np.inf and problem.time_left:
            require_room_for_list(len(problem.entries), tuned=True)
            points = Points(Bridge.through(problem.times_on(clock), problem.description.factors))
        return study.fitted(cls(problem, study, explicit, chosen, points))

    def replanned(self, chosen: Plan) -> Design:
        """On its own first clock, which any line was made for."""
        first = Resolution(self.plan.first.clock, chosen.first.nudge)
        return replace(self, plan=replace(chosen, first=first, steps=self.plan.steps))

    def compiled(self, clock: Clock) -> CompiledDirect:
        if clock not in self.made:
            self.made[clock] = self.variant(self.problem, clock, self.direction)
        return self.made[clock]  # type: ignore[no-any-return]

    def variant(
        self, problem: Problem, clock: Clock, direction: ConditioningDirection | None
    ) -> CompiledDirect:
        """For its own problem, or for one with a bumped model or a later start."""
        if direction is None:
            return CompiledDirect(problem, clock, self.study.opens, self.points is None)
        return CompiledConditioned(
            problem, clock, self.means(problem, clock, direction), self.study.opens
        )

    def means(
        self, problem: Problem, clock: Clock, direction: ConditioningDirection
    ) -> ConditionalMeans:
        require_gaussian(problem.description)
        if (key := self._means_key(problem, clock)) not in self.made:
            plain = self.variant(problem, clock, None)
            self.made[key] = conditioned(plain, unrolled(plain, plain.hedge), direction)
        return self.made[key]  # type: ignore[no-any-return]

    def _means_key(self, problem: Problem, clock: Clock) -> Hashable:
        """Given a variance, the formulas of fixed dates depend on neither clock nor model."""
        dated = not (problem.traits.averages or problem.traits.nodes_only)
        shared = dated and problem.description.withholds
        return ConditionalMeans, problem.start, None if shared else (problem, clock)

    @cached_property
    def first(self) -> CompiledDirect:
        return self.compiled(self.plan.resolution(0).clock)

    @property
    def couplings(self) -> list[Coupling]:
        """Those that its levels can have."""
        if self.points is None or not self.plan.steps:
            return [Coupling.PLAIN] + [Coupling.NONE] * self.plan.shrinks
        halved = self.plan.bias is not None and not self.plan.bias.hidden
        return [each for each in Coupling if halved or each is not Coupling.MIRRORED]

    def level(self, number: int, key: int, kind: Coupling = Coupling.PLAIN) -> Level:
        alone = not number or kind is Coupling.NONE
        coarse = None if alone else self.plan.resolution(number - 1)
        key = subkey(key, Purpose.FINER_LEVEL, number) if number else key
        return self.sample_of(self.plan.resolution(number), coarse, key, kind is Coupling.MIRRORED)

    def sample_of(
        self, fine: Resolution, coarse: Resolution | None, key: int, mirrors: bool = False
    ) -> Level:
        """Return an empty sample of the figures on `fine`, less any on `coarse`."""
        times, points = self.compiled(fine.clock).times, self.points
        parts = [(1.0, fine, False)]
        if coarse is not None:
            times = np.union1d(times, self.compiled(coarse.clock).times)
            parts = [(1 / 2, fine, False), (1 / 2, fine, True)] if mirrors else parts
            parts.append((-1.0, coarse, False))
        if points is not None and fine is not self.plan.first:
            points = points.refined(times := np.union1d(times, points.bridge.times))

        walks, own, study = [], self.compiled(fine.clock), self.study
        count = len(controls_of(own, study.reflected, study.nudges(fine)))
        sizes = {
            name: size * len(own.rewards) for name, size in ({"price": 1} | study.sizes).items()
        }
        layout, means = Layout(**sizes, controls=count), np.zeros(count)
        for share, resolution, mirrored in parts:
            found = study.walks(self, resolution, Sheet(layout, share, times, points, mirrored))
            machine: Any = found[0].compiled
            nudged = study.nudges(resolution)
            for k, control in enumerate(
                controls_of(machine, study.reflected, nudged) if count else ()
            ):
                means[k] += share * control.mean
                for weight, outputs in control.terms:
                    found[0].add(layout.column("controls", k), share * weight, *outputs)
            walks += found
        centres = np.zeros(layout.width)
        centres[layout["price"]] = self.centres if coarse is None else 0
        centres = centres if points and points.is_shifted else centres[:0]
        task = CoupledWalks(walks, layout, None, points, times, centres, count)
        smooth = self.direction is not None and not own.jumps
        return Level(task, key, means, smooth)

    def pilot(self, budget: Budget) -> Pilot:
        assert self.points is not None
        key = subkey(budget.key, Purpose.SAMPLING_PILOT)
        return Pilot(self.first, self.points.unshifted(), key, budget.threads)

    def look(self, budget: Budget) -> Look:
        if not self._looks:
            self._looks.append(self.pilot(budget).look())
        return self._looks[0]

    def rare_part(self, budget: Budget, numbers: list[int]) -> float:
        """Roughly how far these payoffs' price is from their usual value, as a search finds."""
        problem = self.problem.only(numbers)
        design = self
        if self.points is None or problem is not self.problem:
            clock = grid(problem, 1) if self.points is None else self.plan.first.clock
            design = Design.plain(problem, Study(), clock, sobol=True)
        pilot, look = design.pilot(budget), design.look(budget)
        found = search(pilot, look.centre) if pilot.points.axes and look.hides else None
        return found.mass if found else 0.0

    def set_up(self, number: int) -> float:
        """The work of conditioning on that level's clock, if that has to be done afresh."""
        problem = self.problem
        if self.direction is None or not (self.plan.steps and problem.traits.averages):
            return 0.0
        return self._conditioning(self.plan.steps * 2**number)

    def _conditioning(self, dates: float) -> float:
        fixings = dates * self.problem.description.assets + len(self.problem.entries)
        return _CONDITIONING * (_FIXINGS_IN_HAND + fixings) * self.study.set_up

    def repays_conditioning(self, work: float) -> bool:
        """Whether a sample that would take this much work is worth the time of those passes."""
        problem, model = self.problem, self.problem.description
        dates = self.first.times if problem.traits.averages else problem.marks
        beyond = _BEYOND_JUMPS if self.first.jumps or model.withholds else _BEYOND_KINKS
        return work > beyond * self.plan.fewest * self._conditioning(len(dates))

    def tuned(self, budget: Budget, work: float, declined: Declined) -> Design:
        """For a sample that would take this much work as things are. It uses no method that has
        been `declined`, and adds to those."""
        # A search must reach each asset's own axis, if it can, and turning would scatter those.
        many = self.problem.description.assets > MOST_SEARCHED
        smoothed = None
        if CONDITIONING not in declined:
            try:
                smoothed = self._conditioned(budget)
            except Unsupported as reason:
                declined[CONDITIONING] = reason
        design = smoothed or (self._with_common_moves() if many else self)
        assert design.points is not None
        pilot = design.pilot(budget)
        if not pilot.points.axes:
            return design
        look = design.look(budget)
        if (
            design.direction is not None and budget.tol and not self.study.opens
        ):  # far less may be left
            paths = min(look.std / budget.tol, LARGEST) ** (3 / 2)
            work = min(work, paths * pilot.cost * self.plan.fewest)
        spare = _FOR_PILOTS * work
        if not np.isfinite(look.centre):
            return design
        if should_search(pilot, look, spare) and (found := search(pilot, look.centre)):
            return replace(design, points=found.points, centres=look.centres, covers=found.whole)
        if not look.mild and not look.hides:
            declined[IMPORTANCE] = Unsupported("the sample is too small to repay a search")
        if design is self:
            pilot = (design := self._with_common_moves()).pilot(budget)
        untuned = pilot.points
        points = pilot.points if pilot.points.axes > 1 else pilot.widened()
        if pilot.points.axes > 1 and pilot.gradient_cost() + _ROTATION_WORK < work / _BEYOND_JUMPS:
            points = pilot.rotated(spare)
        return design if points is untuned else replace(design, points=points, centres=look.centres)

    def _with_common_moves(self) -> Design:
        """Several assets' first axes move them all together."""
        model, points = self.problem.description, self.points
        assert points is not None
        if model.assets == 1:
            return self
        weights = self.first.program.weights or np.ones(model.assets)
        common = np.zeros(model.factors)
        common[: model.assets] = np.einsum("i,ik", weights, model.loadings(self.problem.start, 1.0))
        if not (size := np.sqrt((common**2).sum())):
            return self
        nodes = min(len(points.bridge.order), _MOST_COMMON)
        return replace(self, points=points.rotated(np.kron(np.eye(nodes), common / size)))

    def _conditioned(self, budget: Budget) -> Design:
        """With the first line that the payoff can be integrated along, if that pays."""
        assert self.points is not None
        plain, reasons = self.first, list[Unsupported]()
        formulas = unrolled(plain, plain.hedge)
        for direction in candidate_directions(plain, formulas, self.points.bridge):
            try:
                design = self._along(
                    direction, conditioned(plain, formulas, direction, checked=True)
                )
            except FailedCheck:
                raise
            except Unsupported as reason:
                reasons.append(reason)
            except OverflowError:
                raise Unsupported("its formulas would overflow") from None
            else:
                design.require_to_pay(self, budget)
                return design
        raise reasons[-1] if reasons else Unsupported("no direction of the noise moves every asset")

    def _along(self, direction: ConditioningDirection, means: ConditionalMeans) -> Design:
        made = {self._means_key(self.problem, self.plan.first.clock): means}
        design = replace(self, direction=direction, made=made)
        points = Points(Bridge.through(design.first.times, design.first.drawn))
        if direction.rates is not None:
            points = Points(points.bridge, points.bridge.coordinates(direction.rates)[None], True)
        return self.study.fitted(replace(design, points=points))

    def require_to_pay(self, plain: Design, budget: Budget) -> None:
        mine, cost, plain_cost = (
            self.look(budget),
            self.pilot(budget).cost,
            plain.pilot(budget).cost,
        )
        if not np.isfinite(mine.centre + mine.std):
            raise Unsupported("its formulas are not finite on some paths")
        smoothed = self.study.opens and plain.first.jumps and not self.first.jumps
        bonus = _FOR_A_HEDGE if smoothed else _FOR_SMOOTHNESS
        if cost <= bonus * plain_cost:  # since a mean never varies more
            return
        theirs = plain.look(budget)
        if theirs.mild and mine.std**2 * cost > bonus * theirs.std**2 * plain_cost:
            raise Unsupported("on a pilot sample it cost more time than it saved")
