"""Paths that the engine has written down, and nodes of them to start again from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base.checks import Counts, Floats
from .._graph.nodes import TIME, Node

Past = dict[Node, Floats]
"""The earlier values of time, and of what the user's functions of whole paths see."""


@dataclass(frozen=True)
class Origin:
    """A node to start paths from: the machine's kept rows, of which time is first, and its past.

    Paths may also start from many nodes at one time. Then `state` has a column for each path of a
    batch that begins with block 0, and each array in `past` but time's has a row for each path.

    If the assets have been moved, the user's functions still see the `fixed` values at this node.
    """

    state: Floats
    past: Past
    fixed: dict[Node, float] = field(default_factory=dict)

    @property
    def time(self) -> float:
        return float(self.state.flat[0])


@dataclass(frozen=True)
class Recording:
    """A batch of recorded paths.

    Attributes:
        data: shaped (n_paths, n_nodes, fields). The fields are time, the discounted payoff, the
            other outputs that were asked for, and last any `states`.
        fields: the field of each output.
        lengths: each path's number of nodes.
        finals: outputs that were asked for at the last node alone.
        states: the machine's kept rows, shaped (n_paths, n_nodes, rows), if they were asked for.
        past, fixed: copied from the `Origin` that the paths started at.
    """

    data: Floats
    fields: dict[Node, int]
    lengths: Counts
    finals: dict[Node, Floats]
    states: Floats
    past: Past
    fixed: dict[Node, float]

    def of(self, output: Node) -> Floats:
        """Return one output, shaped (n_paths, n_nodes)."""
        return self.data[:, :, self.fields[output]]

    def stack(self, outputs: Sequence[Node]) -> Floats:
        return self.data[:, :, [self.fields[output] for output in outputs]]

    @property
    def times(self) -> Floats:
        return self.data[:, :, 0]

    @property
    def rewards(self) -> Floats:
        return self.data[:, :, 1]

    def last(self, values: Floats) -> Floats:
        """Return each path's entry of `values` at its own last node."""
        return values[np.arange(len(values)), self.lengths - 1]

    def whole(self, outputs: Sequence[Node]) -> tuple[Floats, Floats]:
        """Return fresh arrays of the times and these outputs from time 0, for a user's function."""
        width, n_past = self.lengths.max(), len(self.past.get(TIME, ()))
        out = np.empty((1 + len(outputs), len(self.data), n_past + width))
        for part, output in zip(out, (TIME, *outputs), strict=True):
            part[:, :n_past] = self.past.get(output, ())
            part[:, n_past:] = self.of(output)[:, :width]
            if output in self.fixed:
                part[:, n_past] = self.fixed[output]
        return times_and_values(out)

    def origin_at(self, path: int, node: int) -> Origin:
        """Return one node of one path as an origin for new paths.

        The recording must have the `states`. Only outputs that are already in `past` get a past.
        """
        past = {x: np.append(earlier, self.of(x)[path, :node]) for x, earlier in self.past.items()}
        return Origin(self.states[path, node], past)


def times_and_values(fields: Floats) -> tuple[Floats, Floats]:
    """Split the paths of time and then of each asset into the arguments of a user's function."""
    times, values = fields[0], fields[1:]
    return times, values[0] if len(values) == 1 else np.moveaxis(values, 0, -1)


def join(pieces: list[dict[str, Any]]) -> dict[str, Any]:
    """Concatenate batches of named arrays, among which are the paths' "lengths".

    Arrays with a node axis are brought to the length of the longest path.
    """
    nodes = np.arange(max(piece["lengths"].max() for piece in pieces))

    def fitted(array: Floats) -> Floats:
        return array if array.ndim == 1 else np.asarray(array.take(nodes, axis=1, mode="clip"))

    return {name: np.concatenate([fitted(piece[name]) for piece in pieces]) for name in pieces[0]}
