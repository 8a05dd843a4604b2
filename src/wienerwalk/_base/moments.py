"""A sample's figures, by name."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .clocks import Clock
from .layouts import Layout
from .results import Estimate
from .tallies import Tally


@dataclass(frozen=True)
class Figures:
    """A sample's crossed tally, together with its columns' names and its clock."""

    tally: Tally
    layout: Layout
    clock: Clock

    def estimate(self, name: str, weights: Any = 1.0) -> Estimate:
        """Estimate the mean of the named column, or of a weighted sum of the named group."""
        return self.tally.estimate(self.layout[name], weights, self.clock)
