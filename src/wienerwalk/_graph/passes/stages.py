"""The stages pass: a term sheet becomes a machine with finitely many states.

Time is cut into *stages*: one for each date, or for each choice if the date has any. A flow is
added to the value at the stage that settles it, and is then forgotten. What a later stage needs of
an earlier one is held in *registers*, and a *state* is one row of their values. A register may hold
only what is sure to take finitely many values: a condition, a choice, or a formula of those.
States that differ by rounding alone are merged, unless a later condition could tell them apart.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Counts, Floats
from ..._base.mistakes import Place, Unsupported
from .. import operations as ops
from ..calls import Call
from ..graph import Graph
from ..nodes import Node, constant_value
from ..operations import Operation
from ..sheets import Choice, Decision, Sheet
from .timetable import Fixing

ENDED = -1  # stands for the state of a contract that can pay nothing more
MOST_REGISTERS = 64  # more than this could only be flags that hardly ever differ
_MOST_TERMS = 200_000  # in all the flows together, once their sums are taken apart
_SAME_STATE = 1e-11  # of a register's value: states that are this near differ by rounding


class TooManyStates(Unsupported):
    """A signal that a contract remembers too much."""


class Instruction(NamedTuple):
    """An operation on the values in some slots. Its result takes the next free slot."""

    op: Operation
    slots: tuple[int, ...]


class Outcome(NamedTuple):
    """What a stage gives. Each array broadcasts to (answers, states, cases).

    Attributes:
        flows: the amount for each of the stage's payment times.
        kept: the registers' new values.
        running: 0 where the contract has ended.
    """

    flows: list[Any]
    kept: list[Any]
    running: Any


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage's formulas, as instructions on numbered slots.

    The slots hold the registers, the answer to the choice, the `given` values, and then the result
    of each instruction.

    Attributes:
        number: that of its choice in the sheet, or None if it has none.
        given: the nodes whose values the caller supplies.
        paid_at: the times at which its flows are paid.
        results: the slots of the flows, of the registers to keep, and of whether it still runs.
        places: the line that makes each kept register.
        rounded: the numbers of the kept registers that no later condition reads.
    """

    time: float
    number: int | None
    choice: Choice | None
    given: tuple[Node, ...]
    code: tuple[Instruction, ...]
    paid_at: tuple[float, ...]
    results: tuple[int, ...]
    places: tuple[Place | None, ...]
    rounded: tuple[int, ...]

    @cached_property
    def form(self) -> Hashable:
        """A key that is equal for stages which do the same thing, on whatever dates."""
        sources = tuple(getattr(node.op, "source", node) for node in self.given)
        sign = self.choice and self.choice.sign
        return sign, sources, self.code, len(self.paid_at), self.results, self.rounded

    def slots(self, states: Floats, given: Sequence[Any]) -> list[Any]:
        """Return every slot's value, in each of the states, for each answer and each given case."""
        answers = np.arange(2.0 if self.choice else 1.0)[:, None, None]
        values = [*states.T[:, None, :, None], answers, *given]
        with np.errstate(all="ignore"):
            for op, slots in self.code:
                inputs = [values[slot] for slot in slots]
                values.append(_called(op, inputs) if type(op) is Call else op.twin(None, *inputs))  # type: ignore[arg-type]
        return values

    def outcome(self, states: Floats, given: Sequence[Any]) -> Outcome:
        values = self.slots(states, given)
        *results, running = (values[slot] for slot in self.results)
        return Outcome(results[: len(self.paid_at)], results[len(self.paid_at) :], running)

    def successors(
        self, outcome: Outcome, n_states: int, most: int, carried: Floats | None = None
    ) -> tuple[Floats, Counts]:
        """Return the distinct states that follow, sorted, and the number of each outcome's.

        Any `carried` columns of the states come first, unchanged. Raise `TooManyStates` if there
        are over `most`.
        """
        columns = [*([] if carried is None else carried.T[:, None, :, None]), *outcome.kept]
        ones = np.ones((2 if self.choice else 1, n_states, 1))
        running, *columns = np.broadcast_arrays(ones * outcome.running, *columns)
        runs, numbers = running != 0, np.full(running.shape, ENDED, np.intp)
        rows = np.array([column[runs] for column in columns]).reshape(len(columns), runs.sum()).T
        first_kept = len(columns) - len(outcome.kept)
        states, numbers[runs] = distinct_rows(rows, [first_kept + k for k in self.rounded])
        if len(states) > most:
            counts = [len(np.unique(column)) for column in states.T[-len(self.places) :]]
            raise TooManyStates(
                f"it has over {most:,} states at {self.time:g}, which is the limit. This line "
                f"makes what it remembers with the most values, {max(counts):,}",
                self.places[int(np.argmax(counts))],
            )
        return states, numbers


