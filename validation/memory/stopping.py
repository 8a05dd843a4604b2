"""Checks the extrapolation of stopping fBm: from coarse grids, it must predict a far finer one.

    python -m validation.memory.stopping SEED [--steps 32]

The grids double from 4 to that many steps, and the one to predict has 16 times as many.
"""

import argparse
import math
import sys

import numpy as np

import wienerwalk as ww
from wienerwalk._methods.stopping.clocks import resolutions
from wienerwalk._methods.stopping.resolutions import remainder_of
from wienerwalk._run.problems import Problem

FINER = 16
PAYOFFS = {
    "the value": ww.Identity(),
    "a put at 0.2": ww.Put(0.2),
    "a call at 0, discounted at 100%": ww.StatePayoff(lambda t, x: np.exp(-t) * np.maximum(x, 0)),
}


def prediction(
    hurst: float, payoff: object, steps: int, rng: object
) -> tuple[ww.Estimate, ww.Estimate]:
    """The value on the finer grid as the coarse ones predict it, and as it is found there."""
    model = ww.FractionalBrownian(hurst=hurst)
    problem = Problem.check(model, payoff, 1.0, clock=None, stopping=True)
    plan = resolutions(problem, ww.Grid(1, steps))
    results = [ww.optimal_stopping(model, payoff, clock, rng=rng) for clock in plan.clocks]
    change, error, _ = remainder_of(problem, plan, results, FINER * steps)
    found = ww.optimal_stopping(model, payoff, ww.Grid(1, FINER * steps), rng=rng).price
    return ww.Estimate(results[-1].price.value + change, error, 0), found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("--steps", type=int, default=32)
    parser.add_argument("--hursts", type=float, nargs="+", default=[0.1, 0.25, 0.4, 0.6, 0.75, 0.9])
    options, worst = parser.parse_args(), 0.0
    rng, names = np.random.default_rng(options.seed), list(PAYOFFS)
    print("| H | payoff | predicted | found | miss, in errors |\n|" + " --- |" * 5)
    for k, hurst in enumerate(options.hursts):
        for name in (names[0], names[1 + k % 2]):
            predicted, found = prediction(hurst, PAYOFFS[name], options.steps, rng)
            miss = (predicted.value - found.value) / math.hypot(predicted.stderr, found.stderr)
            print(f"| {hurst} | {name} | {predicted} | {found} | {miss:.1f} |", flush=True)
            worst = max(worst, abs(miss))
    sys.exit(worst > 4)
