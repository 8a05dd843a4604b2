"""Tables of growing fineness, and the errors that their changes show."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base.checks import TINY
from ..._base.mistakes import Unsupported
from ..._graph.passes.breaks import ROUNDING
from ..stopping.convergence import remaining_error
from .tables import Mesh, OneFactorContract, ValueTable

_SECOND_ORDER = 1 / 4  # of an error is left by each halving, at best
_RATIO_ERROR = 5e-4  # of the ratio, to aim at
_LARGE = 1e-2  # a change, for the size of what changes
_SMALLEST_SCALE = 1e-2  # of the value's range near the spot: the value itself may be 0 by chance


@dataclass(frozen=True)
class TableSequence:
    """The finest table so far, and the value and the ratio at each fineness up to it."""

    table: ValueTable
    values: tuple[float, ...] = ()
    ratios: tuple[float, ...] = ()

    @classmethod
    def best(
        cls, contract: OneFactorContract, refinement: int, error: float, share: float, most: float
    ) -> TableSequence:
        """At least that fine, and until the value is within `error` and that `share` of its scale.

        Each mesh is tried in turn until one gets there. No table has more than the `most` entries,
        unless the first mesh needs them for its three finenesses.
        """
        found: list[TableSequence] = []
        for mesh in contract.meshes():
            if found and ValueTable(contract, 2, mesh).size > most:
                continue
            sequence = cls._start(contract, mesh)
            while sequence.may_refine(most):
                miss = sequence.miss(error, share)
                if sequence.table.refinement >= refinement and miss <= 1:
                    return sequence
                if miss * sequence.table.size > most and mesh is not contract.meshes()[-1]:
                    break  # even at second order it would not get there
                sequence = sequence.finer()
            found.append(sequence)
        sequence = min(found, key=lambda each: each.error * each.table.size ** (1 / 2))
        while sequence.may_refine(most) and sequence.miss(error, share) > 1:
            sequence = sequence.finer()
        return sequence

    @classmethod
    def _start(cls, contract: OneFactorContract, mesh: Mesh) -> TableSequence:
        return cls(ValueTable(contract, -1, mesh)).finer().finer().finer()

    def finer(self) -> TableSequence:
        table = replace(self.table, refinement=self.table.refinement + 1)
        value, ratio, _ = table.derivatives.tolist()
        if not math.isfinite(value + ratio):
            raise Unsupported("the values on the mesh are not finite")
        return TableSequence(table, (*self.values, value), (*self.ratios, ratio))

    def may_refine(self, most: float) -> bool:
        return self.table.size / _SECOND_ORDER <= most

    def miss(self, error: float, share: float) -> float:
        """By how many times the worse of the value and the ratio falls short."""
        ratio = 0 if self.table.stops_at_once else remaining_error(self.ratios, _SECOND_ORDER)
        allowed = _RATIO_ERROR * (
            abs(self.ratio) + _SMALLEST_SCALE * self.scale / (2 * self.deviation)
        )
        return max(self.error / min(error, share * self.scale), ratio / allowed)

    @property
    def deviation(self) -> float:
        """Of the asset's value, roughly."""
        motion = self.table.contract.motion
        ends = motion.worth(motion.coordinate(np.array([-1.0, 1.0])))
        return float(np.ptp(ends)) * (motion.unit or 1) / 2

    @property
    def diverges(self) -> bool:
        """Whether the last changes are large and still growing, so that they measure no error."""
        sizes = self.scale, abs(self.ratio) + _SMALLEST_SCALE * self.scale / self.deviation
        before, last = np.abs(np.diff([self.values, self.ratios]))[:, -2:].T
        return bool((last > np.maximum(before, _LARGE * np.array(sizes))).any())

    @property
    def value(self) -> float:
        return self.values[-1]

    @property
    def ratio(self) -> float:
        return self.ratios[-1]

    @cached_property
    def scale(self) -> float:
        """The value's size."""
        table = self.table
        values = table.solved.values[-1, 0]
        if values.min() >= 0:
            return max(self.value, TINY)
        near = np.abs((table.frame or table.contract.motion).distance(table.points)) <= 1
        return max(abs(self.value), _SMALLEST_SCALE * float(np.ptp(values[near])), TINY)

    @property
    def error(self) -> float:
        return remaining_error(self.values, _SECOND_ORDER)

    @property
    def ratio_error(self) -> float:
        """A ratio can seem settled while the mesh blurs the value, but is no surer than that."""
        blur = min(1.0, self.error / self.scale) * abs(self.ratio)
        rounding = ROUNDING * self.scale / self.table.cell_at_spot
        return max(remaining_error(self.ratios, _SECOND_ORDER), blur, rounding)
