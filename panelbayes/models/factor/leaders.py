"""Moves of a group's parameters with a local factor integrated out, for a factor that follows one series.

With few series in a group, a local factor may nearly copy one of them, its leader. Each possible leader is a
mode, which draws given the factor seldom leave, and the leader's small variance changes slowly.

    handover   names a new leader. The factor is then nearly known, so regressions on it propose the rest
    slide      trades one series' error variance against the others', at the same variance of each series

Values in gaps and all other factors stay. Shapes are those of `records`.
"""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.banded import (
    ar_filters,
    ar_precisions,
    dot,
    draw_half_solved,
    half_solve,
    whiten,
    whiten_transposed,
)
from panelbayes.inference.compiled import boolean, borrowing, kernel
from panelbayes.inference.linalg import cholesky, draw_index, solve_lower, solve_upper
from panelbayes.inference.priors import A, B, log_prior
from panelbayes.models.factor.records import Panel, Point, loading_law

_HANDOVERS, _SLIDES = 4, 10  # tries for each factor
_SLIDE_STEP = 0.5  # the typical change in a log loading, times sqrt(periods)
_ROUNDS = 2  # of regression and autocorrelation in turn, before the latter is drawn
_WIDER = 1.15  # than its usual standard error, the proposal of a partial autocorrelation


class Group(NamedTuple):
    """What the moves hold."""

    values: np.ndarray  # (n, T), of its series, gaps included
    paths: np.ndarray  # (W + R + L, T), the factors that they load on, with zeros for the one that moves
    begin: int  # its first series
    factor: int  # the one that moves,
    column: int  # and its column of loadings


class Choice(NamedTuple):
    """What they change, beside the factor."""

    loadings: np.ndarray  # (n, W + R + L)
    variance: np.ndarray  # (n,)
    error_pacf: np.ndarray  # (n, q)
    factor_pacf: np.ndarray  # (1, P)


class Regression(NamedTuple):
    slopes: np.ndarray
    pacf: np.ndarray  # (1, order), of its errors
    moves_pacf: bool
    variance: float


@kernel
def _shares(choice: Choice, column: int) -> np.ndarray:
    """Of each series, in what they all say of the factor."""
    shares, total = choice.variance.copy(), 0.0
    for i in range(shares.shape[0]):
        shares[i] = choice.loadings[i, column] ** 2 / choice.variance[i]
        total += shares[i]
    for i in range(shares.shape[0]):
        shares[i] /= total
    return shares


@kernel
def _leader(choice: Choice, column: int) -> int:
    """The series whose share is over a half, or -1."""
    shares = _shares(choice, column)
    for i in range(shares.shape[0]):
        if shares[i] > 0.5:
            return i
    return -1


@kernel
def _log_inverse_gamma(x: float, shape: float, scale: float) -> float:
    return shape * math.log(scale / x) - scale / x - math.log(x) - math.lgamma(shape)


@kernel
def _sample_pacf(rows: np.ndarray, slopes: np.ndarray, pacf: np.ndarray) -> None:
    """Write to `pacf[0]` Burg's estimates for the last row's residuals from the others."""
    size, periods = slopes.shape[0], rows.shape[1]
    errors = np.empty((2, periods))  # of predicting forwards, and backwards
    for t in range(periods):
        errors[0, t] = rows[size, t]
        for a in range(size):
            errors[0, t] -= slopes[a] * rows[a, t]
        errors[1, t] = errors[0, t]
    for m in range(pacf.shape[1]):
        cross, squares = 0.0, 0.0
        for t in range(m + 1, periods):
            cross += errors[0, t] * errors[1, t - 1]
            squares += errors[0, t] ** 2 + errors[1, t - 1] ** 2
        r = pacf[0, m] = 2 * cross / squares if squares > 0.0 else 0.0
        for t in range(periods - 1, m, -1):
            errors[0, t], errors[1, t] = (
                errors[0, t] - r * errors[1, t - 1],
                errors[1, t - 1] - r * errors[0, t],
            )


