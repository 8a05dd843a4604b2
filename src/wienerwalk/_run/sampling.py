"""How many paths to draw, where to draw them, and how to pool them: written once, for all verbs.

A job is cut into chunks by its estimated cost alone, and chunks are merged in order. So neither
the thread count nor the executor can change a bit of the result.
"""

from __future__ import annotations

import math
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from .._base import checks
from .._base.machine import count_threads
from .._base.moments import Moments
from .._base.streams import draw_key
from .._core.lanes import BLOCK

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

# Costs are rough nanoseconds on one thread.
SECOND = 1e9
_HOPELESS = 2e5 * SECOND
_PATIENCE = 2  # seconds before a progress bar appears
_POLL = 0.2  # seconds between looks at a future; on Windows, Ctrl-C cannot end a longer wait


def whole_blocks(n_paths: float, least: float = BLOCK, most: float = math.inf) -> int:
    return BLOCK * math.ceil(min(max(n_paths, least), most) / BLOCK)


def refuse_hopeless(cost: float, what: str, fix: str, limit: float = _HOPELESS) -> None:
    if cost > limit:
        hours = cost / SECOND / 3600
        raise ValueError(f"{what} would take about {hours:.2g} hours on one thread. {fix}")


class Progress:
    """A bar, if asked for, or by default on a terminal or in a notebook after two seconds."""

    def __init__(self, wanted: bool | None, total: float, unit: str = "paths") -> None:
        self.total, self._done, self._unit = total, 0.0, unit
        self._bar: Any = None
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        delay = 0 if wanted else _PATIENCE if wanted is None and watched else math.inf
        self._due = time.monotonic() + delay

    def __enter__(self) -> Progress:
        self.advance(0)
        return self

    def advance(self, amount: float) -> None:
        self._done += amount
        if self._bar is None and time.monotonic() >= self._due:
            from tqdm.auto import tqdm

            unit = f" {self._unit}"
            self._bar = tqdm(total=self.total, initial=self._done, unit=unit, unit_scale=True)
        if self._bar is not None:
            self._bar.total = self.total
            self._bar.update(min(self._done, self.total) - self._bar.n)

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()


class Task(Protocol):
    """Samples a run of paths. It must pickle, to reach an executor."""

    @property
    def cost(self) -> float:
        """Of one path."""

    @property
    def grain(self) -> int:
        """The fewest blocks in a chunk that keep the threads busy."""

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> Moments: ...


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
        )


def sample(
    task: Task,
    budget: Budget,
    stderr: Callable[[Moments], float],
    *,
    default: int | None = None,
    give_up: Callable[[Moments, float], bool] | None = None,
) -> Moments:
    """Sample until the budget is met. `stderr` is that of the headline figure.

    `give_up(moments, n_paths)` is asked after each round, with the expected final sample size.
    """
    default = default or whole_blocks(SECOND / task.cost, 2 * BLOCK, 2**22)
    pilot = whole_blocks(default / 16, min(default, 2048), 2**14)
    goal: float = budget.n_paths or (default if budget.tol is None else pilot)
    refuse_hopeless(
        goal * task.cost, f"n_paths={goal:.3g}", "Lower n_paths, or use a coarser level or mesh."
    )
    moments = None
    with Progress(budget.progress, goal) as progress:
        while True:
            done = moments.n if moments else 0
            # Grow by steps while a poor guess at the goal could waste the work.
            cautious = budget.tol is not None or give_up is not None
            until = int(min(goal, max(pilot, 8 * done)) if cautious else goal)
            for part in _chunks(task, budget, done, until):
                moments = moments.merged(part) if moments else part
                progress.advance(part.n)
            assert moments is not None
            if budget.tol is not None:
                goal = progress.total = _goal_for(budget.tol, stderr(moments), until, default, task)
            if (give_up is not None and give_up(moments, goal)) or until >= goal:
                return moments


def _goal_for(tol: float, stderr: float, n_paths: int, default: int, task: Task) -> int:
    if stderr == 0:  # perhaps only because a rare event has not yet come up
        return max(n_paths, default)
    if stderr <= tol:
        return n_paths
    needed = 1.05 * n_paths * min(stderr / tol, 1e100) ** 2
    if n_paths >= default or needed * task.cost > 1e4 * _HOPELESS:
        refuse_hopeless(needed * task.cost, f"tol={tol:g}", "Raise tol, or pass n_paths.")
    return whole_blocks(needed)


def _chunks(task: Task, budget: Budget, start: int, end: int) -> Iterator[Moments]:
    size = whole_blocks(0.2 * SECOND / task.cost, task.grain * BLOCK, 2**20)
    chunks = ((budget.key, n // BLOCK, min(size, end - n)) for n in range(start, end, size))
    if budget.executor is None:
        return (task(*chunk, budget.threads) for chunk in chunks)
    return _farm_out(task, budget, budget.executor, chunks)


def _work(task: Task, chunk: tuple[int, int, int], n_threads: int | None) -> Moments:
    return task(*chunk, count_threads(n_threads or 1))


def _submit(
    executor: Executor, task: Task, chunk: tuple[int, int, int], n_threads: int | None
) -> Future[Moments]:
    try:
        return executor.submit(_work, task, chunk, n_threads)
    except RuntimeError as error:
        if "after shutdown" not in str(error):  # the standard pools have no class for this
            raise
        raise RuntimeError(
            "executor has been shut down, so it cannot run this job. Keep it open until the call "
            "returns, or leave executor out."
        ) from error


def _result(future: Future[Moments]) -> Moments:
    from concurrent.futures import wait

    while not future.done():  # `wait` alone never reports a future that a shutdown cancelled
        wait([future], timeout=_POLL)
    if future.cancelled():
        raise RuntimeError(
            "executor cancelled part of this job, as it does when it is shut down. Keep it open "
            "until the call returns, or leave executor out."
        )
    return future.result()


def _farm_out(
    task: Task, budget: Budget, executor: Executor, chunks: Iterator[tuple[int, int, int]]
) -> Iterator[Moments]:
    """Results in order, with a bounded number of chunks in flight.

    Dask replaces a dead worker by itself. A process pool cannot, so then the rest runs here.
    """
    from concurrent.futures import BrokenExecutor
    from itertools import chain, islice

    waiting: deque[tuple[int, int, int]] = deque()
    futures: deque[Future[Moments]] = deque()
    try:
        while True:
            for chunk in islice(chunks, 1024 - len(waiting)):
                waiting.append(chunk)
                futures.append(_submit(executor, task, chunk, budget.worker_threads))
            if not futures:
                return
            yield _result(futures[0])
            futures.popleft()
            waiting.popleft()
    except BrokenExecutor:
        checks.warn("The executor lost a worker and broke, so the job finishes in this process.")
        yield from (task(*chunk, budget.threads) for chunk in chain(waiting, chunks))
    except Exception as error:
        if "pickle" in str(error).lower():
            error.add_note("With this executor, callables must be module-level functions.")
        raise
    finally:
        for future in futures:
            future.cancel()
