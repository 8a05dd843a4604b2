"""Sets up and runs the backward induction of least-squares Monte Carlo on training paths.

Time is cut into buckets, and each bucket's state space into cells. From the last bucket to the
first, `_core/induction.pyx` regresses what each path went on to earn, less the martingale fitted so
far, on the monomials and on their products with each martingale increment. This module chooses the
buckets, the number of cells and the number of paths.
"""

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
from .compiled import FIRST_FEATURE, CompiledRegression, basis, record_fields
from .crowds import SECONDARY

_DEFAULT_NODES = 2**20  # in the smallest default training sample, if the state has one dimension
_FEWEST_SIMPLE = 2**12  # paths in that sample, however many nodes each has
_AMPLE = 2**15  # the most paths in that sample, and the default if the state has more dimensions
_DEFAULT_BYTES = 5e8  # no default sample takes more memory than this
_MOST_BYTES = 2e9  # the sample may grow to this for a `width`, which keeps the call under 4 GB
_FIELD_BYTES = 4  # each field of a node is stored in single precision
_PATH_BYTES = 64  # stored for each path, besides its nodes
TRAINING_PASSES = 2  # a training path costs about as much as this many fresh ones
_ROWS_PER_TERM = 12  # in a cell: fewer overfit, and more leave the cells too coarse
_CROWD_FACTOR = 3  # a crowd's features are nearly collinear, and need this many times the rows
# More cells than this gain nothing for quadratics, and slow the look-up. A small sample of one
# dimension takes half as many.
_MOST_CELLS = 64
_MOST_COEFFICIENTS = 1e7  # in all time buckets together, which limits the envelope's size
_LONG_GRID = 160  # with more steps than this, neighbouring dates may share a time bucket
_BUCKET_GROWTH = 0.15  # a time bucket spans this share of the time from it to the horizon
_WIDEST_BUCKET = 1 / 40  # the limit on that span, as a share of all the time left
_SLIVER = 0.7  # a bucket beside a date holds too few rows if it spans under this share of a step
# Each step back moves a path's realised value this far towards the fitted one. That sheds the
# noise of distant steps, which would otherwise blur every earlier loading.
FITTED_WEIGHT = 0.15


def _time_buckets(
    compiled: CompiledRegression, exercise: Exercise | None, wide: bool
) -> tuple[Floats, Flags, bool]:
    """Return where time buckets start, whether each allows stopping, and whether any pools times.

    Buckets narrow towards the horizon, where the value changes fastest. The start and each exercise
    date get one to themselves. Unless `wide` is true, each spans about one step.
    """
    problem, dates = compiled.problem, compiled.program.dates
    start, time_left, step = problem.start, problem.time_left, 1 / compiled.steps
    # Without a bridge the value kinks, and the fit of that needs single dates.
    long_grid = wide and compiled.steps > _LONG_GRID and compiled.model.bridged
    pooled = long_grid or not compiled.program.on_grid
    if pooled:
        shares = [step]
        while shares[-1] < 1:
            span = min(_BUCKET_GROWTH * shares[-1], _WIDEST_BUCKET) if wide else 0.0
            shares.append(shares[-1] + max(step, span))
        edges = problem.horizon - time_left * np.array(shares[:-1])
        after = np.searchsorted(problem.marks, edges).clip(1)
        to_nearest_mark = np.minimum(problem.marks[after] - edges, edges - problem.marks[after - 1])
        edges = edges[to_nearest_mark > _SLIVER * time_left / compiled.steps]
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


def _stand_in_buckets(compiled: CompiledRegression, edges: Floats) -> Counts:
    """Return, for each time bucket, the later one whose fit stands in until it has its own.

    A training path follows that fit between two nodes in one bucket. It is the next bucket whose
    steps are not much shorter, since loadings fitted to very short steps would be wild on longer
    ones. A bucket with no such successor gets its own index.
    """
    dates, step = compiled.program.dates, compiled.problem.time_left / compiled.steps
    longest_step = np.minimum(step, dates[np.searchsorted(dates, edges, side="right")] - edges)
    stand_ins = np.arange(len(edges), dtype=np.intp)
    for k in range(len(edges)):
        later = (j for j in range(k + 1, len(edges)) if longest_step[j] > longest_step[k] / 2)
        stand_ins[k] = next(later, k)
    return stand_ins


