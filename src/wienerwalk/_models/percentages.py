"""Warns of parameters that look as if they were given in percent, or in other wrong units."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._base import checks
from .._base.curves import Curve, Parameter, Surface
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

# How far a spot may lie beyond a Surface's spots. A ladder of scenarios stays within these factors.
_MOST_ABOVE = 10
_MOST_BELOW = 40  # a crash takes a price further than a rally does
_MOST_ABOVE_MONEYNESS = 3  # where the spots lie about 1, and so are suspect already
_HIGHEST_MONEYNESS = 5  # a table that goes further is one of prices
_LONGEST_FIRST_ROW = 10  # years: no market's first expiry is later
_LONGEST_TABLE = 75  # years: nor is its last
_FOR_EVER = 8  # a last time that is this many times the one before only says "from then on"
# A cell in percent is about 100 times its neighbour, and no smile is a third as steep.
_LEAST_LEAP = 30
_MOST_LEAP = 300  # beyond this, the neighbour is rather a vol of about 0
_REACH = 10  # times the spot, or a tenth of it: further out, a formula's true vol may leap too


def _lasting(parameter: Parameter) -> list[float]:
    """Its values, but for brief spikes."""
    if not isinstance(parameter, Curve):
        return [parameter]
    spans = np.diff((0, *parameter.times[:-1], np.inf))
    return list(np.compress(spans > _LONGEST_SPIKE, parameter.values))


def warn_of_percentages(
    model: object, *names: str, slips: Iterable[str] = (), **others: Any
) -> None:
    """Warn once, if any of these checked parameters, or `others`, looks like a percentage, or if
    there are `slips` to tell of."""
    doubts = list(slips)
    for name, given in ({name: getattr(model, name) for name in names} | others).items():
        limit, rule = _PERCENTAGES[name]
        each = given if isinstance(given, tuple) else (given,)
        values = (x for p in each for x in _lasting(yield_of(p)))
        if abs(largest := max(values, key=abs)) > limit:
            doubts.append(f"{name}={largest:g} looks like a percentage, but {rule}.")
    if doubts:
        checks.warn(" ".join(doubts))


def slips_in(surface: Surface, spot: float) -> list[str]:
    """A sentence or two for each likely mistake in the table of an asset with this spot."""
    times, spots = surface.times, surface.spots
    days, units = _times_in_days(surface), _spots_in_other_units(surface, spot)
    crossed = times[0] <= spot <= times[-1] and not spots[0] <= spot <= spots[-1]
    # Days and moneyness together can look like swapped axes, but expiries seldom end just over 1.
    if (days or units) and crossed and not spots[0] < 1 < spots[-1] < 2:
        return [
            f"vol is {surface} and the spot is {spot:g}, so its axes look swapped. Write "
            "Surface(times, spots, values), with a row for each time."
        ]
    return [slip for slip in (days, units, _cell_in_percent(surface, spot)) if slip]


def _times_in_days(surface: Surface) -> str | None:
    times, rows = surface.times, surface.values
    if times[0] < 1 or all(row == rows[0] for row in rows):
        return None
    last = times[-2] if times[-1] > _FOR_EVER * times[-2] else times[-1]
    if times[0] <= _LONGEST_FIRST_ROW and last <= _LONGEST_TABLE:
        return None
    return (
        f"vol has times from {times[0]:g} to {times[-1]:g}, which look like days, but times are in "
        "years: divide them by 365."
    )


def _spots_in_other_units(surface: Surface, spot: float) -> str | None:
    low, high = surface.spots[0], surface.spots[-1]
    about_one = low <= 1 <= high <= _HIGHEST_MONEYNESS
    if low / _MOST_BELOW <= spot <= high * (_MOST_ABOVE_MONEYNESS if about_one else _MOST_ABOVE):
        return None
    if all(min(row) == max(row) for row in surface.values):  # its spots then make no difference
        return None
    found = f"vol has spots from {low:g} to {high:g}, far from the spot of {spot:g}."
    if about_one:
        return f"{found} They look like moneyness, but must be prices: multiply them by the spot."
    if low <= 100 <= high:
        return (
            f"{found} They look like moneyness in percent, but must be prices: multiply them by "
            "spot / 100."
        )
    return f"{found} They must be prices, in the same units as the spot."


def _cell_in_percent(surface: Surface, spot: float) -> str | None:
    """A whole row in percent is found as any vol is, by its value at the spot."""
    spots = np.array(surface.spots)
    within_reach = (spot / _REACH <= spots) & (spots <= spot * _REACH)
    for time, row in zip(surface.times, surface.values, strict=True):
        if max(row) <= 1:
            continue
        vols = np.array(row)
        sides = np.array([(np.nan, *row[:-1]), (*row[1:], np.nan)])
        leaps = (_LEAST_LEAP * sides < vols) & (vols < _MOST_LEAP * sides)
        suspects = leaps.any(axis=0) & within_reach & (vols > 1)
        if suspects.any():
            k = suspects.argmax()
            return (
                f"vol has {vols[k]:g} at the time {time:g} and the spot {spots[k]:g}. Beside its "
                f"neighbours that looks like a percentage, but {_PERCENTAGES['vol'][1]}."
            )
    return None
