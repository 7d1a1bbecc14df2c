"""The model given its parameters, as scalar equations on a state that is split into independent parts.

The state holds recent factors and the errors of recent gaps only: an observed error is known given the
factors. Each equation either defines a new element of the state, in the place of one no longer needed, or
is observed.

World factors tie all groups together. So the factors behind the first `cut` columns of loadings may be left
out of the state, as outer factors whose whole paths are unknown coefficients. Given them the regions, or the
groups, are independent, and each is a part with a small state of its own.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from panelbayes.inference.banded import ar_filters
from panelbayes.inference.compiled import kernel
from panelbayes.models.factor.target import Parameters


class Split(NamedTuple):
    """The equations of a period are those of the K factors, then of the N series."""

    columns: np.ndarray  # (N, width), the factor behind each loading
    cut: int
    part: np.ndarray  # (K + N,), of each equation
    places: np.ndarray  # (K,), where a factor begins in its part's state; for an outer one, -1 - its column
    gaps: np.ndarray  # (N, T), the place of each gap's error, and -1 elsewhere
    size: int  # of the largest part's state
    outer: np.ndarray  # the outer factors
    families: np.ndarray  # (F, cut), the distinct rows of outer factors, as positions in `outer`
    members: np.ndarray  # (K + N,), the equations of a period, family by family
    bounds: np.ndarray  # (F + 1,), where each family's begin


class Equations(NamedTuple):
    """Equation e says that `offset + weights . state[places] + noise` is `state[defines]`, or else zero.

    They run period by period from the presample on, which has the factors' only.
    """

    places: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    variance: np.ndarray
    defines: np.ndarray  # -1 for an observation, as the law of an outer factor is too
    part: np.ndarray
    outer: np.ndarray  # (E, lags + 1, cut), further weights on the outer factors of this and earlier periods
    starts: np.ndarray  # (P + T + 1,), where each period's equations begin


def split(missing: np.ndarray, columns: np.ndarray, orders: tuple[int, int], cut: int) -> Split:
    """For factors and errors of these `orders`. Where all factors are outer, each series is a part."""
    (n, width), (p, q) = columns.shape, orders
    parts = np.unique(columns[:, cut] if cut < width else np.arange(n), return_inverse=True)[1]
    row, column = np.unravel_index(np.unique(columns, return_index=True)[1], (n, max(width, 1)))
    places, gaps, size, depth = -1 - column, np.full(missing.shape, -1, np.int64), 1, max(p, q + 1)
    for part in range(parts.max() + 1):
        series = parts == part
        inner = np.unique(columns[series, cut:])
        places[inner] = depth * np.arange(len(inner))
        gaps[series] = _gap_places(missing[series], q, depth * len(inner))
        size = max(size, depth * len(inner), gaps[series].max() + 1)
    outer, (families, family) = np.unique(columns[:, :cut]), np.unique(columns[:, :cut], False, True, axis=0)
    rows = np.r_[row, np.arange(n)]  # a factor goes with the first series that loads on it
    members = np.argsort(family[rows], kind="stable")
    bounds = np.searchsorted(family[rows][members], np.arange(len(families) + 1))
    families = np.ascontiguousarray(np.searchsorted(outer, families))
    return Split(columns, cut, parts[rows], places, gaps, int(size), outer, families, members, bounds)


def _gap_places(gaps: np.ndarray, order: int, begin: int) -> np.ndarray:
    """A place in the state, from `begin` on, for each gap's error while `order` later periods need it."""
    places, taken = np.full(gaps.shape, -1, np.int64), deque[tuple[int, int]]()
    for t, i in np.argwhere(gaps.T):
        places[i, t] = taken.popleft()[1] if taken and taken[0][0] < t - order else begin + len(taken)
        taken.append((t, places[i, t]))
    return places


@kernel
def write(x: np.ndarray, parts: Split, theta: Parameters) -> Equations:
    (n, periods), (count, p), q = x.shape, theta.factor_pacf.shape, theta.error_pacf.shape[1]
    columns, cut, gaps, depth = parts.columns, parts.cut, parts.gaps, max(p, q + 1)
    total, terms = count * (p + periods) + n * periods, max(p, (q + 1) * max(columns.shape[1] - cut, 1))
    places, weights = np.zeros((total, terms), np.int64), np.zeros((total, terms))
    offset, variance, defines = np.zeros(total), np.ones(total), np.empty(total, np.int64)
    part, starts = np.empty(total, np.int64), np.zeros(p + periods + 1, np.int64)
    outer = np.zeros((total, max(p, q) + 1, cut))
    factor_filters, error_filters = ar_filters(theta.factor_pacf, False), ar_filters(theta.error_pacf, True)
    e, slots = 0, np.empty(max(p, q) + 1, np.int64)
    for s in range(p + periods):
        t = s - p
        for j in range(slots.shape[0]):
            slots[j] = (s - j) % depth
        for k in range(count):
            place, part[e] = parts.places[k], parts.part[k]
            defines[e] = place + slots[0] if place >= 0 else -1
            offset[e] = theta.initial_mean[k] if t < 0 else theta.constant[k]
            for j in range(1 if t < 0 else p + 1):
                weight = -factor_filters[k, p, j]
                if place < 0:
                    outer[e, j, -1 - place] = weight
                elif j > 0:
                    places[e, j - 1], weights[e, j - 1] = place + slots[j], weight
            e += 1
        for i in range(0 if t < 0 else n):
            m, used, part[e] = min(t, q), 0, parts.part[count + i]
            defines[e], variance[e] = gaps[i, t], theta.variance[i] / error_filters[i, m, 0] ** 2
            for j in range(int(gaps[i, t] >= 0), m + 1):
                b = -error_filters[i, m, j] / error_filters[i, m, 0]
                if gaps[i, t - j] >= 0:
                    places[e, used], weights[e, used] = gaps[i, t - j], b
                    used += 1
                    continue
                offset[e] += b * x[i, t - j]
                for a in range(cut):
                    outer[e, j, a] = -b * theta.loadings[i, a]
                for a in range(cut, columns.shape[1]):
                    places[e, used] = parts.places[columns[i, a]] + slots[j]
                    weights[e, used] = -b * theta.loadings[i, a]
                    used += 1
            e += 1
        starts[s + 1] = e
    return Equations(places, weights, offset, variance, defines, part, outer, starts)
