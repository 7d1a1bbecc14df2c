"""Moves of factors and loadings together that leave every fitted value as it is.

    loadings -> loadings R^-1,   factors -> R factors,      R a shear, a scaling or a rotation

Shapes are those of `records`.
Only the priors tell such states apart, and draws of one given the other cross them slowly.
"""

import math

import numpy as np

from panelbayes.inference.banded import ar_filters, dot, whiten
from panelbayes.inference.compiled import kernel
from panelbayes.inference.priors import A, B, log_prior
from panelbayes.models.factor.paths import factor_shocks
from panelbayes.models.factor.records import Panel, Point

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
    prior, a = panel.loading_prior, panel.reach[k, 2]
    for i in range(panel.reach[k, 0], panel.reach[k, 1]):
        total -= 0.5 * prior[1, i, a] * (point.loadings[i, a] - prior[0, i, a]) ** 2
    return total


@kernel
def shear(rng: np.random.Generator, point: Point, panel: Panel, backwards: bool) -> None:
    """Add a Gaussian multiple of factor k to factor j, for each k that all of j's series load on."""
    factors, loadings, prior = point.factors, point.loadings, panel.loading_prior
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
            precision += prior[1, i, b] * loadings[i, a] ** 2
            shift += prior[1, i, b] * loadings[i, a] * (loadings[i, b] - prior[0, i, b])
        s = shift / precision + rng.standard_normal() / math.sqrt(precision)
        for t in range(length):
            factors[j, t] += s * factors[k, t]
        for i in range(begin, end):
            loadings[i, b] -= s * loadings[i, a]


@kernel
def rescale(rng: np.random.Generator, point: Point, panel: Panel) -> None:
    """Multiply each factor and its constant by s, and divide its loadings. A negative s flips the sign."""
    factors, loadings, prior = point.factors, point.loadings, panel.loading_prior
    count, length = factors.shape
    filters, shocks = ar_filters(point.factor_pacf, False), np.empty((1, length))
    moves_constant = panel.constant_prior.shape[0] > 0
    for k in range(count):
        begin, end, a = panel.reach[k, 0], panel.reach[k, 1], panel.reach[k, 2]
        # Log density: -square s^2 / 2 + linear s - inverse_square / (2 s^2) + inverse / s + free log|s|.
        square, linear, inverse_square, inverse, constant = 0.0, 0.0, 0.0, 0.0, point.constant[k]
        whiten(filters, k, factors, k, shocks, 0)
        for t in range(length):
            part, held = shocks[0, t], point.initial_mean[k] if t < panel.lags else constant
            if moves_constant and t >= panel.lags:
                part, held = part - constant, 0.0
            square += part * part
            linear += part * held
        if moves_constant:
            square += panel.constant_prior[k, B] * constant**2
            linear += panel.constant_prior[k, B] * constant * panel.constant_prior[k, A]
        for i in range(begin, end):
            inverse_square += prior[1, i, a] * loadings[i, a] ** 2
            inverse += prior[1, i, a] * loadings[i, a] * prior[0, i, a]
        free = length + int(moves_constant) - (end - begin)
        s, density = 1.0, linear + inverse - 0.5 * (square + inverse_square)
        for _ in range(_SCALE_TRIES):
            u = s * math.exp(_SCALE_STEP * rng.standard_normal() / math.sqrt(length))
            if rng.random() < _FLIP:
                u = -u
            proposed = (linear - 0.5 * square * u) * u + (inverse - 0.5 * inverse_square / u) / u
            proposed += free * math.log(abs(u))
            if -rng.standard_exponential() < proposed - density:
                s, density = u, proposed
        for t in range(length):
            factors[k, t] *= s
        for i in range(begin, end):
            loadings[i, a] /= s
        if moves_constant:
            point.constant[k] *= s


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
