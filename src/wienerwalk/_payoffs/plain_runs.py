"""Runs a contract's own function on plain NumPy numbers, one path at a time.

That is what a contract means. Its trace is a shortcut, and is checked against such runs on some
trial paths. If the two differ, the contract is valued by these runs alone.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.checks import Floats
from .._base.labelled_arrays import LabelledArray
from .._base.labels import Labels
from .._base.mistakes import FailedCheck, Unsupported
from .._base.timelines import Timeline
from .._graph.graph import Graph
from .._graph.operations import Constant
from .._graph.passes.interpret import evaluate
from .._graph.passes.timetable import Fixing
from .._graph.sheets import Decision
from .base import Cash, Payoff
from .setting import Setting
from .statements import Act, Path, Read, Tracing, trace_terms

# The trial paths take about this many operations in all, which is a few milliseconds' worth.
_TRIAL_OPERATIONS = 4000
# Even a long contract, or one in a long list, is checked on this many paths.
_FEWEST_TRIALS = 4
# A short contract is checked on no more than this many, to keep the check cheap.
_MOST_TRIALS = 24
# The calmest trial path has this multiple of the model's vol, to try levels near the spot.
_LEAST_SCALE = 0.3
# The wildest trial path has this multiple, to reach levels far from the spot.
_MOST_SCALE = 3.0
# Amounts agree if they differ by at most this share of the largest, since the trace may add in
# another order.
_AGREEMENT = 1e-9
# Times agree within this relative tolerance, since a time may have come as a float16.
_SAME_TIME = 1e-3


class _Diverged(ValueError):
    """An error for a function that reads or pays on other dates than when it was traced."""

    def __init__(self) -> None:
        super().__init__(
            "The contract's function must read and pay on the same dates each time that it runs."
        )


class _PlainWriter:
    """A `Writer` on plain numbers, which gets values from `read` and records each payment."""

    def __init__(self, read: Callable[[Any, Payoff | None], Any], labels: Labels) -> None:
        self._read, self._labels, self._running = read, labels, True
        self.times: list[float] = []
        self.amounts: list[float] = []

    def read(self, t: Any, payoff: Payoff | None) -> Any:
        return LabelledArray.of(self._read(t, payoff), self._labels)

    def stack(self, values: list[Any]) -> Any:
        return LabelledArray.of(np.array(values), self._labels)

    def choose(self, t: Any, by: object, when: Any) -> Any:
        return np.bool_(self._read(t, Cash()) > 0 and self._running and bool(when))

    def offer(self, t: Any, amount: Any, to: object) -> None:
        self.state(Act.OFFER, t, amount)

    def state(self, act: Act, t: Any, amount: Any, when: Any = None) -> None:
        reached = self._running
        if act is Act.END:
            reached = self._running and bool(when)
            self._running = self._running and not reached
        self.times.append(float(t))
        self.amounts.append(float(np.asarray(amount).item()) if reached else 0.0)


@dataclass(frozen=True, eq=False)
class PlainRun:
    """A contract's function, with the `reads` and the statement `times` that its trace recorded."""

    function: Callable[[Any], Any]
    reads: list[Read]
    times: list[float]
    labels: Labels
    timeline: Timeline | None

    @property
    def fixings(self) -> list[Fixing]:
        leaves = (leaf for read in self.reads for leaf in read.leaves)
        return [leaf for leaf in dict.fromkeys(leaves) if isinstance(leaf, Fixing)]

    def amounts(self, fixings: Mapping[Fixing, Floats], n_paths: int) -> Floats:
        """Return what each statement pays, shaped (statements, paths), given each fixing's row."""

        def row(leaf: Any) -> Floats:
            return np.full(n_paths, leaf.value) if type(leaf) is Constant else fixings[leaf]

        tables = [np.column_stack([*map(row, read.leaves)]) for read in self.reads]
        with np.errstate(all="ignore"):
            return np.transpose([self._run([t[path] for t in tables]) for path in range(n_paths)])

    def _run(self, rows: list[Floats]) -> list[float]:
        coming = zip(self.reads, rows, strict=True)

        def read(t: Any, payoff: Payoff | None) -> Any:
            expected, values = next(coming, (None, None))
            if expected is None or not math.isclose(t, expected.time, rel_tol=_SAME_TIME):
                raise _Diverged
            assert values is not None
            return values if expected.several else values[0]

        self.function(Path(writer := _PlainWriter(read, self.labels), self.timeline))
        if len(writer.times) != len(self.times):
            raise _Diverged
        return writer.amounts


def runs_on_numbers(function: Callable[[Any], Any], setting: Setting) -> bool:
    """Return whether the function runs without an error on a constant path of plain numbers."""
    spots = np.ones(1) if setting.seen is None else setting.seen[1][-1]

    def read(t: Any, payoff: Payoff | None) -> Any:
        return spots.copy() if setting.shape and payoff is None else spots[0]

    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            function(Path(_PlainWriter(read, setting.labels), setting.timeline))
    except Exception:
        return False
    return True


