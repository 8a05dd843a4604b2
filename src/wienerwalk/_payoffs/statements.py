"""The `path` that a contract's function is given, which notes what it pays and checks its dates."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._base.clocks import later, snap
from .._base.mistakes import Place, here
from .._graph.nodes import ONE, ZERO, Node, as_node, equal, where
from .._graph.timetable import Fixing
from .._graph.traces import count_operation, counting
from .._graph.values import Value, value_of, wrapped
from .base import Payoff, check_payoff, prepared, traits_of
from .setting import Setting

_PARTIES = ("holder", "issuer")


class Act(Enum):
    PAY, END, OFFER = range(3)


class Statement(NamedTuple):
    """Attributes:
    time: of the payment.
    known: when it is settled whether and how much is paid.
    amount: which is 0 where the statement is not reached, or its condition fails.
    running: whether the function goes on after it, but for offers.
    """

    act: Act
    time: float
    known: float
    amount: Node
    running: Node


class Terms(NamedTuple):
    """What a contract's function did.

    Attributes:
        readings: the payoffs that it read. Their fixings' sources are numbered after the values'.
        fixings: the times at which it read anything.
        issuer: whether its offers are to the issuer.
    """

    statements: list[Statement]
    readings: list[Payoff]
    fixings: tuple[float, ...]
    issuer: bool


def trace_terms(function: Callable[[Any], Any], setting: Setting) -> Terms:
    writer = _Writer(setting)
    with counting(setting.labels), np.errstate(all="ignore"):
        returned = function(Path(writer))
    if returned is not None or not writer.statements:
        fault = "pays nothing" if returned is None else "returns a value, which nobody is paid"
        fix = "State each cash flow with path.pay(t, amount), path.end or path.offer."
        raise ValueError(Place.of(function).says(f"The contract's function {fault}. {fix}"))
    issuer = writer.party == "issuer"
    return Terms(writer.statements, writer.readings, tuple(sorted(writer.times)), issuer)


class Path:
    """One path, as a contract sees it. Times are in years from the contract's inception."""

    def __init__(self, writer: _Writer) -> None:
        self._writer = writer

    def at(self, t: Any, payoff: Payoff | None = None) -> Any:
        """The asset's value at `t`, or an array with one for each asset. With a `payoff`, that
        payoff's undiscounted value at `t`. A sequence of times adds a first axis."""
        if isinstance(t, float) or np.ndim(t) == 0:
            return self._writer.read(t, payoff)
        return wrapped(np.array([self.at(each, payoff) for each in t], dtype=object))

    def pay(self, t: float, amount: Any) -> None:
        """Pay the holder at `t`. The amount may have been fixed earlier, but not later."""
        self._writer.state(Act.PAY, t, amount)

    def end(self, t: float, amount: Any, *, when: Any) -> None:
        """Where the condition holds, pay this at `t`, and skip the rest of the function."""
        self._writer.state(Act.END, t, amount, when)

    def offer(self, t: float, amount: Any, *, to: str = "holder") -> None:
        """The "holder" or the "issuer" may choose at `t` to end the contract as `end` would."""
        self._writer.choose_party(to)
        self._writer.state(Act.OFFER, t, amount)


