"""Calibrates a local vol to a surface of implied vols.

With strikes K and call prices C in units of the forward, Dupire's (1994) forward equation is

    ∂C/∂T = ½ vol(T, K)² K² ∂²C/∂K².

Solving it for the vol is Dupire's formula, which turns each kink of an interpolated surface into a
spike, or into a negative variance. So each row of the local vol, which holds for one span of time,
is instead the smoothest whose prices by that equation match. The rows are fitted in order of time,
by Gauss–Newton least squares with a penalty on roughness (Tikhonov regularisation).

Prices are undiscounted time values. A *deviation* is the log price's standard deviation, vol √t,
and a *miss* is an error in implied vol.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._base.checks import Floats
from .._base.curves import Surface
from . import quotes
from .quotes import AIM, POINT, Market, VolSlice

_ENOUGH = 0.07 * POINT  # a fit that cannot reach its aim settles for this
_WEEK = 6.5 / 365  # before it, and before the first pillar, a surface is only its own extrapolation
_ENDLESS = 30.0  # years for which a formula with no pillars is held to the tolerance

# Meshes are even in arcsinh(log strike / a day's deviation), which suits every expiry alike.
_STRIKE_MESH = 0.025  # the spacing of the strikes on which the equation is solved
_SPOT_MESH = 0.05  # the spacing of the spots at which the local vol is tabulated
_MARGIN = 3.0  # in log strike, by which both meshes pass the widest strike that is read
_KNOTS = 10  # a row has up to this many knots per deviation
_FINE_KNOTS = 30  # or this many, where a kink in the smile needs more
_GROWTH = 2.0  # a row's end time over its start time, before any splitting
_LEAST_GROWTH = 1.12  # a row whose ratio is no more than this is not split
_HASTY_GROWTH = 1.4  # the same limit past the quotes, or after a hopeless miss
_HOPELESS_MISS = 0.5 * POINT  # once the fit has missed by this, later rows get less effort
_RELATIVE_STEP = 0.04  # a time step, as a share of the time so far
_FIRST_STEPS = 32  # the time steps from 0 to the first expiry
_JACOBIAN_STRIDE = 4  # derivatives need less accuracy than prices, so take steps this much longer
_GAMMA = 1 - math.sqrt(0.5)  # the implicit weight of TR-BDF2, which damps the payoff's kink

_STIFFNESSES = (10.0, 1.0, 0.1, 1e-2, 1e-3)  # penalties on a row's bends, tried in turn
_TENSION = 0.1  # the relative penalty on its slopes, which levels it where no price says more
_WORTHWHILE = 0.85  # a looser penalty must cut the worst miss to this share
_TAIL_WEIGHT = 0.2  # the weight of a price just out of reach, beside 1 for one within it
_ITERATIONS = 12  # the most Gauss–Newton steps in one descent
_BACKTRACKS = 5  # the most tries at one step, each a third as long as the last
_SETTLED_GAIN = 0.03  # a descent ends once a step gains only this share of the cost
# A row that starts from local vols near 0 has no prices to descend on, and misses by more than
# this. It then starts again from the implied vol.
_LOST_MISS = 10 * POINT
_CEILING = 4.0  # on a local vol, over the largest implied one: more gives tails too fat to sample


_Smiles = list[VolSlice]


class Miss(NamedTuple):
    """An error in implied vol, with the words for its expiry and strike."""

    size: float = 0.0
    place: str = ""


def _mesh(scale: float, spacing: float) -> Floats:
    """Return shares of the forward that are even in arcsinh(log share / scale), about 1."""
    half = math.ceil(math.asinh((quotes.WIDEST + _MARGIN) / scale) / spacing)
    return np.asarray(np.exp(scale * np.sinh(spacing * np.arange(-half, half + 1))))


class _Equation:
    """Dupire's forward equation for time values, by finite differences on a mesh of strikes.

    The local vol is tabulated at its `spots`.
    """

    def __init__(self, market: Market, scale: float) -> None:
        edges = _mesh(scale, _STRIKE_MESH)
        self.market, self.strikes = market, edges[1:-1]
        self.spots = market.forwards[0] * _mesh(2 * scale, _SPOT_MESH)
        gaps, money = np.diff(edges), len(self.strikes) // 2
        weights = self.strikes**2 / (gaps[:-1] + gaps[1:])
        self.below, self.above = weights / gaps[:-1], weights / gaps[1:]
        self.centre = self.below + self.above
        self.initial: Floats = np.zeros(len(self.strikes))
        self.kink = np.zeros(len(self.strikes))
        self.kink[money] = weights[money]

    def curvature(self, prices: Floats) -> Floats:
        """Return K²/2 times the call's second derivative in the strike."""
        result: Floats = self.kink - self.centre * prices
        result[1:] += self.below[1:] * prices[:-1]
        result[:-1] += self.above[:-1] * prices[1:]
        return result

    def solve(self, variances: Floats, known: Floats) -> Floats:
        """Take one implicit Euler step from `known`, over which these variances accrue."""
        below, above = -variances[1:] * self.below[1:], -variances[:-1] * self.above[:-1]
        return np.asarray(lapack.dgtsv(below, 1 + variances * self.centre, above, known)[3])

    def step(self, prices: Floats, variances: Floats) -> Floats:
        """Take one TR-BDF2 step from `prices`, over which these variances accrue."""
        share = _GAMMA * variances
        source = share * self.kink
        inner = 2 * self.solve(share, prices + source) - prices
        return self.solve(share, prices + (inner - prices) / (4 * _GAMMA * (1 - _GAMMA)) + source)

    def steps(self, start: float, end: float) -> list[tuple[float, Floats]]:
        """Return each time step's length, and the spots that the strikes stand for midway."""
        if start:
            count = max(math.ceil(math.log(end / start) / _RELATIVE_STEP), 2)
            times = np.geomspace(start, end, count + 1)
        else:
            times = end * np.linspace(0, 1, _FIRST_STEPS + 1) ** 2
        middles = (times[:-1] + times[1:]) / 2
        forwards = np.interp(middles, self.market.times, self.market.forwards)
        return [(dt, f * self.strikes) for dt, f in zip(np.diff(times), forwards, strict=True)]


