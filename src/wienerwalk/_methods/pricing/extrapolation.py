"""Richardson extrapolation to a time step of 0, with an error that does not assume the order.

On a clock whose steps are h times the first one's, a figure is modelled as

    limit + a h^p + b h^q + an irregular part,

with a third power if one is declared. Given the orders, the coefficients and the irregular part
have Gaussian priors, so the limit is Gaussian given the sampled changes from clock to clock. The
hypotheses about the orders are then combined by Bayesian model averaging: each is weighted by how
well it explains the changes. The result is Richardson's extrapolation where the declared order
fits. Its error grows where that order does not fit, or where the samples cannot tell.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._base.checks import TINY, Floats
from ..._run.planning import Bias

# The leading orders of the bias that are tried besides the declared one, unless that is proved.
_ORDERS = (0.2, 0.3, 0.4, 0.5, 0.7, 1.0, 1.4, 2.0)
# Each of those stands for the orders between it and its neighbours, whose standard deviation is
# this share of it. Without that, precise changes would pick one of them and be too sure of it.
_ORDER_SPREAD = 0.15

_NO_TERM = -1.0  # stands for the order of a third power, in a hypothesis that has none

# The prior weights of the hypotheses, beside a weight of 1 for the declared orders.
_PRIOR_OTHER_ORDER = 0.2  # shared equally among `_ORDERS`
_PRIOR_IRREGULAR = 0.03  # for an irregular bias, as when a date falls between nodes
_PRIOR_IRREGULAR_IF_HIDDEN = 0.3  # higher, as a function that the graph cannot see may hide a date
_PRIOR_TOO_COARSE = 0.02  # a factor for each of the first clocks that follows no power law

_MOST_SKIPPED = 3  # at most this many of the first clocks may be taken as too coarse
_FEWEST_KEPT = 3  # at least this many clocks remain, so that the powers are fitted to two changes
_SCALE_MARGIN = 2.0  # a and b have prior standard deviations this many times what changes suggest
_NOISE_SIGMAS = 2.5  # a change suggests a scale by what it has beyond this many standard errors
_MISFIT = 0.15  # the size, relative to that scale, of the terms that the two powers leave out
_MISFIT_OF_THREE = 0.02  # the same for three, which can follow most of any smooth remainder
# The floor that `Bias.usual` puts on the scale is at most this multiple of the largest change.
# Changes that are all so much smaller than usual are not small by chance.
_MOST_USUAL_BIAS = 1e3
_ROUNDING = 1e-13  # the share by which a variance is raised, to keep the matrices invertible
_LEAST_VARIANCE = 1e-200  # keeps them invertible if a figure is the same on every clock and path

# Changes have stalled if the last few significant ones clearly fall more slowly than a low power of
# the step. The changes still to come are then summed at the lowest of `_ORDERS`.
_STALLED_ORDER = 0.3  # that low power
_STALLED_SHARE = 0.6  # or this share of a declared order, if that is lower still
_STALLED_SIGMAS = 3.0  # a change is significant if it exceeds this many standard errors
_FEWEST_STALLED = 4  # with fewer significant changes, no rate of decay is fitted
_MOST_STALLED = 6  # the fit uses at most this many, from the finest clocks


class Limit(NamedTuple):
    """The extrapolated figures and their uncertainty. Each array has an entry for each figure.

    Attributes:
        bias_variance: the part of the variance that no sample on these clocks could remove.
        slow: the posterior probability that the bias falls more slowly than was declared.
        prior: the prior covariance, averaged over the hypotheses by their posterior weights. Its
            rows are the changes up to one more clock, and last the whole change from the first
            clock to the limit.
    """

    value: Floats
    variance: Floats
    bias_variance: Floats
    slow: Floats
    prior: Floats


@lru_cache(maxsize=64)
def _hypotheses(bias: Bias, sizes: tuple[float, ...], target: float) -> tuple[Floats, ...]:
    """Return four arrays, each with a row for each hypothesis about the bias.

    They are: the logarithm of its prior weight; whether its order is below the declared one; the
    changes in its leading power from clock to clock; and, at a scale of 1, the covariance of the
    changes and, last, of the whole change to the `target` size.
    """
    p, q, *third = (*bias.orders, _next_order(bias.orders[0]))[: max(len(bias.orders), 2)]
    # Each row: the prior weight, the first order's standard deviation, three orders, and the
    # irregular part's size and order.
    hypotheses = [(1.0, 0.0, p, q, _NO_TERM, _MISFIT, q + min(p, 1))]
    if third:
        hypotheses = [(1.0, 0.0, p, q, third[0], _MISFIT_OF_THREE, third[0] + min(p, 1))]
    if not bias.proved:
        irregular = _PRIOR_IRREGULAR_IF_HIDDEN if bias.hidden else _PRIOR_IRREGULAR
        for order in (1 / 2, 1.0):
            orders = (order, _next_order(order), _NO_TERM)
            hypotheses.append((irregular / 2, 0.0, *orders, 1 / 2, order))
        for order in _ORDERS:
            weight, spread = _PRIOR_OTHER_ORDER / len(_ORDERS), _ORDER_SPREAD * order
            orders = (order, _next_order(order), _NO_TERM)
            hypotheses.append((weight, spread, *orders, _MISFIT, orders[1] + 1 / 2))
    probabilities, spreads, first, *later_orders, misfit, last = np.array(hypotheses).T[:, :, None]
    h, n = np.array([*sizes, target]), len(sizes)
    changes = np.vstack([np.diff(np.eye(n + 1)[:n], axis=0), np.eye(n + 1)[n] - np.eye(n + 1)[0]])
    later = [np.where(order == _NO_TERM, 0, h ** np.abs(order))[:, None] for order in later_orders]
    later.append((misfit * h**last)[:, None] * np.eye(n + 1))
    # A small change in the order adds that times h^p log h, which is the derivative in p.
    leading = [(h**first)[:, None], (spreads * h**first * np.log(np.maximum(h, TINY)))[:, None]]
    powers = np.concatenate([*leading, *(bias.rest * term for term in later)], axis=1)
    moves = np.einsum("ktl,cl->ktc", powers, changes)
    covariances = np.einsum("ktc,ktd->kcd", moves, moves)
    return np.log(probabilities), first < p, moves[:, 0, :-1], covariances


def _next_order(order: float) -> float:
    """Return the power of the step that usually follows this one in a bias's expansion."""
    return max(1.0, 2 * order)


