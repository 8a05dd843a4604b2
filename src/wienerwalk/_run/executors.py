"""Shares a sample's chunks among the workers of the user's executor."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Collection, Iterator
from typing import TYPE_CHECKING, TypeVar

from .._base import checks
from .._base.machine import count_threads

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

T = TypeVar("T")
Chunk = tuple[int, int, int]
"""A run of paths: its random key, its first block, and its number of paths."""
Work = Callable[[int, int, int, int], T]
"""A function that samples a chunk on a number of threads."""

_POLL = 0.2  # seconds between looks at a future; on Windows, Ctrl-C cannot end a longer wait
_MOST_IN_FLIGHT = 1024  # chunks: enough for a large cluster, and their results take little memory
_SHUT_DOWN = (
    "executor has been shut down, so it cannot run this job. Keep it open until the call returns, "
    "or leave executor out."
)


def _work(task: Work[T], chunk: Chunk, n_threads: int | None, tag: bytes) -> T:
    """Sample a chunk on a worker.

    By default Dask takes calls with equal arguments for one task, so cancelling one job would
    cancel its twin. The `tag` has no other use than to make the arguments differ.
    """
    return task(*chunk, count_threads(n_threads or 1))


def _dask_status(executor: Executor) -> str | None:
    """Return the status of the Dask client behind an executor, or None if there is none."""
    if not type(executor).__module__.startswith("distributed."):
        return None
    return getattr(getattr(executor, "_client", None), "status", None)


def _client_is_closed(executor: Executor) -> bool:
    return _dask_status(executor) in ("closing", "closed")


def _submit(executor: Executor, task: Work[T], chunk: Chunk, n_threads: int | None) -> Future[T]:
    from uuid import uuid4

    try:
        return executor.submit(_work, task, chunk, n_threads, uuid4().bytes)
    except Exception as error:
        pool_is_closed = isinstance(error, RuntimeError) and "after shutdown" in str(error)
        if pool_is_closed or type(error).__name__ == "ClosedClientError":
            raise RuntimeError(_SHUT_DOWN) from error
        raise


def _result(executor: Executor, future: Future[T]) -> T:
    from concurrent.futures import wait

    while not future.done():  # `wait` alone never reports a future that a shutdown cancelled
        if _client_is_closed(executor):  # its event loop may stop before it settles the future
            raise RuntimeError(_SHUT_DOWN)
        wait([future], timeout=_POLL)
    if future.cancelled():
        raise RuntimeError(
            "executor cancelled part of this job, as it does when it is shut down. Keep it open "
            "until the call returns, or leave executor out."
        )
    return future.result()


def _cancel(executor: Executor, futures: Collection[Future[T]]) -> None:
    """Withdraw the chunks that are no longer wanted.

    Cancelling a Dask future waits for the client's event loop, and for ever if that stops
    meanwhile. So another thread does it, and this one waits only while the client is open.
    """
    from threading import Thread

    def cancel_each() -> None:
        for future in futures:
            if _client_is_closed(executor):
                return
            future.cancel()

    if not futures or _dask_status(executor) is None:
        cancel_each()
        return
    thread = Thread(target=cancel_each, daemon=True)
    thread.start()
    while thread.is_alive() and not _client_is_closed(executor):
        thread.join(_POLL)


def farm_out(
    task: Work[T], chunks: Iterator[Chunk], executor: Executor, threads: int, n_threads: int | None
) -> Iterator[T]:
    """Yield the chunks' results in order, with a bounded number of chunks in flight.

    Dask replaces a dead worker by itself. A process pool cannot, so then the rest runs in this
    process, on `threads`. Each worker uses `n_threads`, or else one thread.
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
            yield _result(executor, futures[0])
            futures.popleft()
            waiting.popleft()
    except BrokenExecutor:
        message = "The executor lost a worker and broke, so the job finishes in this process."
        checks.warn(message, UserWarning)
        yield from (task(*chunk, threads) for chunk in chain(waiting, chunks))
    except Exception as error:
        # A client that closes fails in many ways, according to how far it has got.
        if _client_is_closed(executor) and str(error) != _SHUT_DOWN:
            raise RuntimeError(_SHUT_DOWN) from error
        if any(words in str(error).lower() for words in ("pickle", "local object")):
            note = "With this executor, functions that cannot be traced must be module-level ones."
            error.add_note(note)
        raise
    finally:
        _cancel(executor, futures)
