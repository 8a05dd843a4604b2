"""Primal-dual Monte Carlo bounds from a value table, sampled on an adaptive skeleton.

For the discounted reward Z, any stopping time τ, and any martingale M that starts at 0,

    E[Z_τ - M_τ]  ≤  value  ≤  E[sup_t (Z_t - M_t)].

The upper bound is the dual of Rogers (2002), "Monte Carlo valuation of American options", and of
Haugh and Kogan (2004), "Pricing American options: a duality approach". The table gives τ and M, so
its errors widen the interval but do not make it wrong. Pilot runs choose how narrow the steps are.
"""

import math
from dataclasses import dataclass, replace

from ..._base.layouts import Layout
from ..._base.streams import Purpose, subkey
from ..._base.tallies import Figures, Tally
from ..._core import guided
from ..._core.lanes import BLOCK
from ..._run import costs
from ..._run.sampling import Budget, whole_blocks
from ..stopping.results import FEWEST_PATHS, NORMAL_QUANTILE
from .motions import GaussianMotion
from .refinement import TableSequence
from .tables import ValueTable

_STEP_COST = 400.0  # of one step, in rough nanoseconds
_LARGEST_LOG_STEP = 1.0  # over a step of this size in its logarithm, a price is still near a cubic
_FOR_GAP = 0.55  # the share of the width that may lie between the bounds. The rest is for noise
_ERROR_PER_GAP = 0.25  # a first guess at the steps' error that gives a gap, which pilots correct
_MOST_ERROR = 1e-3  # allowing the steps a larger error would not make them fewer
_MOST_PILOTS = 10  # after this many, the last one's settings are used
_SPARE = 2  # times the paths that a pilot asks for, since it may have missed the wildest
_MOSTLY_FREE = 0.1  # if the table is too coarse for more than this share of steps, it is refined
_OVERSHOOT = 1.3  # otherwise the steps' error shrinks by this much more than in proportion
_MOST_SHRINK = 8  # the largest factor by which one pilot shrinks it


@dataclass(frozen=True)
class Walks:
    """The sampling task for both bounds.

    Its columns are the lower bound ("price"), the upper bound, whether the rule was paid anything,
    the number of steps, and the number of those that the table was too coarse to narrow enough.
    """

    table: ValueTable
    error: float
    scale: float
    cost: float = 1.0
    grain = 1
    layout = Layout(price=1, upper=1, paid=1, steps=1, coarse=1)

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> Tally:
        motion, regimes = self.table.contract.motion, self.table.contract.regimes
        assert isinstance(motion, GaussianMotion)
        widest = min(motion.deviation / 2, math.inf if motion.unit is None else _LARGEST_LOG_STEP)
        terms = motion.start, len(regimes) - 1, self.error, self.scale, widest, regimes.nonnegative
        first_path = first_block * BLOCK
        outcomes = guided.walk(self.table.solved, *terms, key, first_path, n_paths, threads)
        return Tally.crossed(self.layout.stack(price=outcomes.lower, **outcomes._asdict()))


def tuned(
    sequence: TableSequence, goal: float, budget: Budget, most_entries: float, most_work: float
) -> tuple[TableSequence, Walks, int]:
    """Narrow the steps, or refine the table, until the interval would be within `goal`.

    Each pilot is one block of paths. Return the tables, the sampling task, and the number of paths
    to sample.
    """
    error = min(_ERROR_PER_GAP * _FOR_GAP * goal / sequence.scale, _MOST_ERROR)
    key, clock = subkey(budget.key, Purpose.GUIDED_PILOT), sequence.table.contract.compiled.clock
    for _ in range(_MOST_PILOTS):
        walks = Walks(sequence.table, error, sequence.scale)
        pilot = Figures(walks(key, 0, BLOCK, budget.threads), walks.layout, clock)
        lower, upper, steps, coarse = map(pilot.estimate, ("price", "upper", "steps", "coarse"))
        walks = replace(walks, cost=costs.PATH + _STEP_COST * steps.value)
        gap = upper.value - lower.value
        room = max(goal - gap, (1 - _FOR_GAP) * goal, gap / 2)
        n_paths = _SPARE * BLOCK * (NORMAL_QUANTILE * (lower.stderr + upper.stderr) / room) ** 2
        excess = max(gap / (_FOR_GAP * goal), n_paths * walks.cost / most_work)
        held_back = coarse.value > _MOSTLY_FREE * steps.value
        if excess <= 1 or 2 * walks.cost * FEWEST_PATHS > most_work:
            break
        if not held_back:
            error /= min(_OVERSHOOT * excess, _MOST_SHRINK)
        elif sequence.may_refine(most_entries):
            sequence = sequence.finer()
        else:
            break
    most = max(most_work / walks.cost, BLOCK)
    return sequence, walks, whole_blocks(n_paths, min(FEWEST_PATHS, most), most)
