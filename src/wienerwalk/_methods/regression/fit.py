"""Fits the value of a contract on training paths, and samples its bounds on fresh ones."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._base.exercise import Exercise
from ..._base.layouts import Layout
from ..._base.moments import Moments
from ..._base.streams import Purpose, subkey
from ..._core.snell import Envelope, Outcomes
from ..._graph.nodes import Node
from ..._run.planning import stopping_opening
from ..._run.problems import Problem
from ..._run.recordings import Origin, Recording
from ..._run.sampling import BUSY, Budget, whole_blocks
from ..estimators import Regression
from .compiled import CompiledRegression, require_adapted
from .crowds import MOST_SEPARATE
from .training import Trainer

# Multiples of the smallest default training sample. A hedge has no bracket to judge by, and so
# takes a large one at once.
_EFFORTS_TO_STOP, _EFFORTS_TO_HEDGE = (1, 4), (6,)
_NARROW = 6e-4  # a bracket of this share of the value is as narrow as the default clock's error
_FRESH_PER_TRAINED = 8  # for a small training sample, whose martingale leaves more noise
_PILOT_SHARE, _MOST_PILOT = 1 / 8, 2048  # of the training sample: the gap has little noise
_FEWEST_GROUPS = 256  # of paths in a chunk, whose spread gives the errors to 5%
_RIDGE = 1e-9  # since a first step may leave a factor still


@dataclass(frozen=True, eq=False)
class RegressionFit:
    """A fitted envelope, as a sampling task. Its "price" is the lower bound.

    `centre` and `slopes` roughly predict the value after the first step, as a control for the
    derivatives. With an `opening`, those come instead from two branches of a first step that small.
    It was `trained` on so many paths, and memory would allow for `most_trained`.
    """

    compiled: CompiledRegression
    envelope: Envelope
    cost: float
    default_paths: int
    centre: float = 0.0
    slopes: Floats | None = None
    opening: float = 0.0
    trained: int = 0
    most_trained: int = 0
    grain = BUSY

    @property
    def layout(self) -> Layout:
        return Layout(price=1, upper=1, derivatives=self.compiled.model.assets)

    @property
    def least(self) -> float:
        """A proven least reward."""
        return 0.0 if self.compiled.problem.traits.nonnegative else -math.inf

    @property
    def path_cost(self) -> float:
        """Without an opening's branches."""
        return self.cost / (1 + 2 * bool(self.opening))

    @classmethod
    def train(
        cls,
        problem: Problem,
        clock: Clock,
        estimator: Regression,
        exercise: Exercise | None,
        budget: Budget,
        kind: type[CompiledRegression] = CompiledRegression,
    ) -> RegressionFit:
        """By default, a small training sample that leaves a wide bracket gives way to a larger."""
        stopping = exercise is not None
        compiled = kind(problem, clock, estimator.features, stopping)
        require_adapted(compiled, per_node=stopping, features=estimator.features)
        trainer = Trainer(compiled, exercise, estimator.n_paths)
        key = subkey(budget.key, Purpose.TRAINING)
        pilot_key = subkey(budget.key, Purpose.TRAINING_PILOT)
        efforts = _EFFORTS_TO_STOP if stopping else _EFFORTS_TO_HEDGE
        for n in sorted({estimator.n_paths or trainer.default_paths(k) for k in efforts}):
            envelope = trainer.train(n, key, budget.threads, budget.progress)
            fresh = max(n, min(_FRESH_PER_TRAINED * n, trainer.default_paths(1)))
            fresh = whole_blocks(fresh, most=trainer.default_paths(2))
            fit = cls(compiled, envelope, trainer.node_cost * compiled.steps, fresh)
            size = whole_blocks(_PILOT_SHARE * n, most=_MOST_PILOT)
            pilot, moves = fit.samples(pilot_key, 0, size, budget.threads)
            if (pilot.upper - pilot.lower).mean() <= _NARROW * abs(pilot.lower.mean()):
                fit = replace(fit, default_paths=whole_blocks(fresh / 2))  # they vary little too
                break
        fit = replace(fit, trained=n, most_trained=trainer.most_paths)
        return fit.with_control(pilot.moved, moves)

    def with_control(self, values: Floats, moves: Floats) -> RegressionFit:
        if moves.shape[1] > MOST_SEPARATE:  # the factors are independent, so take each alone
            centred = moves - moves.mean(axis=0)
            squares = np.einsum("nk,nk->k", centred, centred)
            slopes = np.einsum("n,nk->k", values, centred) / (squares + _RIDGE * squares.mean())
            return replace(self, centre=values.mean(), slopes=slopes)
        layout = Layout(value=1, moves=moves.shape[1])
        sums = Moments.of(layout.stack(value=values, moves=moves))
        value, each = layout.column("value"), layout["moves"]
        size = np.diagonal(sums.products)[each].mean() or 1.0
        covariance = sums.products[each, each] / size + _RIDGE * np.eye(moves.shape[1])
        slopes = np.linalg.solve(covariance, sums.products[value, each] / size)
        centre = sums.mean[value] - (slopes * sums.mean[each]).sum()
        return replace(self, centre=centre, slopes=slopes)

    def opened(self) -> RegressionFit:
        """With a first step of its own for the hedge, if the clock's is too long for that."""
        problem = self.compiled.problem
        opening = stopping_opening(problem, self.compiled.step_after(problem.start))
        # The opening's two branches are walked beside each path.
        return replace(self, opening=opening, cost=(1 + 2) * self.cost) if opening else self

    def stops_at_once(self) -> bool:
        path = self.compiled.record_fields(self.compiled.draw(), 0, 0, 1, 1)
        stops, _ = self.envelope.inspect(path.data, path.lengths, 0, 1)
        return bool(stops[0, 0])

    def _extra_outputs(self) -> list[Node]:
        """To record after the fields. If there are any, each batch goes through `_amended`."""
        return []

    def _amended(self, outcomes: Outcomes, paths: Recording, threads: int) -> Outcomes:
        return outcomes

    def samples(
        self,
        key: int,
        first_block: int,
        n_paths: int,
        threads: int,
        origin: Origin | None = None,
        **first_step: Any,
    ) -> tuple[Outcomes, Floats]:
        """Each path's outcomes, and its first step's increments."""
        compiled, outcomes, moves = self.compiled, [], []
        run, firsts = compiled.draw(origin, **first_step), compiled.program.first_increments
        extra = [] if first_step else self._extra_outputs()  # an opening's bounds go unread
        n_fields = len(compiled.fields() + extra)
        for batch in compiled.batches(first_block, n_paths, n_fields, threads):
            paths = compiled.record_fields(run, key, *batch, threads, outputs=extra, finals=firsts)
            found = self.envelope.value(paths.data, paths.lengths, self.least, threads)
            outcomes.append(self._amended(found, paths, threads) if extra else found)
            moves.append(np.column_stack([paths.finals[first] for first in firsts]))
            del paths  # so that the next batch takes over its memory, and touches no new pages
        return Outcomes(*np.hstack(outcomes)), np.vstack(moves)

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> Moments:
        assert self.slopes is not None
        where, assets = (key, first_block, n_paths, threads), self.compiled.model.assets
        outcomes, moves = self.samples(*where)
        step = self.compiled.step_after(self.compiled.problem.start, self.opening)
        if self.opening:
            (up, moves), (down, _) = (
                self.samples(*where, opening=self.opening, reflected=reflected)
                for reflected in (False, True)
            )
            derivatives = (up.moved - down.moved)[:, None] * moves[:, :assets] / (2 * step)
        else:
            surprise = outcomes.moved - self.centre - (moves * self.slopes).sum(axis=1)
            derivatives = self.slopes[:assets] + surprise[:, None] * moves[:, :assets] / step
        samples = self.layout.stack(
            price=outcomes.lower, upper=outcomes.upper, derivatives=derivatives
        )
        group = min(assets // MOST_SEPARATE, n_paths // _FEWEST_GROUPS)
        return _grouped_moments(samples, group) if group > 1 else Moments.of(samples)


def _grouped_moments(samples: Floats, size: int) -> Moments:
    """With the sums of products estimated from the means of groups of paths. They cost the square
    of the number of assets, so groups that grow with that number keep a path's cost linear."""
    n, groups = len(samples), len(samples) // size
    means = Moments.of(samples[: groups * size].reshape(groups, size, -1).mean(axis=1))
    mean = samples[0] + (checks.finite(samples) - samples[0]).mean(axis=0)
    return Moments(n, mean, means.products * (size * (n - 1) / (groups - 1)))