def _called(op: Call, inputs: list[Any]) -> Floats:
    t, x = np.broadcast_arrays(*inputs)
    return op.function.on_arrays(t.ravel(), x.ravel()).reshape(x.shape)


def distinct_rows(rows: Floats, rounded: Sequence[int] = ()) -> tuple[Floats, Counts]:
    """Return the distinct rows in order, and the number of each.

    In the `rounded` columns, rounding makes no difference.
    """
    if not np.isfinite(rows).all():
        raise Unsupported("a number that it remembers is not finite on some paths")
    numbers = np.zeros(len(rows), np.intp)
    for k, column in enumerate(rows.T):
        values, ranks = np.unique(column, return_inverse=True)
        if k in rounded:
            is_new = np.diff(values, prepend=values[:1]) > _SAME_STATE * np.abs(values)
            ranks = is_new.cumsum()[ranks]
        numbers = np.unique(numbers * len(values) + ranks, return_inverse=True)[1]
    firsts = np.empty(numbers.max(initial=-1) + 1, np.intp)
    firsts[numbers[::-1]] = np.arange(len(rows))[::-1]
    return rows[firsts], numbers


def staged(sheet: Sheet, start: float, on_paths: bool, settles_early: bool) -> list[Stage]:
    """Return the stages of a sheet from the valuation time on, or raise `Unsupported`.

    If it is to be run `on_paths`, all that the choices do not affect is given. Otherwise only the
    date's own fixings are, of which all but source 0 are flags. A flow `settles_early`, as soon as
    its amount is known, unless the discount to its payment is random.
    """
    return _Scheduler(sheet, start, on_paths, settles_early).stages()


