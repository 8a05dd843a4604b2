"""Payoffs that a touch switches off or on."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

from .._base import checks
from .._graph import watchers
from .._graph.nodes import (
    STEP_LENGTH,
    TIME,
    ZERO,
    Node,
    as_node,
    exp,
    maximum,
    minimum,
    total,
    where,
)
from .._graph.program import FLAG, Feature, Program, Signal
from .base import Payoff, Signals, build, traits_of
from .running import Monitor
from .traits import Traits

JUST_INSIDE = 1e-12  # of a coordinate, so that a jump at the barrier itself counts for nothing
_CLEAR = 12.0  # a bridge reaches a level with a chance of exp(-2 d₀ d₁ / variance), here 4e-11


@dataclass(frozen=True)
class _Barrier(Monitor):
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

    def _edges(self, signal: Signal) -> tuple[float, float]:
        low = -math.inf if self.lower is None else float(signal.coordinate_of(self.lower))
        return low, math.inf if self.upper is None else float(signal.coordinate_of(self.upper))

    def _alive(self, program: Program, signal: Signal) -> Node:
        """Whether no barrier has been touched, or else the chance of that given the nodes."""
        (low, high), x = self._edges(signal), signal.coordinate
        inside = (x > low) * (x < high)
        alive = program.state(inside if self._watches_start(program) else 1)
        if self.dates is not None or signal.vol is None:
            still = program.previous(alive) * inside
            program.update(alive, still, dates=self.dates, idles=self.dates is None)
            return alive
        uniforms = [program.uniform(-1), program.uniform(1)] if program.sampled else []
        step = watchers.Barrier(low, high, program.on_grid)
        return program.fuse(alive, step, program.previous(x), x, signal.vol, *uniforms)

    def _build(self, program: Program, signals: Signals) -> Node:
        alive = self._alive(program, self._single(signals))
        program.features.append(Feature(alive, FLAG))
        return build(self.payoff, program, signals) * (1 - alive if self._knocks_in else alive)


class KnockOut(_Barrier):
    """The payoff until the value touches `lower` or `upper`, at any time or on `dates`; then 0."""

    _knocks_in = False

    def _at_touches(self, earliest: float, decay: float) -> Payoff:
        inner = traits_of(self.payoff)
        if self.dates or inner.dates or inner.bridges or inner.averages or inner.nodes_only:
            return self
        return _StoppedAtTouch(self.payoff, earliest, decay, lower=self.lower, upper=self.upper)


@dataclass(frozen=True, repr=False)
class _StoppedAtTouch(KnockOut):
    """Nothing follows a knock-out, so its holder always takes what is left just before the touch.

    The first node after the touch pays that. The reward then has no cliff for a rule to learn.
    """

    earliest: float
    decay: float

    def _left(self, program: Program, signal: Signal, edge: float, inward: int) -> Node:
        """The least that the payoff was worth at a barrier's coordinate, during the last step."""
        inside = Signal(as_node(edge + inward * JUST_INSIDE * (1 + abs(edge))), signal.unit)
        now = build(self.payoff, program, (inside,))
        return maximum(minimum(now, program.previous(now)), 0)

    def _at_the_touch(self, program: Program, signal: Signal) -> Node:
        """If the last step had one. Where it may have been of either barrier, the lesser counts."""
        (low, high), x = self._edges(signal), signal.coordinate
        sides = [(edge, inward) for edge, inward in ((low, 1), (high, -1)) if math.isfinite(edge)]
        amounts = [self._left(program, signal, *side) for side in sides]
        if len(amounts) <= 1:
            return total(amounts)
        is_low = x < (low + high) / 2
        further, vol = where(is_low, high, low), ZERO if signal.vol is None else signal.vol
        clear = (further - x) * (further - program.previous(x)) > _CLEAR * vol * vol * STEP_LENGTH
        return where(clear, where(is_low, *amounts), minimum(*amounts))

    def _build(self, program: Program, signals: Signals) -> Node:
        signal = self._single(signals)
        alive, (low, high) = self._alive(program, signal), self._edges(signal)
        program.features.append(Feature(alive, FLAG))
        late = exp(-self.decay * STEP_LENGTH) * (self.earliest < TIME)
        paid = program.last_step(self._at_the_touch(program, signal) * late)
        before = 1 - program.last_step(1 - program.previous(alive))
        # In this form the terms cancel at a barrier, which keeps a bound over a step tight.
        inside = Signal(minimum(maximum(signal.coordinate, low), high), signal.unit)
        return alive * (build(self.payoff, program, (inside,)) - paid) + before * paid

    def __repr__(self) -> str:
        return repr(KnockOut(self.payoff, lower=self.lower, upper=self.upper))


class KnockIn(_Barrier):
    """0 until the value touches `lower` or `upper`, at any time or on `dates`; then the payoff."""

    _knocks_in = True


@dataclass(frozen=True, repr=False)
class AtPeak(_Barrier):
    """The payoff, or its `peak` at the first node after a touch of a level where it is that much.

    If no rate is negative, nothing can beat stopping at that touch.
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
