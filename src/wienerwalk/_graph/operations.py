"""What a node can do: the interface of an operation, the leaves, and the pointwise formulas.

Costs are rough nanoseconds for one path on one thread. They size samples and chunks, and so must
not depend on the machine.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._base.checks import Counts, Floats
from .._core import formulas
from .._core.lanes import Stage

PASS_COST = 0.15  # the cost of one simple loop over a row


@dataclass(frozen=True)
class Step:
    """One step of a batch of paths, as the clock drew it. Arrays have an entry for each path.

    Attributes:
        time: when the step ends.
        length: ΔT, which is 0 for a path that has ended.
        interval: the index of the first date at or after `time`.
        arrived: 1 if `time` is that date, and else 0.
        increments: ΔB, with a row for each factor.
        uniforms: the uniform draws, keyed by their `Uniform.side`.
        mesh: the band that factor 0 kept to. It is infinite on a grid, and 0 for straight lines.
        first: whether this is the first step from the valuation time.
        opening: whether it is a hedge's short first step, which is off the clock.
    """

    time: Floats
    length: Floats
    interval: Counts
    arrived: Floats
    increments: Floats
    uniforms: dict[float, Floats]
    mesh: float
    first: bool = False
    opening: bool = False


class Operation:
    """What a node computes, written twice: as an engine `stage`, and as its `twin` in NumPy.

    It reads its node's inputs, and writes `width` consecutive rows. It touches nothing else, except
    the clock's rows. Two operations that compare equal must compute the same thing.
    """

    in_step: ClassVar[bool] = False  # whether it has a value only while a step is being taken

    @property
    def width(self) -> int:
        return 1

    @property
    def cost(self) -> float:
        return PASS_COST

    def stage(self, out: int, rows: list[int]) -> Stage:
        """Return the stage that writes from the row `out` on, given the row of each input."""
        raise NotImplementedError

    def twin(self, step: Step, *inputs: Any) -> Any:
        """Return the result in NumPy. Paths run along its last axis and those of the inputs."""
        raise NotImplementedError


class Fused(Operation):
    """A hand-tuned update of a state over one step.

    It also reads the rows that it writes, so its twin's first input is the state before the step. A
    step of length 0 must leave those rows as they are.
    """

    @property
    def spares(self) -> int:
        """The number of scratch rows, after its own, that it may overwrite."""
        return 0

    def reads_on(self, source: int) -> bytes | None:
        """Return a flag for each date on which it reads this input, or None for all its dates."""
        return None


@dataclass(unsafe_hash=True)  # it never changes, but a frozen one would take twice as long to make
class Constant(Operation):
    value: float

    def twin(self, step: Step, *inputs: Any) -> Any:
        return np.float64(self.value)


@dataclass(frozen=True, eq=False)
class Schedule(Operation):
    """A parameter with one value for each interval between dates."""

    values: Floats

    def twin(self, step: Step, *inputs: Any) -> Any:
        return self.values[step.interval]


class Time(Operation):
    def twin(self, step: Step, *inputs: Any) -> Any:
        return step.time


class Likelihood(Operation):
    """The likelihood ratio of a whole path under importance sampling."""

    def twin(self, step: Step, *inputs: Any) -> Any:
        return np.float64(1)


class Length(Operation):
    """The step's length, ΔT."""

    in_step = True

    def twin(self, step: Step, *inputs: Any) -> Any:
        return step.length


class Arrived(Operation):
    """A flag that is 1 if the step ends on a date, and else 0."""

    in_step = True

    def twin(self, step: Step, *inputs: Any) -> Any:
        return step.arrived


@dataclass(frozen=True)
class Increment(Operation):
    """The increment ΔB of one Brownian factor."""

    factor: int
    in_step = True

    def twin(self, step: Step, *inputs: Any) -> Any:
        return step.increments[self.factor]


class Reading(Increment):
    """An asset's coordinate on a path that is given by its values. It takes the place of ΔB."""


@dataclass(frozen=True)
class Uniform(Operation):
    """One of a step's uniform draws.

    Those of `side` 1 and -1 set the step's highest and lowest points, and everything that watches
    that side shares them. Those from 2 to 4 choose a point on the step's bridge.
    """

    side: float
    in_step = True

    def twin(self, step: Step, *inputs: Any) -> Any:
        return step.uniforms[self.side]


@dataclass(frozen=True, eq=False)
class State(Operation):
    """Rows that carry over from one time to the next, as the graph's recurrences specify."""

    width: int = 1


