"""Tells whether a function that the graph cannot see into still does what it did.

Such a function may read a variable that has changed since, or that differs in another process.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._base.checks import Floats
from .._graph.calls import Call
from .._graph.tracing.systems import SystemCall

if TYPE_CHECKING:
    from .compiled import CompiledProblem

_SAME = 1e-9  # the tolerance, relative and absolute, within which two fingerprints agree
_MOST_PATHS = 4096  # enough to meet a payoff that is well out of the money
_MOST_NODES = 2**17  # on all those paths together
_TRIES = 8  # on a worker, in case the function draws random numbers that seldom matter


def is_opaque(compiled: CompiledProblem) -> bool:
    """Return whether the problem calls a user's function that the graph cannot see into."""
    calls = (isinstance(node.op, Call | SystemCall) for node in compiled.outputs.graph.order)
    return compiled.program.whole_paths or any(calls)


def same_paths(one: Floats, other: Floats) -> bool:
    """Return whether two fingerprints agree."""
    return one.shape == other.shape and bool(np.allclose(one, other, _SAME, _SAME, equal_nan=True))


def _sample(compiled: CompiledProblem) -> Floats:
    """Return the means of the rewards and of the coordinates, at the ends of a few fixed paths."""
    n_paths = min(max(_MOST_NODES // compiled.capacity(), 1), _MOST_PATHS)
    ends = [*compiled.rewards, *compiled.coordinates]
    paths = compiled.record(compiled.draw(), 0, 0, n_paths, 1, finals=ends)
    return np.array([paths.finals[node].mean() for node in ends])


def witness(compiled: CompiledProblem) -> Floats | None:
    """Return a sample for another process to repeat, or None if there is nothing to compare."""
    if not is_opaque(compiled):
        return None
    first, again = _sample(compiled), _sample(compiled)
    return first if same_paths(first, again) else None  # or it draws its own random numbers


def require_as_witnessed(compiled: CompiledProblem, sample: Floats) -> None:
    """Raise if the problem always gives one sample here, and that is not the witness."""
    if same_paths(sample, own := _sample(compiled)):
        return
    if all(same_paths(own, _sample(compiled)) for _ in range(_TRIES)):
        raise ValueError(
            "A function in the payoff or the model gives other values on a worker than where the "
            "job began, as one does that reads a global variable which has changed since the "
            "executor started. Bind that with functools.partial, or start a new executor."
        )
