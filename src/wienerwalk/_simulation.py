"""The verb `simulate`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ._checks import Counts, Floats, finite
from ._clocks import Clock
from ._core import drivers
from ._core.lanes import BLOCK, TIME_ROW
from ._jobs import Job
from ._machine import require_memory
from ._models.base import Model
from ._payoffs.state import Cash
from ._planning import path_clock, warn_of_lost_variance
from ._problems import Problem, check_clock
from ._program import indices
from ._results import Paths
from ._sampling import SECOND, Budget, Progress, whole_blocks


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


def simulate(
    model: Model,
    clock: Clock | float,
    *,
    n_paths: int | None = None,
    rng: Any = None,
    n_threads: int | None = None,
    progress: bool | None = None,
) -> Paths:
    """Paths of the model at the clock's nodes: 10,000 by default, or fewer if they are long.

    With the same `rng`, a larger sample begins with the paths of a smaller one.
    """
    explicit, horizon = check_clock(clock)
    problem = Problem.check(model, Cash(), horizon)
    budget = Budget.check(n_paths, None, rng, n_threads, None, progress, fewest=1)
    job = PathJob(problem, explicit or path_clock(problem))
    rows = [TIME_ROW, *job.program.brownian, *job.values]
    factors, several = job.program.factors, len(rows) > 3
    n = job.count_paths(budget.n_paths, len(rows) * (1 + several), 10_000)
    warn_of_lost_variance(problem, explicit)

    lengths, size = np.zeros(n, np.intp), whole_blocks(max(0.1 * SECOND / job.cost, 32 * BLOCK))
    on_grid = job.clock.mesh == math.inf

    with Progress(budget.progress, n if on_grid else 2 * n) as bar:

        def record(width: int) -> Floats:
            data = np.empty((len(rows), n, width)).transpose(1, 2, 0)
            for start in range(0, n, size):
                part = slice(start, start + size)
                ends = np.empty((size, 0))
                drivers.Recorder(
                    job.walk(), indices(rows), indices([]), data[part], ends, lengths[part]
                ).run(budget.key, start // BLOCK, job.threads(budget.threads))
                drivers.pad(data[part], lengths[part], budget.threads)
                bar.advance(len(lengths[part]))
            return data

        if not on_grid:
            record(0)  # only counts the nodes, so that the arrays are no wider than needed
        data = record(job.capacity() - (horizon == 0) if on_grid else lengths.max())
    return job.paths(data[:, :, 0], data[:, :, 1 : 1 + factors], data[:, :, 1 + factors :], lengths)
