"""The points and times of the finite differences. Each `refinement` halves their spacing.

Both are graded geometrically about the places where a value may turn sharply, so that they suit it
at whatever scale it does.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..._base.checks import Floats
from ..._base.exercise import Exercise
from .motions import Flow, Motion

_POINTS = 10  # at fineness 0, each time the distance from a kink grows e-fold
# Along a route that the drift takes: points, and rows, for each standard deviation at fineness 0.
_POINTS_ON_ROUTE, _ROWS_ON_ROUTE = 2.0, 1.5
_INVERTED = 4096  # samples of the count of points, from each end of a gap
_ROWS = 20  # at fineness 0, for each unit of `_progress`
# That counts the root of the share of variance that is left. It adds this much for the share of
# time that has passed, and this much for each e-fold of the variance left and of the time passed.
_FOR_TIME, _FOR_VARIANCE_LEFT, _FOR_TIME_PASSED = 0.5, 0.08, 0.06
_LAST_SHARE = 1e-5  # of the variance, below which the grading ends
_FEWEST_ROWS = 0.15  # times as many as usual, between two of many exercise dates
_SAMPLES = np.geomspace(1e-13, 0.5, 200)  # of a span from each end, for inverting `_progress`


def points(
    ruler: Motion | Flow,
    marks: Floats,
    finest: float,
    route: tuple[float, float],
    refinement: int,
) -> Floats:
    """Through the sorted `marks`, and graded about all but the first and the last.

    Between the distances of the `route`, they are also spread evenly.
    """
    distances, parts = ruler.distance(marks), [marks]
    for k, (a, b) in enumerate(itertools.pairwise(distances)):
        above_a, below_b = k > 0, k + 2 < len(marks)
        reach = (b - a) / (above_a + below_b)
        offsets = finest * np.expm1(np.linspace(0, math.log1p(reach / finest), _INVERTED))
        d = np.unique(np.concatenate([a + offsets] * above_a + [b - offsets] * below_b))
        folds = above_a * np.log1p(np.minimum(d - a, reach).clip(0) / finest)
        folds -= below_b * np.log1p(np.minimum(b - d, reach).clip(0) / finest)
        folds += _POINTS_ON_ROUTE / _POINTS * d.clip(*route)
        count = max(1, math.ceil(_POINTS * np.ptp(folds))) << refinement
        inner = ruler.coordinate(np.interp(np.linspace(folds[0], folds[-1], count + 1), folds, d))
        parts.append(inner[1:-1].clip(marks[k], marks[k + 1]))
    return np.unique(np.concatenate(parts))


def times(
    motion: Motion, exercise: Exercise, jumps: Floats, travel: float, refinement: int
) -> Floats:
    """Through every date of the line. A time comes once more if it is an exercise date before the
    horizon, and once more if it is among the `jumps`.

    There are enough for a kink to `travel` that distance over the mesh.
    """
    dates = motion.dates
    variances = np.append(0, np.cumsum(motion.variances() * np.diff(dates)))
    chosen = np.empty(0) if exercise.dates is None else exercise.dates[exercise.dates < dates[-1]]
    # Those leave kinks, and so does the beginning of stopping at any time.
    ends = np.unique(np.concatenate([dates[[0, -1]], chosen, jumps, [exercise.earliest]]))
    density = (_ROWS << refinement) * max(_FEWEST_ROWS, (len(ends) - 1) ** (-1 / 2))
    # Rows that no fineness halves would hide the error of coefficients that change along them.
    parts, fewest = [chosen, jumps, dates], 1 if motion.steady else math.ceil(2 ** (refinement - 1))
    for start, end in itertools.pairwise(ends):
        own = dates[(start <= dates) & (dates <= end)]
        offsets = (end - start) * _SAMPLES
        t = np.unique(np.concatenate([own, start + offsets, end - offsets]))
        passed = np.interp(t, dates, variances)
        first = motion.finest**2 if start == dates[0] else 1.0
        progress = density * _progress((t - start) / (end - start), passed[-1] - passed, first)
        progress += _ROWS_ON_ROUTE * travel * 2**refinement * t / (dates[-1] - dates[0])
        marks = np.interp(own, t, progress)
        counts = np.ceil(np.diff(marks)).clip(fewest).astype(np.intp)
        places = np.interp(np.arange(counts.sum()), np.append(0, counts.cumsum()), marks)
        inner = np.interp(np.delete(places, counts.cumsum() - counts), progress, t)
        parts.append(np.setdiff1d(inner, own))
    return np.sort(np.concatenate(parts))


def _progress(passed: Floats, variance_left: Floats, first: float) -> Floats:
    """Rises from a span's start to its end. `first` is the share of it that matters at once."""
    left = variance_left / variance_left[0] if variance_left[0] > 0 else 1 - passed
    near_the_end = -np.sqrt(left) - _FOR_VARIANCE_LEFT * np.log(left + _LAST_SHARE)
    return np.asarray(near_the_end + _FOR_TIME * passed + _FOR_TIME_PASSED * np.log(passed + first))
