"""A payoff as a term sheet: each cash flow is a formula of fixings and of the parties' choices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .._base.mistakes import Place
from .nodes import Node
from .passes.timetable import Fixing


class Decision(Fixing):
    """A party's answer to one choice: 1 for yes and 0 for no. The k-th has the source -1 - k."""


class Flow(NamedTuple):
    """An `amount` that is paid to the holder at a `time`.

    Where `running` is 0, no later flow of the sheet pays anything. It is None if that is not known.
    """

    time: float
    amount: Node
    running: Node | None = None


class Choice(NamedTuple):
    """A yes or no at a `time`.

    Attributes:
        sign: 1 if it is the holder's, who wants the value high, and -1 if it is the issuer's.
        ends: whether it is an offer, so that a yes ends the contract.
        place: the line that makes it.
    """

    time: float
    sign: float
    ends: bool
    place: Place | None = None


@dataclass(eq=False)
class Sheet:
    """The flows that are still to be paid, and every choice, past ones too, in the order written.

    Attributes:
        sources: if the engine is to supply the fixings, its node for each of their sources. The
            last is then the discount factor.
    """

    flows: list[Flow] = field(default_factory=list)
    choices: list[Choice] = field(default_factory=list)
    sources: Sequence[Node] = ()

    @property
    def formulas(self) -> list[Node]:
        return [node for _, *nodes in self.flows for node in nodes if node is not None]

    def rewritten(self, rewrite: Callable[[list[Node]], Sequence[Node]]) -> Sheet:
        """Return the sheet with all its formulas put through a pass."""
        new = iter(rewrite(self.formulas))
        flows = [Flow(t, next(new), None if old is None else next(new)) for t, _, old in self.flows]
        return Sheet(flows, self.choices, self.sources)
