"""The cash flows of a payoff that nobody stops, as the prices of a list of its parts.

The payoff is built once, and its running sums are kept on each date. Each part pays the change in
one of those from one date to the next. So the parts share their paths, and are sampled as any list
is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from weakref import WeakKeyDictionary

from ..._base.checks import Floats
from ..._base.clocks import merge
from ..._base.mistakes import Unsupported
from ..._graph.nodes import STEP_LENGTH, TIME, ZERO, Node, weighted, where
from ..._graph.program import Program
from ..._payoffs.base import Payoff, Signals, running, traits_of
from ..._payoffs.books import Book
from ..._payoffs.sheet_writer import SheetWriter
from ..._payoffs.traits import Traits, combined
from ..._run.problems import Problem
from ..pricing.studies import Study
from .columns import Sums, layout_for


@dataclass(frozen=True, eq=False)
class _Schedule:
    """A payoff, and the times at which its flows are gathered. It may end at `any_time`."""

    payoff: Payoff
    times: Floats
    any_time: bool

    def __reduce__(self) -> tuple[object, ...]:
        return _Schedule, (self.payoff, self.times, self.any_time)

    @cached_property
    def traits(self) -> Traits:
        own, alive = traits_of(self.payoff), running(self.payoff)
        hits = own.hits or (alive is not None and traits_of(alive).hits)
        traits = combined([own, Traits(knots=tuple(self.times), averages=self.any_time)])
        return replace(traits, flows=True, hits=hits, jumps=own.jumps or alive is not None)

    @cached_property
    def _built(self) -> WeakKeyDictionary[Program, list[Node]]:
        return WeakKeyDictionary()

    def columns(self, program: Program, signals: Signals) -> list[Node]:
        """Return the node of each column at the horizon, which are built once for each program."""
        if program not in self._built:
            self._built[program] = self._build(program, signals)
        return self._built[program]

    def _build(self, program: Program, signals: Signals) -> list[Node]:
        sums, start = Sums.of(self.payoff, program, signals), program.start
        final = sums.final * program.ledger.discount

        def kept(node: Node, time: float) -> Node:
            if node is ZERO or time == program.clock.horizon:
                return node
            state = program.state(node if time == 0 else 0)
            program.update(state, node, dates=[time])
            return state

        def changes(node: Node, last: Node) -> list[Node]:
            so_far = [ZERO, *(kept(node, time) for time in self.times[:-1]), node + last]
            return [after - before for before, after in pairwise(so_far)]

        going_on = [
            kept(sums.so_far, start),
            *(kept(sums.running, t) for t in self.times[:-1]),
            ZERO,
        ]
        ends = [before - after for before, after in pairwise(going_on)]
        life = weighted(self.times - start, ends)
        if self.any_time:
            life, mean = program.state(0), (program.previous(sums.running) + sums.running) * (1 / 2)
            gained = where(start < TIME, mean * STEP_LENGTH, 0)
            program.update(life, program.previous(life) + gained, idles=True)
        values, amounts = changes(sums.value, final), changes(sums.amount, sums.final)
        return [sums.value + final, life, *values, *amounts, *ends]


@dataclass(frozen=True, repr=False)
class _Part(Payoff):
    """One column of a schedule. It enters that as a flow, which is discounted no further."""

    schedule: _Schedule
    column: int

    def __repr__(self) -> str:
        return repr(self.schedule.payoff)

    def _traits(self) -> Traits:
        traits = self.schedule.traits
        return traits if not self.column else replace(traits, nonnegative=False, notes=())

    def _on_sheet(self, writer: SheetWriter, time: float) -> Node:
        raise Unsupported("its flows are wanted date by date")

    def _build(self, program: Program, signals: Signals) -> Node:
        program.ledger.enter(self.schedule.columns(program, signals)[self.column])
        return ZERO


@dataclass(frozen=True, eq=False, kw_only=True)
class Parts(Study):
    """The study of a price and its parts."""

    of_parts = True


def in_parts(problem: Problem, times: Floats) -> Problem:
    """Return the problem of a list with a payoff for each column of `layout_for`."""
    schedule = _Schedule(problem.payoff, times, problem.traits.knocks_between)
    parts = Book(tuple(_Part(schedule, k) for k in range(layout_for(times).width)))
    jumps = schedule.traits.jumps or problem.traits.jumps
    traits = replace(schedule.traits, jumps=jumps, nonnegative=False)
    dates = merge(problem.dates, times, problem.horizon)
    return replace(problem, payoff=parts, traits=traits, dates=dates)
