"""The verb `optimal_stopping`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Floats
from .._base.clocks import Clock
from .._base.exercise import Exercise
from .._base.results import Estimate
from .._methods.estimators import Estimator, Nested, Quadrature, Regression, check_estimator
from .._methods.lattice.quadrature import Lattice, LatticePolicy, lattice_clock
from .._methods.ratios import check_first_step, exact, payoff_now, stopping_ratio
from .._methods.regression.bounds import by_nesting, by_regression
from .._methods.rules import Policy, Rule
from .._methods.stopping import Stopping
from .._models.base import Model
from .._payoffs.base import Payoff
from .._payoffs.state import Call, Put
from .._run.compiled import CompiledProblem
from .._run.planning import coarser, grid, path_clock
from .._run.problems import Problem, check_clock
from .._run.sampling import Budget

if TYPE_CHECKING:
    from concurrent.futures import Executor

# A clock's error draws a warning if it is this many standard errors beyond both the bracket and
# this share of the value, and is more than rounding.
_SIGMAS, _NOTICEABLE, _ROUNDING = 3, 4e-3, 1e-12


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
    allowed = Exercise.check(exercise, earliest, horizon)
    problem = Problem.check(model, payoff, horizon, history, allowed.marks, clock=explicit)
    allowed = allowed.aligned(problem.dates, problem.start)
    budget = Budget.check(n_paths, tol, rng, n_threads, executor, progress)
    estimator = check_estimator(estimator) or Regression()
    problem.warn_of(explicit)

    if problem.time_left == 0:
        return _at_the_horizon(problem, explicit or grid(problem, 1), allowed)
    clock = explicit or _default_clock(problem, allowed, estimator)
    result = _solve(problem, clock, allowed, estimator, budget, opens=not explicit)
    if explicit:
        check_first_step(problem, explicit)
    elif _clock_may_matter(problem, allowed):
        quick = Regression() if isinstance(estimator, Nested) else estimator
        rough = _solve(problem, coarser(problem, clock), allowed, quick, budget.by_default())
        _warn_if_apart(result, rough)
    return result


def _solve(
    problem: Problem,
    clock: Clock,
    allowed: Exercise,
    estimator: Estimator,
    budget: Budget,
    opens: bool = False,
) -> Stopping:
    clock = problem.joined(clock)
    if isinstance(estimator, Quadrature):
        return _by_quadrature(problem, clock, allowed, budget)
    if isinstance(estimator, Nested):
        return by_nesting(problem, clock, allowed, estimator.inner, budget, opens)
    return by_regression(problem, clock, allowed, estimator, budget, opens)


def _default_clock(problem: Problem, allowed: Exercise, estimator: Estimator) -> Clock:
    if isinstance(estimator, Quadrature):
        return lattice_clock(problem, allowed)
    return path_clock(problem, on_dates=allowed.dates is not None)


def _clock_may_matter(problem: Problem, allowed: Exercise) -> bool:
    """Stopping only at nodes costs a vanilla option so little that the clock is sized for it."""
    vanilla = problem.description.markov and isinstance(problem.payoff, Call | Put)
    return not (problem.exact_at_nodes and (vanilla or allowed.dates is not None))


def _warn_if_apart(fine: Stopping, rough: Stopping) -> None:
    """Both bounds must have moved the same way, or the cause is the fit and not the clock."""
    moves = [getattr(fine, name).value - getattr(rough, name).value for name in ("lower", "upper")]
    move = min(moves, key=abs) * (moves[0] * moves[1] > 0)
    noise = _SIGMAS * math.hypot(fine.lower.stderr, rough.lower.stderr)
    allowance = max(fine.upper.value - fine.lower.value, _NOTICEABLE * abs(fine.lower.value))
    # From a third of the move remains if the bias is of first order, to all of it for a jump.
    if (abs(move) - noise) / 2 > max(allowance, _ROUNDING):
        checks.warn(
            f"These bounds are for {fine.clock} alone: they moved by {move:+.2g} from a clock with "
            "a quarter of the steps, and may move as far again. Pass a finer clock to look further."
        )


def _at_the_horizon(problem: Problem, clock: Clock, allowed: Exercise) -> Stopping:
    compiled = CompiledProblem(problem, clock)
    (reward, slopes), clock = payoff_now(compiled), compiled.clock
    paid, rule = Estimate(reward, 0.0, 0, clock), Rule(Policy(compiled, allowed), clock)
    return Stopping(paid, paid, exact(problem, slopes, clock), rule, clock)


def _by_quadrature(problem: Problem, clock: Clock, allowed: Exercise, budget: Budget) -> Stopping:
    lattice = Lattice(problem, clock, allowed, budget)
    clock = lattice.compiled.clock
    value = Estimate(lattice.value, 0.0, 0, clock)

    def going_on(matrix: Floats) -> Estimate:
        return exact(problem, matrix[0] * lattice.derivative, clock)

    ratio = stopping_ratio(lattice.compiled, clock, lattice.stops_at_once, going_on)
    return Stopping(value, value, ratio, Rule(LatticePolicy(lattice, allowed), clock), clock)
