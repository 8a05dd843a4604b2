"""What a payoff learns of its problem, before any clock is chosen."""

from collections.abc import Callable
from dataclasses import dataclass

from .._base.checks import Floats
from .._base.labels import Labels
from .._base.timelines import Timeline
from .._graph.tracing.formulas import Tracer


@dataclass(frozen=True, eq=False)
class Setting:
    """A description of the values that a payoff will be applied to.

    Attributes:
        trace: the tracer for the user's functions of (t, x).
        horizon: in years, or None if the payoff's own last date is to be the horizon.
        shape: the shape of one observation of the values.
        labels: the assets' names, if they came in a pandas object.
        seen: the times up to the valuation time, and a row of the values at each, if those are the
            assets' own.
        bridged: whether a combination of the values may be followed between the nodes of a grid.
        vols: returns the values' rough absolute vols, if the values are the assets' own.
        positive: whether the values are prices, and so cannot be negative.
        payoffs: how many payoffs are in the list, and so share the time for checks.
        timeline: if a contract's times count from today, what turns them into the engine's.
    """

    trace: Tracer
    horizon: float | None
    shape: tuple[int, ...] = ()
    labels: Labels = ()
    seen: tuple[Floats, Floats] | None = None
    bridged: bool = False
    vols: Callable[[], Floats] | None = None
    positive: bool = False
    payoffs: int = 1
    timeline: Timeline | None = None
