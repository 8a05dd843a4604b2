"""Fractional Brownian motion on a skeleton: the paper's projection, plus a draw of the rest.

Leão and Ohashi replace X = ∫ K(t, s) dB(s) by its conditional mean given the skeleton. That is the
kernel against B's mean path within each step. It misses what B does about that path, which matters
where the kernel is singular:

- As s nears t, which affects this node alone. That part is a white noise.
- As s nears 0, where the lowest power of s / t rules. That part lasts, and is a state.

One normal a step draws both, with the variances that they have about a Brownian bridge. Both are
then scaled by one factor, which makes the variance at the horizon right. Paths that are followed
without their values get no draw, and so show the projection alone.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from .._base.checks import TINY, Floats
from .._base.clocks import count_steps
from .._base.exit_time import exit_time, gauss_legendre, killed_density
from .._graph import nodes
from .._graph.fused.volterra import PowerForecast, PowerSums
from .._graph.nodes import ARRIVED, STEP_LENGTH, TIME, Node, maximum, minimum, sqrt, where
from .._graph.operations import SIN
from .._graph.program import Program
from .mean_paths import LEFT, LONGEST, SHORTEST, mean_path
from .molchan_golosov import molchan_golosov, norm

# Gauss–Legendre points: in each panel of a step's end, in its length, and in B's place at a date.
_END_POINTS, _LENGTH_POINTS, _PLACE_POINTS = 4, 20, 12
_NEAREST_END = 1e-6  # of a step: the panels halve until they are this near to the horizon
_EDGE_INTERVALS = 16  # beyond this many dates from either end, the kernel hardly varies in a step
_MIDDLE_CELLS = 100  # there it is summed over this many cells, which grow from each end
_RENEWAL_TERMS = 24  # of the series for the density of exits, which is 1 beyond `LONGEST`


def build(program: Program, hurst: float) -> tuple[Node, Callable[[float], Node]]:
    """Return a state for fBm from now on, and its forecast a share of the time left ahead."""
    (noise,), mesh, alpha = program.increments, program.clock.mesh, hurst - 1 / 2
    span, steps = (
        program.clock.horizon - program.start,
        count_steps(program.clock, 1, program.start),
    )
    powers, weights = molchan_golosov(hurst, steps)
    age = maximum(TIME - program.start, 0)
    path = mean_path(nodes.log(STEP_LENGTH * mesh**-2 + TINY), noise * (1 / mesh))
    heights = [mesh * height for height in path[:-1]]
    sums = program.state(0, len(powers))
    program.fuse(sums, PowerSums(powers, LEFT), age, *heights, noise)
    ahead = PowerForecast(powers, weights, hurst)
    # The mean path meets the band like a square root, which its last straight piece does not.
    rush = norm(hurst) * (1 / (2 * hurst) - 1 / (hurst + 1 / 2)) * LEFT[-2] ** alpha
    rush = where(ARRIVED, 0, rush * (noise - heights[-1]) * (STEP_LENGTH + TINY) ** alpha)

    dates = (program.dates[program.dates > program.start] - program.start) / (span or 1)
    scale = _scale_of_rest(hurst, steps, mesh**2 / (span or 1), tuple(dates.tolist()))
    lasting, x = program.state(0), program.state(0)

    def on_lasting(time: Node) -> Node:
        return float(weights[0]) * (time + TINY) ** float(alpha - powers[0])

    expected = Node(ahead, sums, age, age) + rush + on_lasting(age) * program.previous(lasting)
    added = sqrt(maximum(_about_a_bridge(float(powers[0]), program.previous(age), age), 0))
    white = _white_variance(hurst) * minimum(age, span / steps) ** (2 * hurst)
    std = sqrt((on_lasting(age) * added) ** 2 + white) + TINY
    program.update(x, expected + scale * std * _normal(program))
    # This reads x, so that it also serves on paths whose values are given.
    program.update(lasting, program.previous(lasting) + added / std * (x - expected))

    def forecast(share: float) -> Node:
        later = (1 - share) * age + (share * span + span / steps)
        return Node(ahead, sums, age, later) + on_lasting(later) * lasting

    return x, forecast


def _normal(program: Program) -> Node:
    """Return a standard normal, by Box and Muller. It is 0 where the uniforms are not drawn."""
    radius = sqrt(-2 * nodes.log(program.uniform(2) + TINY))
    return radius * Node(SIN, 2 * math.pi * (program.uniform(3) - 1 / 2))


def _about_a_bridge(power: float, start: Any, end: Any) -> Any:
    """Return the variance of ∫ s^power dB over a step, given B's increment."""
    mass = (end ** (power + 1) - start ** (power + 1)) * (1 / (power + 1))
    squares = (end ** (2 * power + 1) - start ** (2 * power + 1)) * (1 / (2 * power + 1))
    return squares - mass * mass / (end - start + TINY)


def _white_variance(hurst: float) -> float:
    """Return the same for the kernel's singular end, over a step of length 1."""
    return norm(hurst) ** 2 * (1 / (2 * hurst) - 1 / (hurst + 1 / 2) ** 2)


