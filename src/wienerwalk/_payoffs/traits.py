"""What is known of a payoff before a clock is chosen."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Traits:
    """What the choice of clock and estimator needs to know about a payoff.

    Attributes:
        dates: its fixings.
        jumps: whether it may be discontinuous in the path, even with barriers as weights.
        cliffs: the values at which it is known to jump.
        barriers: the values that change it as soon as the asset touches them.
        bridges: how many continuous barriers and extremes of the asset enter one term.
        lookback: whether it varies smoothly with a continuous extreme.
        averages: whether it takes a continuous average.
        nodes_only: whether it monitors something continuously that only nodes can show.
        flat: whether it is constant but for jumps.
        nonnegative: whether it is known never to be below 0.
    """

    dates: tuple[float, ...] = ()
    jumps: bool = False
    cliffs: tuple[float, ...] = ()
    barriers: tuple[float, ...] = ()
    bridges: int = 0
    lookback: bool = False
    averages: bool = False
    nodes_only: bool = False
    flat: bool = False
    nonnegative: bool = False

    def __add__(self, other: Traits) -> Traits:
        def join(name: str, a: Any, b: Any) -> Any:
            if isinstance(a, tuple):
                return a + b
            return min(a, b) if name in ("flat", "nonnegative") else max(a, b)

        return Traits(**{k: join(k, a, getattr(other, k)) for k, a in vars(self).items()})
