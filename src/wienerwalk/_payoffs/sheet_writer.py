"""The writer on which a payoff of one asset states itself as a term sheet.

A fixing's source 0 is the asset's value. Each later source is a barrier that is watched
continuously, and is 1 until that is touched.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from .._base.checks import Floats
from .._base.clocks import snap
from .._base.mistakes import Unsupported
from .._graph.calls import Finite
from .._graph.fused.watchers import Levels
from .._graph.graph import Graph
from .._graph.nodes import TIME, Node, as_node, product
from .._graph.passes.timetable import Fixing
from .._graph.program import Program
from .._graph.sheets import Flow, Sheet


class Watch(NamedTuple):
    """A continuous barrier.

    Attributes:
        levels: as values of the asset, in each interval between the program's dates.
        rebate: what its touch pays.
        touched_at: the first time in the history that shows a touch, or else inf.
    """

    levels: Levels
    rebate: float
    touched_at: float


class SheetWriter:
    """Collects the flows and barriers of a payoff. The `history` has times, and a value at each.

    Attributes:
        program: has the dates, and in its ledger the weight of the payoff that is being written.
        contracts: how many have been written.
        known: what payoffs have already worked out, for them to look up by their own keys.
    """

    def __init__(self, program: Program, history: tuple[Floats, Floats]) -> None:
        self.program, self._history, self.contracts = program, history, 0
        self.sheet, self.watches, self.known = Sheet(), list[Watch](), dict[object, list[Node]]()
        self._dates, self._gates = np.append(0, program.dates), list[Callable[[float], Node]]()

    def snapped(self, times: object) -> list[float]:
        """Return the times, with each that is nearly one of the dates moved onto that."""
        return snap(times, self._dates, self.program.clock.horizon).tolist()  # type: ignore[arg-type, no-any-return]

    def fixing(self, time: float) -> Node:
        """Return the asset's value at a date, which is a constant if that has passed."""
        if time > self.program.start:
            return Node(Fixing(time, 0))
        times, values = self._history
        return as_node(values[times.searchsorted(time)])

    def at(self, time: float, formula: Node) -> Node:
        """Return a formula of time at this time, without its guards against values that are NaN."""
        new = {TIME: as_node(time)}
        for node in Graph([formula], {}).order:
            inputs = [new[source] for source in node.inputs]
            if type(node.op) is Finite:
                new[node] = inputs[0]
            elif node is not TIME:
                new[node] = Node(node.op, *inputs) if inputs else node
        return new[formula]

    def watch(self, levels: Levels, rebate: float) -> int:
        """Return the source of a continuous barrier. Equal ones without rebates share it."""
        times, values = self._history
        intervals = self.program.dates.searchsorted(times)
        on_date = np.isin(times, self.program.dates)
        low, high = np.where(on_date, levels.on_reaching(intervals), levels.during(intervals))
        touched_at = float(times[(values <= low) | (values >= high)].min(initial=np.inf))
        if rebate and (self._gates or touched_at == self.program.start):
            raise Unsupported("a rebate is due just now, or lies behind another barrier")
        watch = Watch(levels, rebate * self.program.ledger.weight, touched_at)
        if rebate or watch not in self.watches:
            self.watches.append(watch)
            return len(self.watches)
        return 1 + self.watches.index(watch)

    def untouched(self, source: int, time: float) -> Node:
        touched_at = self.watches[source - 1].touched_at
        if time > self.program.start and touched_at == np.inf:
            return Node(Fixing(time, source))
        return as_node(time < touched_at)

    @contextmanager
    def gated(self, gate: Callable[[float], Node]) -> Iterator[None]:
        """Meanwhile, multiply each flow by what this gives for its date."""
        self._gates.append(gate)
        yield
        self._gates.pop()

    def pay(self, time: float, amount: Node, running: Node | None = None) -> None:
        """Enter a flow, unless it is past."""
        if time >= self.program.start:
            factor = self.program.ledger.weight * product(gate(time) for gate in self._gates)
            self.sheet.flows.append(Flow(time, factor * amount, running))
