"""Andersen and Broadie's (2004) nested upper bound, as the duality *gap* above the rule's value.

Let Z be the reward, and C the continuation value under the rule. On an outer path, the rule's own
martingale M makes max(Z - M) exceed the rule's value by

    the largest, over the dates k, of (Z_k - C_k if the rule goes on at k, and else 0)
    less the sum of Z_j - C_j over the earlier dates j at which the rule stops.

Inner paths estimate each C, with the fitted martingale as their control. The gap is convex in the
C, so any estimates that are unbiased given the outer path can only raise its mean. That leaves
their number free to depend on the outer path: a date that the fit finds hopeless gets just a few.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.checks import Counts, Flags, Floats
from ..._base.exercise import Exercise
from ..._base.layouts import Layout
from ..._base.streams import Purpose, subkey
from ..._base.tallies import Tally
from ..._core.lanes import BLOCK
from ..._graph.nodes import TIME
from ..._run import costs
from ..._run.compiled import DOUBLE
from ..._run.recordings import Origin, Recording
from ..._run.sampling import whole_blocks
from .compiled import record_fields
from .fit import RegressionFit

# Even a hopeless date gets this many inner paths. With none the bound would not hold, and with
# fewer their outliers would show.
_FEWEST_INNER = 4
# A date gets half of the most inner paths, n, if its margin is this times n^-¼ standard deviations
# of one path's value. Dates far off then stay four standard errors from mattering if n is 64, and
# eight if it is 1,024.
_REACH = 1.4
_BATCH_BYTES = 2**24  # inner paths are drawn about this many bytes at a time
_FEWEST_BLOCKS = 4  # in such a batch, to keep threads busy
_MOST_BYTES = 1e9  # the limit for a block of outer paths, which keeps all its states at every node


def exercise_dates(fit: RegressionFit, exercise: Exercise) -> Floats | None:
    """Return the times before the horizon at which paths may stop.

    Return None if there are none, or if inner paths cannot start from them.
    """
    compiled = fit.compiled
    if not compiled.program.on_grid and (exercise.dates is None or compiled.seen):
        return None
    if DOUBLE * BLOCK * compiled.capacity() * len(compiled.origin.state) > _MOST_BYTES:
        return None
    times = np.union1d(compiled.problem.start, compiled.program.dates)
    times = times[exercise.allows(times) & (times < compiled.problem.horizon)]
    return times if len(times) else None


@dataclass(frozen=True)
class Outer:
    """A batch of outer paths. Each array has a row for each path, and a column for each date.

    Attributes:
        nodes: each date's place in the path.
        stops: whether the rule stops there, if it has not before.
        margins: how far the fit puts the date from mattering to the gap. Where the reward is the
            least that there can be, or the contract has ended, that is infinite: stopping cannot
            beat waiting.
    """

    paths: Recording
    nodes: Counts
    rewards: Floats
    stops: Flags
    margins: Floats

    @classmethod
    def drawn(
        cls, fit: RegressionFit, dates: Floats, key: int, block: int, n_paths: int, threads: int
    ) -> Outer:
        compiled, batch = fit.compiled, (key, block, n_paths, threads)
        options: Any = {"outputs": [compiled.requested.offered], "states": True, "padded": True}
        paths = record_fields(compiled, compiled.draw(), *batch, **options)
        nodes = np.column_stack([(paths.times < date).sum(axis=1) for date in dates])
        at_dates = np.take_along_axis(paths.data, nodes[:, :, None], axis=1)
        gains = fit.envelope.gains(at_dates, np.full(n_paths, len(dates), np.intp), threads)
        rewards = np.take_along_axis(paths.rewards, nodes, axis=1)
        offered = np.take_along_axis(paths.of(compiled.requested.offered), nodes, axis=1) > 0
        stops = offered & (gains <= 0) & (rewards > fit.envelope.floor)
        margins = np.abs(gains) + _before(np.where(stops, -gains, 0))
        if compiled.model.positive:  # far up a price's tail, the noise grows with the reward
            margins /= np.maximum(1, np.abs(rewards) / max(*compiled.model.spots, abs(fit.centre)))
        matters = offered & (rewards > fit.least)
        return cls(paths, nodes, rewards, stops, np.where(matters, margins, np.inf))

    def origins(self, paths: Counts, date: int) -> Origin:
        """Return the starting states of inner paths, one from each of these paths at this date."""
        recording, nodes = self.paths, self.nodes[paths, date]
        past = {}
        if len(recording.past) > 1:  # then the clock is a grid, and all paths are at one node
            for output, earlier in recording.past.items():
                so_far = recording.of(output)[paths, : nodes[0]]
                before = np.broadcast_to(earlier, (len(so_far), len(earlier)))
                past[output] = np.hstack([before, so_far])
            past[TIME] = past[TIME][0]
        return Origin(recording.states[paths, nodes].T, past)


def _before(terms: Floats) -> Floats:
    """Return, at each date, the sum of the terms at earlier dates."""
    return np.cumsum(terms, axis=-1) - terms


def count_inner(margins: Floats, noise: float, most: int) -> Counts:
    """Return how many inner paths each date gets: an even number, so that they can be halved.

    `noise` is the standard deviation of one path's value.
    """
    reach = _REACH * noise * most**-0.25
    with np.errstate(over="ignore"):
        wanted = np.maximum(most / (1 + (margins / reach) ** 2), _FEWEST_INNER)
    return np.where(margins < np.inf, 2 * np.ceil(wanted / 2), 0).astype(np.intp)


def outer_cost(fit: RegressionFit, dates: Floats, counts: Floats) -> float:
    """Return one outer path's cost, given the mean number of its inner paths at each date."""
    problem, state_cost = fit.compiled.problem, costs.PROBED_ROW * len(fit.compiled.origin.state)
    per_inner = fit.path_cost * (problem.horizon - dates) / problem.time_left + state_cost
    walk = fit.path_cost + state_cost * fit.compiled.steps
    return walk + len(dates) * costs.CALL / BLOCK + float((counts * per_inner).sum())


