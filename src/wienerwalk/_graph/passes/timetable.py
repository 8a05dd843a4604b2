"""The timetable pass: formulas of fixings become a short run of instructions for each date.

This is a compiler's instruction scheduling and register allocation, with dates for time. A formula
is worked out on the date of the last fixing that it reads. A result that a later date needs is held
in a *register* until then, and the registers are all that a path remembers. So time and memory are
linear in the size of the formulas.
"""

from __future__ import annotations

import heapq
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

from .. import operations as ops
from ..graph import Graph
from ..nodes import ZERO, Node, constant_value
from ..operations import Operation
from .ranges import ranges
from .select import COPY, Instruction, Primitive, select_readouts
from .simplify import simplify

MOST_REGISTERS = 20_000  # they take 40 MB on each thread
_ADD = Primitive("combine", 1.0, 1.0)
_CLEAR = Primitive("fill", 0.0)


class _TimeAndSource(NamedTuple):
    time: float
    source: int


class Fixing(_TimeAndSource, Operation):
    """The value of the input numbered `source` at a given `time`. It hashes as fast as a tuple."""


class Entry(NamedTuple):
    """A result that is written to an output, or `added` to it, on a date. Date 0 is time 0."""

    date: int
    output: int
    node: Node
    added: bool = False


class TooManyRegisters(ValueError):
    pass


class Kind(IntEnum):
    """What a register holds. It is 0 while it holds nothing."""

    OUTPUT = 0  # one of the timetable's outputs
    COPY = 1  # a value that an output shows too
    FLAG = 2  # a value that is 0 or 1
    NUMBER = 3  # any other


class Bank(IntEnum):
    """The kind of row that a slot is: an input, a register, or one date's scratch row."""

    INPUT, REGISTER, SPARE = range(3)


Slot = tuple[Bank, int]
Order = tuple[Operation, Slot, list[Slot]]
"""An operation, the slot that it writes, and those that it reads."""


@dataclass
class Day:
    """The work that is done on one date.

    Attributes:
        nodes: the nodes that are worked out, each after its inputs.
        orders: the engine's instructions for those nodes, and then for the entries.
        cleared: the registers that fall empty.
    """

    nodes: list[Node] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    orders: list[Order] = field(default_factory=list)
    cleared: set[int] = field(default_factory=set)


