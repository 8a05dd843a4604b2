"""Chooses clocks for a plain horizon, and plans the Richardson extrapolation of their bias.

On a grid with step h, a figure is taken to be its limit plus c₁ h^p₁ + c₂ h^p₂ + …, where the
orders p follow from the model's scheme and from what the payoff watches. A `Plan` holds those
orders and a sequence of ever finer resolutions, which the multilevel estimator samples. A hedge's
*nudge*, a first move of B that takes no time, and the bump of a Greek shrink along the same
sequence.

Methods that work along whole paths get a single clock, from `path_clock`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._base import checks, clocks
from .._base.clocks import Clock, Grid, Skeleton, count_steps, grid_between, merge, snap
from .problems import Problem

MOST_STEPS = 2048  # in a path that is recorded for stopping

# The numbers of steps in a plain horizon's clocks.
_STEPS_PER_PACE = 8  # in the coarsest, for each unit of the model's pace times the time left
_STEPS_FOR_SQUARE = 8  # the fewest in the coarsest, if the bias falls like h²
_STEPS_IF_REGULAR = 4  # the fewest, if the bias is regular, or in the assets' dependence alone
_FEWEST_STEPS = 16  # the fewest in the coarsest, if the bias falls more slowly
_MOST_FIRST_STEPS = 1024  # the most in the coarsest, unless stability needs more
_MOST_STABLE_STEPS = 2**18  # the most for a stiff drift: the fewest paths then take seconds
_MOST_HALVINGS = 8  # of a nudge alone, whose bias is then far below its noise
_EFFORT_FOR_THREE_POWERS = 64  # a fit to so many needs finer clocks, each as precise as the first
_WHOLE = 1e-6  # a count of steps this near above a whole number is that number

# The value is taken to be smooth over the least of these multiples of three distances.
_TO_BARRIER = 2.5  # of the distance to the nearer barrier
_OF_CORRIDOR = 1 / 3  # of the width between two barriers
_OF_DRIFT = 0.5  # of the distance over which the drift matches the noise

# First moves of B, as shares of that smooth scale.
_TINY_NUDGE = 1e-5  # with no jump the variance stays bounded, so a nudge can be tiny
_FIRST_NUDGE = 0.35  # otherwise it starts at this, and shrinks from one resolution to the next
_RULE_OPENING = 0.1  # the first exit step of a stopping rule's hedge, which is not extrapolated
_RULE_LOOKBACK_OPENING = 0.002  # that step for a lookback, whose bias falls more slowly with it
_FIRST_TRADE = 0.25  # the square root of `replicate`'s first step, near a barrier

_NUDGE_PER_ROOT = 0.5  # a shrinking nudge also starts within this share of the root of a step
_USUAL_BIAS = 1 / 6  # of a difference, for each square of its bump's share: by Taylor's series
# The later terms of the bias in a rough path's extreme, as a share of the first. From 16 steps on,
# exact samples of fBm show a quarter at most, for H from 0.1 to 0.7.
_BEYOND_EXTREMES = 1 / 2
_MOST_DOUBLINGS = 12  # of `replicate`'s short first step, until it is as long as the others

# The numbers of steps along a whole path.
_SKELETON_STEPS = 256  # with one factor: these leave an American put a few parts in 10,000 short
_GRID_STEPS = 128  # fewer, since steps of several factors cost more
BETWEEN_DATES_STEPS = 72  # fewer still, since steps between exact dates only tighten a martingale
_MOST_STRETCH = 8.0  # a model whose pace or drift is high gets up to this many times as many
_PACE_FACTOR = 4  # puts the first increase at a vol of 70%, over a year
_DRIFT_FACTOR = 1 / 8  # puts it at a drift of about three times the vol, over a year
_DENSE_DATES = 64  # with more dates, a skeleton spends most of its time landing on them
_LEAST_ORDER = 0.01  # of convergence: the changes to come then add up to many times the last


class Resolution(NamedTuple):
    """A clock and a nudge: one member of the sequence that a figure is extrapolated from.

    A hedge first moves B by ±`nudge`, or if that is 0 reflects the clock's first step.
    """

    clock: Clock
    nudge: float = 0.0


class Bias(NamedTuple):
    """What is known of how a figure's bias depends on its resolution.

    Attributes:
        orders: the leading powers of the step in the bias.
        proved: whether those powers are certain.
        hidden: whether a function that the graph cannot see into may hide a date or a jump.
        rest: the size of the later terms relative to the first, on the first resolution.
        usual: the least that the first term is then taken to be, as a share of the figure. It may
            be small by chance where the later terms are not.
    """

    orders: tuple[float, ...]
    proved: bool
    hidden: bool
    rest: float = 1.0
    usual: float = 0.0


@dataclass(frozen=True, eq=False)
class Plan:
    """A sequence of ever finer resolutions, of which `fewest` to `most` are sampled.

    With no `bias`, there is only the first.

    Attributes:
        steps: about how many steps the first has, or 0 if the clock stays the same.
        shrinks: whether the nudge shrinks from one resolution to the next.
        finest: a limit, besides the model's own, on the steps of a resolution beyond the `fewest`.
    """

    problem: Problem
    first: Resolution
    bias: Bias | None = None
    steps: float = 0.0
    shrinks: bool = False
    finest: float = math.inf
    _made: dict[int, Resolution] = field(default_factory=dict, init=False)

    @property
    def fewest(self) -> int:
        if self.bias is None:
            return 1
        # Two changes can agree by chance, so a hidden or slowly falling bias needs a third.
        return 4 if self.bias.hidden or self.bias.orders[0] < 1 else 3

    @property
    def effort(self) -> float:
        """About how many times the first resolution's work a given error takes."""
        return _EFFORT_FOR_THREE_POWERS if self.bias and len(self.bias.orders) == 3 else self.fewest

    @property
    def most(self) -> int:
        if not self.steps:
            return 1 if self.bias is None else _MOST_HALVINGS
        finest = min(self.finest, self.problem.description.most_steps)
        room = finest / count_steps(self.first.clock, 1, self.problem.start)
        return max(self.fewest, 1 + int(math.log2(max(room, 1))))

    def resolution(self, number: int) -> Resolution:
        """Return the resolution with this number, counting from 0.

        If a function is hidden, the grids are not nested, since nested grids could all miss the
        same moment.
        """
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
        """Return this plan with its nudges multiplied by `share`."""
        return replace(self, first=self.first._replace(nudge=share * self.first.nudge))

    def sizes(self, count: int) -> tuple[float, ...]:
        """Return the step lengths of the first `count` + 1 resolutions, relative to the first.

        If the clock stays the same, they are the nudges' relative sizes instead.
        """
        if not self.steps:
            return tuple(2.0**-k for k in range(count + 1))
        steps = [count_steps(self.resolution(k).clock, 1, self.problem.start) for k in range(count)]
        return tuple(steps[0] / n_steps for n_steps in (*steps, 2 * steps[-1]))


