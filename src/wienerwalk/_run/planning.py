"""Chooses clocks for a plain horizon, and the extrapolation that removes their bias."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._base.clocks import Clock, Grid, Skeleton
from .._models.fractional import FractionalBrownian
from .._models.lost_variance import lost_variance
from .problems import Problem

MOST_STEPS = 2048
# A loss of this share of fBm's variance moves a price by about 1%.
_MOST_LOST_VARIANCE = 0.02


@dataclass(frozen=True)
class Level:
    """One pass over the path: on `clock`, with `merged` of the finest level's steps in each of its
    own, and a first step to the exit from ±`opening` if that is not 0."""

    clock: Clock
    merged: int = 1
    opening: float = 0.0


@dataclass(frozen=True)
class Plan:
    """The estimate is `weights` times the levels' own. `gauge`, if any, times them estimates the
    bias that is left. `sized_for` is the sample whose error the bias was meant to stay under."""

    levels: tuple[Level, ...]
    weights: Floats
    gauge: Floats | None = None
    sized_for: float = math.inf
    steps: int = 0

    @classmethod
    def explicit(cls, clock: Clock) -> Plan:
        return cls((Level(clock),), np.ones(1))


def grid(problem: Problem, steps: float, times: int = 1) -> Grid:
    """About `steps` steps over the time left, each then cut into `times`, through every date."""
    marks = problem.marks
    if len(marks) == 1 or (len(problem.dates) == 2 and steps == times == 1):
        return Grid(problem.horizon, 1)
    parts = np.maximum(1, np.ceil((marks[1:] - marks[:-1]) * (steps / problem.time_left) - 1e-6))
    return Grid._between(marks, parts * times)


def _richardson(orders: tuple[float, ...]) -> Floats:
    """Weights on steps h, 2h, 4h, ... that cancel these powers of h."""
    weights = np.ones(1)
    for order in orders:
        weights = np.convolve(weights, np.array([2**order, -1]) / (2**order - 1))
    return weights


def _bias_orders(problem: Problem, hedging: bool) -> tuple[float, ...]:
    """The leading powers of the step in a grid's bias. There are none if it is exact."""
    model, traits = problem.model, problem.traits
    if isinstance(model, FractionalBrownian) and (traits.bridges or traits.nodes_only):
        return (model.hurst,)
    if traits.nodes_only:  # an extreme of the nodes errs like √h, and most else like h
        return (0.5, 1.0)
    if model._orders:
        return model._orders
    if traits.bridges > 1:  # a step's highest and lowest points are drawn independently
        return (1.0,)
    if traits.averages:
        return (1.0,) if not model._markov or (hedging and traits.jumps) else (2.0,)
    return ()


def _safe_scale(problem: Problem) -> float:
    """The distance in B over which the contract's value is surely smooth."""
    model, start = problem.model, problem.start
    scale = math.sqrt(problem.marks[1] - start)
    if problem.traits.barriers:
        spot = float(np.ravel(getattr(model, "spot", getattr(model, "start", 0.0)))[0])
        barriers = np.array(problem.traits.barriers)
        gaps = barriers - spot
        if hasattr(model, "spot"):
            gaps = spot * np.log(barriers[barriers > 0] / spot)
        gaps = gaps / abs(model._loadings(start, 1.0)[0, 0])
        above, below = (side[side > 0].min(initial=np.inf) for side in (gaps, -gaps))
        drift = abs(model._drift_in_noise(start))
        scale = min(scale, 2.5 * min(above, below), (above + below) / 3, 0.5 / max(drift, 1e-300))
    return scale


def _opening(problem: Problem, n_paths: float) -> tuple[float, bool]:
    """The widest first step for a hedge, or 0 for the grid's own, and whether it leaves a bias.

    A Gaussian first step is unbiased up to the first date, unless something watches the path
    meanwhile. An exit step of width e, in units of the safe scale, leaves a bias like e², or like e
    for a lookback, and the standard error goes like 1 / √(e n) if the payoff jumps.
    """
    model, traits = problem.model, problem.traits
    if not (traits.jumps or model._orders):  # the variance stays bounded however short the step
        return 1e-5 * _safe_scale(problem), False
    if not traits.bridges:
        return 0.0, False
    share = 0.5 * n_paths ** (-1 / 3) if traits.lookback else min(0.2, 0.8 * n_paths ** (-1 / 9))
    return share * _safe_scale(problem), True


