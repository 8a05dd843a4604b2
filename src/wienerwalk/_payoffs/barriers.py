"""Barrier options: payoffs that the touch of a barrier switches off or on.

A barrier that is watched continuously gets the Brownian bridge correction. On a grid, a bridge of
variance v, whose ends lie at the distances d₀ and d₁ on one side of a level, reaches that level
with the probability exp(-2 d₀ d₁ / v). A path carries the product of its steps' survival
probabilities as a weight, which is a form of conditional Monte Carlo. Where a path must either
touch or not, as for a stopping rule, the touch is sampled instead.

The worst of several assets stays above a level just if each does. Their probabilities are
multiplied, which is exact if they are independent, and otherwise comes right as the steps shrink.

See Glasserman (2004), Monte Carlo Methods in Financial Engineering, section 6.4. The steps
themselves are in `_graph/fused/watchers.py`.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._base.clocks import later
from .._base.curves import Curve, knots, pieces_after, value_after
from .._base.dates import holds_dates, refuse_dates
from .._base.timelines import INSTANT, Timeline
from .._graph import nodes
from .._graph.fused.watchers import Barrier, Interest, Levels, Survival
from .._graph.nodes import ARRIVED, ONE, STEP_LENGTH, TIME, ZERO, Node, maximum, minimum, where
from .._graph.program import FLAG, UNSEEN, Feature, Program, Signal
from .base import Cash, Payoff, Signals, build, check_level, on_sheet, running
from .running import Monitor
from .setting import Setting
from .sheet_writer import SheetWriter
from .traits import Traits

# A payoff's value at a barrier is taken this far inside it, relative to the coordinate, so that a
# jump of the payoff at the barrier itself counts for nothing.
JUST_INSIDE = 1e-12
# A level counts as out of a step's reach if d₀ d₁ / variance exceeds this. The bridge then touches
# it with a probability below exp(-24), or 4e-11.
_OUT_OF_REACH = 12.0


@dataclass(frozen=True)
class _BarrierOption(Monitor):
    """The base of payoffs that depend on whether a lower or an upper barrier has been touched."""

    _: KW_ONLY
    lower: float | Curve | None = None
    upper: float | Curve | None = None

    _knocks_in: ClassVar[bool]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower is None and self.upper is None:
            raise ValueError(f"{type(self).__name__} needs a barrier: pass lower, upper or both.")
        for name in ("lower", "upper"):
            if not isinstance(getattr(self, name), Curve | None):
                example = f"ww.{type(self).__name__}(payoff, {name}=k)"
                checks.store(self, **{name: check_level(name, getattr(self, name), example)})
        if not holds_dates(knots(self.lower, self.upper)):
            self._require_a_corridor()

    def _in_years(self, timeline: Timeline) -> Payoff:
        payoff = super()._in_years(timeline)
        assert isinstance(payoff, _BarrierOption)
        for name in ("lower", "upper"):
            if isinstance(level := getattr(self, name), Curve):
                level = pieces_after(level, timeline, -INSTANT)
                # A piece that ends with the history's first row still holds for that row.
                times = tuple(max(time, INSTANT) for time in level.times)
                checks.store(payoff, **{name: checks.changed(level, times=times)})
        _BarrierOption._require_a_corridor(payoff)
        return payoff

    def _prepared(self, setting: Setting) -> Payoff:
        for name in ("lower", "upper"):
            refuse_dates(f"The times of {name}", getattr(getattr(self, name), "times", ()))
        return super()._prepared(setting)

    def _require_a_corridor(self) -> None:
        times = np.array([0, *knots(self.lower, self.upper)])
        for low, high in zip(*self._levels_after(times), strict=True):
            if low >= high:
                raise ValueError(f"lower must be below upper, but got {low} and {high}.")

    def _levels_after(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the lower and the upper barrier just after these times, ignoring any window."""
        lower = -math.inf if self.lower is None else value_after(self.lower, times)
        upper = math.inf if self.upper is None else value_after(self.upper, times)
        return np.broadcast_to(lower, times.shape), np.broadcast_to(upper, times.shape)

    def _inner_setting(self, setting: Setting) -> Setting:
        return setting

    def _traits(self) -> Traits:
        inner, level_changes = self._inner_traits(), knots(self.lower, self.upper)
        if inner.offers:
            raise ValueError(
                f"A Contract with offers or choices cannot be inside {type(self).__name__}. Read "
                "the barrier within it: path.at(t, KnockOut(Cash(), ...)) is 1 until the touch."
            )
        # A payment counts only if the barrier allows it on its own date.
        inner = replace(inner, knots=inner.knots + level_changes + inner.payments)
        if self.dates is not None:
            return replace(inner, jumps=True)
        levels = np.unique(self._levels_after(np.array([0, *level_changes])))
        barriers = inner.barriers + tuple(levels[np.isfinite(levels)].tolist())
        nested = inner.bridges > 0  # then touches are sampled, to agree with the inner monitor
        jumps = inner.jumps or nested or bool(inner.payments and (level_changes or self.during))
        sides = inner.sides + (-1,) * (self.lower is not None) + (1,) * (self.upper is not None)
        return replace(
            inner, barriers=barriers, sides=sides, bridges=inner.bridges + 1, jumps=jumps
        )

    def _levels(self, program: Program, signal: Signal) -> Levels:
        """Return the barriers as coordinates of the signal, for each interval between dates."""
        times, horizon = program.midpoints, program.clock.horizon
        # A contract is worth the same on any horizon, so for it a step at the horizon counts too.
        in_contract = program.reading or self._inner_traits().last_date >= 0
        changes = knots(self.lower, self.upper)
        if in_contract and self.during is None and self.dates is None:
            times = np.append(times, max([horizon, *(t for t in changes if not later(t, horizon))]))
        lower, upper = self._levels_after(times)
        lows = np.where(lower > -math.inf, signal.coordinate_of(lower), -math.inf)
        highs = signal.coordinate_of(upper)
        if self.during is not None:
            *_, watched = program.window(self.during)
            lows, highs = np.where(watched, lows, -math.inf), np.where(watched, highs, math.inf)
        return Levels.of(lows, highs)

    def _alive(self, program: Program, signal: Signal) -> Node:
        """Return whether no barrier has been touched, or the chance of that given the nodes."""
        levels, x = self._levels(program, signal), signal.coordinate

        def within(edges: Floats) -> Node:
            low, high = map(nodes.schedule, edges)
            above = x > low if self.lower is not None else ONE
            return above * (x < high if self.upper is not None else ONE)

        start = within(levels.during([0])) if self._watches_start(program) else ONE
        if self.dates is None and signal.vol is not None:
            return self._bridged(program, signal, start)
        alive = program.state(start)
        intervals = np.arange(min(len(levels.lows), len(program.dates)))
        inside = within(levels.during(intervals))
        steady = self.dates is None and len(levels.lows) == 1
        if self.dates is None and not steady:
            inside = where(ARRIVED, within(levels.on_reaching(intervals)), inside)
        program.update(alive, program.previous(alive) * inside, dates=self.dates, idles=steady)
        return alive

    def _watched(self, signal: Signal) -> tuple[Signal, ...]:
        """Return the bridges that touch a barrier just when the signal does."""
        if self.lower is None:
            return signal.largest_of or (signal,)
        return (signal.smallest_of if self.upper is None else ()) or (signal,)

    def _bridged(self, program: Program, signal: Signal, start: Node) -> Node:
        """Return `_alive` for barriers that watch a Brownian bridge in each step."""
        steps = []
        for x in self._watched(signal):
            assert x.vol is not None
            ends = program.previous(x.coordinate), x.end, x.coordinate
            steps.append((Barrier(self._levels(program, x), program.on_grid), *ends, x.vol))
        survives = nodes.product(Node(Survival(step), *inputs) for step, *inputs in steps)

        def state(sampled: bool) -> Node:
            alive, uniforms = program.state(start), [program.uniform(-1), program.uniform(1)]
            if len(steps) == 1:
                return program.fuse(alive, *steps[0], *(uniforms if sampled else ()))
            factor = uniforms[self.lower is None] < survives if sampled else survives
            program.update(alive, program.previous(alive) * factor, idles=True)
            return alive

        chance = state(sampled=False)
        if not program.sampled:
            return chance
        program.survivals[alive := state(sampled=True)] = chance
        return alive

    def _on_sheet(self, writer: SheetWriter, time: float) -> Node:
        untouched = self._untouched_on(writer)

        def in_force(time: float) -> Node:
            return 1 - untouched(time) if self._knocks_in else untouched(time)

        with writer.gated(in_force):
            return on_sheet(self.payoff, writer, time) * in_force(time)

    def _untouched_on(self, writer: SheetWriter) -> Callable[[float], Node]:
        """Enter any rebates on the sheet, and return whether it is untouched at any time."""
        levels, rebate = self._levels(writer.program, Signal(ZERO)), getattr(self, "rebate", 0.0)
        if self.dates is None:
            return partial(writer.untouched, writer.watch(levels, rebate))
        dates = writer.snapped(self.dates)
        if rebate or (key := id(self)) not in writer.known:
            flags, key = [ONE], id(self)
            lows, highs = levels.during(writer.program.dates.searchsorted(dates)).tolist()
            for date, low, high in zip(dates, lows, highs, strict=True):
                x = writer.fixing(date)
                flags.append(flags[-1] * (x > low) * (x < high))
                if rebate:
                    writer.pay(date, rebate * (flags[-2] - flags[-1]))
            writer.known[key] = flags
        flags = writer.known[key]
        return lambda time: flags[bisect_right(dates, time)]

    def _running(self) -> Payoff | None:
        return running(self.payoff)

    def _pay_touch(self, program: Program, signal: Signal, alive: Node) -> None:
        """Enter in the ledger what a touch itself pays. By default it pays nothing."""

    def _build(self, program: Program, signals: Signals) -> Node:
        alive = self._alive(program, self._single(signals))
        self._pay_touch(program, signals[0], alive)
        program.features.append(Feature(alive, FLAG))
        in_force = 1 - alive if self._knocks_in else alive
        with program.ledger.gated(in_force):
            return build(self.payoff, program, signals) * in_force


