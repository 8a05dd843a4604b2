"""Pictures of results. Needs the `plot` extra. Each function draws on `ax`, and returns it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ._base import checks
from ._base.clocks import Clock, Skeleton
from ._base.results import Decomposition, Paths, Replication
from ._base.streams import draw_key
from ._methods.flows.results import CashFlows
from ._methods.stopping.results import Stopping
from ._methods.stopping.rules import problem_of
from ._models.base import Model
from ._payoffs.base import Payoff
from ._verbs.hedging import hedge
from ._verbs.simulation import simulate

try:
    import matplotlib.pyplot as plt
except ImportError as error:
    raise ImportError("wienerwalk.plot needs matplotlib: install the 'plot' extra.") from error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "cash_flows",
    "convergence",
    "decomposition",
    "exercise_region",
    "replication",
    "skeleton",
]

_INCHES = (7, 4)
# The convergence figure has this many samples, from the smallest that gives an error to show, or
# else from this share of the largest.
_SIZES, _SMALLEST, _SMALLEST_SHARE = 24, 8, 1 / 300
_REGION_PATHS, _MOST_DOTS = 1500, 40_000  # enough to show a boundary, and quick to draw
_BAR_SHARE = 0.6  # of the least gap between two dates, for the width of a bar
_OTHER_PATHS = 12  # in the background of a replication


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    ax = ax or plt.subplots(figsize=_INCHES, layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _row(paths: Paths, path: int) -> tuple[int, slice]:
    path = checks.whole("path", path, least=0, most=len(paths.times) - 1)
    return path, slice(paths.lengths[path])


def skeleton(paths: Paths, path: int = 0, *, ax: Axes | None = None) -> Axes:
    """One path of the first factor, with the band that Brownian motion keeps to between nodes.

    Args:
        paths: from `simulate`.
        path: which row.
        ax: to draw on, and to return. By default, that of a new figure.

    Examples:
        >>> paths = ww.simulate(ww.Brownian(), ww.Skeleton(1, level=3), n_paths=1, rng=0)
        >>> ax = ww.plot.skeleton(paths)
    """
    row = _row(checks.instance("paths", paths, Paths, "the result of simulate"), path)
    times, walk = paths.times[row], np.atleast_3d(paths.brownian)[row][:, 0]
    ax = _axes(ax, "time", "B")
    if isinstance(paths.clock, Skeleton):
        low, high = walk - paths.clock.mesh, walk + paths.clock.mesh
        ax.fill_between(times, low, high, step="post", alpha=0.2, lw=0, label="where B stays")
    ax.step(times, walk, "o-", where="post", lw=1, ms=3, label="skeleton")
    ax.legend()
    return ax


def convergence(
    model: Model,
    payoff: Payoff,
    clock: Clock | float,
    *,
    exact: float | None = None,
    n_paths: int = 10_000,
    rng: Any = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """The paper's figure: the first asset's hedge ratio, and its 95% interval, as one sample grows.

    Args:
        exact: a ratio to draw a line at.
        n_paths: the largest sample.
        ax: to draw on, and to return. By default, that of a new figure.
        **options: such as `estimator` and `window`. They go to `hedge`, as the other arguments do.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> ax = ww.plot.convergence(stock, ww.Call(100), 1.0, exact=0.6368, n_paths=500, rng=0)
    """
    most, key = checks.whole("n_paths", n_paths, least=2 * _SMALLEST), draw_key(rng)
    least = max(_SMALLEST, most * _SMALLEST_SHARE)
    sizes = np.unique(np.geomspace(least, most, _SIZES).astype(int))
    ratios = [hedge(model, payoff, clock, n_paths=n, rng=key, **options).ratio for n in sizes]
    of_first_asset = [np.reshape([r.value, *r.interval()], (3, -1))[:, 0] for r in ratios]
    value, low, high = np.transpose(of_first_asset)
    ax = _axes(ax, "paths", "hedge ratio")
    ax.fill_between(sizes, low, high, alpha=0.2, lw=0, label="95% interval")
    ax.semilogx(sizes, value, label="estimate")
    if exact is not None:
        ax.axhline(exact, color="black", ls="--", lw=1, label="exact")
    ax.legend()
    return ax


def exercise_region(
    result: Stopping, paths: Paths | None = None, *, rng: Any = None, ax: Axes | None = None
) -> Axes:
    """Where a rule stops before the horizon, over the nodes at which it went on.

    Args:
        result: from `optimal_stopping`. Several assets are shown by the first.
        paths: from `simulate`. By default, 1,500 fresh ones.
        rng: for those.
        ax: to draw on, and to return. By default, that of a new figure.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> best = ww.optimal_stopping(stock, ww.Put(100), ww.Grid(1, 10), rng=0)
        >>> ax = ww.plot.exercise_region(best, rng=1)
    """
    result = checks.instance("result", result, Stopping, "the result of optimal_stopping")
    if paths is None:
        problem = problem_of(result.rule)
        if problem.start > 0 or problem.description.replay:
            raise ValueError("With history or your own paths, pass paths= too.")
        paths = simulate(problem.model, result.clock, n_paths=_REGION_PATHS, rng=rng)
    stops = result.rule.stop_times(paths)[:, None]
    times, values = paths.times, np.atleast_3d(paths.values)[:, :, 0]
    early = (times == stops) & (times < result.clock.horizon)
    going = np.flatnonzero(times < stops)
    going = going[:: 1 + len(going) // _MOST_DOTS]
    ax = _axes(ax, "time", "value")
    dots = times.flat[going], values.flat[going]
    ax.scatter(*dots, 2, "0.75", lw=0, label="goes on", rasterized=True)
    ax.scatter(times[early], values[early], 7, "C3", lw=0, label="stops")
    ax.legend(markerscale=3, loc="upper left")
    return ax


def replication(result: Replication, path: int = 0, *, ax: Axes | None = None) -> Axes:
    """The portfolio along one path, beside some others, and the payoffs that they aim at.

    Args:
        result: from `replicate`.
        path: which row.
        ax: to draw on, and to return. By default, that of a new figure.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> run = ww.replicate(stock, ww.Call(100), ww.Grid(1, 10), n_paths=12, rng=0)
        >>> ax = ww.plot.replication(run)
    """
    result = checks.instance("result", result, Replication, "the result of replicate")
    paths, payoffs = result.paths, result.portfolio[:, -1] - result.errors
    row, others = _row(paths, path), slice(_OTHER_PATHS)
    ax = _axes(ax, "time", "discounted value")
    ax.plot(paths.times[others].T, result.portfolio[others].T, color="0.8", lw=0.7)
    ax.plot(paths.times[row], result.portfolio[row], label="portfolio")
    shown = np.append(payoffs[others], payoffs[path])
    ax.plot(np.full(len(shown), result.clock.horizon), shown, "<", color="C3", label="payoff")
    ax.legend()
    return ax


def decomposition(result: Decomposition, path: int = 0, *, ax: Axes | None = None) -> Axes:
    """The projection along one path, with its martingale part and its drift.

    Args:
        result: from `decompose`.
        path: which row.
        ax: to draw on, and to return. By default, that of a new figure.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> parts = ww.decompose(stock, ww.Call(100), ww.Skeleton(1, level=3), n_paths=2, rng=0)
        >>> ax = ww.plot.decomposition(parts)
    """
    result = checks.instance("result", result, Decomposition, "the result of decompose")
    row = _row(result.paths, path)
    times = result.paths.times[row]
    ax = _axes(ax, "time", "discounted value")
    ax.step(times, result.projection[row], where="post", lw=1, label="projection")
    ax.step(times, result.martingale[row], where="post", lw=1, label="martingale")
    ax.plot(times, result.drift[row], lw=2, label="drift")
    ax.legend()
    return ax


def cash_flows(result: CashFlows, *, ax: Axes | None = None) -> Axes:
    """The present value of each date's payments, and the chance that the contract is still running.

    Args:
        result: from `cash_flows`.
        ax: to draw the values on, and to return. By default, that of a new figure.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> put = ww.KnockOut(ww.Put(100), upper=110, rebate=2)
        >>> ax = ww.plot.cash_flows(ww.cash_flows(stock, put, 1.0, n_paths=4096, rng=0))
    """
    result = checks.instance("result", result, CashFlows, "the result of cash_flows")
    times, values, ends = result.times, result.values, result.ends.value
    gap = np.diff(times).min(initial=times[-1]) or 1.0
    ax = _axes(ax, "time", "present value")
    bars = ax.bar(times, values.value, _BAR_SHARE * gap, yerr=values.stderr, label="present value")
    chances = ax.twinx()
    chances.set(ylabel="chance of still running", ylim=(0, 1.05))
    running = ends.sum() - np.cumsum([0, *ends])
    steps = np.append(0, times)
    line = chances.step(steps, running, "C3", where="post", label="still running")
    chances.legend(handles=[bars, *line], loc="upper center", ncols=2)
    return ax
