"""What the kernels work on.

    x[i, t] = loadings[i] . (world factors, local factors of i's group)[t] + errors[i, t]

N series sorted by group, T periods, W world factors, L local factors in each of G groups, K = W + G L.
An order of zero is held as an order of one with a coefficient of zero, so P and q are at least one here.
"""

from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import kernel


class Panel(NamedTuple):
    """The data and the priors."""

    x: np.ndarray  # (N, T), zero in gaps
    seen: np.ndarray  # (N, T), one where observed
    first: np.ndarray  # (G + 1,), where each group's series begin
    columns: np.ndarray  # (N, W + L), the factor behind each loading
    reach: np.ndarray  # (K, 3), a factor's first series, one past its last, and its column of loadings
    world: int
    lags: int
    error_lags: int
    loading_prior: np.ndarray  # (2, N, W + L), means and precisions
    free_columns: np.ndarray  # (2,), the range of columns of loadings that are not fixed
    constant_prior: np.ndarray  # this and the rest are prior tables
    factor_pacf_prior: np.ndarray
    error_pacf_prior: np.ndarray
    variance_prior: np.ndarray


class Point(NamedTuple):
    """One state. Gaps are held as errors, so the values there follow any move of factors or loadings."""

    loadings: np.ndarray  # (N, W + L)
    factors: np.ndarray  # (K, P + T), starting P periods early
    constant: np.ndarray  # (K,)
    initial_mean: np.ndarray  # (K,)
    factor_pacf: np.ndarray  # (K, P)
    error_pacf: np.ndarray  # (N, q)
    variance: np.ndarray  # (N,)
    errors: np.ndarray  # (N, T)


@kernel
def unpack(flat: np.ndarray, panel: Panel) -> Point:
    """Views of a vector that holds the fields of a point one after another."""
    n, periods = panel.x.shape
    k, width, p, q = panel.reach.shape[0], panel.columns.shape[1], panel.lags, panel.error_lags
    a = n * width
    b = a + k * (p + periods)
    c = b + 2 * k
    d = c + k * p
    e = d + n * q
    loadings, factors = flat[:a].reshape(n, width), flat[a:b].reshape(k, p + periods)
    factor_pacf, error_pacf = flat[c:d].reshape(k, p), flat[d:e].reshape(n, q)
    variance, errors = flat[e : e + n], flat[e + n :].reshape(n, periods)
    return Point(
        loadings, factors, flat[b : b + k], flat[b + k : c], factor_pacf, error_pacf, variance, errors
    )


@kernel
def add_common(point: Point, panel: Panel, sign: float) -> None:
    """Add `sign` times the common component to the last field: this turns values into errors, or back."""
    errors, factors, lags = point.errors, point.factors, np.uint64(panel.lags)
    for i in range(errors.shape[0]):
        for a in range(panel.columns.shape[1]):
            weight, k = sign * point.loadings[i, a], panel.columns[i, a]
            for t in range(np.uint64(errors.shape[1])):
                errors[i, t] += weight * factors[k, t + lags]
