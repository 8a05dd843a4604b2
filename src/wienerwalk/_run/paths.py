"""A problem compiled for the verbs that return whole paths."""

import numpy as np

from .._base.checks import Counts, Floats, finite
from .._base.machine import require_memory
from .._base.results import Paths, explained
from .._graph.nodes import Node
from .compiled import DOUBLE, CompiledProblem

_DEFAULT_PATHS_BYTES = 2**28  # that a verb's result takes at most, unless it is told `n_paths`
DEFAULT_PATHS = 10_000  # that a verb returns: enough to see a figure to 1% of its spread


class CompiledPaths(CompiledProblem):
    """Also outputs the assets' `values`."""

    def _more_outputs(self) -> list[Node]:
        self.values = [signal.value for signal in self.dynamics.signals]
        return list(self.values)

    def count_paths(self, n_paths: int | None, arrays: float, default: int = DEFAULT_PATHS) -> int:
        """How many paths to keep in that many arrays, having checked that they fit."""
        each = DOUBLE * self.capacity() * arrays
        n_paths = n_paths or int(np.clip(_DEFAULT_PATHS_BYTES / each, 2, default))
        require_memory(
            n_paths * each,
            f"n_paths={n_paths} with about {self.steps:.3g} nodes each",
            "Lower n_paths, or use a coarser level or mesh.",
        )
        return n_paths

    def paths(self, times: Floats, brownian: Floats, values: Floats, lengths: Counts) -> Paths:
        """From arrays with a last axis, which is dropped for one factor or asset."""
        several = self.model.several
        brownian = brownian if several or self.model.factors > 1 else brownian[:, :, 0]
        values = finite(values if several else values[:, :, 0])
        times, brownian, values = map(np.ascontiguousarray, (times, brownian, values))
        order, exact = self.model.order, self.model.hurst is None or self.program.on_grid
        law = "have the model's exact law" if exact and not order else "have the bias of its steps"
        return explained(
            Paths(times, brownian, values, lengths, self.clock),
            f"Method: {len(times):,} independent paths of {self.model.name} on {self.clock}.",
            f"At the nodes, the values {law}.",
        )
