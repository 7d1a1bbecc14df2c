"""The exact likelihood, and exact draws of all factors and gaps at once given the parameters.

A Kalman filter runs through `equations` one at a time. Each innovation is linear in the paths of the outer
factors, which are then integrated out as the coefficients of a regression: the augmented filter of de Jong
(1991). That costs time linear in the groups, but grows quickly with the periods; a filter with every factor
in its state is the other way round. The cheapest cut is taken, and all give the same results.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from panelbayes.inference.banded import dot
from panelbayes.inference.compiled import kernel, unsigned
from panelbayes.inference.linalg import LOG_2PI, solve_lower, solve_upper
from panelbayes.models.factor.equations import Equations, Split, split, write
from panelbayes.models.factor.layout import Layout
from panelbayes.models.factor.target import Parameters


class Gains(NamedTuple):
    """What the filter needs that does not depend on the data."""

    crosses: np.ndarray  # (E, size), each equation's covariance with its part's state
    spreads: np.ndarray  # (E,), and its variance
    parts: int  # how many there are


@kernel
def _gains(equations: Equations, count: int, size: int) -> Gains:
    places, weights, defines = equations.places, equations.weights, equations.defines
    total, terms = places.shape
    covariance, crosses, spreads = np.zeros((count, size, size)), np.zeros((total, size)), np.empty(total)
    for e in range(total):
        part, spread = unsigned(equations.part[e]), equations.variance[e]
        for j in range(terms):
            place, weight = unsigned(places[e, j]), weights[e, j]
            if weight != 0.0:
                for a in range(size):
                    crosses[e, a] += weight * covariance[part, place, a]
        for j in range(terms):
            spread += weights[e, j] * crosses[e, unsigned(places[e, j])]
        spreads[e] = spread
        if defines[e] >= 0:
            new = unsigned(defines[e])
            crosses[e, new] = spread
            for a in range(size):
                covariance[part, new, a] = covariance[part, a, new] = crosses[e, a]
            continue
        for a in range(size):
            gain = crosses[e, a] / spread
            for b in range(size):
                covariance[part, a, b] -= gain * crosses[e, b]
    return Gains(crosses, spreads, count)


@kernel
def _predict(equations: Equations, gains: Gains) -> np.ndarray:
    """The mean of each equation given the earlier ones, with the outer factors at zero."""
    (crosses, spreads, count), places, weights = gains, equations.places, equations.weights
    mean, centres = np.zeros((count, crosses.shape[1])), np.empty(places.shape[0])
    for e in range(places.shape[0]):
        part, centre = unsigned(equations.part[e]), equations.offset[e]
        for j in range(places.shape[1]):
            centre += weights[e, j] * mean[part, unsigned(places[e, j])]
        centres[e] = centre
        if equations.defines[e] >= 0:
            mean[part, equations.defines[e]] = centre
            continue
        centre /= spreads[e]
        for a in range(crosses.shape[1]):
            mean[part, a] -= centre * crosses[e, a]
    return centres


@kernel
def _smooth(equations: Equations, gains: Gains, centres: np.ndarray) -> None:
    """Overwrite `centres` with the mean of what each equation defines, given all of them."""
    (crosses, spreads, count), places, weights = gains, equations.places, equations.weights
    pull = np.zeros((count, crosses.shape[1]))
    for e in range(places.shape[0] - 1, -1, -1):
        part, centre, new = unsigned(equations.part[e]), centres[e], equations.defines[e]
        for a in range(crosses.shape[1]):
            centre += crosses[e, a] * pull[part, a]
        centres[e], passed = centre, -centre / spreads[e]
        if new >= 0:
            passed, pull[part, new] = pull[part, new], 0.0
        for j in range(places.shape[1]):
            pull[part, unsigned(places[e, j])] += weights[e, j] * passed


@kernel
def _regressors(
    equations: Equations, gains: Gains, means: np.ndarray, s: int, members: np.ndarray, rows: np.ndarray
) -> None:
    """Write to the columns of `rows` how a family's standardised innovations in period s move with its outer
    factors, period by period. `means` (parts, size, periods x cut) holds the same of the state."""
    (crosses, spreads, _), outer, used = gains, equations.outer, rows.shape[0] - 1
    row, cut = np.empty(used), outer.shape[2]
    for r in range(members.shape[0]):
        e = equations.starts[s] + members[r]
        part, new = unsigned(equations.part[e]), equations.defines[e]
        for u in range(used):
            row[u] = 0.0
        for j in range(min(outer.shape[1], s + 1)):
            for a in range(cut):
                row[(s - j) * cut + a] = outer[e, j, a]
        for j in range(equations.places.shape[1]):
            place, weight = unsigned(equations.places[e, j]), equations.weights[e, j]
            for u in range(used if weight != 0.0 else 0):
                row[u] += weight * means[part, place, u]
        if new >= 0:
            for u in range(used):
                means[part, unsigned(new), u] = row[u]
            continue
        for a in range(crosses.shape[1]):
            gain = crosses[e, a] / spreads[e]
            for u in range(used if gain != 0.0 else 0):
                means[part, a, u] -= gain * row[u]
        scale = 1.0 / math.sqrt(spreads[e])
        for u in range(used):
            rows[u, r] = scale * row[u]


@kernel
def _integrate(
    equations: Equations, gains: Gains, centres: np.ndarray, parts: Split, every: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What integrating the outer factors out adds to the log density of all equations up to `every` period,
    or up to the last; and their law, as the Cholesky factor L of its precision and L' times its mean."""
    length, cut, count = equations.starts.shape[0] - 1, parts.cut, parts.outer.shape[0]
    means, added = np.zeros((gains.parts, parts.size, length * cut)), np.zeros(length)
    gram, shift = np.zeros((length * count, length * count)), np.zeros(length * count)
    root, half, at = gram, shift, np.empty(length * cut, np.uint64)
    for s in range(length):
        used, begin = (s + 1) * cut, equations.starts[s]
        for f in range(parts.families.shape[0]):
            end = parts.bounds[f + 1]
            while end > parts.bounds[f] and begin + parts.members[end - 1] >= equations.starts[s + 1]:
                end -= 1  # the presample has no series
            members = parts.members[parts.bounds[f] : end]
            rows = np.zeros((used + 1, members.shape[0]))
            _regressors(equations, gains, means, s, members, rows)
            for r in range(members.shape[0]):
                rows[used, r] = centres[begin + members[r]] / math.sqrt(gains.spreads[begin + members[r]])
            for u in range(used):
                at[u] = u // cut * count + parts.families[f, u % cut]
                shift[at[u]] -= dot(rows, u, rows, used)
                for v in range(u + 1):
                    gram[at[u], at[v]] += dot(rows, u, rows, v)
        if every or s == length - 1:
            size = (s + 1) * count
            root, half = np.linalg.cholesky(gram[:size, :size]), shift[:size].copy()
            solve_lower(root, half)
            for u in range(size):
                added[s] += 0.5 * (half[u] ** 2 + LOG_2PI) - math.log(root[u, u])
    return added, root, half


