"""Monte Carlo Greeks: pathwise derivatives by an adjoint, or else finite differences.

Where a path's reward f is Lipschitz in an input θ, d/dθ E[f] = E[df/dθ], and one reverse pass gives
that derivative for all inputs at once. A payoff that jumps must first be conditioned or smoothed.
If it can be neither, its slopes may come from random perturbations of its fixings. Failing those,
prices are bumped on common random numbers, as `bumps` describes.

This file has what the studies share, and `Decay`, which samples theta. `slopes` has the first
derivatives. `curvature` has gamma, and theta too where the pricing equation gives it.

See Broadie and Glasserman, "Estimating security price derivatives using simulation" (1996), and
Giles and Glasserman, "Smoking adjoints: fast Monte Carlo Greeks" (2006).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..._base.accounts import Declined
from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._run.planning import Resolution, plan, with_bumps
from ..pricing.designs import Design
from ..pricing.levels import Level
from ..pricing.smoothing import WIDTH
from ..pricing.studies import Sheet, Study
from ..pricing.walks import CoupledWalk
from .bumps import LARGEST_SHARE, Bumps, Move, Stencil

# A first bump's share of its scale where paths are smooth, and so no noisier for a small bump.
SMOOTH_SHARE = 0.05
# The most under a rule that may stop at once, and so where none of its training paths began.
STOPPED_SHARE = 0.15
_PRICE_ROUNDING = 1e-11  # of a price: the rounding that a difference divides by its bump's scale
_LEAST_ERROR = 1e-6  # of a Greek: no smaller error is reported
_ADJOINT_SET_UP = 3.0  # the work of conditioning for an adjoint, as a multiple of a price's
_ENOUGH = 1e-5  # of a Greek: by default, a smaller error is worth no more work

_ACROSS_JUMPS = (
    ". The payoff jumps, so only the few paths that a bump takes across a jump count, and the "
    "noise grows as the bumps shrink, most of all in gamma and theta"
)


class Stopper(Protocol):
    """A Stopper applies an exercise rule to bumped paths, on dates or else `at_any_time`."""

    at_any_time: bool

    def walk(self, move: Move) -> CoupledWalk:
        """Return the walk of the contract after this move, stopped by the rule."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensitivity(Study):
    """A Sensitivity is a study of some Greeks, by an adjoint where it can and else by bumps.

    If it has a `stopper`, an exercise rule ends its paths.
    """

    bumps: Bumps
    stopper: Stopper | None = None
    width: float = WIDTH
    opens = True

    @property
    def stopped(self) -> bool:
        return self.stopper is not None

    @property
    def leads(self) -> bool:
        return self.aim == "delta"

    @property
    def set_up(self) -> float:
        return _ADJOINT_SET_UP

    @property
    def enough(self) -> float:
        return _ENOUGH

    @property
    def central(self) -> bool:
        """Whether all its finite differences are central."""
        return not any(bump.side for bump in self.bumps.spots)

    def method(self, design: Design) -> str:
        if self.stopped:
            return "bumps on common paths, with the rule held fixed"
        return "bumps on common paths" + (_ACROSS_JUMPS if design.jumps else "")

    def names(self, groups: Sequence[str]) -> dict[str, str]:
        """Return what a user calls each of these groups, with the price if this study leads."""
        shown = ["price", *groups] if self.leads else groups
        return {name: name.replace("by ", "the derivative in ", 1) for name in shown}

    def sharpness(self, design: Design) -> int:
        return int(design.jumps or self.stopped)

    def stencil(self, share: float) -> Stencil:
        """Return its finite differences of prices, and the price itself, at this size of bump."""
        raise NotImplementedError

    def _with_bumps(self, design: Design, share: float, declined: Declined) -> Design:
        """Return the design that uses bumps alone, starting at this share of their scales."""
        chosen = plan(design.problem, design.explicit, hedging=False, jumps=False)
        share = min(share, STOPPED_SHARE) if self.stopper and self.stopper.at_any_time else share
        share = SMOOTH_SHARE if design.smooths and self.aim != "gamma" else share
        study = replace(self, uses_adjoint=False, thinning=0, declined=declined)
        return replace(design.replanned(with_bumps(chosen, share, self.central)), study=study)

    def walks(self, design: Design, resolution: Resolution, sheet: Sheet) -> list[CoupledWalk]:
        return self._bumped(design, resolution.clock, sheet, self.stencil(resolution.nudge))

    def _bumped(
        self, design: Design, clock: Clock, sheet: Sheet, stencil: Stencil
    ) -> list[CoupledWalk]:
        """Return a walk for each of the stencil's moves, with its weight in each column."""
        walks, sizes = [], self.all_sizes
        for move, weights in stencil.items():
            walk = self.stopper.walk(move) if self.stopper else _walk(design, clock, sheet, move)
            for entry, reward in enumerate(walk.compiled.rewards):
                for (name, place), weight in weights.items():
                    column = sheet.layout.column(name, entry * sizes[name] + place)
                    walk.add(column, sheet.share * weight, reward)
            walks.append(walk)
        return walks

    def least_std(self, name: str, design: Design, first: Level) -> Any:
        """Return a floor on a Greek's standard deviation, for a kink or jump that no path met."""
        if name == "price" or (design.direction and not design.jumps):
            return 0.0
        return np.outer(first.path_std("price"), self.units(name)).ravel()

    def least_error(self, name: str, design: Design, first: Level) -> Any:
        if name == "price":
            return 0.0
        sizes = np.abs(first.figure("price").value) + first.path_std("price")
        rounding = max(_PRICE_ROUNDING, design.problem.rounding)
        least = rounding * np.outer(sizes, self.units(name)).ravel()
        return np.maximum(least, _LEAST_ERROR * np.abs(first.figure(name).value))


def _walk(design: Design, clock: Clock, sheet: Sheet, move: Move) -> CoupledWalk:
    """Return the walk of the problem after this move, on the same noise as the unmoved one."""
    base, direction = design.problem, design.direction
    if move.argument is None and not move.delay:
        compiled = design.compiled(clock)
    else:
        direction = direction and direction.on(move.times(base, direction.times))
        compiled = design.variant(move.problem(base), move.clock(base, clock), direction)
        sheet = sheet._replace(times=move.times(base, sheet.times))
    options = sheet.options(compiled)
    if not compiled.outputs.hosted:  # whose functions would take a nudge for one more node
        options = options | {"nudge": np.zeros(compiled.model.factors)}
    return CoupledWalk(compiled, options, move.spots)


def priced(stencil: Stencil) -> Stencil:
    """Add the unbumped price to the stencil, and return that."""
    stencil.add(Move(), "price", 0, 1.0)
    return stencil


@dataclass(frozen=True, eq=False, kw_only=True)
class Decay(Sensitivity):
    """Decay is the study of "theta", which values the same contract again a little later."""

    local = ("theta",)

    @property
    def aim(self) -> str:
        return "theta"

    @property
    def sizes(self) -> dict[str, int]:
        return {"theta": 1}

    @property
    def central(self) -> bool:
        return False

    def units(self, name: str) -> Floats:
        return np.array([1 / self.bumps.time.scale])

    def fitted(self, design: Design) -> Design:
        return self._with_bumps(design, LARGEST_SHARE, {})

    def stencil(self, share: float) -> Stencil:
        stencil = Stencil()
        self.bumps.theta(stencil, share)
        stencil.add(next(iter(stencil)), "price", 0, 1.0)
        return stencil
