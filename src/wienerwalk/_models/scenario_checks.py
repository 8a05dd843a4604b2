"""Checks a host's arrays of paths, without copying them.

Motions that are not standard, independent and in step with the values would make a martingale that
is none, and so bounds that are false. So a sample of them is tested.
"""

import math
from typing import Any

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._base.dates import as_time, holds_dates, is_date
from .._base.labelled_arrays import is_pandas

_TESTED_VALUES = 2**18  # of the motions, which bounds the memory that the tests take
_SIGMAS = 6.0  # a test fails beyond this many standard errors
_SAME_START = 1e-6  # relative, since paths may be in single precision
_FEWEST_TIMES = 4  # on fewer, rounded paths may well be equal by chance
_MOST_BRANCHES = 100  # a first step with more outcomes than this is no tree's
_TRIED_ROWS = 15  # the paths whose copies are counted
_LOOKED_AT = 4096  # rows at a time, which bounds the memory


def _array(name: str, given: Any) -> Any:
    """Return a read-only array of finite floats, which is a view wherever it can be."""
    given = given.to_numpy() if hasattr(given, "to_numpy") else given
    is_floats = type(given) in (np.ndarray, np.memmap) and given.dtype.kind == "f"
    array = np.asarray(given).view() if is_floats else checks.floats(name, given)
    if (
        array.size
        and not -checks.LARGEST <= float(array.min()) <= float(array.max()) <= checks.LARGEST
    ):
        checks.array(name, array)  # which names the place
    array.flags.writeable = False
    return array


def check_labels(name: str, given: Any, times: Any) -> None:
    """Raise if a pandas table is labelled by dates, or by these very times, in another order."""
    if not is_pandas(given):
        return
    labels = [as_time(name, x) if is_date(x) else x for x in given.axes[-1]]
    are_times = set(labels) == set(times) or (holds_dates(times) and any(map(is_date, labels)))
    if are_times and labels != [*times]:
        raise ValueError(f"{name} has labels that differ from times. Give both in the same order.")


def check_values(given: Any, n_times: int) -> Any:
    values = _array("values", given)
    if (
        values.ndim not in (2, 3)
        or values.shape[1] != n_times
        or len(values) < 2
        or not values.size
    ):
        raise ValueError(
            f"values must have a row for each of two or more paths, and a column for each of the "
            f"{n_times} times, with any assets on a last axis. It has shape {values.shape}."
        )
    starts = values[:, 0]
    if (np.ptp(starts, axis=0) > _SAME_START * np.abs(starts[0])).any():
        raise ValueError(
            "values must start every path at today's values, but its first column varies."
        )
    _warn_of_repeats(values)
    return values


def _warn_of_repeats(values: Any) -> None:
    """Warn if most paths come more than once, unless a tree or rounding could explain that."""
    paths = np.atleast_3d(values)[:, :, 0]
    if paths.shape[1] < _FEWEST_TIMES or len(np.unique(paths[:_LOOKED_AT, 1])) < _MOST_BRANCHES:
        return
    ends, counts = np.ascontiguousarray(paths[:, -1]), []
    for row in np.linspace(0, len(paths) - 1, _TRIED_ROWS).astype(int):
        alike = paths[np.flatnonzero(ends == ends[row])[:_LOOKED_AT]]
        counts.append((alike == paths[row]).all(axis=1).sum())
    if np.median(counts) > 1:
        checks.warn(
            f"values has most of its paths {np.median(counts):.0f} times over, so they are not "
            "independent and each error would be too small. Did your simulations share a seed?"
        )


def check_discounts(given: Any, shape: tuple[int, int]) -> Any:
    discounts = _array("discounts", given)
    if discounts.shape not in (shape, shape[1:]):
        raise ValueError(
            f"discounts must have shape {shape[1:]} or {shape}, but has {discounts.shape}."
        )
    if discounts.min() <= 0 or np.abs(discounts[..., 0] - 1).max() > _SAME_START:
        raise ValueError(
            "discounts must be positive discount factors that start at 1, such as exp(-rate * "
            "times), and not rates."
        )
    return discounts if discounts.ndim > 1 else discounts.astype(np.float64)


def check_brownian(given: Any, values: Any, times: Floats | None) -> Any:
    """Return the motions. Their law is tested if the `times` are known."""
    brownian, assets = _array("brownian", given), np.atleast_3d(values).shape[2]
    motions = np.atleast_3d(brownian)
    if (
        brownian.ndim < 2
        or brownian.shape[:2] != values.shape[:2]
        or motions.shape[2:] < (assets,)
        or motions.ndim > 3
    ):
        raise ValueError(
            f"brownian must have shape {values.shape[:2]}, with a last axis for several motions, "
            f"and at least one for each asset. It has shape {brownian.shape}."
        )
    if motions[:, 0].any():
        raise ValueError("brownian must start at 0: it is the running sum of the increments.")
    if times is not None:
        rows = slice(None, None, max(motions.size // _TESTED_VALUES, 1))
        normals = (
            np.diff(motions[rows].astype(np.float64), axis=1) / np.sqrt(np.diff(times))[:, None]
        )
        _require_standard(normals, np.diff(np.atleast_3d(values)[rows].astype(np.float64), axis=1))
    return brownian


def _require_standard(normals: Floats, moves: Floats) -> None:
    """Refuse increments, over the roots of their steps, that are not fresh standard normals."""

    def refuse(fault: str, fix: str) -> None:
        raise ValueError(
            f"brownian must be independent standard Brownian motions, but {fault}. {fix}"
        )

    def are_correlated(one: Floats, other: Floats) -> Any:
        products = np.einsum("nti,ntj->ij", one, other)
        squares = np.einsum("nti,ntj->ij", one**2, other**2)
        return np.abs(products) > _SIGMAS * np.sqrt(squares)

    count = normals.shape[0] * normals.shape[1]
    variances = (normals**2).mean(axis=(0, 1))
    if np.abs(variances ** (1 / 3) - 1).max() > (_SIGMAS + 1) * math.sqrt(
        2 / 9 / count
    ):  # Wilson–Hilferty
        worst = variances[np.abs(variances - 1).argmax()]
        refuse(f"its increments have {worst:.3g} times the variance", "Sum normals times √Δt.")
    if np.abs(normals.mean(axis=(0, 1))).max() > _SIGMAS / math.sqrt(count):
        refuse("it drifts", "Leave the drift out.")
    if np.triu(are_correlated(normals, normals), 1).any():
        refuse("its motions are correlated", "Pass them as they are before they are mixed.")
    if are_correlated(normals[:, 1:], np.concatenate([normals, moves], axis=2)[:, :-1]).any():
        refuse("an increment follows the step before it", "Put it in step with the values.")
