"""Fused steps of running statistics, which account for what a path does between its nodes.

There a coordinate is a Brownian bridge with the step's volatility, which on the skeleton has also
kept B within the band. A bridge from y0 to y1 passes the height y with a chance that depends only
on the *clearance* (y - y0)(y - y1) / vol².
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core import watchers
from .._core.lanes import Stage
from .operations import Fused, Step

# Rough nanoseconds: the series for a band, and for two barriers, are summed one path at a time.
_ON_GRID_COST, _IN_BAND_COST, _TWO_BARRIERS_COST = 2.0, 15.0, 60.0
_FAR = 10  # standard deviations, which a bridge passes with a chance of exp(-200)
_TERMS = np.arange(1, 9)[:, None]  # of either series, which reach rounding error within five


@dataclass(frozen=True)
class Integral(Fused):
    """The integral of x over time, and the last x, by the trapezoidal rule.

    An exit encloses a sixth of its rectangle on average, not half, so it is corrected by the noise
    in x. That is vol ΔB, times x if x is an `exponential`. The inputs are x, and the vol unless it
    is the constant `flat_vol`.
    """

    flat_vol: float | None
    exponential: bool
    width, cost = 2, 0.5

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

    The inputs are x before and after the step, its vol, and the uniform that picks its overshoot.
    """

    sign: float
    on_grid: bool

    @property
    def cost(self) -> float:
        return _ON_GRID_COST if self.on_grid else _IN_BAND_COST

    def stage(self, out: int, rows: list[int]) -> Stage:
        last, x, vol, uniform = rows
        return watchers.Extreme(out, last, x, vol, uniform, self.sign)

    def twin(self, step: Step, *inputs: Any) -> Any:
        record, last, x, vol, uniform = inputs
        record, last, x = (self.sign * each for each in (record, last, x))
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


@dataclass(frozen=True)
class Barrier(Fused):
    """The chance, given the nodes, that x has stayed strictly between `low` and `high`.

    The inputs are x before and after the step, and its vol. With two more, the uniforms of the
    running minimum and maximum, it is instead 0 or 1, in agreement with those.
    """

    low: float
    high: float
    on_grid: bool

    @property
    def cost(self) -> float:
        if not self.on_grid:
            return _IN_BAND_COST
        return _TWO_BARRIERS_COST if math.isfinite(self.high - self.low) else _ON_GRID_COST

    def stage(self, out: int, rows: list[int]) -> Stage:
        last, x, vol, *uniforms = rows
        return watchers.Barrier(out, last, x, vol, uniforms, self.low, self.high)

    def twin(self, step: Step, *inputs: Any) -> Any:
        alive, last, x, vol, *uniforms = inputs
        between = (self.low < x) & (x < self.high)
        if step.mesh == 0:
            return alive * between
        mesh, dt = step.mesh, step.length
        end = (x - last) / abs(vol) if mesh == math.inf else np.sign(vol) * step.increments[0]
        end = _inside(end, mesh)
        low = np.maximum(-_height((self.low - last) * (self.low - x) / vol**2, -end), -mesh)
        high = np.minimum(_height((self.high - last) * (self.high - x) / vol**2, end), mesh)
        band = _stays(-mesh, mesh, end, dt)
        survives = _stays(low, high, end, dt) / band
        if uniforms:
            below_high = _stays(-mesh, high, end, dt) / band
            survives = (uniforms[1] < below_high) & (uniforms[0] * below_high < survives)
        return np.where(between & (alive > 0), alive * np.where(vol == 0, 1, survives), 0)


def _height(clearance: Any, end: Any) -> Any:
    """The u for which u (u - end) is the clearance."""
    return (end + np.sqrt(np.maximum(end**2 + 4 * clearance, 0))) / 2


def _inside(end: Any, mesh: float) -> Any:
    """An exit is the limit of bridges that end just inside the band."""
    return np.clip(end, -mesh * (1 - watchers.EDGE), mesh * (1 - watchers.EDGE))


def _stays(low: Any, high: Any, end: Any, t: Any) -> Any:
    """The chance that a Brownian bridge from 0 to `end` over time t stays in (low, high).

    By images while the time is short, and else by the interval's modes.
    """
    far = abs(end) + _FAR * np.sqrt(t)
    low, high = np.maximum(low, -far), np.minimum(high, far)
    width, shifts = high - low, np.concatenate([-_TERMS, [[0]], _TERMS]) * (high - low)
    direct, mirrored = (np.exp(-2 * s * (s - end) / t) for s in (shifts, shifts + high))
    waves = _TERMS * math.pi / width
    modes = np.sin(-waves * low) * np.sin(waves * (end - low)) * np.exp(-(waves**2) * t / 2)
    by_modes = 2 / width * modes.sum(axis=0) * np.sqrt(2 * math.pi * t) * np.exp(end**2 / (2 * t))
    chance = np.where(3 * t > width**2, by_modes, (direct - mirrored).sum(axis=0))
    return np.where((low < np.minimum(0, end)) & (high > np.maximum(0, end)), chance, 0)


def _peak_in_band(known: Any, uniform: Any, end: Any, t: Any, mesh: float) -> Any:
    """The quantile of a step's peak in B, or `known` if that is higher.

    The root is found only as closely as the engine finds it, and by the same rule: regula falsi,
    halving the weight of an end that has stayed twice.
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
