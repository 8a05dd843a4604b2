"""Pathwise derivatives by adjoint algorithmic differentiation (AAD).

If a discounted payoff V is Lipschitz in a parameter θ, then d/dθ E[V] = E[dV/dθ]. A forward pass
keeps each path's states on a tape, and one reverse pass then gives dV/dθ for every θ at once (Giles
and Glasserman, "Smoking adjoints: fast Monte Carlo Greeks", 2006).

The pathwise derivative misses a payoff's jumps. `DifferentiatedConditioned` integrates them out
first, and `Perturbed` takes random differences across them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._base.mistakes import Unsupported
from ..._core import samples
from ..._core.lanes import ROW_BYTES
from ..._core.noise import Noise
from ..._graph.graph import Role
from ..._graph.nodes import STEP_LENGTH, TIME, Node, floor, schedule, total, where
from ..._graph.passes.differentiate import Adjoint, Now, differentiate
from ..._graph.passes.lower import indices
from ..._graph.program import Signal
from ..._graph.shifts import Geared, Slot, frozen
from ..._run.planning import Plan, plan
from ..._run.problems import Problem
from ..._run.recordings import Origin
from .compiled import CompiledConditioned, CompiledDirect, ConditionalMeans
from .conditioning import ConditioningDirection
from .designs import Design
from .walks import CoupledWalk

Columns = Mapping[Slot, int]
Shares = tuple[float, ...]

ADJOINT = "the adjoint, which gives derivatives with no bump"
WALKS_AN_ADJOINT = 3  # an adjoint costs about as much as this many plain walks
_USUAL_TAPE_BYTES = 2**27  # per thread: optional finer levels stop at a tape of this size
_MOST_TAPE_BYTES = 2**30  # per thread: if the required levels need more, no adjoint is used
# A central difference along the conditioning direction steps this many standard deviations. Its
# square is a bias, and its inverse magnifies rounding.
_DIRECTION_BUMP = 1e-4
# The digits of B times this, after the point, are as good as independent of B's path. The first
# binary one gives a perturbation its random sign.
_SIGN_SCALE = 1e6


class Differentiated(CompiledDirect):
    """One payoff, compiled with a reverse pass.

    `columns` maps each parameter's slot to the column of the sample that receives its derivative.
    """

    def __init__(self, problem: Problem, clock: Clock, columns: Columns) -> None:
        self._columns = columns
        super().__init__(problem, clock, True, False)
        self._arguments: tuple[Any, ...] = (problem, clock, columns)

    @cached_property
    def adjoint(self) -> Adjoint:
        """The forward and reverse programs. It raises `Unsupported` if there can be none."""
        traits, dates, start = self.problem.traits, self.program.dates, self.problem.start
        # A barrier that changes on a payment's date can cut the payment off, and no Brownian bridge
        # follows to smooth that jump.
        if traits.jumps and traits.barriers and traits.payments:
            raise Unsupported("a barrier can cut off a payment, which is a jump")
        if self.outputs.hosted:
            raise Unsupported("the payoff is a function of whole paths, which cannot be traced")
        if not self.program.on_grid:
            raise Unsupported("the clock is a Skeleton, whose steps have random lengths")
        now = Now(start, int(dates.searchsorted(start, "right")), len(dates), self.rows_now)
        outputs = [self.reward, *self.controls]
        return differentiate(self.outputs.graph, outputs, self.coordinates, now, self.model.factors)

    @cached_property
    def needs_a_nudge(self) -> bool:
        """Whether walks must begin with a step that takes no time.

        That step shows the spots to any state that watches the assets continuously.
        """
        rules = self.outputs.graph.recurrences.items()
        watching = (s for s, rule in rules if rule.role is not Role.MODEL and rule.fixings is None)
        others = {self.program.ledger.exponent, *self.program.first_increments}
        return self.model.random_rate or any(state not in others for state in watching)

    @cached_property
    def cost(self) -> float:
        adjoint = self.adjoint
        more = adjoint.forward.lowered.cost + adjoint.backward.lowered.cost
        return super().cost + (more - self.executable.lowered.cost) * self.steps


class Perturbed(Differentiated):
    """A payoff of a few fixings, differentiated by simultaneous perturbation. It may have jumps.

    Each fixing moves up or down by a small width, at random. The payoff's central difference, times
    a fixing's sign and over its width, estimates the slope in that fixing, whatever the payoff is.
    The model's adjoint carries those slopes back to the parameters. An asset's width is its entry
    in `shares` times its standard deviation between fixings.

    The reward serves only for its derivatives: its mean is not the price.
    """

    def __init__(self, problem: Problem, clock: Clock, columns: Columns, shares: Shares) -> None:
        self._shares = shares
        super().__init__(problem, clock, columns)
        self._arguments = (problem, clock, columns, shares)

    def _build_rewards(self) -> list[Node]:
        problem, program, signals = self.problem, self.program, self.dynamics.signals
        dates = perturbed_dates(problem)
        gaps = np.diff(dates, prepend=problem.start)
        gaps = np.minimum(gaps, np.append(gaps[1:], np.inf))[dates.searchsorted(program.dates)]
        perturbations, score_terms = [], []
        vols = problem.deviations * self._shares
        for signal, brownian, vol in zip(signals, program.brownian, vols, strict=False):
            widths = vol / (signal.unit or 1) * np.sqrt(gaps)
            sign = 2 * floor(2 * _SIGN_SCALE * brownian) - 4 * floor(_SIGN_SCALE * brownian) - 1
            sign = where(problem.start < TIME, sign, 0)
            perturbations.append(sign * schedule(widths))
            score_terms.append(sign * schedule(1 / widths) * signal.coordinate)
        score = program.state(0)
        program.update(score, program.previous(score) + total(score_terms), dates=dates.tolist())

        def perturbed(side: float) -> Node:
            pairs = zip(signals, perturbations, strict=True)
            moved = [
                Signal(frozen(x.coordinate) + side * perturbation, x.unit)
                for x, perturbation in pairs
            ]
            seen = tuple(replace(signal, recalled=program.recalled(signal)) for signal in moved)
            return self._reward_of(problem.entries[0], seen)

        up, down = perturbed(1), perturbed(-1)
        return [(up + down + frozen(up - down) * score) * (1 / 2)]


def perturbed_dates(problem: Problem) -> Floats:
    """Return the dates on which a payoff with no continuous monitoring can see the assets."""
    return np.union1d(problem.fixings[problem.fixings > problem.start], [problem.horizon])


class DifferentiatedConditioned(CompiledConditioned, Differentiated):
    """A payoff's conditional mean, compiled with a reverse pass.

    Let u be the standard normal along the conditioning direction. Gaussian assets' loadings on u
    depend on their vols and correlation, but the conditional means hold them as plain numbers. A
    change in a loading adds u times that change to a fixing, and E[u f(u)] = E[f'(u)] by Stein's
    lemma. So the reward is averaged over a small step to each side along the direction. There a
    loading's change counts by the inverse of that step, with opposite signs on the two sides.
    """

    def __init__(
        self,
        problem: Problem,
        clock: Clock,
        columns: Columns,
        means: ConditionalMeans,
        direction: ConditioningDirection,
    ) -> None:
        self._direction = direction
        self._take(means, problem)
        Differentiated.__init__(self, problem, clock, columns)
        self._arguments = (problem, clock, columns, means, direction)

    def _build_rewards(self) -> list[Node]:
        slots = self.program.columns or ()
        if self.model.withholds or all(slot.name not in ("vol", "correlation") for slot in slots):
            return super()._build_rewards()
        offsets = [
            _DIRECTION_BUMP * Node(Geared(_DIRECTION_BUMP**-2), loading)
            for loading in self._loadings()
        ]
        (up,), (down,) = (
            self._means_at(
                [x + side * offset for x, offset in zip(self.coordinates, offsets, strict=True)]
            )
            for side in (1, -1)
        )
        return [(up + down) * (1 / 2)]

    def _loadings(self) -> list[Node]:
        """Return a state for each asset: its coordinate's loading on u so far."""
        program, mixing = self.program, self.model.mixing
        nodes = np.append(0, program.dates)
        rates = np.diff(self._direction.moved(nodes), axis=0) / np.diff(nodes)[:, None]
        mixed = rates if mixing is None else np.einsum("ik,sk->si", mixing, rates)

        def duals() -> Floats:
            assert mixing is not None
            return np.linalg.solve(mixing.T, rates.T).T.copy()

        noises = program.correlated(
            [schedule(asset_rates.copy()) for asset_rates in mixed.T], duals
        )
        role, program.role = program.role, Role.MODEL
        loadings = [program.state(0) for _ in noises]
        for loading, signal, noise in zip(loadings, self.dynamics.signals, noises, strict=True):
            assert signal.vol is not None
            update = program.previous(loading) + signal.vol * noise * STEP_LENGTH
            program.update(loading, update, idles=True)
        program.role = role
        return loadings


def differentiated(
    design: Design,
    clock: Clock,
    entry: int,
    columns: Columns | None = None,
    perturbation: Shares = (),
) -> Differentiated:
    """Return one of the design's payoffs compiled with a reverse pass, which the design caches.

    With no `columns`, it has only the derivatives in the spots.
    """
    columns = columns or {}
    key = (clock, entry, tuple(columns.items()), perturbation)
    if key not in design.made:
        problem = design.problem.only([entry])
        if design.direction is not None:
            means = design.means(design.problem, clock, design.direction).only(entry)
            design.made[key] = DifferentiatedConditioned(
                problem, clock, columns, means, design.direction
            )
        elif perturbation:
            design.made[key] = Perturbed(problem, clock, columns, perturbation)
        else:
            design.made[key] = Differentiated(problem, clock, columns)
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


@dataclass(frozen=True)
class AdjointWalk(CoupledWalk):
    """A walk that is followed by a reverse pass.

    Attributes:
        weight: multiplies all of its derivatives.
        slopes: a (column, further weight, asset) for each derivative in an asset's spot.
    """

    compiled: Differentiated
    weight: float = 1.0
    slopes: list[tuple[int, float, int]] = field(default_factory=list)

    @property
    def folded(self) -> list[int]:
        return self.compiled.adjoint.folded

    def add_slope(self, column: int, weight: float, asset: int) -> None:
        unit = self.compiled.dynamics.signals[asset].unit
        spot = 1.0 if unit is None else unit + dict(self.moves).get(asset, 0.0)
        self.slopes.append((column, weight / spot, asset))

    def engine(self, origin: Origin | None, noise: Noise | None) -> samples.CoupledWalk:
        compiled, adjoint = self.compiled, self.compiled.adjoint
        start = Origin(compiled.displaced(adjoint.origin, adjoint.places, self.moves), {})
        nudge = {"nudge": np.zeros(compiled.model.factors)} if compiled.needs_a_nudge else {}
        options: dict[str, Any] = self.options | nudge
        walk = compiled.draw(start, noise=noise, executable=adjoint.forward, **options).walk
        first_reverse_row = adjoint.forward.lowered.n_rows
        terms = self.rows(adjoint.forward)
        terms += [
            (column, first_reverse_row + adjoint.slopes[asset], -1)
            for column, _, asset in self.slopes
        ]
        weights = np.array([term[1] for term in (*self.terms, *self.slopes)])
        reverse_pass = adjoint.reverse_pass(len(compiled.times) - 1 + len(nudge), self.weight)
        return samples.CoupledWalk(walk, reverse_pass, indices(terms).reshape(-1, 3), weights)
