"""A problem compiled for direct sampling, with its payoff as it is or as a conditional mean."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._graph.calls import Call
from ..._graph.graph import Flat, Graph, Role, flattened, rebuilt
from ..._graph.nodes import LIKELIHOOD, ZERO, Node, part, total
from ..._graph.passes.adjoints import jumps
from ..._graph.passes.scripts import Script
from ..._graph.passes.simplify import coefficient
from ..._graph.passes.timetable import Entry, Fixing, Timetable
from ..._models.dividends import drops_on
from ..._run.compiled import CompiledProblem
from ..._run.problems import Problem
from ..._run.recordings import Origin

# With more assets than this, their average is a good control for few payoffs, and costs much.
_MOST_CONTROLLED_ASSETS = 32
_LARGEST_EXPONENT = 700  # exp overflows a little above 709


class CompiledDirect(CompiledProblem):
    """A problem compiled to sample its discounted payoffs directly.

    For a `hedge` it also outputs the first step's increments, and otherwise any `controls`. A
    control is an output whose mean is 0: the gain from holding the assets. For `independent` paths
    it outputs B, which serves as a control too. For Sobol points it outputs the likelihood ratio
    instead.

    Attributes:
        jumps: whether the reward may jump as the noise moves.
        drawn: how many of the Brownian factors its steps read.
    """

    def __init__(self, problem: Problem, clock: Clock, hedge: bool, independent: bool) -> None:
        self.hedge, self.independent = hedge, independent
        self.jumps, self.drawn = problem.traits.jumps, problem.description.factors
        super().__init__(problem, clock)
        self._arguments = (problem, clock, hedge, independent)

    def _more_outputs(self) -> list[Node]:
        self.controls = [] if self.hedge else self._gains()
        firsts = self.program.first_increments[: self.model.assets] if self.hedge else []
        return [*self.controls, *firsts] + ([] if self.independent else [LIKELIHOOD])

    def _factors(self) -> list[Node]:
        return self.program.brownian if self.independent else []

    def _gains(self) -> list[Node]:
        """Return the gain from holding the assets, whose mean is 0, or [] if it would not serve."""
        program, model, dynamics = self.program, self.model, self.dynamics
        if model.assets > _MOST_CONTROLLED_ASSETS or model.hurst or not self.problem.time_left:
            return []
        if not model.positive:
            if not model.order:
                return []  # the gains are B itself
            pairs = zip(dynamics.signals, dynamics.noises, strict=False)
            moves = total(signal.vol * noise for signal, noise in pairs if signal.vol is not None)
            gains = program.state(0)
            update = program.previous(gains) + program.previous(self.discount) * moves
            program.update(gains, update, idles=True)
            return [gains]
        # A skeleton's steps keep a price's mean only if they are exact, or its vol is frozen on
        # each.
        if len(model.drops) > (1 if model.assets == 1 else 0) or any(
            any(drops.cash) for drops in model.drops
        ):
            return []
        steps = np.diff(program.dates.clip(self.problem.start), prepend=self.problem.start)
        kept = math.prod(drops_on(d, program.dates)[0][steps > 0].prod() for d in model.drops)
        growths = [float((coefficient(carry) * steps).sum()) for carry in dynamics.carry]
        if not kept or max(map(abs, growths)) > _LARGEST_EXPONENT:
            return []
        shares = [
            signal.value * (math.exp(-growth) / (spot * kept * model.assets))
            for signal, growth, spot in zip(dynamics.signals, growths, model.spots, strict=True)
        ]
        return [total(shares) - 1]

    @cached_property
    def times(self) -> Floats:
        """The valuation time, and the clock's dates after it."""
        dates, start = self.program.dates, self.problem.start
        return np.append(start, dates[dates > start])

    @property
    def axes(self) -> Floats:
        """A row for each asset's factor: a unit move of it, in the program's own factors."""
        withheld = self.dynamics.withheld
        if withheld is None:
            return np.eye(self.model.assets, self.model.factors)
        return np.array([withheld.axis])

    @cached_property
    def random(self) -> bool:
        """Whether the reward depends on the noise at all, as far as its graph shows."""
        rules = self.program.graph([self.reward]).recurrences.values()
        return self.problem.time_left > 0 and any(rule.role is Role.MODEL for rule in rules)


