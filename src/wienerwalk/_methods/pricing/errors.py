"""Every factor and floor between a sample's own standard error and the one that is reported.

A sample says nothing of what it has not met, so its error can be too small by chance. In order,
with the caller of each in brackets:

1. Control variates are fitted, and their slopes' own error is added. With Sobol points, one is used
   only if it clearly cuts the error (`Level._by_scrambles`). With independent paths all are used,
   and the error is at least what one path could change (`Tally.controlled`).
2. `from_scrambles` widens the error of Sobol points, which rests on few scrambles (the same).
3. `with_unmet_paths` adds what a path or two could change, and widens an error that few carry
   (`Level.figure`). Independent paths get it only for a Greek, or on a finer level of a payoff that
   jumps. There one path may change as much as the first level's do (`Multilevel._parts`).
4. `least_std_after` keeps a sparse level from looking far quieter than the one before (the same).
5. `extrapolate` weighs the levels into the limit of the clocks (`Multilevel.total`). A noisy fine
   level gets less than full weight, so the result's error can be below that of their plain sum.
6. `with_rounding` puts a floor under the total of Sobol points, for the last digits of roots and
   differences. Greeks on independent paths get the study's floor alone (`Valuation.figure`).
7. `with_allowance` adds each bias that `Findings` holds: those that `verification` measures, and
   the changes still to come if they have stalled (the same).
8. `allowance_under_a_rule` adds, for Greeks, what a rule's distance from the best one could change
   (`Sampler.solve`).
9. `Argument.fit_error` adds, for Greeks under quotes, what the fit's response may miss (`Report`).

In `explain`, the error "from bias" is the part of 5 that no more paths would remove, together with
7. The error "from sampling" is the rest, in quadrature. Each study says how large one path's change
and its rounding can be, in `least_std` and `least_error`.
"""

from typing import Any

import numpy as np

from ..._base.checks import Floats

AMPLE_EFFECTIVE_SIZE = 30.0  # a variance is believed once its effective sample size is this large
LEAST_EFFECTIVE_SIZE = 4.0  # and with less than this, it is not to be trusted at all
# A path's standard deviation is taken to change by at most this factor from one level to the next.
MOST_STD_RATIO = 2.0
ROUNDING = 1e-9  # of a figure: rounding, roots and nudges all leave such traces
LEAST_ERROR = 1e-7  # with Sobol points, no smaller relative error is reported unless `tol` asks

_STUDENT_FACTOR = 1.1  # makes a normal interval of 3 standard errors as wide as Student's
# Every scramble may, by chance, put the same number of points on each side of a kink or a jump. So
# an error is at least what this many paths would change.
_UNMET_PATHS = 2.0
_UNMET_PATHS_IF_CONDITIONED = 0.25  # the same floor, once conditioning has left no jump
# A rule that is held fixed loses the square of its distance from the best one, which moves with the
# model's arguments. So the loss's slope in an argument is at most about √(2 * loss * |Greek|), with
# the loss in the Greek's units. That counts as two standard errors, so one is √2 / 2 of the root.
_HELD_RULE = 0.7


def from_scrambles(variance: Floats) -> Floats:
    """Return the standard error, given the variance of the mean over the scrambles."""
    return _STUDENT_FACTOR * np.sqrt(variance)


def with_unmet_paths(
    error: Floats, path_std: Floats, n_paths: int, effective_sizes: Floats, smooth: bool
) -> Floats:
    """Return one level's error, allowing for paths across a kink or a jump that it has not met."""
    floor = (_UNMET_PATHS_IF_CONDITIONED if smooth else _UNMET_PATHS) / n_paths * path_std
    # An error that rests on four paths may be 40% too small, and is raised by that.
    inflation = np.sqrt(1 + LEAST_EFFECTIVE_SIZE / np.maximum(effective_sizes, 1))
    return np.asarray(np.hypot(error, floor) * inflation)


def least_std_after(previous_std: Floats, effective_sizes: Floats) -> Floats:
    """Return a floor on a level's standard deviation over paths, where few paths carry it."""
    return (effective_sizes < AMPLE_EFFECTIVE_SIZE) * previous_std / MOST_STD_RATIO


def with_rounding(value: Floats, error: Floats, least: Any, tol: float | None) -> Floats:
    """Return the error of Sobol points, which may otherwise fall below a figure's own rounding.

    `least` is the study's own floor. A `tol` lowers the floors, but never below `ROUNDING`.
    """
    least = np.maximum(LEAST_ERROR * np.abs(value), least)
    if tol:
        least = np.maximum(np.minimum(least, tol), ROUNDING * abs(value))
    return np.asarray(np.maximum(error, least))


def with_allowance(error: Any, allowance: Any) -> Floats:
    """Return an error and an allowance for a bias, added in quadrature."""
    return np.asarray(np.hypot(error, allowance))


def allowance_under_a_rule(loss: Any, derivative: Any) -> Any:
    """Return the allowance on a derivative in a model's argument, given the rule's loss of value.

    The loss is in the derivative's units: it has been divided by the argument's scale.
    """
    return np.maximum(loss, _HELD_RULE * np.sqrt(loss * np.abs(derivative)))
