"""Finds the states that a payoff can reach on each date, and how one leads to another.

A state has a flag for each continuous barrier, which is 1 while that is untouched, and then the
registers. Between two breaks of a stage, each state and answer leads to one successor, so trying
one value in each piece finds them all. None of this depends on a mesh.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Counts, Floats
from ..._base.mistakes import Unsupported
from ..._graph.passes.fences import Fences, fences_of, with_touched
from ..._graph.passes.stages import Stage, distinct_rows
from .breaks import find_breaks, switches_of
from .sheets import StagedPayoff

MOST_STATES = 2048  # on one date
_MOST_WATCHES = 12  # each set of barriers that are still untouched has steps of its own


@dataclass(frozen=True, eq=False)
class Transition:
    """How some `states` lead to others, `after`, given the asset's value on a date.

    Attributes:
        stage: the formulas of its flows, or None if it only follows the barriers.
        breaks: the least value of the asset in each piece but the first.
        successors: shaped (answers, pieces, states), with the number of a row of `after`.
        rebates: if it has no stage, what it pays, shaped (pieces, states).
        curved: whether its flows may be other than straight within a piece.
    """

    stage: Stage | None
    states: Floats
    after: Floats
    breaks: Floats
    successors: Counts
    n_watches: int
    rebates: Floats | None = None
    curved: bool = False

    def pieces(self, values: Floats) -> Counts:
        return self.breaks.searchsorted(values, "right")

    def flows(self, values: Floats) -> list[Floats]:
        """Return the amounts for each payment time, shaped (answers, values, states)."""
        shape = (len(self.successors), len(self.states), len(values))
        if self.stage is None:
            return [] if self.rebates is None else [self.rebates[None, self.pieces(values)]]
        outcome = self.stage.outcome(*_arguments(self.stage, self.states, self.n_watches, values))
        if not all(np.isfinite(flow).all() for flow in outcome.flows):
            raise Unsupported("the payoff is not finite on the mesh")
        return [np.broadcast_to(flow, shape).swapaxes(1, 2) for flow in outcome.flows]


def _arguments(
    stage: Stage, states: Floats, n_watches: int, values: Floats
) -> tuple[Floats, list[Any]]:
    """Return a stage's registers, and the values that it is given."""
    sources = (node.op.source for node in stage.given)  # type: ignore[attr-defined]
    return states[:, n_watches:], [states[:, k - 1, None] if k else values for k in sources]


class Day(NamedTuple):
    """What happens on a date, and the `fences` from then to the next.

    `stages` has each transition's own stage, if any. Like dates share their transitions.
    """

    time: float
    transitions: list[Transition]
    stages: list[Stage | None]
    fences: Fences


def reachable(payoff: StagedPayoff, dates: Floats, drops: set[float], scan: Floats) -> list[Day]:
    """Return a day for each of the `dates`, which begin with the valuation time.

    The asset keeps within the `scan` of its values, and jumps at the times of the `drops`.
    """
    return [*_Search(payoff, scan).days(dates.tolist(), drops)]


