"""The verb `simulate`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._base.checks import Floats
from .._base.clocks import Clock
from .._base.results import Paths
from .._core import drivers
from .._core.lanes import BLOCK, TIME_ROW
from .._graph.program import indices
from .._models.base import Model
from .._payoffs.state import Cash
from .._run.jobs import PathJob
from .._run.planning import path_clock, warn_of_lost_variance
from .._run.problems import Problem, check_clock
from .._run.sampling import SECOND, Budget, Progress, whole_blocks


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
