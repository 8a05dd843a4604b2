"""What every model provides, and the curves that parameters may follow."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Floats
from .._base.labels import Labels, by_time
from .._graph.program import Feature, Lazy, Program, Signal


@dataclass(frozen=True, init=False)
class Curve:
    """A parameter that is `values[i]` up to `times[i]`, and keeps its last value after that.

    The values are instantaneous: forward rates, not zero rates, and forward volatilities, not
    implied ones.
    """

    times: tuple[float, ...]
    values: tuple[float, ...]

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        ends = checks.times("times", times)
        levels = checks.array("values", by_time(values, times))
        if levels.shape != (len(ends),):
            raise ValueError(
                f"values must have one entry for each of the {len(ends)} times, "
                f"but has shape {levels.shape}."
            )
        if ends[0] == 0:
            raise ValueError("times must be greater than 0: each value holds up to its time.")
        checks.store(self, times=ends, values=tuple(levels.tolist()))


Parameter = float | Curve


def check_parameter(name: str, given: object, least: float = -1e3) -> Parameter:
    if not isinstance(given, Curve):
        return checks.real(name, given, least=least, most=1e3)
    for value in given.values:
        check_parameter(name, value, least)
    return given


# For each parameter, the size beyond which it is surely a percentage, and how to write one. Real
# vols reach 300%, and so variances 9.
_PERCENTAGES = {
    "vol": (4.0, "vols are fractions: 20% is 0.2"),
    **dict.fromkeys(("rate", "dividend"), (1.0, "rates are fractions: 5% is 0.05")),
    **dict.fromkeys(
        ("v0", "theta", "xi0"), (9.0, "variances are squared fractions: a vol of 20% is 0.04")
    ),
}
# Over an announcement or a year's turn, a true forward vol or rate can be of any size.
_LONGEST_SPIKE = 5 / 365


def _lasting(parameter: Parameter) -> list[float]:
    """Its values, but for brief spikes."""
    if not isinstance(parameter, Curve):
        return [parameter]
    spans = np.diff((0, *parameter.times[:-1], np.inf))
    return list(np.compress(spans > _LONGEST_SPIKE, parameter.values))


def warn_of_percentages(model: Model, *names: str) -> None:
    """Warn once, if any of these checked parameters looks like a percentage."""
    doubts = []
    for name in names:
        given, (limit, rule) = getattr(model, name), _PERCENTAGES[name]
        each = given if isinstance(given, tuple) else (given,)
        values = (x for p in each for x in _lasting(p))
        if abs(largest := max(values, key=abs)) > limit:
            doubts.append(f"{name}={largest:g} looks like a percentage, but {rule}.")
    if doubts:
        checks.warn(" ".join(doubts))


def knots(*parameters: Parameter) -> tuple[float, ...]:
    """The times at which any of them changes."""
    return tuple(t for p in parameters if isinstance(p, Curve) for t in p.times[:-1])


def value_after(parameter: Parameter, t: ArrayLike) -> Floats:
    if not isinstance(parameter, Curve):
        return np.zeros(np.shape(t)) + parameter
    return np.array(parameter.values)[np.searchsorted(parameter.times[:-1], t, side="right")]


def integral(parameter: Parameter, t: ArrayLike) -> Floats:
    """From 0 to t."""
    end = np.asarray(t, dtype=np.float64)
    if not isinstance(parameter, Curve):
        return parameter * end
    starts, values = np.array((0, *parameter.times[:-1])), np.array(parameter.values)
    totals = np.append(0, np.cumsum(np.diff(starts) * values[:-1]))
    piece = np.searchsorted(starts, end, side="right") - 1
    return np.asarray(totals[piece] + values[piece] * (end - starts[piece]))


@dataclass(frozen=True)
class Dynamics:
    """A model's rows in one program.

    Attributes:
        signals: one for each asset.
        carry: each asset's expected growth rate over the last step.
        noises: increments of standard Brownian motions: each asset's own, then any others.
        correlation: of the noises, if they are not independent.
        others: for each noise beyond the assets', how much it now matters, up to a factor.
        features: the state beyond the assets' values that bears on the future.
    """

    signals: tuple[Signal, ...]
    carry: tuple[Lazy, ...]
    noises: tuple[int, ...]
    correlation: Floats | None = None
    features: list[Feature] = field(default_factory=list)
    others: tuple[Lazy, ...] = ()


class Model:
    """A new model gives `_build` and `_loadings`, and overrides the facts that differ."""

    _markov: ClassVar[bool] = True  # whether a few rows carry its state, however long the path
    _observable: ClassVar[bool] = True  # whether the assets' values reveal that state
    _weak_order: ClassVar[float | None] = None  # of its steps, in time; None if they are exact
    _labels: Labels = ()  # of the assets, if they came in a pandas object

    @property
    def _assets(self) -> int:
        return 1

    @property
    def _shape(self) -> tuple[int, ...]:
        """Of one observation of the assets."""
        return ()

    @property
    def _factors(self) -> int:
        return 1

    @property
    def _banded(self) -> int:
        """The factors that the skeleton watches."""
        return self._factors

    @property
    def _exchangeable(self) -> bool:
        """Whether the assets differ in their spots alone."""
        return True

    @property
    def _rate(self) -> Parameter:
        return getattr(self, "rate", 0.0)

    @property
    def _knots(self) -> tuple[float, ...]:
        return knots(self._rate)

    @property
    def _orders(self) -> tuple[float, ...]:
        return () if self._weak_order is None else (self._weak_order,)

    def _pace(self) -> float:
        """The rate, per year, at which the model's character changes: steps must be shorter."""
        return 0.0

    def _drift_in_noise(self, start: float) -> float:
        """The level's drift over its volatility."""
        return 0.0

    def _from_brownian(self, times: Floats, brownian: Floats) -> Floats | None:
        """The level, if it is a function of (t, B_t)."""
        return None

    def _with(self, **checked: Any) -> Self:
        """A copy with other values, which keeps its labels and repeats no warning."""
        model = copy.copy(self)
        checks.store(model, **checked)
        return model

    def _moved_to(self, values: Floats) -> Self:
        """The model with these values as its spot."""
        raise ValueError(
            f"{type(self).__name__} cannot be conditioned on history: its future depends on the "
            "whole Brownian path, which observed values do not reveal. Leave history out."
        )

    def _loadings(self, start: float, first_step: float) -> Floats:
        """Each asset's move per unit move of each of the first `_assets` factors, at the start."""
        raise NotImplementedError

    def _build(self, program: Program) -> Dynamics:
        raise NotImplementedError


def check_spot(name: str, value: object) -> float:
    return checks.real(name, value, above=0, least=1e-60)
