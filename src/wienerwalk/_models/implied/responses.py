"""How a model's fitted local vols move with each value of one of its arguments."""

from functools import partial
from typing import Any

import numpy as np

from ..._base.checks import Floats
from ..._base.curves import Curve
from ..dividends import Dividends, yield_of
from .calibration import GAP, Calibration, FittedSurface
from .equation import Carry

MOST_REFITS = 64  # for one argument of one asset. A longer table gets the linear responses

REFITTING = ("vol", "rate", "dividend", "cash", "fraction")
"""The arguments whose moves call for a new fit. The spot is not among them: delta holds the fit."""


def responses_to(surface: FittedSurface, name: str, parallel: bool, moved: Any) -> Floats:
    """Return the derivatives of the table's logarithms, with a row for each value of an argument.

    `moved(entry, name, place, amount)` adds to a rate or a dividend.
    """
    calibration: Calibration = surface.calibration
    if name == "vol":
        if parallel:
            return calibration.parallel_response[None]
        rows = np.zeros((np.size(surface.quotes.vols), calibration.table.size))
        if len(calibration.used) <= MOST_REFITS:
            each_quote = np.eye(len(calibration.used))
            rows[calibration.used] = [calibration.response_along(moves) for moves in each_quote]
        else:
            rows[calibration.used] = calibration.responses
        return rows
    carry, field = calibration.carry, "rate" if name == "rate" else "dividend"
    entry, unit = getattr(carry, field), carry.spot if name == "cash" else 1.0
    if name in ("cash", "fraction"):
        starts = entry.times if isinstance(entry, Dividends) else ()
    else:
        table = yield_of(entry)
        starts = (0, *table.times[:-1]) if isinstance(table, Curve) and not parallel else (0,)
    rows = np.zeros((len(starts), calibration.table.size))
    felt = np.flatnonzero(np.array(starts) <= calibration.expiries[-1] * (1 + GAP))

    def moved_carry(place: Any, amount: float) -> Carry:
        return carry._replace(**{field: moved(entry, name, place, amount)})

    for k in felt:
        bumped = partial(moved_carry, slice(None) if parallel else k)
        rows[k] = calibration.response_to(bumped, unit, refit=len(felt) <= MOST_REFITS)
    return rows
