"""Draws of the factors and of the gaps, from banded precisions.

    x[i, t] = loadings[i] . factors[:, t] + errors[i, t]      in the notation and shapes of `records`

The joint precision of all factors has a band as wide as their number, so its cost is cubic in the groups.
Instead the blocks are drawn in turn, each with the factors under it giving way by as much as they can stand
in for it. The draws are then nearly independent.
"""

from typing import NamedTuple

import numpy as np

from panelbayes.inference.banded import ar_filters, ar_precisions, dot, draw_banded, whiten, whiten_transposed
from panelbayes.inference.compiled import borrowing, inlined, kernel, signed
from panelbayes.inference.linalg import cholesky, draw_gaussian, solve_lower, solve_upper
from panelbayes.models.factor.records import Panel, Point, extent, loading_law

_BORROWERS = 2  # groups in a sweep; each costs a pass over all series


class Normal(NamedTuple):
    """The normal equations of a step s, whose log density is shift's - s' precision s / 2."""

    precision: np.ndarray
    shift: np.ndarray


@inlined
def factor_shocks(point: Point, filters: np.ndarray, k: int, out: np.ndarray, into: int) -> None:
    """Write factor k's standard normal shocks, those of its presample values first, to `out[into]`."""
    whiten(filters, k, point.factors, k, out, into)
    lags, initial, constant = filters.shape[1] - 1, point.initial_mean[k], point.constant[k]
    for t in range(out.shape[1]):
        out[into, t] -= initial if t < lags else constant


