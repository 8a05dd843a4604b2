"""Finite differences for stopping one diffusion. It shares no code with wienerwalk.

The mesh covers only where a path from the spot can be at each time, so it widens like √t and
travels with the drift. That is what keeps a tiny vol accurate: the equation on the mesh has little
drift left, and a thin layer against the drift is within reach only early, while the mesh is narrow.
A node is pulled onto the spot and onto each strike and barrier, so the holder can stop at a touch.

Steps are the two-stage, L-stable Runge–Kutta method of second order, and each stage solves its
obstacle problem exactly. Three meshes, each twice as fine in time and space, give the error.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Coefficient = Callable[[Any, Any], Any]

REACH = 6.0  # standard deviations that the mesh covers: one path in a billion goes further
_CORE = 1.5  # standard deviations within which the nodes are about evenly spaced
_PAD = 0.15  # the mesh's width at time 0, as a share of that when the drift overtakes the noise
_NODES = 300  # on the coarsest mesh
# The coarsest mesh's steps: over the whole time, for each e-fold of its width, for each standard
# deviation that a level moves across it, and graded towards each date that leaves a kink or a jump.
_EVEN_STEPS, _WIDENING_STEPS, _CROSSING_STEPS, _GRADED_STEPS = 30, 12, 4, 50
_STAGE = 1 - math.sqrt(1 / 2)  # the implicit share of a step that makes the method L-stable
_BLOCK = 16  # steps whose coefficients are worked out at once, and still fit in the cache
_SIDE = 1e-12  # a relative move that takes a value off a jump
_ROUNDING = 1e-13  # a stage is solved once its residual is this small, relative to the value
_NEGLIGIBLE = 1e-100  # keeps the far tails out of the slow subnormal numbers
_MOST_SWEEPS = 200  # a stage takes two or three
_AIM = 1e-5  # a relative error above this earns one more mesh
_LEAST_ERROR = 1e-8  # relative: what the edges and rounding may cost on every mesh alike


class Spread(NamedTuple):
    """Where the coordinate may be at each time. `low` and `high` are `REACH` deviations out."""

    centre: Floats
    deviation: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True)
class Market:
    """dX = drift dt + vol dB, or if `logarithmic` dX / X = drift dt + vol dB.

    Attributes:
        spread: of the coordinate, X or log X, at given times. It only places the mesh.
        knots: the times at which a coefficient jumps.
        floor: a coordinate that no path passes, because the vol vanishes there.
    """

    spot: float
    drift: Coefficient
    vol: Coefficient
    rate: Callable[[Any], Any]
    spread: Callable[[Floats], Spread]
    logarithmic: bool = False
    knots: tuple[float, ...] = ()
    floor: float = -math.inf

    def coordinate(self, value: Any) -> Any:
        return np.log(value) if self.logarithmic else value

    def value(self, coordinate: Any) -> Any:
        return np.exp(coordinate) if self.logarithmic else coordinate

    def noisy_deviation(self, horizon: float) -> float:
        """The coordinate's deviation when the drift overtakes it, or else at the horizon."""
        spread = self.spread(horizon * np.geomspace(1e-9, 1, 200))
        overtaken = np.abs(spread.centre - self.coordinate(self.spot)) > spread.deviation
        return float(spread.deviation[overtaken.argmax() if overtaken.any() else -1])


@dataclass(frozen=True)
class Contract:
    """Pays `reward(X)`, which is at least 0, when stopped. It bends or jumps only at `strikes`.

    A touch of `lower` or `upper` at any time ends it, or starts it if it `knocks_in`. It may be
    stopped at the horizon, and from `earliest` on: at any time, or only on `dates`.
    """

    reward: Callable[[Any], Any]
    strikes: tuple[float, ...]
    horizon: float
    lower: float | None = None
    upper: float | None = None
    knocks_in: bool = False
    dates: tuple[float, ...] | None = None
    earliest: float = 0.0


class Answer(NamedTuple):
    """The value and dV/dX at the spot, each with an estimate of its absolute error."""

    value: float
    value_error: float
    ratio: float
    ratio_error: float


def solve(market: Market, contract: Contract, coarsest: int = 1) -> Answer:
    """Extrapolates from meshes `coarsest`, twice and four times as fine, or one more if need be."""
    solver = Solver(market, contract)
    figures = [solver.on_mesh(coarsest * fineness) for fineness in (1, 2, 4)]
    answer = _extrapolate(*figures)
    if answer.value_error > _AIM * answer.value:
        answer = _extrapolate(figures[1], figures[2], solver.on_mesh(8 * coarsest))
    nudged = 2 * _SIDE * abs(market.spot * answer.ratio)  # rewards are read just beside each node
    answer = answer._replace(value_error=answer.value_error + nudged)
    if contract.dates is None and contract.earliest == 0 and not contract.knocks_in:
        # Strikes closer together than the mesh can hide from it that stopping at once is best.
        step = _LEAST_ERROR * (abs(market.spot) or 1)
        below, now, above = contract.reward(market.spot + step * np.arange(-1, 2))
        if now > answer.value + answer.value_error:
            return answer._replace(value=float(now), ratio=float(above - below) / (2 * step))
    return answer


