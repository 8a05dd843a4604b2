"""The verb `price`."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from .._base.accounts import Declined, not_used, notes_of
from .._base.clocks import Clock
from .._base.dates import Time
from .._base.mistakes import Unsupported
from .._base.results import Estimate, explained
from .._methods.backward import results as backward
from .._methods.finite_differences import two_factor_barriers as barriers
from .._methods.pricing.replays import replayed_prices
from .._methods.pricing.valuation import value
from .._models.base import Model
from .._payoffs.books import Payoffs
from .._run.groups import groups_of
from .._run.problems import Problem
from .._run.sampling import Budget
from .records import logged
from .trades import Trade

if TYPE_CHECKING:
    from concurrent.futures import Executor


@logged
def price(
    model: Model,
    payoff: Payoffs,
    clock: Clock | Time | None = None,
    *,
    history: Any = None,
    today: Any = None,
    n_paths: int | None = None,
    tol: float | None = None,
    points: str = "auto",
    rng: Any = None,
    n_threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The expected payoff at the horizon and any cash flows before it, discounted.

    On one asset, a payoff that remembers only flags and counts is solved on a mesh, unless a clock,
    `n_paths` or random points ask for a sample. The result's `explain` says which method ran.

    Args:
        model: how the assets move.
        payoff: what is paid, or a list of payoffs, or a dict of them by name. Like ones share
            paths.
        clock: a horizon in years, for the answer in continuous time; or a `Grid` or `Skeleton`,
            for that clock's own. With contracts it may be left out, and each ends on its last date.
        history: (times, values) seen so far, from time 0, with `values` shaped (n_times,) or
            (n_times, n_assets); or a pandas object. The price is then that at its last point. Cash
            flows before that drop out, and one that is due just then counts.
        today: a date. Any time may then be a date too, and a number counts years from today. The
            model's spot is today's price, and `history` is past fixings by date, in any order.
        n_paths: the sample size. With neither this nor `tol`, the call takes up to about a second.
        tol: the standard error to reach, on every entry.
        points: "auto" for scrambled Sobol points, smoothing and a shift towards rare payoffs,
            wherever the clock is a grid and there are over 512 paths. "random" for plain
            independent paths.
        rng: anything that `numpy.random.default_rng` takes.
        n_threads: by default, OpenMP's current maximum. It never changes the result.
        executor: a `concurrent.futures.Executor` to share the work. It never changes the result.
        progress: whether to show a bar. By default, after two seconds on a terminal or notebook.

    Returns:
        A float and its standard error. For a list of payoffs, both are shaped (n_payoffs,).

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> print(ww.price(stock, ww.Call(100), 1.0, rng=0))
        10.4505836 ± 0.0000010
        >>> ww.price(stock, [ww.Put(90), ww.Put(100)], 1.0, rng=0).value.round(3)
        array([2.31 , 5.574])
    """
    trade = Trade(model, payoff, clock, history, today, lists=True)
    explicit, checked = trade.clock, partial(trade.problem, bridged=True, lists=True)
    problem = checked(replays=True)
    budget = Budget.check(n_paths, tol, rng, n_threads, executor, progress, points=points)
    problem.warn_of(explicit)
    if (given := trade.replayed_clock(problem)) is not None:
        estimate, lines = replayed_prices(problem, given, budget)
    else:
        groups, problems = groups_of(problem, explicit, budget, checked)
        estimates, accounts = zip(
            *(_priced(x, explicit, budget, groups.work) for x in problems), strict=True
        )
        estimate, lines = groups.gathered(estimates), groups.account(accounts)
    estimate = explained(estimate, *lines, *notes_of(problem.traits.notes))
    return trade.presentation(problem).figure(estimate)


def _priced(
    problem: Problem, explicit: Clock | None, budget: Budget, work: float
) -> tuple[Estimate, list[str]]:
    """Return the price by the first method that serves, and the lines that explain it."""
    declined = Declined()
    try:
        solved = backward.solved(problem, explicit, budget, backward.for_price)
        return solved.estimate("price"), solved.account()
    except Unsupported as reason:
        declined[backward.METHOD] = reason
    if problem.description.square_root and problem.traits.barriers:
        try:
            return barriers.barrier_prices(problem, explicit, budget)
        except Unsupported as reason:
            declined[barriers.METHOD] = reason
    valuation = value(problem, explicit, budget, work=work)
    account = valuation.account({"price": "the price"}) + not_used(declined)
    return valuation.estimate("price"), account