@lru_cache(maxsize=32)
def _scale_of_rest(hurst: float, steps: float, unit: float, dates: tuple[float, ...]) -> float:
    """Return the factor on the rest that gives fBm the variance 1 at a horizon of 1.

    `unit` is the square of the mesh. The steps' signs are independent, so the projection's variance
    is the expected sum of the squares of their terms.
    """
    if hurst == 1 / 2 or not dates:
        return 0.0
    powers, weights = molchan_golosov(hurst, steps)

    def integral(s: Floats) -> Floats:  # of K(1, ·) from 0
        exponents = np.multiply.outer(np.log(s.clip(TINY, 1)), powers + 1).clip(-100)
        return np.asarray((np.exp(exponents) * (weights / (powers + 1))).sum(axis=-1))

    intervals = list(pairwise((0.0, *dates)))
    projected, rest = 0.0, _white_variance(hurst) * steps ** (-2 * hurst)
    if middle := intervals[_EDGE_INTERVALS:-_EDGE_INTERVALS]:
        (first, _), (_, last) = middle[0], middle[-1]
        shares = np.geomspace(min(first, 1 - last) / 2, 1 / 2, _MIDDLE_CELLS)
        edges = np.unique(np.concatenate([shares, 1 - shares, [first, last]]).clip(first, last))
        projected += float((np.diff(integral(edges)) ** 2 / np.diff(edges)).sum())
        del intervals[_EDGE_INTERVALS:-_EDGE_INTERVALS]
    for opens, closes in intervals:
        for ends, lengths, places, counts in _steps_within((closes - opens) / unit, closes == 1):
            times = opens + unit * (ends - np.multiply.outer([1, *LEFT], lengths)).clip(0)
            heights = np.broadcast_arrays(0, *mean_path(np.log(lengths), places))
            means = np.diff(integral(times), axis=0) / np.diff(times, axis=0).clip(TINY)
            projected += unit * (counts * (np.diff(heights, axis=0) * means).sum(axis=0) ** 2).sum()
            lasting = _about_a_bridge(powers[0], times[0], times[-1]).clip(0)
            rest += weights[0] ** 2 * (counts * lasting).sum()
    return math.sqrt(max(1 - projected, 0) / max(rest, TINY))


def _steps_within(span: float, last: bool) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
    """Yield quadrature rules over the steps between two dates, for a mesh of 1: exits, then a cut.

    Each has the steps' ends and lengths, B's moves, and the expected numbers of such steps.
    """
    if span > SHORTEST:
        reach = math.ceil(math.log2(span / SHORTEST))
        closer = math.ceil(math.log2(SHORTEST / _NEAREST_END)) if last else 0
        edges = (
            SHORTEST * 2.0 ** np.arange(reach),
            span - SHORTEST * 2.0 ** np.arange(-closer, reach),
        )
        ends, widths = _panels(
            np.unique(np.concatenate([*edges, [span]]).clip(SHORTEST)), _END_POINTS
        )
        lengths, starts = _starts_before(ends, SHORTEST)
        yield ends[:, None], lengths, np.ones(1), widths[:, None] * starts * exit_time.pdf(lengths)
    lengths, starts = (a.reshape(-1, 1) for a in _starts_before(np.array([span]), _NEAREST_END))
    points, weights = gauss_legendre(_PLACE_POINTS)
    places = points * np.minimum(1, 6 * np.sqrt(lengths))  # B is within six deviations
    chances = weights * killed_density(lengths, places)
    chances *= exit_time.sf(lengths) / chances.sum(axis=1, keepdims=True)
    yield np.array(span), lengths, places, starts * chances


def _starts_before(ends: Floats, shortest: float) -> tuple[Floats, Floats]:
    """Return lengths back from each end, and how many steps are expected to start there.

    One step starts at 0. The others start at exits, whose density is 2 Σ n² exp(-n²/2t) / √(2πt³).
    """
    longest = np.clip(ends, shortest, LONGEST)[:, None]
    panels = math.ceil(math.log(LONGEST / shortest) / math.log(LONGEST / SHORTEST))
    points, weights = _panels(np.linspace(0, 1, panels + 1), _LENGTH_POINTS)
    lengths = shortest * (longest / shortest) ** points
    times = np.clip(ends[:, None] - lengths, SHORTEST / 4, LONGEST)
    squares = np.arange(1, _RENEWAL_TERMS + 1)[:, None, None] ** 2
    series = (squares * np.exp((-squares / (2 * times)).clip(-100))).sum(axis=0)
    starts = series * np.sqrt(2 / np.pi / times**3) * lengths * np.log(longest / shortest) * weights
    first = np.minimum(ends, LONGEST), ends < LONGEST
    return np.column_stack([lengths, first[0]]), np.column_stack([starts, first[1]])


def _panels(edges: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the points and weights of a Gauss–Legendre rule between each pair of edges."""
    points, weights = gauss_legendre(count)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * points).ravel(), (widths * weights).ravel()
