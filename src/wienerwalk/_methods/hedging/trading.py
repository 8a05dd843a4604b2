"""Discrete hedging along paths: each estimator's ratios at the nodes, and what they gain."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.checks import TINY, Floats, finite
from ..._base.results import Estimate
from ..._base.streams import Purpose, subkey
from ..._core.lanes import BLOCK
from ..._graph.nodes import Node
from ..._models.correlation import SINGULAR
from ..._run.paths import in_batches, path_arrays
from ..._run.recordings import Recording
from ..._run.sampling import Budget, sample_figures
from ..estimators import Estimator, Nested, Quadrature
from ..lattice.quadrature import Lattice
from ..pricing.valuation import value
from ..regression.compiled import CompiledRegression, record_fields
from ..regression.fit import RegressionFit
from .nested import inner_derivatives
from .ratios import ratio_matrix

Ratios = Callable[[Recording], Floats]
"""A function that returns the units held from each node, shaped (n_paths, n_nodes, n_assets)."""

# A fit is poor if its ratios are off by this share, in root mean square over time and paths.
_POOR_FIT = 0.12
_CHECKED_NODES = 96  # each has two inner simulations, which find that distance to about a fifth
_SIGMAS = 2  # by which a misfit must stand out of their noise


def trade(
    compiled: CompiledRegression, find_ratios: Ratios, n_paths: int, budget: Budget, states: bool
) -> dict[str, Any]:
    """Trade on fresh paths. Return their arrays, the ratios, the gains so far and what is paid."""
    n_fields = len(compiled.requested.fields + _outputs(compiled))
    n_fields += states * len(compiled.origin.state)

    def on_batch(*batch: int) -> dict[str, Any]:
        paths = _recorded(compiled, batch, states)
        running = (paths.times < compiled.problem.horizon) * paths.of(compiled.draft.running)
        ratios = find_ratios(paths) * running[:, :, None]
        gains = np.cumsum(_gains(compiled, paths, ratios), axis=1)
        trades = {"ratios": ratios, "gains": gains, "paid": paths.rewards[:, -1].copy()}
        return path_arrays(compiled, paths) | trades

    return in_batches(compiled, n_paths, n_fields, budget, on_batch)


def _outputs(compiled: CompiledRegression) -> list[Node]:
    draft, variables = compiled.draft, compiled.requested
    outputs = [*compiled.program.brownian, *compiled.values, *compiled.coordinates, *draft.variance]
    outputs += [*variables.order, *variables.carries, *variables.vols, *variables.scales]
    return [*outputs, *variables.ends, compiled.discount, draft.running]


def _recorded(compiled: CompiledRegression, batch: tuple[int, ...], states: bool) -> Recording:
    options: Any = {"outputs": _outputs(compiled), "states": states, "padded": True}
    return record_fields(compiled, compiled.draw(), *batch, **options)


def warn_of_poor_fit(
    compiled: CompiledRegression, fitted: Ratios, errors: Floats, paid: Floats, budget: Budget
) -> None:
    """Warn if inner simulation shows that the fitted ratios are far from the true ones.

    A function of whole paths may depend on what no feature shows. With two independent estimates a
    and b of a true ratio, (r - a)(r - b) has the mean of the square of the fitted r's miss.
    """
    if errors.var() < _POOR_FIT**2 * paid.var() or not compiled.problem.time_left:
        return  # since the misses alone would leave larger errors
    key, problem = subkey(budget.key, Purpose.CHECK), compiled.problem
    paths = _recorded(compiled, (key, 0, _CHECKED_NODES, budget.threads), states=True)
    rows = np.arange(_CHECKED_NODES)
    times = problem.time_left * (rows + 1 / 2) / _CHECKED_NODES
    nodes = (paths.times <= times[:, None]).sum(axis=1) - 1
    first, second = (
        _nested_ratios(
            compiled, BLOCK, replace(budget, key=subkey(key, Purpose.CHECK, k)), paths, nodes
        )
        for k in range(2)
    )
    ratios, weights = fitted(paths)[rows, nodes], _sizes(compiled, paths)[rows, nodes] ** 2
    first, second = first[rows, nodes], second[rows, nodes]
    misses = (weights * (ratios - first) * (ratios - second)).sum(axis=1)
    whole = max((weights * first * second).sum(axis=1).mean(), misses.mean(), TINY)
    noise = _SIGMAS * misses.std() / math.sqrt(_CHECKED_NODES)
    if misses.mean() > max(_POOR_FIT**2 * whole, noise):
        checks.warn(
            f"The fit is poor: inner simulation finds its ratios off by about "
            f"{math.sqrt(misses.mean() / whole):.0%}. If the payoff depends on more of the past "
            "than the features show, pass that as Regression(features=) or as extra_features, or "
            "write the payoff as a Contract. Otherwise raise Regression's n_paths."
        )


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


def strategy(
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


def _sizes(compiled: CompiledRegression, paths: Recording) -> Floats:
    """Return each asset's discounted move for a unit of its noise, over the step from each node."""
    sizes = paths.of(compiled.discount)[:, :-1, None] * paths.stack(compiled.requested.vols)[:, 1:]
    if compiled.dynamics.signals[0].unit:
        sizes *= paths.stack(compiled.values)[:, :-1]
    return sizes


def _nested_ratios(
    compiled: CompiledRegression, inner: int, budget: Budget, paths: Recording, nodes: Any = None
) -> Floats:
    """Return the ratios by inner simulation at every node, or at one of `nodes` on each path."""
    problem, model = compiled.problem, compiled.model
    ratios, sizes = np.zeros((*paths.times.shape, model.assets)), _sizes(compiled, paths)
    mixing = np.eye(model.assets) if model.mixing is None else model.mixing
    sizes[sizes == 0] = math.inf
    every = np.argwhere(paths.times < problem.horizon).tolist()
    for path, node in every if nodes is None else enumerate(nodes.tolist()):
        origin = paths.origin_at(path, node)
        # The key follows from the state, so a ratio depends on the past alone.
        key = subkey(budget.key, Purpose.INNER_PATHS, zlib.crc32(origin.state.tobytes()))
        derivatives = inner_derivatives(compiled, origin, inner, key, budget.threads)
        along_assets, *_ = np.linalg.lstsq(mixing.T, derivatives, rcond=SINGULAR)
        ratios[path, node] = along_assets / sizes[path, node]
    return ratios
