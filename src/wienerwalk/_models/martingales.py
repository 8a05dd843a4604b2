"""Exponential martingales of a variance's noise, whose means of 0 make them control variates.

Given the variance's path, a payoff's value is mostly a smooth function of M = ∫√v dW and of ∫v dt.
A few of exp(a M - a² ∫v dt / 2) follow such a function closely. Each a, or *tilt*, is negative: M
is large only where the variance has been, so a positive a would leave its mean to very rare paths.
"""

import math
from collections.abc import Iterable

from .._base.checks import TINY
from .._graph.nodes import ARRIVED, STEP_LENGTH, Node, exp, where
from .._graph.program import Program

_TILTS = (-0.5, -1.0, -1.5)  # for an M whose variance is 1


def tilts(variance: float) -> tuple[float, ...]:
    """Return the exponents a for an M with about this variance at the horizon."""
    return tuple(tilt / math.sqrt(variance) for tilt in _TILTS) if variance > TINY else ()


def summed(program: Program, change: Node) -> Node:
    """Return the sum of `change` over the steps so far, without any nudge of a hedge."""
    total = program.state(0)
    program.update(total, program.previous(total) + where(ARRIVED, change, 0), idles=True)
    return total


def from_logarithms(program: Program, changes: Iterable[Node]) -> list[Node]:
    """Return martingales of mean 0, given the change in each one's exponent over a step.

    The exponential of each change must have the mean 1.
    """
    return [exp(summed(program, change)) - 1 for change in changes]


def from_gaussian(program: Program, move: Node, variance: Node | float, usual: float) -> list[Node]:
    """Return exp(a M - a² ∫v dt / 2) - 1 for each tilt a, where M is the sum of the moves.

    Each step's `move` is Gaussian, with this `variance` v a year, which is `usual` on average.
    """
    total, total_variance = summed(program, move), summed(program, variance * STEP_LENGTH)
    return from_sums(total, total_variance, usual * program.clock.horizon)


def from_sums(total: Node, variance: Node, usual: float) -> list[Node]:
    """Return the same, given M and ∫v dt, which is `usual` on average at the horizon."""
    return [exp(a * total - a * a / 2 * variance) - 1 for a in tilts(usual)]
