"""Draws of the factors and of the gaps, from banded precisions.

    x[i, t] = loadings[i] . factors[:, t] + errors[i, t]      in the notation and shapes of `records`

The joint precision of all factors has a band as wide as their number, so its cost is cubic in the groups.
Instead each group's local factors are drawn given the world's, and the world's are drawn with the local
ones giving way by as much as they can stand in for them. The two draws are then nearly independent.
"""

from typing import NamedTuple

import numpy as np

from panelbayes.inference.banded import ar_filters, ar_precisions, dot, draw_banded, whiten, whiten_transposed
from panelbayes.inference.compiled import inlined, kernel
from panelbayes.inference.linalg import cholesky, draw_gaussian, solve_lower, solve_upper
from panelbayes.models.factor.records import Panel, Point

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
def _world_directions(point: Point, panel: Panel, power: float) -> tuple[np.ndarray, np.ndarray]:
    """How the factors (K, W) and the common components (N, W) move with each world factor."""
    loadings, world = point.loadings, panel.world
    local = loadings.shape[1] - world
    of_factors, of_series = np.zeros((point.factors.shape[0], world)), np.empty((loadings.shape[0], world))
    gram, slope = np.empty((local, local)), np.empty(local)
    for g in range(panel.first.shape[0] - 1):
        begin, end = panel.first[g], panel.first[g + 1]
        for a in range(local):
            for b in range(a + 1):
                gram[a, b] = 1.0 * (a == b)
                for i in range(begin, end):
                    gram[a, b] += loadings[i, world + a] * loadings[i, world + b] * power / point.variance[i]
        solvable = cholesky(gram)
        for w in range(world):
            of_factors[w, w] = 1.0
            for a in range(local):
                slope[a] = 0.0
                for i in range(begin, end if solvable else begin):
                    slope[a] -= loadings[i, world + a] * loadings[i, w] * power / point.variance[i]
            if solvable:
                solve_lower(gram, slope)
                solve_upper(gram, slope)
            for a in range(local):
                of_factors[world + g * local + a, w] = slope[a]
            for i in range(begin, end):
                of_series[i, w] = loadings[i, w]
                for a in range(local):
                    of_series[i, w] += loadings[i, world + a] * slope[a]
    return of_factors, of_series


@inlined
def _accumulate(
    sums: Normal, directions: np.ndarray, row: int, precisions: np.ndarray, i: int, slope: np.ndarray
) -> None:
    """Add the terms of one autoregression, which moves by `directions[row]`."""
    curvature, shift = sums  # (size, size, lags + 1, length) and (size, length)
    size, length = shift.shape[0], np.uint64(slope.shape[0])
    offset = np.uint64(shift.shape[1]) - length
    for a in range(size):
        weight = directions[row, a]
        if weight == 0.0:
            continue
        for t in range(length):
            shift[a, t + offset] += weight * slope[t]
        for b in range(a + 1):
            product = weight * directions[row, b]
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
    """Draw the world block, then each group's, as a step from the present paths."""
    factors, errors, seen, world = point.factors, point.errors, panel.seen, panel.world
    (n, periods), length, lags = errors.shape, factors.shape[1], np.uint64(panel.lags)
    local, groups = point.loadings.shape[1] - world, panel.first.shape[0] - 1
    factor_filters, error_filters = ar_filters(point.factor_pacf, False), ar_filters(point.error_pacf, True)
    factor_precisions = ar_precisions(factor_filters, length)
    error_precisions = ar_precisions(error_filters, periods)
    for i in range(n):
        for d in range(error_precisions.shape[1]):
            weight, lag = power / point.variance[i], np.uint64(d)
            for t in range(lag, np.uint64(periods)):
                error_precisions[i, d, t] *= weight * seen[i, t] * seen[i, t - lag]
    long_shocks, long_slope = np.empty((1, length)), np.empty(length)
    shocks, slope = np.empty((1, periods)), np.empty(periods)

    for turn in range(groups + 1):
        g = (groups - turn if backwards else turn) - 1
        size = world if g < 0 else local
        if size == 0:
            continue
        if g < 0:
            begin, base = 0, 0
            of_factors, of_series = _world_directions(point, panel, power)
        else:
            begin, base = panel.first[g], world + g * local
            of_factors, of_series = np.zeros((local, local)), np.empty((panel.first[g + 1] - begin, local))
            for a in range(local):
                of_factors[a, a] = 1.0
                for row in range(of_series.shape[0]):
                    of_series[row, a] = point.loadings[begin + row, world + a]
        curvature = np.zeros((size, size, max(panel.lags, panel.error_lags) + 1, length))
        shift = np.zeros((size, length))
        sums = Normal(curvature, shift)
        for row in range(of_factors.shape[0]):
            factor_shocks(point, factor_filters, base + row, long_shocks, 0)
            whiten_transposed(factor_filters, base + row, long_shocks, 0, long_slope)
            for s in range(length):
                long_slope[s] = -long_slope[s]
            _accumulate(sums, of_factors, row, factor_precisions, base + row, long_slope)
        for row in range(of_series.shape[0]):
            i = begin + row
            whiten(error_filters, i, errors, i, shocks, 0)
            whiten_transposed(error_filters, i, shocks, 0, slope)
            weight = power / point.variance[i]
            for s in range(periods):
                slope[s] *= weight * seen[i, s]
            _accumulate(sums, of_series, row, error_precisions, i, slope)
        if not _draw_steps(rng, curvature, shift, relax):
            continue
        for a in range(size):
            for row in range(of_factors.shape[0]):
                weight = of_factors[row, a]
                for s in range(length):
                    factors[base + row, s] += weight * shift[a, s]
            for row in range(of_series.shape[0]):
                i, weight = begin + row, of_series[row, a]
                for t in range(np.uint64(periods)):
                    errors[i, t] -= weight * seen[i, t] * shift[a, t + lags]


