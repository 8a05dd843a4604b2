"""Discounting, and the record of what a payoff pays before it ends."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from .._base.checks import Floats
from .nodes import ONE, ZERO, Node


@dataclass(eq=False)
class Ledger:
    """The discount factor, and the cash flows that a payoff has paid so far.

    A wrapper uses `scaled` and `gated` to say how much of its inner payoff's cash flows counts.

    Attributes:
        start: the valuation time. Flows before it are left out.
        discount: the discount factor from the present node back to the start.
        exponent: the discount factor's logarithm, if that is a state.
        rate: the interest rate over the present step.
        discount_from: gives the discount factors from given times, unless the rate is random.
        weight, gate: a number and a node that both multiply a flow which is paid now.
        totals: for each source of flows, their discounted sum so far, times its weight.
        rebates: the state of each barrier that pays one, with the amount times its weight, or None
            if that is behind a gate.
        running: 0 once the last source to be entered can pay no more.
        offered: whether the payoff may be stopped at this node, as far as its own terms go.
        last_stake: if it has offers, a node that is not 0 at the horizon if one is taken there.
    """

    start: float = 0.0
    discount: Node = ONE
    rate: Node = ZERO
    discount_from: Callable[[Floats], Floats] | None = None
    exponent: Node | None = None
    weight: float = 1.0
    gate: Node = ONE
    totals: list[Node] = field(default_factory=list)
    rebates: dict[Node, float | None] = field(default_factory=dict)
    running: Node = ONE
    offered: Node = ONE
    last_stake: Node | None = None

    def enter(self, total: Node) -> None:
        """Record a sum of flows, each already times the `gate` and `discount` of its own time."""
        self.totals.append(self.weight * total)

    @contextmanager
    def scaled(self, weight: float) -> Iterator[None]:
        outer, self.weight = self.weight, self.weight * weight
        yield
        self.weight = outer

    @contextmanager
    def gated(self, gate: Node) -> Iterator[None]:
        outer, self.gate = self.gate, self.gate * gate
        yield
        self.gate = outer
