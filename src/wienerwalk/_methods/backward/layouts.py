"""Lays a payoff out in a market: its days, its meshes, and the work that each of those takes."""

import math
from functools import cached_property

import numpy as np

from ..._base.checks import Floats
from ..._base.mistakes import Unsupported
from ..._graph.passes.stages import Stage
from ..._run.compiled import DOUBLE
from ..finite_differences import meshes
from .coefficients import require_no_atom, steps_that_follow
from .generators import Market
from .sheets import StagedPayoff
from .states import reachable

# The sizes at refinement level 0.
_DENSITY = 4  # halves of the points each time that the distance from a break grows e-fold
_STEPS = 12  # in all the time left, if it has no dates. A shorter interval has fewer, by its root
_FEWEST_STEPS = 2  # in an interval: with one, a jump would not yet follow the second order
_FEWEST_FIRST_STEPS = 6  # in the first, whose last wrinkles show in gamma

_SCANNED = 2048  # values at which the stages are searched for breaks, near the spot
_SCANNED_FAR = 256  # and in all the range
_NEAR = 5.0  # standard deviations
_FINEST_SHARE = 0.5  # of the shortest interval's deviation: within this of a break, points are even
_FINEST = (1e-4, 0.25)  # the limits on that, in standard deviations over all the time left
_AS_NOTHING, _NOTHING = 1e-6, 1e-100  # of the spot: a very low price, and a ruined one
_MOST_MARKS = 12  # breaks that the mesh is graded about: of more, an even selection
_APART = 0.2  # of the finest distance: a break that is nearer to another mark needs none

# Rough nanoseconds for one point, in a step or on a date.
_POINT_COST = 14.0
_STATE_COST = 3.0  # and more for each state
_SAMPLING_COST = 120.0  # and more for coefficients that change in each step
_DATE_COST = 20.0  # for each state, in each of a date's stages
_CHAIN_ROWS = 24  # the arrays over the points that a chain needs, for each of its times


class Layout:
    """A payoff in a market: its days, and where every refinement level's mesh is graded.

    Attributes:
        gaps, steps: the length of each interval between two days, and its steps at level 0.
        barriers: the coordinates of the continuous ones, which are points of every mesh.
    """

    def __init__(self, market: Market, payoff: StagedPayoff) -> None:
        self.market, self.payoff = market, payoff
        scan = np.concatenate([market.evenly(_SCANNED, _NEAR), market.evenly(_SCANNED_FAR)])
        values = market.values(np.union1d(scan, [market.low, market.high]))
        values = np.union1d(values, np.clip([0, market.spot], values[0], values[-1]))
        # The lowest point stands for all prices down to nothing, if paths can fall that far.
        lowest = values[0]
        if market.motion.unit and lowest < _AS_NOTHING * market.spot:
            values = np.append(min(lowest / 2, _NOTHING * market.spot), values)
        self.days = reachable(payoff, market.motion.dates, set(market.dividends), values)
        self.gaps = np.diff(market.motion.dates)
        self.most_states = max(1, *(day.fences.starts[-1] for day in self.days))
        levels = np.hstack([day.fences.levels for day in self.days])
        levels = np.unique(levels[np.isfinite(levels)])
        transitions = {id(t): t.breaks for day in self.days[1:] for t in day.transitions}
        breaks = np.unique(np.concatenate([[], *transitions.values()]))
        if (np.append(levels, breaks) < lowest).any():
            raise Unsupported("the payoff tells apart prices that are as good as nothing")
        self.barriers, breaks = market.coordinates(levels), np.unique(market.coordinates(breaks))
        require_no_atom(market, breaks)
        self._marks, self._finest = self._graded(breaks)
        shares = np.sqrt(self.gaps / market.problem.time_left)
        steps = np.maximum(np.ceil(_STEPS * shares), _FEWEST_STEPS).astype(np.intp)
        steps[0] = max(steps[0], _FEWEST_FIRST_STEPS)
        self.steps, self._first_points = steps_that_follow(market, steps), len(self.points(0))

    def _graded(self, breaks: Floats) -> tuple[Floats, float]:
        """Return the points that the mesh is graded about, and its finest distance."""
        market, motion = self.market, self.market.motion
        marks = np.union1d(self.barriers, [market.low, motion.start, market.high])
        busy = [day.time for day in self.days[1:] if any(t.breaks.size for t in day.transitions)]
        gaps = np.diff([self.days[0].time, *busy])
        shortest = gaps.min(initial=np.inf) / market.problem.time_left
        # Mean reversion keeps paths nearer than their noise alone would.
        room = min(1.0, float(np.ptp(motion.distance(marks[[0, -1]]))) / (2 * _NEAR))
        finest = float(np.clip(_FINEST_SHARE * math.sqrt(shortest), _FINEST[0], _FINEST[1] * room))
        breaks = breaks[np.abs(motion.distance(breaks)) < _NEAR]
        breaks = breaks[np.diff(motion.distance(breaks), prepend=-np.inf) > _APART * finest]
        for x in breaks[np.linspace(0, len(breaks) - 1, min(len(breaks), _MOST_MARKS)).astype(int)]:
            if np.abs(motion.distance(marks) - motion.distance(x)).min() > _APART * finest:
                marks = np.union1d(marks, x)
        return marks, finest

    def points(self, refinement: int) -> Floats:
        motion = self.market.motion
        return meshes.points(motion, self._marks, self._finest, (0, 0), refinement + 1, _DENSITY)

    @cached_property
    def _first_work(self) -> tuple[float, float]:
        """The work of the steps, and that of the dates, at refinement level 0."""
        states = np.array([day.fences.starts[-1] for day in self.days[:-1]])
        per_point = (
            _POINT_COST + _STATE_COST * states + _SAMPLING_COST * (not self.market.field.steady)
        )
        on_dates = sum(t.successors[:, 0].size for day in self.days for t in day.transitions)
        count = self._first_points
        return count * float((per_point * self.steps).sum()), count * _DATE_COST * on_dates

    def work(self, refinement: int) -> float:
        """Return the work of one backward pass, in rough nanoseconds."""
        in_steps, on_dates = self._first_work
        return float(in_steps * 4**refinement + on_dates * 2**refinement)

    def memory(self, refinement: int, forward: bool) -> float:
        """Return the bytes that an induction keeps, and those that a `forward` pass needs too."""
        states = np.array([day.fences.starts[-1] for day in self.days])
        steps = self.steps << refinement
        rows = states.sum() if forward or self.payoff.choices else self.most_states
        rows += forward * 2 * (states[:-1] * steps).max()
        rows += _CHAIN_ROWS * (1 if self.market.field.steady else steps.sum())
        return float(DOUBLE * rows * (self._first_points << refinement))

    @cached_property
    def discounts(self) -> list[tuple[tuple[float, ...], ...]]:
        """For each day and each of its transitions, the discounts from its payments to that day."""
        return [tuple(self._discounts(stage) for stage in day.stages) for day in self.days]

    def _discounts(self, stage: Stage | None) -> tuple[float, ...]:
        if stage is None or stage.paid_at in ((), (stage.time,)):
            return (1.0,)
        now, *later = self.market.problem.discount([stage.time, *stage.paid_at]).tolist()
        return tuple(factor / now for factor in later)
