"""Warns of parameters that look as if they were given in percent."""

from typing import Any

import numpy as np

from .._base import checks
from .._base.curves import Curve, Parameter
from .dividends import yield_of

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


def warn_of_percentages(model: object, *names: str, **others: Any) -> None:
    """Warn once, if any of these checked parameters, or `others`, looks like a percentage."""
    doubts = []
    for name, given in ({name: getattr(model, name) for name in names} | others).items():
        limit, rule = _PERCENTAGES[name]
        each = given if isinstance(given, tuple) else (given,)
        values = (x for p in each for x in _lasting(yield_of(p)))
        if abs(largest := max(values, key=abs)) > limit:
            doubts.append(f"{name}={largest:g} looks like a percentage, but {rule}.")
    if doubts:
        checks.warn(" ".join(doubts))
