"""The motion of a one-dimensional diffusion, dX = b(t, X) dt + σ(t, X) dB.

The coefficients are surveyed once on a very wide grid. Distance is then the Lamperti transform, ∫
dx / (σ √T), for the time left T and the root mean square of σ over it. A mesh ends where the
large-deviation action of Freidlin and Wentzell ("Random Perturbations of Dynamical Systems") says
that paths will not go.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._base.checks import LARGEST, Counts, Floats
from ..._base.mistakes import Unsupported
from ..._graph import operations as ops
from ..._graph.graph import Role
from ..._graph.nodes import TIME, Node
from ..._graph.passes.breaks import all_breaks, sudden_times
from ..._graph.passes.fields import Field, X
from ..._run.compiled import CompiledProblem
from . import motions
from .motions import FINEST, THINNEST, Flow, Motion

_DECADES = 25  # the survey's offsets run from 10^-25 to 10^25 times their natural scale
_PER_DECADE = 58  # survey points, which are then 4% apart
_SURVEY_TIMES = 24  # evenly spaced times at which coefficients that depend on time are surveyed
_LONGEST_CELL = 1e3  # caps a cell's distance, which is infinite if the vol vanishes across it
_ENERGIES = np.append(0, np.geomspace(0.1, 1e9, 36))[:, None]  # that `_effort` maximises over
_MOST_DATES = 2000  # the most times at which the coefficients may jump: each adds a row
_SAME_DATE = 4e-9  # two dates that are nearer than this share of the time left count as one
_REVERTING = 3  # mean reversion may confine paths to a standard deviation divided by this
# The drift's own path is followed if it starts by going this many times further than the noise.
_STRONG_DRIFT = 3
_STEADY_VOL = 3  # a mesh may move with that path if the vol varies across it by at most this factor
_FLOW_ERROR = 1e-9  # the tolerance of the ODE solver that finds that path
FLOW_TIMES = 513  # times at which that path is sampled, for its range, its variance and its vol
_LINEARISED = 1.5  # widens the standard deviation, as the drift is not quite linear about its path


def coefficient_field(compiled: CompiledProblem, formulas: list[Node]) -> Field:
    """Return formulas of a one-factor model's step as functions of time and its coordinate."""

    def leaf(node: Node) -> Node | None:
        state = node.op.state if type(node.op) is ops.Previous else node
        rule = compiled.program.recurrences.get(state)
        if rule is not None and rule.role is Role.RECORD and rule.inputs == (TIME,):
            return TIME
        return X if state is compiled.coordinates[0] else None

    return Field.of(formulas, leaf, compiled.program.dates)


