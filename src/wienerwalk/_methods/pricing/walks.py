"""Common random numbers: several walks on the same noise, summed into one sample for each path.

A column of the sample is a weighted sum of the walks' outputs at the horizon. A finite difference,
an antithetic pair and a multilevel correction all have that form. Their shared noise cancels path
by path, and the column's own variance gives the standard error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Floats, Marks
from ..._base.layouts import Layout
from ..._base.machine import require_memory
from ..._base.tallies import Tally
from ..._core import samples
from ..._core.lanes import BLOCK, ROW_BYTES
from ..._core.noise import Noise
from ..._core.sobol import SOBOL_REPLICATES
from ..._graph.nodes import LIKELIHOOD, Node
from ..._graph.passes.executable import Executable
from ..._graph.passes.lower import indices
from ..._run import costs
from ..._run.compiled import CompiledProblem, Moves, Run
from ..._run.recordings import Origin
from ..._run.sampling import BUSY
from .points import Points
from .requests import CompiledSampling

_SUMS_BYTES = 1_120  # for each column on each thread: four blocks' sums, of 35 doubles each


class ColumnTerm(NamedTuple):
    """One term of a column: a weight times the product of one or two outputs at the horizon.

    The outputs are given by index, since a worker compiles the problem into nodes of its own.
    """

    column: int
    weight: float
    outputs: list[int]


@dataclass(frozen=True)
class CoupledWalk:
    """One walk to the horizon, and the terms that it adds to the sample.

    Attributes:
        options: keywords for `CompiledProblem.draw`.
        moves: changes to the assets' spots, which are made before it starts.
    """

    compiled: CompiledProblem
    options: dict[str, Any] = field(default_factory=dict)
    moves: Moves = ()
    terms: list[ColumnTerm] = field(default_factory=list)

    @property
    def cost(self) -> float:
        return self.compiled.cost + costs.TERM_OF_SAMPLE * len(self.terms)

    @property
    def recorded(self) -> bool:
        """Whether its paths must be recorded, because Python has to finish the payoff."""
        return bool(self.compiled.outputs.hosted)

    @property
    def folded(self) -> list[int]:
        """The columns that it fills with sums by replicate."""
        return []

    def add(self, column: int, weight: float, *outputs: Node) -> None:
        places = [self.compiled.outputs.places[node] for node in outputs]
        self.terms.append(ColumnTerm(column, weight, places))

    def rows(self, executable: Executable) -> list[tuple[int, int, int]]:
        """Return its terms as the engine takes them: a column, a row, and a second row or -1."""
        nodes, rows = self.compiled.outputs.nodes, executable.rows
        return [
            (column, rows[nodes[x]], rows[nodes[y[0]]] if y else -1)
            for column, _, (x, *y) in self.terms
        ]

    def _draw(self, origin: Origin | None, noise: Noise | None) -> Run:
        if self.moves and "nudge" in self.options:
            origin = self.compiled.moved_origin(self.moves)
        elif self.moves:
            origin = self.compiled.shown_origin(self.moves)
        return self.compiled.draw(origin, noise=noise, **self.options)

    def engine(self, origin: Origin | None, noise: Noise | None) -> samples.CoupledWalk:
        run, weights = self._draw(origin, noise), np.array([term.weight for term in self.terms])
        return samples.CoupledWalk(run.walk, None, indices(self.rows(run.executable)), weights)

    def finals(self, origin: Origin | None, noise: Noise | None, *batch: int) -> dict[Node, Floats]:
        """Record paths, and return the outputs at the horizon.

        `batch` is the key, the first block, the number of paths and the number of threads.
        """
        run = self._draw(origin, noise)
        return self.compiled.record(run, *batch, finals=self.compiled.outputs.nodes).finals


@dataclass(frozen=True, eq=False)
class CoupledWalks:
    """A sampling task that runs several walks on the same noise.

    Attributes:
        origin: where the paths start, if not at the valuation time.
        points: Sobol points for the steps between `times`, or None for independent paths.
        centres: one for each column, if the points have an importance shift. The likelihood ratio
            then multiplies only the column's distance from its centre.
        controls: how many of the last columns are control variates.
        sums: the arguments of `Tally.with_sums`, for columns that take in sums of others.
    """

    walks: list[CoupledWalk]
    layout: Layout
    origin: Origin | None = None
    points: Points | None = None
    times: Floats = field(default_factory=lambda: np.empty(0))
    centres: Floats = field(default_factory=lambda: np.empty(0))
    controls: int = 0
    sums: Sequence[tuple[slice, slice, Floats]] = ()
    grain = BUSY

    @cached_property
    def cost(self) -> float:
        columns = self.layout.width - int(self._folded.sum()) * (1 - SOBOL_REPLICATES / BLOCK)
        tally_cost = columns * (costs.COLUMN + costs.PRODUCT * self.controls)
        points_cost = self.points.cost if self.points else 0
        return tally_cost + points_cost + sum(walk.cost for walk in self.walks)

    @cached_property
    def _recorded(self) -> bool:
        return any(walk.recorded for walk in self.walks)

    @cached_property
    def _folded(self) -> Marks:
        flags = np.zeros(self.layout.width, np.uint8)
        flags[[column for walk in self.walks for column in walk.folded]] = 1
        return flags

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> Tally:
        noise = self.points.noise(self.times) if self.points else None
        if self._recorded:
            values = self.each_path(noise, key, first_block, n_paths, threads)
            return Tally.of(values, SOBOL_REPLICATES, self.controls)
        sample, threads = self._sample(noise, threads)
        tally = Tally(n_paths, *sample.sums(key, first_block, n_paths, threads))
        for terms in self.sums:
            tally = tally.with_sums(*terms)
        return tally

    def _sample(self, noise: Noise | None, threads: int) -> tuple[samples.Sample, int]:
        walks = [walk.engine(self.origin, noise) for walk in self.walks]
        threads = min(walk.compiled.threads(threads) for walk in self.walks)
        width = self.layout.width
        rows = width + max(walk.n_rows for walk in walks)
        what = f"A block of paths with {width:,} figures on each thread"
        fix = "Lower n_threads, or ask for fewer payoffs, steps or values of a table at a time."
        require_memory((ROW_BYTES * rows + _SUMS_BYTES * width) * threads, what, fix)
        return samples.Sample(walks, width, self.controls, self.centres, self._folded), threads

    def each_path(
        self, noise: Noise | None, key: int, first_block: int, n_paths: int, threads: int
    ) -> Floats:
        """Return the samples, shaped (n_paths, columns)."""
        if self._recorded:
            first = self.walks[0].compiled
            batches = first.batches(first_block, n_paths, len(first.rewards) - 1, threads)
            return np.vstack([self._record(noise, key, *batch, threads) for batch in batches])
        assert not first_block
        sample, threads = self._sample(noise, threads)
        return sample.each_path(key, n_paths, threads).T

    def _record(self, noise: Noise | None, *batch: int) -> Floats:
        """Return one batch's samples from recorded paths. See `CoupledWalk.finals` for `batch`."""
        values = np.zeros((self.layout.width, batch[2]))
        for walk in self.walks:
            finals, nodes = walk.finals(self.origin, noise, *batch), walk.compiled.outputs.nodes
            for column, weight, outputs in walk.terms:
                values[column] += weight * math.prod(finals[nodes[k]] for k in outputs)
        if not self.centres.size:
            return values.T
        return np.asarray(self.centres + finals[LIKELIHOOD][:, None] * (values.T - self.centres))