class _Writer:
    def __init__(self, setting: Setting) -> None:
        self.setting, self.party = setting, ""
        self.statements: list[Statement] = []
        self.readings: list[Payoff] = []
        self.times: set[float] = set()
        self._size = int(np.prod(setting.shape))
        self._sources: dict[str, list[tuple[Payoff, int]]] = {}
        self._running = Value(ONE, 0.0)
        self._last_offer = self._last_known = 0.0

    def _time(self, t: Any) -> float:
        if isinstance(t, Value):
            float(t)  # which refuses it
        try:
            time = checks.time("t", t, least=0)
        except (TypeError, ValueError) as error:
            raise type(error)(here(str(error))) from None
        if (horizon := self.setting.horizon) is not None and later(time, horizon):
            raise ValueError(
                here(
                    f"The contract has the date {time:g}, which is past the horizon, {horizon:g}. "
                    "Lengthen the horizon, or leave the clock out, to end on the last date."
                )
            )
        return time

    def _seen(self, time: float) -> Floats | None:
        """The values, if they are already fixed."""
        if self.setting.seen is None or later(time, self.setting.seen[0][-1]):
            return None
        times, values = self.setting.seen
        nearest = times[np.abs(times - time).argmin()]
        if snap(time, [nearest], self.setting.horizon or times[-1]) != nearest:
            return None
        return np.asarray(values[times.searchsorted(nearest)])

    def read(self, t: Any, payoff: Payoff | None) -> Any:
        self.times.add(time := self._time(t))
        if payoff is not None:
            return Value(Node(Fixing(time, self._source(payoff))), time)
        if (seen := self._seen(time)) is None:
            values = [Value(Node(Fixing(time, k)), time) for k in range(self._size)]
        else:
            values = [Value(as_node(value), time) for value in seen]
        return wrapped(np.array(values, dtype=object)) if self.setting.shape else values[0]

    def _source(self, payoff: Payoff) -> int:
        try:
            alike = self._sources.setdefault(repr(check_payoff(payoff)), [])
        except TypeError as error:
            raise TypeError(here(str(error))) from None
        for other, source in alike:
            if other == payoff:
                return source
        reading = prepared(payoff, self.setting)
        if (traits := traits_of(reading)).flows or traits.whole_paths:
            raise ValueError(
                here(
                    "path.at cannot read a Contract, a rebate or a PathPayoff. Write what it pays "
                    "in this function, or add it to the contract: Contract(f) + payoff."
                )
            )
        alike.append((payoff, self._size + len(self.readings)))
        self.readings.append(reading)
        return alike[-1][1]

    def choose_party(self, to: object) -> None:
        if to not in _PARTIES:
            raise ValueError(here(f"to must be 'holder' or 'issuer', not {checks.brief(to)}."))
        if self.party not in ("", to):
            raise ValueError(
                here("A contract cannot have offers to both holder and issuer. Keep one party's.")
            )
        self.party = str(to)

    def state(self, act: Act, t: Any, amount: Any, when: Any = None) -> None:
        count_operation()
        time, paid, running = self._time(t), _one("amount", amount), self._running
        _require_by(time, paid.time, "The amount looks ahead: it", "Pay it then, or later.")
        order = "Write the statements in the order of their dates."
        _require_by(
            time, running.time, "This looks ahead: whether an earlier `end` skips it", order
        )
        _require_by(time, self._last_offer, "This looks ahead: whether an offer skips it", order)
        reached, known = running.node, max(paid.time, running.time)
        if act is Act.END:
            condition = _one("when", when)
            _require_by(
                time, condition.time, "The condition looks ahead: it", "End then, or later."
            )
            reached, known = where(condition.node, reached, 0), max(known, condition.time)
            going_on = where(running.node, equal(condition.node, 0), 0)
            self._running = Value(going_on, max(running.time, condition.time))
        if act is Act.OFFER:
            what = "The offer looks ahead: a payment that it would not skip"
            _require_by(time, self._last_known, what, order)
            known = self._last_offer = time
        self._last_known = max(self._last_known, known)
        node = where(reached, paid.node, ZERO)
        self.statements.append(Statement(act, time, known, node, self._running.node))


def _one(name: str, given: Any) -> Value:
    if isinstance(given, np.ndarray | list | tuple) and np.ndim(given):
        if np.size(given) != 1:
            raise ValueError(
                here(
                    f"{name} must be one number, but has shape {np.shape(given)}. Reduce it, as "
                    "with np.min, np.sum or np.any."
                )
            )
        given = np.asarray(given).item()
    return value_of(given)


def _require_by(time: float, known: float, what: str, fix: str) -> None:
    if later(known, time):
        raise ValueError(
            here(f"{what} is known only at {known:g}, after its date, {time:g}. {fix}")
        )
