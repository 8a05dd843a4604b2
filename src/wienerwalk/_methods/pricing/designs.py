"""How a problem is sampled: its clocks, its Sobol points and its variance reduction.

A plain design has scrambled Sobol points on a Brownian bridge, or else independent paths. `tuning`
may add a conditioning direction, an importance shift and a rotation. A design compiles its problem
on each clock that it needs, and builds the empty sample of each level.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._base.layouts import Layout
from ..._base.streams import Purpose, subkey
from ..._payoffs.books import require_room_for_list
from ..._run.compiled import compile_problem
from ..._run.costs import SECOND
from ..._run.planning import Plan, Resolution, plan
from ..._run.problems import Problem
from ..._run.sampling import Budget
from .conditioning import conditioned, require_gaussian, unrolled
from .controls import controls_of
from .directions import ConditioningDirection
from .levels import Level
from .means import ConditionalMeans
from .pilots import Look, Pilot
from .points import Bridge, Points
from .requests import CompiledSampling, Sampling
from .smoothing import smoothed
from .studies import Part, Sheet, Study
from .walks import CoupledWalk, CoupledWalks

_CONDITIONING_WORK = 2e-4 * SECOND  # the work of setting conditioning up, for each fixing
_OVERHEAD_IN_FIXINGS = 15  # the fixed part of that work, as a number of further fixings


class Coupling(Enum):
    """What a level after the first samples.

    `MIRRORED` is the antithetic coupling of Giles and Szpruch, "Antithetic multilevel Monte Carlo
    estimation for multi-dimensional SDEs without Lévy area simulation" (2014).
    """

    PLAIN = "its clock's figures less those of the clock before, on the same noise"
    MIRRORED = "the same, with its own averaged over both orders of each pair of half steps"
    NONE = "its clock's figures alone, which is best if the two clocks' paths soon part"


@dataclass(frozen=True, eq=False)
class Design:
    """The choices that fix how one study of one problem is sampled.

    Attributes:
        explicit: the user's own clock, if any.
        points: the Sobol points, or None for independent paths.
        direction: the conditioning direction along which the payoff is integrated, if there is one.
        smooths: whether the payoff's triggers are smoothed instead.
        centres: each payoff's median on a pilot sample. Under importance sampling, the likelihood
            ratio multiplies only the payoff's distance from that.
        covers: False if a search found more rare regions than the points could be shifted to.
        made: a cache of what has been compiled, which designs with the same direction share.
    """

    problem: Problem
    study: Study
    explicit: Clock | None
    plan: Plan
    points: Points | None = None
    direction: ConditioningDirection | None = None
    smooths: bool = False
    centres: Floats = field(default_factory=lambda: np.zeros(1))
    covers: bool = True
    made: dict[Hashable, Any] = field(default_factory=dict)
    _looks: list[Look] = field(default_factory=list, init=False)

    @classmethod
    def plain(cls, problem: Problem, study: Study, explicit: Clock | None, sobol: bool) -> Design:
        """Return an untuned design, with Sobol points if they are wanted and the clock allows."""
        chosen = plan(problem, explicit, hedging=study.reflected > 0, jumps=problem.traits.jumps)
        clock, points = chosen.first.clock, None
        if sobol and clock.mesh == np.inf and problem.time_left:
            require_room_for_list(len(problem.entries), tuned=True)
            points = Points(Bridge.through(problem.times_on(clock), problem.description.factors))
        return study.fitted(cls(problem, study, explicit, chosen, points))

    def replanned(self, chosen: Plan) -> Design:
        """Return the design with another plan, but still with its own first clock and steps.

        The first clock must stay, because any conditioning direction was made for it.
        """
        first = Resolution(self.plan.first.clock, chosen.first.nudge)
        return replace(self, plan=replace(chosen, first=first, steps=self.plan.steps))

    def compiled(self, clock: Clock) -> CompiledSampling:
        if clock not in self.made:
            self.made[clock] = self.variant(self.problem, clock, self.direction)
        return self.made[clock]  # type: ignore[no-any-return]

    def variant(
        self, problem: Problem, clock: Clock, direction: ConditioningDirection | None
    ) -> CompiledSampling:
        """Compile a problem: the design's own, or one with a bumped model or a later start."""
        if direction is None:
            request = Sampling(self.study.opens, self.points is None, self.smoothed(problem))
            return compile_problem(problem, clock, request)
        means = self.means(problem, clock, direction)
        return compile_problem(problem, clock, Sampling(self.study.opens, False, means, direction))

    def smoothed(self, problem: Problem) -> ConditionalMeans | None:
        """Return the formulas of the smoothed payoffs, if the design smooths them.

        They hold no number of the model's but its spots, so a bumped problem shares them.
        """
        if not self.smooths:
            return None
        key = (*map(id, problem.entries), problem.fixed_at or problem.description.spots)
        if key not in self.made:
            self.made[key] = smoothed(problem, self.plan.first.clock, self.study.width)
        return self.made[key]  # type: ignore[no-any-return]

    def means(
        self, problem: Problem, clock: Clock, direction: ConditioningDirection
    ) -> ConditionalMeans:
        """Return the formulas of the payoffs' conditional means, integrated along `direction`."""
        require_gaussian(problem.description)
        if (key := self.means_key(problem, clock)) not in self.made:
            plain = self.variant(problem, clock, None)
            self.made[key] = conditioned(plain, unrolled(plain, self.study.opens), direction)
        return self.made[key]  # type: ignore[no-any-return]

    def means_key(self, problem: Problem, clock: Clock) -> Hashable:
        """Return the key under which the conditional means are cached.

        Given the variance, the formulas for fixed dates depend on neither the clock nor the model,
        so they are shared.
        """
        shared = problem.traits.dated and problem.description.withholds
        return ConditionalMeans, problem.start, None if shared else (problem, clock)

    @cached_property
    def first(self) -> CompiledSampling:
        return self.compiled(self.plan.resolution(0).clock)

    @property
    def jumps(self) -> bool:
        """Whether the reward that it samples may jump as the noise moves."""
        return self.first.requested.jumps

    @property
    def couplings(self) -> list[Coupling]:
        """The couplings that its levels can have."""
        if self.points is None or not self.plan.steps:
            return [Coupling.PLAIN, Coupling.NONE] if self.plan.shrinks else [Coupling.PLAIN]
        halved = self.plan.bias is not None and not self.plan.bias.hidden
        kinds = [Coupling.PLAIN, Coupling.MIRRORED] if halved else [Coupling.PLAIN]
        # The small bias of long steps shows only in differences, however noisy one block of them
        # is.
        return kinds if self.problem.description.long_steps else [*kinds, Coupling.NONE]

    def level(self, number: int, key: int, kind: Coupling = Coupling.PLAIN) -> Level:
        """Return the empty level with this number, which has its own stream of random numbers."""
        if not number and self.study.thinning:
            main = self.sample_of(self.plan.first, None, key, parts=Part.MAIN)
            key = subkey(key, Purpose.FINER_LEVEL, 0)
            minor = self.sample_of(self.plan.first, None, key, parts=Part.MINOR)
            return replace(main, minor=minor, thinning=self.study.thinning)
        alone = not number or kind is Coupling.NONE
        coarse = None if alone else self.plan.resolution(number - 1)
        key = subkey(key, Purpose.FINER_LEVEL, number) if number else key
        return self.sample_of(self.plan.resolution(number), coarse, key, kind is Coupling.MIRRORED)

    def sample_of(
        self,
        fine: Resolution,
        coarse: Resolution | None,
        key: int,
        mirrors: bool = False,
        parts: Part = Part.MAIN | Part.MINOR,
    ) -> Level:
        """Return an empty sample of the figures on `fine`, less any on `coarse`."""
        times, points = self.compiled(fine.clock).times, self.points
        clocks = [(1.0, fine, False)]
        if coarse is not None:
            times = np.union1d(times, self.compiled(coarse.clock).times)
            clocks = [(1 / 2, fine, False), (1 / 2, fine, True)] if mirrors else clocks
            clocks.append((-1.0, coarse, False))
        if points is not None and fine is not self.plan.first:
            points = points.refined(times := np.union1d(times, points.bridge.times))

        walks, compiled, study = [], self.compiled(fine.clock), self.study
        n_controls = len(controls_of(compiled, study.reflected, study.nudges(fine)))
        sizes = {name: size * len(compiled.rewards) for name, size in study.sampled_sizes.items()}
        sizes |= {"gap": len(compiled.rewards)} if self.smooths else {}
        layout, means = Layout(**sizes, controls=n_controls), np.zeros(n_controls)
        for share, resolution, mirrored in clocks:
            sheet = Sheet(layout, share, times, points, mirrored, parts)
            clock_walks = study.walks(self, resolution, sheet)
            carrier: Any = clock_walks[0].compiled
            nudged = study.nudges(resolution)
            controls = controls_of(carrier, study.reflected, nudged) if n_controls else []
            for k, control in enumerate(controls):
                means[k] += share * control.mean
                for weight, outputs in control.terms:
                    clock_walks[0].add(layout.column("controls", k), share * weight, *outputs)
            if self.smooths and coarse is None:
                _add_gaps(clock_walks, layout)
            walks += clock_walks
        centres = np.zeros(layout.width)
        centres[layout["price"]] = self.centres if coarse is None and Part.MAIN in parts else 0
        centres = centres if points and points.is_weighted else centres[:0]
        sums = study.sums(layout, len(compiled.rewards))
        task = CoupledWalks(walks, layout, None, points, times, centres, n_controls, sums)
        smooth = self.direction is not None and not compiled.requested.jumps
        return Level(task, key, means, smooth)

    def pilot(self, budget: Budget) -> Pilot:
        assert self.points is not None
        key = subkey(budget.key, Purpose.SAMPLING_PILOT)
        return Pilot(self.first, self.points.unweighted(), key, budget.threads)

    def look(self, budget: Budget) -> Look:
        """Return a pilot sample's summary of the payoff and its tails, which is drawn only once."""
        if not self._looks:
            self._looks.append(self.pilot(budget).look())
        return self._looks[0]

    def conditioning_work(self, dates: float) -> float:
        """Return the work of setting conditioning up for this many dates."""
        fixings = dates * self.problem.description.assets + len(self.problem.entries)
        return _CONDITIONING_WORK * (_OVERHEAD_IN_FIXINGS + fixings) * self.study.set_up

    def set_up(self, number: int) -> float:
        """Return any further work of setting conditioning up on this level's clock."""
        if self.direction is None or not (self.plan.steps and self.problem.traits.averages):
            return 0.0
        return self.conditioning_work(self.plan.steps * 2**number)

    def along(self, direction: ConditioningDirection, means: ConditionalMeans) -> Design:
        """Return the design with this conditioning direction, and with points that leave it out."""
        made = {self.means_key(self.problem, self.plan.first.clock): means}
        design = replace(self, direction=direction, made=made)
        assert self.points is not None
        bridge, factors = self.points.bridge, design.first.requested.drawn
        if factors != bridge.factors:
            bridge = Bridge.through(design.first.times, factors)
        points = Points(bridge)
        if direction.rates is not None:
            points = Points(bridge, bridge.coordinates(direction.rates)[None], True)
        return self.study.fitted(replace(design, points=points))


def _add_gaps(walks: list[CoupledWalk], layout: Layout) -> None:
    """Add each smoothed payoff's gap to its price, and to a column of its own."""
    for walk in walks:
        compiled = walk.compiled
        for column, weight, outputs in list(walk.terms):
            if column < layout["price"].stop:  # the price's columns come first
                gap = compiled.requested.gaps[compiled.outputs.nodes[outputs[0]]]
                walk.add(column, weight, gap)
                walk.add(layout.column("gap", column), weight, gap)