@dataclass(frozen=True)
class Branch:
    """One of the walks that make up a hedge, with its weights in the price and the derivatives.

    Attributes:
        share: its weight in the price.
        slopes: its weight in the derivative along each factor.
        reflected: whether those weights apply to the payoff times that factor's first increment,
            and not to the payoff alone.
        centres: a value for each payoff, which is subtracted from it in the derivatives.
    """

    walk: CoupledWalk
    share: float
    slopes: dict[int, float]
    reflected: bool = False
    centres: Floats | None = None

    def add(self, layout: Layout, weight: float = 1.0, matrix: Floats | None = None) -> None:
        """Add its terms to the "price", the "derivatives" and, given a `matrix`, the "ratios"."""
        walk, compiled, count = self.walk, self.walk.compiled, self.walk.compiled.model.assets
        for entry, reward in enumerate(compiled.rewards):
            walk.add(layout.column("price", entry), weight * self.share, reward)
            for k, slope in self.slopes.items():
                first = [compiled.program.first_increments[k]] if self.reflected else []
                gains = {layout.column("derivatives", entry * count + k): 1.0}
                for j in () if matrix is None else np.flatnonzero(matrix[:, k]).tolist():
                    gains[layout.column("ratios", entry * count + j)] = matrix[j, k]  # type: ignore[index]
                for column, gain in gains.items():
                    walk.add(column, weight * slope * gain, reward, *first)
                    if self.centres is not None:
                        walk.add(column, -weight * slope * gain * self.centres[entry], *first)


