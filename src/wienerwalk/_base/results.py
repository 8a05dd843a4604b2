"""What the verbs return. Every result is immutable, and pickles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np

from . import checks
from .checks import Counts, Floats
from .clocks import Clock

# An error that needs more decimals than this is shown with an exponent.
_MOST_DECIMALS = 12
# An array with more entries than this is abbreviated when it is printed.
_MOST_SHOWN = 100
# An abbreviated axis shows this many entries at each end, as in NumPy.
_AT_EACH_END = 3


class Text(str):
    """A string that a terminal or a notebook shows as it would print."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The base class of results: immutable, compared by value, and able to explain their method."""

    _account = ""  # the text of `explain`, which the verb sets by calling `explained`

    def explain(self) -> str:
        """Return a few lines on how this was found, for whoever must sign it off.

        They give the method, the clocks and paths, what the error is made of, what was checked,
        and each better method that was not used, with the reason. Their wording may change.
        """
        return Text(self._account or "This was not returned by a verb, so its method is unknown.")

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                view = value.view()
                view.flags.writeable = False
                checks.store(self, **{name: view})
            elif isinstance(value, np.generic):
                checks.store(self, **{name: value.item()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        checks.store(self, **state)
        self.__post_init__()

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self) if f.compare)
        return all(np.array_equal(a, b) if isinstance(a, np.ndarray) else a == b for a, b in pairs)

    def __repr__(self) -> str:
        shown = (f"{f.name}={getattr(self, f.name)!r}" for f in fields(self) if f.repr)
        return f"{type(self).__name__}({', '.join(shown)})"


R = TypeVar("R", bound=Result)


def explained(result: R, *lines: str) -> R:
    """Set these lines as the `explain` text of the result, and return it.

    The results within it get the same text, unless they have their own.
    """
    checks.store(result, _account="\n".join(lines))
    for member in vars(result).values():
        if isinstance(member, Result) and not member._account:  # noqa: SLF001
            explained(member, *lines)
    return result


def rounded(value: float, stderr: float) -> str:
    """Format the value and its error, both rounded to the error's second significant digit."""
    if stderr == 0:
        return f"{value + 0.0:.10g} ± 0"
    decimals = 1 - math.floor(math.log10(stderr))
    if decimals > _MOST_DECIMALS:
        return f"{value:.13g} ± {stderr:.1e}"
    return " ± ".join(f"{round(x, decimals):.{max(decimals, 0)}f}" for x in (value, stderr))


def _listed(values: Any, errors: Any) -> str:
    if not np.ndim(values):
        return rounded(values, errors)
    cut = np.size(values) > _MOST_SHOWN and len(values) > 2 * _AT_EACH_END
    shown = [*range(_AT_EACH_END), *range(-_AT_EACH_END, 0)] if cut else range(len(values))
    texts = [_listed(values[k], errors[k]) for k in shown]
    if cut:
        texts.insert(_AT_EACH_END, "...")
    return f"[{', '.join(texts)}]"


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result):
    """A figure and its standard error. `float()` gives a single figure's value.

    Attributes:
        value: a float, or an array.
        stderr: of the same shape.
        n_paths: the sample size, which is 0 for a figure that needed no sampling.
        clock: the one that it is for, or with a plain horizon the finest that was used.

    Examples:
        >>> figure = ww.Estimate(4.48667, 0.0012, 1000)
        >>> print(figure, [round(end, 4) for end in figure.interval(0.95)])
        4.4867 ± 0.0012 [4.4843, 4.489]
    """

    value: Any
    stderr: Any
    n_paths: int
    clock: Clock | None = None

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """The normal confidence interval, as (low, high)."""
        from statistics import NormalDist

        confidence = checks.real("confidence", confidence, above=0, below=1)
        reach = -NormalDist().inv_cdf((1 - confidence) / 2) * self.stderr
        return self.value - reach, self.value + reach

    def __float__(self) -> float:
        if np.size(self.value) != 1:
            raise TypeError("This estimate has several entries: use its .value.")
        return float(np.ravel(self.value)[0])

    def __str__(self) -> str:
        return _listed(self.value, self.stderr)

    def __repr__(self) -> str:
        return f"Estimate({self}, n_paths={self.n_paths})"


