"""How scrambled Sobol points become Brownian paths.

A point's first few axes are the most even, so they should carry the most. A Brownian bridge gives
B at some nodes from standard normal *coordinates*, coarsest first. A rotation then turns the first
axes towards the directions that matter. What the bridge leaves out is drawn independently.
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

_MOST_NODES = 64  # of a bridge: finer detail carries under a ten-thousandth of a path's variance
_ALIGNED = 1e-28  # the squared distance within which a direction is its axis already
_AXIS_COST, _TERM_COST = 1.5, 0.07  # beyond an independent normal's; and of one row in a mix


def _thinned(times: Floats, most: int) -> Floats:
    """At most that many, evenly by their number, with the last among them."""
    count = min(len(times), most)
    return times[np.arange(1, count + 1) * len(times) // count - 1] if count > 0 else times[:0]


@dataclass(frozen=True, eq=False)
class Bridge:
    """Node 0 is the valuation time, and the last is the horizon.

    Attributes:
        order: a row for each node after the first: it, and the two between which it is drawn.
    """

    times: Floats
    order: tuple[tuple[int, int, int], ...]
    factors: int

    @classmethod
    def through(cls, times: Floats, factors: int) -> Bridge:
        """Through as many of these, after the first, as the points have axes for."""
        return cls(times[[0, -1]], ((1, 0, 0),), factors).refined(times)

    def refined(self, times: Floats) -> Bridge:
        """With later coordinates for more of these times, as far as there is room."""
        room = min(_MOST_NODES, SOBOL_AXES // self.factors) - len(self.order)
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
        """`order` as an array, and each node's weights on its own coordinate and on the two."""
        order = np.array(self.order)
        own, left, right = self.times[order].T
        share = (own - left) / np.where(right > left, right - left, np.inf)
        return order, np.column_stack([np.sqrt((own - left) * (1 - share)), 1 - share, share])

    def coordinates(self, rates: Floats) -> Floats:
        """Of the path on which B moves at these rates, shaped (intervals, factors)."""
        order, weights = self.steps
        moves = np.cumsum(rates * np.diff(self.times)[:, None], axis=0)
        own, left, right = np.vstack([np.zeros(self.factors), moves])[order.T]
        own = own - weights[:, 1:2] * left - weights[:, 2:] * right
        return np.asarray(own / weights[:, :1]).ravel()

    def legs(self, times: Floats) -> Floats:
        """The members of the engine's `Leg`, for the steps between times that include the nodes."""
        nodes, lengths = self.times.searchsorted(times[1:]), np.diff(times)
        left = self.times[nodes] - times[:-1]
        spreads, roots = np.sqrt((self.times[nodes] - times[1:]) / left), np.sqrt(lengths)
        begins = self.times[nodes - 1] == times[:-1]
        return np.column_stack([nodes, begins, roots / left, spreads, roots])


class ImportanceShift(NamedTuple):
    """A mixture of normal laws for the first drawn axes: a row for each, with its share."""

    shares: Floats
    shifts: Floats
    scales: Floats


_NO_SHIFT = ImportanceShift(np.ones(1), np.empty((1, 0)), np.empty((1, 0)))


