"""A problem on a clock, compiled for the engine."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base.checks import Counts, Floats, finite
from .._base.clocks import Clock
from .._base.exit_time import mean_step
from .._base.machine import require_memory
from .._base.path_functions import leaf_values
from .._base.results import Paths
from .._core import clocks, drivers
from .._core.engine import Walk
from .._core.lanes import BLOCK, TIME_ROW
from .._graph.program import Program, indices
from .._models.base import integral, value_after
from .problems import Problem
from .sampling import whole_blocks

_TAPE_BYTES = 2**24  # recorded at a time: enough for Python callbacks, and about a cache's worth


@dataclass(frozen=True)
class Origin:
    """A node to start paths from: the machine's kept rows, and the earlier values of the rows
    that the user's path functions see."""

    state: Floats
    past: dict[int, Floats]


@dataclass(frozen=True)
class Tape:
    """`data[path, node, k]` is the row `rows[k]`. `ends[path]` holds others at the last node."""

    data: Floats
    rows: tuple[int, ...]
    lengths: Counts
    ends: Floats
    past: dict[int, Floats]

    def of(self, row: int) -> Floats:
        return self.data[:, :, self.rows.index(row)]

    def stack(self, rows: Sequence[int]) -> Floats:
        return self.data[:, :, [self.rows.index(row) for row in rows]]

    @property
    def times(self) -> Floats:
        return self.data[:, :, 0]

    @property
    def rewards(self) -> Floats:
        return self.data[:, :, 1]

    def last(self, field: Floats) -> Floats:
        return field[np.arange(len(field)), self.lengths - 1]

    def whole(self, rows: Sequence[int]) -> tuple[Floats, Floats]:
        """Fresh arrays of the times and of these rows, from time 0, for a user's function."""
        width, n_past = self.lengths.max(), len(self.past.get(TIME_ROW, ()))
        out = np.empty((1 + len(rows), len(self.data), n_past + width))
        for field, row in zip(out, (TIME_ROW, *rows), strict=True):
            field[:, :n_past], field[:, n_past:] = self.past.get(row, ()), self.of(row)[:, :width]
        return out[0], out[1] if len(rows) == 1 else np.moveaxis(out[1:], 0, -1)


