"""Sets up and runs the backward induction on training paths."""

from __future__ import annotations

import numpy as np

from ..._base import checks
from ..._base.checks import Counts, Flags, Floats
from ..._base.exercise import Exercise
from ..._base.machine import require_memory
from ..._core.induction import Induction
from ..._core.lanes import BLOCK
from ..._core.snell import Envelope
from ..._graph.program import FLAG
from ..._run import costs
from ..._run.progress import Progress
from ..._run.sampling import refuse_hopeless, whole_blocks
from .compiled import FIRST_FEATURE, CompiledRegression
from .features import GUESS

# The default training sample: this many nodes, up to a number of paths, and at least so many paths
# for a state of one dimension and of more. It never takes more memory than the last.
_DEFAULT_NODES, _MOST_ON_SHORT_PATHS, _FEWEST_SIMPLE, _FEWEST = 2**20, 2**15, 2**12, 2**15
_DEFAULT_BYTES = 5e8
_MOST_BYTES = 2e9  # that it grows to for a `width`, which keeps the whole call under 4 GB
_FIELD_BYTES, _PATH_BYTES = 4, 64  # stored for each field of a node, and for each path
_PASSES = 4  # training costs about this many times as much as sampling
_ROWS_PER_TERM = 12  # in a cell: fewer overfit, and more leave the cells too coarse
_CROWDED = 3  # times as many for a crowd, whose features are nearly collinear
# More cells than this gain nothing for quadratics, and slow the look-up. A small sample of one
# dimension takes half. All slabs' coefficients together stay within the last number.
_MOST_CELLS, _MOST_COEFFICIENTS = 64, 1e7
_LONG_GRID = 160  # steps, beyond which neighbouring dates are pooled in one slab
# A slab spans this share of the time from it to the horizon, up to this share of all the time.
_BUCKET_GROWTH, _WIDEST_BUCKET = 0.15, 1 / 40
_SLIVER = 0.7  # of a step: a narrower slab beside a date would hold too few rows
# Each step back moves a path's realised value this far towards the fitted one. That sheds the
# noise of distant steps, which would otherwise blur every earlier loading.
_TRUST = 0.15


def _time_buckets(
    compiled: CompiledRegression, exercise: Exercise | None, wide: bool
) -> tuple[Floats, Flags, bool]:
    """Where slabs start, whether each allows stopping, and whether any pools different times.

    Slabs narrow towards the horizon, where the value changes fastest. The start and each exercise
    date get one to themselves. Unless they may be `wide`, they all span one step.
    """
    problem, dates = compiled.problem, compiled.program.dates
    start, left, step = problem.start, problem.time_left, 1 / compiled.steps
    fractional = compiled.model.hurst is not None  # whose kink needs single dates
    pooled = not compiled.program.on_grid or (
        wide and compiled.steps > _LONG_GRID and not fractional
    )
    if pooled:
        shares = [step]
        while shares[-1] < 1:
            shares.append(
                shares[-1] + max(step, wide * min(_BUCKET_GROWTH * shares[-1], _WIDEST_BUCKET))
            )
        edges = problem.horizon - left * np.array(shares[:-1])
        after = np.searchsorted(problem.marks, edges).clip(1)
        clear = np.minimum(problem.marks[after] - edges, edges - problem.marks[after - 1])
        edges = edges[clear > _SLIVER * left / compiled.steps]
        if compiled.program.on_grid:
            edges = dates[np.searchsorted(dates, edges)]
    else:
        edges = dates
    points = np.append(start, () if exercise is None or exercise.dates is None else exercise.dates)
    after = np.nextafter(points if pooled else points[1:], np.inf)
    edges = np.unique(np.concatenate([edges, problem.marks, points, after]))
    edges = edges[(edges >= start) & (edges < problem.horizon)]
    allowed = np.zeros(len(edges), bool) if exercise is None else exercise.allows(edges)
    return edges, allowed, pooled


def _guides(compiled: CompiledRegression, edges: Floats) -> Counts:
    """For each slab, the next whose steps are not much shorter than its own, or else itself.

    Loadings fitted to very short steps would be wild on longer ones.
    """
    dates, step = compiled.program.dates, compiled.problem.time_left / compiled.steps
    room = np.minimum(step, dates[np.searchsorted(dates, edges, side="right")] - edges)
    guides = np.arange(len(edges), dtype=np.intp)
    for k in range(len(edges)):
        guides[k] = next((j for j in range(k + 1, len(edges)) if room[j] > room[k] / 2), k)
    return guides


