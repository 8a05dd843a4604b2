"""How much of fBm's variance a skeleton leaves out.

There fBm is a sum of the increments of B, each times the kernel's mean over its step. Their signs
are independent, so the variance is the expected sum of the squared terms. The loss arises at the
two ends, where the kernel is singular, so a pilot of exit times need cover only those.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from .._base import exit_time as exit_law
from .._base.checks import TINY, Floats
from .._base.clocks import Clock, count_steps, fixed_nodes
from .._base.exit_time import EARLIEST_EXIT, LATEST_EXIT, exit_time, killed_density
from .molchan_golosov import molchan_golosov

# This many paths find the loss to within about half a percent of the variance.
_PILOT_PATHS = 512
# Further than this many steps from an end, the kernel hardly varies within a step.
_END_STEPS = 24
# Geometric cells from each end to the centre: each is within 15% of the last on the finest clock.
_MIDDLE_CELLS = 100
# Below this an exponential adds nothing, and underflow would make it slow.
_LEAST_EXPONENT = -100.0
# A table of a smooth function at this many ages is good to five digits.
_AGES = 200

Integral = Callable[[Floats], Floats]


@cache
def _survivor_squares() -> tuple[Floats, Floats]:
    """Return times t, and E[B_t²] / t given that B has stayed in (-1, 1)."""
    ages = np.geomspace(EARLIEST_EXIT, LATEST_EXIT, _AGES)
    points, weights = exit_law.gauss_legendre(exit_law.BAND_POINTS)
    masses = weights * killed_density(ages[:, None], points)
    return ages, (masses * points**2).sum(axis=1) / masses.sum(axis=1) / ages


@cache
def _exit_quantiles() -> Floats:
    return np.asarray(exit_time.ppf((np.arange(_PILOT_PATHS) + 0.5) / _PILOT_PATHS))


def _kept_by_steps(integral: Integral, start: float, dates: Floats, step: float) -> float:
    """Return the variance that the steps from `start` to the last date supply.

    `step` is the mean time to an exit, and `integral` is that of the kernel from 0.
    """
    rng, now, total = np.random.default_rng(0), np.full(_PILOT_PATHS, start), 0.0
    while (now := now[now < dates[-1]]).size:
        date = dates[dates.searchsorted(now, side="right")]
        end = np.minimum(now + step * rng.permutation(_exit_quantiles())[: now.size], date)
        spans = end - now
        squares = np.where(end < date, step, spans * np.interp(spans / step, *_survivor_squares()))
        ends = np.stack([end, np.minimum(now + step, date)])
        weight, foreseen = ((integral(ends) - integral(now)) / (ends - now)) ** 2
        # ΔB² - ΔT has mean 0, so a weight that is known in advance makes it a control.
        total += (weight * squares - foreseen * (squares - spans)).sum()
        now = end
    return total / _PILOT_PATHS


@lru_cache(maxsize=16)
def lost_variance(hurst: float, clock: Clock) -> float:
    """Return the missing share of fBm's variance at the horizon. It is negative for a surplus."""
    if clock.horizon == 0 or clock.mesh == np.inf or hurst == 0.5:
        return 0.0
    powers, weights = molchan_golosov(hurst, count_steps(clock, 1))

    def integral(s: Floats) -> Floats:  # of K(1, ·) from 0: the horizon is the unit of time
        exponents = np.multiply.outer(np.log(s + TINY), powers + 1).clip(_LEAST_EXPONENT)
        return np.asarray((np.exp(exponents) * (weights / (powers + 1))).sum(axis=-1))

    dates, step = np.append(0, fixed_nodes(clock)) / clock.horizon, clock.mesh**2 / clock.horizon
    head = min(_END_STEPS * step, dates[: _END_STEPS + 1][-1])
    tail = max(1 - _END_STEPS * step, dates[-_END_STEPS - 1 :][0])
    if head >= tail:
        return 1 - _kept_by_steps(integral, 0.0, dates, step)
    shares = np.geomspace(min(head, 1 - tail) / 2, 0.5, _MIDDLE_CELLS)
    edges = np.unique(np.concatenate([shares, 1 - shares, [head, tail]]).clip(head, tail))
    kept = float((np.diff(integral(edges)) ** 2 / np.diff(edges)).sum())
    kept += _kept_by_steps(integral, 0.0, np.append(dates[dates < head], head), step)
    return 1 - kept - _kept_by_steps(integral, tail, dates, step)
