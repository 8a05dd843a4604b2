"""The record of what a model is. Code outside this package knows a model by this alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Floats
from .._base.curves import Curve, Parameter, integral, value_after
from .._base.labels import Labels
from .._graph.graph import FaultyGraph
from .._graph.nodes import Node
from .._graph.program import Feature, Program, Signal
from .dividends import Dividends


class Withheld(NamedTuple):
    """The part of a log price's noise that conditional Monte Carlo leaves out of the steps.

    It comes from the last factor, and is Gaussian given the others, so it can be integrated out.

    Attributes:
        variance: the variance that has been left out so far.
        brownian: the last factor's value.
        axis: a unit move of the price's whole noise, in this program's factors.
        controls: control variates. They are functions of the other factors whose means are 0, and
            which a payoff's mean over this noise is likely to follow.
    """

    variance: Node
    brownian: Node
    axis: tuple[float, ...]
    controls: list[Node]


@dataclass(frozen=True)
class Dynamics:
    """A model's nodes in one program.

    Attributes:
        signals: one for each asset. Its coordinate must be a state.
        carry: each asset's expected growth rate over the step: relative for a signal with a unit,
            and else absolute.
        noises: increments of standard Brownian motions: each asset's own, then any others.
        correlation: of the noises, if they are not independent.
        features: the state beyond the assets' values that bears on the future.
        others: for each noise beyond the assets', how much it now matters, up to a factor.
        rate: the short rate at each node, if the description says that it is random.
        withheld: the noise that the steps leave out, if the program asks for that.
        variance: given a number of years, returns the mean variance that is expected over them.
        revealing: the state which, with the assets' values, reveals all the rest.
        for_stopping: if the noises have long tails, tamer increments of mean 0 for a martingale.
            They stand for the price's relative move, the variance's noise, and the first's square.
        discount: the discount factor itself, in place of a random `rate`.
        followed: the states besides the assets' that a `replay` gives.
    """

    signals: tuple[Signal, ...]
    carry: tuple[Node, ...]
    noises: tuple[Node, ...]
    correlation: Floats | None = None
    features: list[Feature] = field(default_factory=list)
    others: tuple[Node, ...] = ()
    rate: Node | None = None
    withheld: Withheld | None = None
    variance: Callable[[float], Node] | None = None
    revealing: Signal | None = None
    for_stopping: tuple[Node, ...] = ()
    discount: Node | None = None
    followed: tuple[Signal, ...] = ()


@dataclass(frozen=True)
class Gaussian:
    """A value that grows at `growth` less `leak`, with a volatility `vol`, all known in advance.

    They are relative to the value if it is `logarithmic`, and else absolute. Either way, its
    coordinate has independent Gaussian increments.
    """

    growth: Parameter
    leak: Parameter
    vol: Parameter
    logarithmic: bool

    def carry_after(self, t: ArrayLike) -> Any:
        return value_after(self.growth, t) - value_after(self.leak, t)

    def vol_after(self, t: ArrayLike) -> Any:
        return value_after(self.vol, t)

    def drift_after(self, t: ArrayLike) -> Any:
        """Return the coordinate's drift just after t, with Itô's term if it is a logarithm."""
        return self.carry_after(t) - self.logarithmic * self.vol_after(t) ** 2 / 2

    @property
    def follows_brownian(self) -> bool:
        """Whether the coordinate is a function of (t, B_t)."""
        return not isinstance(self.vol, Curve)

    def moved(self, t: ArrayLike, brownian: ArrayLike) -> Floats:
        """Return the coordinate's change since time 0, given B_t. The vol must be constant."""
        assert not isinstance(self.vol, Curve)
        drift = integral(self.growth, t) - integral(self.leak, t)
        drift = drift - integral(self.logarithmic * self.vol**2 / 2, t)
        return np.asarray(drift + self.vol * np.asarray(brownian))


class SquareRoot(NamedTuple):
    """A variance with dv = kappa (theta - v) dt + vol_of_vol √v dW. Its price yields `leak`."""

    now: float
    kappa: float
    theta: float
    vol_of_vol: float
    rho: float
    leak: Parameter


