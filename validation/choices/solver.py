"""A solver of the audit's notes that shares no code or method with wienerwalk's.

Its mesh is even in the price's logarithm, and its steps are Crank and Nicolson's after Rannacher's
start. Its states are all the combinations of the note's counts, whether they can be reached or not.
The vol and the rate have a tiny imaginary part, which carries the derivative in both.
"""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded

from validation.choices.problems import CELLS, SPOT, Clause, Market, Note

FIGURES = ("price", "delta", "gamma", "vega + rho")
_REACH = 6 * CELLS  # the coarsest mesh's cells on each side of the spot
_STEPS = 3  # between two marks, on that mesh
_FINER = 3  # an odd factor keeps the levels midway between points
_TINY = 1e-20
_ROUNDING = 1e-12


def solve(market: Market, note: Note, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return the `FIGURES`, extrapolated from three meshes from the `first`, and their errors."""
    coarse, middle, fine = (
        _Mesh(market, note, _FINER**k).figures() for k in range(first, first + 3)
    )
    early, late = (b + (b - a) / (_FINER**2 - 1) for a, b in ((coarse, middle), (middle, fine)))
    return late, np.maximum(abs(late - early), abs(late - fine)) / 2


class _Mesh:
    """Values are shaped (points, knocked in or not, states)."""

    def __init__(self, market: Market, note: Note, fineness: int) -> None:
        self.market, self.note, self.steps = market, note, _STEPS * fineness
        self.cell = note.cell / fineness
        self.prices = SPOT * np.exp(
            self.cell * np.arange(-_REACH * fineness, _REACH * fineness + 1)
        )
        self.sizes = (1, *note.sizes.values())
        counts = np.indices(self.sizes).reshape(len(self.sizes), -1)[1:]
        self.memory = dict(zip(note.sizes, counts, strict=True))
        self.touched = self.prices < note.barrier * (1 + 1e-12)

    def figures(self) -> np.ndarray:
        market, note, prices = self.market, self.note, self.prices
        last = note.last_payment(prices[:, None, None], np.array([[False], [True]]))
        values = last * np.ones(np.prod(self.sizes), complex)
        dividends = {time: terms for time, *terms in market.dividends}
        marks = sorted({0.0, market.change, *note.dates.tolist(), *dividends})
        for start, end in zip(marks[-2::-1], marks[:0:-1], strict=True):
            if end in note.dates:
                for clause in reversed(note.clauses):
                    values = self._before(clause, note.dates.tolist().index(end), values)
                values[self.touched, 0] = values[self.touched, 1]
            if end in dividends:
                values = self._before_dividend(values, *dividends[end])
            values = self._diffused(values, end - start, int(end > market.change))
        down, here, up = values[len(prices) // 2 - 1 :][:3, 0, 0]
        slope, bend = (up - down).real / (2 * self.cell), (up - 2 * here + down).real / self.cell**2
        return np.array([here.real, slope / SPOT, (bend - slope) / SPOT**2, here.imag / _TINY])

    def _before(self, clause: Clause, k: int, values: np.ndarray) -> np.ndarray:
        time, (early, late) = self.note.dates[k], self.market.rates
        at_early = np.clip(self.market.change - time, 0, self.note.lag)
        discount = np.exp(-(late + _TINY * 1j) * self.note.lag - (early - late) * at_early)

        def answered(yes: bool) -> np.ndarray:
            effect = clause.act(k, self.prices[:, None, None], self.memory, yes)
            counts = [np.asarray(x, int) for x in (self.memory | effect.memory).values()]
            states = np.ravel_multi_index((0, *counts), self.sizes, mode="clip")
            later = np.take_along_axis(values, np.broadcast_to(states, values.shape), axis=2)
            return discount * effect.flow + np.where(effect.ends, effect.redemption, later)

        if not clause.party:
            return answered(False)
        no, yes, sign = answered(False), answered(True), 1 if clause.party == "holder" else -1
        gain = sign * (yes - no)
        # The gain's positive part is averaged over each point's cell, where that holds its kink.
        rises = np.abs(np.diff(gain.real, axis=0, prepend=0, append=0)) + _TINY
        rise = np.minimum(rises[1:], rises[:-1])
        kinked = (gain + rise / 2) ** 2 / (2 * rise)
        best = np.where(abs(gain.real) + _ROUNDING < rise / 2, kinked, gain * (gain.real > 0))
        return no + sign * best * clause.allowed(k, self.memory)

    def _before_dividend(self, values: np.ndarray, cash: float, fraction: float) -> np.ndarray:
        after = np.maximum(self.prices * (1 - fraction) - cash, self.prices[0])
        before = CubicSpline(self.prices, values)(after)
        if self.note.watch == "continuous":  # the untouched values kink at the barrier
            edge, safe = self.touched.sum() - 1, after > self.note.barrier
            before[:, 0] = before[:, 1]
            before[safe, 0] = CubicSpline(self.prices[edge:], values[edge:, 0])(after[safe])
        return before

    def _diffused(self, values: np.ndarray, span: float, period: int) -> np.ndarray:
        market, length = self.market, span / self.steps
        vols = np.interp(self.prices, market.spots, market.vols[period]) + _TINY * 1j
        rate = market.rates[period] + _TINY * 1j
        carry = rate - market.dividend_yield
        spread, push = vols**2 / (2 * self.cell**2), (carry - vols**2 / 2) / (2 * self.cell)
        up, down = spread + push, spread - push
        # At each end the value goes on in a straight line in the price.
        up[0], down[0] = carry / np.expm1(self.cell), 0
        up[-1], down[-1] = 0, carry / np.expm1(-self.cell)
        rows = -length / 2 * np.array([up, -up - down - rate, down]) + [[0], [1], [0]]
        held = self.touched & (self.note.watch == "continuous")
        free, fenced = (
            np.array([np.roll(above, 1), own, np.roll(below, -1)])
            for above, own, below in (rows, np.where(held, [[0], [1], [0]], rows))
        )

        def half_step(known: np.ndarray) -> np.ndarray:
            knocked_in = solve_banded((1, 1), free, known[:, 1], check_finite=False)
            untouched = np.where(held[:, None], knocked_in, known[:, 0])
            untouched = solve_banded((1, 1), fenced, untouched, check_finite=False)
            return np.stack([untouched, knocked_in], axis=1)

        for step in range(self.steps):
            half = half_step(values)
            values = half_step(half) if step < 2 else 2 * half - values
        return values
