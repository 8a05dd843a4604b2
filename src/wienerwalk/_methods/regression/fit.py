"""Least-squares Monte Carlo: fit a contract's value, then sample its bounds on fresh paths.

Going back in time, what each training path went on to earn is regressed on functions of its state,
as in Longstaff and Schwartz (2001). Here the regression is local, and also fits the loadings on
martingale increments. So it gives both a stopping time τ and a martingale M. With Z for the
discounted reward, each fresh path then gives a sample of

    the lower bound, Z_τ - M_τ, in which M is a control variate;
    the dual upper bound, the largest Z - M over the exercise dates;
    the derivative in each Brownian motion, E[V ΔB] / ΔT, where V is the value after one step.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._base import checks
from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._base.exercise import Exercise
from ..._base.layouts import Layout
from ..._base.streams import Purpose, subkey
from ..._base.tallies import Tally
from ..._core.snell import Envelope, Outcomes
from ..._graph.nodes import Node
from ..._run.compiled import compile_problem
from ..._run.planning import stopping_opening
from ..._run.problems import Problem
from ..._run.recordings import Origin, Recording
from ..._run.sampling import BUSY, Budget, whole_blocks
from ..estimators import Regression
from ..stopping.results import NARROW
from .compiled import CompiledRegression, Regressing, record_fields, require_adapted
from .crowds import MOST_SEPARATE
from .training import Trainer

# An effort is a multiple of the smallest default training sample.
_EFFORTS_TO_STOP = (1, 4)  # the second is tried only if the first leaves a wide bracket
_EFFORTS_TO_HEDGE = (6,)  # a hedge has no bracket to judge by, so it takes a large sample at once
_FRESH_PER_TRAINED = 8  # for a small training sample, whose martingale leaves more noise
_PILOT_SHARE = 1 / 8  # the pilot's size beside the training sample's: the gap has little noise
_MOST_PILOT = 2048  # paths in the pilot, however large the training sample
_FEWEST_GROUPS = 256  # of paths in a chunk, so that their variance gives the errors to 5%
_RIDGE = 1e-9  # keeps the control's regression solvable if a first step leaves a factor still


@dataclass(frozen=True, eq=False)
class RegressionFit:
    """A fitted Snell envelope, as a sampling task whose "price" is the lower bound.

    Attributes:
        cost: the work of one fresh path.
        default_paths: how many fresh paths to draw if the budget does not say.
        centre, slopes: a rough linear prediction of the value after the first step, which is a
            control variate for the derivatives.
        opening: if not 0, the derivatives come instead from two antithetic branches of a first step
            this small.
        trained: the number of training paths.
        most_trained: the number that memory would allow.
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
        """A proven lower limit on the reward, which may be -inf."""
        return 0.0 if self.compiled.problem.traits.nonnegative else -math.inf

    @property
    def path_cost(self) -> float:
        """The work of one path, without an opening's two branches."""
        return self.cost / (1 + 2 if self.opening else 1)

    @classmethod
    def train(
        cls,
        problem: Problem,
        clock: Clock,
        estimator: Regression,
        exercise: Exercise | None,
        budget: Budget,
        kind: type[Regressing] = Regressing,
    ) -> Self:
        """Fit the envelope on training paths. With no `exercise`, the contract runs to its end.

        By default, a small training sample that leaves a wide bracket gives way to a larger one.
        """
        stopping = exercise is not None
        request = kind(estimator.features, stopping, estimator.extra_features)
        compiled = compile_problem(problem, clock, request)
        functions = [function for function, _ in compiled.requested.user_features]
        require_adapted(compiled, per_node=stopping, features=functions)
        trainer = Trainer(compiled, exercise, estimator.n_paths)
        key = subkey(budget.key, Purpose.TRAINING)
        pilot_key = subkey(budget.key, Purpose.TRAINING_PILOT)
        efforts = _EFFORTS_TO_STOP if stopping else _EFFORTS_TO_HEDGE
        sizes = {estimator.n_paths or trainer.default_paths(effort) for effort in efforts}
        for n_training in sorted(sizes):
            envelope = trainer.train(n_training, key, budget.threads, budget.progress)
            fresh = max(n_training, min(_FRESH_PER_TRAINED * n_training, trainer.default_paths(1)))
            fresh = whole_blocks(fresh, most=trainer.default_paths(2))
            fit = cls(compiled, envelope, trainer.node_cost * compiled.steps, fresh)
            n_pilot = whole_blocks(_PILOT_SHARE * n_training, most=_MOST_PILOT)
            pilot, moves = fit.samples(pilot_key, 0, n_pilot, budget.threads)
            if (pilot.upper - pilot.lower).mean() <= NARROW * abs(pilot.lower.mean()):
                fit = replace(fit, default_paths=whole_blocks(fresh / 2))  # paths vary little too
                break
        fit = replace(fit, trained=n_training, most_trained=trainer.most_paths)
        return fit.with_control(pilot.moved, moves)

    def with_control(self, values: Floats, moves: Floats) -> Self:
        """Return the fit with `centre` and `slopes` from regressing `values` on `moves`."""
        if moves.shape[1] > MOST_SEPARATE:  # the factors are independent, so take each alone
            centred = moves - moves.mean(axis=0)
            squares = np.einsum("nk,nk->k", centred, centred)
            slopes = np.einsum("n,nk->k", values, centred) / (squares + _RIDGE * squares.mean())
            return replace(self, centre=values.mean(), slopes=slopes)
        sums = Tally.crossed(np.column_stack([values, moves]))
        scale = sums.squares[1:].mean() or 1.0
        covariance = sums.across[1:, 1:] / scale + _RIDGE * np.eye(moves.shape[1])
        slopes = np.linalg.solve(covariance, sums.across[0, 1:] / scale)
        return replace(self, centre=sums.mean[0] - (slopes * sums.mean[1:]).sum(), slopes=slopes)

    def opened(self) -> Self:
        """Return the fit with a short first step for the hedge, if the clock's is too long."""
        problem = self.compiled.problem
        opening = stopping_opening(problem, self.compiled.step_after(problem.start))
        # The opening's two branches are walked beside each path.
        return replace(self, opening=opening, cost=(1 + 2) * self.cost) if opening else self

    def stops_at_once(self) -> bool:
        path = record_fields(self.compiled, self.compiled.draw(), 0, 0, 1, 1)
        stops, _ = self.envelope.inspect(path.data, path.lengths, 0, 1)
        return bool(stops[0, 0])

    def _extra_outputs(self) -> list[Node]:
        """Return what to record after the fields. If any, each batch goes through `_amended`."""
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
        """Return each path's outcomes, and its first step's ΔB."""
        compiled, outcomes, moves = self.compiled, [], []
        run, firsts = compiled.draw(origin, **first_step), compiled.program.first_increments
        extra = [] if first_step else self._extra_outputs()  # an opening's bounds go unread
        n_fields = len(compiled.requested.fields + extra)
        for batch in compiled.batches(first_block, n_paths, n_fields, threads):
            paths = record_fields(compiled, run, key, *batch, threads, outputs=extra, finals=firsts)
            at_nodes = self.envelope.value(paths.data, paths.lengths, self.least, threads)
            outcomes.append(self._amended(at_nodes, paths, threads) if extra else at_nodes)
            moves.append(np.column_stack([paths.finals[first] for first in firsts]))
            del paths  # so that the next batch takes over its memory, and touches no new pages
        return Outcomes(*np.hstack(outcomes)), np.vstack(moves)

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> Tally:
        assert self.slopes is not None
        batch, assets = (key, first_block, n_paths, threads), self.compiled.model.assets
        outcomes, moves = self.samples(*batch)
        step = self.compiled.step_after(self.compiled.problem.start, self.opening)
        if self.opening:
            up, moves = self.samples(*batch, opening=self.opening, reflected=False)
            down, _ = self.samples(*batch, opening=self.opening, reflected=True)
            derivatives = (up.moved - down.moved)[:, None] * moves[:, :assets] / (2 * step)
        else:
            residual = outcomes.moved - self.centre - (moves * self.slopes).sum(axis=1)
            derivatives = self.slopes[:assets] + residual[:, None] * moves[:, :assets] / step
        lower, upper = outcomes.lower, outcomes.upper
        samples = self.layout.stack(price=lower, upper=upper, derivatives=derivatives)
        group_size = min(assets // MOST_SEPARATE, n_paths // _FEWEST_GROUPS)
        return _grouped_tally(samples, group_size) if group_size > 1 else Tally.crossed(samples)


def _grouped_tally(samples: Floats, size: int) -> Tally:
    """Return a tally whose sums of products are estimated from the means of groups of paths.

    The products cost the square of the number of assets, so groups whose `size` grows with that
    number keep a path's cost linear.
    """
    n, groups = len(samples), len(samples) // size
    means = Tally.crossed(samples[: groups * size].reshape(groups, size, -1).mean(axis=1))
    mean = samples[0] + (checks.finite(samples) - samples[0]).mean(axis=0)
    across = means.across * (size * (n - 1) / (groups - 1))
    return replace(means, n=n, mean=mean, squares=across.diagonal(), across=across)