def check_trace(run: PlainRun, tracing: Tracing, setting: Setting) -> int:
    """Return on how many paths the trace agrees with the run, or raise `FailedCheck`.

    It raises `Unsupported` if the two cannot be compared.
    """
    affordable = min(_TRIAL_OPERATIONS // tracing.operations, _MOST_TRIALS)
    n_paths = max(affordable // setting.payoffs, _FEWEST_TRIALS)
    fixings = _trial_fixings(run.fixings, setting, n_paths)
    traced = _amounts(tracing, fixings, n_paths)
    try:
        with warnings.catch_warnings(action="ignore"):  # the trace has given any of the user's own
            plain = run.amounts(fixings, n_paths)
            if not _differs(traced, plain).any():
                return n_paths
            again = _amounts(trace_terms(run.function, setting), fixings, n_paths)
            if tracing.added_conditions:  # where NumPy's `+` is "or", a trace of that must agree
                as_numpy = trace_terms(run.function, setting, counts=False)
                if not _differs(_amounts(as_numpy, fixings, n_paths), plain).any():
                    return n_paths
    except Exception as error:
        raise Unsupported(f"when it is run again it raises {error!r}") from error
    if _differs(traced, again).any():
        raise Unsupported("it does not give the same amounts twice on one path")
    statement, path = np.argwhere(_differs(traced, plain))[0]
    raise FailedCheck(
        f"on a trial path the trace pays {traced[statement, path]:.10g}, and the function "
        f"itself {plain[statement, path]:.10g}",
        tracing.places[statement],
    )


def _amounts(tracing: Tracing, fixings: Mapping[Fixing, Floats], n_paths: int) -> Floats:
    """Return what each statement of the trace pays, shaped (statements, paths)."""
    formulas = [statement.amount for statement in tracing.terms.statements]
    order = Graph(formulas, {}).order
    values = evaluate(order, {n: fixings[n.op] for n in order if isinstance(n.op, Fixing)})
    return np.array([values[formula] + np.zeros(n_paths) for formula in formulas])


def _differs(traced: Floats, plain: Floats) -> Any:
    """Return where the amounts disagree. Where the function gives NaN, any traced amount passes."""
    largest = np.abs(plain).max(where=np.isfinite(plain), initial=0)
    with np.errstate(invalid="ignore"):
        close = (traced == plain) | (np.abs(traced - plain) <= _AGREEMENT * largest)
    return ~close & ~np.isnan(plain)


def _trial_fixings(fixings: list[Fixing], setting: Setting, n_paths: int) -> dict[Fixing, Floats]:
    """Return each fixing's values on trial paths, which are random walks of the model's scale.

    The walks need not follow the model's law, since the trace must hold on every path.
    """
    spots = np.ones(1) if setting.seen is None else setting.seen[1][-1]
    vols = np.ones(1) if setting.vols is None else setting.vols()
    times = sorted({fixing.time for fixing in fixings})
    generator = np.random.default_rng(0)
    steps = generator.standard_normal((len(times), 1 + len(spots), n_paths))
    steps = (steps[:, :1] + steps[:, 1:]) * np.sqrt(np.diff([0, *times]) / 2)[:, None, None]
    moves = steps.cumsum(axis=0) * vols[:, None] * np.geomspace(_LEAST_SCALE, _MOST_SCALE, n_paths)
    spots = spots[:, None]
    values = spots * np.exp(np.arcsinh(moves / spots)) if setting.positive else spots + moves
    on_date = dict(zip(times, values, strict=True))

    def row(fixing: Fixing) -> Floats:
        if type(fixing) is Decision:
            return np.asarray(generator.integers(2, size=n_paths), np.float64)
        if fixing.source < len(spots):
            return on_date[fixing.time][fixing.source]  # type: ignore[no-any-return]
        # A payoff that is read may be worth anything. Many are 0 or 1, or are about a price.
        choices = [np.zeros(n_paths), np.ones(n_paths), on_date[fixing.time][0]]
        return np.asarray(np.choose(generator.integers(len(choices), size=n_paths), choices))

    return {fixing: row(fixing) for fixing in fixings}


@dataclass(frozen=True, eq=False)
class DiscountedFlows:
    """A function of whole paths that returns the discounted sum of a contract's cash flows.

    Flows before `start` are left out. The paths' last axis holds the fixings' sources, followed by
    the present value of 1 paid at that node.
    """

    run: PlainRun
    start: float
    nodes: Mapping[float, float]  # the clock's own time for each of the contract's

    def __call__(self, times: Floats, sources: Floats) -> Floats:
        paths = np.arange(len(times))

        def at(time: float, source: int) -> Floats:
            nodes = np.abs(times - self.nodes[time]).argmin(axis=1)
            return np.asarray(sources[paths, nodes, source])

        fixings = {fixing: at(fixing.time, fixing.source) for fixing in self.run.fixings}
        flows = zip(self.run.times, self.run.amounts(fixings, len(paths)), strict=True)
        due = [amounts * at(time, -1) for time, amounts in flows if self.nodes[time] >= self.start]
        return np.asarray(sum(due, np.zeros(len(paths))))
