"""Draws of the parameters given the paths, and the density that all kernels share.

    errors[i] ~ AR(q; error_pacf[i], variance[i]),   factors[k] ~ constant[k] + AR(P; factor_pacf[k], 1)

Shapes are those of `records`.
Tempering raises `log_likelihood` to a power. It leaves out the gaps' share of the normalising constant,
which stays untempered: otherwise a series with many gaps would have an improper law on the hot rungs.
"""

import math

import numpy as np

from panelbayes.inference.banded import ar_filters, dot, shock_squares, whiten
from panelbayes.inference.compiled import inlined, kernel
from panelbayes.inference.linalg import draw_gaussian
from panelbayes.inference.priors import LOWER, UPPER, A, B, log_prior
from panelbayes.models.factor.paths import factor_shocks
from panelbayes.models.factor.records import Panel, Point, loading_law

_SLICE_TRIES = 200  # the interval has collapsed onto the present value long before


@kernel
def log_likelihood(point: Point, panel: Panel) -> float:
    """The log density of the errors, less the terms -log(variance) / 2 of the gaps."""
    filters, total = ar_filters(point.error_pacf, True), 0.0
    for i in range(point.errors.shape[0]):
        total -= 0.5 * shock_squares(filters, i, point.errors) / point.variance[i]
        total -= 0.5 * dot(panel.seen, i, panel.seen, i) * math.log(point.variance[i])
        for t in range(panel.error_lags):
            total += math.log(filters[i, t, 0])
    return total


@kernel
def draw_loadings(rng: np.random.Generator, point: Point, panel: Panel, power: float, relax: float) -> None:
    """One regression for each series, on the whitened factors of its observed periods."""
    errors, factors, loadings, seen = point.errors, point.factors, point.loadings, panel.seen
    (n, periods), lags = errors.shape, np.uint64(panel.lags)
    free, size = panel.free_columns, panel.free_columns.shape[0]
    filters = ar_filters(point.error_pacf, True)
    masked, white = np.empty((size, periods)), np.empty((size + 1, periods))
    precision, step = np.empty((size, size)), np.empty(size)
    for i in range(n):
        weight = power / point.variance[i]
        whiten(filters, i, errors, i, white, size)
        for a in range(size):
            k = panel.columns[i, free[a]]
            for t in range(np.uint64(periods)):
                masked[a, t] = seen[i, t] * factors[k, t + lags]
            whiten(filters, i, masked, a, white, a)
            for b in range(a + 1):
                precision[a, b] = weight * dot(white, a, white, b)
            mean, tightness = loading_law(point, panel, i, free[a])
            precision[a, a] += tightness
            step[a] = weight * dot(white, a, white, size) + tightness * (mean - loadings[i, free[a]])
        if draw_gaussian(rng, precision, step, relax):
            for a in range(size):
                change = step[a]
                loadings[i, free[a]] += change
                for s in range(periods):
                    errors[i, s] -= change * masked[a, s]


@kernel
def log_barrier(point: Point, panel: Panel) -> float:
    """The log of exp(-scale / variance), the factor of the variances' prior that keeps them from zero."""
    total = 0.0
    for i in range(panel.variance_prior.shape[0]):
        total -= panel.variance_prior[i, B] / point.variance[i]
    return total


@kernel
def draw_variances(
    rng: np.random.Generator, point: Point, panel: Panel, power: float, barrier: float
) -> None:
    """The conjugate draw, with the likelihood raised to `power` and the barrier to `barrier`."""
    n, periods = point.errors.shape
    filters = ar_filters(point.error_pacf, True)
    for i in range(n):
        count = periods - (1.0 - power) * dot(panel.seen, i, panel.seen, i)
        scale = barrier * panel.variance_prior[i, B] + 0.5 * power * shock_squares(filters, i, point.errors)
        point.variance[i] = scale / rng.standard_gamma(panel.variance_prior[i, A] + 0.5 * count)


@kernel
def draw_constants(rng: np.random.Generator, point: Point, panel: Panel) -> None:
    count, length = point.factors.shape
    filters, shocks = ar_filters(point.factor_pacf, False), np.empty((1, length))
    for k in range(count):
        whiten(filters, k, point.factors, k, shocks, 0)
        precision = panel.constant_prior[k, B] + length - panel.lags
        shift = panel.constant_prior[k, B] * panel.constant_prior[k, A]
        for t in range(panel.lags, length):
            shift += shocks[0, t]
        point.constant[k] = shift / precision + rng.standard_normal() / math.sqrt(precision)


@inlined
def _slice(rng: np.random.Generator, r: float, a: float, b: float, c: float, prior: np.ndarray) -> float:
    """A slice update for prior(r) exp(a r^2 + b r) (1 - r^2)^c, shrinking from the whole support."""
    level = log_prior(prior, r) + (a * r + b) * r + c * math.log(1.0 - r * r) - rng.standard_exponential()
    lower, upper = max(prior[LOWER], -1.0), min(prior[UPPER], 1.0)
    for _ in range(_SLICE_TRIES):
        s = lower + (upper - lower) * rng.random()
        room = log_prior(prior, s) + (a * s + b) * s - level
        if room > 0.0 and room + c * math.log(1.0 - s * s) > 0.0:
            return s
        if s < r:
            lower = s
        else:
            upper = s
    return r


@kernel
def draw_pacf(
    rng: np.random.Generator, point: Point, panel: Panel, power: float, of_errors: bool, backwards: bool
) -> None:
    """Update the partial autocorrelations of the errors or of the factors, a lag at a time.

    The sum of squared shocks is quadratic in each of them, stationary start included, so its values
    at -1, 0 and 1 give the exact conditional.
    """
    pacf = point.error_pacf if of_errors else point.factor_pacf
    prior = panel.error_pacf_prior if of_errors else panel.factor_pacf_prior
    count, order = pacf.shape
    shocks = np.empty((1, point.factors.shape[1]))
    squares, kept = np.empty((3, count)), np.empty(count)
    for turn in range(order):
        j = order - 1 - turn if backwards else turn
        for i in range(count):
            kept[i] = pacf[i, j]
        for node in range(3):
            for i in range(count):
                pacf[i, j] = node - 1.0
            filters = ar_filters(pacf, of_errors)
            for i in range(count):
                if of_errors:
                    squares[node, i] = shock_squares(filters, i, point.errors)
                else:
                    factor_shocks(point, filters, i, shocks, 0)
                    squares[node, i] = dot(shocks, 0, shocks, 0)
        for i in range(count):
            weight = -0.5 * power / point.variance[i] if of_errors else -0.5
            a = weight * (0.5 * (squares[0, i] + squares[2, i]) - squares[1, i])
            b = weight * 0.5 * (squares[2, i] - squares[0, i])
            c = 0.5 * power * (j + 1) if of_errors else 0.0
            pacf[i, j] = _slice(rng, kept[i], a, b, c, prior[i * order + j])