@lru_cache(maxsize=64)
def _contrasts(count: int, coupled: bool) -> Floats:
    """Return the matrix that maps the levels' values to the changes between their clocks."""
    return np.eye(count)[1:] if coupled else np.diff(np.eye(count), axis=0)


class LinearEstimate(NamedTuple):
    """The best linear estimate of a limit: its `weights` on the levels, and its `variance`."""

    weights: Floats
    variance: Floats
    covariance: Floats  # of the sampled changes


def fit(prior: Floats, noise: Floats, coupled: bool) -> LinearEstimate:
    """Return the linear estimate of the limit with the least mean squared error under this prior.

    `noise` has the sampling variance of each level, along its last axis. The first level is the
    first clock's own figure. Each later one is the change from the clock before if the levels are
    `coupled`, and otherwise its own clock's figure.
    """
    count = noise.shape[-1]
    contrasts = _contrasts(count, coupled)
    covariance = prior[..., : count - 1, : count - 1]
    covariance = covariance + (contrasts * noise[..., None, :]) @ contrasts.T
    covariance = covariance + (_ROUNDING * covariance + _LEAST_VARIANCE) * np.eye(count - 1)
    cross_covariance = prior[..., : count - 1, -1] - noise[..., :1] * contrasts[:, 0]
    slopes = np.linalg.solve(covariance, cross_covariance[..., None])[..., 0]
    variance = prior[..., -1, -1] + noise[..., 0] - (slopes * cross_covariance).sum(axis=-1)
    weights = np.eye(count)[0] + slopes @ contrasts
    sampling_variance = (weights**2 * noise).sum(axis=-1)
    return LinearEstimate(weights, np.maximum(variance, sampling_variance), covariance)


def _priors(
    leading: Floats, shapes: Floats, changes: Floats, variances: Floats, least: Floats, skip: int
) -> Floats:
    """Return the prior covariances, shaped (hypotheses, figures, changes, changes).

    Each of the `shapes` is scaled to the size that the sampled `changes` suggest, or to `least` if
    that is larger. The first `skip` changes are taken to follow no power law, since their clocks
    were too coarse.
    """
    leading = leading[:, None, skip:-1] ** 2
    later = changes[:, skip:] ** 2
    variances = variances[:, skip:]
    clear = (np.maximum(later - _NOISE_SIGMAS**2 * variances, 0) / leading).max(axis=2)
    smallest = ((later + variances) / leading).min(axis=2)
    scales = np.maximum(_SCALE_MARGIN**2 * (np.maximum(clear, smallest) + _ROUNDING), least**2)
    loadings = np.eye(shapes.shape[-1])[:skip] + np.eye(shapes.shape[-1])[-1]
    skipped_variances = _SCALE_MARGIN**2 * changes[:, :skip] ** 2
    skipped = np.einsum("fs,si,sj->fij", skipped_variances, loadings, loadings)
    return np.asarray(scales[:, :, None, None] * shapes[:, None] + skipped)


