"""The verb `optimal_stopping`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Floats
from .._base.clocks import Clock, Grid
from .._base.exercise import Exercise
from .._base.moments import Moments
from .._base.results import Estimate
from .._base.streams import Purpose, subkey
from .._methods.estimators import Estimator, Nested, Quadrature, Regression, check_estimator
from .._methods.lattice.quadrature import Lattice, lattice_clock
from .._methods.nested import inner_cost, refuse_costly
from .._methods.ratios import NoRatio, check_first_step, exact, payoff_now, ratio_matrix, shaped
from .._methods.regression.fit import Fit
from .._methods.rules import LatticeRule, NestedRule, NestedTask, RegressionRule, Rule, Stopping
from .._models.base import Model
from .._payoffs.base import Payoff
from .._payoffs.state import Call, Put
from .._run.jobs import Job
from .._run.planning import coarser, grid, path_clock, stopping_opening, warn_of_lost_variance
from .._run.problems import Problem, check_clock
from .._run.sampling import Budget, sample

if TYPE_CHECKING:
    from concurrent.futures import Executor


def optimal_stopping(
    model: Model,
    payoff: Payoff,
    clock: Clock | float,
    *,
    history: Any = None,
    estimator: Estimator | None = None,
    exercise: ArrayLike | None = None,
    earliest: float | None = None,
    n_paths: int | None = None,
    tol: float | None = None,
    rng: Any = None,
    n_threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Stopping:
    """Bounds on the best expected discounted payoff over stopping times, and a rule that earns it.

    The lower bound is the fitted rule's value on fresh paths. The upper bound is the mean of
    max(payoff - M) over the nodes, for the martingale M of the envelope's stochastic derivative.
    It bounds stopping at the clock's nodes, not between them. Bounds are never extrapolated:
    with a plain horizon, the call warns if they still move with the clock.

    Args:
        estimator: `Regression` by default, `Quadrature` or `Nested`.
        exercise: the dates on which stopping is allowed, besides the horizon. By default it is
            allowed at every node, the first included.
        earliest: no stopping before this time.
        n_paths: the number of fresh paths. `Regression` sets the number of training paths.
        tol: the standard error to reach on the lower bound.

    The other keywords are those of `price`.
    """
    explicit, horizon = check_clock(clock)
    window = Exercise.check(exercise, earliest, horizon)
    problem = Problem.check(model, payoff, horizon, history, window.marks)
    window = window.aligned(problem.dates, problem.start)
    budget = Budget.check(n_paths, tol, rng, n_threads, executor, progress)
    estimator = check_estimator(estimator) or Regression()
    warn_of_lost_variance(problem, explicit)

    if problem.time_left == 0:
        job = Job(problem, explicit or grid(problem, 1))
        reward, slopes = payoff_now(job)
        paid = Estimate(reward, 0.0, 0, job.clock)
        rule = Rule(job, window, job.clock)
        return Stopping(paid, paid, exact(problem, slopes, job.clock), rule, job.clock)
    clock = explicit or _default_clock(problem, window, estimator)
    if isinstance(estimator, Quadrature):
        result = _by_quadrature(problem, clock, window, budget)
    else:
        result = _by_regression(problem, clock, window, estimator, budget, opens=not explicit)
    if explicit:
        check_first_step(result.rule._job)
    elif _clock_may_matter(problem, window):
        clock, quick = coarser(problem, clock), replace(budget, n_paths=None, tol=None)
        if isinstance(estimator, Quadrature):
            _warn_if_apart(result, _by_quadrature(problem, clock, window, quick))
        else:
            _warn_if_apart(result, _by_regression(problem, clock, window, _base(estimator), quick))
    return result


def _default_clock(problem: Problem, window: Exercise, estimator: Estimator) -> Clock:
    if isinstance(estimator, Quadrature):
        return lattice_clock(problem, window)
    return path_clock(problem, on_dates=window.dates is not None)


def _base(estimator: Regression | Nested) -> Regression:
    return estimator if isinstance(estimator, Regression) else Regression()


def _clock_may_matter(problem: Problem, window: Exercise) -> bool:
    """Stopping only at nodes costs a vanilla option so little that the clock is sized for it."""
    vanilla = problem.model._markov and isinstance(problem.payoff, Call | Put)
    return not (problem.exact_at_nodes and (vanilla or window.dates is not None))


def _warn_if_apart(fine: Stopping, rough: Stopping) -> None:
    """Both bounds must have moved the same way, or the cause is the fit and not the clock."""
    moves = [getattr(fine, name).value - getattr(rough, name).value for name in ("lower", "upper")]
    move = min(moves, key=abs) * (moves[0] * moves[1] > 0)
    noise = 3 * math.hypot(fine.lower.stderr, rough.lower.stderr)
    # From a third of the move remains if the bias is of first order, to all of it for a jump.
    if (abs(move) - noise) / 2 > max(
        fine.upper.value - fine.lower.value, 4e-3 * abs(fine.lower.value), 1e-12
    ):
        checks.warn(
            f"These bounds are for {fine.clock} alone: they moved by {move:+.2g} from a clock with "
            "a quarter of the steps, and may move as far again. Pass a finer clock to look further."
        )


def _with_inner_nodes(problem: Problem, clock: Clock, window: Exercise) -> tuple[Clock, Exercise]:
    """Cut a coarse grid's steps, where that tightens the martingale and changes nothing else."""
    exact_anyway = problem.model._markov and problem.exact_at_nodes
    parts = int(72 // clock._count(1, problem.start))
    if not isinstance(clock, Grid) or not exact_anyway or parts < 2:
        return clock, window
    nodes = np.append(0, clock._nodes)
    nodes = nodes[nodes >= problem.start]
    return Grid._between(nodes, parts), Exercise(nodes[window.allows(nodes)], window.earliest)


def _ratio(job: Job, clock: Clock, at_once: bool, derivatives: Any) -> Estimate | str:
    """`derivatives(matrix)` estimates the matrix times the derivatives of the value of going on."""
    if at_once:
        return exact(job.problem, payoff_now(job)[1], clock)
    try:
        matrix = ratio_matrix(job.problem, job.step_after(job.problem.start))
    except NoRatio as reason:
        return str(reason)
    estimate: Estimate = derivatives(matrix)
    return estimate


def _by_quadrature(problem: Problem, clock: Clock, window: Exercise, budget: Budget) -> Stopping:
    lattice = Lattice(problem, clock, window, budget)
    clock = lattice.job.clock
    value = Estimate(lattice.value, 0.0, 0, clock)

    def derivatives(matrix: Floats) -> Estimate:
        return exact(problem, matrix[0] * lattice.derivative, clock)

    ratio = _ratio(lattice.job, clock, lattice.stops_at_once, derivatives)
    return Stopping(value, value, ratio, LatticeRule(lattice, window), clock)


def _by_regression(
    problem: Problem,
    clock: Clock,
    window: Exercise,
    estimator: Regression | Nested,
    budget: Budget,
    *,
    opens: bool = False,
) -> Stopping:
    """If it `opens`, the hedge may take a first step of its own, shorter than the clock's."""
    clock = problem.joined(clock)
    fine, window = _with_inner_nodes(problem, clock, window)
    if isinstance(estimator, Nested):  # before any training, so that a refusal is quick
        job = Job(problem, fine)
        chances = job.nodes if window.dates is None else len(window.dates)
        cost = max(1, chances / 2) * inner_cost((job.cost + 60 * job.nodes) / 2, estimator.inner)
        outer = refuse_costly(cost, budget.n_paths)
    fit = Fit.train(problem, fine, _base(estimator), window, budget)
    if opens and (opening := stopping_opening(problem, fit.job.step_after(problem.start))):
        fit = replace(fit, opening=opening, cost=3 * fit.cost)

    def lower_error(moments: Moments) -> float:
        return float(moments.column(0, clock).stderr)

    rule = RegressionRule(fit, window, clock)
    at_once = fit.stops_at_once()
    if isinstance(estimator, Nested):
        moments = sample(
            fit, replace(budget, n_paths=None, tol=None), lower_error, default=fit.default_paths
        )
        rule = NestedRule(
            fit, window, clock, estimator.inner, subkey(budget.key, Purpose.NESTED_RULE)
        )
        task, fresh = (
            NestedTask(rule, cost),
            replace(budget, key=subkey(budget.key, Purpose.NESTED_OUTER)),
        )
        lower = sample(task, fresh, lower_error, default=outer).column(0, clock)
    else:
        moments = sample(fit, budget, lower_error, default=fit.default_paths)
        lower = moments.column(0, clock)

    def derivatives(matrix: Floats) -> Estimate:
        return moments.estimate(shaped(problem, np.pad(matrix, ((0, 0), (2, 0)))), clock)

    ratio = _ratio(fit.job, clock, at_once, derivatives)
    return Stopping(lower, moments.column(1, clock), ratio, rule, clock)
