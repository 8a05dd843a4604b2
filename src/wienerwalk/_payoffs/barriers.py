"""Payoffs that a touch switches off or on."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

from .._base import checks
from .._graph import watchers
from .._graph.nodes import Node
from .._graph.program import FLAG, Feature, Program, Signal
from .base import Signals, build
from .running import Monitor
from .traits import Traits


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

    def _alive(self, program: Program, signal: Signal) -> Node:
        """Whether no barrier has been touched, or else the chance of that given the nodes."""
        low = -math.inf if self.lower is None else float(signal.coordinate_of(self.lower))
        high = math.inf if self.upper is None else float(signal.coordinate_of(self.upper))
        x = signal.coordinate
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


class KnockIn(_Barrier):
    """0 until the value touches `lower` or `upper`, at any time or on `dates`; then the payoff."""

    _knocks_in = True
