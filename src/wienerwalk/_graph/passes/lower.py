"""The lower pass: give each node a row of the engine's block, and each instruction a stage.

This is a compiler's register allocation, with rows for registers. Only the states' rows are kept
from one time to the next. All others are lent for one run of the steps or of the readouts, and
reused after their last read, so that a block stays in the cache.
"""

from __future__ import annotations

from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import Rows
from ..._core import lanes
from ..._core.engine import Machine, OnDates
from .. import operations as ops
from ..calls import Call
from ..graph import FaultyGraph, Graph
from ..nodes import ARRIVED, LIKELIHOOD, STEP_LENGTH, TIME, Node
from ..tracing.systems import SystemCall
from .select import COPY, Instruction, Primitive, select_readouts, select_steps


def indices(rows: ArrayLike) -> Rows:
    return np.array(rows, dtype=np.intc)


def _keep_previous(steps: list[Instruction]) -> list[Instruction]:
    """Insert a copy of each previous value that is read after its state is updated in place."""
    written: dict[Node, int] = {}
    copies: dict[Node, Node] = {}
    before: dict[int, list[Instruction]] = {}
    result = []
    for index, step in enumerate(steps):
        for read in step.reads:
            if type(read.op) is not ops.Previous or read in copies:
                continue
            # A fused stage may write before it has read all, so it counts as a later reader too.
            reads_itself = read.op.state is step.out and isinstance(step.op, ops.Fused)
            if reads_itself or read.op.state in written:
                copies[read] = Node(COPY, read)
                copy = Instruction(COPY, copies[read], (read,), None)
                before.setdefault(written.get(read.op.state, index), []).append(copy)
        written[step.out] = index
        reads = tuple(copies.get(read, read) for read in step.reads) if copies else step.reads
        result.append(Instruction(step.op, step.out, reads, step.fixings))
    return [item for k, reader in enumerate(result) for item in (*before.get(k, ()), reader)]


def _whole(node: Node) -> Node:
    return node.inputs[0] if type(node.op) is ops.Part else node


class Lowered:
    """A graph's machine, and where in its block to find things.

    It allocates the block's rows. The clock, the states and the constants keep theirs.

    Attributes:
        outputs: the row of each output.
        kept: the rows that hold all that a path remembers: time, and then each state's.
        n_rows: the number of rows in the block.
        places: the index in `kept` at which each state begins.
        uniforms: the row of the uniforms for each side, if they are drawn.
        cost: the time for a step and its readouts, in rough nanoseconds a path.
        needs_gil: whether a stage calls Python.
    """

    def __init__(self, graph: Graph, factors: int) -> None:
        self._graph, self.n_rows = graph, lanes.INCREMENT_ROWS + factors
        self._fixed = {TIME: lanes.TIME_ROW, STEP_LENGTH: lanes.DT_ROW, ARRIVED: lanes.ARRIVED_ROW}
        self._fixed[LIKELIHOOD] = lanes.LIKELIHOOD_ROW
        self.kept, self.places = [lanes.TIME_ROW], {TIME: 0}
        self._constants: list[lanes.Stage] = []
        self.uniforms: dict[float, int] = {}
        for state, rule in graph.recurrences.items():
            self._fixed[state], self.places[state] = self._new_rows(state), len(self.kept)
            self.kept += range(self._fixed[state], self.n_rows)
            self.n_rows += rule.fused.spares if rule.fused else 0

        steps, readouts = _keep_previous(select_steps(graph)), select_readouts(graph)
        step_stages, _ = self._run(steps, (), stepping=True)
        readout_stages, self.outputs = self._run(readouts, graph.outputs, stepping=False)
        layout = (indices(self.kept), self.n_rows, len(self.uniforms))
        self.machine = Machine(step_stages, readout_stages, self._constants, *layout)
        operations = [instruction.op for instruction in steps + readouts]
        self.cost = sum(op.cost for op in operations)
        calls = (op for op in operations if isinstance(op, Call | SystemCall))
        self.needs_gil = any(call.function.needs_gil for call in calls)

    def _new_rows(self, node: Node) -> int:
        first = self.n_rows
        self.n_rows += node.op.width
        return first

    def _leaf_row(self, node: Node) -> int:
        op = node.op
        if type(op) is ops.Constant:
            row = self._new_rows(node)
            self._constants.append(Primitive("fill", op.value).stage(row, []))
        elif isinstance(op, ops.Increment):
            row = lanes.INCREMENT_ROWS + op.factor
        elif type(op) is ops.Uniform:
            row = self.uniforms[op.side] = lanes.UNIFORM_ROWS + len(self.uniforms)
        else:
            raise FaultyGraph(f"{node} is read, but nothing has written it.")
        self._fixed[node] = row
        return row

    def _run(
        self, code: list[Instruction], outputs: tuple[Node, ...], stepping: bool
    ) -> tuple[list[lanes.Stage], list[int]]:
        """Return the stages of one phase, and the rows in which it leaves the outputs.

        It follows what each row holds as the stages will run, and refuses any read of a value that
        is not there: one that is yet to be written, or was overwritten, or left by another phase.
        """
        recurrences, fixed = self._graph.recurrences, self._fixed
        stale = {instruction.out for instruction in code if instruction.out in recurrences}
        last_read = {_whole(read): k for k, line in enumerate(code) for read in line.reads}
        last_read.update(dict.fromkeys(map(_whole, outputs), len(code)))
        lent: dict[Node, int] = {}
        free: list[int] = []

        def row_of(node: Node) -> int:
            op = node.op
            if node in lent:
                return lent[node]
            if type(op) is ops.Part:
                return row_of(node.inputs[0]) + op.row
            if node in stale or (op.in_step and not stepping):
                raise FaultyGraph(f"{node} is read before it is written.")
            if type(op) is ops.Previous:
                if op.state not in stale and recurrences[op.state].inputs:
                    raise FaultyGraph("A state's previous value is read after its update.")
                return fixed[op.state] + op.row
            return fixed[node] if node in fixed else self._leaf_row(node)

        stages: list[lanes.Stage] = []
        for fixings, group in groupby(enumerate(code), lambda item: item[1].fixings):
            run = []
            for k, (op, out, reads, _) in group:
                rows, spent = [row_of(read) for read in reads], []
                for read in reads:
                    if read in lent and last_read[read] == k and read.op.width == 1:
                        spent.append(lent.pop(read))
                if type(op) is Primitive:  # a primitive may write over its inputs
                    free, spent = free + spent, []
                if out in recurrences:
                    stale.remove(out)
                    row = fixed[out]
                else:
                    row = lent[out] = free.pop() if free and op.width == 1 else self._new_rows(out)
                free += spent
                run.append(op.stage(row, rows))
            stages += run if fixings is None else [OnDates(run, fixings)]
        return stages, [row_of(node) for node in outputs]
