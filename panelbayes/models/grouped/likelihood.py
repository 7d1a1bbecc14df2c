"""The density of one period's groups given log a, b, p, q, for brackets and for quantiles.

    brackets:   prod_k P_k^n_k                              P_k = F(upper_k) - F(upper_k-1)
    quantiles:  prod_k P_k^(n_k - 1) f(upper_k)             the top group has P_k^n_k
    a mean:     normal, as that of n_k draws from the group; below the top, one of them is upper_k

The state h is (rows, states), and holds the logs of those of a, b, p, q that the family has.
"""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import kernel
from panelbayes.inference.linalg import LOG_2PI
from panelbayes.inference.statespace.observation import density_of
from panelbayes.models.grouped.tails import log_groups

_STEP = 1e-6  # relative, of the differences in p and q
WIDEST = 14.0  # of log a, p or q: beyond it the beta function loses its digits, and the density is zero


class Groups(NamedTuple):
    """All groups end to end, with incomes over the reference level."""

    start: np.ndarray  # (rows + 1,) each row's first group
    log_upper: np.ndarray  # infinite for a top group
    members: np.ndarray
    mean: np.ndarray  # NaN where not given
    constant: np.ndarray  # (rows,) the terms that no parameter enters
    column: np.ndarray  # of a, b, p, q in the state, or -1 for one that is fixed at 1
    widest: int  # the most groups in a row
    quantiles: bool
    lognormal: bool


class Scratch(NamedTuple):
    wanted: np.ndarray  # (4,) whether the slope in log a, b, p or q is needed
    work: np.ndarray  # (4, 2, groups + 3) `log_groups` as it is, with p moved, with q moved; then z and log B
    found: np.ndarray  # (2, 3, groups, 5) see `moments`


@kernel
def new_scratch(groups: int) -> Scratch:
    return Scratch(np.zeros(4, np.bool_), np.zeros((4, 2, groups + 3)), np.zeros((2, 3, groups, 5)))


@kernel
def moments(log_upper: np.ndarray, x: np.ndarray, m: int, lognormal: bool, scratch: Scratch) -> None:
    """found[0, m, k] becomes log E[y^m; group k], and found[1, m, k] the log density at its log limit.

    The last axis is the value and, where `wanted`, the slopes in log a, b, p, q. Only m = 0 has a density.
    """
    wanted, work, out = scratch
    count, a, z = log_upper.shape[0], math.exp(x[0]), work[3, 0]
    p, q, tilt = math.exp(x[2]), math.exp(x[3]), m / a
    shift = tilt if lognormal else 0.0
    for k in range(count):
        z[k] = a * (log_upper[k] - x[1]) - shift
    plain = log_groups(z, count, p + tilt, q - tilt, lognormal, work[0])
    by_p, by_q, dp, dq = 0.0, 0.0, _STEP * (p + tilt), _STEP * (q - tilt)
    tilted = wanted[0] and m > 0 and not lognormal  # then a moves p + m / a and q - m / a
    use_p, use_q = wanted[2] or tilted, wanted[3] or tilted
    if use_p:
        by_p = (log_groups(z, count, p + tilt + dp, q - tilt, lognormal, work[1]) - plain) / dp
    if use_q:
        by_q = (log_groups(z, count, p + tilt, q - tilt + dq, lognormal, work[2]) - plain) / dq
    for k in range(count):
        out[0, m, k, 0] = work[0, 0, k] + (m * x[1] + 0.5 * shift**2 + plain if m else 0.0)
        out[1, m, k, 0] = work[0, 1, k] + x[0]
        if not wanted[1]:
            continue
        above = math.exp(work[0, 1, k] - work[0, 0, k])
        below = math.exp(work[0, 1, k - 1] - work[0, 0, k]) if k else 0.0
        stretch = above * (z[k] + 2 * shift) if k < count - 1 else 0.0
        stretch -= below * (z[k - 1] + 2 * shift) if k else 0.0
        slope_p = (work[1, 0, k] - work[0, 0, k]) / dp + (by_p if m else 0.0) if use_p else 0.0
        slope_q = (work[2, 0, k] - work[0, 0, k]) / dq + (by_q if m else 0.0) if use_q else 0.0
        out[0, m, k, 1] = stretch - shift**2 - tilt * (slope_p - slope_q)
        out[0, m, k, 2] = m - a * (above - below)
        out[0, m, k, 3], out[0, m, k, 4] = p * slope_p, q * slope_q
        if m == 0 and k < count - 1:
            turn = -z[k] if lognormal else p - (p + q) / (1 + math.exp(-z[k]))
            out[1, 0, k, 1], out[1, 0, k, 2] = 1 + turn * z[k], -a * turn
            out[1, 0, k, 3] = (work[1, 1, k] - work[0, 1, k]) / _STEP if use_p else 0.0
            out[1, 0, k, 4] = (work[2, 1, k] - work[0, 1, k]) / _STEP if use_q else 0.0
    if m == 0:  # higher moments are divided by this B(p, q)
        work[3, 1, 0], work[3, 1, 1], work[3, 1, 2] = plain, p * by_p, q * by_q
    else:
        for k in range(count):
            out[0, m, k, 0] -= work[3, 1, 0]
            out[0, m, k, 3] -= work[3, 1, 1]
            out[0, m, k, 4] -= work[3, 1, 2]


