"""How many paths to draw, where to draw them, and how to pool them: written once, for all verbs.

With a tolerance, sampling is sequential. If n paths leave a standard error s, about n (s / tol)²
are needed, and the sample grows towards that number in rounds, each of which estimates s again.

A job is cut into chunks by its estimated cost alone, and chunks are merged in order. So neither
the thread count nor the executor can change a bit of the result.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NoReturn, Protocol, TypeVar

import numpy as np

from .._base import checks
from .._base.clocks import Clock
from .._base.layouts import Layout
from .._base.machine import count_threads
from .._base.streams import draw_key
from .._base.tallies import Figures, Tally
from .._core.lanes import BLOCK
from .costs import SECOND
from .executors import farm_out
from .progress import Progress

if TYPE_CHECKING:
    from concurrent.futures import Executor

_HOUR = 3600 * SECOND
_HOPELESS = 2e5 * SECOND  # over two days on one thread
# A pilot's error may be far off, so it refuses a job only at this many times the hopeless cost.
_SURELY_HOPELESS = 1e4
BUSY = 32  # blocks in a chunk that keep many threads busy
MOST_DEFAULT = 2**22  # paths in a default sample: independent ones then leave an error of 0.05%
_PILOT_SHARE = 1 / 16  # the pilot's share of the default sample
_FEWEST_PILOT = 2**11  # paths in a pilot, which then knows its error to a few percent
_GROWTH = 8  # the largest factor by which a sample grows between two looks at its error
_MARGIN = 1.05  # on the paths that `tol` seems to need, so that one more round usually ends it
CHUNK_COST = 0.2 * SECOND  # long beside an executor's overhead, and short enough for Ctrl-C
NODES_AT_ONCE = 2**19  # in a batch that NumPy works on, which then takes some tens of megabytes
_MOST_IN_CHUNK = 2**20  # paths, which limits the memory that a chunk takes
T = TypeVar("T", covariant=True)


def whole_blocks(n_paths: float, least: float = BLOCK, most: float = math.inf) -> int:
    """Clip a number of paths between `least` and `most`, and round it up to whole blocks."""
    return BLOCK * math.ceil(min(max(n_paths, least), most) / BLOCK)


def refuse_hopeless(cost: float, what: str, fix: str, limit: float = _HOPELESS) -> None:
    if cost > limit:
        hours = cost / _HOUR
        raise ValueError(f"{what} would take about {hours:.2g} hours on one thread. {fix}")


def refuse_tol(tol: float) -> NoReturn:
    raise ValueError(
        f"tol={tol:g} is less than rounding leaves of this figure. Raise tol, or pass n_paths."
    )


class Task(Protocol[T]):
    """A callable that samples a run of paths. It must pickle, to reach an executor."""

    @property
    def cost(self) -> float:
        """The cost of one path, in rough nanoseconds."""

    @property
    def grain(self) -> int:
        """The fewest blocks in a chunk that keep the threads busy."""

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> T: ...


@dataclass(frozen=True)
class Budget:
    """The checked keywords that every sampling verb shares."""

    n_paths: int | None
    tol: float | None
    key: int
    threads: int
    worker_threads: int | None
    executor: Executor | None
    progress: bool | None
    sobol: bool = True

    @classmethod
    def check(
        cls,
        n_paths: int | None,
        tol: float | None,
        rng: Any,
        n_threads: int | None,
        executor: Executor | None,
        progress: bool | None,
        *,
        fewest: int = 2,
        points: str = "auto",
    ) -> Budget:
        if n_paths is not None and tol is not None:
            raise ValueError("Pass n_paths or tol, not both: each fixes the sample size.")
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {checks.brief(executor)}."
            )
        if callable(getattr(executor, "get_executor", None)):  # a Dask client itself
            executor = executor.get_executor(pure=False)  # type: ignore[union-attr]
        n_paths = None if n_paths is None else checks.whole("n_paths", n_paths, least=fewest)
        tol = None if tol is None else checks.real("tol", tol, above=0)
        key, threads = draw_key(rng), count_threads(n_threads)
        progress = None if progress is None else checks.flag("progress", progress)
        sobol = checks.choice("points", points, ("auto", "random")) == "auto"
        return cls(n_paths, tol, key, threads, n_threads, executor, progress, sobol)

    def by_default(self) -> Budget:
        """Return this budget with neither `n_paths` nor `tol`."""
        return replace(self, n_paths=None, tol=None)


class LaidOutTask(Task[Tally], Protocol):
    """A sampling task whose columns have names."""

    @property
    def layout(self) -> Layout: ...


def sample_figures(
    task: LaidOutTask, clock: Clock, budget: Budget, default: int, name: str, weights: Any = 1.0
) -> Figures:
    """Sample a task until the budget is met, or `default` paths if it sets no size.

    `tol` limits the largest standard error among `weights` times the columns called `name`.
    """

    pilot = whole_blocks(default * _PILOT_SHARE, least=min(default, _FEWEST_PILOT))
    goal = budget.n_paths or (default if budget.tol is None else pilot)
    fix = "Lower n_paths, or use a coarser level or mesh."
    refuse_hopeless(goal * task.cost, f"n_paths={goal:.3g}", fix)
    tally, done = None, 0
    with Progress(budget.progress, goal) as progress:
        while done < goal:
            # Grow by steps while a poor guess at the goal could waste the work.
            until = goal if budget.tol is None else min(goal, max(pilot, _GROWTH * done))
            for part in in_chunks(task, budget, budget.key, done, until):
                tally = tally.merged(part) if tally else part
                progress.advance(part.n)
            assert tally is not None
            figures, done = Figures(tally, task.layout, clock), until
            if budget.tol is not None:
                stderr = float(np.max(figures.estimate(name, weights).stderr))
                goal = progress.total = _goal_for(budget.tol, stderr, done, default, task)
    return figures


def _goal_for(tol: float, stderr: float, n_paths: int, default: int, task: Task[Tally]) -> int:
    """Return the total number of paths that `tol` needs, given the error after `n_paths`."""
    if stderr == 0:  # perhaps only because a rare event has not yet come up
        return max(n_paths, default)
    if stderr <= tol:
        return n_paths
    needed = _MARGIN * n_paths * min(stderr / tol, checks.LARGEST) ** 2
    if n_paths >= default or needed * task.cost > _SURELY_HOPELESS * _HOPELESS:
        refuse_hopeless(needed * task.cost, f"tol={tol:g}", "Raise tol, or pass n_paths.")
    return whole_blocks(needed)


def in_chunks(task: Task[T], budget: Budget, key: int, start: int, end: int) -> Iterator[T]:
    """Return each chunk's result in order, for the paths from `start` to `end`.

    `start` must be the first path of a block.
    """
    size = whole_blocks(CHUNK_COST / task.cost, task.grain * BLOCK, _MOST_IN_CHUNK)
    chunks = ((key, n // BLOCK, min(size, end - n)) for n in range(start, end, size))
    if budget.executor is None:
        return (task(*chunk, budget.threads) for chunk in chunks)
    return farm_out(task, chunks, budget.executor, budget.threads, budget.worker_threads)
