"""Simultaneous perturbation: the slopes of a payoff of a few fixings, even if it jumps.

Each fixing moves up or down by a small width, at random. The payoff's central difference, times a
fixing's sign and over its width, estimates the slope in that fixing, whatever the payoff is. The
model's adjoint carries those slopes back to the parameters.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._base.checks import Floats
from ..._graph.nodes import TIME, Node, floor, schedule, total, where
from ..._graph.program import Signal
from ..._graph.shifts import frozen
from ..._run.problems import Problem
from ..._run.requests import Draft

# The digits of B times this, after the point, are as good as independent of B's path. The first
# binary one gives a perturbation its random sign.
_SIGN_SCALE = 1e6


def perturbed_dates(problem: Problem) -> Floats:
    """Return the dates on which a payoff with no continuous monitoring can see the assets."""
    return np.union1d(problem.fixings[problem.fixings > problem.start], [problem.horizon])


def perturbed_reward(draft: Draft, shares: tuple[float, ...]) -> Node:
    """Return a reward that serves only for its derivatives: its mean is not the price.

    An asset's width is its entry in `shares` times its standard deviation between fixings.
    """
    problem, program, signals = draft.problem, draft.program, draft.dynamics.signals
    dates = perturbed_dates(problem)
    gaps = np.diff(dates, prepend=problem.start)
    gaps = np.minimum(gaps, np.append(gaps[1:], np.inf))[dates.searchsorted(program.dates)]
    perturbations, score_terms = [], []
    vols = problem.coordinate_deviations * shares
    for signal, brownian, vol in zip(signals, program.brownian, vols, strict=False):
        widths = vol * np.sqrt(gaps)
        sign = 2 * floor(2 * _SIGN_SCALE * brownian) - 4 * floor(_SIGN_SCALE * brownian) - 1
        sign = where(problem.start < TIME, sign, 0)
        perturbations.append(sign * schedule(widths))
        score_terms.append(sign * schedule(1 / widths) * signal.coordinate)
    score = program.state(0)
    program.update(score, program.previous(score) + total(score_terms), dates=dates.tolist())

    def perturbed(side: float) -> Node:
        pairs = zip(signals, perturbations, strict=True)
        moved = [Signal(frozen(x.coordinate) + side * move, x.unit) for x, move in pairs]
        seen = tuple(replace(signal, recalled=program.recalled(signal)) for signal in moved)
        return draft.reward_of(problem.entries[0], seen)

    up, down = perturbed(1), perturbed(-1)
    return (up + down + frozen(up - down) * score) * (1 / 2)
