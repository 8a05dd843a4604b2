"""The verb `decompose`: sections 2 to 4 of the paper."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._base.checks import Counts, Floats, finite
from .._base.clocks import Clock, Skeleton
from .._base.exit_time import exit_time, gauss_legendre, killed_density
from .._base.moments import Moments
from .._base.path_functions import running_values
from .._base.results import Decomposition
from .._core.lanes import TIME_ROW
from .._methods.regression.features import require_adapted
from .._models.base import Model
from .._payoffs.base import Payoff
from .._run.jobs import PathJob, Tape
from .._run.planning import warn_of_lost_variance
from .._run.problems import Problem, check_clock
from .._run.sampling import SECOND, Budget, Progress, refuse_hopeless
from .replication import join


def decompose(
    model: Model,
    payoff: Payoff,
    clock: Skeleton | float,
    *,
    n_paths: int | None = None,
    rng: Any = None,
    n_threads: int | None = None,
    progress: bool | None = None,
) -> Decomposition:
    """Split the discounted payoff, as the skeleton sees it, into a martingale and a drift.

    The drift integrates the generator against the exit law's hazard. Nothing is fitted: the payoff
    is evaluated at both points where each step might have ended, at several moments of the step.

    The projection is exact where the payoff is a function of the nodes, such as f(t, B_t). For
    averages, fBm and `Diffusion` it is the skeleton's own approximation, and continuous extremes
    and barriers are read off the nodes, within one mesh of the truth.
    """
    explicit, horizon = check_clock(clock)
    problem = Problem.check(model, payoff, horizon)
    budget = Budget.check(n_paths, None, rng, n_threads, None, progress)
    skeleton: Clock = explicit or Skeleton(horizon, mesh=math.sqrt(horizon / 256) or 1.0)
    if not isinstance(skeleton, Skeleton):
        raise ValueError(
            "decompose needs a Skeleton as its clock: a Grid has no exits to differentiate along."
        )
    if model._factors > 1:
        raise ValueError(
            f"decompose is defined for one Brownian factor, but the model has {model._factors}. "
            "Use replicate for the integrand."
        )
    job = PathJob(problem, skeleton)
    require_adapted(job, per_node=True)
    cost = 20 * (job.cost + job.nodes * (30 + 4 * len(job.kept)))
    cost += 50 * job.nodes**2 * len(job.reward.leaves)
    n = job.count_paths(budget.n_paths, 22, int(np.clip(2 * SECOND / cost, 256, 10_000)))
    refuse_hopeless(n * cost, f"n_paths={n}", "Lower n_paths, or use a coarser level or mesh.")
    warn_of_lost_variance(problem, skeleton)

    pieces, rows = [], [*job.kept, *job.values]
    with Progress(budget.progress, n) as bar:
        for batch in job.batches(0, n, 4 * len(rows), 1):
            drawn = job.tape(job.walk(), budget.key, *batch, budget.threads, rows=rows, padded=True)
            # Follow the same nodes again with nothing between them, as the probes will.
            brownian = drawn.stack(job.program.brownian)
            walk = job.replay(drawn.times, brownian=brownian)
            tape = job.tape(
                walk,
                0,
                0,
                batch[1],
                budget.threads,
                rows=rows,
                padded=True,
                capacity=brownian.shape[1],
            )
            parts = _Steps(job, tape, budget.threads).decompose()
            pieces.append(
                (tape.times.copy(), brownian, tape.stack(job.values), *parts, tape.lengths)
            )
            bar.advance(batch[1])
    times, brownian, values, projection, derivative, generator, intensity, drift, lengths = join(
        pieces, 8
    )

    changes = np.diff(projection, axis=1, prepend=projection[:, :1])
    covariation = np.cumsum(changes * np.diff(brownian[:, :, 0], axis=1, prepend=0), axis=1)
    return Decomposition(
        job.paths(times, brownian, values, lengths),
        projection,
        finite(derivative),
        finite(generator),
        intensity,
        projection - projection[:, :1] - finite(drift),
        drift,
        covariation,
        Moments.of((changes**2).sum(axis=1)[:, None]).column(0, job.clock),
        job.clock,
    )


class _Steps:
    """Every step of a tape, and what the payoff would have done had it ended otherwise."""

    def __init__(self, job: PathJob, tape: Tape, threads: int) -> None:
        self.job, self.tape, self.threads = job, tape, threads
        # Sorted by node, which is how a PathPayoff must be asked.
        self.node, self.path = np.nonzero(np.diff(tape.times).T > 0)
        self.start, self.end = (
            tape.times[self.path, self.node],
            tape.times[self.path, self.node + 1],
        )
        self.before = finite(tape.rewards)[self.path, self.node]
        self.states = tape.stack(job.kept)[self.path, self.node].T
        self.interval = np.searchsorted(job.program.dates, self.end)

    def change(self, which: Counts, share: float, moves: Any, landing: bool = False) -> Floats:
        """The payoff's change if these steps ended after this share of their time, at `moves`."""
        job, leaves = self.job, self.job.reward.leaves
        lengths = share * (self.end - self.start)[which]
        ends = self.end[which] if share == 1 else self.start[which] + lengths
        steps = np.stack(np.broadcast_arrays(lengths, ends, moves))
        rows = [job.reward.row, TIME_ROW, *job.seen, *(leaf.weight for leaf in leaves)]
        out, intervals = np.empty((len(rows), len(which))), self.interval[which]
        for interval in np.unique(intervals).tolist() if len(job.program.dates) > 1 else [0]:
            group = intervals == interval if len(job.program.dates) > 1 else slice(None)
            everything = len(which) == len(self.path) and isinstance(group, slice)
            states = self.states if everything else self.states[:, which[group]]
            out[:, group] = job.probe(
                states, rows, interval, self.threads, steps[:, group], landing
            )
        nodes, paths, rewards = self.node[which], self.path[which], out[0].copy()
        for leaf in leaves:
            for node in np.unique(nodes).tolist():
                group = slice(*np.searchsorted(nodes, (node, node + 1)))
                times, values = (
                    np.column_stack(
                        [self.tape.of(row)[paths[group], : node + 1], out[rows.index(row), group]]
                    )
                    for row in (TIME_ROW, leaf.signals[0])
                )
                last = running_values(leaf.function, times, values)[:, -1]
                rewards[group] += out[rows.index(leaf.weight), group] * last
        return np.asarray(rewards - self.before[which])

    def generator(self, share: float) -> Floats:
        """U, this share of the way through each step."""
        mesh, everything = self.job.clock.mesh, np.arange(len(self.path))
        up, down = (self.change(everything, share, side * mesh) for side in (1, -1))
        return (up + down) / (2 * mesh**2)

    def decompose(self) -> tuple[Floats, ...]:
        """The projection, derivative, generator, intensity and drift at the tape's nodes."""
        job, tape, mesh = self.job, self.tape, self.job.clock.mesh
        spans = (self.end - self.start) / mesh**2

        # Gauss's rule for the integral of U·h, scaled so that it is exact for a constant U.
        shares, weights = gauss_legendre(6)
        hazards = weights[:, None] * exit_time.hazard(shares[:, None] * spans) + 1e-300
        mean = sum(
            h * self.generator(s) for s, h in zip(shares, hazards, strict=True)
        ) / hazards.sum(axis=0)
        drift = -(mesh**2) * np.log(exit_time.sf(spans)) * mean

        moves = np.diff(tape.of(job.program.brownian[0]))[self.path, self.node]
        changes = np.diff(tape.rewards)[self.path, self.node]
        (cut,) = np.nonzero(self.end == job.program.dates[self.interval])
        if cut.size:
            # A date is known in advance, so the expected change on reaching it is drift too.
            points, weights = gauss_legendre(48)
            places = (2 * points[:, None] - 1) * np.minimum(1, 6 * np.sqrt(spans[cut]))
            masses = weights[:, None] * killed_density(spans[cut], places)
            outcomes = np.array([self.change(cut, 1, mesh * y, landing=True) for y in places])
            drift[cut] += (masses * outcomes).sum(axis=0) / masses.sum(axis=0)
            changes[cut] -= self.change(cut, 1, 0.0, landing=True)  # what time alone would do

        def spread(per_step: Floats, *, repeat: bool = True) -> Floats:
            out = np.zeros(tape.times.shape)
            out[self.path, self.node + 1] = per_step
            return (
                np.where(tape.times == job.problem.horizon, tape.last(out)[:, None], out)
                if repeat
                else out
            )

        return (
            tape.rewards.copy(),
            spread(changes / np.where(moves == 0, np.inf, moves)),
            spread(self.generator(1)),
            spread(exit_time.hazard(spans)),
            np.cumsum(spread(drift, repeat=False), axis=1),
        )
