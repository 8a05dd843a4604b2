"""Simulators of the audit's models, which share no code with the library.

A simulator gives the assets on the contract's dates alone. With them come the likelihood-ratio
scores, the derivatives of the paths' log density: the mean of payoff × score is a Greek, whether
or not the payoff jumps (Broadie and Glasserman, 1996).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import linalg, special
from scipy.stats import qmc

from validation.contracts.plain import Floats

# Densities are smooth in the parameters, so central differences of this relative size are exact to
# about eight digits.
BUMP = 1e-4


@dataclass(frozen=True)
class Sample:
    fixings: Floats  # shaped (1 + n_dates, n_assets, n_paths), from time 0
    scores: dict[str, Floats]  # for each Greek, shaped (n_entries, n_paths)


Sampler = Callable[[int, int], Sample]  # takes a seed and a number of paths


@dataclass(frozen=True)
class Steps:
    """A parameter that is `values[i]` up to `times[i]`, and keeps its last value after that."""

    times: tuple[float, ...]
    values: tuple[float, ...]

    def __repr__(self) -> str:
        if len(self.values) == 1:
            return repr(self.values[0])
        return f"ww.Curve({list(self.times)}, {list(self.values)})"

    def at(self, time: float) -> float:
        return self.values[min(np.searchsorted(self.times, time), len(self.values) - 1)]


def constant(value: float) -> Steps:
    return Steps((1.0,), (value,))


def pieces(start: float, end: float, breaks: Sequence[float]) -> list[tuple[float, float]]:
    """Cut an interval at the breaks, and return each piece's middle and length."""
    edges = [start, *sorted({time for time in breaks if start < time < end}), end]
    return [((left + right) / 2, right - left) for left, right in pairwise(edges)]


def sobol(dimension: int, seed: int, n_paths: int) -> Floats:
    """Return scrambled Sobol points inside the unit cube, shaped (dimension, n_paths)."""
    return qmc.Sobol(dimension, seed=seed).random(n_paths).T + 2.0**-31


@dataclass(frozen=True, kw_only=True)
class Model:
    family: str
    source: str
    start: Floats
    rate: Steps
    positive: bool
    greeks: tuple[str, ...] = ("delta", "gamma", "vega", "rho", "theta")
    labels: tuple[str, ...] = ()
    today: float = 0.0
    rate_shift: float = 0.0
    vol_shift: Floats = field(default_factory=lambda: np.zeros(1))

    def samplers(self, dates: Sequence[float], with_scores: bool) -> list[Sampler]:
        """Return an exact simulator, or else a fine one and a coarse one to show its bias."""
        raise NotImplementedError

    def vol_sizes(self) -> Floats:
        raise NotImplementedError

    def discounts(self, dates: Sequence[float]) -> Floats:
        def integral(date: float) -> float:
            parts = pieces(self.today, date, self.rate.times)
            return sum((self.rate.at(time) + self.rate_shift) * length for time, length in parts)

        return np.exp([-integral(date) for date in dates])

    def bumps(self, greek: str) -> list[tuple[Self, Self, float]]:
        """For each entry of vega, rho or theta, return the models above and below, and the gap."""
        if greek == "vega":
            return [
                (replace(self, vol_shift=shift), replace(self, vol_shift=-shift), 2 * shift.sum())
                for shift in np.diag(BUMP * self.vol_sizes())
            ]
        name, size = {"rho": ("rate_shift", BUMP), "theta": ("today", BUMP / 100)}[greek]
        return [(replace(self, **{name: size}), replace(self, **{name: -size}), 2 * size)]

    def with_start(self, later: Floats) -> Floats:
        first = np.broadcast_to(self.start[:, None], later.shape[1:])
        return np.concatenate([first[None], later])


