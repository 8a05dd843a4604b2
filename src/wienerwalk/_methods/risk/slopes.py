"""The study of first derivatives: by an adjoint, by a perturbed one, or else by bumps."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ..._base.accounts import Declined
from ..._base.checks import Floats
from ..._base.layouts import Layout
from ..._base.mistakes import Unsupported
from ..._graph.shifts import Slot
from ..._models.arguments import Argument, local_vols_of, require_room_for_slopes
from ..._models.step_tables import NoLongSteps
from ..._run.planning import Resolution, with_bumps
from ..._run.problems import Problem
from ..pricing import adjoints
from ..pricing.adjoints import ADJOINT, AdjointWalk, Differentiated, adjoint_plan, differentiated
from ..pricing.designs import Design
from ..pricing.perturbation import perturbed_dates
from ..pricing.studies import Sheet
from ..pricing.walks import CoupledWalk
from .bumps import LARGEST_SHARE, Stencil
from .random_moves import RandomMove
from .studies import SMOOTH_SHARE, Sensitivity, priced

_MOST_BUMPED = 64  # values: to compile a model for each one's bumps would outlast any sample
_MOST_AT_ONCE = 4096  # columns: a larger argument waits until it is read
_PERTURBING = "the model's adjoint, with the payoff's slopes from random moves of its fixings"


@dataclass(frozen=True, eq=False, kw_only=True)
class Slopes(Sensitivity):
    """Slopes is the study of first derivatives.

    Attributes:
        delta: whether the group "delta" is wanted.
        arguments: the model's arguments whose derivatives are wanted, in a group each.
        others: further arguments, which are included only if an adjoint reaches them.
        perturbs: whether the payoff's slopes come from random perturbations of its fixings. That
            serves a payoff that jumps, if it has few fixings beside the number of derivatives.
    """

    delta: bool
    arguments: tuple[Argument, ...]
    others: tuple[Argument, ...] = ()
    perturbs: bool = False

    @property
    def _sampled(self) -> dict[str, Argument]:
        arguments = self.arguments + self.others if self.uses_adjoint else self.arguments
        return {argument.group: argument for argument in arguments}

    @property
    def aim(self) -> str:
        return "delta" if self.delta else self.arguments[0].group

    @property
    def central(self) -> bool:
        bumps = (self.bumps.of(moved, *cell) for moved in self.arguments for cell in moved.cells)
        return super().central and not any(bump.side for bump in bumps)

    @property
    def aims(self) -> list[str]:
        return list(self.sizes)

    @property
    def sizes(self) -> dict[str, int]:
        deltas = {"delta": len(self.bumps.spots)} if self.delta else {}
        return deltas | {group: argument.size for group, argument in self._sampled.items()}

    @cached_property
    def _local_vols(self) -> Argument:
        """The fitted local vols through which its adjoint reaches the arguments, if any."""
        moved = self._sampled.values() if self.uses_adjoint else ()
        return local_vols_of({k: x for a in moved if not a.tabulated for k, x in a.fits.items()})

    @property
    def sampled_sizes(self) -> dict[str, int]:
        size = self._local_vols.size
        return self.all_sizes | ({self._local_vols.group: size} if size else {})

    def sums(self, layout: Layout, entries: int) -> list[tuple[slice, slice, Floats]]:
        local, sums = self._local_vols, []
        for entry, (group, argument) in product(
            range(entries if local.size else 0), self._sampled.items()
        ):
            firsts = local.columns(layout.column(local.group, entry * local.size))
            for asset in argument.fits:
                places, weights = argument.through_fit(asset)
                target, source = (
                    layout.column(group, entry * argument.size),
                    firsts[Slot("vol", asset)],
                )
                targets = slice(target + places.start, target + places.stop)
                sums.append((targets, slice(source, source + weights.shape[1]), weights))
        return sums

    def units(self, name: str) -> Floats:
        if name == "delta":
            return np.reciprocal([bump.scale for bump in self.bumps.spots])
        argument = self._sampled[name]
        if argument.is_table:  # each value then acts for a part of the time, or on a pair
            scale = self.bumps.of(argument, *argument.cells[0]).scale
            return np.full(argument.size, 1 / scale / argument.size ** (1 / 2))
        return np.reciprocal([self.bumps.of(argument, *cell).scale for cell in argument.cells])

    def in_long_steps(self, problem: Problem) -> Problem:
        if any(argument.needs_local_vols for argument in self.arguments):
            raise NoLongSteps("their tables have no derivatives in each value of the vol")
        return problem.in_long_steps

    def fitted(self, design: Design) -> Design:
        """Return the design for the first that serves: an adjoint, a perturbed one, or bumps."""
        problem, model = design.problem, design.problem.description
        deltas = model.assets if self.delta else 0
        count = deltas + sum(argument.size for argument in self.arguments)
        if not self.may_use_adjoint:
            return self._with_bumps(design, LARGEST_SHARE, self.declined)
        if bumped_only := [a.name for a in self.arguments if not a.is_differentiated(model)]:
            reason = Unsupported(f"this model has none in {', '.join(bumped_only)}")
            return self._with_bumps(design, LARGEST_SHARE, {ADJOINT: reason})
        # A Gaussian model's bumps would each be conditioned again, at more than an adjoint's cost.
        walks = adjoints.WALKS_AN_ADJOINT
        adjoint_pays = walks * len(problem.entries) <= max(2 * count, walks)
        if not (adjoint_pays or (design.direction and model.laws)):
            share = LARGEST_SHARE if design.jumps else SMOOTH_SHARE
            reason = Unsupported("bumps are quicker, for so many payoffs and so few derivatives")
            return self._with_bumps(design, share, {ADJOINT: reason})
        others = [a for a in self.others if a.is_differentiated(model) and a.size <= _MOST_AT_ONCE]
        wanted, further = (
            tuple(replace(a, tabulated=True) if a.fits and model.long_steps else a for a in group)
            for group in (self.arguments, others)
        )
        study = replace(self, arguments=wanted, others=further, declined={})
        study = replace(study, uses_adjoint=True, perturbs=False)
        try:
            return study.with_adjoint(design)
        except Unsupported as reason:
            declined = {ADJOINT: reason}
        try:
            return replace(study, perturbs=True, declined=declined).perturbed(design, count)
        except Unsupported as reason:
            if reason.reason != declined[ADJOINT].reason:
                declined[_PERTURBING] = reason
        return self._with_bumps(design, LARGEST_SHARE, declined)

    def _with_bumps(self, design: Design, share: float, declined: Declined) -> Design:
        for argument in self.arguments:
            require_room_for_slopes(argument, len(design.problem.entries), bumps=True)
        return super()._with_bumps(design, share, declined)

    def method(self, design: Design) -> str:
        if not self.uses_adjoint:
            return super().method(design)
        return _PERTURBING if self.perturbs else "the adjoint of each path"

    def checked_adjoint(self, design: Design, key: int, threads: int) -> bool:
        if not self.uses_adjoint or self.perturbs:  # perturbed slopes hold only in the mean
            return False
        direction = RandomMove.drawn(design, self.bumps, self.delta, self._sampled.values(), key)
        direction.check(key, threads)
        return True

    def with_adjoint(self, design: Design) -> Design:
        """Return the design for a pathwise adjoint, or raise `Unsupported`."""
        machines = self._machines(design, Resolution(design.first.clock))
        return replace(design.replanned(adjoint_plan(design, machines)), study=self)

    def perturbed(self, design: Design, count: int) -> Design:
        """Return the design for `count` derivatives by perturbation, or raise `Unsupported`."""
        problem, traits = design.problem, design.problem.traits
        watched = traits.bridges or traits.averages or traits.nodes_only
        fixings = len(perturbed_dates(problem)) * problem.description.assets
        if design.direction or design.smooths:
            raise Unsupported("the payoff is conditioned or smoothed already")
        if watched:
            raise Unsupported("the payoff watches the assets between its dates")
        if count < fixings and count <= _MOST_BUMPED:
            raise Unsupported(f"with {fixings} fixings, that would be noisier than bumps")
        machines = self._machines(design, Resolution(design.first.clock, LARGEST_SHARE))
        chosen = with_bumps(adjoint_plan(design, machines), LARGEST_SHARE, True)
        return replace(design.replanned(chosen), study=self)

    def _machines(self, design: Design, resolution: Resolution) -> list[Differentiated]:
        """Return a differentiated program for each payoff."""
        entries, machines = len(design.problem.entries), []
        layout = Layout(**{name: entries * size for name, size in self.sampled_sizes.items()})
        shares = tuple((resolution.nudge * self.bumps.shares).tolist()) if self.perturbs else ()
        for entry in range(entries):
            columns: dict[Slot, int] = {}
            for argument in (*self._sampled.values(), self._local_vols):
                if argument.size:
                    columns |= argument.columns(
                        layout.column(argument.group, entry * argument.size)
                    )
            machines.append(differentiated(design, resolution.clock, entry, columns, shares))
        return machines

    def stencil(self, share: float) -> Stencil:
        stencil = priced(Stencil())
        if self.delta:
            self.bumps.delta(stencil, share)
        for argument in self.arguments:
            self.bumps.slopes(stencil, share, argument)
        return stencil

    def walks(self, design: Design, resolution: Resolution, sheet: Sheet) -> list[CoupledWalk]:
        if not self.uses_adjoint:
            return super().walks(design, resolution, sheet)
        prices = priced(Stencil()) if self.perturbs else Stencil()  # which no perturbed walk gives
        walks = self._bumped(design, resolution.clock, sheet, prices)
        count, layout = (len(self.bumps.spots) if self.delta else 0), sheet.layout
        for entry, passes in enumerate(self._machines(design, resolution)):
            compiled = passes.compiled
            walk = AdjointWalk(compiled, sheet.options(compiled), passes=passes, weight=sheet.share)
            walks.append(walk)
            if not self.perturbs:
                walk.add(layout.column("price", entry), sheet.share, compiled.reward)
            for asset in range(count):
                walk.add_slope(layout.column("delta", entry * count + asset), 1.0, asset)
        return walks
