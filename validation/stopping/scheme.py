"""The compiled loops of the audit's solver: its meshes, and its steps back in time.

Steps are the two-stage, L-stable Runge–Kutta method of second order, and each stage solves its
obstacle problem exactly.
"""

from __future__ import annotations

import math

import numba
import numpy as np

from validation.stopping.terms import Floats

STAGE = 1 - math.sqrt(1 / 2)  # the implicit share of a step that makes the method L-stable
NEGLIGIBLE = 1e-100  # keeps the far tails out of the slow subnormal numbers
_CORE = 1.5  # standard deviations within which the nodes are about evenly spaced
_ROUNDING = 1e-13  # a stage is solved once its residual is this small, relative to the value
_MOST_SWEEPS = 200  # a stage takes two or three


@numba.njit(cache=True, error_model="numpy")
def lay_meshes(windows: Floats, levels: Floats, nodes: int) -> Floats:
    """A mesh for each row of a `Spread`: a sinh, with the nearest node pulled onto each level."""
    meshes = np.empty((len(windows), nodes))
    for k in range(len(windows)):
        centre, deviation, low, high = windows[k]
        x, core = meshes[k], _CORE * deviation
        first = math.asinh((low - centre) / core)
        gap = (math.asinh((high - centre) / core) - first) / (nodes - 1)
        rising, falling = core / 2 * math.exp(first), core / 2 * math.exp(-first)
        up, down = math.exp(gap), math.exp(-gap)
        for i in range(nodes):
            x[i] = centre + (rising - falling)
            rising, falling = rising * up, falling * down
        x[0], taken = low, 0
        for level in levels:
            i = max(round((math.asinh((level - centre) / core) - first) / gap), taken + 1)
            if low < level < high and i < nodes - 1:
                x[i], taken = level, i
    return meshes


@numba.njit(cache=True, error_model="numpy")
def march(
    values: Floats,
    x: Floats,
    meshes: Floats,
    terms: Floats,
    lengths: Floats,
    lower: float,
    upper: float,
    free: bool,
) -> None:
    """Takes `values` on the mesh `x` back over these steps. If `free`, the holder may stop.

    `terms` are the drift, half the variance, the rate, the reward and the rebate at each stage.
    """
    n, onward = len(x), (1 - STAGE) / STAGE
    rows, work, nothing = np.empty((3, n)), np.empty((2, n)), np.zeros(n)
    before, source = values.copy(), values.copy()
    for stage in range(len(meshes)):
        mesh, reward, rebate = meshes[stage], terms[3, stage], terms[4, stage]
        if stage % 2 == 0:
            origin = meshes[stage - 1] if stage else x
            before[:], source[:] = values, values
        else:
            origin = origin + onward * (meshes[stage - 1] - origin)
            source[:] = before + onward * (values - before)
        dt = STAGE * lengths[stage // 2]
        _assemble(rows, mesh, origin, terms[0, stage], terms[1, stage], terms[2, stage], dt)
        touch = np.maximum(reward, rebate) if free else rebate
        if len(values) == 2:
            _obstacle(rows, source[0], reward if free else nothing, values[0], work)
            touch = values[0]
        for i in range(n):
            if mesh[i] <= lower or mesh[i] >= upper:
                rows[0, i], rows[1, i], rows[2, i], source[-1, i] = 0, 1, 0, touch[i]
        stops = free and len(values) == 1
        _obstacle(rows, source[-1], reward if stops else nothing, values[-1], work)


@numba.njit(cache=True, error_model="numpy")
def _assemble(
    rows: Floats, x: Floats, origin: Floats, drift: Floats, half: Floats, rate: Floats, dt: float
) -> None:
    """An implicit stage for nodes that came from `origin`: each one's weight on the node below, on
    itself and on the node above. Differences are central, unless a weight would be negative."""
    below, own, above = rows[0], rows[1], rows[2]
    for i in range(1, len(x) - 1):
        left, right = x[i] - x[i - 1], x[i + 1] - x[i]
        move = drift[i] * dt + (x[i] - origin[i])
        variance = max(2 * half[i] * dt, max(move * right, -move * left))
        scale = 1 / (left * right * (left + right))
        below[i] = (variance - move * right) * right * scale
        above[i] = (variance + move * left) * left * scale
    below[0] = above[-1] = 0
    above[0] = max(drift[0] * dt + (x[0] - origin[0]), 0) / (x[1] - x[0])
    below[-1] = max(-drift[-1] * dt - (x[-1] - origin[-1]), 0) / (x[-1] - x[-2])
    for i in range(len(x)):
        own[i] = 1 + rate[i] * dt + below[i] + above[i]


@numba.njit(cache=True, error_model="numpy")
def _obstacle(rows: Floats, source: Floats, reward: Floats, u: Floats, work: Floats) -> None:
    """Solves min(rows u - source, u - reward) = 0, by sweeps from either end in turn."""
    below, own, above = rows[0], rows[1], rows[2]
    n = len(u)
    for i in range(n):
        u[i] = max(source[i], reward[i])
    for sweep in range(_MOST_SWEEPS):
        if sweep % 2:
            _sweep(above[::-1], own[::-1], below[::-1], source[::-1], reward[::-1], u[::-1], work)
        else:
            _sweep(below, own, above, source, reward, u, work)
        wrong = 0
        for i in range(1, n - 1):
            excess = own[i] * u[i] - below[i] * u[i - 1] - above[i] * u[i + 1] - source[i]
            residual = min(excess, own[i] * (u[i] - reward[i]))
            wrong += abs(residual) > own[i] * (_ROUNDING * u[i] + NEGLIGIBLE**0.5)
        if not wrong:
            return
    raise ArithmeticError("A stage's obstacle problem did not converge.")


@numba.njit(cache=True, error_model="numpy")
def _sweep(
    behind: Floats,
    own: Floats,
    ahead: Floats,
    source: Floats,
    reward: Floats,
    u: Floats,
    work: Floats,
) -> None:
    """Improves the policy of stopping where u is the reward. Elimination frees the nodes at which
    going on is better, and substitution stops at those where it is worse."""
    n, offsets, slopes = len(u), work[0], work[1]
    offset = slope = 0.0
    for i in range(n):
        pivot, known = own[i] - behind[i] * slope, source[i] + behind[i] * offset + NEGLIGIBLE
        if u[i] <= reward[i] and known + ahead[i] * u[min(i + 1, n - 1)] <= pivot * reward[i]:
            offset, slope = reward[i], 0.0
        else:
            offset, slope = known / pivot, ahead[i] / pivot
        offsets[i], slopes[i] = offset, slope
    value = 0.0
    for i in range(n - 1, -1, -1):
        value = u[i] = max(offsets[i] + slopes[i] * value, reward[i])
