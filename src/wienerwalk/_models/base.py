"""The base of every model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

from .._base import checks
from .._base.timelines import DayCount, Timeline
from .._graph.tracing.formulas import Tracer
from .description import Description


class Domain(NamedTuple):
    """What a bump must know of one of a model's own arguments.

    Attributes:
        bounds: the interval that it must stay inside, if it has two ends.
        least_scale: the change that matters to a price, even where the argument is near 0 or a
            bound.
        is_correlation: whether it mixes the noises.
    """

    bounds: tuple[float, float] | None = None
    least_scale: float = 0.0
    is_correlation: bool = False


HURST = Domain(bounds=(0, 1))
_LEAST_HURST = 1e-9  # a smaller one counts as this, since it would be lost in H - ½


class Model:
    """The base class of models: a frozen dataclass of checked parameters, with `_describe`.

    Its methods are private because users hold models, and would take any public name as a promise.
    `_domains` names the arguments for which a bump in proportion to their value would not do.
    A model that `to_model` can give has a `_day_count`. As an `InitVar`, that is no field, and yet
    `dataclasses.replace` keeps it.
    """

    _domains: ClassVar[Mapping[str, Domain]] = {}

    def _describe(self) -> Description:
        raise NotImplementedError(f"{type(self).__name__} must give _describe.")

    def _moved(self, timeline: Timeline | None) -> Self | None:
        """Return the model in the engine's times, or None if its tables and functions say how."""
        return None

    def _calibrated(self) -> Self:
        """Return the model with a fit in place of any market quotes."""
        return self

    def _traced(self, trace: Tracer, horizon: float) -> Self:
        """Return the model with each of the user's functions put through `trace`, or tabulated."""
        return self

    def _for_plain_horizon(self, on_dates: bool, greeks: bool) -> Model:
        """Return a model with the same law in continuous time, which is better to work with there.

        It is `on_dates` if the figure will be extrapolated, and the payoff watches nothing between
        its dates. For `greeks`, the model must keep its arguments.
        """
        return self

    def _in_place_of(self, prepared: Self) -> Self:
        """Return the model with any choice of scheme that it can keep from a prepared one."""
        return self


def check_hurst(hurst: object, **upper_limit: float) -> float:
    return max(checks.real("hurst", hurst, above=0, **upper_limit), _LEAST_HURST)


def check_model(model: object) -> Model:
    example = "a model such as BlackScholes(spot=100, rate=0.05, vol=0.2)"
    return checks.instance("model", model, Model, example)


def day_count_of(model: Model) -> DayCount | None:
    return getattr(model, "_day_count", None)


def describe(model: Model) -> Description:
    return model._describe()


def domain_of(model: Model, name: str) -> Domain:
    return model._domains.get(name, Domain(is_correlation=name == "correlation"))


def moved(model: Model, timeline: Timeline | None) -> Model | None:
    return model._moved(timeline)


def calibrated(model: Model) -> Model:
    return model._calibrated()


def traced(model: Model, trace: Tracer, horizon: float) -> Model:
    return model._traced(trace, horizon)


def for_plain_horizon(model: Model, on_dates: bool, greeks: bool) -> Model:
    return model._for_plain_horizon(on_dates, greeks)


def in_place_of(model: Model, prepared: Model) -> Model:
    return model._in_place_of(prepared)


def check_spot(value: object) -> float:
    return checks.real("spot", value, above=0, least=1 / checks.LARGEST)
