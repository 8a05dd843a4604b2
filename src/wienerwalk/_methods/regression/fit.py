"""Fits the value of a contract on training paths, and samples its bounds on fresh ones."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._base.exercise import Exercise
from ..._base.moments import Moments
from ..._base.streams import Purpose, subkey
from ..._core.snell import Envelope
from ..._run.jobs import Origin
from ..._run.problems import Problem
from ..._run.sampling import Budget, whole_blocks
from ..estimators import Regression
from .features import RegressionJob, require_adapted
from .training import Trainer


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted envelope, as a sampling task.

    Its columns are the lower bound, the upper bound, and the derivative along each asset's factor.
    `centre` and `slopes` roughly predict the value after the first step, as a control for those.
    With an `opening`, the derivative comes instead from two branches of a first step that small.
    """

    job: RegressionJob
    envelope: Envelope
    cost: float
    default_paths: int
    centre: float = 0.0
    slopes: Floats | None = None
    opening: float = 0.0
    grain = 32

    @classmethod
    def train(
        cls,
        problem: Problem,
        clock: Clock,
        estimator: Regression,
        exercise: Exercise | None,
        budget: Budget,
    ) -> Fit:
        """By default, a small training sample that leaves a wide bracket gives way to a larger."""
        job = RegressionJob(problem, clock, estimator.features, exercise is not None)
        require_adapted(job, per_node=exercise is not None, features=estimator.features)
        trainer, key = (
            Trainer(job, exercise, estimator.n_paths),
            subkey(budget.key, Purpose.TRAINING),
        )
        efforts = (6,) if exercise is None else (1, 4)
        for n in sorted({estimator.n_paths or trainer.default_paths(k) for k in efforts}):
            envelope = trainer.train(n, key, budget.threads, budget.progress)
            fresh = whole_blocks(
                max(n, min(8 * n, trainer.default_paths(1))), most=trainer.default_paths(2)
            )
            fit = cls(job, envelope, trainer.node_cost * job.nodes, fresh)
            pilot = whole_blocks(n / 8, most=2048)
            values, moves = fit.samples(subkey(budget.key, Purpose.PILOT), 0, pilot, budget.threads)
            lower, upper = values[:, :2].mean(axis=0)
            if upper - lower <= 6e-4 * abs(lower):  # then fresh paths vary little too
                fit = replace(fit, default_paths=whole_blocks(fresh / 2))
                break
        sums = Moments.of(np.column_stack([values[:, 3], moves]))
        size = np.trace(sums.products[1:, 1:]) / moves.shape[1] or 1.0
        covariance = sums.products[1:, 1:] / size + 1e-9 * np.eye(moves.shape[1])
        slopes = np.linalg.solve(covariance, sums.products[0, 1:] / size)
        return replace(fit, centre=sums.mean[0] - (slopes * sums.mean[1:]).sum(), slopes=slopes)

    def stops_at_once(self) -> bool:
        tape = self.job.regression_tape(self.job.walk(), 0, 0, 1, 1)
        return bool(self.envelope.inspect(tape.data, tape.lengths, 0, 1)[0][0, 0])

    def samples(
        self,
        key: int,
        first_block: int,
        n_paths: int,
        threads: int,
        origin: Origin | None = None,
        **first_step: Any,
    ) -> tuple[Floats, Floats]:
        """For each path, the envelope's four samples, and the first step's increments."""
        job, values, moves = self.job, [], []
        least = 0.0 if job.problem.traits.nonnegative else -math.inf
        walk, past = job.walk(origin, **first_step), (origin or job.origin).past
        for batch in job.batches(first_block, n_paths, len(job.fields()), threads):
            finals = job.program.first_increments
            tape = job.regression_tape(walk, key, *batch, threads, finals=finals, past=past)
            values.append(
                np.column_stack(self.envelope.value(tape.data, tape.lengths, least, threads))
            )
            moves.append(tape.ends)
        return np.vstack(values), np.vstack(moves)

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> Moments:
        assert self.slopes is not None
        values, moves = self.samples(key, first_block, n_paths, threads)
        assets, step = (
            len(self.job.levels),
            self.job.step_after(self.job.problem.start, self.opening),
        )
        if self.opening:
            (up, moves), (down, _) = (
                self.samples(key, first_block, n_paths, threads, opening=self.opening, reflected=r)
                for r in (False, True)
            )
            derivatives = (up - down)[:, 3:] * moves[:, :1] / (2 * step)
        else:
            surprise = values[:, 3] - self.centre - (moves * self.slopes).sum(axis=1)
            derivatives = self.slopes[:assets] + surprise[:, None] * moves[:, :assets] / step
        return Moments.of(np.column_stack([values[:, :2], derivatives]))
