"""The unroll pass: outputs at the horizon of a grid, as formulas of the assets' coordinates."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._base.checks import Floats
from ..._base.mistakes import Unsupported
from .. import operations as ops
from ..calls import Finite
from ..fused.watchers import Integral
from ..graph import Graph, Recurrence, Role
from ..nodes import Node
from .scripts import Script
from .simplify import Nodes
from .timetable import Fixing

_NUDGE_LENGTH = 1e-100  # a nudge takes no time, but a length of 0 would leave states unchanged
_WATCHES = "the payoff watches a barrier or an extreme between its dates"
_Rules = Mapping[Node, Recurrence]


class Unroller:
    """A rewriter that writes out a payoff's recurrences, date by date, as one formula.

    Coordinate k at time t becomes `Fixing(t, k)`. Nothing else of the model may be read, except
    that a discount which is a state may be listed after the coordinates.

    `start` is the valuation time, and `now` gives the rows of each state then. If paths are
    `nudged`, they first take an instant's step, whose end is the fixing at `start`.
    """

    def __init__(
        self,
        graph: Graph,
        coordinates: Sequence[Node],
        dates: Floats,
        start: float,
        now: Callable[[Node], Floats],
        nudged: bool,
    ) -> None:
        self._sources = {node: k for k, node in enumerate(coordinates)}
        self._still = {s: r for s, r in graph.recurrences.items() if r.role is not Role.MODEL}
        self._rules = {s: _read(rule) for s, rule in self._still.items() if s not in self._sources}
        self._dates, self._start, self._now, self._nudged = dates, start, now, nudged
        self._nodes = Nodes()
        self._states: dict[Node, list[Node]] = {}
        self._scripts: dict[Node, dict[Node, Node]] = {}

    def unroll(self, outputs: Sequence[Node], most_nodes: int) -> list[Node]:
        rules = Graph(outputs, self._rules).recurrences
        steps = Graph(list(rules), rules).order
        self._states = {s: [*map(self._nodes.constant, self._now(s).tolist())] for s in rules}
        active = np.zeros(len(self._dates), np.bool_)
        for rule in rules.values():
            active |= True if rule.fixings is None else np.frombuffer(rule.fixings, np.bool_)
        first = int(self._dates.searchsorted(self._start, side="right"))
        if len(steps) * active[first:].sum() > most_nodes:
            raise Unsupported("the payoff is too long to write out as one formula")
        times = np.maximum(np.append(0, self._dates), self._start).tolist()
        if self._nudged:
            self._values(steps, rules, first, self._start, self._start)
        for k in (np.flatnonzero(active[first:]) + first).tolist():
            self._values(steps, rules, k, times[k], times[k + 1])
        last = len(self._dates) - 1
        values = self._values(Graph(outputs, {}).order, {}, last, times[-1], times[-1])
        return [values[output] for output in outputs]

    def _coordinate(self, state: Node, time: float) -> Node:
        if state not in self._sources:
            raise Unsupported("the payoff reads more of the model than its assets")
        if time == self._start and not (self._nudged and state not in self._still):
            return self._nodes.constant(self._now(state)[0])
        return self._nodes.leaf(Node(Fixing(time, self._sources[state])))

    def _values(
        self, order: list[Node], rules: _Rules, interval: int, then: float, time: float
    ) -> dict[Node, Any]:
        """Return the nodes' formulas in the step from `then` to `time`.

        The states that have `rules` are advanced over that step.
        """
        values: dict[Node, Any] = {}
        before, arrived = dict(self._states), time > then
        numbers = {ops.Time: time, ops.Length: time - then or _NUDGE_LENGTH, ops.Arrived: arrived}
        for node in order:
            op, kind = node.op, type(node.op)
            value: Any
            if kind is ops.Pointwise:
                value = self._nodes.apply(op, *map(values.__getitem__, node.inputs))
            elif kind is ops.Constant:
                value = self._nodes.leaf(node)
            elif node in self._states:
                rule = rules.get(node)
                if rule and (rule.fixings is None or (arrived and rule.fixings[interval])):
                    inputs = [values[source] for source in rule.inputs]
                    self._states[node] = self._step(node, rule, inputs, interval, time - then)
                value = self._states[node] if op.width > 1 else self._states[node][0]
            elif kind is ops.State:
                value = self._coordinate(node, time)
            elif type(op) is ops.Previous:
                known = op.state in before
                value = before[op.state][op.row] if known else self._coordinate(op.state, then)
            elif type(op) is ops.Part:
                wide = values[node.inputs[0]]
                value = wide[op.row] if isinstance(wide, list) else wide
            elif type(op) is ops.Schedule:
                value = self._nodes.constant(op.values[interval])
            elif kind in numbers:
                value = self._nodes.constant(numbers[kind])
            elif op.in_step or op.width > 1 or not node.inputs:
                raise Unsupported(_WATCHES)
            elif kind is Finite:  # what is not finite then shows in the result
                value = values[node.inputs[0]]
            else:
                value = self._nodes.apply(op, *map(values.__getitem__, node.inputs))
            values[node] = value
        return values

    def _step(
        self, state: Node, rule: Recurrence, inputs: list[Node], interval: int, length: float
    ) -> list[Node]:
        apply, rows = self._nodes.apply, self._states[state]
        if rule.fused is None:
            return inputs or rows
        if type(rule.fused) is Integral:
            (total, last), (x,) = rows, inputs
            if length:
                half, heights = self._nodes.constant(length / 2), apply(ops.ADD, last, x)
                total = apply(ops.ADD, total, apply(ops.MULTIPLY, half, heights))
            return [total, x]
        if type(rule.fused) is not Script:
            raise Unsupported(_WATCHES)
        timetable, known = rule.fused.timetable, self._scripts.setdefault(state, {})
        day, rows = timetable.days[rule.fused.days[interval]], list(rows)

        def value(node: Node) -> Node:
            if node in known:
                return known[node]
            if type(node.op) is ops.Constant:
                return self._nodes.leaf(node)
            # It was worked out in the past, and a register holds it.
            return self._nodes.constant(self._now(state)[timetable.homes[node]])

        for node in day.nodes:
            op = node.op
            if type(op) is Fixing:
                known[node] = inputs[op.source]
            else:
                known[node] = apply(op, *map(value, node.inputs), place=node.place)
        for _, output, node, added in day.entries:
            rows[output] = apply(ops.ADD, rows[output], value(node)) if added else value(node)
        return rows


def _read(rule: Recurrence) -> Recurrence:
    """Return the rule with only the inputs that it reads on a grid, and without its known start."""
    inputs = rule.inputs[:1] if type(rule.fused) is Integral else rule.inputs
    return rule._replace(start=(), inputs=inputs)