class Trainer:
    """With no `exercise`, the contract runs to the horizon."""

    def __init__(
        self, compiled: CompiledRegression, exercise: Exercise | None, n_paths: int | None
    ) -> None:
        self.compiled, self.exercise = compiled, exercise
        # Between its nodes in one slab, a path follows another slab's fit. With few paths, or a
        # volatile variance, the errors of that would compound from slab to slab.
        wide = compiled.model.factors == 1 and (n_paths is None or n_paths >= BLOCK)
        self.edges, self.allowed, self.pooled = _time_buckets(compiled, exercise, wide)
        self.monomials, self.sizes = compiled.basis(self.pooled)
        self.n_terms = len(self.monomials) + sum(self.sizes)
        self.node_cost = compiled.cost / compiled.steps + costs.CELL + costs.TERM * self.n_terms
        self.simple = sum(0 < priority < FLAG for priority in compiled.priorities) <= 1
        fields = FIRST_FEATURE + len(compiled.fields()) + 1  # and the path's place
        self._path_bytes = _FIELD_BYTES * fields * compiled.steps + _PATH_BYTES
        self._noise = 2 if compiled.dynamics.others else 1  # a rough variance leaves heavy tails
        self.most_paths = whole_blocks(_MOST_BYTES / self._path_bytes)

    def default_paths(self, effort: int) -> int:
        """`effort` multiplies the sample for a state of one dimension, which is cheap."""
        fewest = min(_DEFAULT_NODES / self.compiled.steps, _MOST_ON_SHORT_PATHS)
        wanted = effort * max(_FEWEST_SIMPLE, fewest) if self.simple else _FEWEST * self._noise
        return whole_blocks(min(wanted, _DEFAULT_BYTES / self._path_bytes))

    def train(self, n_paths: int, key: int, threads: int, progress: bool | None) -> Envelope:
        compiled, edges = self.compiled, self.edges
        fix = "Lower Regression's n_paths, or use a coarser level or mesh."
        what = f"Training on {n_paths} paths of {compiled.steps:.3g} nodes"
        require_memory(n_paths * self._path_bytes, what, fix)
        refuse_hopeless(_PASSES * n_paths * compiled.steps * self.node_cost, what, fix)

        rows_per_cell = _ROWS_PER_TERM * self.n_terms * self._noise**2
        rows_per_cell *= _CROWDED if compiled.martingale_increments.pooled else 1
        cells = min(
            2 * n_paths / rows_per_cell,  # by paths, not rows, for the same reason as `wide`
            _MOST_CELLS / 2 if self.simple and n_paths < 2 * _FEWEST_SIMPLE else _MOST_CELLS,
            _MOST_COEFFICIENTS / len(edges) / self.n_terms,
        )
        american = self.exercise is not None and self.exercise.dates is None
        kinked = american and not self.pooled and compiled.model.hurst is not None
        basis = (FIRST_FEATURE + len(compiled.priorities), self.monomials, self.sizes)
        envelope = Envelope(edges, self.allowed.view(np.uint8), *basis, max(1, int(cells)), kinked)
        priorities = np.array([0.0, GUESS * compiled.program.whole_paths, *compiled.priorities])
        trust = 0 if compiled.seen else _TRUST  # the user's functions may hide part of the state
        induction = Induction(
            envelope, priorities, _guides(compiled, edges), n_paths, rows_per_cell, trust, threads
        )

        run, rows = compiled.draw(), n_paths * compiled.steps
        with Progress(progress, 3 * rows, "training steps") as bar:
            for batch in compiled.batches(0, n_paths, len(compiled.fields()), threads):
                paths = compiled.record_fields(run, key, *batch, threads)
                checks.finite(paths.last(paths.rewards))
                induction.add(paths.data, paths.lengths)
                bar.advance(batch[1] * compiled.steps)
                del paths  # so that the next batch takes over its memory, and touches no new pages
            induction.run(lambda: bar.advance(2 * rows / len(edges)))
        return envelope
