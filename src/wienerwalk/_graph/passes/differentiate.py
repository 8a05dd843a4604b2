"""The differentiate pass: pathwise Greeks by adjoint algorithmic differentiation.

If a step is X[n+1] = F(X[n], p), then the adjoints A[n] = dV/dX[n] of an output V obey

    A[n] = (∂F/∂X)ᵀ A[n+1],

and each step adds (∂F/∂p)ᵀ A[n+1] to dV/dp. One reverse pass thus gives the derivatives in every
shift, and in where the assets start. See Giles and Glasserman, "Smoking adjoints: fast Monte Carlo
Greeks" (Risk, 2006).

The pass makes two graphs for a grid. The *forward* one is the problem's own, and also writes each
step's partial derivatives to a tape. The *backward* one reads the tape: its states are the adjoints
of the forward states.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from ..._base.checks import Floats, Rows
from ..._base.mistakes import Unsupported
from ..._core import sweeps
from ..._core.lanes import Stage
from .. import operations as ops
from ..fused.exponentials import PartialMean
from ..graph import Graph, Recurrence, Role
from ..nodes import ARRIVED, ONE, ZERO, Node, as_node, schedule, where
from ..shifts import WORTH
from .adjoints import NO_RULE, Reverse, by_terms, moves_with, spelled
from .executable import Executable
from .interpret import evaluate
from .lower import indices
from .scripts import Script
from .simplify import coefficient, rewrite
from .timetable import Entry, Fixing, Kind, Timetable, TooManyRegisters

Row = tuple[Node, int]
_Sloped = tuple[Timetable, dict[tuple[int, int], int]]


@dataclass(frozen=True, eq=False)
class _Tape(ops.Fused):
    """An operation that writes its inputs to the tape, and nothing to its own row."""

    cost: float = 0.0

    def stage(self, out: int, rows: list[int]) -> Stage:
        return sweeps.Tape(indices(rows))


@dataclass(frozen=True, eq=False)
class Adjoint:
    """The forward and backward machines that differentiate one output.

    Attributes:
        origin: the forward machine's kept rows at the valuation time.
        places: the index of each coordinate among those rows.
        slopes: the backward machine's row for the derivative in each coordinate.
        n_taped: how many rows each step writes to the tape.
        seeds: pairs of a backward row and the forward row that it starts from, or -1 for 0.
        late: for each interval, the final forward rows that hold the scripts' derivatives.
        folded: the sample's columns that hold one sum for each replicate.
    """

    forward: Executable
    backward: Executable
    origin: Floats
    places: list[int]
    slopes: list[int]
    n_taped: int
    seeds: Rows
    late: Rows
    folded: list[int]

    def reverse_pass(self, n_steps: int, weight: float) -> sweeps.Sweep:
        layout = (self.forward.lowered.n_rows, n_steps, self.n_taped)
        return sweeps.Sweep(self.backward.machine, *layout, self.seeds, self.late, weight)


class Now(NamedTuple):
    """The state of a problem at the valuation `time`.

    `interval` is the index of the interval that follows that time, `intervals` is their number, and
    `rows` gives each state's values.
    """

    time: float
    interval: int
    intervals: int
    rows: Callable[[Node], Floats]


def differentiate(
    graph: Graph, outputs: Sequence[Node], coordinates: Sequence[Node], now: Now, factors: int
) -> Adjoint:
    """Differentiate the first of the `outputs` at the horizon. The forward machine gives all."""
    rules = {state: _spelled(state, rule) for state, rule in graph.recurrences.items()}
    steps = Graph([outputs[0], *coordinates], rules)
    of_model = [state for state, rule in steps.recurrences.items() if rule.role is Role.MODEL]
    starts = {state: Graph(graph.recurrences[state].start, {}) for state in of_model}
    shifted = {state: moved for state, start in starts.items() if (moved := _active(start, ()))}
    active = _active(steps, {*coordinates, *shifted})

    ends = _pulled(Graph(outputs[:1], {}), active, ONE)
    assert not ends.accumulations
    back = _Backward(steps, active, ends.found, now)
    readouts = [back.states[x, 0] for x in coordinates]
    for state, moved in shifted.items():
        readouts += _pulled(starts[state], moved, back.states[state, 0]).accumulations
    return back.joined(graph, outputs, coordinates, readouts, factors)


def _spelled(state: Node, rule: Recurrence) -> Recurrence:
    """Return the rule without its start, and if possible as row formulas valid at every step."""
    before = [Node(ops.Previous(state, row)) for row in range(state.op.width)]
    rows = spelled(rule.fused, before, rule.inputs) if rule.fused else [*rule.inputs] or before
    if rows is None:
        return rule._replace(start=())
    if rule.fixings is not None:
        due = ARRIVED * schedule(1.0 * np.frombuffer(rule.fixings, np.bool_))
        rows = [where(due, new, old) for new, old in zip(rows, before, strict=True)]
    return Recurrence(rule.role, (), tuple(rows))


def _active(graph: Graph, given: Collection[Node]) -> set[Node]:
    """Return the nodes that depend on a shift or on a `given` node. This is activity analysis."""
    active, known = set(given), -1
    while known < len(active):  # again, for what reads a state's previous value
        known = len(active)
        for node in graph.order:
            inputs = [node.op.state] if type(node.op) is ops.Previous else graph.inputs(node)
            if node not in active and moves_with(node, inputs, active):
                active.add(node)
        known = known if graph.recurrences else len(active)
    return active


def _pulled(graph: Graph, active: set[Node], adjoint: Node) -> Reverse:
    """Run a reverse pass from the outputs to the leaves, seeding each output with `adjoint`."""
    reverse = Reverse(active)
    for output in graph.outputs:
        reverse.add(output, adjoint)
    for node in reversed(graph.order):
        reverse.through(node)
    return reverse


def _sloped(script: Script, row: int, sources: set[int], registers: Floats, first: int) -> _Sloped:
    """Differentiate the sum in a script's `row` in its fixings, from the `first` interval on.

    Past fixings enter as constants, from the `registers`. Return a timetable of the remaining days,
    and for each day and source, its extra output that holds the derivative in that fixing.
    """
    old, coming = script.timetable, [k for k in script.days[first:].tolist() if k]
    key = (row, frozenset(sources), tuple(coming), registers.tobytes())
    if key in old.derived:
        return cast(_Sloped, old.derived[key])
    new: dict[Node, Node] = {}

    def value(node: Node) -> Node:
        if node not in new:
            new[node] = as_node(registers[old.homes[node]]) if node in old.homes else node
        return new[node]

    for node in (node for k in coming for node in old.days[k].nodes):
        inputs = map(value, node.inputs)
        new[node] = Node(node.op, *inputs, place=node.place) if node.inputs else node
    entries = [e._replace(node=value(e.node)) for k in coming for e in old.days[k].entries]
    graph, _ = rewrite(Graph([entry.node for entry in entries if entry.output == row], {}), {})
    fixings = {n: n.op for n in graph.order if type(n.op) is Fixing and n.op.source in sources}
    adjoint_of = _pulled(graph, _active(graph, fixings), ONE).found

    means = {node: by_terms for node in graph.order if type(node.op) is PartialMean}
    values = iter(rewrite(graph, {}, means)[0].outputs)
    entries = [e._replace(node=next(values)) if e.output == row else e for e in entries]

    kept, outputs = old.kinds.count(Kind.OUTPUT), dict[tuple[int, int], int]()
    for node, op in fixings.items():
        if (node, 0) in adjoint_of:
            output = outputs.setdefault((old.dates[op.time], op.source), kept + len(outputs))
            entries.append(Entry(coming[-1], output, adjoint_of[node, 0], added=True))
    try:
        old.derived[key] = Timetable(entries, old.dates, kept + len(outputs), clears=False), outputs
    except TooManyRegisters:
        raise Unsupported("the contract has too many fixings to remember their slopes") from None
    return cast(_Sloped, old.derived[key])


class _Late(NamedTuple):
    """A leaf of the backward graph that reads a derivative from a script's final state.

    In the i-th interval it is the row `rows[i]` of that state, or 0 if that is -1.
    """

    leaf: Node
    state: Node
    rows: list[int]


class _Backward:
    """The backward graph, whose formulas read forward nodes until it is `joined` by a tape.

    A script works out its own derivatives once it has all its fixings. The reverse pass reads those
    *late*: from the script's final state, and not from the tape.

    Attributes:
        states: the adjoint of each row of an active state.
    """

    def __init__(self, steps: Graph, active: set[Node], ends: Mapping[Row, Node], now: Now) -> None:
        self._active, self._now, self._reverse = active, now, Reverse(active)
        self._scripts: dict[Node, tuple[Node, Script]] = {}
        self._starts: dict[Node, Floats] = {}
        self._late: list[_Late] = []
        rules = {state: rule for state, rule in steps.recurrences.items() if state in active}
        rows = [(state, row) for state in rules for row in range(state.op.width)]
        rows = [row for row in rows if row in ends or not rules[row[0]].fused]
        self.states = {row: Node(ops.State()) for row in rows}
        self._seeds = {adjoint: ends[row] for row, adjoint in self.states.items() if row in ends}
        for (state, row), adjoint in self.states.items():
            if not rules[state].fused:
                self._reverse.add(state, Node(ops.Previous(adjoint)), row)

        before, adjoint_of = Reverse(active), self._reverse.found
        for node in reversed(Graph(list(rules), steps.recurrences).order):
            if type(node.op) is ops.Previous and (node, 0) in adjoint_of:
                if rules[node.op.state].fused:
                    raise Unsupported(NO_RULE)
                before.add(node.op.state, adjoint_of[node, 0], node.op.row)
            elif node not in rules:
                self._reverse.through(node)
            elif rules[node].fused:
                self._through_script(node, rules[node])
            else:
                for row, update in enumerate(rules[node].inputs):
                    self._reverse.add(update, adjoint_of[node, row])
        self._updates = {
            adjoint: () if rules[row[0]].fused else (before.found.get(row, ZERO),)
            for row, adjoint in self.states.items()
        }

    def _through_script(self, state: Node, rule: Recurrence) -> None:
        script, rows = rule.fused, [(state, row) for row in range(state.op.width)]
        read = [row for row in rows if row in self.states]
        if any(row in self._reverse.found for row in rows):
            raise Unsupported(NO_RULE)
        if not read:
            return
        if type(script) is not Script or len(read) > 1:
            raise Unsupported(NO_RULE)
        sources = {k for k, source in enumerate(rule.inputs) if source in self._active}
        now = self._now
        timetable, outputs = _sloped(script, read[0][1], sources, now.rows(state), now.interval)
        sloped = Script(timetable, script.days)
        self._scripts[state] = (new := Node(ops.State(sloped.width))), sloped
        known = now.rows(state)[: script.timetable.kinds.count(Kind.OUTPUT)].tolist()
        starts = timetable.starts([*map(as_node, known), *[ZERO] * len(outputs)])
        values = evaluate(Graph(starts, {}).order, {})
        self._starts[new] = np.array([values[start] for start in starts], np.float64)
        for source in sorted({source for _, source in outputs}):
            places = [outputs.get((day, source), -1) for day in script.days.tolist()]
            self._late.append(_Late(leaf := Node(ops.Operation()), state, places))
            self._reverse.add(rule.inputs[source], self.states[read[0]] * leaf)

    def joined(
        self,
        graph: Graph,
        outputs: Sequence[Node],
        coordinates: Sequence[Node],
        readouts: list[Node],
        factors: int,
    ) -> Adjoint:
        """Compile both graphs, taping the forward values that the backward graph reads.

        The first `readouts` are the derivatives in the coordinates.
        """
        recurrences = {s: Recurrence(Role.MODEL, (ZERO,), new) for s, new in self._updates.items()}
        for node in self._reverse.accumulations:
            rule = Recurrence(Role.MODEL, (ZERO,), node.inputs, cast(ops.Fused, node.op))
            recurrences[Node(ops.State())] = rule
        backward = Graph([*readouts, *recurrences], recurrences)
        in_backward = {WORTH, *recurrences, *(late.leaf for late in self._late)}
        for node in backward.order:
            is_adjoint = type(node.op) is ops.Previous and node.op.state in recurrences
            if is_adjoint or not in_backward.isdisjoint(node.inputs):
                in_backward.add(node)
        reads = (x for node in backward.order if node in in_backward for x in backward.inputs(node))
        frontier = [read for read in dict.fromkeys(reads) if read not in in_backward]

        wanted = [*outputs, *coordinates, *self._seeds.values(), *self._scripts]
        simple, became = self._forward(graph, [*wanted, *frontier])
        taped = [*dict.fromkeys(became[n] for n in frontier if coefficient(became[n]) is None)]
        rule = Recurrence(Role.RECORD, (ZERO,), tuple(taped), _Tape(ops.PASS_COST * len(taped)))
        tape = Node(ops.State())
        ahead = Graph([*map(became.__getitem__, wanted), tape], {**simple.recurrences, tape: rule})
        forward = Executable(wanted, ahead, factors)

        inputs = [*taped, *(late.leaf for late in self._late)]
        leaves = {node: Node(ops.Increment(k)) for k, node in enumerate(inputs)}
        given = {node: leaves.get(became[node], became[node]) for node in frontier}
        given |= {late.leaf: leaves[late.leaf] for late in self._late}
        back = Executable(backward.outputs, rewrite(backward, given)[0], len(inputs))
        seed_rows = {state: forward.rows[seed] for state, seed in self._seeds.items()}
        seeds = indices([(back.rows[state], seed_rows.get(state, -1)) for state in self._updates])
        late_rows = [
            [forward.rows[late.state] + row if row >= 0 else -1 for row in late.rows]
            for late in self._late
        ]
        by_date = indices(late_rows).reshape(-1, self._now.intervals).T.copy()
        origin, places = self._origin(forward), [forward.lowered.places[x] for x in coordinates]
        slopes = [back.rows[node] for node in readouts[: len(coordinates)]]
        folded = [k for node in self._reverse.accumulations for k in node.op.shift.folded]  # type: ignore[attr-defined]
        return Adjoint(forward, back, origin, places, slopes, len(taped), seeds, by_date, folded)

    def _forward(self, graph: Graph, outputs: list[Node]) -> tuple[Graph, dict[Node, Node]]:
        """Return the simplified forward graph, whose scripts also give their derivatives."""
        rules = {s: rule._replace(start=(ZERO,)) for s, rule in graph.recurrences.items()}
        rules |= {new: rules[old]._replace(fused=op) for old, (new, op) in self._scripts.items()}
        replacements = {old: new for old, (new, _) in self._scripts.items()}
        return rewrite(Graph([*outputs, *replacements.values()], rules), replacements)

    def _origin(self, forward: Executable) -> Floats:
        origin = np.zeros(len(forward.kept))
        origin[0] = self._now.time
        for state, rule in forward.graph.recurrences.items():
            if type(rule.fused) is not _Tape:
                rows = self._starts[state] if state in self._starts else self._now.rows(state)
                origin[forward.lowered.places[state] :][: len(rows)] = rows
        return origin
