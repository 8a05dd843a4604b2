"""A problem compiled for direct sampling: as it is, or with its payoff's mean along a line."""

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
from ..._graph.operations import JUMPING
from ..._graph.scripts import Script
from ..._graph.simplify import coefficient
from ..._graph.timetable import Entry, Fixing, Timetable
from ..._models.dividends import drops_on
from ..._run.compiled import CompiledProblem
from ..._run.problems import Problem
from ..._run.recordings import Origin

_MOST_CONTROLLED = 32  # assets: with more, their mean follows few payoffs, and costs much
_LARGEST_EXPONENT = 700  # that does not overflow


class CompiledDirect(CompiledProblem):
    """For a `hedge` it also outputs the first step's increments, and otherwise any `controls`.

    A control is an output whose mean is 0: what holding the assets gains. B itself is an output
    only for `independent` paths, where it serves as a control too.

    Attributes:
        jumps: whether the reward may jump as the noise moves.
        drawn: how many of the factors its steps read.
        axes: for each asset's factor, what a unit move of it is in the program's own.
    """

    def __init__(self, problem: Problem, clock: Clock, hedge: bool, independent: bool) -> None:
        self.hedge, self.independent = hedge, independent
        self.jumps, self.drawn = problem.traits.jumps, problem.description.factors
        super().__init__(problem, clock)
        self._arguments = (problem, clock, hedge, independent)

    def _more_outputs(self) -> list[Node]:
        self.controls = [] if self.hedge else self._gains()
        firsts = self.program.first_increments[: self.model.assets] if self.hedge else []
        return [*self.controls, *firsts] + [LIKELIHOOD] * (not self.independent)

    def _factors(self) -> list[Node]:
        return self.program.brownian if self.independent else []

    def _gains(self) -> list[Node]:
        program, model, dynamics = self.program, self.model, self.dynamics
        if model.assets > _MOST_CONTROLLED or model.hurst or not self.problem.time_left:
            return []
        if not model.positive:
            if not model.order:
                return []  # they are B itself
            pairs = zip(dynamics.signals, dynamics.noises, strict=False)
            moves = total(signal.vol * noise for signal, noise in pairs if signal.vol is not None)
            gains = program.state(0)
            update = program.previous(gains) + program.previous(self.discount) * moves
            program.update(gains, update, idles=True)
            return [gains]
        # A skeleton's steps keep a price's mean only if they are exact, or its vol is frozen on
        # each.
        if len(model.drops) > (model.assets == 1) or any(any(each.cash) for each in model.drops):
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
        withheld = self.dynamics.withheld
        if withheld is None:
            return np.eye(self.model.assets, self.model.factors)
        return np.array([withheld.axis])

    @cached_property
    def random(self) -> bool:
        """Whether the reward depends on the noise at all, as far as its graph shows."""
        rules = self.program.graph([self.reward]).recurrences.values()
        return self.problem.time_left > 0 and any(rule.role is Role.MODEL for rule in rules)


class Source(IntEnum):
    """What a conditioned formula's fixing reads. Its source is this times the number of assets,
    plus the asset's."""

    COORDINATE = 0
    NUDGED = 1  # the coordinate just after a nudge
    VARIANCE = 2  # of the noise that is withheld from it
    BROWNIAN = 3  # the factor of that noise


class CompiledConditioned(CompiledDirect):
    """Its reward and controls are the `formulas`. If those integrate the `whole` of a noise that is
    withheld, that factor is not drawn."""

    def __init__(
        self, problem: Problem, clock: Clock, formulas: Flat, nudged: bool, whole: bool
    ) -> None:
        self._formulas, self._whole = rebuilt(formulas), whole
        self._withholding = problem.description.withholds
        super().__init__(problem, clock, nudged, False)
        self._arguments: tuple[Any, ...] = (problem, clock, formulas, nudged, whole)

    @classmethod
    def of(
        cls, plain: CompiledDirect, formulas: Sequence[Node], nudged: bool, whole: bool
    ) -> CompiledConditioned:
        return cls(plain.problem, plain.clock, flattened(formulas), nudged, whole)

    def _build_reward(self) -> Node:
        program, withheld, order = (
            self.program,
            self.dynamics.withheld,
            Graph(self._formulas, {}).order,
        )
        self.jumps = any(node.op in JUMPING or type(node.op) is Call for node in order)
        self.drawn -= self._whole
        fixings = {node.op.time for node in order if type(node.op) is Fixing}
        times = np.array(sorted({0.0, *fixings, self.problem.horizon}))
        entries = [Entry(len(times) - 1, k, node) for k, node in enumerate(self._formulas)]
        timetable = Timetable(
            entries, dict(zip(times.tolist(), range(len(times)), strict=True)), len(entries)
        )
        days = np.zeros(len(program.dates), np.intp)
        days[program.dates.searchsorted(times[1:])] = np.arange(1, len(times))

        sources = [*self.coordinates]
        sources += [program.first_step(x) if self.hedge else ZERO for x in self.coordinates]
        if withheld is not None:
            sources += [withheld.variance, ZERO if self._whole else withheld.brownian]
        script = Script(timetable, days)
        state = program.state(0, script.width)
        starts = timetable.starts([ZERO] * len(entries))
        program.fuse(state, script, *sources, starts=starts, dates=times.tolist())
        self.payoff, *self.controls = (part(state, k) for k in range(len(entries)))
        self.controls += withheld.controls if withheld else []
        return self.payoff

    def _more_outputs(self) -> list[Node]:
        return [LIKELIHOOD, *self.controls]

    @cached_property
    def origin(self) -> Origin:
        """The history is in the formulas already."""
        state = self.executable.start()[:, 0]
        state[0] = self.problem.start
        return Origin(state, self._no_past())
