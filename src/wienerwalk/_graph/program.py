"""The builder in which a model and a payoff write their graph, for one clock."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.callables import PointFunction, Raised
from .._base.checks import Flags, Floats
from .._base.clocks import Clock, fixed_nodes, snap
from .._base.curves import Curve, Surface, piece_after
from . import operations as ops
from .calls import Call, Finite, PathFunction
from .graph import FaultyGraph, Graph, Recurrence, Role
from .ledger import Ledger
from .nodes import ARRIVED, STEP_LENGTH, ZERO, Node, Operand, as_node, exp, interp, part, where
from .sheets import Sheet
from .shifts import PairShift, Shift, Slot, SplitShift
from .tracing.formulas import Formula

Dates = Sequence[float] | None
"""The dates on which a state changes, or None if it does at every step."""


@dataclass(frozen=True, eq=False)
class Signal:
    """What a payoff is applied to: an asset's value, or a statistic of it.

    Attributes:
        coordinate: the value itself, or else the logarithm of the value over `unit`.
        vol: if the coordinate is a Brownian bridge between nodes, driven by factor 0, its
            volatility over the step.
        before_drop: for a price that pays dividends, the coordinate at the step's end, before any.
        recalled: the value to the last bit, if it is one in a history.
        largest_of, smallest_of: the assets, if the value is that and each is a Brownian bridge.
    """

    coordinate: Node
    unit: float | None = None
    vol: Node | None = None
    before_drop: Node | None = None
    recalled: Node | None = None
    largest_of: tuple["Signal", ...] = ()
    smallest_of: tuple["Signal", ...] = ()

    @property
    def end(self) -> Node:
        """The coordinate at which the step's bridge ends, before any dividend."""
        return self.coordinate if self.before_drop is None else self.before_drop

    @cached_property
    def value(self) -> Node:
        value = self.coordinate if self.unit is None else self.unit * exp(self.coordinate)
        return value if self.recalled is None else exactly(self.recalled, value)

    def coordinate_of(self, value: ArrayLike) -> Floats:
        values = np.asarray(value, dtype=np.float64)
        if self.unit is None:
            return values
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(np.log(np.maximum(values, 0) / self.unit))


def exactly(recalled: Node, value: Node) -> Node:
    """Return the `recalled` value where `value` differs from it only by rounding, else `value`."""
    return where(abs(recalled - value) < _ROUND_TRIP_TOLERANCE * value, recalled, value)


_ROUND_TRIP_TOLERANCE = 1e-13  # relative: more than a logarithm and an exponential can lose
FLAG = 1e3
"""The priority of a feature that takes few values: cells separate them first."""
UNSEEN = -1.0
"""The priority of a state that has no bearing on the future: the regression does not see it."""


@dataclass(frozen=True)
class Feature:
    """A regression variable. Cells are cut finer along those of higher `priority`.

    An asset's coordinate has priority 1. A feature of priority 0 enters the polynomials, but no
    cell is cut along it.
    """

    node: Node
    priority: float


