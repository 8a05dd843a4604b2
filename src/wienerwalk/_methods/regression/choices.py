"""Least-squares Monte Carlo for a contract with several choices, by one party or by both.

The contract's memory has two parts. What the path alone decides is among the features. What the
choices decide is a *state*, and one value is fitted for each state, on the same paths. The rule
takes the answer whose fitted value is better for its party.

Each fit also gives a martingale M for its state. Let one party keep to the rule, and the other
choose with hindsight along each path, but pay in every interval the increment of M for the state
that it is in. No real strategy loses anything by that charge, so the mean of what hindsight earns
bounds the value: from above if that party is the holder, and from below if it is the issuer. A
party with no choices makes its bound the rule's own value.

See Brown, Smith and Sun, "Information relaxations and duality in stochastic dynamic programs"
(2010).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..._base import checks
from ..._base.checks import Counts, Flags, Floats
from ..._base.clocks import Clock
from ..._core.snell import Envelope, Outcomes
from ..._graph.graph import Graph
from ..._graph.passes.interpret import evaluate
from ..._graph.passes.stages import ENDED, Stage, staged
from ..._graph.passes.timetable import Fixing
from ..._run.problems import Problem
from ..._run.recordings import Origin, Recording
from ..._run.requests import Draft
from ..stopping.rules import nodes_at
from .compiled import FIRST_FEATURE, CompiledRegression, Regressing, Variables, record_fields
from .fit import RegressionFit

MOST_STATES = 256  # on one date: each takes a regression of its own
_KEY_DIGITS = 9  # of a register's value, by which a state is known again on other paths

State = tuple[str, ...]
Fits = list[dict[State, Envelope]]
"""For each date but the last, the fit of each state from that date to the next."""


@dataclass(frozen=True)
class Choosing(Regressing):
    """A request for a regression's variables, and for the sources of the contract's fixings."""

    def write(self, problem: Problem, clock: Clock) -> tuple[Draft, Variables]:
        draft, variables = super().write(problem, clock)
        assert draft.program.sheet is not None
        draft.outputs += draft.program.sheet.sources
        return draft, variables


class Step(NamedTuple):
    """One stage on some paths. Its arrays are shaped (answers, states, paths).

    Attributes:
        flows: what is paid, discounted to the valuation time.
        judged: the same, at the discounts that the fits were made with.
    """

    stage: Stage
    flows: Floats
    judged: Floats
    successors: Counts

    def options(self, later: Floats, judged: bool = False) -> Floats:
        """Return each answer's flow plus the `later` value of the state that it leads to."""
        later = np.vstack([later, np.zeros(later.shape[1])])  # the last row is for `ENDED`
        following = later[self.successors, np.arange(later.shape[1])]
        return np.asarray((self.judged if judged else self.flows) + following)


class Date(NamedTuple):
    """The `steps` of one date on some paths, and the `states` that they leave."""

    time: float
    steps: list[Step]
    states: list[State]