@kernel
def _regress(
    rng: np.random.Generator, fresh: bool, rows: np.ndarray, prior: np.ndarray, own: Regression
) -> tuple[float, float]:
    """A proposal for the regression of the last row on the others, with autoregressive errors.

    With `fresh` it overwrites the slopes and the pacf. Returns the log density and the variance.
    """
    slopes, pacf, moves_pacf, variance = own
    size, periods = slopes.shape[0], rows.shape[1]
    white, gram, centre = np.empty(rows.shape), np.empty((size, size)), np.empty(size)
    guess, total, squares = pacf.copy(), 0.0, 0.0
    for m in range(pacf.shape[1] if moves_pacf else 0):
        guess[0, m] = 0.0
    for turn in range(0 if moves_pacf else _ROUNDS, _ROUNDS + 1):
        for m in range(pacf.shape[1] if moves_pacf and turn == _ROUNDS else 0):
            spread = _WIDER * math.sqrt((1 - guess[0, m] ** 2 + 1 / periods) / periods)
            if fresh:
                pacf[0, m] = guess[0, m] + spread * rng.standard_normal()
            if not abs(pacf[0, m]) < 1.0:
                return np.nan, variance
            total -= 0.5 * ((pacf[0, m] - guess[0, m]) / spread) ** 2 + math.log(spread)
            guess[0, m] = pacf[0, m]
        filters = ar_filters(guess, True)
        for a in range(size + 1):
            whiten(filters, 0, rows, a, white, a)
        for a in range(size):
            centre[a] = dot(white, a, white, size)
            for b in range(a + 1):
                gram[a, b] = dot(white, a, white, b)
        if not cholesky(gram):
            return np.nan, variance
        solve_lower(gram, centre)
        squares = dot(white, size, white, size)
        for a in range(size):
            squares -= centre[a] ** 2
        if turn < _ROUNDS:
            solve_upper(gram, centre)
            _sample_pacf(rows, centre, guess)
    shape, scale = prior[A] + 0.5 * max(periods - size, 0), prior[B] + 0.5 * max(squares, 0.0)
    if fresh:
        variance = scale / rng.standard_gamma(shape)
        for a in range(size):
            slopes[a] = centre[a] + math.sqrt(variance) * rng.standard_normal()
        solve_upper(gram, slopes)
    for a in range(size):
        gap = -centre[a]
        for b in range(a, size):
            gap += gram[b, a] * slopes[b]
        total += math.log(gram[a, a]) - 0.5 * (gap * gap / variance + math.log(variance))
    return total + _log_inverse_gamma(variance, shape, scale), variance


@kernel
def _offer(
    rng: np.random.Generator, fresh: bool, j: int, choice: Choice, group: Group, panel: Panel
) -> float:
    """The log density of the proposal that has series j lead. With `fresh`, `choice` is drawn from it."""
    (loadings, variance, error_pacf, factor_pacf), (values, paths, begin, _, column) = choice, group
    (n, periods), width, prior = values.shape, paths.shape[0], panel.variance_prior[begin + j]
    moves_factor, moves_errors = panel.factor_pacf_prior.shape[0] > 0, panel.error_pacf_prior.shape[0] > 0

    # The leader's residual from the other factors has the factor's dynamics, and its shocks and the error's.
    rows, slopes = np.empty((width, periods)), np.empty(width - 1)
    for a in range(width - 1):
        slopes[a] = loadings[j, a + (a >= column)]
        for t in range(periods):
            rows[a, t] = paths[a + (a >= column), t]
    for t in range(periods):
        rows[width - 1, t] = values[j, t]
    both = loadings[j, column] ** 2 + variance[j]
    total, both = _regress(rng, fresh, rows, prior, Regression(slopes, factor_pacf, moves_factor, both))
    if fresh:
        variance[j] = prior[B] / rng.standard_gamma(prior[A])
        if not variance[j] < both:
            return np.nan
        loadings[j, column] = math.copysign(math.sqrt(both - variance[j]), rng.random() - 0.5)
        for a in range(width - 1):
            loadings[j, a + (a >= column)] = slopes[a]
        for m in range(error_pacf.shape[1] if moves_errors else 0):
            error_pacf[j, m] = rng.uniform(-1.0, 1.0)
    total += _log_inverse_gamma(variance[j], prior[A], prior[B]) + math.log(abs(loadings[j, column]))

    # The others are regressed on what that residual says of the factor.
    rows = np.empty((width + 1, periods))
    for t in range(periods):
        left = values[j, t]
        for a in range(width):
            rows[a, t] = paths[a, t]
            left -= loadings[j, a] * paths[a, t]
        rows[column, t] = left * loadings[j, column] / both
    for i in range(n):
        if i != j and not math.isnan(total):
            for t in range(periods):
                rows[width, t] = values[i, t]
            own = Regression(loadings[i], error_pacf[i : i + 1], moves_errors, variance[i])
            part, variance[i] = _regress(rng, fresh, rows, panel.variance_prior[begin + i], own)
            total += part
    return total