def grid(problem: Problem, steps: float, times: int = 1, more: int = 0) -> Grid:
    """Return a grid through every date, with about `steps` steps over the time left.

    Each step is then cut into `times` parts, and each gap between dates gets `more` extra steps.
    """
    marks = problem.marks
    if len(marks) == 1 or (len(problem.dates) == 2 and steps == times == 1 and not more):
        return Grid(problem.horizon, 1)
    parts = np.maximum(1, np.ceil((marks[1:] - marks[:-1]) * (steps / problem.time_left) - _WHOLE))
    return grid_between(marks, parts * times + more)


def stable_steps(problem: Problem) -> float:
    if problem.stable_steps > _MOST_STABLE_STEPS:
        raise ValueError(
            f"drift acts so quickly beside the horizon that a path would need over "
            f"{problem.stable_steps:,.0f} steps, and the limit is {_MOST_STABLE_STEPS:,}. Shorten "
            "the horizon, or put the level that a quick component is pulled to in its place."
        )
    return problem.stable_steps


def _misses_extremes(problem: Problem) -> bool:
    """Return whether the payoff watches a path of which nothing is known between the nodes."""
    traits = problem.traits
    return not problem.description.bridged and bool(traits.bridges or traits.nodes_only)


def multiples(order: float) -> tuple[float, ...]:
    """Return the first three powers in a bias that begins with this one, and has a first power."""
    order = max(order, _LEAST_ORDER)
    return (order, *sorted([2 * order, 1.0]))