def _extrapolate(coarse: Floats, middle: Floats, fine: Floats) -> Answer:
    """Errors are of second order, but a free boundary makes them ragged. So the estimate is the
    change in the extrapolation, plus half the last correction in case that is small by chance."""
    correction = (fine - middle) / 3
    best, rougher = fine + correction, middle + (middle - coarse) / 3
    error = np.abs(best - rougher) + np.abs(correction) / 2 + _LEAST_ERROR * np.abs(best)
    return Answer(float(best[0]), float(error[0]), float(best[1]), float(error[1]))


class Solver:
    """One problem, on meshes of any fineness.

    A price's contract is counted in units of spot + X, in which a call is bounded as a put is.
    """

    def __init__(self, market: Market, contract: Contract) -> None:
        self.market, self.contract = market, contract
        self.start = float(market.coordinate(market.spot))
        self.lower = -math.inf if contract.lower is None else market.coordinate(contract.lower)
        self.upper = math.inf if contract.upper is None else market.coordinate(contract.upper)
        levels = np.array([self.start, self.lower, self.upper])
        levels = np.append(levels, [market.coordinate(strike) for strike in contract.strikes])
        self.levels = np.unique(levels[np.isfinite(levels)])
        self.pad = _PAD * market.noisy_deviation(contract.horizon)
        dates = (contract.earliest,) if contract.dates is None else contract.dates
        self.dates = sorted({t for t in (*dates, contract.horizon) if t >= contract.earliest})
        knots = [t for t in market.knots if t < contract.horizon]
        self.events = np.unique([0.0, *self.dates, *knots])
        self.times, self.effort = self._effort()

    def _window(self, t: Floats) -> Spread:
        centre, deviation, low, high = self.market.spread(t)
        low = np.maximum(centre - np.hypot(centre - low, REACH * self.pad), self.market.floor)
        high = centre + np.hypot(high - centre, REACH * self.pad)
        return Spread(centre, np.hypot(deviation, self.pad), low, high)

    def _effort(self) -> tuple[Floats, Floats]:
        """Times, and the number of the coarsest mesh's steps that is due by each."""
        horizon, close = self.contract.horizon, np.geomspace(1e-10, 1, 1000)
        periods = [(a, b) for a, b in pairwise([0.0, *self.dates]) if b > a]
        nearing = [b - (b - a) * close[:-1] for a, b in periods]
        even = np.linspace(0, horizon, 10_000)
        t = np.unique(np.concatenate([self.events, even, horizon * close, *nearing]))
        centre, deviation, _, _ = self._window(t)
        places = np.clip((self.levels[:, None] - centre) / deviation, 1 - REACH, REACH - 1)
        steps = _EVEN_STEPS * np.diff(t) / horizon
        steps += _WIDENING_STEPS * np.abs(np.diff(np.log(deviation)))
        steps += _CROSSING_STEPS * np.abs(np.diff(places)).max(axis=0)
        for a, b in periods:
            left = np.clip((b - t) / (b - a), 0, 1)
            steps -= _GRADED_STEPS / math.sqrt(len(periods)) * np.diff(left ** (1 / 3))
        return t, np.append(0, np.cumsum(steps))

    def _steps(self, fineness: int) -> Floats:
        """The times of the nodes, from the horizon back to 0."""
        due = np.interp(self.events, self.times, self.effort)
        pieces = [np.zeros(1)]
        for (first, last), end in zip(pairwise(due), self.events[1:], strict=True):
            inner = np.linspace(first, last, fineness * math.ceil(last - first) + 1)[1:-1]
            pieces += [np.interp(inner, self.effort, self.times), np.array([end])]
        return np.unique(np.concatenate(pieces))[::-1]

    def _unit(self, value: Any) -> Any:
        return self.market.spot + value if self.market.logarithmic else 1.0

    def _rewards(self, x: Floats) -> tuple[Floats, Floats]:
        """Just below and just above each node."""
        value = self.market.value(x)
        nudge, reward, unit = _SIDE * np.abs(value) + _NEGLIGIBLE, self._reward, self._unit(value)
        return reward(value - nudge) / unit, reward(value + nudge) / unit

    def _reward(self, value: Floats) -> Any:
        """Beyond a knock-out it is what a holder gets who stops at the touch."""
        contract = self.contract
        if not contract.knocks_in and (contract.lower, contract.upper) != (None, None):
            value = np.clip(value, contract.lower, contract.upper)
        return contract.reward(value)

    def _exercise(self, x: Floats, held: Floats) -> None:
        """Stopping on one date. A node on a jump takes the mean over its cell."""
        below, above = (np.maximum(held, reward) for reward in self._rewards(x))
        gaps = np.diff(x)
        share = np.concatenate([[0], gaps[:-1] / (gaps[:-1] + gaps[1:]), [1]])
        held[:] = above + share * (below - above)

    def _coefficients(self, t: Floats, x: Floats) -> Floats:
        """The coordinate's drift and half its variance, the discount rate, and the reward."""
        market, value, out = self.market, self.market.value(x), np.empty((4, *x.shape))
        drift, variance, rate = market.drift(t, value), market.vol(t, value) ** 2, market.rate(t)
        unit = self._unit(value)
        if market.logarithmic:
            share = value / unit
            drift, rate = drift + variance * (share - 1 / 2), rate - drift * share
        out[0], out[1], out[2], out[3] = drift, variance / 2, rate, self._reward(value) / unit
        on_level = np.nonzero(np.isin(x, self.levels))
        out[3][on_level] = np.maximum(*self._rewards(x[on_level]))
        return out

    def on_mesh(self, fineness: int) -> Floats:
        """The value and the ratio."""
        contract, times, nodes = self.contract, self._steps(fineness), _NODES * fineness + 1
        lengths = -np.diff(times)
        # Each step has two stages. The second reads its coefficients just inside the step.
        stages = np.column_stack([times[:-1] - _STAGE * lengths, times[1:]]).ravel()
        inside = stages + _SIDE**0.5 * lengths.repeat(2)
        window = np.array(self._window(np.append(times[0], stages))).T.copy()
        x = _meshes(window[:1], self.levels, nodes)[0]
        # The contract in force; and for a knock-in, the one that still waits for the touch.
        values = np.zeros((1 + contract.knocks_in, nodes))
        dated = np.flatnonzero(np.isin(times, self.dates))
        cuts = np.unique([*range(0, len(lengths), _BLOCK), *dated, len(lengths)])
        for first, last in pairwise(cuts):
            if first in dated:
                self._exercise(x, values[0])
                touched = (x <= self.lower) | (x >= self.upper)
                values[-1, touched] = values[0, touched] if contract.knocks_in else 0
            meshes = _meshes(window[1 + 2 * first : 1 + 2 * last], self.levels, nodes)
            terms = self._coefficients(inside[2 * first : 2 * last, None], meshes)
            free = contract.dates is None and times[last] >= contract.earliest
            if free:
                values[0] = np.maximum(values[0], np.maximum(*self._rewards(x)))
            _march(values, x, meshes, terms, lengths[first:last], self.lower, self.upper, free)
            x = meshes[-1]
        if len(lengths) in dated:
            self._exercise(x, values[0])
        spot = int(np.searchsorted(x, self.start))
        near = self.market.value(x[spot - 1 : spot + 2])
        worth = values[-1, spot - 1 : spot + 2] * self._unit(near)
        return np.array([worth[1], np.gradient(worth, near)[1]])