class Game:
    """The stages of a compiled contract with choices, and how to run them on paths."""

    def __init__(self, compiled: CompiledRegression) -> None:
        sheet, self._problem = compiled.program.sheet, compiled.problem
        assert sheet is not None
        self.choices, self._random_rate = sheet.choices, compiled.model.random_rate
        self.stages = staged(sheet, self._problem.start, True, not self._random_rate)
        self._given = Graph([node for stage in self.stages for node in stage.given], {})
        history = self._problem.history
        run = compiled.draw()
        if history is not None:
            run = compiled.follow_values(history[0][None], history[1][None])
        capacity = None if history is None else len(history[0])
        self._past = compiled.record(run, 0, 0, 1, 1, outputs=sheet.sources, capacity=capacity)
        self._sources = sheet.sources

    def dates(self, compiled: CompiledRegression, paths: Recording) -> Iterator[Date]:
        """Yield every date that the paths reach. The problem may have been bumped since."""
        assert compiled.program.sheet is not None
        sources, rows = compiled.program.sheet.sources, np.arange(len(paths.times))
        problem, last = compiled.problem, paths.times.max()

        def fixed(time: float, source: int) -> Floats:
            if time <= self._problem.start:
                past = self._past
                return np.asarray(past.of(self._sources[source])[0, nodes_at(past, time)])
            return np.asarray(paths.of(sources[source])[rows, nodes_at(paths, min(time, last))])

        def discounted(flows: list[Any], stage: Stage, at: Problem) -> Any:
            if self._random_rate:
                return sum(flow * fixed(stage.time, -1) for flow in flows)
            factors = at.discount(np.maximum(stage.paid_at, at.start)).tolist()
            return sum(flow * factor for flow, factor in zip(flows, factors, strict=True))

        order = self._given.order
        given = evaluate(order, {x: fixed(*x.op) for x in order if type(x.op) is Fixing})
        states: Floats = np.empty((1, 0))
        for time, stages in groupby(self.stages, lambda stage: stage.time):
            if time > last:
                return
            steps = []
            for stage in stages:
                outcome = stage.outcome(states, [given[node] for node in stage.given])
                states, successors = stage.successors(outcome, len(states), MOST_STATES)
                shape = (*successors.shape[:2], len(rows))
                flows = checks.finite(np.asarray(discounted(outcome.flows, stage, problem), float))
                judged = flows
                if problem is not self._problem:
                    judged = discounted(outcome.flows, stage, self._problem)
                flows, judged = np.broadcast_to(flows, shape), np.broadcast_to(judged, shape)
                steps.append(Step(stage, flows, judged, np.broadcast_to(successors, shape)))
            keys = [tuple(f"{x + 0:.{_KEY_DIGITS}g}" for x in row) for row in states.tolist()]
            yield Date(time, steps, keys)


def between(paths: Recording, start: float, end: float, n_fields: int) -> Floats:
    """Return a copy of the nodes of a grid's paths from one date to another, with rewards of 0."""
    first, last = paths.times[0, : paths.lengths[0]].searchsorted([start, end])
    nodes = paths.data[:, first : last + 1, : FIRST_FEATURE + n_fields].copy()
    nodes[:, :, 1] = 0
    return nodes


def fitted_values(
    fits: dict[State, Envelope], states: list[State], nodes: Floats, threads: int
) -> Floats:
    """Return each state's fitted value at each path's first node. A state with no fit gets 0."""
    values, first = np.zeros((len(states), len(nodes))), np.ascontiguousarray(nodes[:, :1])
    for k, state in enumerate(states):
        if state in fits:
            values[k] = fits[state].gains(first, np.ones(len(nodes), np.intp), threads)[:, 0]
    return values


def answered(date: Date, fitted: Floats) -> list[Flags]:
    """Return each step's answer in each state on each path, given the fits after the date."""
    answers = []
    for step in reversed(date.steps):
        no, yes = step.options(fitted, judged=True)[[0, -1]]
        choice = step.stage.choice
        answers.append((choice.sign * (yes - no) > 0) if choice else np.zeros(no.shape, bool))
        fitted = np.where(answers[-1], yes, no)
    return answers[::-1]


def taken_back(date: Date, answers: list[Flags], later: Floats, hindsight: float = 0) -> Floats:
    """Return the values before a date. The party whose sign is `hindsight` knows the later ones."""
    for step, answer in zip(date.steps[::-1], answers[::-1], strict=True):
        no, yes = step.options(later)[[0, -1]]
        if step.stage.choice and step.stage.choice.sign == hindsight:
            answer = hindsight * (yes - no) > 0
        later = np.where(answer, yes, no)
    return later


