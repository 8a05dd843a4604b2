"""Markov models that the assets' values describe completely."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.callables import PointFunction
from .._base.checks import Floats
from .._base.labels import by_asset, labels_of
from .._core import formulas, linalg, models
from .._core.lanes import TIME_ROW
from .._graph.program import Lazy, Program, Signal, held
from .base import (
    Curve,
    Dynamics,
    Model,
    Parameter,
    check_parameter,
    check_spot,
    integral,
    knots,
    value_after,
    warn_of_percentages,
)

MOST_ASSETS = 32


def stepwise(values: Floats) -> Lazy:
    if (values == values[0]).all():
        return lambda phase: phase.program.constant(float(values[0]))
    return lambda phase: phase.piecewise(values)


@dataclass(frozen=True, kw_only=True)
class Brownian(Model):
    """X = start + drift t + vol B, exact at every node. Nothing is discounted."""

    start: float = 0.0
    drift: float = 0.0
    vol: float = 1.0

    def __post_init__(self) -> None:
        checks.store(
            self,
            start=checks.real("start", self.start),
            drift=checks.real("drift", self.drift),
            vol=checks.real("vol", self.vol, least=0),
        )

    def _drift_in_noise(self, start: float) -> float:
        return self.drift / self.vol if self.vol else 0.0

    def _from_brownian(self, times: Floats, brownian: Floats) -> Floats:
        return self.drift * times + self.vol * brownian

    def _moved_to(self, values: Floats) -> Self:
        return replace(self, start=float(values[0]))

    def _loadings(self, start: float, first_step: float) -> Floats:
        return np.array([[self.vol]])

    def _build(self, program: Program) -> Dynamics:
        level, (noise,) = program.state(self.start), program.increments
        drifts, vols = (np.full(len(program.dates), x) for x in (self.drift, self.vol))
        program.dynamics.add(models.Linear(level, noise, drifts, vols))
        return Dynamics((Signal(held(level), vol=stepwise(vols)),), (stepwise(drifts),), (noise,))


def _is_sequence(name: str, value: object) -> bool:
    if isinstance(value, float | int):
        return False
    if isinstance(value, Mapping | Set | bytes) or getattr(value, "ndim", 1) > 1:
        raise TypeError(
            f"{name} must be a number, or a list, flat array or Series with an entry for each "
            f"asset, but got {checks.brief(value)}. For a dict, pass pd.Series({name})."
        )
    return (
        hasattr(value, "__len__") and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
    )


def _check_correlation(given: ArrayLike, n: int) -> tuple[tuple[float, ...], ...]:
    matrix = checks.array("correlation", given)
    if matrix.ndim == 0 and n > 1:
        matrix = np.where(np.eye(n, dtype=bool), 1.0, matrix)
    if matrix.shape != (n, n):
        raise ValueError(
            f"correlation must be a {n} by {n} matrix, a row for each asset, "
            f"but has shape {matrix.shape}."
        )
    if np.abs(matrix - matrix.T).max() > 1e-10 or np.abs(np.diagonal(matrix) - 1).max() > 1e-10:
        raise ValueError("correlation must be symmetric, with ones on its diagonal.")
    if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-10:
        raise ValueError(
            f"correlation must be positive semidefinite, but has the eigenvalue {least:.3g}. "
            "Pass the nearest correlation matrix."
        )
    return tuple(map(tuple, matrix.tolist()))


@dataclass(frozen=True, kw_only=True)
class BlackScholes(Model):
    """dS = (rate - dividend) S dt + vol S dW, exact at every node.

    `rate`, `vol` and `dividend` may each be a `Curve`. A sequence for `spot`, `vol` or `dividend`
    makes up to 32 assets. Their noises are W = L B, where L is the lower Cholesky factor of
    `correlation`: a matrix, one number for every pair, or None for independent assets.
    pandas objects are paired by label, in the order of `spot`.
    """

    spot: float | ArrayLike
    rate: float | Curve
    vol: float | Curve | Sequence[float | Curve] | ArrayLike
    dividend: float | Curve | Sequence[float | Curve] | ArrayLike = 0.0
    correlation: ArrayLike | None = None

    def __post_init__(self) -> None:
        rules: dict[str, Any] = {
            "spot": check_spot,
            "vol": lambda name, value: check_parameter(name, value, least=0),
            "dividend": check_parameter,
        }
        sizes = {k: len(getattr(self, k)) for k in rules if _is_sequence(k, getattr(self, k))}
        if len(set(sizes.values())) > 1:
            raise ValueError(
                f"Give one entry for each asset, or one number: the lengths are {sizes}."
            )
        for name, size in sizes.items():
            if not 1 <= size <= MOST_ASSETS:
                raise ValueError(f"{name} must have 1 to {MOST_ASSETS} assets, but has {size}.")
        n = max(sizes.values(), default=1)
        if sizes:
            self._align()
        for name, check in rules.items():
            given = getattr(self, name)
            each = tuple(check(name, x) for x in (given if name in sizes else [given] * n))
            checks.store(self, **{name: each if sizes else each[0]})
        checks.store(self, rate=check_parameter("rate", self.rate))
        if self.correlation is not None:
            checks.store(self, correlation=_check_correlation(self.correlation, n))
        warn_of_percentages(self, "vol", "rate", "dividend")

    def _align(self) -> None:
        """Put the pandas arguments in the order of the first of them."""
        axes = (("spot", 0), ("vol", 0), ("dividend", 0), ("correlation", 0), ("correlation", 1))
        labels = next(filter(None, (labels_of(getattr(self, k), axis) for k, axis in axes)), ())
        unlabelled = _is_sequence("spot", self.spot) and not labels_of(self.spot)
        for name, axis in axes:
            aligned = by_asset(name, getattr(self, name), labels, axis)
            if unlabelled and aligned is not getattr(self, name):
                raise ValueError(
                    f"{name} has its labels in another order than {checks.brief(labels)}, and "
                    "spot has none to say which is meant. Pass spot as a Series too."
                )
            checks.store(self, **{name: aligned})
        checks.store(self, _labels=labels)

    def _each(self, name: str) -> tuple[Any, ...]:
        value = getattr(self, name)
        return value if isinstance(value, tuple) else (value,)

    @property
    def _assets(self) -> int:
        return len(self._each("spot"))

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self._assets,) if isinstance(self.spot, tuple) else ()

    @property
    def _factors(self) -> int:
        return self._assets

    @property
    def _knots(self) -> tuple[float, ...]:
        return knots(self.rate, *self._each("vol"), *self._each("dividend"))

    @property
    def _exchangeable(self) -> bool:
        pairs = np.array(self.correlation or np.eye(self._assets))[np.triu_indices(self._assets, 1)]
        return all(len(set(x)) <= 1 for x in (self._each("vol"), self._each("dividend"), pairs))

    def _mixing(self) -> Floats:
        if self.correlation is None:
            return np.eye(self._assets)
        matrix = np.array(self.correlation)
        linalg.cholesky(matrix)
        return matrix

    def _pace(self) -> float:
        def largest(name: str) -> float:
            curves = (p.values if isinstance(p, Curve) else (p,) for p in self._each(name))
            return float(max(abs(value) for values in curves for value in values))

        return 2 * max(largest("vol") ** 2 / 4, largest("rate"), largest("dividend"))

    def _drift_in_noise(self, start: float) -> float:
        rate, dividend, vol = (
            float(value_after(self._each(name)[0], start)) for name in ("rate", "dividend", "vol")
        )
        return abs(rate - dividend) / vol + vol if vol else 0.0

    def _from_brownian(self, times: Floats, brownian: Floats) -> Floats | None:
        vol, dividend = self._each("vol")[0], self._each("dividend")[0]
        if self._assets > 1 or isinstance(vol, Curve):
            return None
        carry = integral(self.rate, times) - integral(dividend, times)
        return np.asarray(carry - vol**2 / 2 * times + vol * brownian)

    def _moved_to(self, values: Floats) -> Self:
        spots = tuple(check_spot("spot", value) for value in values.tolist())
        return self._with(spot=spots if self._shape else spots[0])

    def _loadings(self, start: float, first_step: float) -> Floats:
        vols = np.array([value_after(vol, start) for vol in self._each("vol")])
        return np.asarray((vols * self._each("spot"))[:, None] * self._mixing())

    def _build(self, program: Program) -> Dynamics:
        signals, carries, noises = [], [], []
        rates = value_after(self.rate, program.midpoints)
        parameters = map(self._each, ("spot", "vol", "dividend"))
        for mix, spot, vol, dividend in zip(self._mixing(), *parameters, strict=True):
            level, noise = program.state(), program.dynamics.weighted(mix, program.increments)
            vols = value_after(vol, program.midpoints)
            carry = rates - value_after(dividend, program.midpoints)
            program.dynamics.add(models.Linear(level, noise, carry - vols**2 / 2, vols))
            signals.append(Signal(held(level), spot, stepwise(vols)))
            carries.append(stepwise(carry))
            noises.append(noise)
        correlation = None if self.correlation is None else np.array(self.correlation)
        return Dynamics(tuple(signals), tuple(carries), tuple(noises), correlation)


@dataclass(frozen=True, kw_only=True)
class Diffusion(Model):
    """dX = drift(t, X) dt + vol(t, X) dB, with payoffs discounted at `rate`.

    `drift` and `vol` are numbers, elementwise NumPy callables, or compiled functions with the
    signature `double (double, double)`, which run on all threads. Steps include Milstein's term
    in ΔB² - ΔT, so both the error along a path and the bias fall like the step's length, mesh².
    """

    start: float
    drift: Any
    vol: Any
    rate: Parameter = 0.0

    _weak_order = 1.0

    def __post_init__(self) -> None:
        checks.store(
            self, start=checks.real("start", self.start), rate=check_parameter("rate", self.rate)
        )
        if (self._functions()[1].constant or 0) < 0:
            raise ValueError(f"vol must be at least 0, but got {self.vol}.")
        warn_of_percentages(self, "rate")

    def _functions(self) -> tuple[PointFunction, PointFunction]:
        return PointFunction("drift", self.drift), PointFunction("vol", self.vol)

    def _moved_to(self, values: Floats) -> Self:
        return self._with(start=float(values[0]))

    def _loadings(self, start: float, first_step: float) -> Floats:
        return np.array([[self._functions()[1].at(start, self.start)]])

    def _build(self, program: Program) -> Dynamics:
        level, then = program.state(self.start), program.state()
        drift, vol, nudged, nudged_vol = (program.rows() for _ in range(4))
        find_drift, find_vol = self._functions()
        stages = (
            program.caller(drift, find_drift, then, level),
            program.caller(vol, find_vol, then, level),
            program.caller(nudged_vol, find_vol, then, nudged),
        )
        # A twentieth of a typical move: then vol' errs by far less than the scheme does.
        nudge = 0.05 * math.sqrt(program.clock.horizon / program.clock._count(1)) or 1.0
        program.dynamics.add(models.Milstein(stages, level, drift, vol, nudged, nudged_vol, nudge))
        program.watchers.add(formulas.Operation(then, "affine", TIME_ROW, 0, 1, 0))
        signal = Signal(held(level), vol=held(vol))
        return Dynamics((signal,), (held(drift),), tuple(program.increments))
