"""A verb's arguments as the user states them, turned into the engine's, and its results back.

The user may give dates, fixings by date and a book by name. The engine knows only years from the
trade's start, and positions in a list.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base import checks
from .._base.clocks import Clock, Grid, check_horizon, clock_in_years
from .._base.dates import as_date, is_date
from .._base.timelines import Timeline
from .._methods.presentation import Presentation
from .._models import dated
from .._models.arguments import spot_name
from .._models.base import Model, check_model, day_count_of, describe
from .._payoffs.base import Payoff, check_payoff, in_years
from .._payoffs.books import check_payoffs
from .._run.fixings import read_fixings
from .._run.problems import Problem, check_optional_clock


class Trade:
    """The model, payoff, clock and history of one call, in the engine's times.

    With `lists`, the payoff may be a list or a dict of payoffs.

    Attributes:
        clock: the explicit clock, or None.
        horizon: None if it is left to a contract.
        timeline: None unless the call has `today`.
    """

    def __init__(
        self, model: Any, payoff: Any, clock: Any, history: Any, today: Any, *, lists: bool = False
    ) -> None:
        self.timeline, self.history = None, history
        if today is None:
            self.clock, self.horizon = check_optional_clock(clock)
        self._given_model = check_model(model)
        self._names = tuple(payoff) if isinstance(payoff, Mapping) else ()
        self.payoff = (check_payoffs if lists else check_payoff)(payoff)
        if today is not None:
            self.timeline = timeline = self._read_history(history, today)
            self.clock, self.horizon = _clock_in_years(clock, timeline)
            self.payoff = in_years(self.payoff, timeline)
        self.model = in_engine_times(self._given_model, self.timeline)

    def _read_history(self, history: Any, today: Any) -> Timeline:
        model = self._given_model
        timeline = Timeline(as_date("today", today), day_count_of(model))
        if history is not None:
            described = describe(dated.in_years(model, timeline))
            has_spot = spot_name(model) is not None or described.replay is not None
            timeline, self.history = read_fixings(history, timeline, described, has_spot)
        return timeline

    def chances_to_stop(self, exercise: Any, earliest: Any) -> tuple[Any, Any]:
        """Return the arguments `exercise` and `earliest` in the engine's times."""
        if (timeline := self.timeline) is None:
            return exercise, earliest
        if earliest is not None:
            earliest = max(timeline.time("earliest", earliest), 0.0)
        if exercise is not None:
            if isinstance(exercise, str) or not hasattr(exercise, "__len__") or not len(exercise):
                raise ValueError(f"exercise must be a sequence of one or more dates: [{exercise}].")
            times = {timeline.time("exercise", time) for time in exercise}
            exercise = sorted(time for time in times if time >= timeline.elapsed) or [self.horizon]
        return exercise, earliest

    def problem(self, payoff: Payoff | None = None, horizon: Any = None, **options: Any) -> Problem:
        """Return the trade's problem, or that of a part of its payoff. See `Problem.check`."""
        if payoff is None:
            payoff, horizon = self.payoff, self.horizon
        return Problem.check(self.model, payoff, horizon, self.history, clock=self.clock, **options)

    def replayed_clock(self, problem: Problem) -> Clock | None:
        """Return the clock of a model whose paths are given, and None for any other model."""
        if (replay := problem.description.replay) is None:
            return None
        shown = self.timeline.shown if self.timeline else "{:g}".format
        clock: Clock = replay.clock(problem.dates, problem.horizon, shown)
        own = problem.times_on(clock)
        given = own if self.clock is None else problem.times_on(self.clock)
        is_grid = self.clock is None or isinstance(self.clock, Grid)
        if not (is_grid and len(given) == len(own) and np.allclose(given, own)):
            raise ValueError("clock must be a horizon, since these paths have their own times.")
        return clock

    def presentation(self, problem: Problem) -> Presentation:
        return Presentation.of(problem, self._names, self.timeline, self._given_model)


def in_engine_times(model: Model, timeline: Timeline | None) -> Model:
    """Return a user's model as the engine takes it."""
    if timeline is not None:
        _require_todays(model, timeline)
    model = dated.in_years(model, timeline)
    return checks.changed(model, _day_count=None) if day_count_of(model) else model


def _require_todays(model: Model, timeline: Timeline) -> None:
    if (day_count := day_count_of(model)) and day_count.reference != timeline.today:
        raise ValueError(
            f"today is {timeline.today}, but the model comes from curves of {day_count.reference}. "
            "Pass that as today, or call to_model on today's curves."
        )


def _clock_in_years(clock: Any, timeline: Timeline) -> tuple[Clock | None, float | None]:
    if isinstance(clock, Clock):
        return (clock := clock_in_years(clock, timeline)), clock.horizon
    if clock is None:
        return None, None
    if not is_date(clock):
        check_optional_clock(clock)
    return None, check_horizon(timeline.horizon(clock))
