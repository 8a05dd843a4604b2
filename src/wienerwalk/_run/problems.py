"""A model, a payoff and a history, checked against each other and against a horizon."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._base.clocks import MOST_NODES, Clock, check_horizon, ends, merge, snap, within
from .._base.labels import by_asset, by_time
from .._models.base import Model, integral
from .._payoffs.base import Payoff, Traits, check_payoff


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
    name: str, times: object, values: object, model: Model, dates: Floats, horizon: float
) -> tuple[Floats, Floats]:
    """One observed path: its times, moved onto any `dates` that they match, and a row of values
    for each."""
    checked = checks.times(f"{name} times", times, most=np.inf)  # they are not nodes
    moments = snap(within(f"{name} times", checked, horizon), dates, horizon)
    values = by_asset(f"{name} values", by_time(values, times), model._labels, axis=1)
    seen = checks.array(f"{name} values", values)
    if moments[0] != 0:
        raise ValueError(
            f"{name} times must start at 0, the contract's inception, but start at {moments[0]:g}."
        )
    shape = (len(moments), *model._shape)
    if seen.shape not in (shape, (len(moments), model._assets)):
        raise ValueError(f"{name} values must have shape {shape}, but have shape {seen.shape}.")
    if hasattr(model, "spot") and (seen <= 0).any():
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


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be valued, whatever the clock.

    Attributes:
        model: with the history's last values as its spot.
        fixings: the payoff's dates.
        dates: every date that must be a node, from 0 to the horizon.
        history: times and values, or None.
    """

    model: Model
    payoff: Payoff
    horizon: float
    fixings: Floats
    dates: Floats
    history: tuple[Floats, Floats] | None

    @classmethod
    def check(
        cls, model: object, payoff: object, horizon: float, history: Any = None, dates: Any = ()
    ) -> Problem:
        example = "a model such as BlackScholes(spot=100, rate=0.05, vol=0.2)"
        model, payoff = checks.instance("model", model, Model, example), check_payoff(payoff)
        if model._labels:
            payoff = payoff._aligned(model._labels)
        fixings = within("The payoff's dates", payoff._traits().dates, horizon)
        marks = merge(ends(horizon), np.concatenate([fixings, dates]), horizon)
        fixings = snap(fixings, marks, horizon)
        if history is not None:
            history = check_path("history", *_split_history(history), model, marks, horizon)
            model = model._moved_to(history[1][-1])
            require_observed("history", history[0][None], fixings)
            marks = merge(marks, history[0][-1:], horizon)
        if knots := [t for t in model._knots if t < horizon]:
            marks = merge(marks, knots, horizon)
        return cls(model, payoff, horizon, fixings, marks, history)

    @cached_property
    def traits(self) -> Traits:
        return self.payoff._traits()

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
        model, traits = self.model, self.traits
        bridged = model._markov or not traits.bridges
        return bridged and not (model._orders or traits.averages or traits.nodes_only)

    def discount(self, t: Any) -> Floats:
        """From t back to the start."""
        rate = self.model._rate
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(integral(rate, self.start) - integral(rate, t)))

    def joined(self, clock: Clock) -> Clock:
        """The clock with this problem's dates, unless its paths would be too long."""
        clock = clock._joined(self.dates)
        if (nodes := clock._count(self.model._banded, self.start)) > 1.1 * MOST_NODES:
            raise ValueError(
                f"With mesh={clock.mesh:.3g} a path has about {nodes:.3g} nodes, so the job could "
                f"never finish; the limit is {MOST_NODES:,}. Lower the level or raise the mesh."
            )
        return clock