@dataclass(frozen=True)
class Previous(Operation):
    """One row of the node `state`, as it was before this step."""

    state: Any
    row: int = 0
    in_step = True


@dataclass(frozen=True)
class Part(Operation):
    """One row of an input that has several."""

    row: int

    def twin(self, step: Step, *inputs: Any) -> Any:
        return np.atleast_2d(inputs[0])[self.row]


class Pointwise(Operation):
    """The NumPy function of this name, with 1 for true and 0 for false."""

    cost: float = PASS_COST

    def __init__(self, name: str, cost: float = PASS_COST) -> None:
        self.name, self.cost = name, cost
        self._function: Callable[..., Any] = getattr(np, name.removeprefix("libm_"))

    def twin(self, step: Step | None, *inputs: Any) -> Any:
        return self._function(*inputs).astype(np.float64, copy=False)

    def __reduce__(self) -> str:
        return self.name.upper()  # each is one object, which the passes know by its identity


ADD, MULTIPLY, DIVIDE = Pointwise("add"), Pointwise("multiply"), Pointwise("divide", 0.5)
MAXIMUM, MINIMUM, ABSOLUTE = Pointwise("maximum"), Pointwise("minimum"), Pointwise("absolute")
LESS, LESS_EQUAL, EQUAL = Pointwise("less"), Pointwise("less_equal"), Pointwise("equal")
WHERE, FLOOR, SQRT = Pointwise("where"), Pointwise("floor"), Pointwise("sqrt", 0.5)
EXP, LOG, POWER = Pointwise("exp", 1), Pointwise("log", 1.5), Pointwise("power", 3)
SIN, COS, TANH = Pointwise("sin", 1.5), Pointwise("cos", 1.5), Pointwise("tanh", 1.5)

# The C library's versions of those that are not exactly rounded. They are several times slower, but
# give 2 ** 3 as 8, and exp(r) as Python does.
_INEXACT = (EXP, LOG, POWER, SIN, COS, TANH)
_FROM_C = [Pointwise(f"libm_{op.name}", 6 * op.cost) for op in _INEXACT]
LIBM_EXP, LIBM_LOG, LIBM_POWER, LIBM_SIN, LIBM_COS, LIBM_TANH = _FROM_C
LIBM: dict[Operation, Operation] = dict(zip(_INEXACT, _FROM_C, strict=True))
FROM_LIBM = {libm_op: op for op, libm_op in LIBM.items()}
JUMPING = frozenset({LESS, LESS_EQUAL, EQUAL, FLOOR})  # the discontinuous operations
COMMUTATIVE = frozenset({ADD, MULTIPLY, MAXIMUM, MINIMUM, EQUAL})


@dataclass(frozen=True, eq=False)
class Interpolate(Operation):
    """Linear interpolation in a table, as `numpy.interp` does it."""

    points: Floats
    values: Floats
    left: float
    right: float
    cost = 8.0

    def stage(self, out: int, rows: list[int]) -> Stage:
        return formulas.Interpolate(out, rows[0], self.points, self.values, self.left, self.right)

    def twin(self, step: Step, *inputs: Any) -> Any:
        return np.interp(inputs[0], self.points, self.values, self.left, self.right)


@dataclass(frozen=True)
class SmoothStep(Operation):
    """A smooth stand-in for the flag x > 0, which differs from it within `reach` of 0.

    It is the integral of the kernel (15/32)(3 - 10u² + 7u⁴) in u = x / reach, or with `slope` its
    derivative in x. That kernel's second moment is 0, so under a smooth density the step's mean
    differs from the flag's by the fourth power of the reach.
    """

    reach: float
    slope: bool = False
    cost = 0.4

    def stage(self, out: int, rows: list[int]) -> Stage:
        return formulas.Primitive("smooth_step", out, rows, 1 / self.reach, float(self.slope))

    def twin(self, step: Step, *inputs: Any) -> Any:
        u = np.clip(inputs[0] / self.reach, -1, 1)
        if self.slope:
            return (45 - 150 * u**2 + 105 * u**4) / 32 / self.reach
        return 1 / 2 + u * (45 - 50 * u**2 + 21 * u**4) / 32


@dataclass(frozen=True)
class FirstStep(Fused):
    """An update that keeps the value which its input had in the first step."""

    cost = 0.0

    def stage(self, out: int, rows: list[int]) -> Stage:
        return formulas.FirstStep(out, rows[0])

    def twin(self, step: Step, before: Any, value: Any) -> Any:
        return value if step.first else before
