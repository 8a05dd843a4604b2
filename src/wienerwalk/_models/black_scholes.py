"""Lognormal assets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Floats
from .._base.labels import by_asset, labelled, labels_of
from .._core import linalg
from .._graph.nodes import ZERO, Node, weighted
from .._graph.program import Program
from .base import Model, check_spot
from .curves import Curve, check_parameter, value_after
from .description import Description, Dynamics, Gaussian
from .percentages import warn_of_percentages
from .schemes import Exact

MOST_ASSETS = 500
_ROUNDING = 1e-10  # by which a computed correlation matrix may miss being one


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
        each = float(matrix)
        _require_semidefinite(min(1 - each, 1 + (n - 1) * each))
        return tuple((each,) * k + (1.0,) + (each,) * (n - 1 - k) for k in range(n))
    if matrix.shape != (n, n):
        raise ValueError(
            f"correlation must be a {n} by {n} matrix, a row for each asset, "
            f"but has shape {matrix.shape}."
        )
    if (
        np.abs(matrix - matrix.T).max() > _ROUNDING
        or np.abs(np.diagonal(matrix) - 1).max() > _ROUNDING
    ):
        raise ValueError("correlation must be symmetric, with ones on its diagonal.")
    _require_semidefinite(np.linalg.eigvalsh(matrix)[0])
    return tuple(map(tuple, matrix.tolist()))


def _require_semidefinite(least_eigenvalue: float) -> None:
    if least_eigenvalue < -_ROUNDING:
        raise ValueError(
            "correlation must be positive semidefinite, but has the eigenvalue "
            f"{least_eigenvalue:.3g}. Pass the nearest correlation matrix."
        )


def _mixed(mixing: Floats, increments: list[Node], equal: bool) -> list[Node]:
    """W = L B. If all correlations are `equal`, so are the entries of a column of L below its
    diagonal, and the rows share one running sum."""
    if not equal:
        return [weighted(row, increments) for row in mixing.tolist()]
    noises, shared = [], ZERO
    for own, below, increment in zip(mixing.diagonal(), mixing[-1], increments, strict=True):
        noises.append(shared + weighted([own], [increment]))
        shared = shared + weighted([below], [increment])
    return noises


@dataclass(frozen=True, kw_only=True)
class BlackScholes(Model):
    """dS = (rate - dividend) S dt + vol S dW, exact at every node.

    `rate`, `vol` and `dividend` may each be a `Curve`. A sequence for `spot`, `vol` or `dividend`
    makes up to 500 assets. Their noises are W = L B, where L is the lower Cholesky factor of
    `correlation`: a matrix, one number for every pair, or None for independent assets.
    A path's cost is linear in their number if all pairs have one correlation, and else quadratic.
    pandas objects are paired by label, in the order of `spot`.
    """

    spot: float | ArrayLike
    rate: float | Curve
    vol: float | Curve | Sequence[float | Curve] | ArrayLike
    dividend: float | Curve | Sequence[float | Curve] | ArrayLike = 0.0
    correlation: ArrayLike | None = None

    _labels = ()  # of the assets, if they came in a pandas object

    def __post_init__(self) -> None:
        rules: dict[str, Any] = {
            "spot": lambda name, value: check_spot(value),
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
            checks.store(self, **{name: labelled(each, self._labels) if sizes else each[0]})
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

    def _describe(self) -> Description:
        spots, vols, dividends = map(self._each, ("spot", "vol", "dividend"))
        laws = [Gaussian(self.rate, q, vol, True) for q, vol in zip(dividends, vols, strict=True)]
        correlation, mixing, equal = None, None, True
        if self.correlation is not None:
            correlation, mixing = np.array(self.correlation), np.array(self.correlation)
            equal = len(np.unique(correlation[np.triu_indices(len(spots), 1)])) <= 1
            linalg.cholesky(mixing)
        return Description(
            name=type(self).__name__,
            spots=spots,
            build=partial(self._build, laws, correlation, mixing, equal),
            vols=lambda time, step: [
                spot * float(value_after(vol, time)) for spot, vol in zip(spots, vols, strict=True)
            ],
            moved_to=self._moved_to,
            rate=self.rate,
            curves=vols + dividends,
            order=Exact.order,
            pace=max(_largest(*vols) ** 2 / 2, 2 * _largest(self.rate, *dividends)),
            drift_in_noise=partial(_drift_in_noise, laws[0]),
            positive=True,
            several=isinstance(self.spot, tuple),
            labels=self._labels,
            exchangeable=equal and len(set(vols)) == len(set(dividends)) == 1,
            mixing=mixing,
            factors=len(spots),
            laws=tuple(laws),
        )

    def _moved_to(self, values: Floats) -> Self:
        spots = tuple(map(check_spot, values.tolist()))
        return checks.changed(self, spot=spots if isinstance(self.spot, tuple) else spots[0])

    def _build(
        self,
        laws: list[Gaussian],
        correlation: Floats | None,
        mixing: Floats | None,
        equal: bool,
        program: Program,
    ) -> Dynamics:
        noises = program.increments if mixing is None else _mixed(mixing, program.increments, equal)
        schemes = map(Exact, laws, self._each("spot"))
        assets = [each.build(program, noise) for each, noise in zip(schemes, noises, strict=True)]
        signals, carries = zip(*assets, strict=True)
        return Dynamics(signals, carries, tuple(noises), correlation)


def _largest(*parameters: float | Curve) -> float:
    curves = (p.values if isinstance(p, Curve) else (p,) for p in parameters)
    return max(abs(value) for values in curves for value in values)


def _drift_in_noise(law: Gaussian, time: float) -> float:
    """At least that under the measure of the bank account, and under the asset's own."""
    vol = float(law.vol_after(time))
    return abs(float(law.carry_after(time))) / vol + vol if vol else 0.0