def extrapolate(
    bias: Bias,
    sizes: tuple[float, ...],
    values: Floats,
    errors: Floats,
    coupled: bool,
    target: float = 0.0,
) -> Limit:
    """Return the limit of each figure as the step goes to 0, or else to the `target` size.

    The levels' `values` and `errors` are shaped (levels, figures). `sizes` has each level's step as
    a share of the first one's, and then that of one more level.
    """
    log_weights, slower, leading, shapes = _hypotheses(bias, sizes, target)
    contrasts = _contrasts(len(values), coupled)
    changes, change_errors = contrasts @ values, np.sqrt(contrasts**2 @ errors**2)
    unit = np.maximum((np.abs(changes) + change_errors).max(axis=0), TINY)
    scaled_changes, scaled_variances = (changes / unit).T, (change_errors / unit).T ** 2
    noise = errors.T.copy()
    if coupled:  # the first level's error then only adds to the rest, and may be of any size
        noise[:, 0] = 0
    noise = (noise / unit[:, None]) ** 2
    # From here on, the axis of hypotheses comes before that of figures.
    skips = range(min(_MOST_SKIPPED, max(0, len(values) - _FEWEST_KEPT)) + 1)
    least = np.minimum(bias.usual * np.abs(values[0]) / unit, _MOST_USUAL_BIAS)
    by_skip = [_priors(leading, shapes, scaled_changes, scaled_variances, least, k) for k in skips]
    priors, slower = np.concatenate(by_skip), np.tile(slower, (len(skips), 1))
    log_weights = np.concatenate([log_weights + k * np.log(_PRIOR_TOO_COARSE) for k in skips])
    with_and_without_noise = np.stack([noise, 0 * noise])[:, None]
    (weights, _), variances, (covariances, _) = fit(priors, with_and_without_noise, coupled)

    solved = np.linalg.solve(covariances, scaled_changes[None, ..., None])[..., 0]
    misfits = (scaled_changes * solved).sum(axis=2)
    log_posteriors = log_weights - (misfits + np.linalg.slogdet(covariances)[1]) / 2
    probabilities = np.exp(log_posteriors - log_posteriors.max(axis=0))
    probabilities /= probabilities.sum(axis=0)
    corrections = ((weights - np.eye(len(values))[0]) * values.T).sum(axis=2)
    correction = (probabilities * corrections).sum(axis=0)
    squared_errors = variances * unit**2 + (corrections - correction) ** 2
    variance, bias_variance = (probabilities * squared_errors).sum(axis=1)
    prior = np.einsum("kf,kfij->fij", probabilities * unit**2, priors)
    variance += coupled * errors[0] ** 2  # the error of the first level, if left out above
    slow = (probabilities * slower).sum(axis=0)
    return Limit(values[0] + correction, variance, bias_variance, slow, prior)


def stalled_changes(changes: Floats, errors: Floats, order: float = 1.0) -> Floats:
    """Return what may be left of each figure's changes if they barely shrink, and else 0.

    Both arrays are shaped (levels, figures), and `order` is the declared one. No order fits changes
    that have stalled, so the extrapolation cannot tell their limit.
    """
    low = min(_STALLED_ORDER, _STALLED_SHARE * order)
    to_come = np.zeros(changes.shape[1])
    significant = np.abs(changes) > _STALLED_SIGMAS * errors
    for figure in np.flatnonzero(significant.sum(axis=0) >= _FEWEST_STALLED):
        levels = np.flatnonzero(significant[:, figure])[-_MOST_STALLED:]
        last_changes = changes[levels, figure]
        if levels[-1] < len(changes) - 2 or np.ptp(np.sign(last_changes)):
            continue  # they have since died away, or they do not go one way
        log_errors = np.hypot(errors[levels, figure] / last_changes, _MISFIT**2)
        last_fall = np.log(last_changes[-2] / last_changes[-1]) - 2 * np.hypot(*log_errors[-2:])
        if last_fall / np.log(2) / (levels[-1] - levels[-2]) > 2 * low:
            continue  # they grew on the coarse clocks, but now clearly shrink
        logs = np.log(np.abs(last_changes))
        (slope, _), covariance = np.polyfit(levels, logs, 1, w=1 / log_errors, cov="unscaled")
        if (2 * np.sqrt(covariance[0, 0]) - slope) / np.log(2) < low:
            to_come[figure] = abs(last_changes[-1]) / (2 ** min(_ORDERS[0], low) - 1)
    return to_come