class _Target:
    """A smile to be matched, which compares prices on the mesh with its own, in implied vol."""

    def __init__(self, equation: _Equation, smile: VolSlice) -> None:
        strikes = np.exp(smile.logs)
        self.smile, self.prices = smile, smile.prices()
        self.scale = self.prices / smile.vegas()
        self.nodes = np.searchsorted(equation.strikes, strikes)[:, None] + np.arange(-2, 2)
        x = equation.strikes[self.nodes]
        self.weights = np.ones(x.shape)  # Lagrange's cubic, through calls, which have no kink
        for i in range(4):
            for j in set(range(4)) - {i}:
                self.weights[:, i] *= (strikes - x[:, j]) / (x[:, i] - x[:, j])
        side = np.where(strikes < 1, -1, 1)[:, None]
        self.offset = (self.weights * np.maximum(side * (1 - x), 0)).sum(1)

    def _values(self, prices: Floats) -> Floats:
        values = (self.weights * prices[self.nodes]).sum(1) + self.offset
        return np.asarray(np.maximum(values, quotes.TINY))

    def misses(self, prices: Floats) -> Floats:
        """Return the errors in implied vol, to first order.

        Taking the prices' logarithms keeps the errors near to linear far from the money.
        """
        return np.asarray(np.log(self._values(prices) / self.prices) * self.scale)

    def slopes(self, prices: Floats, derivatives: Floats) -> Floats:
        """Return the Jacobian of the misses, given that of the prices on the mesh."""
        moves = np.einsum("ij,ijk->ik", self.weights, derivatives[self.nodes])
        values = np.maximum(self._values(prices), 1e-30)
        return np.asarray(moves * (self.scale / values)[:, None])


