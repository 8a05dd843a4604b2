"""Pathwise derivatives by adjoint algorithmic differentiation (AAD).

If a discounted payoff V is Lipschitz in a parameter θ, then d/dθ E[V] = E[dV/dθ]. A forward pass
keeps each path's states on a tape, and one reverse pass then gives dV/dθ for every θ at once (Giles
and Glasserman, "Smoking adjoints: fast Monte Carlo Greeks", 2006).

The pathwise derivative misses a payoff's jumps. `conditioning` integrates them out first, or
`smoothing` rounds them off.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._base.clocks import Clock
from ..._base.mistakes import Unsupported
from ..._core import samples
from ..._core.lanes import ROW_BYTES
from ..._core.noise import Noise
from ..._graph.passes.differentiate import Now, differentiate
from ..._graph.passes.lower import indices
from ..._graph.shifts import Slot
from ..._run.compiled import compile_problem
from ..._run.planning import Plan, plan
from ..._run.recordings import Origin
from .designs import Design
from .requests import CompiledSampling, Sampling
from .walks import CoupledWalk

ADJOINT = "the adjoint, which gives derivatives with no bump"
WALKS_AN_ADJOINT = 3  # an adjoint costs about as much as this many plain walks
_USUAL_TAPE_BYTES = 2**27  # per thread: optional finer levels stop at a tape of this size
_MOST_TAPE_BYTES = 2**30  # per thread: if the required levels need more, no adjoint is used


class Differentiated:
    """One compiled payoff's forward and reverse passes. It raises `Unsupported` if it has none.

    `extra_cost` is what the two passes add to the cost of a path.
    """

    def __init__(self, compiled: CompiledSampling) -> None:
        program, graph, traits = compiled.program, compiled.outputs.graph, compiled.problem.traits
        # A barrier's own step or a dividend can cross it just as the payoff is read, and no bridge
        # follows to smooth that jump. Smoothing has looked for such dates.
        if (
            compiled.requested.jumps
            and traits.barriers
            and (traits.payments or compiled.model.drops)
        ):
            raise Unsupported("a barrier can cut off a payment, which is a jump")
        if compiled.outputs.hosted:
            raise Unsupported("the payoff is a function of whole paths, which cannot be traced")
        if not program.on_grid:
            raise Unsupported("the clock is a Skeleton, whose steps have random lengths")
        dates, start, model = program.dates, compiled.problem.start, compiled.model
        now = Now(start, int(dates.searchsorted(start, "right")), len(dates), compiled.rows_now)
        outputs = [compiled.reward, *compiled.requested.controls, *compiled.requested.gaps.values()]
        self.compiled = compiled
        self.adjoint = differentiate(graph, outputs, compiled.coordinates, now, model.factors)
        step_cost = self.adjoint.forward.lowered.cost + self.adjoint.backward.lowered.cost
        self.extra_cost = (step_cost - compiled.executable.lowered.cost) * compiled.steps

    def __reduce__(self) -> tuple[Any, ...]:
        return Differentiated, (self.compiled,)


def differentiated(
    design: Design,
    clock: Clock,
    entry: int,
    columns: Mapping[Slot, int] | None = None,
    perturbation: tuple[float, ...] = (),
) -> Differentiated:
    """Return one of the design's payoffs compiled with a reverse pass, which the design caches.

    With no `columns`, it has only the derivatives in the spots.
    """
    columns, direction = columns or {}, design.direction
    key = (clock, entry, tuple(columns.items()), perturbation)
    if key not in design.made:
        problem = design.problem.only([entry])
        means = design.smoothed(problem)
        if direction is not None:
            means = design.means(design.problem, clock, direction).only(entry)
        request = Sampling(True, False, means, direction, columns, perturbation)
        compiled = compile_problem(problem, clock, request)
        design.made[key] = Differentiated(compiled)
    return design.made[key]  # type: ignore[no-any-return]


def adjoint_plan(design: Design, machines: Sequence[Differentiated]) -> Plan:
    """Return the price's plan, without the clocks whose tapes would be too long.

    It raises `Unsupported` unless all of the compiled payoffs have adjoints, and the tapes of the
    required levels fit.
    """
    chosen = plan(design.problem, design.explicit, hedging=False, jumps=False)
    step_bytes = ROW_BYTES * max(1, *(machine.adjoint.n_taped for machine in machines))
    if step_bytes * design.first.steps * 2 ** (chosen.fewest - 1) > _MOST_TAPE_BYTES:
        raise Unsupported("the paths have too many steps to keep for a backward pass")
    return replace(chosen, finest=min(chosen.finest, _USUAL_TAPE_BYTES / step_bytes))


@dataclass(frozen=True, kw_only=True)
class AdjointWalk(CoupledWalk):
    """A walk that is followed by a reverse pass.

    Attributes:
        weight: multiplies all of its derivatives.
        slopes: a (column, further weight, asset, score) for each derivative in an asset's spot. It
            is multiplied by the score with that number, unless that is -1.
    """

    passes: Differentiated
    weight: float = 1.0
    slopes: list[tuple[int, float, int, int]] = field(default_factory=list)

    @property
    def cost(self) -> float:
        return super().cost + self.passes.extra_cost

    @property
    def folded(self) -> list[int]:
        return self.passes.adjoint.folded

    def add_slope(self, column: int, weight: float, asset: int, score: int = -1) -> None:
        if self.compiled.dynamics.signals[asset].unit is not None:  # the slope is in the logarithm
            weight /= self.compiled.model.spots[asset] + dict(self.moves).get(asset, 0.0)
        self.slopes.append((column, weight, asset, score))

    def engine(self, origin: Origin | None, noise: Noise | None) -> samples.CoupledWalk:
        compiled, adjoint = self.compiled, self.passes.adjoint
        start = Origin(compiled.displaced(adjoint.origin, adjoint.places, self.moves), {})
        nudge = {"nudge": np.zeros(compiled.model.factors)} if compiled.watches else {}
        options: dict[str, Any] = self.options | nudge
        walk = compiled.draw(start, noise=noise, executable=adjoint.forward, **options).walk
        first_reverse_row = adjoint.forward.lowered.n_rows
        terms = self.rows(adjoint.forward)
        for column, _, asset, score in self.slopes:
            terms.append((column, first_reverse_row + adjoint.slopes[asset], -2 - score))
        weights = np.array([term[1] for term in (*self.terms, *self.slopes)])
        reverse_pass = adjoint.reverse_pass(len(compiled.times) - 1 + len(nudge), self.weight)
        return samples.CoupledWalk(walk, reverse_pass, indices(terms).reshape(-1, 3), weights)
