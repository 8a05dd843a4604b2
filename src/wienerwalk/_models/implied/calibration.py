"""Fits a local vol to quotes, and finds how it moves with them.

The logarithm u of the local vol, over a typical quote, is the smoothest that reprices the quotes:
it minimises

    Σ loss(implied vol - quote) + uᵀ C⁻¹ u,

where C is the covariance of a smooth random surface. That is Tikhonov regularisation, written as a
Gaussian process. With J for the implied vols' Jacobian in u, and W for the loss's weights, each
Gauss–Newton step solves one system with a row for each quote, (J C Jᵀ + W⁻¹) a = b.

By the implicit function theorem, the same system gives the *responses* of u to the quotes, which
are C Jᵀ (J C Jᵀ + W⁻¹)⁻¹. A change in the rate or the dividends moves the implied vols, and u
responds as if the quotes had moved the other way.

That is right for the quoted options. Away from them u also moves because C and J do, which can be a
tenth of a barrier's vega. So wherever there is time, a response comes from fitting again.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.checks import Floats
from ..._base.curves import Curve, Surface
from ..._base.matrices import row_products, solved_rows
from .equation import Carry, Equation, Vanillas
from .quotes import ImpliedVols, name_of, places_of

POINT = 0.01  # one vol point
TOLERANCE = 0.15 * POINT  # a larger miss is warned of
GAP = 1e-5  # of a rate, a fraction or the spot, for a difference
# A move of the forward slides the table's kinks across the mesh, which takes a finer one to follow.
_CARRY_PARTS = 2
# The relative errors of derivatives, as measured against prices of barriers under new fits.
REFIT_ERROR = 1e-3  # by the difference of two fits
LINEAR_ERROR = 0.03  # by the linear responses
_FARTHEST = 4.5  # deviations from the forward. Beyond them a vol says next to nothing of a price

# The loss is the square of a miss over the noise. It is steeper beyond the usual, so that noisy
# quotes are followed too, and only linear beyond the tolerance, where a quote has arbitrage.
_NOISE = 0.005 * POINT
_USUAL_MISS = 0.06 * POINT
_STEEPER = 15.0

# The surface is the sum of a level, a shape that all expiries share, and one for each expiry.
_LEVEL_STD = 1.0  # of u
_SHAPE_STD = 0.5  # of u, for either shape
_SHAPE_LENGTH = 3.0  # deviations, over which a shape changes by that much
_WING = 0.5  # deviations beyond the last strike, from where a shape is flat
_MOST_LOG = 2.2  # u is squashed to within this, since noisy quotes may ask for a vol of any size
_SPOT_SPACING = 0.1  # of the table, in arcsinh(log spot / the least deviation)

_MOST_ITERATIONS = 25
_LARGEST_STEP = 1.0  # in u
_HALVINGS = 4  # of a step that does not lower the cost
_SETTLED = 1e-3  # the fit ends when a step gains this share of the cost, or of 1
_REFIT_GAP = 1e-6  # of a vol or a rate, for the difference of two fits
_REMEMBERED = 64  # fits, so that each of a few models is fitted once for all the verbs


class Calibration:
    """The local vol that fits some quotes, whose expiries are in years from today.

    Attributes:
        used: the flat index of each quote that is fitted, in order of expiry.
        table: the local vols, with a row for each of the `expiries` and a column for each of
            `spots`.
        misses: the fit's implied vol less the quote, for each one that is used.
    """

    def __init__(self, quotes: ImpliedVols, carry: Carry) -> None:
        self.carry, (self.used, self.vanillas) = carry, _usable(quotes, carry)
        self.expiries, self.spots = (
            np.unique(self.vanillas.times),
            _spots(self.vanillas, carry.spot),
        )
        self._prior = _Prior(self.vanillas, carry, self.spots)
        self._steps: list[tuple[Floats, float]] = []  # each one's weights, and its share taken
        self.table, self.misses = self._fitted()

    def _equations(self, carry: Carry, parts: int = 1) -> list[Equation]:
        """Return the equations on a mesh that is cut into `parts`, and on one twice as fine."""
        return [Equation(self.vanillas, self.spots, carry, self.carry, k * parts) for k in (1, 2)]

    def _misses(self, equations: list[Equation], table: Floats) -> Floats:
        coarse, fine = (equation.implied(table) for equation in equations)
        return _extrapolated(coarse, fine) - self.vanillas.vols

    def _fitted(self) -> tuple[Floats, Floats]:
        """Return the table and its misses. With u = C a, the penalty is a · C a."""
        equations, prior = self._equations(self.carry), self._prior
        state = np.zeros((2, len(self.expiries), len(self.spots)))  # C a, and a

        def tried(state: Floats) -> tuple[float, Floats, Floats]:
            misses = self._misses(equations, table := prior.table(state[0]))
            return float(_loss(misses).sum() + (state[0] * state[1]).sum()), table, misses

        cost, table, misses = tried(state)
        for _ in range(_MOST_ITERATIONS):
            weights = _weights(misses)[0]
            step = self._step(equations[0], prior, state, misses, weights)
            for halvings in range(_HALVINGS + 1):
                share = 2.0**-halvings / max(np.abs(step[0]).max() / _LARGEST_STEP, 1)
                if (outcome := tried(trial := state + share * step))[0] < cost:
                    break
            else:
                break
            self._steps.append((weights, share))
            gain, state, (cost, table, misses) = cost - outcome[0], trial, outcome
            if gain < _SETTLED * (cost + 1):
                break
        return table, misses

    def _step(
        self, equation: Equation, prior: _Prior, state: Floats, misses: Floats, weights: Floats
    ) -> Floats:
        """Return the Gauss–Newton step from a state, at which the equation has just been solved."""
        table = prior.table(state[0])
        slopes = equation.slopes(table) * table * prior.gains(table)
        spread, system = prior.system(slopes, weights)
        known = np.einsum("qrs,rs", slopes, state[0]) - _weights(misses)[1] / weights
        solution = solved_rows(system, known[None])[0]
        return np.asarray([np.einsum("q,qrs", solution, x) for x in (spread, slopes)] - state)

    def _refitted(self, moves: Any, carry: Carry) -> Floats:
        """Return the derivatives of the table's logarithms, as the difference of two fits.

        The second has this carry, and quotes that are higher by `_REFIT_GAP` times the `moves`. It
        repeats the first fit's steps, with no choice made afresh, and so is smooth in both.
        """
        vanillas = self.vanillas._replace(vols=self.vanillas.vols + _REFIT_GAP * moves)
        prior, equations = _Prior(vanillas, carry, self.spots), self._equations(carry)
        state = np.zeros((2, *self.table.shape))
        for weights, share in self._steps:
            misses = self._misses(equations, prior.table(state[0])) - _REFIT_GAP * moves
            state = state + share * self._step(equations[0], prior, state, misses, weights)
        return np.asarray(np.log(prior.table(state[0]) / self.table).ravel() / _REFIT_GAP)

    @cached_property
    def responses(self) -> Floats:
        """The linear responses of the table's logarithms: a row for each quote that is used."""
        self._misses(equations := self._equations(self.carry), self.table)
        slopes = _extrapolated(*(equation.slopes(self.table) for equation in equations))
        gains = self._prior.gains(self.table)
        spread, system = self._prior.system(slopes * self.table * gains, _weights(self.misses)[0])
        return solved_rows(system, (spread * gains).reshape(len(spread), -1).T).T

    def response_along(self, moves: Floats) -> Floats:
        """Return the derivatives of the table's logarithms along these moves of the quotes."""
        return self._refitted(moves, self.carry)

    @cached_property
    def parallel_response(self) -> Floats:
        return self.response_along(np.ones(len(self.used)))

    @cached_property
    def _fine_misses(self) -> Floats:
        return self._misses(self._equations(self.carry, _CARRY_PARTS), self.table)

    def response_to(self, moved: Callable[[float], Carry], unit: float, refit: bool) -> Floats:
        """Return the same for one number of the carry, whose usual size is `unit`.

        `moved` gives the carry with an amount added to that number. A `refit` sees the move on the
        fit's own mesh, so a linear response adds what a finer mesh sees besides.
        """
        equations = self._equations(moved(GAP * unit), _CARRY_PARTS)
        moves = (self._fine_misses - self._misses(equations, self.table)) / GAP
        response: Any = 0.0
        if refit:
            carry = moved(_REFIT_GAP * unit)
            response = self._refitted(0.0, carry)
            moves -= (self.misses - self._misses(self._equations(carry), self.table)) / _REFIT_GAP
        return np.asarray((response + np.einsum("q,qc", moves, self.responses)) / unit)

    @cached_property
    def parallel_moves(self) -> list[Floats]:
        """The table's derivatives in a parallel shift of the quotes, and in one of the rate."""
        rate: Any = self.carry.rate

        def moved(amount: float) -> Carry:
            if isinstance(rate, Curve):
                return self.carry._replace(rate=Curve(rate.times, np.add(rate.values, amount)))
            return self.carry._replace(rate=rate + amount)

        moves = self.parallel_response, self.response_to(moved, 1.0, refit=True)
        return [self.table * each.reshape(self.table.shape) for each in moves]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "responses"}