@dataclass(frozen=True, kw_only=True)
class Description:
    """All that the rest of the library knows about a model.

    Every model gives the first five fields. The defaults suit one Markov asset.

    Attributes:
        name: the model's name in messages.
        spots: each asset's value now.
        build: writes the model's states into a program.
        vols: given a time and the length of the step after it, each asset's move from its spot per
            unit of its own noise.
        order: the power of the step in the bias of the model's scheme. None if there is no bias,
            not even within a step, which takes `laws`, or on a grid if the noise is `fractional`.
        moved_to: the model with these values as its spots.
        given: in place of that, the model given a whole history. With neither, one is refused.
        rate: the rate at which payoffs are discounted, unless there is a `random_rate`.
        random_rate: whether the short rate depends on the path. `Dynamics.rate` then gives it.
        curves: the other parameters that may change with time. Their knots become nodes.
        drops: the dividends that any asset drops by. Their times become nodes too.
        pace: the rate, per year, at which the model's character changes. Steps must be shorter.
        stiffness: between two times, the rate per year at which its drift pulls or turns the state.
            A scheme whose steps are not shorter than that is unstable.
        drift_in_noise: at a time, the size of the first asset's drift over its volatility.
        positive: whether values are prices, which a history must keep above 0.
        loses_mean: whether a price is a strict local martingale, whose mean is under its forward.
        several: whether results have an axis for the assets.
        labels: the assets' names, if they came in a pandas object.
        exchangeable: whether the assets differ in their spots alone.
        mixing: the matrix that makes the assets' noises from the first factors, unless they are
            those factors.
        factors: the number of Brownian motions.
        unwatched: how many of them, the last ones, a skeleton lets move as they like.
        markov: whether a few states carry all that matters, however long the path.
        observable: whether the assets' values reveal those states.
        laws: each asset's law between its dividends, if that is normal or lognormal.
        likeness: lognormal laws that are near enough to the assets' to guess a hedge by.
        withholds: whether its price is lognormal given all factors but one, and `build` can say
            how.
        formulas: the user's functions in a program, given time and the first asset's value.
        local_vols: given an asset, a time and an array of its values, the model's `vol` there, if
            that depends on them.
        regularity: the paths' Hölder exponent, ½ for a diffusion. With any other they are no
            semimartingale, and trading them is no fair game.
        fractional: whether the noise is fBm. That has its true law at a grid's nodes alone.
        innovations: for fBm itself, B, from a grid's dates and the times and values on it so far.
        has_variance: whether `Dynamics.variance` gives the price's variance.
        variance_regularity: that variance's Hölder exponent, if the scheme leaves out what it does
            within a step.
        with_variance: the model with this as its variance now, if that and the price are its state.
        square_root: that variance's law, if it is a square-root diffusion.
        regular_bias: whether the bias on dates is a series in the step's root, even on a few steps.
        in_long_steps: the model with a scheme that goes from date to date, given those dates and
            today. It may raise `NoLongSteps`.
        long_steps: if it has such a scheme, a range for each spot within which that serves.
        most_steps: the most that a clock of the library's own choice may have.
        differentiated: the arguments whose derivatives `build` prepares, by `Program.shifted`. Any
            other is bumped.
        in_parallel: those among them that it prepares for a parallel shift alone.
        refitted: if it stands on a fit to a kernel, the same model on another such fit.
        notes: sentences for `explain` on how it was fitted to quotes.
        doubts: sentences that call for a warning, such as those of the notes on a poor fit.
        replay: if its paths are given, and no others can be drawn, the way to read them.
    """

    name: str
    spots: tuple[float, ...]
    build: Callable[[Program], Dynamics]
    vols: Callable[[float, float], Sequence[float]]
    order: float | None
    moved_to: Callable[[Floats], Any] | None = None
    given: Callable[[Floats, Floats], Any] | None = None
    rate: Parameter = 0.0
    random_rate: bool = False
    curves: tuple[object, ...] = ()
    drops: tuple[Dividends, ...] = ()
    pace: float = 0.0
    stiffness: Callable[[float, float], float] = lambda start, end: 0.0
    drift_in_noise: Callable[[float], float] = lambda time: 0.0
    positive: bool = False
    loses_mean: bool = False
    several: bool = False
    labels: Labels = ()
    exchangeable: bool = True
    mixing: Floats | None = None
    factors: int = 1
    unwatched: int = 0
    markov: bool = True
    observable: bool = True
    laws: tuple[Gaussian, ...] = ()
    likeness: tuple[Gaussian, ...] = ()
    withholds: bool = False
    formulas: Callable[[Program, Node, Node], list[Node]] | None = None
    local_vols: Callable[[int, float, Floats], Floats] | None = None
    regularity: float = 1 / 2
    fractional: bool = False
    innovations: Callable[[Floats, Floats, Floats], Floats] | None = None
    has_variance: bool = False
    variance_regularity: float | None = None
    with_variance: Callable[[float], Any] | None = None
    square_root: SquareRoot | None = None
    regular_bias: bool = False
    in_long_steps: Callable[[Floats], Any] | None = None
    long_steps: tuple[tuple[float, float], ...] = ()
    most_steps: float = 2**14  # which the finest clock can afford, as it takes few paths
    differentiated: frozenset[str] = frozenset()
    in_parallel: frozenset[str] = frozenset()
    refitted: Callable[[], Any] | None = None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    replay: Any = None

    @property
    def dependent(self) -> bool:
        """Whether any two of its assets share a noise."""
        return self.mixing is not None and bool(np.tril(self.mixing, -1).any())

    def __post_init__(self) -> None:
        if not isinstance(self.spots, tuple):
            raise FaultyGraph("A model's spots must be a tuple, with a value for each asset.")
        if self.order is None and not (self.laws or self.fractional):
            raise FaultyGraph(
                "Barriers, extremes and hedges take the coefficients as fixed within a step, so "
                "even a model that is exact at its nodes must say order=1."
            )

    @property
    def gaussian(self) -> Gaussian | None:
        """The `Gaussian` law of the only asset, if it has one and no discrete dividends."""
        return self.laws[0] if len(self.laws) == 1 and not self.drops else None

    @property
    def drop_times(self) -> list[float]:
        return sorted({time for dividends in self.drops for time in dividends.times})

    @property
    def assets(self) -> int:
        return len(self.spots)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one observation of the assets."""
        return (self.assets,) if self.several else ()

    @property
    def banded(self) -> int:
        """The number of factors that a skeleton watches."""
        return self.factors - self.unwatched

    @property
    def semimartingale(self) -> bool:
        return self.regularity == 1 / 2

    @property
    def bridged(self) -> bool:
        """Whether the assets are near to Brownian bridges between the nodes."""
        return self.semimartingale and not self.fractional

    def loadings(self, time: float, step: float) -> Floats:
        """Return each asset's move per unit of each of the first factors, over the next step."""
        vols = np.array(self.vols(time, step), np.float64)
        if vols.shape != (self.assets,):
            raise FaultyGraph("A model's vols must return a list, with one for each asset.")
        return vols[:, None] * (np.eye(len(vols)) if self.mixing is None else self.mixing)
