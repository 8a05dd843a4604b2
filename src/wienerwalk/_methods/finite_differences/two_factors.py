"""Optimal stopping by finite differences, for a price with a square-root variance.

Where the holder goes on, the value V(t, S, v) satisfies

    ∂V/∂t + (r - q) S ∂V/∂S + v S²/2 ∂²V/∂S²
          + κ (θ - v) ∂V/∂v + ξ² v/2 ∂²V/∂v² + ρ ξ v S ∂²V/∂S∂v = r V.

The payoff must be a continuous function of the price, and a straight line far from the spot. This
module lays out the meshes, and `_core/adi.pyx` takes the steps.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Flags, Floats
from ..._base.curves import value_after
from ..._base.exercise import Exercise
from ..._base.machine import require_memory
from ..._base.mistakes import Unsupported
from ..._core.adi import Stepper
from ..._graph.nodes import Node
from ..._graph.passes.breaks import ROUNDING, distinct
from ..._graph.passes.fields import Field, X
from ..._models.kernels import mean_decay
from ..._run.compiled import CompiledProblem
from ..._run.problems import EVE
from ..._run.recordings import Recording
from ..stopping.rules import Policy
from . import meshes
from .drops import Drops
from .motions import AS_GOOD_AS_NOTHING, Flow

# The sizes at refinement level 0.
_PRICES_A_FOLD = 5  # points each time that the distance from the spot or a kink grows e-fold
_VARIANCES = 20  # cells
_STEPS = 24  # in time, if there are no dates
_FINEST = 0.08  # standard deviations: within this of the spot or a kink, prices are evenly spaced
_EVEN_VOLS = 0.4  # of the typical vol: below this, the vols are evenly spaced
_REACH = 6  # of the prices, in the standard deviations that a high variance would give
_TAIL = 14  # the chance of a variance beyond the mesh is about exp(-_TAIL)
_NEIGHBOURS = 3  # on each side of the spot, whose errors count as its own
_MOST_KINKS = 4  # the mesh is graded about each
_SCANNED = 2048  # prices at which the payoff is searched for them
_LEAST_DEVIATION = 1e-5  # of the log price: with less, rounding would blur the mesh
_MOST_REACH = 40  # in the log price
_STRAIGHT = 1e-7  # of its size: the most that the payoff may bend, far from the spot


class Layout(NamedTuple):
    """Where the meshes lie. It is kept when the model is bumped, so that their errors cancel.

    Attributes:
        marks: the ends of the log prices, and between them the spot and the payoff's kinks.
        deviation: the log price's standard deviation over the time left.
        vols: the typical vol, the one now, and the highest.
    """

    marks: Floats
    deviation: float
    vols: tuple[float, float, float]


class TwoFactorContract:
    """A stopping problem in a price and its variance. It raises `Unsupported` for any other."""

    rebate = 0.0

    def __init__(
        self, compiled: CompiledProblem, exercise: Exercise, layout: Layout | None = None
    ) -> None:
        if (variance := compiled.model.square_root) is None:
            raise Unsupported("the model has several factors, and is not a price and its variance")
        if compiled.program.ledger.totals or compiled.remembers:
            raise Unsupported("the payoff depends on more than the price at the time")
        self.compiled, self.exercise, self.variance = compiled, exercise, variance
        (coordinate,) = compiled.coordinates
        self.payoff = Field.of([compiled.draft.payoff], {coordinate: X}.get)
        if self.payoff.opaque or self.payoff.jumps or not self.payoff.timeless:
            raise Unsupported("the payoff may jump, or depend on time")
        self.start, self.drops = compiled.now(coordinate), Drops.of(compiled)
        self.layout = layout or self._laid_out()

    def __reduce__(self) -> tuple[Any, ...]:
        return TwoFactorContract, (self.compiled, self.exercise, self.layout)

    def bumped(self, compiled: CompiledProblem, exercise: Exercise) -> TwoFactorContract:
        return TwoFactorContract(compiled, exercise, self.layout)

    def reaching(self, x: Floats, variances: Floats) -> TwoFactorContract:
        """Return the contract on meshes that reach as far beyond these as beyond the start."""
        (low, *kinks, high), deviation, (typical, now, highest) = self.layout
        ends = min(x.min() - self.start, 0) + low, max(x.max() - self.start, 0) + high
        vols = typical, now, highest + math.sqrt(variances.max())
        layout = Layout(np.union1d(kinks, [*ends, x.min(), x.max()]), deviation, vols)
        return TwoFactorContract(self.compiled, self.exercise, layout)

    def _laid_out(self) -> Layout:
        problem, (now, kappa, theta, vol_of_vol, _, leak) = self.compiled.problem, self.variance
        left, times = problem.time_left, problem.marks[:-1]
        kept = float(mean_decay(kappa * left))
        mean, high = theta + (now - theta) * kept, max(now, theta * -math.expm1(-kappa * left))
        tail = vol_of_vol**2 * left * kept / 2  # the scale of the variance's exponential tail
        highest = math.sqrt(2 * max(high, mean)) + math.sqrt(_TAIL * tail)
        carries = value_after(self.compiled.model.rate, times) - value_after(leak, times)
        reach = _REACH * math.sqrt((mean + tail) * left) + (np.abs(carries).max() + mean) * left
        if not (math.sqrt(mean * left) > _LEAST_DEVIATION and reach < _MOST_REACH):
            raise Unsupported("the variance is too small or too large for a mesh")
        lowest = self.drops.images(self.start - reach, np.zeros_like)[-1]
        ends = max(lowest, self.start - reach + AS_GOOD_AS_NOTHING), self.start + reach
        kinks = distinct(self.payoff.breaks(0.0, np.linspace(*ends, _SCANNED)), reach)
        kinks = kinks[np.abs(kinks - self.start) > ROUNDING * reach]
        marks = np.union1d(kinks, [*ends, self.start])
        if len(kinks) > _MOST_KINKS or not (
            self._is_straight(marks[:2]) and self._is_straight(marks[-2:])
        ):
            raise Unsupported("the payoff has many kinks, or bends far from the spot")
        slopes = np.diff(self.payoff(0.0, marks)[0]) / np.diff(np.exp(marks))
        if self.exercise.dates is None and (np.diff(slopes) < -_STRAIGHT * np.ptp(slopes)).any():
            raise Unsupported("the holder may stop at a cap, where the steps converge too slowly")
        return Layout(marks, math.sqrt(mean * left), (math.sqrt(mean), math.sqrt(now), highest))

    def _is_straight(self, ends: Floats) -> bool:
        """Return whether the payoff is a straight line in the price, between two log prices."""
        x = np.linspace(ends[0], ends[1], _SCANNED)
        payoffs, prices = self.payoff(0.0, x)[0], np.exp(x)
        chord = np.interp(prices, prices[[0, -1]], payoffs[[0, -1]])
        beyond = self.payoff(0.0, np.add(ends, (-1, 1)))[0]  # which gives a size if the line is 0
        return bool(np.abs(payoffs - chord).max() <= _STRAIGHT * np.abs([*payoffs, *beyond]).max())


class Solved(NamedTuple):
    """The `values` now, and whether the holder `stops` from each of the `times` on."""

    values: Floats
    times: Floats
    stops: Flags


@dataclass(frozen=True, eq=False)
class TwoFactorTable:
    """A contract's value and stopping decisions on one mesh. It is solved when first read."""

    contract: TwoFactorContract
    refinement: int
    judged_levels = 3  # the last ones, whose changes give an error: level 0 may ring at a kink

    def __reduce__(self) -> tuple[Any, ...]:
        return TwoFactorTable, (self.contract, self.refinement)

    @cached_property
    def points(self) -> Floats:
        """The log prices, in units of the model's spot."""
        return self.graded(self.contract.layout.marks)

    def graded(self, marks: Floats) -> Floats:
        ruler = Flow(self.contract.start, np.zeros_like, self.contract.layout.deviation)
        return meshes.points(ruler, marks, _FINEST, (0, 0), self.refinement, _PRICES_A_FOLD)

    @cached_property
    def variances(self) -> Floats:
        """The mesh of variances. It passes through the one now, unless that is very near to 0."""
        typical, now, highest = self.contract.layout.vols
        even = _EVEN_VOLS * typical
        places = np.arcsinh(np.array([0, now, highest]) / even)
        cells = np.round(_VARIANCES * places / places[-1])
        if not 0 < cells[1] < _VARIANCES:
            places, cells = places[::2], cells[::2]
        steps = np.linspace(0, _VARIANCES, (_VARIANCES << self.refinement) + 1)
        return np.asarray((even * np.sinh(np.interp(steps, cells, places))) ** 2)

    @cached_property
    def _spans(self) -> list[Floats]:
        """The times from each date to the next. They crowd towards both.

        The later date may leave a kink. Towards the earlier, the splitting's multiplier settles.
        """
        problem, spans = self.contract.compiled.problem, []
        for start, end in itertools.pairwise(problem.marks):
            steps = math.ceil(_STEPS * math.sqrt((end - start) / problem.time_left))
            shares = (1 + np.cos(np.linspace(0, np.pi, (steps << self.refinement) + 1))) / 2
            spans.append(np.append(start, end - (end - start) * shares[1:]))
        return spans

    @property
    def size(self) -> int:
        return sum(map(len, self._spans)) * len(self.points) * len(self.variances)

    @property
    def held(self) -> list[int]:
        """The ends of the prices at which the value is the contract's `rebate`."""
        return []

    def _stepper(self) -> Stepper:
        _, kappa, theta, vol_of_vol, rho, _ = self.contract.variance
        prices, v = np.exp(self.points), self.variances
        (slope, bend), (first, second) = meshes.differences(prices), meshes.differences(v)
        slope[:, self.held] = 0
        along_variance = kappa * (theta - v) * first + vol_of_vol**2 * v / 2 * second
        mixed = rho * vol_of_vol * v * first * (v < v[-1])
        return Stepper(prices * slope, prices**2 / 2 * bend, along_variance, mixed, v)

    @cached_property
    def solved(self) -> Solved:
        contract, model = self.contract, self.contract.compiled.model
        require_memory(2 * self.size, "The finite differences' table", "Raise width.")
        exercise, stepper, drops = contract.exercise, self._stepper(), contract.drops
        payoffs = np.ascontiguousarray(contract.payoff(0.0, self.points)[0])
        values = np.repeat(payoffs[:, None], len(self.variances), axis=1)
        pays, decisions = (payoffs > payoffs.min())[:, None], {}

        def decide(time: float) -> None:
            decisions[time] = pays & (values <= payoffs[:, None])
            np.maximum(values, payoffs[:, None], out=values)

        for times in reversed(self._spans):
            start, end = times[[0, -1]].tolist()
            american = exercise.dates is None and start >= exercise.earliest
            for k in np.flatnonzero(drops.times == end):
                values[self.held] = contract.rebate  # which a drop past the barrier then finds
                values[:] = self._at_prices(
                    values, drops.kept[k] * np.exp(self.points) - drops.cash[k]
                )
                if american:
                    decide(max(end - 2 * EVE * contract.compiled.problem.horizon, times[-2]))
            rate = float(value_after(model.rate, start))
            carry = rate - float(value_after(contract.variance.leak, start))
            for time, later in reversed(list(itertools.pairwise(times.tolist()))):
                obstacle = payoffs if american else None
                # The step discounts a held end, which so has the rebate at the step's middle.
                values[self.held] = contract.rebate * math.exp(rate * (later - time) / 2)
                stepper.step_back(values, later - time, carry, rate, later == end, obstacle)
                values[self.held] = contract.rebate
                if american or (time == start and exercise.allows(start)):
                    decide(time)
        stops = [np.zeros(values.shape, bool), *reversed(decisions.values())]
        return Solved(values, np.array([-np.inf, *reversed(decisions)]), np.array(stops))

    def _at_prices(self, values: Floats, prices: Floats) -> Floats:
        """Return the values at other prices, by straight lines between the mesh's."""
        places = np.interp(prices, np.exp(self.points), np.arange(len(self.points)))
        below = np.minimum(places.astype(np.intp), len(self.points) - 2)
        shares = (places - below)[:, None]
        return np.asarray((1 - shares) * values[below] + shares * values[below + 1])

    @cached_property
    def _about_the_spot(self) -> tuple[Floats, Floats, Floats]:
        """The spot and its two neighbours, the values there, and their slopes in the variance."""
        contract, centre = self.contract, int(self.points.searchsorted(self.contract.start))
        first = np.clip(
            self.variances.searchsorted(contract.variance.now) - 2, 0, len(self.variances) - 4
        )
        near, offsets = (
            slice(centre - 1, centre + 2),
            self.variances[first : first + 4] - contract.variance.now,
        )
        size = np.ptp(offsets)
        cubics = np.linalg.solve(
            np.vander(offsets / size, increasing=True),
            self.solved.values[near, first : first + 4].T,
        )
        spots = contract.compiled.model.spots[0] * np.exp(self.points[near] - contract.start)
        return spots, cubics[0], cubics[1] / size

    @cached_property
    def derivatives(self) -> Floats:
        """The value now, and its first two derivatives in the spot."""
        spots, values, _ = self._about_the_spot
        slope, bend = (stencil[:, 1] @ values for stencil in meshes.differences(spots))
        return np.array([values[1], slope, bend])

    @property
    def near_the_spot(self) -> Floats:
        """The values now at the prices of refinement level 0 that are nearest to the spot.

        Their changes show the error where the spot's own do not, as beside the exercise boundary.
        """
        centre = int(self.points.searchsorted(self.contract.start))
        rows = centre + (np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1) << self.refinement)
        values = self.solved.values[rows.clip(0, len(self.points) - 1)]
        return np.array([np.interp(self.contract.variance.now, self.variances, v) for v in values])

    @property
    def ratio(self) -> float:
        """The hedge ratio of minimum variance."""
        (spots, _, vegas), variance = self._about_the_spot, self.contract.variance
        return float(self.derivatives[1] + variance.rho * variance.vol_of_vol * vegas[1] / spots[1])

    @cached_property
    def stops_at_once(self) -> bool:
        contract, now = self.contract, self.contract.compiled.problem.start
        here = (np.array([x]) for x in (now, contract.start, contract.variance.now))
        return bool(contract.exercise.allows(now) and self.stops(*here)[0])

    def stops(self, times: Floats, x: Floats, variances: Floats) -> Flags:
        """Return whether the holder would stop at these times, log prices and variances."""
        rows = self.solved.times.searchsorted(times, "right") - 1
        nearest = (
            ((mesh[1:] + mesh[:-1]) / 2).searchsorted(places)
            for mesh, places in ((self.points, x), (self.variances, variances))
        )
        return np.asarray(self.solved.stops[rows, *nearest])


class TwoFactorPolicy(Policy):
    """The stopping rule of a table, which decides as at the nearest point of its mesh."""

    def __init__(self, table: TwoFactorTable) -> None:
        super().__init__(table.contract.compiled, table.contract.exercise)
        self.table = table

    @property
    def outputs(self) -> list[Node]:
        return [*self.compiled.coordinates, *self.compiled.draft.variance]

    def decide(self, paths: Recording, asked: Flags, threads: int) -> Flags:
        contract, (x, variances) = self.table.contract, map(paths.of, self.outputs)
        stops = asked & self.table.stops(paths.times, x, variances)
        low, high = (contract.layout.marks[[0, -1]] + contract.start) / 2
        strays = asked & ((x < low) | (x > high) | (variances > self.table.variances[-1] / 2))
        if strays.any():  # which are too near to an edge of the mesh, or beyond it
            wider = TwoFactorTable(contract.reaching(x[strays], variances[strays]), 1)
            stops[strays] = wider.stops(paths.times[strays], x[strays], variances[strays])
        return stops
