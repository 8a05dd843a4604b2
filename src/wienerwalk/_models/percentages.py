"""Warns of parameters that look as if they were given in percent, or in other wrong units."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._base import checks
from .._base.curves import Curve, Parameter, Surface
from .._base.dates import holds_dates, written
from .dividends import yield_of

# For each parameter, the size beyond which it is surely a percentage, and how to write one. Real
# vols reach 300%, and so variances 9.
_VOL = 4.0, "vols are fractions: 20% is 0.2"
_RATE = 1.0, "rates are fractions: 5% is 0.05"
_VARIANCE = 9.0, "variances are squared fractions: a vol of 20% is 0.04"
_PERCENTAGES = {"vol": _VOL, "rate": _RATE, "dividend": _RATE}
_PERCENTAGES |= {"v0": _VARIANCE, "theta": _VARIANCE, "xi0": _VARIANCE}
# Over an announcement or a year's turn, a true forward vol or rate can be of any size.
_LONGEST_SPIKE = 5 / 365

# How far a spot may lie beyond a Surface's spots. A ladder of scenarios stays within these factors.
_MOST_ABOVE = 10  # times the highest of them
_MOST_BELOW = 40  # times below the lowest: a crash takes a price further than a rally does
_MOST_ABOVE_MONEYNESS = 3  # where the spots lie about 1, and so are suspect already
_HIGHEST_MONEYNESS = 5  # a table that goes further is one of prices
_LONGEST_FIRST_ROW = 10  # years: no market's first expiry is later
_LONGEST_TABLE = 75  # years: nor is its last
_OPEN_END_RATIO = 8  # a last time that is this many times the one before only says "from then on"
# A cell in percent is about 100 times its neighbour, and no smile is a third as steep.
_LEAST_CELL_RATIO = 30
_MOST_CELL_RATIO = 300  # beyond this, the neighbour is rather a vol of about 0
# Cells are checked within this factor of the spot. Further out, a formula's true vol may leap too.
_CHECKED_SPOT_RATIO = 10


def _lasting(parameter: Parameter) -> list[float]:
    """Return the parameter's values, without those of brief spikes."""
    if not isinstance(parameter, Curve):
        return [parameter]
    if holds_dates(parameter.times):  # whose spans are not yet known, so a typical value stands in
        return [float(np.median(parameter.values))]
    spans = np.diff((0, *parameter.times[:-1], np.inf))
    return list(np.compress(spans > _LONGEST_SPIKE, parameter.values))


def warn_of_percentages(
    model: object, *names: str, slips: Iterable[str] = (), **others: Any
) -> None:
    """Warn once of all the parameters that look like percentages, and of any other `slips`.

    `names` are checked attributes of the model, and `others` are further values, by name.
    """
    sentences = list(slips)
    for name, given in ({name: getattr(model, name) for name in names} | others).items():
        limit, rule = _PERCENTAGES[name]
        per_asset = given if isinstance(given, tuple) else (given,)
        values = (x for p in per_asset for x in _lasting(yield_of(p)))
        if abs(largest := max(values, key=abs)) > limit:
            sentences.append(f"{name}={largest:g} looks like a percentage, but {rule}.")
    if sentences:
        checks.warn(" ".join(sentences))


def slips_in(surface: Surface, spot: float) -> list[str]:
    """Return a message for each likely mistake in the vol table of an asset with this spot."""
    times, spots = surface.times, surface.spots
    is_dated, units = holds_dates(times), _spots_in_other_units(surface, spot)
    days = None if is_dated else _times_in_days(surface)
    crossed = not is_dated and times[0] <= spot <= times[-1] and not spots[0] <= spot <= spots[-1]
    # Days and moneyness together can look like swapped axes, but expiries seldom end just over 1.
    if (days or units) and crossed and not spots[0] < 1 < spots[-1] < 2:
        fault = f"vol is {surface} and the spot is {spot:g}, so its axes look swapped."
        return [f"{fault} Write Surface(times, spots, values), with a row for each time."]
    return [slip for slip in (days, units, _cell_in_percent(surface, spot)) if slip]


def _times_in_days(surface: Surface) -> str | None:
    times, rows = surface.times, surface.values
    if times[0] < 1 or all(row == rows[0] for row in rows):
        return None
    last = times[-2] if times[-1] > _OPEN_END_RATIO * times[-2] else times[-1]
    if times[0] <= _LONGEST_FIRST_ROW and last <= _LONGEST_TABLE:
        return None
    fault = f"vol has times from {times[0]:g} to {times[-1]:g}, which look like days"
    return f"{fault}, but times are in years: divide them by 365."


def _spots_in_other_units(surface: Surface, spot: float) -> str | None:
    low, high = surface.spots[0], surface.spots[-1]
    about_one = low <= 1 <= high <= _HIGHEST_MONEYNESS
    if low / _MOST_BELOW <= spot <= high * (_MOST_ABOVE_MONEYNESS if about_one else _MOST_ABOVE):
        return None
    if all(min(row) == max(row) for row in surface.values):  # its spots then make no difference
        return None
    if about_one:
        fix = "look like moneyness, but must be prices: multiply them by the spot"
    elif low <= 100 <= high:
        fix = "look like moneyness in percent, but must be prices: multiply them by spot / 100"
    else:
        fix = "must be prices, in the same units as the spot"
    return f"vol has spots from {low:g} to {high:g}, far from the spot of {spot:g}. They {fix}."


def _cell_in_percent(surface: Surface, spot: float) -> str | None:
    """Return a message if a single cell looks like a percentage beside its neighbours.

    A whole row in percent is found as any other vol is, by its value at the spot.
    """
    spots = np.array(surface.spots)
    within_reach = (spot / _CHECKED_SPOT_RATIO <= spots) & (spots <= spot * _CHECKED_SPOT_RATIO)
    for time, row in zip(surface.times, surface.values, strict=True):
        if max(row) <= 1:
            continue
        vols = np.array(row)
        neighbours = np.array([(np.nan, *row[:-1]), (*row[1:], np.nan)])
        leaps = (_LEAST_CELL_RATIO * neighbours < vols) & (vols < _MOST_CELL_RATIO * neighbours)
        suspects = leaps.any(axis=0) & within_reach & (vols > 1)
        if suspects.any():
            k = suspects.argmax()
            cell = f"vol has {vols[k]:g} at the time {written(time)} and the spot {spots[k]:g}."
            rule = _PERCENTAGES["vol"][1]
            return f"{cell} Beside its neighbours that looks like a percentage, but {rule}."
    return None
