"""The fields pass: nodes as plain functions of (t, x), and the places where those kink or jump."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import Floats
from ..._base.mistakes import Unsupported
from ..._core import drivers
from .. import operations as ops
from ..calls import Call, Finite
from ..fused.prices import Smile
from ..graph import Graph, Recurrence, Role
from ..nodes import TIME, ZERO, Node, floor, interp
from ..tracing.systems import SystemCall
from .executable import Executable
from .lower import indices
from .simplify import simplify

_DIFFERENCES = {ops.LESS, ops.LESS_EQUAL, ops.EQUAL, ops.MAXIMUM, ops.MINIMUM}
_SUBDIVISIONS = 64  # each round of the search for a break narrows its cell by this factor
_ROUNDS = 10  # these narrow a cell by 2^60 in all, which is beyond a double's precision
_MOST_BREAKS = 4096  # in one search: a staircase with more steps is as good as smooth

X = Node(ops.State())
"""The coordinate, in a field's formulas. Time is `TIME`."""


class Field:
    """Functions of (t, x), which the engine computes. They may give NaN.

    Parameters may change at the `dates`, if there are any, and count as they are just after t.

    Attributes:
        steady: whether they are sure not to depend on t between the dates.
        timeless: whether they are sure not to depend on t at all.
        opaque: whether they call a function that the graph cannot see into.
    """

    def __init__(self, nodes: Sequence[Node], dates: Floats | None = None) -> None:
        fixed = {X: Recurrence(Role.MODEL, (ZERO,), ())}
        self._nodes, (self._graph, _) = nodes, simplify(Graph([*nodes, X], fixed))
        executable = Executable(nodes, self._graph, 0)
        self._machine, self._rows = executable.machine, indices([executable.rows[n] for n in nodes])
        dated = any(type(node.op) in (ops.Schedule, Smile) for node in self._graph.order)
        self._dates, self.steady = dates if dated else None, TIME not in self._graph.uses
        self.timeless = self.steady and not dated
        self.opaque = any(isinstance(node.op, Call | SystemCall) for node in self._graph.order)

    def __len__(self) -> int:
        return len(self._nodes)

    @property
    def jumps(self) -> bool:
        """Whether a formula is seen to change branch with x, and so may jump."""
        moving = {X}
        for node in self._graph.order:
            if not moving.isdisjoint(node.inputs):
                moving.add(node)
        return any(node.op in ops.JUMPING for node in moving)

    @classmethod
    def of(
        cls, nodes: Sequence[Node], leaf: Callable[[Node], Node | None], dates: Floats | None = None
    ) -> Field:
        """Make a field from a program's nodes. `leaf` replaces each state or previous value."""
        new: dict[Node, Node] = {}
        kept = (ops.Constant,) if dates is None else (ops.Constant, ops.Schedule)
        for node in Graph(nodes, {}).order:
            if type(node.op) is Finite:
                new[node] = new[node.inputs[0]]
            elif node.inputs:
                new[node] = Node(node.op, *(new[source] for source in node.inputs))
            elif node is TIME or type(node.op) in kept:
                new[node] = node
            elif (stand_in := leaf(node)) is not None:
                new[node] = stand_in
            else:
                raise Unsupported("the payoff or the model remembers more than the present value")
        return cls([new[node] for node in nodes], dates)

    def __call__(self, t: ArrayLike, x: ArrayLike) -> Floats:
        """Return the values at (t, x), with a first axis that runs over the functions."""
        places = np.stack(np.broadcast_arrays(t, x)).astype(np.float64)
        states = places.reshape(2, -1)
        if not states.size:
            return np.empty((len(self._nodes), *places.shape[1:]))
        if self._dates is None:
            values = self._in_interval(0, states)
        else:
            intervals = self._dates[:-1].searchsorted(states[0], side="right")
            order = intervals.argsort(kind="stable")
            values = np.empty((len(self._nodes), len(intervals)))
            for group in np.split(order, np.flatnonzero(np.diff(intervals[order])) + 1):
                values[:, group] = self._in_interval(int(intervals[group[0]]), states[:, group])
        return values.reshape(len(self._nodes), *places.shape[1:])

    def _in_interval(self, interval: int, states: Floats) -> Floats:
        no_steps = np.empty((0, 0))
        prober = drivers.Prober(self._machine, interval, False, states, no_steps, self._rows)
        with np.errstate(all="ignore"):
            return prober.run(1)

    def breaks(self, t: float | Floats, x: float | Floats) -> Floats:
        """Return where a formula changes branch, along whichever of t and x is an increasing array.

        Each comparison is followed by itself, so a narrow band between two of them is found too.
        """
        switches = [switch for node in self._graph.order for switch in _switches(node)]
        if not switches:
            return np.empty(0)
        branches, grid = Field(switches, self._dates), np.asarray(x if np.ndim(x) else t)

        def along(places: Floats) -> Floats:
            return branches(t, places) if np.ndim(x) else branches(places, x)

        values = along(grid)
        which, cell = np.nonzero(np.abs(np.diff(values)) > 0)
        low, high = grid[cell][:_MOST_BREAKS], grid[cell + 1][:_MOST_BREAKS]
        cases, which = np.arange(len(low)), which[:_MOST_BREAKS]
        for _ in range(_ROUNDS if len(low) else 0):
            places = np.linspace(low, high, _SUBDIVISIONS + 1, axis=1)
            branch = along(places)[which, cases]
            first = (branch != branch[:, :1]).argmax(axis=1).clip(1)
            low, high = places[cases, first - 1], places[cases, first]
        return np.unique(high)


def _switches(node: Node) -> list[Node]:
    """Return nodes with whole-number values that change where this node changes branch."""
    if node.op in _DIFFERENCES:
        return [node.inputs[0] < node.inputs[1]]
    if node.op is ops.ABSOLUTE:
        return [node.inputs[0] < 0]
    if node.op is ops.FLOOR:
        return [node]
    if isinstance(node.op, ops.Interpolate | Smile):
        ends = np.unique(node.op.points)
        return [floor(interp(node.inputs[0], ends, np.arange(len(ends)), left=-1))]
    return []
