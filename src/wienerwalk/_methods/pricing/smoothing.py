"""Smoothing: a payoff with triggers is replaced by a smooth one with nearly the same mean.

Each trigger becomes a flag that holds with a chance, which is a smooth step in its margin. The
payoff is then averaged exactly over all the flags, so it has no jump left, and an adjoint gives its
derivatives. A continuous barrier that a contract reads is a flag too, with its bridges' chance of
survival. Nothing is assumed of the model.

The steps are of the fourth order, so their bias is tiny if the margins' densities are smooth. Each
sample also takes the true payoff less the smooth one. That *gap* corrects the price, and shows what
the derivatives' bias may be.
"""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.clocks import Clock, snap
from ..._base.mistakes import Unsupported
from ..._graph import operations as ops
from ..._graph.calls import Call
from ..._graph.fused.watchers import Barrier, Integral, Survival
from ..._graph.graph import Graph, Role, substituted
from ..._graph.nodes import ZERO, Node, part
from ..._graph.passes.adjoints import jumps
from ..._graph.passes.branches import Switch, mean_over_branches
from ..._graph.passes.flags import with_flags
from ..._graph.passes.interpret import evaluate
from ..._graph.passes.timetable import Fixing, TooManyRegisters
from ..._graph.passes.unroll import Unroller
from ..._run.compiled import CompiledProblem, compile_problem
from ..._run.problems import Problem
from ..._run.requests import Draft
from .means import ConditionalMeans, scripted
from .triggers import TRIAL_PATHS, switches_of

SMOOTHING = "smoothing of the payoff's triggers"
WIDTH = 0.5  # of a trigger's scale, to each side of its level: the bias is then about 0.04%
_LEAST_ROOM = 0.25  # standard deviations, between a spot and a trigger on its running extreme

_MOST_UNROLLED_NODES = 200_000  # more would take longer than most samples
_TOUCHES = "each path touches a level between its dates or does not, which is a jump"
_LEAST_CHANCE = 1e-150  # stands for 0 in a divisor, whose square must not underflow


class _Written(NamedTuple):
    """The true rewards in a draft, and the states whose values on dates they are formulas of.

    Those are the coordinates, and whatever changes at every step, such as a discount or an average.
    """

    rewards: list[Node]
    states: list[Node]

    @classmethod
    def into(cls, draft: Draft) -> _Written:
        rewards = [
            draft.reward_of(entry, draft.dynamics.signals) for entry in draft.problem.entries
        ]
        states = [*draft.coordinates]
        for state, rule in draft.program.recurrences.items():
            kept = rule.role is Role.MEMORY or state is draft.program.ledger.exponent
            if (
                kept
                and rule.fixings is None
                and (state.op.width == 1 or type(rule.fused) is Integral)
            ):
                states.append(state)
        return cls(rewards, states)

    @property
    def sources(self) -> list[Node]:
        return [part(state, 0) if state.op.width > 1 else state for state in self.states]


@dataclass(frozen=True)
class _Trial:
    """A request for the true rewards, and for the sources that they read."""

    def write(self, problem: Problem, clock: Clock) -> tuple[Draft, tuple[_Written, list[Node]]]:
        draft = Draft(problem, clock)
        written = _Written.into(draft)
        draft.pay(written.rewards)
        draft.outputs += (sources := written.sources)
        return draft, (written, sources)


def write_smoothed(draft: Draft, means: ConditionalMeans) -> dict[Node, Node]:
    """Write the payoffs into the draft, and return each smooth reward with its gap."""
    written = _Written.into(draft)
    read = {fixing.source for fixing in means.fixings}
    sources = [source if k in read else ZERO for k, source in enumerate(written.sources)]
    smooth = scripted(draft.program, means, sources)
    return {node: true - node for node, true in zip(smooth, written.rewards, strict=True)}


def smoothed(problem: Problem, clock: Clock, width: float) -> ConditionalMeans:
    """Return the smooth rewards as formulas of fixings, or raise `Unsupported`.

    They serve every clock. The trial paths are drawn on this one.
    """
    _require_room_beside_the_spots(problem)
    trial = compile_problem(problem, clock, _Trial())
    if trial.outputs.hosted:
        raise Unsupported("the payoff is a function of whole paths, which cannot be traced")
    (written, sources), formulas = trial.requested, []
    unrolled, touches = _with_touches(trial, with_flags(_unrolled(trial)))
    paths = trial.record(trial.draw(), 0, 0, TRIAL_PATHS, 1, outputs=sources)
    nodes = {time: k for k, time in enumerate(trial.times.tolist())}
    for formula in unrolled:
        graph = Graph([formula], {})
        _require_continuous(trial, graph.order, written.states)
        triggers = _triggers(graph.order, touches)
        read = Graph([side for trigger in triggers for side in trigger.inputs], {}).order
        fixings = ((node, node.op) for node in read if type(node.op) is Fixing)
        known = {node: paths.of(sources[op.source])[:, nodes[op.time]] for node, op in fixings}
        switches = switches_of(triggers, evaluate(read, known), width)
        switches += [switch for flag, switch in touches.items() if flag in graph.uses]
        formulas.append(mean_over_branches(formula, switches))
    means = ConditionalMeans(formulas, len(formulas), problem.horizon, whole=False)
    try:
        means.timetable  # noqa: B018
    except TooManyRegisters:
        raise Unsupported("the payoff has too many fixings to remember") from None
    return means


