"""Payoffs of a stochastic volatility model's variance, such as those on a VIX."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

from .._base import checks
from .._graph.nodes import Node
from .._graph.program import Feature, Program, Signal
from .base import Signals, Wrapper, build, prepared, traits_of
from .setting import Setting
from .traits import Traits, unbridged

_LONGEST_AHEAD = 100.0  # years


@dataclass(frozen=True)
class Variance(Wrapper):
    """A payoff of the mean variance that is expected over the next `ahead` years.

    It is for the three stochastic volatility models. A VIX is the root of that over 30 days.

    Args:
        payoff: which gets that in place of the price. It may be an `Average`, or watch a barrier.
        ahead: in years. At 0 it is the variance itself.

    Examples:
        >>> rough = ww.RoughBergomi(spot=100, rate=0, hurst=0.1, eta=1.5, rho=-0.7, xi0=0.04)
        >>> vix = ww.Variance(ww.StatePayoff(lambda t, v: v**0.5), ahead=30 / 365)
        >>> round(ww.price(rough, vix, 0.25, tol=2e-4, rng=0).value, 2)
        0.19
    """

    _: KW_ONLY
    ahead: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.store(self, ahead=checks.time("ahead", self.ahead, least=0, most=_LONGEST_AHEAD))

    def _prepared(self, setting: Setting) -> Self:
        if setting.seen is None:
            raise ValueError(
                "Variance stands in for the model's price, so it cannot be applied to an average, "
                "an extreme or another Variance. Put it outside: Variance(Average(Call(0.04)))."
            )
        return checks.changed(self, payoff=prepared(self.payoff, self._inner_setting(setting)))

    def _traits(self) -> Traits:
        inner = traits_of(self.payoff)
        dates = (*inner.dates, *(() if inner.dated else (0.0,)))
        terms = {"variance_dates": dates, "spot_variance": not self.ahead}
        return replace(unbridged(inner), ahead=self.ahead, cliffs=(), **terms)  # type: ignore[arg-type]

    def _build(self, program: Program, signals: Signals) -> Node:
        assert program.variance is not None
        variance = program.variance(self.ahead)
        program.features.append(Feature(variance, 1.0))
        return build(self.payoff, program, (Signal(variance),))
