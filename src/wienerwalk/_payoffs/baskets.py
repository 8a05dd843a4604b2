"""Payoffs that turn several assets into one value."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from .._base import checks
from .._base.labels import Labels, asset_order, labels_of
from .._graph.program import Feature, Phase, Program, Signal
from .base import Payoff, Reward, Signals, Traits


@dataclass(frozen=True)
class _Combination(Payoff):
    payoff: Payoff

    def __post_init__(self) -> None:
        self._wrap(self.payoff)

    def _traits(self) -> Traits:
        # The combined value has no bridge, so continuous monitoring sees only the nodes.
        inner = self.payoff._traits()
        return replace(
            inner,
            jumps=inner.jumps or bool(inner.barriers),
            nodes_only=inner.nodes_only or inner.bridges > 0,
            barriers=(),
            bridges=0,
            lookback=False,
        )


class _Ranked(_Combination):
    _sign: ClassVar[float]

    def _build(self, program: Program, signals: Signals) -> Reward:
        def pick(phase: Phase) -> int:
            return phase.extreme(self._sign, [signal.value(phase) for signal in signals])

        program.ranking = program.ranking or self._sign
        return self.payoff._build(program, (Signal(pick),))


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

    _labels = ()  # of the weights, if they came as a Series

    def __post_init__(self) -> None:
        super().__post_init__()
        weights = checks.array("weights", self.weights)
        if weights.ndim != 1 or not weights.size:
            raise ValueError(f"weights must be a sequence, not {checks.brief(self.weights)}.")
        checks.store(self, weights=tuple(weights.tolist()), _labels=labels_of(self.weights))

    def _aligned(self, assets: Labels) -> Payoff:
        places = asset_order("weights", self._labels, assets)
        return replace(self, weights=[self.weights[k] for k in places]) if places else self

    def _build(self, program: Program, signals: Signals) -> Reward:
        if len(self.weights) != len(signals):
            raise ValueError(
                f"weights must have one entry for each asset: {len(signals)}, "
                f"not {len(self.weights)}."
            )

        def total(phase: Phase) -> int:
            return phase.weighted(self.weights, [signal.value(phase) for signal in signals])

        program.features.append(Feature(total, 8.0))
        return self.payoff._build(program, (Signal(total),))
