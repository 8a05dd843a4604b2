"""Takes a lattice back from one date to the one before.

Each function returns the value of going on from `start`, and E[V ΔB] / E[ΔT] from B = 0 there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._base.checks import TINY, Floats
from ..._base.exit_time import DECAY, exit_time, gauss_legendre, killed_density
from ..._core.lattice import Sweep
from ..._run.progress import Progress

if TYPE_CHECKING:
    from .quadrature import Lattice

_LONGEST_STEP = 28  # in units of mesh²: a longer one has probability 1e-15
_ONE_MODE = 2.5  # from here on, the exit density is a single exponential to 1e-10
_DEVIATIONS = 8  # at which a Gaussian kernel is cut off
_GAUSS_POINTS = 12  # in each tick, which integrate the exit density to rounding error
# Pieces that a cell is cut into, to place a payoff's kinks and jumps, and a smooth value's.
_PAYOFF_PIECES, _VALUE_PIECES = 64, 4
# Likewise for one mesh: at most, and at least. In between, all the pieces fit the last number.
_MOST_PAYOFF_PIECES, _MOST_VALUE_PIECES, _FEWEST_PIECES, _ALL_PIECES = 2048, 256, 64, 2**21
_FADED = 32  # a mode that falls by this exponent within a tick is left out
# Ticks of time: this many in all, but within these bounds for each mesh².
_TICKS, _FEWEST_TICKS, _MOST_TICKS = 4096, 16, 512
_POINTS_AT_ONCE = 2**18  # swept between two looks at Ctrl-C
_TABLE_SPACING = 0.5  # of the rows kept for a rule, in units of mesh²


@dataclass(frozen=True)
class Slice:
    """A date, the interval that it ends, and the value of going on from it: None at the horizon."""

    time: float
    interval: int
    continuation: Floats | None


def gaussian_step(
    lattice: Lattice, ahead: Slice, start: float, bar: Progress
) -> tuple[Floats, float]:
    from scipy.ndimage import correlate1d

    step, spacing, half = ahead.time - start, lattice.spacing, len(lattice.points) // 2
    bar.advance(step)
    if step < spacing**2:  # too short for the lattice to show any change
        values = lattice.values(ahead, lattice.points)
        return values, float(values[half + 1] - values[half - 1]) / (2 * spacing)
    # Each cell's mean places kinks and jumps accurately, and adds a variance that is taken back.
    parts = _PAYOFF_PIECES if ahead.continuation is None else _VALUE_PIECES
    pieces = lattice.subdivided(ahead, parts, 1)
    means = pieces[parts // 2 : -parts // 2].reshape(-1, parts).mean(axis=1)
    variance = step - spacing**2 * (1 - parts**-2) / 12
    reach = min(
        half - 1, math.ceil((_DEVIATIONS * math.sqrt(step) + lattice.tilt * step) / spacing)
    )
    moves = spacing * np.arange(-reach, reach + 1)
    kernel = np.exp(-(moves**2) / (2 * variance))
    kernel /= kernel.sum()
    slope = (kernel * moves * means[half - reach : half + reach + 1]).sum() / variance
    return correlate1d(means, kernel, mode="nearest"), float(slope)


def _lag_weights(tick: float, count: int) -> tuple[Floats, Floats]:
    """The exit density's integrals against the hat function at each lag from 1 to `count`, and
    against just the later half of the hat at each lag from 0."""
    points, weights = gauss_legendre(_GAUSS_POINTS)
    masses = tick * weights * exit_time.pdf(tick * (np.arange(count + 1)[:, None] + points))
    rising, falling = (masses * points).sum(axis=1), (masses * (1 - points)).sum(axis=1)
    hats = rising[:-1] + falling[1:]
    hats[0] += falling[0]  # about 1e-5 at most: an exit within a tick counts as one tick on
    return hats, falling


class _Landing:
    """What steps that reach the date add to the value. They end at y in (-1, 1) with the density
    of B killed at ±1, which is a sum of cosines that each decay at their own rate."""

    def __init__(self, lattice: Lattice, ahead: Slice, reach: int, tick: float) -> None:
        most = _MOST_PAYOFF_PIECES if ahead.continuation is None else _MOST_VALUE_PIECES
        affordable = max(_ALL_PIECES // len(lattice.points) // reach, _FEWEST_PIECES)
        parts = max(1, min(affordable, most) // reach)
        pieces = lattice.subdivided(ahead, parts, reach)
        self.stencils = sliding_window_view(pieces, 2 * reach * parts)[::parts]
        self.y = (np.arange(2 * reach * parts) + 0.5) / (reach * parts) - 1
        self.modes = np.arange(1, min(math.sqrt(_FADED / DECAY / tick), reach * parts) + 2, 2)
        shapes = np.cos(np.pi / 2 * self.modes[:, None] * self.y)
        masses = 4 / np.pi * (-1) ** (self.modes // 2) / self.modes  # exact, for a constant
        shapes *= (masses / shapes.sum(axis=1))[:, None]
        self.projections = np.einsum("my,xy->mx", shapes, self.stencils)

    def values(self, spans: Floats) -> Floats:
        decays = np.exp(-DECAY * spans[:, None] * self.modes**2)
        return np.asarray(np.einsum("tm,mx->tx", decays, self.projections))

    def moment(self, span: float, point: int) -> float:
        density = killed_density(span, self.y)
        mean = (density * self.y * self.stencils[point]).sum() / max(density.sum(), TINY)
        return float(exit_time.sf(span) * mean)


def skeleton_steps(
    lattice: Lattice, ahead: Slice, start: float, bar: Progress
) -> tuple[Floats, float]:
    """Spans of time are in units of mesh² here, and moves of B in units of the mesh."""
    compiled, points, gap = lattice.compiled, lattice.points, ahead.time - start
    mesh, width = compiled.clock.mesh, len(points)
    span, reach = gap / mesh**2, round(mesh / lattice.spacing)
    count = math.ceil(span * min(max(_TICKS / compiled.steps, _FEWEST_TICKS), _MOST_TICKS))
    tick, near = span / count, min(count, math.ceil(_LONGEST_STEP * count / span))
    hats, later_halves = _lag_weights(tick, near + 1)
    lags = max(2, min(near, math.ceil(_ONE_MODE / tick)))
    landing, neighbours = (
        _Landing(lattice, ahead, reach, tick),
        [width // 2 + reach, width // 2 - reach],
    )

    american = lattice.allows(start + gap / 2)
    at_date = lattice.values(ahead, points)
    shifted = np.pad(at_date, reach, mode="edge")
    sides = (shifted[: -2 * reach] + shifted[2 * reach :]) / 2
    beside = [at_date[neighbours]]  # the values one mesh above and below 0, going back in time
    state = (np.zeros((lags, width)), np.zeros(width), at_date)
    sweep = Sweep(hats[:lags], math.exp(-DECAY * tick), reach, *state)

    size, every = max(1, _POINTS_AT_ONCE // width), max(1, round(_TABLE_SPACING / tick))
    for first in range(1, count + 1, size):
        ticks = np.arange(first, min(first + size, count + 1))
        times = ahead.time - gap * ticks / count
        rows, close = np.zeros((len(ticks), width)), ticks[ticks <= near]
        rows[: len(close)] = landing.values(tick * close) - later_halves[close, None] * sides
        rewards = lattice.rewards(times, points, ahead.interval) if american else rows[:0]
        sweep.run(rows, rewards)
        going_on = rows[:, neighbours]
        beside.extend(np.maximum(going_on, rewards[:, neighbours]) if american else going_on)
        kept = ((ticks % every == 0) | (ticks == 1)) & (ticks < count)
        lattice.tabulate(times[kept], rows[kept], ahead.interval)
        bar.advance(gap * len(ticks) / count)

    odd = -np.diff(beside)[:, 0] / 2
    moment = (hats[:near] * odd[-2::-1][:near]).sum()
    if count == near:
        moment += landing.moment(span, width // 2) - later_halves[count] * odd[0]
    return rows[-1], float(mesh * moment / compiled.step_after(start))
