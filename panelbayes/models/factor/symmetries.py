"""Moves of factors and loadings together that leave every fitted value as it is.

    loadings -> loadings R^-1,   factors -> R factors,      R a shear, a scaling or a rotation

Shapes are those of `records`.
Only the priors tell such states apart, and draws of one given the other cross them slowly.
"""

import math

import numpy as np

from panelbayes.inference.banded import ar_filters, dot, whiten
from panelbayes.inference.compiled import borrowing, kernel
from panelbayes.inference.priors import A, B, log_prior
from panelbayes.models.factor.paths import factor_shocks
from panelbayes.models.factor.records import Panel, Point, loading_law

_SCALE_TRIES = 4
_SCALE_STEP, _FLIP = 1.7, 0.25  # sd of a proposed log scale times sqrt(periods); the chance of a new sign
_TURN = 0.6  # standard deviation of a proposed rotation, in radians


@kernel
def factor_log_prior(point: Point, panel: Panel, filters: np.ndarray, k: int) -> float:
    """The log prior of factor k: its path, constant, partial autocorrelations and loadings."""
    shocks = np.empty((1, point.factors.shape[1]))
    factor_shocks(point, filters, k, shocks, 0)
    total = -0.5 * dot(shocks, 0, shocks, 0)
    if panel.constant_prior.shape[0]:
        total += log_prior(panel.constant_prior[k], point.constant[k])
    for j in range(panel.lags if panel.factor_pacf_prior.shape[0] else 0):
        total += log_prior(panel.factor_pacf_prior[k * panel.lags + j], point.factor_pacf[k, j])
    a = panel.reach[k, 2]
    for i in range(panel.reach[k, 0], panel.reach[k, 1]):
        mean, tightness = loading_law(point, panel, i, a)
        total -= 0.5 * tightness * (point.loadings[i, a] - mean) ** 2
    return total


@kernel
def shear(rng: np.random.Generator, point: Point, panel: Panel, backwards: bool) -> None:
    """Add a Gaussian multiple of factor k to factor j, for each k that all of j's series load on."""
    factors, loadings = point.factors, point.loadings
    (count, length), width = factors.shape, loadings.shape[1]
    filters, shocks = ar_filters(point.factor_pacf, False), np.empty((2, length))
    for turn in range(count * width):
        pair = count * width - 1 - turn if backwards else turn
        j, b = pair // width, pair % width
        begin, end, a = panel.reach[j, 0], panel.reach[j, 1], panel.reach[j, 2]
        if a == b or b >= panel.reach[j, 3]:
            continue
        k = panel.columns[begin, b]
        factor_shocks(point, filters, j, shocks, 0)
        whiten(filters, j, factors, k, shocks, 1)
        precision, shift = dot(shocks, 1, shocks, 1), -dot(shocks, 0, shocks, 1)
        for i in range(begin, end):
            mean, tightness = loading_law(point, panel, i, b)
            precision += tightness * loadings[i, a] ** 2
            shift += tightness * loadings[i, a] * (loadings[i, b] - mean)
        s = shift / precision + rng.standard_normal() / math.sqrt(precision)
        for t in range(length):
            factors[j, t] += s * factors[k, t]
        for i in range(begin, end):
            loadings[i, b] -= s * loadings[i, a]


@kernel
def _path_terms(point: Point, panel: Panel, filters: np.ndarray, k: int) -> tuple[float, float, int]:
    """Times s, factor k and a free constant have log density -square s^2/2 + linear s + count log s."""
    length, moves_constant = point.factors.shape[1], panel.constant_prior.shape[0] > 0
    square, linear, constant, shocks = 0.0, 0.0, point.constant[k], np.empty((1, length))
    whiten(filters, k, point.factors, k, shocks, 0)
    for t in range(length):
        part, held = shocks[0, t], point.initial_mean[k] if t < panel.lags else constant
        if moves_constant and t >= panel.lags:
            part, held = part - constant, 0.0
        square += part * part
        linear += part * held
    if moves_constant:
        square += panel.constant_prior[k, B] * constant**2
        linear += panel.constant_prior[k, B] * constant * panel.constant_prior[k, A]
    return square, linear, length + int(moves_constant)


@borrowing
def _loading_terms(point: Point, panel: Panel, k: int) -> tuple[float, float, int]:
    """The same for its loadings."""
    begin, end, a = panel.reach[k, 0], panel.reach[k, 1], panel.reach[k, 2]
    square, linear = 0.0, 0.0
    for i in range(begin, end):
        mean, tightness = loading_law(point, panel, i, a)
        square += tightness * point.loadings[i, a] ** 2
        linear += tightness * point.loadings[i, a] * mean
    return square, linear, end - begin


@borrowing
def _multiply(point: Point, panel: Panel, k: int, s: float) -> None:
    """Multiply factor k and a free constant by s, and divide its loadings."""
    for t in range(point.factors.shape[1]):
        point.factors[k, t] *= s
    for i in range(panel.reach[k, 0], panel.reach[k, 1]):
        point.loadings[i, panel.reach[k, 2]] /= s
    if panel.constant_prior.shape[0]:
        point.constant[k] *= s


