"""The verb `replicate`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.checks import Floats, finite
from .._base.clocks import Clock
from .._base.results import Estimate, Replication
from .._base.streams import Purpose, subkey
from .._core.lanes import BLOCK
from .._methods.direct.legs import value
from .._methods.estimators import Estimator, Nested, Quadrature, Regression, check_estimator
from .._methods.lattice.quadrature import Lattice
from .._methods.nested import inner_cost, inner_derivatives, refuse_costly
from .._methods.ratios import ratio_matrix
from .._methods.regression.features import RegressionJob
from .._methods.regression.fit import Fit
from .._models.base import Model
from .._models.fractional import FractionalBrownian
from .._payoffs.base import Payoff
from .._run.jobs import Tape
from .._run.planning import Plan, path_clock
from .._run.problems import Problem, check_clock
from .._run.sampling import Budget, Progress, sample

Ratios = Callable[[Tape], Floats]
"""The units held from each node of a tape, shaped (n_paths, n_nodes, n_assets)."""


def replicate(
    model: Model,
    payoff: Payoff,
    clock: Clock | float,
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
    reinvests dividends. Any drift that the rate does not explain counts as such a yield.
    """
    explicit, horizon = check_clock(clock)
    problem = Problem.check(model, payoff, horizon)
    budget = Budget.check(n_paths, None, rng, n_threads, None, progress, fewest=1)
    estimator = check_estimator(estimator) or Regression()
    if isinstance(model, FractionalBrownian) and model.hurst != 0.5:
        raise ValueError(
            "FractionalBrownian cannot replicate a payoff unless hurst is 0.5: its moves are "
            "partly predictable, so trading it is no fair game. Use decompose or optimal_stopping."
        )
    clock = explicit or path_clock(problem)
    features = estimator.features if isinstance(estimator, Regression) else None
    job = RegressionJob(problem, clock, features, False)
    assets, factors = len(job.levels), job.program.factors
    n = job.count_paths(budget.n_paths, 2 * (2 + factors + 2 * assets), 10_000)
    pricing = replace(budget, n_paths=None, key=subkey(budget.key, Purpose.STARTING_PRICE))
    if isinstance(estimator, Nested):
        n, pricing = budget.n_paths or BLOCK, replace(pricing, n_paths=100 * estimator.inner)
        refuse_costly(job.nodes * inner_cost((1 + assets) * job.cost / 2, estimator.inner), n)
    price, find_ratios = _strategy(job, estimator, pricing)

    rows = [*job.program.brownian, *job.values, *job.order, *job.carries, *job.vols, *job.scales]
    rows += job.kept if isinstance(estimator, Nested) else job.levels
    pieces = []
    with Progress(budget.progress, n) as bar:
        for batch in job.batches(0, n, len(job.fields()) + len(rows), 1):
            tape = job.regression_tape(
                job.walk(), budget.key, *batch, budget.threads, rows=rows, padded=True
            )
            ratios = find_ratios(tape) * (tape.times < horizon)[:, :, None]
            portfolio = price.value + np.cumsum(_gains(job, tape, ratios), axis=1)
            errors = portfolio[:, -1] - tape.rewards[:, -1]
            seen = (tape.times.copy(), tape.stack(job.program.brownian), tape.stack(job.values))
            pieces.append((*seen, ratios, portfolio, tape.lengths, errors))
            bar.advance(batch[1])
    times, brownian, values, ratios, portfolio, lengths, errors = join(pieces, 5)
    ratios = finite(ratios if model._shape else ratios[:, :, 0])
    paths = job.paths(times, brownian, values, lengths)
    return Replication(price, paths, ratios, portfolio, finite(errors), job.clock)


def join(pieces: list[Any], padded: int) -> list[Any]:
    """Concatenate batches of arrays. The first `padded` of each have a node axis, which is brought
    to the length of the longest path. The next holds the lengths."""
    width = max(piece[padded].max() for piece in pieces)

    def fitted(array: Floats) -> Floats:
        return np.asarray(array.take(np.arange(width), axis=1, mode="clip"))

    return [
        np.concatenate([fitted(array) for array in arrays] if k < padded else arrays)
        for k, arrays in enumerate(zip(*pieces, strict=True))
    ]


