"""What a method asks to have compiled: a request, and the draft of the graph that it writes.

Every method needs the model's states and the discount, which a `Draft` starts with. A `Request`
then writes in the rewards, and whatever else its method reads off a path. `compile_problem` turns
the finished draft into a machine.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from .._base.clocks import Clock
from .._base.mistakes import Unsupported
from .._graph.graph import FaultyGraph, Role
from .._graph.nodes import ONE, TIME, Node, total, weighted
from .._graph.program import Program
from .._graph.shifts import Slot
from .._payoffs.base import Payoff, Signals, build
from .discounts import open_ledger
from .problems import Problem

if TYPE_CHECKING:
    import typing_extensions

    Requested = typing_extensions.TypeVar("Requested", covariant=True, default=Any)
else:
    Requested = TypeVar("Requested", covariant=True)

_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples modulo 1 give irregular weights


class Draft:
    """The graph of one problem on one clock, while a request writes it.

    The keywords are those of `Program`. A *reward* is a payoff's discounted value plus its cash
    flows so far. It is that of whoever may stop: an issuer's reward is the holder's loss.

    Attributes:
        payoff: the undiscounted value of the payoff that was written last.
        rewards: one for each payoff.
        reward: the only one, or with several a blend of them for pilots.
        outputs: what the machine is to give besides time, the rewards and the assets' coordinates.
        seen: the outputs whose whole paths the user's functions take.
        follows_history: whether the states must follow the history to reach the valuation time.
    """

    def __init__(
        self,
        problem: Problem,
        clock: Clock,
        *,
        sampled: bool = False,
        withholding: bool = False,
        columns: Mapping[Slot, int] | None = None,
    ) -> None:
        self.problem, self.clock, self.model = problem, problem.joined(clock), problem.description
        self.program = program = Program(
            self.clock,
            self.model.factors,
            sampled=sampled or problem.traits.hits or problem.traits.bridges > 1,
            withholding=withholding,
            start=problem.start,
            banded=self.model.banded,
            columns=columns,
        )
        # The last bit of a past value matters only if the payoff jumps, and a reverse pass would
        # mistake the lookup that restores it for a jump.
        if problem.history is not None and (columns is None or problem.traits.jumps):
            program.past = problem.history[1].ravel()
        self.dynamics = self.model.build(program)
        self.coordinates = [signal.coordinate for signal in self.dynamics.signals]
        self.values = [signal.value for signal in self.dynamics.signals]
        program.correlation, program.variance = self.dynamics.correlation, self.dynamics.variance
        if columns and problem.traits.ahead >= 0:
            raise Unsupported("the payoff reads the variance, whose formula has no derivatives")
        program.ledger = open_ledger(problem, program, self.dynamics)
        program.role, self.discount = Role.MEMORY, program.ledger.discount
        self.outputs: list[Node] = []
        self.seen: list[Node] = []
        self.follows_history = True

    def reward_of(self, payoff: Payoff, signals: Signals) -> Node:
        """Write a payoff of these signals into the graph, and return its reward."""
        earlier = len(self.program.ledger.totals)
        self.payoff = build(payoff, self.program, signals)
        reward = self.payoff if self.discount is ONE else self.payoff * self.discount
        if flows := self.program.ledger.totals[earlier:]:
            reward = reward + total(flows)
        return -reward if self.problem.traits.issuer else reward

    def pay(self, rewards: list[Node] | None = None) -> None:
        """Set the rewards: by default, those of the problem's payoffs as they stand."""
        signals, traits = self.dynamics.signals, self.problem.traits
        self.rewards = rewards or [self.reward_of(entry, signals) for entry in self.problem.entries]
        self.reward, *others = self.rewards
        if others:  # irregular weights, lest a long and a short position cancel
            self.reward = weighted(1 + np.arange(len(self.rewards)) * _GOLDEN % 1, self.rewards)
            self.outputs += self.rewards
        if self.program.ledger.last_stake is not None:
            self.outputs.append(self.program.ledger.last_stake)
        rules = self.program.recurrences.values()
        if traits.dated and any(rule.role is Role.MEMORY and not rule.fixings for rule in rules):
            raise FaultyGraph(
                "A payoff that changes a state at every step depends on the clock, and its traits "
                "must say so: set nodes_only."
            )

    @cached_property
    def variance(self) -> list[Node]:
        """The model's variance, in a list that is empty if it has none."""
        return [] if self.dynamics.variance is None else [self.dynamics.variance(0.0)]

    @cached_property
    def running(self) -> Node:
        """A node that is 0 once the reward is known not to change again, and otherwise 1."""
        ledger, graph = self.program.ledger, self.program.graph([self.payoff])
        alone = len(ledger.totals) == 1 and not graph.recurrences and TIME not in graph.uses
        return ledger.running if alone and not self.model.random_rate else ONE


class Request(Protocol[Requested]):
    """What one method needs from a problem's paths. It must pickle, to reach an executor."""

    def write(self, problem: Problem, clock: Clock) -> tuple[Draft, Requested]:
        """Return the finished draft, and a record by which the method finds its own outputs."""


@dataclass(frozen=True)
class Rewards:
    """A request for the rewards and B, and with `values` for the assets' values too.

    If those are `seen`, a recording has their whole paths from time 0, for a user's function.
    """

    values: bool = False
    seen: bool = False

    def write(self, problem: Problem, clock: Clock) -> tuple[Draft, Any]:
        draft = Draft(problem, clock)
        draft.pay()
        draft.outputs += draft.program.brownian + (draft.values if self.values else [])
        draft.outputs += draft.variance if self.values else []
        draft.seen += draft.values if self.seen else []
        return draft, None


REWARDS = Rewards()
