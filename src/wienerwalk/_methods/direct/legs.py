"""Samples prices and first-step derivatives: several passes over a path, on the same randomness."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.checks import Floats
from ..._base.moments import Moments
from ..._base.results import Estimate
from ..._core import drivers
from ..._graph.program import indices
from ..._run.jobs import Job, Origin
from ..._run.planning import MOST_STEPS, Level, Plan, plan
from ..._run.problems import Problem
from ..._run.sampling import Budget, sample
from .controls import GeometricJob, has_geometric_twin


@dataclass(frozen=True)
class Leg:
    """One pass. Each term (column, x, y, weight) adds weight times the rows x and y, or just x if
    y is -1, to that column of the path's sample."""

    job: Job
    options: dict[str, Any] = field(default_factory=dict)
    terms: list[tuple[int, int, int, float]] = field(default_factory=list)


@dataclass(frozen=True)
class Legs:
    """A sampling task. Its paths start from `origin`, or else from the valuation time."""

    legs: list[Leg]
    n_columns: int
    origin: Origin | None = None
    grain = 32

    @cached_property
    def cost(self) -> float:
        return sum(leg.job.cost for leg in self.legs) + 0.05 * self.n_columns**2

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> Moments:
        job = self.legs[0].job
        if job.reward.leaves:
            batches = job.batches(first_block, n_paths, 0, threads)
            return Moments.of(np.vstack([self._from_tapes(key, *b, threads) for b in batches]))
        chain = None
        for leg in reversed(self.legs):
            terms = np.array(leg.terms)
            walk = leg.job.walk(self.origin, **leg.options)
            chain = drivers.Leg(walk, indices(terms[:, :3]), terms[:, 3].copy(), chain)
        assert chain is not None
        sums = drivers.sample(
            chain, self.n_columns, key, first_block, n_paths, job.threads(threads)
        )
        return Moments(n_paths, *sums)

    def _from_tapes(self, key: int, first_block: int, n_paths: int, threads: int) -> Floats:
        samples = np.zeros((n_paths, self.n_columns))
        for leg in self.legs:
            job, rows = leg.job, sorted({row for t in leg.terms for row in t[1:3]} - {-1})
            walk, past = job.walk(self.origin, **leg.options), (self.origin or job.origin).past
            tape = job.tape(walk, key, first_block, n_paths, threads, finals=rows, past=past)
            final = dict(zip(rows, tape.ends.T, strict=True))
            final |= {job.reward.row: tape.last(tape.rewards), -1: np.ones(1)}
            for column, x, y, weight in leg.terms:
                samples[:, column] += weight * final[x] * final[y]
        return samples


def level_legs(
    job: Job, level: Level, factors: int, time: float
) -> list[tuple[Leg, float, Floats]]:
    """A level's legs, each with its share of the price and its weights on the payoff times ΔBᵢ.

    The derivative along factor i is E[ΔV ΔBᵢ] / E[ΔT] over the first step. Each path is paired
    with its reflection in that step, and the two share all later randomness.
    """
    options = {"merged": level.merged, "opening": level.opening}
    if not factors:
        return [(Leg(job, options), 1.0, np.zeros(0))]
    along = np.eye(factors) / (2 * job.step_after(time, level.opening))
    legs = [({"factor": i, "reflected": True}, along[i]) for i in range(factors)]
    if level.opening:
        legs = [({"factor": i}, along[i]) for i in range(factors)] + legs
    else:  # one unreflected leg serves every factor
        legs.insert(0, ({}, along.sum(axis=0)))
    return [(Leg(job, options | extra), 1 / len(legs), slopes) for extra, slopes in legs]


def add_payoff(leg: Leg, column: int, share: float, slopes: Floats) -> None:
    """Add the payoff to a column, and its products with the first step to the columns after."""
    reward, firsts = leg.job.reward.row, leg.job.program.first_increments
    leg.terms.append((column, reward, -1, share))
    leg.terms.extend((column + 1 + i, reward, firsts[i], w) for i, w in enumerate(slopes) if w)


