"""The columns of a sample of cash flows, and their sums along a path."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._base.clocks import merge, snap
from ..._base.layouts import Layout
from ..._graph.nodes import ONE, Node, total
from ..._graph.program import Program
from ..._payoffs.base import Payoff, Signals, build, ends_by_itself, running, traits_of
from ..._run.problems import Problem

_BUCKETS = 12  # even ones, for whatever may end a contract at any time


def layout_for(times: Floats) -> Layout:
    return Layout(price=1, life=1, values=len(times), amounts=len(times), ends=len(times))


def flow_times(problem: Problem, nodes: Floats | None, stops: Floats | None) -> Floats:
    """Return the times from the start on at which the payoff may pay or end.

    `stops` has those at which a rule may stop it, and is None if it may at any time. What can
    happen at any time is gathered at even times, which are moved onto any given `nodes`.
    """
    alive, horizon = running(problem.payoff), problem.horizon
    times = [*problem.traits.payments, *problem.traits.knocks, *(() if stops is None else stops)]
    times += () if alive is None else traits_of(alive).payments
    if stops is None or problem.traits.knocks_between:
        even = np.linspace(problem.start, horizon, _BUCKETS + 1)[stops is not None :]
        times += [
            *(even if nodes is None else nodes[nodes.searchsorted(snap(even, nodes, horizon))])
        ]
    if not ends_by_itself(problem.payoff) or max(times, default=-1) < problem.start:
        times.append(horizon)
    merged = merge(problem.dates, times, horizon)
    chosen = np.unique(snap(times, merged, horizon))
    return np.asarray(chosen[chosen >= problem.start])


class Sums(NamedTuple):
    """What a payoff has done up to each node.

    Attributes:
        final: what it pays if it ends there, undiscounted.
        value, amount: its flows so far, discounted and not.
        running: 1 while it goes on, or the chance of that given the nodes.
        so_far: at the valuation time, whether it had gone on until just before.
    """

    final: Node
    value: Node
    amount: Node
    running: Node
    so_far: Node

    @classmethod
    def of(cls, payoff: Payoff, program: Program, signals: Signals) -> "Sums":
        with program.entering_in(replace(program.ledger, totals=[], rebates={})) as discounted:
            final = build(payoff, program, signals)
        with program.undiscounted(program.start) as plain:
            if discounted.totals:
                build(payoff, program, signals)
        flags = [ONE, ONE]
        if (alive := running(payoff)) is not None:
            for k, since in enumerate((program.start, math.inf)):
                with program.undiscounted(since):
                    flags[k] = build(alive, program, signals)
        return cls(final, total(discounted.totals), total(plain.totals), *flags)
