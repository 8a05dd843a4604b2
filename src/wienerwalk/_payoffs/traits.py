"""What is known of a payoff before a clock is chosen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any


@dataclass(frozen=True)
class Traits:
    """What the choice of clock and estimator needs to know about a payoff.

    Attributes:
        dates: its fixings.
        knots: other times that must be nodes, as far as they come before the horizon.
        windows: the start and end of each span to which some monitoring is confined.
        payments: the dates on which it pays, which are nodes only if the discount is random.
        knocks: the dates on which a barrier may end it.
        knocks_between: whether one may end it at any time.
        offers: the dates on which a party has a choice.
        choices: the date of each such choice, in the order written.
        chooses: whether those choices are more than one party's offers to end it.
        issuer: if not, whether that party is the issuer.
        flows: whether it may pay before it ends, as on those dates or by a rebate.
        last_date: the last date of its contracts, or -1 if it has none.
        whole_paths: whether it has a function of whole paths.
        hits: whether each path must hit a barrier or not, rather than carry a probability.
        jumps: whether it may be discontinuous in the path, even with barriers as weights.
        cliffs: the values at which it is known to jump.
        barriers: the values that change it as soon as the asset touches them.
        bridges: how many continuous barriers and extremes of the asset enter one term.
        lookback: whether it varies smoothly with a continuous extreme.
        averages: whether it takes a continuous average.
        nodes_only: whether it monitors something continuously that only nodes can show.
        roughly_bridged: whether it treats a combination of assets as a Brownian bridge in a step.
        bridged_apart: whether it multiplies the assets' own chances of survival instead.
        sides: 1 for each upper barrier that is always watched, -1 for a lower, both for an extreme.
        flat: whether it is constant but for jumps.
        nonnegative: whether it is known never to be below 0.
        ahead: the most years over which it reads the model's `Variance`, or -1 if it reads none.
        variance_dates: the times before the horizon whose variance it may keep. 0 stands for all.
        spot_variance: whether it reads the variance of a moment, and not only its mean ahead.
        notes: sentences on how its contracts were traced and checked, for `explain`.
    """

    dates: tuple[float, ...] = ()
    knots: tuple[float, ...] = ()
    windows: tuple[tuple[float, float], ...] = ()
    payments: tuple[float, ...] = ()
    knocks: tuple[float, ...] = ()
    knocks_between: bool = False
    offers: tuple[float, ...] = ()
    choices: tuple[float, ...] = ()
    chooses: bool = False
    issuer: bool = False
    flows: bool = False
    last_date: float = -1.0
    whole_paths: bool = False
    hits: bool = False
    jumps: bool = False
    cliffs: tuple[float, ...] = ()
    barriers: tuple[float, ...] = ()
    bridges: int = 0
    lookback: bool = False
    averages: bool = False
    nodes_only: bool = False
    roughly_bridged: bool = False
    bridged_apart: bool = False
    sides: tuple[int, ...] = ()
    flat: bool = False
    nonnegative: bool = False
    ahead: float = -1.0
    variance_dates: tuple[float, ...] = ()
    spot_variance: bool = False
    notes: tuple[str, ...] = ()

    @property
    def dated(self) -> bool:
        """Whether it looks at the assets only on its dates, and at the horizon."""
        return not (self.bridges or self.averages or self.nodes_only)


def unbridged(inner: Traits) -> Traits:
    """Return a payoff's traits when it is applied to a value that has no bridge between nodes."""
    jumps, nodes_only = inner.jumps or bool(inner.barriers), inner.nodes_only or inner.bridges > 0
    inner = replace(inner, barriers=(), sides=(), bridges=0, lookback=False)
    return replace(inner, jumps=jumps, nodes_only=nodes_only)


def combined(parts: Sequence[Traits]) -> Traits:
    """Return the traits of a payoff made of one or more parts, in time linear in their number.

    Tuples are concatenated. `flat` and `nonnegative` must hold for every part, and each other field
    takes its largest value.
    """
    fields: dict[str, Any] = {}
    for name, first in vars(parts[0]).items():
        values = (getattr(part, name) for part in parts)
        if isinstance(first, tuple):
            fields[name] = tuple(chain.from_iterable(values))
        else:
            fields[name] = min(values) if name in ("flat", "nonnegative") else max(values)
    return Traits(**fields)
