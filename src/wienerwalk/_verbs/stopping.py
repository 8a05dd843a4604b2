"""The verb `optimal_stopping`: primal and dual bounds for early exercise.

For a discounted reward Z, any stopping time τ and any martingale M that starts at 0,

    E[Z(τ)] ≤ value ≤ E[max over t of (Z(t) - M(t))].

This module chooses the method that supplies τ and M: finite differences, quadrature, least-squares
Monte Carlo (Longstaff and Schwartz, 2001) or nested simulation. The upper bound is that of Rogers
(2002), and of Haugh and Kogan (2004).
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.accounts import Declined, not_used, notes_of
from .._base.clocks import Clock, Grid
from .._base.exercise import Exercise
from .._base.mistakes import Unsupported
from .._base.results import Estimate, explained
from .._methods.estimators import Estimator, Nested, Quadrature, Regression, check_estimator
from .._methods.finite_differences.bracket import by_finite_differences
from .._methods.finite_differences.policy import TablePolicy
from .._methods.hedging.ratios import check_first_step, exact, payoff_now
from .._methods.lattice.quadrature import by_quadrature, lattice_clock
from .._methods.regression.bounds import by_nesting, by_regression, sample_bounds
from .._methods.regression.covered import by_covering
from .._methods.regression.fit import RegressionFit
from .._methods.regression.policies import RegressionPolicy
from .._methods.stopping.resolutions import with_clock_error, with_ratio_error, with_roughness_error
from .._methods.stopping.results import Stopping, bounds_lines, for_the_holder, width_of
from .._methods.stopping.rules import Policy, Rule, Source, note_source, policy_of
from .._methods.stopping.touches import with_touches
from .._models.base import Model
from .._payoffs.base import Payoff
from .._run.compiled import compile_problem
from .._run.costs import SECOND
from .._run.planning import grid, path_clock
from .._run.problems import Problem, check_optional_clock
from .._run.sampling import Budget, whole_blocks

if TYPE_CHECKING:
    from concurrent.futures import Executor

# Of a requested width: the standard error to reach on each clock that measures the clock's error.
_ROUGH_ERROR = 0.03
_ROUGH_WORK = 30 * SECOND  # the most that one such clock's sample may take
_DIFFERENCES = "finite differences, which give a far narrower bracket"


def optimal_stopping(
    model: Model,
    payoff: Payoff,
    clock: Clock | float | None = None,
    *,
    history: Any = None,
    estimator: Estimator | None = None,
    exercise: ArrayLike | None = None,
    earliest: float | None = None,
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
    include the clock's measured error. An explicit clock gives bounds for stopping at its nodes.

    A `Contract` is stopped on its offers alone. If those are the issuer's, the bounds are on the
    least that it can be made worth to the holder. The other arguments are those of `price`, but
    there is no `points`, and no list of payoffs.

    Args:
        estimator: `Regression`, `Quadrature` or `Nested`. By default it is `Regression`, unless a
            plain horizon and one factor let finite differences give the rule and the martingale.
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
    explicit, horizon = check_optional_clock(clock)
    problem, allowed = _checked(model, payoff, explicit, horizon, history, exercise, earliest)
    budget = Budget.check(n_paths, tol, rng, n_threads, executor, progress)
    estimator = check_estimator(estimator)
    if width is not None:
        width = checks.real("width", width, above=0)
        if n_paths is not None or tol is not None:
            raise ValueError("Pass only one of width, n_paths and tol: each fixes the sample size.")
    problem.warn_of(explicit)

    asked, declined = problem, Declined()
    if problem.time_left == 0:
        result = _at_the_horizon(problem, explicit or grid(problem, 1), allowed)
    elif explicit:
        if allowed.dates is None:
            problem = problem.with_eves(problem.description.drop_times, allowed.earliest)
        result = _on_clock(
            problem, allowed, estimator or Regression(), budget, False, explicit, width
        )
        check_first_step(problem, explicit)
        declined[_DIFFERENCES] = Unsupported("you passed a clock, and not a plain horizon")
    else:
        result = _in_continuous_time(problem, allowed, estimator, budget, width, declined)
    if width is not None and width_of(result) > width:
        checks.warn(
            f"width={width:g} was not reached within the limits on work and memory: the interval "
            f"is {width_of(result):.2g} wide. It still holds. Ask for a larger width."
        )
    note_source(result.rule, Source(asked, explicit, 0.0 if explicit else result.price.stderr))
    result = for_the_holder(result) if problem.traits.issuer else result
    lines = [_method_line(result, estimator), *bounds_lines(result, explicit is not None)]
    return explained(result, *lines, *not_used(declined), *notes_of(problem.traits.notes))


def _method_line(result: Stopping, estimator: Estimator | None) -> str:
    policy = policy_of(result.rule)
    if isinstance(policy, TablePolicy) and result.lower.n_paths:
        method = "finite differences for a rule and a martingale, then primal and dual Monte Carlo"
    elif isinstance(policy, TablePolicy):
        method = "finite differences, whose error is measured by halving the mesh"
    elif isinstance(policy, RegressionPolicy):
        improved = ", improved by inner simulation" if isinstance(estimator, Nested) else ""
        method = (
            f"least-squares Monte Carlo on {policy.fit.trained:,} training paths for the rule"
            f"{improved}, and a dual martingale for the other bound"
        )
    elif isinstance(estimator, Quadrature) and policy.compiled.problem.time_left:
        method = "backward induction by quadrature"
    else:
        method = "the payoff itself, since no time is left"
    return f"Method: {method}."


def _checked(
    model: Model,
    payoff: Payoff,
    explicit: Clock | None,
    horizon: float | None,
    history: Any,
    exercise: ArrayLike | None,
    earliest: float | None,
) -> tuple[Problem, Exercise]:
    """Check the arguments, and return the problem and when it may be exercised."""
    allowed = (
        Exercise(None, 0.0) if horizon is None else Exercise.check(exercise, earliest, horizon)
    )
    marks = allowed.marks
    problem = Problem.check(model, payoff, horizon, history, marks, clock=explicit, stopping=True)
    if problem.traits.payments:
        if exercise is not None or earliest is not None or not problem.traits.offers:
            raise ValueError(
                "A Contract may be stopped only on its own offers. State each with "
                "path.offer(t, amount), and leave exercise and earliest out. One with no offers "
                "goes to price or hedge."
            )
        allowed = Exercise(np.array(problem.traits.offers), 0.0)
    return problem, allowed.aligned(problem.dates, problem.start)


def _in_continuous_time(
    problem: Problem,
    allowed: Exercise,
    estimator: Estimator | None,
    budget: Budget,
    width: float | None,
    declined: Declined,
) -> Stopping:
    """Return bounds for the contract itself, and add each method passed over to `declined`."""
    clock = path_clock(problem, on_dates=allowed.dates is not None)
    try:
        if estimator is not None:
            raise Unsupported("you passed an estimator")
        return by_finite_differences(problem, clock, allowed, budget, width)
    except Unsupported as reason:
        declined[_DIFFERENCES] = reason
    estimator = estimator or Regression()
    if isinstance(estimator, Quadrature):
        clock = lattice_clock(problem, allowed)
    elif allowed.dates is None:
        problem = with_touches(problem, clock, allowed.earliest)
    solve = partial(_on_clock, problem, allowed, estimator, budget, True)
    if _is_exact(problem, clock, allowed):
        return solve(clock, width)

    rough = partial(_roughly, problem, allowed, estimator, budget.by_default())
    if isinstance(estimator, Regression) and allowed.dates is None:
        try:
            covered = by_covering(problem, allowed, estimator, budget, width)
            return with_ratio_error(problem, covered, rough)
        except Unsupported as reason:
            declined["an upper bound that is proved between the nodes too"] = reason

    def value(other: Problem, coarse: Clock) -> float:
        return float(_roughly(other, allowed, estimator, budget.by_default(), coarse, None).lower)

    result = with_clock_error(problem, clock, solve, rough, width)
    return with_roughness_error(problem, result, value)


def _is_exact(problem: Problem, clock: Clock, allowed: Exercise) -> bool:
    """Return whether stopping at the clock's nodes is the contract itself."""
    bridges, on_grid = problem.traits.bridges, isinstance(clock, Grid)
    on_dates = allowed.dates is not None or allowed.earliest == problem.horizon
    between = bridges <= 1 if on_grid else not (bridges or problem.description.exact_on_grids_alone)
    # With a memory, a holder who sees the whole past knows more than the nodes tell.
    choices = allowed.allows(problem.marks[1:-1]).any()
    informed = problem.description.semimartingale or not choices
    return on_dates and between and informed and problem.exact_at_nodes


