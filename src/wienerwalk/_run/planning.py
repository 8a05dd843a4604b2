"""Chooses clocks for a plain horizon, and the extrapolation that removes their bias."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._base import checks
from .._base.clocks import (
    Clock,
    Grid,
    Skeleton,
    count_steps,
    fixed_nodes,
    grid_between,
    joined,
    merge,
    snap,
)
from .problems import Problem

MOST_STEPS = 2048  # of a path that is recorded for stopping
# The coarsest of a plain horizon's clocks has this many steps for each unit of the model's pace,
# and no fewer than these: if its bias falls like h², and if more slowly. It has at most the next
# number, and the finest the last, since that takes few paths.
_STEPS_PER_PACE, _STEPS_FOR_SQUARE, _FEWEST_STEPS = 8, 8, 16
_MOST_FIRST_STEPS, _MOST_FINEST_STEPS = 1024, 2**14
_MOST_STABLE_STEPS = 2**18  # that a stiff drift may ask for: the fewest paths then take seconds
_MOST_HALVINGS = 8  # of a nudge alone, whose bias is then far below its noise
_STEPS_WITHOUT_LIMIT = 512  # for what converges too slowly to extrapolate
_WHOLE = 1e-6  # a count of steps this near above a whole number is that number

# The value is smooth over these multiples of the distance to the nearer barrier, of a corridor's
# width, and of the distance over which the drift matches the noise.
_TO_BARRIER, _OF_CORRIDOR, _OF_DRIFT = 2.5, 1 / 3, 0.5
# Nudges, as shares of that scale. With no jump the variance stays bounded, so one can be tiny.
# Otherwise it shrinks from clock to clock, and begins within this share of the root of a step too.
_TINY_NUDGE, _FIRST_NUDGE, _NUDGE_PER_ROOT = 1e-5, 0.35, 0.5
_USUAL_BIAS = 1 / 6  # of a difference, for each square of its bump's share: by Taylor's series
# The first exit step of a stopping rule's hedge, which is not extrapolated.
_RULE_OPENING, _RULE_LOOKBACK_OPENING = 0.1, 0.002

_FIRST_TRADE, _MOST_DOUBLINGS = 0.25, 12  # the root of `replicate`'s first step, and their number

# Steps along a whole path. A one-factor skeleton's leave an American put a few parts in 10,000
# short. Steps of several factors cost more, and those between exact dates only tighten a
# martingale.
_SKELETON_STEPS, _GRID_STEPS, BETWEEN_DATES_STEPS = 256, 128, 72
# A model whose pace or drift is high gets up to this many times as many. The two factors put the
# first increase at a vol of 70%, or at a drift of three times the vol, over a year.
_MOST_STRETCH, _PACE_FACTOR, _DRIFT_FACTOR = 8.0, 4, 1 / 8
_RESOLUTION_FACTOR = 4  # in steps: a change then stands well out of the noise, and costs little
_DENSE_DATES = 64  # with more, a skeleton spends most of its time landing on them


class Resolution(NamedTuple):
    """A hedge first moves B by ±`nudge`, or if that is 0 reflects the clock's first step."""

    clock: Clock
    nudge: float = 0.0


class Bias(NamedTuple):
    """What is known of how a figure depends on its resolution.

    Attributes:
        orders: the leading powers of the step in it.
        proved: whether those are sure.
        hidden: whether a function that the graph cannot see into may hide a date or a jump.
        rest: the size of the later powers beside the first, on the first resolution.
        usual: the least that the first is then taken to be, as a share of the figure, since it may
            be small by chance where they are not.
    """

    orders: tuple[float, ...]
    proved: bool
    hidden: bool
    rest: float = 1.0
    usual: float = 0.0


