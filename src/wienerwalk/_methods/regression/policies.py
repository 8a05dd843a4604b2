"""Stopping policies from a fitted Snell envelope, alone or improved by nested Monte Carlo."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.checks import Counts, Flags, Floats
from ..._base.exercise import Exercise
from ..._base.layouts import Layout
from ..._base.streams import Purpose, subkey
from ..._base.tallies import Tally
from ..._models.base import Model
from ..._run import costs
from ..._run.compiled import CompiledProblem, Run
from ..._run.problems import Problem
from ..._run.recordings import Recording
from ..._run.sampling import Budget, whole_blocks
from ..estimators import Regression
from ..hedging.nested import inner_cost, refuse_costly
from ..stopping.rules import SAME_VALUE, Policy
from .compiled import FIRST_FEATURE, record_fields
from .fit import RegressionFit

# A fit is poor in its tails, so it is trusted only within the range of a smaller sample.
_TRUSTED_SHARE = 1 / 16  # that sample's size beside the training sample's
_MOST_TRUSTED = 1024  # paths in that sample, however large the training sample


class RegressionPolicy(Policy):
    """A policy that stops where the fitted gain from continuing is not positive."""

    def __init__(self, fit: RegressionFit, exercise: Exercise) -> None:
        super().__init__(fit.compiled, exercise)
        self.fit = fit
        self._trusted: tuple[Floats, ...] = ()

    def record(self, run: Run, *batch: int, **options: Any) -> Recording:
        self._trusted = self._trusted or self._usual_range()
        compiled, offered = self.fit.compiled, self.fit.compiled.requested.offered
        return record_fields(compiled, run, *batch, outputs=[offered], padded=True, **options)

    def _buckets(self, times: Any) -> Counts:
        """Return the time bucket that each of these times is in."""
        edges = self.fit.envelope.span(FIRST_FEATURE)[0]
        return np.asarray(np.searchsorted(edges, times, side="right") - 1)

    def _usual_range(self) -> tuple[Floats, Floats]:
        """Return the leading feature's trusted range in each time bucket."""
        compiled, edges = self.fit.compiled, self.fit.envelope.span(FIRST_FEATURE)[0]
        low, high = np.full(len(edges), np.inf), np.full(len(edges), -np.inf)
        n_paths = whole_blocks(_TRUSTED_SHARE * self.fit.trained, most=_MOST_TRUSTED)
        for batch in compiled.batches(0, n_paths, len(compiled.requested.fields), 1):
            paths = record_fields(compiled, compiled.draw(), 0, *batch, 1, padded=True)
            buckets = self._buckets(paths.times.ravel())
            np.minimum.at(low, buckets, paths.data[:, :, FIRST_FEATURE].ravel())
            np.maximum.at(high, buckets, paths.data[:, :, FIRST_FEATURE].ravel())
        return low, high

    def _beyond_training(self, nodes: Floats, variable: int) -> Flags:
        (*_, low, high), buckets = self.fit.envelope.span(variable), self._buckets(nodes[..., 0])
        return _misses(nodes[..., variable], low[buckets], high[buckets]) > 0

    def decide(self, paths: Recording, asked: Flags, threads: int) -> Flags:
        envelope = self.fit.envelope
        asked = asked & (paths.of(self.fit.compiled.requested.offered) > 0)
        stops, _ = envelope.inspect(paths.data, paths.lengths, 0, threads)
        # After a jump, a path can be where no training path had yet got to. Ask the first later
        # time bucket that knows the place, rather than extrapolate.
        strays = asked & self._beyond_training(paths.data, FIRST_FEATURE)
        if strays.any():
            (edges, allowed, *_), nodes = envelope.span(FIRST_FEATURE), paths.data[strays]
            later = np.append(edges[1:], np.inf) > nodes[:, :1]
            misses = _misses(nodes[:, FIRST_FEATURE, None], *self._trusted)
            nodes[:, 0] = edges[np.where(later & (allowed > 0), misses, np.inf).argmin(axis=1)]
            lengths = np.ones(len(nodes), np.intp)
            stops[strays] = envelope.inspect(nodes[:, None], lengths, 0, threads)[0][:, 0]
        return asked & stops

    def decide_last(
        self, path: Recording, model: Model, observed: tuple[Floats, Floats], threads: int
    ) -> bool:
        """Return whether to stop at the end of one observed path.

        Where the fit is not to be trusted, train another from there, if the model allows that.
        """
        compiled, node = self.fit.compiled, path.data[0, path.lengths[0] - 1]
        bucket = self._buckets(node[0])
        features = range(FIRST_FEATURE, FIRST_FEATURE + len(compiled.requested.priorities))
        trusted = _misses(node[FIRST_FEATURE], *(end[bucket] for end in self._trusted)) == 0
        trusted &= not any(self._beyond_training(node, feature) for feature in features)
        worthless = path.last(path.rewards) <= self.fit.least
        worthless |= path.last(path.of(compiled.requested.offered)) == 0
        if (
            trusted
            or worthless
            or compiled.model.moved_to is None
            or compiled.problem.traits.variance_dates
        ):
            return super().decide_last(path, model, observed, threads)
        old, clock = compiled.problem, compiled.clock
        terms = model, old.payoff, old.horizon
        problem = Problem.check(*terms, observed, self.exercise.marks, clock=clock, stopping=True)
        request: Any = compiled.request
        estimator = Regression(request.features, extra_features=request.extra_features)
        exercise = self.exercise.aligned(problem.dates, problem.start)
        budget = Budget.check(None, None, 0, threads, None, False)
        fit = RegressionFit.train(problem, problem.joined(clock), estimator, exercise, budget)
        return fit.stops_at_once()