@kernel
def rescale(rng: np.random.Generator, point: Point, panel: Panel) -> None:
    """Multiply each factor and its constant by s, and divide its loadings. A negative s flips the sign."""
    count, length = point.factors.shape
    filters = ar_filters(point.factor_pacf, False)
    for k in range(count):
        square, linear, multiplied = _path_terms(point, panel, filters, k)
        inverse_square, inverse, divided = _loading_terms(point, panel, k)
        s, density = 1.0, linear + inverse - 0.5 * (square + inverse_square)
        for _ in range(_SCALE_TRIES):
            u = s * math.exp(_SCALE_STEP * rng.standard_normal() / math.sqrt(length))
            if rng.random() < _FLIP:
                u = -u
            proposed = (linear - 0.5 * square * u) * u + (inverse - 0.5 * inverse_square / u) / u
            proposed += (multiplied - divided) * math.log(abs(u))
            if -rng.standard_exponential() < proposed - density:
                s, density = u, proposed
        _multiply(point, panel, k, s)


@kernel
def _against_scale(
    rng: np.random.Generator, terms: tuple[float, float, int], scale: float, prior: np.ndarray
) -> float:
    """Draw the s that multiplies what the terms describe, and divides the scale."""
    square, linear, count = terms
    s, density = 1.0, linear - 0.5 * square + log_prior(prior, scale)
    for _ in range(_SCALE_TRIES):
        u = s * math.exp(_SCALE_STEP * rng.standard_normal() / math.sqrt(count))
        proposed = (linear - 0.5 * square * u) * u + (count - 1) * math.log(u) + log_prior(prior, scale / u)
        if -rng.standard_exponential() < proposed - density:
            s, density = u, proposed
    return s


@kernel
def stretch(rng: np.random.Generator, point: Point, panel: Panel, backwards: bool) -> None:
    """Trade each scale against its factor, and against the loadings that it multiplies if those are free."""
    filters = ar_filters(point.factor_pacf, False)
    for k in range(panel.scale_prior.shape[0]):
        for turn in range(2):
            if turn == backwards:
                terms = _path_terms(point, panel, filters, k)
                s = _against_scale(rng, terms, point.scale[k], panel.scale_prior[k])
                _multiply(point, panel, k, s)
                point.scale[k] /= s
            elif panel.loading_prior[1, panel.reach[k, 0], panel.reach[k, 2]] > 0.0:
                terms = _loading_terms(point, panel, k)
                point.scale[k] /= _against_scale(rng, terms, point.scale[k], panel.scale_prior[k])


@kernel
def _turn(point: Point, panel: Panel, j: int, k: int, angle: float, exchange: bool) -> None:
    """Rotate two factors of one block with their loadings and constants, and maybe swap their dynamics."""
    c, s = math.cos(angle), math.sin(angle)
    f, loadings, constant, pacf = point.factors, point.loadings, point.constant, point.factor_pacf
    for t in range(f.shape[1]):
        f[j, t], f[k, t] = c * f[j, t] + s * f[k, t], c * f[k, t] - s * f[j, t]
    a, b = panel.reach[j, 2], panel.reach[k, 2]
    for i in range(panel.reach[j, 0], panel.reach[j, 1]):
        u, v = loadings[i, a], loadings[i, b]
        loadings[i, a], loadings[i, b] = c * u + s * v, c * v - s * u
    if panel.constant_prior.shape[0]:
        constant[j], constant[k] = c * constant[j] + s * constant[k], c * constant[k] - s * constant[j]
    for m in range(panel.lags if exchange else 0):
        pacf[j, m], pacf[k, m] = pacf[k, m], pacf[j, m]


@kernel
def rotate(rng: np.random.Generator, point: Point, panel: Panel, backwards: bool) -> None:
    """Propose a rotation for each pair of factors in a block; half of the time they trade places too."""
    count, width = point.factors.shape[0], point.loadings.shape[1]
    filters = ar_filters(point.factor_pacf, False)
    for turn in range(count * width):
        pair = count * width - 1 - turn if backwards else turn
        j, b = pair // width, pair % width
        a = panel.reach[j, 2]
        if not a < b < panel.reach[j, 3]:
            continue
        k, angle, exchange = j + b - a, _TURN * rng.standard_normal(), False
        if rng.random() < 0.5:
            angle += 0.5 * math.pi if rng.random() < 0.5 else -0.5 * math.pi
            exchange = panel.factor_pacf_prior.shape[0] > 0
        before = factor_log_prior(point, panel, filters, j) + factor_log_prior(point, panel, filters, k)
        _turn(point, panel, j, k, angle, exchange)
        proposed = filters
        if exchange:
            proposed = filters.copy()
            for m in range(panel.lags + 1):
                proposed[j, -1, m], proposed[k, -1, m] = filters[k, -1, m], filters[j, -1, m]
        after = factor_log_prior(point, panel, proposed, j) + factor_log_prior(point, panel, proposed, k)
        if -rng.standard_exponential() < after - before:
            filters = proposed
        else:
            _turn(point, panel, j, k, -angle, exchange)