@dataclass(frozen=True)
class Valuation:
    """Columns: the price and `factors` derivatives, the same for the bias gauge, then controls."""

    task: Legs
    factors: int
    controls: dict[int, float]

    @classmethod
    def of(cls, problem: Problem, chosen: Plan, factors: int) -> Valuation:
        legs, jobs, width = [], {}, 1 + factors
        for k, level in enumerate(chosen.levels):
            if id(level.clock) not in jobs:
                twin = k == 0 and has_geometric_twin(problem, level.clock)
                jobs[id(level.clock)] = (GeometricJob if twin else Job)(problem, level.clock)
            job = jobs[id(level.clock)]
            for leg, share, slopes in level_legs(job, level, factors, problem.start):
                add_payoff(leg, 0, chosen.weights[k] * share, chosen.weights[k] * slopes)
                if chosen.gauge is not None:
                    add_payoff(leg, width, chosen.gauge[k] * share, chosen.gauge[k] * slopes)
                legs.append(leg)

        controls: dict[int, float] = {}
        first, opening = legs[0], chosen.levels[0].opening
        program = first.job.program

        def control(x: int, y: int, mean: float) -> None:
            first.terms.append((2 * width + len(controls), x, y, 1.0))
            controls[2 * width + len(controls)] = mean

        for row in program.brownian if problem.time_left else ():
            control(row, -1, 0.0)
            if program.factors <= 5:
                control(row, row, problem.time_left)
        for row in program.first_increments[: 0 if opening else factors]:
            control(row, row, first.job.step_after(problem.start))
        if isinstance(first.job, GeometricJob) and not factors:
            control(first.job.twin, -1, first.job.twin_price())
        return cls(Legs(legs, 2 * width + len(controls)), factors, controls)

    def estimate(self, moments: Moments, weights: Floats, *, gauge: bool = False) -> Estimate:
        """Of `weights` times the price and the derivatives, or of the bias in that."""
        padded = np.zeros((*weights.shape[:-1], self.task.n_columns))
        padded[..., gauge * (1 + self.factors) :][..., : 1 + self.factors] = weights
        return moments.estimate(padded, self.task.legs[0].job.clock, self.controls)


def value(
    problem: Problem, fixed: Plan | None, budget: Budget, headline: Floats
) -> tuple[Valuation, Moments]:
    """Sample on the `fixed` plan, or else on ever finer ones until the bias is under the error.

    `headline` weighs the price and derivatives into the figures that `tol` is about.
    """
    factors, size, steps = headline.shape[-1] - 1, budget.n_paths or 1e6, 0
    while True:
        chosen = fixed or plan(problem, hedging=factors > 0, n_paths=size, fewest_steps=steps)
        trial = _Trial(Valuation.of(problem, chosen, factors), chosen, headline)
        give_up = trial.give_up if chosen.sized_for < math.inf else None
        moments = sample(trial.valuation.task, budget, trial.stderr, give_up=give_up)
        if not trial.failed:
            if trial.bias:
                checks.warn(
                    f"On {chosen.steps} steps, the finest that a plain horizon tries, a bias of "
                    f"about {trial.bias:.2g} remains beyond the reported error. Pass a finer clock "
                    "to look further."
                )
            return trial.valuation, moments
        size, steps = max(size, trial.n_paths), chosen.steps * (2 if trial.bias else 1)


@dataclass
class _Trial:
    """Watches one plan's sample for a sign that the plan is too coarse."""

    valuation: Valuation
    plan: Plan
    headline: Floats
    n_paths: float = 0
    bias: float = 0
    failed: bool = False

    def stderr(self, moments: Moments) -> float:
        return float(np.max(self.valuation.estimate(moments, self.headline).stderr))

    def give_up(self, moments: Moments, n_paths: float) -> bool:
        self.n_paths, self.bias = n_paths, 0
        if self.plan.gauge is not None and moments.n >= 256:
            figure = self.valuation.estimate(moments, self.headline)
            gap = self.valuation.estimate(moments, self.headline, gauge=True)
            allowed = figure.stderr * math.sqrt(moments.n / n_paths) + 1e-9 * np.abs(figure.value)
            if np.any(np.abs(gap.value) - 3 * gap.stderr > allowed):
                self.bias = float(np.max(np.abs(gap.value)))
        outgrown = n_paths > 4 * self.plan.sized_for and moments.n < n_paths / 4
        self.failed = outgrown or (self.bias > 0 and self.plan.steps < MOST_STEPS)
        return self.failed
