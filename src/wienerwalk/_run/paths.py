"""The size and the result of the verbs that return whole paths."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.checks import finite
from .._base.machine import require_memory
from .._base.results import Paths, explained
from .compiled import DOUBLE, CompiledProblem
from .progress import Progress
from .recordings import Recording, join
from .sampling import Budget

_DEFAULT_PATHS_BYTES = 2**28  # the most that a verb's result takes, unless it is told `n_paths`
DEFAULT_PATHS = 10_000  # enough to estimate a mean to 1% of the standard deviation over paths


def count_paths(
    compiled: CompiledProblem, n_paths: int | None, arrays: float, default: int = DEFAULT_PATHS
) -> int:
    """Return how many paths to keep in this many arrays, having checked that they fit."""
    path_bytes = DOUBLE * compiled.capacity() * arrays
    n_paths = n_paths or int(np.clip(_DEFAULT_PATHS_BYTES / path_bytes, 2, default))
    what = f"n_paths={n_paths} with about {compiled.steps:.3g} nodes each"
    require_memory(n_paths * path_bytes, what, "Lower n_paths, or use a coarser level or mesh.")
    return n_paths


def in_batches(
    compiled: CompiledProblem, n_paths: int, n_fields: int, budget: Budget, work: Callable[..., Any]
) -> dict[str, Any]:
    """Join the named arrays from `work(key, first_block, n_paths, threads)` on each batch."""
    pieces = []
    with Progress(budget.progress, n_paths) as bar:
        for block, count in compiled.batches(0, n_paths, n_fields, 1):
            pieces.append(work(budget.key, block, count, budget.threads))
            bar.advance(count)
    return join(pieces)


def path_arrays(compiled: CompiledProblem, paths: Recording) -> dict[str, Any]:
    """Return the arrays of a padded recording that `paths_of` takes, by name."""
    brownian, values = paths.stack(compiled.program.brownian), paths.stack(compiled.values)
    arrays = {"times": paths.times.copy(), "brownian": brownian, "values": values}
    if compiled.draft.variance:
        arrays["variance"] = paths.of(*compiled.draft.variance).copy()
    return arrays | {"lengths": paths.lengths}


def paths_of(compiled: CompiledProblem, arrays: dict[str, Any]) -> Paths:
    """Build the result from named arrays, whose last axis is the factor or the asset.

    That axis is dropped for a model of a single asset, unless it holds several factors.
    """
    model, clock = compiled.model, compiled.clock
    times, brownian, values = arrays["times"], arrays["brownian"], arrays["values"]
    brownian = brownian if model.several or model.factors > 1 else brownian[:, :, 0]
    values = finite(values if model.several else values[:, :, 0])
    times, brownian, values = map(np.ascontiguousarray, (times, brownian, values))
    exact = not model.order and (compiled.program.on_grid or not model.fractional)
    law = "have the model's exact law" if exact else "have the bias of its steps"
    method = f"Method: {len(times):,} independent paths of {model.name} on {clock}."
    paths = Paths(times, brownian, values, arrays["lengths"], clock, arrays.get("variance"))
    return explained(paths, method, f"At the nodes, the values {law}.")