def stacked(estimates: Sequence[Estimate]) -> Estimate:
    """Return the estimates as one, stacked along a new first axis."""
    values = np.array([estimate.value for estimate in estimates])
    errors = np.array([estimate.stderr for estimate in estimates])
    n_paths = min(estimate.n_paths for estimate in estimates)
    return Estimate(values, errors, n_paths, estimates[0].clock)


@dataclass(frozen=True, eq=False, repr=False)
class Paths(Result):
    """Simulated paths, one to a row. Each row starts at time 0.

    Attributes:
        times: shaped (n_paths, n_nodes).
        brownian: the same, with a last axis for several factors.
        values: the same, with a last axis for several assets.
        lengths: shaped (n_paths,). Row i has `lengths[i]` nodes, and then repeats the last of them.
        clock: the one that they are on.
        variance: shaped as `times`, under a stochastic volatility model, and otherwise `None`.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> paths = ww.simulate(stock, ww.Grid(1, 2), n_paths=5, rng=0)
        >>> paths.times[0], paths.values[:, -1].shape
        (array([0. , 0.5, 1. ]), (5,))
    """

    times: Floats
    brownian: Floats
    values: Floats
    lengths: Counts
    clock: Clock | None = None
    variance: Floats | None = None

    def __repr__(self) -> str:
        n_paths, n_nodes = self.times.shape
        return f"Paths(n_paths={n_paths}, n_nodes={n_nodes}, clock={self.clock!r})"


@dataclass(frozen=True, eq=False, repr=False)
class Hedge(Result):
    """What `hedge` returns.

    Attributes:
        price: as `price` would give it.
        ratio: the units of each asset to hold.
        derivative: of the undiscounted payoff, along each asset's Brownian factor (the paper's
            F°₀). For one Black–Scholes asset, ratio = exp(-rT) derivative / (vol spot).
        clock: the one that was used.
    """

    price: Estimate
    ratio: Estimate
    derivative: Estimate
    clock: Clock


@dataclass(frozen=True, eq=False, repr=False)
class Replication(Result):
    """What `replicate` returns: a hedge, run on fresh paths. Amounts are discounted to the start.

    Attributes:
        price: from which the portfolio starts.
        paths: on which it was run.
        ratios: shaped like `paths.values`: the units held from each node to the next, and 0 from
            the horizon on.
        portfolio: the self-financing portfolio's value, shaped (n_paths, n_nodes).
        errors: its final value less the payoff, shaped (n_paths,).
        clock: on which it trades.
    """

    price: Estimate
    paths: Paths
    ratios: Floats = field(repr=False)
    portfolio: Floats = field(repr=False)
    errors: Floats = field(repr=False)
    clock: Clock = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition(Result):
    """Proposition 2.1 for the discounted payoff X: projection = X₀ + martingale + drift.

    Every array is shaped like `paths.times`.

    Attributes:
        projection: δᵏX, the payoff as the skeleton sees it.
        derivative: 𝒟δᵏX, its change over the step that ended at the node, per unit change of B.
        generator: U, its expected change per unit of ΔB², given an exit at that moment.
        intensity: h, the hazard of an exit at that moment, times mesh².
        martingale: M.
        drift: N, the integral of U·h, plus the expected change over steps cut short by a date.
        covariation: [δᵏX, B], the running sum of the products of their changes.
        energy: the expected sum of the projection's squared changes.
    """

    paths: Paths
    projection: Floats = field(repr=False)
    derivative: Floats = field(repr=False)
    generator: Floats = field(repr=False)
    intensity: Floats = field(repr=False)
    martingale: Floats = field(repr=False)
    drift: Floats = field(repr=False)
    covariation: Floats = field(repr=False)
    energy: Estimate
    clock: Clock = field(repr=False)
