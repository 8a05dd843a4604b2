"""How a problem is sampled: its points, its conditioning and its clocks, and the pilots' choice."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property

import numpy as np

from ..._base.checks import LARGEST
from ..._base.clocks import Clock
from ..._base.layouts import Layout
from ..._base.streams import Purpose, subkey
from ..._graph.nodes import Node
from ..._graph.unroll import Unsupported
from ..._run.costs import SECOND
from ..._run.planning import Plan, Resolution, grid, plan
from ..._run.problems import Problem
from ..._run.sampling import Budget
from .compiled import CompiledDirect
from .conditioning import Line, conditioned, lines, unrolled
from .controls import controls_of
from .levels import Level
from .pilots import Look, Pilot
from .points import Bridge, Points
from .searches import MOST_SEARCHED, search, should_search
from .walks import CoupledWalks, branches, coupling, lone_branch

# Smoothness repays Sobol points more than the variance shows, by at least the first factor; and a
# hedge across jumps by the second.
_FOR_SMOOTHNESS, _FOR_A_HEDGE = 3.0, 10.0
_FOR_PILOTS = 0.1  # the share of the work that they may take
# Where a shift moves the first step by more deviations than this, its reflection would pay mostly
# where no path goes. The step alone then says enough.
_MOST_LOPSIDED = 0.4
# Conditioning takes this long for each fixing, and for so many more. It must save a multiple of
# that, which is larger at kinks alone, where turning the points does much of its work.
_CONDITIONING, _FIXINGS_IN_HAND, _BEYOND_JUMPS, _BEYOND_KINKS = 3e-4 * SECOND, 15, 2, 10
_TURNING = 0.002 * SECOND  # besides its paths
_MOST_COMMON = 4  # of a bridge's nodes at which the assets' common move gets an axis of its own


class Coupling(Enum):
    """What a level after the first samples."""

    PLAIN = "its clock's figures less those of the clock before, on the same noise"
    MIRRORED = "the same, with its own averaged over both orders of each pair of half steps"
    NONE = "its clock's figures alone, which is best if the two clocks' paths soon part"


@dataclass(frozen=True, eq=False)
class Design:
    """Attributes:
    factors: along which derivatives are wanted. 0 for a price alone.
    explicit: the user's own clock, if any.
    points: None for independent paths.
    line: along which the payoff is integrated, if it is.
    centre: the payoff's usual value. A likelihood weighs only its distance from that.
    covers: False if a search found more rare regions than the points could be shifted to.
    """

    problem: Problem
    factors: int
    explicit: Clock | None
    plan: Plan
    points: Points | None = None
    line: Line | None = None
    centre: float = 0.0
    covers: bool = True
    _compiled: dict[Clock, CompiledDirect] = field(default_factory=dict)
    _looks: list[Look] = field(default_factory=list, init=False)

    @classmethod
    def plain(cls, problem: Problem, factors: int, explicit: Clock | None, sobol: bool) -> Design:
        """With Sobol points on a bridge, if they are wanted and the clock is a grid."""
        chosen = plan(problem, explicit, hedging=factors > 0, jumps=problem.traits.jumps)
        design, clock = cls(problem, factors, explicit, chosen), chosen.resolution(0).clock
        if not (sobol and clock.mesh == np.inf and problem.time_left):
            return design
        bridge = Bridge.through(problem.times_on(clock), problem.description.factors)
        return replace(design, points=Points(bridge))

    def compiled(self, clock: Clock) -> CompiledDirect:
        if clock not in self._compiled:
            own = CompiledDirect(self.problem, clock, self.factors > 0, self.points is None)
            if self.line is not None:
                own = conditioned(own, unrolled(own, own.hedge), self.line, own.hedge)
            self._compiled[clock] = own
        return self._compiled[clock]

    @cached_property
    def first(self) -> CompiledDirect:
        return self.compiled(self.plan.resolution(0).clock)

    @property
    def couplings(self) -> list[Coupling]:
        """Those that its levels can have."""
        if self.points is None or not self.plan.steps:
            return [Coupling.PLAIN]
        halved = self.plan.bias is not None and not self.plan.bias.hidden
        return [each for each in Coupling if halved or each is not Coupling.MIRRORED]

    def level(self, number: int, key: int, kind: Coupling = Coupling.PLAIN) -> Level:
        alone = not number or kind is Coupling.NONE
        fine, coarse = map(self.plan.resolution, (number, number - (not alone)))
        times, points = self.compiled(fine.clock).times, self.points
        if number:
            times = np.union1d(times, self.compiled(coarse.clock).times)
        if points is not None and number:
            points = points.refined(times := np.union1d(times, points.bridge.times))
        parts: list[tuple[float, Resolution, dict[str, int]]] = [(1.0, fine, {})]
        if not alone and kind is Coupling.MIRRORED:
            first = len(self.compiled(fine.clock).program.dates) + 1 - len(times)
            parts = [(1 / 2, fine, {}), (1 / 2, fine, {"swapped": first})]
        if not alone:
            parts.append((-1.0, coarse, {}))

        walks, own = [], self.compiled(fine.clock)
        count = len(controls_of(own, self.factors, bool(fine.nudge)))
        layout, means = Layout(price=1, derivatives=self.factors, controls=count), np.zeros(count)
        for share, (clock, nudge), more in parts:
            machine = self.compiled(clock)
            options = coupling(machine, times) | more
            found = branches(machine, self.factors, self.problem.start, nudge, **options)
            reflected, step = self.factors and not nudge, np.diff(machine.times[:2]).sum()
            if reflected and points and points.lopsidedness(step) > _MOST_LOPSIDED:
                found = [lone_branch(machine, self.factors, self.centre, **options)]
            for branch in found:
                branch.add(layout, share)
            for k, control in enumerate(controls_of(machine, self.factors, bool(nudge))[:count]):
                means[k] += share * control.mean
                for weight, outputs in control.terms:
                    found[0].walk.add(layout.column("controls", k), share * weight, *outputs)
            walks += [branch.walk for branch in found]
        centres = np.zeros(layout.width * bool(points and points.tilted))
        centres[:1] = alone * self.centre
        task = CoupledWalks(walks, layout, points=points, times=times, centres=centres)
        smooth = self.line is not None and not own.jumps
        return Level(task, subkey(key, number) if number else key, means, smooth)

    def pilot(self, budget: Budget) -> Pilot:
        assert self.points is not None
        return Pilot(self.first, self.points, subkey(budget.key, Purpose.PILOT), budget.threads)

    def look(self, budget: Budget) -> Look:
        if not self._looks:
            self._looks.append(self.pilot(budget).look())
        return self._looks[0]

    def rare_part(self, budget: Budget) -> float:
        """Roughly how far the price is from the payoff's usual value, by what a search finds."""
        if self.points is None:
            design = Design.plain(self.problem, 0, grid(self.problem, 1), sobol=True)
        else:
            design = replace(self, points=self.points.untilted())
        pilot, look = design.pilot(budget), design.look(budget)
        found = search(pilot, look.centre) if pilot.points.axes and look.hides else None
        return found.mass if found else 0.0

    def repays_conditioning(self, work: float) -> bool:
        """Whether a sample that would take this much work is worth the time of those passes."""
        problem, model = self.problem, self.problem.description
        dates = self.first.times if problem.traits.averages else problem.marks
        passes = _CONDITIONING * self.plan.fewest * (_FIXINGS_IN_HAND + len(dates) * model.assets)
        return work > passes * (
            _BEYOND_JUMPS if self.first.jumps or model.withholds else _BEYOND_KINKS
        )

    def tuned(self, budget: Budget, work: float, conditions: bool) -> Design:
        """For a sample that would take this much work as things are."""
        # A search must reach each asset's own axis, if it can, and turning would scatter those.
        many = self.problem.description.assets > MOST_SEARCHED
        smoothed = self._conditioned(budget) if conditions else None
        design = smoothed or (self._with_common_moves() if many else self)
        assert design.points is not None
        pilot = design.pilot(budget)
        if not pilot.points.axes:
            return design
        look = design.look(budget)
        if design.line is not None and budget.tol and not self.factors:  # far less may be left
            paths = min(look.spread / budget.tol, LARGEST) ** (3 / 2)
            work = min(work, paths * pilot.cost * self.plan.fewest)
        spare = _FOR_PILOTS * work
        if not np.isfinite(look.centre):
            return design
        if should_search(pilot, look, spare) and (found := search(pilot, look.centre)):
            return replace(design, points=found.points, centre=look.centre, covers=found.whole)
        if design is self:
            pilot = (design := self._with_common_moves()).pilot(budget)
        points = pilot.points if pilot.points.axes > 1 else pilot.widened()
        if pilot.points.axes > 1 and pilot.gradient_cost() + _TURNING < work / _BEYOND_JUMPS:
            points = pilot.turned(spare)
        return (
            design
            if points is design.points
            else replace(design, points=points, centre=look.centre)
        )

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
        return replace(self, points=points.turned(np.kron(np.eye(nodes), common / size)))

    def _conditioned(self, budget: Budget) -> Design | None:
        """With the first line that the payoff can be integrated along, if that pays."""
        assert self.points is not None
        problem, plain = self.problem, self.first
        # A hedge on the user's clock is that of its first step, which is the true one only then.
        if (
            self.factors
            and self.explicit
            and not (problem.exact_at_nodes and problem.description.laws)
        ):
            return None
        with suppress(Unsupported, OverflowError):
            formulas = unrolled(plain, plain.hedge)
            for line in lines(plain, formulas, self.points.bridge):
                with suppress(Unsupported):
                    if design := self._along(line, formulas):
                        return design if design.pays(self, budget) else None
        return None

    def _along(self, line: Line, formulas: list[Node]) -> Design | None:
        assert self.points is not None
        compiled = conditioned(self.first, formulas, line, self.first.hedge)
        chosen = plan(
            self.problem, self.explicit, hedging=self.factors > 0, jumps=compiled.jumps, nudged=True
        )
        if self.factors and not chosen.resolution(0).nudge:
            return None
        first = Resolution(self.plan.first.clock, chosen.first.nudge)  # which the line was made for
        chosen = replace(chosen, first=first, steps=self.plan.steps)
        points = Points(Bridge.through(compiled.times, compiled.drawn))
        if line.rates is not None:
            points = Points(points.bridge, points.bridge.coordinates(line.rates)[None], True)
        machines: dict[Clock, CompiledDirect] = {first.clock: compiled}
        return replace(self, plan=chosen, points=points, line=line, _compiled=machines)

    def pays(self, plain: Design, budget: Budget) -> bool:
        mine, cost, plain_cost = (
            self.look(budget),
            self.pilot(budget).cost,
            plain.pilot(budget).cost,
        )
        if not np.isfinite(mine.centre + mine.spread):
            return False
        smoothed = self.factors and plain.first.jumps and not self.first.jumps
        bonus = _FOR_A_HEDGE if smoothed else _FOR_SMOOTHNESS
        if cost <= bonus * plain_cost:  # since a mean never varies more
            return True
        theirs = plain.look(budget)
        return not theirs.mild or mine.spread**2 * cost <= bonus * theirs.spread**2 * plain_cost