@dataclass(frozen=True)
class KnockOut(_BarrierOption):
    """A payoff until the value touches a barrier, and then 0.

    Args:
        payoff: of the same value that is watched.
        dates: on which it is watched, shaped (n,). By default, at all times.
        during: (start, end), to watch at all times in that window alone. A value that is beyond a
            barrier when its watch begins touches it then.
        lower: a number, or a `Curve` for a barrier that steps.
        upper: the same. Give either, or both.
        rebate: what the touch pays, at once.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> payoff = ww.KnockOut(ww.Call(100), upper=130)
        >>> round(ww.price(stock, payoff, 1.0, tol=1e-3, rng=0).value, 2)
        3.33
    """

    _: KW_ONLY
    rebate: float = 0.0

    _knocks_in = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.store(self, rebate=checks.real("rebate", self.rebate))

    def _traits(self) -> Traits:
        traits = super()._traits()
        between = traits.knocks_between or self.dates is None
        traits = replace(traits, knocks=traits.knocks + (self.dates or ()), knocks_between=between)
        if not self.rebate:
            return traits
        return replace(traits, flows=True, nonnegative=traits.nonnegative and self.rebate > 0)

    def _running(self) -> Payoff | None:
        terms = {name: getattr(self, name) for name in ("dates", "during", "lower", "upper")}
        return checks.changed(KnockOut(running(self.payoff) or Cash(), lower=0), **terms)

    def _ends_by_itself(self) -> bool:
        return not self.rebate and super()._ends_by_itself()

    def _pay_touch(self, program: Program, signal: Signal, alive: Node) -> None:
        if not self.rebate:
            return
        ledger, before = program.ledger, program.previous(alive)
        touched = before - alive
        if self.dates is None and signal.vol is not None and ledger.rate is not ZERO:
            for x in self._watched(signal):
                assert x.vol is not None
                bridge = (program.previous(x.coordinate), x.end, x.vol)
                uniforms = map(program.uniform, Interest.UNIFORMS)
                step = Interest(self._levels(program, x))
                touched = touched + Node(step, *bridge, before, ledger.rate, *uniforms)
        discount = where(ledger.start <= TIME, ledger.gate * ledger.discount, 0)
        paid = program.state((1 - alive) * discount)
        update = program.previous(paid) + touched * discount
        program.update(paid, update, dates=self.dates, idles=True)
        program.features.append(Feature(paid, UNSEEN))
        ledger.enter(self.rebate * paid)
        ledger.rebates[alive] = self.rebate * ledger.weight if ledger.gate is ONE else None

    def _at_touches(self, earliest: float, decay: float) -> Payoff:
        traits = self._traits()
        changes = traits.dates or traits.knots or traits.windows or traits.flows
        if changes or traits.bridges > 1 or traits.averages or traits.nodes_only:
            return self
        return _StoppedAtTouch(self.payoff, earliest, decay, lower=self.lower, upper=self.upper)


