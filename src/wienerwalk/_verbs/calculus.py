"""The verb `decompose`: a payoff's Doob–Meyer decomposition on a skeleton.

The discounted payoff, projected on the skeleton, is split as X = X(0) + M + A, where M is a
martingale and A is a predictable drift. This follows sections 2 to 4 of the paper.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from .._base.checks import finite
from .._base.clocks import Clock, Skeleton
from .._base.results import Decomposition, explained
from .._base.tallies import Tally
from .._core.lanes import BLOCK
from .._methods.hedging.decomposition import decompose_batch, decomposition_cost
from .._methods.hedging.nested import DEFAULT_COST
from .._methods.regression.compiled import require_adapted
from .._models.base import Model
from .._payoffs.base import Payoff
from .._run.compiled import compile_problem
from .._run.paths import DEFAULT_PATHS, count_paths, in_batches, paths_of
from .._run.problems import Problem, check_clock
from .._run.requests import Rewards
from .._run.sampling import Budget, refuse_hopeless
from .records import logged

_DEFAULT_STEPS = 256  # with a plain horizon: the paper's level 4, over a year
_PEAK_ARRAYS = 22  # at the peak: the result's ten, their pieces, and two for the work
_STATE_COPIES = 6  # of a batch's kept rows, for the paths and for their probes


@logged
def decompose(
    model: Model,
    payoff: Payoff,
    clock: Skeleton | float,
    *,
    n_paths: int | None = None,
    rng: Any = None,
    n_threads: int | None = None,
    progress: bool | None = None,
) -> Decomposition:
    """Split the discounted payoff, as the skeleton sees it, into a martingale and a drift.

    The drift integrates the generator against the exit law's hazard. Nothing is fitted: the payoff
    is evaluated at both points where each step might have ended, at several moments of the step.

    The projection is exact where the payoff is a function of the nodes, such as f(t, B_t). For a
    model with memory it leaves out what the path does within each step. For averages and a general
    diffusion it is the skeleton's own approximation, and continuous extremes and barriers are read
    off the nodes, within one mesh of the truth.

    Args:
        model: one with a single Brownian factor.
        clock: a `Skeleton`, or a horizon. The other arguments are those of `price`.

    Returns:
        The paths, and arrays shaped (n_paths, n_nodes).

    Examples:
        >>> square = ww.StatePayoff(lambda t, x: x * x)
        >>> parts = ww.decompose(ww.Brownian(), square, ww.Skeleton(1, level=2), n_paths=999, rng=0)
        >>> round(float(parts.drift[:, -1].mean()), 1)
        1.0
    """
    explicit, horizon = check_clock(clock)
    problem = Problem.check(model, payoff, horizon, clock=explicit)
    budget = Budget.check(n_paths, None, rng, n_threads, None, progress)
    skeleton: Clock = explicit or Skeleton(horizon, mesh=math.sqrt(horizon / _DEFAULT_STEPS) or 1.0)
    if not isinstance(skeleton, Skeleton):
        raise ValueError(
            "decompose needs a Skeleton as its clock: a Grid has no exits to differentiate along."
        )
    if (factors := problem.description.banded) > 1:
        raise ValueError(
            f"decompose is defined for one Brownian factor, but the model has {factors}. "
            "Use replicate for the integrand."
        )
    compiled = compile_problem(problem, skeleton, Rewards(values=True))
    require_adapted(compiled, per_node=True)
    cost = decomposition_cost(compiled)
    default = int(np.clip(DEFAULT_COST / cost, BLOCK, DEFAULT_PATHS))
    n = count_paths(compiled, budget.n_paths, _PEAK_ARRAYS, default)
    refuse_hopeless(n * cost, f"n_paths={n}", "Lower n_paths, or use a coarser level or mesh.")
    problem.warn_of(skeleton)

    n_fields = _STATE_COPIES * len(compiled.origin.state)
    parts = in_batches(compiled, n, n_fields, budget, partial(decompose_batch, compiled))

    projection, drift = parts["projection"], finite(parts["drift"])
    changes = np.diff(projection, axis=1, prepend=projection[:, :1])
    energies = (changes**2).sum(axis=1, keepdims=True)
    result = Decomposition(
        paths_of(compiled, parts),
        projection,
        derivative=finite(parts["derivative"]),
        generator=finite(parts["generator"]),
        intensity=parts["intensity"],
        martingale=projection - projection[:, :1] - drift,
        drift=drift,
        covariation=np.cumsum(changes * np.diff(parts["brownian"][:, :, 0], prepend=0), axis=1),
        energy=Tally.crossed(energies).estimate(slice(1), 1.0, compiled.clock),
        clock=compiled.clock,
    )
    method = f"the Doob–Meyer decomposition on {compiled.clock}, along {n:,} independent paths"
    fitted = "Nothing is fitted: the drift is a quadrature against the exit law's hazard."
    error = "The energy's error is from sampling alone, and leaves out that clock's bias."
    return explained(result, f"Method: {method}.", fitted, error)
