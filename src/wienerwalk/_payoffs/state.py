"""Payoffs of the current value, and the user's own."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from .._base import checks
from .._base.callables import PointFunction
from .._base.path_functions import OnDates
from .._graph.nodes import TIME, Node, maximum
from .._graph.program import Program
from .base import Payoff, Signals, check_level
from .setting import Setting
from .traits import Traits


@dataclass(frozen=True)
class _Struck(Payoff):
    strike: float

    def __post_init__(self) -> None:
        example = f"ww.{type(self).__name__}(k)"
        checks.store(self, strike=check_level("strike", self.strike, example))

    def _formula(self, x: Node) -> Node:
        raise NotImplementedError

    def _traits(self) -> Traits:
        return Traits(nonnegative=True)

    def _build(self, program: Program, signals: Signals) -> Node:
        return self._formula(self._single(signals).value)


class Call(_Struck):
    """max(x - strike, 0)."""

    def _formula(self, x: Node) -> Node:
        return maximum(x - self.strike, 0)


class Put(_Struck):
    """max(strike - x, 0)."""

    def _formula(self, x: Node) -> Node:
        return maximum(self.strike - x, 0)


class _Digital(_Struck):
    def _traits(self) -> Traits:
        return Traits(jumps=True, cliffs=(self.strike,), flat=True, nonnegative=True)


class DigitalCall(_Digital):
    """1 if x > strike."""

    def _formula(self, x: Node) -> Node:
        return x > self.strike


class DigitalPut(_Digital):
    """1 if x ≤ strike."""

    def _formula(self, x: Node) -> Node:
        return x <= self.strike


@dataclass(frozen=True)
class Identity(Payoff):
    """x itself."""

    def _traits(self) -> Traits:
        return Traits()

    def _build(self, program: Program, signals: Signals) -> Node:
        return self._single(signals).value


@dataclass(frozen=True)
class StatePayoff(Payoff):
    """f(t, x), elementwise.

    `f` is a NumPy callable, or a Numba `cfunc`, ctypes pointer or `scipy.LowLevelCallable` with
    the signature `double (double, double)`. Ordinary NumPy formulas are traced, and then run on all
    threads, as compiled ones do.
    """

    f: Any

    def __post_init__(self) -> None:
        self._function()

    def _function(self) -> PointFunction:
        return PointFunction("StatePayoff's f", self.f)

    def _traits(self) -> Traits:
        return Traits(jumps=True)

    def _build(self, program: Program, signals: Signals) -> Node:
        return program.function(self._function(), TIME, self._single(signals).value)

    def _prepared(self, setting: Setting) -> Payoff:
        return checks.changed(self, f=setting.trace(self.f))


@dataclass(frozen=True)
class PathPayoff(Payoff):
    """f(times, values), on a batch of whole paths.

    Both arguments are shaped (n_paths, n_nodes), and `values` has a last axis for several assets.
    Rows start at time 0, history included, and are padded by repeating their last node. `f` returns
    one number per path, or one per node. Stopping needs one per node, using only the path so far.

    With `dates`, the nodes are time 0 and those dates alone, whatever the clock. Between them the
    payoff keeps its last value.
    """

    f: Callable[..., Any]
    _: KW_ONLY
    dates: Any = None

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(
                f"PathPayoff takes a function f(times, values), not {checks.brief(self.f)}."
            )
        if self.dates is not None:
            checks.store(self, dates=checks.times("dates", self.dates))

    def _traits(self) -> Traits:
        return Traits(self.dates or (), whole_paths=True, jumps=True, nodes_only=self.dates is None)

    def _build(self, program: Program, signals: Signals) -> Node:
        function = self.f
        if self.dates is not None:
            function = OnDates(function, program.dates[program.fixings(self.dates)[1:]])
        return program.path_function(function, *(signal.value for signal in signals))
