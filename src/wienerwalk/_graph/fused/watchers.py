"""Brownian bridge corrections: what running statistics do between a path's nodes.

Between two nodes a coordinate is a Brownian bridge with the step's volatility. On a skeleton, the
bridge is also conditioned on B having stayed within its band. A bridge from y0 to y1 passes the
height y with a probability that depends only on the *clearance* c = (y - y0)(y - y1) / vol². On a
grid that probability is exp(-2 c / ΔT), and inverting it samples the bridge's extreme. See
Glasserman (2004), Monte Carlo Methods in Financial Engineering, section 6.4. Two barriers, or a
band, need the series in `_stays`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._core import barriers, watchers
from ..._core.engine import Stages
from ..._core.formulas import Primitive
from ..._core.lanes import Stage
from ..operations import Fused, Operation, Step

# Rough nanoseconds for one path's step on a grid, where one level has a closed form.
_ON_GRID_COST = 2.0
# Rough nanoseconds on a skeleton, where the band's series is summed one path at a time.
_IN_BAND_COST = 15.0
# Rough nanoseconds for two barriers on a grid, whose series is also summed one path at a time.
_TWO_BARRIERS_COST = 60.0
# Rough nanoseconds for a touch's interest, which only the paths near a barrier work out.
_INTEREST_COST = 20.0
# A level is brought in to this many standard deviations beyond a bridge's ends. The bridge passes
# it there with a probability of at most exp(-200).
_FAR_DEVIATIONS = 10
# The indices of the terms of either series in `_stays`. Both reach rounding error within five.
_TERMS = np.arange(1, 9)[:, None]


@dataclass(frozen=True)
class Integral(Fused):
    """The integral of x over time by the trapezoidal rule, with the last x in a second row.

    On a skeleton, a step that ends in an exit encloses a sixth of its rectangle on average, not
    half, so it is corrected by the noise in x. That noise is vol ΔB, times x if x is an
    `exponential`. The inputs are x, and the vol unless it is the constant `flat_vol`.
    """

    flat_vol: float | None
    exponential: bool
    width = 2
    cost = 0.5

    def stage(self, out: int, rows: list[int]) -> Stage:
        x, vol = rows if self.flat_vol is None else (rows[0], -1)
        return watchers.Integral(out, x, vol, self.flat_vol or 0.0, self.exponential)

    def twin(self, step: Step, *inputs: Any) -> Any:
        (total, last), x, *others = inputs
        vol = others[0] if self.flat_vol is None else self.flat_vol
        height = (last + x) / 2
        if 0 < step.mesh < math.inf:
            noise = vol * step.increments[0] * (last if self.exponential else 1)
            height = height - (1 - step.arrived) * noise / 3
        return np.stack(np.broadcast_arrays(total + step.length * height, x))


@dataclass(frozen=True)
class Extreme(Fused):
    """The running maximum (sign 1) or minimum (sign -1).

    The inputs are x before the step, at its end and after any drop there; its vol; and the uniform
    that picks its overshoot. With a window, only the intervals flagged in `watched` count, and a
    step that begins before the time `opens` sets the record to where it ends.
    """

    sign: float
    on_grid: bool
    watched: bytes = b""
    opens: float = 0.0

    @property
    def cost(self) -> float:
        return _ON_GRID_COST if self.on_grid else _IN_BAND_COST

    def stage(self, out: int, rows: list[int]) -> Stage:
        last, x, after, vol, uniform = rows
        window = (self.watched, self.opens)
        return watchers.Extreme(out, last, x, after, vol, uniform, self.sign, *window)

    def twin(self, step: Step, *inputs: Any) -> Any:
        record, last, x, after, vol, uniform = inputs
        further = np.maximum if self.sign > 0 else np.minimum
        new = further(self._bridged(step, record, last, x, vol, uniform), after)
        if self.watched:
            new = np.where(np.frombuffer(self.watched, np.bool_)[step.interval], new, record)
        return np.where(step.time - step.length < self.opens, after, new) if self.opens else new

    def _bridged(self, step: Step, record: Any, last: Any, x: Any, vol: Any, uniform: Any) -> Any:
        """Return the new record, with the step's extreme sampled at the quantile `uniform`."""
        record, last, x = (self.sign * value for value in (record, last, x))
        record = np.maximum(record, x)
        if step.mesh == 0:
            return self.sign * record
        if step.mesh == math.inf:
            clearance = -step.length / 2 * np.log(1 - uniform)
        else:
            end = _inside(self.sign * np.sign(vol) * step.increments[0], step.mesh)
            known = _height((record - last) * (record - x) / vol**2, end)
            peak = _peak_in_band(known, uniform, end, step.length, step.mesh)
            clearance = np.where(peak > known, peak * (peak - end), 0)
        return self.sign * np.maximum(record, last + _height(vol**2 * clearance, x - last))