@borrowing
def _hand_over(rng: np.random.Generator, old: Choice, new: Choice, group: Group, panel: Panel) -> float:
    """Draw `new` for a random leader. Returns the log ratio of the reverse proposal to this one, or NaN."""
    j = int(rng.random() * old.variance.shape[0])
    forth = _offer(rng, boolean(True), j, new, group, panel)
    if math.isnan(forth) or _leader(new, group.column) != j:
        return np.nan
    return _offer(rng, boolean(False), _leader(old, group.column), old, group, panel) - forth


@kernel
def _slide(rng: np.random.Generator, choice: Choice, group: Group) -> float:
    """Scale one series' loading, and the others' inversely. Returns as `_hand_over`, with the Jacobian."""
    (n, periods), column = group.values.shape, group.column
    shares = _shares(choice, column)
    j = draw_index(rng, shares)
    step = _SLIDE_STEP * math.exp(rng.uniform(-1.0, 1.0)) * rng.standard_normal() / math.sqrt(periods)
    for i in range(n):
        before = choice.loadings[i, column]
        choice.loadings[i, column] *= math.exp(step if i == j else -step)
        choice.variance[i] += before**2 - choice.loadings[i, column] ** 2
        if not choice.variance[i] > 0.0:
            return np.nan
    if _leader(choice, column) < 0:
        return np.nan
    return (2 - n) * step + math.log(_shares(choice, column)[j] / shares[j])


@kernel
def _residuals(choice: Choice, group: Group) -> np.ndarray:
    left = group.values.copy()
    for i in range(left.shape[0]):
        for a in range(group.paths.shape[0]):
            for t in range(left.shape[1]):
                left[i, t] -= choice.loadings[i, a] * group.paths[a, t]
    return left


