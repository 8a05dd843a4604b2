"""Payoffs of the current value, and payoffs that wrap a function of the user's."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from .._base import checks
from .._base.callables import PointFunction
from .._base.dates import check_times, refuse_dates
from .._base.path_functions import OnDates
from .._base.timelines import Timeline
from .._graph.nodes import TIME, Node, maximum
from .._graph.program import Program
from .base import Payoff, Signals, check_level
from .setting import Setting
from .traits import Traits


@dataclass(frozen=True)
class _Struck(Payoff):
    """The base of payoffs that are a formula in the current value and a strike."""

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
    """Pays max(x - strike, 0).

    Args:
        strike: a number. For several, make a list of payoffs.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> payoff = ww.Call(100)
        >>> round(ww.price(stock, payoff, 1.0, tol=1e-3, rng=0).value, 2)
        10.45
    """

    def _formula(self, x: Node) -> Node:
        return maximum(x - self.strike, 0)


class Put(_Struck):
    """Pays max(strike - x, 0).

    Args:
        strike: a number. For several, make a list of payoffs.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> payoff = ww.Put(100)
        >>> round(ww.price(stock, payoff, 1.0, tol=1e-3, rng=0).value, 2)
        5.57
    """

    _bounded = True

    def _formula(self, x: Node) -> Node:
        return maximum(self.strike - x, 0)


class _Digital(_Struck):
    def _traits(self) -> Traits:
        return Traits(jumps=True, cliffs=(self.strike,), flat=True, nonnegative=True)


class DigitalCall(_Digital):
    """Pays 1 if x > strike.

    Args:
        strike: a number. For several, make a list of payoffs.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> payoff = 100 * ww.DigitalCall(100)
        >>> round(ww.price(stock, payoff, 1.0, tol=1e-3, rng=0).value, 2)
        53.23
    """

    def _formula(self, x: Node) -> Node:
        return x > self.strike


class DigitalPut(_Digital):
    """Pays 1 if x ≤ strike.

    Args:
        strike: a number. For several, make a list of payoffs.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> payoff = 100 * ww.DigitalPut(100)
        >>> round(ww.price(stock, payoff, 1.0, tol=1e-3, rng=0).value, 2)
        41.89
    """

    def _formula(self, x: Node) -> Node:
        return x <= self.strike


@dataclass(frozen=True)
class Identity(Payoff):
    """Pays x itself. It takes no arguments.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> payoff = ww.Identity() - 100
        >>> round(ww.price(stock, payoff, 1.0, tol=1e-3, rng=0).value, 2)
        4.88
    """

    def _traits(self) -> Traits:
        return Traits()

    def _build(self, program: Program, signals: Signals) -> Node:
        return self._single(signals).value


@dataclass(frozen=True)
class StatePayoff(Payoff):
    """Pays f(t, x), of the time and the current value.

    Args:
        f: elementwise in NumPy, on arrays of one shape; or a Numba `cfunc`, ctypes pointer or
            `scipy.LowLevelCallable` with the signature `double (double, double)`.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> payoff = ww.StatePayoff(lambda t, x: np.log(x / 100))
        >>> round(ww.price(stock, payoff, 1.0, tol=1e-4, rng=0).value, 2)
        0.03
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

    def _in_years(self, timeline: Timeline) -> Payoff:
        return checks.changed(self, f=timeline.function(self.f))

    def _prepared(self, setting: Setting) -> Payoff:
        return checks.changed(self, f=setting.trace(self.f))


@dataclass(frozen=True)
class PathPayoff(Payoff):
    """Pays f(times, values), of whole paths. A `Contract` is quicker wherever it can say the same.

    Args:
        f: gets a batch of paths, shaped (n_paths, n_nodes), with a last axis on `values` for
            several assets. Rows start at time 0, history included, and are padded by repeating
            their last node. It returns one number for each path; or, as stopping needs, one for
            each node, from the path so far.
        dates: if given, the nodes are time 0 and these alone, whatever the clock. Between them the
            payoff keeps its last value.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> change = ww.PathPayoff(lambda t, x: x[:, 2] - x[:, 1], dates=[0.5, 1])
        >>> round(ww.price(stock, change, 1.0, tol=0.002, rng=0).value, 1)
        2.5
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
            checks.store(self, dates=check_times("dates", self.dates))

    def _in_years(self, timeline: Timeline) -> Payoff:
        dates = self.dates and timeline.fixings(self.dates, counted=True)
        return checks.changed(self, f=timeline.function(self.f), dates=dates)

    def _prepared(self, setting: Setting) -> Payoff:
        refuse_dates("dates", self.dates or ())
        return self

    def _traits(self) -> Traits:
        return Traits(self.dates or (), whole_paths=True, jumps=True, nodes_only=self.dates is None)

    def _build(self, program: Program, signals: Signals) -> Node:
        function = self.f
        if self.dates is not None:
            function = OnDates(function, program.dates[program.fixings(self.dates)[1:]])
        return program.path_function(function, *(signal.value for signal in signals))