@inlined
def _regress(
    sums: Normal, directions: np.ndarray, row: int, shocks: np.ndarray, weight: float, sign: float
) -> None:
    """Add a regression of `sign` times the last row of `shocks` on each other row times each direction."""
    (gram, slope), local, world = sums, shocks.shape[0] - 1, directions.shape[1]
    for a in range(local):
        product = sign * weight * dot(shocks, a, shocks, local)
        for w in range(world):
            slope[a * world + w] += product * directions[row, w]
        for b in range(a + 1):
            product = weight * dot(shocks, a, shocks, b)
            for w in range(world):
                for x in range(world):
                    gram[a * world + w, b * world + x] += product * directions[row, w] * directions[row, x]


@kernel
def borrow(rng: np.random.Generator, point: Point, panel: Panel, power: float, relax: float) -> None:
    """Add Gaussian multiples of a random group's local factors to the world factors.

    That group's loadings follow, so that its fit is unchanged, and the other groups' factors give way.
    Without this, one group with small errors holds the world factors in place.
    """
    factors, errors, loadings, seen = point.factors, point.errors, point.loadings, panel.seen
    (n, periods), (count, length), lags = errors.shape, factors.shape, np.uint64(panel.lags)
    world, prior, variance = panel.world, panel.loading_prior, point.variance
    local = loadings.shape[1] - world
    factor_filters, error_filters = ar_filters(point.factor_pacf, False), ar_filters(point.error_pacf, True)
    long_shocks, shocks = np.empty((local + 1, length)), np.empty((local + 1, periods))
    masked = np.empty((1, periods))
    gram, slope = sums = Normal(np.empty((world * local, world * local)), np.empty(world * local))
    for _ in range(min(panel.first.shape[0] - 1, _BORROWERS)):
        g = int(rng.random() * (panel.first.shape[0] - 1))
        begin, end, base = panel.first[g], panel.first[g + 1], world + g * local
        of_factors, of_series = _world_directions(point, panel, power)
        for u in range(world * local):  # u is a world factor and a local one, as is v
            slope[u] = 0.0
            for v in range(u + 1):
                gram[u, v] = 0.0
        for k in range(count):
            if not base <= k < base + local:
                factor_shocks(point, factor_filters, k, long_shocks, local)
                for a in range(local):
                    whiten(factor_filters, k, factors, base + a, long_shocks, a)
                _regress(sums, of_factors, k, long_shocks, 1.0, -1.0)
        for i in range(n):
            if begin <= i < end:
                for a in range(local):
                    tightness = prior[1, i, world + a]
                    excess = loadings[i, world + a] - prior[0, i, world + a]
                    for w in range(world):
                        slope[a * world + w] += tightness * loadings[i, w] * excess
                        for x in range(w + 1):
                            gram[a * world + w, a * world + x] += tightness * loadings[i, w] * loadings[i, x]
                continue
            whiten(error_filters, i, errors, i, shocks, local)
            for a in range(local):
                for t in range(np.uint64(periods)):
                    masked[0, t] = seen[i, t] * factors[base + a, t + lags]
                whiten(error_filters, i, masked, 0, shocks, a)
            _regress(sums, of_series, i, shocks, power / variance[i], 1.0)
        if not draw_gaussian(rng, gram, slope, relax):
            continue
        for a in range(local):
            for k in range(count):
                if not base <= k < base + local:
                    step = 0.0
                    for w in range(world):
                        step += of_factors[k, w] * slope[a * world + w]
                    for s in range(length):
                        factors[k, s] += step * factors[base + a, s]
            for i in range(n):
                step = 0.0
                for w in range(world):
                    step += (loadings[i, w] if begin <= i < end else of_series[i, w]) * slope[a * world + w]
                if begin <= i < end:
                    loadings[i, world + a] -= step
                else:
                    for t in range(np.uint64(periods)):
                        errors[i, t] -= step * seen[i, t] * factors[base + a, t + lags]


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