@kernel
def marginal(
    choice: Choice, group: Group, point: Point, panel: Panel
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log posterior with the factor integrated out, and the factor's law after `half_solve`."""
    (loadings, variance, error_pacf, factor_pacf), k, left = choice, group.factor, _residuals(choice, group)
    (n, periods), lags, q = left.shape, panel.lags, panel.error_lags
    band, shift = np.zeros((lags + periods, max(lags, q) + 1)), np.empty(lags + periods)
    filters, means = ar_filters(factor_pacf, False), np.empty((1, lags + periods))
    precisions, total = ar_precisions(filters, lags + periods), 0.0
    for t in range(lags + periods):
        means[0, t] = point.initial_mean[k] if t < lags else point.constant[k]
        for d in range(lags + 1):
            band[t, d] = precisions[0, d, t]
    whiten_transposed(filters, 0, means, 0, shift)
    for m in range(lags if panel.factor_pacf_prior.shape[0] else 0):
        total += log_prior(panel.factor_pacf_prior[k * lags + m], factor_pacf[0, m])

    filters, shocks, slope = ar_filters(error_pacf, True), np.empty((1, periods)), np.empty(periods)
    precisions = ar_precisions(filters, periods)
    for i in range(n):
        series, weight = group.begin + i, loadings[i, group.column] / variance[i]
        whiten(filters, i, left, i, shocks, 0)
        whiten_transposed(filters, i, shocks, 0, slope)
        for t in range(periods):
            shift[lags + t] += weight * slope[t]
            for d in range(q + 1):
                band[lags + t, d] += weight * loadings[i, group.column] * precisions[i, d, t]
        total -= 0.5 * (dot(shocks, 0, shocks, 0) / variance[i] + periods * math.log(variance[i]))
        total += log_prior(panel.variance_prior[series], variance[i])
        for m in range(q):
            total += math.log(filters[i, m, 0])
            if panel.error_pacf_prior.shape[0]:
                total += log_prior(panel.error_pacf_prior[series * q + m], error_pacf[i, m])
        for a in range(loadings.shape[1]):
            mean, tightness = loading_law(point, panel, series, a)
            total -= 0.5 * tightness * (loadings[i, a] - mean) ** 2

    if not half_solve(band, shift):
        return np.nan, band, shift
    for t in range(lags + periods):
        total += 0.5 * shift[t] ** 2 + math.log(band[t, 0])
    return total, band, shift


@kernel
def group_of(point: Point, panel: Panel, k: int) -> Group:
    begin, end, column = panel.reach[k, 0], panel.reach[k, 1], panel.reach[k, 2]
    values, paths = point.errors[begin:end].copy(), np.zeros((panel.columns.shape[1], point.errors.shape[1]))
    for a in range(paths.shape[0]):
        for t in range(paths.shape[1]):
            factor = point.factors[panel.columns[begin, a], panel.lags + t]
            paths[a, t] = 0.0 if a == column else factor
            for i in range(end - begin):
                values[i, t] += point.loadings[begin + i, a] * factor
    return Group(values, paths, begin, k, column)


@kernel
def choice_of(point: Point, panel: Panel, k: int) -> Choice:
    """Views of the point."""
    begin, end = panel.reach[k, 0], panel.reach[k, 1]
    pacf = point.error_pacf[begin:end], point.factor_pacf[k : k + 1]
    return Choice(point.loadings[begin:end], point.variance[begin:end], *pacf)


@kernel
def _write(choice: Choice, path: np.ndarray, group: Group, point: Point, panel: Panel) -> None:
    own, left = choice_of(point, panel, group.factor), _residuals(choice, group)
    for i in range(left.shape[0]):
        own.variance[i], loading = choice.variance[i], choice.loadings[i, group.column]
        for a in range(own.loadings.shape[1]):
            own.loadings[i, a] = choice.loadings[i, a]
        for m in range(panel.error_lags):
            own.error_pacf[i, m] = choice.error_pacf[i, m]
        for t in range(left.shape[1]):
            point.errors[group.begin + i, t] = left[i, t] - loading * path[panel.lags + t]
    for m in range(panel.lags):
        own.factor_pacf[0, m] = choice.factor_pacf[0, m]
    for t in range(path.shape[0]):
        point.factors[group.factor, t] = path[t]


@kernel
def move_leaders(rng: np.random.Generator, point: Point, panel: Panel, slides: bool, backwards: bool) -> None:
    """Try handovers or slides on each local factor that has a leader. Both keep it one."""
    count, above = point.factors.shape[0], point.loadings.shape[1] - panel.local
    for turn in range(count):
        k = count - 1 - turn if backwards else turn
        old = choice_of(point, panel, k)
        if panel.reach[k, 2] < above or _leader(old, panel.reach[k, 2]) < 0:
            continue
        group = group_of(point, panel, k)
        density, band, path = marginal(old, group, point, panel)
        for _ in range(_SLIDES if slides else _HANDOVERS):
            new = Choice(old[0].copy(), old[1].copy(), old[2].copy(), old[3].copy())
            ratio = _slide(rng, new, group) if slides else _hand_over(rng, old, new, group, panel)
            if not math.isnan(ratio):
                proposed = marginal(new, group, point, panel)
                if -rng.standard_exponential() < proposed[0] - density + ratio:
                    old, (density, band, path) = new, proposed
        if not math.isnan(density):
            draw_half_solved(rng, band, path, 0.0)
            _write(old, path, group, point, panel)
