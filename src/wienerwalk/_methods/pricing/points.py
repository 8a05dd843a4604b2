"""Randomised quasi-Monte Carlo: how scrambled Sobol points become Brownian paths.

A point's first few axes are the most evenly spread, so they should carry the most variance. The
Brownian bridge construction (Caflisch, Morokoff and Owen, 1997) gives B at some nodes from standard
normal *coordinates* z, coarsest first. Between nodes l and r that are already drawn,

    B(t) = (1 - s) B(l) + s B(r) + √((t - l)(1 - s)) z,  where s = (t - l) / (r - l).

A rotation then maps the first axes onto the directions that matter. What the bridge leaves out is
drawn independently.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._core.sobol import SOBOL_AXES, Given, Sobol
from ..._graph.operations import PASS_COST
from ..._graph.passes.lower import indices

_MOST_BRIDGE_NODES = 64  # finer detail carries under a ten-thousandth of a path's variance
_ALIGNED = 1e-28  # a direction within this squared distance of its axis needs no reflection
_AXIS_COST = 1.5  # the cost of one Sobol normal, beyond that of an independent one
_TERM_COST = 0.07  # the cost of one term in a linear combination of rows


def _thinned(times: Floats, most: int) -> Floats:
    """Return at most `most` of the times, evenly spaced by index and including the last."""
    count = min(len(times), most)
    return times[np.arange(1, count + 1) * len(times) // count - 1] if count > 0 else times[:0]


@dataclass(frozen=True, eq=False)
class Bridge:
    """The order in which a Brownian bridge fills in its nodes.

    Attributes:
        times: the nodes. Node 0 is the valuation time, and the last is the horizon.
        order: a row for each node after the first: its index, and those of the two nodes between
            which it is drawn. The horizon's has node 0 for both.
    """

    times: Floats
    order: tuple[tuple[int, int, int], ...]
    factors: int

    @classmethod
    def through(cls, times: Floats, factors: int) -> Bridge:
        """Return a bridge through as many of these times as the Sobol points have axes for."""
        return cls(times[[0, -1]], ((1, 0, 0),), factors).refined(times)

    def refined(self, times: Floats) -> Bridge:
        """Return it with later coordinates for more of these times, as far as there is room."""
        room = min(_MOST_BRIDGE_NODES, SOBOL_AXES // self.factors) - len(self.order)
        if room <= 0 or not (new := np.setdiff1d(times, self.times, assume_unique=True)).size:
            return self
        merged = np.sort(np.append(self.times, _thinned(np.append(new, 0), room + 1)[:-1]))
        places = merged.searchsorted(self.times).tolist()
        order = [(places[a], places[b], places[c]) for a, b, c in self.order]
        gaps = deque(pairwise(places))
        while gaps:
            left, right = gaps.popleft()
            if right - left > 1:
                order.append((middle := (left + right) // 2, left, right))
                gaps += (left, middle), (middle, right)
        return Bridge(merged, tuple(order), self.factors)

    @property
    def size(self) -> int:
        return len(self.order) * self.factors

    @cached_property
    def steps(self) -> tuple[Any, Floats]:
        """`order` as an array, and each node's weights on its coordinate and its two neighbours."""
        order = np.array(self.order)
        time, left, right = self.times[order].T
        share = (time - left) / np.where(right > left, right - left, np.inf)
        return order, np.column_stack([np.sqrt((time - left) * (1 - share)), 1 - share, share])

    def coordinates(self, rates: Floats) -> Floats:
        """Return the coordinates of the path on which B moves at `rates[interval, factor]`."""
        order, weights = self.steps
        moves = np.cumsum(rates * np.diff(self.times)[:, None], axis=0)
        middle, left, right = np.vstack([np.zeros(self.factors), moves])[order.T]
        residual = middle - weights[:, 1:2] * left - weights[:, 2:] * right
        return np.asarray(residual / weights[:, :1]).ravel()

    def legs(self, times: Floats) -> Floats:
        """Return a row of the engine's `Leg` for each step between these times.

        The times must include the bridge's nodes.
        """
        return self._own_legs if len(times) == len(self.times) else self._legs(times)

    @cached_property
    def _own_legs(self) -> Floats:
        return self._legs(self.times)

    def _legs(self, times: Floats) -> Floats:
        nodes, lengths = self.times.searchsorted(times[1:]), np.diff(times)
        time_left = self.times[nodes] - times[:-1]
        stds, roots = np.sqrt((self.times[nodes] - times[1:]) / time_left), np.sqrt(lengths)
        begins = self.times[nodes - 1] == times[:-1]
        return np.column_stack([nodes, begins, roots / time_left, stds, roots])


class ImportanceShift(NamedTuple):
    """A mixture of normal laws, from which the first few axes are drawn.

    Each law has an entry in `shares`, and a row of `shifts` and of `scales` with a column an axis.
    """

    shares: Floats
    shifts: Floats
    scales: Floats


_NO_SHIFT = ImportanceShift(np.ones(1), np.empty((1, 0)), np.empty((1, 0)))