@dataclass(frozen=True, kw_only=True)
class Gaussian(Model):
    """Assets whose values on the dates, or else their logarithms, are jointly normal."""

    def transition(self, start: float, end: float) -> tuple[Floats, Floats, Floats]:
        """Return (A, b, C), where the state moves from x to A x + b and a noise of covariance C."""
        raise NotImplementedError

    def state(self) -> Floats:
        return np.log(self.start) if self.positive else self.start

    def moments(self, dates: Sequence[float]) -> tuple[Floats, Floats, Floats]:
        """Return the mean and covariance of all the states, and the mean's slope in the first."""
        size = len(self.start)
        mean, slope = self.state(), np.eye(size)
        loading = np.zeros((size, size * len(dates)))
        means, slopes, loadings = [], [], []
        for k, (start, end) in enumerate(pairwise([self.today, *dates])):
            matrix, shift, covariance = self.transition(start, end)
            mean, slope, loading = matrix @ mean + shift, matrix @ slope, matrix @ loading
            loading[:, k * size : (k + 1) * size] = np.linalg.cholesky(covariance)
            means.append(mean)
            slopes.append(slope)
            loadings.append(loading)
        root = np.concatenate(loadings)
        return np.concatenate(means), root @ root.T, np.concatenate(slopes)

    def samplers(self, dates: Sequence[float], with_scores: bool) -> list[Sampler]:
        mean, covariance, slope = self.moments(dates)
        variances, axes = np.linalg.eigh(covariance)
        root = (axes * np.sqrt(variances))[:, ::-1]  # principal components, the largest first
        whiten = np.linalg.inv(root)
        start_slope = whiten @ slope
        changes: dict[str, list[tuple[Floats, Floats]]] = {}
        for greek in self.greeks[2:] if with_scores else ():
            changes[greek] = []
            for above, below, gap in self.bumps(greek):
                high, low = above.moments(dates), below.moments(dates)
                of_mean, of_covariance = (high[0] - low[0]) / gap, (high[1] - low[1]) / gap
                changes[greek].append((whiten @ of_mean, whiten @ of_covariance @ whiten.T))

        def scores_of(normals: Floats) -> dict[str, Floats]:
            first = start_slope.T @ normals
            second = first[:, None] * first - (start_slope.T @ start_slope)[..., None]
            if self.positive:  # from the logarithm of the spot to the spot
                second -= np.eye(len(first))[..., None] * first
                second /= np.outer(self.start, self.start)[..., None]
                first /= self.start[:, None]
            scores = {"delta": first, "gamma": second.reshape(-1, normals.shape[1])}
            for greek, entries in changes.items():
                scores[greek] = np.array(
                    [
                        shift @ normals
                        + (np.sum(normals * (stretch @ normals), axis=0) - np.trace(stretch)) / 2
                        for shift, stretch in entries
                    ]
                )
            return scores

        def sample(seed: int, n_paths: int) -> Sample:
            normals = special.ndtri(sobol(len(mean), seed, n_paths))
            states = (mean[:, None] + root @ normals).reshape(len(dates), -1, n_paths)
            fixings = self.with_start(np.exp(states) if self.positive else states)
            return Sample(fixings, scores_of(normals) if with_scores else {})

        return [sample]


@dataclass(frozen=True, kw_only=True)
class Lognormal(Gaussian):
    vols: tuple[Steps, ...]
    correlation: Floats
    dividend_yield: Steps
    dividend_fractions: dict[float, float]  # by date

    def vol_sizes(self) -> Floats:
        return np.array([vol.values[0] for vol in self.vols])

    def transition(self, start: float, end: float) -> tuple[Floats, Floats, Floats]:
        size = len(self.start)
        shift, covariance = np.zeros(size), np.zeros((size, size))
        breaks = [t for steps in (self.rate, self.dividend_yield, *self.vols) for t in steps.times]
        for time, length in pieces(start, end, breaks):
            vols = np.array([vol.at(time) for vol in self.vols]) + self.vol_shift
            carry = self.rate.at(time) + self.rate_shift - self.dividend_yield.at(time)
            shift += (carry - vols**2 / 2) * length
            covariance += np.outer(vols, vols) * self.correlation * length
        for date, fraction in self.dividend_fractions.items():
            if start < date <= end:
                shift += np.log1p(-fraction)
        return np.eye(size), shift, covariance


