"""The verb `optimal_stopping`: primal and dual bounds for early exercise.

For a discounted reward Z, any stopping time τ and any martingale M that starts at 0,

    E[Z(τ)] ≤ value ≤ E[max over t of (Z(t) - M(t))].

`_methods/stopping/methods.py` chooses what supplies τ and M: finite differences, quadrature,
least-squares Monte Carlo (Longstaff and Schwartz, 2001) or nested simulation. The upper bound is
that of Rogers (2002), and of Haugh and Kogan (2004).
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.accounts import Declined, not_used, notes_of
from .._base.clocks import Clock, Grid, fixed_nodes, merge
from .._base.curves import knots
from .._base.dates import Time
from .._base.exercise import Exercise
from .._base.results import explained
from .._methods.estimators import Estimator, check_estimator
from .._methods.pricing.designs import Design
from .._methods.pricing.rare_events import rare_part
from .._methods.pricing.studies import Study
from .._methods.regression.replays import replayed_stopping
from .._methods.stopping import results
from .._methods.stopping.methods import Job, solve
from .._methods.stopping.results import Stopping, bounds_lines, distance_from_contract
from .._methods.stopping.rules import Source, note_source
from .._models.base import Model
from .._payoffs.base import Payoff
from .._run.problems import Problem
from .._run.sampling import Budget
from .records import logged
from .trades import Trade

if TYPE_CHECKING:
    from concurrent.futures import Executor

_MOST_ADDED = 0.1  # of a grid's dates: so few more hardly change the value of stopping on it


@logged
def optimal_stopping(
    model: Model,
    payoff: Payoff,
    clock: Clock | Time | None = None,
    *,
    history: Any = None,
    today: Any = None,
    estimator: Estimator | None = None,
    exercise: ArrayLike | None = None,
    earliest: Time | None = None,
    n_paths: int | None = None,
    tol: float | None = None,
    width: float | None = None,
    rng: Any = None,
    n_threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Stopping:
    """Bounds on the best expected discounted payoff over stopping times, and a rule that earns it.

    The lower bound is the rule's value on fresh paths. The upper bound is the mean of the most that
    the payoff exceeds a martingale by, and holds however poor that martingale is.

    With a plain horizon, `.interval()` and `.price` are for the contract itself. For one Gaussian
    asset the upper bound covers the time between nodes, and `.continuous` is true. Elsewhere they
    are extrapolated from coarser clocks. An explicit clock gives bounds for stopping at its nodes.

    A `Contract` has its own offers and choices, which may be either party's. The bounds are on its
    value to the holder, if each party does its best. The other arguments are those of `price`, but
    there is no `points`, and no list of payoffs.

    Args:
        estimator: `Regression`, `Quadrature` or `Nested`. By default it is `Regression`, unless a
            plain horizon and one factor let finite differences give the rule.
        exercise: the dates on which stopping is allowed, besides the horizon. By default it is
            allowed at any time, or on an explicit clock at every node, the first included.
        earliest: no stopping before this time.
        n_paths: the number of fresh paths. `Regression` sets the number of training paths.
        tol: the standard error to reach on the lower bound.
        width: the width of `.interval()` to reach, in place of those two. The work goes to
            whichever of rule, martingale, clock and sample is the limit. It warns if it gives up.

    Returns:
        The bounds, the hedge and the rule.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> low, high = ww.optimal_stopping(stock, ww.Put(100), 1.0, rng=0).interval()
        >>> round(low, 2), round(high, 2)
        (6.09, 6.09)
    """
    trade = Trade(model, payoff, clock, history, today)
    explicit, allowed = trade.clock, Exercise(None, 0.0)
    if trade.horizon is not None:
        allowed = Exercise.check(*trade.chances_to_stop(exercise, earliest), trade.horizon)
    problem = trade.problem(dates=allowed.marks, stopping=True, replays=True)
    if problem.traits.payments:
        if exercise is not None or earliest is not None or not problem.traits.offers:
            raise ValueError(
                "A Contract may be stopped only on its own offers. State each with "
                "path.offer(t, amount) or path.choose(t), and leave exercise and earliest out. One "
                "with no offers goes to price or hedge."
            )
        allowed = Exercise(np.array(problem.traits.offers), 0.0)
    allowed = allowed.aligned(problem.dates, problem.start)
    budget = Budget.check(n_paths, tol, rng, n_threads, executor, progress)
    estimator = check_estimator(estimator)
    if width is not None:
        width = checks.real("width", width, above=0)
        if n_paths is not None or tol is not None:
            raise ValueError("Pass only one of width, n_paths and tol: each fixes the sample size.")
    problem.warn_of(explicit)
    if isinstance(explicit, Grid) and allowed.dates is None:
        _warn_of_added_dates(problem, explicit)

    declined, given = Declined(), trade.replayed_clock(problem)
    if given is None or not problem.time_left:
        result, method = solve(Job(problem, allowed, explicit, estimator, budget, width), declined)
    else:
        explicit = given
        result, method = replayed_stopping(problem, given, allowed, estimator, budget, width)
    if width is not None and results.width_of(result) > width:
        checks.warn(
            f"width={width:g} was not reached within the limits on work and memory: the interval "
            f"is {results.width_of(result):.2g} wide. It still holds. Ask for a larger width."
        )
    if (
        result.upper.n_paths
        and result.interval() == (0, 0)
        and (given or _may_pay(problem, budget))
    ):
        checks.warn(
            f"None of the {result.upper.n_paths:,} paths was paid anything, so the bounds of 0 "
            "miss whatever only rarer events pay. If there are such events, pass a larger n_paths."
        )
    allowance = 0.0 if explicit else distance_from_contract(result)
    result = results.for_the_holder(result) if problem.traits.issuer else result
    note_source(result.rule, Source(problem, explicit, allowance, trade.timeline, result.price))
    lines = [f"Method: {method}.", *bounds_lines(result, explicit is not None)]
    result = explained(result, *lines, *not_used(declined), *notes_of(problem.traits.notes))
    return trade.presentation(problem).result(result)


def _warn_of_added_dates(problem: Problem, grid: Grid) -> None:
    """Warn if the knots of the model's curves give the holder many more dates than were meant."""
    model, horizon = problem.description, problem.horizon
    meant = merge(fixed_nodes(grid), [*problem.jumps, problem.start], horizon)
    added = [time for time in knots(model.rate, *model.curves) if problem.start < time < horizon]
    count = len(merge(meant, added, horizon)) - len(meant)
    if count > _MOST_ADDED * np.count_nonzero(meant > problem.start):
        checks.warn(
            f"The model's own times add nodes to this Grid ({count} of them), and the holder may "
            "stop at every node. To allow only your own dates, pass them as exercise=."
        )


def _may_pay(problem: Problem, budget: Budget) -> bool:
    """Return whether rare paths may be paid something, as far as a search for them shows."""
    if problem.traits.offers or not problem.time_left:
        return problem.history is None and problem.time_left > 0
    return rare_part(Design.plain(problem, Study(), None, sobol=False), budget, [0]) > 0
