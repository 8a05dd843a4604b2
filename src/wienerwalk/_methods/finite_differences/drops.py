"""A price's dividends, as they move the coordinate of its line."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._graph.fused.prices import dropped
from ..._models.dividends import drops_on
from ..._run.compiled import CompiledProblem
from .motions import AS_GOOD_AS_NOTHING

_MOST_DROPS = 200_000  # laying meshes out about so many takes minutes, before any is solved

Shift = Callable[[Floats], Floats]
"""At given times, how far a mesh has moved."""


class Drops(NamedTuple):
    """Those after the valuation time. The `cash` is in units of the spot."""

    times: Floats
    kept: Floats
    cash: Floats

    @classmethod
    def of(cls, compiled: CompiledProblem) -> Drops:
        dates, model = compiled.problem.marks, compiled.model
        for dividends in model.drops:
            kept, cash = drops_on(dividends, dates)
            paid = ((kept != 1) | (cash != 0)) & (dates > dates[0])
            if paid.sum() > _MOST_DROPS:
                raise ValueError(
                    f"dividend must have at most {_MOST_DROPS:,} dates for early exercise, but has "
                    f"{paid.sum():,}. Merge them, or pass a yield."
                )
            return cls(dates[paid], kept[paid], cash[paid] / model.spots[0])
        return cls(*np.empty((3, 0)))

    def _each(self, shift: Shift) -> list[tuple[float, float, float]]:
        shifts = shift(self.times) if len(self.times) else self.times
        return list(zip(shifts, self.kept, self.cash, strict=True))

    def images(self, z: float, shift: Shift) -> list[float]:
        """A place on a mesh, and where each drop in turn takes it."""
        places, least = [z], min(z, AS_GOOD_AS_NOTHING)
        for moved, kept, cash in self._each(shift):
            places.append(max(float(dropped(places[-1] + moved, kept, cash)) - moved, least))
        return places

    def sources(self, kinks: Floats, levels: Floats, shift: Shift) -> Floats:
        """The places from which the drops lead onto the horizon's kinks, or each onto a level.
        Those of the last drop come first."""
        found = [np.empty(0)]
        for moved, kept, cash in reversed(self._each(shift)):
            if kept:
                kinks, own = (
                    np.log((np.exp(z + moved) + cash) / kept) - moved for z in (kinks, levels)
                )
                found += [kinks, own]
        return np.array(list(dict.fromkeys(np.concatenate(found).tolist())))
