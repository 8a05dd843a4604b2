"""Asian and lookback options: payoffs of a running average, maximum or minimum.

A continuous average is (1/t) ∫ x ds, by the trapezoidal rule. A continuous extreme is sampled
within each step from the law of a Brownian bridge's extreme, given the step's two ends. See
Glasserman (2004), Monte Carlo Methods in Financial Engineering, section 6.4. The steps themselves
are in `_graph/fused/watchers.py`.
"""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from .._base import checks
from .._base.dates import as_time, check_times, holds_dates, refuse_dates
from .._base.timelines import Timeline
from .._graph import nodes
from .._graph.calls import Finite, OwnMessage
from .._graph.fused import watchers
from .._graph.graph import FaultyGraph
from .._graph.nodes import ARRIVED, STEP_LENGTH, TIME, ZERO, Node, clip, maximum, minimum, where
from .._graph.program import FLAG, Feature, Program, Signal
from .base import Payoff, Signals, Wrapper, build, traits_of
from .setting import Setting
from .traits import Traits, unbridged

# The priority, as a regression feature, of the distance from a value to its running extreme. That
# distance matters more than either of the two does.
_GAP_PRIORITY = 1.5
_NEGATIVE = OwnMessage(
    "A geometric Average met a negative value, or gave values that are not finite. Take it only of "
    "positive values, or leave geometric out."
)
# The relative error of a step's start when it is computed as the step's end less its length.
_ROUNDING = 1e-12
# At most this many of a payoff's discontinuities get a flag in the regression. Two suffice for a
# corridor, and each flag doubles the number of cells.
_MOST_CLIFFS = 2


@dataclass(frozen=True)
class Monitor(Wrapper):
    """A payoff that watches a value: always, throughout the window `during`, or on `dates`."""

    _: KW_ONLY
    dates: Any = None
    during: Any = None

    _counts_dates: ClassVar[bool] = False  # whether a date that came twice would count twice

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dates is not None:
            checks.store(self, dates=check_times("dates", self.dates))
        if self.during is not None:
            if np.size(self.during) != 2:
                raise ValueError(f"during must be (start, end), not {checks.brief(self.during)}.")
            if holds_dates(self.during):
                checks.store(self, during=tuple(as_time("during", t) for t in self.during))
            else:
                checks.store(self, during=checks.times("during's start and end", self.during))
            if self.dates is not None:
                raise ValueError(
                    "Pass dates or during, not both: during is a window of continuous monitoring."
                )

    def _in_years(self, timeline: Timeline) -> Payoff:
        payoff = super()._in_years(timeline)
        if self.dates is not None:
            checks.store(payoff, dates=timeline.fixings(self.dates, counted=self._counts_dates))
        if self.during is not None:
            checks.store(payoff, during=timeline.window(self.during))
        return payoff

    def _prepared(self, setting: Setting) -> Payoff:
        refuse_dates("during" if self.during else "dates", self.during or self.dates or ())
        return super()._prepared(setting)

    def _inner_traits(self) -> Traits:
        """Return the inner payoff's traits, with this monitor's dates and window added."""
        inner = traits_of(self.payoff)
        windows = inner.windows if self.during is None else (*inner.windows, self.during)
        return replace(inner, dates=inner.dates + (self.dates or ()), windows=windows)

    def _watches_start(self, program: Program) -> bool:
        """Return whether time 0 is watched."""
        return self.dates is None or bool(program.fixings(self.dates)[0])


class Statistic(Monitor):
    """A payoff of a running statistic of the path. A subclass implements `_statistic`."""

    _jumps: ClassVar[bool] = True  # whether the statistic may jump as the path moves
    _has_windows: ClassVar[bool] = False  # whether `_statistic` heeds `during`

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.during is not None and not self._has_windows:
            raise ValueError(f"{type(self).__name__} takes no during. Pass dates instead.")

    def _statistic(self, program: Program, signal: Signal) -> Signal:
        raise NotImplementedError(f"{type(self).__name__} must give _statistic.")

    def _continuous_traits(self, traits: Traits) -> Traits:
        """Return the traits under continuous monitoring. By default only the nodes are seen."""
        return replace(traits, nodes_only=True)

    def _traits(self) -> Traits:
        # What the inner payoff monitors is a statistic, which has no bridge between nodes.
        inner = self._inner_traits()
        cliffs, jumps = inner.cliffs + inner.barriers, self._jumps or inner.jumps
        traits = unbridged(replace(inner, cliffs=cliffs, jumps=jumps))
        return self._continuous_traits(traits) if self.dates is None else traits

    def _build(self, program: Program, signals: Signals) -> Node:
        statistic = self._statistic(program, self._single(signals))
        if not isinstance(statistic, Signal):
            raise FaultyGraph(f"{type(self).__name__}._statistic must return Signal(node).")
        return build(self.payoff, program, (statistic,))


def time_integral(program: Program, x: Node, vol: Node = ZERO, exponential: bool = False) -> Node:
    """Return the integral of x over time, from 0 to the present node.

    `vol` and `exponential` describe the noise in x, as `watchers.Integral` takes them.
    """
    flat_vol = nodes.constant_value(vol)
    step, inputs = watchers.Integral(flat_vol, exponential), [x, vol] if flat_vol is None else [x]
    return nodes.part(program.fuse(program.state(0, step.width), step, *inputs, starts=(0, x)), 0)


