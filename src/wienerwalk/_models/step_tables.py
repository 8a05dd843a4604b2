"""Tables of a log price's move over one step under a local vol, by its start and its quantile.

The law is that of a trinomial chain. Its nodes are evenly spaced in ∫ dx / vol (Lamperti's
transform), and it moves in a third of its steps, which matches a diffusion's first four moments. A
node's variance is the harmonic mean over its two cells, since a path lingers where the vol is low.
The nodes and the rows close up as the steps shrink, so the levels measure the tables' errors too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import TINY, Floats
from .._base.curves import Surface, piece_after
from .._base.mistakes import Unsupported
from .._core import quantiles
from .description import Gaussian
from .dividends import Dividend, drops_of
from .implied.calibration import FittedSurface

SPOT_ROOM = 1.6  # the tables serve spots within this factor of those that they were made for

_MOST_ROWS = 250_000  # in all the tables of the first clock: three clocks then take about 2 s
_ROWS_A_TABLE = 80  # its fixed work is that of so many rows
_CHAIN_STEPS = 48  # in a long step, which puts four nodes in each of its standard deviations
_MOST_CHAIN_STEPS = 480  # a node that the chain would leave too quickly takes more, up to these
_MOST_LOST = 1e-7  # of the chance, beyond the chain's reach
_REACH = 8.0  # the tables cover this many standard deviations of the whole time left
_WIDEST = 8.0  # a function of the price is tabulated no further from the spot, in its logarithm
_CELLS = 4096  # of the range, in each of which the vol counts as constant
_CELLS_A_KNOT = 4  # and so many more between each two spots of a surface
_SAMPLES_A_CELL = 16  # of a function, which may have features as narrow as a cell
_MOST_NODES = 20_000
_VOL_RANGE = (1e-3, 10.0)
_BUMP = 1e-6  # in a vol or a carry, for a table's derivative
_GAP_DIGITS = 11  # steps whose lengths agree to so many share a table
# The square of an angle is at least this, which keeps its derivatives bounded.
_LEAST_TURN = 1e-5
# A mean square angle above this is worth the independent normal. Half of it is the share by which
# the correlations would otherwise be overstated.
_MATERIAL_TURN = 4e-4
_SHORT_STEP = 0.25  # years: the longest for which that is judged

Vols = Callable[[float, Floats], Floats]
"""An asset's local vols at a time and some prices."""


class NoLongSteps(Unsupported):
    """A signal that a local vol cannot be tabulated."""


class Law(NamedTuple):
    """One step's tables, with a row for each start.

    Attributes:
        moves: of the log price, with a column for each normal.
        turns: the sine of the angle towards the independent normal, in two equal columns.
    """

    moves: Floats
    turns: Floats


class _Mesh(NamedTuple):
    """The nodes of a chain and its number of steps, and the starts of a table's rows."""

    nodes: Floats
    steps: int
    starts: Floats


