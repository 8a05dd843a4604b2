"""Values functions of (t, B_t) by quadrature: backward induction on a lattice in time and B.

With the discounted reward Z, the continuation value at a node of the clock is

    C(t, b) = E[V(t + ΔT, b + ΔB)],

where (ΔT, ΔB) is the clock's next step. V is Z at the horizon, max(Z, C) where stopping is allowed,
and C elsewhere. `steps.py` computes the expectation. The result is the value on the given clock,
with no sampling error.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ..._base.checks import Flags, Floats, finite
from ..._base.clocks import Clock, Skeleton
from ..._base.exercise import Exercise
from ..._base.results import Estimate
from ..._run.compiled import compile_problem
from ..._run.costs import SECOND
from ..._run.planning import grid
from ..._run.probes import Probe
from ..._run.problems import Problem
from ..._run.progress import Progress
from ..._run.recordings import Recording
from ..._run.sampling import Budget, refuse_hopeless
from ..hedging.ratios import exact, stopping_ratio
from ..stopping.results import Stopping
from ..stopping.rules import Policy, Rule
from .steps import REACH, Slice, gaussian_step, skeleton_steps

_DEFAULT_STEPS = 2048  # of the skeleton: they leave an American put about 1e-5 of its value short
# These three set the spacing in B, for an error near 1e-6.
_PER_STEP = 8  # the fewest points to a typical step's standard deviation, or to a mesh with dates
_PER_REACH = 1500  # on a grid: the fewest points from 0 to the lattice's end
_PER_ROOT_TIME = 64  # on a skeleton with dates: about the fewest points to √(time left)
_ALIGNED = 4  # the vector code of `_core/lattice.pyx` takes a multiple of twice this many points
_STEP_COST = 500  # of a step of the clock, for each point, in rough nanoseconds
_DATE_COST = 3e4  # of a date, for each point, in rough nanoseconds
_LONGEST = 300 * SECOND  # a job that would take longer is refused


def lattice_clock(problem: Problem, exercise: Exercise) -> Clock:
    """Return the clock to use for a plain horizon.

    If stopping is allowed only on dates, a grid through them is exact.
    """
    if exercise.dates is not None:
        return grid(problem, 1)
    return Skeleton(problem.horizon, mesh=math.sqrt(problem.time_left / _DEFAULT_STEPS))


class Lattice:
    """A problem solved by backward induction on a lattice in time and B.

    It keeps a table over (t, B). That holds the continuation value less the reward if there is an
    `exercise`, and otherwise the value.

    Attributes:
        value: the value now, on the given clock.
        derivative: E[V ΔB] / E[ΔT] over the clock's first step.
        floor: the least reward on the lattice.
    """

    def __init__(
        self, problem: Problem, clock: Clock, exercise: Exercise | None, budget: Budget
    ) -> None:
        self.compiled = compiled = compile_problem(problem, clock)
        law, zero = compiled.model.gaussian, np.zeros(1)
        if law is None or not law.follows_brownian or compiled.remembers:
            raise ValueError(
                "estimator=Quadrature() serves only functions of (t, B_t): Brownian motion, or one "
                "Black–Scholes asset with a flat vol and no dividend dates, and a payoff of the "
                "current value. Use Regression() or Nested()."
            )
        self.exercise, self.floor, self._probe = exercise, math.inf, Probe(compiled, budget.threads)
        self._law, self._place = law, compiled.place(*compiled.coordinates)
        self._vol = float(law.vol_after(problem.start))
        # An exponential payoff weighs paths as if B had this drift.
        self.upward_drift = self._vol if compiled.dynamics.signals[0].unit else 0.0
        dates = compiled.program.dates
        first = int(dates.searchsorted(problem.start, side="right"))
        starts = np.append(problem.start, dates[first:-1])
        on_grid = clock.mesh > REACH * math.sqrt(problem.time_left)  # so that no step exits
        self._lay_out(dates[first:] - starts, on_grid)

        self._rows: list[tuple[float, Floats]] = []
        ahead = Slice(problem.horizon, len(dates) - 1, None)
        with Progress(budget.progress, problem.time_left, "years") as bar:
            for interval, start in reversed(list(enumerate(starts.tolist(), first))):
                step_back = gaussian_step if on_grid else skeleton_steps
                continuation, self.derivative = step_back(self, ahead, start, bar)
                self.tabulate(np.array([start]), finite(continuation)[None], interval)
                ahead = Slice(start, interval - 1, continuation)
        reward = float(self.rewards(zero + problem.start, zero, first)[0, 0])
        continuation_now = float(continuation[len(continuation) // 2])
        self.stops_at_once = self.allows(problem.start) and self.floor < reward >= continuation_now
        self.value = reward if self.stops_at_once else continuation_now

    def _lay_out(self, gaps: Floats, on_grid: bool) -> None:
        """Choose the `points` in B, with 0 in the middle."""
        left, mesh = self.compiled.problem.time_left, self.compiled.clock.mesh
        reach = REACH * math.sqrt(left) + self.upward_drift * left
        if on_grid:
            self.spacing = min(math.sqrt(np.median(gaps)) / _PER_STEP, reach / _PER_REACH)
        else:  # paths keep to multiples of the mesh until the first date, and go anywhere after
            per_mesh = max(_PER_STEP, int(_PER_ROOT_TIME * mesh / math.sqrt(left)))
            self.spacing = mesh if len(gaps) == 1 else mesh / per_mesh
            reach += 2 * mesh
        half = _ALIGNED * math.ceil(reach / self.spacing / _ALIGNED + 1)
        cost = 2 * half * (_STEP_COST * self.compiled.steps + _DATE_COST * len(gaps))
        fix = "Use a coarser level or mesh, or fewer steps."
        refuse_hopeless(cost, "Quadrature", fix, limit=_LONGEST)
        self.points: Floats = self.spacing * np.arange(-half, half)

    def allows(self, time: float) -> bool:
        return self.exercise is not None and bool(self.exercise.allows(time))

    def _coordinates(self, times: Floats, brownian: Floats) -> Floats:
        origin = self.compiled.origin
        moved = self._law.moved(times, brownian) - self._law.moved(origin.time, 0)
        return np.asarray(origin.state[self._place] + moved)

    def rewards(self, times: Floats, points: Floats, interval: int) -> Floats:
        """Return the discounted payoff, shaped (times, points)."""
        compiled, shape = self.compiled, (len(times), len(points))
        states = np.empty((len(compiled.origin.state), *shape))
        states[:] = compiled.origin.state[:, None, None]
        states[0], states[self._place] = times[:, None], self._coordinates(times[:, None], points)
        flat = states.reshape(len(states), -1)
        rewards = finite(self._probe.rewards(self._probe.read(flat, interval)))
        self.floor = min(self.floor, float(rewards.min()))
        return rewards.reshape(shape)

    def values(self, ahead: Slice, points: Floats) -> Floats:
        """Return the value on the date `ahead`, at any values of B.

        Only the smooth continuation value is interpolated. The payoff is evaluated exactly.
        """
        rewards = self.rewards(np.array([ahead.time]), points, ahead.interval)[0]
        if ahead.continuation is None:
            return np.asarray(rewards)
        from scipy.interpolate import CubicSpline

        inside = points.clip(self.points[0], self.points[-1])
        going_on = CubicSpline(self.points, ahead.continuation)(inside)
        return np.asarray(np.maximum(going_on, rewards) if self.allows(ahead.time) else going_on)

    def subdivided(self, ahead: Slice, parts: int, margin: int) -> Floats:
        """Return the values at the midpoints of `parts` equal pieces of each cell.

        The lattice is extended by `margin` cells at either end.
        """
        pieces = np.arange((len(self.points) - 1 + 2 * margin) * parts) + 0.5
        return self.values(ahead, self.points[0] + self.spacing * (pieces / parts - margin))

    def tabulate(self, times: Floats, continuation: Floats, interval: int) -> None:
        """Add rows to the table, given the continuation values at these times, latest first."""
        if self.exercise is not None and len(times):
            continuation = continuation - self.rewards(times, self.points, interval)
        self._rows.extend(zip(times, continuation, strict=True))

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        times, rows = zip(*reversed(self._rows), strict=True)
        return np.array(times), np.array(rows)

    def interpolate(self, times: Floats, coordinates: Floats, shift: float = 0) -> Floats:
        """Return the table at these times and coordinates, with B moved by `shift`.

        It is linear in B. In time it takes the latest row, so that it never interpolates across a
        date.
        """
        marks, table = self._table
        row = (np.searchsorted(marks, times, side="right") - 1).clip(0)
        noise = coordinates - self._coordinates(times, np.zeros(()))
        brownian = noise / (self._vol or math.inf) + shift
        place = ((brownian - self.points[0]) / self.spacing).clip(0, len(self.points) - 1)
        column = place.astype(np.intp).clip(max=len(self.points) - 2)
        low, high = table[row, column], table[row, column + 1]
        return np.asarray(low + (place - column) * (high - low))

    def slopes(self, times: Floats, coordinates: Floats) -> Floats:
        """Return the table's derivative in B, by a central difference."""
        up, down = (self.interpolate(times, coordinates, side * self.spacing) for side in (1, -1))
        return (up - down) / (2 * self.spacing)


class LatticePolicy(Policy):
    """The rule that stops where going on gains nothing, unless the reward is at its floor."""

    def __init__(self, lattice: Lattice, exercise: Exercise) -> None:
        super().__init__(lattice.compiled, exercise)
        self.lattice = lattice

    def decide(self, paths: Recording, asked: Flags, threads: int) -> Flags:
        gains = self.lattice.interpolate(paths.times, paths.of(*self.compiled.coordinates))
        return asked & (gains <= 0) & (paths.rewards > self.lattice.floor)


def by_quadrature(problem: Problem, clock: Clock, allowed: Exercise, budget: Budget) -> Stopping:
    """Solve a stopping problem on a lattice. Both bounds are the value on this clock."""
    lattice = Lattice(problem, clock, allowed, budget)
    clock = lattice.compiled.clock
    value = Estimate(lattice.value, 0.0, 0, clock)

    def going_on(matrix: Floats) -> Estimate:
        return exact(problem, matrix[0] * lattice.derivative, clock)

    ratio = stopping_ratio(lattice.compiled, clock, lattice.stops_at_once, going_on)
    return Stopping(value, value, ratio, Rule(LatticePolicy(lattice, allowed), clock), clock)
