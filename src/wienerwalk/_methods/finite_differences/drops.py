"""Discrete dividends, as jumps of the log price on a finite-difference mesh."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._graph.fused.prices import dropped
from ..._models.dividends import drops_on
from ..._run.compiled import CompiledProblem
from .motions import AS_GOOD_AS_NOTHING, Flow, Motion

_MOST_DROPS = 200_000  # laying meshes out about so many takes minutes, before any is solved

Shift = Callable[[Floats], Floats]
"""A function that returns how far a mesh has moved at given times."""


class Drops(NamedTuple):
    """The dividends that are paid after the valuation time.

    At each of the `times`, a price S drops to `kept` * S - `cash`, in units of the spot.
    """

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

    def _terms(self, shift: Shift) -> list[tuple[float, float, float]]:
        """Return the mesh's shift, the share kept and the cash at each dividend."""
        shifts = shift(self.times) if len(self.times) else self.times
        return list(zip(shifts, self.kept, self.cash, strict=True))

    def images(self, z: float, shift: Shift) -> list[float]:
        """Return the place `z` on a mesh, followed by where each drop in turn takes it."""
        places, least = [z], min(z, AS_GOOD_AS_NOTHING)
        for moved, kept, cash in self._terms(shift):
            places.append(max(float(dropped(places[-1] + moved, kept, cash)) - moved, least))
        return places

    def reach(
        self, ruler: Motion | Flow, starts: Floats, deviations: float, shift: Shift = np.zeros_like
    ) -> tuple[float, float]:
        """Return the lowest and highest places that paths can reach, allowing for dividends."""
        low, high = ruler.reach(starts, deviations)
        if self.times.size:  # noise may come before or after them, and a vol may differ below
            lowest = self.images(starts.min(), shift)[-1]
            noise_last, _ = ruler.reach(np.array([lowest]), deviations)
            low = min(self.images(low, shift)[-1], noise_last)
        return low, high

    def sources(self, kinks: Floats, levels: Floats, shift: Shift) -> Floats:
        """Return the places from which the drops lead onto a kink at the horizon, or onto a level.

        Kinks are traced back through all later drops, and levels through one. The last drop's
        places come first.
        """
        places = [np.empty(0)]
        for moved, kept, cash in reversed(self._terms(shift)):
            if kept:
                kinks = np.log((np.exp(kinks + moved) + cash) / kept) - moved
                onto_levels = np.log((np.exp(levels + moved) + cash) / kept) - moved
                places += [kinks, onto_levels]
        return np.array(list(dict.fromkeys(np.concatenate(places).tolist())))
