"""The verb `replicate`: a simulation of discrete hedging, which shows the hedging error.

The portfolio starts from the price, and gains the ratios times the assets' discounted moves over
each step, net of their carry. Its final value less the discounted payoff is the path's error.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base.accounts import indented, notes_of
from .._base.checks import TINY, Floats, finite
from .._base.clocks import Clock
from .._base.results import Estimate, Replication, explained
from .._base.streams import Purpose, subkey
from .._core.lanes import BLOCK
from .._methods import estimators
from .._methods.estimators import Estimator, Nested, Quadrature, Regression
from .._methods.hedging.nested import inner_cost, inner_derivatives, refuse_costly
from .._methods.hedging.ratios import ratio_matrix
from .._methods.lattice.quadrature import Lattice
from .._methods.pricing.hedges import Hedging
from .._methods.pricing.valuation import value
from .._methods.regression.compiled import CompiledRegression, Regressing, record_fields
from .._methods.regression.fit import RegressionFit
from .._models.base import Model
from .._models.correlation import SINGULAR
from .._payoffs.base import Payoff
from .._run.compiled import compile_problem
from .._run.costs import SECOND
from .._run.paths import count_paths, in_batches, path_arrays, paths_of
from .._run.planning import trading_clock
from .._run.problems import Problem, check_optional_clock
from .._run.recordings import Recording
from .._run.sampling import Budget, sample_figures

Ratios = Callable[[Recording], Floats]
"""A function that returns the units held from each node, shaped (n_paths, n_nodes, n_assets)."""

# Arrays at the peak, for each that the result holds: its pieces, their join, and a batch's work.
_PEAK_COPIES = 2.6
_FOR_THE_START = 0.1 * SECOND  # the work for the starting price, and again for the first ratios
_PRICE_PATHS_PER_INNER = 100  # with `Nested`, so that the price's error is a tenth of a node's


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
    features = estimator.features if isinstance(estimator, Regression) else None
    trading = explicit or trading_clock(problem)
    compiled = compile_problem(problem, trading, Regressing(features, False))
    assets, factors = compiled.model.assets, compiled.model.factors
    n = count_paths(compiled, budget.n_paths, _PEAK_COPIES * (2 + factors + 2 * assets))
    pricing = replace(budget, n_paths=None, key=subkey(budget.key, Purpose.STARTING_PRICE))
    if nested := isinstance(estimator, Nested):
        n = budget.n_paths or BLOCK
        pricing = replace(pricing, n_paths=_PRICE_PATHS_PER_INNER * estimator.inner)
        node_cost = inner_cost((1 + assets) * compiled.cost / 2, estimator.inner)
        refuse_costly(compiled.steps * node_cost, n)
    find_price, find_ratios = _strategy(compiled, estimator, pricing)
    name = estimators.name_of(estimator)
    if explicit is None and problem.time_left:
        continuous = Problem.check(model, payoff, horizon, clock=None, bridged=True)
        quiet = replace(pricing, n_paths=None, progress=False)
        price, first = _in_continuous_time(continuous, quiet)
        find_ratios = partial(_starting_with, first, find_ratios)
    else:
        method = f"Method: {name}, on that clock, whose bias is not in the error."
        price = explained(find_price(), method)

    traded = _trade(compiled, find_ratios, n, budget, states=nested)
    portfolio = np.add(price.value, traded["gains"], out=traded["gains"])
    paths = paths_of(compiled, traded)
    ratios = finite(traded["ratios"] if compiled.model.several else traded["ratios"][:, :, 0])
    errors = finite(portfolio[:, -1] - traded["paid"])
    return explained(
        Replication(price, paths, ratios, portfolio, errors, compiled.clock),
        f"Method: ratios by {name}, held from node to node of {compiled.clock}, on {n:,} fresh "
        "paths. What that fails to hedge is in .errors.",
        "For the starting price:",
        *indented([price.explain()]),
        *notes_of(problem.traits.notes),
    )


def _trade(
    compiled: CompiledRegression, find_ratios: Ratios, n_paths: int, budget: Budget, states: bool
) -> dict[str, Any]:
    """Trade on fresh paths. Return their arrays, the ratios, the gains so far and what is paid."""
    brownian, variables = compiled.program.brownian, compiled.requested
    outputs = [*brownian, *compiled.values, *compiled.coordinates, *variables.order]
    outputs += [*variables.carries, *variables.vols, *variables.scales, *variables.ends]
    outputs += [compiled.discount, compiled.draft.running]
    n_fields = len(variables.fields) + len(outputs) + states * len(compiled.origin.state)

    def trade(*batch: int) -> dict[str, Any]:
        run = compiled.draw()
        paths = record_fields(compiled, run, *batch, outputs=outputs, states=states, padded=True)
        running = (paths.times < compiled.problem.horizon) * paths.of(compiled.draft.running)
        ratios = find_ratios(paths) * running[:, :, None]
        gains = np.cumsum(_gains(compiled, paths, ratios), axis=1)
        trades = {"ratios": ratios, "gains": gains, "paid": paths.rewards[:, -1].copy()}
        return path_arrays(compiled, paths) | trades

    return in_batches(compiled, n_paths, n_fields, budget, trade)


def _gains(compiled: CompiledRegression, paths: Recording, ratios: Floats) -> Floats:
    """Return the portfolio's discounted gain over the step that ends at each node."""
    values, steps = finite(paths.stack(compiled.values)), np.diff(paths.times)[:, :, None]
    growth = paths.stack(compiled.requested.carries)[:, 1:] * steps
    if compiled.dynamics.signals[0].unit:
        ends = paths.stack(compiled.requested.ends or compiled.values)  # with their dividends
        moves = ends[:, 1:] * np.exp(-growth) - values[:, :-1]
    else:
        moves = np.diff(values, axis=1) - growth
    gains, discounts = np.zeros(paths.times.shape), paths.of(compiled.discount)[:, :-1]
    gains[:, 1:] = (ratios[:, :-1] * moves).sum(axis=2) * discounts
    return gains


