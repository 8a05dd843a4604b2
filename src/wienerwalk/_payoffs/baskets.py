"""Payoffs that turn several assets into one value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from .._base import checks
from .._base.labels import asset_order, labelled, labels_of
from .._graph.nodes import Node, weighted
from .._graph.program import Feature, Program, Signal
from .._graph.traced import Traced
from .base import Payoff, Signals, Wrapper, at_touches, build, traits_of
from .setting import Setting
from .traits import Traits

_BASKET_PRIORITY = 8.0  # the basket's value tells the regression far more than any one asset's


class _Combination(Wrapper):
    def _traits(self) -> Traits:
        # The combined value has no bridge, so continuous monitoring sees only the nodes.
        inner = traits_of(self.payoff)
        return replace(
            inner,
            jumps=inner.jumps or bool(inner.barriers),
            nodes_only=inner.nodes_only or inner.bridges > 0,
            barriers=(),
            bridges=0,
            lookback=False,
        )

    def _at_touches(self, earliest: float, decay: float) -> Payoff:
        return checks.changed(self, payoff=at_touches(self.payoff, earliest, decay))


class _Ranked(_Combination):
    _sign: ClassVar[float]

    def _build(self, program: Program, signals: Signals) -> Node:
        assets = Traced.of([signal.value for signal in signals])
        leader = Traced.single(assets.max() if self._sign > 0 else assets.min())
        program.ranking = program.ranking or self._sign
        return build(self.payoff, program, (Signal(leader),))


class BestOf(_Ranked):
    """The payoff, applied to the largest of the assets' values."""

    _sign = 1.0


class WorstOf(_Ranked):
    """The payoff, applied to the smallest of the assets' values."""

    _sign = -1.0


@dataclass(frozen=True)
class Basket(_Combination):
    """The payoff, applied to the sum of the assets' values times `weights`."""

    weights: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        weights = checks.array("weights", self.weights)
        if weights.ndim != 1 or not weights.size:
            raise ValueError(f"weights must be a sequence, not {checks.brief(self.weights)}.")
        checks.store(self, weights=labelled(tuple(weights.tolist()), labels_of(self.weights)))

    def _prepared(self, setting: Setting) -> Payoff:
        basket, assets = super()._prepared(setting), setting.labels
        if assets and (places := asset_order("weights", labels_of(self.weights), assets)):
            return checks.changed(basket, weights=tuple(self.weights[k] for k in places))
        return basket

    def _build(self, program: Program, signals: Signals) -> Node:
        if len(self.weights) != len(signals):
            raise ValueError(
                f"weights must have one entry for each asset: {len(signals)}, "
                f"not {len(self.weights)}."
            )
        return build(self.payoff, program, (Signal(note_basket(program, signals, self.weights)),))


def note_basket(program: Program, signals: Signals, weights: Sequence[float]) -> Node:
    """Its value, of which the regression is told."""
    value = weighted(weights, [signal.value for signal in signals])
    program.weights = program.weights or tuple(weights)
    program.features.append(Feature(value, _BASKET_PRIORITY))
    return value