def _extrapolated(coarse: Floats, fine: Floats) -> Floats:
    """Return Richardson's extrapolation, for a method of second order."""
    return fine + (fine - coarse) / 3


def _loss(misses: Floats) -> Floats:
    sizes = np.abs(misses)
    within = np.minimum(sizes, TOLERANCE)
    squares = within**2 + _STEEPER * np.maximum(within - _USUAL_MISS, 0) ** 2
    return np.asarray(squares / _NOISE**2 + 2 * np.abs(_weights(misses)[1]) * (sizes - within))


def _weights(misses: Floats) -> tuple[Floats, Floats]:
    """Return half the loss's curvature, or its secant where it is linear; and half its slope."""
    sizes = np.abs(misses)
    within = np.minimum(sizes, TOLERANCE)
    pulls = (within + _STEEPER * np.maximum(within - _USUAL_MISS, 0)) / _NOISE**2
    bends = (1 + _STEEPER * (sizes > _USUAL_MISS)) / _NOISE**2
    return np.where(
        sizes > TOLERANCE, pulls / np.maximum(sizes, TOLERANCE), bends
    ), pulls * np.sign(misses)


class _Prior:
    """The covariance C. Each shape has Matérn's correlation of order 3/2, as a cubic spline has."""

    def __init__(self, vanillas: Vanillas, carry: Carry, spots: Floats) -> None:
        times, strikes, vols = vanillas
        self.level, logs = float(np.median(vols)), np.log(spots)

        def covariance(places: Floats, quoted: Any) -> Floats:
            wing = _WING * vanillas.deviations[quoted].max()
            ends = np.log([strikes[quoted].min(), strikes[quoted].max()]) + np.array([-wing, wing])
            places = np.interp(logs.clip(*ends), logs, places)
            distances = math.sqrt(3) * np.abs(places - places[:, None]) / _SHAPE_LENGTH
            return np.asarray(_LEVEL_STD**2 + _SHAPE_STD**2 * (1 + distances) * np.exp(-distances))

        deviations = [np.median(vanillas.deviations[times == t]) for t in np.unique(times)]
        pairs = zip(np.unique(times), deviations, strict=True)
        self._own = [covariance(logs / deviation, times == t) for t, deviation in pairs]
        self._shared = covariance(logs / np.median(deviations), times > 0)

    def table(self, u: Floats) -> Floats:
        """Return the local vols that u stands for."""
        return np.asarray(self.level * np.exp(_MOST_LOG * np.tanh(u / _MOST_LOG)))

    def gains(self, table: Floats) -> Floats:
        """Return the derivatives of the table's logarithms in u."""
        return np.asarray(1 - (np.log(table / self.level) / _MOST_LOG) ** 2)

    def system(self, slopes: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return J C and J C Jᵀ + W⁻¹, for J shaped (quotes, rows, spots)."""
        own = [row_products(slopes[:, row], matrix) for row, matrix in enumerate(self._own)]
        spread = np.stack(own, axis=1) + row_products(slopes.sum(axis=1), self._shared)[:, None]
        system = row_products(spread.reshape(len(slopes), -1), slopes.reshape(len(slopes), -1))
        return spread, system + np.diag(1 / weights)


def _usable(quotes: ImpliedVols, carry: Carry) -> tuple[Any, Vanillas]:
    """Return the flat indices of the quotes that have not expired, and are near enough to count."""
    (times, strikes), vols = np.transpose(places_of(quotes)), np.ravel(quotes.vols)
    (live,) = np.nonzero((times > 0) & ~np.isnan(vols))
    if not live.size:
        raise ValueError("vol has no quote that expires after today. Pass today's quotes.")
    forwards = carry.forwards(times[live])
    if forwards.min() <= 0:
        raise ValueError("dividend takes the whole price before vol's last expiry. Mend either.")
    distances = np.abs(np.log(strikes[live] / forwards)) / (vols * np.sqrt(np.abs(times)))[live]
    near = distances <= _FARTHEST
    straddle = strikes[live].min() <= carry.spot <= strikes[live].max()
    if not near.any() or (np.count_nonzero(near) < len(live) / 4 and not straddle):
        raise ValueError(
            f"vol has strikes from {strikes[live].min():g} to {strikes[live].max():g}, and most "
            f"are far from the spot of {carry.spot:g}. They must be prices, in the spot's units."
        )
    used = live[near][np.argsort(times[live][near], kind="stable")]
    return used, Vanillas(times[used], strikes[used], vols[used])


def _spots(vanillas: Vanillas, spot: float) -> Floats:
    """Return the table's spots, which are closest at the spot and pass every strike by a wing."""
    scale, wing = vanillas.scale, _WING * vanillas.deviations.max()
    ends = np.log([vanillas.strikes.min() / spot, vanillas.strikes.max() / spot])
    low, high = np.arcsinh((ends + np.array([-wing, wing])) / scale) / _SPOT_SPACING
    places = np.arange(math.floor(low), math.ceil(high) + 1)
    return np.asarray(spot * np.exp(scale * np.sinh(_SPOT_SPACING * places)))


_calibration = lru_cache(_REMEMBERED)(Calibration)


@dataclass(frozen=True, init=False, repr=False)
class FittedSurface(Surface):
    """A local vol that remembers the `quotes` that it was fitted to, and its `calibration`."""

    quotes = None  # type: Any
    calibration = None  # type: Any

    @classmethod
    def of(cls, quotes: ImpliedVols, carry: Carry) -> FittedSurface:
        calibration = _calibration(quotes, carry)
        surface = cls(calibration.expiries, calibration.spots, calibration.table)
        checks.store(surface, quotes=quotes, calibration=calibration)
        return surface

    def misses(self) -> Floats:
        """Return each quote's miss, shaped as the vols, with NaN for one that is not fitted."""
        misses = np.full(np.shape(self.quotes.vols), np.nan)
        misses.flat[self.calibration.used] = self.calibration.misses
        return misses

    def report(self, asset: str) -> tuple[str, bool]:
        """Return a sentence on how well it fits, and whether that calls for a warning."""
        misses, used = np.abs(self.calibration.misses), self.calibration.used
        size, place = misses.max() / POINT, name_of(self.quotes, used[misses.argmax()])
        text = f"The local vol{asset} misses its {len(used)} quotes by up to {size:.2f} vol points"
        text += f", at {place}."
        if unused := np.count_nonzero(~np.isnan(self.quotes.vols)) - len(used):
            text += (
                f" It leaves out {unused} that have expired or lie over {_FARTHEST} deviations out."
            )
        return text, bool(misses.max() > TOLERANCE)
