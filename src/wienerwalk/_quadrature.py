"""Values of functions of (t, B_t), by integrating backwards on a lattice in time and B."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ._checks import Floats, finite
from ._clocks import Clock, Skeleton
from ._core.lattice import Sweep
from ._exercise import Exercise
from ._exit_time import DECAY, exit_time, gauss_legendre, killed_density
from ._jobs import Job
from ._planning import grid
from ._problems import Problem
from ._sampling import SECOND, Budget, Progress, refuse_hopeless

_LONGEST_STEP = 28  # in units of mesh²: a longer one has probability 1e-15


def lattice_clock(problem: Problem, exercise: Exercise | None) -> Clock:
    """For a plain horizon. With dates alone to stop on, a grid through them is exact."""
    if exercise is not None and exercise.dates is not None:
        return grid(problem, 1)
    return Skeleton(problem.horizon, mesh=math.sqrt(problem.time_left / 2048))


@dataclass(frozen=True)
class _Slice:
    """The value of going on from a date, as a function of B, or None at the horizon."""

    time: float
    interval: int
    continuation: Floats | None


class Lattice:
    """The clock's own value and first-step derivative, and a table over (t, B).

    The table holds the gain from going on if there is an `exercise`, and else the value.
    """

    def __init__(
        self, problem: Problem, clock: Clock, exercise: Exercise | None, budget: Budget
    ) -> None:
        model, zero = problem.model, np.zeros(1)
        if problem.traits.remembers or model._from_brownian(zero, zero) is None:
            raise ValueError(
                "estimator=Quadrature() serves only functions of (t, B_t): Brownian, or one "
                "BlackScholes asset with a flat vol, and a payoff of the current value. "
                "Use Regression() or Nested()."
            )
        self.job = job = Job(problem, clock)
        self._exercise, self._threads, self.floor = exercise, budget.threads, math.inf
        self._level = job.origin.state[job.kept.index(job.levels[0])]
        self._vol = float(self._levels(problem.start, 1.0) - self._level)
        dates, left = job.program.dates, problem.time_left
        first = int(np.searchsorted(dates, problem.start, side="right"))
        starts = np.append(problem.start, dates[first:-1])

        # Seven standard deviations, and the shift by which an exponential payoff weighs the paths.
        reach = 7 * math.sqrt(left) + (self._vol * left if job.dynamics.signals[0].unit else 0)
        self._on_grid = clock.mesh**2 > 100 * left  # an exit would be a ten-sigma event
        if self._on_grid:
            self._spacing = min(math.sqrt(np.median(dates[first:] - starts)) / 8, reach / 1500)
        else:
            self._per_mesh = 1 if len(starts) == 1 else max(8, int(64 * clock.mesh / math.sqrt(left)))
            self._spacing, reach = clock.mesh / self._per_mesh, reach + 2 * clock.mesh
        half = 4 * math.ceil(reach / self._spacing / 4 + 1)
        cost = 2 * half * (job.nodes * (300 if self._on_grid else 500) + 3e4 * len(starts))
        refuse_hopeless(cost, "Quadrature", "Use a coarser level or mesh, or fewer steps.", 900 * SECOND)
        self._points = self._spacing * np.arange(-half, half)
        self._times: list[float] = []
        self._table: list[Floats] = []

        ahead = _Slice(problem.horizon, len(dates) - 1, None)
        with Progress(budget.progress, left, "years") as self._bar:
            for interval in range(len(dates) - 1, first - 1, -1):
                start = float(starts[interval - first])
                step_back = self._gaussian_step if self._on_grid else self._skeleton_steps
                continuation, self.derivative = step_back(ahead, start)
                ahead = _Slice(start, interval - 1 + (interval == first), continuation)
                self._tabulate(np.array([start]), continuation[None], interval)
        del self._bar
        reward = float(self._rewards(np.array([problem.start]), zero, first)[0, 0])
        self.value = float(finite(continuation)[half])
        self.stops_at_once = self._allows(problem.start) and self.floor < reward >= self.value
        self.value = reward if self.stops_at_once else self.value

    def _allows(self, time: float) -> bool:
        return self._exercise is not None and bool(self._exercise.allows(time))

    def _levels(self, times: Floats | float, brownian: Floats | float) -> Floats:
        problem = self.job.problem
        moved = problem.model._from_brownian(np.asarray(times), np.asarray(brownian))
        origin = problem.model._from_brownian(np.asarray(problem.start), np.zeros(()))
        assert moved is not None
        return np.asarray(self._level + (moved - origin))

    def _rewards(self, times: Floats, points: Floats, interval: int) -> Floats:
        """The discounted payoff, shaped (times, points)."""
        job, shape = self.job, (len(times), len(points))
        states = np.empty((len(job.kept), *shape))
        states[:] = job.origin.state[:, None, None]
        states[0], states[job.kept.index(job.levels[0])] = times[:, None], self._levels(times[:, None], points)
        rewards = job.probe(states.reshape(len(states), -1), [job.reward.row], interval, self._threads)
        self.floor = min(self.floor, finite(rewards).min())
        return rewards.reshape(shape)

    def _values(self, ahead: _Slice, points: Floats) -> Floats:
        """At a date, anywhere. Only the smooth part is interpolated; the payoff is exact."""
        from scipy.interpolate import CubicSpline

        going_on = np.full(len(points), -np.inf)
        if ahead.continuation is not None:
            inside = points.clip(self._points[0], self._points[-1])
            going_on = CubicSpline(self._points, finite(ahead.continuation))(inside)
            if not self._allows(ahead.time):
                return going_on
        return np.maximum(going_on, self._rewards(np.array([ahead.time]), points, ahead.interval)[0])

    def _subdivided(self, ahead: _Slice, parts: int, margin: int) -> Floats:
        """Values at the midpoints of `parts` pieces of each cell, from `margin` cells before the
        first point to as many after the last."""
        pieces = np.arange((len(self._points) - 1 + 2 * margin) * parts) + 0.5
        return self._values(ahead, self._points[0] + self._spacing * (pieces / parts - margin))

    def _gaussian_step(self, ahead: _Slice, start: float) -> tuple[Floats, float]:
        from scipy.ndimage import correlate1d

        step = ahead.time - start
        spread = math.sqrt(step)
        self._bar.advance(step)
        if spread < self._spacing:  # too short for the lattice to show any change
            values = self._values(ahead, self._points)
            return values, float(np.gradient(values, self._spacing)[len(values) // 2])
        # Each cell's mean places kinks and jumps accurately, and adds a variance that is taken back.
        parts = 64 if ahead.continuation is None else 4
        pieces = self._subdivided(ahead, parts, 1)
        means = pieces[parts // 2 : -parts // 2].reshape(-1, parts).mean(axis=1)
        variance = step - self._spacing**2 * (1 - parts**-2) / 12
        half = len(means) // 2
        reach = min(half - 1, math.ceil((8 * spread + abs(self._vol) * step * self._grows) / self._spacing))
        moves = self._spacing * np.arange(-reach, reach + 1)
        kernel = np.exp(-(moves**2) / (2 * variance))
        kernel /= kernel.sum()
        slope = (kernel * moves * means[half - reach : half + reach + 1]).sum() / variance
        return correlate1d(means, kernel, mode="nearest"), float(slope)

    @property
    def _grows(self) -> bool:
        return self.job.dynamics.signals[0].unit is not None

    def _skeleton_steps(self, ahead: _Slice, start: float) -> tuple[Floats, float]:
        """Back from a date to `start`. Time is in units of mesh² here, and B in units of the mesh."""
        from numpy.lib.stride_tricks import sliding_window_view

        mesh, reach, width = self.job.clock.mesh, self._per_mesh, len(self._points)
        span, centre = (ahead.time - start) / mesh**2, width // 2
        count = math.ceil(span * np.clip(4096 / self.job.nodes, 16, 512))
        tick, near = span / count, min(count, math.ceil(_LONGEST_STEP * count / span))
        rising, falling = _hat_weights(tick, near + 1)
        weights = rising[:-1] + falling[1:]
        weights[0] += falling[0]  # below 1e-5: an exit within a tick counts as one tick on
        lags = max(2, min(near, math.ceil(2.5 / tick)))
        weights = np.append(weights, 0)

        # A step that reaches the date ends at y with the density of B killed at ±1.
        parts = max(1, int(np.clip(2**21 / width / reach, 64, 2048 if ahead.continuation is None else 256)) // reach)
        pieces = self._subdivided(ahead, parts, reach)
        windows = sliding_window_view(pieces, 2 * reach * parts)[::parts]
        y = (np.arange(2 * reach * parts) + 0.5) / (reach * parts) - 1
        modes = np.arange(1, min(math.sqrt(32 / DECAY / tick), reach * parts) + 2, 2)
        shapes = np.cos(np.pi / 2 * modes[:, None] * y)
        shapes *= (4 / np.pi * (-1) ** (modes // 2) / modes / shapes.sum(axis=1))[:, None]
        projections = np.einsum("my,xy->mx", shapes, windows)

        interval = ahead.interval
        american = self._allows((start + ahead.time) / 2) and self._exercise is not None
        american = american and self._exercise.dates is None  # type: ignore[union-attr]
        at_date = self._values(ahead, self._points)
        if american:
            at_date = np.maximum(at_date, self._rewards(np.array([ahead.time]), self._points, interval)[0])
        shifted = np.pad(at_date, reach, mode="edge")
        sides = (shifted[: -2 * reach] + shifted[2 * reach :]) / 2
        odd = [at_date[centre + reach] - at_date[centre - reach]]
        sweep = Sweep(weights[:lags], math.exp(-DECAY * tick), reach, np.zeros((lags, width)), np.zeros(width), at_date)

        size, every = max(1, 2**18 // width), max(1, round(0.5 / tick))
        for first in range(1, count + 1, size):
            ticks = np.arange(first, min(first + size, count + 1))
            times = ahead.time - (ahead.time - start) * ticks / count
            rows, close = np.zeros((len(ticks), width)), ticks[ticks <= near]
            decays = np.exp(-DECAY * tick * close[:, None] * modes**2)
            rows[: len(close)] = np.einsum("tm,mx->tx", decays, projections)
            rows[: len(close)] -= falling[close, None] * sides  # the half hat past the date
            rewards = self._rewards(times, self._points, interval) if american else rows[:0]
            sweep.run(rows, rewards)
            ends = rows[:, [centre + reach, centre - reach]]
            ends = np.maximum(ends, rewards[:, [centre + reach, centre - reach]]) if american else ends
            odd.extend(ends[:, 0] - ends[:, 1])
            kept = ((ticks % every == 0) | (ticks == 1)) & (ticks < count)
            self._tabulate(times[kept], rows[kept], interval)
            self._bar.advance((ahead.time - start) * len(ticks) / count)

        # E[V ΔB] over the first step: its exits, and then its end at the date.
        moment = (weights[:near] * odd[-2::-1][:near]).sum() / 2
        if count <= near:
            moment -= falling[count] * odd[0] / 2
            density = killed_density(span, y)
            moment += exit_time.sf(span) * (density * y * windows[centre]).sum() / density.sum()
        return rows[-1], float(mesh * moment / self.job.step_after(start))

    def _tabulate(self, times: Floats, continuation: Floats, interval: int) -> None:
        if self._exercise is not None and len(times):
            continuation = continuation - self._rewards(times, self._points, interval)
        self._times.extend(times)
        self._table.extend(continuation)

    def interpolate(self, times: Floats, levels: Floats, shift: float = 0) -> Floats:
        """The table at these times and levels, with B moved by `shift`. Between its times it takes
        the latest row, so that no date is looked across."""
        table, marks = np.array(self._table[::-1]), np.array(self._times[::-1])
        row = (np.searchsorted(marks, times, side="right") - 1).clip(0)
        brownian = (levels - self._levels(times, 0.0)) / (self._vol or math.inf) + shift
        place = ((brownian - self._points[0]) / self._spacing).clip(0, len(self._points) - 1.001)
        column = place.astype(np.intp)
        low, high = table[row, column], table[row, column + 1]
        return np.asarray(low + (place - column) * (high - low))

    def slopes(self, times: Floats, levels: Floats) -> Floats:
        """The table's derivative in B."""
        up, down = (self.interpolate(times, levels, s * self._spacing) for s in (1, -1))
        return (up - down) / (2 * self._spacing)


def _hat_weights(tick: float, count: int) -> tuple[Floats, Floats]:
    """The exit density's integrals over each cell of time, against a rising and a falling ramp."""
    points, weights = gauss_legendre(12)
    masses = tick * weights * exit_time.pdf(tick * (np.arange(count)[:, None] + points))
    return (masses * points).sum(axis=1), (masses * (1 - points)).sum(axis=1)
