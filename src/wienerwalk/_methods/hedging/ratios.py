"""Hedge ratios: from derivatives along the Brownian factors to units of the assets.

If the assets move by dS = L dB and the value by dV = D · dB, the ratios Δ solve Lᵀ Δ = D.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._base.checks import Floats, finite, warn
from ..._base.clocks import Clock
from ..._base.results import Estimate
from ..._models.correlation import SINGULAR
from ..._run.compiled import CompiledProblem
from ..._run.probes import Probe
from ..._run.problems import NEGLIGIBLE, Problem

# A payoff's slope is taken over about this share of the asset's value. It is a power of 2, so that
# the moved values are exact.
_RELATIVE_BUMP = 2.0**-20
_SLOPE_DIGITS = 8  # a slope is rounded to the significant digits that such a bump leaves good
_STEEPEST_SLOPE = 1e3  # anything steeper over that bump is taken for a jump


class NoRatio(ValueError):
    """There is no hedge ratio, because the assets' moves do not reveal the noise."""


def ratio_matrix(problem: Problem, first_step: float) -> Floats:
    """Return the matrix that turns the derivatives into ratios, or raise `NoRatio`."""
    loadings = problem.description.loadings(problem.start, first_step)
    if loadings.size == 1 and abs(loadings.item()) > NEGLIGIBLE:
        return 1 / loadings
    sizes = np.abs(loadings).max(axis=1)
    if not (sizes > NEGLIGIBLE).all():
        raise NoRatio(
            "There is no hedge ratio where an asset's vol (or v0, or xi0) is 0, because the "
            "derivative along its noise is 0 too. Use a small positive value."
        )
    scaled = loadings / sizes[:, None]
    if np.abs(np.diagonal(scaled)).min() < SINGULAR:
        raise NoRatio(
            "correlation is singular, so the hedge ratios are not unique. Drop the redundant "
            "asset; prices work as they are."
        )
    return np.asarray(np.linalg.inv(scaled).T / sizes[:, None])


def check_first_step(problem: Problem, clock: Clock) -> float:
    """Return the first step's mean length, and warn if that step can cross a barrier."""
    step = problem.step_after(problem.joined(clock), problem.start)
    if any(0 < abs(gap) < clock.mesh < math.inf for gap in problem.barrier_gaps(step)):
        warn(
            "A barrier is within one mesh of the spot, so this clock's ratio averages over a "
            "dead contract. Raise the level, or pass a plain horizon."
        )
    return step


def shaped(problem: Problem, rows: Floats) -> Floats:
    """Return one row for each asset, or the only row if the model's spot is a plain number."""
    return rows if problem.description.several else rows[0]


def exact(problem: Problem, values: Floats, clock: Clock) -> Estimate:
    """Return an estimate with these values, one for each asset, and no error."""
    values = shaped(problem, finite(values))
    return Estimate(values, np.zeros_like(values)[()], 0, clock)


def payoff_now(compiled: CompiledProblem) -> tuple[float, Floats]:
    """Return the payoff at the valuation time, and its slope in each asset with the past fixed."""
    origin, signals = compiled.origin, compiled.dynamics.signals
    assets, bumps = len(signals), np.zeros((len(origin.state), len(signals)))
    moves = np.empty(assets)
    for k, signal in enumerate(signals):
        place = compiled.place(signal.coordinate)
        bump = _RELATIVE_BUMP * (1 if signal.unit else 2.0 ** math.frexp(origin.state[place])[1])
        bumps[place, k] = bump
        moves[k] = 2 * (compiled.model.spots[k] * math.sinh(bump) if signal.unit else bump)

    states = origin.state[:, None] + np.column_stack([np.zeros(len(bumps)), bumps, -bumps])
    interval = int(np.searchsorted(compiled.program.dates, origin.time))
    probe = Probe(compiled)
    rewards = finite(probe.rewards(probe.read(states, interval), origin.past.__getitem__))
    now, up, down = np.split(rewards, [1, 1 + assets])
    rises, falls = up - now, now - down
    # Just at a jump, the side without it gives the slope.
    steep = np.maximum(abs(rises), abs(falls)) > _STEEPEST_SLOPE * moves
    jump = compiled.problem.traits.jumps & steep
    gentler = np.where(abs(rises) < abs(falls), rises, falls)
    slopes = np.where(jump, 2 * gentler, rises + falls) / moves
    return float(now[0]), np.array([float(f"{slope:.{_SLOPE_DIGITS}g}") for slope in slopes])


def stopping_ratio(
    compiled: CompiledProblem, clock: Clock, at_once: bool, going_on: Callable[[Floats], Estimate]
) -> Estimate | str:
    """Return the hedge ratio of a contract that can be exercised, or the reason that it has none.

    If it is exercised `at_once`, that is the payoff's slope. Otherwise it is `going_on(matrix)`,
    which estimates the matrix times the derivatives of the continuation value.
    """
    problem = compiled.problem
    if compiled.model.replay is not None:
        return f"A hedge needs paths from other spots, and {compiled.model.name} has only its own."
    if at_once:
        return exact(problem, payoff_now(compiled)[1], clock)
    try:
        matrix = ratio_matrix(problem, compiled.step_after(problem.start))
    except NoRatio as reason:
        return str(reason)
    return going_on(matrix)
