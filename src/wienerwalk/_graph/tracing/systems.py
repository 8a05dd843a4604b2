"""The user's functions of time and several components: traced if they can be, and else called."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.callables import SAME, call, is_function
from ..._base.checks import Floats
from ..._base.labelled_arrays import LabelledArray, in_order
from ..._base.labels import Labels
from ..._core import calls
from ..._core.lanes import Stage
from ..calls import PYTHON_COST
from ..graph import rebuilt
from ..nodes import Node, part
from ..operations import Operation, Step
from .formulas import agree, evaluated, flat_function, sample_points
from .traces import Mislabelled, counting
from .values import Value, as_values, value_of


class SystemFunction:
    """A function f(t, x) with `count` results, where x has a first axis of `size` components.

    It may be one function, or one number for all, or a sequence with either for each result.

    Attributes:
        numbers: each result, if all of them are numbers.
        labels: of the components, if they came in a pandas object.
        raised: what is added to each result's node.
    """

    def __init__(self, name: str, given: Any, size: int, count: int, labels: Labels = ()) -> None:
        self.name, self.given, self.size, self.count = name, given, size, count
        self.labels = labels
        self._flat: Any = None
        self._tried = False
        self.numbers: tuple[float, ...] | None = None
        self.raised = (0.0,) * count
        if not callable(given):
            entries = [given] * count if np.ndim(given) == 0 else list(given)
            if any(np.ndim(each) for each in entries if not is_function(each)):
                raise TypeError(self._no_matrix("is"))
            self._require_count(len(entries), "has")
            self.given = [each if callable(each) else checks.real(name, each) for each in entries]
            self.numbers = None if any(map(callable, entries)) else tuple(self.given)

    def __repr__(self) -> str:
        return str(self.given) if self._flat else repr(self.given)

    def _require_count(self, count: int, verb: str) -> None:
        if count != self.count:
            wanted = f"an entry for each of the {self.count} components"
            raise ValueError(
                f"{self.name} must have {wanted if self.count > 1 else 'one value'}, but {verb} "
                f"{count}. A function gets x[0], x[1] and so on, and returns a list."
            )

    def _no_matrix(self, verb: str) -> str:
        message = f"{self.name} must have one number for each component, but {verb} a matrix."
        if self.name != "vol":
            return message
        return (
            f"{message} Each component has one noise: give the length of each row as its vol, and "
            "pass the noises' correlation as correlation=."
        )

    def _results(self, t: Any, x: Any) -> list[Any]:
        if not callable(self.given):
            return [each(t, x) if callable(each) else each for each in self.given]
        found = in_order(self.given(t, x), self.labels)
        several = isinstance(found, list | tuple) or np.ndim(found) > np.ndim(t)
        several |= np.shape(t) != (self.count,) == getattr(found, "shape", ())
        return list(found) if several else [found]

    @property
    def needs_gil(self) -> bool:
        return self._flat is None

    def on(self, t: Node, x: Sequence[Node]) -> list[Node]:
        if self._flat is not None:
            results = rebuilt(self._flat, [t, *x])
        else:
            wide = Node(SystemCall(self), t, *x)
            results = [part(wide, k) for k in range(self.count)] if self.count > 1 else [wide]
        pairs = zip(results, self.raised, strict=True)
        return [node + amount if amount else node for node, amount in pairs]

    def on_arrays(self, t: Floats, x: Floats) -> Floats:
        """Return results shaped (count, n), from times (n,) and components (size, n)."""
        if self._flat is not None:
            return np.array(evaluated(self._flat, [t, *x]))

        def stacked(t: Floats, x: Floats) -> Any:
            results = self._results(t, x)
            if any(_is_a_row(each, len(t)) for each in results):
                raise ValueError(self._no_matrix("returned"))
            return np.broadcast_arrays(t, *results)[1:]

        found = call(self.name, stacked, t.copy(), x.copy())
        self._require_count(len(found), "returned")
        if found.shape[1:] != t.shape:
            raise ValueError(
                f"{self.name} must work elementwise: given components of shape {t.shape}, it "
                f"returned ones of shape {found.shape[1:]}."
            )
        return found

    def at(self, t: float, x: Sequence[float]) -> Floats:
        n = self.size + 2  # paths, so that no axis can pass for the components'
        found = self.on_arrays(np.full(n, t), np.tile(np.array(x)[:, None], n))[:, 0]
        if not np.isfinite(found).all():
            raise ValueError(f"{self.name} must be finite, but is {found} at t={t:g}, x={list(x)}.")
        return found

    def on_bytes(self, rows: bytes) -> bytes:
        t, *x = np.frombuffer(rows).reshape(1 + self.size, -1)
        found = self.on_arrays(t, np.array(x))
        if not self._tried and np.ptp(x, axis=1).any():
            self._tried = True
            self._refuse_mixing(t, np.array(x), found)
        return found.tobytes()

    def _refuse_mixing(self, t: Floats, x: Floats, found: Floats) -> None:
        for k in {*x.argmin(axis=1), *x.argmax(axis=1)}:
            alone = self.on_arrays(np.full(t.shape, t[k]), np.tile(x[:, k, None], len(t)))[:, 0]
            if (np.abs(alone - found[:, k]) > SAME * np.abs(found).max(axis=1)).any():
                raise ValueError(
                    f"{self.name} cannot be traced, so it gets many paths at once, along the last "
                    "axis of x, and it mixes them. Take sums and extremes along axis=0."
                )

    def traced(self, start: Sequence[float]) -> SystemFunction:
        """Return it as formulas if they agree with it on paths about `start`, and else as it is.

        Whatever goes wrong here, the function is then called on the paths' own values.
        """
        if self._flat is not None:
            return self
        t, *x = arguments = [Node(Operation()) for _ in range(1 + self.size)]
        try:
            with counting(self.labels), np.errstate(all="ignore"):
                row = as_values([Value(node, 0.0, asset=k) for k, node in enumerate(x)])
                results = [value_of(each).node for each in self._results(Value(t, 0.0), row)]
                flat = flat_function(results, arguments)
                formulas = checks.changed(self, _flat=flat, given=repr(self))
                if len(results) == self.count and self._agrees_with(formulas, start):
                    return formulas
        except Mislabelled:
            raise
        except Exception:
            pass
        return self

    def _agrees_with(self, formulas: SystemFunction, start: Sequence[float]) -> bool:
        times, multiples = sample_points(1.0, 1.0)
        points = np.array([(x0 or 1) * np.roll(multiples, 5 * k) for k, x0 in enumerate(start)])
        rows = LabelledArray.of(points.T.copy(), self.labels)
        expected = [self._results(*each) for each in zip(times, rows, strict=True)]
        return all(map(agree, formulas.on_arrays(times, points), np.array(expected, float).T))


def _is_a_row(result: Any, n_paths: int) -> bool:
    """Return whether it has several values for a path, and so is a row of a matrix."""
    if not isinstance(result, list | tuple) and not np.ndim(result):
        return False
    return len(result) not in (1, n_paths) or bool(np.ndim(result[0]))


@dataclass(frozen=True)
class SystemCall(Operation):
    """A system's function that the graph cannot see into. The inputs are t and each component."""

    function: SystemFunction

    @property
    def width(self) -> int:
        return self.function.count

    @property
    def cost(self) -> float:
        return PYTHON_COST * self.width

    def stage(self, out: int, rows: list[int]) -> Stage:
        return calls.System(out, self.function, rows)

    def twin(self, step: Step, *inputs: Any) -> Any:
        t, *x = np.broadcast_arrays(*map(np.atleast_1d, inputs))
        found = self.function.on_arrays(t, np.array(x))
        return found if self.width > 1 else found[0]
