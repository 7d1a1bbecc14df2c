"""Moves that hand a large shock from one period to its neighbour, or to the effect.

A jump across a gap can be put down to any of the gap's shocks. Labels drawn given the shocks, and shocks
given the labels, keep it where it is for dozens of sweeps, and gamma with it. These moves draw one
unknown together with the labels of the shocks that it enters.
"""

import math

import numpy as np

from panelbayes.inference.compiled import inlined, kernel
from panelbayes.inference.linalg import draw_index
from panelbayes.inference.mixture import MEAN, SCALE, WEIGHT, fast_exp
from panelbayes.models.wage.records import Panel, Parameters


@inlined
def _choose(rng: np.random.Generator, exponents: np.ndarray, heights: np.ndarray) -> int:
    top = -np.inf
    for m in range(exponents.shape[0]):
        top = exponents[m] if exponents[m] > top else top
    for m in range(exponents.shape[0]):
        exponents[m] = heights[m] * fast_exp(exponents[m] - top)
    return draw_index(rng, exponents)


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
    law, size = p.shock, p.shock.shape[1]
    loading = (1.0, -(p.gamma + p.rho), p.gamma * p.rho)
    # For each count of shocks that follow and each combination of labels: means, precisions, and the height.
    mean, precision = np.zeros((3, 3, size**3)), np.zeros((3, 3, size**3))
    variance, height = np.zeros((3, size**3)), np.ones((3, size**3))
    for reach in range(3):
        for m in range(size ** (reach + 1)):
            total = 0.0
            for j in range(reach + 1):
                k = m // size**j % size
                mean[reach, j, m], precision[reach, j, m] = law[MEAN, k], law[SCALE, k] ** -2
                total += loading[j] ** 2 * precision[reach, j, m]
                height[reach, m] *= law[WEIGHT, k] / law[SCALE, k]
            variance[reach, m] = 1 / total
            height[reach, m] /= math.sqrt(total)
    exponents, pulls = np.empty(size**3), np.empty(size**3)
    rows, ends, count = np.empty(gaps.shape[0], np.int64), np.empty(gaps.shape[0], np.int64), 0
    for i in range(panel.group.shape[0]):
        for t in range(panel.start[i], panel.start[i + 1]):
            if panel.y[t] != panel.y[t]:
                rows[count], ends[count], count = t, panel.start[i + 1], count + 1
    for turn in range(count):
        gap = count - 1 - turn if backward else turn
        t = rows[gap]
        reach = min(2, ends[gap] - 1 - t)
        e0, e1, e2 = shocks[t], shocks[t + min(1, reach)], shocks[t + reach]
        combinations = size ** (reach + 1)
        for m in range(combinations):
            d0, d1, d2 = e0 - mean[reach, 0, m], e1 - mean[reach, 1, m], e2 - mean[reach, 2, m]
            w0, w1, w2 = d0 * precision[reach, 0, m], d1 * precision[reach, 1, m], d2 * precision[reach, 2, m]
            pulls[m] = w0 + loading[1] * w1 + loading[2] * w2
            exponents[m] = 0.5 * (pulls[m] ** 2 * variance[reach, m] - w0 * d0 - w1 * d1 - w2 * d2)
        m = _choose(rng, exponents[:combinations], height[reach])
        change = math.sqrt(variance[reach, m]) * rng.standard_normal() - pulls[m] * variance[reach, m]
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
