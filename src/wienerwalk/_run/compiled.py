"""A problem on a clock, compiled for the engine."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic

import numpy as np

from .._base.checks import Floats
from .._base.clocks import Clock, count_steps
from .._base.machine import require_memory
from .._base.path_functions import payoff_values, refuse_mixing
from .._core import drivers, steppers
from .._core.engine import Walk
from .._core.lanes import BLOCK, TIME_ROW
from .._core.noise import BurqJones, Noise
from .._graph.graph import Role
from .._graph.nodes import TIME, Node
from .._graph.passes.executable import Executable, Outputs
from .._graph.passes.lower import indices
from .._graph.program import Signal
from . import costs, opaque
from .problems import Problem
from .recordings import Origin, Past, Recording
from .requests import REWARDS, Draft, Request, Requested
from .sampling import whole_blocks

DOUBLE = 8  # the bytes in one number
_BATCH_BYTES = 2**24  # recorded at a time: enough for Python callbacks, and about a cache's worth
# Long paths may stretch a batch to this many bytes, so that it feeds all threads.
_LARGEST_BATCH = 2**29
# Spare nodes in a recording, for each root of the mean number of steps n. A skeleton's number of
# exits has a standard deviation of √(2n/3), so this is over six of them.
_SPARE_PER_ROOT = 5
_SPARE_NODES = 6  # further spare nodes, which cover the skew on short paths


Moves = tuple[tuple[int, float], ...]
"""Some assets, each with the amount by which its value moves."""


@dataclass(frozen=True)
class Run:
    """Paths that are ready to be drawn or followed."""

    walk: Walk
    executable: Executable
    past: Past
    fixed: dict[Node, float]


def compile_problem(
    problem: Problem, clock: Clock, request: Request[Requested] = REWARDS
) -> CompiledProblem[Requested]:
    """Return the machine that gives what the request asks for, along paths on this clock."""
    draft, requested = request.write(problem, clock)
    outputs = Outputs(draft.program, [TIME, draft.reward, *draft.coordinates, *draft.outputs])
    kind = CompiledProblem if draft.model.replay is None else ReplayedProblem
    return kind(request, requested, draft, outputs)


class CompiledProblem(Generic[Requested]):
    """The graph of one problem on one clock, and the machine that runs it.

    It has the attributes of its `draft` that every method reads. `requested` is the record of its
    request's own outputs.
    """

    def __init__(
        self, request: Request[Requested], requested: Requested, draft: Draft, outputs: Outputs
    ) -> None:
        self.request, self.requested, self.draft, self.outputs = request, requested, draft, outputs
        self.problem, self.clock, self.model = draft.problem, draft.clock, draft.model
        self.program, self.dynamics = draft.program, draft.dynamics
        self.coordinates, self.values = draft.coordinates, draft.values
        self.reward, self.rewards, self.discount = draft.reward, draft.rewards, draft.discount
        self.seen = draft.seen + [read for node in outputs.path_functions for read in node.inputs]
        self.executable, self._untried = outputs.driven, True
        self._observers: dict[int, Executable] = {}
        self.noise = BurqJones() if getattr(self.clock, "sampler", "") == "burq-jones" else Noise()
        self._to_repeat: Floats | None = None  # the witness that came with it, if it was unpickled

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = (self.problem, self.clock, self.request)
        return compile_problem, arguments, {"_to_repeat": self._witness}

    @cached_property
    def _witness(self) -> Floats | None:
        return opaque.witness(self) if self._to_repeat is None else self._to_repeat

    @cached_property
    def times(self) -> Floats:
        """The valuation time, and the clock's dates after it."""
        dates, start = self.program.dates, self.problem.start
        return np.append(start, dates[dates > start])

    @cached_property
    def random(self) -> bool:
        """Whether the reward depends on the noise at all, as far as its graph shows."""
        rules = self.program.graph([self.reward]).recurrences.values()
        return self.problem.time_left > 0 and any(rule.role is Role.MODEL for rule in rules)

    @property
    def remembers(self) -> bool:
        """Whether the payoff is more than a function of time and the model's state."""
        rules = self.program.graph([self.reward]).recurrences.values()
        return self.program.whole_paths or any(rule.role is Role.MEMORY for rule in rules)

    @cached_property
    def steps(self) -> float:
        """The approximate number of steps in a path."""
        return count_steps(self.clock, self.model.banded, self.problem.start)

    @cached_property
    def cost(self) -> float:
        """The cost of one path, in rough nanoseconds."""
        lowered, banded = self.executable.lowered, self.model.banded
        step = costs.STEP + costs.NORMAL * self.model.factors
        step += lowered.cost
        step += costs.PATH_FUNCTION * self.program.whole_paths
        if not self.program.on_grid:
            exit_cost = costs.BURQ_JONES if type(self.noise) is BurqJones else 0.0
            step += costs.INSIDE_BAND * (banded - 1) + exit_cost
            step += costs.LANDING * banded * len(self.program.dates) / self.steps
        return costs.PATH + self.program.python_cost + step * self.steps

    @cached_property
    def cost_of_model(self) -> float:
        """The cost of one path on a grid with no payoff, in rough nanoseconds."""
        graph = self.program.graph(self.coordinates)
        fused = [rule.fused for rule in graph.recurrences.values() if rule.fused]
        step = sum(op.cost for op in (*fused, *(node.op for node in graph.order if node.inputs)))
        return costs.PATH + (costs.STEP + costs.NORMAL * self.model.factors + step) * self.steps

    def threads(self, wanted: int) -> int:
        """Return the threads to use: one if every step calls Python, and so needs the GIL."""
        return 1 if self.executable.lowered.needs_gil else wanted

    def step_after(self, time: float, opening: float = 0) -> float:
        """Return the mean length of the step from this time."""
        return self.problem.step_after(self.clock, time, opening)

    def place(self, state: Node) -> int:
        """Return a state's index among the rows that the machine keeps from step to step."""
        return self.executable.lowered.places[self.outputs.simplified(state)]

    def now(self, state: Node) -> float:
        """Return a state's value at the valuation time."""
        return float(self.origin.state[self.place(state)])

    def rows_now(self, state: Node) -> Floats:
        """Return all of a state's rows at the valuation time, or zeros if no output needs it."""
        if (place := self.outputs.place(state)) is None:
            return np.zeros(state.op.width)
        return self.origin.state[place : place + state.op.width]

    def displaced(self, state: Floats, places: Sequence[int], moves: Moves) -> Floats:
        """Return a copy of the kept rows with some assets moved.

        `places` gives the index of each asset's coordinate among those rows.
        """
        state = state.copy()
        for asset, amount in moves:
            if self.dynamics.signals[asset].unit is not None:
                amount = math.log1p(amount / self.model.spots[asset])
            state[places[asset]] += amount
        return state

    def moved_origin(self, moves: Moves) -> Origin:
        """Return the origin with some assets moved, before the payoff has seen the move.

        A nudge of 0, which is a first step that takes no time, then shows the move to the payoff.
        """
        places = [self.place(x) for x in self.coordinates]
        return replace(self.origin, state=self.displaced(self.origin.state, places, moves))

    def shown_origin(self, moves: Moves) -> Origin:
        """Return the origin with some assets moved, after the payoff has seen the move.

        The move takes no node of its own.
        """
        return self._shown(self.origin, self.moved_origin(moves)) if moves else self.origin

    def _shown(self, origin: Origin, moved: Origin) -> Origin:
        """Return the `moved` origin after a nudge of 0, with what was seen at `origin` kept."""
        if not (self.watches or self.seen):
            return moved
        now, recordings = origin.time, []
        # A path at its horizon takes no step, so there the nudge comes an instant earlier. Nor has
        # it a later node at which a user's function could see the move, so nothing is kept fixed.
        earlier = min(now, np.nextafter(self.problem.horizon, -1))
        for start in (origin, moved):
            start = replace(start, state=np.append(earlier, start.state[1:]))
            run = self.draw(start, nudge=np.zeros(self.model.factors))
            recordings.append(self._record(run, self.seen, (), True, 0, 0, 1, 1, self.capacity()))
        before, after = recordings
        fixed = {output: float(before.of(output)[0, 0]) for output in self.seen if earlier == now}
        return Origin(np.append(now, after.states[0, 1, 1:]), origin.past, origin.fixed or fixed)

    @cached_property
    def watches(self) -> bool:
        """Whether any state follows the assets continuously, and so must be shown their move."""
        program, rules = self.program, self.outputs.graph.recurrences.items()
        watching = {s for s, rule in rules if rule.role is not Role.MODEL and rule.fixings is None}
        watching -= {program.ledger.exponent, *program.first_increments}
        return self.model.random_rate or bool(watching)

    def moved_to(self, problem: Problem) -> CompiledProblem[Requested]:
        """Return the same machine for this problem, which must differ in its spots alone."""
        moved = object.__new__(CompiledProblem)
        vars(moved).update(vars(self), watches=self.watches)
        moved.problem, moved.model = problem, problem.description
        moved._to_repeat = None
        for name in ("origin", "_witness"):
            vars(moved).pop(name, None)
        return moved

    @cached_property
    def origin(self) -> Origin:
        """The valuation time's node, after any jump of the spots."""
        if self.problem.fixed_at is None:
            return self._before_any_jump
        state = self._before_any_jump.state.copy()
        for signal, spot in zip(self.dynamics.signals, self.model.spots, strict=True):
            state[self.place(signal.coordinate)] = signal.coordinate_of(spot)
        return self._shown(self._before_any_jump, replace(self._before_any_jump, state=state))

    @cached_property
    def _before_any_jump(self) -> Origin:
        """The valuation time's node. With a history, it is found by following that from time 0."""
        if self.problem.history is None or not self.draft.follows_history:
            state = self.executable.start()[:, 0]
            state[0] = self.problem.start
            return Origin(state, self._no_past())
        times, values = self.problem.history
        run = self.follow_values(times[None], values[None])
        recording = self._record(run, [*run.past], (), True, 0, 0, 1, 1, len(times))
        return recording.origin_at(0, recording.lengths[0] - 1)

    def _no_past(self) -> Past:
        return dict.fromkeys((TIME, *self.seen), np.empty(0))

    def draw(
        self,
        origin: Origin | None = None,
        *,
        leap: bool = False,
        noise: Noise | None = None,
        factors: int | None = None,
        executable: Executable | None = None,
        **options: Any,
    ) -> Run:
        """Prepare random paths from the origin.

        With `leap`, they go straight from date to date, with no exits. The `options` are those of
        the engine's `Sampler`.
        """
        if (witness := self._to_repeat) is not None:
            self._to_repeat = None
            opaque.require_as_witnessed(self, witness)
        origin, executable = origin or self.origin, executable or self.executable
        noise, factors = noise or self.noise, factors or self.model.factors
        dates, mesh = self.program.dates, math.inf if leap else self.clock.mesh
        stepper = steppers.Sampler(noise, dates, mesh, factors, self.model.banded, **options)
        walk = Walk(executable.machine, stepper, origin.state.reshape(len(origin.state), -1))
        return Run(walk, executable, origin.past, origin.fixed)

    def follow_brownian(self, times: Floats, brownian: Floats) -> Run:
        """Prepare paths from time 0 that follow B, shaped (n_paths, n_nodes, n_factors)."""
        return self._follow(self.executable, self.executable.start(), times, brownian, True)

    def follow_both(self, times: Floats, brownian: Floats, values: Floats) -> Run:
        """Prepare paths from time 0 that follow B, and values that B alone does not settle."""
        seen = np.concatenate([brownian, values], axis=-1)
        return self._follow(self._follower, self._follower.start(), times, seen, True)

    @cached_property
    def _follower(self) -> Executable:
        return self.outputs.follower(self.coordinates)

    def follow_values(self, times: Floats, values: Floats) -> Run:
        """Prepare paths from time 0 that follow values, shaped (n_paths, n_nodes, n_assets).

        After the assets' may come the values of the model's `revealing` state.
        """
        signals = [*self.dynamics.signals, *filter(None, [self.dynamics.revealing])]
        signals = [*signals, *self.dynamics.followed][: values.shape[-1]]
        seen = np.stack([x.coordinate_of(values[:, :, k]) for k, x in enumerate(signals)], axis=-1)
        first_values = {x.coordinate: seen[:, 0, k] for k, x in enumerate(signals)}
        observer = self._observer(signals)
        return self._follow(observer, observer.start(first_values, len(seen)), times, seen, False)

    def _observer(self, signals: Sequence[Signal]) -> Executable:
        if len(signals) not in self._observers:
            unknown = [*(x.vol for x in signals if x.vol is not None), *self.dynamics.carry]
            self._observers[len(signals)] = self.outputs.observer(signals, unknown)
        return self._observers[len(signals)]

    def _follow(
        self, executable: Executable, starts: Floats, times: Floats, seen: Floats, differences: bool
    ) -> Run:
        dates = self.program.dates
        dates = dates[: np.searchsorted(dates, times[:, -1].max()) + 1]
        stepper = steppers.Replay(dates, times, seen, differences)
        return Run(Walk(executable.machine, stepper, starts), executable, self._no_past(), {})

    def capacity(self) -> int:
        """Return a number of nodes that all but one path in many millions stay within."""
        spare = _SPARE_PER_ROOT * math.sqrt(self.steps) + _SPARE_NODES
        return math.ceil(self.steps + (0 if self.program.on_grid else spare)) + 1

    def _record(
        self, run: Run, outputs: Sequence[Node], finals: Sequence[Node], states: bool, *batch: int
    ) -> Recording:
        """Run the engine and record its outputs, again with more room if a path outgrows it.

        `batch` is the key, the first block, and the numbers of paths, threads and nodes. The field
        of a hosted output, which Python computes, is left for the caller to fill.
        """
        key, first_block, n_paths, threads, capacity = batch
        rows, hosted = run.executable.rows, self.outputs.hosted
        wanted = indices([TIME_ROW if output in hosted else rows[output] for output in outputs])
        wanted = indices([*wanted, *run.executable.kept]) if states else wanted
        last = indices([TIME_ROW if output in hosted else rows[output] for output in finals])
        lengths, ends = np.zeros(n_paths, np.intp), np.empty((n_paths, len(finals)))
        while True:
            what = f"A batch of {n_paths} paths with {capacity} nodes"
            fix = "Use a coarser level or mesh, or fewer steps."
            require_memory(DOUBLE * n_paths * capacity * len(wanted), what, fix)
            data = np.empty((n_paths, capacity, len(wanted)))
            recorder = drivers.Recorder(run.walk, wanted, last, data, ends, lengths)
            recorder.run(key, first_block, self.threads(threads))
            if lengths.max() <= capacity:
                break
            capacity = int(lengths.max())
        fields = {output: k for k, output in reversed(list(enumerate(outputs)))}
        at_end: dict[Node, Floats] = dict(zip(finals, ends.T, strict=True))
        kept = data[:, :, len(outputs) :]
        return Recording(data, fields, lengths, at_end, kept, run.past, run.fixed)

    def record(
        self,
        run: Run,
        key: int,
        first_block: int,
        n_paths: int,
        threads: int,
        *,
        outputs: Sequence[Node] = (),
        finals: Sequence[Node] = (),
        states: bool = False,
        capacity: int | None = None,
        padded: bool = False,
    ) -> Recording:
        """Record time, the reward and `outputs` at every node, and `finals` at the last.

        Unless the recording is `padded`, what follows a path's last node is undefined. A
        `PathPayoff` that gives one number a path counts only at the last node.
        """
        hosted, feeds = self.outputs.hosted, self.outputs.feeds
        outputs = [TIME, self.reward, *outputs, *dict.fromkeys(self.seen + feeds)]
        batch = (key, first_block, n_paths, threads, capacity or self.capacity())
        recording = self._record(run, outputs, finals, states, *batch)
        if padded or self.seen:
            drivers.pad(recording.data, recording.lengths, threads)
        if hosted:
            if self._untried and n_paths > 1:
                for node, function in self.outputs.path_functions.items():
                    times, paths = recording.whole(node.inputs)
                    refuse_mixing(function, times[:BLOCK], paths[:BLOCK])
                self._untried = False
            width = recording.lengths.max()
            given = {feed: recording.of(feed)[:, :width] for feed in feeds}
            values = self.assemble(given, recording.whole, slice(-width, None))
            for k, output in enumerate(outputs):
                if output in hosted:
                    recording.data[:, :width, k] = values[output]
            recording.finals.update({n: recording.last(values[n]) for n in finals if n in hosted})
            if padded:
                drivers.pad(recording.data, recording.lengths, threads)
        return recording

    def assemble(
        self,
        feeds: Mapping[Node, Floats],
        whole: Callable[[Sequence[Node]], tuple[Floats, Floats]],
        nodes: slice | int,
    ) -> dict[Node, Floats]:
        """Compute the hosted outputs, which call the user's functions of whole paths, at `nodes`.

        `feeds` has the engine's outputs at those nodes, and `whole` returns the paths for a
        function.
        """

        def on_paths(function: Callable[..., Any], inputs: Sequence[Node]) -> Floats:
            return payoff_values(function, *whole(inputs))[:, nodes]

        return self.outputs.assemble(feeds, on_paths)

    def batches(
        self, first_block: int, n_paths: int, n_fields: int, threads: int
    ) -> Iterator[tuple[int, int]]:
        """Yield (first block, number of paths) of each batch that is small enough to record."""
        n_fields += len((TIME, self.reward)) + 2 * len(self.seen)  # whole paths are copied
        block_bytes = DOUBLE * BLOCK * self.capacity() * n_fields
        size = whole_blocks(BLOCK * (_BATCH_BYTES // block_bytes))
        if not self.seen:  # a user's function gets the same batches on any number of threads
            size = BLOCK * min(max(size // BLOCK, 2 * threads), _LARGEST_BATCH // block_bytes + 1)
        for start in range(0, n_paths, size):
            yield first_block + start // BLOCK, min(size, n_paths - start)


class ReplayedProblem(CompiledProblem[Requested]):
    """A problem whose model has given paths. Those stand in wherever paths would be drawn."""

    def draw(self, origin: Origin | None = None, **options: Any) -> Run:
        assert origin is None or origin is self.origin
        assert not options
        return self._replayed

    @cached_property
    def _replayed(self) -> Run:
        """A stand-in for the run of a batch, whose paths are known only to `record`."""
        return super().draw()

    def record(
        self, run: Run, key: int, first_block: int, n_paths: int, threads: int, **options: Any
    ) -> Recording:
        if run is self._replayed:
            states = self.model.replay.rows(key, first_block * BLOCK, n_paths, len(self.times))
            times = np.broadcast_to(self.times, states.shape[:2])
            observer = self._observer([*self.dynamics.signals, *self.dynamics.followed])
            run = self._follow(observer, self.origin.state[:, None], times, states, False)
            run, first_block = replace(run, past=self.origin.past), 0
        return super().record(run, key, first_block, n_paths, threads, **options)
