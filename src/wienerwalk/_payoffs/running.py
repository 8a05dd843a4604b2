"""Payoffs of a running statistic of the path."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from .._base import checks
from .._graph.calls import Finite, OwnMessage
from .._graph.fused import watchers
from .._graph.graph import FaultyGraph
from .._graph.nodes import (
    ARRIVED,
    STEP_LENGTH,
    TIME,
    ZERO,
    Node,
    clip,
    constant_value,
    log,
    maximum,
    minimum,
    part,
    schedule,
    where,
)
from .._graph.program import FLAG, Feature, Program, Signal
from .base import Signals, Wrapper, build, traits_of
from .traits import Traits

_GAP_PRIORITY = 1.5  # how far the value is from its extreme matters more than either does
_NEGATIVE = OwnMessage(
    "A geometric Average met a negative value, or gave values that are not finite. Take it only of "
    "positive values, or leave geometric out."
)
_ROUNDING = 1e-12  # of a time, which a step's end less its length may be off by
_MOST_CLIFFS = 2  # that get a flag, as a corridor's two would: each flag doubles the cells needed


@dataclass(frozen=True)
class Monitor(Wrapper):
    """Watches a value: at all times, at all times `during` a window, or on `dates`."""

    _: KW_ONLY
    dates: Any = None
    during: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dates is not None:
            checks.store(self, dates=checks.times("dates", self.dates))
        if self.during is not None:
            if np.size(self.during) != 2:
                raise ValueError(f"during must be (start, end), not {checks.brief(self.during)}.")
            checks.store(self, during=checks.times("during's start and end", self.during))
            if self.dates is not None:
                raise ValueError(
                    "Pass dates or during, not both: during is a window of continuous monitoring."
                )

    def _inner_traits(self) -> Traits:
        inner = traits_of(self.payoff)
        windows = inner.windows if self.during is None else (*inner.windows, self.during)
        return replace(inner, dates=inner.dates + (self.dates or ()), windows=windows)

    def _watches_start(self, program: Program) -> bool:
        """Whether time 0 is watched."""
        return self.dates is None or bool(program.fixings(self.dates)[0])


class Statistic(Monitor):
    """Applies its payoff to a running statistic. A new one gives `_statistic`."""

    _jumps: ClassVar[bool] = True  # whether the statistic may jump as the path moves

    def _statistic(self, program: Program, signal: Signal) -> Signal:
        raise NotImplementedError(f"{type(self).__name__} must give _statistic.")

    def _continuous_traits(self, traits: Traits) -> Traits:
        """What watching at all times adds. By default, only the nodes can be watched."""
        return replace(traits, nodes_only=True)

    def _traits(self) -> Traits:
        # What the inner payoff monitors is a statistic, which has no bridge between nodes.
        inner = self._inner_traits()
        traits = replace(
            inner,
            jumps=self._jumps or inner.jumps or bool(inner.barriers),
            cliffs=inner.cliffs + inner.barriers,
            barriers=(),
            bridges=0,
            lookback=False,
            nodes_only=inner.nodes_only or inner.bridges > 0,
        )
        return self._continuous_traits(traits) if self.dates is None else traits

    def _build(self, program: Program, signals: Signals) -> Node:
        statistic = self._statistic(program, self._single(signals))
        if not isinstance(statistic, Signal):
            raise FaultyGraph(f"{type(self).__name__}._statistic must return Signal(node).")
        return build(self.payoff, program, (statistic,))


def time_integral(program: Program, x: Node, vol: Node = ZERO, exponential: bool = False) -> Node:
    """`vol` and `exponential` describe the noise in x, as `watchers.Integral` takes them."""
    flat_vol = constant_value(vol)
    step, inputs = watchers.Integral(flat_vol, exponential), [x, vol] if flat_vol is None else [x]
    return part(program.fuse(program.state(0, step.width), step, *inputs, starts=(0, x)), 0)


def time_average(program: Program, x: Node, integral: Node, during: Any = None) -> Node:
    """Of x, given its integral from time 0. Until a window opens, it is x itself."""
    if during is None:
        return where(TIME, integral / TIME, x)
    (opens, closes, _), then = program.window(during), program.previous(TIME)
    start, end = clip(then, opens, closes), clip(TIME, opens, closes)
    # Only a step between two observations can lie partly within the window. It is a straight line.
    tilt = (x - program.previous(x)) * ((start - then) + (end - TIME)) * (1 / 2)
    area = (
        (end - start)
        / maximum(TIME - then, checks.TINY)
        * (integral - program.previous(integral) + tilt)
    )
    inside = program.state(0)
    program.update(inside, program.previous(inside) + where(start < end, area, 0), idles=True)
    return where(opens < TIME, inside / (end - opens), x)


def running_extreme(program: Program, signal: Signal, sign: float, during: Any = None) -> Node:
    """Of the coordinate: the maximum for sign 1, and the minimum for -1."""
    x = signal.coordinate
    record, opens, watched = program.state(x), 0.0, np.empty(0, np.bool_)
    if during is not None:
        opens, _, watched = program.window(during)
        opens *= 1 - _ROUNDING
    if signal.vol is not None:
        step = watchers.Extreme(sign, program.on_grid, watched.tobytes(), opens)
        ends = (program.previous(x), signal.end, x)
        return program.fuse(record, step, *ends, signal.vol, program.uniform(sign))
    before = program.previous(record)
    further = (maximum if sign > 0 else minimum)(before, x)
    if during is not None:
        further = where(schedule(watched.astype(np.float64)), further, before)
        further = where(program.previous(TIME) < opens, x, further)
    program.update(record, further, idles=True)
    return record


@dataclass(frozen=True)
class Average(Statistic):
    """A payoff of the running average. Before its window or first fixing, that is the current
    value.

    Args:
        payoff: which gets that in place of the current value.
        dates: the fixings, shaped (n,). By default it is watched at all times.
        during: (start, end), to watch at all times in that window alone.
        geometric: whether to take the geometric mean.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> payoff = ww.Average(ww.Call(100))
        >>> round(ww.price(stock, payoff, 1.0, tol=1e-3, rng=0).value, 2)
        5.76
    """

    _: KW_ONLY
    geometric: bool = False

    _jumps = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.store(self, geometric=checks.flag("geometric", self.geometric))

    def _continuous_traits(self, traits: Traits) -> Traits:
        return replace(traits, averages=True)

    def _statistic(self, program: Program, signal: Signal) -> Signal:
        if not self.geometric:
            x, unit = signal.value, None
        elif signal.unit is None:
            x, unit = log(signal.value), 1.0
        else:
            x, unit = signal.coordinate, signal.unit
        if self.dates is not None:
            mean = self._over_fixings(program, x)
        else:
            mean = time_average(program, x, self._integral(program, signal, x), self.during)
        if self.geometric and signal.unit is None:  # a value of 0 is welcome, and makes the mean 0
            mean = Node(Finite(_NEGATIVE), maximum(mean, -checks.LARGEST), TIME, signal.value)
        program.features.append(Feature(mean, 1))
        return Signal(mean, unit)

    def _integral(self, program: Program, signal: Signal, x: Node) -> Node:
        # An exit is corrected by the noise in x, where that is the coordinate's own.
        exits = not program.on_grid and len(program.increments) == 1
        known = exits and (signal.unit is not None or not self.geometric)
        vol = signal.vol if known and signal.vol is not None else ZERO
        integral = time_integral(program, x, vol, signal.unit is not None and not self.geometric)
        if signal.before_drop is None:
            return integral
        end = signal.end if self.geometric else Signal(signal.end, signal.unit).value
        missed = program.state(0)  # by trapezoids that end after a drop, and not before it
        area = (end - x) * STEP_LENGTH * (1 / 2)
        program.update(missed, program.previous(missed) + area, idles=True)
        return integral + missed

    def _over_fixings(self, program: Program, x: Node) -> Node:
        at_start = self._watches_start(program)
        total, count = program.state(x if at_start else 0), program.state(at_start)
        program.update(total, program.previous(total) + ARRIVED * x, dates=self.dates, idles=True)
        program.update(count, program.previous(count) + ARRIVED, dates=self.dates, idles=True)
        return where(count, total / count, x)


class _Extreme(Statistic):
    _sign: ClassVar[float]
    _jumps = False

    def _continuous_traits(self, traits: Traits) -> Traits:
        return replace(traits, bridges=1, barriers=traits.cliffs, lookback=not traits.flat)

    def _statistic(self, program: Program, signal: Signal) -> Signal:
        x = signal.coordinate
        if self.dates is None:
            record = running_extreme(program, signal, self._sign, self.during)
        else:
            record = self._over_fixings(program, x)
        program.features.append(Feature(record - x, _GAP_PRIORITY))
        for cliff in traits_of(self.payoff).cliffs[:_MOST_CLIFFS]:  # which acts as a barrier
            program.features.append(Feature(record > float(signal.coordinate_of(cliff)), FLAG))
        return Signal(record, signal.unit, recalled=program.recalled(Signal(record, signal.unit)))

    def _over_fixings(self, program: Program, x: Node) -> Node:
        record, fixed = program.state(x), program.state(self._watches_start(program))
        further = (maximum if self._sign > 0 else minimum)(program.previous(record), x)
        program.update(record, where(program.previous(fixed), further, x), dates=self.dates)
        program.update(fixed, 1, dates=self.dates)
        return where(fixed, record, x)


class Maximum(_Extreme):
    """A payoff of the running maximum. Before its window or first fixing, that is the current
    value.

    Args:
        payoff: which gets that in place of the current value.
        dates: the fixings, shaped (n,). By default it is watched at all times.
        during: (start, end), to watch at all times in that window alone.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> payoff = ww.Maximum(ww.Identity()) - ww.Identity()
        >>> round(ww.price(stock, payoff, 1.0, tol=1e-3, rng=0).value, 2)
        14.29
    """

    _sign = 1.0


class Minimum(_Extreme):
    """A payoff of the running minimum. Before its window or first fixing, that is the current
    value.

    Args:
        payoff: which gets that in place of the current value.
        dates: the fixings, shaped (n,). By default it is watched at all times.
        during: (start, end), to watch at all times in that window alone.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> payoff = ww.Identity() - ww.Minimum(ww.Identity())
        >>> round(ww.price(stock, payoff, 1.0, tol=1e-3, rng=0).value, 1)
        17.2
    """

    _sign = -1.0
