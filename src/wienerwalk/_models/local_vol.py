"""Local volatility: assets whose vols depend on time and on their own prices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import InitVar, dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.axes import Axis
from .._base.callables import PointFunction
from .._base.checks import Floats
from .._base.curves import Curve, Parameter, Surface, piece_after, value_after
from .._base.dates import as_date
from .._base.results import Estimate, explained
from .._base.timelines import DayCount, Timeline
from .._graph.fused.prices import Smile
from .._graph.nodes import TIME, Node, part, schedule
from .._graph.passes.lower import indices
from .._graph.program import Program
from .._graph.tracing.formulas import Tracer
from . import dated
from .arguments import arguments_of
from .assets import Assets, Scheme
from .base import day_count_of, describe
from .boundaries import FAR, doubt_about_growth, escapes
from .buckets import axes_of_argument
from .correlation import Noises
from .description import Description, Gaussian
from .dividends import Dividend
from .implied.calibration import FittedSurface
from .implied.equation import Carry
from .implied.quotes import ImpliedVols, filled
from .long_steps import LongStep
from .percentages import slips_in, warn_of_percentages
from .schemes import LocalLogEuler
from .step_tables import SPOT_ROOM, NoLongSteps, Tabulator, require_quick_tables

# Above this correlation, the independent normals of two rough smiles add much to their spread.
_CLOSEST_ROUGH = 0.99
_ARBITRAGE = "The quotes near there likely have arbitrage. Check them, and see model.misses()."


class _Tables(NamedTuple):
    """What a model keeps for long steps.

    Attributes:
        tabulators: for the assets with a smile.
        rough: those of them that take an independent normal too.
        spots: those that the tables were made for.
    """

    tabulators: dict[int, Tabulator]
    rough: list[int]
    spots: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class LocalVol(Assets):
    """Assets with a smile: dS = (rate - dividend) S dt + vol(t, S) S dW.

    Its arguments are those of `BlackScholes`, but for `vol`.

    Args:
        vol: `ImpliedVols`, a `Surface`, a function of (t, spot), a `Curve` or a number; or a
            sequence with one for each asset. It is relative: 0.2 is 20% of the price.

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
    _day_count: InitVar[DayCount | None] = None

    _tables = None  # type: _Tables | None
    _tames = False  # whether wild steps may be tamed, as on a clock of the library's own choice
    # The assets whose steps are tamed, and warnings on any other strict local martingales.
    _escaping = ()  # type: tuple[int, ...]
    _doubts = ()  # type: tuple[str, ...]

    def __post_init__(self, _day_count: DayCount | None) -> None:
        checks.store(self, _day_count=_day_count)
        self._check()
        pairs = zip(self._each("vol"), self._each("spot"), strict=True)
        per_asset = (slips_in(vol, spot) for vol, spot in pairs if isinstance(vol, Surface))
        slips = next(filter(None, per_asset), ())  # one asset's: the rest are likely the same
        warn_of_percentages(self, "rate", "dividend", vol=self._at_the_spots(), slips=slips)

    def _check_vol(self, name: str, value: object) -> Any:
        if isinstance(value, Surface | ImpliedVols):
            return value
        if isinstance(value, Curve) or PointFunction(name, value).constant is not None:
            return super()._check_vol(name, value)
        return value

    def misses(self, *, today: Any = None) -> Estimate:
        """For each quote of its `ImpliedVols`, the fitted model's implied vol less the quote.

        They are shaped and labelled as `by_parameter["vol"]` is, with NaN where none is fitted.
        """
        if not all(isinstance(vol, ImpliedVols) for vol in self._each("vol")):
            raise ValueError("misses needs ImpliedVols as the vol of every asset.")
        timeline = None if today is None else Timeline(as_date("today", today), day_count_of(self))
        fitted: Any = dated.in_years(self, timeline)
        misses = np.concatenate([vol.misses().ravel() for vol in LocalVol._each(fitted, "vol")])
        argument, assets = (
            arguments_of(self, 0)["vol"],
            self._labels or range(len(self._each("vol"))),
        )
        figure = Estimate(misses.reshape(argument.shape), np.zeros(argument.shape), 0)
        checks.store(figure, _axes=axes_of_argument(self, argument, (Axis.of("asset", assets),)))
        return explained(figure, *describe(fitted).notes)

    def _calibrated(self) -> Self:
        if not any(isinstance(vol, ImpliedVols) for vol in self._each("vol")):
            return self
        vols = tuple(
            FittedSurface.of(vol, Carry(spot, self.rate, paid))
            if isinstance(vol, ImpliedVols)
            else vol
            for vol, spot, paid in zip(*map(self._each, ("vol", "spot", "dividend")), strict=True)
        )
        return checks.changed(self, vol=vols if isinstance(self.vol, tuple) else vols[0])

    def _reports(self) -> dict[str, Any]:
        """Return the description's notes and doubts on each fit to quotes."""
        vols, labels = self._each("vol"), list[Any](self._labels)
        names = [f" of {x!r}" for x in labels] or [f" of asset {k}" for k in range(len(vols))]
        fitted = (k for k, vol in enumerate(vols) if isinstance(vol, FittedSurface))
        reports = [vols[k].report(names[k] if vols[1:] else "") for k in fitted]
        doubts = (f"{text} {_ARBITRAGE}" for text, is_poor in reports if is_poor)
        return {"notes": tuple(text for text, _ in reports), "doubts": (*doubts, *self._doubts)}

    def _traced(self, trace: Tracer, horizon: float) -> Self:
        vols = tuple(vol if _is_table(vol) else trace(vol) for vol in self._each("vol"))
        vol = vols if isinstance(self.vol, tuple) else vols[0]
        traced = checks.changed(self, vol=vol)
        if not self._tames:
            return traced
        spots, functions = self._each("spot"), LocalVol._functions(traced).items()
        escaping = tuple(k for k, vol in functions if escapes(vol, True, spots[k], horizon))
        doubts = {doubt_about_growth(vol, spots[k], horizon) for k, vol in functions}
        return checks.changed(traced, _escaping=escaping, _doubts=tuple(doubts - {None}))

    def _functions(self) -> dict[int, PointFunction]:
        """Return the vol of each asset that has a function for it."""
        vols = enumerate(self._each("vol"))
        return {k: PointFunction("vol", vol) for k, vol in vols if not _is_table(vol)}

    def _for_plain_horizon(self, on_dates: bool, greeks: bool) -> Self:
        return checks.changed(self, _tames=True) if self._functions() else self

    def _at_the_spots(self, time: float = 0.0) -> tuple[Parameter, ...]:
        return tuple(map(partial(_at_spot, time), self._each("vol"), self._each("spot")))

    def _in_long_steps(self, marks: Floats) -> Self:
        """Return the model with a tabulator for each smile, or raise `NoLongSteps`."""
        spots, vols, dividends = map(self._each, ("spot", "vol", "dividend"))
        if self._escaping:
            raise NoLongSteps("the vol grows so fast that the price is a strict local martingale")
        tabulators, rough = dict[int, Tabulator](), list[int]()
        for k, law in enumerate(self._laws()):
            if not isinstance(vols[k], Curve | float):
                local = partial(_at_prices, vols[k])
                tabulators[k] = Tabulator.over(vols[k], local, spots[k], law, dividends[k], marks)
        require_quick_tables(tabulators.values(), marks)
        correlation = Noises.of(self.correlation).correlation
        if correlation is not None:
            linked = [k for k in tabulators if np.count_nonzero(correlation[k]) > 1]
            rough = [k for k in linked if tabulators[k].is_rough(spots[k], marks)]
            if (np.abs(np.triu(correlation[np.ix_(rough, rough)], 1)) > _CLOSEST_ROUGH).any():
                raise NoLongSteps(
                    "two assets move so closely that the tables' own noise would part them"
                )
        return checks.changed(self, _tables=_Tables(tabulators, rough, spots))

    def _scheme(self, asset: int, law: Gaussian) -> Scheme:
        spot, vol, dividend = (self._each(name)[asset] for name in ("spot", "vol", "dividend"))
        if self._tables is None or asset not in self._tables.tabulators:
            over_the_step, tamed = partial(_over_the_step, vol, asset), None
            if asset in self._escaping:
                tamed = FAR * spot
            return LocalLogEuler(spot, law, over_the_step, dividend, asset, tamed)
        tabulators, rough, spots = self._tables
        other = len(spots) + rough.index(asset) if asset in rough else None
        local = partial(_at_prices, vol)
        return LongStep(spot, law, tabulators[asset], vol, local, dividend, asset, other)

    def _describe(self) -> Description:
        spots, vols, tables = self._each("spot"), self._each("vol"), self._tables
        functions = self._functions()

        def formulas(program: Program, t: Node, x: Node) -> list[Node]:
            return [program.function(f, t, spots[k] / spots[0] * x) for k, f in functions.items()]

        terms = self._reports()
        if tables is not None:
            terms["long_steps"] = tuple((x / SPOT_ROOM, x * SPOT_ROOM) for x in tables.spots)
            terms |= {"more_factors": len(tables.rough), "in_parallel": frozenset({"vol"})}
        elif not all(isinstance(vol, Curve | float) for vol in vols):
            terms["in_long_steps"] = self._in_long_steps
        return self._description(
            [self._scheme(k, law) for k, law in enumerate(self._laws())],
            formulas=formulas if functions else None,
            loses_mean=bool(self._escaping),
            local_vols=lambda asset, time, prices: _at_prices(vols[asset], time, prices),
            **terms,
        )


def _is_table(vol: object) -> bool:
    """Return whether the vol is given by numbers, and not by a function."""
    return isinstance(vol, Surface | Curve | float)


def _at_spot(time: float, vol: Any, spot: float) -> Any:
    if isinstance(vol, ImpliedVols):  # which is not yet fitted, so this only checks its units
        return float(np.median(filled(vol)))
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
