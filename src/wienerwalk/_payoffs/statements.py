"""The `path` argument of a contract's function, and the tracer that records its statements.

Every traced value carries the time at which it becomes known. A statement is refused if its amount
or its condition is known only after its date, so a traced contract cannot look ahead.
"""

from collections.abc import Callable
from enum import Enum
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._base.clocks import later, snap
from .._base.mistakes import Place, here
from .._base.timelines import Timeline
from .._graph import operations as ops
from .._graph.nodes import ONE, ZERO, Node, as_node, equal, where
from .._graph.operations import Operation
from .._graph.passes.timetable import Fixing
from .._graph.sheets import Choice, Decision
from .._graph.tracing.interception import intercepted
from .._graph.tracing.traces import Mislabelled, count_operation, counting
from .._graph.tracing.values import SEVERAL, Value, value_of, wrapped
from .base import Payoff, check_payoff, in_years, prepared, traits_of
from .setting import Setting

_PARTIES = {"holder": 1.0, "issuer": -1.0}  # each wants the value times this to be high
_IN_ORDER = "Write the statements in the order of their dates."


class Act(Enum):
    """The kind of a statement, named after the method of `Path` that makes it."""

    PAY, END, OFFER = range(3)


class Statement(NamedTuple):
    """One call of `path.pay`, `path.end` or `path.offer`.

    Attributes:
        time: the date of the payment.
        known: the time at which it is settled whether and how much is paid.
        amount: what is paid. It is 0 where the statement is not reached, or its condition fails.
        running: whether the contract goes on after the statement, if no offer is taken.
    """

    act: Act
    time: float
    known: float
    amount: Node
    running: Node


class Read(NamedTuple):
    """One call of `path.at` for one date, or of `path.choose`.

    `leaves` has a `Fixing` or a known number for each value that the call returned, and `several`
    says whether those came as an array.
    """

    time: float
    leaves: list[Operation]
    several: bool


class Terms(NamedTuple):
    """The record of what a contract's function read and paid.

    Attributes:
        readings: the payoffs that it read. Their fixings' sources are numbered after the values'.
        fixings: the times at which it read anything.
        choices: its calls of `choose` and `offer`, in order.
    """

    statements: list[Statement]
    readings: list[Payoff]
    fixings: tuple[float, ...]
    choices: list[Choice]

    @property
    def only_stops(self) -> bool:
        """Whether all its choices are offers to one party, so that it is a stopping problem."""
        return all(c.ends and c.sign == self.choices[0].sign for c in self.choices)

    @property
    def issuer(self) -> bool:
        """Whether it is a stopping problem for the issuer."""
        return self.only_stops and any(choice.sign < 0 for choice in self.choices)

    @property
    def formulas(self) -> list[Node]:
        """Each statement's `amount`, and then its `running`."""
        return [node for each in self.statements for node in (each.amount, each.running)]

    def times_of(self, *acts: Act) -> tuple[float, ...]:
        """Return the distinct dates of the statements of these kinds, in order."""
        return tuple(sorted({each.time for each in self.statements if each.act in acts}))


class Tracing(NamedTuple):
    """A contract's traced `terms`, with what is needed to check them against plain runs.

    Attributes:
        places: the line of each statement.
        operations: how many operations the function performed.
        added_conditions: whether it applied `+` to two conditions.
    """

    terms: Terms
    reads: list[Read]
    places: list[Place]
    operations: int
    added_conditions: bool


def trace_terms(function: Callable[[Any], Any], setting: Setting, counts: bool = True) -> Tracing:
    """Run the function on traced values, and return the record of what it did.

    If `counts` is true, `+` of two conditions counts them. Otherwise it means "or", as in NumPy.
    """
    try:
        return _traced(function, setting, counts)
    except Mislabelled:
        raise
    except (TypeError, LookupError):  # as when a traced value meets a plain table or a list
        if (hooked := intercepted(function)) is function:
            raise
    return _traced(hooked, setting, counts)


def _traced(function: Callable[[Any], Any], setting: Setting, counts: bool) -> Tracing:
    writer = _TracingWriter(setting)
    with counting(setting.labels, counts) as trace, np.errstate(all="ignore"):
        returned = function(Path(writer, setting.timeline))
    if returned is not None or not writer.statements:
        fault = "pays nothing" if returned is None else "returns a value, which nobody is paid"
        fix = "State each cash flow with path.pay(t, amount), path.end or path.offer."
        if setting.timeline and returned is None:
            fault, fix = f"{fault} from today on", f"If it has matured, leave it out. {fix}"
        raise ValueError(Place.of(function).says(f"The contract's function {fault}. {fix}"))
    of_values = (read for read in writer.reads if type(read.leaves[0]) is not Decision)
    fixings = tuple(sorted({read.time for read in of_values}))
    terms = Terms(writer.statements, writer.readings, fixings, writer.choices)
    return Tracing(terms, writer.reads, writer.places, trace.operations, trace.added_conditions)


