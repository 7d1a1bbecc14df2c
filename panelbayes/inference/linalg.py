"""Small dense Gaussian algebra for use inside kernels."""

import math

import numpy as np

from panelbayes.inference.compiled import borrowing

LOG_2PI = math.log(2 * math.pi)


@borrowing
def cholesky(a: np.ndarray) -> bool:
    """Overwrite the lower triangle of `a` with its Cholesky factor. False if it is not positive definite."""
    for i in range(a.shape[0]):
        for j in range(i + 1):
            total = a[i, j]
            for k in range(j):
                total -= a[i, k] * a[j, k]
            if j < i:
                a[i, j] = total / a[j, j]
            elif total > 0.0:
                a[i, i] = math.sqrt(total)
            else:
                return False
    return True


@borrowing
def solve_lower(factor: np.ndarray, b: np.ndarray) -> None:
    """Overwrite the vector `b` with L^-1 b."""
    for i in range(factor.shape[0]):
        total = b[i]
        for k in range(i):
            total -= factor[i, k] * b[k]
        b[i] = total / factor[i, i]


@borrowing
def solve_upper(factor: np.ndarray, b: np.ndarray) -> None:
    """Overwrite the vector `b` with L^-T b."""
    for i in range(factor.shape[0] - 1, -1, -1):
        b[i] /= factor[i, i]
        for k in range(i):
            b[k] -= factor[i, k] * b[i]


@borrowing
def draw_gaussian(
    rng: np.random.Generator, precision: np.ndarray, shift: np.ndarray, relax: float = 0.0
) -> bool:
    """Overwrite `shift` with a draw from N(P^-1 shift, P^-1), and P with its factor. False if it fails.

    With `relax`, it is instead a reversible step from zero whose correlation with its start is -relax.
    """
    if not cholesky(precision):
        return False
    solve_lower(precision, shift)
    for i in range(shift.shape[0]):
        shift[i] = (1 + relax) * shift[i] + math.sqrt(1 - relax * relax) * rng.standard_normal()
    solve_upper(precision, shift)
    return True


@borrowing
def draw_index(rng: np.random.Generator, weights: np.ndarray) -> int:
    """An index, with probability proportional to its weight."""
    total = 0.0
    for k in range(weights.shape[0]):
        total += weights[k]
    left = rng.random() * total
    for k in range(weights.shape[0] - 1):
        left -= weights[k]
        if left < 0.0:
            return k
    return weights.shape[0] - 1
