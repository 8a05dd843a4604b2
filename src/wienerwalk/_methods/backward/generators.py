"""A one-factor model as a Markov chain on a mesh, and the derivatives in the model's arguments.

The chain's rates match the drift b and the variance a by central differences in the asset's value,
so that a straight line has its exact growth. A point's variance is the harmonic mean over its two
cells. That is the true effect of a vol which varies within them, since a path lingers where the vol
is low.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base.checks import Counts, Floats
from ..._base.clocks import Skeleton
from ..._base.curves import Curve, Surface, knots, piece_after, value_after
from ..._base.mistakes import Unsupported
from ..._models.arguments import Argument, table_of
from ..._payoffs.base import Cash
from ..._payoffs.traits import Traits
from ..._run.compiled import compile_problem
from ..._run.problems import Problem
from ..finite_differences.diffusions import DiffusionMotion, coefficient_field
from ..finite_differences.drops import Drops
from ..finite_differences.meshes import differences
from ..finite_differences.motions import REACH, GaussianMotion

ARGUMENTS = frozenset({"vol", "rate", "dividend", "drift", "cash", "fraction"})
"""Those of a model that the forward pass has derivatives in."""

# The formulas are read on a clock with this many steps, so that no scheme's taming is in them.
_FINE_STEPS = 1e6
_NEAR = 4.0  # standard deviations: within these of the spot, a function of it is sampled densely
_SAMPLES = 1024  # there, at refinement level 0
_SAMPLES_IF_UNSTEADY = 64  # the same for one that must be sampled again in each step
_LEAST_VOL = 1e-50  # stands for 0 in a harmonic mean
# Central differences serve until the drift makes a rate this negative, as a share of the other.
_MOST_NEGATIVE = 1 / 3


class Market:
    """The model of a problem, which must be Markov in one factor, as backward induction needs it.

    Attributes:
        motion: measures distances in its coordinate.
        dividends: for each one's time, the share of the price that it leaves, and its cash.
        low, high: the coordinates that paths keep within.
        field: its vol and carry, which are relative for a price, and any random rate.
        changes: the times at which those may change, unless they change at all times.
    """

    def __init__(self, problem: Problem) -> None:
        model, start = problem.description, problem.start
        history = (np.array([0, start]), np.array([model.spots] * 2)) if start else None
        alone = replace(problem, payoff=Cash(), traits=Traits(), history=history, fixed_at=None)
        clock = Skeleton(problem.horizon, mesh=math.sqrt(problem.horizon / _FINE_STEPS))
        self.problem, self.spot = problem, model.spots[0]
        self.compiled = compiled = compile_problem(replace(alone, floating=False), clock)
        self.motion = (
            GaussianMotion(compiled, *model.laws) if model.laws else DiffusionMotion(compiled)
        )
        drops, dynamics = Drops.of(compiled), compiled.dynamics
        amounts = zip(drops.kept.tolist(), (drops.cash * self.spot).tolist(), strict=True)
        self.dividends = dict(zip(drops.times.tolist(), amounts, strict=True))
        self.low, self.high = drops.reach(self.motion, np.array([self.motion.start]), REACH)
        formulas = [dynamics.signals[0].vol, *dynamics.carry, dynamics.rate]
        self.field = coefficient_field(compiled, [node for node in formulas if node is not None])
        self.changes = np.unique(knots(model.rate, *model.curves))

    def values(self, x: Floats) -> Floats:
        """Return the asset's values at these coordinates."""
        return self.motion.worth(x) * (self.motion.unit or 1)

    def coordinates(self, values: Floats) -> Floats:
        return self.compiled.dynamics.signals[0].coordinate_of(values)

    def evenly(self, count: int, within: float = math.inf) -> Floats:
        """Return this many coordinates, evenly spaced in distance, and no further than `within`."""
        low, high = self.motion.distance(np.array([self.low, self.high])).clip(-within, within)
        return self.motion.coordinate(np.linspace(low, high, count)).clip(self.low, self.high)

    @cached_property
    def _vol_breaks(self) -> Floats:
        return self.motion.breaks(self.low, self.high)

    def samples(self, refinement: int) -> Floats:
        """Return the coordinates, besides a mesh's own, between which the vol is sampled once."""
        model = self.problem.description
        samples: list[Floats] = [np.empty(0)]
        if model.formulas is not None:
            count = _SAMPLES if self.field.steady else _SAMPLES_IF_UNSTEADY
            samples += [self.evenly(count << refinement, _NEAR), self._vol_breaks]
        for table in model.curves:
            if isinstance(table, Surface):
                cuts = np.arange(0, len(table.spots) - 1, 0.5 ** (1 + refinement))
                spots = np.interp(cuts, range(len(table.spots)), table.spots)
                samples.append(self.coordinates(np.append(spots, table.spots[-1])))
        return np.concatenate(samples).clip(self.low, self.high)


class Slopes(NamedTuple):
    """A price's derivatives in the chain's coefficients. Each has a row for each of its times."""

    vols: Floats
    carries: Floats
    rates: Floats


