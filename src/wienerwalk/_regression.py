"""Fits the value of a contract on training paths, and samples its bounds on fresh ones."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from . import _checks
from ._checks import Flags, Floats
from ._clocks import Clock
from ._core.induction import Induction
from ._core.lanes import BLOCK
from ._core.snell import Envelope
from ._estimators import Regression
from ._exercise import Exercise
from ._features import RegressionJob, require_adapted
from ._jobs import Origin
from ._machine import require_memory
from ._models.fractional import FractionalBrownian
from ._moments import Moments
from ._problems import Problem
from ._sampling import SECOND, Budget, Progress, refuse_hopeless, subkey, whole_blocks

_TRAINING, _PILOT = 1, 2
_DEFAULT_BYTES = 5e8
_ROWS_PER_TERM = 12


def _slabs(job: RegressionJob, exercise: Exercise | None) -> tuple[Floats, Flags, bool]:
    """Where slabs start, whether each allows stopping, and whether any pools different times.

    Slabs narrow towards the horizon, where the value changes fastest. The start and each exercise
    date get one to themselves.
    """
    problem, dates = job.problem, job.program.dates
    start, left = problem.start, problem.time_left
    fractional = isinstance(problem.model, FractionalBrownian)  # whose kink needs single dates
    pooled = not job.program.on_grid or (job.nodes > 160 and not fractional)
    if pooled:
        shares = [1 / job.nodes]
        while shares[-1] < 1:
            shares.append(
                shares[-1] + min(max(0.15 * shares[-1], shares[0]), max(1 / 40, shares[0]))
            )
        edges = problem.horizon - left * np.array(shares[:-1])
        edges = edges[edges > start + 0.5 * left / job.nodes]
        if job.program.on_grid:
            edges = dates[np.searchsorted(dates, edges)]
    else:
        edges = dates
    points = np.append(start, () if exercise is None or exercise.dates is None else exercise.dates)
    after = np.nextafter(points if pooled else points[1:], np.inf)
    edges = np.unique(np.concatenate([edges, problem.marks, points, after]))
    edges = edges[(edges >= start) & (edges < problem.horizon)]
    allowed = np.zeros(len(edges), bool) if exercise is None else exercise.allows(edges)
    return edges, allowed, pooled


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted envelope, as a sampling task.

    Its columns are the lower bound, the upper bound, and the derivative along each asset's factor.
    `centre` and `slopes` roughly predict the value after the first step, as a control for those.
    """

    job: RegressionJob
    envelope: Envelope
    node_cost: float
    centre: float = 0.0
    slopes: Floats | None = None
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
        """With no `exercise`, the contract runs to the horizon."""
        job = RegressionJob(problem, clock, estimator.features, exercise is not None)
        require_adapted(job, payoff=exercise is not None, features=estimator.features)
        edges, allowed, pooled = _slabs(job, exercise)
        monomials, sizes = job.basis(pooled)
        n_terms, n_variables = len(monomials) + sum(sizes), 2 + len(job.priorities)
        dimensions = sum(0 < priority <= 100 for priority in job.priorities)

        path_bytes = 4 * job.nodes * (n_variables + len(sizes) + 1) + 64
        noisy = 2 if job.dynamics.others else 1  # a rough variance leaves heavy-tailed residuals
        wanted = 4096 if dimensions == 1 else 32_768 * noisy
        if exercise is None:
            wanted *= 4 if dimensions == 1 else 1
        wanted = max(wanted, int(2**20 / job.nodes))
        n = estimator.n_paths or whole_blocks(min(wanted, 2**19, _DEFAULT_BYTES / path_bytes))
        fix = "Lower Regression's n_paths, or use a coarser level or mesh."
        require_memory(n * path_bytes, f"Training on {n} paths of {job.nodes:.3g} nodes", fix)
        node_cost = job.cost / job.nodes + 30 + 2 * n_terms
        refuse_hopeless(4 * n * job.nodes * node_cost, "Training", fix)

        rows_per_cell = _ROWS_PER_TERM * n_terms * noisy**2
        most_rows = n * max(1, job.nodes / 30)
        cells = int(np.clip(most_rows / rows_per_cell, 1, 32 if dimensions == 1 else 64))
        cells = max(1, min(cells, int(2e7 / len(edges) / n_terms)))
        kinked = isinstance(problem.model, FractionalBrownian) and not pooled
        kinked = kinked and exercise is not None and exercise.dates is None
        envelope = Envelope(
            edges, allowed.view(np.uint8), n_variables, monomials, sizes, cells, kinked
        )
        priorities = np.array([0.0, 0.5 * bool(job.reward.leaves), *job.priorities])
        induction = Induction(envelope, priorities, n, rows_per_cell, budget.threads)
        key, walk = subkey(budget.key, _TRAINING), job.walk()
        with Progress(budget.progress, 3 * n * job.nodes, "training steps") as bar:
            for batch in job.batches(0, n, len(job.fields()), budget.threads):
                tape = job.regression_tape(walk, key, *batch, budget.threads)
                _checks.finite(tape.last(tape.rewards))
                induction.add(tape.data, tape.lengths)
                bar.advance(batch[1] * job.nodes)
            induction.run(lambda: bar.advance(2 * n * job.nodes / len(edges)))
        del induction, tape

        fit = cls(job, envelope, node_cost)
        pilot = int(np.clip(n // 16, BLOCK, 2048))
        values, moves = fit.samples(subkey(budget.key, _PILOT), 0, pilot, budget.threads)
        sums = Moments.of(np.column_stack([values[:, 3], moves]))
        size = np.trace(sums.products[1:, 1:]) / moves.shape[1] or 1.0
        covariance = sums.products[1:, 1:] / size + 1e-9 * np.eye(moves.shape[1])
        slopes = np.linalg.solve(covariance, _checks.finite(sums.products[0, 1:]) / size)
        return replace(fit, centre=sums.mean[0] - (slopes * sums.mean[1:]).sum(), slopes=slopes)

    @property
    def cost(self) -> float:
        return self.node_cost * self.job.nodes

    @property
    def default_paths(self) -> int:
        seconds = 0.08 if len(self.job.priorities) == 1 else 0.8
        return whole_blocks(seconds * SECOND / self.cost, 2048, 2**19)

    def stops_at_once(self) -> bool:
        tape = self.job.regression_tape(self.job.walk(), 0, 0, 1, 1)
        return bool(self.envelope.inspect(tape.data, tape.lengths, 0, 1)[0][0, 0])

    def samples(
        self, key: int, first_block: int, n_paths: int, threads: int, origin: Origin | None = None
    ) -> tuple[Floats, Floats]:
        """For each path, the envelope's four samples, and the first step's increments."""
        job, values, moves = self.job, [], []
        least = 0.0 if job.problem.traits.nonnegative else -math.inf
        walk, past = job.walk(origin), (origin or job.origin).past
        for batch in job.batches(first_block, n_paths, len(job.fields()), threads):
            finals = job.program.first_increments
            tape = job.regression_tape(walk, key, *batch, threads, finals=finals, past=past)
            values.append(self.envelope.value(tape.data, tape.lengths, least, threads))
            moves.append(tape.ends)
        return np.vstack(values), np.vstack(moves)

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> Moments:
        assert self.slopes is not None
        values, moves = self.samples(key, first_block, n_paths, threads)
        assets, step = len(self.job.levels), self.job.step_after(self.job.problem.start)
        surprise = values[:, 3] - self.centre - (moves * self.slopes).sum(axis=1)
        derivatives = self.slopes[:assets] + surprise[:, None] * moves[:, :assets] / step
        return Moments.of(np.column_stack([values[:, :2], derivatives]))
