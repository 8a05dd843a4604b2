"""The ends of a diffusion's range: a level where its vol vanishes, and infinity.

Whether paths get to either is told by the Lamperti distance ∫ dx / vol, in standard deviations of
the noise. No clock or mesh follows them all the way there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from .._base.checks import TINY, Floats
from .._graph.passes.fields import Field
from .description import Description

FAR = 10  # a value that is this many times its usual size is far out
OUTGROWTH = 1.2  # a vol outgrows its value if their ratio rises by this factor in a decade
_REACH = 6.0  # standard deviations: what lies further is met by under one path in 100 million
_DECADES = 12  # that are surveyed, towards a level or towards infinity
_SHARES = np.logspace(0, -_DECADES, 10 * _DECADES + 1)
_VANISHED = 1e-2  # of the vol at the start
# With Feller's ratio 2 drift x / vol² above 1, paths never reach a zero of the vol. Steps of any
# practical length still do, unless it is above this.
_SAFE_FELLER_RATIO = 2.5

Vols = Callable[[Floats], Floats]
"""A function that gives the absolute vol at an array of values."""


def _surveyed(vols: Vols, values: Floats, years: float) -> tuple[Floats, bool]:
    """Return the vols at these values, and whether paths from the first may reach the last."""
    try:
        with np.errstate(all="ignore"):
            sizes = np.abs(vols(values))
            distance = (np.abs(np.diff(values)) / (sizes[1:] + sizes[:-1] + TINY) * 2).sum()
    except Exception:  # the user's function may object to values that no path has reached
        return np.ones(len(values)), False
    return sizes, bool(distance < _REACH * math.sqrt(years))


def escapes(vols: Vols, start: float, size: float, years: float) -> bool:
    """Return whether the vol outgrows the value so fast that paths come near to infinity.

    The value is then a strict local martingale, but for its drift. A plain scheme either overflows,
    or keeps the mean that the true process loses.
    """
    for side in (1, -1):
        sizes, is_near = _surveyed(vols, start + side * size * (1 / _SHARES - 1), years)
        growth = sizes[-1] / max(sizes[len(sizes) // 2], TINY) * _SHARES[len(sizes) // 2]
        if is_near and growth > OUTGROWTH:
            return True
    return False


def doubt_about_levels(
    model: Description, formulas: Field | None, levels: Iterable[float], start: float, years: float
) -> str | None:
    """Return a warning if one of a payoff's barriers or jumps lies where the vol vanishes."""
    if model.assets > 1 or not years:
        return None
    for level in dict.fromkeys(levels):
        if model.positive and level == 0 and _may_be_ruined(model, start, years):
            return (
                "The payoff has a barrier or a jump at 0, but a ruined price stays just above 0, "
                "and so never counts as there. Use a level such as a millionth of the spot."
            )
        is_one_equation = model.factors == 1 and not model.positive
        if formulas and is_one_equation and _is_unresolved(formulas, model, level, start, years):
            return (
                f"The payoff has a barrier or a jump at {level:g}, where vol vanishes. No clock or "
                "mesh resolves whether paths get there, so the figures may be far off. Move the "
                "level a little towards the start."
            )
    return None


def _may_be_ruined(model: Description, start: float, years: float) -> bool:
    """Return whether a price may fall to 0, by its cash dividends or by its own noise."""
    spot, cash = model.spots[0], sum(sum(drops.cash) for drops in model.drops)
    deviation = model.vols(start, years)[0] / spot * math.sqrt(years)
    if cash > spot * math.exp(-_REACH * deviation):
        return True
    if (relative := model.local_vols) is None:
        return False
    return _surveyed(lambda x: x * relative(0, start, x), spot * _SHARES, years)[1]


def _is_unresolved(
    formulas: Field, model: Description, level: float, start: float, years: float
) -> bool:
    """Return whether paths come near to a zero of the vol at this level, with an unclear outcome.

    The `formulas` are the vol and the drift. The one clear outcome is absorption from above: a step
    that overshoots then counts as a touch, and as no more than the level.
    """
    gap = model.spots[0] - level
    values = level + gap * _SHARES
    sizes, is_near = _surveyed(lambda x: formulas(start, x)[0], values, years)
    if not (is_near and sizes[-1] < _VANISHED * sizes[0]):
        return False
    vol_beyond, drift = formulas(start, np.array([level - gap / FAR, level]))[:2].diagonal()
    if gap > 0 and vol_beyond == 0 and drift <= 0:
        return False
    return bool(2 * drift * gap * _SHARES[-1] < _SAFE_FELLER_RATIO * sizes[-1] ** 2)