@dataclass(frozen=True, kw_only=True)
class Linear(Gaussian):
    """dX = (matrix X + drift) dt + vols dW. The matrix is 0, or has no eigenvalue of 0."""

    matrix: Floats
    drift: Floats
    vols: Floats
    correlation: Floats

    def vol_sizes(self) -> Floats:
        return self.vols

    def transition(self, start: float, end: float) -> tuple[Floats, Floats, Floats]:
        vols = self.vols + self.vol_shift
        noise = np.outer(vols, vols) * self.correlation
        rates, modes = np.linalg.eig(self.matrix.astype(complex))
        inverse = np.linalg.inv(modes)
        length = end - start

        def integral(exponents: Floats) -> Floats:
            """Integrate exp(exponent × time) over the step."""
            flat = np.abs(exponents) < 1e-12
            return np.where(flat, length, np.expm1(exponents * length) / (exponents + flat))

        matrix = modes * np.exp(rates * length) @ inverse
        shift = modes * integral(rates) @ inverse @ self.drift
        of_modes = (inverse @ noise @ inverse.T) * integral(rates[:, None] + rates)
        return matrix.real, shift.real, (modes @ of_modes @ modes.T).real


@dataclass(frozen=True, kw_only=True)
class LocalVol(Model):
    """One asset under a table of local vols, as a birth-and-death chain in its logarithm.

    The chain's rates come from the diffusion's scale function and speed measure, each integrated
    over the cells, so a rough table is no harder than a smooth one. Time is exact. A fixing is
    spread evenly over its cell, and the error is of the order of the cells' width squared.
    """

    times: tuple[float, ...]
    spots: Floats
    table: Floats

    def vol_sizes(self) -> Floats:
        return np.array([self.table.min()])

    def nodes(self, horizon: float, refinement: int) -> Floats:
        """Return log returns that include 0 and the table's own, and reach out six deviations."""
        deviation = self.table.max() * np.sqrt(horizon)
        knots = np.log(self.spots / self.start[0]).round(12)
        outer = deviation * np.array([-6.5, -3, -1.5, 1.5, 3, 6.5])
        outer = outer[np.abs(outer[:, None] - knots).min(axis=1) > deviation / 50]
        edges = np.unique([0.0, *knots, *outer])
        parts = []
        for left, right in pairwise(edges):
            width = (deviation + abs(left + right)) / 70
            count = refinement * int(np.ceil((right - left) / width))
            parts.append(np.linspace(left, right, count, endpoint=False))
        return np.concatenate([*parts, edges[-1:]])

    def spectrum(self, nodes: Floats, row: int) -> tuple[Floats, Floats, Floats]:
        """Diagonalise the chain's generator, for one row of the table."""
        widths = np.diff(nodes)[:, None] / 8
        shares = (np.arange(8) + 0.5) / 8
        points = nodes[:-1, None] + 8 * widths * shares
        vols = np.interp(self.start[0] * np.exp(points), self.spots, self.table[row])
        variance = (vols + self.vol_shift) ** 2
        growth = (2 * (self.rate.values[0] + self.rate_shift) / variance - 1) * widths
        exponent = np.cumsum(growth).reshape(growth.shape) - growth / 2
        conductance = 1 / np.sum(np.exp(-exponent) * widths, axis=1)
        speed = 2 * np.exp(exponent) / variance * widths
        mass = np.append(speed @ (1 - shares), 0) + np.append(0, speed @ shares)
        leaving = (np.append(conductance, 0) + np.append(0, conductance)) / mass
        root = np.sqrt(mass)
        rates, modes = linalg.eigh_tridiagonal(-leaving, conductance / (root[:-1] * root[1:]))
        return rates, modes / root[:, None], modes.T * root

    def transitions(self, nodes: Floats, dates: Sequence[float]) -> list[Floats]:
        """Return the chances of going from each node to each other, from one date to the next."""
        spectra: dict[int, tuple[Floats, Floats, Floats]] = {}
        matrices = []
        for start, end in pairwise([self.today, *dates]):
            factors = []
            for time, length in pieces(start, end, self.times[:-1]):
                row = int(np.searchsorted(self.times[:-1], time))
                if row not in spectra:
                    spectra[row] = self.spectrum(nodes, row)
                rates, left, right = spectra[row]
                alive = rates * length > -40
                factors += [left[:, alive] * np.exp(rates[alive] * length), right[alive]]
            matrices.append(np.maximum(np.linalg.multi_dot(factors), 1e-30))
        return matrices

    def samplers(self, dates: Sequence[float], with_scores: bool) -> list[Sampler]:
        return [self.chain(dates, with_scores, refinement) for refinement in (2, 1)]

    def chain(self, dates: Sequence[float], with_scores: bool, refinement: int) -> Sampler:
        nodes = self.nodes(dates[-1], refinement)
        size, origin = len(nodes), int(np.argmin(np.abs(nodes)))
        edges = np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
        matrices = self.transitions(nodes, dates)
        # Row i of the cumulative chances runs from i to i + 1, so one search serves every row.
        ladders = []
        for matrix in matrices:
            cumulative = np.cumsum(matrix, axis=1)
            cumulative = cumulative / cumulative[:, -1:] + np.arange(size)[:, None]
            ladders.append(np.append(0, cumulative))
        slopes = {}
        for greek in self.greeks[2:] if with_scores else ():
            [(above, below, gap)] = self.bumps(greek)
            highs, lows = above.transitions(nodes, dates), below.transitions(nodes, dates)
            slopes[greek] = (np.array(highs) - lows) / (gap * np.array(matrices))
        # A parabola through the first step's chances from three spots gives delta and gamma.
        near = slice(origin - 1, origin + 2)
        parabola = np.linalg.solve(np.vander(np.expm1(nodes[near])), matrices[0][near])
        delta = parabola[1] / parabola[2] / self.start[0]
        gamma = 2 * parabola[0] / parabola[2] / self.start[0] ** 2

        def sample(seed: int, n_paths: int) -> Sample:
            visited, returns = [np.full(n_paths, origin)], []
            for ladder, uniforms in zip(ladders, sobol(len(dates), seed, n_paths), strict=True):
                target = visited[-1] + uniforms
                place = np.searchsorted(ladder, target) - 1
                share = (target - ladder[place]) / (ladder[place + 1] - ladder[place])
                node = place % size
                visited.append(node)
                returns.append(edges[node] + share * (edges[node + 1] - edges[node]))
            fixings = self.with_start(self.start[0] * np.exp(returns)[:, None])
            if not with_scores:
                return Sample(fixings, {})
            scores = {"delta": delta[visited[1]][None], "gamma": gamma[visited[1]][None]}
            steps = np.arange(len(dates))[:, None]
            for greek, slope in slopes.items():
                scores[greek] = slope[steps, visited[:-1], visited[1:]].sum(axis=0)[None]
            return Sample(fixings, scores)

        return sample


