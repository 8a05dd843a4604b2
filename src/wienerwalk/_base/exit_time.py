"""The law of τ, the first exit time of standard Brownian motion from (-1, 1).

Its mean is 1 and its variance is 2/3. Its survival function is

    P(τ > t) = (4 / π) Σ (-1)ᵏ exp(-(2k + 1)² π² t / 8) / (2k + 1), over k ≥ 0.

The sampler "burq-jones" is from Burq and Jones (2008), "Simulation of Brownian motion at
first-passage times", Mathematics and Computers in Simulation 77.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import exit_law, samplers
from . import checks
from .checks import Floats
from .machine import count_threads, require_memory
from .streams import draw_key

SAMPLERS = ("strips", "burq-jones")
DECAY = math.pi**2 / 8  # the rate of the law's exponential tail
EARLIEST_EXIT = 0.01  # an exit comes before this time with a probability below 1e-22
LATEST_EXIT = 32  # an exit comes after this time with a probability of about 1e-17
# The number of Gauss–Legendre points across the band, enough for the density of a short step too.
BAND_POINTS = 48
# Integrals over time are split into this many cells, whose edges grow geometrically.
_TIME_CELLS = 24
# Each cell has this many Gauss–Legendre points, which integrates the law to rounding error.
_POINTS_PER_CELL = 12
# The method of images takes this many on each side. Up to time 1, the next is below exp(-40).
_IMAGES = 4
# Each thread fills this many runs of draws in one call, which is short enough for Ctrl-C to work.
_RUNS_AT_ONCE = 128


def _evaluate(function: str, name: str, points: ArrayLike) -> Any:
    given = checks.floats(name, points)
    if np.isnan(given).any():
        raise ValueError(f"{name} must not hold NaN.")
    if function == "ppf" and ((given < 0) | (given > 1)).any():
        raise ValueError(f"{name} must hold probabilities from 0 to 1, not {checks.brief(points)}.")
    out = np.empty(given.size)
    exit_law.evaluate(function, given.ravel(), out)
    return out.reshape(given.shape)[()]


class _ExitTime:
    """τ, the time at which standard Brownian motion first leaves (-1, 1).

    A step of the skeleton lasts mesh² τ. As in `scipy.stats`, `pdf(t)`, `cdf(t)`, `sf(t)`, `ppf(q)`
    and `hazard(t)` each take a number or an array, and give the same shape. They keep their
    relative accuracy in both tails. There are also `mean()`, `var()` and, for exact draws,
    `rvs(size=None, *, rng=None, method="strips", out=None, n_threads=None)`.

    Examples:
        >>> round(float(ww.exit_time.cdf(1.0)), 4), ww.exit_time.rvs(3, rng=0).shape
        (0.6292, (3,))
    """

    def pdf(self, t: ArrayLike) -> Any:
        """Return the density."""
        return _evaluate("pdf", "t", t)

    def cdf(self, t: ArrayLike) -> Any:
        """Return P(τ ≤ t)."""
        return _evaluate("cdf", "t", t)

    def sf(self, t: ArrayLike) -> Any:
        """Return P(τ > t)."""
        return _evaluate("sf", "t", t)

    def ppf(self, q: ArrayLike) -> Any:
        """Return the inverse of `cdf`."""
        return _evaluate("ppf", "q", q)

    def hazard(self, t: ArrayLike) -> Any:
        """Return pdf / sf, the paper's λ. It rises to π²/8."""
        return _evaluate("hazard", "t", t)

    def mean(self) -> float:
        return 1.0

    def var(self) -> float:
        return 2 / 3

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        *,
        rng: Any = None,
        method: str = "strips",
        out: Floats | None = None,
        n_threads: int | None = None,
    ) -> Any:
        """Return exact draws, by the fast "strips" or by "burq-jones", the paper's method.

        `out` is a contiguous float64 array to fill. With neither it nor `size`, returns a float.
        """
        burq_jones = checks.choice("method", method, SAMPLERS) == "burq-jones"
        threads, key = count_threads(n_threads), draw_key(rng)
        sides = () if size is None else size if isinstance(size, tuple | list) else (size,)
        shape = tuple(checks.whole("size", side, least=0) for side in sides)
        if out is None:
            n_bytes = np.float64().nbytes * math.prod(shape)
            require_memory(n_bytes, f"size={size}", "Draw in smaller pieces.")
            draws: Floats = np.empty(shape)
        elif not (isinstance(out, np.ndarray) and out.dtype == np.float64 and out.flags.carray):
            raise ValueError("out must be a writeable, C-contiguous array of float64.")
        elif size is not None and out.shape != shape:
            raise ValueError(f"out has shape {out.shape}, but size is {size}. Leave size out.")
        else:
            draws = out
        flat, runs = draws.reshape(-1), _RUNS_AT_ONCE * threads
        for start in range(0, flat.size, runs * samplers.RUN_LENGTH):
            piece = flat[start : start + runs * samplers.RUN_LENGTH]
            team = threads if piece.size > samplers.RUN_LENGTH else 1
            samplers.fill_exit_times(piece, key, start // samplers.RUN_LENGTH, burq_jones, team)
        return float(draws) if size is None and out is None else draws

    def __repr__(self) -> str:
        return "exit_time"


exit_time = _ExitTime()


@cache
def gauss_legendre(n: int) -> tuple[Floats, Floats]:
    """Return the points and weights of the n-point Gauss–Legendre rule on (0, 1)."""
    points, weights = np.polynomial.legendre.leggauss(n)
    return (points + 1) / 2, weights / 2


def mean_step(mesh: float, factors: int, limit: float) -> float:
    """Return E[ΔT] for a step that ends when any factor leaves its band, or else after `limit`."""
    span = limit / mesh**2
    if span < EARLIEST_EXIT:
        return limit
    if span > LATEST_EXIT and factors == 1:
        return mesh**2
    edges = np.append(0, np.geomspace(EARLIEST_EXIT / 2, min(span, LATEST_EXIT), _TIME_CELLS))
    points, weights = gauss_legendre(_POINTS_PER_CELL)
    widths = np.diff(edges)[:, None]
    survival = exit_time.sf(edges[:-1, None] + widths * points) ** factors
    return mesh**2 * float((survival * widths * weights).sum())


def killed_density(t: Any, y: Floats) -> Floats:
    """Return the density of B_t at y, killed on leaving (-1, 1), up to a factor in t alone."""
    short = np.minimum(t, 1)
    places = range(-_IMAGES, _IMAGES + 1)
    images = sum((-1) ** k * np.exp(-((y - 2 * k) ** 2) / (2 * short)) for k in places)
    modes = np.cos(np.pi / 2 * y) + np.exp(-8 * DECAY * t) * np.cos(3 * np.pi / 2 * y)
    return np.where(t < 1, images, modes)