class _Row:
    """The fit of one row, from the prices at its start to the slices within it."""

    def __init__(
        self, equation: _Equation, start: float, prices: Floats, smiles: _Smiles, density: float
    ) -> None:
        self.equation, self.prices, self.smiles = equation, prices, smiles
        self.targets = [_Target(equation, smile) for smile in smiles]
        self.legs = [equation.steps(*span) for span in pairwise([start, *(s.time for s in smiles)])]
        self.ceiling = math.log(_CEILING * max(smile.vols.max() for smile in smiles))
        last, spots = smiles[-1], equation.spots
        places = np.log(spots / equation.market.forwards[last.expiry]) / last.deviation
        low, high = last.logs[[0, -1]] / last.deviation + [-0.5, 0.5]
        knots = [max(int(places.searchsorted(low)) - 1, 0)]
        for k in range(knots[0] + 1, min(int(places.searchsorted(high)) + 1, len(spots))):
            if (places[k] - places[knots[-1]]) * density >= max(abs(places[k]) / 2, 1):
                knots.append(k)
        self.spots = spots[knots]
        gaps = np.diff(places[knots])[:, None]
        slopes = np.diff(np.eye(len(knots)), axis=0) / gaps
        bends = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)
        self.roughness = _gram(bends) + _TENSION * _gram(slopes * np.sqrt(gaps))
        spans = [np.diff(s.logs, prepend=s.logs[0] - s.deviation / 8) / s.deviation for s in smiles]
        distances = np.concatenate([s.distances for s in smiles])
        reaches = np.concatenate([equation.market.reaches(s) for s in smiles])
        self.near = distances <= reaches
        self.weights = np.sqrt(np.concatenate(spans).clip(1 / 32)) / quotes.STRAIGHT
        self.weights *= np.where(self.near, 1, _TAIL_WEIGHT * np.exp(reaches - distances))

    def evolve(self, logs: Floats) -> tuple[list[list[Floats]], Floats]:
        """Return the prices after each step of each leg, and the misses, for these log vols."""
        vols, prices, path = np.exp(logs), self.prices, []
        for leg in self.legs:
            path.append([
                prices := self.equation.step(prices, dt * np.interp(spots, self.spots, vols) ** 2)
                for dt, spots in leg
            ])  # fmt: skip
        misses = [t.misses(leg[-1]) for t, leg in zip(self.targets, path, strict=True)]
        return path, np.concatenate(misses)

    def jacobian(self, logs: Floats, path: list[list[Floats]]) -> Floats:
        """Return the derivatives of the misses in the log vols.

        They take long implicit steps, each with the variances that make it land on the `path`.
        """
        vols, count, rows = np.exp(logs), len(logs), np.arange(len(self.prices))
        derivatives: Floats = np.zeros((len(rows), count), order="F")
        before, blocks = self.prices, []
        for target, leg, prices in zip(self.targets, self.legs, path, strict=True):
            for first in range(0, len(leg), _JACOBIAN_STRIDE):
                steps = leg[first : first + _JACOBIAN_STRIDE]
                after, spots = prices[first + len(steps) - 1], steps[len(steps) // 2][1]
                local = np.interp(spots, self.spots, vols)
                place = np.interp(spots, self.spots, np.arange(count))
                left = np.minimum(place.astype(int), count - 2)
                source = 2 * (after - before) / local
                derivatives[rows, left] += source * (left + 1 - place) * vols[left]
                derivatives[rows, left + 1] += source * (place - left) * vols[left + 1]
                most = 2 * sum(dt for dt, _ in steps) * local**2
                variances = (after - before) / np.maximum(self.equation.curvature(after), 1e-30)
                before = after
                derivatives = self.equation.solve(variances.clip(0, most), derivatives)
            blocks.append(target.slopes(before, derivatives))
        return np.concatenate(blocks)

    def descend(self, logs: Floats, emphasis: Floats, stiffness: float) -> tuple[Floats, ...]:
        """Run Gauss–Newton. Return the log vols, the last prices and the sizes of the misses."""
        penalty, weights = stiffness * self.roughness, emphasis * self.weights

        def cost(logs: Floats, misses: Floats) -> float:
            return float(((weights * misses) ** 2).sum() + np.einsum("i,ij,j", logs, penalty, logs))

        path, misses = self.evolve(logs)
        for _ in range(_ITERATIONS):
            slopes = self.jacobian(logs, path) * weights[:, None]
            gradient = np.einsum("ij,i", slopes, weights * misses) + (penalty * logs).sum(1)
            move = -_solve(_gram(slopes) + penalty, gradient)
            move, before = move / max(1, np.abs(move).max()), cost(logs, misses)
            for _ in range(_BACKTRACKS):
                trial = np.clip(logs + move, math.log(quotes.LEAST_VOL), self.ceiling)
                outcome = self.evolve(trial)
                if (after := cost(trial, outcome[1])) < before:
                    break
                move /= 3
            else:
                break
            logs, (path, misses) = trial, outcome
            if before - after < _SETTLED_GAIN * (before + 1):
                break
        return logs, path[-1][-1], np.abs(misses) * self.near

    def fit(self, guess: Floats, patient: bool) -> Floats:
        """Return the vols of the stiffest row that is close, and set `end` and `misses`.

        Unless `patient`, it stops as soon as a looser penalty does not pay.
        """
        logs, emphasis = np.minimum(np.log(guess), self.ceiling), np.ones(len(self.weights))
        kept, least = logs, math.inf
        for stiffness in _STIFFNESSES:
            logs, end, misses = self.descend(logs, emphasis, stiffness)
            if least == math.inf or misses.max() <= _WORTHWHILE * least:
                kept, least, self.end, self.misses = logs, misses.max(), end, misses
            elif not patient:
                break
            if least <= (_ENOUGH if patient else AIM):
                break
            emphasis = emphasis * np.sqrt(np.clip(2 * misses / AIM, 1, 4))
        return np.exp(kept)

    def worst_miss(self, first: int) -> Miss:
        """Return the worst miss of the smiles from the expiry `first` on."""
        ends = np.cumsum([len(smile.logs) for smile in self.smiles])
        parts = zip(self.smiles, np.split(self.misses, ends[:-1]), strict=True)
        misses = (_worst(self.equation.market, s, sizes) for s, sizes in parts if s.expiry >= first)
        return max(misses, default=Miss())


def _worst(market: Market, smile: VolSlice, sizes: Floats) -> Miss:
    """Return the worst of a smile's misses, given the size of that at each strike."""
    return Miss(sizes.max(), market.place(smile.expiry, smile.logs[sizes.argmax()]))


def _gram(matrix: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ik->jk", matrix, matrix))  # without BLAS, and so its threads


def _solve(matrix: Floats, known: Floats) -> Floats:
    """Solve a positive definite system, with a faint ridge.

    It uses LAPACK's packed routine, which takes one column at a time.
    """
    ridged = matrix + 1e-10 * matrix.diagonal().max() * np.eye(len(known))
    packed = ridged[np.tril_indices(len(known))]
    return np.asarray(lapack.dppsv(len(known), packed, known[:, None])[0][:, 0])


class SmileFit:
    """The local vol `surface` that reprices a market, with its `worst` miss.

    Making one raises ValueError if the market has arbitrage.
    """

    def __init__(self, market: Market) -> None:
        self._market, times = market, market.times
        self._slices: dict[int, VolSlice] = {}
        self._checked: _Smiles = []
        final = len(times) - 1
        ends, kinks = quotes.find_pillars(market, market.last or final)
        endless = min(int(times.searchsorted(_ENDLESS)), final)
        self._last = market.last or max(kinks, default=endless)
        self._first = min(int(times.searchsorted(_WEEK)), self._last, *kinks)
        # The pillars go first, so that an error names the quote and not a time on the way to it.
        self._pillars = sorted({self._first, self._last, *(k for k in kinks if k < self._last)})
        self._bends = ends if market.is_table else []
        try:
            for expiry in (*kinks, self._last, *self._bends, self._first):
                if expiry <= self._last:
                    self._slice(expiry)
        except quotes.Unusable:
            for expiry in (*kinks, self._last):
                quotes.refuse_percentages(market, expiry)
            raise

        first = self._slice(self._first)
        scale = first.deviation * math.sqrt(times[1] / first.time)
        self._equation = _Equation(market, scale)
        self.worst = Miss()
        self.surface = self._march()
        if self.worst.size > _LOST_MISS:
            quotes.refuse_percentages(market, self._last)

    def _slice(self, expiry: int) -> VolSlice:
        """Return an expiry's smile, which is checked for arbitrage when it is first read."""
        if expiry not in self._slices:
            smile = quotes.read_slice(self._market, expiry)
            if expiry >= self._first:
                near = quotes.quoted_part(self._market, smile)
                for other in self._checked:
                    early, late = (other, near) if other.expiry < expiry else (near, other)
                    quotes.refuse_calendar(self._market, early, late)
                quotes.refuse_butterfly(self._market, near)
                self._checked.append(near)
            self._slices[expiry] = smile
        return self._slices[expiry]

    def _march(self) -> Surface:
        """Fit the rows in order of time, and split any that misses by too much."""
        times, spots = self._market.times, self._equation.spots
        pending = sorted({*self._pillars, len(times) - 1}, reverse=True)
        start, prices = 0, self._equation.initial
        first = self._slice(self._first)
        vols = np.full(len(spots), first.deviation / math.sqrt(first.time))
        ends, rows, low, high = [], [], math.inf, 0.0
        growth = _GROWTH
        while pending:
            end = pending[-1]
            if start and end > growth * start + 1:
                pieces = math.ceil(math.log(end / start, growth))
                pending.append(max(round(start * (end / start) ** (1 / pieces)), start + 1))
                continue
            shares = (1 / 6, 1 / 2, 1) if start else (1 / 7, 2 / 7, 4 / 7, 1)
            within = {start + max(round(share * (end - start)), 1) for share in shares}
            within |= {expiry for expiry in self._bends if start < expiry < end}
            try:
                smiles = [self._slice(expiry) for expiry in sorted(within)]
            except quotes.Unusable:
                if end <= self._last:
                    raise
                break
            # Bends in time call for a shorter row, and kinks in strike for finer knots.
            hasty = end > self._last or self.worst.size > _HOPELESS_MISS
            splits = end > max(start + 1, start * (_HASTY_GROWTH if hasty else _LEAST_GROWTH))
            for density in (_KNOTS, _FINE_KNOTS):
                row = _Row(self._equation, times[start], prices, smiles, density)
                fitted = row.fit(np.interp(row.spots, spots, vols), density == _FINE_KNOTS)
                if row.misses.max() > _LOST_MISS:
                    implied = smiles[-1].deviation / math.sqrt(smiles[-1].time)
                    fitted = row.fit(np.full(len(row.spots), implied), density == _FINE_KNOTS)
                if splits or hasty or row.misses.max() <= _ENOUGH:
                    break
            if splits and row.misses.max() > _ENOUGH:
                pending.append((start + end) // 2)
                growth = max(math.sqrt(end / start), _LEAST_GROWTH) if start else growth
                continue
            worst = row.worst_miss(self._first)
            if end <= self._last:
                self.worst = max(self.worst, worst)
            elif worst.size > quotes.TOLERANCE:
                break
            start, prices, vols = pending.pop(), row.end, np.interp(spots, row.spots, fitted)
            low, high = min(low, row.spots[0]), max(high, row.spots[-1])
            if row.misses.max() <= AIM:
                growth = min(growth**1.25, _GROWTH)
            ends.append(times[end])
            rows.append(vols)
        used = (low <= spots) & (spots <= high)
        return Surface(ends, spots[used], np.array(rows)[:, used])

    def shortest_wing(self) -> tuple[float, str]:
        """Return the fewest deviations from the forward at which a pillar's fit ends, and where."""
        smiles, place = map(self._slice, self._pillars), self._market.place
        ends = ((smile, side) for smile in smiles for side in (0, -1))
        return min((smile.distances[k], place(smile.expiry, smile.logs[k])) for smile, k in ends)

    def miss_of(self, local: Callable[[float, Floats], Floats], reach: float) -> Miss:
        """Return the worst miss of another local vol at the pillars, within `reach` deviations."""
        market, equation = self._market, self._equation
        spots, worst = np.array(self.surface.spots), Miss()
        time, prices = 0.0, equation.initial
        for smile in map(self._slice, self._pillars):
            for dt, places in equation.steps(time, smile.time):
                vols = np.interp(places, spots, local(time + dt / 2, spots))
                time, prices = time + dt, equation.step(prices, dt * vols**2)
            near = np.abs(smile.logs) <= reach * smile.deviation
            misses = np.abs(_Target(equation, smile).misses(prices)) * near
            if smile.expiry >= self._first:
                worst = max(worst, _worst(market, smile, misses))
        return worst
