"""Small matrix factorisations, unrolled over arrays of expressions."""

import numpy as np

from pymc_ada.compiler.elementwise import sqrt
from pymc_ada.compiler.expressions import as_expr, where


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor. A component with no variance gets a column of zeros."""
    factor = np.full(matrix.shape, as_expr(0.0))
    for row in range(len(matrix)):
        for column in range(row + 1):
            rest = matrix[row, column] - sum(factor[row, :column] * factor[column, :column])
            if row == column:
                factor[row, column] = sqrt(rest)
            else:
                factor[row, column] = where(rest.equals(0.0), 0.0, rest / factor[column, column])
    return factor


def solve_triangular(matrix: np.ndarray, right: np.ndarray, lower: bool) -> np.ndarray:
    if not lower:
        return solve_triangular(matrix[::-1, ::-1], right[::-1], lower=True)[::-1]
    solution = right.reshape(len(right), -1).copy()
    for row in range(len(matrix)):
        for column in range(solution.shape[1]):
            known = sum(matrix[row, :row] * solution[:row, column])
            solution[row, column] = (solution[row, column] - known) / matrix[row, row]
    return solution.reshape(right.shape)