def _on_clock(
    problem: Problem,
    allowed: Exercise,
    estimator: Estimator,
    budget: Budget,
    opens: bool,
    clock: Clock,
    width: float | None,
) -> Stopping:
    """Return bounds for stopping at this clock's nodes.

    If `opens` is true, the hedge may take a first step of its own, shorter than the clock's.
    """
    clock = problem.joined(clock)
    if isinstance(estimator, Quadrature):
        result = by_quadrature(problem, clock, allowed, budget)
    elif isinstance(estimator, Nested):
        result = by_nesting(problem, clock, allowed, estimator.inner, budget, opens)
    else:
        result = by_regression(problem, clock, allowed, estimator, budget, opens, width)
    return replace(result, continuous=_is_exact(problem, clock, allowed))


def _roughly(
    problem: Problem,
    allowed: Exercise,
    estimator: Estimator,
    budget: Budget,
    clock: Clock,
    width: float | None,
) -> Stopping:
    """Return a result whose lower bound and hedge serve to measure a clock's error.

    No work is spent on tightening its upper bound.
    """
    clock = problem.joined(clock)
    if isinstance(estimator, Quadrature):
        return by_quadrature(problem, clock, allowed, budget)
    regression = estimator if isinstance(estimator, Regression) else Regression()
    fit = RegressionFit.train(problem, clock, regression, allowed, budget).opened()
    result = sample_bounds(fit, RegressionPolicy(fit, allowed), clock, budget)
    if width and result.lower.stderr > _ROUGH_ERROR * width:
        wanted = result.lower.n_paths * (result.lower.stderr / _ROUGH_ERROR / width) ** 2
        larger = replace(budget, n_paths=whole_blocks(wanted, most=_ROUGH_WORK / fit.cost))
        result = sample_bounds(fit, RegressionPolicy(fit, allowed), clock, larger)
    return result


def _at_the_horizon(problem: Problem, clock: Clock, allowed: Exercise) -> Stopping:
    compiled = compile_problem(problem, clock)
    (reward, slopes), clock = payoff_now(compiled), compiled.clock
    paid, rule = Estimate(reward, 0.0, 0, clock), Rule(Policy(compiled, allowed), clock)
    return Stopping(paid, paid, exact(problem, slopes, clock), rule, clock, continuous=True)
