"""Solves the obstacle problem of optimal stopping by finite differences, at one refinement level.

For the reward g, the rate r, and a coordinate with drift b and vol σ, the value V satisfies

    max(∂V/∂t + b ∂V/∂x + σ²/2 ∂²V/∂x² - r V, g - V) = 0

wherever stopping is allowed, and V = g at the horizon. With exercise dates, the first term is 0
between them and V becomes max(V, g) on them. This module lays out the mesh and the coefficients.
`_core/obstacle.pyx` solves backwards, with a Markov chain approximation in space and TR-BDF2 steps
in time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.checks import Counts, Flags, Floats
from ..._base.curves import value_after
from ..._base.exercise import Exercise
from ..._base.machine import require_memory
from ..._base.mistakes import Unsupported
from ..._core import obstacle
from ..._core.guide import Guide
from ..._run.compiled import CompiledProblem
from ..._run.problems import EVE
from . import meshes
from .diffusions import FLOW_TIMES, DiffusionMotion
from .drops import Drops
from .motions import REACH, Flow, GaussianMotion, Motion
from .regimes import MOST_SPECIAL, Regimes
from .timed import at_best, missed_between

_ENTRY_BYTES = 9  # an entry holds a value, and whether to stop
_PERIOD = 6  # the column of the engine's rows that holds it
_BESIDE = 1e-4  # of a cell: a place this far from a point is clear of a jump there
_APART = 1e-4  # a kink within this share of the finest scale of another point needs no point itself
_ROUTE_MARGIN = 3.0  # the distance added at each end of that range, for the noise


class Mesh(Enum):
    """The kinds of mesh in space."""

    STILL = "graded about the kinks alone"
    MOVING = "that, in a frame that moves with the drift"
    ALONG_ROUTE = "still, and also even wherever the drift takes a kink"


class OneFactorContract:
    """A stopping problem as finite differences see it: a motion, dividends and regimes.

    It covers paths from the spot and from any `others`, which are coordinates. At the times
    `jumps`, the price drops or a barrier changes. If it `is_provable`, a skeleton can check a
    table.
    """

    def __init__(
        self, compiled: CompiledProblem, exercise: Exercise, others: tuple[float, ...] = ()
    ) -> None:
        self.compiled, self.exercise, self.others = compiled, exercise, others
        if compiled.program.whole_paths:
            raise Unsupported("the payoff is a function of whole paths")
        model = compiled.model
        if model.factors > 1 or not model.markov:
            raise Unsupported("the model's state is more than one number")
        if model.random_rate:
            raise Unsupported("the rate is random")
        laws = model.laws
        self.motion: Motion = GaussianMotion(compiled, *laws) if laws else DiffusionMotion(compiled)
        self.starts, self.drops = np.array([self.motion.start, *others]), Drops.of(compiled)
        self.regimes = Regimes(
            compiled, self.motion, *self.drops.reach(self.motion, self.starts, REACH)
        )
        if self.regimes.timed and exercise.dates is not None:
            raise Unsupported("the payoff depends on time, and is offered on dates")
        self.jumps = np.union1d(self.drops.times, self.regimes.changes)
        self.is_provable = self.motion.exact and not self.regimes.timed

    def __reduce__(self) -> tuple[Any, ...]:
        return OneFactorContract, (self.compiled, self.exercise, self.others)

    def bumped(self, compiled: CompiledProblem, exercise: Exercise) -> OneFactorContract:
        return OneFactorContract(compiled, exercise)

    def meshes(self) -> list[Mesh]:
        """Return the kinds of mesh that are worth trying, in order.

        Levels must stay on mesh points, so a mesh with any levels cannot move.
        """
        flow = self.motion.flow
        if flow is None:
            return [Mesh.STILL]
        if self.regimes.levels.size or flow.deviation == math.inf:
            return [Mesh.STILL, Mesh.ALONG_ROUTE]
        return [Mesh.MOVING, Mesh.STILL]


@dataclass(frozen=True, eq=False)
class ValueTable:
    """A contract's value and stopping decision at each time, regime and point of one mesh.

    It is solved when first read, and again after pickling, which is quicker than sending it.
    """

    contract: OneFactorContract
    refinement: int
    mesh: Mesh = Mesh.STILL
    judged_levels = 99  # the last refinement levels, whose changes give an error: here, all

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueTable, (self.contract, self.refinement, self.mesh)

    @property
    def ruler(self) -> Motion | Flow:
        """What measures distances on the mesh."""
        return self.frame or self.contract.motion

    @property
    def frame(self) -> Flow | None:
        """The drift's path if the mesh moves with it, and otherwise None."""
        return self.contract.motion.flow if self.mesh is Mesh.MOVING else None

    def shift(self, times: Floats) -> Floats:
        """Return how far the mesh has moved at these times."""
        if self.frame is None:
            return np.zeros(np.shape(times))
        return self.frame.shift(np.clip(times, *self.contract.motion.dates[[0, -1]]))

    def reach(self, deviations: float) -> tuple[float, float]:
        """Return the lowest and highest places that paths can reach, in the mesh's own frame."""
        return self.contract.drops.reach(self.ruler, self.contract.starts, deviations, self.shift)

    @cached_property
    def _jumping(self) -> Flags:
        """Whether each row comes just before a jump."""
        return np.isin(self.times, self.contract.jumps) & (np.diff(self.times, prepend=-np.inf) > 0)

    @cached_property
    def _route(self) -> tuple[float, float]:
        """The distances between which the drift takes most paths."""
        motion = self.contract.motion
        if self.mesh is not Mesh.ALONG_ROUTE or motion.flow is None:
            return 0.0, 0.0
        shifts = motion.flow.shift(np.linspace(motion.dates[0], motion.dates[-1], FLOW_TIMES))
        distances = motion.distance(motion.start + shifts)
        return float(distances.min() - _ROUTE_MARGIN), float(distances.max() + _ROUTE_MARGIN)

    @cached_property
    def times(self) -> Floats:
        motion, exercise, jumps = self.contract.motion, self.contract.exercise, self.contract.jumps
        travel = self._route[1] - self._route[0]
        times = meshes.times(motion, exercise, jumps, travel, self.refinement)
        return np.sort(np.append(times, np.setdiff1d(self.contract.regimes.moments, times)))

    @cached_property
    def _marks(self) -> Floats:
        """The mesh's ends, and between them the points that it is graded about."""
        contract, motion, regimes = self.contract, self.contract.motion, self.contract.regimes
        (low, high), travel = self.reach(REACH), self.shift(motion.dates[-1:])
        loose: Floats = np.empty(0)
        for breaks in (regimes.breaks, motion.breaks(low, high)):
            more = np.unique(np.concatenate([loose, breaks, breaks - travel]))
            loose = more if len(more) <= MOST_SPECIAL else loose
        sources = contract.drops.sources(regimes.breaks - travel, regimes.levels, self.shift)
        images = contract.drops.images(motion.start, self.shift)[1:]
        others = contract.starts[1:], sources[:MOST_SPECIAL], images[:MOST_SPECIAL]
        loose = np.unique(np.concatenate([loose, *others]))
        firm = np.union1d(regimes.levels, [low, motion.start, high])
        distances = self.ruler.distance(loose)
        apart = np.abs(distances[:, None] - self.ruler.distance(firm)).min(axis=1)
        apart = np.minimum(apart, np.diff(distances, prepend=-np.inf))
        marks = np.union1d(firm, loose[apart > motion.finest * _APART])
        return marks[(low <= marks) & (marks <= high)]

    @cached_property
    def points(self) -> Floats:
        finest = self.contract.motion.finest
        return meshes.points(self.ruler, self._marks, finest, self._route, self.refinement)

    @property
    def size(self) -> int:
        return len(self.times) * len(self.points) * len(self.contract.regimes)

    @cached_property
    def solved(self) -> Guide:
        """The engine's value table, filled by the finite-difference solver."""
        contract, motion = self.contract, self.contract.motion
        times, points = self.times, self.points
        require_memory(self.size * _ENTRY_BYTES, "The finite differences' table", "Raise width.")
        middles = np.append((times[1:] + times[:-1]) / 2, times[-1])
        shifts, spans = self.shift(times), np.diff(times, append=np.inf)
        velocities: Floats = np.diff(shifts, append=shifts[-1]) / np.where(spans > 0, spans, np.inf)
        if self.frame is None:
            joints = np.searchsorted(points, self._marks[1:-1])
            drifts, variances = motion.coefficients(middles, points, joints)
        elif motion.exact:  # the mesh takes all the drift, and rounding must not leave any
            drifts, variances = motion.coefficients(middles, points, np.empty(0, np.intp))
            velocities, drifts = drifts[:, 0], np.zeros((1, 1))
        else:
            places = points + self.shift(middles)[:, None]
            drifts, variances = motion.coefficients(middles, places, np.empty(0, np.intp))
            drifts = drifts - velocities[:, None]
        shape = (len(times), len(points))
        levels = np.concatenate([[-np.inf], contract.regimes.levels, [np.inf]])
        rows, logarithmic = self._rows(middles, shifts, velocities), motion.unit is not None
        drifts, variances = np.broadcast_to(drifts, shape), np.broadcast_to(variances, shape)
        rewards = self._timed_rewards(rows[:, _PERIOD], shifts)
        solved = Guide(
            points, levels, rows, *self._regimes(), rewards, drifts, variances, logarithmic
        )
        obstacle.solve(solved, centred=self.mesh is Mesh.ALONG_ROUTE)
        return solved

    def _rows(self, middles: Floats, shifts: Floats, velocities: Floats) -> Floats:
        """Return a row for each time, with the members of the engine's `Row` as columns."""
        contract, times, jumping = self.contract, self.times, self._jumping
        exercise, dates = contract.exercise, contract.motion.dates
        changes = contract.regimes.changes
        begun = np.where(jumping, times > exercise.earliest, times >= exercise.earliest)
        before, after = changes.searchsorted(times), changes.searchsorted(times, "right")
        periods = np.where(jumping, before, after)
        kept, cash = np.ones(len(times)), np.zeros(len(times))
        dropping = times.searchsorted(contract.drops.times)
        kept[dropping], cash[dropping] = contract.drops.kept, contract.drops.cash
        rates = value_after(contract.compiled.model.rate, middles)
        next_dates = dates[np.searchsorted(dates, times, "right").clip(max=len(dates) - 1)]
        free = begun & (exercise.dates is None)
        columns = times, rates, shifts, velocities, next_dates, free, periods, jumping, kept, cash
        return np.column_stack(np.broadcast_arrays(*columns))

    def _timed_rewards(self, periods: Floats, shifts: Floats) -> Floats:
        """Return the reward in each regime, row and point if it depends on time, and else none."""
        regimes, points = self.contract.regimes, self.points
        rewards = np.zeros((len(regimes) * regimes.timed, len(self.times), len(points)))
        sides = _BESIDE * np.gradient(points) * np.isin(points, regimes.levels)
        for period, each in enumerate(regimes.periods if regimes.timed else ()):
            rows = periods == period
            times, places = self.times[rows, None], points + shifts[rows, None]
            for number, regime in enumerate(each):
                inside = places.clip(regime.low, regime.high)
                rewards[number, rows] = at_best(regime.field, times, inside, sides)
        return rewards

    @property
    def missed_reward(self) -> float:
        """The most that a holder could gain by stopping between two of the table's times."""
        contract = self.contract
        if not contract.regimes.timed:
            return 0.0
        regimes = {regime.field: regime for each in contract.regimes.periods for regime in each}
        places = contract.motion.coordinate(np.linspace(-3, 3, 7))
        return max(
            missed_between(field, self.times, np.unique(places.clip(regime.low, regime.high)))
            for field, regime in regimes.items()
        )

    def _regimes(self) -> tuple[Floats, Counts, Floats]:
        """Return the engine's arrays of pieces, regimes and rebates.

        The first has the members of its `Piece` as columns, and the second those of its `Regime`.
        The last two are indexed by period and then by regime.
        """
        periods, points = self.contract.regimes.periods, self.points
        pieces, members, first = [], [], 0
        for period in periods:
            for number, regime in enumerate(period):
                pieces.append(np.column_stack(regime.pieces))
                low = points.searchsorted(regime.low) if regime.below >= 0 else 0
                high = points.searchsorted(regime.high) if regime.above >= 0 else len(points) - 1
                last = first + len(regime.pieces.ends) - 1
                lasting = all(max(each[number].below, each[number].above) < 0 for each in periods)
                members.append((low, high, regime.below, regime.above, first, last, lasting))
                first = last + 1
        regimes = np.array(members, np.intp).reshape(len(periods), len(periods[0]), -1)
        rebates = np.array([[regime.rebates for regime in period] for period in periods])
        return np.concatenate(pieces), regimes, rebates

    def _about_the_spot(self) -> tuple[Floats, Floats]:
        """Return the asset's and the contract's values now, at the spot and its two neighbours."""
        motion = self.contract.motion
        centre = int(np.searchsorted(self.points, motion.start))
        near = slice(centre - 1, centre + 2)
        return motion.worth(self.points[near]) * (motion.unit or 1), self.solved.values[-1, 0, near]

    @property
    def cell_at_spot(self) -> float:
        """The mean width of the two cells beside the spot, in the asset's value."""
        return float(np.ptp(self._about_the_spot()[0])) / 2

    @cached_property
    def derivatives(self) -> Floats:
        """The value now, and its first two derivatives in the spot."""
        spots, values = self._about_the_spot()
        if not (np.diff(spots) > 0).all():  # the mesh is finer than rounding
            raise Unsupported("the mesh would be finer than rounding")
        gamma = 2 * np.diff(np.diff(values) / np.diff(spots)).item() / np.ptp(spots)
        return np.array([values[1], np.gradient(values, spots)[1], gamma])

    @cached_property
    def stops_at_once(self) -> bool:
        contract = self.contract
        now, here = contract.motion.dates[:1], np.array([contract.motion.start])
        return bool(self.stops(len(contract.regimes) - 1, now, here)[0])

    def stops(self, regimes: Any, times: Floats, x: Floats) -> Flags:
        """Return whether the holder stops in these regimes, at times before the horizon."""
        rows = np.searchsorted(self.times, times, "right") - 1
        # An exercise date's choice is in the first of its two rows, and an eve's in its jump's.
        rows -= (rows > 0) & (self.times[rows - 1] == times) & ~self._jumping[rows - 1]
        if (jumps := np.flatnonzero(self._jumping)).size:
            following = jumps.take(jumps.searchsorted(rows, "right"), mode="clip")
            soon = self.times[following] - times < 2 * EVE * self.times[-1]
            rows = np.where(soon & (following > rows), following, rows)
        numbers = np.broadcast_to(regimes, rows.shape).astype(np.intp)
        return self.solved.decide(numbers, rows.astype(np.intp), x - self.shift(times))
