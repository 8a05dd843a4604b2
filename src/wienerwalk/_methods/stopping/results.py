"""The result of `optimal_stopping`, and the functions that adjust and describe it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._base.results import Estimate, Result, explained, table_of_figures
from .rules import Rule

NORMAL_QUANTILE = 1.96  # standard errors from a bound to the end of the default interval
# A bracket of this share of the value is narrow enough by default: so is the default clock's error.
NARROW = 6e-4
# Most paths have no gap between the bounds. This many include enough that do for a reliable error.
FEWEST_PATHS = 1024

Margins = tuple[float, float]
"""How far a contract's value may lie below `lower`, and above `upper`, by a measured bias."""


class Remainder(NamedTuple):
    """The extrapolated `change` in a value from its clock to continuous time, and its `error`.

    If the rule's own bound is `earned`, the clock's nodes have their true law, so that the change
    can only favour whoever stops. That side is 1 for the holder and -1 for the issuer, or else 0.
    """

    change: float = 0.0
    error: float = 0.0
    earned: int = 0

    def margins(self, errors: float) -> Margins:
        """Return how far it reaches below and above 0, within this many of its errors."""
        below, above = errors * self.error - self.change, errors * self.error + self.change
        return max(below, 0) * (self.earned != 1), max(above, 0) * (self.earned != -1)


@dataclass(frozen=True, eq=False, repr=False)
class Stopping(Result):
    """What `optimal_stopping` returns: bounds on the value of stopping optimally.

    Attributes:
        lower: what `rule` earns on fresh paths. An issuer's rule earns `upper`, since the bounds
            are on the value to the holder.
        upper: what no rule can beat.
        rule: when to stop.
        clock: on which to simulate paths for the rule.
        continuous: whether both bounds hold for the contract itself. Otherwise they hold on
            `clock`, and with a plain horizon `interval` and `price` are extrapolated from there.
    """

    lower: Estimate
    upper: Estimate
    _ratio: Estimate | str = field(repr=False)  # or why there is none
    rule: Rule = field(repr=False, compare=False)
    clock: Clock
    continuous: bool = False
    _margins: Margins = field(default=(0.0, 0.0), repr=False)
    _remainder: Remainder = field(default=Remainder(), repr=False)

    @property
    def ratio(self) -> Estimate:
        """Units of the asset that hedge the contract now."""
        if isinstance(self._ratio, str):
            raise ValueError(self._ratio)
        return self._ratio

    @property
    def price(self) -> Estimate:
        """The middle of the bracket, extrapolated to continuous time if it is for a plain horizon.

        Its error has half the bracket's width, the sample's error, and that of the extrapolation.
        """
        (below, above), (change, unsure, _) = self._margins, self._remainder
        low, high = self.lower.value - below, self.upper.value + above
        error = math.hypot(abs(high - low) / 2 + max(self.lower.stderr, self.upper.stderr), unsure)
        middle = Estimate((low + high) / 2 + change, error, self.lower.n_paths, self.clock)
        return explained(middle, self._account)

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """From the foot of the lower bound's interval to the top of the upper bound's, and with a
        plain horizon as much further as the extrapolation may lead."""
        errors = Estimate(0.0, 1.0, 0).interval(confidence)[1]
        below, above = np.add(self._margins, self._remainder.margins(errors)).tolist()
        low, high = self.lower.interval(confidence)[0], self.upper.interval(confidence)[1]
        return low - below, high + above

    def to_frame(self) -> Any:
        """A pandas table of the values and errors of the price, the bounds and any ratio."""
        figures = {"price": self.price, "lower": self.lower, "upper": self.upper}
        return table_of_figures(
            figures if isinstance(self._ratio, str) else figures | {"ratio": self._ratio}
        )


def extrapolated(result: Stopping, remainder: Remainder) -> Stopping:
    return replace(result, _remainder=remainder)


def distance_from_contract(result: Stopping) -> float:
    """Return how far the rule's value on its own clock may be from that of the contract."""
    return float(result.price.stderr + abs(result._remainder.change))  # noqa: SLF001


def widened(result: Stopping, margins: Margins, ratio_error: Floats | float = 0.0) -> Stopping:
    """Return the result with further errors: margins on the value, and one on the ratio."""
    if np.any(ratio_error):
        ratio = replace(result.ratio, stderr=np.hypot(result.ratio.stderr, ratio_error))
        result = replace(result, _ratio=ratio)
    below, above = result._margins  # noqa: SLF001
    return replace(result, _margins=(below + margins[0], above + margins[1]))


def for_the_holder(result: Stopping) -> Stopping:
    """Turn the bounds on an issuer's best reward, which is the holder's loss, into the holder's."""

    def negated(figure: Estimate) -> Estimate:
        return replace(figure, value=0.0 - figure.value)

    ratio, margins = result._ratio, result._margins[::-1]  # noqa: SLF001
    ratio = ratio if isinstance(ratio, str) else negated(ratio)
    lower, upper = negated(result.upper), negated(result.lower)
    change, error, earned = result._remainder  # noqa: SLF001
    result = replace(result, lower=lower, upper=upper, _ratio=ratio, _margins=margins)
    return extrapolated(result, Remainder(-change, error, -earned))


def bounds_lines(result: Stopping, own_clock: bool) -> list[str]:
    """Return what the bounds hold for, and what the price's error is made of, for `explain`."""
    lower, upper, margins = result.lower, result.upper, result._margins  # noqa: SLF001
    change, unsure, _ = result._remainder  # noqa: SLF001
    is_known = result.continuous and lower.value == upper.value
    if not (lower.n_paths or own_clock or is_known):
        holds = "The bounds are the value less and plus its measured error, and are not proved"
    elif result.continuous:
        holds = "The bounds hold for the contract itself"
    elif own_clock:
        holds = "The bounds hold on your clock, whose own bias is not in the error"
    else:
        holds = f"The price adds {change:.2g}, as coarser clocks extrapolate to continuous time"
    sampling, half_gap = max(lower.stderr, upper.stderr), abs(upper.value - lower.value) / 2
    bias = math.hypot(sum(margins) / 2, unsure)
    parts = f"from sampling {sampling:.2g}, from half the gap between the bounds {half_gap:.2g}"
    return [
        f"Clock: {result.clock}. {holds}. Fresh paths: {lower.n_paths:,}.",
        f"Error of the price: {result.price.stderr:.2g}, {parts}, and from bias {bias:.2g}.",
    ]


def width_of(result: Stopping) -> float:
    low, high = result.interval()
    return high - low
