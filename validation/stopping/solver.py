"""Finite differences for stopping one diffusion. It shares no code with wienerwalk.

The mesh covers only where a path from the spot can be at each time, so it widens like √t and
travels with the drift. That is what keeps a tiny vol accurate: the equation on the mesh has little
drift left, and a thin layer against the drift is within reach only early, while the mesh is narrow.
A node is pulled onto the spot and onto each strike and barrier, so the holder can stop at a touch.

A dividend moves the mesh with the price. The values are read across it by interpolation, and the
mesh before it also has a node on each price that drops onto a strike, a barrier or 0.

Three meshes, each twice as fine in time and space, give the error.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from validation.stopping.scheme import NEGLIGIBLE, STAGE, lay_meshes, march
from validation.stopping.terms import REACH, Contract, Floats, Market, Spread

_PAD = 0.15  # the mesh's width at time 0, as a share of that when the drift overtakes the noise
_NODES = 300  # on the coarsest mesh
# The coarsest mesh's steps: over the whole time, for each e-fold of its width, for each standard
# deviation that a level moves across it, and graded towards each date that leaves a kink or a jump.
_EVEN_STEPS, _WIDENING_STEPS, _CROSSING_STEPS, _GRADED_STEPS = 30, 12, 4, 50
_BLOCK = 16  # steps whose coefficients are worked out at once, and still fit in the cache
_SIDE = 1e-12  # a relative move that takes a value off a jump
_AIM = 1e-5  # a relative error above this earns one more mesh
_MARGIN = 3  # ragged meshes can agree by chance: the truth has lain 2.4 estimates away
_LEAST_ERROR = 1e-8  # relative: what the edges and rounding may cost on every mesh alike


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
    answer = answer._replace(
        value_error=_MARGIN * answer.value_error + nudged, ratio_error=_MARGIN * answer.ratio_error
    )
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
        self.drops = {drop.time: drop for drop in market.drops if drop.time <= contract.horizon}
        self.levels = [self._levels(paid) for paid in range(len(self.drops) + 1)]
        self.pad = _PAD * market.noisy_deviation(contract.horizon)
        dates = (contract.earliest,) if contract.dates is None else contract.dates
        self.dates = sorted({t for t in (*dates, contract.horizon) if t >= contract.earliest})
        # The times at which the value may jump.
        self.moments = sorted({*self.dates, *self.drops, *contract.changes} - {0.0})
        knots = [t for t in market.knots if t < contract.horizon]
        self.events = np.unique([0.0, *self.moments, *knots])
        self.times, self.effort = self._effort()

    def _levels(self, paid: int) -> Floats:
        """The coordinates that have a node after `paid` drops."""
        levels = [self.market.spot, *self.contract.levels]
        if paid < len(self.drops):
            for price in self.market.drops[paid].before(np.array([0, *self.contract.levels])):
                if price > 0 and not np.isclose(price, levels, rtol=_SIDE / 2, atol=0).any():
                    levels.append(price)
        return np.unique(self.market.coordinate(np.array(levels)))

    def _window(self, t: Floats, paid: Any) -> Spread:
        centre, deviation, low, high = self.market.spread_after(t, paid)
        low = np.maximum(centre - np.hypot(centre - low, REACH * self.pad), self.market.floor)
        high = centre + np.hypot(high - centre, REACH * self.pad)
        return Spread(centre, np.hypot(deviation, self.pad), low, high)

    def _effort(self) -> tuple[Floats, Floats]:
        """Times, and the number of the coarsest mesh's steps that is due by each."""
        horizon, close = self.contract.horizon, np.geomspace(1e-10, 1, 1000)
        periods = list(pairwise([0.0, *self.moments]))
        nearing = [b - (b - a) * close[:-1] for a, b in periods]
        even = np.linspace(0, horizon, 10_000)
        t = np.unique(np.concatenate([self.events, even, horizon * close, *nearing]))
        # Both ends of an interval are placed after the same drops: a drop itself takes no steps.
        paid = self.market.paid(t[:-1])
        early, late = self._window(t[:-1], paid), self._window(t[1:], paid)
        levels = self.levels[-1][:, None]
        places = [
            np.clip((levels - end.centre) / end.deviation, 1 - REACH, REACH - 1)
            for end in (early, late)
        ]
        steps = _EVEN_STEPS * np.diff(t) / horizon
        steps += _WIDENING_STEPS * np.abs(np.log(late.deviation / early.deviation))
        steps += _CROSSING_STEPS * np.abs(places[1] - places[0]).max(axis=0)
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

    def _reward(self, value: Floats, t: float) -> Any:
        """Just before `t`. Beyond a knock-out it is what a holder gets who stops at the touch."""
        contract = self.contract
        if not contract.knocks_in and (contract.lower, contract.upper) != (None, None):
            value = np.clip(value, *contract.barriers_before(t))
        return contract.reward(value)

    def _best_reward(self, x: Floats, t: float) -> Floats:
        """The greater of those just below and just above each node."""
        value = self.market.value(x)
        return np.maximum(*(self._reward(side, t) for side in _sides(value))) / self._unit(value)

    def _barriers(self, t: float) -> tuple[float, float]:
        """Their coordinates just before `t`."""
        sides = self.contract.barriers_before(t)
        lower, upper = (s if math.isinf(s) else float(self.market.coordinate(s)) for s in sides)
        return lower, upper

    def _coefficients(self, t: Floats, x: Floats, levels: Floats) -> Floats:
        """The `terms` of `march`, for falling times with no moment between them."""
        market, value, out = self.market, self.market.value(x), np.empty((5, *x.shape))
        drift, variance, rate = market.drift(t, value), market.vol(t, value) ** 2, market.rate(t)
        unit, latest = self._unit(value), float(t[0, 0])
        if market.logarithmic:
            share = value / unit
            drift, rate = drift + variance * (share - 1 / 2), rate - drift * share
        out[0], out[1], out[2] = drift, variance / 2, rate
        out[3], out[4] = self._reward(value, latest) / unit, self.contract.rebate / unit
        on_level = np.nonzero(np.isin(x, levels))
        out[3][on_level] = self._best_reward(x[on_level], latest)
        return out

    def _worth_before(self, t: float, value: Floats, held: Floats) -> Floats:
        """The worth in money of `value` just before `t`. `held` is that of where it goes next."""
        contract, worth = self.contract, held.copy()
        after = self.drops[t].after(value) if t in self.drops else value
        if t in self.dates or contract.free_before(t):
            worth[0] = np.maximum(worth[0], contract.reward(after))
        lower, upper = contract.barriers_at(t)
        touched = (after <= lower) | (value >= upper)  # a drop only lowers the price
        worth[-1, touched] = worth[0, touched] if contract.knocks_in else contract.rebate
        if contract.free_before(t):
            worth[0] = np.maximum(worth[0], contract.reward(value))
        return worth

    def _cross(self, t: float, x: Floats, values: Floats) -> tuple[Floats, Floats]:
        """The mesh and the values just before the moment `t`, from those just after it."""
        market, contract = self.market, self.contract
        after = value = market.value(x)
        if t in self.drops:
            paid, later = market.paid(t), x
            window = np.column_stack(self._window(np.array([t]), paid - 1))
            x = lay_meshes(window, self.levels[paid - 1], len(x))[0]
            value = market.value(x)
            after = np.clip(self.drops[t].after(value), after[0], after[-1])
            values = _interpolate(later, values, self.levels[paid], market.coordinate(after))
        held, unit = values * self._unit(after), self._unit(value)
        below, above = (self._worth_before(t, side, held) for side in _sides(value))
        # A node on a jump takes the mean over its cell, unless a barrier stays on it.
        gaps = np.diff(x)
        share = np.concatenate([[0], gaps[:-1] / (gaps[:-1] + gaps[1:]), [1]])
        worth, (lower, upper) = above + share * (below - above), self._barriers(t)
        touched = (x <= lower) | (x >= upper)
        worth[-1, touched] = worth[0, touched] if contract.knocks_in else contract.rebate
        return x, worth / unit

    def on_mesh(self, fineness: int) -> Floats:
        """The value and the ratio."""
        contract, times, nodes = self.contract, self._steps(fineness), _NODES * fineness + 1
        lengths, paid = -np.diff(times), self.market.paid(times)
        # Each step has two stages. The second reads its coefficients just inside the step.
        stages = np.column_stack([times[:-1] - STAGE * lengths, times[1:]]).ravel()
        inside = stages + _SIDE**0.5 * lengths.repeat(2)
        window = np.column_stack(self._window(np.append(times[0], stages), paid.repeat(2)[1:]))
        x = lay_meshes(window[:1], self.levels[-1], nodes)[0]
        # The contract in force; and for a knock-in, the one that still waits for the touch.
        values = np.zeros((1 + contract.knocks_in, nodes))
        moments = np.flatnonzero(np.isin(times, self.moments))
        cuts = np.unique([*range(0, len(lengths), _BLOCK), *moments, len(lengths)])
        for first, last in pairwise(cuts):
            t, levels = float(times[first]), self.levels[paid[last]]
            if first in moments:
                x, values = self._cross(t, x, values)
            meshes = lay_meshes(window[1 + 2 * first : 1 + 2 * last], levels, nodes)
            terms = self._coefficients(inside[2 * first : 2 * last, None], meshes, levels)
            free = contract.free_before(t)
            if free:
                values[0] = np.maximum(values[0], self._best_reward(x, t))
            march(values, x, meshes, terms, lengths[first:last], *self._barriers(t), free)
            x = meshes[-1]
        if 0 in self.dates:
            values[0] = np.maximum(values[0], self._best_reward(x, float(times[-2])))
        spot = int(np.searchsorted(x, self.start))
        near = self.market.value(x[spot - 1 : spot + 2])
        worth = values[-1, spot - 1 : spot + 2] * self._unit(near)
        return np.array([worth[1], np.gradient(worth, near)[1]])


def _sides(value: Floats) -> tuple[Floats, Floats]:
    """Just below and just above."""
    nudge = _SIDE * np.abs(value) + NEGLIGIBLE
    return value - nudge, value + nudge


def _interpolate(x: Floats, values: Floats, levels: Floats, at: Floats) -> Floats:
    """Cubics that neither overshoot nor reach across a level, where the values may bend."""
    ends = np.unique([0, *np.flatnonzero(np.isin(x, levels)), len(x) - 1])
    pieces, out = np.searchsorted(x[ends[1:-1]], at), np.empty((len(values), len(at)))
    for piece in np.unique(pieces):
        nodes, within = slice(ends[piece], ends[piece + 1] + 1), pieces == piece
        out[:, within] = PchipInterpolator(x[nodes], values[:, nodes], axis=1)(at[within])
    return out