def bias_orders(problem: Problem, hedging: bool, jumps: bool) -> tuple[float, ...]:
    """Return the leading powers of the step in a grid's bias, or none if the grid is exact."""
    model, traits, formulas = problem.description, problem.traits, problem.formulas
    if _misses_extremes(problem):
        return multiples(model.regularity)  # the nodes miss an extreme by about h^H
    if traits.spot_variance and model.variance_regularity:  # whose noise in a step is left out
        return multiples(2 * model.variance_regularity)
    if traits.ahead >= 0 and model.variance_regularity:  # a short window weighs the last step most
        return (model.variance_regularity + 1 / 2, 1.0 + model.variance_regularity)
    # An extreme of the nodes errs like √h, as does a step across a jump of a coefficient.
    if traits.nodes_only or (formulas is not None and formulas.jumps and not model.long_steps):
        return (0.5, 1.0)
    if model.order:
        return (model.order, 1.0) if model.order < 1 else (model.order,)
    # A step's highest and lowest points are drawn independently.
    if traits.bridges > 1 or traits.roughly_bridged or (traits.bridged_apart and model.dependent):
        return (1.0,)
    if traits.averages:
        return (1.0,) if not model.markov or (hedging and jumps) else (2.0,)
    return ()


def _gaps(problem: Problem) -> tuple[float, float]:
    """Return the distances in B to the nearest barrier above and to the nearest below."""
    gaps = problem.barrier_gaps()
    above = min([gap for gap in gaps if gap > 0], default=math.inf)
    return above, min([-gap for gap in gaps if gap < 0], default=math.inf)


def smooth_reach(problem: Problem, exercise_dates: Iterable[float] = ()) -> float:
    """Return the distance in B over which the value is smooth, on one side of any barrier.

    The `exercise_dates` count among the times at which the value may kink.
    """
    model, start = problem.description, problem.start
    dates = snap([*problem.jumps, *exercise_dates, problem.horizon], problem.dates, problem.horizon)
    reach = math.sqrt(dates[dates > start].min() - start)
    if not problem.traits.barriers:
        return reach
    by_drift = _OF_DRIFT / min(max(model.drift_in_noise(start), checks.TINY), checks.LARGEST)
    return min(reach, _OF_CORRIDOR * sum(_gaps(problem)), by_drift)


def safe_scale(problem: Problem) -> float:
    """Return the distance in B over which the value is smooth to both sides of the spot.

    It is at most the standard deviation of B up to the next date of any kind.
    """
    soon = math.sqrt(problem.marks[1] - problem.start)
    return min(smooth_reach(problem), soon, _TO_BARRIER * min(_gaps(problem)))


def plan(
    problem: Problem, explicit: Clock | None, *, hedging: bool, jumps: bool, nudged: bool = False
) -> Plan:
    """Plan the resolutions for `price` or `hedge`, given whether the reward `jumps`.

    The user's own clock keeps its own first step, unless the hedge may be `nudged`.
    """
    model, traits = problem.description, problem.traits
    if problem.time_left == 0:
        return Plan(problem, Resolution(explicit or grid(problem, 1)))
    nudge = _TINY_NUDGE * safe_scale(problem) if hedging and not jumps else 0.0
    if explicit:
        return Plan(problem, Resolution(explicit, nudge if nudged else 0.0))
    orders = bias_orders(problem, hedging, jumps)
    if not orders:
        # A Gaussian first step has no bias, unless something watches the path meanwhile.
        if not (hedging and jumps and traits.bridges):
            return Plan(problem, Resolution(grid(problem, 1), nudge))
        first = Resolution(grid(problem, 1), _FIRST_NUDGE * safe_scale(problem))
        bias = Bias((1.0,) if traits.lookback else (2.0,), False, False)
        return Plan(problem, first, bias, shrinks=True)

    hidden = traits.whole_paths and traits.nodes_only
    hidden |= problem.formulas is not None and problem.formulas.opaque
    fewest = _STEPS_FOR_SQUARE if orders == (2.0,) else _FEWEST_STEPS
    regular = model.regular_bias and orders == (1.0,) and traits.dated
    dependence_alone = model.long_steps or (traits.bridged_apart and not model.order)
    dependence_alone = dependence_alone and not (traits.roughly_bridged or traits.averages)
    if regular or (dependence_alone and orders == (1.0,)):
        fewest = _STEPS_IF_REGULAR
    steps = min(max(_STEPS_PER_PACE * model.pace * problem.time_left, fewest), _MOST_FIRST_STEPS)
    steps = max(steps, stable_steps(problem))
    # A Markov scheme's path may itself kink or jump in its start, as a variance's does at 0.
    shrinks = hedging and (jumps or bool(model.order and model.markov))
    if shrinks:
        root_of_step = math.sqrt(problem.time_left / steps)
        nudge = min(_FIRST_NUDGE * safe_scale(problem), _NUDGE_PER_ROOT * root_of_step)
        orders = (0.5, 1.0) if traits.lookback else orders
    bias = Bias(orders, orders == (2.0,), hidden)
    if _misses_extremes(problem) and not hidden:
        bias = Bias(orders, True, False, _BEYOND_EXTREMES)
    if regular:
        bias = Bias((1.0, 1.5, 2.0), True, False)
    return Plan(problem, Resolution(grid(problem, steps, more=hidden), nudge), bias, steps, shrinks)