def time_average(program: Program, x: Node, integral: Node, during: Any = None) -> Node:
    """Return the running average of x, given its integral from time 0.

    With a window, the average is over the part of it that has passed. Until it opens, the result is
    x itself.
    """
    if during is None:
        return where(TIME, integral / TIME, x)
    (opens, closes, _), step_start = program.window(during), program.previous(TIME)
    start, end = clip(step_start, opens, closes), clip(TIME, opens, closes)
    # Only a step between two observations can lie partly within the window. It is a straight line.
    slope_term = (x - program.previous(x)) * ((start - step_start) + (end - TIME)) * (1 / 2)
    share = (end - start) / maximum(TIME - step_start, checks.TINY)
    area = share * (integral - program.previous(integral) + slope_term)
    inside = program.state(0)
    program.update(inside, program.previous(inside) + where(start < end, area, 0), idles=True)
    return where(opens < TIME, inside / (end - opens), x)


def running_extreme(program: Program, signal: Signal, sign: float, during: Any = None) -> Node:
    """Return the running maximum of the signal's coordinate for sign 1, or the minimum for -1."""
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
        further = where(nodes.schedule(watched.astype(np.float64)), further, before)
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
    _has_windows = True
    _counts_dates = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.store(self, geometric=checks.flag("geometric", self.geometric))

    def _continuous_traits(self, traits: Traits) -> Traits:
        return replace(traits, averages=True)

    def _statistic(self, program: Program, signal: Signal) -> Signal:
        if not self.geometric:
            x, unit = signal.value, None
        elif signal.unit is None:
            x, unit = nodes.log(signal.value), 1.0
        else:
            x, unit = signal.coordinate, signal.unit
        if self.dates is not None:
            mean = self._over_fixings(program, x)
        else:
            mean = time_average(program, x, self._integral(program, signal, x), self.during)
        if self.geometric and signal.unit is None:  # a value of 0 is valid, and makes the mean 0
            mean = Node(Finite(_NEGATIVE), maximum(mean, -checks.LARGEST), TIME, signal.value)
        program.features.append(Feature(mean, 1))
        return Signal(mean, unit)

    def _integral(self, program: Program, signal: Signal, x: Node) -> Node:
        # On a skeleton with one factor, the trapezoid of a step that ends in an exit is corrected
        # by the noise in x. That noise is known only if x is the coordinate or its exponential.
        has_exits = not program.on_grid and len(program.increments) == 1
        noise_known = has_exits and (signal.unit is not None or not self.geometric)
        vol = signal.vol if noise_known and signal.vol is not None else ZERO
        integral = time_integral(program, x, vol, signal.unit is not None and not self.geometric)
        if signal.before_drop is None:
            return integral
        end = signal.end if self.geometric else Signal(signal.end, signal.unit).value
        # A trapezoid that ends at the price after a dividend, not before it, misses some area.
        missed = program.state(0)
        area = (end - x) * STEP_LENGTH * (1 / 2)
        program.update(missed, program.previous(missed) + area, idles=True)
        return integral + missed

    def _over_fixings(self, program: Program, x: Node) -> Node:
        at_start = self._watches_start(program)
        total, count = program.state(x if at_start else 0), program.state(at_start)
        program.update(total, program.previous(total) + ARRIVED * x, dates=self.dates, idles=True)
        program.update(count, program.previous(count) + ARRIVED, dates=self.dates, idles=True)
        return where(count, total / count, x)


class _Lookback(Statistic):
    """A payoff of the running maximum if `_sign` is 1, or of the minimum if it is -1."""

    _sign: ClassVar[float]
    _jumps = False
    _has_windows = True

    def _continuous_traits(self, traits: Traits) -> Traits:
        return replace(
            traits, bridges=1, barriers=traits.cliffs, sides=(-1, 1), lookback=not traits.flat
        )

    def _statistic(self, program: Program, signal: Signal) -> Signal:
        x = signal.coordinate
        if self.dates is None:
            record = running_extreme(program, signal, self._sign, self.during)
        else:
            record = self._over_fixings(program, x)
        program.features.append(Feature(record - x, _GAP_PRIORITY))
        for cliff in traits_of(self.payoff).cliffs[:_MOST_CLIFFS]:  # each acts as a barrier
            program.features.append(Feature(record > float(signal.coordinate_of(cliff)), FLAG))
        return Signal(record, signal.unit, recalled=program.recalled(Signal(record, signal.unit)))

    def _over_fixings(self, program: Program, x: Node) -> Node:
        record, fixed = program.state(x), program.state(self._watches_start(program))
        further = (maximum if self._sign > 0 else minimum)(program.previous(record), x)
        program.update(record, where(program.previous(fixed), further, x), dates=self.dates)
        program.update(fixed, 1, dates=self.dates)
        return where(fixed, record, x)


class Maximum(_Lookback):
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


class Minimum(_Lookback):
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