@dataclass(frozen=True, kw_only=True)
class Heston(Model):
    """The variance is exact on a fine grid, and the asset is lognormal given its path.

    Only the variance's integral is approximate, by the trapezium rule. The points are random, and
    their error is far larger than that rule's. There are no scores.
    """

    v0: float
    kappa: float
    theta: float
    vol_of_vol: float
    rho: float

    def samplers(self, dates: Sequence[float], with_scores: bool) -> list[Sampler]:
        degrees = 4 * self.kappa * self.theta / self.vol_of_vol**2
        longest_step = min(dates[-1] / 24, 0.1 / self.kappa)

        def sample(seed: int, n_paths: int) -> Sample:
            rng = np.random.default_rng(seed)
            variance, moves = np.full(n_paths, self.v0), []
            for start, end in pairwise([0, *dates]):
                n_steps = max(8, int(np.ceil((end - start) / longest_step)))
                step = (end - start) / n_steps
                decay = np.exp(-self.kappa * step)
                scale = self.vol_of_vol**2 * (1 - decay) / (4 * self.kappa)
                first, integral = variance, np.zeros(n_paths)
                for _ in range(n_steps):
                    after = scale * rng.noncentral_chisquare(degrees, variance * decay / scale)
                    integral += (variance + after) * step / 2
                    variance = after
                pulled = self.kappa * (self.theta * (end - start) - integral)
                shared = self.rho * (variance - first - pulled) / self.vol_of_vol
                own = np.sqrt((1 - self.rho**2) * integral) * rng.standard_normal(n_paths)
                moves.append(self.rate.values[0] * (end - start) - integral / 2 + shared + own)
            later = self.start[0] * np.exp(np.cumsum(moves, axis=0))
            return Sample(self.with_start(later[:, None]), {})

        return [sample]
