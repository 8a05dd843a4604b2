"""What is kept while a contract's function runs, and the errors that point at its lines."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from .._base.labels import Labels
from .._base.mistakes import here

MOST_OPERATIONS = 1_000_000  # they take some seconds to compile, and some hundred megabytes


@dataclass
class Trace:
    """Attributes:
    labels: of the assets.
    replaced: arrays of floats for which `+=` gave an array of values, and which should be gone.
    """

    labels: Labels
    operations: int = 0
    replaced: list[weakref.ref[Any]] = field(default_factory=list)


TRACE: ContextVar[Trace | None] = ContextVar("trace", default=None)


class Refusal(TypeError):
    """One that already says where the mistake is."""


@contextmanager
def counting(labels: Labels = ()) -> Iterator[None]:
    """For one trace, whose operations it limits."""
    token = TRACE.set(Trace(labels))
    try:
        yield
    finally:
        TRACE.reset(token)


def count_operation() -> None:
    if (trace := TRACE.get()) is None:
        return
    trace.operations += 1
    if trace.operations > MOST_OPERATIONS:
        raise ValueError(
            here(
                f"The function has passed the limit of {MOST_OPERATIONS:,} operations. Keep "
                "running totals in place of sums that start again on each date, or use fewer "
                "dates, or write it as a PathPayoff."
            )
        )
    while trace.replaced:
        if trace.replaced.pop()() is not None:
            raise unwritable()


def unwritable() -> TypeError:
    return Refusal(
        here(
            "An array of numbers cannot hold a value of the path, so by this line `out=` or `+=` "
            "has failed to change one that is still in use. Write `total = total + value`, and "
            "use that result."
        )
    )


def untraceable(what: str) -> TypeError:
    return Refusal(
        here(
            f"{what} cannot be traced. Write it with arithmetic, comparisons, np.where, "
            "np.maximum, np.exp, np.log and the like, or as a table with np.interp. A PathPayoff "
            "or a StatePayoff may call any function."
        )
    )
