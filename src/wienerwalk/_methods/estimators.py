"""The estimators: the ways of computing conditional expectations that a user can choose."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._base import checks

Features = Callable[..., Any] | Sequence[Callable[..., Any]]

_MOST_INNER = 10**8  # this many inner paths already take minutes at each node


@dataclass(frozen=True)
class Nested:
    """Takes each conditional expectation from fresh inner paths, as the paper's own recipes do.

    For stopping, the inner paths follow a rule fitted by regression, which the outer path improves.

    Args:
        inner: how many, from each node.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> terms = dict(estimator=ww.Nested(256), window=0.02, n_paths=100, rng=0)
        >>> found = ww.hedge(stock, ww.Call(100), ww.Skeleton(1, level=3), **terms)
        >>> round(found.ratio.value, 1)
        0.6
    """

    inner: int = 10_000

    def __post_init__(self) -> None:
        checks.store(self, inner=checks.whole("inner", self.inner, most=_MOST_INNER))


@dataclass(frozen=True)
class Regression:
    """Takes conditional expectations by local least squares, on training paths of its own.

    Args:
        features: a function of (times, values) to replace the default features. It takes a padded
            batch, as a `PathPayoff` does, and returns shape (n_paths, n_nodes), or that with a last
            axis, or a list of such arrays; a list of functions works too. Put the most telling
            first. A constant, time, the payoff and low-order products are added for you. Features
            must not look ahead.
        n_paths: for training, apart from those that the job reports on.
        extra_features: like `features`, but beside the default ones, which know the model's state.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> method = ww.Regression(n_paths=4096)
        >>> best = ww.optimal_stopping(stock, ww.Put(100), ww.Grid(1, 4), estimator=method, rng=0)
        >>> round(best.lower.value, 1)
        6.0
    """

    features: Features | None = None
    n_paths: int | None = None
    extra_features: Features | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("features", "extra_features"):
            given = getattr(self, name)
            if isinstance(given, list | tuple) and given and all(map(callable, given)):
                checks.store(self, **{name: tuple(given)})
            elif given is not None and not callable(given):
                raise TypeError(
                    f"{name} must be a function of (times, values), not {checks.brief(given)}."
                )
        if self.n_paths is not None:
            checks.store(self, n_paths=checks.whole("n_paths", self.n_paths))


@dataclass(frozen=True)
class Quadrature:
    """The clock's own answer with no sampling, for payoffs that are functions of (t, B_t).

    It takes no arguments, and reports a standard error of 0. Its own error is about 1e-6 of the
    payoff's scale for a continuous payoff, and 1e-4 for one that jumps.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> method = ww.Quadrature()
        >>> best = ww.optimal_stopping(stock, ww.Put(100), ww.Grid(1, 4), estimator=method, rng=0)
        >>> round(best.lower.value, 1)
        6.0
    """


Estimator = Nested | Regression | Quadrature


def name_of(estimator: Estimator) -> str:
    """Return the estimator's usual name in the field, for `explain`."""
    if isinstance(estimator, Nested):
        return f"nested Monte Carlo, with {estimator.inner:,} inner paths"
    return "quadrature" if isinstance(estimator, Quadrature) else "least-squares Monte Carlo"


def check_estimator(estimator: object) -> Estimator | None:
    if estimator is not None and not isinstance(estimator, Estimator):
        raise TypeError(
            "estimator must be Nested(), Regression() or Quadrature(), "
            f"but got {checks.brief(estimator)}."
        )
    return estimator
