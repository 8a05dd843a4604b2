"""Matrix products and solutions whose bits, unlike those of BLAS, depend on no threads."""

import numpy as np

from .._core import linalg
from .checks import Floats


def row_products(left: Floats, right: Floats) -> Floats:
    """Return left @ right.T."""
    out = np.zeros((len(left), len(right)))
    if left.size and right.size:
        linalg.products(np.ascontiguousarray(left), np.ascontiguousarray(right), out)
    return out


def solved_rows(matrix: Floats, rows: Floats) -> Floats:
    """Return rows @ inverse(matrix), for a positive definite matrix."""
    factor, solutions = np.array(matrix, order="C"), np.array(rows, order="C")
    linalg.cholesky(factor)
    linalg.solve_rows(factor, solutions)
    return solutions