class _Scheduler:
    """Gives each node the first stage at which it is known, and writes the stages from the last."""

    def __init__(self, sheet: Sheet, start: float, on_paths: bool, settles_early: bool) -> None:
        self._sheet, self._on_paths = sheet, on_paths
        order = Graph(sheet.formulas, {}).order
        times = {start, *(node.op.time for node in order if isinstance(node.op, Fixing))}
        times |= {choice.time for choice in sheet.choices}
        times |= set() if settles_early else {flow.time for flow in sheet.flows}
        choices: dict[float, list[int]] = {}
        for number, choice in enumerate(sheet.choices):
            choices.setdefault(choice.time, []).append(number)
        self._keys: list[tuple[float, int | None]] = [
            (t, number) for t in sorted(times) if t >= start for number in choices.get(t, [None])
        ]
        self._first = {t: k for k, (t, _) in reversed([*enumerate(self._keys)])}
        self._when: dict[Node, int] = {}
        self._finite: set[Node] = set()
        self._chosen: set[Node] = set()
        self._classify(order)
        self._terms: list[dict[float, list[tuple[float, Node]]]] = [{} for _ in self._keys]
        self._running: dict[int, Node] = {}
        self._compared = _compared(order)
        self._settle(settles_early)

    def _classify(self, order: list[Node]) -> None:
        when, finite, chosen = self._when, self._finite, self._chosen
        of_choice = {number: k for k, (_, number) in enumerate(self._keys)}
        for node in order:
            op, inputs = node.op, node.inputs
            if type(op) is Decision:
                when[node] = of_choice[-1 - op.source]
                finite.add(node)
                chosen.add(node)
            elif type(op) is Fixing:
                when[node] = self._first.get(op.time, 0)
                if op.source and not self._on_paths:
                    finite.add(node)
            else:
                when[node] = max([when[source] for source in inputs], default=0)
                if op in ops.JUMPING or finite.issuperset(inputs[op is ops.WHERE :]):
                    finite.add(node)
                if not chosen.isdisjoint(inputs):
                    chosen.add(node)

    def _settle(self, early: bool) -> None:
        """Put each term of each flow at its stage, and note where the contract may end."""
        latest, count = 0, 0
        for time, amount, running in self._sheet.flows:
            for weight, term in _terms_of(amount) if early else [(1.0, amount)]:
                stage = max(self._when[term], 0 if early else self._first[time])
                self._terms[stage].setdefault(time, []).append((weight, term))
                latest, count = max(latest, stage), count + 1
            if count > _MOST_TERMS:
                raise Unsupported("its flows have too many terms")
            if running is not None and constant_value(running) is None:
                self._running[max(latest, self._when[running])] = running

    def stages(self) -> list[Stage]:
        stages, kept = [], list[Node]()
        for index in reversed(range(len(self._keys))):
            stage, kept = self._stage(index, kept)
            stages.append(stage)
        return stages[::-1]

    def _is_given(self, node: Node, index: int) -> bool:
        if self._on_paths:
            return node not in self._chosen and type(node.op) is not ops.Constant
        return type(node.op) is Fixing and node.op.time == self._keys[index][0]

    def _sorted(self, roots: list[Node], index: int) -> tuple[list[Node], list[Node], list[Node]]:
        """Return the registers that the roots need, the given nodes, and the rest in order."""
        held, given, order, seen = list[Node](), list[Node](), list[Node](), set[Node]()
        stack = [(root, False, root) for root in reversed(roots)]
        while stack:
            node, is_ready, reader = stack.pop()
            if is_ready:
                order.append(node)
            elif node not in seen:
                seen.add(node)
                if self._is_given(node, index):
                    given.append(node)
                elif type(node.op) is ops.Constant:
                    order.append(node)
                elif self._when[node] < index and node in self._finite:
                    held.append(node)
                elif type(node.op) is Fixing:
                    raise Unsupported(
                        f"it remembers the value at {node.op.time:g}, which may be any number",
                        reader.place,
                    )
                elif type(node.op) is not Decision:
                    stack += [(node, True, node), *((x, False, node) for x in node.inputs[::-1])]
            if len(held) > MOST_REGISTERS:
                raise TooManyStates(
                    f"it must remember over {MOST_REGISTERS} conditions and counts at once, which "
                    "is the limit. This line needs them",
                    reader.place,
                )
        return held, given, order

    def _stage(self, index: int, kept: list[Node]) -> tuple[Stage, list[Node]]:
        """Return a stage that leaves these nodes in the registers, and those that it reads."""
        (time, number), terms = self._keys[index], self._terms[index]
        running = self._running.get(index)
        roots = [*kept, *(term for each in terms.values() for _, term in each)]
        held, given, order = self._sorted(roots + ([] if running is None else [running]), index)
        slots = {node: k for k, node in enumerate(held)}
        slots |= {node: k for k, node in enumerate(given, len(held) + 1)}
        code: list[Instruction] = []

        def slot(node: Node) -> int:
            return slots.get(node, len(held))  # any other is the stage's own answer

        def add(op: Operation, *inputs: int) -> int:
            code.append(Instruction(op, inputs))
            return len(held) + len(given) + len(code)

        for node in order:
            slots[node] = add(node.op, *map(slot, node.inputs))
        flows = []
        for weighted in terms.values():
            total, *others = (
                slot(term)
                if weight == 1
                else add(ops.MULTIPLY, add(ops.Constant(weight)), slot(term))
                for weight, term in weighted
            )
            for other in others:
                total = add(ops.ADD, total, other)
            flows.append(total)
        last = add(ops.Constant(1.0)) if running is None else slot(running)
        choice = None if number is None else self._sheet.choices[number]
        results, places = (*flows, *map(slot, kept), last), tuple(node.place for node in kept)
        rounded = tuple(k for k, node in enumerate(kept) if node not in self._compared)
        formulas = (*given,), (*code,), (*terms,), results
        return Stage(time, number, choice, *formulas, places, rounded), held


def _compared(order: list[Node]) -> set[Node]:
    """Return the nodes on which some condition depends."""
    compared = set[Node]()
    for node in reversed(order):
        if node in compared or node.op in ops.JUMPING:
            compared.update(node.inputs)
        elif node.op is ops.WHERE:
            compared.add(node.inputs[0])
    return compared


def _terms_of(amount: Node) -> Iterator[tuple[float, Node]]:
    """Yield the terms of a sum with their weights, so that each can be settled by itself."""
    stack = [(1.0, amount)]
    for _ in range(_MOST_TERMS):
        if not stack:
            return
        weight, node = stack.pop()
        if node.op is ops.ADD:
            stack += [(weight, x) for x in node.inputs[::-1]]
        elif node.op is ops.MULTIPLY and (factor := constant_value(node.inputs[0])) is not None:
            stack.append((weight * factor, node.inputs[1]))
        elif node.op is ops.DIVIDE and (divisor := constant_value(node.inputs[1])):
            stack.append((weight / divisor, node.inputs[0]))
        elif constant_value(node) != 0:
            yield weight, node
    raise Unsupported("its flows have too many terms")
