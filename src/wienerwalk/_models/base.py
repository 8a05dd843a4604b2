"""The base of every model."""

from __future__ import annotations

from typing import Self

from .._base import checks
from .._graph.tracing.formulas import Tracer
from .description import Description


class Model:
    """The base class of models: a frozen dataclass of checked parameters, with `_describe`.

    Its methods are private because users hold models, and would take any public name as a promise.
    """

    def _describe(self) -> Description:
        raise NotImplementedError(f"{type(self).__name__} must give _describe.")

    def _traced(self, trace: Tracer) -> Self:
        """Return the model with each of the user's functions put through `trace`."""
        return self


def check_model(model: object) -> Model:
    example = "a model such as BlackScholes(spot=100, rate=0.05, vol=0.2)"
    return checks.instance("model", model, Model, example)


def describe(model: Model) -> Description:
    return model._describe()


def traced(model: Model, trace: Tracer) -> Model:
    return model._traced(trace)


def check_spot(value: object) -> float:
    return checks.real("spot", value, above=0, least=1 / checks.LARGEST)
