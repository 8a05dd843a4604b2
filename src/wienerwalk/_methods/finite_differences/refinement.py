"""Mesh refinement: solves ever finer value tables, and estimates the error from their changes.

Each refinement level halves the steps in space and time, so a table has about four times the
entries of the last, and at best a quarter of its error. The changes still to come are summed as a
geometric series. That sum is reported as the error, and the value is not extrapolated.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base.checks import TINY
from ..._base.mistakes import Unsupported
from ..._graph.passes.breaks import ROUNDING
from ..stopping.convergence import remaining_error
from .tables import OneFactorContract, ValueTable

SECOND_ORDER = 1 / 4  # the share of an error that each halving of the mesh leaves, at best
GREEK_ERROR = 5e-4  # the relative error to aim at in the hedge ratio, or in a group of Greeks
# The least refinement level of a table that no skeleton checks. The exercise boundary falls
# anywhere within a cell, which makes the changes between the first levels irregular.
UNCHECKED_REFINEMENT = 3
MANY_ENTRIES = 2**25  # the most in the tables of one refinement level, unless more is asked for
_LARGE_CHANGE = 1e-2  # a relative change above this that is still growing shows divergence
# A value's scale is at least this share of its range near the spot, since it may be 0 by chance.
_SMALLEST_SCALE = 1e-2


@dataclass(frozen=True)
class TableSequence:
    """The finest table so far, with the value and the hedge ratio at each refinement level."""

    table: ValueTable
    values: tuple[float, ...] = ()
    ratios: tuple[float, ...] = ()

    @classmethod
    def best(
        cls, contract: OneFactorContract, refinement: int, error: float, share: float, most: float
    ) -> TableSequence:
        """Refine until the value's error is within both `error` and that `share` of its scale.

        Each kind of mesh is tried in turn, until one gets there at the level `refinement` or above.
        No table has more than about the `most` entries, unless the first mesh needs them for its
        first three refinement levels.
        """
        attempts: list[TableSequence] = []
        for mesh in contract.meshes():
            if attempts and ValueTable(contract, 2, mesh).size > most:
                continue
            # Levels 0, 1 and 2 are the fewest that give an error estimate.
            sequence = cls(ValueTable(contract, -1, mesh)).finer().finer().finer()
            while sequence.may_refine(most):
                miss = sequence.miss(error, share)
                if sequence.table.refinement >= refinement and miss <= 1:
                    return sequence
                if miss * sequence.table.size > most and mesh is not contract.meshes()[-1]:
                    break  # even at second order it would not get there
                sequence = sequence.finer()
            attempts.append(sequence)
        sequence = min(attempts, key=lambda attempt: attempt.error * attempt.table.size ** (1 / 2))
        while sequence.may_refine(most) and sequence.miss(error, share) > 1:
            sequence = sequence.finer()
        return sequence

    def finer(self) -> TableSequence:
        table = replace(self.table, refinement=self.table.refinement + 1)
        value, ratio, _ = table.derivatives.tolist()
        if not math.isfinite(value + ratio):
            raise Unsupported("the values on the mesh are not finite")
        return TableSequence(table, (*self.values, value), (*self.ratios, ratio))

    def may_refine(self, most: float) -> bool:
        """Return whether the next table would have at most this many entries."""
        return self.table.size / SECOND_ORDER <= most

    def miss(self, error: float, share: float) -> float:
        """Return the larger of the value's and the ratio's errors, as a multiple of its target."""
        ratio = 0 if self.table.stops_at_once else remaining_error(self.ratios, SECOND_ORDER)
        least_ratio = _SMALLEST_SCALE * self.scale / (2 * self.deviation)
        allowed = GREEK_ERROR * (abs(self.ratio) + least_ratio)
        return max(self.error / min(error, share * self.scale), ratio / allowed)

    @property
    def deviation(self) -> float:
        """A rough standard deviation of the asset's value over the time left."""
        motion = self.table.contract.motion
        ends = motion.worth(motion.coordinate(np.array([-1.0, 1.0])))
        return float(np.ptp(ends)) * (motion.unit or 1) / 2

    @property
    def diverges(self) -> bool:
        """Whether the last changes are large and still growing, so that they measure no error."""
        sizes = self.scale, abs(self.ratio) + _SMALLEST_SCALE * self.scale / self.deviation
        before, last = np.abs(np.diff([self.values, self.ratios]))[:, -2:].T
        return bool((last > np.maximum(before, _LARGE_CHANGE * np.array(sizes))).any())

    @property
    def value(self) -> float:
        return self.values[-1]

    @property
    def ratio(self) -> float:
        return self.ratios[-1]

    @cached_property
    def scale(self) -> float:
        """The positive size of the value, against which its errors are measured."""
        table = self.table
        values = table.solved.values[-1, 0]
        if values.min() >= 0:
            return max(self.value, TINY)
        near = np.abs(table.ruler.distance(table.points)) <= 1
        return max(abs(self.value), _SMALLEST_SCALE * float(np.ptp(values[near])), TINY)

    @property
    def error(self) -> float:
        return remaining_error(self.values, SECOND_ORDER)

    @property
    def ratio_error(self) -> float:
        """The estimated error of the hedge ratio.

        A ratio can seem settled while the mesh still blurs the value, so its relative error is
        taken to be at least the value's.
        """
        blur = min(1.0, self.error / self.scale) * abs(self.ratio)
        rounding = ROUNDING * self.scale / self.table.cell_at_spot
        return max(remaining_error(self.ratios, SECOND_ORDER), blur, rounding)