@dataclass(frozen=True, eq=False)
class ChoiceFit(RegressionFit):
    """All the states' `Fits`, which its `envelope` holds, as a sampling task for both bounds.

    Attributes:
        today: the answers at the valuation time, which stand even if the problem is bumped.
        unbumped: the game that was fitted, if it is.
    """

    envelope: Any
    today: list[Flags] = field(default_factory=list)
    unbumped: Game | None = None

    @cached_property
    def game(self) -> Game:
        return self.unbumped or Game(self.compiled)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "game"}

    def bumped(self, compiled: CompiledRegression) -> ChoiceFit:
        return replace(self, compiled=compiled, unbumped=self.game)

    def stops_at_once(self) -> bool:
        return False  # since what a choice pays today is fixed, and has no slope

    def samples(
        self,
        key: int,
        first_block: int,
        n_paths: int,
        threads: int,
        origin: Origin | None = None,
        **first_step: Any,
    ) -> tuple[Outcomes, Floats]:
        compiled, outcomes, moves = self.compiled, [], []
        firsts, most = compiled.program.first_increments, max(map(len, self.envelope), default=1)
        for batch in compiled.batches(
            first_block, n_paths, len(compiled.requested.fields) + 3 * most, threads
        ):
            paths = recorded(compiled, compiled.draw(origin), key, *batch, threads, finals=firsts)
            outcomes.append(self._outcomes(paths, threads))
            moves.append(np.column_stack([paths.finals[first] for first in firsts]))
        return Outcomes(*np.hstack(outcomes)), np.vstack(moves)

    def _outcomes(self, paths: Recording, threads: int) -> Floats:
        """Return each path's bounds, what the rule earns, and that with its first step's noise."""
        dates, n_paths = [*self.game.dates(self.compiled, paths)], len(paths.times)
        signs = {choice.sign for choice in self.game.choices}
        n_fields = len(self.compiled.requested.fields)
        fitted: Floats = np.zeros((len(dates[-1].states), n_paths))
        values, first_moves = dict.fromkeys({0.0, *signs}, fitted), np.zeros(n_paths)
        for k, date in reversed([*enumerate(dates)]):
            if k + 1 < len(dates):
                nodes = between(paths, date.time, dates[k + 1].time, n_fields)
                lengths = np.full(n_paths, nodes.shape[1], np.intp)
                changes = np.zeros((2, len(date.states), n_paths))
                for number, state in enumerate(date.states):
                    if state in self.envelope[k]:  # with rewards of 0, its outcomes are less M
                        fit = self.envelope[k][state]
                        changes[:, number] = fit.value(nodes, lengths, 0, threads)[2:]
                values = {sign: value + changes[0] for sign, value in values.items()}
                fitted = fitted_values(self.envelope[k], date.states, nodes, threads)
            answers = answered(date, fitted) if k else self.today
            if not k and len(dates) > 1:
                first_moves = taken_back(date, answers, values[0] + changes[1] - changes[0])[0]
            values = {
                sign: taken_back(date, answers, value, sign) for sign, value in values.items()
            }
        rule = values[0][0]
        return np.array(
            [values.get(-1, values[0])[0], values.get(1, values[0])[0], rule, first_moves]
        )

    def answers(self, paths: Recording, may_end: Flags, threads: int) -> Flags:
        """Return the rule's answer to each choice on each of some paths from time 0."""
        rows, n_fields = np.arange(len(paths.times)), len(self.compiled.requested.fields)
        answers = np.zeros((len(rows), len(self.game.choices)), bool)
        states = np.zeros(len(rows), np.intp)
        for k, date in enumerate(self.game.dates(self.compiled, paths)):
            at_date = rows, nodes_at(paths, date.time)
            nodes = paths.data[at_date][:, None, : FIRST_FEATURE + n_fields] * 1.0
            nodes[:, :, :2] = date.time, 0
            fits = self.envelope[k] if k < len(self.envelope) else {}
            in_each_state = answered(date, fitted_values(fits, date.states, nodes, threads))
            for step, answer in zip(date.steps, in_each_state, strict=True):
                running, yes = np.flatnonzero(states != ENDED), np.zeros(len(rows), bool)
                if (choice := step.stage.choice) is not None:
                    yes[running] = answer[states[running], running]
                    yes &= may_end[at_date] | (not choice.ends)
                    answers[:, step.stage.number] = yes
                states[running] = step.successors[1 * yes[running], states[running], running]
        return answers


def recorded(compiled: CompiledRegression, run: Any, *batch: int, **options: Any) -> Recording:
    """Record the regression's fields, and then the sources of the contract's fixings."""
    assert compiled.program.sheet is not None
    sources = compiled.program.sheet.sources
    return record_fields(compiled, run, *batch, outputs=sources, padded=True, **options)