def _require_room_beside_the_spots(problem: Problem) -> None:
    """Raise `Unsupported` if a step on a running extreme could reach its asset's spot.

    The extreme's density ends abruptly there, so the step's bias would not be small.
    """
    traits, spots = problem.traits, np.array(problem.description.spots)
    if len(set(traits.sides)) == 2 and traits.barriers:
        gaps = np.abs(np.array(traits.barriers)[:, None] - spots)
        if (gaps < _LEAST_ROOM * problem.deviations * problem.time_left**0.5).any():
            raise Unsupported("a trigger on a running extreme is too near to the spot")


def _unrolled(trial: CompiledProblem) -> list[Node]:
    (rewards, states), graph = trial.requested[0], trial.outputs.graph
    dated = {s: rule for s, rule in graph.recurrences.items() if rule.fixings is not None}
    for node in Graph(rewards, {s: rule._replace(start=()) for s, rule in dated.items()}).order:
        looks_back = type(node.op) is ops.Previous and node.op.state not in dated
        if looks_back or (type(node.op) is ops.State and not (node in dated or node in states)):
            raise Unsupported("the payoff reads more of a path than its assets on dates")
    unroller = Unroller(graph, states, trial.program.dates, trial.times[0], trial.rows_now, False)
    return unroller.unroll(rewards, _MOST_UNROLLED_NODES)


def _with_touches(
    trial: CompiledProblem, formulas: list[Node]
) -> tuple[list[Node], dict[Node, Switch]]:
    """Return the formulas with flags in place of sampled barriers, and the switch of each flag.

    A flag says that its barrier is untouched from one reading to the next.
    """
    states, survivals = trial.requested[0].states, trial.program.survivals
    if trial.problem.traits.bridges > 1:  # whose touches depend on each other
        return formulas, {}
    fixings = {node.op for node in Graph(formulas, {}).order if type(node.op) is Fixing}
    alive, touches = dict[Fixing, Node](), dict[Node, Switch]()
    latest: dict[int, tuple[Node, Node]] = {}
    for fixing in sorted(fixing for fixing in fixings if states[fixing.source] in survivals):
        survival = Node(Fixing(fixing.time, states.index(survivals[states[fixing.source]])))
        flag, chance = survival > ZERO, survival
        alive[fixing] = flag
        if fixing.source in latest:
            was_alive, before = latest[fixing.source]
            alive[fixing], chance = was_alive * flag, survival / (before + _LEAST_CHANCE)
        touches[flag], latest[fixing.source] = (
            Switch([(flag, True)], [chance]),
            (alive[fixing], survival),
        )
    if not alive:
        return formulas, {}
    return substituted(formulas, lambda leaf: alive.get(leaf.op, leaf)), touches  # type: ignore[call-overload]


def _triggers(order: Sequence[Node], touches: Container[Node]) -> list[Node]:
    """Return the comparisons that read no flag. Raise `Unsupported` if anything else may jump."""
    triggers, flagged = [], set[Node]()
    for node in order:
        if node in touches or not flagged.isdisjoint(node.inputs):
            flagged.add(node)
        elif node.op in (ops.LESS, ops.LESS_EQUAL):
            flagged.add(node)
            triggers.append(node)
        elif type(node.op) is Call:
            raise Unsupported("a function of yours cannot be traced")
        elif jumps(node.op):
            raise Unsupported("a formula jumps otherwise than by < or >", node.place)
    return triggers


def _require_continuous(trial: CompiledProblem, order: Sequence[Node], states: list[Node]) -> None:
    """Raise `Unsupported` if a state that the formula reads may itself jump.

    A barrier's does on a date when its level tightens or a dividend is paid, until the next step.
    """
    rules = {
        s: rule for s, rule in trial.program.recurrences.items() if rule.role is not Role.MODEL
    }
    dates, fixings = trial.program.dates, [node.op for node in order if type(node.op) is Fixing]
    for source in {fixing.source for fixing in fixings}:
        graph = Graph([states[source]], {s: rule._replace(start=()) for s, rule in rules.items()})
        moving = {*trial.coordinates, *graph.recurrences}
        for node in graph.order:
            if type(node.op) is ops.Previous or not moving.isdisjoint(node.inputs):
                moving.add(node)
                if jumps(node.op):
                    raise Unsupported(_TOUCHES)
        times = [fixing.time for fixing in fixings if fixing.source == source]
        if any(type(r.fused) is Barrier and r.inputs[4:] for r in graph.recurrences.values()):
            raise Unsupported(_TOUCHES)
        steps = [rule.fused for rule in graph.recurrences.values()]
        steps += [node.op.barrier for node in graph.order if type(node.op) is Survival]
        read, drops = dates.searchsorted(times), snap(trial.model.drop_times, dates, dates[-1])
        for levels in (step.levels for step in steps if type(step) is Barrier):
            if (
                np.isin(drops, times).any()
                or (levels.on_reaching(read) != levels.during(read)).any()
            ):
                raise Unsupported("a barrier is read just as a step or a dividend may cross it")
