"""Stopping rules, which apply to any path."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Counts, Flags, Floats
from .._base.clocks import Clock, Grid, snap
from .._base.exercise import Exercise
from .._base.machine import count_threads
from .._base.moments import Moments
from .._base.results import Estimate, Paths, Result
from .._base.streams import subkey
from .._core.engine import Walk
from .._core.lanes import BLOCK
from .._models.fractional import FractionalBrownian
from .._run.jobs import Job, Tape
from .._run.problems import check_path, require_observed
from .nested import inner_cost, refuse_costly

if TYPE_CHECKING:
    from .lattice.quadrature import Lattice
    from .regression.fit import Fit


class Rule:
    """Says when to stop, from the path so far and nothing else.

    Paths run from time 0, and so include any history. A rule sees barriers and extremes at the
    observed nodes only. It always stops at the horizon.
    """

    def __init__(self, job: Job, exercise: Exercise, clock: Clock) -> None:
        self._job, self._exercise, self._clock = job, exercise, clock

    def stop_times(self, paths: Paths) -> Floats:
        """The time at which each path stops, shaped (n_paths,)."""
        paths = checks.instance("paths", paths, Paths, "the result of simulate")
        job, problem = self._job, self._job.problem
        times = snap(checks.years("paths.times", paths.times), self._nodes(), problem.horizon)
        if (
            times.ndim != 2
            or not times.size
            or (times[:, 0] != 0).any()
            or (times[:, -1] != problem.horizon).any()
            or (np.diff(times) < 0).any()
        ):
            raise ValueError(
                f"paths must run from time 0 to the rule's horizon, {problem.horizon:g}. "
                "Simulate on the result's .clock."
            )
        dates = self._exercise.dates
        require_observed(
            "paths", times, np.union1d(problem.fixings, () if dates is None else dates)
        )
        by_value = self._observable()
        if not by_value and (
            problem.start > 0 or isinstance(paths.clock, Grid) != job.program.on_grid
        ):
            raise ValueError(
                f"paths for {type(problem.model).__name__} are followed through their Brownian "
                "motion, so they must come from the result's .clock, with no history."
            )
        name, width = ("values", len(job.levels)) if by_value else ("brownian", job.program.factors)
        seen = np.atleast_3d(checks.array(f"paths.{name}", getattr(paths, name)))
        if seen.shape != (*times.shape, width):
            raise ValueError(
                f"paths.{name} must have shape {(*times.shape, width)} for this rule's model, "
                f"but has shape {seen.shape}."
            )
        if by_value and job.dynamics.signals[0].unit and (seen <= 0).any():
            raise ValueError("paths.values must be positive prices for this rule's model.")

        result, threads = np.empty(len(times)), count_threads(None)
        size = BLOCK * max(1, 2**11 // times.shape[1])
        for start in range(0, len(times), size):
            part = slice(start, start + size)
            walk = self._follow(times[part], seen[part]) if by_value else None
            walk = walk or job.replay(times[part], brownian=seen[part])
            tape = self._replay(walk, times[part].shape, threads)
            result[part] = tape.times[np.arange(len(tape.data)), self._first_stops(tape, threads)]
        return result

    def should_stop(self, times: ArrayLike, values: ArrayLike) -> bool:
        """Whether to stop now, at the last point of one observed path that has not yet stopped."""
        problem = self._job.problem
        if not self._observable():
            raise ValueError(
                f"The values of {type(problem.model).__name__} on this clock do not reveal its "
                "state. Use stop_times on simulated paths, or for fBm fit the rule on a Grid."
            )
        now, seen = check_path(
            "The path's", times, values, problem.model, self._nodes(), problem.horizon
        )
        require_observed("The path", now[None], problem.fixings)
        walk = self._follow(now[None], seen[None])
        if now[-1] == problem.horizon or not self._exercise.allows(now[-1]):
            return bool(now[-1] == problem.horizon)
        threads = count_threads(None)
        tape = self._replay(walk, (1, len(now)), threads)
        asked = np.zeros(tape.times.shape, bool)
        asked[0, tape.lengths[0] - 1] = True
        return bool(self._decide(tape, asked, threads).any())

    def _nodes(self) -> Floats:
        return np.append(0, self._job.program.dates)

    def _observable(self) -> bool:
        model = self._job.problem.model
        return model._observable or (
            isinstance(model, FractionalBrownian) and self._job.program.on_grid
        )

    def _follow(self, times: Floats, values: Floats) -> Walk:
        job, model = self._job, self._job.problem.model
        if not isinstance(model, FractionalBrownian):
            return job.replay(times, values=values)
        nodes = self._nodes()[: times.shape[1]]
        if len(nodes) != times.shape[1] or (times != nodes).any() or values[:, 0].any():
            raise ValueError(
                "A path of FractionalBrownian must start from 0, and its times must be the dates "
                f"of the rule's clock, {self._clock}."
            )
        innovations = model._innovations(job.program.dates, values[:, :, 0])
        return job.replay(times, brownian=innovations[:, :, None])

    def _replay(self, walk: Walk, shape: tuple[int, ...], threads: int) -> Tape:
        return self._tape(walk, 0, 0, shape[0], threads, past={}, capacity=shape[1])

    def _tape(self, walk: Walk, *where: int, **options: Any) -> Tape:
        return self._job.tape(walk, *where, rows=self._job.levels, padded=True, **options)

    def _first_stops(self, tape: Tape, threads: int) -> Counts:
        ended = tape.times == self._job.problem.horizon
        asked = self._exercise.allows(tape.times) & ~ended
        return np.asarray((self._decide(tape, asked, threads) | ended).argmax(axis=1))

    def _decide(self, tape: Tape, asked: Flags, threads: int) -> Flags:
        """Where to stop, among the nodes asked about. Only each path's first stop need be right."""
        return np.zeros_like(asked)

    def __repr__(self) -> str:
        return f"Rule({self._job.problem.payoff!r}, clock={self._clock!r})"


