"""What the models of one or several correlated prices share."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping, Sequence, Set
from functools import partial
from itertools import pairwise
from typing import Any, Self

from numpy.typing import ArrayLike

from .._base import checks
from .._base.callables import is_function
from .._base.checks import Floats
from .._base.curves import AS_A_CURVE, Curve, Parameter, check_parameter, value_after
from .._base.labels import Labels, by_asset, labelled, labels_of
from .._graph.program import Program
from .base import Model, check_spot
from .correlation import Noises, check_correlation
from .description import Description, Dynamics, Gaussian
from .dividends import OF_A_PRICE, check_dividend, drops_of, yield_of
from .long_steps import LongStep
from .schemes import Exact, LocalLogEuler

Scheme = Exact | LocalLogEuler | LongStep

MOST_ASSETS = 500
_TENOR = re.compile(r"\d+(\.\d+)? ?[DWMY]", re.IGNORECASE)  # such as 3M or 10y


def is_sequence(name: str, value: object) -> bool:
    if isinstance(value, float | int | str) or is_function(value):
        return False
    if isinstance(value, Mapping | Set | bytes) or getattr(value, "ndim", 1) > 1:
        raise TypeError(
            f"{name} must be a number, or a list, flat array or Series with an entry for each "
            f"asset, but got {checks.brief(value)}. For a dict, pass pd.Series({name})."
        )
    return hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0


def _are_times(labels: Labels) -> bool:
    """Return whether these labels can only be times.

    Whole numbers do not count: they may be years, but may also number the assets.
    """
    if len(labels) < 2:
        return False
    if all(isinstance(label, datetime.date | datetime.timedelta) for label in labels):
        return True
    if all(isinstance(label, str) and _TENOR.fullmatch(label) for label in labels):
        return True
    years = [checks.number_or_nan(label) for label in labels]
    increasing = all(0 <= early < late for early, late in pairwise(years))
    return increasing and not all(year.is_integer() for year in years)


class Assets(Model):
    """The base class of models in which each price has a `spot`, a `vol` and a `dividend`.

    A sequence for any of those makes several assets.
    """

    spot: Any
    rate: Parameter
    vol: Any
    dividend: Any
    correlation: ArrayLike | None

    _labels = ()  # of the assets, if they came in a pandas object

    def _check_vol(self, name: str, value: object) -> Any:
        return check_parameter(name, value, least=0)

    def _check(self) -> None:
        rules: dict[str, Any] = {
            "spot": lambda name, value: check_spot(value),
            "vol": self._check_vol,
            "dividend": check_dividend,
        }
        sizes = {k: len(getattr(self, k)) for k in rules if is_sequence(k, getattr(self, k))}
        self._refuse_term_structures(sizes)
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
            checked = tuple(check(name, x) for x in (given if name in sizes else [given] * n))
            checks.store(self, **{name: labelled(checked, self._labels) if sizes else checked[0]})
        checks.store(self, rate=check_parameter("rate", self.rate))
        if self.correlation is not None:
            checks.store(self, correlation=check_correlation(self.correlation, n))

    def _refuse_term_structures(self, sizes: dict[str, int]) -> None:
        """Refuse a Series by time, unless the spots or a correlation say that assets are meant."""
        for name, size in sizes.items():
            meant = sizes["spot"] == size if "spot" in sizes else self.correlation is not None
            if not meant and _are_times(labels := labels_of(getattr(self, name))):
                raise ValueError(
                    f"{name} has the labels {checks.brief(labels)}, which look like times, but a "
                    f"Series gives an asset for each entry. {AS_A_CURVE} If you do mean {size} "
                    "assets, pass its .to_numpy()."
                )

    def _align(self) -> None:
        """Put the pandas arguments in the order of the first of them."""
        axes = (("spot", 0), ("vol", 0), ("dividend", 0), ("correlation", 0), ("correlation", 1))
        labels = next(filter(None, (labels_of(getattr(self, k), axis) for k, axis in axes)), ())
        unlabelled = is_sequence("spot", self.spot) and not labels_of(self.spot)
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
        """Return an argument as a tuple, with an entry for each asset."""
        value = getattr(self, name)
        return value if isinstance(value, tuple) else (value,)

    def _moved_to(self, values: Floats) -> Self:
        spots = tuple(map(check_spot, values.tolist()))
        return checks.changed(self, spot=spots if isinstance(self.spot, tuple) else spots[0])

    def _at_the_spots(self, time: float = 0.0) -> tuple[Parameter, ...]:
        """Return each vol at its asset's spot. A function is read at this time alone."""
        return self._each("vol")

    def _absolute_vols(self, time: float, step: float) -> list[float]:
        pairs = zip(self._each("spot"), self._at_the_spots(time), strict=True)
        return [spot * float(value_after(vol, time)) for spot, vol in pairs]

    def _laws(self) -> tuple[Gaussian, ...]:
        """Return the prices' lognormal laws between dividends, with the vols at their spots."""
        pairs = zip(self._each("dividend"), self._at_the_spots(), strict=True)
        return tuple(Gaussian(self.rate, yield_of(paid), vol, True) for paid, vol in pairs)

    def _description(
        self, schemes: Sequence[Scheme], more_factors: int = 0, **others: Any
    ) -> Description:
        """Describe the model, given the scheme that steps each price."""
        spots, vols, dividends = map(self._each, ("spot", "vol", "dividend"))
        likeness = tuple(scheme.law for scheme in schemes)
        noises, yields = Noises.of(self.correlation), [law.leak for law in likeness]
        variance = _largest(*(law.vol for law in likeness)) ** 2

        def build(program: Program) -> Dynamics:
            increments = noises.built(program, len(spots))
            prices = [s.build(program, noise) for s, noise in zip(schemes, increments, strict=True)]
            signals, carries = zip(*prices, strict=True)
            return Dynamics(signals, carries, tuple(increments), noises.correlation)

        return Description(
            name=type(self).__name__,
            spots=spots,
            build=build,
            vols=self._absolute_vols,
            order=schemes[0].order,
            moved_to=self._moved_to,
            rate=self.rate,
            curves=(*vols, *yields),
            drops=drops_of(*dividends),
            pace=max(variance / 2, 2 * _largest(self.rate, *yields)),
            drift_in_noise=partial(_drift_in_noise, likeness[0]),
            positive=True,
            several=isinstance(self.spot, tuple),
            labels=self._labels,
            exchangeable=noises.equal and _all_equal(vols) and _all_equal(dividends),
            mixing=noises.mixing,
            factors=len(spots) + more_factors,
            likeness=likeness,
            differentiated=OF_A_PRICE | {"vol"} | noises.differentiated,
            **others,
        )


def _all_equal(values: Sequence[Any]) -> bool:
    return all(value == values[0] for value in values[1:])


def _largest(*parameters: float | Curve) -> float:
    curves = (p.values if isinstance(p, Curve) else (p,) for p in parameters)
    return max(abs(value) for values in curves for value in values)


def _drift_in_noise(law: Gaussian, time: float) -> float:
    """Return a bound on the size of the log price's drift over its vol.

    It holds with the bank account as numeraire, and with the asset as numeraire too.
    """
    vol = float(law.vol_after(time))
    return abs(float(law.carry_after(time))) / vol + vol if vol else 0.0
