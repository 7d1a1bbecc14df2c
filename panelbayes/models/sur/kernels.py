"""The likelihood with effects integrated out, from blocks of cross-products (see `Moments`).

-2 log L = constant + sum_b count_b log|V_b| + trace(V_b^-1 products_b)
    V_b = error + size_b effect      (G, G)
"""

import math

import numpy as np

from panelbayes.inference.compiled import borrowing, inlined, kernel, unsigned
from panelbayes.models.sur.system import Moments


@inlined
def invert(a: np.ndarray) -> float:
    """Overwrite a symmetric matrix's lower triangle with its inverse's, and return its log determinant.

    NaN if the matrix is not positive definite.
    """
    size, determinant = a.shape[0], 1.0
    for k in range(size):  # the sweep operator, which ends at minus the inverse
        if not a[k, k] > 0.0:
            return np.nan
        determinant *= a[k, k]
        pivot = 1.0 / a[k, k]
        for i in range(size):
            if i != k:
                ratio = a[max(i, k), min(i, k)] * pivot
                for j in range(i + 1):
                    if j != k:
                        a[i, j] -= ratio * a[max(j, k), min(j, k)]
        for i in range(size):
            a[max(i, k), min(i, k)] *= pivot
        a[k, k] = -pivot
    for i in range(size):
        for j in range(i + 1):
            a[i, j] = -a[i, j]
    return math.log(determinant)


@borrowing
def log_likelihood(residual: Moments, error: np.ndarray, effect: np.ndarray, work: np.ndarray) -> float:
    """Up to a constant, from the cross-products of residuals. `work` is a spare matrix."""
    (size, count, products), total, equations = residual, 0.0, error.shape[0]
    for b in range(size.shape[0]):
        for i in range(equations):
            for j in range(i + 1):
                work[i, j] = error[i, j] + size[b] * effect[i, j]
        total += count[b] * invert(work)
        for i in range(equations):
            total += work[i, i] * products[b, i, i]
            for j in range(i):
                total += 2 * work[i, j] * products[b, i, j]
    return -0.5 * total if math.isfinite(total) else -np.inf


@kernel
def inverses(size: np.ndarray, error: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """The inverse of each block's covariance."""
    equations = error.shape[0]
    out, work = np.empty((size.shape[0], equations, equations)), np.empty((equations, equations))
    for b in range(size.shape[0]):
        for i in range(equations):
            for j in range(i + 1):
                work[i, j] = error[i, j] + size[b] * effect[i, j]
        invert(work)
        for i in range(equations):
            for j in range(i + 1):
                out[b, i, j] = out[b, j, i] = work[i, j]
    return out


@kernel
def normal_equations(
    products: np.ndarray, weights: np.ndarray, column: np.ndarray, equation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """X' W X and X' W y, where `weights` has a matrix across equations for each block."""
    count, equations = column.shape[0], weights.shape[1]
    first = products.shape[1] - equations
    precision, shift = np.zeros((count, count)), np.zeros(count)
    for b in range(products.shape[0]):
        for k in range(count):
            own, row = weights[b, equation[k]], products[b, column[k]]
            for m in range(k + 1):
                precision[k, m] += own[unsigned(equation[m])] * row[unsigned(column[m])]
            for g in range(equations):
                shift[k] += own[g] * row[first + g]
    for k in range(count):
        for m in range(k):
            precision[m, k] = precision[k, m]
    return precision, shift


@kernel
def combine(products: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Write to `out` the lower triangles of `Moments.of`."""
    (blocks, columns, _), size = products.shape, weights.shape[1]
    half = np.dot(products.reshape(blocks * columns, columns), weights)
    for b in range(blocks):
        for g in range(size):
            for h in range(g + 1):
                total = 0.0
                for c in range(columns):
                    total += weights[c, g] * half[b * columns + c, h]
                out[b, g, h] = total
