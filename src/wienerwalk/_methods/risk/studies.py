"""Monte Carlo Greeks: pathwise derivatives by an adjoint, or else finite differences.

Where a path's reward f is Lipschitz in an input θ, d/dθ E[f] = E[df/dθ], and one reverse pass gives
that derivative for all inputs at once. A payoff that jumps must first be conditioned or smoothed.
If it can be neither, its slopes may come from random perturbations of its fixings. Failing those,
prices are bumped on common random numbers, as `bumps` describes.

`Slopes` samples the first derivatives, `Curvature` gamma and `Decay` theta. Where `Generator`
applies, theta comes from the pricing equation instead.

See Broadie and Glasserman, "Estimating security price derivatives using simulation" (1996), and
Giles and Glasserman, "Smoking adjoints: fast Monte Carlo Greeks" (2006).
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._base.accounts import Declined, Needless
from ..._base.checks import TINY, Floats
from ..._base.clocks import Clock
from ..._base.layouts import Layout
from ..._base.mistakes import Unsupported
from ..._base.streams import Purpose, subkey
from ..._core.lanes import BLOCK
from ..._graph.shifts import Slot
from ..._models.arguments import Argument, local_vols_of, require_room_for_slopes
from ..._models.step_tables import NoLongSteps
from ..._run.planning import Resolution, plan, with_bumps
from ..._run.problems import Problem
from ..._run.progress import Progress
from ..._run.sampling import Budget
from ..pricing import adjoints
from ..pricing.adjoints import ADJOINT, AdjointWalk, Differentiated, adjoint_plan, differentiated
from ..pricing.designs import Design
from ..pricing.levels import Level
from ..pricing.perturbation import perturbed_dates
from ..pricing.smoothing import WIDTH
from ..pricing.studies import Part, Sheet, Study
from ..pricing.walks import CoupledWalk
from .bumps import LARGEST_SHARE, Bumps, Move, Stencil
from .pushes import Push, fitted_push, times_to_try
from .random_moves import RandomMove

# A first bump's share of its scale where paths are smooth, and so no noisier for a small bump.
_SMOOTH_SHARE = 0.05
# The most under a rule that may stop at once, and so where none of its training paths began.
STOPPED_SHARE = 0.15
_PUSHED_SHARE = 0.2  # the same for a bump that a push mostly undoes
_PILOTS_SHARE = 0.05  # of the work, for choosing a push
_MOST_PILOT_BLOCKS = 8  # for each push that is tried
_MOST_THINNING = 32  # of the differences that a push leaves, whose tails a pilot may have missed
_PRICE_ROUNDING = 1e-11  # of a price: the rounding that a difference divides by its bump's scale
_LEAST_ERROR = 1e-6  # of a Greek: no smaller error is reported
_MOST_BUMPED = 64  # values: to compile a model for each one's bumps would outlast any sample
_MOST_AT_ONCE = 4096  # columns: a larger argument waits until it is read
_ADJOINT_SET_UP = 3.0  # the work of conditioning for an adjoint, as a multiple of a price's
_ENOUGH = 1e-5  # of a Greek: by default, a smaller error is worth no more work

_PERTURBING = "the model's adjoint, with the payoff's slopes from random moves of its fixings"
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
        share = _SMOOTH_SHARE if design.smooths and self.aim != "gamma" else share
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


def _priced(stencil: Stencil) -> Stencil:
    """Add the unbumped price to the stencil, and return that."""
    stencil.add(Move(), "price", 0, 1.0)
    return stencil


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
            share = LARGEST_SHARE if design.jumps else _SMOOTH_SHARE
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
        stencil = _priced(Stencil())
        if self.delta:
            self.bumps.delta(stencil, share)
        for argument in self.arguments:
            self.bumps.slopes(stencil, share, argument)
        return stencil

    def walks(self, design: Design, resolution: Resolution, sheet: Sheet) -> list[CoupledWalk]:
        if not self.uses_adjoint:
            return super().walks(design, resolution, sheet)
        prices = _priced(Stencil()) if self.perturbs else Stencil()  # which no perturbed walk gives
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


class Generator(NamedTuple):
    """A Generator holds the pricing equation's coefficients at the valuation time.

    They are the rate r, and the assets' absolute drifts μ and covariance Σ, in

        theta = r V - μ · delta - trace(Σ gamma) / 2.
    """

    rate: float
    drifts: Floats
    covariance: Floats

    def theta(self, figures: Mapping[tuple[str, int], float]) -> float:
        """Return the part of theta that these prices, deltas and gammas contribute."""
        factors: dict[str, Any] = {"price": [self.rate], "delta": -self.drifts}
        factors["gamma"] = -self.covariance.ravel() / 2
        terms = (factors[name][i] * x for (name, i), x in figures.items() if name in factors)
        return float(sum(terms))


@dataclass(frozen=True, eq=False, kw_only=True)
class Curvature(Sensitivity):
    """Curvature is the study of the matrix "gamma".

    It takes differences of an adjoint's deltas, or else second differences of prices. With a
    `generator`, it also gives the "theta" that the pricing equation implies. With a `push`, a
    likelihood ratio carries most of each difference of deltas.
    """

    generator: Generator | None = None
    push: Push | None = None
    local = ("gamma", "theta")

    @property
    def aim(self) -> str:
        return "gamma"

    @property
    def sizes(self) -> dict[str, int]:
        gammas = {"gamma": len(self.bumps.spots) ** 2}
        return gammas | {"theta": 1} if self.generator else gammas

    def units(self, name: str) -> Floats:
        scales = np.array([bump.scale for bump in self.bumps.spots])
        if self.generator and name == "theta":
            return np.array([(self.generator.covariance.diagonal() / scales**2).sum()])
        return np.outer(1 / scales, 1 / scales).ravel()

    def fitted(self, design: Design) -> Design:
        entries, assets = len(design.problem.entries), len(self.bumps.spots)
        # With more payoffs than assets, second differences that they all share cost less.
        if not self.may_use_adjoint or entries > assets:
            return self._with_bumps(design, LARGEST_SHARE, self.declined)
        try:
            machines = [differentiated(design, design.first.clock, k) for k in range(entries)]
            share = LARGEST_SHARE if self.push is None else _PUSHED_SHARE
            chosen = with_bumps(adjoint_plan(design, machines), share, self.central)
        except Unsupported as reason:
            return self._with_bumps(design, LARGEST_SHARE, {ADJOINT: reason})
        study = replace(self, uses_adjoint=True, declined={})
        return replace(design.replanned(chosen), study=study)

    def tuned(self, design: Design, budget: Budget, work: float) -> Design:
        """Return the design with the push that leaves gamma the least noisy on a pilot sample."""
        if not self.uses_adjoint or design.direction is not None:
            return design
        key, times = subkey(budget.key, Purpose.SAMPLING_PILOT), times_to_try(design.problem)
        blocks = _PILOTS_SHARE * work / len(times) / design.level(0, key).cost / BLOCK
        n_paths = BLOCK * 2 ** int(math.log2(min(max(blocks, 1), _MOST_PILOT_BLOCKS)))

        def noises(design: Design) -> list[tuple[float, float]]:
            """Return the standard deviation and the cost of each part of the first level."""
            (level := design.level(0, key)).grow(n_paths, budget, Progress(False, n_paths))
            parts = [level, level.minor] if level.minor else [level]
            return [
                (math.hypot(*x.path_std("gamma") / self.units("gamma")), x.task.cost) for x in parts
            ]

        best, least = design, sum(std * math.sqrt(cost) for std, cost in noises(design))
        for until in times:
            study = replace(
                self, push=fitted_push(design.first, until, key, budget.threads), thinning=1
            )
            (std, cost), (minor_std, minor_cost) = noises(study.fitted(design))
            if (effort := std * math.sqrt(cost) + minor_std * math.sqrt(minor_cost)) < least:
                ratio = std / max(minor_std, TINY) * math.sqrt(minor_cost / cost)
                thinning = 2 ** int(math.log2(min(max(ratio, 1), _MOST_THINNING)))
                best, least = replace(study, thinning=thinning).fitted(design), effort
        if best is design:
            raise Needless("on a pilot sample, plain differences varied less")
        return best

    def tuned_as(self, other: Study) -> Study:
        assert isinstance(other, Curvature)
        return Study.tuned_as(replace(self, push=other.push), other)

    def method(self, design: Design) -> str:
        how = "differences of the adjoint's deltas" if self.uses_adjoint else super().method(design)
        how += " and a likelihood ratio" if self.uses_adjoint and self.push else ""
        return f"the pricing equation for theta, and for gamma by {how}" if self.generator else how

    def checked_adjoint(self, design: Design, key: int, threads: int) -> bool:
        deltas = Slopes(bumps=self.bumps, delta=True, arguments=(), uses_adjoint=self.uses_adjoint)
        return deltas.checked_adjoint(replace(design, study=deltas), key, threads)

    def sharpness(self, design: Design) -> int:
        return 1 + (super().sharpness(design) and not self.uses_adjoint)

    def stencil(self, share: float) -> Stencil:
        stencil = _priced(Stencil())
        self.bumps.gamma(stencil, share)
        if self.generator:
            slopes = Stencil()
            self.bumps.delta(slopes, share)
            for move, weights in [*stencil.items(), *slopes.items()]:
                stencil.add(move, "theta", 0, self.generator.theta(weights))
        return stencil

    def walks(self, design: Design, resolution: Resolution, sheet: Sheet) -> list[CoupledWalk]:
        if not self.uses_adjoint:
            return super().walks(design, resolution, sheet)
        stencil, sizes, layout = Stencil(), self.sizes, sheet.layout
        if Part.MINOR in sheet.parts:
            self.bumps.delta(stencil, resolution.nudge)
        if Part.MAIN in sheet.parts:
            stencil.add(
                Move() if self.generator or self.push else next(iter(stencil)), "price", 0, 1
            )
            for asset in range(len(self.bumps.spots) if self.push else 0):
                stencil.add(Move(), "score", asset, 1.0)
        walks: list[CoupledWalk] = []
        for entry, (move, weights) in product(design.problem.numbers, stencil.items()):
            passes = differentiated(design, resolution.clock, entry)
            compiled, options = passes.compiled, sheet.options(passes.compiled)
            if self.push and move.spots:
                options |= self.push.against(compiled, *move.spots[0])
            elif self.push:
                options |= self.push.scores(compiled)
            walk = AdjointWalk(compiled, options, move.spots, passes=passes, weight=sheet.share)
            for (source, i), whole in weights.items():
                for name, place, weight, asset in self._terms(source, i, whole):
                    column = layout.column(name, entry * sizes.get(name, 1) + place)
                    if asset is None:
                        walk.add(column, sheet.share * weight, compiled.reward)
                    else:
                        walk.add_slope(column, weight, asset, i if source == "score" else -1)
            walks.append(walk)
        return walks

    def _terms(self, source: str, i: int, weight: float) -> Iterator[tuple[str, int, float, Any]]:
        """Yield what a reverse pass with this weight contributes, as (group, index, weight, asset).

        That weight is on the asset's delta, or on the price if the asset is None. The `source` is
        "price", or else a part of the derivative in the i-th spot.
        """
        count, generator = len(self.bumps.spots), self.generator
        if source == "price":
            yield "price", 0, weight, None
            if generator:
                yield "theta", 0, weight * generator.rate, None
                yield from (("theta", 0, -weight * x, j) for j, x in enumerate(generator.drifts))
            return
        for j in range(count):
            yield from (("gamma", k, weight / 2, j) for k in (i * count + j, j * count + i))
            if generator:
                yield "theta", 0, -weight * generator.covariance[i, j] / 2, j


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