def branches(
    compiled: CompiledProblem, factors: int, time: float, /, nudge: float = 0.0, **options: Any
) -> list[Branch]:
    """Return the walks for the price and its derivatives along the first `factors`, from `time`.

    The derivative along factor i is E[ΔV ΔBᵢ] / E[ΔT] over the first step. Each path is paired with
    its reflection in that step, and the two share all later randomness. With a `nudge`, the first
    step is instead a move of just that size, up and down, which takes no time.
    """
    if nudge:
        model, withheld, share = compiled.model, compiled.dynamics.withheld, 1 / (2 * factors)
        # A row for each asset's factor: a unit move of it, in the program's own factors.
        axes = np.array([withheld.axis]) if withheld else np.eye(model.assets, model.factors)
        return [
            Branch(CoupledWalk(compiled, options | {"nudge": move * axis}), share, {i: 0.5 / move})
            for i, axis in enumerate(axes)
            for move in (nudge, -nudge)
        ]
    slope = 1 / (2 * compiled.step_after(time))
    variants = [({"factor": i, "reflected": True}, {i: slope}) for i in range(factors)]
    variants.insert(0, ({}, dict.fromkeys(range(factors), slope)))  # one plain walk serves them all
    return [
        Branch(CoupledWalk(compiled, options | extra), 1 / len(variants), slopes, reflected=True)
        for extra, slopes in variants
    ]


def lone_branch(
    compiled: CompiledSampling, factors: int, centres: Floats, /, **options: Any
) -> Branch:
    """Return one walk that gives the same derivatives as `branches`, with no reflection.

    It is for a sample whose importance shift takes the paths far from their reflections.
    """
    slopes = dict.fromkeys(range(factors), 1 / compiled.step_after(compiled.problem.start))
    return Branch(CoupledWalk(compiled, options), 1.0, slopes, True, centres)


def coupling(compiled: CompiledSampling, times: Floats) -> dict[str, Any]:
    """Return the options that build its steps from the noise of the steps between these times."""
    options: dict[str, Any] = {"factors": compiled.requested.drawn}
    if len(times) > len(compiled.times):
        parts = times.searchsorted(np.append(0, compiled.program.dates))
        lengths = np.diff(compiled.times)[compiled.times.searchsorted(times[1:]) - 1]
        options |= {"parts": indices(parts), "roots": np.sqrt(np.diff(times) / lengths)}
    return options


def rewards_at(
    compiled: CompiledSampling,
    rewards: list[Node],
    points: Points,
    axes: Floats,
    period: int,
    key: int,
    threads: int,
) -> Floats:
    """Return a row for each reward, on the paths with these values along the points' axes.

    See `Points.given` for `period`.
    """
    options = coupling(compiled, compiled.times)
    if compiled.requested.request.hedge and not compiled.outputs.hosted:
        options["nudge"] = np.zeros(compiled.model.factors)
    walk = CoupledWalk(compiled, options)
    for column, reward in enumerate(rewards):
        walk.add(column, 1.0, reward)
    task = CoupledWalks([walk], Layout(price=len(rewards)))
    noise = points.given(compiled.times, axes, period)
    return task.each_path(noise, key, 0, axes.shape[1], threads).T
