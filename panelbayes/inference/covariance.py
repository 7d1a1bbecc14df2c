"""Covariance matrices as standard deviations and canonical partial correlations.

Pair (i, j), with j < i, is the correlation of i and j given the variables before j. Pairs run along the rows
of the lower triangle. Any values in (-1, 1) give a positive definite matrix.
"""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from panelbayes.inference.compiled import borrowing
from panelbayes.inference.linalg import cholesky


def lkj_shapes(size: int, eta: float = 1.0) -> np.ndarray:
    """Independent Beta(shape, shape) partial correlations on (-1, 1) make the matrix LKJ(eta)."""
    return eta + (size - 2 - np.tril_indices(size, -1)[1]) / 2


def symbolic_factor(partial: Any, size: int) -> Any:
    """The Cholesky factor of the correlation matrix, for a graph."""
    rows, columns = (np.eye(size)[index] for index in np.tril_indices(size, -1))
    lower = (rows.T * partial) @ columns
    left = pt.exp(pt.log1p(-(lower**2)) @ (np.triu(np.ones((size, size)), 1) / 2))
    return (lower + np.eye(size)) * left


@borrowing
def fill_factor(sd: np.ndarray, partial: np.ndarray, factor: np.ndarray) -> None:
    """Write the covariance's Cholesky factor into the lower triangle of `factor`."""
    k = 0
    for i in range(sd.shape[0]):
        left = sd[i]
        for j in range(i):
            factor[i, j] = left * partial[k]
            left *= math.sqrt((1 - partial[k]) * (1 + partial[k]))
            k += 1
        factor[i, i] = left


@borrowing
def fill_product(factor: np.ndarray, out: np.ndarray) -> None:
    """Write L L' into `out`, reading the lower triangle of `factor`."""
    for i in range(factor.shape[0]):
        for j in range(i + 1):
            total = 0.0
            for k in range(j + 1):
                total += factor[i, k] * factor[j, k]
            out[i, j] = out[j, i] = total


@borrowing
def fill_partials(correlation: np.ndarray, partial: np.ndarray) -> bool:
    """Write a matrix's partial correlations, overwriting it. False if it is not positive definite."""
    if not cholesky(correlation):
        return False
    k = 0
    for i in range(correlation.shape[0]):
        left = 1.0
        for j in range(i):
            partial[k] = correlation[i, j] / math.sqrt(left)
            left -= correlation[i, j] ** 2
            k += 1
    return True