@kernel
def _directions(
    point: Point, panel: Panel, weights: np.ndarray, among: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """How the factors (K, width) and the common components (N, width) move with the factor behind a column.

    This is Gram-Schmidt from the leaves up, `among` a range of factors that holds whole branches, in the norm
    of a unit weight for each factor and `weights` for the series.
    """
    of_factors, of_series = np.zeros((point.factors.shape[0], point.loadings.shape[1])), point.loadings.copy()
    for k in range(of_factors.shape[0]):
        of_factors[k, panel.reach[k, 2]] = 1.0
    top = panel.reach[among[0], 2]
    for below in range(panel.blocks.shape[0] - 1, -1, -1):
        first, size, stop, begin, end, column = extent(panel, below)
        if column == top or not among[0] <= first < among[1]:
            continue
        products = np.zeros((column + size, size))  # of every column with the block's own
        for u in range(top, column + size):
            for a in range(size):
                for k in range(first, stop):
                    products[u, a] += of_factors[k, u] * of_factors[k, column + a]
                for i in range(begin, end):
                    products[u, a] += weights[i] * of_series[i, u] * of_series[i, column + a]
        gram = products[column:]
        for u in range(top, column if cholesky(gram) else 0):
            slope = products[u]
            solve_lower(gram, slope)
            solve_upper(gram, slope)
            for a in range(size):
                for k in range(first, stop):
                    of_factors[k, u] -= slope[a] * of_factors[k, column + a]
                for i in range(begin, end):
                    of_series[i, u] -= slope[a] * of_series[i, column + a]
    return of_factors, of_series


@inlined
def _accumulate(
    sums: Normal, directions: np.ndarray, column: int, precisions: np.ndarray, i: int, slope: np.ndarray
) -> None:
    """Add the terms of autoregression i, which moves by `directions[i, column:]`."""
    curvature, shift = sums  # (size, size, lags + 1, length) and (size, length)
    size, length = shift.shape[0], np.uint64(slope.shape[0])
    offset = np.uint64(shift.shape[1]) - length
    for a in range(size):
        weight = directions[i, column + a]
        if weight == 0.0:
            continue
        for t in range(length):
            shift[a, t + offset] += weight * slope[t]
        for b in range(a + 1):
            product = weight * directions[i, column + b]
            for d in range(precisions.shape[1]):
                for t in range(length):
                    curvature[a, b, d, t + offset] += product * precisions[i, d, t]


@kernel
def _draw_steps(rng: np.random.Generator, curvature: np.ndarray, shift: np.ndarray, relax: float) -> bool:
    """Overwrite `shift` (size, length) with a Gaussian draw. Interleaved rows keep the band narrow."""
    size, _, depth, length = curvature.shape
    band, flat = np.zeros((length * size, depth * size)), np.empty(length * size)
    for a in range(size):
        for t in range(length):
            flat[t * size + a] = shift[a, t]
        for b in range(size):
            for d in range(int(b > a), depth):
                for t in range(d, length):
                    band[t * size + a, d * size + a - b] = curvature[max(a, b), min(a, b), d, t]
    if not draw_banded(rng, band, flat, relax):
        return False
    for a in range(size):
        for t in range(length):
            shift[a, t] = flat[t * size + a]
    return True


@kernel
def draw_factors(
    rng: np.random.Generator, point: Point, panel: Panel, power: float, relax: float, backwards: bool
) -> None:
    """Draw each block in turn, as a step from the present paths."""
    factors, errors, seen, count = point.factors, point.errors, panel.seen, panel.blocks.shape[0]
    (n, periods), length, lags = errors.shape, factors.shape[1], np.uint64(panel.lags)
    factor_filters, error_filters = ar_filters(point.factor_pacf, False), ar_filters(point.error_pacf, True)
    factor_precisions = ar_precisions(factor_filters, length)
    error_precisions = ar_precisions(error_filters, periods)
    weights = np.empty(n)
    for i in range(n):
        weights[i] = power / point.variance[i]
        for d in range(error_precisions.shape[1]):
            weight, lag = weights[i], np.uint64(d)
            for t in range(lag, np.uint64(periods)):
                error_precisions[i, d, t] *= weight * seen[i, t] * seen[i, t - lag]
    long_shocks, long_slope = np.empty((1, length)), np.empty(length)
    shocks, slope = np.empty((1, periods)), np.empty(periods)
    of_factors, of_series = _directions(point, panel, weights, (signed(0), factors.shape[0]))

    for turn in range(count):
        first, size, stop, begin, end, column = extent(panel, count - 1 - turn if backwards else turn)
        curvature = np.zeros((size, size, max(panel.lags, panel.error_lags) + 1, length))
        shift = np.zeros((size, length))
        sums = Normal(curvature, shift)
        for k in range(first, stop):
            factor_shocks(point, factor_filters, k, long_shocks, 0)
            whiten_transposed(factor_filters, k, long_shocks, 0, long_slope)
            for s in range(length):
                long_slope[s] = -long_slope[s]
            _accumulate(sums, of_factors, column, factor_precisions, k, long_slope)
        for i in range(begin, end):
            whiten(error_filters, i, errors, i, shocks, 0)
            whiten_transposed(error_filters, i, shocks, 0, slope)
            weight = weights[i]
            for s in range(periods):
                slope[s] *= weight * seen[i, s]
            _accumulate(sums, of_series, column, error_precisions, i, slope)
        if not _draw_steps(rng, curvature, shift, relax):
            continue
        for a in range(size):
            for k in range(first, stop):
                weight = of_factors[k, column + a]
                for s in range(length):
                    factors[k, s] += weight * shift[a, s]
            for i in range(begin, end):
                weight = of_series[i, column + a]
                for t in range(np.uint64(periods)):
                    errors[i, t] -= weight * seen[i, t] * shift[a, t + lags]


@inlined
def _regress(
    sums: Normal, directions: np.ndarray, at: tuple[int, int], shocks: np.ndarray, weight: float, sign: float
) -> None:
    """Add a regression of `sign` times the last row of `shocks` on each other row times each direction.

    The directions begin `at` a row and a column.
    """
    (gram, slope), (row, column), lent = sums, at, shocks.shape[0] - 1
    size = slope.shape[0] // lent
    for a in range(lent):
        product = sign * weight * dot(shocks, a, shocks, lent)
        for w in range(size):
            slope[a * size + w] += product * directions[row, column + w]
        for b in range(a + 1):
            product = weight * dot(shocks, a, shocks, b)
            for w in range(size):
                for x in range(size):
                    both = directions[row, column + w] * directions[row, column + x]
                    gram[a * size + w, b * size + x] += product * both


@kernel
def _lend(
    rng: np.random.Generator, point: Point, panel: Panel, pair: tuple[int, int], power: float, relax: float
) -> None:
    """Add Gaussian multiples of the second block's factors to those of the first, which is above it."""
    factors, errors, loadings, seen = point.factors, point.errors, point.loadings, panel.seen
    (n, periods), length, lags = errors.shape, factors.shape[1], np.uint64(panel.lags)
    (first, size, stop, begin, end, column), lender = extent(panel, pair[0]), extent(panel, pair[1])
    lent, weights = lender.size, np.empty(n)
    for i in range(n):  # the directions may not depend on the loadings that move
        weights[i] = 0.0 if lender.begin <= i < lender.end else power / point.variance[i]
    of_factors, of_series = _directions(point, panel, weights, (first, stop))
    factor_filters, error_filters = ar_filters(point.factor_pacf, False), ar_filters(point.error_pacf, True)
    long_shocks, shocks = np.empty((lent + 1, length)), np.empty((lent + 1, periods))
    masked = np.empty((1, periods))
    gram, slope = sums = Normal(np.zeros((size * lent, size * lent)), np.zeros(size * lent))
    for k in range(first, stop):
        if not lender.first <= k < lender.stop:
            factor_shocks(point, factor_filters, k, long_shocks, lent)
            for a in range(lent):
                whiten(factor_filters, k, factors, lender.first + a, long_shocks, a)
            _regress(sums, of_factors, (k, column), long_shocks, 1.0, -1.0)
    for i in range(begin, end):
        if lender.begin <= i < lender.end:
            for a in range(lent):
                mean, tightness = loading_law(point, panel, i, lender.column + a)
                excess = loadings[i, lender.column + a] - mean
                for w in range(size):
                    pull = tightness * of_series[i, column + w]
                    slope[a * size + w] += pull * excess
                    for x in range(w + 1):
                        gram[a * size + w, a * size + x] += pull * of_series[i, column + x]
            continue
        whiten(error_filters, i, errors, i, shocks, lent)
        for a in range(lent):
            for t in range(np.uint64(periods)):
                masked[0, t] = seen[i, t] * factors[lender.first + a, t + lags]
            whiten(error_filters, i, masked, 0, shocks, a)
        _regress(sums, of_series, (i, column), shocks, weights[i], 1.0)
    if not draw_gaussian(rng, gram, slope, relax):
        return
    for a in range(lent):
        source = lender.first + a
        for k in range(first, stop):
            if not lender.first <= k < lender.stop:
                step = 0.0
                for w in range(size):
                    step += of_factors[k, column + w] * slope[a * size + w]
                for s in range(length):
                    factors[k, s] += step * factors[source, s]
        for i in range(begin, end):
            step = 0.0
            for w in range(size):
                step += of_series[i, column + w] * slope[a * size + w]
            if lender.begin <= i < lender.end:
                loadings[i, lender.column + a] -= step
            else:
                for t in range(np.uint64(periods)):
                    errors[i, t] -= step * seen[i, t] * factors[source, t + lags]


@borrowing
def borrow(
    rng: np.random.Generator, point: Point, panel: Panel, power: float, relax: float, backwards: bool
) -> None:
    """Among the blocks of a random group, add Gaussian multiples of each one's factors to each higher one's.

    The lender's loadings follow, so that its series' fit is unchanged, and the other factors give way.
    Without this, one group with small errors holds the world factors in place.
    """
    groups, depth = panel.chains.shape
    for _ in range(min(groups, _BORROWERS)):
        g = int(rng.random() * groups)
        for turn in range(depth * depth):
            upper, lower = divmod(depth * depth - 1 - turn if backwards else turn, depth)
            if upper < lower:
                _lend(rng, point, panel, (panel.chains[g, upper], panel.chains[g, lower]), power, relax)


@kernel
def draw_gaps(rng: np.random.Generator, point: Point, panel: Panel, power: float) -> None:
    """Draw each series' missing errors jointly, given its observed ones."""
    errors, seen, order = point.errors, panel.seen, panel.error_lags
    n, periods = errors.shape
    precisions = ar_precisions(ar_filters(point.error_pacf, True), periods)
    gaps = np.empty(periods, np.int64)
    for i in range(n):
        count = 0
        for t in range(periods):
            if seen[i, t] == 0.0:
                gaps[count] = t
                count += 1
        if count == 0:
            continue
        band, shift, weight = np.zeros((count, order + 1)), np.zeros(count), power / point.variance[i]
        for m in range(count):
            t = gaps[m]
            for d in range(min(m, order) + 1):
                if t - gaps[m - d] <= order:
                    band[m, d] = weight * precisions[i, t - gaps[m - d], t]
            for s in range(max(t - order, 0), min(t + order + 1, periods)):
                shift[m] -= weight * precisions[i, abs(t - s), max(t, s)] * seen[i, s] * errors[i, s]
        if draw_banded(rng, band, shift):
            for m in range(count):
                errors[i, gaps[m]] = shift[m]
