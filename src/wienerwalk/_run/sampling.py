"""How many paths to draw, where to draw them, and how to pool them: written once, for all verbs.

A job is cut into chunks by its estimated cost alone, and chunks are merged in order. So neither
the thread count nor the executor can change a bit of the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NoReturn, Protocol, TypeVar

import numpy as np

from .._base import checks
from .._base.clocks import Clock
from .._base.layouts import Layout
from .._base.machine import count_threads
from .._base.moments import Figures, Moments
from .._base.streams import draw_key
from .._core.lanes import BLOCK
from .costs import SECOND
from .executors import farm_out
from .progress import Progress

if TYPE_CHECKING:
    from concurrent.futures import Executor

_HOUR = 3600 * SECOND
_HOPELESS = 2e5 * SECOND  # over two days on one thread
_BEYOND_DOUBT = 1e4  # times that is refused on a pilot alone, whose error may be far off
BUSY = 32  # blocks in a chunk that keep many threads busy
MOST_DEFAULT = 2**22  # paths in a default sample: independent ones then leave an error of 0.05%
# The pilot is this share of the default sample, within these sizes: it knows its error to a few %.
_PILOT_SHARE, _FEWEST_PILOT, _MOST_PILOT = 1 / 16, 2**11, 2**14
_GROWTH = 8  # of a sample between two looks at its error
_MARGIN = 1.05  # on the paths that `tol` seems to need, so that one more round usually ends it
# A chunk is long beside an executor's overhead, and short enough for Ctrl-C and for memory.
_CHUNK_COST, _MOST_IN_CHUNK = 0.2 * SECOND, 2**20
T = TypeVar("T", covariant=True)


def whole_blocks(n_paths: float, least: float = BLOCK, most: float = math.inf) -> int:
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
    """Samples a run of paths. It must pickle, to reach an executor."""

    @property
    def cost(self) -> float:
        """Of one path."""

    @property
    def grain(self) -> int:
        """The fewest blocks in a chunk that keep the threads busy."""

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> T: ...


@dataclass(frozen=True)
class Budget:
    """The keywords that every sampling verb shares, checked."""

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
        return cls(
            None if n_paths is None else checks.whole("n_paths", n_paths, least=fewest),
            None if tol is None else checks.real("tol", tol, above=0),
            draw_key(rng),
            count_threads(n_threads),
            n_threads,
            executor,
            None if progress is None else checks.flag("progress", progress),
            checks.choice("points", points, ("auto", "random")) == "auto",
        )

    def by_default(self) -> Budget:
        """With neither `n_paths` nor `tol`."""
        return replace(self, n_paths=None, tol=None)


def _sample(
    task: Task[Moments], budget: Budget, stderr: Callable[[Moments], float], default: int
) -> Moments:
    """Sample until the budget is met. `stderr` is that of the headline figure."""
    pilot = whole_blocks(default * _PILOT_SHARE, min(default, _FEWEST_PILOT), _MOST_PILOT)
    goal: float = budget.n_paths or (default if budget.tol is None else pilot)
    refuse_hopeless(
        goal * task.cost, f"n_paths={goal:.3g}", "Lower n_paths, or use a coarser level or mesh."
    )
    moments = None
    with Progress(budget.progress, goal) as progress:
        while True:
            done = moments.n if moments else 0
            # Grow by steps while a poor guess at the goal could waste the work.
            until = int(goal if budget.tol is None else min(goal, max(pilot, _GROWTH * done)))
            for part in in_chunks(task, budget, budget.key, done, until):
                moments = moments.merged(part) if moments else part
                progress.advance(part.n)
            assert moments is not None
            if budget.tol is not None:
                goal = progress.total = _goal_for(budget.tol, stderr(moments), until, default, task)
            if until >= goal:
                return moments


class LaidOutTask(Task[Moments], Protocol):
    @property
    def layout(self) -> Layout: ...


def sample_figures(
    task: LaidOutTask, clock: Clock, budget: Budget, default: int, name: str, weights: Any = 1.0
) -> Figures:
    """`tol` is about the largest error among `weights` times the columns of this name."""

    def stderr(moments: Moments) -> float:
        return float(np.max(Figures(moments, task.layout, clock).estimate(name, weights).stderr))

    return Figures(_sample(task, budget, stderr, default), task.layout, clock)


def _goal_for(tol: float, stderr: float, n_paths: int, default: int, task: Task[Moments]) -> int:
    if stderr == 0:  # perhaps only because a rare event has not yet come up
        return max(n_paths, default)
    if stderr <= tol:
        return n_paths
    needed = _MARGIN * n_paths * min(stderr / tol, checks.LARGEST) ** 2
    if n_paths >= default or needed * task.cost > _BEYOND_DOUBT * _HOPELESS:
        refuse_hopeless(needed * task.cost, f"tol={tol:g}", "Raise tol, or pass n_paths.")
    return whole_blocks(needed)


def in_chunks(task: Task[T], budget: Budget, key: int, start: int, end: int) -> Iterator[T]:
    """The results for the paths from `start`, which begins a block, to `end`, in order."""
    size = whole_blocks(_CHUNK_COST / task.cost, task.grain * BLOCK, _MOST_IN_CHUNK)
    chunks = ((key, n // BLOCK, min(size, end - n)) for n in range(start, end, size))
    if budget.executor is None:
        return (task(*chunk, budget.threads) for chunk in chunks)
    return farm_out(task, chunks, budget.executor, budget.threads, budget.worker_threads)
