"""Control variates: outputs whose means are known, and which are correlated with the payoff.

For a control C, the estimator V - β (C - E[C]) has the mean of V, and the least variance when β is
the slope of V's regression on C (Glasserman, "Monte Carlo Methods in Financial Engineering",
section 4.1). This module chooses the controls. The slopes are fitted later, from the sample.

The controls are:

- the value of holding the prices, whose mean is their forward; or for other values, the gains from
  holding them. These come from `plain_controls`, in `requests.py` beside this file. The first has a
  test of its own on Sobol points, which often leave a control little to gain;
- under conditioning, that holding's conditional mean, and the model's own `Withheld.controls`;
- on independent paths, B and B² at the horizon, and a hedge's first steps squared.

To add one, append its node to what `plain_controls` returns, with its mean subtracted. That mean
must be exact on every clock, since a wrong one is a silent bias in the price. States also follow a
history from time 0, so count only the steps with `TIME > draft.problem.start`. The test
`test_every_control_has_its_stated_mean` checks both.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._graph.nodes import Node
from .requests import CompiledSampling

_MOST_SQUARED_FACTORS = 5  # with more, their squares cost more in moments than they save
# Moments cost the square of the number of controls, so more assets than this share their controls.
_MOST_SEPARATE_ASSETS = 32
_POOLED_CONTROLS = 16  # how many they then share: few enough to keep the moments cheap


class Control(NamedTuple):
    """A control variate, with its true mean.

    It is a sum of terms, each a weight times the product of one or two outputs at the horizon.
    """

    mean: float
    terms: list[tuple[float, list[Node]]]

    @classmethod
    def of(cls, mean: float, *outputs: Node) -> Self:
        return cls(mean, [(1.0, list(outputs))])


def _pooled(compiled: CompiledSampling) -> list[Control]:
    """Return weighted sums of B over runs of factors, whose total follows the basket or the sum."""
    model, program = compiled.model, compiled.program
    weights = program.weights or np.ones(model.assets)
    loadings = np.einsum("i,ik", weights, model.loadings(compiled.problem.start, 1.0))
    loadings /= np.abs(loadings).max() or 1.0
    return [
        Control(0.0, [(loadings[k], [program.brownian[k]]) for k in pool])
        for pool in np.array_split(np.arange(model.assets), _POOLED_CONTROLS)
    ]


def controls_of(compiled: CompiledSampling, first_squares: int, nudged: bool) -> list[Control]:
    """Return the control variates for a compiled problem.

    For independent paths with no nudge, they include B at the horizon, and the squares of the first
    step's increments in the first `first_squares` factors.
    """
    problem, program = compiled.problem, compiled.program
    controls = [Control.of(0.0, output) for output in compiled.requested.controls]
    if (forwards := compiled.requested.forwards) is not None:
        controls[0] = controls[0]._replace(mean=float((forwards * compiled.model.spots).sum()))
    # Sobol points already remove what the controls below could, and a nudge moves their means.
    if nudged or not compiled.requested.request.independent:
        return controls
    separate = program.brownian if problem.time_left else []
    if separate and compiled.model.assets > _MOST_SEPARATE_ASSETS:
        controls, separate = _pooled(compiled), []
    for brownian in separate:
        controls.append(Control.of(0.0, brownian))
        if compiled.model.factors <= _MOST_SQUARED_FACTORS:
            controls.append(Control.of(problem.time_left, brownian, brownian))
    for first in program.first_increments[:first_squares] if first_squares else ():
        controls.append(Control.of(compiled.step_after(problem.start), first, first))
    return controls
