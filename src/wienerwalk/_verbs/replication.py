"""The verb `replicate`: a simulation of discrete hedging, which shows the hedging error.

The portfolio starts from the price, and gains the ratios times the assets' discounted moves over
each step, net of their carry. Its final value less the discounted payoff is the path's error.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base.accounts import indented, notes_of
from .._base.checks import Floats, finite
from .._base.clocks import Clock
from .._base.results import Estimate, Replication, explained
from .._base.streams import Purpose, subkey
from .._core.lanes import BLOCK
from .._methods import estimators
from .._methods.estimators import Estimator, Nested, Regression
from .._methods.hedging.nested import inner_cost, refuse_costly
from .._methods.hedging.ratios import ratio_matrix
from .._methods.hedging.trading import Ratios, strategy, trade, warn_of_poor_fit
from .._methods.pricing.hedges import Hedging
from .._methods.pricing.valuation import value
from .._methods.regression.compiled import Regressing
from .._models.base import Model
from .._payoffs.base import Payoff
from .._run.compiled import compile_problem
from .._run.costs import SECOND
from .._run.paths import count_paths, paths_of
from .._run.planning import trading_clock
from .._run.problems import Problem, check_optional_clock
from .._run.recordings import Recording
from .._run.sampling import Budget
from .records import logged

# Arrays at the peak, for each that the result holds: its pieces, their join, and a batch's work.
_PEAK_COPIES = 2.6
_FOR_THE_START = 0.1 * SECOND  # the work for the starting price, and again for the first ratios
_PRICE_PATHS_PER_INNER = 100  # with `Nested`, so that the price's error is a tenth of a node's


@logged
def replicate(
    model: Model,
    payoff: Payoff,
    clock: Clock | float | None = None,
    *,
    estimator: Estimator | None = None,
    n_paths: int | None = None,
    rng: Any = None,
    n_threads: int | None = None,
    progress: bool | None = None,
) -> Replication:
    """Hedge the payoff at every node of `n_paths` fresh paths, and see what error is left.

    The ratios estimate the Clark–Ocone integrand, by `Regression` unless `estimator` says
    otherwise. The portfolio starts from the price, borrows and lends at the model's rate, and
    reinvests dividends. Any drift that the rate does not explain counts as such a yield. It keeps
    what a contract pays before the horizon, so it ends at the sum of all the flows, discounted.

    With a plain horizon, the price and the first ratio are the continuous-time ones, as `price`
    and `hedge` find them. Beside a barrier, the first steps are short.

    Args:
        estimator: `Regression`, `Quadrature` or `Nested`.
        n_paths: how many paths to hedge: 10,000 by default, or fewer if they are long. The other
            arguments are those of `price`.

    Returns:
        The paths, with the ratios and the portfolio at each node, and each path's final error.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> run = ww.replicate(stock, ww.Call(100), ww.Grid(1, 50), n_paths=500, rng=0)
        >>> run.ratios.shape, round(float(run.errors.std()))
        ((500, 51), 1)
    """
    explicit, horizon = check_optional_clock(clock)
    problem = Problem.check(model, payoff, horizon, clock=explicit)
    budget = Budget.check(n_paths, None, rng, n_threads, None, progress, fewest=1)
    estimator = estimators.check_estimator(estimator) or Regression()
    if not problem.description.semimartingale:
        raise ValueError(
            f"{problem.description.name} cannot replicate a payoff unless hurst is 0.5: its moves "
            "are partly predictable, so trading it is no fair game. Use decompose or "
            "optimal_stopping."
        )
    fitted = estimator if isinstance(estimator, Regression) else Regression()
    trading = explicit or trading_clock(problem)
    request = Regressing(fitted.features, False, fitted.extra_features)
    compiled = compile_problem(problem, trading, request)
    assets, factors = compiled.model.assets, compiled.model.factors
    n = count_paths(compiled, budget.n_paths, _PEAK_COPIES * (2 + factors + 2 * assets))
    pricing = replace(budget, n_paths=None, key=subkey(budget.key, Purpose.STARTING_PRICE))
    if nested := isinstance(estimator, Nested):
        n = budget.n_paths or BLOCK
        pricing = replace(pricing, n_paths=_PRICE_PATHS_PER_INNER * estimator.inner)
        node_cost = inner_cost((1 + assets) * compiled.cost / 2, estimator.inner)
        refuse_costly(compiled.steps * node_cost, n)
    find_price, find_ratios = strategy(compiled, estimator, pricing)
    name = estimators.name_of(estimator)
    if explicit is None and problem.time_left:
        continuous = Problem.check(model, payoff, horizon, clock=None, bridged=True)
        quiet = replace(pricing, n_paths=None, progress=False)
        price, first = _in_continuous_time(continuous, quiet)
        find_ratios = partial(_starting_with, first, find_ratios)
    else:
        method = f"Method: {name}, on that clock, whose bias is not in the error."
        price = explained(find_price(), method)

    traded = trade(compiled, find_ratios, n, budget, states=nested)
    portfolio = np.add(price.value, traded["gains"], out=traded["gains"])
    paths = paths_of(compiled, traded)
    ratios = finite(traded["ratios"] if compiled.model.several else traded["ratios"][:, :, 0])
    errors = finite(portfolio[:, -1] - traded["paid"])
    if problem.traits.whole_paths and isinstance(estimator, Regression):
        warn_of_poor_fit(compiled, find_ratios, errors, traded["paid"], pricing)
    return explained(
        Replication(price, paths, ratios, portfolio, errors, compiled.clock),
        f"Method: ratios by {name}, held from node to node of {compiled.clock}, on {n:,} fresh "
        "paths. What that fails to hedge is in .errors.",
        "For the starting price:",
        *indented([price.explain()]),
        *notes_of(problem.traits.notes),
    )


def _in_continuous_time(problem: Problem, budget: Budget) -> tuple[Estimate, Floats]:
    """Return the continuous-time price, and the ratios at the start."""
    ratios = ratio_matrix(problem, 1.0)
    valuation = value(problem, None, budget, work=_FOR_THE_START)
    price = explained(valuation.estimate("price"), *valuation.account({"price": "the price"}))
    hedge = value(problem, None, budget, Hedging(ratios), _FOR_THE_START)
    return price, np.asarray(hedge.estimate("ratios", (len(ratios),)).value)


def _starting_with(first: Floats, later: Ratios, paths: Recording) -> Floats:
    """Return the `later` ratios, with those at the first node replaced by `first`."""
    ratios = later(paths)
    ratios[:, 0] = first
    return ratios
