"""Shares a sample's chunks among the workers of the user's executor."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeVar

from .._base import checks
from .._base.machine import count_threads

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

T = TypeVar("T")
Chunk = tuple[int, int, int]
"""The key, the first block, and the number of paths."""
Work = Callable[[int, int, int, int], T]
"""Samples a chunk on a number of threads."""

_POLL = 0.2  # seconds between looks at a future; on Windows, Ctrl-C cannot end a longer wait
_MOST_IN_FLIGHT = 1024  # chunks: enough for a large cluster, and their results take little memory


def _work(task: Work[T], chunk: Chunk, n_threads: int | None) -> T:
    return task(*chunk, count_threads(n_threads or 1))


def _submit(executor: Executor, task: Work[T], chunk: Chunk, n_threads: int | None) -> Future[T]:
    try:
        return executor.submit(_work, task, chunk, n_threads)
    except RuntimeError as error:
        if "after shutdown" not in str(error):  # the standard pools have no class for this
            raise
        raise RuntimeError(
            "executor has been shut down, so it cannot run this job. Keep it open until the call "
            "returns, or leave executor out."
        ) from error


def _result(future: Future[T]) -> T:
    from concurrent.futures import wait

    while not future.done():  # `wait` alone never reports a future that a shutdown cancelled
        wait([future], timeout=_POLL)
    if future.cancelled():
        raise RuntimeError(
            "executor cancelled part of this job, as it does when it is shut down. Keep it open "
            "until the call returns, or leave executor out."
        )
    return future.result()


def farm_out(
    task: Work[T], chunks: Iterator[Chunk], executor: Executor, threads: int, n_threads: int | None
) -> Iterator[T]:
    """Results in order, with a bounded number of chunks in flight.

    Dask replaces a dead worker by itself. A process pool cannot, so then the rest runs here, on
    `threads`. Workers take `n_threads`, or else one.
    """
    from concurrent.futures import BrokenExecutor
    from itertools import chain, islice

    waiting: deque[Chunk] = deque()
    futures: deque[Future[T]] = deque()
    try:
        while True:
            for chunk in islice(chunks, _MOST_IN_FLIGHT - len(waiting)):
                waiting.append(chunk)
                futures.append(_submit(executor, task, chunk, n_threads))
            if not futures:
                return
            yield _result(futures[0])
            futures.popleft()
            waiting.popleft()
    except BrokenExecutor:
        checks.warn("The executor lost a worker and broke, so the job finishes in this process.")
        yield from (task(*chunk, threads) for chunk in chain(waiting, chunks))
    except Exception as error:
        if any(words in str(error).lower() for words in ("pickle", "local object")):
            error.add_note(
                "With this executor, functions that cannot be traced must be module-level ones."
            )
        raise
    finally:
        for future in futures:
            future.cancel()