class _Search:
    def __init__(self, payoff: StagedPayoff, scan: Floats) -> None:
        if len(payoff.watches) > _MOST_WATCHES:
            raise Unsupported(f"it has over {_MOST_WATCHES} continuous barriers")
        self._payoff, self._scan, self._n_watches = payoff, scan, len(payoff.watches)
        self._rebates = np.array([watch.rebate for watch in payoff.watches])
        self._known: dict[Hashable, Any] = {}

    def _once(self, make: Any, *arguments: Any) -> Any:
        """Return `make(*arguments)`, which like dates then share."""
        key = make, *(_key_of(argument) for argument in arguments)
        if key not in self._known:
            self._known[key] = make(*arguments)
        return self._known[key]

    def _levels(self, dates: list[float]) -> Floats:
        """Return the barriers after each date, shaped (dates, 2, watches), or inf if too far."""
        intervals = self._payoff.dates.searchsorted(dates, "right")
        each = [watch.levels.during(intervals) for watch in self._payoff.watches]
        levels = np.reshape(each, (-1, 2, len(dates))).T.copy()
        levels[:, 0][levels[:, 0] <= self._scan[0]] = -np.inf
        levels[:, 1][levels[:, 1] >= self._scan[-1]] = np.inf
        return levels

    def days(self, dates: list[float], drops: set[float]) -> Iterator[Day]:
        by_date: dict[float, list[Stage]] = {}
        for stage in self._payoff.stages:
            by_date.setdefault(stage.time, []).append(stage)
        states = np.array([[watch.touched_at == np.inf for watch in self._payoff.watches]], float)
        levels = self._levels(dates)
        for k, time in enumerate(dates):
            transitions, stages = list[Transition](), list[Stage | None]()
            before, after = levels[max(k - 1, 0)], levels[k]
            if self._n_watches and (
                not k or time in by_date or time in drops or (before != after).any()
            ):
                now = np.array([np.maximum(before[0], after[0]), np.minimum(before[1], after[1])])
                transitions.append(self._once(self._touches, states, now))
                stages.append(None)
            for stage in by_date.get(time, ()):
                states = transitions[-1].after if transitions else states
                transitions.append(self._once(self._through, states, stage))
                stages.append(stage)
            states = transitions[-1].after if transitions else states
            widening, fences = self._once(self._fenced, states, after)
            if widening is not None:
                transitions.append(widening)
                stages.append(None)
                states = widening.after
            yield Day(time, transitions, stages, fences)

    def _representatives(self, breaks: Floats) -> Floats:
        return np.append(self._scan[0], breaks)

    def _through(self, states: Floats, stage: Stage) -> Transition:
        """Return the transition by a stage's formulas."""
        arguments = partial(_arguments, stage, states, self._n_watches)
        switches = switches_of(stage, states.shape[1] - self._n_watches)
        if (breaks := self._known.get(switches.key)) is None:
            breaks = find_breaks(switches, lambda x: stage.slots(*arguments(x)), self._scan)
            if switches.key is not None:
                self._known[switches.key] = breaks
        outcome = stage.outcome(*arguments(self._representatives(breaks)))
        flags = states[:, : self._n_watches]
        after, successors = stage.successors(outcome, len(states), MOST_STATES, flags)
        successors = np.broadcast_to(successors, (*successors.shape[:2], 1 + len(breaks)))
        successors = np.ascontiguousarray(successors.swapaxes(1, 2))
        return Transition(
            stage, states, after, breaks, successors, self._n_watches, None, switches.curved
        )

    def _touches(self, states: Floats, levels: Floats) -> Transition:
        """Return the transition by the barriers that the value on a date is at or beyond."""
        lows, highs = levels
        breaks = np.union1d(np.nextafter(lows, np.inf)[lows > -np.inf], highs[highs < np.inf])
        values = self._representatives(breaks)[:, None, None]
        rows = np.tile(states, (len(values), 1, 1))
        rows[:, :, : self._n_watches] *= (lows < values) & (values < highs)
        rebates = ((states - rows)[:, :, : self._n_watches] * self._rebates).sum(axis=2)
        after, numbers = distinct_rows(rows.reshape(-1, states.shape[1]))
        successors = numbers.reshape(1, len(values), len(states))
        return Transition(None, states, after, breaks, successors, self._n_watches, rebates)

    def _fenced(self, given: Floats, levels: Floats) -> tuple[Transition | None, Fences]:
        """Return any transition that adds the states behind an interval's fences, and those."""
        states = with_touched(given, [levels], MOST_STATES)
        fences = fences_of(states, levels, self._rebates)
        if len(states) == len(given):
            return None, fences
        own = distinct_rows(np.vstack([given, states]))[1][None, None, : len(given)]
        return Transition(None, given, states, np.empty(0), own, self._n_watches), fences


def _key_of(argument: Floats | Stage) -> Hashable:
    return argument.form if isinstance(argument, Stage) else (argument.shape, argument.tobytes())
