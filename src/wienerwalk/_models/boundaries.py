"""The ends of a diffusion's range: a level where its vol vanishes, and infinity.

Whether paths get to either is told by the Lamperti distance ∫ dx / vol, in standard deviations of
the noise. No clock or mesh follows them all the way there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from .._base.callables import PointFunction
from .._base.checks import TINY, Floats
from .._graph.passes.fields import Field
from .description import Description

FAR = 10  # a value that is this many times its usual size is far out
OUTGROWTH = 1.2  # a vol outgrows its value if their ratio rises by this factor far out
_REACH = 6.0  # standard deviations: what lies further is met by under one path in 100 million
_DECADES = 12  # that are surveyed, towards a level or towards infinity
_SHARES = np.logspace(0, -_DECADES, 10 * _DECADES + 1)
_HALFWAY = len(_SHARES) // 2
_A_FEW_DECADES = 30  # of those shares
_VANISHING = 0.3  # a vol vanishes at a level if it falls by this factor over the last few decades
_LIKE_A_POWER = 30  # over half of those decades, which the square of a logarithm never reaches
_TIMES = 5  # at which a vol's growth is read
_SCANNED = 256  # points between which a formula's kinks are sought
_MOST_BREAKS = 8  # of those kinks are tried as zeros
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


def escapes(vol: PointFunction, is_relative: bool, size: float, horizon: float) -> bool:
    """Return whether a vol outgrows its value like a power, so that paths come near to infinity.

    The value is then a strict local martingale, but for its drift. A plain scheme either overflows,
    or keeps the mean that the true process loses. The survey starts at `FAR` times the value's
    usual `size`, so that the answer holds after a jump of the spot too.
    """
    sides = (1,) if is_relative else (1, -1)
    growths = (_growth(vol, is_relative, side * FAR * size, horizon) for side in sides)
    return max(growths) > _LIKE_A_POWER


def _growth(vol: PointFunction, is_relative: bool, start: float, horizon: float) -> float:
    """Return how much the relative vol grows over the last decades, or 0 if no path gets there."""

    def vols(values: Floats) -> Floats:
        times = horizon * (np.arange(_TIMES) + 1 / 2) / _TIMES
        rows = [np.abs(vol.on_arrays(np.full(len(values), time), values)) for time in times]
        return np.asarray(np.fmax.reduce(rows) * (values if is_relative else 1))

    if not vol.needs_gil:  # compiled code may crash on a value that it does not expect
        return 0.0
    sizes, is_near = _surveyed(vols, start / _SHARES, horizon)
    last, halfway = sizes[[-1, _HALFWAY]].tolist()
    return float(last / max(halfway, TINY) * _SHARES[_HALFWAY]) if is_near else 0.0


def doubt_about_growth(vol: PointFunction, spot: float, horizon: float) -> str | None:
    """Return a warning if a price's vol grows slowly, but enough to lose some of its mean."""
    if OUTGROWTH < _growth(vol, True, spot, horizon) <= _LIKE_A_POWER:
        return (
            "vol grows without limit with the price, which is then a strict local martingale. A "
            "few vast prices carry part of its mean, so the figures may be off by more than their "
            "errors. Cap vol, as with np.minimum(vol, 2)."
        )
    return None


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
        if formulas and _is_one_equation(model, formulas):
            zero = _zero_at(level, formulas, model.spots[0], start, years)
            if zero and not zero.is_clear:
                return (
                    f"The payoff has a barrier or a jump at {level:g}, where vol vanishes. No "
                    "clock or mesh resolves whether paths get there, so the figures may be far "
                    "off. Move the level a little towards the start."
                )
    return None


def doubt_about_crossing(
    model: Description, formulas: Field | None, start: float, years: float
) -> str | None:
    """Return a warning if steps may leap over a point where the true paths would stay for good."""
    if not (formulas and _is_one_equation(model, formulas)):
        return None
    spot, reach = model.spots[0], FAR * _REACH * model.vols(start, years)[0] * math.sqrt(years)
    for level in formulas.breaks(start, spot + reach * np.linspace(-1, 1, _SCANNED))[:_MOST_BREAKS]:
        rounded = round(float(level), _DECADES) + 0.0
        zero = _zero_at(rounded, formulas, spot, start, years)
        if zero and zero.drift == 0 and zero.vol_beyond > 0:
            return (
                f"Paths that reach {rounded:g} should stay there, but a step can leap over it and "
                "go on, so the figures may be off by more than their errors. Make vol 0 beyond it: "
                "write np.maximum(x, 0) in place of abs(x)."
            )
    return None


def _is_one_equation(model: Description, formulas: Field) -> bool:
    return model.factors == 1 and not (model.positive or formulas.opaque)


def _may_be_ruined(model: Description, start: float, years: float) -> bool:
    """Return whether a price may fall to 0, by its cash dividends or by its own noise."""
    spot, end = model.spots[0], start + years
    paid = (zip(drops.times, drops.cash, strict=True) for drops in model.drops)
    cash = sum(amount for time, amount in chain(*paid) if start < time <= end)
    deviation = model.vols(start, years)[0] / spot * math.sqrt(years)
    if cash > spot * math.exp(-_REACH * deviation):
        return True
    if (relative := model.local_vols) is None:
        return False
    return _surveyed(lambda x: x * relative(0, start, x), spot * _SHARES, years)[1]


class _Zero(NamedTuple):
    """A level that paths come near to, and where the vol vanishes.

    It `is_clear` if the drift keeps even a scheme's steps from it, or if it absorbs paths from
    above. A step that overshoots then counts as a touch, and as no more than the level.
    """

    drift: float
    vol_beyond: float
    is_clear: bool


def _zero_at(
    level: float, formulas: Field, spot: float, start: float, years: float
) -> _Zero | None:
    """Return the zero at this level, if there is one. The `formulas` are the vol and the drift."""
    gap = spot - level
    sizes, is_near = _surveyed(lambda x: formulas(start, x)[0], level + gap * _SHARES, years)
    if not (is_near and sizes[-1] < _VANISHING * sizes[-1 - _A_FEW_DECADES]):
        return None
    beyond, drift = formulas(start, np.array([level - gap / FAR, level]))[:2].diagonal().tolist()
    absorbs = gap > 0 and beyond == 0 and drift <= 0
    repels = 2 * drift * gap * _SHARES[-1] > _SAFE_FELLER_RATIO * sizes[-1] ** 2
    return _Zero(drift, abs(beyond), absorbs or repels)
