"""The study of gamma, and of the theta that the pricing equation then implies."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..._base.accounts import Needless
from ..._base.checks import TINY, Floats
from ..._base.mistakes import Unsupported
from ..._base.streams import Purpose, subkey
from ..._core.lanes import BLOCK
from ..._run.planning import Resolution, with_bumps
from ..._run.progress import Progress
from ..._run.sampling import Budget
from ..pricing.adjoints import ADJOINT, AdjointWalk, adjoint_plan, differentiated
from ..pricing.designs import Design
from ..pricing.studies import Part, Sheet, Study
from ..pricing.walks import CoupledWalk
from .bumps import LARGEST_SHARE, Move, Stencil
from .pushes import Push, fitted_push, times_to_try
from .slopes import Slopes
from .studies import Sensitivity, priced

_PUSHED_SHARE = 0.2  # the same for a bump that a push mostly undoes
_PILOTS_SHARE = 0.05  # of the work, for choosing a push
_MOST_PILOT_BLOCKS = 8  # for each push that is tried
_MOST_THINNING = 32  # of the differences that a push leaves, whose tails a pilot may have missed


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
        stencil = priced(Stencil())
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
