"""Payoffs that turn several assets into one value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, ClassVar, Self, cast

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._base.labels import asset_order, labelled, labels_of
from .._graph.fused.ranks import arranged, leaders
from .._graph.nodes import Node, maximum, minimum, sqrt, total, weighted
from .._graph.program import Feature, Program, Signal
from .base import Payoff, Signals, Wrapper, at_touches, build, traits_of
from .setting import Setting
from .traits import Traits, unbridged

# The priority of a basket's value as a regression feature. It is high because that value tells the
# regression far more than any one asset's does.
_BASKET_PRIORITY = 8.0


class _Combination(Wrapper):
    """The base of payoffs that combine several assets into one value.

    Continuous monitoring of that value sees only the nodes, unless the caller gave a plain horizon,
    which lets it be bridged. It is then treated as a Brownian bridge within each step, with its vol
    at the step's start. In that case `_levels` holds its barriers, each expressed as the value of
    the first asset that is relatively as far from that asset's spot.
    """

    _levels: tuple[float, ...] | None = None

    def _of(self, values: Sequence[Any]) -> Any:
        """Return the combination of these values, of which there is one for each asset."""
        raise NotImplementedError

    def _relative_gap(self, level: float, spots: Floats) -> float:
        """Return the relative move of every asset that takes the combination to the level."""
        raise NotImplementedError

    def _prepared(self, setting: Setting) -> Payoff:
        ready = cast(Self, super()._prepared(setting))
        inner, spots = traits_of(ready.payoff), setting.seen[1][-1] if setting.seen else np.empty(0)
        if not (setting.bridged and inner.bridges and len(spots) > 1 and (spots > 0).all()):
            return ready
        gaps = [self._relative_gap(level, spots) for level in inner.barriers]
        return checks.changed(ready, _levels=tuple(spots[0] * (1 + gap) for gap in gaps))

    def _traits(self) -> Traits:
        inner = traits_of(self.payoff)
        if self._levels is not None:
            return replace(inner, barriers=self._levels, roughly_bridged=True)
        return unbridged(inner)

    def _at_touches(self, earliest: float, decay: float) -> Payoff:
        return checks.changed(self, payoff=at_touches(self.payoff, earliest, decay))

    def _vol(self, program: Program, values: list[Node], vols: list[Node]) -> Node:
        """Return the combination's absolute vol, given the assets' values and absolute vols."""
        raise NotImplementedError

    def _applied(self, program: Program, signals: Signals, value: Node) -> Node:
        """Return the inner payoff of the combined `value`, which has a vol if it is bridged."""
        if self._levels is None:
            return build(self.payoff, program, (Signal(value),))
        values = [program.previous(signal.value) for signal in signals]
        vols = [_absolute(signal, before) for signal, before in zip(signals, values, strict=True)]
        end = None
        if any(signal.before_drop is not None for signal in signals):
            end = self._of([Signal(signal.end, signal.unit).value for signal in signals])
        combined = Signal(value, vol=self._vol(program, values, vols), before_drop=end)
        return build(self.payoff, program, (self._with_parts(combined, signals),))

    def _with_parts(self, combined: Signal, signals: Signals) -> Signal:
        """Return the combined signal, with its assets if a barrier may watch each by itself."""
        return combined


def _absolute(signal: Signal, value: Node) -> Node:
    """Return the signal's vol in the units of its value, even if its coordinate is a logarithm."""
    assert signal.vol is not None
    return signal.vol * value if signal.unit else signal.vol


