"""Payoffs that remember the path: running statistics and barriers."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar

from .._base import checks
from .._core import formulas, watchers
from .._core.lanes import TIME_ROW
from .._graph.program import FLAG, Feature, Phase, Program, Signal, held
from .base import Payoff, Reward, Signals, Traits


@dataclass(frozen=True)
class _Monitor(Payoff):
    payoff: Payoff
    _: KW_ONLY
    dates: Any = None

    def __post_init__(self) -> None:
        self._wrap(self.payoff)
        if self.dates is not None:
            checks.store(self, dates=checks.times("dates", self.dates))

    def _inner_traits(self) -> Traits:
        inner = self.payoff._traits()
        return replace(inner, dates=inner.dates + (self.dates or ()), remembers=True)

    def _statistic_traits(self) -> Traits:
        """What the inner payoff monitors is then a statistic, which has no bridge between nodes."""
        inner = self._inner_traits()
        return replace(
            inner,
            jumps=inner.jumps or bool(inner.barriers),
            cliffs=inner.cliffs + inner.barriers,
            barriers=(),
            bridges=0,
            lookback=False,
            nodes_only=inner.nodes_only or inner.bridges > 0,
        )


def _bridge_vol(program: Program, signal: Signal) -> int:
    """The row of the signal's volatility, or -1 if only its nodes are known."""
    if signal.vol is None:
        return -1
    program.extra_cost += 2 if program.on_grid else 15
    return signal.vol(program.watchers)


def average(program: Program, signal: Signal, dates: Any, geometric: bool) -> Signal:
    steps = program.watchers
    if not geometric:
        x, unit = signal.value(steps), None
    elif signal.unit is None:
        x, unit = steps.log(signal.level(steps)), 1.0
    else:
        x, unit = signal.level(steps), signal.unit
    total = program.state()
    if dates is None:
        exits = not program.on_grid and program.factors == 1 and (not geometric or signal.unit)
        vol = signal.vol(steps) if exits and signal.vol else -1
        exponential = not geometric and signal.unit is not None
        weight, now = TIME_ROW, program.state()
        flat_vol = program.constants.get(vol, 0.0)
        vol = -1 if vol in program.constants else vol
        steps.add(watchers.Integral(total, x, now, vol, flat_vol, exponential))
    else:
        fixings, now = program.fixings(dates), -1
        steps.add(watchers.DatedSum(total, x, fixings))
        weight = steps.formula(dates, lambda out: watchers.DatedSum(out, -1, fixings), kept=True)

    def mean(phase: Phase) -> int:
        current = now  # x itself is a step's row, which the first node does not have
        if dates is not None:
            current = signal.level(phase) if geometric else signal.value(phase)
            current = phase.log(current) if geometric and signal.unit is None else current
        return phase.formula(total, lambda out: formulas.Mean(out, total, weight, current))

    return Signal(mean, unit)


def extreme(program: Program, signal: Signal, dates: Any, sign: float) -> Signal:
    steps = program.watchers
    x, record = signal.level(steps), program.state()
    if dates is None:
        vol = _bridge_vol(program, signal)
        uniform = program.uniform(sign) if vol >= 0 else -1
        steps.add(watchers.Extreme(record, x, program.state(), vol, uniform, sign))
        return Signal(held(record), signal.unit)
    seen = program.state()
    steps.add(watchers.DatedExtreme(record, x, program.fixings(dates), seen, sign))

    def so_far(phase: Phase) -> int:  # a mean of one fixing, or else the current value
        now = signal.level(phase)
        return phase.formula(record, lambda out: formulas.Mean(out, record, seen, now))

    return Signal(so_far, signal.unit)