def plan(problem: Problem, *, hedging: bool, n_paths: float, fewest_steps: int = 0) -> Plan:
    """For `price` or `hedge` with a plain horizon, and a sample of about `n_paths`."""
    model, traits = problem.model, problem.traits
    if problem.time_left == 0:
        return Plan.explicit(grid(problem, 1))
    orders = _bias_orders(problem, hedging)
    if orders and orders[0] < 0.5:
        checks.warn(
            f"With hurst={orders[0]:g}, no clock converges quickly for a continuously monitored "
            "payoff. This is the value on 512 steps, and its error leaves out that bias. "
            "Give the payoff dates, or pass a clock."
        )
        return Plan.explicit(grid(problem, 512))
    opening, biased = _opening(problem, n_paths) if hedging else (0.0, False)
    if not orders:
        clock = grid(problem, 1)
        if not biased:
            return Plan((Level(clock, 1, opening),), np.ones(1))
        pair = (Level(clock, 1, opening / math.sqrt(2)), Level(clock, 1, opening))
        return Plan(pair, _richardson((1.0,)), sized_for=n_paths)

    count = len(orders) + 2
    base = 16 if orders == (2.0,) else 128 if traits.nodes_only or not model._markov else 64
    base *= max(1, model._pace() * problem.time_left) * max(1, n_paths / 1e6) ** 0.25
    steps = int(min(max(base, fewest_steps), MOST_STEPS))
    if biased:  # it shrinks with the step, so that one extrapolation serves both
        opening = min(opening, math.sqrt(problem.time_left / steps))
    levels = tuple(
        Level(
            grid(problem, steps / 2 ** (count - 1), 2 ** (count - 1 - k)),
            2**k,
            opening * (2 ** ((k + 1 - count) / 2) if biased else 1),
        )
        for k in range(count)
    )
    weights = _richardson(orders)
    # Extrapolating again from one level coarser changes the answer by at least the bias that is
    # left, if that falls at least like h.
    gauge = np.append(0, weights) - np.append(weights, 0)
    return Plan(levels, np.append(weights, 0), gauge, n_paths, steps)


def stopping_opening(problem: Problem, step: float) -> float:
    """A first step for the hedge of a stopping rule, or 0 if the clock's own is short enough."""
    model = problem.model
    if isinstance(model, FractionalBrownian) or not problem.traits.bridges:
        return 0.0
    if not model._loadings(problem.start, step).any():  # then there is no ratio
        return 0.0
    opening = (0.002 if problem.traits.lookback else 0.1) * _safe_scale(problem)
    return opening if opening < math.sqrt(step) else 0.0


def warn_of_lost_variance(problem: Problem, clock: Clock | None) -> None:
    """For a verb to call once, with the clock that it was given."""
    model = problem.model
    if not (isinstance(model, FractionalBrownian) and isinstance(clock, Skeleton)):
        return
    if (lost := lost_variance(model.hurst, problem.joined(clock))) > _MOST_LOST_VARIANCE:
        checks.warn(
            f"FractionalBrownian loses about {lost:.0%} of its variance with hurst={model.hurst:g} "
            f"on {clock}. Use a Grid, on which it is exact, or for decompose a finer Skeleton."
        )


def coarser(problem: Problem, clock: Clock) -> Clock:
    """With a quarter as many steps."""
    if isinstance(clock, Grid):
        return grid(problem, clock._count(1, problem.start) / 4)
    return Skeleton(problem.horizon, mesh=2 * clock.mesh)


def path_clock(problem: Problem, *, on_dates: bool = False) -> Clock:
    """For the verbs that work along paths, with a plain horizon.

    A skeleton's step leaves a third of the variance that a grid's does, so it wins with one factor.
    With more, its steps cost ten times as much. It also loses if stopping is only `on_dates`.
    """
    model, left = problem.model, problem.time_left
    if left == 0:
        return grid(problem, 1)
    pace = max(4 * model._pace(), min(abs(model._drift_in_noise(problem.start)), 1e9) ** 2 / 8)
    stretch = min(8.0, max(1.0, pace * left))
    dense = len(problem.marks) > 64
    if isinstance(model, FractionalBrownian) and not on_dates:
        return grid(problem, 256)  # on which it is exact
    if model._factors > 1 or on_dates or dense:
        return grid(problem, (72 if on_dates and not model._orders else 128) * stretch**0.5)
    return Skeleton(problem.horizon, mesh=math.sqrt(left / (256 * stretch)))
