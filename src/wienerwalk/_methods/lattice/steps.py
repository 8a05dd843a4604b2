"""Takes a lattice back from one date to the one before, on a grid or on a skeleton.

A grid's step is a convolution with a Gaussian kernel. On a skeleton, B moves by ±mesh after an exit
time with density f, so with a time s left to the date the value solves a renewal equation,

    C(t, b) = ∫₀ˢ f(u) [V(t + u, b + mesh) + V(t + u, b - mesh)] / 2 du + L(s, b),

where L comes from the steps that reach the date before they exit. The integral is taken with V
linear in time between evenly spaced *ticks*.

`gaussian_step` and `skeleton_steps` each return the continuation values at `start`, and E[V ΔB] /
E[ΔT] from B = 0 there.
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
from ..._run.sampling import NODES_AT_ONCE

if TYPE_CHECKING:
    from .quadrature import Lattice

_ONE_MODE = 2.5  # from here on, the exit density is a single exponential to 1e-10
REACH = 7  # standard deviations beyond which B is taken never to go
_GAUSS_POINTS = 12  # in each tick, which integrate the exit density to rounding error
# On a grid, each cell is cut into pieces.
_PAYOFF_PIECES = 64  # at the horizon, to place its kinks and jumps; and the fewest in any mesh
_VALUE_PIECES = 4  # at earlier dates, where the value is smoother
# On a skeleton, each mesh is cut into pieces.
_MOST_PAYOFF_PIECES = 2048  # at the horizon, to place the payoff's kinks and jumps
_MOST_VALUE_PIECES = 256  # at earlier dates, where the value is smoother
_ALL_PIECES = 2**21  # between those bounds, this limits the pieces that all the points sum over
_FADED = 32  # a mode of the exit law is left out once it has fallen by this exponent
_TICKS = 4096  # over all the time left, if the next two bounds allow
_FEWEST_TICKS = 16  # for each mesh² of time, to resolve the exit density
_MOST_TICKS = 512  # for each mesh² of time, on a coarse skeleton
_TABLE_SPACING = 0.5  # the time between the rows that are kept for a rule, in units of mesh²


@dataclass(frozen=True)
class Slice:
    """A date, the interval that it ends, and its continuation values, or None at the horizon."""

    time: float
    interval: int
    continuation: Floats | None


def gaussian_step(
    lattice: Lattice, ahead: Slice, start: float, bar: Progress
) -> tuple[Floats, float]:
    """Go back from the date `ahead` to `start` in one Gaussian step."""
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
    farthest = REACH * math.sqrt(step) + lattice.upward_drift * step
    reach = min(half - 1, math.ceil(farthest / spacing))
    moves = spacing * np.arange(-reach, reach + 1)
    kernel = np.exp(-(moves**2) / (2 * variance))
    kernel /= kernel.sum()
    slope = (kernel * moves * means[half - reach : half + reach + 1]).sum() / variance
    return correlate1d(means, kernel, mode="nearest"), float(slope)


def _lag_weights(tick: float, count: int) -> tuple[Floats, Floats]:
    """Return the quadrature weights of the exit density, for values that are linear between ticks.

    The first array has its integrals against the hat function at each lag from 1 to `count`. The
    second has those against only the later half of the hat, at each lag from 0.
    """
    points, weights = gauss_legendre(_GAUSS_POINTS)
    masses = tick * weights * exit_time.pdf(tick * (np.arange(count + 1)[:, None] + points))
    rising, falling = (masses * points).sum(axis=1), (masses * (1 - points)).sum(axis=1)
    hats = rising[:-1] + falling[1:]
    hats[0] += falling[0]  # about 1e-5 at most: an exit within a tick counts as one tick on
    return hats, falling


class _Landing:
    """The part of the value that comes from steps which reach the date before they exit.

    They end at y in (-1, 1) with the density of B killed at ±1. That is a sum of cosines, each of
    which decays at its own rate.
    """

    def __init__(self, lattice: Lattice, ahead: Slice, reach: int, tick: float) -> None:
        most = _MOST_PAYOFF_PIECES if ahead.continuation is None else _MOST_VALUE_PIECES
        affordable = max(_ALL_PIECES // len(lattice.points) // reach, _PAYOFF_PIECES)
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
        """Return E[V; no exit] at every point, for each of these spans of time to the date."""
        decays = np.exp(-DECAY * spans[:, None] * self.modes**2)
        return np.asarray(np.einsum("tm,mx->tx", decays, self.projections))

    def moment(self, span: float, point: int) -> float:
        """Return E[V y; no exit] from one point, with this span of time to the date."""
        density = killed_density(span, self.y)
        mean = (density * self.y * self.stencils[point]).sum() / max(density.sum(), TINY)
        return float(exit_time.sf(span) * mean)


def skeleton_steps(
    lattice: Lattice, ahead: Slice, start: float, bar: Progress
) -> tuple[Floats, float]:
    """Go back from the date `ahead` to `start` on a skeleton, tick by tick.

    Spans of time are in units of mesh² here, and moves of B in units of the mesh.
    """
    compiled, points, gap = lattice.compiled, lattice.points, ahead.time - start
    mesh, width = compiled.clock.mesh, len(points)
    span, reach = gap / mesh**2, round(mesh / lattice.spacing)
    count = math.ceil(span * min(max(_TICKS / compiled.steps, _FEWEST_TICKS), _MOST_TICKS))
    tick, near = span / count, min(count, math.ceil(_FADED / DECAY * count / span))
    hats, later_halves = _lag_weights(tick, near + 1)
    lags = max(2, min(near, math.ceil(_ONE_MODE / tick)))
    landing = _Landing(lattice, ahead, reach, tick)
    neighbours = [width // 2 + reach, width // 2 - reach]

    american = lattice.allows(start + gap / 2)
    at_date = lattice.values(ahead, points)
    shifted = np.pad(at_date, reach, mode="edge")
    sides = (shifted[: -2 * reach] + shifted[2 * reach :]) / 2
    beside = [at_date[neighbours]]  # the values one mesh above and below 0, going back in time
    state = (np.zeros((lags, width)), np.zeros(width), at_date)
    sweep = Sweep(hats[:lags], math.exp(-DECAY * tick), reach, *state)

    size, every = max(1, NODES_AT_ONCE // width), max(1, round(_TABLE_SPACING / tick))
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
