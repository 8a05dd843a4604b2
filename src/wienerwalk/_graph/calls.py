"""Operations that run or guard the user's own functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._base.callables import PointFunction
from .._core import calls
from .._core.lanes import Stage
from .operations import Operation, Step

# Costs are rough nanoseconds for each value, with the call's overhead shared by a block.
PYTHON_COST = 40.0  # for a function that needs the GIL
_COMPILED_COST = 8.0  # for a compiled function, which does not


@dataclass(frozen=True)
class Call(Operation):
    """A call to a function f(t, x) that could not be traced into nodes."""

    function: PointFunction

    @property
    def cost(self) -> float:
        return PYTHON_COST if self.function.needs_gil else _COMPILED_COST

    def stage(self, out: int, rows: list[int]) -> Stage:
        return calls.Function(out, self.function, *rows)

    def twin(self, step: Step, *inputs: Any) -> Any:
        return self.function.on_arrays(*np.broadcast_arrays(*map(np.atleast_1d, inputs)))


class Culprit(Protocol):
    """Anything that can supply the error for a result that is not finite."""

    def not_finite(self, t: float, x: float, result: float) -> ValueError: ...


@dataclass(frozen=True)
class OwnMessage:
    """A stand-in for a function, which gives `Finite` a fixed error message."""

    message: str

    def not_finite(self, t: float, x: float, result: float) -> ValueError:
        return ValueError(self.message)


@dataclass(frozen=True)
class Finite(Operation):
    """A guard that passes on a function's result, and raises an error if it is not finite.

    The inputs are the result, t and x. The last two serve only the error message.
    """

    function: Culprit

    def stage(self, out: int, rows: list[int]) -> Stage:
        return calls.Finite(out, self.function, *rows)

    def twin(self, step: Step, *inputs: Any) -> Any:
        result, t, x = np.broadcast_arrays(*map(np.atleast_1d, inputs))
        for k in np.flatnonzero(~np.isfinite(result))[:1]:
            raise self.function.not_finite(t[k], x[k], result[k])
        return result


@dataclass(frozen=True, eq=False)
class PathFunction(Operation):
    """A function f(times, values) of whole paths. It runs on recordings, outside the engine."""

    function: Callable[..., Any]
