"""The variance that a skeleton's steps leave out of ∫ K(t - s) dB(s), when t is a date.

A step enters the integral as its increment times the kernel's mean over it. On a skeleton, the
square of an increment is not in proportion to the step's length: every exit has the same, and the
step that ends at the date has stayed inside its band. The steps are a renewal process, so for a sum
of exponentials the variance of all their terms is a geometric series.
"""

import numpy as np

from .._base.checks import Floats
from .._base.exit_time import BAND_POINTS, exit_time, gauss_legendre, killed_density
from .kernels import Lift, mean_decay

_AGES = np.geomspace(1e-3, 16, 120)  # in squares of the mesh: hardly a step lasts longer
_NO_DECAY = 1e-7  # per square of the mesh: stands for a rate of 0 in the series


def missing_at_dates(
    lift: Lift, mesh: float, factors: int, span: float, dates: int
) -> tuple[float, Floats, Floats]:
    """Return that variance, and the lengths and chances of the step that ends at a date.

    The skeleton watches this many `factors`. Its `dates` are taken to divide its `span` evenly.
    """
    ages = np.append(0, _AGES * min(1, span / dates / mesh**2 / _AGES[-1]))
    survivals = exit_time.sf(ages) ** factors
    inside = np.append(0, _mean_squares(ages[1:]))
    # There is an entry for the steps that end between each two ages, and one for the whole gap.
    lengths = np.append((ages[1:] + ages[:-1]) / 2, ages[-1])
    lived = (survivals[1:] + survivals[:-1]) / 2 * np.diff(ages)
    chances = np.append(-np.diff(survivals), survivals[-1])
    squares = np.append(lived - np.diff(survivals * inside), survivals[-1] * inside[-1])
    last_chances = np.append(lived / lived.sum() * (1 - survivals[-1]), survivals[-1])
    last_squares = last_chances * np.interp(lengths, ages, inside)

    rates = np.maximum(lift.rates * mesh**2, _NO_DECAY)
    pairs, means = np.add.outer(rates, rates), mean_decay(np.outer(lengths, rates))
    fades = -np.expm1(-lengths[:, None, None] * pairs)
    earlier, last = (np.einsum("s,si,sj->ij", x, means, means) for x in (squares, last_squares))
    earlier /= np.einsum("s,sij->ij", chances, fades)
    missing = 1 / pairs - last - earlier * (1 - np.einsum("s,sij->ij", last_chances, fades))
    missing -= missing[0, 0] * np.exp(-pairs * span / mesh**2)  # since B itself lacks nothing
    variance = mesh**2 * float(np.einsum("ij,i,j", missing, lift.weights, lift.weights))
    return variance + lift.white, mesh**2 * lengths, last_chances


def _mean_squares(ages: Floats) -> Floats:
    """Return the mean of B² at each age, given that B has stayed within (-1, 1)."""
    points, weights = gauss_legendre(BAND_POINTS)
    places = points * np.minimum(1, 6 * np.sqrt(ages))[:, None]  # B is within six deviations
    masses = weights * killed_density(ages[:, None], places)
    return np.asarray((masses * places**2).sum(axis=1) / masses.sum(axis=1))
