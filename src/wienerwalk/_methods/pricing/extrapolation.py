"""Where the figures of ever finer clocks are heading, with an error that does not assume the order.

On a clock whose steps are h times the first one's, the figure is taken to be its limit plus
a h^p + b h^q, plus an irregular part. Given p and q, those are Gaussian unknowns, and so is the
limit given the changes that were sampled. The *orders* are weighed by how well they explain the
changes. This is Richardson's extrapolation where the declared order fits, and grows its error where
it does not, or where the samples cannot tell.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._base.checks import TINY, Floats
from ..._run.planning import Bias

_ORDERS = (0.2, 0.3, 0.4, 0.5, 0.7, 1.0, 1.4, 2.0)
# The chance beforehand that the order is none that was declared. And that the bias is irregular, as
# it is when a date falls between nodes: if the graph sees every function, and if not.
_OTHER_ORDER, _IRREGULAR, _IRREGULAR_IF_HIDDEN = 0.2, 0.03, 0.3
# The chance that a first clock is too coarse to follow any power; and how many may be, of how many.
_TOO_COARSE, _MOST_SKIPPED, _FEWEST_KEPT = 0.02, 3, 3
_ROOM = 2.0  # a and b may be this many times what the changes suggest
_CLEAR = 2.5  # a change suggests a size by what it has beyond this many of its errors
_MISFIT = 0.15  # of that, for the terms that the two powers leave out
_MOST_USUAL = 1e3  # times the changes: if they are all so much smaller, that is no chance
_ROUNDING = 1e-13  # of a variance, which keeps the matrices regular
_LEAST_VARIANCE = 1e-200  # and so does this, where a figure is the same on every clock and path

# Changes have stalled if the last few, each this many of its errors, surely fall by less than this
# power of the step. What is to come is then summed at the lowest of the orders.
_FEWEST_STALLED, _MOST_STALLED = 4, 6
_SURE = 3.0
_STALLED_ORDER = 0.3


class Limit(NamedTuple):
    """Arrays have an entry for each figure.

    Attributes:
        floor: the part of the variance that no sample on these clocks could remove.
        slow: the chance that the bias falls more slowly than was declared.
        prior: the covariance beforehand, over all the orders as they are now weighed, of the
            changes up to one more clock, and last of the whole change.
    """

    value: Floats
    variance: Floats
    floor: Floats
    slow: Floats
    prior: Floats


@lru_cache(maxsize=64)
def _kinds(bias: Bias, sizes: tuple[float, ...]) -> tuple[Floats, ...]:
    """For each kind of bias: its chance; its order; the changes of its first power; and the
    covariance of the changes, and last of the whole change, for a and b of size 1."""
    p, q = bias.orders[0], bias.orders[-1] if len(bias.orders) > 1 else _next(bias.orders[0])
    kinds = [(1.0, p, q, _MISFIT, q + min(p, 1))]
    if not bias.proved:
        irregular = _IRREGULAR_IF_HIDDEN if bias.hidden else _IRREGULAR
        kinds += [(irregular / 2, each, _next(each), 1 / 2, each) for each in (1 / 2, 1.0)]
        kinds += [
            (_OTHER_ORDER / len(_ORDERS), each, _next(each), _MISFIT, _next(each) + 1 / 2)
            for each in _ORDERS
        ]
    probabilities, first, second, misfit, third = np.array(kinds).T[:, :, None]
    h, n = np.array(sizes), len(sizes)
    changes = np.vstack([np.diff(np.eye(n), axis=0), -np.eye(n)[0]])
    later = [(h**second)[:, None], (misfit * h**third)[:, None] * np.eye(n)]
    powers = np.concatenate([(h**first)[:, None], *(bias.rest * each for each in later)], axis=1)
    moves = np.einsum("ktl,cl->ktc", powers, changes)
    covariances = np.einsum("ktc,ktd->kcd", moves, moves)
    return np.log(probabilities), first < p, moves[:, 0, :-1], covariances


def _next(order: float) -> float:
    """The power that usually follows."""
    return max(1.0, 2 * order)


@lru_cache(maxsize=64)
def _contrasts(count: int, coupled: bool) -> Floats:
    """Takes what the levels sample to the changes between their clocks."""
    return np.eye(count)[1:] if coupled else np.diff(np.eye(count), axis=0)


class LinearEstimate(NamedTuple):
    """The best linear estimate of a limit: its `weights` on the levels, and its `variance`."""

    weights: Floats
    variance: Floats
    covariance: Floats  # of the sampled changes


def fit(prior: Floats, noise: Floats, coupled: bool) -> LinearEstimate:
    """`noise` has the variance of each level's figure, along its last axis. The first level is the
    first clock's own figure. Later ones are changes if they are `coupled`, and else are too."""
    count = noise.shape[-1]
    contrasts = _contrasts(count, coupled)
    among = prior[..., : count - 1, : count - 1]
    among = among + (contrasts * noise[..., None, :]) @ contrasts.T
    among = among + (_ROUNDING * among + _LEAST_VARIANCE) * np.eye(count - 1)
    shared = prior[..., : count - 1, -1] - noise[..., :1] * contrasts[:, 0]
    slopes = np.linalg.solve(among, shared[..., None])[..., 0]
    variance = prior[..., -1, -1] + noise[..., 0] - (slopes * shared).sum(axis=-1)
    weights = np.eye(count)[0] + slopes @ contrasts
    return LinearEstimate(weights, np.maximum(variance, (weights**2 * noise).sum(axis=-1)), among)


