"""Inner simulation from the nodes of outer paths: the paper's own recipes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.checks import Floats
from .._base.clocks import snap
from .._base.moments import Moments
from .._base.streams import subkey
from .._core.lanes import BLOCK
from .._run.jobs import Job, Origin
from .._run.planning import Level
from .._run.sampling import SECOND, refuse_hopeless, whole_blocks
from .direct.legs import Leg, Legs, add_payoff, level_legs

_CALL_COST = 2e5  # of starting one inner simulation from Python


def inner_cost(path_cost: float, inner: int) -> float:
    return _CALL_COST + whole_blocks(inner) * path_cost


def refuse_costly(cost: float, n_paths: int | None) -> int:
    """The default number of outer paths, unless the job would take over half an hour."""
    default = whole_blocks(2 * SECOND / cost, most=2**16)
    refuse_hopeless(
        cost * (n_paths or default),
        f"Nested simulation on {n_paths or default} outer paths",
        "Lower inner, n_paths or the level, or use the default estimator.",
        limit=1800 * SECOND,
    )
    return default


def inner_derivatives(job: Job, origin: Origin, inner: int, key: int, threads: int) -> Floats:
    """The discounted derivative along each asset's factor at a node, by the coupled first step."""
    assets, legs = len(job.levels), []
    for leg, share, slopes in level_legs(job, Level(job.clock), assets, origin.state[0]):
        add_payoff(leg, 0, share, slopes)
        legs.append(leg)
    return Legs(legs, 1 + assets, origin)(key, 0, inner, threads).mean[1:]


@dataclass(frozen=True)
class WindowTask:
    """The paper's S2. Columns: the price, and the derivative along each asset's factor.

    Each node's difference quotient counts until the next node or the window's end. A path with no
    node in the window takes its first. The nodes of one outer path share their inner randomness.
    """

    job: Job
    inner: int
    window: float
    grain = 1

    @property
    def cost(self) -> float:
        nodes = 2 + self.job.nodes * self.window / self.job.problem.time_left
        share = len(self.job.problem.marks) / self.job.nodes if self.leap else 1
        return nodes * inner_cost(self.job.cost * min(share, 1), self.inner)

    @property
    def leap(self) -> bool:
        """Whether inner paths can skip the exits without changing their mean."""
        problem = self.job.problem
        return problem.model._markov and problem.exact_at_nodes and problem.traits.bridges <= 1

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> Moments:
        job, samples = self.job, []
        assets, end = len(job.levels), job.problem.start + self.window
        end = float(snap(end, job.program.dates, job.problem.horizon))
        legs = [Leg(job, {"leap": self.leap}, [(0, job.reward.row, -1, 1.0)])]
        for block, count in job.batches(first_block, n_paths, len(job.kept), 1):
            tape = job.tape(job.walk(), key, block, count, threads, rows=job.kept, padded=True)
            brownian = tape.stack(job.program.brownian[:assets])
            for path, times in enumerate(tape.times):
                last = max(1, int(np.searchsorted(times, min(end, times[-1]))) - 1)
                inner_key = subkey(key, block * BLOCK + path)
                origins = (job.origin_at(tape, path, node) for node in range(last + 1))
                values = [
                    Legs(legs, 1, o)(inner_key, 0, self.inner, threads).mean[0] for o in origins
                ]
                steps = np.array([job.step_after(time) for time in times[:last]])
                quotients = (np.diff(values) / steps)[:, None] * np.diff(
                    brownian[path, : last + 1], axis=0
                )
                spans = np.diff(times[1 : last + 1], append=end) if last > 1 else np.ones(1)
                samples.append([values[0], *np.average(quotients, axis=0, weights=spans)])
        return Moments.of(np.array(samples))
