"""Lays out the rows and stages that a model and a payoff need, to make one engine `Machine`.

A *row* is the index of a quantity in a block of paths. Nothing is computed here: each method adds
a stage that will compute it, and returns the row where it will be.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from numpy.typing import ArrayLike

from .._base.callables import PointFunction
from .._base.checks import Floats, Marks, Rows
from .._base.clocks import Clock, snap
from .._core import formulas
from .._core.engine import Machine
from .._core.lanes import INCREMENT_ROWS, TIME_ROW, Stage


def indices(rows: ArrayLike) -> Rows:
    return np.array(rows, dtype=np.intc)


class Phase:
    """A list of stages that run together. Asking twice for the same formula adds it once."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.stages: list[Stage] = []
        self._known: dict[Hashable, int] = {}

    def add(self, stage: Stage) -> None:
        self.stages.append(stage)

    def formula(self, key: Hashable, make: Callable[[int], Stage], *, kept: bool = False) -> int:
        if key not in self._known:
            self._known[key] = out = self.program.state() if kept else self.program.rows()
            self.add(make(out))
        return self._known[key]

    def _operate(self, name: str, x: int, y: int = 0, a: float = 1, b: float = 0) -> int:
        arguments = (name, x, y, a, b)
        return self.formula(arguments, lambda out: formulas.Operation(out, *arguments))

    def affine(self, a: float, x: int, b: float = 0) -> int:
        return x if (a, b) == (1, 0) else self._operate("affine", x, a=a, b=b)

    def ramp(self, a: float, x: int, b: float = 0) -> int:
        """max(a x + b, 0)."""
        return self._operate("ramp", x, a=a, b=b)

    def multiply(self, x: int, y: int, a: float = 1) -> int:
        return self._operate("multiply", x, y, a)

    def exp(self, x: int, a: float = 1, b: float = 1) -> int:
        """b exp(a x)."""
        return self._operate("exp", x, a=a, b=b)

    def log(self, x: int) -> int:
        return self._operate("log", x)

    def sqrt(self, x: int) -> int:
        return self._operate("sqrt", x)

    def above(self, x: int, threshold: float) -> int:
        return self._operate("above", x, b=threshold)

    def extreme(self, sign: float, rows: Sequence[int]) -> int:
        name = "maximum" if sign > 0 else "minimum"
        return reduce(lambda x, y: self._operate(name, x, y), rows)

    def weighted(self, weights: ArrayLike, rows: Sequence[int]) -> int:
        """The sum of the rows, each times its weight."""
        terms = [(float(w), x) for w, x in zip(np.asarray(weights), rows, strict=True) if w]
        weight, total = terms[0] if terms else (0.0, rows[0])
        for other_weight, other in terms[1:]:
            weight, total = 1.0, self._operate("combine", total, other, weight, other_weight)
        return self.affine(weight, total)

    def gather(self, rows: Sequence[int], shifts: Sequence[float]) -> int:
        """The first of consecutive new rows that hold these, each plus its shift."""
        first = self.program.rows(len(rows))
        for k, (x, shift) in enumerate(zip(rows, shifts, strict=True)):
            self.add(formulas.Operation(first + k, "affine", x, 0, 1, shift))
        return first

    def piecewise(self, offsets: Floats, slopes: Floats | None = None) -> int:
        """offsets[i] + slopes[i] t, in the i-th interval between dates."""
        rates = np.zeros(len(offsets)) if slopes is None else slopes
        key = (offsets.tobytes(), rates.tobytes())
        return self.formula(key, lambda out: formulas.Piecewise(out, offsets, rates))

    def function(self, function: PointFunction, x: int) -> int:
        out = self.program.rows()
        self.add(self.program.caller(out, function, TIME_ROW, x))
        return out


Lazy = Callable[[Phase], int]
"""A quantity that is computed only in the phases that ask for it."""


def held(row: int) -> Lazy:
    """A quantity that its own stage keeps up to date."""
    return lambda phase: row


@dataclass(frozen=True)
class Signal:
    """What a payoff is applied to: an asset's value, or a statistic of it.

    The value is the `level` itself, or `unit` times its exponential. If the level is a Brownian
    bridge between nodes, driven by factor 0, `vol` is its volatility over the last step.
    """

    level: Lazy
    unit: float | None = None
    vol: Lazy | None = None

    def value(self, phase: Phase) -> int:
        level = self.level(phase)
        return level if self.unit is None else phase.exp(level, b=self.unit)

    def level_of(self, value: ArrayLike) -> Floats:
        values = np.asarray(value, dtype=np.float64)
        if self.unit is None:
            return values
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(np.log(np.maximum(values, 0) / self.unit))


FLAG = 1e3
"""The priority of a feature that takes few values: cells separate them first."""


@dataclass(frozen=True)
class Feature:
    """A regression variable. Cells are cut finer along those of higher `priority`."""

    row: Lazy
    priority: float


class Program:
    """The stages for one clock, valued at time `start`.

    With `sampled`, a barrier is hit or not. Otherwise a path carries its chance of survival.
    """

    def __init__(self, clock: Clock, start: float, factors: int, *, sampled: bool) -> None:
        self.clock, self.start, self.factors, self.sampled = clock, start, factors, sampled
        self.dates = clock._nodes
        self.dynamics, self.watchers, self.readouts = Phase(self), Phase(self), Phase(self)
        self.n_rows = INCREMENT_ROWS
        self.initial = {TIME_ROW: 0.0}
        self.constants: dict[int, float] = {}
        self.increments = list(range(first := self.rows(factors), first + factors))
        self.brownian = [self.state() for _ in range(factors)]
        self.first_increments = list(range(first := self.rows(factors), first + factors))
        self.features: list[Feature] = []
        self.ranking = 0.0  # 1 if the payoff looks at the best asset, -1 at the worst
        self.needs_gil = False
        self.extra_cost = 0.0  # per node, beyond what the number of rows suggests

    def rows(self, count: int = 1) -> int:
        self.n_rows += count
        return self.n_rows - count

    def state(self, value: float = 0.0, count: int = 1) -> int:
        """Rows that carry over from node to node."""
        first = self.rows(count)
        self.initial.update(dict.fromkeys(range(first, first + count), value))
        return first

    def constant(self, value: float) -> int:
        known = next((row for row, held in self.constants.items() if held == value), None)
        row = self.state(value) if known is None else known
        self.constants[row] = value
        return row

    @property
    def on_grid(self) -> bool:
        return self.clock.mesh == math.inf

    @cached_property
    def midpoints(self) -> Floats:
        return (self.dates + np.concatenate(([0], self.dates[:-1]))) / 2

    def fixings(self, dates: Sequence[float]) -> Marks:
        """A flag for time 0, and one for each date."""
        nodes = np.append(0, self.dates)
        return np.isin(nodes, snap(dates, nodes, self.clock.horizon)).astype(np.uint8)

    def uniform(self, side: float) -> int:
        """The uniforms behind each step's overshoot on one side, which all watchers share."""
        return self.watchers.formula(("uniform", side), formulas.Uniform)

    def caller(self, out: int, function: PointFunction, t: int, x: int) -> Stage:
        if function.constant is not None:
            return formulas.Operation(out, "affine", t, 0, 0, function.constant)
        self.needs_gil |= function.needs_gil
        self.extra_cost += 40 if function.needs_gil else 8
        return formulas.Function(out, function, t, x)

    def machine(self) -> Machine:
        phases = (self.dynamics.stages, self.watchers.stages, self.readouts.stages)
        return Machine(*phases, indices(list(self.initial)), self.n_rows, self.factors)