@dataclass(frozen=True, repr=False)
class _StoppedAtTouch(KnockOut):
    """A knock-out whose holder may stop at any time, and so stops just before a touch.

    Nothing follows a knock-out, so the holder always takes what is left then. The first node after
    the touch pays that amount. The reward then has no discontinuity for a stopping rule to learn.
    """

    earliest: float
    decay: float

    def _edges(self, program: Program, signal: Signal) -> list[float]:
        return list(self._levels(program, signal).during(0).tolist())

    def _left(self, program: Program, signal: Signal, edge: float, inward: int) -> Node:
        """Return the lesser of the payoff's values at a barrier, now and one step ago.

        `edge` is the barrier's coordinate, and `inward` is 1 for a lower barrier and -1 for an
        upper one. A value below 0 counts as 0, since the holder need not stop.
        """
        inside = Signal(nodes.as_node(edge + inward * JUST_INSIDE * (1 + abs(edge))), signal.unit)
        now = build(self.payoff, program, (inside,))
        return maximum(minimum(now, program.previous(now)), 0)

    def _at_the_touch(self, program: Program, signal: Signal) -> Node:
        """Return what the holder takes if the last step touched a barrier.

        Where the touch may have been of either barrier, the lesser amount counts.
        """
        (low, high), x = self._edges(program, signal), signal.coordinate
        sides = [(edge, inward) for edge, inward in ((low, 1), (high, -1)) if math.isfinite(edge)]
        amounts = [self._left(program, signal, *side) for side in sides]
        if len(amounts) <= 1:
            return nodes.total(amounts)
        is_low = x < (low + high) / 2
        further, vol = where(is_low, high, low), ZERO if signal.vol is None else signal.vol
        clearance = (further - x) * (further - program.previous(x))
        clear = clearance > _OUT_OF_REACH * vol * vol * STEP_LENGTH
        return where(clear, where(is_low, *amounts), minimum(*amounts))

    def _build(self, program: Program, signals: Signals) -> Node:
        signal = self._single(signals)
        alive, (low, high) = self._alive(program, signal), self._edges(program, signal)
        program.features.append(Feature(alive, FLAG))
        late = nodes.exp(-self.decay * STEP_LENGTH) * (self.earliest < TIME)
        paid = program.last_step(self._at_the_touch(program, signal) * late)
        before = 1 - program.last_step(1 - program.previous(alive))
        # In this form the terms cancel at a barrier, which keeps a bound over a step tight.
        inside = Signal(nodes.clip(signal.coordinate, low, high), signal.unit)
        return alive * (build(self.payoff, program, (inside,)) - paid) + before * paid

    def __repr__(self) -> str:
        return repr(KnockOut(self.payoff, lower=self.lower, upper=self.upper))


