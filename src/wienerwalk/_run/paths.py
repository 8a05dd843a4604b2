"""A problem compiled for the verbs that return whole paths."""

import numpy as np

from .._base.checks import Counts, Floats, finite
from .._base.machine import require_memory
from .._base.results import Paths, explained
from .._graph.nodes import Node
from .compiled import DOUBLE, CompiledProblem

_DEFAULT_PATHS_BYTES = 2**28  # the most that a verb's result takes, unless it is told `n_paths`
DEFAULT_PATHS = 10_000  # enough to estimate a mean to 1% of the standard deviation over paths


class CompiledPaths(CompiledProblem):
    """A compiled problem that also outputs the assets' `values`."""

    def _more_outputs(self) -> list[Node]:
        self.values = [signal.value for signal in self.dynamics.signals]
        return list(self.values)

    def count_paths(self, n_paths: int | None, arrays: float, default: int = DEFAULT_PATHS) -> int:
        """Return how many paths to keep in this many arrays, having checked that they fit."""
        path_bytes = DOUBLE * self.capacity() * arrays
        n_paths = n_paths or int(np.clip(_DEFAULT_PATHS_BYTES / path_bytes, 2, default))
        require_memory(
            n_paths * path_bytes,
            f"n_paths={n_paths} with about {self.steps:.3g} nodes each",
            "Lower n_paths, or use a coarser level or mesh.",
        )
        return n_paths

    def paths(self, times: Floats, brownian: Floats, values: Floats, lengths: Counts) -> Paths:
        """Build the result from arrays whose last axis is the factor or the asset.

        That axis is dropped for a model of a single asset, unless it holds several factors.
        """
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
