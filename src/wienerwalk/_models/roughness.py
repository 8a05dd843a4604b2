"""How much of a local vol lies in features that are narrower than a clock's steps.

A path spends longer where the vol is low. So across narrow features it diffuses by the harmonic
mean of the variance, while a step that leaps over them sees the plain mean. All such clocks agree
with each other, and extrapolating them cannot show that bias. Only the vol itself can.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .arguments import bumped, parallel
from .base import Model
from .description import Description

_TIMES = 6  # the vol is read at this many times
_POINTS = 4096  # and at this many values across the paths' range, at each of those times
_REACH = 4.0  # that range, in standard deviations on each side of the spot
_WIDEST_RATIO = 4.0  # a vol counts as no further than this from its usual size, as near a 0 of it
_RAISE = 0.1  # the bump, as a share of a vol: wide, as paths on a rough vol part under any bump
_MATERIAL = 1e-3  # a smaller share of a vol is within any bracket, and within any gamma's error
_GLARING = 0.1  # a table that is off by a larger share of its vol is seldom meant to be
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples, modulo 1, place those values irregularly


class Roughness(NamedTuple):
    """An estimate of how far a clock's steps overstate each asset's local vol.

    Attributes:
        shares: the share of each asset's vol by which the steps may overstate its effect.
        amounts: the same, in the units of the model's `vol`.
        at_the_spots: the most by which a variance at its very spot differs from that around it.
    """

    shares: Floats
    amounts: Floats
    at_the_spots: float

    @classmethod
    def of(cls, model: Description, start: float, time_left: float, steps: float) -> Roughness:
        """Measure the roughness for a clock that takes this many steps over the time left."""
        times = start + time_left * (np.arange(_TIMES) / _TIMES + 1e-6)
        cases = [(t, time_left, t - start, steps) for t in times.tolist()]
        rows = [[_at_time(model, asset, *case) for case in cases] for asset in range(model.assets)]
        excesses, vols, at_the_spots = np.moveaxis(np.array(rows), -1, 0)
        shares = 1 - np.exp(-excesses.mean(axis=1) / 2)
        return cls(shares, shares * vols.mean(axis=1), float(at_the_spots[:, 0].max()))

    def __str__(self) -> str:
        share = f"{100 * self.shares.max():.2g}%"
        return f"vol varies within a step's reach, and steps may overstate it by {share} of itself"

    def raised(self, model: Model) -> Model:
        """Return the model with its vols shifted in proportion to the `amounts`, but by more."""
        argument = parallel(model, "vol", len(self.amounts))
        assert argument is not None
        argument = replace(argument, fits={})  # the local vols themselves, and not their quotes
        for asset, amount in enumerate((self.amounts / self.of_the_raise).tolist()):
            model = bumped(model, argument, asset, 0, amount)
        return model

    @property
    def of_the_raise(self) -> float:
        """The `amounts` as a share of the shift that `raised` makes."""
        return float(self.shares.max()) / _RAISE

    @property
    def is_material(self) -> bool:
        return bool(self.shares.max() > _MATERIAL)

    @property
    def is_glaring(self) -> bool:
        return bool(self.shares.max() > _GLARING)

    def warn(self) -> None:
        checks.warn(
            f"The {self}. The error includes that, and more paths would not remove it. Smooth vol "
            "across the spots: noise in a table acts as a lower vol."
        )


def _at_time(
    model: Description, asset: int, time: float, time_left: float, elapsed: float, steps: float
) -> tuple[float, float, float]:
    """Return three measures of an asset's local vol at one time.

    The first is the logarithm of the variance's arithmetic mean over its harmonic mean, in features
    that are too narrow for the steps. The second is the usual vol. The third is the share by which
    the variance at the spot stands out from that around it.
    """
    assert model.local_vols is not None
    local_vols, spot = model.local_vols, model.spots[asset]
    # Deviations over the time left. They are irregular, so that no pattern can hide between them.
    cells = np.arange(_POINTS) - _POINTS // 2
    places = (cells + cells * _GOLDEN % 1) * (2 * _REACH / _POINTS)
    weights = np.exp(-(places**2) / 2 / (elapsed / time_left + 1 / (2 * _TIMES)))

    def read(vol: float) -> Floats:
        moves = vol * math.sqrt(time_left) * places
        values = spot * np.exp(moves) if model.positive else spot + moves
        return np.abs(np.nan_to_num(local_vols(asset, time, values)))

    try:
        with np.errstate(all="ignore"):
            usual = float(np.median(read(float(read(0.0)[0]))[weights > 1 / 2]))
            vols = read(usual)
    except Exception:  # the user's function may object to values that no path has reached
        return 0.0, 0.0, 0.0
    if not 0 < usual < math.inf:
        return 0.0, 0.0, 0.0

    logs = 2 * np.log(np.clip(vols / usual, 1 / _WIDEST_RATIO, _WIDEST_RATIO))
    step_width = _POINTS / (2 * _REACH) / math.sqrt(steps)  # in points
    fine, coarse = _narrow_part(logs, step_width), _narrow_part(logs, 2 * step_width)

    def excess(part: Floats) -> float:
        return math.log(math.prod(np.average(np.exp(s * part), weights=weights) for s in (1, -1)))

    # That of a lone kink or jump halves with the step's width, and so is extrapolated away.
    lasting = max(2 * excess(fine) - excess(coarse), 0.0)
    return lasting, usual, math.expm1(abs(coarse[_POINTS // 2]))


def _narrow_part(values: Floats, width: float) -> Floats:
    """Return what is left once a Gaussian blur of this many points has been taken off, twice."""
    mirrored = np.append(values, values[::-1])
    frequencies = 2 * np.pi * np.fft.rfftfreq(len(mirrored))
    kept = np.expm1(-((frequencies * width) ** 2) / 2) ** 2
    return np.fft.irfft(np.fft.rfft(mirrored) * kept)[: len(values)]
