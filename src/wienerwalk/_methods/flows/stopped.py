"""The cash flows of a payoff under a rule, along recorded paths on the rule's own clock.

The rule reads the paths of its own machine. Another, with the same graph and more outputs, draws
the same paths and gives what is paid along them. A contract's flows are its sheet's formulas, given
the rule's answers to its choices.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._base.layouts import Layout
from ..._base.tallies import Tally
from ..._graph.graph import Graph
from ..._graph.nodes import ZERO, Node
from ..._graph.passes.interpret import evaluate
from ..._graph.passes.timetable import Fixing
from ..._graph.sheets import Decision, Sheet
from ..._payoffs.base import at_touches, build
from ..._run.compiled import CompiledProblem, compile_problem
from ..._run.problems import Problem
from ..._run.recordings import Recording
from ..._run.requests import Draft, Request
from ..._run.sampling import BUSY
from ..stopping.rules import ChoosingPolicy, Policy, nodes_at
from .columns import Sums, layout_for

_FOLLOWING_COST = 20  # times a path's own cost, to record it twice and follow it in NumPy


@dataclass(frozen=True)
class _WithFlows:
    """A request for what `inner` asks for, and for a contract's sources or a payoff's `Sums`.

    From any time `earliest` on, the holder stops just before a knock-out, and takes what is left.
    """

    inner: Request[Any]
    earliest: float | None

    def write(self, problem: Problem, clock: Clock) -> tuple[Draft, list[Node]]:
        draft, _ = self.inner.write(problem, clock)
        program, signals = draft.program, draft.dynamics.signals
        if not problem.traits.offers:
            sums, left = Sums.of(problem.payoff, program, signals), ZERO
            if self.earliest is not None and not problem.traits.flows:
                left = build(at_touches(problem.payoff, self.earliest, 0.0), program, signals)
                left = left - sums.final
            outputs = [*sums, left, draft.discount]
        else:
            if program.sheet is None:
                program.wants_sheet = True
                build(problem.payoff, program, signals)
            assert program.sheet is not None
            outputs = [*program.sheet.sources]
        draft.outputs += outputs
        return draft, outputs


@dataclass(frozen=True, eq=False)
class StoppedFlows:
    """A sampling task for the columns of `layout_for`, under a policy.

    It `is_continuous` if the policy was found for a plain horizon, and not for the user's clock.
    """

    policy: Policy
    times: Floats
    is_continuous: bool
    grain = BUSY

    @cached_property
    def compiled(self) -> CompiledProblem[list[Node]]:
        own, exercise = self.policy.compiled, self.policy.exercise
        earliest = exercise.earliest if exercise.dates is None and self.is_continuous else None
        return compile_problem(own.problem, own.clock, _WithFlows(own.request, earliest))

    @property
    def cost(self) -> float:
        return _FOLLOWING_COST * self.compiled.cost

    @property
    def layout(self) -> Layout:
        return layout_for(self.times)

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> Tally:
        compiled, own, samples = self.compiled, self.policy.compiled, []
        for batch in compiled.batches(first_block, n_paths, len(compiled.outputs.nodes), 1):
            seen = self.policy.record(own.draw(), key, *batch, threads)
            options: Any = {"outputs": compiled.requested, "padded": True}
            paths = compiled.record(compiled.draw(), key, *batch, threads, **options)
            of_paths = self._of_payoff if compiled.program.sheet is None else self._of_contract
            values, amounts, ends, life = of_paths(seen, paths, threads)
            columns = {"values": values.T, "amounts": amounts.T, "ends": ends.T}
            samples.append(self.layout.stack(price=values.sum(axis=0), life=life, **columns))
        return Tally.of(np.vstack(samples), 1, 0)

    def _of_payoff(self, seen: Recording, paths: Recording, threads: int) -> tuple[Floats, ...]:
        """Return the values, amounts and ends, with a row for each time; and each path's life."""
        outputs = map(paths.of, self.compiled.requested)
        final, value, amount, going_on, so_far, left, discount = outputs
        value, amount = value + (left * discount).cumsum(axis=1), amount + left.cumsum(axis=1)
        rows, stops = np.arange(len(final)), self.policy.first_stops(seen, threads)
        # A payoff that has been knocked out is settled at that node, whatever the rule says later.
        stops = np.minimum(
            stops, np.where((going_on == 0).any(axis=1), going_on.argmin(axis=1), stops)
        )
        last = np.array([(paths.times <= time).sum(axis=1) - 1 for time in self.times])
        nodes, has_stopped = np.minimum(last, stops), last >= stops
        paid = final[rows, stops] * has_stopped
        values = np.diff(value[rows, nodes] + paid * discount[rows, stops], axis=0, prepend=0)
        amounts = np.diff(amount[rows, nodes] + paid, axis=0, prepend=0)
        ends = -np.diff(going_on[rows, nodes] * ~has_stopped, axis=0, prepend=so_far[None, :, 0])
        before = np.arange(1, going_on.shape[1]) <= stops[:, None]
        life = (going_on[:, :-1] * np.diff(paths.times, axis=1) * before).sum(axis=1)
        return values, amounts, ends, life

    def _of_contract(self, seen: Recording, paths: Recording, threads: int) -> tuple[Floats, ...]:
        """Return the same for a contract with offers or choices."""
        policy, sheet = self.policy, self.compiled.program.sheet
        assert sheet is not None
        if isinstance(policy, ChoosingPolicy):
            anywhere = np.ones(seen.times.shape, bool)
            return self._of_sheet(sheet, paths, policy.answers(seen, anywhere, threads))
        # The rule says only when to stop. Of the offers then, the party takes the best for itself.
        rows = np.arange(len(seen.times))
        stopped = seen.times[rows, policy.first_stops(seen, threads)]
        dates = np.array([choice.time for choice in sheet.choices])
        turns = np.concatenate([range(len([*same])) for _, same in groupby(dates)])
        answers = [(stopped[:, None] == dates) & (turns == turn) for turn in range(turns.max() + 2)]
        outcomes = [self._of_sheet(sheet, paths, each) for each in answers]
        worths = sheet.choices[0].sign * np.array([values.sum(axis=0) for values, *_ in outcomes])
        is_allowed = np.any(answers, axis=2) | (stopped == self.compiled.problem.horizon)
        best = np.where(is_allowed, worths, -np.inf)[::-1].argmax(axis=0)
        return tuple(np.choose(best, parts[::-1]) for parts in zip(*outcomes, strict=True))

    def _of_sheet(self, sheet: Sheet, paths: Recording, answers: Any) -> tuple[Floats, ...]:
        problem, rows = self.compiled.problem, np.arange(len(paths.times))

        def fixed(time: float, source: int) -> Any:
            if time < problem.start:
                return self._past.of(sheet.sources[source])[0, nodes_at(self._past, time)]
            return paths.of(sheet.sources[source])[rows, nodes_at(paths, time)]

        order, given = Graph(sheet.formulas, {}).order, {}
        for node in order:
            if type(op := node.op) is Decision:
                given[node] = 1.0 * answers[:, -1 - op.source]
            elif type(op) is Fixing:
                given[node] = fixed(op.time, op.source)
        results = evaluate(order, given)
        values, amounts = np.zeros((2, len(self.times), len(rows)))
        going_on = np.ones((len(self.times), len(rows)))
        for time, amount, running in sheet.flows:
            k = int(np.abs(self.times - time).argmin())
            is_random = self.compiled.model.random_rate
            amounts[k] += results[amount]
            values[k] += results[amount] * (
                fixed(time, -1) if is_random else problem.discount(time)
            )
            going_on[k:] *= 1 if running is None else results[running] != 0
        going_on[-1] = 0
        ends = -np.diff(going_on, axis=0, prepend=1)
        return values, amounts, ends, np.einsum("t,tn", self.times - problem.start, ends)

    @cached_property
    def _past(self) -> Recording:
        compiled = self.compiled
        assert compiled.problem.history is not None
        times, values = compiled.problem.history
        run = compiled.follow_values(times[None], values[None])
        return compiled.record(run, 0, 0, 1, 1, outputs=compiled.requested, capacity=len(times))

    def __reduce__(self) -> tuple[Any, ...]:
        return StoppedFlows, (self.policy, self.times, self.is_continuous)