class Program:
    """A builder that collects the states of one problem on one clock.

    Attributes:
        dates: the clock's fixed nodes after time 0. Parameters may change at these alone.
        increments: ΔB, for each factor.
        moves: what a hedge takes for those. A scheme with skewed moves of its own puts them here.
        sampled: whether barrier hits are sampled. Otherwise a path carries its chance of survival.
        survivals: for each barrier that is sampled, a state with its chance of survival.
        withholding: whether a model that can is to leave the price's own noise out of its steps.
        correlation: the matrix of the assets' noises, set by the model unless they are independent.
        variance: set by a model that has one: its expected mean over so many years ahead.
        role: the role given to new states: first the model's, then the payoff's.
        ledger: the discount, and the payoff's cash flows.
        sheet: the terms of a contract with choices, which the engine does not run.
        wants_sheet: whether a contract with offers alone is to give its terms as a sheet too.
        features: what the payoff adds to the regression's variables.
        ranking: 1 if the payoff looks at the best asset, and -1 if at the worst.
        handicaps: the multiple of each asset that it ranks, unless those are all 1.
        weights: the assets' weights, if the payoff looks at a basket of them.
        whole_paths: whether the payoff has a function of whole paths.
        python_cost: the nanoseconds a path that those take, where they loop over the paths.
        reading: whether what is being built is a payoff that a contract reads.
        past: the values in the history, if there is one.
        start: the valuation time.
        banded: how many of the factors a skeleton watches.
        columns: the sample's first column for each slot that is differentiated, if any is.
    """

    def __init__(
        self,
        clock: Clock,
        factors: int,
        *,
        sampled: bool,
        withholding: bool = False,
        start: float = 0.0,
        banded: int = 1,
        columns: Mapping[Slot, int] | None = None,
    ) -> None:
        self.withholding, self.start, self.columns = withholding, start, columns
        self.clock, self.dates, self.sampled = clock, fixed_nodes(clock), sampled
        self.increments = [Node(ops.Increment(k)) for k in range(factors)]
        self.moves = self.increments
        self.banded, self.role = banded, Role.MODEL
        self.ledger = Ledger()
        self.survivals: dict[Node, Node] = {}
        self.correlation: Floats | None = None
        self.variance: Callable[[float], Node] | None = None
        self.sheet: Sheet | None = None
        self.features: list[Feature] = []
        self.ranking, self.whole_paths = 0.0, False
        self.python_cost = 0.0
        self.reading = self.wants_sheet = False
        self.past: Floats = np.empty(0)
        self.handicaps: list[float] = []
        self.weights: tuple[float, ...] = ()
        self.recurrences: dict[Node, Recurrence] = {}
        self._unfinished: dict[Node, Node] = {}  # each state that awaits its update, and its start
        self._kept: dict[Node, Node] = {}
        self._made: list[Node] = []

    @property
    def on_grid(self) -> bool:
        return self.clock.mesh == math.inf

    @cached_property
    def midpoints(self) -> Floats:
        """The midpoint of each interval between dates."""
        middles = self.dates / 2
        middles[1:] += middles[:-1]
        return middles

    @cached_property
    def steps(self) -> Floats:
        """The length of each interval between dates, as far as it is after the valuation time."""
        return np.diff(self.dates.clip(self.start), prepend=self.start)

    @contextmanager
    def entering_in(self, ledger: Ledger) -> Iterator[Ledger]:
        """Have the payoffs that are built meanwhile enter their flows in another ledger."""
        own, self.ledger = self.ledger, ledger
        yield ledger
        self.ledger = own

    def undiscounted(self, since: float) -> AbstractContextManager[Ledger]:
        """The same for a new ledger, in which the flows from this time on count at face value."""
        return self.entering_in(Ledger(since))

    def recalled(self, signal: Signal) -> Node | None:
        """Return a node that gives the signal's exact value wherever that is in the history.

        Converting to a coordinate and back can change the last bits, which decide whether a fixing
        that was exactly on a level counts. Return None if there is no history or no conversion.
        """
        if signal.unit is None or not self.past.size:
            return None
        points, first = np.unique(signal.coordinate_of(self.past), return_index=True)
        return interp(signal.coordinate, points, self.past[first])

    def shifted(
        self,
        node: Node,
        name: str,
        asset: int = 0,
        table: object = None,
        *,
        gain: Operand = 1.0,
        place: Node | None = None,
    ) -> Node:
        """Return the node, marked as moving by `gain` for each unit of the model's argument `name`.

        `table` is the argument itself, if it may have several values, or else an array of the index
        that holds in each interval, with -1 for none. A `Surface` is read at the fractional index
        `place` among its spots.
        """
        for parallel in (False, True) if self.columns else ():
            if (first := self.column(Slot(name, asset, parallel))) is None:
                continue
            pieces, values = np.zeros(len(self.dates), np.intc), None if parallel else table
            if isinstance(values, Curve | Surface):
                pieces[:] = piece_after(values, self.midpoints)
            elif isinstance(values, np.ndarray):
                pieces[:] = values
            count = len(values.spots) if isinstance(values, Surface) else 1
            if place is not None and count > 1:
                node = node + Node(SplitShift(first + pieces * count, count), place)
            else:
                columns = np.where(pieces < 0, pieces, first + pieces)
                node = node + Node(Shift(columns), as_node(gain))
        return node

    def correlated(
        self, noises: list[Node], duals: Callable[[], list[Node] | Floats]
    ) -> list[Node]:
        """Return the noises W, marked as moving with their correlation C. `duals` gives C⁻¹ W."""
        if (first := self.column(Slot("correlation"))) is None:
            return noises
        columns, dual_noises = np.array([first], np.intc), duals()
        if isinstance(dual_noises, list):
            shifts = Node(PairShift(columns, len(noises)), *dual_noises)
        else:
            shifts = Node(PairShift(columns, len(noises), dual_noises), ZERO)
        return [noise + part(shifts, k) for k, noise in enumerate(noises)]

    def column(self, slot: Slot) -> int | None:
        return self.columns.get(slot) if self.columns else None

    def state(self, start: Operand, rows: int = 1) -> Node:
        """Return a new state, which carries over between steps. `update` or `fuse` must say how."""
        state = Node(ops.State(rows))
        self._unfinished[state] = as_node(start)
        self._made.append(state)
        return state

    def update(
        self, state: Node, value: Operand, *, dates: Dates = None, idles: bool = False
    ) -> None:
        """Set the state to `value` at each step, or only on reaching one of `dates` after time 0.

        The engine also takes steps of length 0, for paths that wait at a date for the rest. To save
        the test for that, say that the formula `idles`: it leaves the state as it is unless the
        path has moved, or with `dates` has `ARRIVED`.
        """
        if not idles:
            value = where(STEP_LENGTH if dates is None else ARRIVED, value, self.previous(state))
        self._finish(state, self.role, (as_node(value),), None, self._flags(dates))

    def fuse(
        self,
        state: Node,
        op: ops.Fused,
        *inputs: Node,
        starts: Sequence[Operand] = (),
        dates: Dates = None,
    ) -> Node:
        """Update the state by a hand-tuned operation. `starts` may give each row its own start."""
        self._finish(state, self.role, inputs, op, self._flags(dates), tuple(map(as_node, starts)))
        return state

    def _flags(self, dates: Dates) -> bytes | None:
        return None if dates is None else self.fixings(dates)[1:].tobytes()

    def _finish(
        self,
        state: Node,
        role: Role,
        inputs: tuple[Node, ...],
        fused: ops.Fused | None = None,
        fixings: bytes | None = None,
        starts: tuple[Node, ...] = (),
    ) -> None:
        if state not in self._unfinished:
            raise FaultyGraph("Only a node from program.state can be updated, and only once.")
        if state.op.width != (fused.width if fused else 1):
            raise FaultyGraph("A state must have as many rows as its update writes.")
        start = self._unfinished.pop(state)
        self.recurrences[state] = Recurrence(role, starts or (start,), inputs, fused, fixings)

    def _record(self, start: Node, value: Node, fused: ops.Fused | None = None) -> Node:
        state = self.state(start)
        self._finish(state, Role.RECORD, (value,), fused)
        return state

    def previous(self, node: Node) -> Node:
        """Return the value of a state, or of a formula of states and time, before this step."""
        if type(node.op) is ops.Part and type(node.inputs[0].op) is ops.State:
            return Node(ops.Previous(node.inputs[0], node.op.row))
        return Node(ops.Previous(node if type(node.op) is ops.State else self.kept(node)))

    def kept(self, node: Node) -> Node:
        """Return a state that holds a formula of states and time, as the last step left it."""
        if node not in self._kept:
            self._kept[node] = self._record(node, node)
        return self._kept[node]

    def last_step(self, node: Node) -> Node:
        """Return a state that records a quantity of the step just taken. At time 0 it is 0."""
        return self._record(ZERO, node)

    @cached_property
    def brownian(self) -> list[Node]:
        """The Brownian motion B of each factor."""
        states = [self.state(ZERO) for _ in self.increments]
        for state, increment in zip(states, self.increments, strict=True):
            self._finish(state, Role.RECORD, (self.previous(state) + increment,))
        return states

    @cached_property
    def first_increments(self) -> list[Node]:
        """Each factor's increment ΔB over the first step from the valuation time."""
        return [self.first_step(move) for move in self.moves]

    def first_step(self, node: Node) -> Node:
        """Return a state that keeps a quantity of the first step from the valuation time.

        It is 0 until that step is taken.
        """
        return self._record(ZERO, node, ops.FirstStep())

    def fixings(self, dates: Sequence[float]) -> Flags:
        """Return flags for whether time 0, and then each of the clock's dates, is among `dates`."""
        nodes = np.append(0, self.dates)
        wanted = snap(dates, nodes, self.clock.horizon)
        places = nodes.searchsorted(wanted).clip(max=len(nodes) - 1)
        if (nodes[places] != wanted).any():
            raise FaultyGraph("A fixing is not a node of the clock: list it in Traits.dates.")
        flags = np.zeros(len(nodes), np.bool_)
        flags[places] = True
        return flags

    def window(self, during: Sequence[float]) -> tuple[float, float, Flags]:
        """Return the times at which a window opens and closes, and flags for its intervals."""
        opens, closes = snap(during, np.append(0, self.dates), self.clock.horizon).tolist()
        return opens, closes, (opens < self.dates) & (self.dates <= closes)

    def uniform(self, side: float) -> Node:
        """Return the uniform that sets a step's maximum (1) or minimum (-1). See `ops.Uniform`."""
        return Node(ops.Uniform(side))

    def function(self, function: PointFunction, t: Node, x: Node) -> Node:
        """Return the user's f(t, x), checked to be finite: its traced nodes, or else a call."""
        if function.constant is not None:
            return as_node(function.constant)
        inner = function.function
        if isinstance(inner, Raised):
            return self.function(inner.function, t, x) + inner.amount
        result = inner.on(t, x) if isinstance(inner, Formula) else Node(Call(function), t, x)
        return Node(Finite(function), result, t, x)

    def path_function(self, function: Callable[..., Any], *inputs: Node) -> Node:
        """Return a node for the user's f(times, values) of the inputs' whole paths."""
        self.whole_paths = True
        return Node(PathFunction(function), *inputs)

    def graph(self, outputs: Sequence[Node]) -> Graph:
        finished = self.recurrences
        return Graph(outputs, {state: finished[state] for state in self._made if state in finished})
