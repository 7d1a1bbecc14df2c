"""What the kernels work on.

    x[i, t] = loadings[i] . (factors of the world, of i's region, of i's group)[t] + errors[i, t]

N series, T periods, K factors: W of the world, R in each region and L in each of G groups. A block is the
factors of one owner. Blocks form a tree; each is followed by those under it, and its series are adjacent.
An order of zero is held as an order of one with a coefficient of zero, so P and q are at least one here.
"""

from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import borrowing, inlined, kernel


class Panel(NamedTuple):
    """The data and the priors."""

    x: np.ndarray  # (N, T), zero in gaps
    seen: np.ndarray  # (N, T), one where observed
    blocks: np.ndarray  # (B, 6), the fields of an Extent
    chains: np.ndarray  # (G, levels), the blocks that each group loads on, from the top
    columns: np.ndarray  # (N, W + R + L), the factor behind each loading
    reach: np.ndarray  # (K, 4), a factor's first series and one past its last, its column, its block's end
    local: int
    lags: int
    error_lags: int
    loading_prior: np.ndarray  # (2, N, W + R + L), means and precisions, at a scale of one
    free_columns: np.ndarray  # of loadings, those that are not fixed
    constant_prior: np.ndarray  # this and the rest are prior tables
    factor_pacf_prior: np.ndarray
    error_pacf_prior: np.ndarray
    variance_prior: np.ndarray
    scale_prior: np.ndarray
    scales: int  # K if the loadings have scales, else zero


class Extent(NamedTuple):
    """Where a block lies."""

    first: int  # its first factor,
    size: int  # how many it has,
    stop: int  # and one past the last factor under it
    begin: int  # its first series,
    end: int  # and one past its last
    column: int  # its first column of loadings


class Point(NamedTuple):
    """One state. Gaps are held as errors, so the values there follow any move of factors or loadings."""

    loadings: np.ndarray  # (N, W + R + L), times their scales
    factors: np.ndarray  # (K, P + T), starting P periods early
    constant: np.ndarray  # (K,)
    initial_mean: np.ndarray  # (K,)
    factor_pacf: np.ndarray  # (K, P)
    error_pacf: np.ndarray  # (N, q)
    variance: np.ndarray  # (N,)
    scale: np.ndarray  # (K,) or empty
    errors: np.ndarray  # (N, T)


@inlined
def extent(panel: Panel, b: int) -> Extent:
    rows = panel.blocks
    return Extent(rows[b, 0], rows[b, 1], rows[b, 2], rows[b, 3], rows[b, 4], rows[b, 5])


@inlined
def loading_law(point: Point, panel: Panel, i: int, a: int) -> tuple[float, float]:
    """The prior mean and precision of one of the point's loadings, given its scale."""
    scale = point.scale[panel.columns[i, a]] if panel.scales else 1.0
    return scale * panel.loading_prior[0, i, a], panel.loading_prior[1, i, a] / (scale * scale)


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
    f = e + n + panel.scales
    loadings, factors = flat[:a].reshape(n, width), flat[a:b].reshape(k, p + periods)
    factor_pacf, error_pacf = flat[c:d].reshape(k, p), flat[d:e].reshape(n, q)
    constant, initial_mean = flat[b : b + k], flat[b + k : c]
    variance, scale, errors = flat[e : e + n], flat[e + n : f], flat[f:].reshape(n, periods)
    return Point(loadings, factors, constant, initial_mean, factor_pacf, error_pacf, variance, scale, errors)


@borrowing
def add_common(point: Point, panel: Panel, sign: float) -> None:
    """Add `sign` times the common component to the last field: this turns values into errors, or back."""
    errors, factors, lags = point.errors, point.factors, np.uint64(panel.lags)
    for i in range(errors.shape[0]):
        for a in range(panel.columns.shape[1]):
            weight, k = sign * point.loadings[i, a], panel.columns[i, a]
            for t in range(np.uint64(errors.shape[1])):
                errors[i, t] += weight * factors[k, t + lags]
