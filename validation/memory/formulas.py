"""Right answers for the models with memory, by methods that share nothing with the library."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import integrate, special


class GammaKernel(NamedTuple):
    """A sum of terms size u^power exp(-decay u), whose Laplace transform has a closed form."""

    terms: Sequence[tuple[float, float, float]]

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return sum(size * u**power * np.exp(-decay * u) for size, power, decay in self.terms)

    def transform(self, s: np.ndarray) -> np.ndarray:
        return sum(a * math.gamma(p + 1) / (s + decay) ** (p + 1) for a, p, decay in self.terms)


def inverted(transform: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> np.ndarray:
    """A Laplace transform's original, on the parabola of Weideman and Trefethen (2007)."""
    n = 48
    angles = np.pi * (2 * np.arange(n) + 1 - n) / n
    points = n * (0.1309 - 0.1194 * angles**2 + 0.25j * angles)
    slopes = n * (-0.2388 * angles + 0.25j)
    times = np.asarray(times, float)[..., None]
    return (np.exp(points) * transform(points / times) * slopes / times).sum(axis=-1).imag / n


def from_zero(end: float) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on (0, end), for an integrand that may be nearly 1 / u at 0."""
    points, weights = np.polynomial.legendre.leggauss(10)
    edges = end * np.append(np.geomspace(1e-100, 1e-3, 100), np.geomspace(2e-3, 1, 16))
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (points + 1)).ravel(), (halves * weights).ravel()


def linear_volterra(
    kernel: GammaKernel, start: float, push: float, pull: float, vol: float, dates: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """The means and covariances of X = start + K * ((push - pull X) dt + vol dB) at the dates."""

    def response(s: np.ndarray) -> np.ndarray:
        return kernel.transform(s) / (1 + pull * kernel.transform(s))

    means = inverted(lambda s: (start + (push - pull * start) * response(s)) / s, dates)
    covariances = np.zeros((len(dates), len(dates)))
    for i, early in enumerate(dates):
        lags, weights = from_zero(early)
        for j, late in enumerate(dates[i:], i):
            products = inverted(response, lags) * inverted(response, lags + (late - early))
            covariances[i, j] = covariances[j, i] = vol**2 * products @ weights
    return means, covariances


def fbm_given(
    hurst: float, times: Sequence[float], values: Sequence[float], dates: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """The means and covariances of fBm at the dates, given its values at some times after 0."""
    t, n = np.array([*times, *dates]), len(times)
    whole = (t[:, None] ** (2 * hurst) + t ** (2 * hurst) - abs(t[:, None] - t) ** (2 * hurst)) / 2
    slopes = np.linalg.solve(whole[:n, :n], whole[:n, n:]).T
    return slopes @ values, whole[n:, n:] - slopes @ whole[:n, n:]


def fractional_ou_variance(hurst: float, pull: float, vol: float, horizon: float) -> float:
    """The variance of X, where dX = -pull X dt + vol dB^H."""

    def decays(lag: float) -> float:
        return math.exp(-pull * lag) + math.exp(-pull * (2 * horizon - lag))

    return (
        vol**2
        * hurst
        * integrate.quad(decays, 0, horizon, weight="alg", wvar=(2 * hurst - 1, 0))[0]
    )


def normal_call(mean: float, std: float, strike: float) -> float:
    d = (mean - strike) / std
    return std * (d * special.ndtr(d) + math.exp(-d * d / 2) / math.sqrt(2 * math.pi))


def _rough_heston_exponent(z: np.ndarray, horizon: float, steps: int, **terms: float) -> np.ndarray:
    """log E[S^z] for a forward of 1, by the fractional Riccati equation of El Euch and Rosenbaum.

    It is h = K * F(h), and takes the implicit product rule with F constant over each graded step.
    An `impulse` adds that multiple of K to the variance's starting curve.
    """
    power, xi = terms["hurst"] + 1 / 2, terms["vol_of_vol"]
    a, b, c = (z * z - z) / 2, terms["rho"] * xi * z - terms["kappa"], xi**2 / 2
    times = horizon * np.linspace(0, 1, steps + 1) ** 2
    slopes, total = np.zeros((steps, len(z)), complex), 0
    for k in range(steps):
        masses = -np.diff((times[k + 1] - times[: k + 2]) ** power) / math.gamma(power + 1)
        known, last = masses[:k] @ slopes[:k] + masses[k] * a, masses[k]
        h = 2 * known / (1 - last * b + np.sqrt((1 - last * b) ** 2 - 4 * last * c * known))
        slopes[k] = a + b * h + c * h * h
        rate = terms["kappa"] * terms["theta"] * h + terms["v0"] * slopes[k]
        total = total + rate * (times[k + 1] - times[k])
    return total + terms.get("impulse", 0) * h


def rough_heston_call(
    spot: float, rate: float, strike: float, horizon: float, **terms: float
) -> float:
    """By Lewis's formula, with two rounds of Richardson's extrapolation in the equation's steps."""
    points, weights = np.polynomial.legendre.leggauss(12)
    scale = math.sqrt(min(terms["v0"], terms["theta"]) * horizon)
    edges = np.concatenate([[0], np.geomspace(0.5, 2 / scale, 6), np.arange(4, 81, 2) / scale])
    halves = np.diff(edges)[:, None] / 2
    u, weights = (edges[:-1, None] + halves * (points + 1)).ravel(), (halves * weights).ravel()
    coarse, middle, fine = (
        _rough_heston_exponent(1 / 2 + 1j * u, horizon, n, **terms) for n in (100, 200, 400)
    )
    rough, better, gain = 2 * middle - coarse, 2 * fine - middle, 2 ** (terms["hurst"] + 3 / 2)
    exponent = (gain * better - rough) / (gain - 1) + 1j * u * (
        math.log(spot / strike) + rate * horizon
    )
    integral = (np.exp(exponent).real / (u * u + 1 / 4)) @ weights / math.pi
    return spot - math.sqrt(spot * strike * math.exp(-rate * horizon)) * integral