class Writer(Protocol):
    """The object to which a `Path` passes its calls: the tracer, or a run on plain numbers."""

    def read(self, t: Any, payoff: Payoff | None) -> Any: ...

    def stack(self, values: list[Any]) -> Any: ...

    def choose(self, t: Any, by: object, when: Any) -> Any: ...

    def offer(self, t: Any, amount: Any, to: object) -> None: ...

    def state(self, act: Act, t: Any, amount: Any, when: Any = None) -> None: ...


class Path:
    """One path, as a contract sees it.

    Times are in years from the contract's inception. With `today`, they are dates, or years from
    today.
    """

    def __init__(self, writer: Writer, timeline: Timeline | None) -> None:
        self._writer, self._timeline = writer, timeline

    def _time(self, t: Any, *, reads: bool = False) -> Any:
        """Return the engine's time for a fixing, if it `reads` one, or else for a statement."""
        if self._timeline is None or isinstance(t, Value):
            return t
        try:
            return self._timeline.fixing("t", t) if reads else self._timeline.time("t", t)
        except (TypeError, ValueError) as error:
            raise type(error)(here(str(error))) from None

    def _is_forgotten(self, time: Any) -> bool:
        """Return whether a statement's time lies before the history, so that it cannot matter."""
        return self._timeline is not None and isinstance(time, float) and time < 0

    def at(self, t: Any, payoff: Payoff | None = None) -> Any:
        """The asset's value at `t`, or an array with one for each asset. With a `payoff`, that
        payoff's undiscounted value at `t`. A sequence of times adds a first axis."""
        if isinstance(t, float) or np.ndim(t) == 0:
            return self._writer.read(self._time(t, reads=True), payoff)
        return self._writer.stack([self.at(time, payoff) for time in t])

    def pay(self, t: float, amount: Any) -> None:
        """Pay the holder at `t`. The amount may have been fixed earlier, but not later."""
        if not self._is_forgotten(time := self._time(t)):
            self._writer.state(Act.PAY, time, amount)

    def end(self, t: float, amount: Any, *, when: Any) -> None:
        """Where the condition holds, pay this at `t`, and skip the rest of the function."""
        time = self._time(t)
        if self._is_forgotten(time):  # whether it ended then matters, so this names the date
            self._time(t, reads=True)
        self._writer.state(Act.END, time, amount, when)

    def offer(self, t: float, amount: Any, *, to: str = "holder") -> None:
        """The "holder" or the "issuer" may choose at `t` to end the contract as `end` would."""
        if not self._is_forgotten(time := self._time(t)):
            self._writer.offer(time, amount, to)

    def choose(self, t: float, *, by: str = "holder", when: Any = True) -> Any:
        """The yes or no at `t` of the "holder" or the "issuer", as a condition like any other.

        It is no where `when` fails. Choices on one date are made in the order written. What they
        leave in memory must take finitely many values, as a count of the rights that are used does.
        """
        time = self._time(t)
        return np.False_ if self._is_forgotten(time) else self._writer.choose(time, by, when)


