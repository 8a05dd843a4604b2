"""A model, a payoff and a history, checked against each other and against a horizon."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._base.clocks import (
    MOST_NODES,
    Clock,
    check_horizon,
    count_steps,
    ends,
    fixed_nodes,
    joined,
    merge,
    snap,
    within,
)
from .._base.curves import integral, knots
from .._base.exit_time import mean_step
from .._base.labels import by_asset, by_time
from .._graph.tracing import trace
from .._models.base import Model, check_model, describe, traced
from .._models.description import Description
from .._payoffs.base import Payoff, check_payoff, prepared, traits_of
from .._payoffs.traits import Traits

_SPARE = 1.1  # a clock at the limit on nodes may still take a problem's own dates


def check_clock(clock: object) -> tuple[Clock | None, float]:
    """The clock, if it is an explicit one, and the horizon."""
    if isinstance(clock, Clock):
        return clock, clock.horizon
    if not isinstance(clock, numbers.Real | np.ndarray):
        checks.refuse_calendar("clock, as a horizon,", clock, [type(clock)])
        raise TypeError(
            f"clock must be a Skeleton, a Grid or a horizon in years, not {checks.brief(clock)}."
        )
    return None, check_horizon(clock)


def check_path(
    name: str, times: object, values: object, model: Description, dates: Floats, horizon: float
) -> tuple[Floats, Floats]:
    """One observed path: its times, moved onto any `dates` that they match, and a row of values
    for each."""
    checked = checks.times(f"{name} times", times, most=np.inf)  # they are not nodes
    moments = snap(within(f"{name} times", checked, horizon), dates, horizon)
    values = by_asset(f"{name} values", by_time(values, times), model.labels, axis=1)
    seen = checks.array(f"{name} values", values)
    if moments[0] != 0:
        raise ValueError(
            f"{name} times must start at 0, the contract's inception, but start at {moments[0]:g}."
        )
    shape = (len(moments), *model.shape)
    if seen.shape not in (shape, (len(moments), model.assets)):
        raise ValueError(f"{name} values must have shape {shape}, but have shape {seen.shape}.")
    if model.positive and (seen <= 0).any():
        raise ValueError(f"{name} values must be positive prices, but include {seen.min():g}.")
    return moments, seen.reshape(len(moments), -1)


def require_observed(name: str, times: Floats, dates: Floats) -> None:
    """Each row of times must have every date up to its own end."""
    for date in np.unique(dates[dates <= times[:, -1].min()]):
        if not (times == date).any(axis=1).all():
            raise ValueError(
                f"{name} has no observation at {date:g}, one of the contract's dates. Add it, or "
                "simulate on the result's .clock."
            )


def _split_history(history: Any) -> tuple[Any, Any]:
    if hasattr(history, "index") and hasattr(history, "to_numpy"):  # a Series or a DataFrame
        return history.index, history
    if not isinstance(history, tuple | list) or len(history) != 2:
        raise TypeError(
            "history must be (times, values), or a pandas object indexed by time in years, "
            f"but got {checks.brief(history)}."
        )
    return history[0], history[1]


def _moved(model: Description, values: Floats) -> Any:
    if model.moved_to is None:
        reason = "its future depends on the whole Brownian path, which values do not reveal"
        reason = "its description has no moved_to" if model.markov else reason
        raise ValueError(
            f"{model.name} cannot be conditioned on history: {reason}. Leave history out."
        )
    return model.moved_to(values)


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be valued, whatever the clock.

    Attributes:
        model: with the history's last values as its spot.
        payoff: like the model, with its functions traced where they can be. So a problem pickles
            even if they do not, and keeps what they meant when the verb was called.
        fixings: the payoff's dates.
        dates: every date that must be a node, from 0 to the horizon.
        history: times and values, or None.
    """

    model: Model
    payoff: Payoff
    traits: Traits
    horizon: float
    fixings: Floats
    dates: Floats
    history: tuple[Floats, Floats] | None

    @classmethod
    def check(
        cls,
        model: object,
        payoff: object,
        horizon: float,
        history: Any = None,
        dates: Any = (),
        *,
        clock: Clock | None,
    ) -> Problem:
        """`clock` is the explicit one, if there is one."""
        model, payoff = check_model(model), check_payoff(payoff)
        given = describe(model)
        tracer = partial(trace, horizon=horizon, typical=given.spots[0])
        payoff = prepared(payoff, given.labels, tracer)
        traits = traits_of(payoff)
        fixings = within("The payoff's dates", traits.dates, horizon)
        marks = merge(ends(horizon), np.concatenate([fixings, dates]), horizon)
        fixings = snap(fixings, marks, horizon)
        final = model if clock or given.limit is None else given.limit
        if history is not None:
            history = check_path("history", *_split_history(history), given, marks, horizon)
            final = _moved(describe(final), history[1][-1])
            require_observed("history", history[0][None], fixings)
            marks = merge(marks, history[0][-1:], horizon)
        changes = [*knots(given.rate, *given.curves), *given.drop_times]
        marks = merge(marks, [t for t in changes if t < horizon], horizon)
        problem = cls(traced(final, tracer), payoff, traits, horizon, fixings, marks, history)
        if problem.model is model:
            checks.store(problem, description=given)
        return problem

    @cached_property
    def description(self) -> Description:
        return describe(self.model)

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def start(self) -> float:
        return 0.0 if self.history is None else float(self.history[0][-1])

    @property
    def time_left(self) -> float:
        return self.horizon - self.start

    @cached_property
    def marks(self) -> Floats:
        """The start, and the dates after it."""
        return self.dates[self.dates >= self.start]

    @property
    def exact_at_nodes(self) -> bool:
        """Whether the payoff has its true law at the nodes of any grid."""
        model, traits = self.description, self.traits
        bridged = model.markov or not traits.bridges
        return bridged and not (model.order or traits.averages or traits.nodes_only)

    def discount(self, t: Any) -> Floats:
        """From t back to the start."""
        rate = self.description.rate
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(integral(rate, self.start) - integral(rate, t)))

    def barrier_gaps(self, step: float = 1.0) -> list[float]:
        """How far B must move, up or down, to take the asset from its spot to each barrier."""
        model, barriers, spot = self.description, self.traits.barriers, self.description.spots[0]
        if model.positive:
            gaps = [spot * (math.log(each) - math.log(spot)) for each in barriers if each > 0]
        else:
            gaps = [each - spot for each in barriers]
        vol = abs(model.vols(self.start, step)[0]) if gaps else 0
        return [gap / vol for gap in gaps] if vol else []

    def step_after(self, clock: Clock, time: float, opening: float = 0) -> float:
        """The mean length of the step from this time, on a clock that has this problem's dates."""
        dates = fixed_nodes(clock)
        limit = float(dates[dates.searchsorted(time, side="right")]) - time
        if opening:
            return mean_step(opening, 1, limit)
        return mean_step(clock.mesh, self.description.banded, limit)

    def warn_of(self, clock: Clock | None) -> None:
        """For a verb to call once, with the clock that it was given."""
        if clock is not None:
            self.description.caveat(self.joined(clock))

    def joined(self, clock: Clock) -> Clock:
        """The clock with this problem's dates, unless its paths would be too long."""
        clock = joined(clock, self.dates)
        if (nodes := count_steps(clock, self.description.banded, self.start)) > _SPARE * MOST_NODES:
            raise ValueError(
                f"With mesh={clock.mesh:.3g} a path has about {nodes:.3g} nodes, so the job could "
                f"never finish; the limit is {MOST_NODES:,}. Lower the level or raise the mesh."
            )
        return clock
