"""Products with listed rows of the regressors, so that a block of spells is used while it is in the cache.

A short inner loop costs more to start than to run. So a wide matrix is taken four rows at a time, and a
narrow one four columns at a time. The last row or column stands in for missing ones, with a weight of zero.
"""

import numpy as np

from panelbayes.inference.compiled import borrowing, fused, summing, unsigned

_NARROW = 12  # columns


@borrowing
def list_rows(start: np.ndarray, spells: np.ndarray, out: np.ndarray) -> int:
    """Write the rows of these spells to `out`, and return their number."""
    count = unsigned(0)
    for i in range(spells.shape[0]):
        for row in range(start[spells[i]], start[spells[i] + 1]):
            out[count], count = row, count + unsigned(1)
    return np.int64(count)  # type: ignore[return-value]


@fused
def _four(first: int, count: int) -> tuple[int, int, int, int]:
    b, c, d = min(first + 1, count - 1), min(first + 2, count - 1), min(first + 3, count - 1)
    return unsigned(first), unsigned(b), unsigned(c), unsigned(d)


@fused
def _weights(values: np.ndarray, at: tuple[int, int, int, int]) -> tuple[float, float, float, float]:
    a, b, c, d = at
    return values[a], values[b] * (b != a), values[c] * (c != b), values[d] * (d != c)


@summing
def _four_products(x: np.ndarray, at: tuple[int, int, int, int], beta: np.ndarray, out: np.ndarray) -> None:
    a, b, c, d = at
    first = second = third = fourth = 0.0
    for j in range(x.shape[1]):
        first, second = first + x[a, j] * beta[j], second + x[b, j] * beta[j]
        third, fourth = third + x[c, j] * beta[j], fourth + x[d, j] * beta[j]
    out[a], out[b], out[c], out[d] = first, second, third, fourth


@borrowing
def multiply(x: np.ndarray, rows: np.ndarray, beta: np.ndarray, out: np.ndarray) -> None:
    """out[rows] = x[rows] @ beta, for unsigned `rows`."""
    terms = x.shape[1]
    for at in range(0, rows.shape[0] if terms > _NARROW else 0, 4):
        a, b, c, d = _four(at, rows.shape[0])
        _four_products(x, (rows[a], rows[b], rows[c], rows[d]), beta, out)
    for at in range(0, 0 if terms > _NARROW else terms, 4):
        a, b, c, d = columns = _four(at, terms)
        w = _weights(beta, columns)
        for i in range(rows.shape[0]):
            n = rows[i]
            out[n] = (
                (w[0] * x[n, a] + w[1] * x[n, b])
                + (w[2] * x[n, c] + w[3] * x[n, d])
                + (out[n] if at else 0.0)
            )


@fused
def _add_four(x: np.ndarray, at: tuple[int, int, int, int], weights: np.ndarray, out: np.ndarray) -> None:
    (a, b, c, d), w = at, _weights(weights, at)
    for j in range(x.shape[1]):
        out[j] += w[0] * x[a, j] + w[1] * x[b, j] + w[2] * x[c, j] + w[3] * x[d, j]


@borrowing
def accumulate(x: np.ndarray, rows: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out += weights[rows] @ x[rows], for unsigned `rows`."""
    terms = x.shape[1]
    for at in range(0, rows.shape[0] if terms > _NARROW else 0, 4):
        a, b, c, d = _four(at, rows.shape[0])
        _add_four(x, (rows[a], rows[b], rows[c], rows[d]), weights, out)
    for at in range(0, 0 if terms > _NARROW else terms, 4):
        a, b, c, d = _four(at, terms)
        first, second, third, fourth = out[a], out[b], out[c], out[d]
        for i in range(rows.shape[0]):
            n = rows[i]
            first, second = first + weights[n] * x[n, a], second + weights[n] * x[n, b]
            third, fourth = third + weights[n] * x[n, c], fourth + weights[n] * x[n, d]
        out[a], out[b], out[c], out[d] = first, second, third, fourth
