"""Hold backward induction to an independent solver, and to sampling, on random notes.

    python -m validation.choices.audit SEED COUNT [--first K]

A figure's score is its distance from the solver's, over the two errors together. Sampling gives a
second score to the price, which for a note with choices is how far it lies outside a regression's
bounds. The audit prints each note that misses, warns or raises, and then the counts.
"""

from __future__ import annotations

import argparse
import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import wienerwalk as ww
from validation.choices import problems, solver

MISS = 4.5  # a score above this
_LATER = 0.02  # of the time to the first date, for theta
_GUARANTEED = 1000.0  # so that the interest on it stands out
_PATHS = 2**12
_ROUNDING = 1e-8


@dataclass
class Outcome:
    """Problem `number`. `error` is the price's, as a share of the larger of that and 1."""

    number: int
    scores: dict[str, float] = field(default_factory=dict)
    error: float = np.inf
    seconds: float = 0.0
    on_a_mesh: bool = False
    complaints: list[str] = field(default_factory=list)

    @property
    def missed(self) -> bool:
        return not all(score <= MISS for score in self.scores.values())


def examine(seed: int, number: int) -> Outcome:
    outcome = Outcome(number)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            _score(outcome, *problems.draw(seed, number))
        except Exception as error:
            outcome.complaints.append(repr(error))
    outcome.complaints += [str(warning.message) for warning in caught]
    return outcome


def _score(outcome: Outcome, market: problems.Market, note: problems.Note) -> None:
    job, began = (market.model(note.dates[-1]), ww.Contract(note)), time.perf_counter()
    best = ww.optimal_stopping(*job) if note.has_choices else None
    found = ww.greeks(*job, rule=best and best.rule)
    price = best.price if best else found.price
    outcome.seconds, outcome.on_a_mesh = time.perf_counter() - began, not price.n_paths
    outcome.error = price.stderr / max(abs(price.value), 1)
    both = ww.Estimate(found.vega.value + found.rho.value, found.vega.stderr + found.rho.stderr, 0)
    ours = price, found.delta, found.gamma, both
    for first in (0, 1):  # where the two disagree, the solver tries again on finer meshes
        truths = solver.solve(market, note, first)
        for name, own, *truth in zip(solver.FIGURES, ours, *truths, strict=True):
            outcome.scores[name] = abs(_above(own, ww.Estimate(*truth, 0)))
        if not outcome.missed:
            break
    outcome.scores["theta"] = _theta_score(job[0], note)
    sample = {"n_paths": _PATHS, "rng": outcome.number}
    if best:
        bounds = ww.optimal_stopping(*job, estimator=ww.Regression(n_paths=_PATHS), **sample)
        low, high = bounds.interval(0.9999)
        centre = ww.Estimate((low + high) / 2, (high - low) / 2 / MISS, 0)
        outcome.scores["regression"] = abs(_above(price, centre))
    else:
        outcome.scores["sampling"] = abs(_above(price, ww.price(*job, **sample)))


def _theta_score(model: ww.LocalVol, note: problems.Note) -> float:
    """Compare theta with the prices a little later, for the note and a guaranteed payment."""

    def guaranteed(path: Any) -> None:
        path.pay(note.dates[0], _GUARANTEED)
        note(path)

    job, step = (model, ww.Contract(guaranteed)), _LATER * note.dates[0]
    value = ww.optimal_stopping if note.has_choices else ww.hedge
    now, *later = (value(*job, history=_still(model, k * step)) for k in range(3))
    theta = ww.greeks(*job, rule=getattr(now, "rule", None)).theta
    near, far = ((x.price.value - now.price.value) / (k * step) for k, x in enumerate(later, 1))
    noise = np.hypot(now.price.stderr, later[0].price.stderr) / step
    return abs(_above(theta, ww.Estimate(2 * near - far, noise + abs(near - far), 0)))


def _still(model: ww.LocalVol, time: float) -> Any:
    return ([0, time], [model.spot] * 2) if time else None


def _above(one: ww.Estimate, other: ww.Estimate) -> float:
    return float((one.value - other.value) / (np.hypot(one.stderr, other.stderr) + _ROUNDING))


def summary(outcomes: list[Outcome]) -> str:
    errors, seconds = np.transpose([(each.error, each.seconds) for each in outcomes])
    median, high = np.quantile(errors, [0.5, 0.95], method="inverted_cdf")
    lines = [
        f"notes: {len(outcomes)}, of which on a mesh: {sum(each.on_a_mesh for each in outcomes)}",
        f"silent misses: {sum(each.missed and not each.complaints for each in outcomes)}",
        f"warnings or exceptions: {sum(bool(each.complaints) for each in outcomes)}",
        f"the price's error: median {median:.5%}, 95th percentile {high:.5%}",
        f"seconds: median {np.median(seconds):.2f}, largest {seconds.max():.1f}",
    ]
    for name in (*solver.FIGURES, "theta", "sampling", "regression"):
        scores = [each.scores[name] for each in outcomes if name in each.scores]
        lines.append(f"{name}: {len(scores)} scores, the worst {max(scores, default=0):.1f}")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description="Audit backward induction on random notes.")
    parser.add_argument("seed", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the number of the first note")
    given, outcomes = parser.parse_args(), []
    for number in range(given.first, given.first + given.count):
        outcomes.append(outcome := examine(given.seed, number))
        if outcome.missed or outcome.complaints or not outcome.on_a_mesh:
            clauses = problems.draw(given.seed, number)[1].clauses
            print(outcome, [clause.text for clause in clauses], flush=True)
    print(summary(outcomes))


if __name__ == "__main__":
    main()
