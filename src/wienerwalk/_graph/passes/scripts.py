"""The operation that runs a timetable on a clock."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.checks import Counts
from ..._core import scripts
from ..._core.engine import Stages
from ..._core.lanes import Stage
from ..nodes import Node, constant_value
from ..operations import Fused, Step
from .interpret import evaluate
from .lower import indices
from .timetable import Bank, Day, Fixing, Timetable


@dataclass(frozen=True, eq=False)
class Script(Fused):
    """The update that runs a timetable's instructions on each of its dates.

    Its state is the registers, and its inputs are the fixings' sources. `days[i]` is the
    timetable's day for the clock's i-th date, or 0 if it has none.
    """

    timetable: Timetable
    days: Counts

    @property
    def width(self) -> int:
        return len(self.timetable.kinds)

    @cached_property
    def _written(self) -> list[list[int]]:
        """The registers that change on each day."""
        targets = ([target for _, target, _ in day.orders] for day in self.timetable.days)
        return [sorted({k for bank, k in slots if bank is Bank.REGISTER}) for slots in targets]

    @property
    def spares(self) -> int:
        return self.timetable.spares + max(map(len, self._written))

    @property
    def cost(self) -> float:
        orders = (order for day in self.timetable.days for order in day.orders)
        return sum(op.cost for op, _, _ in orders) / len(self.days)

    @cached_property
    def _read(self) -> dict[int, list[int]]:
        """The days on which each source is read."""
        days_read: dict[int, list[int]] = {}
        for number, day in enumerate(self.timetable.days[1:], 1):
            for node in day.nodes:
                if type(node.op) is Fixing:
                    days_read.setdefault(node.op.source, []).append(number)
        return days_read

    def reads_on(self, source: int) -> bytes:
        flags = np.zeros(len(self.timetable.days), np.bool_)
        flags[self._read.get(source, [])] = True
        return flags[self.days].tobytes()

    def stage(self, out: int, rows: list[int]) -> Stage:
        spare, end = out + self.width, out + self.width + self.timetable.spares
        places = {Bank.INPUT: rows, Bank.REGISTER: range(out, spare), Bank.SPARE: range(spare, end)}
        # Stages hold no state, so the machines of all the bumps and clocks can share them.
        key = (Stages, out, *rows)
        if key not in self.timetable.derived:
            self.timetable.derived[key] = [
                Stages(
                    op.stage(places[bank][index], [places[b][k] for b, k in sources])
                    for op, (bank, index), sources in day.orders
                )
                for day in self.timetable.days
            ]
        runs = self.timetable.derived[key]
        written = indices([out + index for registers in self._written for index in registers])
        ends = indices(np.cumsum([0, *map(len, self._written)]))
        return scripts.Script(runs, indices(self.days), written, ends, end)

    def twin(self, step: Step, before: Any, *sources: Any) -> Any:
        after, today = before.copy(), self.days[step.interval]
        for number in np.unique(today[today > 0]):
            day = self.timetable.days[number]
            after = np.where(today == number, self._after(day, before, sources), after)
        return after

    def _after(self, day: Day, before: Any, sources: tuple[Any, ...]) -> Any:
        """Return the registers after one day's work, computed in NumPy."""
        homes, after, known = self.timetable.homes, before.copy(), dict[Node, Any]()
        reads = [read for node in day.nodes for read in node.inputs] + [e.node for e in day.entries]
        for node in set(reads).difference(day.nodes):
            known[node] = before[homes[node]] if node in homes else np.float64(constant_value(node))
        known.update((n, sources[n.op.source]) for n in day.nodes if type(n.op) is Fixing)
        values = evaluate(day.nodes, known)
        after[sorted(day.cleared)] = 0
        for node in filter(homes.__contains__, day.nodes):
            after[homes[node]] = values[node]
        for _, output, node, added in day.entries:
            after[output] = after[output] + values[node] if added else values[node]
        return after
