"""From derivatives along the Brownian factors to units of the assets."""

import math

import numpy as np

from .._base.checks import Floats, finite, warn
from .._base.clocks import Clock
from .._base.path_functions import leaf_values
from .._base.results import Estimate
from .._core.lanes import TIME_ROW
from .._run.jobs import Job
from .._run.problems import Problem


class NoRatio(ValueError):
    """The assets' moves do not reveal the noise."""


def ratio_matrix(problem: Problem, first_step: float) -> Floats:
    """The matrix that turns the derivatives into ratios."""
    loadings = problem.model._loadings(problem.start, first_step)
    if loadings.size == 1 and abs(loadings.item()) > 1e-100:
        return 1 / loadings
    sizes = np.abs(loadings).max(axis=1)
    if not (sizes > 1e-100).all():
        raise NoRatio(
            "There is no hedge ratio where an asset's vol (or v0, or xi0) is 0, because the "
            "derivative along its noise is 0 too. Use a small positive value."
        )
    scaled = loadings / sizes[:, None]
    if np.abs(np.diagonal(scaled)).min() < 1e-5:
        raise NoRatio(
            "correlation is singular, so the hedge ratios are not unique. Drop the redundant "
            "asset; prices work as they are."
        )
    return np.asarray(np.linalg.inv(scaled).T / sizes[:, None])


def check_first_step(job: Job) -> float:
    """Its mean length, with a warning if it can cross a barrier."""
    problem, clock = job.problem, job.clock
    step, signal = job.step_after(problem.start), job.dynamics.signals[0]
    if problem.traits.barriers and not job.program.on_grid:
        level = job.origin.state[job.kept.index(job.levels[0])]
        vol = abs(problem.model._loadings(problem.start, step)[0, 0]) / (signal.unit or 1)
        gaps = np.abs(signal.level_of(problem.traits.barriers) - level)
        if ((gaps > 0) & (gaps < vol * clock.mesh)).any():
            warn(
                "A barrier is within one mesh of the spot, so this clock's ratio averages over a "
                "dead contract. Raise the level, or pass a plain horizon."
            )
    return step


def shaped(problem: Problem, rows: Floats) -> Floats:
    """One row for each asset, or the only one if the model's spot is a plain number."""
    return rows if problem.model._shape else rows[0]


def exact(problem: Problem, values: Floats, clock: Clock) -> Estimate:
    """One figure for each asset, with no error."""
    if problem.model._shape:
        return Estimate(finite(values), np.zeros_like(values), 0, clock)
    return Estimate(float(finite(values)[0]), 0.0, 0, clock)


def payoff_now(job: Job) -> tuple[float, Floats]:
    """The payoff at the valuation time, and its slope in each asset with the past held fixed."""
    origin, assets = job.origin, len(job.levels)
    states = np.repeat(origin.state[:, None], 1 + 2 * assets, axis=1)
    moves = np.empty(assets)
    for k, (row, signal) in enumerate(zip(job.levels, job.dynamics.signals, strict=True)):
        level = states[job.kept.index(row)]
        size = 2.0**-20 * (1 if signal.unit else 2.0 ** math.frexp(level[0])[1])
        level[1 + 2 * k : 3 + 2 * k] += (size, -size)
        moves[k] = 2 * (signal.unit * math.sinh(size) if signal.unit else size)

    leaves, dates = job.reward.leaves, job.program.dates
    rows = [job.reward.row, TIME_ROW, *job.seen, *(leaf.weight for leaf in leaves)]
    interval = int(np.searchsorted(dates, job.problem.start))
    now = dict(zip(rows, job.probe(states, rows, interval), strict=True))
    rewards = now[job.reward.row]
    for leaf in leaves:
        times, *values = (
            np.column_stack([np.tile(origin.past[row], (len(rewards), 1)), now[row]])
            for row in (TIME_ROW, *leaf.signals)
        )
        path = values[0] if len(values) == 1 else np.stack(values, axis=-1)
        rewards = rewards + now[leaf.weight] * leaf_values(leaf.function, times, path)[:, -1]
    rises, falls = finite(rewards)[1::2] - rewards[0], rewards[0] - rewards[2::2]
    # Just at a jump, the side without it gives the slope.
    jump = job.problem.traits.jumps & (np.maximum(abs(rises), abs(falls)) > 1e3 * moves)
    gentler = np.where(abs(rises) < abs(falls), rises, falls)
    slopes = np.where(jump, 2 * gentler, rises + falls) / moves
    return float(rewards[0]), np.array([float(f"{slope:.8g}") for slope in slopes])
