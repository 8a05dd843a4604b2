"""Sum-of-exponentials approximations of kernels, also called Markovian lifts.

A Volterra process ∫ K(t - s) dZ(s) depends on its whole past. If K(u) ≈ Σ cᵢ exp(-xᵢ u), it is a
weighted sum of Ornstein–Uhlenbeck processes, which the engine can update step by step. The rates xᵢ
grow geometrically until they fade within a small part of the shortest step, so their number grows
like the logarithm of the number of steps. The weights cᵢ are fitted by least squares.

A kernel that is infinite at 0 has variance at every scale. What the fastest term misses of it is
gone before the next node, and so is a *white* noise at the nodes.

See Abi Jaber and El Euch, "Multifactor approximation of rough volatility models" (2019).
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.callables import call
from .._base.checks import TINY, Floats
from .._base.exit_time import gauss_legendre

# A kernel is read on cells that shrink geometrically, from the horizon to a trillionth of it.
_OCTAVES = 40
_CELLS_AN_OCTAVE = 6  # enough that a fit to their integrals holds within them too
_POINTS_A_CELL = 8  # of the Gauss–Legendre rule on each

_SLOWEST_RATE = 0.5  # per horizon: the first of the growing rates, which follow a rate of 0
_FADES_A_STEP = 32  # the fastest term has at least this many lifetimes within the shortest step
_RATES_AN_OCTAVE: tuple[int, ...] = (1, 2, 4)  # these are tried in turn, until the fit is good
_GOOD_FIT = 3e-4  # its root-mean-square miss, over the kernel's own root-mean-square
_POOREST_FIT = 2e-3  # a fit's miss is orthogonal to it, so a variance errs by about the square
_RESOLVED = 16  # a miss counts in full only from this many of the fastest term's lifetimes on
_SMALL_VALUE = 0.05  # of the kernel's root-mean-square: where it is less, a miss counts absolutely
_RIDGE = 1e-7  # the rates are nearly collinear, and this bounds their weights at a small cost
_STIFFER_RIDGE = 3e-6  # for a second fit, which measures that cost
_FLAT = 1e-3  # a kernel whose exponent is nearer to 0 has a finite limit at 0
_MOST_UNSURE = 1e-3  # of the variance: how much may depend on what lies below the shortest lag


class Lift(NamedTuple):
    """A kernel as Σ weights exp(-rates u), and the variance of the `white` noise that is left."""

    rates: Floats
    weights: Floats
    white: float


def mean_decay(lifetimes: Any) -> Floats:
    """Return (1 - exp(-x)) / x, the mean of a term over a span of x of its lifetimes."""
    lifetimes = np.where(lifetimes == 0, TINY, lifetimes)
    return np.asarray(-np.expm1(-lifetimes) / lifetimes)


class Kernel:
    """A function K of the lag, as a table up to a horizon. It must be like a power of u near 0.

    The table keeps what the function meant when it was read, and pickles even if that does not.

    Attributes:
        exponent: that power. K is then square-integrable if it is over -½.
    """

    def __init__(self, function: Callable[..., Any], horizon: float, name: str = "kernel") -> None:
        self.horizon, self._name, self._text = horizon, name, repr(function)
        octaves = np.arange(-_OCTAVES * _CELLS_AN_OCTAVE, 1) / _CELLS_AN_OCTAVE
        self._edges = horizon * 2.0**octaves
        points, weights = gauss_legendre(_POINTS_A_CELL)
        widths = np.diff(self._edges)[:, None]
        self._lags, self._widths = self._edges[:-1, None] + widths * points, widths * weights
        self._values = self._read(function)
        self.exponent = self._exponent_at(0)
        self._lifts: dict[int, Lift] = {}
        self._densities, self._ridge = _RATES_AN_OCTAVE, _RIDGE

    def with_another_fit(self) -> Kernel:
        """Return the same kernel, to be fitted by more rates under a stiffer ridge.

        A fit misses for want of rates, or because of its ridge. So the two fits differ by about as
        much as the first one misses, or by more.
        """
        other = copy.copy(self)
        vars(other).update(_densities=_RATES_AN_OCTAVE[1:], _ridge=_STIFFER_RIDGE, _lifts={})
        return other

    def __repr__(self) -> str:
        return self._text

    def _read(self, function: Callable[..., Any]) -> Floats:
        lags = self._lags.ravel()
        with np.errstate(all="ignore"):
            values = call(self._name, function, lags.copy())
        if values.shape not in ((), lags.shape):
            raise ValueError(
                f"{self._name} must work elementwise: given lags of shape {lags.shape}, it "
                f"returned shape {values.shape}."
            )
        values = np.broadcast_to(values, lags.shape)
        if (wild := ~(np.abs(values) < checks.LARGEST)).any():
            raise ValueError(
                f"{self._name} must be finite at every lag above 0 and up to the horizon, but is "
                f"{values[wild][-1]:g} at {lags[wild][-1]:g}."
            )
        return values.reshape(self._lags.shape)

    def _exponent_at(self, cell: int) -> float:
        """Return the slope of log |K| in log u, over the octave that starts with this cell."""
        near, far = np.abs(self._values[[cell, cell + _CELLS_AN_OCTAVE], 0]).tolist()
        exponent = math.log2(far / near) if near and far else 1.0
        return exponent if abs(exponent) > _FLAT else 0.0

    def require_square_integrable(self, strictly: bool = True) -> None:
        """Raise `ValueError` unless the kernel's variance is finite.

        `strictly`, its table must also tell that variance closely.
        """
        if self.exponent <= -1 / 2 + _FLAT:
            raise ValueError(
                f"{self._name} is not square-integrable: near 0 it grows like u to the power "
                f"{self.exponent:.3g}, and that must be over -0.5. The Hurst index H gives H - 0.5."
            )
        whole, further_out = (
            self._squares()[-1],
            self._exponent_at(_CELLS_AN_OCTAVE * _OCTAVES // 8),
        )
        unsure = abs(further_out - self.exponent) / (self.exponent + 1 / 2) * self._squares()[0]
        if strictly and unsure > _MOST_UNSURE * whole:
            raise ValueError(
                f"{self._name} cannot be fitted: near 0 it is not like any one power of the lag, "
                "and too much of its variance is there. Cap it, as with (u + 1e-8) in place of u."
            )

    @property
    def regularity(self) -> float:
        """The Hölder exponent of the paths that it makes of Brownian motion, up to 1."""
        return min(self.exponent + 1 / 2, 1.0)

    @property
    def at_once(self) -> float:
        """K(0) if that is finite, and else 0: the part of a move that shows in no time at all."""
        return 0.0 if self.exponent else float(self._values[0, 0])

    def _integrals(self, values: Floats, exponent: float) -> Floats:
        """Return a function's integral from 0 to each edge, given its power of u near 0."""
        first = values[0, 0] * (self._edges[0] / self._lags[0, 0]) ** exponent * self._edges[0]
        return np.cumsum(np.append(first / (1 + exponent), (values * self._widths).sum(axis=1)))

    def _squares(self) -> Floats:
        return self._integrals(self._values**2, 2 * self.exponent)

    def over(self, step: float) -> float:
        """Return K(0) if that is finite and not 0, and else K's mean over a short step."""
        return self.at_once or float(
            self._values[0, 0] * (step / self._lags[0, 0]) ** self.exponent
        ) / (1 + self.exponent)

    def steady_for(self) -> float:
        """Return the lag at which K has moved by half of K(0), or inf if it has no such start."""
        moved = np.abs(self._values - self.at_once) > abs(self.at_once) / 2
        return float(self._lags[moved].min(initial=math.inf)) if self.at_once else math.inf

    def step_with_mass(self, mass: float) -> float:
        """Return the lag up to which |K| integrates to `mass`. Beyond the horizon it is a guess."""
        masses = self._integrals(np.abs(self._values), self.exponent)
        if mass >= masses[-1]:
            return self.horizon * mass / max(float(masses[-1]), mass / checks.LARGEST)
        return float(np.interp(mass, masses, self._edges))

    def detail_correlation(self, other: Kernel, step: float) -> float:
        """Return the correlation of ∫ K dW with the `other`'s over a step, given W's increment."""
        k = min(int(self._edges.searchsorted(step)), len(self._edges) - 1)

        factors = [(self._values, self.exponent), (other._values, other.exponent)]
        means = [self._integrals(*factor)[k] for factor in factors]
        products = [[self._integrals(x * y, a + b)[k] for y, b in factors] for x, a in factors]
        covariance = np.array(products) - np.outer(means, means) / self._edges[k]
        scale = math.sqrt(max(covariance.diagonal().prod(), TINY))
        return float(np.clip(covariance[0, 1] / scale, -1, 1))

    def weights_at(self, rates: Floats, damping: float = 0.0) -> Floats:
        """Return the weights with which terms of these rates come nearest to the kernel.

        The fit is of the integrals over the cells, in relative error, with both sides multiplied by
        exp(-damping u). The terms cannot shape what is shorter than a few of their lifetimes, but
        its whole mass matters. So those cells all start at 0, and the shortest count least.
        """
        first = int(self._edges.searchsorted(1 / rates.max()))
        integrals = self._integrals(self._values * np.exp(-damping * self._lags), self.exponent)
        ends, resolution = self._edges[first:], self._edges[first:] * rates.max() / _RESOLVED
        starts = np.where(resolution > 1, self._edges[first - 1 : -1], 0)
        masses = integrals[first:] - np.where(resolution > 1, integrals[first - 1 : -1], 0)
        widths, speeds = (ends - starts)[:, None], rates + damping
        terms = np.exp(-speeds * starts[:, None]) * widths * mean_decay(speeds * widths)
        small = 0.0 if damping else _SMALL_VALUE * math.sqrt(self._squares()[-1] / self.horizon)
        scales = (np.abs(masses) + small * widths[:, 0] + TINY) / np.minimum(resolution, 1) ** 2
        return _least_squares(terms / scales[:, None], masses / scales, self._ridge)

    def lifted(self, shortest_step: float) -> Lift:
        """Return the lift for a clock with no step shorter than this, or raise `ValueError`."""
        fastest = _FADES_A_STEP * self.horizon / max(shortest_step, TINY)
        octaves = min(math.ceil(math.log2(fastest / _SLOWEST_RATE)), _OCTAVES)
        if octaves not in self._lifts:
            self._lifts[octaves] = self._fitted(octaves)
        return self._lifts[octaves]

    def _fitted(self, octaves: int) -> Lift:
        for density in self._densities:
            growth = 2 ** (np.arange(octaves * density + 1) / density)
            rates = np.append(0, _SLOWEST_RATE / self.horizon * growth)
            weights = self.weights_at(rates)
            first = int(self._edges.searchsorted(_RESOLVED / rates[-1]))
            lags, values, widths = (a[first:] for a in (self._lags, self._values, self._widths))
            misses = (np.exp(-lags[:, :, None] * rates) * weights).sum(axis=2) - values
            miss = math.sqrt((misses**2 * widths).sum() / (self._squares()[-1] + TINY))
            if miss <= _GOOD_FIT:
                break
        if miss > _POOREST_FIT and self._ridge == _RIDGE:
            worst = lags.flat[np.abs(misses * np.sqrt(lags)).argmax()]
            raise ValueError(
                f"{self._name} cannot be fitted: the best sum of exponentials misses it by "
                f"{miss:.2%}, most near the lag {worst:.3g}. It must be smooth above 0, with no "
                "jump, kink, lasting oscillation or exponential growth."
            )
        edge = self._edges[first]
        products = edge * mean_decay(np.add.outer(rates, rates) * edge) * np.outer(weights, weights)
        return Lift(rates, weights, max(float(self._squares()[first] - products.sum()), 0.0))


@lru_cache(maxsize=64)
def power_kernel(hurst: float, horizon: float) -> Kernel:
    """Return the Riemann–Liouville kernel u^(H - ½)."""
    return Kernel(lambda u: u ** (hurst - 1 / 2), horizon)


def _least_squares(matrix: Floats, target: Floats, ridge: float) -> Floats:
    """Solve a least-squares problem by modified Gram–Schmidt, with a faint ridge penalty.

    It avoids BLAS, whose last bits depend on the number of threads.
    """
    n = matrix.shape[1]
    sizes = np.sqrt((matrix**2).sum(axis=0))
    work = np.block([[(matrix / sizes).T, ridge * np.eye(n)], [target, np.zeros(n)]])
    triangle = np.zeros((n, n + 1))
    for j in range(n):
        unit = work[j] / math.sqrt((work[j] ** 2).sum())
        triangle[j, j:] = (work[j:] * unit).sum(axis=1)
        work[j:] -= triangle[j, j:, None] * unit
    solution = np.zeros(n)
    for j in reversed(range(n)):
        solution[j] = (triangle[j, n] - (triangle[j, :n] * solution).sum()) / triangle[j, j]
    return np.asarray(solution / sizes)
