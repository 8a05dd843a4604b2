"""Control variates: outputs whose means are known, and which a price's noise follows."""

from typing import NamedTuple, Self

import numpy as np

from ..._graph.nodes import Node
from .compiled import CompiledDirect

_MOST_SQUARES = 5  # factors: with more, their squares cost more in moments than they save
# Moments cost the square of the controls' number, so more assets than this share a few of them.
_MOST_SEPARATE, _POOLS = 32, 16


class Control(NamedTuple):
    """A sum of terms, each a weight times the product of one or two outputs at the horizon."""

    mean: float
    terms: list[tuple[float, list[Node]]]

    @classmethod
    def of(cls, mean: float, *outputs: Node) -> Self:
        return cls(mean, [(1.0, list(outputs))])


def _pooled(compiled: CompiledDirect) -> list[Control]:
    """Sums of B over runs of factors. Together they follow the basket, or the assets' sum."""
    model, program = compiled.model, compiled.program
    weights = program.weights or np.ones(model.assets)
    loadings = np.einsum("i,ik", weights, model.loadings(compiled.problem.start, 1.0))
    loadings /= np.abs(loadings).max() or 1.0
    return [
        Control(0.0, [(loadings[k], [program.brownian[k]]) for k in pool])
        for pool in np.array_split(np.arange(model.assets), _POOLS)
    ]


def controls_of(compiled: CompiledDirect, first_squares: int, nudged: bool) -> list[Control]:
    """For independent paths, they include the squares of this many of the first increments."""
    problem, program = compiled.problem, compiled.program
    controls = [Control.of(0.0, each) for each in compiled.controls]
    # Sobol points do better with all that the others could remove, and a nudge moves their means.
    if nudged or not compiled.independent:
        return controls
    separate = program.brownian if problem.time_left else []
    if separate and compiled.model.assets > _MOST_SEPARATE:
        controls, separate = _pooled(compiled), []
    for brownian in separate:
        controls.append(Control.of(0.0, brownian))
        if compiled.model.factors <= _MOST_SQUARES:
            controls.append(Control.of(problem.time_left, brownian, brownian))
    for first in program.first_increments[:first_squares] if first_squares else ():
        controls.append(Control.of(compiled.step_after(problem.start), first, first))
    return controls