def _strategy(
    compiled: CompiledRegression, estimator: Estimator, budget: Budget
) -> tuple[Callable[[], Estimate], Ratios]:
    """Return a function that finds the price on this clock, and one that finds the ratios."""
    problem, clock = compiled.problem, compiled.clock
    if problem.time_left == 0 or isinstance(estimator, Nested):
        ratios = partial(_nested_ratios, compiled, getattr(estimator, "inner", 1), budget)
        return lambda: value(problem, clock, budget).estimate("price"), ratios
    if isinstance(estimator, Quadrature):
        lattice = Lattice(problem, clock, None, budget)
        per_unit = ratio_matrix(problem, 1.0).item()
        ratios = partial(_lattice_ratios, compiled, lattice, per_unit)
        return partial(Estimate, lattice.value, 0.0, 0, clock), ratios
    fit = RegressionFit.train(problem, clock, estimator, None, budget)
    figures = partial(sample_figures, fit, clock, budget, fit.default_paths, "price")
    ratios = partial(_fitted_ratios, compiled, fit, budget.threads)
    return lambda: figures().estimate("price"), ratios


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


def _lattice_ratios(
    compiled: CompiledRegression, lattice: Lattice, per_unit: float, paths: Recording
) -> Floats:
    """Return the ratios from the slopes of a quadrature lattice's values."""
    x = paths.of(*compiled.coordinates)
    slopes = lattice.slopes(paths.times, x) * per_unit / compiled.problem.discount(paths.times)
    return np.atleast_3d(slopes * np.exp(-x) if compiled.dynamics.signals[0].unit else slopes)


def _fitted_ratios(
    compiled: CompiledRegression, fit: RegressionFit, threads: int, paths: Recording
) -> Floats:
    """Return the ratios from the fitted martingale's loadings on its increments."""
    variables, correlation = compiled.requested, compiled.dynamics.correlation
    assets, sources, size = compiled.model.assets, len(variables.scales), variables.increments.size
    _, loadings = fit.envelope.inspect(paths.data, paths.lengths, sources, threads)
    ratios = loadings[:, :, :assets] / size
    if sources > assets == 1 and correlation is not None:  # the asset hedges part of the others
        scales = paths.stack(variables.scales)[:, 1:]
        shared = (loadings[:, :-1] * scales * correlation[0])[:, :, 1:].sum(axis=2)
        ratios[:, :-1, 0] += shared / np.maximum(scales[:, :, 0], TINY) / size
    if variables.order:
        order = paths.stack(variables.order).astype(np.intp)
        np.put_along_axis(ratios, order, ratios.copy(), axis=2)
    return ratios


def _nested_ratios(
    compiled: CompiledRegression, inner: int, budget: Budget, paths: Recording
) -> Floats:
    """Return the ratios from an inner simulation at every node of every path."""
    problem, model = compiled.problem, compiled.model
    ratios = np.zeros((*paths.times.shape, model.assets))
    mixing = np.eye(model.assets) if model.mixing is None else model.mixing
    sizes = paths.of(compiled.discount)[:, :-1, None] * paths.stack(compiled.requested.vols)[:, 1:]
    if compiled.dynamics.signals[0].unit:
        sizes *= paths.stack(compiled.values)[:, :-1]
    sizes[sizes == 0] = math.inf
    for path, node in np.argwhere(paths.times < problem.horizon).tolist():
        origin = paths.origin_at(path, node)
        # The key follows from the state, so a ratio depends on the past alone.
        key = subkey(budget.key, Purpose.INNER_PATHS, zlib.crc32(origin.state.tobytes()))
        derivatives = inner_derivatives(compiled, origin, inner, key, budget.threads)
        along_assets, *_ = np.linalg.lstsq(mixing.T, derivatives, rcond=SINGULAR)
        ratios[path, node] = along_assets / sizes[path, node]
    return ratios
