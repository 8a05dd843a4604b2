"""The reward of a stopping problem in each state of its barriers, which `passes/fences.py` finds.

A *period* is a span of time in which no barrier changes, and a *regime* is one state in one period.
There the reward is a function of the coordinate, and maybe of time, so its value solves a
one-dimensional problem. At a barrier, that value is the next state's plus any rebate.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ..._base.checks import Floats
from ..._base.mistakes import Unsupported
from ..._graph.fused.watchers import Barrier
from ..._graph.nodes import Node, as_node
from ..._graph.passes.breaks import ROUNDING, distinct, hidden_breaks
from ..._graph.passes.fences import Fences, fences_of, with_touched
from ..._graph.passes.fields import Field, X
from ..._run.compiled import CompiledProblem
from .motions import Motion
from .pieces import Pieces, straighten
from .timed import ignores_time, standing_breaks

_MOST_REGIMES = 12  # each has its own values in a table, so more would make tables slow
_MOST_LEVELS = 256  # each level needs mesh points, and each change of a barrier needs rows
MOST_SPECIAL = 24  # points of one kind, such as kinks or smooth maxima, that a mesh is graded about
_SCANNED = 2048  # points at which a reward is first looked at, near the spot and over all its range
_NEAR = 4.0  # the distance from the spot that counts as near
_FEWEST_SCANNED = 33  # points between two barriers, however close those are
_LEAST_WEIGHT = 0.1  # the share of a reward at the spot that the value is taken to be worth
_UNTRACED_FINER = 4  # a function that cannot be traced is scanned this many times more finely
_TURN = 1e-6  # a relative jump, or change of slope, that is more than the pieces' own error


@dataclass(frozen=True)
class Regime:
    """The contract in one period, while one set of its barriers is untouched.

    Attributes:
        low, high: the nearest barriers, or else the ends of the range.
        below, above: the numbers of the regimes that touching those leads to, or -1 for an end.
        rebates: what those two touches pay.
        pieces: the reward between `low` and `high`, at the horizon.
        field: the reward at any time.
    """

    low: float
    high: float
    below: int
    above: int
    rebates: tuple[float, float]
    pieces: Pieces
    field: Field


class Regimes:
    """All the regimes that a contract can reach, for coordinates from `low` to `high`.

    Attributes:
        changes: the times at which one period gives way to the next.
        periods: each period's regimes. One follows those that it leads to, so the present is last.
        breaks: the coordinates at which a reward kinks or jumps, or a barrier lies.
        levels: the coordinates at which a touch may be worth stopping for, or changes the regime.
        timed: whether any reward depends on time.
        moments: the times at which such a reward jumps or peaks, which need rows of a table.
    """

    def __init__(self, compiled: CompiledProblem, motion: Motion, low: float, high: float) -> None:
        self._compiled, self._motion, self.timed = compiled, motion, False
        self._fitted: dict[tuple[frozenset[Node], float, float], tuple[Pieces, Field]] = {}
        self.moments: Floats = np.empty(0)
        self._breaks: list[float] = []
        self._levels: list[float] = []
        first, last = motion.distance(np.array([low, high]))
        near = np.linspace(-_NEAR, _NEAR, _SCANNED)
        self._grid = motion.coordinate(np.union1d(np.linspace(first, last, _SCANNED), near))
        self._size = float(np.ptp(motion.coordinate(np.array([-1.0, 1.0]))))
        rebates, (self.changes, self._barriers) = _rebates(compiled), _periods(compiled)
        self._alive = [alive for alive in self._barriers if compiled.now(alive)]
        if rebates.keys() - self._alive:
            raise Unsupported("a rebate may be due just now")
        edges = [self._barriers[alive] for alive in self._alive]
        periods = np.reshape(edges, (-1, len(self.changes) + 1, 2)).transpose(1, 2, 0)
        periods[:, 0][periods[:, 0] < low], periods[:, 1][periods[:, 1] > high] = -np.inf, np.inf
        states = with_touched(np.ones((1, len(edges))), [*periods], _MOST_REGIMES)
        paid = np.array([rebates.get(alive, 0.0) for alive in self._alive])
        self.periods = [
            [*self._regimes(states, fences_of(states, levels, paid), low, high)]
            for levels in periods
        ]
        self.breaks, self.levels = np.unique(self._breaks), np.unique(self._levels)
        if len(self.levels) > _MOST_LEVELS:
            raise Unsupported("the payoff has too many barriers and jumps")

    def __len__(self) -> int:
        return len(self.periods[0])

    def _regimes(self, states: Floats, fences: Fences, *ends: float) -> Iterator[Regime]:
        """Yield the regimes of one period, between the two `ends` of the range."""
        for k, flags in enumerate(states):
            low, high = fences.levels[:, k].clip(ends[0], ends[1]).tolist()
            if low >= high:
                raise Unsupported("the barriers leave no room between them")
            barriers = [x for x in fences.levels[:, k].tolist() if math.isfinite(x)]
            self._breaks += barriers
            self._levels += barriers
            key = frozenset(compress(self._alive, flags)), low, high
            if key not in self._fitted:
                self._fitted[key] = self._reward(*key)
            (below, above), rebates = fences.touched[:, k].tolist(), fences.rebates[:, k].tolist()
            yield Regime(low, high, below, above, tuple(rebates), *self._fitted[key])

    def _reward(self, untouched: frozenset[Node], low: float, high: float) -> tuple[Pieces, Field]:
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
        if not (field.timeless or (field.opaque and ignores_time(field, times, grid))):
            self.timed = True
            moments, standing = standing_breaks(field, self._motion, grid, self._size)
            self.moments = np.union1d(self.moments, moments)
            levels = [*map(self._known, standing.tolist())]
            self._breaks += levels
            self._levels += levels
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
        return pieces, field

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
