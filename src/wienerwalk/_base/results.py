"""What the verbs return. Every result is immutable, and pickles."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np

from . import checks
from .axes import Axes, flattened_apart, frame, frame_of_figures, numbered, selected
from .checks import Counts, Floats
from .clocks import Clock
from .labelled_arrays import is_pandas

# An error that needs more decimals than this is shown with an exponent.
_MOST_DECIMALS = 12
# An array with more entries than this is abbreviated when it is printed.
_MOST_SHOWN = 100
# An abbreviated axis shows this many entries at each end, as in NumPy.
_AT_EACH_END = 3
# The parts of a format: the fill and alignment, the sign, the width, and how digits are written.
_FORMAT = re.compile(r"(.?[<>=^])?([-+ ]?z?#?0?)(\d*)(.*)", re.DOTALL)
# NumPy would take a whole estimate for one element in these, and return nonsense with no error.
_OVER_ENTRIES = frozenset(
    {np.dot, np.vdot, np.inner, np.mean, np.average, np.median, np.cumsum, np.argmin, np.argmax}
    | {np.argsort, np.flip, np.nansum, np.nanmean, np.nanmedian, np.nanargmin, np.nanargmax}
)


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
        return Text(self._account or "This was not returned by a job, so its method is unknown.")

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
        return f"{round(value, decimals) + 0.0:.13g} ± {stderr:.1e}"
    return " ± ".join(f"{round(x, decimals):.{max(decimals, 0)}f}" for x in (value, stderr))


def _listed(values: Any, errors: Any, pair: Callable[[float, float], str] = rounded) -> str:
    if not np.ndim(values):
        return pair(values, errors)
    cut = np.size(values) > _MOST_SHOWN and len(values) > 2 * _AT_EACH_END
    shown = [*range(_AT_EACH_END), *range(-_AT_EACH_END, 0)] if cut else range(len(values))
    texts = [_listed(values[k], errors[k], pair) for k in shown]
    if cut:
        texts.insert(_AT_EACH_END, "...")
    return f"[{', '.join(texts)}]"


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result):
    """A figure and its standard error. `float()` gives a single figure's value.

    It formats as its value does, with its error. It can be scaled and shifted by numbers. An array
    is indexed by position, or by the name of a payoff, an asset or a model. If those names are
    integers, an integer is always a name. Two estimates cannot be added, since their errors may be
    correlated: add the payoffs.

    Attributes:
        value: a float, or an array.
        stderr: of the same shape.
        n_paths: the sample size, which is 0 for a figure that needed no sampling.
        clock: the one that it is for, or with a plain horizon the finest that was used.

    Examples:
        >>> figure = ww.Estimate(4.48667, 0.0012, 1000)
        >>> print(figure, [round(end, 4) for end in figure.interval(0.95)])
        4.4867 ± 0.0012 [4.4843, 4.489]
        >>> f"{1000 * figure - 4000:.1f}"
        '486.7 ± 1.2'
    """

    value: Any
    stderr: Any
    n_paths: int
    clock: Clock | None = None

    _axes = ()  # type: Axes
    # NumPy and pandas must leave their operators to ours, and not take an estimate for an element.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in _OVER_ENTRIES and np.ndim(self.value):
            raise TypeError(
                f"np.{function.__name__} cannot combine the entries of an estimate, since their "
                "errors may be correlated. Use its .value, or combine the payoffs."
            )
        return np.empty(0).__array_function__(function, (np.ndarray,), arguments, options)

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """The normal confidence interval, as (low, high)."""
        from statistics import NormalDist

        confidence = checks.real("confidence", confidence, above=0, below=1)
        reach = -NormalDist().inv_cdf((1 - confidence) / 2) * self.stderr
        return self.value - reach, self.value + reach

    def to_frame(self) -> Any:
        """A pandas table with a row for each entry, and the columns "value" and "stderr"."""
        return frame(axes_of(self), {"value": self.value, "stderr": self.stderr})

    def _with(self, value: Any, stderr: Any, axes: Axes) -> "Estimate":
        """Return other numbers from the same sample."""
        stderr = np.broadcast_to(stderr, np.shape(value))
        figure = Estimate(np.asarray(value)[()], stderr[()], self.n_paths, self.clock)
        checks.store(figure, _account=self._account, _axes=axes)
        return figure

    def _affine(self, factor: Any, shift: Any) -> "Estimate":
        """Return the estimate times a factor and plus a shift, if both are numbers."""
        if is_pandas(factor) or is_pandas(shift):
            raise TypeError("An estimate is not paired with a Series by label. Use .to_frame().")
        if not all(isinstance(x, checks.Number | np.ndarray | list) for x in (factor, shift)):
            return NotImplemented  # type: ignore[no-any-return]
        factor, shift = checks.array("A factor", factor), checks.array("A shift", shift)
        value = self.value * factor + shift
        axes = self._axes if np.shape(value) == np.shape(self.value) else ()
        return self._with(value, self.stderr * abs(factor), axes)

    def __add__(self, number: Any) -> "Estimate":
        return self._affine(1, number)

    def __mul__(self, number: Any) -> "Estimate":
        return self._affine(number, 0)

    def __neg__(self) -> "Estimate":
        return self._affine(-1, 0)

    def __sub__(self, number: Any) -> "Estimate":
        negated = self._affine(-1, number)
        return negated if negated is NotImplemented else -negated

    def __rsub__(self, number: Any) -> "Estimate":
        return self._affine(-1, number)

    def __truediv__(self, number: Any) -> "Estimate":
        if not isinstance(number, checks.Number | np.ndarray | list):
            return self._affine(number, 0)  # which refuses it
        if not (divisor := checks.array("A divisor", number)).all():
            raise ZeroDivisionError("An estimate cannot be divided by 0.")
        return self._affine(np.asarray(1 / divisor), 0)

    __radd__ = __add__
    __rmul__ = __mul__

    # There is no __len__, by which an estimate would be false, and NumPy would take it apart.
    def __getitem__(self, key: Any) -> "Estimate":
        if not np.ndim(self.value):
            raise TypeError("This estimate is one figure, and cannot be indexed: use its .value.")
        own, shape = axes_of(self), np.shape(self.value)
        key, axes = selected(own if len(own) == len(shape) else flattened_apart(own, shape), key)
        return self._with(np.asarray(self.value)[key], np.asarray(self.stderr)[key], axes)

    def __contains__(self, name: object) -> bool:
        return any(axis.has(name) for axis in axes_of(self)[:1])

    def __format__(self, spec: str) -> str:
        align, sign, width, digits = _FORMAT.fullmatch(spec).groups("")  # type: ignore[union-attr]
        if not (sign or digits):
            return format(str(self), align + width)
        return _listed(self.value, self.stderr, lambda x, error: f"{x:{spec}} ± {error:{digits}}")

    def __float__(self) -> float:
        if np.size(self.value) != 1:
            raise TypeError("This estimate has several entries: use its .value.")
        return float(np.ravel(self.value)[0])

    def __str__(self) -> str:
        return _listed(self.value, self.stderr)

    def __repr__(self) -> str:
        return f"Estimate({self}, n_paths={self.n_paths})"


def axes_of(figure: Estimate) -> Axes:
    return figure._axes or numbered(np.shape(figure.value))  # noqa: SLF001


def table_of_figures(figures: Mapping[str, Estimate]) -> Any:
    """Return a pandas table of these estimates, whose index begins with their names."""
    return frame_of_figures({k: (axes_of(x), x.value, x.stderr) for k, x in figures.items()})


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

    def to_frame(self) -> Any:
        """A pandas table of the values and errors, by figure and then by any payoff and asset."""
        return table_of_figures({k: getattr(self, k) for k in ("price", "ratio", "derivative")})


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