@dataclass(frozen=True, eq=False)
class Plan:
    """Ever finer resolutions, of which `fewest` to `most` are sampled. With no `bias`, there is
    one.

    Attributes:
        steps: about how many the first has, or 0 if the clock stays the same.
        shrinks: whether the nudge does.
        finest: the most steps that any may have, beyond the `fewest`.
    """

    problem: Problem
    first: Resolution
    bias: Bias | None = None
    steps: float = 0.0
    shrinks: bool = False
    finest: float = _MOST_FINEST_STEPS
    _made: dict[int, Resolution] = field(default_factory=dict, init=False)

    @property
    def fewest(self) -> int:
        if self.bias is None:
            return 1
        return 3 + (self.bias.hidden or self.bias.orders[0] < 1)  # two changes can agree by chance

    @property
    def most(self) -> int:
        if not self.steps:
            return 1 if self.bias is None else _MOST_HALVINGS
        room = self.finest / count_steps(self.first.clock, 1, self.problem.start)
        return max(self.fewest, 1 + int(math.log2(max(room, 1))))

    def resolution(self, number: int) -> Resolution:
        """If a function is hidden, its grids share no nodes but the dates. Grids that did could all
        miss the same moment."""
        if not number:
            return self.first
        if number not in self._made:
            clock, nudge = self.first
            if self.steps:
                hidden = self.bias is not None and self.bias.hidden
                clock = grid(self.problem, self.steps, 2**number, more=hidden)
            shrink = 2 ** (-number / 2 if self.steps else -number) if self.shrinks else 1
            self._made[number] = Resolution(clock, nudge * shrink)
        return self._made[number]

    def narrowed(self, share: float) -> Plan:
        """Return it with this share of its nudges."""
        return replace(self, first=self.first._replace(nudge=share * self.first.nudge))

    def sizes(self, count: int) -> tuple[float, ...]:
        """The steps of the first resolutions, or else their nudges, as shares of the first one's.
        The next one's follows."""
        if not self.steps:
            return tuple(2.0**-k for k in range(count + 1))
        steps = [count_steps(self.resolution(k).clock, 1, self.problem.start) for k in range(count)]
        return tuple(steps[0] / each for each in (*steps, 2 * steps[-1]))


def grid(problem: Problem, steps: float, times: int = 1, more: int = 0) -> Grid:
    """About `steps` steps over the time left, each then cut into `times`, through every date. Each
    gap between dates may take some `more`."""
    marks = problem.marks
    if len(marks) == 1 or (len(problem.dates) == 2 and steps == times == 1 and not more):
        return Grid(problem.horizon, 1)
    parts = np.maximum(1, np.ceil((marks[1:] - marks[:-1]) * (steps / problem.time_left) - _WHOLE))
    return grid_between(marks, parts * times + more)


def _stable_steps(problem: Problem) -> float:
    if problem.stable_steps > _MOST_STABLE_STEPS:
        raise ValueError(
            f"drift acts so quickly beside the horizon that a path would need over "
            f"{problem.stable_steps:,.0f} steps, and the limit is {_MOST_STABLE_STEPS:,}. Shorten "
            "the horizon, or put the level that a quick component is pulled to in its place."
        )
    return problem.stable_steps


def _bias_orders(problem: Problem, hedging: bool, jumps: bool) -> tuple[float, ...]:
    """The leading powers of the step in a grid's bias. There are none if it is exact."""
    model, traits, formulas = problem.description, problem.traits, problem.formulas
    if model.hurst is not None and (traits.bridges or traits.nodes_only):
        return (model.hurst,)
    # An extreme of the nodes errs like √h, as does a step across a jump of a coefficient.
    if traits.nodes_only or (formulas is not None and formulas.jumps):
        return (0.5, 1.0)
    if model.order:
        return (model.order,)
    # A step's highest and lowest points are drawn independently.
    if traits.bridges > 1 or traits.roughly_bridged:
        return (1.0,)
    if traits.averages:
        return (1.0,) if not model.markov or (hedging and jumps) else (2.0,)
    return ()