@dataclass(frozen=True, eq=False)
class Points:
    """A recipe for making Brownian paths from Sobol points.

    Attributes:
        directions: orthonormal rows of coordinates, onto which the first axes are rotated.
        integrated: whether the first of those is the conditioning direction. It then stays at 0,
            since the payoff is replaced by its mean along it.
        importance: the importance shift, for which a likelihood ratio corrects.
    """

    bridge: Bridge
    directions: Floats = field(default_factory=lambda: np.empty((0, 0)))
    integrated: bool = False
    importance: ImportanceShift = _NO_SHIFT

    @property
    def is_weighted(self) -> bool:
        """Whether the first axes are shifted or widened, so that paths have a likelihood ratio."""
        return self.importance.shifts.size > 0

    def unweighted(self) -> Points:
        return replace(self, importance=_NO_SHIFT) if self.is_weighted else self

    @cached_property
    def unrotated(self) -> Points:
        """The points with no importance shift, and no direction but any that is integrated out."""
        if len(self.directions) == self.integrated and not self.is_weighted:
            return self
        return Points(self.bridge, self.directions[: self.integrated], self.integrated)

    @property
    def axes(self) -> int:
        """The number of axes that are drawn."""
        return self.bridge.size - self.integrated

    @property
    def cost(self) -> float:
        """The cost of one path, beyond that of an independent path."""
        terms = 3 + 2 * len(self.directions)
        return self.bridge.size * (_AXIS_COST + PASS_COST + _TERM_COST * terms)

    def lopsidedness(self, step: float) -> float:
        """Return how many standard deviations the importance shift moves a first step this long."""
        if not self.importance.shifts.any():
            return 0.0
        bridge, length = self.bridge, self.bridge.times[1] - self.bridge.times[0]
        rates = np.zeros((bridge.factors, len(bridge.order), bridge.factors))
        rates[:, 0] = np.eye(bridge.factors) * math.sqrt(step) / length
        axes = self.directions[self.integrated :][: self.importance.shifts.shape[1]]
        shares = np.einsum("jc,kc->jk", axes, [bridge.coordinates(rate) for rate in rates]) ** 2
        excess_squares = self.importance.shifts**2 + self.importance.scales**2 - 1
        return math.sqrt((excess_squares @ shares.sum(axis=1)).max())

    def refined(self, times: Floats) -> Points:
        bridge = self.bridge.refined(times)
        directions = np.zeros((len(self.directions), bridge.size))
        directions[:, : self.directions.shape[1]] = self.directions
        return replace(self, bridge=bridge, directions=directions)

    def along(self, first: Floats) -> Points:
        """Return the points with another first direction, and the others changed little to suit."""
        if np.abs(first - self.directions[0]).max() < math.sqrt(_ALIGNED):
            return self
        columns, triangle = np.linalg.qr(np.vstack([first, self.directions[1:]]).T)
        return replace(self, directions=(columns * np.copysign(1, triangle.diagonal())).T)

    def rotated(self, towards: Floats) -> Points:
        """Return the points with their first drawn axes rotated onto the rows of `towards`.

        Those rows are given in terms of the first few axes that are drawn now.
        """
        rows = np.zeros((len(towards), self.bridge.size))
        rows[:, self.integrated : self.integrated + towards.shape[1]] = towards
        normals, updates = self._rotation
        rows += np.einsum("jk,kc->jc", np.einsum("jc,kc->jk", rows, normals), updates)
        return replace(self, directions=np.vstack([*self.directions[: self.integrated], *rows]))

    @cached_property
    def _rotation(self) -> tuple[Floats, Floats]:
        """Rows v and w such that the rotation maps z to z + Σ w (v · z).

        It is a product of Householder reflections, one for each direction.
        """
        normals, updates = np.zeros((2, len(self.directions), self.bridge.size))
        for k, direction in enumerate(self.directions):
            v = direction + np.einsum("k,kc", np.einsum("kc,c", updates, direction), normals)
            v[:k] = 0
            rest = float((v[k + 1 :] ** 2).sum())
            v[k] = -rest / (1 + v[k]) if v[k] > 0 else v[k] - 1
            if (size := rest + v[k] ** 2) > _ALIGNED:
                v /= math.sqrt(size)
                updates[k] = -2 * (v + np.einsum("k,kc", np.einsum("kc,c", normals, v), updates))
                normals[k] = v
        return normals, updates

    @cached_property
    def _layout(self) -> tuple[Any, ...]:
        """The arguments of the engine's `Sobol`, except for the legs."""
        (order, weights), factors = self.bridge.steps, self.bridge.factors
        weights = weights * (order > 0)  # since B is 0 at node 0
        sources = (order[:, None] * factors + np.arange(factors)[:, None]).reshape(-1, 3)
        rows, first_spare = sources[:, 0], len(self.bridge.times) * factors
        weights, count = weights.repeat(factors, axis=0), len(self.directions)
        # The coordinate of a conditioning direction is not drawn, and must be 0.
        undrawn = rows[: self.integrated]
        mixes: list[tuple[Any, ...]] = [(undrawn, undrawn[:, None], np.zeros((len(undrawn), 1)))]
        if count:
            (normals, updates), spare = self._rotation, first_spare + np.arange(count)
            mixes.append((spare, np.tile(rows, (count, 1)), normals))
            sources = np.column_stack([sources, np.tile(spare, (len(rows), 1))])
            weights = np.column_stack([weights, weights[:, :1] * updates.T])
        mixes.append((rows, sources, weights))
        outs, places, terms = (np.concatenate(part, axis=None) for part in zip(*mixes, strict=True))
        sizes = np.concatenate([np.count_nonzero(matrix, axis=1) for _, _, matrix in mixes])
        places, terms = places[terms != 0], terms[terms != 0]
        ends = sizes.cumsum()
        table = indices(np.column_stack([outs, ends - sizes, ends]))
        drawn = indices(rows[self.integrated :])
        return factors, first_spare + count, drawn, *self.importance, table, indices(places), terms

    def noise(self, times: Floats) -> Sobol:
        """Return the engine's noise for the steps between these times."""
        arguments: tuple[Any, ...] = (*self._layout, self.bridge.legs(times))
        return Sobol(*arguments)

    def given(self, times: Floats, axes: Floats, period: int) -> Given:
        """Return noise like that of `noise`, but with each path's first few axes given in `axes`.

        All of its other randomness repeats every `period` paths.
        """
        return Given(axes, period, *self._layout, self.bridge.legs(times))
