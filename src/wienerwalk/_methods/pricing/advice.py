"""The advice that ends a warning, which is always something that the call has not yet tried."""

import math

from ..._run.problems import Problem
from ..._run.sampling import Budget
from .multilevel import Multilevel

# The advised multiple of the sample size, which turns a few hits of a rare event into enough.
_MORE_PATHS = 16


def on_slow_clocks(problem: Problem) -> str:
    """Return the advice for a figure that converges slowly as the time steps shrink."""
    if problem.traits.whole_paths and problem.traits.nodes_only:
        return "If the PathPayoff looks at certain times, pass them as dates=. Or pass a Grid."
    return "Pass a Grid to get one clock's own value, or smooth the model's functions."


def on_rare_events(multilevel: Multilevel, budget: Budget) -> str:
    """Return the advice for a payoff whose variance comes from too few paths."""
    if not budget.sobol:
        return 'Leave points="random" out, so that importance sampling can seek them out.'
    if multilevel.design.plan.first.clock.mesh < math.inf:
        return "Pass a Grid or a plain horizon, so that importance sampling can seek them out."
    n_paths = _MORE_PATHS * multilevel.first.n_paths
    in_place = " in place of tol" if budget.tol else ""
    return f"Pass n_paths={n_paths}{in_place}, or price each rare part alone."