@dataclass(frozen=True, eq=False, repr=False)
class Stopping(Result):
    """Bounds on the value of stopping optimally, the hedge, and the `rule` that earns `lower`.

    `upper` bounds stopping at the nodes of `clock`, not between them.
    """

    lower: Estimate
    upper: Estimate
    _ratio: Estimate | str = field(repr=False)  # or why there is none
    rule: Rule = field(repr=False, compare=False)
    clock: Clock

    @property
    def ratio(self) -> Estimate:
        """Units of the asset that hedge the contract now."""
        if isinstance(self._ratio, str):
            raise ValueError(self._ratio)
        return self._ratio

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """From the foot of the lower bound's interval to the top of the upper bound's."""
        return self.lower.interval(confidence)[0], self.upper.interval(confidence)[1]


class LatticeRule(Rule):
    def __init__(self, lattice: Lattice, exercise: Exercise) -> None:
        super().__init__(lattice.job, exercise, lattice.job.clock)
        self._lattice = lattice

    def _decide(self, tape: Tape, asked: Flags, threads: int) -> Flags:
        gains = self._lattice.interpolate(tape.times, tape.of(self._job.levels[0]))
        return asked & (gains <= 0) & (tape.rewards > self._lattice.floor)


class RegressionRule(Rule):
    def __init__(self, fit: Fit, exercise: Exercise, clock: Clock) -> None:
        super().__init__(fit.job, exercise, clock)
        self._fit = fit

    def _tape(self, walk: Walk, *where: int, **options: Any) -> Tape:
        return self._fit.job.regression_tape(walk, *where, padded=True, **options)

    def _decide(self, tape: Tape, asked: Flags, threads: int) -> Flags:
        envelope = self._fit.envelope
        stops = envelope.inspect(tape.data, tape.lengths, 0, threads)[0]
        # After a jump, a path can be where no training path had yet got to. Ask the first later
        # slab that knows the place, rather than extrapolate.
        edges, allowed, low, high = envelope.span(2)
        slabs, leading = (np.searchsorted(edges, tape.times, side="right") - 1), tape.data[:, :, 2]
        strays = asked & (slabs > 0) & ((leading < low[slabs]) | (leading > high[slabs]))
        if strays.any():
            nodes, later = tape.data[strays], np.arange(len(edges)) >= slabs[strays][:, None]
            misses = np.maximum(low - nodes[:, 2:3], nodes[:, 2:3] - high).clip(0)
            nodes[:, 0] = edges[np.where(later & (allowed > 0), misses, np.inf).argmin(axis=1)]
            once = np.ones(len(nodes), np.intp)
            stops[strays] = envelope.inspect(nodes[:, None], once, 0, threads)[0][:, 0]
        return asked & stops


class NestedRule(RegressionRule):
    """The paper's A1, made a true stopping rule: stop if the reward beats the mean over inner paths
    that go on from here under the fitted rule.

    The inner randomness is keyed by the node's time, so a decision depends on the past alone.
    """

    def __init__(self, fit: Fit, exercise: Exercise, clock: Clock, inner: int, key: int) -> None:
        super().__init__(fit, exercise, clock)
        self._inner, self._key = inner, key

    def _tape(self, walk: Walk, *where: int, **options: Any) -> Tape:
        return super()._tape(walk, *where, rows=self._job.kept, **options)

    def _decide(self, tape: Tape, asked: Flags, threads: int) -> Flags:
        stops, fit = np.zeros_like(asked), self._fit
        asked = asked & (tape.rewards > fit.envelope.floor)
        refuse_costly(
            asked.sum(axis=1).mean() * inner_cost(fit.cost / 2, self._inner) / 2 + 1, len(asked)
        )
        for path, nodes in enumerate(asked):
            for node in np.flatnonzero(nodes).tolist():
                origin = fit.job.origin_at(tape, path, node)
                key = subkey(self._key, int(np.float64(origin.state[0]).view(np.uint64)))
                values, _ = fit.samples(key, 0, self._inner, threads, origin)
                if tape.rewards[path, node] >= values[:, 2].mean():
                    stops[path, node] = True
                    break
        return stops


@dataclass(frozen=True)
class NestedTask:
    """Values a `NestedRule` on fresh outer paths, with the fitted martingale as a control."""

    rule: NestedRule
    cost: float
    grain = 1

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> Moments:
        fit, samples = self.rule._fit, []
        job = fit.job
        for batch in job.batches(first_block, n_paths, len(job.fields()) + len(job.kept), 1):
            tape = self.rule._tape(job.walk(), key, *batch, threads)
            stops = self.rule._first_stops(tape, threads)
            n = len(job.channels)
            loadings = fit.envelope.inspect(tape.data, tape.lengths, n, threads)[1]
            moves = (loadings[:, :-1] * tape.stack(job.channels)[:, 1:]).sum(axis=2)
            moves[np.arange(moves.shape[1]) >= stops[:, None]] = 0
            samples.append(tape.rewards[np.arange(len(stops)), stops] - moves.sum(axis=1))
        return Moments.of(np.concatenate(samples)[:, None])
