"""The implied vols of a local vol with dividends, by Dupire's (1994) forward equation.

Let G(t) be what the rate, the yield and the fractional dividends alone would make of the spot, and
let X = S / G. Between cash dividends X is a martingale, and its calls c(t, x) = E[(X - x)⁺] solve

    ∂c/∂t = ½ vol(t, xG)² x² ∂²c/∂x².

A cash dividend of d G takes c(x) to c(x + d). The forward is G c(0), which allows for a price that
cannot pay its dividend in full.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._base.checks import TINY, Counts, Floats
from ..._base.clocks import snap
from ..._base.curves import Parameter, integral
from ..._core.dupire import Span
from ..dividends import Dividend, Dividends, yield_of

# Sizes on the coarse mesh. The fine one has twice as many strikes and steps.
_STRIKE_SPACING = 0.04  # in arcsinh(log strike / the least deviation)
_REACH = 6.0  # of the largest deviation, beyond the furthest strike
_RELATIVE_STEP = 0.06  # of the time so far
_FIRST_STEPS = 24  # up to the first expiry, of lengths that grow evenly
_FEWEST_STEPS = 4  # between two expiries
_IMPLICIT_STEPS = 3  # at the start, to damp the payoff's kink (Rannacher, 1984)
_DEVIATIONS_QUOTED = 6.0  # an expiry's strikes are taken to span this many
_NEWTON_STEPS = 3  # from a nearby vol to the implied one

_erfc = np.vectorize(math.erfc, otypes=[np.float64])


class Carry(NamedTuple):
    """All that an asset's forward depends on."""

    spot: float
    rate: Parameter
    dividend: Dividend

    def payments(self, expiries: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the times, fractions and cash of the dividends up to the last expiry."""
        if not isinstance(paid := self.dividend, Dividends):
            return np.empty(0), np.empty(0), np.empty(0)
        times = snap(paid.times, expiries, expiries[-1])
        due = times <= expiries[-1]
        return times[due], np.array(paid.fraction)[due], np.array(paid.cash)[due]

    def growth(self, times: Floats, expiries: Floats) -> Floats:
        """Return G just after these times."""
        paid_at, fractions, _ = self.payments(expiries)
        kept = np.cumprod([1, *(1 - fractions)])[paid_at.searchsorted(times, "right")]
        carried = integral(self.rate, times) - integral(yield_of(self.dividend), times)
        return np.asarray(self.spot * np.maximum(kept, 1 / 1e9) * np.exp(carried))

    def forwards(self, times: Floats) -> Floats:
        """Return the forwards at these times, if every dividend is paid in full."""
        expiries = np.unique(times)
        paid_at, _, cash = self.payments(expiries)
        paid = np.cumsum([0, *(cash / self.growth(paid_at, expiries))])
        return np.asarray(
            self.growth(times, expiries) * (1 - paid[paid_at.searchsorted(times, "right")])
        )


class Vanillas(NamedTuple):
    """Quotes in order of their expiries, with a deviation, vol √t, for each."""

    times: Floats
    strikes: Floats
    vols: Floats

    @property
    def deviations(self) -> Floats:
        return np.asarray(self.vols * np.sqrt(self.times))

    @property
    def scale(self) -> float:
        """About the least deviation, as the strikes' spread shows it wherever there is one.

        Meshes are graded by it. If it moved with the vols, their points would slide across the
        local vol's kinks, and a price would not be smooth in the quotes.
        """
        expiries, logs = np.unique(self.times), np.log(self.strikes)
        spans = np.array([np.ptp(logs[self.times == time]) for time in expiries])
        if not spans.any():
            return float(self.deviations.min())
        like_the_others = (spans / np.sqrt(expiries))[spans > 0].min() * np.sqrt(expiries)
        return float(np.where(spans > 0, spans, like_the_others).min() / _DEVIATIONS_QUOTED)


class _Cubic:
    """Lagrange's cubic interpolation from a mesh to some points."""

    def __init__(self, mesh: Floats, points: Floats) -> None:
        points, self._size = points.clip(max=mesh[-1]), len(mesh)
        self._nodes: Counts = mesh.searchsorted(points).clip(2, len(mesh) - 2)[:, None] + np.arange(
            -2, 2
        )
        x, self._weights = mesh[self._nodes], np.ones((len(points), 4))
        for i in range(4):
            for j in {0, 1, 2, 3} - {i}:
                self._weights[:, i] *= (points - x[:, j]) / (x[:, i] - x[:, j])

    def of(self, values: Floats) -> Floats:
        return np.asarray((self._weights * values[self._nodes]).sum(axis=1))

    def transposed(self, weights: Floats) -> Floats:
        """Return weights on the mesh, given a row of them for each point."""
        on_mesh = np.zeros((self._size, weights.shape[1]))
        for nodes, shares in zip(self._nodes.T, self._weights.T, strict=True):
            firsts = np.flatnonzero(np.diff(nodes, prepend=-1))  # of each run of equal nodes
            np.add.at(on_mesh, nodes[firsts], np.add.reduceat(shares[:, None] * weights, firsts))
        return on_mesh


class _Stage(NamedTuple):
    """The steps up to one date on this `row` of the local vol, and what happens on that date."""

    row: int
    span: Span
    drop: _Cubic | None
    quotes: slice
    reading: _Cubic | None


class Equation:
    """The forward equation on one mesh, whose strikes and steps are cut into `parts`.

    The local vol has a row for each expiry, and is linear between the `spots`. The mesh is laid out
    for the `usual` carry, so that a bumped one keeps it.
    """

    def __init__(
        self, vanillas: Vanillas, spots: Floats, carry: Carry, usual: Carry, parts: int
    ) -> None:
        self._vanillas, expiries = vanillas, np.unique(vanillas.times)
        self._mesh = mesh = _strikes(vanillas, usual.growth(vanillas.times, expiries), parts)
        self._strikes = vanillas.strikes / carry.growth(vanillas.times, expiries)
        gaps = np.diff(mesh)
        halves = mesh[1:-1] ** 2 / (gaps[:-1] + gaps[1:])
        below, above = np.pad(halves / gaps[:-1], 1), np.pad(halves / gaps[1:], 1)
        paid_at, _, cash = carry.payments(expiries)
        drops, self._stages = cash / carry.growth(paid_at, expiries), list[_Stage]()
        times = _times(expiries, paid_at, parts)
        middles, lengths = (times[1:] + times[:-1]) / 2, np.diff(times)
        thetas = np.where(np.arange(len(lengths)) < _IMPLICIT_STEPS, 1, 1 / 2)
        places = np.interp(
            np.outer(carry.growth(middles, expiries), mesh), spots, range(len(spots))
        )
        for start, end in pairwise([0, *np.union1d(expiries, paid_at)]):
            steps = slice(*times.searchsorted([start, end]))
            span = Span(below, above, lengths[steps], thetas[steps], places[steps])
            drop = float(drops[paid_at == end].sum())
            quotes = slice(*(vanillas.times.searchsorted(end, side) for side in ("left", "right")))
            reading = _Cubic(mesh, self._strikes[quotes]) if end in expiries else None
            dropped = _Cubic(mesh, mesh + drop) if drop else None
            self._stages.append(
                _Stage(int(expiries.searchsorted(end)), span, dropped, quotes, reading)
            )

    def implied(self, table: Floats) -> Floats:
        """Return each quote's implied vol under these local vols."""
        calls, (prices, forwards) = np.maximum(1 - self._mesh, 0), np.empty((2, len(self._strikes)))
        for row, span, drop, quotes, reading in self._stages:
            span.forward(table[row], calls)
            calls = calls if drop is None else drop.of(calls)
            if reading is not None:
                prices[quotes], forwards[quotes] = reading.of(calls), max(calls[0], TINY)
        time_values = (prices - np.maximum(forwards - self._strikes, 0)) / forwards
        deviations, vegas = _implied(
            time_values, self._strikes / forwards, self._vanillas.deviations
        )
        roots = np.sqrt(self._vanillas.times)
        self._per_call, self._forwards = 1 / (vegas * forwards * roots), forwards
        self._on_forward = _on_forward(self._strikes / forwards, deviations)
        return np.asarray(deviations / roots)

    def slopes(self, table: Floats) -> Floats:
        """Return the derivatives of the last `implied` vols, shaped (quotes, rows, spots)."""
        count = len(self._strikes)
        slopes, weights = np.zeros((*table.shape, count)), np.empty((len(self._mesh), 0))
        for row, span, drop, quotes, reading in reversed(self._stages):
            if reading is not None:
                own = reading.transposed(np.diag(self._per_call[quotes]))
                own[0] -= (self._per_call * self._on_forward)[quotes]
                weights = np.hstack([own, weights])
            weights = weights if drop is None else drop.transposed(weights)
            gained = np.zeros((table.shape[1], weights.shape[1]))
            span.backward(weights, gained)
            slopes[row, :, count - weights.shape[1] :] += gained
        return np.ascontiguousarray(slopes.transpose(2, 0, 1))


def _strikes(vanillas: Vanillas, growths: Floats, parts: int) -> Floats:
    """Return the mesh of x, which is finest at 1 and begins with 0."""
    scale, deviations = vanillas.scale, vanillas.deviations
    reach = np.abs(np.log(vanillas.strikes / growths)).max() + _REACH * deviations.max()
    half = parts * math.ceil(math.asinh(reach / scale) / _STRIKE_SPACING)
    return np.append(
        0, np.exp(scale * np.sinh(np.arange(-half, half + 1) * _STRIKE_SPACING / parts))
    )


def _times(expiries: Floats, dividends: Floats, parts: int) -> Floats:
    """Return the steps' ends, from 0. They are even in √t up to the first expiry, then in log t."""
    first = expiries[0]

    def steps_to(t: float) -> float:
        later = math.log(max(t / first, 1)) / _RELATIVE_STEP
        return _FIRST_STEPS * math.sqrt(min(t / first, 1)) + later

    times = [np.zeros(1)]
    for start, end in pairwise([0, *np.union1d(expiries, dividends)]):
        fewest = _FEWEST_STEPS if end in expiries else 1
        count = parts * max(math.ceil(steps_to(end) - steps_to(start)), fewest)
        spaced = np.linspace(math.sqrt(start), math.sqrt(end), count + 1) ** 2
        spaced = np.geomspace(start, end, count + 1) if start >= first else spaced
        times.append(np.append(spaced[1:-1], end))
    return np.concatenate(times)


def _black(strikes: Floats, deviations: Floats) -> tuple[Floats, Floats]:
    """Return the time values for a forward of 1, and their derivatives in the deviations."""
    logs = np.log(strikes)
    near, far = (np.abs(logs) / deviations + side * deviations / 2 for side in (-1, 1))
    tails = np.minimum(strikes, 1) * _erfc(near / 2**0.5) - np.maximum(strikes, 1) * _erfc(
        far / 2**0.5
    )
    vegas = np.exp(-((deviations / 2 - logs / deviations) ** 2) / 2) / math.sqrt(2 * math.pi)
    return np.maximum(tails / 2, TINY), np.maximum(vegas, TINY)


def _on_forward(strikes: Floats, deviations: Floats) -> Floats:
    """Return Black's calls' derivatives in the forward, N(d₁)."""
    return np.asarray(_erfc((np.log(strikes) / deviations - deviations / 2) / 2**0.5) / 2)


def _implied(values: Floats, strikes: Floats, guesses: Floats) -> tuple[Floats, Floats]:
    """Return the implied deviations and their vegas, by Newton's method on the values' logarithms.

    They stay within a factor of 2 of the guesses, which keeps a poor first fit finite.
    """
    deviations, logs = guesses, np.log(np.maximum(values, TINY))
    for _ in range(_NEWTON_STEPS):
        prices, vegas = _black(strikes, deviations)
        deviations = (deviations + (logs - np.log(prices)) * prices / vegas).clip(
            guesses / 2, 2 * guesses
        )
    prices, vegas = _black(strikes, deviations)
    return deviations, vegas * np.maximum(values / prices, 1)
