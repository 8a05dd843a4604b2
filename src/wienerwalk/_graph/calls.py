"""Operations that run or guard the user's own functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._base.callables import PointFunction
from .._core import calls
from .._core.lanes import Stage
from .operations import Operation, Step

# Rough nanoseconds for each value, with the call's own cost shared by a block.
PYTHON_COST, _COMPILED_COST = 40.0, 8.0


@dataclass(frozen=True)
class Call(Operation):
    """f(t, x), for a function that the graph cannot see into."""

    function: PointFunction

    @property
    def cost(self) -> float:
        return PYTHON_COST if self.function.needs_gil else _COMPILED_COST

    def stage(self, out: int, rows: list[int]) -> Stage:
        return calls.Function(out, self.function, *rows)

    def twin(self, step: Step, *inputs: Any) -> Any:
        return self.function.on_arrays(*np.broadcast_arrays(*map(np.atleast_1d, inputs)))


class Culprit(Protocol):
    def not_finite(self, t: float, x: float, result: float) -> ValueError: ...


@dataclass(frozen=True)
class OwnMessage:
    """Stands in for a function, to give `Finite` a message of its own."""

    message: str

    def not_finite(self, t: float, x: float, result: float) -> ValueError:
        return ValueError(self.message)


@dataclass(frozen=True)
class Finite(Operation):
    """Its first input, the function's result at the other two. It must be finite."""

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
    """f(times, values) of its inputs' whole paths. It runs on recordings, outside the engine."""

    function: Callable[..., Any]
