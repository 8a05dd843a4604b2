"""Exponential martingales of a variance's noise, whose means of 0 make them control variates.

Given the variance's path, a payoff's value is mostly a smooth function of M = ∫√v dW and of ∫v dt.
A few of exp(a M - a² ∫v dt / 2) follow such a function closely. Every *tilt* a is negative: M is
large only where the variance has been, so a positive one would leave its mean to very rare paths.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from .._base.checks import TINY
from .._graph.nodes import ARRIVED, STEP_LENGTH, Node, exp, where
from .._graph.program import Program

_TILTS = (-0.5, -1.0, -1.5)  # for an M whose variance is 1


def tilts(variance: float) -> tuple[float, ...]:
    """For an M with about this variance at the horizon."""
    return tuple(each / math.sqrt(variance) for each in _TILTS) if variance > TINY else ()


def summed(program: Program, change: Node) -> Node:
    """Over the steps so far, without any nudge."""
    total = program.state(0)
    program.update(total, program.previous(total) + where(ARRIVED, change, 0), idles=True)
    return total


def from_logarithms(program: Program, changes: Iterable[Node]) -> list[Node]:
    """Given each one's change over a step, whose exponential has the mean 1."""
    return [exp(summed(program, change)) - 1 for change in changes]


def from_gaussian(program: Program, move: Node, variance: Node | float, usual: float) -> list[Node]:
    """For steps that `move` with this `variance` a year, which is `usual` on average."""
    total, spent = summed(program, move), summed(program, variance * STEP_LENGTH)
    return [exp(a * total - a * a / 2 * spent) - 1 for a in tilts(usual * program.clock.horizon)]
