"""Smooth functions of two variables, as bicubic splines through a table of their values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._core import splines
from ..._core.lanes import Stage
from ..nodes import Node
from ..operations import Operation, Step

_INSIDE = 1e-6  # an index stops this short of the last knot, so that four knots lie about it


@dataclass(frozen=True, eq=False)
class Spline(Operation):
    """A cubic B-spline at the two fractional indices that are its inputs, and flat beyond its ends.

    If `slope` is 0 or 1, it is the derivative in that input instead.
    """

    coefficients: Floats
    slope: int = -1
    cost = 6.0

    def stage(self, out: int, rows: list[int]) -> Stage:
        x, y = rows
        return splines.Spline(out, x, y, self.coefficients, self.slope)

    def twin(self, step: Step | None, *inputs: Any) -> Any:
        knots, weights = [], []
        for axis, x in enumerate(np.broadcast_arrays(*inputs)):
            x = np.fmax(np.minimum(x, self.coefficients.shape[axis] - 2 - _INSIDE), 1)
            t, s = x % 1, 1 - x % 1
            knots.append(np.add.outer(np.arange(-1, 3), x.astype(np.intp)))
            if axis == self.slope:
                weights.append([-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2])
            else:
                middle = [2 / 3 + u * u * (u / 2 - 1) for u in (t, s)]
                weights.append([s * s * s / 6, *middle, t * t * t / 6])
        near = self.coefficients[knots[0][:, None], knots[1]]
        return np.einsum("i...,j...,ij...->...", *weights, near)


class SplineTable(NamedTuple):
    """A spline through values on an even grid of (x, y). It takes them as mirrored at the edges.

    Called on nodes it gives a node, and on arrays an array.
    """

    spline: Spline
    xs: Floats
    ys: Floats

    @classmethod
    def through(cls, xs: Floats, ys: Floats, values: Floats) -> SplineTable:
        from scipy.ndimage import spline_filter

        coefficients = np.pad(spline_filter(values, mode="mirror"), 1, mode="reflect")
        return cls(Spline(np.ascontiguousarray(coefficients)), xs, ys)

    def __call__(self, x: Any, y: Any) -> Any:
        indices = []
        for given, points in ((x, self.xs), (y, self.ys)):
            per_unit = float((len(points) - 1) / (points[-1] - points[0]))
            indices.append(given * per_unit + (1 - float(points[0]) * per_unit))
        if isinstance(x, Node):
            return Node(self.spline, *indices)
        return self.spline.twin(None, *indices)
