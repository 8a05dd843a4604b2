"""How a model's fitted local vols move with each value of one of its arguments."""

from typing import Any

import numpy as np

from ..._base.checks import Floats
from ..._base.curves import Curve
from ..dividends import Dividends, yield_of
from .calibration import GAP, Calibration, FittedSurface

REFITTING = ("vol", "rate", "dividend", "cash", "fraction")
"""The arguments whose moves call for a new fit. The spot is not among them: delta holds the fit."""


def responses_to(surface: FittedSurface, name: str, parallel: bool, moved: Any) -> Floats:
    """Return the derivatives of the table's logarithms, with a row for each value of an argument.

    `moved(entry, name, place, amount)` adds to a rate or a dividend.
    """
    calibration: Calibration = surface.calibration
    if name == "vol":
        rows = np.zeros((np.size(surface.quotes.vols), calibration.table.size))
        rows[calibration.used] = calibration.responses
        return rows.sum(axis=0, keepdims=True) if parallel else rows
    carry, field = calibration.carry, "rate" if name == "rate" else "dividend"
    entry, gap = getattr(carry, field), GAP * (carry.spot if name == "cash" else 1)
    if name in ("cash", "fraction"):
        starts = entry.times if isinstance(entry, Dividends) else ()
    else:
        table = yield_of(entry)
        starts = (0, *table.times[:-1]) if isinstance(table, Curve) and not parallel else (0,)
    rows = np.zeros((len(starts), calibration.table.size))
    for k in np.flatnonzero(np.array(starts) <= calibration.expiries[-1] * (1 + GAP)):
        place = slice(None) if parallel else k
        rows[k] = calibration.response_to(
            carry._replace(**{field: moved(entry, name, place, gap)}), gap
        )
    return rows