class Levels(NamedTuple):
    """The lower and upper barriers: one pair for all time, or one for each interval between dates.

    A barrier that is not watched is infinite.
    """

    lows: tuple[float, ...]
    highs: tuple[float, ...]

    @classmethod
    def of(cls, lows: Floats, highs: Floats) -> Levels:
        steady = (lows == lows[0]).all() and (highs == highs[0]).all()
        return cls(*(tuple(edges[: 1 if steady else None].tolist()) for edges in (lows, highs)))

    def during(self, interval: Any) -> Floats:
        """Return the lower and the upper barrier in this interval."""
        return np.asarray(np.array(self).take(interval, axis=1, mode="clip"))

    def on_reaching(self, date: Any) -> Floats:
        """Return the barriers at a date itself: the tighter of those just before and after it."""
        (low, high), (next_low, next_high) = self.during(date), self.during(date + 1)
        return np.stack([np.maximum(low, next_low), np.minimum(high, next_high)])


@dataclass(frozen=True)
class Barrier(Fused):
    """The probability, given the nodes, that x has stayed strictly between the `levels`.

    The inputs are x before the step, at its end and after any dividend there; and its vol. Two more
    inputs may follow: the uniforms that sample the running minimum and maximum. The result is then
    0 or 1, in agreement with those extremes.
    """

    levels: Levels
    on_grid: bool

    @property
    def cost(self) -> float:
        if not self.on_grid:
            return _IN_BAND_COST
        return _TWO_BARRIERS_COST if np.isfinite(self.levels).all(axis=0).any() else _ON_GRID_COST

    def stage(self, out: int, rows: list[int]) -> Stage:
        (last, x, after, vol, *uniforms), (lows, highs) = rows, np.array(self.levels)
        return barriers.Barrier(out, last, x, after, vol, uniforms, lows, highs)

    def twin(self, step: Step, *inputs: Any) -> Any:
        alive, last, x, after, vol, *uniforms = inputs
        low, high = self.levels.during(step.interval)
        last_low, last_high = self.levels.on_reaching(step.interval)
        between = (low < x) & (x < high)
        between &= (step.arrived == 0) | (last_low < after) & (after < last_high)
        if step.mesh == 0:
            return alive * between
        mesh, dt, end = step.mesh, step.length, _move(step, last, x, vol)
        low, high = _heights(low, high, last, x, vol, end, mesh)
        band = _stays(-mesh, mesh, end, dt)
        survives = _stays(low, high, end, dt) / band
        if uniforms:
            below_high = _stays(-mesh, high, end, dt) / band
            survives = (uniforms[1] < below_high) & (uniforms[0] * below_high < survives)
        return np.where(between & (alive > 0), alive * np.where(vol == 0, 1, survives), 0)


@dataclass(frozen=True)
class Survival(Operation):
    """The probability of surviving one step: the factor by which it multiplies a `Barrier`."""

    barrier: Barrier
    in_step = True

    @property
    def cost(self) -> float:
        return self.barrier.cost

    def stage(self, out: int, rows: list[int]) -> Stage:
        return Stages([Primitive("fill", out, [], 1.0, 0.0), self.barrier.stage(out, rows)])

    def twin(self, step: Step, *inputs: Any) -> Any:
        return self.barrier.twin(step, np.ones_like(step.length), *inputs)


