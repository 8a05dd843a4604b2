"""Splits a contract into *regimes*: one for each set of its barriers that may still be untouched.

In a regime the reward is a function of the coordinate alone, so its value solves a one-dimensional
problem. At a barrier, that value is the next regime's plus any rebate. A *period* is a span of time
in which no barrier changes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._base.checks import Floats
from ..._base.mistakes import Unsupported
from ..._graph.fused.watchers import Barrier
from ..._graph.nodes import Node, as_node
from ..._graph.passes.breaks import ROUNDING, distinct, hidden_breaks
from ..._graph.passes.fields import Field, X
from ..._run.compiled import CompiledProblem
from .motions import Motion
from .pieces import Pieces, straighten

_MOST_REGIMES = 12  # each has its own values in a table, so more would make tables slow
_MOST_LEVELS = 256  # each level needs mesh points, and each change of a barrier needs rows
MOST_SPECIAL = 24  # points of one kind, such as kinks or smooth maxima, that a mesh is graded about
_SCANNED = 2048  # points at which a reward is first looked at, near the spot and over all its range
_NEAR = 4.0  # the distance from the spot that counts as near
_FEWEST_SCANNED = 33  # points between two barriers, however close those are
_LEAST_WEIGHT = 0.1  # the share of a reward at the spot that the value is taken to be worth
_UNTRACED_FINER = 4  # a function that cannot be traced is scanned this many times more finely
_TIMES_TRIED = 2049  # times besides the dates at which it is checked not to depend on time
_POINTS_TRIED = 128  # about how many points are checked at each of those times
_TURN = 1e-6  # a relative jump, or change of slope, that is more than the pieces' own error


@dataclass(frozen=True)
class Regime:
    """The contract in one period, while one set of its barriers is untouched.

    Attributes:
        low, high: the nearest barriers, or else the ends of the range.
        below, above: the numbers of the regimes that touching those leads to, or -1 for an end.
        rebates: what those two touches pay.
        pieces: the reward between `low` and `high`.
    """

    low: float
    high: float
    below: int
    above: int
    rebates: tuple[float, float]
    pieces: Pieces


class Regimes:
    """All the regimes that a contract can reach, for coordinates from `low` to `high`.

    Attributes:
        changes: the times at which one period gives way to the next.
        periods: each period's regimes. One follows those that it leads to, so the present is last.
        breaks: the coordinates at which a reward kinks or jumps, or a barrier lies.
        levels: the coordinates at which a touch may be worth stopping for, or changes the regime.
    """

    def __init__(self, compiled: CompiledProblem, motion: Motion, low: float, high: float) -> None:
        self._compiled, self._motion, self._range = compiled, motion, (low, high)
        self._rebates = _rebates(compiled)
        self.changes, self._barriers = _periods(compiled)
        self.periods: list[list[Regime]] = [[] for _ in range(len(self.changes) + 1)]
        self._numbers: dict[frozenset[Node], int] = {}
        self._fitted: dict[tuple[frozenset[Node], float, float], Pieces] = {}
        self._breaks: list[float] = []
        self._levels: list[float] = []
        first, last = motion.distance(np.array([low, high]))
        near = np.linspace(-_NEAR, _NEAR, _SCANNED)
        self._grid = motion.coordinate(np.union1d(np.linspace(first, last, _SCANNED), near))
        self._size = float(np.ptp(motion.coordinate(np.array([-1.0, 1.0]))))
        untouched = frozenset(alive for alive in self._barriers if compiled.now(alive))
        if not untouched.issuperset(self._rebates):  # one of those may be due just now
            raise Unsupported("a rebate may be due just now")
        self._add(untouched)
        self.breaks, self.levels = np.unique(self._breaks), np.unique(self._levels)
        if len(self.levels) > _MOST_LEVELS:
            raise Unsupported("the payoff has too many barriers and jumps")

    def __len__(self) -> int:
        return len(self._numbers)

    def _add(self, untouched: frozenset[Node]) -> int:
        """Return the number of this regime, first adding it and those it leads to if it is new."""
        if untouched not in self._numbers:
            regimes = [self._regime(untouched, period) for period in range(len(self.periods))]
            self._numbers[untouched] = len(self._numbers)
            for period, regime in zip(self.periods, regimes, strict=True):
                period.append(regime)
            if len(self) > _MOST_REGIMES:
                raise Unsupported("the payoff has too many combinations of barriers")
        return self._numbers[untouched]

    def _regime(self, untouched: frozenset[Node], period: int) -> Regime:
        edges = {alive: self._barriers[alive][period].tolist() for alive in untouched}
        low = max([self._range[0], *(low for low, _ in edges.values())])
        high = min([self._range[1], *(high for _, high in edges.values())])
        if low >= high:
            raise Unsupported("the barriers leave no room between them")
        below, at_low = self._touch(edges, low)
        above, at_high = self._touch(edges, high)
        touched = [x for x, number in ((low, below), (high, above)) if number >= 0]
        self._breaks += touched
        self._levels += touched
        if (key := (untouched, low, high)) not in self._fitted:
            self._fitted[key] = self._pieces(*key)
        return Regime(low, high, below, above, (at_low, at_high), self._fitted[key])

    def _touch(self, edges: dict[Node, list[float]], x: float) -> tuple[int, float]:
        """Return the regime that touching x leads to, or -1 for no change, and the rebate."""
        survivors = frozenset(barrier for barrier, (a, b) in edges.items() if a < x < b)
        rebate = math.fsum(self._rebates.get(barrier, 0) for barrier in edges.keys() - survivors)
        return -1 if len(survivors) == len(edges) else self._add(survivors), rebate

    def _pieces(self, untouched: frozenset[Node], low: float, high: float) -> Pieces:
        """Fit linear pieces to the reward in one regime, and record its breaks and levels."""
        compiled, times = self._compiled, self._motion.dates

        def leaf(node: Node) -> Node | None:
            if node in self._barriers:
                return as_node(node in untouched)
            return X if node is compiled.coordinates[0] else None

        field = Field.of([compiled.draft.payoff], leaf)

        def reward(x: Floats) -> Floats:
            return np.asarray(field(times[-1], x)[0])

        inner = self._grid[(low < self._grid) & (self._grid < high)]
        grid = distinct(np.append(np.linspace(low, high, _FEWEST_SCANNED), inner), self._size)
        if field.opaque:
            places = np.arange(_UNTRACED_FINER * (len(grid) - 1) + 1) / _UNTRACED_FINER
            grid = np.interp(places, range(len(grid)), grid)
        if not (field.timeless or (field.opaque and _ignores_time(field, times, grid))):
            raise Unsupported("the payoff depends on time")
        candidates = [field.breaks(times[-1], grid)]
        if field.opaque:
            candidates.append(hidden_breaks(reward, self._motion.worth, grid))
        breaks = np.array([*map(self._known, distinct(np.concatenate(candidates), self._size))])
        to_an_end = np.minimum(breaks - low, high - breaks)
        breaks = breaks[to_an_end > ROUNDING * (np.abs(breaks) + self._size)]
        weights = _LEAST_WEIGHT * np.exp(-(self._motion.distance(grid) ** 2))
        pieces = straighten(reward, self._motion.worth, grid, breaks, weights)
        self._classify(pieces, breaks)
        self._add_summits(pieces, breaks)
        return pieces

    def _known(self, x: float) -> float:
        """Return the barrier, spot or earlier break that equals x but for rounding, or else x."""
        ends = (end for edges in self._barriers.values() for end in np.unique(edges).tolist())
        for other in (*filter(math.isfinite, ends), self._motion.start, *self._breaks):
            if abs(other - x) <= ROUNDING * (abs(x) + self._size):
                return other
        return x

    def _classify(self, pieces: Pieces, breaks: Floats) -> None:
        """Record each jump or kink as a break, and each jump or concave kink as a level too.

        A convex kink is never worth stopping at.
        """
        for x, worth in zip(breaks.tolist(), self._motion.worth(breaks), strict=True):
            sides = int(np.searchsorted(pieces.ends, x)) + np.arange(2)
            slopes, values = pieces.slopes[sides], pieces.at(sides, worth)
            noise = _TURN * np.abs(slopes).max()
            reach = self._size * (1 if self._motion.unit is None else worth)
            jumps = np.ptp(values) > noise * reach + 2 * pieces.slacks[sides].sum()
            if jumps or abs(slopes[1] - slopes[0]) > noise:
                self._breaks.append(x)
            if jumps or slopes[1] < slopes[0] - noise:
                self._levels.append(x)

    def _add_summits(self, pieces: Pieces, breaks: Floats) -> None:
        """Record the reward's smooth maxima as levels.

        Otherwise one step could pass over the whole stopping region about such a maximum.
        """
        ends, slopes = pieces.ends, pieces.slopes
        (tops,) = np.nonzero((slopes[:-1] > 0) & (slopes[1:] < 0) & ~np.isin(ends[:-1], breaks))
        heights = pieces.at(tops, self._motion.worth(ends[tops]))
        tops = tops[heights > _TURN * heights.max(initial=0)]
        nearest = np.argsort(np.abs(ends[tops] - self._motion.start))[:MOST_SPECIAL]
        self._levels += ends[tops[nearest]].tolist()

    @property
    def nonnegative(self) -> bool:
        """Whether no reward or rebate is below 0."""
        regimes = (regime for period in self.periods for regime in period)
        least = (min(self._least(regime), *regime.rebates) for regime in regimes)
        return self._compiled.problem.traits.nonnegative or all(value >= 0 for value in least)

    def _least(self, regime: Regime) -> float:
        """Return a lower bound on a regime's reward, forgiving the pieces' own relative error."""
        ends, intercepts, slopes, slacks = regime.pieces
        worths = self._motion.worth(np.stack([np.append(regime.low, ends[:-1]), ends]))
        lines = slopes * worths
        return float((intercepts + lines + _TURN * np.abs(lines) - slacks).min())


def _rebates(compiled: CompiledProblem) -> dict[Node, float]:
    """Return each barrier's rebate, and raise `Unsupported` if there is any other cash flow."""
    ledger = compiled.program.ledger
    plain = {alive: amount for alive, amount in ledger.rebates.items() if amount is not None}
    if len(plain) < len(ledger.totals):
        raise Unsupported("the payoff has cash flows before it is stopped")
    return plain