class FixingSource(IntEnum):
    """The kind of quantity that a conditional mean's fixing reads.

    A `Fixing.source` is this value times the number of assets, plus the asset's index.
    """

    COORDINATE = 0
    NUDGED = 1  # the coordinate just after a nudge
    DISCOUNT = 2  # the discount's exponent, if that is a state
    VARIANCE = 3  # the variance so far of the noise that is withheld from the only asset
    BROWNIAN = 4  # the Brownian factor that drives that noise


class ConditionalMeans:
    """The rewards' and controls' means along a conditioning direction, as formulas of fixings.

    Attributes:
        formulas: those of `count` rewards, and then those of the controls.
        whole: whether they integrate out all of the price's own noise. Its factor is then not
            drawn.
    """

    def __init__(self, formulas: Sequence[Node], count: int, horizon: float, whole: bool) -> None:
        self.formulas, self.count, self.horizon, self.whole = formulas, count, horizon, whole
        order = Graph(formulas, {}).order
        self.jumps = any(jumps(node.op) or type(node.op) is Call for node in order)
        self.fixings = [node.op for node in order if type(node.op) is Fixing]
        self.times = np.array(sorted({0.0, *(fixing.time for fixing in self.fixings), horizon}))
        self._singles: dict[int, ConditionalMeans] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (flattened(self.formulas), self.count, self.horizon, self.whole)

    @cached_property
    def timetable(self) -> Timetable:
        last = len(self.times) - 1
        entries = [Entry(last, k, node) for k, node in enumerate(self.formulas)]
        return Timetable(entries, {t: k for k, t in enumerate(self.times.tolist())}, len(entries))

    def only(self, entry: int) -> ConditionalMeans:
        if self.count > 1 and entry not in self._singles:
            self._singles[entry] = ConditionalMeans(
                [self.formulas[entry]], 1, self.horizon, self.whole
            )
        return self._singles.get(entry, self)


def _unpickled(formulas: Flat, *rest: Any) -> ConditionalMeans:
    return ConditionalMeans(rebuilt(formulas), *rest)


class CompiledConditioned(CompiledDirect):
    """A compiled problem whose rewards and controls are the conditional `means`."""

    def __init__(
        self, problem: Problem, clock: Clock, means: ConditionalMeans, nudged: bool
    ) -> None:
        self._take(means, problem)
        CompiledDirect.__init__(self, problem, clock, nudged, False)
        self._arguments: tuple[Any, ...] = (problem, clock, means, nudged)

    def _take(self, means: ConditionalMeans, problem: Problem) -> None:
        self._means, self._withholding = means, problem.description.withholds

    def _build_rewards(self) -> list[Node]:
        return self._means_at(self.coordinates)

    def _means_at(self, coordinates: Sequence[Node]) -> list[Node]:
        """Return the rewards' conditional means given these coordinates, and set `controls`."""
        program, withheld, means = self.program, self.dynamics.withheld, self._means
        self.jumps, self.drawn = means.jumps, self.model.factors - means.whole
        days = np.zeros(len(program.dates), np.intp)
        days[program.dates.searchsorted(means.times[1:])] = np.arange(1, len(means.times))

        sources_read, assets = {fixing.source for fixing in means.fixings}, len(coordinates)
        nudged = enumerate(self.coordinates, FixingSource.NUDGED * assets)
        sources = [
            *coordinates,
            *(program.first_step(x) if k in sources_read else ZERO for k, x in nudged),
        ]
        sources.append(ZERO if program.ledger.exponent is None else program.ledger.exponent)
        if withheld is not None:
            sources += [withheld.variance, ZERO if means.whole else withheld.brownian]
        script = Script(means.timetable, days)
        state = program.state(0, script.width)
        starts = means.timetable.starts([ZERO] * len(means.formulas))
        program.fuse(state, script, *sources, starts=starts, dates=means.times.tolist())
        outputs = [part(state, k) for k in range(len(means.formulas))]
        self.controls = outputs[means.count :] + (withheld.controls if withheld else [])
        return outputs[: means.count]

    def _more_outputs(self) -> list[Node]:
        return [LIKELIHOOD, *self.controls]

    @cached_property
    def origin(self) -> Origin:
        """The starting state. It needs no history, since that is in the formulas already."""
        state = self.executable.start()[:, 0]
        state[0] = self.problem.start
        return Origin(state, self._no_past())