@density_of(Groups)
def log_likelihood(
    data: Groups,
    rows: np.ndarray,
    h: np.ndarray,
    value: np.ndarray,
    slope: np.ndarray,
    information: np.ndarray,
) -> None:
    start, log_upper, counts, means, column = data.start, data.log_upper, data.members, data.mean, data.column
    wanted, _, found = scratch = new_scratch(data.widest)
    x, lean, derive = np.zeros(4), np.zeros(4), slope.shape[0] > 0
    for j in range(4):
        wanted[j] = derive and column[j] >= 0
    for s in range(rows.shape[0]):
        begin, count = start[rows[s]], start[rows[s] + 1] - start[rows[s]]
        for i in range(slope.shape[1]):
            slope[s, i] = 0.0
            for j in range(slope.shape[1]):
                information[s, i, j] = 0.0
        value[s] = -np.inf if count else 0.0
        size, orders, inside = 0.0, 1, count > 0
        for j in range(4):
            x[j] = h[s, column[j]] if column[j] >= 0 else 0.0
            inside = inside and (j == 1 or abs(x[j]) < WIDEST)
        for g in range(begin, begin + count):
            size += counts[g]
            orders = orders if math.isnan(means[g]) else 3
        if not inside or (orders == 3 and not data.lognormal and x[0] + x[3] <= math.log(2.0)):
            continue
        for m in range(orders):
            moments(log_upper[begin : begin + count], x, m, data.lognormal, scratch)
        total = data.constant[rows[s]]
        for k in range(count):
            n, limit = counts[begin + k], 1.0 if data.quantiles and k < count - 1 else 0.0
            members = (n - limit) * found[0, 0, k, 0] if n > limit else 0.0
            total += members + (found[1, 0, k, 0] if limit else 0.0)
            has_mean = not math.isnan(means[begin + k])
            first, second, spread, variance, error = 0.0, 0.0, 1.0, 1.0, 0.0
            if has_mean:
                first = math.exp(found[0, 1, k, 0] - found[0, 0, k, 0])
                second = math.exp(found[0, 2, k, 0] - found[0, 0, k, 0])
                spread = second - first * first
                variance = (n - limit) * spread / (n * n)
                edge = math.exp(log_upper[begin + k]) if limit else 0.0
                error = means[begin + k] - ((n - limit) * first + edge) / n
                total -= 0.5 * (LOG_2PI + math.log(variance) + error * error / variance)
            if not derive:
                continue
            expected = size * math.exp(found[0, 0, k, 0])
            for i in range(4):
                if column[i] < 0:
                    continue
                own, lean[i] = found[0, 0, k, i + 1], 0.0
                slope[s, column[i]] += (n - limit) * own + (found[1, 0, k, i + 1] if limit else 0.0)
                if has_mean:
                    moved = first * (found[0, 1, k, i + 1] - own)
                    widened = (second * (found[0, 2, k, i + 1] - own) - 2 * first * moved) / spread
                    lean[i] = moved * (n - limit) / n
                    by_variance = 0.5 * widened * (error**2 / variance - 1)
                    slope[s, column[i]] += error * lean[i] / variance + by_variance
                for j in range(i + 1):
                    if column[j] >= 0:
                        term = expected * own * found[0, 0, k, j + 1] + lean[i] * lean[j] / variance
                        information[s, column[i], column[j]] += term
                        information[s, column[j], column[i]] = information[s, column[i], column[j]]
        if math.isfinite(total):
            value[s] = total


@kernel
def group_moments(data: Groups, h: np.ndarray) -> np.ndarray:
    """log E[y^m; group] for m = 0, 1, 2, as (3, groups); NaN where the distribution lacks that moment."""
    out = np.full((3, data.members.shape[0]), np.nan)
    x, scratch = np.zeros(4), new_scratch(data.widest)
    for r in range(h.shape[0]):
        begin, end = data.start[r], data.start[r + 1]
        for j in range(4):
            x[j] = h[r, data.column[j]] if data.column[j] >= 0 else 0.0
        for m in range(3 if end > begin else 0):
            if data.lognormal or math.exp(x[0] + x[3]) > m:
                moments(data.log_upper[begin:end], x, m, data.lognormal, scratch)
                for k in range(end - begin):
                    out[m, begin + k] = scratch.found[0, m, k, 0]
    return out
