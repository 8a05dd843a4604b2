"""One date's work on a mesh: any dividend, and then its stages.

They are evaluated at *samples*, which are the mesh's points and one more on each side of every
break. A jump between two points would otherwise cost an error of first order, which depends on
where it falls. So what the samples show beyond the straight line between two points is shared
between those, with its area and its centre kept. The error is then of second order, and regular.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.checks import Counts, Floats
from ..._core.events import Gather, Sparse
from .states import Transition

_BESIDE = 1e-7  # of its cell: a sample is this far from a break
_CUBIC = np.arange(4)


def cubic_weights(values: Floats, kinks: Counts, places: Floats) -> Sparse:
    """Return the matrix that interpolates from the mesh's `values` to these places.

    It is cubic, but never across one of the points `kinks`, and straight beyond the mesh.
    """
    cells = values[1:-1].searchsorted(places, "right")
    walls = np.union1d(kinks, [0, len(values) - 1]).astype(np.intp)
    rooms = walls.searchsorted(cells, "right")
    low, high = walls[rooms - 1], walls[rooms]
    columns = (cells - 1).clip(low, high - 3).clip(0)[:, None] + _CUBIC
    near, weights = values[columns], np.ones(columns.shape)
    for k in _CUBIC:
        for other in np.delete(_CUBIC, k):
            weights[:, k] *= (places - near[:, other]) / (near[:, k] - near[:, other])
    is_straight = (high - low < 3) | (cells == 0) | (cells == len(values) - 2)
    shares = ((places - values[cells]) / np.diff(values)[cells])[is_straight]
    columns[is_straight] = cells[is_straight, None] + [0, 1, 1, 1]
    weights[is_straight] = np.column_stack([1 - shares, shares, 0 * shares, 0 * shares])
    rows = np.repeat(np.arange(len(places)), len(_CUBIC))
    return _sparse(rows, columns.ravel(), weights.ravel(), len(places), len(values))


def _sparse(rows: Counts, columns: Counts, weights: Floats, height: int, width: int) -> Sparse:
    (kept,) = np.nonzero(weights)
    kept = kept[rows[kept].argsort(kind="stable")]
    starts = rows[kept].searchsorted(np.arange(height + 1))
    return Sparse(starts, columns[kept].astype(np.intp), weights[kept], width)


def _hat_areas(places: Floats) -> Floats:
    return np.asarray(np.convolve(np.diff(places), [1 / 2, 1 / 2]))


class Samples:
    """The samples for some `breaks`, and the maps between them and the mesh's `values`.

    `drop` is the share of the price that a dividend keeps, and the cash that it takes. The `others`
    are further samples, for flows that bend.

    Attributes:
        after: the asset's value at each sample, after the dividend.
        from_mesh: interpolates the values that follow the date to there.
        to_mesh: takes the values before the date back from the samples.
    """

    def __init__(
        self,
        values: Floats,
        kinks: Counts,
        breaks: Floats,
        others: Floats,
        drop: tuple[float, float],
    ) -> None:
        kept, cash = drop
        if cash:  # where the price is ruined
            breaks = np.append(breaks, values[0])
        breaks, others = ((x + cash) / kept if kept else x[:0] for x in (breaks, others))
        beside = _BESIDE * np.diff(values)[values[1:-1].searchsorted(breaks)]
        extra = np.concatenate([breaks - beside, breaks + beside, others])
        places = np.union1d(values, extra[(values[0] < extra) & (extra < values[-1])])
        self.after = np.maximum(kept * places - cash, values[0])
        self.widths, self.inverse_areas = np.diff(places), 1 / _hat_areas(places)
        self.from_mesh = cubic_weights(values, kinks, self.after)
        self.to_mesh = _projection(values, places)


def _projection(values: Floats, places: Floats) -> Sparse:
    points = places.searchsorted(values)
    extra = np.delete(np.arange(len(places)), points)
    cells, areas = values.searchsorted(places[extra]) - 1, _hat_areas(values)
    # An extra sample's excess over the straight line is a triangle, between its two neighbours.
    left, apex, right = (places[extra + k] - values[cells] for k in (-1, 0, 1))
    widths = np.diff(values)[cells]
    share, centre = apex / widths, (left + apex + right) / 3 / widths
    rows, columns, weights = [np.arange(len(values))], [points], [np.ones(len(values))]
    for point, part in ((cells, 1 - centre), (cells + 1, centre)):
        weight = (right - left) / 2 * part / areas[point]
        rows += [point] * 3
        columns += [extra, points[cells], points[cells + 1]]
        weights += [weight, -weight * (1 - share), -weight * share]
    shape = len(values), len(places)
    return _sparse(np.hstack(rows), np.hstack(columns), np.hstack(weights), *shape)


class Stages:
    """A date's transitions, at some values of the asset. Each flow counts times its `discounts`.

    Without `samples` to say how the values lie, each stands by itself.
    """

    def __init__(
        self,
        transitions: Sequence[Transition],
        discounts: Sequence[Sequence[float]],
        values: Floats,
        samples: Samples | None = None,
    ) -> None:
        self._transitions, self._gathers, self.flows = transitions, list[Gather](), list[Any]()
        spacing = (samples.widths, samples.inverse_areas) if samples else (values[:0], values[:0])
        for transition, factors in zip(transitions, discounts, strict=True):
            successors, stage = transition.successors, transition.stage
            flows = [
                factor * flow
                for factor, flow in zip(factors, transition.flows(values), strict=False)
            ]
            shape = (len(successors), len(values), len(transition.states))
            total = np.broadcast_to(sum(flows[1:], flows[0]) if flows else 0.0, shape)
            sign = stage.choice.sign if stage and stage.choice else 1.0
            self._gathers.append(
                Gather(successors, transition.pieces(values), total, sign, *spacing)
            )
            self.flows.append(flows)

    def back(self, later: Floats) -> tuple[Floats, list[Floats | None]]:
        """Return the values before the date, and in each transition what a yes gains."""
        gains = []
        for gather in reversed(self._gathers):
            later, gain = gather.back(later)
            gains.append(gain)
        return later, gains[::-1]

    def forward(self, density: Floats, gains: list[Floats | None]) -> tuple[Floats, list[Floats]]:
        """Return the density after the date, and for each transition that of each answer."""
        answering = []
        for gather, transition, gain in zip(self._gathers, self._transitions, gains, strict=True):
            density, parts = gather.forward(density, gain, len(transition.after))
            answering.append(parts)
        return density, answering