class KnockIn(_BarrierOption):
    """0 until the value touches a barrier, and then a payoff.

    Args:
        payoff: of the same value that is watched.
        dates: on which it is watched, shaped (n,). By default, at all times.
        during: (start, end), to watch at all times in that window alone. A value that is beyond a
            barrier when its watch begins touches it then.
        lower: a number, or a `Curve` for a barrier that steps.
        upper: the same. Give either, or both.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> payoff = ww.KnockIn(ww.Call(100), upper=130)
        >>> round(ww.price(stock, payoff, 1.0, tol=1e-3, rng=0).value, 2)
        7.12
    """

    _knocks_in = True


@dataclass(frozen=True, repr=False)
class AtPeak(_BarrierOption):
    """A payoff for a holder who stops on touching a level at which the payoff is greatest.

    It is worth `peak` at the first node after that touch, and otherwise the inner payoff. If no
    rate is negative, nothing can beat stopping at the touch.
    """

    peak: float
    earliest: float

    def _build(self, program: Program, signals: Signals) -> Node:
        alive = self._alive(program, self._single(signals))
        program.features.append(Feature(alive, FLAG))
        touched = program.last_step((program.previous(alive) - alive) * (self.earliest < TIME))
        return where(touched, self.peak, build(self.payoff, program, signals))

    def __repr__(self) -> str:
        return repr(self.payoff)