def with_bumps(chosen: Plan, share: float, central: bool) -> Plan:
    """Adapt a plan to Greeks by bumping, where the nudge is the bumps' size and shrinks.

    That size starts at this `share` of the scales over which the value is smooth. So each further
    power of the bump in the bias brings a factor of that share.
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
    """Return the mesh of a short first step for a stopping rule's hedge, or 0 if none is needed."""
    model = problem.description
    if not (model.bridged and problem.traits.bridges):
        return 0.0
    if not model.loadings(problem.start, step).any():  # then there is no ratio
        return 0.0
    opening = _RULE_LOOKBACK_OPENING if problem.traits.lookback else _RULE_OPENING
    opening *= safe_scale(problem)
    return opening if checks.TINY < opening * opening < step else 0.0


def _stretch(problem: Problem) -> float:
    """Return how many times the usual number of steps a path needs."""
    model = problem.description
    drift = min(model.drift_in_noise(problem.start), checks.LARGEST)
    pace = max(_PACE_FACTOR * model.pace, _DRIFT_FACTOR * drift**2)
    return min(_MOST_STRETCH, max(1.0, pace * problem.time_left))


def path_skeleton(problem: Problem) -> Skeleton:
    steps = max(_SKELETON_STEPS * _stretch(problem), stable_steps(problem))
    return Skeleton(problem.horizon, mesh=math.sqrt(problem.time_left / steps))


def path_clock(problem: Problem, *, on_dates: bool = False) -> Clock:
    """Return the clock for the verbs that work along paths, with a plain horizon.

    A skeleton's step leaves a third of the variance that a grid's does, so it wins with one factor.
    With more, its steps cost ten times as much. It also loses if stopping is only `on_dates`.
    """
    model = problem.description
    if problem.time_left == 0:
        return grid(problem, 1)
    if not (model.bridged or on_dates):
        return grid(
            problem, max(_SKELETON_STEPS, stable_steps(problem))
        )  # where the noise is exact
    if model.factors > 1 or on_dates or len(problem.marks) > _DENSE_DATES:
        steps = BETWEEN_DATES_STEPS if on_dates and not model.order else _GRID_STEPS
        return grid(problem, max(steps * math.sqrt(_stretch(problem)), stable_steps(problem)))
    return path_skeleton(problem)


def trading_clock(problem: Problem) -> Clock:
    """Return the clock for `replicate`, with a plain horizon.

    It is `path_clock`, unless the start is within a step or two of a barrier. Then the steps begin
    short and double, since a longer one would hold its hedge ratio long after a touch.
    """
    clock = path_clock(problem)
    if not (problem.time_left and problem.traits.bridges and problem.traits.barriers):
        return clock
    step = problem.time_left / count_steps(clock, problem.description.banded, problem.start)
    first = max((_FIRST_TRADE * safe_scale(problem)) ** 2, step / 2**_MOST_DOUBLINGS)
    dates = first * 2.0 ** np.arange(math.floor(math.log2(step / first)))
    if not dates.size:
        return clock
    return clocks.joined(clock, merge(problem.dates, dates, problem.horizon))
