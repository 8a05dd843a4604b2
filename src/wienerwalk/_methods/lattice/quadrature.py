"""Values of functions of (t, B_t), by integrating backwards on a lattice in time and B."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ..._base.checks import Floats, finite
from ..._base.clocks import Clock, Skeleton
from ..._base.exercise import Exercise
from ..._run.jobs import Job
from ..._run.planning import grid
from ..._run.problems import Problem
from ..._run.sampling import SECOND, Budget, Progress, refuse_hopeless
from .steps import Slice, gaussian_step, skeleton_steps


def lattice_clock(problem: Problem, exercise: Exercise) -> Clock:
    """For a plain horizon. With dates alone to stop on, a grid through them is exact."""
    if exercise.dates is not None:
        return grid(problem, 1)
    return Skeleton(problem.horizon, mesh=math.sqrt(problem.time_left / 2048))


class Lattice:
    """The clock's own value and first-step derivative, and a table over (t, B).

    The table holds the gain from going on if there is an `exercise`, and else the value.
    `floor` is the least reward on the lattice.
    """

    def __init__(
        self, problem: Problem, clock: Clock, exercise: Exercise | None, budget: Budget
    ) -> None:
        zero = np.zeros(1)
        if problem.traits.remembers or problem.model._from_brownian(zero, zero) is None:
            raise ValueError(
                "estimator=Quadrature() serves only functions of (t, B_t): Brownian, or one "
                "BlackScholes asset with a flat vol, and a payoff of the current value. "
                "Use Regression() or Nested()."
            )
        self.job = job = Job(problem, clock)
        self.exercise, self.floor, self._threads = exercise, math.inf, budget.threads
        self._level_row = job.kept.index(job.levels[0])
        self._vol = float(np.diff(self._levels(zero + problem.start, np.arange(2.0)))[0])
        # An exponential payoff weighs paths as if B had this drift.
        self.tilt = self._vol if job.dynamics.signals[0].unit else 0.0
        dates = job.program.dates
        first = int(dates.searchsorted(problem.start, side="right"))
        starts = np.append(problem.start, dates[first:-1])
        on_grid = clock.mesh**2 > 100 * problem.time_left  # an exit would be a ten-sigma event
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
        going_on = float(continuation[len(continuation) // 2])
        self.stops_at_once = self.allows(problem.start) and self.floor < reward >= going_on
        self.value = reward if self.stops_at_once else going_on

    def _lay_out(self, gaps: Floats, on_grid: bool) -> None:
        """Choose the `points` in B: seven standard deviations each way, with 0 in the middle."""
        left, mesh = self.job.problem.time_left, self.job.clock.mesh
        reach = 7 * math.sqrt(left) + self.tilt * left
        if on_grid:
            self.spacing = min(math.sqrt(np.median(gaps)) / 8, reach / 1500)
        else:  # paths keep to multiples of the mesh until the first date, and go anywhere after
            per_mesh = 1 if len(gaps) == 1 else max(8, int(64 * mesh / math.sqrt(left)))
            self.spacing, reach = mesh / per_mesh, reach + 2 * mesh
        half = 4 * math.ceil(reach / self.spacing / 4 + 1)
        cost = 2 * half * (500 * self.job.nodes + 3e4 * len(gaps))
        fix = "Use a coarser level or mesh, or fewer steps."
        refuse_hopeless(cost, "Quadrature", fix, limit=300 * SECOND)
        self.points: Floats = self.spacing * np.arange(-half, half)

    def allows(self, time: float) -> bool:
        return self.exercise is not None and bool(self.exercise.allows(time))

    def _levels(self, times: Floats, brownian: Floats) -> Floats:
        problem = self.job.problem
        moved = problem.model._from_brownian(times, brownian)
        origin = problem.model._from_brownian(np.array(problem.start), np.zeros(()))
        assert moved is not None
        assert origin is not None
        return np.asarray(self.job.origin.state[self._level_row] + (moved - origin))

    def rewards(self, times: Floats, points: Floats, interval: int) -> Floats:
        """The discounted payoff, shaped (times, points)."""
        job, shape = self.job, (len(times), len(points))
        states = np.empty((len(job.kept), *shape))
        states[:] = job.origin.state[:, None, None]
        states[0], states[self._level_row] = times[:, None], self._levels(times[:, None], points)
        flat = states.reshape(len(states), -1)
        rewards = finite(job.probe(flat, [job.reward.row], interval, self._threads))
        self.floor = min(self.floor, float(rewards.min()))
        return rewards.reshape(shape)

    def values(self, ahead: Slice, points: Floats) -> Floats:
        """At a date, anywhere. Only the smooth part is interpolated; the payoff is exact."""
        rewards = self.rewards(np.array([ahead.time]), points, ahead.interval)[0]
        if ahead.continuation is None:
            return np.asarray(rewards)
        from scipy.interpolate import CubicSpline

        inside = points.clip(self.points[0], self.points[-1])
        going_on = CubicSpline(self.points, ahead.continuation)(inside)
        return np.asarray(np.maximum(going_on, rewards) if self.allows(ahead.time) else going_on)

    def subdivided(self, ahead: Slice, parts: int, margin: int) -> Floats:
        """The values at the midpoints of `parts` pieces of each cell, with `margin` more cells at
        either end."""
        pieces = np.arange((len(self.points) - 1 + 2 * margin) * parts) + 0.5
        return self.values(ahead, self.points[0] + self.spacing * (pieces / parts - margin))

    def tabulate(self, times: Floats, continuation: Floats, interval: int) -> None:
        if self.exercise is not None and len(times):
            continuation = continuation - self.rewards(times, self.points, interval)
        self._rows.extend(zip(times, continuation, strict=True))

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        times, rows = zip(*reversed(self._rows), strict=True)
        return np.array(times), np.array(rows)

    def interpolate(self, times: Floats, levels: Floats, shift: float = 0) -> Floats:
        """The table at these times and levels, with B moved by `shift`. Between its times it takes
        the latest row, so that no date is looked across."""
        marks, table = self._table
        row = (np.searchsorted(marks, times, side="right") - 1).clip(0)
        brownian = (levels - self._levels(times, np.zeros(()))) / (self._vol or math.inf) + shift
        place = ((brownian - self.points[0]) / self.spacing).clip(0, len(self.points) - 1.001)
        column = place.astype(np.intp)
        low, high = table[row, column], table[row, column + 1]
        return np.asarray(low + (place - column) * (high - low))

    def slopes(self, times: Floats, levels: Floats) -> Floats:
        """The table's derivative in B."""
        up, down = (self.interpolate(times, levels, side * self.spacing) for side in (1, -1))
        return (up - down) / (2 * self.spacing)