def _misses(x: Floats, low: Floats, high: Floats) -> Floats:
    """Return how far x is outside a range, beyond rounding, or 0 if it is inside."""
    return np.asarray((np.maximum(low - x, x - high) - SAME_VALUE * (1 + np.abs(x))).clip(0))


class NestedPolicy(RegressionPolicy):
    """A policy that improves on the fitted rule by nested Monte Carlo.

    It is Leão and Ohashi's algorithm A1, made a true stopping rule: stop if the reward is at least
    the mean over inner paths that continue from here under the fitted rule. The inner randomness is
    keyed by the node's time, so a decision depends on the past alone.
    """

    def __init__(self, fit: RegressionFit, exercise: Exercise, inner: int, key: int) -> None:
        super().__init__(fit, exercise)
        self.inner, self.key = inner, key

    def record(self, run: Run, *batch: int, **options: Any) -> Recording:
        return super().record(run, *batch, states=True, **options)

    def decide(self, paths: Recording, asked: Flags, threads: int) -> Flags:
        stops, fit = np.zeros_like(asked), self.fit
        offered = paths.of(fit.compiled.requested.offered) > 0
        asked = asked & offered & (paths.rewards > fit.envelope.floor)
        # On average a path stops after half of its exercise dates. An inner one is half as long.
        cost = asked.sum(axis=1).mean() / 2 * inner_cost(fit.cost / 2, self.inner)
        refuse_costly(cost + 1, len(asked))
        for path, nodes in enumerate(asked):
            for node in np.flatnonzero(nodes).tolist():
                origin = paths.origin_at(path, node)
                time_bits = int(np.float64(origin.time).view(np.uint64))
                key = subkey(self.key, Purpose.INNER_PATHS, time_bits)
                outcomes, _ = fit.samples(key, 0, self.inner, threads, origin)
                if paths.rewards[path, node] >= outcomes.going_on.mean():
                    stops[path, node] = True
                    break
        return stops


def nested_cost(compiled: CompiledProblem, exercise: Exercise, inner: int) -> float:
    """Return the cost of one outer path, as estimated before there is a fit.

    Evaluating a cell's terms is taken to cost as much as finding the cell.
    """
    n_dates = compiled.steps if exercise.dates is None else len(exercise.dates)
    path_cost = compiled.cost + 2 * costs.CELL * compiled.steps
    return max(1, n_dates / 2) * inner_cost(path_cost / 2, inner)


@dataclass(frozen=True)
class NestedTask:
    """The sampling task that values a `NestedPolicy`, with the fitted martingale as a control."""

    policy: NestedPolicy
    cost: float
    grain = 1
    layout = Layout(price=1)

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> Tally:
        fit, compiled, samples = self.policy.fit, self.policy.fit.compiled, []
        increments = compiled.requested.moves
        n_fields = len(compiled.requested.fields) + len(compiled.origin.state)
        for batch in compiled.batches(first_block, n_paths, n_fields, 1):
            paths = self.policy.record(compiled.draw(), key, *batch, threads)
            stops = self.policy.first_stops(paths, threads)
            _, loadings = fit.envelope.inspect(paths.data, paths.lengths, len(increments), threads)
            moves = (loadings[:, :-1] * paths.stack(increments)[:, 1:]).sum(axis=2)
            moves[np.arange(moves.shape[1]) >= stops[:, None]] = 0
            samples.append(paths.rewards[np.arange(len(stops)), stops] - moves.sum(axis=1))
        return Tally.crossed(self.layout.stack(price=np.concatenate(samples)))