@dataclass(frozen=True)
class Average(_Monitor):
    """The payoff, applied to the running average: over time, or over the fixings on `dates`.

    Before the first fixing the average is the current value.
    """

    _: KW_ONLY
    geometric: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.store(self, geometric=checks.flag("geometric", self.geometric))

    def _traits(self) -> Traits:
        inner = self._statistic_traits()
        return replace(inner, averages=inner.averages or self.dates is None)

    def _build(self, program: Program, signals: Signals) -> Reward:
        mean = average(program, self._single(signals), self.dates, self.geometric)
        program.features.append(Feature(mean.level, 1.0))
        return self.payoff._build(program, (mean,))


class _Extreme(_Monitor):
    _sign: ClassVar[float]

    def _traits(self) -> Traits:
        inner = self._statistic_traits()
        if self.dates is not None:
            return inner
        return replace(inner, bridges=1, barriers=inner.cliffs, lookback=not inner.flat)

    def _build(self, program: Program, signals: Signals) -> Reward:
        signal = self._single(signals)
        record = extreme(program, signal, self.dates, self._sign)

        def gap(phase: Phase) -> int:
            return phase.weighted((1, -1), (record.level(phase), signal.level(phase)))

        def passed(cliff: float, phase: Phase) -> int:
            return phase.above(record.level(phase), float(record.level_of(cliff)))

        program.features.append(Feature(gap, 1.5))
        for cliff in self.payoff._traits().cliffs[:2]:  # which acts as a barrier
            program.features.append(Feature(partial(passed, cliff), FLAG))
        return self.payoff._build(program, (record,))


class Maximum(_Extreme):
    """The payoff, applied to the running maximum: over all time, or over `dates`.

    Before the first of the dates the maximum is the current value.
    """

    _sign = 1.0


class Minimum(_Extreme):
    """The payoff, applied to the running minimum: over all time, or over `dates`.

    Before the first of the dates the minimum is the current value.
    """

    _sign = -1.0


@dataclass(frozen=True)
class _Barrier(_Monitor):
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None

    _knocks_in: ClassVar[bool]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower is None and self.upper is None:
            raise ValueError(f"{type(self).__name__} needs a barrier: pass lower, upper or both.")
        for name in ("lower", "upper"):
            if getattr(self, name) is not None:
                checks.store(self, **{name: checks.real(name, getattr(self, name))})
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError(f"lower must be below upper, but got {self.lower} and {self.upper}.")

    def _traits(self) -> Traits:
        inner = self._inner_traits()
        if self.dates is not None:
            return replace(inner, jumps=True)
        barriers = inner.barriers + tuple(b for b in (self.lower, self.upper) if b is not None)
        nested = inner.bridges > 0  # then hits are sampled, to agree with the inner watcher
        return replace(
            inner, barriers=barriers, bridges=inner.bridges + 1, jumps=inner.jumps or nested
        )

    def _build(self, program: Program, signals: Signals) -> Reward:
        signal, steps = self._single(signals), program.watchers
        x, alive = signal.level(steps), program.state(1.0)
        low = -math.inf if self.lower is None else float(signal.level_of(self.lower))
        high = math.inf if self.upper is None else float(signal.level_of(self.upper))
        if self.dates is None:
            vol = _bridge_vol(program, signal)
            sampled = program.sampled and vol >= 0
            uniforms = (program.uniform(-1), program.uniform(1)) if sampled else None
            steps.add(watchers.Barrier(alive, x, program.state(), vol, uniforms, low, high))
            program.extra_cost += 60 if math.isfinite(high - low) and program.on_grid else 0
        else:
            steps.add(watchers.DatedBarrier(alive, x, program.fixings(self.dates), low, high))
        program.features.append(Feature(held(alive), FLAG))
        reward, phase = self.payoff._build(program, signals), program.readouts
        return reward.times(phase, phase.affine(-1, alive, 1) if self._knocks_in else alive)


class KnockOut(_Barrier):
    """The payoff until the value touches `lower` or `upper`, at any time or on `dates`; then 0."""

    _knocks_in = False


class KnockIn(_Barrier):
    """0 until the value touches `lower` or `upper`, at any time or on `dates`; then the payoff."""

    _knocks_in = True