def _gains(job: RegressionJob, tape: Tape, ratios: Floats) -> Floats:
    """The portfolio's discounted gain over the step that ends at each node."""
    values, steps = finite(tape.stack(job.values)), np.diff(tape.times)[:, :, None]
    growth = tape.stack(job.carries)[:, 1:] * steps
    if job.dynamics.signals[0].unit:
        moves = values[:, 1:] * np.exp(-growth) - values[:, :-1]
    else:
        moves = np.diff(values, axis=1) - growth
    gains = np.zeros(tape.times.shape)
    gains[:, 1:] = (ratios[:, :-1] * moves).sum(axis=2) * job.problem.discount(tape.times[:, :-1])
    return gains


def _strategy(job: RegressionJob, estimator: Estimator, budget: Budget) -> tuple[Estimate, Ratios]:
    problem, clock, assets = job.problem, job.clock, len(job.levels)
    if problem.time_left == 0 or isinstance(estimator, Nested):
        valuation, moments = value(problem, Plan.explicit(clock), budget, np.ones(1))
        price = valuation.estimate(moments, np.ones(1))
        return price, lambda tape: _nested_ratios(job, tape, getattr(estimator, "inner", 1), budget)

    if isinstance(estimator, Quadrature):
        lattice = Lattice(problem, clock, None, budget)
        per_unit = ratio_matrix(problem, 1.0)[0, 0]

        def from_lattice(tape: Tape) -> Floats:
            levels = tape.of(job.levels[0])
            slopes = lattice.slopes(tape.times, levels) * per_unit / problem.discount(tape.times)
            if job.dynamics.signals[0].unit:
                slopes *= np.exp(-levels)
            return np.atleast_3d(slopes)

        return Estimate(lattice.value, 0.0, 0, clock), from_lattice

    fit = Fit.train(problem, clock, estimator, None, budget)

    def from_fit(tape: Tape) -> Floats:
        sources, correlation = len(job.scales), job.dynamics.correlation
        loadings = fit.envelope.inspect(tape.data, tape.lengths, sources, budget.threads)[1]
        ratios = loadings[:, :, :assets] / job.size
        if sources > assets and correlation is not None:  # the asset hedges part of the others
            scales = tape.stack(job.scales)[:, 1:]
            shared = (loadings[:, :-1] * scales * correlation[0])[:, :, 1:].sum(axis=2)
            ratios[:, :-1, 0] += shared / np.maximum(scales[:, :, 0], 1e-300) / job.size
        if job.order:
            np.put_along_axis(ratios, tape.stack(job.order).astype(np.intp), ratios.copy(), axis=2)
        return ratios

    return sample(fit, budget, lambda _: 0, default=fit.default_paths).column(0, clock), from_fit


def _nested_ratios(job: RegressionJob, tape: Tape, inner: int, budget: Budget) -> Floats:
    problem, assets = job.problem, len(job.levels)
    ratios = np.zeros((*tape.times.shape, assets))
    mixing = np.eye(1) if assets == 1 else problem.model._mixing()  # type: ignore[attr-defined]
    worth = tape.stack(job.values) if job.dynamics.signals[0].unit else np.ones(ratios.shape)
    sizes = problem.discount(tape.times)[:, :-1, None] * worth[:, :-1] * tape.stack(job.vols)[:, 1:]
    sizes[sizes == 0] = math.inf
    for path, node in np.argwhere(tape.times < problem.horizon).tolist():
        origin = job.origin_at(tape, path, node)
        key = subkey(
            subkey(budget.key, Purpose.INNER_RATIOS), hash(tuple(origin.state.tolist())) % 2**64
        )
        derivatives = inner_derivatives(job, origin, inner, key, budget.threads)
        ratios[path, node] = (
            np.linalg.lstsq(mixing.T, derivatives, rcond=1e-5)[0] / sizes[path, node]
        )
    return ratios