def _periods(compiled: CompiledProblem) -> tuple[Floats, dict[Node, Floats]]:
    """Return the times when any barrier changes, and each barrier's two edges in each period."""
    dates, rules = compiled.program.dates, compiled.program.graph([compiled.reward]).recurrences
    intervals = np.flatnonzero(dates > compiled.problem.start)
    barriers = {alive: rule.fused for alive, rule in rules.items() if type(rule.fused) is Barrier}
    edges = {alive: barrier.levels.during(intervals).T for alive, barrier in barriers.items()}
    begins = np.zeros(len(intervals), np.bool_)
    for barrier_edges in edges.values():
        begins[1:] |= (barrier_edges[1:] != barrier_edges[:-1]).any(axis=1)
    changes, begins[0] = dates[intervals[begins] - 1], True
    if len(changes) > _MOST_LEVELS:
        raise Unsupported("the barriers change too often")
    return changes, {alive: barrier_edges[begins] for alive, barrier_edges in edges.items()}


def _ignores_time(field: Field, dates: Floats, grid: Floats) -> bool:
    """Return whether the field equals its value at the horizon wherever it is tried.

    It is tried on every date and at evenly spaced times, each on a different subset of the grid.
    """
    last, times = field(dates[-1], grid)[0], np.linspace(dates[0], dates[-1], _TIMES_TRIED)
    for tried in (dates, times):
        stride = max(1, len(tried) * len(grid) // (_TIMES_TRIED * _POINTS_TRIED))
        places = np.arange(0, len(grid), stride) + np.arange(len(tried))[:, None]
        places %= len(grid)
        if (field(tried[:, None], grid[places])[0] != last[places]).any():
            return False
    return True
