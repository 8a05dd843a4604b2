"""Stopping rules: the public `Rule`, which checks and follows paths, and the `Policy` behind it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.checks import Counts, Flags, Floats
from ..._base.clocks import Clock, Grid, clock_from_today, snap
from ..._base.exercise import Exercise
from ..._base.machine import count_threads
from ..._base.results import Estimate, Paths
from ..._base.timelines import Timeline
from ..._core.lanes import BLOCK
from ..._graph.nodes import Node
from ..._graph.sheets import Choice
from ..._models.base import Model, for_plain_horizon
from ..._run.compiled import CompiledProblem, Run, compile_problem
from ..._run.fixings import continued
from ..._run.histories import check_path, on_dates, require_observed
from ..._run.problems import Problem
from ..._run.recordings import Recording
from ..._run.requests import Rewards
from ..._run.sampling import NODES_AT_ONCE

SAME_VALUE = 1e-9  # a relative tolerance, since a value may have been through its logarithm
# A tolerance, as a share of the paths' range: B is summed and differenced, and a scheme magnifies
# the rounding.
_SAME_PATH = 1e-6


class Policy:
    """A way to decide where recorded paths stop. This base class waits for the horizon."""

    def __init__(self, compiled: CompiledProblem, exercise: Exercise) -> None:
        self.compiled, self.exercise = compiled, exercise

    @property
    def outputs(self) -> list[Node]:
        """What `decide` reads at each node."""
        return self.compiled.coordinates

    def record(self, run: Run, *batch: int, **options: Any) -> Recording:
        """Return a padded recording of all that `decide` needs."""
        return self.compiled.record(run, *batch, outputs=self.outputs, padded=True, **options)

    def decide(self, paths: Recording, asked: Flags, threads: int) -> Flags:
        """Return which of the `asked` nodes to stop at. Only each path's first need be right."""
        return np.zeros_like(asked)

    def decide_last(
        self, path: Recording, model: Model, observed: tuple[Floats, Floats], threads: int
    ) -> bool:
        """Return whether to stop at the end of one path, of these `observed` times and values.

        The `model` has any hidden state of that moment.
        """
        asked = np.zeros(path.times.shape, bool)
        asked[0, path.lengths[0] - 1] = True
        return bool(self.decide(path, asked, threads).any())

    def choices_on(self, run: Run, n_nodes: int, threads: int) -> Flags:
        """Return the answer to each of a contract's choices on one path. Here all are offers."""
        problem, last_stake = self.compiled.problem, self.compiled.program.ledger.last_stake
        times = snap(problem.traits.choices, problem.dates, problem.horizon)
        if last_stake is None:
            return np.zeros(0, bool)
        if len(np.unique(times)) < len(times):
            raise ValueError(
                "This rule only says when to stop, and so cannot tell between offers on one date. "
                "Make one offer of the better amount, or use should_stop."
            )
        path = self.record(run, 0, 0, 1, threads, capacity=n_nodes)
        asked = self.exercise.allows(path.times) & (path.times < problem.horizon)
        stops = path.times[self.decide(path, asked, threads)]
        stakes = self.compiled.record(run, 0, 0, 1, threads, outputs=[last_stake], capacity=n_nodes)
        last = problem.horizon if stakes.last(stakes.of(last_stake)).item() else np.inf
        return np.asarray(times == stops.min(initial=last))

    def first_stops(self, paths: Recording, threads: int, after: float = -1.0) -> Counts:
        """Return the index of each path's first stop later than `after`, or of its horizon."""
        ended = paths.times == self.compiled.problem.horizon
        asked = self.exercise.allows(paths.times) & ~ended & (paths.times > after)
        return np.asarray((self.decide(paths, asked, threads) | ended).argmax(axis=1))


class ChoosingPolicy(Policy):
    """A policy that answers each of a contract's `choices`. It stops where an offer is taken."""

    def __init__(
        self, compiled: CompiledProblem, exercise: Exercise, choices: list[Choice]
    ) -> None:
        super().__init__(compiled, exercise)
        self.choices = choices

    def answers(self, paths: Recording, may_end: Flags, threads: int) -> Flags:
        """Return each path's answer to each choice. An offer needs a node that `may_end` it."""
        raise NotImplementedError

    def decide(self, paths: Recording, asked: Flags, threads: int) -> Flags:
        stops, answers = np.zeros_like(asked), self.answers(paths, asked, threads)
        for choice, answer in zip(self.choices, answers.T, strict=True):
            if choice.ends:
                stops |= answer[:, None] & (paths.times == choice.time)
        return stops

    def choices_on(self, run: Run, n_nodes: int, threads: int) -> Flags:
        path = self.record(run, 0, 0, 1, threads, capacity=n_nodes)
        answers = self.answers(path, np.ones(path.times.shape, bool), threads)
        return np.asarray(answers[0, : len(self.compiled.problem.traits.choices)])

    def stops_at_once(self) -> bool:
        return not self.first_stops(self.record(self.compiled.draw(), 0, 0, 1, 1), 1)[0]


