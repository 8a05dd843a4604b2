"""When a contract may be stopped."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import checks
from .checks import Flags, Floats
from .clocks import snap, within


@dataclass(frozen=True, eq=False)
class Exercise:
    """The times at which a contract may be stopped.

    They are every node from `earliest` on, or only those among `dates` if there are any. Stopping
    at the horizon is always allowed.
    """

    dates: Floats | None
    earliest: float

    @classmethod
    def check(cls, exercise: Any, earliest: float | None, horizon: float) -> Exercise:
        first = 0.0 if earliest is None else checks.time("earliest", earliest, least=0)
        dates = None
        if exercise is not None:
            dates = within("exercise dates", checks.times("exercise dates", exercise), horizon)
        return cls(dates, float(within("earliest", first, horizon)))

    @property
    def marks(self) -> Floats:
        """The dates that must be nodes."""
        return np.append(() if self.dates is None else self.dates, self.earliest)

    def aligned(self, nodes: Floats, start: float) -> Exercise:
        """Return a copy whose dates are snapped to the nodes, with none before `start`."""
        earliest = max(start, float(snap(self.earliest, nodes, nodes[-1])))
        dates = None if self.dates is None else snap(self.dates, nodes, nodes[-1])
        return Exercise(None if dates is None else dates[dates >= earliest], earliest)

    def allows(self, times: Any) -> Flags:
        if self.dates is None:
            return np.asarray(times >= self.earliest)
        return np.isin(times, self.dates)
