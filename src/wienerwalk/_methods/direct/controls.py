"""The geometric Asian as a control variate for the arithmetic one (Kemna and Vorst, 1990)."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.clocks import Clock, Grid
from ..._models.base import value_after
from ..._models.diffusions import BlackScholes
from ..._payoffs.running import Average
from ..._payoffs.state import Call, Put
from ..._run.jobs import Job
from ..._run.problems import Problem


def has_geometric_twin(problem: Problem, clock: Clock) -> bool:
    payoff, model = problem.payoff, problem.model
    return (
        isinstance(clock, Grid)
        and isinstance(model, BlackScholes)
        and model._assets == 1
        and isinstance(payoff, Average)
        and not payoff.geometric
        and isinstance(payoff.payoff, Call | Put)
        and payoff.payoff.strike > 0
        and problem.start == 0 < problem.horizon
    )


class GeometricJob(Job):
    """Also computes, in the row `twin`, the undiscounted payoff on the geometric average."""

    def _prepare(self) -> None:
        payoff: Any = self.problem.payoff
        self.twin = replace(payoff, geometric=True)._build(self.program, self.dynamics.signals).row

    def twin_price(self) -> float:
        """Exactly, for this grid: the log of the average is Gaussian."""
        payoff: Any = self.problem.payoff
        model: Any = self.problem.model
        program = self.program
        steps = np.diff(program.dates, prepend=0)
        if payoff.dates is None:
            weights = np.append(steps, 0) + np.append(0, steps)
        else:
            weights = program.fixings(payoff.dates).astype(np.float64)
        exposure = 1 - np.cumsum(weights)[:-1] / weights.sum()  # of the average to each step
        rate, dividend, vol = (
            value_after(model._each(name)[0], program.midpoints)
            for name in ("rate", "dividend", "vol")
        )
        mean = float(((rate - dividend - vol**2 / 2) * steps * exposure).sum())
        spread = max(math.sqrt((vol**2 * steps * exposure**2).sum()), 1e-300)
        spot, strike = model._each("spot")[0], payoff.payoff.strike
        sign = 1 if isinstance(payoff.payoff, Call) else -1
        d2 = (math.log(spot / strike) + mean) / spread
        forward = spot * math.exp(min(mean + spread**2 / 2, 700))
        paid, due = (math.erfc(-sign * d / math.sqrt(2)) / 2 for d in (d2 + spread, d2))
        return float(sign * (forward * paid - strike * due))
