"""Local volatility: assets whose vols depend on time and on their own prices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.callables import PointFunction
from .._base.checks import Floats
from .._base.curves import Curve, Parameter, Surface, piece_after, value_after
from .._graph.fused.prices import Smile
from .._graph.nodes import TIME, Node, part, schedule
from .._graph.passes.lower import indices
from .._graph.program import Program
from .._graph.tracing.formulas import Tracer
from .assets import Assets
from .description import Description
from .dividends import Dividend
from .percentages import slips_in, warn_of_percentages
from .schemes import LocalLogEuler


@dataclass(frozen=True, kw_only=True)
class LocalVol(Assets):
    """Assets with a smile: dS = (rate - dividend) S dt + vol(t, S) S dW.

    Its arguments are those of `BlackScholes`, but for `vol`.

    Args:
        vol: a `Surface`, a function of (t, spot), a `Curve` or a number; or a sequence with one for
            each asset. It is relative: 0.2 is 20% of the price.

    Examples:
        >>> skew = ww.LocalVol(spot=100, rate=0, vol=lambda t, s: 2 / np.sqrt(s))
        >>> round(ww.price(skew, ww.Call(100), 1.0, tol=0.005, rng=0).value, 1)
        8.0
    """

    spot: float | ArrayLike
    rate: float | Curve
    vol: Any
    dividend: Dividend | Sequence[Dividend] | ArrayLike = 0.0
    correlation: ArrayLike | None = None

    def __post_init__(self) -> None:
        self._check()
        pairs = zip(self._each("vol"), self._each("spot"), strict=True)
        per_asset = (slips_in(vol, spot) for vol, spot in pairs if isinstance(vol, Surface))
        slips = next(filter(None, per_asset), ())  # one asset's: the rest are likely the same
        warn_of_percentages(self, "rate", "dividend", vol=self._at_the_spots(), slips=slips)

    def _check_vol(self, name: str, value: object) -> Any:
        if isinstance(value, Surface):
            return value
        if isinstance(value, Curve) or PointFunction(name, value).constant is not None:
            return super()._check_vol(name, value)
        return value

    def _traced(self, trace: Tracer, horizon: float) -> Self:
        vols = tuple(vol if _is_table(vol) else trace(vol) for vol in self._each("vol"))
        return checks.changed(self, vol=vols if isinstance(self.vol, tuple) else vols[0])

    def _at_the_spots(self, time: float = 0.0) -> tuple[Parameter, ...]:
        return tuple(map(partial(_at_spot, time), self._each("vol"), self._each("spot")))

    def _describe(self) -> Description:
        spots, vols, dividends = map(self._each, ("spot", "vol", "dividend"))
        schemes = [
            LocalLogEuler(spots[k], law, partial(_over_the_step, vols[k], k), dividends[k], k)
            for k, law in enumerate(self._laws())
        ]
        functions = {k: PointFunction("vol", v) for k, v in enumerate(vols) if not _is_table(v)}

        def formulas(program: Program, t: Node, x: Node) -> list[Node]:
            return [program.function(f, t, spots[k] / spots[0] * x) for k, f in functions.items()]

        return self._description(
            schemes,
            formulas=formulas if functions else None,
            local_vols=lambda asset, time, prices: _at_prices(vols[asset], time, prices),
        )


def _is_table(vol: object) -> bool:
    """Return whether the vol is given by numbers, and not by a function."""
    return isinstance(vol, Surface | Curve | float)


def _at_spot(time: float, vol: Any, spot: float) -> Any:
    if isinstance(vol, Surface):
        return Curve(vol.times, [np.interp(spot, vol.spots, row) for row in vol.values])
    return vol if _is_table(vol) else PointFunction("vol", vol).at(time, spot)


def _at_prices(vol: Any, time: float, prices: Floats) -> Floats:
    if isinstance(vol, Surface):
        return np.interp(prices, vol.spots, vol.values[piece_after(vol, time)])
    if _is_table(vol):
        return np.full(len(prices), value_after(vol, time))
    return PointFunction("vol", vol).on_arrays(np.full(len(prices), time), prices)


def _over_the_step(vol: Any, asset: int, program: Program, price: Node) -> Node:
    """Return the vol over a step that starts at this price, ready to be differentiated."""
    place = None
    if isinstance(vol, Surface):
        rows, detailed = indices(piece_after(vol, program.midpoints)), program.columns is not None
        node = Node(Smile(np.array(vol.spots), np.array(vol.values), rows, detailed), price)
        node, place = (part(node, 0), part(node, 2)) if detailed else (node, None)
    elif _is_table(vol):
        node = schedule(value_after(vol, program.midpoints))
    else:
        node = program.function(PointFunction("vol", vol), program.previous(TIME), price)
    return program.shifted(node, "vol", asset, vol, place=place)