def _cost(parts: Split, length: int, factorisations: float) -> float:
    """Rough nanoseconds of a pass, as measured."""
    equations, used, size = len(parts.part) * length, parts.cut * length, parts.size
    each = 0.1 * size**2 + 2 * size + 80 * (used > 0) + used * (0.8 + 0.06 * size + 0.012 * used)
    sums = len(parts.families) * length * (2000 * (used > 0) + used**2)
    return equations * each + sums + 0.017 * factorisations * (len(parts.outer) * length) ** 3


class Filter:
    """The filter for one layout. With `factors=False` it is that of the errors alone."""

    def __init__(self, layout: Layout, factors: bool = True) -> None:
        self.layout, self.count = layout, len(layout.factor_names) if factors else 0
        columns = layout.columns if factors else np.zeros((len(layout.keys), 0), np.int64)
        cuts = sorted({span.start for span in layout.spans.values()}) if factors else [0]
        orders = layout.presample, max(layout.error_lags, 1)
        self.splits = [split(np.isnan(layout.x), columns, orders, cut) for cut in cuts]
        self._length = layout.presample + len(layout.times)
        self._jacobian = -np.log(layout.scale[:, 0]) @ np.isfinite(layout.x)

    @cached_property
    def _for_likelihood(self) -> Split:
        return min(self.splits, key=lambda parts: _cost(parts, self._length, self._length / 4))

    @cached_property
    def _for_draws(self) -> Split:
        return min(self.splits, key=lambda parts: _cost(parts, self._length, 1))

    def log_likelihood(self, theta: Parameters, x: np.ndarray | None = None) -> np.ndarray:
        """The density of each period's observed values given earlier ones, in the data's units."""
        parts, lags = self._for_likelihood, self.layout.presample
        equations = self._write(parts, theta, self.layout.x if x is None else x)
        gains = _gains(equations, parts.part.max() + 1, parts.size)
        centres = _predict(equations, gains)
        terms = (
            -0.5 * (LOG_2PI + np.log(gains.spreads) + centres**2 / gains.spreads) * (equations.defines < 0)
        )
        found = terms[self.count * lags :].reshape(len(self.layout.times), -1).sum(axis=1) + self._jacobian
        if parts.cut:
            found += np.diff(_integrate(equations, gains, centres, parts, True)[0][lags - 1 :])
        return found

    def draw(
        self, theta: Parameters, rng: np.random.Generator, x: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Factors (K, P + T) and errors (N, T): the outer factors first, and then the rest given them.

        With noise added to every equation, the smoothed mean is a draw.
        """
        layout, count, lags, parts = self.layout, self.count, self.layout.presample, self._for_draws
        x = layout.x if x is None else x
        equations, factors = self._write(parts, theta, x), np.zeros((count, self._length))
        gains = _gains(equations, parts.part.max() + 1, parts.size)
        if parts.cut:
            _, root, paths = _integrate(equations, gains, _predict(equations, gains), parts, False)
            paths += rng.standard_normal(len(paths))
            solve_upper(root, paths)
            factors[parts.outer] = paths.reshape(self._length, -1).T
            left = x - layout.common(theta.loadings, factors[:, lags:], slice(parts.cut))
            equations = self._write(parts, theta, left)
        equations.offset[:] += np.sqrt(equations.variance) * rng.standard_normal(len(equations.offset))
        values = _predict(equations, gains)
        _smooth(equations, gains, values)
        early, later = values[: count * lags], values[count * lags :].reshape(len(layout.times), -1).T
        inner = parts.places >= 0
        factors[inner] = np.hstack([early.reshape(lags, count).T, later[:count]])[inner]
        common = layout.common(theta.loadings, factors[:, lags:]) if count else 0
        return factors, np.where(parts.gaps >= 0, later[count:], x - common)

    def _write(self, parts: Split, theta: Parameters, x: np.ndarray) -> Equations:
        return write(
            np.ascontiguousarray(x), parts, theta._replace(factor_pacf=theta.factor_pacf[: self.count])
        )