class Trainer:
    """The sizes and time buckets of a regression, from which `train` fits an envelope.

    With no `exercise`, the contract runs to the horizon. Unless it `pools`, each of a grid's dates
    has a time bucket of its own.
    """

    def __init__(
        self,
        compiled: CompiledRegression,
        exercise: Exercise | None,
        n_paths: int | None,
        pools: bool = True,
    ) -> None:
        self.compiled, self.exercise = compiled, exercise
        # Between its nodes in one time bucket, a path follows another bucket's fit. With few paths,
        # or a volatile variance, the errors of that would compound from bucket to bucket.
        wide = pools and compiled.model.factors == 1 and (n_paths is None or n_paths >= BLOCK)
        self.edges, self.allowed, self.pooled = _time_buckets(compiled, exercise, wide)
        self.monomials, self.sizes = basis(compiled, self.pooled)
        self.n_terms = len(self.monomials) + sum(self.sizes)
        self.node_cost = compiled.cost / compiled.steps + costs.CELL + costs.TERM * self.n_terms
        self.simple = sum(0 < priority < FLAG for priority in compiled.requested.priorities) <= 1
        fields = FIRST_FEATURE + len(compiled.requested.fields) + 1  # and the path's place
        self._path_bytes = _FIELD_BYTES * fields * compiled.steps + _PATH_BYTES
        self._noise = 2 if compiled.dynamics.others else 1  # a rough variance leaves heavy tails
        self.most_paths = whole_blocks(_MOST_BYTES / self._path_bytes)

    def default_paths(self, effort: int) -> int:
        """Return the default number of training paths.

        `effort` multiplies it only for a state of one dimension, which is cheap.
        """
        simple = np.clip(_DEFAULT_NODES / self.compiled.steps, _FEWEST_SIMPLE, _AMPLE)
        wanted = effort * simple if self.simple else _AMPLE * self._noise
        return whole_blocks(min(wanted, _DEFAULT_BYTES / self._path_bytes))

    def started(
        self, edges: Floats, allowed: Flags, n_paths: int, threads: int
    ) -> tuple[Envelope, Induction]:
        """Return an empty envelope with these time buckets, and the induction that is to fit it."""
        compiled = self.compiled
        rows_per_cell = _ROWS_PER_TERM * self.n_terms * self._noise**2
        rows_per_cell *= _CROWD_FACTOR if compiled.requested.increments.pooled else 1
        filled = 2 * n_paths / rows_per_cell  # by paths, not rows, for the same reason as `wide`
        most = _MOST_CELLS / 2 if self.simple and n_paths < 2 * _FEWEST_SIMPLE else _MOST_CELLS
        cells = min(filled, most, _MOST_COEFFICIENTS / len(self.edges) / self.n_terms)
        american = self.exercise is not None and self.exercise.dates is None
        kinked = american and not self.pooled and compiled.requested.increments.lone
        terms = (FIRST_FEATURE + len(compiled.requested.priorities), self.monomials, self.sizes)
        envelope = Envelope(edges, allowed.view(np.uint8), *terms, max(1, int(cells)), kinked)
        reward_priority = SECONDARY if compiled.program.whole_paths else 0.0
        priorities = np.array([0.0, reward_priority, *compiled.requested.priorities])
        # The user's functions may hide part of the state, which a fitted value would then lose.
        fitted = 0 if compiled.seen else FITTED_WEIGHT
        later = _stand_in_buckets(compiled, edges)
        return envelope, Induction(
            envelope, priorities, later, n_paths, rows_per_cell, fitted, threads
        )

    def train(self, n_paths: int, key: int, threads: int, progress: bool | None) -> Envelope:
        compiled, edges = self.compiled, self.edges
        fix = "Lower Regression's n_paths, or use a coarser level or mesh."
        what = f"Training on {n_paths} paths of {compiled.steps:.3g} nodes"
        require_memory(n_paths * self._path_bytes, what, fix)
        refuse_hopeless(TRAINING_PASSES * n_paths * compiled.steps * self.node_cost, what, fix)

        envelope, induction = self.started(edges, self.allowed, n_paths, threads)
        run, rows = compiled.draw(), n_paths * compiled.steps
        with Progress(progress, 3 * rows, "training steps") as bar:
            for batch in compiled.batches(0, n_paths, len(compiled.requested.fields), threads):
                paths = record_fields(compiled, run, key, *batch, threads)
                checks.finite(paths.last(paths.rewards))
                induction.add(paths.data, paths.lengths)
                bar.advance(batch[1] * compiled.steps)
                del paths  # so that the next batch takes over its memory, and touches no new pages
            induction.run(lambda: bar.advance(2 * rows / len(edges)))
        return envelope
