"""Chooses clocks for a plain horizon, and the extrapolation that removes their bias."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._base.clocks import Clock, Grid, Skeleton, count_steps, fixed_nodes, grid_between
from .problems import Problem

MOST_STEPS = 2048
TYPICAL_SAMPLE = 1e6  # paths, whose error the first plan's bias is meant to stay under
# The first plan's steps, by how its bias falls: like h², like h, or more slowly. The gauge, which
# is measured on the sample itself, doubles them for as long as they are too few.
_STEPS_FOR_SQUARE, _STEPS_FOR_LINEAR, _STEPS_FOR_ROOT = 16, 64, 128
_STEPS_WITHOUT_LIMIT = 512  # for what converges too slowly to extrapolate
_WHOLE = 1e-6  # a count of steps this near above a whole number is that number

# The value is smooth over these multiples of the distance to the nearer barrier, of a corridor's
# width, and of the distance over which the drift matches the noise.
_TO_BARRIER, _OF_CORRIDOR, _OF_DRIFT = 2.5, 1 / 3, 0.5
# Openings, as shares of that scale. With no jump the variance stays bounded, so it can be tiny.
_SMOOTH_OPENING = 1e-5
# Otherwise these factors keep the bias under the error that n paths leave, up to a widest one.
_LOOKBACK_OPENING, _JUMP_OPENING, _WIDEST_OPENING = 0.5, 0.8, 0.2
# A stopping rule's hedge is not extrapolated, so these are narrower.
_RULE_OPENING, _RULE_LOOKBACK_OPENING = 0.1, 0.002

# Steps along a whole path. A one-factor skeleton's leave an American put a few parts in 10,000
# short. Steps of several factors cost more, and those between exact dates only tighten a
# martingale.
_SKELETON_STEPS, _GRID_STEPS, BETWEEN_DATES_STEPS = 256, 128, 72
# A model whose pace or drift is high gets up to this many times as many. The two factors put the
# first increase at a vol of 70%, or at a drift of three times the vol, over a year.
_MOST_STRETCH, _PACE_FACTOR, _DRIFT_FACTOR = 8.0, 4, 1 / 8
_RESOLUTION_FACTOR = 4  # in steps: a change then stands well out of the noise, and costs little
_DENSE_DATES = 64  # with more, a skeleton spends most of its time landing on them


@dataclass(frozen=True)
class Resolution:
    """One pass over the path: on `clock`, with `merged` of the finest one's steps in each of its
    own, and a first step to the exit from ±`opening` if that is not 0."""

    clock: Clock
    merged: int = 1
    opening: float = 0.0


@dataclass(frozen=True)
class Plan:
    """The estimate is `weights` times the resolutions' own. `gauge`, if any, times them estimates
    the bias that is left. `sized_for` is the sample whose error the bias was meant to stay
    under."""

    resolutions: tuple[Resolution, ...]
    weights: Floats
    gauge: Floats | None = None
    sized_for: float = math.inf
    steps: int = 0

    @classmethod
    def explicit(cls, clock: Clock) -> Plan:
        return cls((Resolution(clock),), np.ones(1))


def grid(problem: Problem, steps: float, times: int = 1) -> Grid:
    """About `steps` steps over the time left, each then cut into `times`, through every date."""
    marks = problem.marks
    if len(marks) == 1 or (len(problem.dates) == 2 and steps == times == 1):
        return Grid(problem.horizon, 1)
    parts = np.maximum(1, np.ceil((marks[1:] - marks[:-1]) * (steps / problem.time_left) - _WHOLE))
    return grid_between(marks, parts * times)


def _richardson(orders: tuple[float, ...]) -> Floats:
    """Weights on steps h, 2h, 4h, ... that cancel these powers of h."""
    weights = np.ones(1)
    for order in orders:
        weights = np.convolve(weights, np.array([2**order, -1]) / (2**order - 1))
    return weights


def _bias_orders(problem: Problem, hedging: bool) -> tuple[float, ...]:
    """The leading powers of the step in a grid's bias. There are none if it is exact."""
    model, traits = problem.description, problem.traits
    if model.hurst is not None and (traits.bridges or traits.nodes_only):
        return (model.hurst,)
    if traits.nodes_only:  # an extreme of the nodes errs like √h, and most else like h
        return (0.5, 1.0)
    if model.order:
        return (model.order,)
    if traits.bridges > 1:  # a step's highest and lowest points are drawn independently
        return (1.0,)
    if traits.averages:
        return (1.0,) if not model.markov or (hedging and traits.jumps) else (2.0,)
    return ()


def _safe_scale(problem: Problem) -> float:
    """The distance in B over which the contract's value is surely smooth."""
    model, start = problem.description, problem.start
    scale = math.sqrt(problem.marks[1] - start)
    if problem.traits.barriers:
        gaps = problem.barrier_gaps()
        above = min([gap for gap in gaps if gap > 0], default=math.inf)
        below = min([-gap for gap in gaps if gap < 0], default=math.inf)
        by_drift = _OF_DRIFT / max(model.drift_in_noise(start), checks.TINY)
        scale = min(
            scale, _TO_BARRIER * min(above, below), _OF_CORRIDOR * (above + below), by_drift
        )
    return scale


def _opening(problem: Problem, n_paths: float) -> tuple[float, bool]:
    """The widest first step for a hedge, or 0 for the grid's own, and whether it leaves a bias.

    A Gaussian first step is unbiased up to the first date, unless something watches the path
    meanwhile. An exit step of width e, in units of the safe scale, leaves a bias like e², or like e
    for a lookback, and the standard error goes like 1 / √(e n) if the payoff jumps.
    """
    model, traits = problem.description, problem.traits
    if not (traits.jumps or model.order):
        return _SMOOTH_OPENING * _safe_scale(problem), False
    if not traits.bridges:
        return 0.0, False
    share = _LOOKBACK_OPENING * n_paths ** (-1 / 3)
    if not traits.lookback:
        share = min(_WIDEST_OPENING, _JUMP_OPENING * n_paths ** (-1 / 9))
    return share * _safe_scale(problem), True