@dataclass(frozen=True)
class Gap:
    """The sampling task for the duality gap.

    Its figure "inner_bias" is how much larger the gap is with half of the inner paths. That is
    about the bias that their noise adds to it.
    """

    fit: RegressionFit
    dates: Floats
    noise: float
    inner: int
    cost: float
    grain = 1
    layout = Layout(gap=1, inner_bias=1)

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> Tally:
        samples = []
        for start in range(0, n_paths, BLOCK):
            block, size = first_block + start // BLOCK, min(BLOCK, n_paths - start)
            outer = Outer.drawn(self.fit, self.dates, key, block, size, threads)
            inner_key = subkey(key, Purpose.INNER_PATHS, block)
            halves = self._continuation_values(outer, inner_key, threads)
            gaps = _gaps(outer, halves.mean(axis=0))
            biases = _gaps(outer, halves).mean(axis=0) - gaps
            samples.append(self.layout.stack(gap=gaps, inner_bias=biases))
        return Tally.crossed(np.vstack(samples))

    def _continuation_values(self, outer: Outer, key: int, threads: int) -> Floats:
        """Return two independent estimates of C, shaped (2, outer paths, dates)."""
        fit, compiled = self.fit, self.fit.compiled
        counts = count_inner(outer.margins, self.noise, self.inner)
        n_paths, sums = len(counts), np.zeros((2, *counts.shape))
        fields = len(compiled.origin.state) + compiled.capacity() * len(compiled.requested.fields)
        size = whole_blocks(_BATCH_BYTES / DOUBLE / fields, _FEWEST_BLOCKS * BLOCK)
        for date in range(len(self.dates)):
            parents = np.repeat(np.arange(n_paths), counts[:, date])
            values = np.empty(len(parents))
            for start in range(0, len(parents), size):
                batch = parents[start : start + size]
                run = compiled.draw(outer.origins(batch, date))
                batch_key = subkey(key, Purpose.INNER_PATHS, date, start)
                paths = record_fields(compiled, run, batch_key, 0, len(batch), threads)
                outcomes = fit.envelope.value(paths.data, paths.lengths, fit.least, threads)
                values[start : start + size] = outcomes.going_on
                del paths  # so that the next batch takes over its memory
            for half in range(2):
                sums[half, :, date] = np.bincount(parents[half::2], values[half::2], n_paths)
        return np.asarray(2 * sums / counts.clip(1))


def _gaps(outer: Outer, continuation: Floats) -> Floats:
    """Return each outer path's gap, given C. At the horizon the rule always stops."""
    excess = outer.rewards - continuation
    taken = np.where(outer.stops, excess, 0)
    terms = np.where(outer.margins < np.inf, excess - taken - _before(taken), -np.inf)
    return np.asarray(np.maximum(terms.max(axis=-1), -taken.sum(axis=-1)))