def _gaps(problem: Problem) -> tuple[float, float]:
    """How far B is from the nearest barrier above, and from the nearest below."""
    gaps = problem.barrier_gaps()
    above = min([gap for gap in gaps if gap > 0], default=math.inf)
    return above, min([-gap for gap in gaps if gap < 0], default=math.inf)


def smooth_reach(problem: Problem, exercise_dates: Iterable[float] = ()) -> float:
    """The distance in B over which the value is smooth, on one side of any barrier. A holder may
    stop on the `exercise_dates`."""
    model, start = problem.description, problem.start
    dates = snap([*problem.jumps, *exercise_dates, problem.horizon], problem.dates, problem.horizon)
    reach = math.sqrt(dates[dates > start].min() - start)
    if not problem.traits.barriers:
        return reach
    by_drift = _OF_DRIFT / max(model.drift_in_noise(start), checks.TINY)
    return min(reach, _OF_CORRIDOR * sum(_gaps(problem)), by_drift)


def safe_scale(problem: Problem) -> float:
    """The same to both sides, and before the next date of any kind."""
    soon = math.sqrt(problem.marks[1] - problem.start)
    return min(smooth_reach(problem), soon, _TO_BARRIER * min(_gaps(problem)))


def plan(
    problem: Problem, explicit: Clock | None, *, hedging: bool, jumps: bool, nudged: bool = False
) -> Plan:
    """For `price` or `hedge`, of a reward that `jumps` or not.

    The user's own clock keeps its own first step, unless the hedge may be `nudged`.
    """
    model, traits = problem.description, problem.traits
    if problem.time_left == 0:
        return Plan(problem, Resolution(explicit or grid(problem, 1)))
    tiny = _TINY_NUDGE * safe_scale(problem) if hedging and not jumps else 0.0
    if explicit:
        return Plan(problem, Resolution(explicit, tiny * nudged))
    orders = _bias_orders(problem, hedging, jumps)
    if orders and orders[0] < 0.5:
        checks.warn(
            f"With hurst={orders[0]:g}, no clock converges quickly for a continuously monitored "
            f"payoff. This is the value on {_STEPS_WITHOUT_LIMIT} steps, and its error leaves out "
            "that bias. Give the payoff dates, or pass a clock."
        )
        return Plan(problem, Resolution(grid(problem, _STEPS_WITHOUT_LIMIT)))
    if not orders:
        # A Gaussian first step has no bias, unless something watches the path meanwhile.
        if not (hedging and jumps and traits.bridges):
            return Plan(problem, Resolution(grid(problem, 1), tiny))
        first = Resolution(grid(problem, 1), _FIRST_NUDGE * safe_scale(problem))
        return Plan(
            problem, first, Bias((1.0,) if traits.lookback else (2.0,), False, False), shrinks=True
        )

    hidden = traits.whole_paths and traits.nodes_only
    hidden |= problem.formulas is not None and problem.formulas.opaque
    fewest = _STEPS_FOR_SQUARE if orders == (2.0,) else _FEWEST_STEPS
    steps = min(max(_STEPS_PER_PACE * model.pace * problem.time_left, fewest), _MOST_FIRST_STEPS)
    steps = max(steps, _stable_steps(problem))
    # A Markov scheme's path may itself kink or jump in its start, as a variance's does at 0.
    shrinks = hedging and (jumps or bool(model.order and model.markov))
    if shrinks:
        tiny = min(
            _FIRST_NUDGE * safe_scale(problem),
            _NUDGE_PER_ROOT * math.sqrt(problem.time_left / steps),
        )
        orders = (0.5, 1.0) if traits.lookback else orders
    bias = Bias(orders, orders == (2.0,), hidden)
    return Plan(problem, Resolution(grid(problem, steps, more=hidden), tiny), bias, steps, shrinks)