def plan(problem: Problem, *, hedging: bool, n_paths: float, fewest_steps: int = 0) -> Plan:
    """For `price` or `hedge` with a plain horizon, and a sample of about `n_paths`."""
    model, traits = problem.description, problem.traits
    if problem.time_left == 0:
        return Plan.explicit(grid(problem, 1))
    orders = _bias_orders(problem, hedging)
    if orders and orders[0] < 0.5:
        checks.warn(
            f"With hurst={orders[0]:g}, no clock converges quickly for a continuously monitored "
            f"payoff. This is the value on {_STEPS_WITHOUT_LIMIT} steps, and its error leaves out "
            "that bias. Give the payoff dates, or pass a clock."
        )
        return Plan.explicit(grid(problem, _STEPS_WITHOUT_LIMIT))
    opening, biased = _opening(problem, n_paths) if hedging else (0.0, False)
    if not orders:
        clock = grid(problem, 1)
        if not biased:
            return Plan((Resolution(clock, 1, opening),), np.ones(1))
        pair = (Resolution(clock, 1, opening / math.sqrt(2)), Resolution(clock, 1, opening))
        return Plan(pair, _richardson((1.0,)), sized_for=n_paths)

    count = len(orders) + 2
    base: float = _STEPS_FOR_ROOT if traits.nodes_only or not model.markov else _STEPS_FOR_LINEAR
    base = _STEPS_FOR_SQUARE if orders == (2.0,) else base
    base *= max(1, model.pace * problem.time_left) * max(1, n_paths / TYPICAL_SAMPLE) ** (1 / 4)
    steps = int(min(max(base, fewest_steps), MOST_STEPS))
    if biased:  # it shrinks with the step, so that one extrapolation serves both
        opening = min(opening, math.sqrt(problem.time_left / steps))
    resolutions = tuple(
        Resolution(
            grid(problem, steps / 2 ** (count - 1), 2 ** (count - 1 - k)),
            2**k,
            opening * (2 ** ((k + 1 - count) / 2) if biased else 1),
        )
        for k in range(count)
    )
    weights = _richardson(orders)
    # Extrapolating again from one resolution coarser changes the answer by at least the bias that
    # is left, if that falls at least like h.
    gauge = np.append(0, weights) - np.append(weights, 0)
    return Plan(resolutions, np.append(weights, 0), gauge, n_paths, steps)


def stopping_opening(problem: Problem, step: float) -> float:
    """A first step for the hedge of a stopping rule, or 0 if the clock's own is short enough."""
    model = problem.description
    if model.hurst is not None or not problem.traits.bridges:
        return 0.0
    if not model.loadings(problem.start, step).any():  # then there is no ratio
        return 0.0
    opening = _RULE_LOOKBACK_OPENING if problem.traits.lookback else _RULE_OPENING
    opening *= _safe_scale(problem)
    return opening if checks.TINY < opening * opening < step else 0.0


def _stretch(problem: Problem) -> float:
    """How many times the usual number of steps a path needs."""
    model = problem.description
    drift = min(model.drift_in_noise(problem.start), checks.LARGEST)
    pace = max(_PACE_FACTOR * model.pace, _DRIFT_FACTOR * drift**2)
    return min(_MOST_STRETCH, max(1.0, pace * problem.time_left))


def path_skeleton(problem: Problem) -> Skeleton:
    steps = _SKELETON_STEPS * _stretch(problem)
    return Skeleton(problem.horizon, mesh=math.sqrt(problem.time_left / steps))


def path_clock(problem: Problem, *, on_dates: bool = False) -> Clock:
    """For the verbs that work along paths, with a plain horizon.

    A skeleton's step leaves a third of the variance that a grid's does, so it wins with one factor.
    With more, its steps cost ten times as much. It also loses if stopping is only `on_dates`.
    """
    model = problem.description
    if problem.time_left == 0:
        return grid(problem, 1)
    if model.hurst is not None and not on_dates:
        return grid(problem, _SKELETON_STEPS)  # on which it is exact
    if model.factors > 1 or on_dates or len(problem.marks) > _DENSE_DATES:
        steps = BETWEEN_DATES_STEPS if on_dates and not model.order else _GRID_STEPS
        return grid(problem, steps * math.sqrt(_stretch(problem)))
    return path_skeleton(problem)


def finer(problem: Problem, clock: Clock, factor: float) -> Clock:
    """With this many times the steps: a whole number of times, for a grid."""
    if isinstance(clock, Grid):
        nodes = np.append(0, fixed_nodes(clock))
        return grid_between(nodes[nodes >= problem.start], int(factor))
    return Skeleton(problem.horizon, mesh=clock.mesh / math.sqrt(factor))


def path_resolutions(problem: Problem, clock: Clock) -> tuple[list[Clock], int]:
    """Three clocks, the last about as fine as this or finer, and the factor between their steps.

    Even the coarsest has every date, so dense dates take a smaller factor, and may take more steps.
    """
    steps, dates = count_steps(clock, 1, problem.start), len(problem.marks) - 1
    factor = _RESOLUTION_FACTOR if dates * _RESOLUTION_FACTOR**2 <= 2 * steps else 2
    if isinstance(clock, Grid):
        coarsest: Clock = grid(problem, steps / factor**2)
    else:
        coarsest = finer(problem, clock, factor**-2)
    return [coarsest, *(finer(problem, coarsest, factor**k) for k in (1, 2))], factor
