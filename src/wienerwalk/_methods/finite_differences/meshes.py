"""The non-uniform meshes in space and time. Each refinement level halves their spacing.

Both are graded geometrically about the places where a value may turn sharply, so that they suit it
at whatever scale it does. Each is built by equidistribution: an increasing function counts the
points that are wanted up to each place, and is inverted at even steps.
"""

import itertools
import math

import numpy as np

from ..._base.checks import Floats
from ..._base.exercise import Exercise
from .motions import Flow, Motion

_POINTS = 10  # the usual density of points about a kink
# Along a route that the drift takes, each standard deviation adds these at refinement level 0.
_POINTS_ON_ROUTE = 2.0  # points in space
_ROWS_ON_ROUTE = 1.5  # rows in time
_INVERSION_SAMPLES = 4096  # from each end of a gap, for inverting the count of points
_ROWS = 20  # rows at refinement level 0, for each unit of `_progress`
# The weights of the terms of `_progress`, beside 1 for the root of the share of variance left.
_FOR_TIME = 0.5  # for the share of time that has passed
_FOR_VARIANCE_LEFT = 0.08  # for each e-fold of the variance left, which grades a span's end
_FOR_TIME_PASSED = 0.06  # for each e-fold of the time passed, which grades its start
_LAST_SHARE = 1e-5  # the grading ends once this share of the variance is left
_FEWEST_ROWS = 0.15  # the least share of the usual rows, between two of many exercise dates
_SAMPLES = np.geomspace(1e-13, 0.5, 200)  # shares of a span from each end, to invert `_progress`


def points(
    ruler: Motion | Flow,
    marks: Floats,
    finest: float,
    route: tuple[float, float],
    refinement: int,
    density: float = _POINTS,
) -> Floats:
    """Return a mesh in space through the sorted `marks`, graded about all but the two ends.

    `finest` is the distance at which the grading levels off. Between the two distances of the
    `route`, evenly spread points are added. At refinement level 0, there are `density` points each
    time that the distance from a mark grows e-fold.
    """
    distances, parts = ruler.distance(marks), [marks]
    for k, (a, b) in enumerate(itertools.pairwise(distances)):
        above_a, below_b = k > 0, k + 2 < len(marks)
        reach = (b - a) / (above_a + below_b)
        offsets = finest * np.expm1(np.linspace(0, math.log1p(reach / finest), _INVERSION_SAMPLES))
        from_a, from_b = [a + offsets] if above_a else [], [b - offsets] if below_b else []
        samples = np.unique(np.concatenate(from_a + from_b))
        folds = above_a * np.log1p(np.minimum(samples - a, reach).clip(0) / finest)
        folds -= below_b * np.log1p(np.minimum(b - samples, reach).clip(0) / finest)
        folds += _POINTS_ON_ROUTE / _POINTS * samples.clip(*route)
        count = max(1, math.ceil(density * np.ptp(folds))) << refinement
        even_folds = np.linspace(folds[0], folds[-1], count + 1)
        inner = ruler.coordinate(np.interp(even_folds, folds, samples))
        parts.append(inner[1:-1].clip(marks[k], marks[k + 1]))
    return np.unique(np.concatenate(parts))


def times(
    motion: Motion, exercise: Exercise, jumps: Floats, travel: float, refinement: int
) -> Floats:
    """Return a mesh in time through every date of the motion.

    A time is repeated if it is an exercise date before the horizon, and again if it is among the
    `jumps`. There are enough times to follow a kink that moves the distance `travel` over the mesh.
    """
    dates = motion.dates
    variances = np.append(0, np.cumsum(motion.variances() * np.diff(dates)))
    exercise_dates = np.empty(0) if exercise.dates is None else exercise.dates
    exercise_dates = exercise_dates[exercise_dates < dates[-1]]
    # Exercise dates and jumps leave kinks, and so does the beginning of stopping at any time.
    ends = np.unique(np.concatenate([dates[[0, -1]], exercise_dates, jumps, [exercise.earliest]]))
    density = (_ROWS << refinement) * max(_FEWEST_ROWS, (len(ends) - 1) ** (-1 / 2))
    # A step that refinement never halves would hide the error of coefficients that change in it.
    parts = [exercise_dates, jumps, dates]
    fewest = 1 if motion.steady else math.ceil(2 ** (refinement - 1))
    for start, end in itertools.pairwise(ends):
        span_dates = dates[(start <= dates) & (dates <= end)]
        offsets = (end - start) * _SAMPLES
        t = np.unique(np.concatenate([span_dates, start + offsets, end - offsets]))
        passed = np.interp(t, dates, variances)
        first = motion.finest**2 if start == dates[0] else 1.0
        progress = density * _progress((t - start) / (end - start), passed[-1] - passed, first)
        progress += _ROWS_ON_ROUTE * travel * 2**refinement * t / (dates[-1] - dates[0])
        marks = np.interp(span_dates, t, progress)
        counts = np.ceil(np.diff(marks)).clip(fewest).astype(np.intp)
        places = np.interp(np.arange(counts.sum()), np.append(0, counts.cumsum()), marks)
        inner = np.interp(np.delete(places, counts.cumsum() - counts), progress, t)
        parts.append(np.setdiff1d(inner, span_dates))
    return np.sort(np.concatenate(parts))


def _progress(passed: Floats, variance_left: Floats, first: float) -> Floats:
    """Return a measure that rises over a span of time, and in which rows are evenly spaced.

    `passed` is the share of the span that has passed. The grading about its start levels off at the
    share `first`.
    """
    left = variance_left / variance_left[0] if variance_left[0] > 0 else 1 - passed
    near_the_end = -np.sqrt(left) - _FOR_VARIANCE_LEFT * np.log(left + _LAST_SHARE)
    return np.asarray(near_the_end + _FOR_TIME * passed + _FOR_TIME_PASSED * np.log(passed + first))


def differences(points: Floats) -> tuple[Floats, Floats]:
    """Return the weights of the first and second differences at each point, shaped (3, points).

    They are central. At the two ends the first is one-sided, and the second is 0.
    """
    widths, first, second = np.diff(points), *np.zeros((2, 3, len(points)))
    below, above = widths[:-1], widths[1:]
    second[0, 1:-1], second[2, 1:-1] = 2 / np.array([below, above]) / (below + above)
    first[0, 1:-1], first[2, 1:-1] = -above * second[0, 1:-1] / 2, below * second[2, 1:-1] / 2
    first[2, 0], first[0, -1] = 1 / widths[0], -1 / widths[-1]
    first[1], second[1] = -first.sum(axis=0), -second.sum(axis=0)
    return first, second