@dataclass(frozen=True)
class Interest(Operation):
    """An unbiased estimate of the interest that 1, paid at a touch, earns by the step's end.

    The inputs are x before the step and at its end, its vol, the probability that there was no
    touch before, the rate, and three uniforms. `_core/barriers.pyx` explains the method.
    """

    levels: Levels
    UNIFORMS = (2, 3, 4)
    in_step = True
    cost = _INTEREST_COST

    def stage(self, out: int, rows: list[int]) -> Stage:
        (last, x, vol, alive, rate, *uniforms), (lows, highs) = rows, np.array(self.levels)
        return barriers.Interest(out, last, x, vol, alive, rate, uniforms, lows, highs)

    def twin(self, step: Step, *inputs: Any) -> Any:
        last, x, vol, alive, rate, share, radius, angle = inputs
        mesh, dt, (low, high) = step.mesh, step.length, self.levels.during(step.interval)
        if mesh == 0:
            return np.zeros_like(dt)
        s, end = share * dt, _move(step, last, x, vol)
        stray = np.sqrt(-2 * s * (1 - share) * np.log(radius)) * np.cos(2 * math.pi * angle)
        then, y = last + share * (x - last) + abs(vol) * stray, share * end + stray
        between = (low < then) & (then < high)
        below, above = _heights(low, high, last, then, vol, y, mesh)
        touched = _stays(-mesh, mesh, y, s) - np.where(between, _stays(below, above, y, s), 0)
        touched *= _stays(-mesh - y, mesh - y, end - y, dt - s) / _stays(-mesh, mesh, end, dt)
        touched = np.where(vol == 0, ~between, touched)
        return np.where(alive > 0, alive * touched * rate * dt * np.exp(rate * (dt - s)), 0)


def _move(step: Step, last: Any, x: Any, vol: Any) -> Any:
    """Return the step's move in units of B, signed so that a positive move raises x."""
    move = (x - last) / abs(vol) if step.mesh == math.inf else np.sign(vol) * step.increments[0]
    return _inside(move, step.mesh)


def _heights(low: Any, high: Any, last: Any, x: Any, vol: Any, end: Any, mesh: float) -> Any:
    """Return two levels in units of B, cut to the band, for a bridge that ends between them."""
    below = np.maximum(-_height((low - last) * (low - x) / vol**2, -end), -mesh)
    return below, np.minimum(_height((high - last) * (high - x) / vol**2, end), mesh)


def _height(clearance: Any, end: Any) -> Any:
    """Return the larger root u of u (u - end) = clearance."""
    return (end + np.sqrt(np.maximum(end**2 + 4 * clearance, 0))) / 2


def _inside(end: Any, mesh: float) -> Any:
    """Clip a move to just inside the band. An exit is the limit of bridges that end there."""
    return np.clip(end, -mesh * (1 - watchers.EDGE), mesh * (1 - watchers.EDGE))


def _stays(low: Any, high: Any, end: Any, t: Any) -> Any:
    """Return the probability that a Brownian bridge from 0 to `end` stays in (low, high).

    The bridge lasts the time t. The method of images serves while that is short, and otherwise the
    interval's eigenfunction expansion does.
    """
    far = abs(end) + _FAR_DEVIATIONS * np.sqrt(t)
    low, high = np.maximum(low, -far), np.minimum(high, far)
    width, shifts = high - low, np.concatenate([-_TERMS, [[0]], _TERMS]) * (high - low)
    direct, mirrored = (np.exp(-2 * s * (s - end) / t) for s in (shifts, shifts + high))
    waves = _TERMS * math.pi / width
    modes = np.sin(-waves * low) * np.sin(waves * (end - low)) * np.exp(-(waves**2) * t / 2)
    by_modes = 2 / width * modes.sum(axis=0) * np.sqrt(2 * math.pi * t) * np.exp(end**2 / (2 * t))
    chance = np.where(3 * t > width**2, by_modes, (direct - mirrored).sum(axis=0))
    return np.where((low < np.minimum(0, end)) & (high > np.maximum(0, end)), chance, 0)


def _peak_in_band(known: Any, uniform: Any, end: Any, t: Any, mesh: float) -> Any:
    """Return the quantile `uniform` of a step's maximum of B, or `known` if that is higher.

    The root is found only as closely as the engine finds it, and by the same rule. That is the
    Illinois method: regula falsi, halving the weight of an end that has stayed twice.
    """
    whole = _stays(-mesh, mesh, end, t)
    low, high, target = known, np.full_like(known, mesh), uniform * whole
    under, over = _stays(-mesh, low, end, t) - target, whole - target
    peak, side = known, np.zeros_like(known)
    going = (under < 0) & (known < mesh * (1 - watchers.NO_ROOM))
    for _ in range(watchers.MOST_ROUNDS):
        if not going.any():
            break
        peak = np.where(going, (low * over - high * under) / (over - under), peak)
        miss = _stays(-mesh, peak, end, t) - target
        going &= abs(miss) >= watchers.QUANTILE_ERROR * whole
        short, kept = miss < 0, np.where(side == np.sign(miss), 0.5, 1)
        low, under = np.where(short, peak, low), np.where(short, miss, kept * under)
        high, over = np.where(short, high, peak), np.where(short, kept * over, miss)
        side = np.sign(miss)
    return peak
