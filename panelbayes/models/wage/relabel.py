"""Moves that hand a large shock from one period to its neighbour, or to the effect.

A jump across a gap can be put down to any of the gap's shocks. Labels drawn given the shocks, and shocks
given the labels, keep it where it is for dozens of sweeps, and gamma with it. These moves draw one
unknown together with the labels of the shocks that it enters.
"""

import math

import numpy as np

from panelbayes.inference.compiled import borrowing, fused, inlined, kernel, signed
from panelbayes.inference.mixture import MEAN, SCALE, WEIGHT, fast_exp
from panelbayes.models.wage.records import Panel, Parameters

type Triple = tuple[float, float, float]

_MEAN, _PRECISION, _VARIANCE, _HEIGHT, _FIELDS = 0, 3, 6, 7, 8  # of a combination of labels
_WIDTH = 8  # their number is padded to a multiple of this, which leaves no remainder to a vector loop


@borrowing
def _shares(exponents: np.ndarray, heights: np.ndarray, top: float) -> None:
    for m in range(exponents.shape[0]):
        exponents[m] = heights[m] * fast_exp(exponents[m] - top)


@inlined
def _choose(rng: np.random.Generator, exponents: np.ndarray, heights: np.ndarray) -> int:
    """Without a branch, which the processor would mispredict. A height of zero is never chosen."""
    top, total, chosen = -np.inf, 0.0, 0
    for m in range(exponents.shape[0]):
        top = exponents[m] if exponents[m] > top else top
    _shares(exponents, heights, top)
    for m in range(exponents.shape[0]):
        total = exponents[m] = total + exponents[m]
    point = rng.random() * total
    for m in range(exponents.shape[0]):
        chosen += exponents[m] < point
    return chosen


@kernel
def _combinations(law: np.ndarray, loading: Triple, reach: int) -> np.ndarray:
    """The fields of each combination of labels, for a gap that `reach` more shocks follow."""
    size = law.shape[1]
    count = size ** (reach + 1)
    table = np.zeros((_FIELDS, -(-count // _WIDTH) * _WIDTH))
    for m in range(table.shape[1]):
        total, height = 0.0, 1.0 * (m < count)
        for j in range(reach + 1):
            k = m // size**j % size
            table[_MEAN + j, m], table[_PRECISION + j, m] = law[MEAN, k], law[SCALE, k] ** -2
            total += loading[j] ** 2 * table[_PRECISION + j, m]
            height *= law[WEIGHT, k] / law[SCALE, k]
        table[_VARIANCE, m], table[_HEIGHT, m] = 1 / total, height / math.sqrt(total)
    return table


@fused
def _pull(table: np.ndarray, m: int, loading: Triple, shocks: Triple) -> tuple[float, float]:
    """Under a combination: the slope of minus the log density in the gap, and the exponent without it."""
    pull, squares = 0.0, 0.0
    for j in range(3):
        error = shocks[j] - table[_MEAN + j, m]
        weighted = error * table[_PRECISION + j, m]
        pull, squares = pull + loading[j] * weighted, squares + weighted * error
    return pull, 0.5 * (pull * pull * table[_VARIANCE, m] - squares)


@borrowing
def _change(
    rng: np.random.Generator, table: np.ndarray, loading: Triple, shocks: Triple, work: np.ndarray
) -> float:
    """A draw of the change in one gap."""
    for m in range(table.shape[1]):
        work[m] = _pull(table, m, loading, shocks)[1]
    m = _choose(rng, work[: table.shape[1]], table[_HEIGHT])
    variance = table[_VARIANCE, m]
    return math.sqrt(variance) * rng.standard_normal() - _pull(table, m, loading, shocks)[0] * variance


@kernel
def gap_by_gap(
    rng: np.random.Generator,
    panel: Panel,
    p: Parameters,
    shocks: np.ndarray,
    gaps: np.ndarray,
    backward: bool,
) -> None:
    """Redraw each gap in place given the rest of its path, with the labels of its three shocks summed out."""
    loading = (1.0, -(p.gamma + p.rho), p.gamma * p.rho)
    last, next_to_last = (
        _combinations(p.shock, loading, signed(0)),
        _combinations(p.shock, loading, signed(1)),
    )
    usual = _combinations(p.shock, loading, signed(2))
    work = np.empty(usual.shape[1])
    rows, ends, count = np.empty(gaps.shape[0], np.int64), np.empty(gaps.shape[0], np.int64), 0
    for i in range(panel.group.shape[0]):
        for t in range(panel.start[i], panel.start[i + 1]):
            if panel.y[t] != panel.y[t]:
                rows[count], ends[count], count = t, panel.start[i + 1], count + 1
    for turn in range(count):
        gap = count - 1 - turn if backward else turn
        t = rows[gap]
        reach = min(2, ends[gap] - 1 - t)
        own = shocks[t], shocks[t + min(1, reach)], shocks[t + reach]
        if reach == 2:
            change = _change(rng, usual, loading, own, work)
        else:
            change = _change(rng, next_to_last if reach else last, loading, own, work)
        gaps[gap] += change
        for j in range(reach + 1):
            shocks[t + j] += loading[j] * change


@kernel
def effect_by_effect(
    rng: np.random.Generator,
    panel: Panel,
    p: Parameters,
    shocks: np.ndarray,
    labels: np.ndarray,
    effects: np.ndarray,
) -> None:
    """Redraw each effect in place, with its own label and that of the second period's shock summed out."""
    law, own, damped = p.shock, p.effect, 1 - p.rho
    size = law.shape[1]
    work = np.empty((4, size * own.shape[1]))
    exponents, heights, pulls, variances = work[0], work[1], work[2], work[3]
    for i in range(effects.shape[0]):
        begin, end, pull, precision = panel.start[i], panel.start[i + 1], 0.0, 0.0
        for t in range(begin + 1, end):
            weight = damped / law[SCALE, labels[t]] ** 2
            pull, precision = pull + weight * (shocks[t] - law[MEAN, labels[t]]), precision + weight * damped
        for k in range(size):
            d1, w1 = (shocks[begin] - law[MEAN, k], law[SCALE, k] ** -2) if end > begin else (0.0, 0.0)
            for j in range(own.shape[1]):
                m, d0, w0 = j * size + k, own[MEAN, j] - effects[i], own[SCALE, j] ** -2
                pulls[m], variances[m] = pull + w0 * d0 + w1 * d1, 1 / (precision + w0 + w1)
                exponents[m] = 0.5 * (pulls[m] ** 2 * variances[m] - w0 * d0 * d0 - w1 * d1 * d1)
                weight = own[WEIGHT, j] * law[WEIGHT, k]
                heights[m] = weight * math.sqrt(variances[m] * w0 * (w1 if w1 else 1.0))
        m = _choose(rng, exponents, heights)
        change = pulls[m] * variances[m] + math.sqrt(variances[m]) * rng.standard_normal()
        effects[i] += change
        for t in range(begin, end):
            shocks[t] -= change * (damped if t > begin else 1.0)
