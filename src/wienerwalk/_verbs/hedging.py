"""The verb `hedge`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._base.clocks import Clock, snap
from .._base.moments import Moments
from .._base.results import Estimate, Hedge
from .._methods.direct.legs import value
from .._methods.estimators import Estimator, Nested, Quadrature, Regression, check_estimator
from .._methods.lattice.quadrature import Lattice
from .._methods.nested import WindowTask, refuse_costly
from .._methods.ratios import check_first_step, exact, payoff_now, ratio_matrix
from .._methods.regression.fit import Fit
from .._models.base import Model
from .._models.fractional import FractionalBrownian
from .._payoffs.base import Payoff
from .._run.jobs import Job
from .._run.planning import Plan, grid, path_clock, warn_of_lost_variance
from .._run.problems import Problem, check_clock
from .._run.sampling import Budget, sample

if TYPE_CHECKING:
    from concurrent.futures import Executor


def hedge(
    model: Model,
    payoff: Payoff,
    clock: Clock | float,
    *,
    history: Any = None,
    estimator: Estimator | None = None,
    window: float | None = None,
    n_paths: int | None = None,
    tol: float | None = None,
    rng: Any = None,
    n_threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Hedge:
    """The price, and the units of each asset that hedge the payoff now.

    The derivative is E[ΔV ΔB] / E[ΔT] over the first step, which needs no smoothness of the payoff.
    By default the first step branches up and down, and both branches share all later randomness.
    Under stochastic volatility the ratio is the minimum-variance one, not ∂V/∂S.

    Args:
        estimator: `Nested` for the paper's S2, `Regression` or `Quadrature`.
        window: with `Nested`, the time over which the derivative is averaged (the paper's ε).
        tol: the standard error to reach on the ratio.

    The other keywords are those of `price`.
    """
    explicit, horizon = check_clock(clock)
    problem = Problem.check(model, payoff, horizon, history)
    budget = Budget.check(n_paths, tol, rng, n_threads, executor, progress)
    estimator = check_estimator(estimator)
    if window is not None:
        if not isinstance(estimator, Nested):
            raise ValueError("window belongs to the paper's S2: pass estimator=Nested() with it.")
        window = checks.time("window", window, above=0)
        if left := problem.time_left:
            window = checks.real("window", snap(window, [left], horizon), most=left)
    warn_of_lost_variance(problem, explicit)
    if problem.time_left == 0:
        job = Job(problem, explicit or grid(problem, 1))
        reward, ratios = payoff_now(job)
        derivatives = ratios @ model._loadings(problem.start, 1.0)
        return _exact_hedge(problem, reward, ratios, derivatives, job.clock)
    if isinstance(model, FractionalBrownian) and explicit is None:
        raise ValueError(
            "FractionalBrownian has no hedge in continuous time, since it is no semimartingale. "
            "Pass a Skeleton or a Grid as clock, for the hedge over its first step."
        )

    if isinstance(estimator, Quadrature):  # one Gaussian step has no bias for what this serves
        lattice = Lattice(problem, explicit or grid(problem, 1), None, budget)
        derivatives = np.array([lattice.derivative])
        ratios = ratio_matrix(problem, lattice.job.step_after(problem.start)) @ derivatives
        return _exact_hedge(problem, lattice.value, ratios, derivatives, lattice.job.clock)

    if estimator is not None and explicit is None:
        explicit = path_clock(problem)
        checks.warn(
            f"{type(estimator).__name__} does not extrapolate, so this is the answer on "
            f"{explicit}. Pass a clock, or leave estimator out."
        )
    first_step = check_first_step(Job(problem, explicit)) if explicit else 1.0
    headline = np.column_stack([np.zeros(model._assets), ratio_matrix(problem, first_step)])
    estimate = _sample(problem, explicit, estimator, window, budget, headline)
    weights = np.eye(headline.shape[1])
    weights[1:] /= max(float(problem.discount(horizon)), 1e-100)
    figures = estimate(np.concatenate([weights, headline]))
    assert figures.clock is not None
    n, several = model._assets, bool(model._shape)
    price, derivative, ratio = (
        Estimate(figures.value[k], figures.stderr[k], figures.n_paths, figures.clock)
        for k in ((0, slice(1, 1 + n), slice(1 + n, None)) if several else range(3))
    )
    return Hedge(price, ratio, derivative, figures.clock)


def _exact_hedge(
    problem: Problem, price: float, ratios: Floats, derivatives: Floats, clock: Clock
) -> Hedge:
    derivatives = derivatives / problem.discount(problem.horizon).clip(1e-100)
    figures = (exact(problem, x, clock) for x in (ratios, derivatives))
    return Hedge(Estimate(price, 0.0, 0, clock), next(figures), next(figures), clock)


def _sample(
    problem: Problem,
    clock: Clock | None,
    estimator: Nested | Regression | None,
    window: float | None,
    budget: Budget,
    headline: Floats,
) -> Callable[[Floats], Estimate]:
    """A function from weights on the price and the derivatives to their estimate."""
    if estimator is None:
        valuation, moments = value(
            problem, Plan.explicit(clock) if clock else None, budget, headline
        )
        return partial(valuation.estimate, moments)
    assert clock is not None
    task: Fit | WindowTask
    columns = np.eye(headline.shape[1])
    if isinstance(estimator, Regression):
        task = Fit.train(problem, clock, estimator, None, budget)
        default, columns = task.default_paths, np.insert(columns, 1, 0, axis=1)  # no upper bound
    else:
        task = WindowTask(Job(problem, clock), estimator.inner, window or 0.0)
        default = refuse_costly(task.cost, budget.n_paths)

    def estimate(moments: Moments, weights: Floats) -> Estimate:
        return moments.estimate(weights @ columns, task.job.clock)

    sums = sample(task, budget, lambda m: estimate(m, headline).stderr.max(), default=default)
    return partial(estimate, sums)
