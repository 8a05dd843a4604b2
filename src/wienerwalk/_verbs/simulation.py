"""The verb `simulate`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.checks import Floats
from .._base.clocks import Clock
from .._base.layouts import Layout
from .._base.results import Paths
from .._core import drivers
from .._core.lanes import BLOCK
from .._graph.nodes import TIME
from .._graph.passes.lower import indices
from .._models.base import Model
from .._payoffs.base import Cash
from .._run.compiled import compile_problem
from .._run.paths import count_paths, paths_of
from .._run.planning import path_clock
from .._run.problems import Problem, check_clock
from .._run.progress import Progress
from .._run.requests import Rewards
from .._run.sampling import BUSY, CHUNK_COST, Budget, whole_blocks
from .records import logged


@logged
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

    Args:
        clock: a `Grid`, a `Skeleton`, or a horizon for the library to choose one. The other
            arguments are those of `price`.

    Returns:
        Arrays shaped (n_paths, n_nodes), with a last axis for several factors or assets.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> ww.simulate(stock, ww.Grid(1, 12), n_paths=3, rng=0).values.shape
        (3, 13)
    """
    explicit, horizon = check_clock(clock)
    problem = Problem.check(model, Cash(), horizon, clock=explicit)
    budget = Budget.check(n_paths, None, rng, n_threads, None, progress, fewest=1)
    compiled = compile_problem(problem, explicit or path_clock(problem), Rewards(values=True))
    brownian, values, variance = compiled.program.brownian, compiled.values, compiled.draft.variance
    layout = Layout(times=1, brownian=len(brownian), values=len(values), variance=len(variance))
    copies = 1 if len(brownian) == 1 else 2  # arrays with a last axis are rearranged
    n = count_paths(compiled, budget.n_paths, copies * layout.width)
    problem.warn_of(explicit)

    rows = indices(
        [compiled.executable.rows[output] for output in (TIME, *brownian, *values, *variance)]
    )
    lengths, on_grid = np.zeros(n, np.intp), compiled.program.on_grid
    size = whole_blocks(CHUNK_COST / compiled.cost, least=BUSY * BLOCK)

    with Progress(budget.progress, n if on_grid else 2 * n) as bar:

        def record(width: int) -> Floats:
            data = np.empty((layout.width, n, width)).transpose(1, 2, 0)
            for start in range(0, n, size):
                part, ends = slice(start, start + size), np.empty((size, 0))
                drivers.Recorder(
                    compiled.draw().walk, rows, indices([]), data[part], ends, lengths[part]
                ).run(budget.key, start // BLOCK, compiled.threads(budget.threads))
                drivers.pad(data[part], lengths[part], budget.threads)
                bar.advance(len(lengths[part]))
            return data

        if not on_grid:
            record(0)  # only counts the nodes, so that the arrays are no wider than needed
        data = record(compiled.capacity() - (horizon == 0) if on_grid else lengths.max())
    arrays = {name: data[:, :, layout[name]] for name in ("brownian", "values")}
    if variance:
        arrays["variance"] = data[:, :, layout.column("variance")].copy()
    times = data[:, :, layout.column("times")]
    return paths_of(compiled, {**arrays, "times": times, "lengths": lengths})