def with_bumps(chosen: Plan, share: float, central: bool) -> Plan:
    """For differences, whose nudge is their bumps' size as a share of some scales. It shrinks.

    Within those scales the value is smooth, so each further power of a bump brings that share.
    """
    first, traits = chosen.first._replace(nudge=share), chosen.problem.traits
    orders, rest = ((2.0, 4.0), share**2) if central else ((2.0, 3.0), share)
    bias = Bias(orders, True, False, rest, _USUAL_BIAS * share**2)
    if traits.nodes_only:  # which may kink at the spot
        bias = Bias((2.0,), False, False)
    if chosen.bias is not None:  # the square of a bump then falls as the step does
        slowest = chosen.bias.orders if chosen.bias.orders[0] < 1 else (1.0,)
        bias = Bias(slowest, False, chosen.bias.hidden)
    return replace(chosen, first=first, bias=bias, shrinks=True)


def stopping_opening(problem: Problem, step: float) -> float:
    """A first step for the hedge of a stopping rule, or 0 if the clock's own is short enough."""
    model = problem.description
    if model.hurst is not None or not problem.traits.bridges:
        return 0.0
    if not model.loadings(problem.start, step).any():  # then there is no ratio
        return 0.0
    opening = _RULE_LOOKBACK_OPENING if problem.traits.lookback else _RULE_OPENING
    opening *= safe_scale(problem)
    return opening if checks.TINY < opening * opening < step else 0.0


def _stretch(problem: Problem) -> float:
    """How many times the usual number of steps a path needs."""
    model = problem.description
    drift = min(model.drift_in_noise(problem.start), checks.LARGEST)
    pace = max(_PACE_FACTOR * model.pace, _DRIFT_FACTOR * drift**2)
    return min(_MOST_STRETCH, max(1.0, pace * problem.time_left))


def path_skeleton(problem: Problem) -> Skeleton:
    steps = max(_SKELETON_STEPS * _stretch(problem), _stable_steps(problem))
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
        return grid(problem, max(steps * math.sqrt(_stretch(problem)), _stable_steps(problem)))
    return path_skeleton(problem)


def trading_clock(problem: Problem) -> Clock:
    """The same for `replicate`. From a start that is within a step or two of a barrier, its steps
    begin short and double, since a longer one would hold its ratio long after a touch."""
    clock = path_clock(problem)
    if not (problem.time_left and problem.traits.bridges and problem.traits.barriers):
        return clock
    step = problem.time_left / count_steps(clock, problem.description.banded, problem.start)
    first = max((_FIRST_TRADE * safe_scale(problem)) ** 2, step / 2**_MOST_DOUBLINGS)
    dates = first * 2.0 ** np.arange(math.floor(math.log2(step / first)))
    return joined(clock, merge(problem.dates, dates, problem.horizon)) if dates.size else clock


def finer(problem: Problem, clock: Clock, factor: float) -> Clock:
    """With this many times the steps: a whole number of times, for a grid."""
    if isinstance(clock, Grid):
        nodes = np.append(0, fixed_nodes(clock))
        return grid_between(nodes[nodes >= problem.start], int(factor))
    return Skeleton(problem.horizon, mesh=clock.mesh / math.sqrt(factor))


def path_resolutions(problem: Problem, clock: Clock) -> tuple[list[Clock], int]:
    """Three clocks, the last about as fine as this or finer, and the factor between their steps.

    Even the coarsest has every date, and is stable. So dense dates or a stiff drift take a smaller
    factor, and may take more steps.
    """
    steps, stable = count_steps(clock, 1, problem.start), _stable_steps(problem)
    fewest = max(len(problem.marks) - 1, 2 * stable)
    factor = _RESOLUTION_FACTOR if fewest * _RESOLUTION_FACTOR**2 <= 2 * steps else 2
    if isinstance(clock, Grid):
        coarsest: Clock = grid(problem, max(steps / factor**2, stable))
    else:
        coarsest = finer(problem, clock, max(factor**-2, stable / steps))
    return [coarsest, *(finer(problem, coarsest, factor**k) for k in (1, 2))], factor