class DiffusionMotion(Motion):
    """The motion of a model whose one state has a drift and a vol that are formulas of (t, x)."""

    exact = False

    def __init__(self, compiled: CompiledProblem) -> None:
        super().__init__(compiled)
        (signal,), (carry,) = compiled.dynamics.signals, compiled.dynamics.carry
        if signal.vol is None:
            raise Unsupported("the model does not give its vol")
        growth = carry if signal.unit is None else carry - signal.vol * signal.vol * (1 / 2)
        self._field = coefficient_field(compiled, [abs(signal.vol), growth])
        left = compiled.problem.time_left
        vol, drift = self._field(self.dates[:1], self.start)
        self._size = abs(vol.item()) * math.sqrt(left)
        if not (self._size > 0 and np.isfinite(drift + vol).all()):
            raise Unsupported("the vol is 0 at the start, or a coefficient is not finite there")
        travel = abs(drift.item()) * left
        self._require_noise(self._size, travel)
        self.finest = min(FINEST / _REVERTING, motions.finest(drift, vol**2, self._size))
        self.steady = self._field.steady
        self._add_dates()
        self._survey(left)
        self.flow = self._follow() if travel > _STRONG_DRIFT * self._size else None

    def _add_dates(self) -> None:
        """Add the times at which the coefficients change suddenly to the dates."""
        start, end = self.dates[0], self.dates[-1]
        sudden = sudden_times(self._field, start, end, [self.start, self.start + self._size])
        if len(sudden) > _MOST_DATES:
            raise Unsupported("the coefficients jump at too many times")
        apart = np.abs(sudden[:, None] - self.dates).min(axis=1) > _SAME_DATE * (end - start)
        self.dates = np.union1d(self.dates, sudden[apart])

    def _survey_points(self) -> Floats:
        """Return points graded geometrically about the start, 0, and the vol's nearest zeros."""
        steps = np.logspace(-_DECADES, _DECADES, 2 * _DECADES * _PER_DECADE)
        near, about_zero = self._size * steps, (abs(self.start) or self._size) * steps
        grid = np.concatenate([self.start + near, self.start - near, about_zero, -about_zero, [0]])
        breaks = self._field.breaks(self.dates[0], np.unique(grid))
        vol_zeros = breaks[self._field(self.dates[0], breaks)[0] < self._size * THINNEST]
        nearest = np.argsort(np.abs(vol_zeros - self.start))[:2]
        for zero in vol_zeros[nearest]:  # which paths only approach
            grid = np.concatenate([grid, zero + near, zero - near])
        return np.union1d(grid[np.abs(grid - self.start) > self._size * THINNEST], self.start)

    def _survey(self, left: float) -> None:
        """Store the noise and the drift in each cell of a vast grid, as far as they are finite."""
        grid, times = self._survey_points(), self.dates[:1]
        weights: Any = None
        if not self._field.timeless:
            middles = _in_cells(self.dates)[:: 1 + len(self.dates) // _SURVEY_TIMES]
            times = np.union1d(np.linspace(self.dates[0], self.dates[-1], _SURVEY_TIMES), middles)
            weights = np.gradient(times)
        vols, drifts = self._field(times[:, None], grid)
        (bad,) = np.nonzero(~(np.maximum(np.abs(drifts), np.abs(vols)) < LARGEST).all(axis=0))
        centre = int(np.searchsorted(grid, self.start))
        # A path stays for good at a point with no noise and no drift, whatever lies beyond it.
        is_still = ((vols == 0) & (drifts == 0)).all(axis=0)
        traps = 1 + np.flatnonzero(is_still[1:-1] & ~is_still[:-2] & ~is_still[2:])
        bad = np.append(bad, traps + np.sign(traps - centre))
        first = bad[bad <= centre].max(initial=-1) + 1
        end = bad[bad >= centre].min(initial=len(grid))
        if not first < centre < end - 1:
            raise Unsupported("the start is at the edge of where the coefficients are defined")
        self._grid, drifts, vols = grid[first:end], drifts[:, first:end], vols[:, first:end]
        typical = np.sqrt(np.average(vols**2, axis=0, weights=weights))
        self._noise = np.maximum(_in_cells(typical) * math.sqrt(left), 1 / LARGEST)
        # The paths that matter to a payoff which grows with a price rise faster, by their variance.
        rises = drifts if self.unit is None else drifts + vols**2
        self._pushes = -left * _in_cells(drifts.min(axis=0)), left * _in_cells(rises.max(axis=0))
        lengths = np.minimum(np.diff(self._grid) / self._noise, _LONGEST_CELL)
        below = np.cumsum(lengths[: centre - first][::-1])
        above = np.cumsum(lengths[centre - first :])
        self._distances = np.concatenate([-below[::-1], [0], above])

    def _follow(self) -> Flow | None:
        """Return the drift's own path, or None if the ODE solver fails.

        The path solves x' = b(t, x). The variance about it solves the linearised v' = σ² + 2 v
        ∂b/∂x.
        """
        from scipy.integrate import solve_ivp

        offsets = self._size * np.array([0, FINEST, -FINEST])

        def rates(t: float, state: Floats) -> list[float]:  # of the shift, and of the variance
            (vol, _, _), (drift, up, down) = self._field(t, self.start + state[0] + offsets)
            return [drift, vol**2 + (up - down) / offsets[1] * state[1]]

        times = np.linspace(self.dates[0], self.dates[-1], FLOW_TIMES)
        options: Any = {"rtol": _FLOW_ERROR, "atol": _FLOW_ERROR * self._size ** np.array([1, 2])}
        with np.errstate(all="ignore"):
            solved = solve_ivp(rates, times[[0, -1]], [0, 0], "LSODA", dense_output=True, **options)  # type: ignore[call-overload]
        if not (solved.success and np.isfinite(solved.y).all()):
            return None
        shifts, variances = solved.sol(times)
        deviation = _LINEARISED * math.sqrt(max(variances.max(), solved.y[1].max()))
        edges = self.start + shifts + motions.REACH * deviation * np.array([[-1], [0], [1]])
        vols = np.abs(self._field(times, edges)[0])
        if not (vols.max(axis=0) <= _STEADY_VOL * vols.min(axis=0)).all():
            deviation = math.inf

        def shift(t: Floats) -> Floats:
            return np.asarray(solved.sol(np.ravel(t))[0].reshape(np.shape(t)))

        return Flow(self.start, shift, deviation, 0 if self.unit is None else deviation**2)

    def _effort(self, cells: slice, pushes: Floats) -> Floats:
        """Return the least noise, in standard deviations, that takes a path past each cell in time.

        It is √(2 S) for the action S of Freidlin and Wentzell. S is the maximum, over energies E,
        of the integral of √(b² + 2E) - b over distance, less E, where b is the drift in that
        direction.
        """
        noise = self._noise[cells]
        with np.errstate(all="ignore"):
            b, lengths = pushes[cells] / noise, np.diff(self._grid)[cells] / noise
            root = np.sqrt(b**2 + 2 * _ENERGIES)
            costs = np.where(b > 0, 2 * _ENERGIES / (root + b), root - b) * lengths
            return np.asarray(np.sqrt(2 * (np.cumsum(costs, axis=1) - _ENERGIES).max(axis=0)))

    def reach(self, starts: Floats, deviations: float) -> tuple[float, float]:
        grid, (down, up) = self._grid, self._pushes
        low, high = grid.searchsorted(starts.min(), "right") - 1, grid.searchsorted(starts.max())
        if not 0 < low <= high < len(grid) - 1:
            raise Unsupported("a start is beyond where the coefficients are defined")
        counts = []
        for cells, pushes in ((slice(low - 1, None, -1), down), (slice(high, None), up)):
            beyond = self._effort(cells, pushes) > deviations
            # The formulas may end where the noise does, as a square root's do, but nowhere else.
            if not beyond.any() and self._noise[cells][-1] > self._size * THINNEST:
                raise Unsupported(
                    "paths may go beyond any mesh on which the coefficients are finite"
                )
            counts.append(beyond.argmax() + 1 if beyond.any() else len(beyond))
        lowest, highest = float(grid[low - counts[0]]), float(grid[high + counts[1]])
        if self.unit is None:
            return lowest, highest
        if highest > motions.LARGEST_EXPONENT:
            raise Unsupported("the mesh would overflow")
        return max(lowest, starts.min() + motions.AS_GOOD_AS_NOTHING), highest

    def distance(self, x: Floats) -> Floats:
        return np.asarray(np.interp(x, self._grid, self._distances))

    def coordinate(self, distance: Floats) -> Floats:
        return np.asarray(np.interp(distance, self._distances, self._grid))

    def breaks(self, low: float, high: float) -> Floats:
        grid = self._grid[(low <= self._grid) & (self._grid <= high)]
        return all_breaks(self._field, float(self.dates[:2].mean()), grid, self.worth)

    def variances(self) -> Floats:
        return np.asarray(self._field(_in_cells(self.dates), self.start)[0] ** 2)

    def coefficients(self, times: Floats, points: Floats, joints: Counts) -> tuple[Floats, Floats]:
        """Return the drift and the variance, which broadcast to (times, points).

        A point at a jump takes the means of 1 / variance and of drift / variance over its two
        sides, weighted by the cells' widths.
        """
        times = times[:1, None] if self._field.timeless else times[:, None]
        vols, drifts = self._field(times, points)
        variances = vols**2
        for j in joints:
            widths = np.diff(points[j - 1 : j + 2])
            vols, sides = self._field(times, points[j] + widths * (-THINNEST, THINNEST))
            if (np.abs(vols) > 1 / LARGEST).all():
                weights = widths / widths.sum() / vols**2
                variances[:, j] = 1 / weights.sum(axis=1)
                drifts[:, j] = variances[:, j] * (weights * sides).sum(axis=1)
        if not np.isfinite(drifts + variances).all():
            raise Unsupported("the coefficients are not finite on the mesh")
        return drifts, variances


def _in_cells(values: Floats) -> Floats:
    """Return the mean of each two neighbouring values."""
    return np.asarray((values[1:] + values[:-1]) / 2)
