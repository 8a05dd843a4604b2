"""What a valuation samples. This one is the price alone; hedges and sensitivities extend it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ..._base.accounts import Declined
from ..._base.checks import Floats
from ..._base.layouts import Layout
from ..._run.planning import Resolution
from .compiled import CompiledDirect
from .points import Points
from .walks import CoupledWalk, coupling

if TYPE_CHECKING:
    from .designs import Design
    from .levels import Level

_ENOUGH = 1e-6


class Sheet(NamedTuple):
    """One clock's part in a level: its `share` of each column, on noise for the steps between
    `times`. If it is `mirrored`, it takes each pair of steps in reverse."""

    layout: Layout
    share: float
    times: Floats
    points: Points | None
    mirrored: bool

    def options(self, compiled: CompiledDirect) -> dict[str, Any]:
        options = coupling(compiled, self.times)
        if self.mirrored:
            options["swapped"] = len(compiled.program.dates) + 1 - len(self.times)
        return options


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """Its sample has a group of columns for the "price" and for each of its `sizes`. Within a
    group, each payoff's columns come together.

    Attributes:
        aim: the group that a `tol` is about.
        opens: whether its walks may begin with a step of their own.
        reflected: how many factors' first increments they may weigh the payoff by.
        stopped: whether a rule ends its paths, so that the payoff's own tails say nothing.
        local: the groups that depend on the vol at the very spot, as gamma does.
        may_use_adjoint, sweeps: whether it may take its derivatives by an adjoint, and whether it does.
        declined: the better ways to its derivatives that it does not take.
    """

    opens: ClassVar[bool] = False
    local: ClassVar[tuple[str, ...]] = ()
    may_use_adjoint: bool = True
    uses_adjoint: bool = False
    declined: Declined = field(default_factory=dict)

    @property
    def aim(self) -> str:
        return "price"

    @property
    def aims(self) -> list[str]:
        """The groups that any other budget is spent on."""
        return [self.aim]

    @property
    def enough(self) -> float:
        """The share of a figure below which its error is worth no more work, by default."""
        return _ENOUGH

    @property
    def leads(self) -> bool:
        """Whether it is a verb's first, and so the one to warn of a slow clock."""
        return True

    @property
    def reflected(self) -> int:
        return 0

    @property
    def stopped(self) -> bool:
        return False

    @property
    def sizes(self) -> dict[str, int]:
        """For one payoff."""
        return {}

    @property
    def set_up(self) -> float:
        """The work of conditioning for it, as a multiple of that for a price."""
        return 1.0

    def units(self, name: str) -> Floats:
        """What a change of 1 in the price, over a scale, would make of each figure."""
        return np.ones(1)

    def sharpness(self, design: Design) -> int:
        """The power of 1 over the nudge by which one path's figure may grow."""
        return 0

    def nudges(self, resolution: Resolution) -> bool:
        """Whether its walks begin with an instant's step."""
        return self.opens

    def fitted(self, design: Design) -> Design:
        """With the study and the plan that suit its first clock, which must stay as it is."""
        return design

    def method(self, design: Design) -> str:
        """Return how its derivatives are found, if it has any, as a clause for `explain`."""
        return ""

    def checked_adjoint(self, design: Design, key: int, threads: int) -> bool:
        """Return whether it has an adjoint that differences confirm, or raise `FailedCheck`."""
        return False

    def walks(self, design: Design, resolution: Resolution, sheet: Sheet) -> list[CoupledWalk]:
        """The first of them is to carry the controls."""
        compiled = design.compiled(resolution.clock)
        walk = CoupledWalk(compiled, sheet.options(compiled))
        for k, reward in enumerate(compiled.rewards):
            walk.add(sheet.layout.column("price", k), sheet.share, reward)
        return [walk]

    def least_std(self, name: str, design: Design, first: Level) -> Any:
        """What one path could change in these columns, though none may have."""
        return 0.0

    def least_error(self, name: str, design: Design, first: Level) -> Any:
        """What rounding may leave in them."""
        return 0.0