class _Ranked(_Combination):
    """A payoff of the largest asset value if `_sign` is 1, or of the smallest if it is -1."""

    _sign: ClassVar[float]

    def _of(self, values: Sequence[Any]) -> Any:
        return reduce(maximum if self._sign > 0 else minimum, values)

    def _relative_gap(self, level: float, spots: Floats) -> float:
        return float(level / (spots.max() if self._sign > 0 else spots.min()) - 1)

    def _vol(self, program: Program, values: list[Node], vols: list[Node]) -> Node:
        return arranged(leaders(values, self._sign, 1), vols)[0]

    def _traits(self) -> Traits:
        traits = super()._traits()
        # A rebate's interest within a step is summed over the assets, which is not exact.
        is_plain = traits.bridges == 1 and not (traits.lookback or traits.flows)
        if is_plain and set(traits.sides) == {self._sign}:
            return replace(traits, roughly_bridged=False, bridged_apart=True)
        return traits

    def _with_parts(self, combined: Signal, signals: Signals) -> Signal:
        if traits_of(self.payoff).bridges > 1:  # which must agree on each step's one bridge
            return combined
        if self._sign > 0:
            return replace(combined, largest_of=tuple(signals))
        return replace(combined, smallest_of=tuple(signals))

    def _build(self, program: Program, signals: Signals) -> Node:
        program.ranking = program.ranking or self._sign
        return self._applied(program, signals, self._of([signal.value for signal in signals]))


class BestOf(_Ranked):
    """A payoff of the largest of the assets' values.

    Args:
        payoff: which gets that one value.

    Examples:
        >>> pair = ww.BlackScholes(spot=[100, 100], rate=0, vol=0.2)
        >>> round(ww.price(pair, ww.BestOf(ww.Identity()), 1.0, tol=1e-3, rng=0).value, 1)
        111.2
    """

    _sign = 1.0


class WorstOf(_Ranked):
    """A payoff of the smallest of the assets' values.

    Args:
        payoff: which gets that one value.

    Examples:
        >>> pair = ww.BlackScholes(spot=[100, 100], rate=0, vol=0.2)
        >>> round(ww.price(pair, ww.WorstOf(ww.Identity()), 1.0, tol=1e-3, rng=0).value, 1)
        88.8
    """

    _sign = -1.0


@dataclass(frozen=True)
class Basket(_Combination):
    """A payoff of a weighted sum of the assets' values.

    Args:
        payoff: which gets that one value.
        weights: shaped (n_assets,), or a pandas Series with the labels of `spot`.

    Examples:
        >>> pair = ww.BlackScholes(spot=[100, 100], rate=0, vol=0.2)
        >>> round(ww.price(pair, ww.Basket(ww.Call(0), [1, -1]), 1.0, tol=1e-3, rng=0).value, 1)
        11.2
    """

    weights: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        weights = checks.array("weights", self.weights)
        if weights.ndim != 1 or not weights.size:
            raise ValueError(f"weights must be a sequence, not {checks.brief(self.weights)}.")
        checks.store(self, weights=labelled(tuple(weights.tolist()), labels_of(self.weights)))

    def _prepared(self, setting: Setting) -> Payoff:
        ordered, assets = self, setting.labels
        if assets and (places := asset_order("weights", labels_of(self.weights), assets)):
            ordered = checks.changed(self, weights=tuple(self.weights[k] for k in places))
        return super(Basket, ordered)._prepared(setting)

    def _of(self, values: Sequence[Any]) -> Any:
        return weighted(self.weights, values)

    def _relative_gap(self, level: float, spots: Floats) -> float:
        parts = np.resize(self.weights, len(spots)) * spots  # a wrong count is refused later
        return float((level - parts.sum()) / (np.abs(parts).sum() or 1))

    def _vol(self, program: Program, values: list[Node], vols: list[Node]) -> Node:
        risks = [weight * vol for weight, vol in zip(self.weights, vols, strict=True)]
        matrix = np.eye(len(risks)) if program.correlation is None else program.correlation
        rows = matrix[: len(risks), : len(risks)].tolist()
        variance = total(risk * weighted(row, risks) for risk, row in zip(risks, rows, strict=True))
        return sqrt(maximum(variance, 0))

    def _build(self, program: Program, signals: Signals) -> Node:
        assets, given = len(signals), len(self.weights)
        if given != assets:
            raise ValueError(f"weights must have one entry for each asset: {assets}, not {given}.")
        return self._applied(program, signals, note_basket(program, signals, self.weights))


def note_basket(program: Program, signals: Signals, weights: Sequence[float]) -> Node:
    """Return the basket's value, and record it as a feature for the regression."""
    value = weighted(weights, [signal.value for signal in signals])
    program.weights = program.weights or tuple(weights)
    program.features.append(Feature(value, _BASKET_PRIORITY))
    return value
