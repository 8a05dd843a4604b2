"""The verb `hedge`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import checks
from .._base.accounts import not_used, notes_of
from .._base.checks import Floats
from .._base.clocks import Clock, snap
from .._base.dates import Time
from .._base.mistakes import Unsupported
from .._base.results import Estimate, Hedge, explained, stacked
from .._base.tallies import Figures
from .._methods import estimators
from .._methods.backward import results as backward
from .._methods.estimators import Estimator, Nested, Quadrature, Regression
from .._methods.hedging.nested import WindowTask, refuse_costly
from .._methods.hedging.ratios import check_first_step, exact, payoff_now, ratio_matrix, shaped
from .._methods.lattice.quadrature import Lattice
from .._methods.pricing.hedges import Hedging
from .._methods.pricing.valuation import value
from .._methods.regression.fit import RegressionFit
from .._models.base import Model
from .._payoffs.base import traits_of
from .._payoffs.books import Payoffs
from .._run.compiled import compile_problem
from .._run.groups import Groups, groups_of
from .._run.planning import grid, path_clock
from .._run.problems import Problem
from .._run.sampling import Budget, sample_figures
from .records import logged
from .trades import Trade

if TYPE_CHECKING:
    from concurrent.futures import Executor


@logged
def hedge(
    model: Model,
    payoff: Payoffs,
    clock: Clock | Time | None = None,
    *,
    history: Any = None,
    today: Any = None,
    estimator: Estimator | None = None,
    window: float | None = None,
    n_paths: int | None = None,
    tol: float | None = None,
    points: str = "auto",
    rng: Any = None,
    n_threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Hedge:
    """The price, and the units of each asset that hedge the payoff now.

    It needs no smoothness of the payoff, and no bump size. Under stochastic volatility the ratio is
    the one of minimum variance, and not the delta that `greeks` gives. Its other arguments are
    those of `price`.

    Args:
        estimator: `Nested`, `Regression` or `Quadrature`, in place of direct sampling.
        window: with `Nested`, the time over which the derivative is averaged (the paper's ε).
        tol: the standard error to reach on every ratio.

    Returns:
        A price, and a ratio that is shaped (n_assets,) if there are several assets. A list of
            payoffs adds a first axis.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> round(ww.hedge(stock, ww.DigitalCall(100), 1.0, rng=0).ratio.value, 5)
        0.01876
    """
    trade = Trade(model, payoff, clock, history, today, lists=True)
    explicit, checked = trade.clock, partial(trade.problem, bridged=estimator is None, lists=True)
    problem = checked()
    budget = Budget.check(n_paths, tol, rng, n_threads, executor, progress, points=points)
    estimator = estimators.check_estimator(estimator)
    if window is not None:
        if not isinstance(estimator, Nested):
            raise ValueError("window belongs to the paper's S2: pass estimator=Nested() with it.")
        window = checks.time("window", window, above=0)
        if left := problem.time_left:
            window = checks.real("window", snap(window, [left], problem.horizon), most=left)
    problem.warn_of(explicit)
    shown = trade.presentation(problem).result
    if not problem.shape or (estimator is None and problem.time_left):
        ends = [traits_of(entry).last_date for entry in problem.entries] if clock is None else None
        grouped = groups_of(problem, explicit, budget, checked)
        return shown(_hedge(problem, explicit, estimator, window, budget, ends, grouped))
    # The paper's estimators take one payoff at a time. They share the key, and so the paths.
    singles = (replace(problem.only([k]), payoff=p) for k, p in enumerate(problem.entries))
    hedges = [_hedge(single, explicit, estimator, window, budget) for single in singles]
    names = ("price", "ratio", "derivative")
    price, ratio, derivative = (stacked([getattr(h, name) for h in hedges]) for name in names)
    return shown(explained(Hedge(price, ratio, derivative, hedges[0].clock), hedges[0].explain()))


def _hedge(
    problem: Problem,
    explicit: Clock | None,
    estimator: Estimator | None,
    window: float | None,
    budget: Budget,
    ends: list[float] | None = None,
    grouped: tuple[Groups, list[Problem]] | None = None,
) -> Hedge:
    """Return the hedge by the method that suits. Any `ends` are the payoffs' own horizons."""
    if problem.time_left == 0:
        compiled = compile_problem(problem, explicit or grid(problem, 1))
        reward, ratios = payoff_now(compiled)
        derivatives = ratios @ problem.description.loadings(problem.start, 1.0)
        result = _exact_hedge(problem, reward, ratios, derivatives, compiled.clock)
        return explained(result, "Method: the payoff and its slope, since no time is left.")
    if explicit is None and not problem.description.semimartingale:
        raise ValueError(
            f"{problem.description.name} has no hedge in continuous time, since it is no "
            "semimartingale. Pass a Skeleton or a Grid as clock, for the hedge over its first step."
        )
    if isinstance(estimator, Quadrature):  # one Gaussian step has no bias for what this serves
        result = _by_quadrature(problem, explicit or grid(problem, 1), budget)
        return explained(result, f"Method: quadrature on {result.clock}, with no sampling.")

    if estimator is not None and explicit is None:
        explicit = path_clock(problem)
        checks.warn(
            f"{type(estimator).__name__} does not extrapolate, so this is the answer on "
            f"{explicit}. Pass a clock, or leave estimator out."
        )
    first_step = check_first_step(problem, explicit) if explicit else 1.0
    ratios = ratio_matrix(problem, first_step)
    if estimator is None:
        assert grouped is not None
        groups, problems = grouped
        *estimates, accounts = zip(
            *(_directly(x, explicit, budget, ratios, groups.work) for x in problems), strict=True
        )
        price, ratio, derivative = map(groups.gathered, estimates)
        assert price.clock is not None
        result = Hedge(price, ratio, _undiscounted(problem, derivative, ends), price.clock)
        return explained(result, *groups.account(accounts), *notes_of(problem.traits.notes))
    assert explicit is not None
    task: RegressionFit | WindowTask
    if isinstance(estimator, Regression):
        task = RegressionFit.train(problem, explicit, estimator, None, budget)
        default = task.default_paths
    else:
        task = WindowTask(compile_problem(problem, explicit), estimator.inner, window or 0.0)
        default = refuse_costly(task.cost, budget.n_paths)
    figures = sample_figures(task, task.compiled.clock, budget, default, "derivatives", ratios)
    return _by_estimator(problem, figures, ratios, estimators.name_of(estimator))


def _by_estimator(problem: Problem, figures: Figures, ratios: Floats, method: str) -> Hedge:
    """Return the hedge from the derivatives in the Brownian factors that this method sampled."""
    undiscounted = np.eye(len(ratios)) / problem.final_discount()
    price, clock = figures.estimate("price"), figures.clock
    ratio = figures.estimate("derivatives", shaped(problem, ratios))
    derivative = figures.estimate("derivatives", shaped(problem, undiscounted))
    return explained(
        Hedge(price, ratio, derivative, clock),
        f"Method: {method}. Clock: {clock}. Paths: {price.n_paths:,}.",
        "The errors are from sampling alone, and leave out that clock's bias.",
        "Not used: direct sampling, which removes that bias, because you passed an estimator.",
        *notes_of(problem.traits.notes),
    )


def _directly(
    problem: Problem,
    explicit: Clock | None,
    budget: Budget,
    ratios: Floats,
    work: float,
) -> tuple[Estimate, Estimate, Estimate, list[str]]:
    """Return the price, the ratio, the discounted derivative and the lines that explain them.

    They come by backward induction, or else by direct sampling.
    """
    shape = problem.description.shape
    try:
        solved = backward.solved(problem, explicit, budget, backward.for_hedge)
        price, ratio = solved.estimate("price"), solved.estimate("delta", shape)
        account, factor = solved.account(), ratios.item()
        derivative = replace(ratio, value=ratio.value / factor, stderr=ratio.stderr / abs(factor))
    except Unsupported as reason:
        valuation = value(problem, explicit, budget, Hedging(ratios), work)
        price, ratio = valuation.estimate("price"), valuation.estimate("ratios", shape)
        derivative = valuation.estimate("derivatives", shape)
        account = valuation.account({"price": "the price", "ratios": "the ratio"})
        account += not_used({backward.METHOD: reason})
    return price, ratio, derivative, account


def _undiscounted(problem: Problem, derivative: Estimate, ends: list[float] | None) -> Estimate:
    shape = (problem.shape if ends else ()) + (1,) * len(problem.description.shape)
    discounts = np.reshape(problem.final_discount(ends), shape)
    return replace(
        derivative, value=derivative.value / discounts, stderr=derivative.stderr / discounts
    )


def _exact_hedge(
    problem: Problem, price: float, ratios: Floats, derivatives: Floats, clock: Clock
) -> Hedge:
    """Return a hedge with no sampling error, from discounted derivatives."""
    ratio = exact(problem, ratios, clock)
    derivative = exact(problem, derivatives / problem.final_discount(), clock)
    return Hedge(Estimate(price, 0.0, 0, clock), ratio, derivative, clock)


def _by_quadrature(problem: Problem, clock: Clock, budget: Budget) -> Hedge:
    lattice = Lattice(problem, clock, None, budget)
    derivatives = np.array([lattice.derivative])
    ratios = ratio_matrix(problem, lattice.compiled.step_after(problem.start)) @ derivatives
    return _exact_hedge(problem, lattice.value, ratios, derivatives, lattice.compiled.clock)
