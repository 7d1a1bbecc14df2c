"""The exact likelihood, and exact draws of all factors and gaps at once given the parameters.

The state holds recent factors and the errors of recent gaps only: an observed error is known given the
factors. The filter runs one equation at a time, and each either defines a new element of the state,
in the place of one no longer needed, or is observed.
"""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.banded import ar_filters
from panelbayes.inference.compiled import kernel
from panelbayes.inference.linalg import LOG_2PI
from panelbayes.models.factor.layout import Layout
from panelbayes.models.factor.target import Parameters


class Equations(NamedTuple):
    """Equation e says that `offset + weights . state[places] + noise` is `state[defines]`, or else zero.

    They run period by period from the presample on: the K factors, then the N series.
    """

    places: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    variance: np.ndarray
    defines: np.ndarray  # -1 for an observation


def gap_places(gaps: np.ndarray, order: int, begin: int) -> np.ndarray:
    """A place in the state, from `begin` on, for each gap's error while `order` later periods need it."""
    places, spare, size = np.full(gaps.shape, -1, np.int64), list[int](), begin
    for t in range(gaps.shape[1]):
        if t > order:
            spare += list(places[gaps[:, t - order - 1], t - order - 1])
        for i in np.flatnonzero(gaps[:, t]):
            if not spare:
                spare, size = [size], size + 1
            places[i, t] = spare.pop()
    return places


@kernel
def _equations(x: np.ndarray, columns: np.ndarray, gaps: np.ndarray, theta: Parameters) -> Equations:
    (n, periods), (count, p), q = x.shape, theta.factor_pacf.shape, theta.error_pacf.shape[1]
    depth, width = max(p, q + 1), columns.shape[1]
    total, terms = count * (p + periods) + n * periods, max(p, (q + 1) * max(width, 1))
    places, weights = np.zeros((total, terms), np.int64), np.zeros((total, terms))
    offset, variance, defines = np.zeros(total), np.ones(total), np.empty(total, np.int64)
    factor_filters, error_filters = ar_filters(theta.factor_pacf, False), ar_filters(theta.error_pacf, True)
    e = 0
    for s in range(p + periods):
        t = s - p
        for k in range(count):
            defines[e] = k * depth + s % depth
            offset[e] = theta.initial_mean[k] if t < 0 else theta.constant[k]
            for j in range(0 if t < 0 else p):
                places[e, j], weights[e, j] = k * depth + (s - j - 1) % depth, -factor_filters[k, p, j + 1]
            e += 1
        for i in range(0 if t < 0 else n):
            m, used = min(t, q), 0
            defines[e], variance[e] = gaps[i, t], theta.variance[i] / error_filters[i, m, 0] ** 2
            for j in range(int(gaps[i, t] >= 0), m + 1):
                b = -error_filters[i, m, j] / error_filters[i, m, 0]
                if gaps[i, t - j] >= 0:
                    places[e, used], weights[e, used] = gaps[i, t - j], b
                    used += 1
                    continue
                offset[e] += b * x[i, t - j]
                for a in range(width):
                    places[e, used] = columns[i, a] * depth + (s - j) % depth
                    weights[e, used] = -b * theta.loadings[i, a]
                    used += 1
            e += 1
    return Equations(places, weights, offset, variance, defines)


@kernel
def _solve(equations: Equations, size: int, smooth: bool) -> np.ndarray:
    """For each equation, the log density of an observation; or with `smooth`, the mean of what it defines."""
    places, weights, offset, variance, defines = equations
    total, terms = places.shape
    mean, covariance, out = np.zeros(size), np.zeros((size, size)), np.zeros(total)
    crosses, centres, spreads = np.empty((total if smooth else 1, size)), np.empty(total), np.empty(total)
    for e in range(total):
        cross = crosses[e if smooth else 0]
        centre, spread = offset[e], variance[e]
        for a in range(size):
            cross[a] = 0.0
        for j in range(terms):
            place, weight = places[e, j], weights[e, j]
            if weight != 0.0:
                centre += weight * mean[place]
                for a in range(size):
                    cross[a] += weight * covariance[place, a]
        for j in range(terms):
            spread += weights[e, j] * cross[places[e, j]]
        centres[e], spreads[e] = centre, spread
        if defines[e] >= 0:
            mean[defines[e]], cross[defines[e]] = centre, spread
            for a in range(size):
                covariance[defines[e], a] = covariance[a, defines[e]] = cross[a]
            continue
        out[e] = -0.5 * (LOG_2PI + math.log(spread) + centre * centre / spread)
        for a in range(size):
            gain = cross[a] / spread
            mean[a] -= gain * centre
            for b in range(size):
                covariance[a, b] -= gain * cross[b]
    if smooth:
        pull = np.zeros(size)
        for e in range(total - 1, -1, -1):
            out[e] = centres[e]
            for a in range(size):
                out[e] += crosses[e, a] * pull[a]
            if defines[e] >= 0:
                passed, pull[defines[e]] = pull[defines[e]], 0.0
            else:
                passed = -out[e] / spreads[e]
            for j in range(terms):
                pull[places[e, j]] += weights[e, j] * passed
    return out


class Filter:
    """The filter for one layout. With `factors=False` it is that of the errors alone."""

    def __init__(self, layout: Layout, factors: bool = True) -> None:
        self.layout, order = layout, max(layout.error_lags, 1)
        self.count = len(layout.factor_names) if factors else 0
        self.columns = layout.columns if factors else np.zeros((len(layout.keys), 0), np.int64)
        begin = self.count * max(layout.presample, order + 1)
        self.gaps = gap_places(np.isnan(layout.x), order, begin)
        self.size = int(max(begin, self.gaps.max() + 1, 1))
        self._jacobian = -np.log(layout.scale[:, 0]) @ np.isfinite(layout.x)

    def log_likelihood(self, theta: Parameters, x: np.ndarray | None = None) -> np.ndarray:
        """The density of each period's observed values given earlier ones, in the data's units."""
        terms = _solve(self._equations(theta, x), self.size, False)[self.count * self.layout.presample :]
        return terms.reshape(len(self.layout.times), -1).sum(axis=1) + self._jacobian

    def draw(
        self, theta: Parameters, rng: np.random.Generator, x: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Factors (K, P + T) and errors (N, T). With noise added to every equation, the mean is a draw."""
        layout, count, lags = self.layout, self.count, self.layout.presample
        equations = self._equations(theta, x)
        equations.offset[:] += np.sqrt(equations.variance) * rng.standard_normal(len(equations.offset))
        values = _solve(equations, self.size, True)
        early, later = values[: count * lags], values[count * lags :].reshape(len(layout.times), -1).T
        factors = np.hstack([early.reshape(lags, count).T, later[:count]])
        common = layout.common(theta.loadings, factors[:, lags:]) if count else 0
        known = (layout.x if x is None else x) - common
        return factors, np.where(self.gaps >= 0, later[count:], known)

    def _equations(self, theta: Parameters, x: np.ndarray | None) -> Equations:
        theta = theta._replace(factor_pacf=theta.factor_pacf[: self.count])
        x = self.layout.x if x is None else np.ascontiguousarray(x)
        return _equations(x, self.columns, self.gaps, theta)