class _TracingWriter:
    """The `Writer` that traces: it records statements as formulas, and checks their dates."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.choices: list[Choice] = []
        self.statements: list[Statement] = []
        self.readings: list[Payoff] = []
        self.reads: list[Read] = []
        self.places: list[Place] = []
        self._size = int(np.prod(setting.shape))
        self._sources: dict[str, list[tuple[Payoff, int]]] = {}
        self._running = Value(ONE, 0.0)
        self._last_offer = self._last_known = 0.0

    def _time(self, t: Any) -> float:
        if isinstance(t, Value):
            float(t)  # this raises the error for a date that depends on the path
        try:
            time = checks.time("t", t, least=0)
        except (TypeError, ValueError) as error:
            raise type(error)(here(str(error))) from None
        if (horizon := self.setting.horizon) is not None and later(time, horizon):
            date, end = self._shown(time), self._shown(horizon)
            fault = f"The contract has the date {date}, which is past the horizon, {end}."
            fix = "Lengthen the horizon, or leave the clock out, to end on the last date."
            raise ValueError(here(f"{fault} {fix}"))
        return time

    def _shown(self, time: float) -> str:
        return self.setting.timeline.shown(time) if self.setting.timeline else f"{time:g}"

    def _require_by(self, time: float, known: float, what: str, fix: str) -> None:
        """Refuse a statement at `time` that depends on something which is `known` only later."""
        if later(known, time):
            when = f"{self._shown(known)}, after its date, {self._shown(time)}"
            raise ValueError(here(f"{what} is known only at {when}. {fix}"))

    def _seen(self, time: float) -> Floats | None:
        """Return the assets' values at this time if they are already fixed, and otherwise None."""
        if self.setting.seen is None or later(time, self.setting.seen[0][-1]):
            return None
        times, values = self.setting.seen
        nearest = times[np.abs(times - time).argmin()]
        if snap(time, [nearest], self.setting.horizon or times[-1]) != nearest:
            return None
        return np.asarray(values[times.searchsorted(nearest)])

    def read(self, t: Any, payoff: Payoff | None) -> Any:
        time = self._time(t)
        if payoff is not None:
            values = [Value(Node(Fixing(time, self._source(payoff))), time, asset=SEVERAL)]
        elif (seen := self._seen(time)) is None:
            values = [Value(Node(Fixing(time, k)), time, asset=k) for k in range(self._size)]
        else:
            values = [Value(as_node(value), time, asset=k) for k, value in enumerate(seen)]
        several = payoff is None and bool(self.setting.shape)
        self.reads.append(Read(time, [value.node.op for value in values], several))
        return self.stack(values) if several else values[0]

    def stack(self, values: list[Any]) -> Any:
        return wrapped(np.array(values, dtype=object))

    def _source(self, payoff: Payoff) -> int:
        """Return the number by which fixings refer to this payoff. Equal payoffs share one."""
        try:
            alike = self._sources.setdefault(repr(check_payoff(payoff)), [])
        except TypeError as error:
            raise TypeError(here(str(error))) from None
        for other, source in alike:
            if other == payoff:
                return source
        timeline = self.setting.timeline
        reading = prepared(in_years(payoff, timeline) if timeline else payoff, self.setting)
        if (traits := traits_of(reading)).flows or traits.whole_paths:
            fault = "path.at cannot read a Contract, a rebate or a PathPayoff."
            fix = "Write what it pays in this function, or add it to the contract"
            raise ValueError(here(f"{fault} {fix}: Contract(f) + payoff."))
        alike.append((payoff, self._size + len(self.readings)))
        self.readings.append(reading)
        return alike[-1][1]

    def offer(self, t: Any, amount: Any, to: object) -> None:
        sign = _sign_of("to", to)
        self.state(Act.OFFER, t, amount)
        self.choices.append(Choice(self.statements[-1].time, sign, True, self.places[-1]))

    def choose(self, t: Any, by: object, when: Any) -> Any:
        time, sign, allowed = self._time(t), _sign_of("by", by), _one("when", when)
        require = partial(self._require_by, time)
        require(allowed.time, "The condition looks ahead: it", "Choose then, or later.")
        for known, what in (
            (self._running.time, "an earlier `end`"),
            (self._last_offer, "an offer"),
        ):
            require(known, f"This looks ahead: whether {what} skips it", _IN_ORDER)
        decision, place = Decision(time, -1 - len(self.choices)), Place.of_caller()
        self.choices.append(Choice(time, sign, False, place))
        self.reads.append(Read(time, [decision], False))
        yes = where(self._running.node, Node(decision) > 0, 0)
        return Value(Node(ops.WHERE, allowed.node, yes, ZERO, place=place), time, True, SEVERAL)

    def state(self, act: Act, t: Any, amount: Any, when: Any = None) -> None:
        count_operation()
        time, paid, running = self._time(t), _one("amount", amount), self._running
        require = partial(self._require_by, time)
        require(paid.time, "The amount looks ahead: it", "Pay it then, or later.")
        require(running.time, "This looks ahead: whether an earlier `end` skips it", _IN_ORDER)
        require(self._last_offer, "This looks ahead: whether an offer skips it", _IN_ORDER)
        reached, known = running.node, max(paid.time, running.time)
        if act is Act.END:
            condition = _one("when", when)
            require(condition.time, "The condition looks ahead: it", "End then, or later.")
            reached, known = where(condition.node, reached, 0), max(known, condition.time)
            going_on = where(running.node, equal(condition.node, 0), 0)
            self._running = Value(going_on, max(running.time, condition.time))
        if act is Act.OFFER:
            what = "The offer looks ahead: a payment that it would not skip"
            require(self._last_known, what, _IN_ORDER)
            known = self._last_offer = time
        self._last_known = max(self._last_known, known)
        self.places.append(place := Place.of_caller())
        node = Node(ops.WHERE, reached, paid.node, ZERO, place=place)
        self.statements.append(Statement(act, time, known, node, self._running.node))


def _sign_of(name: str, party: object) -> float:
    if not isinstance(party, str) or party not in _PARTIES:
        raise ValueError(here(f"{name} must be 'holder' or 'issuer', not {checks.brief(party)}."))
    return _PARTIES[party]


def _one(name: str, given: Any) -> Value:
    """Return the argument as a single traced value, or raise an error if it has several entries."""
    if isinstance(given, np.ndarray | list | tuple) and np.ndim(given):
        if np.size(given) != 1:
            fault = f"{name} must be one number, but has shape {np.shape(given)}."
            raise ValueError(here(f"{fault} Reduce it, as with np.min, np.sum or np.any."))
        given = np.asarray(given).item()
    return value_of(given)
