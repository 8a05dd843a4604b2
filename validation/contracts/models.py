"""Random models. Each has the source text that builds it in the library, and its own simulator.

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

from validation.contracts.grammar import choose, significant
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


def draw_scale(rng: np.random.Generator) -> float:
    if rng.random() < 0.5:
        return 100.0
    return float(f"1e{rng.integers(-6, 10)}")


def draw_number(rng: np.random.Generator, low: float, high: float) -> float:
    return significant(rng.uniform(low, high))


def draw_steps(rng: np.random.Generator, low: float, high: float) -> Steps:
    if rng.random() < 0.75:
        return constant(draw_number(rng, low, high))
    times = (choose(rng, [0.1, 0.25, 0.4]), choose(rng, [0.5, 0.8, 1.0]), 2.0)
    return Steps(times, tuple(draw_number(rng, low, high) for _ in times))


def draw_correlation(rng: np.random.Generator, size: int) -> Floats:
    if rng.random() < 0.3:
        factors = rng.normal(size=(size, size + 2))
        factors /= np.linalg.norm(factors, axis=1, keepdims=True)
        matrix = (0.95 * factors @ factors.T).round(3)
    else:
        matrix = np.full((size, size), choose(rng, [-0.3, 0, 0.5, 0.9, 0.99, 0.999, 0.9999]), float)
    np.fill_diagonal(matrix, 1)
    return matrix


def black_scholes(rng: np.random.Generator, size: int) -> Model:
    scale, rate = draw_scale(rng), draw_steps(rng, -0.01, 0.08)
    spots = [scale] * size
    vols = (draw_steps(rng, 0.08, 0.5),) * size
    if rng.random() < 0.5:
        spots = [significant(scale * rng.uniform(0.8, 1.25), 3) for _ in range(size)]
        vols = tuple(draw_steps(rng, 0.08, 0.5) for _ in range(size))
    dividend_yield = choose(rng, [constant(0.0), draw_steps(rng, 0, 0.05)])
    dividend, fractions = repr(dividend_yield), {}
    if rng.random() < 0.2:
        fractions = {date: draw_number(rng, 0.005, 0.04) for date in (0.25, 0.7)}
        terms = f"{list(fractions)}, fraction={list(fractions.values())}"
        dividend = f"ww.Dividends({terms}, continuous={dividend_yield})"
    correlation, labels = draw_correlation(rng, size), ()
    assets = f"spot={spots}, vol={list(vols)}, correlation={correlation.tolist()}"
    if size == 1:
        assets = f"spot={spots[0]}, vol={vols[0]}"
    elif rng.random() < 0.4:
        labels = tuple(rng.permutation(list("ABCD"))[:size].tolist())
        assets = assets.replace(f"spot={spots}", f"spot=pd.Series({spots}, index={list(labels)})")
    return Lognormal(
        family="one lognormal" if size == 1 else "several lognormal",
        source=f"ww.BlackScholes({assets}, rate={rate}, dividend={dividend})",
        start=np.array(spots),
        rate=rate,
        positive=True,
        labels=labels,
        vols=vols,
        correlation=correlation,
        dividend_yield=dividend_yield,
        dividend_fractions=fractions,
    )


def one_lognormal(rng: np.random.Generator) -> Model:
    return black_scholes(rng, 1)


def several_lognormal(rng: np.random.Generator) -> Model:
    return black_scholes(rng, choose(rng, [2, 2, 3, 3, 4]))


def brownian(rng: np.random.Generator) -> Model:
    scale = draw_scale(rng)
    start = choose(rng, [0.0, scale])
    drift, vol = draw_number(rng, -scale / 2, scale / 2), draw_number(rng, scale / 10, scale)
    return Linear(
        family="brownian",
        source=f"ww.Brownian(start={start}, drift={drift}, vol={vol})",
        start=np.array([start]),
        rate=constant(0.0),
        positive=False,
        greeks=("delta", "gamma", "vega", "theta"),
        matrix=np.zeros((1, 1)),
        drift=np.array([drift]),
        vols=np.array([vol]),
        correlation=np.eye(1),
    )


def ornstein_uhlenbeck(rng: np.random.Generator) -> Model:
    scale, pull = draw_scale(rng), significant(10 ** rng.uniform(-0.3, 2))
    level, start = choose(rng, [0.0, scale]), draw_number(rng, -scale, 2 * scale)
    vol = significant(scale * rng.uniform(0.2, 1) * np.sqrt(2 * pull))
    rate = constant(draw_number(rng, 0, 0.06))
    drift = f"lambda t, x: {pull} * ({level} - x)"
    return Linear(
        family="mean reverting",
        source=f"ww.Diffusion(start={start}, drift={drift}, vol={vol}, rate={rate})",
        start=np.array([start]),
        rate=rate,
        positive=False,
        matrix=np.array([[-pull]]),
        drift=np.array([pull * level]),
        vols=np.array([vol]),
        correlation=np.eye(1),
    )


def rotating_system(rng: np.random.Generator) -> Model:
    scale, turn = draw_scale(rng), significant(10 ** rng.uniform(0, 1.7))
    pull = choose(rng, [0.0, significant(10 ** rng.uniform(-0.3, 2))])
    start = [draw_number(rng, -scale, scale) for _ in range(2)]
    vols = [significant(scale * rng.uniform(0.2, 1) * np.sqrt(1 + 2 * pull)) for _ in range(2)]
    rate, correlation = constant(draw_number(rng, 0, 0.06)), draw_correlation(rng, 2)
    drift = f"lambda t, x: [{turn} * x[1] - {pull} * x[0], -{turn} * x[0] - {pull} * x[1]]"
    noise = f"vol={vols}, correlation={correlation[0, 1]}"
    return Linear(
        family="rotating system",
        source=f"ww.Diffusion(start={start}, drift={drift}, {noise}, rate={rate})",
        start=np.array(start),
        rate=rate,
        positive=False,
        matrix=np.array([[-pull, turn], [-turn, -pull]]),
        drift=np.zeros(2),
        vols=np.array(vols),
        correlation=correlation,
    )


def local_vol(rng: np.random.Generator, family: str, moneyness: Floats, table: Floats) -> Model:
    spot, rate = draw_scale(rng), constant(draw_number(rng, 0, 0.06))
    times = (choose(rng, [0.25, 0.4]), 2.0)[-len(table) :]
    spots = [significant(spot * ratio, 8) for ratio in moneyness]
    table = table.round(3)
    surface = f"ww.Surface({list(times)}, {spots}, {table.tolist()})"
    return LocalVol(
        family=family,
        source=f"ww.LocalVol(spot={spot}, rate={rate}, vol={surface})",
        start=np.array([spot]),
        rate=rate,
        positive=True,
        times=times,
        spots=np.array(spots),
        table=table,
    )


def draw_smiles(rng: np.random.Generator, moneyness: Floats) -> Floats:
    level, skew, curvature = rng.uniform([0.15, -1, 0], [0.3, 0.2, 1.5], (rng.integers(1, 3), 3)).T
    away = np.log(moneyness)[:, None]
    return np.clip(level * (1 + skew * away + curvature * away**2), 0.1, 0.6).T


def smooth_surface(rng: np.random.Generator) -> Model:
    moneyness = np.linspace(0.6, 1.5, choose(rng, [4, 7, 10]))
    return local_vol(rng, "smooth surface", moneyness, draw_smiles(rng, moneyness))


def rough_surface(rng: np.random.Generator) -> Model:
    moneyness = np.linspace(0.8, 1.2, choose(rng, [21, 41, 81, 161]))
    noise = choose(rng, [(-1.0) ** np.arange(len(moneyness)), rng.uniform(-1, 1, len(moneyness))])
    table = draw_smiles(rng, moneyness) * (1 + rng.uniform(0.05, 0.5) * noise)
    return local_vol(rng, "rough surface", moneyness, table)


def heston(rng: np.random.Generator) -> Model:
    spot, rate = draw_scale(rng), constant(draw_number(rng, 0, 0.06))
    terms = {
        "v0": draw_number(rng, 0.02, 0.12),
        "kappa": draw_number(rng, 0.5, 4),
        "theta": draw_number(rng, 0.02, 0.12),
        "vol_of_vol": draw_number(rng, 0.2, 0.9),
        "rho": draw_number(rng, -0.9, -0.1),
    }
    keywords = ", ".join(f"{name}={value}" for name, value in terms.items())
    return Heston(
        family="heston",
        source=f"ww.Heston(spot={spot}, rate={rate}, {keywords})",
        start=np.array([spot]),
        rate=rate,
        positive=True,
        greeks=(),
        **terms,
    )


SHARES = {
    one_lognormal: 0.17,
    several_lognormal: 0.50,
    brownian: 0.07,
    ornstein_uhlenbeck: 0.07,
    rotating_system: 0.04,
    smooth_surface: 0.05,
    rough_surface: 0.065,
    heston: 0.035,
}


def draw_model(rng: np.random.Generator, offers: bool) -> Model:
    """Draw a model. The reference values offers on one asset with independent increments alone."""
    if offers:
        return choose(rng, [one_lognormal, one_lognormal, one_lognormal, brownian])(rng)
    return list(SHARES)[rng.choice(len(SHARES), p=list(SHARES.values()))](rng)
