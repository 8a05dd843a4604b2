"""Payoffs of the current value, and the user's own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._base import checks
from .._base.callables import PointFunction
from .._graph.program import Phase, Program
from .base import Leaf, Payoff, Reward, Signals, Traits


@dataclass(frozen=True)
class _Struck(Payoff):
    strike: float

    def __post_init__(self) -> None:
        checks.store(self, strike=checks.real("strike", self.strike))

    def _formula(self, phase: Phase, value: int) -> int:
        raise NotImplementedError

    def _traits(self) -> Traits:
        return Traits(nonnegative=True)

    def _build(self, program: Program, signals: Signals) -> Reward:
        phase = program.readouts
        return Reward(self._formula(phase, self._single(signals).value(phase)))


class Call(_Struck):
    """max(x - strike, 0)."""

    def _formula(self, phase: Phase, value: int) -> int:
        return phase.ramp(1, value, -self.strike)


class Put(_Struck):
    """max(strike - x, 0)."""

    def _formula(self, phase: Phase, value: int) -> int:
        return phase.ramp(-1, value, self.strike)


class _Digital(_Struck):
    def _traits(self) -> Traits:
        return Traits(jumps=True, cliffs=(self.strike,), flat=True, nonnegative=True)


class DigitalCall(_Digital):
    """1 if x > strike."""

    def _formula(self, phase: Phase, value: int) -> int:
        return phase.above(value, self.strike)


class DigitalPut(_Digital):
    """1 if x ≤ strike."""

    def _formula(self, phase: Phase, value: int) -> int:
        return phase.affine(-1, phase.above(value, self.strike), 1)


@dataclass(frozen=True)
class Cash(Payoff):
    """A fixed amount."""

    amount: float = 1.0

    def __post_init__(self) -> None:
        checks.store(self, amount=checks.real("amount", self.amount))

    def _traits(self) -> Traits:
        return Traits(flat=True, nonnegative=self.amount >= 0)

    def _build(self, program: Program, signals: Signals) -> Reward:
        return Reward(program.state(self.amount))


@dataclass(frozen=True)
class Identity(Payoff):
    """x itself."""

    def _traits(self) -> Traits:
        return Traits()

    def _build(self, program: Program, signals: Signals) -> Reward:
        return Reward(self._single(signals).value(program.readouts))


@dataclass(frozen=True)
class StatePayoff(Payoff):
    """f(t, x), elementwise.

    `f` is a NumPy callable, or a Numba `cfunc`, ctypes pointer or `scipy.LowLevelCallable` with
    the signature `double (double, double)`, which runs on all threads.
    """

    f: Any

    def __post_init__(self) -> None:
        self._function()

    def _function(self) -> PointFunction:
        return PointFunction("StatePayoff's f", self.f)

    def _traits(self) -> Traits:
        return Traits(jumps=True)

    def _build(self, program: Program, signals: Signals) -> Reward:
        phase = program.readouts
        return Reward(phase.function(self._function(), self._single(signals).value(phase)))


@dataclass(frozen=True)
class PathPayoff(Payoff):
    """f(times, values), on a batch of whole paths.

    Both arguments are shaped (n_paths, n_nodes), and `values` has a last axis for several assets.
    Rows start at time 0, history included, and are padded by repeating their last node. `f` returns
    one number per path, or one per node. Stopping needs one per node, using only the path so far.
    """

    f: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(
                f"PathPayoff takes a function f(times, values), not {checks.brief(self.f)}."
            )

    def _traits(self) -> Traits:
        return Traits(jumps=True, nodes_only=True, remembers=True)

    def _build(self, program: Program, signals: Signals) -> Reward:
        values = tuple(signal.value(program.readouts) for signal in signals)
        return Reward(program.state(), (Leaf(self.f, values, program.state(1.0)),))
