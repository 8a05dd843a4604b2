"""Lognormal assets."""

from collections.abc import Sequence
from dataclasses import InitVar, dataclass

from numpy.typing import ArrayLike

from .._base import checks
from .._base.curves import Curve
from .._base.timelines import DayCount
from .assets import Assets
from .description import Description
from .dividends import Dividend
from .percentages import warn_of_percentages
from .schemes import Exact


@dataclass(frozen=True, kw_only=True)
class BlackScholes(Assets):
    """Lognormal assets: dS = (rate - dividend) S dt + vol S dW, exact at every node.

    A sequence shaped (n_assets,) for `spot`, `vol` or `dividend` makes up to 500 assets. pandas
    objects are paired by label, in the order of `spot`.

    Args:
        spot: the price now.
        rate: continuously compounded, as a number or a `Curve`.
        vol: a number or a `Curve`: 20% is 0.2.
        dividend: a yield, as a number or a `Curve`; or `Dividends`.
        correlation: a matrix shaped (n_assets, n_assets), one number for every pair, or None for
            independent assets. The noises are W = L B, where L is its lower Cholesky factor.

    Examples:
        >>> pair = ww.BlackScholes(spot=[100, 90], rate=0.03, vol=[0.2, 0.3], correlation=0.5)
        >>> round(ww.price(pair, ww.Basket(ww.Call(0), [1, -1]), 1.0, rng=0).value, 2)
        15.78
    """

    spot: float | ArrayLike
    rate: float | Curve
    vol: float | Curve | Sequence[float | Curve] | ArrayLike
    dividend: Dividend | Sequence[Dividend] | ArrayLike = 0.0
    correlation: ArrayLike | None = None
    _day_count: InitVar[DayCount | None] = None

    def __post_init__(self, _day_count: DayCount | None) -> None:
        checks.store(self, _day_count=_day_count)
        self._check()
        warn_of_percentages(self, "vol", "rate", "dividend")

    def _describe(self) -> Description:
        laws, spots, dividends = self._laws(), self._each("spot"), self._each("dividend")
        schemes = [Exact(law, spots[k], dividends[k], k) for k, law in enumerate(laws)]
        return self._description(schemes, laws=laws)