def _priors(
    firsts: Floats, covariances: Floats, seen: Floats, doubts: Floats, least: Floats, skip: int
) -> Floats:
    """The covariances, at the size that the changes suggest, or the `least`. The first `skip`
    changes follow no power, since their clocks were too coarse."""
    firsts, later, doubts = firsts[:, None, skip:-1] ** 2, seen[:, skip:] ** 2, doubts[:, skip:]
    clear = (np.maximum(later - _CLEAR**2 * doubts, 0) / firsts).max(axis=2)
    scales = _ROOM**2 * (np.maximum(clear, ((later + doubts) / firsts).min(axis=2)) + _ROUNDING)
    scales = np.maximum(scales, least**2)
    own = np.eye(covariances.shape[-1])[:skip] + np.eye(covariances.shape[-1])[-1]
    apart = np.einsum("fs,si,sj->fij", _ROOM**2 * seen[:, :skip] ** 2, own, own)
    return np.asarray(scales[:, :, None, None] * covariances[:, None] + apart)


def extrapolate(
    bias: Bias, sizes: tuple[float, ...], values: Floats, errors: Floats, coupled: bool
) -> Limit:
    """The levels' `values` and `errors` are shaped (levels, figures). There is one more size."""
    log_probabilities, slower, firsts, covariances = _kinds(bias, sizes)
    contrasts = _contrasts(len(values), coupled)
    changes, doubts = contrasts @ values, np.sqrt(contrasts**2 @ errors**2)
    unit = np.maximum((np.abs(changes) + doubts).max(axis=0), TINY)
    seen, doubts, noise = (changes / unit).T, (doubts / unit).T ** 2, errors.T.copy()
    if coupled:  # the first level's error then only adds to the rest, and may be of any size
        noise[:, 0] = 0
    noise = (noise / unit[:, None]) ** 2
    # From here, kinds come before figures.
    skips = range(min(_MOST_SKIPPED, max(0, len(values) - _FEWEST_KEPT)) + 1)
    least = np.minimum(bias.usual * np.abs(values[0]) / unit, _MOST_USUAL)
    priors = np.concatenate(
        [_priors(firsts, covariances, seen, doubts, least, skip) for skip in skips]
    )
    log_probabilities = np.concatenate(
        [log_probabilities + skip * np.log(_TOO_COARSE) for skip in skips]
    )
    slower = np.tile(slower, (len(skips), 1))
    (weights, _), variances, (among, _) = fit(
        priors, np.stack([noise, 0 * noise])[:, None], coupled
    )

    misfits = (seen * np.linalg.solve(among, seen[None, ..., None])[..., 0]).sum(axis=2)
    logs = log_probabilities - (misfits + np.linalg.slogdet(among)[1]) / 2
    probabilities = np.exp(logs - logs.max(axis=0))
    probabilities /= probabilities.sum(axis=0)
    moves = ((weights - np.eye(len(values))[0]) * values.T).sum(axis=2)
    move = (probabilities * moves).sum(axis=0)
    variance, floor = (probabilities * (variances * unit**2 + (moves - move) ** 2)).sum(axis=1)
    prior = np.einsum("kf,kfij->fij", probabilities * unit**2, priors)
    variance += coupled * errors[0] ** 2
    return Limit(values[0] + move, variance, floor, (probabilities * slower).sum(axis=0), prior)


def stalled_changes(changes: Floats, errors: Floats) -> Floats:
    """Return what may be left of each figure's changes if they barely shrink, and else 0.

    They are shaped (levels, figures). No order fits such changes, so their limit is unknown.
    """
    found = np.zeros(changes.shape[1])
    clear = np.abs(changes) > _SURE * errors
    for figure in np.flatnonzero(clear.sum(axis=0) >= _FEWEST_STALLED):
        levels = np.flatnonzero(clear[:, figure])[-_MOST_STALLED:]
        own = changes[levels, figure]
        if levels[-1] < len(changes) - 2 or np.ptp(np.sign(own)):
            continue  # they have since died away, or they do not go one way
        doubts = np.hypot(errors[levels, figure] / own, _MISFIT**2)
        (slope, _), spread = np.polyfit(
            levels, np.log(np.abs(own)), 1, w=1 / doubts, cov="unscaled"
        )
        if (2 * np.sqrt(spread[0, 0]) - slope) / np.log(2) < _STALLED_ORDER:
            found[figure] = abs(own[-1]) / (2 ** _ORDERS[0] - 1)
    return found