@numba.njit(cache=True, error_model="numpy")
def _meshes(windows: Floats, levels: Floats, nodes: int) -> Floats:
    """A mesh for each row of a `Spread`: a sinh, with the nearest node pulled onto each level."""
    meshes = np.empty((len(windows), nodes))
    for k in range(len(windows)):
        centre, deviation, low, high = windows[k]
        x, core = meshes[k], _CORE * deviation
        first = math.asinh((low - centre) / core)
        gap = (math.asinh((high - centre) / core) - first) / (nodes - 1)
        rising, falling = core / 2 * math.exp(first), core / 2 * math.exp(-first)
        up, down = math.exp(gap), math.exp(-gap)
        for i in range(nodes):
            x[i] = centre + (rising - falling)
            rising, falling = rising * up, falling * down
        x[0], taken = low, 0
        for level in levels:
            i = max(round((math.asinh((level - centre) / core) - first) / gap), taken + 1)
            if low < level < high and i < nodes - 1:
                x[i], taken = level, i
    return meshes


@numba.njit(cache=True, error_model="numpy")
def _march(
    values: Floats,
    x: Floats,
    meshes: Floats,
    terms: Floats,
    lengths: Floats,
    lower: float,
    upper: float,
    free: bool,
) -> None:
    """Takes `values` on the mesh `x` back over these steps. If `free`, the holder may stop."""
    n, onward = len(x), (1 - _STAGE) / _STAGE
    rows, work, nothing = np.empty((3, n)), np.empty((2, n)), np.zeros(n)
    before, source = values.copy(), values.copy()
    for stage in range(len(meshes)):
        mesh, reward = meshes[stage], terms[3, stage]
        if stage % 2 == 0:
            origin = meshes[stage - 1] if stage else x
            before[:], source[:] = values, values
        else:
            origin = origin + onward * (meshes[stage - 1] - origin)
            source[:] = before + onward * (values - before)
        dt = _STAGE * lengths[stage // 2]
        _assemble(rows, mesh, origin, terms[0, stage], terms[1, stage], terms[2, stage], dt)
        touch = reward if free else nothing
        if len(values) == 2:
            _obstacle(rows, source[0], touch, values[0], work)
            touch = values[0]
        for i in range(n):
            if mesh[i] <= lower or mesh[i] >= upper:
                rows[0, i], rows[1, i], rows[2, i], source[-1, i] = 0, 1, 0, touch[i]
        stops = free and len(values) == 1
        _obstacle(rows, source[-1], reward if stops else nothing, values[-1], work)


@numba.njit(cache=True, error_model="numpy")
def _assemble(
    rows: Floats, x: Floats, origin: Floats, drift: Floats, half: Floats, rate: Floats, dt: float
) -> None:
    """An implicit stage for nodes that came from `origin`: each one's weight on the node below, on
    itself and on the node above. Differences are central, unless a weight would be negative."""
    below, own, above = rows[0], rows[1], rows[2]
    for i in range(1, len(x) - 1):
        left, right = x[i] - x[i - 1], x[i + 1] - x[i]
        move = drift[i] * dt + (x[i] - origin[i])
        variance = max(2 * half[i] * dt, max(move * right, -move * left))
        scale = 1 / (left * right * (left + right))
        below[i] = (variance - move * right) * right * scale
        above[i] = (variance + move * left) * left * scale
    below[0] = above[-1] = 0
    above[0] = max(drift[0] * dt + (x[0] - origin[0]), 0) / (x[1] - x[0])
    below[-1] = max(-drift[-1] * dt - (x[-1] - origin[-1]), 0) / (x[-1] - x[-2])
    for i in range(len(x)):
        own[i] = 1 + rate[i] * dt + below[i] + above[i]


@numba.njit(cache=True, error_model="numpy")
def _obstacle(rows: Floats, source: Floats, reward: Floats, u: Floats, work: Floats) -> None:
    """Solves min(rows u - source, u - reward) = 0, by sweeps from either end in turn."""
    below, own, above = rows[0], rows[1], rows[2]
    n = len(u)
    for i in range(n):
        u[i] = max(source[i], reward[i])
    for sweep in range(_MOST_SWEEPS):
        if sweep % 2:
            _sweep(above[::-1], own[::-1], below[::-1], source[::-1], reward[::-1], u[::-1], work)
        else:
            _sweep(below, own, above, source, reward, u, work)
        wrong = 0
        for i in range(1, n - 1):
            excess = own[i] * u[i] - below[i] * u[i - 1] - above[i] * u[i + 1] - source[i]
            residual = min(excess, own[i] * (u[i] - reward[i]))
            wrong += abs(residual) > own[i] * (_ROUNDING * u[i] + _NEGLIGIBLE**0.5)
        if not wrong:
            return
    raise ArithmeticError("A stage's obstacle problem did not converge.")


@numba.njit(cache=True, error_model="numpy")
def _sweep(
    behind: Floats,
    own: Floats,
    ahead: Floats,
    source: Floats,
    reward: Floats,
    u: Floats,
    work: Floats,
) -> None:
    """Improves the policy of stopping where u is the reward. Elimination frees the nodes at which
    going on is better, and substitution stops at those where it is worse."""
    n, offsets, slopes = len(u), work[0], work[1]
    offset = slope = 0.0
    for i in range(n):
        pivot, known = own[i] - behind[i] * slope, source[i] + behind[i] * offset + _NEGLIGIBLE
        if u[i] <= reward[i] and known + ahead[i] * u[min(i + 1, n - 1)] <= pivot * reward[i]:
            offset, slope = reward[i], 0.0
        else:
            offset, slope = known / pivot, ahead[i] / pivot
        offsets[i], slopes[i] = offset, slope
    value = 0.0
    for i in range(n - 1, -1, -1):
        value = u[i] = max(offsets[i] + slopes[i] * value, reward[i])
