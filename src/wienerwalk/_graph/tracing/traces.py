"""What is kept while a user's function runs, and the errors that point at its lines."""

import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._base.labelled_arrays import is_reordered
from ..._base.labels import Labels
from ..._base.mistakes import Place, here, is_library
from ..nodes import Node
from ..passes.ranges import Range

MOST_OPERATIONS = 1_000_000  # they take some seconds to compile, and some hundred megabytes


@dataclass
class Trace:
    """What is known of one run of a function on stand-ins.

    Attributes:
        labels: of the assets.
        counts: whether `+` of two conditions counts them. Otherwise it is "or", as in NumPy.
        allows_nan: whether a plain number may be NaN. In a contract, that is a mistake.
        added_conditions: whether the function has taken such a sum.
        place: the line of the function that is running.
        ranges: of the formulas that have served as indices, and of their parts.
        replaced: arrays of floats for which `+=` gave an array of values. They should be gone.
        batches: the stand-ins for arrays of paths. They should be gone once the function returns.
        refusal: why the trace of a function of such arrays is not to be trusted.
    """

    labels: Labels
    counts: bool = True
    allows_nan: bool = False
    added_conditions: bool = False
    place: Place | None = None
    ranges: dict[Node, Range] = field(default_factory=dict)
    operations: int = 0
    replaced: list[weakref.ref[Any]] = field(default_factory=list)
    batches: list[weakref.ref[Any]] = field(default_factory=list)
    refusal: str = ""


TRACE: ContextVar[Trace | None] = ContextVar("trace", default=None)


class Refusal(TypeError):
    """An error for code that cannot be traced. A contract's already says where the mistake is."""


class Mislabelled(Refusal):
    """An error for pandas code that pairs assets by position, even on plain numbers."""


@contextmanager
def counting(labels: Labels = (), counts: bool = True, allows_nan: bool = False) -> Iterator[Trace]:
    """Open a trace, and limit the number of its operations."""
    token = TRACE.set(trace := Trace(labels, counts, allows_nan))
    try:
        yield trace
    finally:
        TRACE.reset(token)


def current_trace() -> Trace:
    """Return the trace that is being made. A value that has outlived its own gets a blank one."""
    return TRACE.get() or Trace(())


def note_place() -> None:
    """Note which line of the user's is running, and refuse it if it mislabels the assets.

    A method of pandas, such as that behind `weights @ values`, sees traced values as a plain array,
    and pairs by position. All that reaches us is each product, so we look at who asks for it.
    """
    trace, frame = current_trace(), sys._getframe(1)  # noqa: SLF001
    while frame.f_back and is_library(module := frame.f_globals.get("__name__", "")):
        if trace.labels and module.startswith("pandas."):
            own, other = frame.f_locals.get("self"), frame.f_locals.get("other")
            if isinstance(other, np.ndarray) and is_reordered(own, trace.labels):
                raise Mislabelled(
                    here(
                        "This pandas object has the assets in another order than the model, and "
                        "its own methods would pair them by position. Write np.dot(weights, "
                        "values), values @ weights or weights * values, which pair them by label."
                    )
                )
        frame = frame.f_back
    trace.place = Place(frame.f_code.co_filename, frame.f_lineno)


def count_operation() -> None:
    """Count one more operation, and refuse to go on if the one before lost its result."""
    if (trace := TRACE.get()) is None:
        return
    trace.operations += 1
    if trace.operations > MOST_OPERATIONS:
        fault = f"The function has passed the limit of {MOST_OPERATIONS:,} operations."
        fix = "Keep running totals in place of sums that start again on each date"
        raise ValueError(here(f"{fault} {fix}, or use fewer dates, or write it as a PathPayoff."))
    while trace.replaced:
        if trace.replaced.pop()() is not None:
            raise unwritable()


def refused(message: str, place: Place | None = None) -> Refusal:
    """Return the error, which points at this line of the user's, or else at the running one."""
    return Refusal((place or Place.of_caller()).says(message))


def unwritable() -> Refusal:
    """Return the error for a traced value that was meant to go into an array of numbers."""
    return refused(
        "An array of numbers cannot hold a value of the path, so by this line `out=` or `+=` "
        "has failed to change one that is still in use. Write `total = total + value`, and "
        "use that result."
    )


def untraceable(what: str, place: Place | None = None) -> Refusal:
    """Return the error for something that has no formula."""
    return refused(
        f"{what} cannot be traced. Write it with arithmetic, comparisons, np.where, "
        "np.maximum, np.exp, np.log, scipy.special.ndtr and the like, or as a table with "
        "np.interp. A PathPayoff or a StatePayoff may call any function.",
        place,
    )