class Timetable:
    """A contract's formulas, arranged by date, with the registers that link the dates.

    `dates` maps each fixing's time to its date's number. The first `outputs` registers hold the
    outputs. Unless it `clears` them, registers that fall empty keep their last values.

    Attributes:
        graph: the entries' formulas, simplified.
        days: the work for each date. That of time 0 has no orders: see `starts`.
        homes: the register of each node that is held.
        kinds: the kind of each register.
        spares: how many scratch rows a date needs.
        derived: a cache of what other passes have made of it, which then serves every clock.
    """

    def __init__(
        self,
        entries: Sequence[Entry],
        dates: Mapping[float, int],
        outputs: int,
        clears: bool = True,
    ) -> None:
        self._clears = clears
        self.graph, _ = simplify(Graph([entry.node for entry in entries], {}))
        simplified = zip(entries, self.graph.outputs, strict=True)
        entries = [entry._replace(node=node) for entry, node in simplified]
        self.days = [Day() for _ in range(max(dates.values()) + 1)]
        self.homes: dict[Node, int] = {}
        self.dates, self.derived = dates, dict[Hashable, Any]()
        self.kinds, self.spares = [Kind.OUTPUT] * outputs, 0
        self._when, self._until = _dates(self.graph, entries, dates)
        self._shown = {entry.node for entry in entries if not entry.added}
        self._flags = {node for node, bounds in ranges(self.graph).items() if bounds.flag}
        self._free: dict[Kind, list[int]] = {kind: [] for kind in Kind}

        for node, date in self._when.items():
            self.days[date].nodes.append(node)
            if self._until[node] > date:
                self.graph.uses[node] += 1  # so that no later instruction takes it in
        for entry in entries:
            self.days[entry.date].entries.append(entry)
        code: list[list[Instruction]] = [[] for _ in self.days]
        for instruction in select_readouts(self.graph):
            code[self._when[instruction.out]].append(instruction)
        for node in self.days[0].nodes:
            if self._until[node]:
                self._hold(node)
        for date in range(1, len(self.days)):
            self._arrange(date, code[date])

    def starts(self, outputs: Sequence[Node]) -> list[Node]:
        """Return each register at time 0 as a formula of that time's fixings.

        `outputs` are the outputs' values before the entries of time 0.
        """
        starts = [*outputs, *[ZERO] * (len(self.kinds) - len(outputs))]
        for node in self.days[0].nodes:
            if node in self.homes:
                starts[self.homes[node]] = node
        for _, output, node, added in self.days[0].entries:
            starts[output] = starts[output] + node if added else node
        return starts

    def _hold(self, node: Node) -> int:
        """Give the node a free register of its kind, or else a new one, and return its index."""
        kind = Kind.FLAG if node in self._flags else Kind.NUMBER
        kind = Kind.COPY if node in self._shown else kind
        if not self._free[kind]:
            if len(self.kinds) >= MOST_REGISTERS:
                raise TooManyRegisters(
                    f"The contract must remember over {MOST_REGISTERS:,} values at once, which is "
                    "the limit. Keep running totals, or write it as a PathPayoff."
                )
            self._free[kind].append(len(self.kinds))
            self.kinds.append(kind)
        self.homes[node] = heapq.heappop(self._free[kind])
        return self.homes[node]

    def _arrange(self, date: int, code: list[Instruction]) -> None:
        """Give each value a slot. A primitive may write over what it is the last to read."""
        day, slots = self.days[date], dict[Node, Slot]()
        fixings = [node for node in day.nodes if type(node.op) is Fixing]
        slots.update((node, (Bank.INPUT, node.op.source)) for node in fixings)  # type: ignore[attr-defined]
        jobs: list[tuple[Operation, Node | Entry, tuple[Node, ...]]]
        jobs = [instruction[:3] for instruction in code]
        jobs += [(_ADD if entry.added else COPY, entry, (entry.node,)) for entry in day.entries]
        jobs += [(COPY, node, (node,)) for node in fixings if self._until[node] > date]
        last_read = {read: k for k, (_, _, reads) in enumerate(jobs) for read in reads}
        idle: list[int] = []
        in_use = 0

        def spare() -> Slot:
            nonlocal in_use
            in_use += 0 if idle else 1
            return Bank.SPARE, idle.pop() if idle else in_use - 1

        def release(reads: tuple[Node, ...], k: int) -> None:
            for read in dict.fromkeys(reads):
                bank, index = slots[read]
                if read not in self._when:  # a constant is filled in again for each use
                    idle.append(slots.pop(read)[1])
                elif bank is Bank.SPARE and last_read[read] == k:
                    idle.append(index)
                elif bank is Bank.REGISTER and (last_read[read], self._until[read]) == (k, date):
                    heapq.heappush(self._free[self.kinds[index]], index)
                    day.cleared.update([index] if self._clears else ())

        for k, (op, out, reads) in enumerate(jobs):
            for read in reads:
                if read not in slots and read in self.homes:
                    slots[read] = Bank.REGISTER, self.homes[read]
                elif read not in slots:
                    slots[read] = spare()
                    day.orders.append((Primitive("fill", constant_value(read)), slots[read], []))
            sources = [slots[read] for read in reads]
            if type(op) is Primitive:
                release(reads, k)
            if isinstance(out, Entry):
                target = Bank.REGISTER, out.output
                sources += [target] if out.added else []
            else:
                held = self._until[out] > date
                target = slots[out] = (Bank.REGISTER, self._hold(out)) if held else spare()
                day.cleared.discard(self.homes.get(out, -1))
            if type(op) is not Primitive:
                release(reads, k)
            day.orders.append((op, target, sources))
        day.orders += [(_CLEAR, (Bank.REGISTER, index), []) for index in sorted(day.cleared)]
        self.spares = max(self.spares, in_use)


def _dates(
    graph: Graph, entries: Sequence[Entry], dates: Mapping[float, int]
) -> tuple[dict[Node, int], dict[Node, int]]:
    """Return the date on which each node but a constant is worked out, and that of its last read.

    A value times or plus a constant waits until it is needed, so that one register serves all the
    levels that a contract derives from one fixing.
    """
    when: dict[Node, int] = {}
    for node in graph.order:
        if type(node.op) is Fixing:
            when[node] = dates[node.op.time]
        elif node.inputs:
            when[node] = max(when.get(source, 0) for source in node.inputs)
    first: dict[Node, int] = {}
    until: dict[Node, int] = {}

    def read(node: Node, date: int) -> None:
        first[node], until[node] = min(first.get(node, date), date), max(until.get(node, 0), date)

    for entry in entries:
        read(entry.node, entry.date)
    for node in reversed(when):
        if node.op in _LINEAR and node.inputs[node.op is ops.DIVIDE] not in when:
            when[node] = first[node]
        for source in node.inputs:
            read(source, when[node])
    return when, until


# These are affine in one input if the other, the first or for a division the divisor, is constant.
_LINEAR = {ops.ADD, ops.MULTIPLY, ops.DIVIDE}
