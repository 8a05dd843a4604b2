"""Lognormal assets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike

from .._base.curves import Curve, Parameter, check_parameter, value_after
from .assets import Assets
from .description import Description
from .dividends import Dividend
from .percentages import warn_of_percentages
from .schemes import Exact


@dataclass(frozen=True, kw_only=True)
class BlackScholes(Assets):
    """dS = (rate - dividend) S dt + vol S dW, exact at every node.

    `rate`, `vol` and `dividend` may each be a `Curve`, and `dividend` may be `Dividends`.
    A sequence for `spot`, `vol` or `dividend` makes up to 500 assets. Their noises are W = L B,
    where L is the lower Cholesky factor of `correlation`: a matrix, one number for every pair, or
    None for independent assets.
    A path's cost is linear in their number if all pairs have one correlation, and else quadratic.
    pandas objects are paired by label, in the order of `spot`.
    """

    spot: float | ArrayLike
    rate: float | Curve
    vol: float | Curve | Sequence[float | Curve] | ArrayLike
    dividend: Dividend | Sequence[Dividend] | ArrayLike = 0.0
    correlation: ArrayLike | None = None

    def __post_init__(self) -> None:
        self._check()
        warn_of_percentages(self, "vol", "rate", "dividend")

    def _check_vol(self, name: str, value: object) -> Parameter:
        return check_parameter(name, value, least=0)

    def _describe(self) -> Description:
        spots, vols, dividends = map(self._each, ("spot", "vol", "dividend"))
        laws = self._laws(vols)
        return self._description(
            list(map(Exact, laws, spots, dividends, range(len(spots)))),
            laws,
            vols=lambda time, step: [
                spot * float(value_after(vol, time)) for spot, vol in zip(spots, vols, strict=True)
            ],
            order=Exact.order,
            laws=laws,
        )
