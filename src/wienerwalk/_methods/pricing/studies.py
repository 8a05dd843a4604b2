"""What a valuation samples: `Study` is the price alone, and hedges and Greeks extend it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Flag, auto
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ..._base.accounts import Declined
from ..._base.checks import Floats
from ..._base.layouts import Layout
from ..._run.planning import Resolution
from ..._run.problems import Problem
from ..._run.sampling import Budget
from .points import Points
from .requests import CompiledSampling
from .walks import CoupledWalk, coupling

if TYPE_CHECKING:
    from .designs import Design
    from .levels import Level

_ENOUGH_RELATIVE_ERROR = 1e-6  # with no budget given, sampling stops at this relative error


class Part(Flag):
    """A study's figures may be the sum of a cheap and noisy part, and a costly and quiet one."""

    MAIN, MINOR = auto(), auto()


class Sheet(NamedTuple):
    """One clock's part in a level's sample.

    Attributes:
        share: the weight with which this clock's figures are added to each column.
        times: the nodes between which the level's shared noise is drawn.
        mirrored: whether this clock takes each pair of steps' noise in reverse order.
        parts: those of the figures that it samples, if the study has two.
    """

    layout: Layout
    share: float
    times: Floats
    points: Points | None
    mirrored: bool
    parts: Part = Part.MAIN | Part.MINOR

    def options(self, compiled: CompiledSampling) -> dict[str, Any]:
        """Return the options that make a walk take its steps from the level's shared noise."""
        options = coupling(compiled, self.times)
        if self.mirrored:
            options["swapped"] = len(compiled.program.dates) + 1 - len(self.times)
        return options


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """The figures that a valuation samples, and the walks that give them.

    The sample has a group of columns for the "price", and one for each entry of `sizes`. Within a
    group, each payoff's columns are adjacent.

    Attributes:
        opens: whether its walks may begin with an extra first step, as a hedge's do.
        of_parts: whether the payoffs after the first are only parts of it, whose rare events need
            no attention of their own.
        local: the groups that depend on the vol exactly at the spot, as gamma does.
        may_use_adjoint: whether it is allowed to take its derivatives by a reverse pass.
        uses_adjoint: whether it does take them so.
        width: that of the steps by which it may smooth triggers, or 0 if it may not.
        thinning: if not 0, the first level samples its minor part apart, on this many times fewer
            paths.
        declined: the better methods for its derivatives that it does not use, with the reasons.
    """

    opens: ClassVar[bool] = False
    of_parts: ClassVar[bool] = False
    local: ClassVar[tuple[str, ...]] = ()
    may_use_adjoint: bool = True
    uses_adjoint: bool = False
    width: float = 0.0
    thinning: int = 0
    declined: Declined = field(default_factory=dict)

    @property
    def aim(self) -> str:
        """The group whose error a `tol` applies to."""
        return "price"

    @property
    def aims(self) -> list[str]:
        """The groups that the work is spent on when there is no `tol`."""
        return [self.aim]

    @property
    def enough(self) -> float:
        """The relative error below which a figure is worth no more work, if there is no `tol`."""
        return _ENOUGH_RELATIVE_ERROR

    @property
    def leads(self) -> bool:
        """Whether this is a call's first study, and so the one that warns of slow convergence."""
        return True

    @property
    def reflected(self) -> int:
        """The number of factors by whose first increments its walks may weight the payoff."""
        return 0

    @property
    def stopped(self) -> bool:
        """Whether a stopping rule ends its paths, so that the payoff's own tails say nothing."""
        return False

    @property
    def sizes(self) -> dict[str, int]:
        """The number of columns that one payoff has in each group besides the price."""
        return {}

    @property
    def all_sizes(self) -> dict[str, int]:
        """The same, with the price first."""
        return {"price": 1} | self.sizes

    @property
    def sampled_sizes(self) -> dict[str, int]:
        """The same, and then any groups that serve only as parts of those."""
        return self.all_sizes

    def sums(self, layout: Layout, entries: int) -> list[tuple[slice, slice, Floats]]:
        """Return how such parts are added to the figures. See `Tally.with_sums`."""
        return []

    @property
    def set_up(self) -> float:
        """The work of setting conditioning up, as a multiple of that for a price alone."""
        return 1.0

    def units(self, name: str) -> Floats:
        """Return each figure's natural unit, by which different groups' errors are compared.

        It is the figure's size if the price changes by 1 when an argument moves by its own scale.
        """
        return np.ones(1)

    def sharpness(self, design: Design) -> int:
        """Return the power of 1 / nudge at which one path's figure may grow."""
        return 0

    def nudges(self, resolution: Resolution) -> bool:
        """Return whether its walks begin with a nudge, which is a step that takes no time."""
        return self.opens

    def in_long_steps(self, problem: Problem) -> Problem:
        """Return the problem in long steps, or raise `NoLongSteps` if those do not suit."""
        return problem.in_long_steps

    def fitted(self, design: Design) -> Design:
        """Return the design with the study and plan that suit its first clock, which is kept."""
        return design

    def tuned(self, design: Design, budget: Budget, work: float) -> Design:
        """Return the design with the study's own variance reduction, or raise `Unsupported`."""
        return design

    def tuned_as(self, other: Study) -> Study:
        """Return this study with the choices that were made for a like one."""
        study = replace(self, width=other.width, thinning=other.thinning)
        if other.may_use_adjoint:
            return study
        return replace(study, may_use_adjoint=False, declined=other.declined)

    def method(self, design: Design) -> str:
        """Return how its derivatives are found, if it has any, as a clause for `explain`."""
        return ""

    def checked_adjoint(self, design: Design, key: int, threads: int) -> bool:
        """Return whether it has an adjoint that differences confirm, or raise `FailedCheck`."""
        return False

    def walks(self, design: Design, resolution: Resolution, sheet: Sheet) -> list[CoupledWalk]:
        """Return the walks for one clock of a level. The first will carry any control variates."""
        compiled = design.compiled(resolution.clock)
        walk = CoupledWalk(compiled, sheet.options(compiled))
        for k, reward in enumerate(compiled.rewards):
            walk.add(sheet.layout.column("price", k), sheet.share, reward)
        return [walk]

    def least_std(self, name: str, design: Design, first: Level) -> Any:
        """Return the change that one path could make in these columns, even if none has yet."""
        return 0.0

    def least_error(self, name: str, design: Design, first: Level) -> Any:
        """Return the error that rounding may leave in these columns."""
        return 0.0