class Chain:
    """The market's chain on a mesh of coordinates, at each of some times.

    Attributes:
        values: the asset's, at the points.
        rates: those of a jump up, of one down, and of interest, shaped (3, times, points).
    """

    def __init__(self, market: Market, points: Floats, times: Floats, refinement: int) -> None:
        self.market, self.times, self.values = market, times, market.values(points)
        self.centre = int(points.searchsorted(market.motion.start))
        self._sizes = self.values if market.motion.unit else np.ones(len(points))
        edges = np.union1d(points, market.samples(refinement))
        self._lay_out(market.values(edges))
        sampled = market.field(times[:, None], market.coordinates(self._samples))
        if not np.isfinite(sampled).all():
            raise Unsupported("the coefficients are not finite on the mesh")
        self._vols = np.where(np.abs(sampled[0]) > _LEAST_VOL, sampled[0], _LEAST_VOL)
        self._variances = 1 / self._mean(self._vols**-2)
        drifts, interest = self._sizes * self._mean(sampled[1]), np.zeros(self._variances.shape)
        if len(sampled) > 2:
            interest += self._mean(sampled[2])
        interest += np.reshape(value_after(market.problem.description.rate, times), (-1, 1))
        self._first, self._second = differences(self.values)
        on_variance = self._second[::-2, None] * self._sizes**2 / 2
        on_drift = self._first[::-2, None]
        jumps = on_variance * self._variances + on_drift * drifts
        is_central = jumps.min(axis=0) >= -_MOST_NEGATIVE * jumps.max(axis=0)
        widths = np.diff(self.values, prepend=-np.inf, append=np.inf)
        upwind = np.array([(drifts > 0) / widths[1:], (drifts < 0) / -widths[:-1]])
        self._on_variance = on_variance * is_central
        self._on_drift = np.where(is_central, on_drift, upwind)
        jumps = self._on_variance * self._variances + self._on_drift * drifts
        self.rates = np.concatenate([jumps, interest[None]])

    def _lay_out(self, edges: Floats) -> None:
        """Put a sample midway between each two edges, and weigh it for the points beside it."""
        self._samples, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        self._cells: Counts = self.values[1:-1].searchsorted(self._samples)
        shares = (self._samples - self.values[self._cells]) / np.diff(self.values)[self._cells]
        self._firsts = self._cells.searchsorted(np.arange(len(self.values) - 1))
        self._weights = widths * np.array([1 - shares, shares])
        totals = self._mean(np.ones((1, len(widths))))[0]
        self._weights /= totals[np.stack([self._cells, self._cells + 1])]

    def _mean(self, sampled: Floats) -> Floats:
        """Return each point's mean of the samples, weighted by its hat function."""
        means = np.zeros((len(sampled), len(self.values)))
        means[:, :-1] = np.add.reduceat(sampled * self._weights[0], self._firsts, axis=1)
        means[:, 1:] += np.add.reduceat(sampled * self._weights[1], self._firsts, axis=1)
        return means

    def at_the_spot(self, values: Floats, owed: float) -> Floats:
        """Return the price, delta, gamma and theta, given the values at the chain's first time.

        Those leave out what is `owed` for certain, which earns interest too.
        """
        market, j = self.market, self.centre
        near = values[j - 1 : j + 2] - values[j]
        vol, carry, *rate = market.field(self.times[0], market.motion.start).tolist()
        rate = sum(rate) + float(value_after(market.problem.description.rate, self.times[0]))
        # Gamma times the variance is smooth, even where each of the two is rough.
        delta, bend = (self._first[:, j] * near).sum(), (self._second[:, j] * near).sum()
        bend *= self._variances[0, j]
        worth = values[j] + owed
        theta = rate * worth - self._sizes[j] * (carry * delta + self._sizes[j] * bend / 2)
        return np.array([worth, delta, bend / vol**2, theta])

    def slopes(self, in_rates: Floats) -> Slopes:
        """Return a price's derivatives in the coefficients, given those in the chain's `rates`."""
        in_variances = (in_rates[:2] * self._on_variance).sum(axis=0) * self._variances**2
        left, right = (in_variances[:, self._cells + side] * self._weights[side] for side in (0, 1))
        in_carries = (in_rates[:2] * self._on_drift).sum(axis=0) * self._sizes
        return Slopes(
            2 * (left + right) / self._vols**3, in_carries.sum(axis=1), in_rates[2].sum(axis=1)
        )

    def by_argument(self, slopes: Slopes, argument: Argument) -> Floats:
        """Return the derivatives in the values of the vol, the rate, the yield or the drift."""
        model = self.market.problem.model
        table = None if argument.parallel else table_of(model, argument.name)
        if isinstance(table, Surface):
            places = np.interp(self._samples, table.spots, np.arange(len(table.spots)))
            below = places.astype(np.intp)
            cells = (piece_after(table, self.times)[:, None] * len(table.spots) + below).ravel()
            shares = slopes.vols * (places - below)
            at_or_below = np.bincount(cells, (slopes.vols - shares).ravel(), argument.size)
            above = np.bincount(cells + 1, shares.ravel(), argument.size + 1)[:-1]
            return np.asarray(at_or_below + above, np.float64)
        grows_with_rate = self.market.motion.unit is not None
        by_time = {
            "vol": slopes.vols.sum(axis=1),
            "rate": slopes.rates + grows_with_rate * slopes.carries,
            "dividend": -slopes.carries,
            "drift": slopes.carries,
        }[argument.name]
        pieces = piece_after(table, self.times) if isinstance(table, Curve) else [0] * len(by_time)
        return np.asarray(np.bincount(pieces, by_time, argument.size))
