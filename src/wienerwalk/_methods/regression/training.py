"""Sets up and runs the backward induction on training paths."""

from __future__ import annotations

import numpy as np

from ..._base import checks
from ..._base.checks import Counts, Flags, Floats
from ..._base.exercise import Exercise
from ..._base.machine import require_memory
from ..._core.induction import Induction
from ..._core.snell import Envelope
from ..._graph.program import FLAG
from ..._models.fractional import FractionalBrownian
from ..._run.sampling import Progress, refuse_hopeless, whole_blocks
from .features import RegressionJob

_DEFAULT_BYTES = 5e8
_ROWS_PER_TERM = 12
# Each step back moves a path's realised value this far towards the fitted one. That sheds the
# noise of distant steps, which would otherwise blur every earlier loading.
_TRUST = 0.15


def _slabs(job: RegressionJob, exercise: Exercise | None, wide: bool) -> tuple[Floats, Flags, bool]:
    """Where slabs start, whether each allows stopping, and whether any pools different times.

    Slabs narrow towards the horizon, where the value changes fastest. The start and each exercise
    date get one to themselves. Unless they may be `wide`, they all span one step.
    """
    problem, dates = job.problem, job.program.dates
    start, left, step = problem.start, problem.time_left, 1 / job.nodes
    fractional = isinstance(problem.model, FractionalBrownian)  # whose kink needs single dates
    pooled = not job.program.on_grid or (wide and job.nodes > 160 and not fractional)
    if pooled:
        shares = [step]
        while shares[-1] < 1:
            shares.append(shares[-1] + max(step, wide * min(0.15 * shares[-1], 1 / 40)))
        edges = problem.horizon - left * np.array(shares[:-1])
        after = np.searchsorted(problem.marks, edges).clip(1)
        clear = np.minimum(problem.marks[after] - edges, edges - problem.marks[after - 1])
        edges = edges[clear > 0.7 * left / job.nodes]  # a sliver would hold too few rows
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


def _guides(job: RegressionJob, edges: Floats) -> Counts:
    """For each slab, the next whose steps are not much shorter than its own, or else itself.

    Loadings fitted to very short steps would be wild on longer ones.
    """
    dates, step = job.program.dates, job.problem.time_left / job.nodes
    room = np.minimum(step, dates[np.searchsorted(dates, edges, side="right")] - edges)
    guides = np.arange(len(edges), dtype=np.intp)
    for k in range(len(edges)):
        guides[k] = next((j for j in range(k + 1, len(edges)) if room[j] > room[k] / 2), k)
    return guides


class Trainer:
    """With no `exercise`, the contract runs to the horizon."""

    def __init__(self, job: RegressionJob, exercise: Exercise | None, n_paths: int | None) -> None:
        self.job, self.exercise = job, exercise
        # Between its nodes in one slab, a path follows another slab's fit. With few paths, or a
        # volatile variance, the errors of that would compound from slab to slab.
        wide = job.program.factors == 1 and (n_paths is None or n_paths >= 256)
        self.edges, self.allowed, self.pooled = _slabs(job, exercise, wide)
        self.monomials, self.sizes = job.basis(self.pooled)
        self.n_terms = len(self.monomials) + sum(self.sizes)
        self.node_cost = job.cost / job.nodes + 30 + 2 * self.n_terms
        self.simple = sum(0 < priority < FLAG for priority in job.priorities) <= 1
        self._path_bytes = 4 * job.nodes * (3 + len(job.priorities) + len(self.sizes)) + 64
        self._noise = 2 if job.dynamics.others else 1  # a rough variance leaves heavy tails

    def default_paths(self, effort: int) -> int:
        """`effort` multiplies the sample for a state of one dimension, which is cheap."""
        fewest = min(2**20 / self.job.nodes, 2**15)
        wanted = effort * max(4096, fewest) if self.simple else max(32_768 * self._noise, fewest)
        return whole_blocks(min(wanted, _DEFAULT_BYTES / self._path_bytes))

    def train(self, n_paths: int, key: int, threads: int, progress: bool | None) -> Envelope:
        job, edges = self.job, self.edges
        fix = "Lower Regression's n_paths, or use a coarser level or mesh."
        what = f"Training on {n_paths} paths of {job.nodes:.3g} nodes"
        require_memory(n_paths * self._path_bytes, what, fix)
        refuse_hopeless(4 * n_paths * job.nodes * self.node_cost, what, fix)

        rows_per_cell = _ROWS_PER_TERM * self.n_terms * self._noise**2
        cells = min(
            2 * n_paths / rows_per_cell,  # by paths, not rows, for the same reason as `wide`
            32 if self.simple and n_paths < 8192 else 64,
            1e7 / len(edges) / self.n_terms,
        )
        american = self.exercise is not None and self.exercise.dates is None
        kinked = american and not self.pooled and isinstance(job.problem.model, FractionalBrownian)
        basis = (2 + len(job.priorities), self.monomials, self.sizes)
        envelope = Envelope(edges, self.allowed.view(np.uint8), *basis, max(1, int(cells)), kinked)
        priorities = np.array([0.0, 0.5 * bool(job.reward.leaves), *job.priorities])
        trust = 0 if job.seen else _TRUST  # the user's functions may hide part of the state
        induction = Induction(
            envelope, priorities, _guides(job, edges), n_paths, rows_per_cell, trust, threads
        )

        walk, rows = job.walk(), n_paths * job.nodes
        with Progress(progress, 3 * rows, "training steps") as bar:
            for batch in job.batches(0, n_paths, len(job.fields()), threads):
                tape = job.regression_tape(walk, key, *batch, threads)
                checks.finite(tape.last(tape.rewards))
                induction.add(tape.data, tape.lengths)
                bar.advance(batch[1] * job.nodes)
            induction.run(lambda: bar.advance(2 * rows / len(edges)))
        return envelope