def nodes_at(paths: Recording, time: float) -> Counts:
    """Return each path's first node that is not before this time."""
    return np.asarray((paths.times >= time).argmax(axis=1))


class Source(NamedTuple):
    """What a rule was solved for.

    Attributes:
        problem: the problem as the user posed it.
        clock: the user's own clock, if there was one.
        allowance: how far the rule's value on its clock may be from the contract's.
        timeline: that of the call, if it had `today`.
        price: the one that came with the rule.
    """

    problem: Problem
    clock: Clock | None
    allowance: float
    timeline: Timeline | None = None
    price: Estimate | None = None


class Rule:
    """Says when to stop, from the path so far and nothing else.

    Paths run from time 0, and so include any history. A rule sees barriers and extremes at the
    observed nodes only. It always stops at the horizon. For a `Contract`, it stops where either
    party takes an offer, and waits for the horizon on a path where the contract has already ended.

    If it was found with `today`, times are dates or years from today, and the history is put before
    each path.
    """

    def __init__(self, policy: Policy, clock: Clock) -> None:
        self._policy, self._compiled, self._clock = policy, policy.compiled, clock
        self._source = Source(policy.compiled.problem, clock, 0.0)

    def stop_times(self, paths: Paths) -> Floats:
        """The time at which each path stops, shaped (n_paths,)."""
        paths = checks.instance("paths", paths, Paths, "the result of simulate")
        if (timeline := self._source.timeline) is None:
            return self._stop_times(paths)
        stops = self._stop_times(self._after_the_history(paths, timeline.elapsed))
        return np.array([*map(timeline.from_today, stops.tolist())])

    def _after_the_history(self, paths: Paths, elapsed: float) -> Paths:
        """Return paths that start today as paths that start with the history."""
        if (history := self._compiled.problem.history) is None:
            return paths

        def after(past: Any, rows: Any) -> Floats:
            shape = (len(rows), len(history[0]) - 1, *np.shape(rows)[2:])
            return np.concatenate([np.broadcast_to(past, shape), rows], axis=1)

        values = _checked_array(paths, "values", self._compiled.model.assets)
        times = after(history[0][:-1], elapsed + checks.years("paths.times", paths.times))
        variance = None if paths.variance is None else after(paths.variance[:, :1], paths.variance)
        return replace(paths, times=times, values=after(history[1][:-1], values), variance=variance)

    def _stop_times(self, paths: Paths) -> Floats:
        times = self._checked_times(paths)
        follow, seen = self._way_to_follow(paths)
        self._require_same_fixings(times, np.atleast_3d(paths.values))
        result, threads = np.empty(len(times)), count_threads(None)
        size = BLOCK * max(1, NODES_AT_ONCE // BLOCK // times.shape[1])
        for start in range(0, len(times), size):
            part = slice(start, start + size)
            run = follow(times[part], *(array[part] for array in seen))
            followed = self._record(run, len(times[part]), times.shape[1], threads)
            stops = self._policy.first_stops(followed, threads)
            result[part] = followed.times[np.arange(len(stops)), stops]
        return result

    def should_stop(
        self, times: ArrayLike, values: ArrayLike, *, variance: ArrayLike | None = None
    ) -> bool:
        """Whether to stop now, at the last point of one observed path that has not yet stopped.

        Where the model's state is a price and its `variance`, pass that too: the one of the moment,
        or one for each of the times.
        """
        run, today, (now, seen) = self._observed(times, values, variance)
        if now[-1] == self._compiled.problem.horizon or not self._policy.exercise.allows(now[-1]):
            return bool(now[-1] == self._compiled.problem.horizon)
        threads = count_threads(None)
        followed = self._record(run, 1, len(now), threads)
        return self._policy.decide_last(followed, today, (now, seen), threads)

    def choices(
        self, times: ArrayLike, values: ArrayLike, *, variance: ArrayLike | None = None
    ) -> Flags:
        """The yes or no of each `choose` and `offer` along one observed path, up to its last time.

        They are in the order written, and both parties keep to the rule. A choice that lies in the
        `history`, or comes after the contract has ended, is no. The arguments are those of
        `should_stop`, but a `variance` must have one for each time.
        """
        if variance is not None and not np.ndim(variance):
            raise ValueError(
                "variance must have one for each time, since each choice reads its own."
            )
        problem, threads = self._compiled.problem, count_threads(None)
        run, _, (now, _) = self._observed(times, values, variance)
        dates = snap(problem.traits.choices, problem.dates, problem.horizon)
        require_observed("The path", now[None], dates[dates >= problem.start])
        answers = self._policy.choices_on(run, len(now), threads)
        return np.asarray(answers[dates <= now[-1]])

    def _observed(
        self, times: ArrayLike, values: ArrayLike, variance: ArrayLike | None
    ) -> tuple[Run, Model, tuple[Floats, Floats]]:
        """Check one observed path. Return its run, the model of its last moment, and the path."""
        problem, model = self._compiled.problem, self._compiled.model
        if model.with_variance is None and variance is not None:
            raise ValueError(f"Leave variance out: it does not reveal the state of {model.name}.")
        if variance is None and not self._observable():
            fix = "Pass variance= too, or use" if model.with_variance else "Use"
            raise ValueError(
                f"The values of {model.name} on this clock do not reveal its state. {fix} "
                "stop_times on simulated paths, or for fBm fit the rule on a Grid."
            )
        if (timeline := self._source.timeline) is not None:
            count, (times, values) = np.size(times), continued(problem, timeline, times, values)
            if variance is not None and np.ndim(variance) == 1 and np.size(variance) == count:
                before = np.arange(count - len(times), count).clip(
                    0
                )  # the history repeats its first
                variance = np.take(variance, before)
        path = check_path("The path's", times, values, model)
        now, seen = on_dates("The path's", path, self._nodes(), problem.horizon)
        require_observed("The path", now[None], problem.fixings)
        self._require_same_fixings(now[None], seen[None])
        state, today = seen, problem.model
        if variance is not None and model.with_variance is not None:
            state = np.column_stack([seen, self._checked_variance(variance, now)])
            today = model.with_variance(float(state[-1, -1]))
        return self._follow(now[None], state[None]), today, (now, seen)

    def _checked_variance(self, variance: ArrayLike, times: Floats) -> Floats:
        """Return the variance at each of the times, given that or the last of them."""
        given = checks.array("variance", variance)
        if given.shape not in ((), times.shape) or (given < 0).any():
            raise ValueError(
                f"variance must be a number of at least 0, or one for each of the {len(times)} "
                f"times, but got {checks.brief(variance)}."
            )
        dates = self._compiled.problem.traits.variance_dates
        if not given.ndim and min(dates, default=np.inf) < times[-1]:
            raise ValueError("The payoff remembers past variances, so pass one for each time.")
        return np.broadcast_to(given, times.shape)

    def _follow_by_variance(self, times: Floats, brownian: Floats, values: Floats) -> Run:
        """Follow paths that lack their variance, by that which `simulate` makes of their B."""
        problem, (n_paths, n_nodes, _) = self._compiled.problem, values.shape
        simulated = problem.with_model(for_plain_horizon(problem.model, False, False))
        plain = compile_problem(simulated, self._compiled.clock, Rewards(values=True))
        run = self._follow_brownian(times, brownian, values, plain)
        options: Any = {"outputs": plain.draft.variance, "capacity": n_nodes, "padded": True}
        paths = plain.record(run, 0, 0, n_paths, 1, **options)
        return self._follow(times, np.concatenate([values, paths.stack(plain.draft.variance)], -1))

    def _follow_brownian(
        self,
        times: Floats,
        brownian: Floats,
        values: Floats,
        compiled: CompiledProblem | None = None,
    ) -> Run:
        """Follow the paths' Brownian motion, but refuse if that does not lead to their values."""
        compiled, (n_paths, n_nodes, _) = compiled or self._compiled, values.shape
        run, threads = compiled.follow_brownian(times, brownian), count_threads(None)
        options: Any = {"outputs": compiled.coordinates, "capacity": n_nodes, "padded": True}
        paths = compiled.record(run, 0, 0, n_paths, threads, **options)
        signals = enumerate(compiled.dynamics.signals)
        given = np.stack([signal.coordinate_of(values[:, :, k]) for k, signal in signals], axis=-1)
        rebuilt = paths.stack(compiled.coordinates)
        tolerance = _SAME_PATH * np.ptp(rebuilt)
        if rebuilt.shape != given.shape or np.abs(rebuilt - given).max() > tolerance:
            raise ValueError(
                f"paths.values are not what this rule's {compiled.model.name} makes of "
                "paths.brownian, and its values alone do not reveal its state. Simulate that very "
                "model on the result's .clock, or solve again for the model of these paths."
            )
        return run

    def _require_same_fixings(self, times: Floats, values: Floats) -> None:
        """Refuse paths that differ from a contract's past fixings, which are part of its terms."""
        problem, spots = self._compiled.problem, self._compiled.model.spots
        past_times, past_values = problem.history or (np.zeros(1), np.array([spots]))
        for time, fixed in zip(past_times, past_values, strict=True):
            if problem.traits.payments and time in problem.fixings:
                given = values[times == time]
                if not np.allclose(given, fixed, rtol=SAME_VALUE, atol=0):
                    raise ValueError(
                        f"This rule is for the contract as it was fixed at {time:g}, on "
                        f"{checks.brief(fixed.tolist())}, and the path differs there. Solve again, "
                        "with that path as the history."
                    )

    def _checked_times(self, paths: Paths) -> Floats:
        problem, dates = self._compiled.problem, self._policy.exercise.dates
        times = snap(checks.years("paths.times", paths.times), self._nodes(), problem.horizon)
        spans = times.ndim == 2 and times.size and (times[:, [0, -1]] == (0, problem.horizon)).all()
        if not spans or (np.diff(times) < 0).any():
            raise ValueError(
                f"paths must run from time 0 to the rule's horizon, {problem.horizon:g}. "
                "Simulate on the result's .clock."
            )
        needed = np.union1d(problem.fixings, () if dates is None else dates)
        require_observed("paths", times, needed)
        return times

    def _way_to_follow(self, paths: Paths) -> tuple[Callable[..., Run], list[Floats]]:
        """Return a function that follows the paths, and the arrays that it takes after the times.

        It goes by their values if those reveal the state, and otherwise needs their B.
        """
        compiled, model = self._compiled, self._compiled.model
        values = _checked_array(paths, "values", model.assets)
        if model.positive and (values <= 0).any():
            raise ValueError("paths.values must be positive prices for this rule's model.")
        if self._observable():
            return self._follow, [values]
        if model.with_variance and paths.variance is not None:
            return self._follow, [
                np.concatenate([values, _checked_array(paths, "variance", 1)], -1)
            ]
        if compiled.problem.start > 0 or isinstance(paths.clock, Grid) != compiled.program.on_grid:
            raise ValueError(
                f"paths for {model.name} are followed through their Brownian motion, so they must "
                "come from the result's .clock, with no history."
            )
        follow: Callable[..., Run] = self._follow_brownian
        if model.innovations or model.with_variance:
            follow = compiled.follow_both if model.innovations else self._follow_by_variance
        return follow, [_checked_array(paths, "brownian", model.factors), values]

    def _nodes(self) -> Floats:
        return np.append(0, self._compiled.program.dates)

    def _observable(self) -> bool:
        """Return whether a path's values reveal the model's state on this clock."""
        model, on_grid = self._compiled.model, self._compiled.program.on_grid
        return model.observable or (model.innovations is not None and on_grid)

    def _follow(self, times: Floats, values: Floats) -> Run:
        compiled, model = self._compiled, self._compiled.model
        if model.innovations is None:
            return compiled.follow_values(times, values)
        brownian = model.innovations(compiled.program.dates, times, values[:, :, 0])
        return compiled.follow_both(times, brownian[:, :, None], values)

    def _record(self, run: Run, n_paths: int, n_nodes: int, threads: int) -> Recording:
        return self._policy.record(run, 0, 0, n_paths, threads, capacity=n_nodes)

    def __repr__(self) -> str:
        timeline = self._source.timeline
        clock = clock_from_today(self._clock, timeline) if timeline else self._clock
        return f"Rule({self._compiled.problem.payoff!r}, clock={clock!r})"


def _checked_array(paths: Paths, name: str, width: int) -> Floats:
    """Return one of the paths' arrays, with a last axis of this width."""
    array = np.atleast_3d(checks.array(f"paths.{name}", getattr(paths, name)))
    if array.shape != (shape := (*np.shape(paths.times), width)):
        raise ValueError(
            f"paths.{name} must have shape {shape} for this rule's model, but has shape "
            f"{array.shape}."
        )
    return array


def problem_of(rule: Rule) -> Problem:
    return rule._compiled.problem


def policy_of(rule: Rule) -> Policy:
    return rule._policy


def source_of(rule: Rule) -> Source:
    return rule._source


def note_source(rule: Rule, source: Source) -> None:
    rule._source = source