@dataclass(frozen=True, eq=False)
class Tabulator:
    """The maker of one asset's tables, over a range of its log price.

    The nodes follow the vol that it was made for, so a bumped vol has the same ones.

    Attributes:
        edges: of the cells in which a vol is sampled. Beyond them it is flat, or out of reach.
        vol, vols: that vol, as the model holds it and as a function.
    """

    edges: Floats
    vol: Any
    vols: Vols
    _known: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Tabulator, (self.edges, self.vol, self.vols)

    @classmethod
    def over(
        cls, vol: Any, vols: Vols, spot: float, law: Gaussian, dividend: Dividend, marks: Floats
    ) -> Tabulator:
        """Return the maker for all that paths reach over these times, or raise `NoLongSteps`."""
        centre, is_surface = math.log(spot), isinstance(vol, Surface)
        limits = centre + _WIDEST * np.array([-1, 1])
        if is_surface:  # which is flat beyond its spots
            limits = np.log(np.clip(np.take(vol.spots, [0, -1]), *np.exp(limits)))
        growth = np.abs(law.carry_after((marks[1:] + marks[:-1]) / 2) * np.diff(marks)).sum()
        room, span = math.log(SPOT_ROOM) + growth, marks[-1] - marks[0]
        kept = math.prod(1 - x for drops in drops_of(dividend) for x in drops.fraction)
        cash = sum(sum(drops.cash) for drops in drops_of(dividend))
        high = _reached(vol, vols, min(centre + room, limits[1]), limits[1], span)
        low = _reached(vol, vols, max(centre - room, limits[0]), limits[0], span)
        if not is_surface and (low == limits[0] or high == limits[1]):
            raise NoLongSteps("the vol is a function that paths may follow very far")
        low = math.log(max(kept * math.exp(low) - cash, math.exp(limits[0])))
        high = max(high, low + room)
        edges = np.linspace(low, high, _CELLS + 1)
        if is_surface:
            cuts = np.arange(0, len(vol.spots) - 1, 1 / _CELLS_A_KNOT)
            knots = np.log(np.interp(cuts, np.arange(len(vol.spots)), vol.spots))
            edges = np.union1d(edges, knots[(low < knots) & (knots < high)])
        return cls(edges, vol, vols)

    def _once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def sampled(self, vol: Any, vols: Vols, time: float) -> tuple[Hashable, Floats]:
        """Return a key for a vol just after this time, and its value in each cell."""

        def sample() -> Floats:
            if isinstance(vol, Surface):  # which gives the harmonic mean of a straight vol's square
                at_edges = vols(time, np.exp(self.edges))
                values = np.sqrt(at_edges[1:] * at_edges[:-1])
            else:
                shares = (np.arange(_SAMPLES_A_CELL)[:, None] + 1 / 2) / _SAMPLES_A_CELL
                points = np.exp(self.edges[:-1] + shares * np.diff(self.edges))
                squares = vols(time, points.ravel()).reshape(points.shape) ** 2
                values = np.reciprocal(squares.clip(TINY)).mean(axis=0) ** (-1 / 2)
            if not _VOL_RANGE[0] <= values.min() <= values.max() <= _VOL_RANGE[1]:
                raise NoLongSteps("the vol comes near to 0, or is huge, where paths may go")
            return np.asarray(values)

        key = vol.values[piece_after(vol, time)] if isinstance(vol, Surface) else _Same(vol)
        return key, self._once(key, sample)

    def _mesh(self, time: float, gap: float) -> _Mesh:
        key, vols = self.sampled(self.vol, self.vols, time)

        def lay_out() -> _Mesh:
            distances = np.append(0, np.cumsum(np.diff(self.edges) / vols))
            spacing = math.sqrt(3 * gap / _CHAIN_STEPS)
            if (count := math.ceil(distances[-1] / spacing)) > _MOST_NODES:
                raise NoLongSteps("a step is too short beside the whole time")
            # The starts go one reach beyond the edges, where the vol is flat, and the nodes two.
            reach = quantiles.CHAIN_REACH + 1
            wanted = spacing * np.arange(-2 * reach, count + 2 * reach + 1)
            nodes = np.interp(wanted, distances, self.edges)
            nodes += vols[0] * wanted.clip(max=0) + vols[-1] * (wanted - distances[-1]).clip(0)
            cells = np.sort(np.diff(nodes))
            low, high = nodes[reach], nodes[-reach - 1]
            rows = min((high - low) / (2 * cells[len(cells) // 8]), 2 * len(nodes))
            variances = 1 / self._hat_means(nodes, vols**-2)
            rates = variances * gap / (np.diff(nodes)[1:] * np.diff(nodes)[:-1])
            steps = max(_CHAIN_STEPS, math.ceil(2 * rates.max()))
            if steps > _MOST_CHAIN_STEPS:
                raise NoLongSteps("the vol is too uneven for a mesh")
            return _Mesh(nodes, steps, np.linspace(low, high, math.ceil(rows)))

        return self._once((key, gap), lay_out)  # type: ignore[no-any-return]

    def _hat_means(self, nodes: Floats, values: Floats) -> Floats:
        """Return the mean of the cells' values about each inner node, weighted by its hat.

        That is twice the second divided difference of their second integral.
        """
        widths = np.diff(self.edges)
        once = np.append(0, np.cumsum(values * widths))
        twice = np.append(0, np.cumsum((once[1:] + once[:-1]) / 2 * widths))
        k = self.edges[1:-1].searchsorted(nodes)
        into = nodes - self.edges[k]
        integrals = twice[k] + into * (once[k] + values[k] * into / 2)
        slopes = np.diff(integrals) / np.diff(nodes)
        return np.asarray(2 * np.diff(slopes) / (nodes[2:] - nodes[:-2]))

    def _law(self, mesh: _Mesh, vols: Floats, carry: float, gap: float, turned: bool) -> Law:
        nodes, steps, starts = mesh
        slowness = self._hat_means(nodes, vols**-2)
        chain = _chain(nodes, gap / steps / slowness, carry * gap / steps)
        moves, covariances, lost = quantiles.tabulate(chain, steps, starts, carry * gap)
        if not (lost < _MOST_LOST and np.isfinite(moves).all()):
            raise NoLongSteps("the drift of a step is large beside its vol")
        if not turned:
            return Law(moves, moves[:, :2] * 0)
        # The price's covariance with its own noise is the mean of vol times price along the way.
        prices = np.exp(nodes - nodes[len(nodes) // 2])
        usual = np.pad(self._hat_means(nodes, 1 / vols) / slowness, 1, "edge")
        fair = _chain(nodes, gap / steps / slowness, 0.0)
        true = quantiles.mean_along(fair, steps, usual * prices) / prices
        drifted = starts + carry * gap / 2
        cosines = np.interp(drifted, nodes, true) * math.sqrt(gap) / covariances
        return Law(moves, np.sqrt((1 - cosines**2).clip(0) + _LEAST_TURN)[:, None].repeat(2, 1))

    def _moves(self, vol: Any, time: float) -> list[Any]:
        """Return how the cells' vols move with a parallel shift of the vol, and of the carry."""
        if not isinstance(vol, FittedSurface):
            return [1.0, 0.0]
        middles, row = np.exp((self.edges[1:] + self.edges[:-1]) / 2), piece_after(vol, time)
        return [
            np.interp(middles, vol.spots, moves[row]) for moves in vol.calibration.parallel_moves
        ]

    def laws(
        self, vol: Any, vols: Vols, time: float, carry: float, gap: float, turned: bool, bumps: bool
    ) -> tuple[Floats, list[Law]]:
        """Return the starts, a step's law, and with `bumps` its derivatives in vol and in carry."""
        mesh, (key, values) = self._mesh(time, gap), self.sampled(vol, vols, time)
        key = (key, id(mesh), carry, turned)
        law = self._once(key, lambda: self._law(mesh, values, carry, gap, turned))

        def slopes() -> list[Law]:
            with_vol, with_carry = self._moves(vol, time)
            cases = (values + _BUMP * with_vol, carry), (values + _BUMP * with_carry, carry + _BUMP)
            bumped = (self._law(mesh, *case, gap, turned) for case in cases)
            return [Law(*((b - a) / _BUMP for a, b in zip(law, x, strict=True))) for x in bumped]

        return mesh.starts, [law, *(self._once((key, _BUMP), slopes) if bumps else ())]

    def is_rough(self, spot: float, marks: Floats) -> bool:
        """Return whether the steps' moves differ much from functions of their increments."""
        times, gaps = (marks[1:] + marks[:-1]) / 2, np.diff(marks)
        # A step that is short beside the smile's own scale sees its narrow features alone.
        gap = float(f"{min(gaps.max(), _SHORT_STEP):.{_GAP_DIGITS}e}")
        squares, kinds = dict[Hashable, float](), kinds_of_step(self.vol, times, 0 * gaps + gap)
        for time, kind in zip(times, kinds, strict=True):
            if kind not in squares:
                starts, (law,) = self.laws(self.vol, self.vols, time, 0.0, gap, True, False)
                usual = self.vols(time, spot * np.exp([-0.1, 0, 0.1])).max()
                distances = (starts - math.log(spot)) / usual / math.sqrt(time - marks[0] + gap)
                weights = 1 / (1 + distances**6)
                squares[kind] = float(np.average(law.turns[:, 0] ** 2, weights=weights))
        return bool(np.average([squares[kind] for kind in kinds], weights=gaps) > _MATERIAL_TURN)


def kinds_of_step(vol: Any, times: Floats, gaps: Floats) -> list[tuple[int, float]]:
    """Return the vol's row and the rounded length of each step. Equal ones share a mesh."""
    rows = piece_after(vol, times).tolist() if isinstance(vol, Surface) else [0] * len(times)
    return [(row, float(f"{gap:.{_GAP_DIGITS}e}")) for row, gap in zip(rows, gaps, strict=True)]


def require_quick_tables(tabulators: Iterable[Tabulator], marks: Floats) -> None:
    """Raise `NoLongSteps` if the tables from each of these times to the next would take long."""
    rows, times = 0.0, (marks[1:] + marks[:-1]) / 2
    for tabulator in tabulators:
        _, vols = tabulator.sampled(tabulator.vol, tabulator.vols, times[0])
        distance = float((np.diff(tabulator.edges) / vols).sum())
        kinds = set(kinds_of_step(tabulator.vol, times, np.diff(marks)))
        rows += sum(_ROWS_A_TABLE + 2 * distance / math.sqrt(gap) for _, gap in kinds)
    if rows > _MOST_ROWS:
        raise NoLongSteps("there are so many unlike steps that their tables would take seconds")


class _Same(NamedTuple):
    """A key for a function, which may not be hashable."""

    function: Any

    def __hash__(self) -> int:
        return id(self.function)


def _reached(vol: Any, vols: Vols, first: float, limit: float, span: float) -> float:
    """Return how far the log price may get from `first` towards `limit`, by its noise."""
    if first == limit:
        return limit
    points = np.linspace(first, limit, _CELLS // 8)
    times = np.append(0, vol.times[:-1]) if isinstance(vol, Surface) else [0.0]
    try:
        with np.errstate(all="ignore"):
            largest = np.max([np.abs(vols(time, np.exp(points))) for time in times], axis=0)
            distances = np.cumsum(abs(points[1] - points[0]) / largest)
            beyond = (
                distances > _REACH * math.sqrt(span) + np.maximum.accumulate(largest) * span / 2
            )
    except ValueError:
        raise NoLongSteps("the vol is a function that fails far from the spot") from None
    return float(points[beyond.argmax()]) if beyond.any() else limit


def _chain(nodes: Floats, variances: Floats, growth: float) -> Floats:
    """Return the nodes, and the chances of a move up, down and of none, in one of a chain's steps.

    They give the price its mean `growth`, and its logarithm the inner nodes' `variances`.
    """
    cells = np.diff(nodes)
    above, below, squares = cells[1:], cells[:-1], variances + (growth - variances / 2) ** 2
    rise, fall, mean = np.expm1(above), -np.expm1(-below), math.expm1(growth)
    scale = rise * below**2 + fall * above**2
    chain = np.zeros((4, len(nodes)))
    chain[0] = nodes
    chain[1, 1:-1] = (squares * fall + mean * below**2) / scale
    chain[2, 1:-1] = (squares * rise - mean * above**2) / scale
    chain[3] = 1 - chain[1] - chain[2]
    if chain[1:].min() < 0:
        raise NoLongSteps("the drift of a step is large beside its vol")
    return chain
