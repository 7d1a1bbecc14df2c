"""Where each spell stands at its last observed wage: its effect and its error, given its history.

This is the law that `latents.redraw` samples, but with each person's own random numbers.
"""

import math

import numpy as np

from panelbayes.inference.linalg import kernel
from panelbayes.inference.mixture import MEAN, SCALE, WEIGHT
from panelbayes.models.wage import paths
from panelbayes.models.wage.kalman import observe, predict
from panelbayes.models.wage.records import Panel, Parameters
from panelbayes.models.wage.simulation.noise import HISTORY, branch, normal, uniform

OUTCOME, ERROR, EFFECT, RESIDUAL = range(4)
_BURN_IN, _SWEEPS = 60, 3  # of labels and latents, before the first draw and between draws


def condition(keys: np.ndarray, panel: Panel, values: list[Parameters]) -> np.ndarray:
    """(4, values, spells): the last outcome and error, the effect and the first-period residual.

    Draws are exact and independent with normal shocks. With a mixture they come from one Gibbs chain a spell.
    """
    out = np.empty((4, len(values), panel.spells))
    labels = np.full(len(panel.y), values[0].shock[WEIGHT].argmax())
    for s, p in enumerate(values):
        if s == 0 or p is not values[s - 1]:
            u, level = paths.means(panel, p)
        sweeps = 1 if p.shock.shape[1] == 1 else _SWEEPS if s else _BURN_IN
        out[:, s] = _sweep(keys, s, sweeps, panel, p, u, level, labels)
    return out


@kernel
def _pick(log_weights: np.ndarray, heights: np.ndarray, count: int, chance: float) -> int:
    """One of the first `count` indices, in proportion to height * exp(log weight). Overwrites `heights`."""
    top, total = -np.inf, 0.0
    for k in range(count):
        top = max(top, log_weights[k])
    for k in range(count):
        total += heights[k] * math.exp(log_weights[k] - top)
        heights[k] = total
    chosen = 0
    for k in range(count - 1):
        chosen += chance * total > heights[k]
    return chosen


@kernel
def _sweep(
    keys: np.ndarray,
    draw: int,
    sweeps: int,
    panel: Panel,
    p: Parameters,
    u: np.ndarray,
    level: np.ndarray,
    labels: np.ndarray,
) -> np.ndarray:
    """Draw the effect given the shock labels, the shocks given both, and new `labels` in place."""
    y, gamma, shock, effect = panel.y, p.gamma, p.shock, p.effect
    out, longest = np.empty((4, u.shape[0])), 1
    for i in range(u.shape[0]):
        longest = max(longest, panel.start[i + 1] - panel.start[i])
    precision, gain, surprise, e = np.empty(longest), np.empty(longest), np.empty(longest), np.empty(longest)
    exponents, heights = (
        np.empty(shock.shape[1] + effect.shape[1]),
        np.empty(shock.shape[1] + effect.shape[1]),
    )
    for i in range(u.shape[0]):
        begin, end, carried = panel.start[i], panel.start[i + 1], p.phi[panel.group[i]] * u[i]
        for sweep in range(sweeps):
            key = branch(branch(branch(keys[i], HISTORY), draw), sweep)

            # The likelihood of the effect is exp(b tau - h tau^2 / 2).
            belief, r, b, h = (panel.y_first[i], u[i], 0.0, 0.0, 0.0, 0.0, 0.0), p.rho_first, 0.0, 0.0
            for t in range(begin, end):
                s, k = t - begin, labels[t]
                belief = predict(belief, gamma, r, level[t] + carried, shock[MEAN, k], shock[SCALE, k] ** 2)
                r = p.rho
                if y[t] == y[t]:
                    precision[s], gain[s] = 1 / belief[4], belief[5] / belief[4]
                    b += (y[t] - belief[0]) * belief[2] * precision[s]
                    h += belief[2] ** 2 * precision[s]
                    belief = observe(belief, y[t], precision[s])
            for k in range(effect.shape[1]):
                mean, variance = effect[MEAN, k], effect[SCALE, k] ** 2
                shrink = 1 / (1 + h * variance)
                exponents[k] = (b - 0.5 * h * mean) * mean + 0.5 * (b - h * mean) ** 2 * variance * shrink
                heights[k] = effect[WEIGHT, k] * math.sqrt(shrink)
            own = branch(key, 0)
            k = _pick(exponents, heights, effect.shape[1], uniform(own, 0))
            variance = effect[SCALE, k] ** 2 / (1 + h * effect[SCALE, k] ** 2)
            tau = effect[MEAN, k] + variance * (b - h * effect[MEAN, k]) + math.sqrt(variance) * normal(own)

            # Shocks come from their prior, and are then moved by the smoothed difference from the data.
            last, error, r = panel.y_first[i], u[i], p.rho_first
            for t in range(begin, end):
                s, k = t - begin, labels[t]
                e[s] = shock[MEAN, k] + shock[SCALE, k] * normal(branch(key, s + 1))
                error, r = r * error + e[s], p.rho
                last = gamma * last + level[t] + carried + tau + error
                if y[t] == y[t]:
                    surprise[s] = y[t] - last
                    last, error = y[t], error + gain[s] * surprise[s]
            out[OUTCOME, i], out[ERROR, i], out[EFFECT, i], out[RESIDUAL, i] = last, error, tau, u[i]
            by_outcome, by_error = 0.0, 0.0
            for t in range(end - 1, begin - 1, -1):
                s = t - begin
                if y[t] == y[t]:
                    by_outcome = surprise[s] * precision[s] - by_error * gain[s]
                ahead = by_error + by_outcome
                e[s] += shock[SCALE, labels[t]] ** 2 * ahead
                by_outcome, by_error = gamma * by_outcome, p.rho * ahead
                if shock.shape[1] > 1:
                    for k in range(shock.shape[1]):
                        exponents[k] = -0.5 * ((e[s] - shock[MEAN, k]) / shock[SCALE, k]) ** 2
                        heights[k] = shock[WEIGHT, k] / shock[SCALE, k]
                    labels[t] = _pick(exponents, heights, shock.shape[1], uniform(branch(key, s + 1), 0))
    return out