class Job:
    """The machine for one problem on one clock. A verb that needs more rows extends `_prepare`."""

    def __init__(self, problem: Problem, clock: Clock, sampled: bool = False) -> None:
        self._arguments: tuple[Any, ...] = (problem, clock, sampled)
        self.problem, self.clock, model = problem, problem.joined(clock), problem.model
        sampled = sampled or problem.traits.bridges > 1
        self.program = program = Program(self.clock, problem.start, model._factors, sampled=sampled)
        self.dynamics = model._build(program)
        self.reward = problem.payoff._build(program, self.dynamics.signals)
        if model._rate != 0:
            self.reward = self.reward.times(program.readouts, self.discount_row())
        self.levels = [signal.level(program.watchers) for signal in self.dynamics.signals]
        self.seen = [row for leaf in self.reward.leaves for row in leaf.signals]
        self._cursor = program.rows()
        self._prepare()
        self.machine, self.kept = program.machine(), list(program.initial)
        self._initial = np.array(list(program.initial.values()))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def _prepare(self) -> None:
        """Add stages, before the machine is made."""

    def discount_row(self) -> int:
        program, rate = self.program, self.problem.model._rate
        rates = value_after(rate, program.midpoints)
        offsets = integral(rate, program.start) - integral(rate, program.dates)
        exponent = program.readouts.piecewise(offsets + rates * program.dates, -rates)
        return program.readouts.exp(exponent)

    def value_rows(self) -> list[int]:
        return [signal.value(self.program.readouts) for signal in self.dynamics.signals]

    @cached_property
    def nodes(self) -> float:
        return self.clock._count(self.problem.model._banded, self.problem.start)

    @cached_property
    def cost(self) -> float:
        """Of a path, in rough nanoseconds."""
        program, banded = self.program, self.problem.model._banded
        node = 0.15 * program.n_rows + 1.5 * program.factors + program.extra_cost
        if self.reward.leaves:
            node += 40
        if not program.on_grid:
            node += 45 * (banded - 1) + (200 if self.burq_jones else 0)
            node += 80 * banded * len(program.dates) / self.nodes
        return 6 + node * self.nodes

    @property
    def burq_jones(self) -> bool:
        return getattr(self.clock, "sampler", "") == "burq-jones"

    def threads(self, wanted: int) -> int:
        """Threads would only queue for the GIL if a NumPy callable runs at every step."""
        return 1 if self.program.needs_gil else wanted

    def step_after(self, time: float, opening: float = 0) -> float:
        """The mean length of the step from this time."""
        dates = self.program.dates
        limit = float(dates[dates.searchsorted(time, side="right")]) - time
        if opening:
            return mean_step(opening, 1, limit)
        return mean_step(self.clock.mesh, self.problem.model._banded, limit)

    @cached_property
    def origin(self) -> Origin:
        """The valuation time's node, found by replaying the history, if any, from time 0."""
        rows = [TIME_ROW, *self.seen]
        if self.problem.history is not None:
            times, values = self.problem.history
            walk = self.replay(times[None], values=values[None])
        elif self.program.watchers.stages:
            times = np.zeros(1)
            walk = self.replay(times[None], brownian=np.zeros((1, 1, self.program.factors)))
        else:
            return Origin(self._initial, dict.fromkeys(rows, np.empty(0)))
        tape = self._record(walk, rows, self.kept, 0, 0, 1, 1, len(times), {})
        return Origin(tape.ends[0], {row: tape.of(row)[0, : tape.lengths[0] - 1] for row in rows})

    def origin_at(self, tape: Tape, path: int, node: int) -> Origin:
        """A node of a tape that holds the kept rows."""
        past = {
            row: np.append(tape.past.get(row, ()), tape.of(row)[path, :node])
            for row in (TIME_ROW, *self.seen)
        }
        return Origin(tape.data[path, node, [tape.rows.index(row) for row in self.kept]], past)

    def walk(self, origin: Origin | None = None, *, leap: bool = False, **options: Any) -> Walk:
        """Random paths from the origin, which may `leap` from date to date, with no exits.

        The options are those of the engine's `Sampler`.
        """
        model = self.problem.model
        clock = clocks.Sampler(
            self.program.dates,
            math.inf if leap else self.clock.mesh,
            model._factors,
            model._banded,
            burq_jones=self.burq_jones,
            **options,
        )
        return Walk(self.machine, clock, (origin or self.origin).state)

    def replay(
        self, times: Floats, *, values: Floats | None = None, brownian: Floats | None = None
    ) -> Walk:
        """Given paths from time 0, as the assets' values or as B: (n_paths, n_nodes, k)."""
        dates, targets = self.program.dates, []
        if values is not None:
            signals = enumerate(self.dynamics.signals)
            brownian = np.stack([s.level_of(values[:, :, k]) for k, s in signals], axis=-1)
            targets = self.levels
        assert brownian is not None
        clock = clocks.Replay(
            dates[: np.searchsorted(dates, times[:, -1].max()) + 1],
            self.program.factors,
            times,
            brownian,
            indices(targets),
            self._cursor,
        )
        return Walk(self.machine, clock, self._initial, True)

    def capacity(self) -> int:
        """Nodes that all but one path in many millions stay within."""
        spread = 0 if self.program.on_grid else 5 * math.sqrt(self.nodes) + 6
        return math.ceil(self.nodes + spread) + 1

    def _record(
        self,
        walk: Walk,
        rows: Sequence[int],
        finals: Sequence[int],
        key: int,
        first_block: int,
        n_paths: int,
        threads: int,
        capacity: int,
        past: dict[int, Floats],
    ) -> Tape:
        lengths, ends = np.zeros(n_paths, np.intp), np.empty((n_paths, len(finals)))
        while True:
            require_memory(
                8.0 * n_paths * capacity * len(rows),
                f"A batch of {n_paths} paths with {capacity} nodes",
                "Use a coarser level or mesh, or fewer steps.",
            )
            data = np.empty((n_paths, capacity, len(rows)))
            recorder = drivers.Recorder(walk, indices(rows), indices(finals), data, ends, lengths)
            recorder.run(key, first_block, self.threads(threads))
            if lengths.max() <= capacity:
                return Tape(data, tuple(rows), lengths, ends, past)
            capacity = lengths.max()

    def tape(
        self,
        walk: Walk,
        key: int,
        first_block: int,
        n_paths: int,
        threads: int,
        *,
        rows: Sequence[int] = (),
        finals: Sequence[int] = (),
        past: dict[int, Floats] | None = None,
        capacity: int | None = None,
        padded: bool = False,
    ) -> Tape:
        """Time, the discounted payoff, and `rows`, at every node. Unless `padded`, what follows
        a path's last node is undefined. A terminal `PathPayoff` counts only at the last node."""
        leaves = self.reward.leaves
        rows = (TIME_ROW, self.reward.row, *rows, *self.seen, *(leaf.weight for leaf in leaves))
        past = self.origin.past if past is None else past
        capacity = capacity or self.capacity()
        tape = self._record(walk, rows, finals, key, first_block, n_paths, threads, capacity, past)
        if padded or self.seen:
            drivers.pad(tape.data, tape.lengths, threads)
        width = tape.lengths.max()
        for leaf in leaves:
            values = leaf_values(leaf.function, *tape.whole(leaf.signals))[:, -width:]
            tape.rewards[:, :width] += tape.of(leaf.weight)[:, :width] * values
        if leaves and padded:
            drivers.pad(tape.data, tape.lengths, threads)
        return tape

    def batches(
        self, first_block: int, n_paths: int, n_rows: int, threads: int
    ) -> Iterator[tuple[int, int]]:
        """(first block, number of paths) of each piece that is small enough to record."""
        block_bytes = 8 * BLOCK * self.capacity() * (n_rows + 2 + 2 * len(self.seen))
        size = whole_blocks(BLOCK * (_TAPE_BYTES // block_bytes))
        if not self.seen:  # a user's function gets the same batches on any number of threads
            size = BLOCK * min(max(size // BLOCK, 2 * threads), 32 * _TAPE_BYTES // block_bytes + 1)
        for start in range(0, n_paths, size):
            yield first_block + start // BLOCK, min(size, n_paths - start)

    def probe(
        self,
        states: Floats,
        rows: Sequence[int],
        interval: int,
        threads: int = 1,
        steps: Floats | None = None,
        landing: bool = False,
    ) -> Floats:
        """The rows in each of the states, shaped (kept rows, n), after its step if any."""
        steps = np.empty((0, 0)) if steps is None else steps
        prober = drivers.Prober(self.machine, interval, landing, states, steps, indices(rows))
        return prober.run(self.threads(threads))


class PathJob(Job):
    """Also computes the assets' values at every node."""

    def _prepare(self) -> None:
        self.values = self.value_rows()

    def count_paths(self, n_paths: int | None, arrays: int, default: int) -> int:
        """How many paths to keep in that many arrays, having checked that they fit."""
        each = 8.0 * self.capacity() * arrays
        n_paths = n_paths or int(np.clip(2**28 / each, 2, default))
        require_memory(
            n_paths * each,
            f"n_paths={n_paths} with about {self.nodes:.3g} nodes each",
            "Lower n_paths, or use a coarser level or mesh.",
        )
        return n_paths

    def paths(self, times: Floats, brownian: Floats, values: Floats, lengths: Counts) -> Paths:
        """From arrays with a last axis, which is dropped for one factor or asset."""
        shape = self.problem.model._shape
        brownian = brownian if shape or self.program.factors > 1 else brownian[:, :, 0]
        values = finite(values if shape else values[:, :, 0])
        times, brownian, values = map(np.ascontiguousarray, (times, brownian, values))
        return Paths(times, brownian, values, lengths, self.clock)