@dataclass(frozen=True, eq=False)
class Points:
    """Attributes:
    directions: orthonormal rows of coordinates, which the first axes are turned onto.
    integrated: whether the first of those stays at 0, since the payoff is its mean along it.
    importance: for which a likelihood makes up.
    """

    bridge: Bridge
    directions: Floats = field(default_factory=lambda: np.empty((0, 0)))
    integrated: bool = False
    importance: ImportanceShift = _NO_SHIFT

    @property
    def is_shifted(self) -> bool:
        return self.importance.shifts.size > 0

    def unshifted(self) -> Points:
        return replace(self, importance=_NO_SHIFT) if self.is_shifted else self

    @property
    def axes(self) -> int:
        """How many are drawn."""
        return self.bridge.size - self.integrated

    @property
    def cost(self) -> float:
        """Beyond that of independent paths, for one path."""
        terms = 3 + 2 * len(self.directions)
        return self.bridge.size * (_AXIS_COST + PASS_COST + _TERM_COST * terms)

    def lopsidedness(self, step: float) -> float:
        """How far the shifts and scales move the first step, of this length, in its deviations."""
        if not self.importance.shifts.any():
            return 0.0
        bridge, length = self.bridge, self.bridge.times[1] - self.bridge.times[0]
        rates = np.zeros((bridge.factors, len(bridge.order), bridge.factors))
        rates[:, 0] = np.eye(bridge.factors) * math.sqrt(step) / length
        axes = self.directions[self.integrated :][: self.importance.shifts.shape[1]]
        shares = np.einsum("jc,kc->jk", axes, [bridge.coordinates(each) for each in rates]) ** 2
        return math.sqrt(
            ((self.importance.shifts**2 + self.importance.scales**2 - 1) @ shares.sum(axis=1)).max()
        )

    def refined(self, times: Floats) -> Points:
        bridge = self.bridge.refined(times)
        directions = np.zeros((len(self.directions), bridge.size))
        directions[:, : self.directions.shape[1]] = self.directions
        return replace(self, bridge=bridge, directions=directions)

    def rotated(self, towards: Floats) -> Points:
        """With these rows first among the drawn axes, in terms of whose first few they are."""
        own = np.zeros((len(towards), self.bridge.size))
        own[:, self.integrated : self.integrated + towards.shape[1]] = towards
        normals, updates = self._rotation
        own += np.einsum("jk,kc->jc", np.einsum("jc,kc->jk", own, normals), updates)
        return replace(self, directions=np.vstack([*self.directions[: self.integrated], *own]))

    @cached_property
    def _rotation(self) -> tuple[Floats, Floats]:
        """Rows v and w for which it is z + Σ w (v · z): a Householder reflection each."""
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
        """The arguments of the engine's `Sobol`, but for the legs."""
        (order, weights), factors = self.bridge.steps, self.bridge.factors
        weights = weights * (order > 0)  # since B is 0 at node 0
        sources = (order[:, None] * factors + np.arange(factors)[:, None]).reshape(-1, 3)
        rows, first_spare = sources[:, 0], len(self.bridge.times) * factors
        mixes = [(rows, sources, weights.repeat(factors, axis=0))]
        if count := len(self.directions):
            (normals, updates), spare = self._rotation, first_spare + np.arange(count)
            rotated = np.column_stack([rows, np.tile(spare, (len(rows), 1))])
            mixes[:0] = [
                (spare, np.tile(rows, (count, 1)), normals),
                (rows, rotated, np.column_stack([np.ones(len(rows)), updates.T])),
            ]
        undrawn = np.append(np.arange(factors), rows[: self.integrated])
        mixes.insert(0, (undrawn, undrawn[:, None], np.zeros((len(undrawn), 1))))
        outs, places, terms = (np.concatenate([np.ravel(m[k]) for m in mixes]) for k in range(3))
        sizes = np.concatenate([np.count_nonzero(each, axis=1) for _, _, each in mixes])
        places, terms = places[terms != 0], terms[terms != 0]
        ends = sizes.cumsum()
        table = indices(np.column_stack([outs, ends - sizes, ends]))
        drawn = indices(rows[self.integrated :])
        return factors, first_spare + count, drawn, *self.importance, table, indices(places), terms

    def noise(self, times: Floats) -> Sobol:
        """For steps between these times."""
        arguments: tuple[Any, ...] = (*self._layout, self.bridge.legs(times))
        return Sobol(*arguments)

    def given(self, times: Floats, axes: Floats, period: int) -> Given:
        """The same, with the drawn axes given for each path, and all else repeating."""
        return Given(axes, period, *self._layout, self.bridge.legs(times))
