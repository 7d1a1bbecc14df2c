"""Where each spell stands at its last observed wage: its effect and its error, given its history.

These are the sampler's draws of the latents, made from each person's own random numbers.
"""

import numpy as np

from panelbayes.inference import mixture
from panelbayes.inference.compiled import kernel
from panelbayes.inference.mixture import NO_NOISE, WEIGHT
from panelbayes.models.wage import latents, paths
from panelbayes.models.wage.records import Panel, Parameters
from panelbayes.models.wage.simulation.noise import HISTORY, branch, normal, uniform

OUTCOME, ERROR, EFFECT, RESIDUAL = range(4)
_SWEEPS = 3  # of labels and latents between draws


def condition(keys: np.ndarray, panel: Panel, values: list[Parameters]) -> np.ndarray:
    """(4, values, spells): the last outcome and error, the effect and the first-period residual.

    Every spell must end in an observed outcome. Draws are exact and independent with normal shocks.
    With a mixture they come from one Gibbs chain a spell.
    """
    out = np.empty((4, len(values), panel.spells))
    out[OUTCOME] = panel.merged(panel.y_first, panel.y)[panel.start[1:] + np.arange(panel.spells)]
    labels = np.full(len(panel.y), values[0].shock[WEIGHT].argmax(), np.uint8)
    for s, p in enumerate(values):
        if s == 0 or p is not values[s - 1]:
            means = paths.means(panel, p)
        for sweep in range(1 if p.shock.shape[1] == 1 else _SWEEPS if s else latents.BURN_IN):
            by_spell, by_row, normals = _numbers(keys, s, sweep, panel.start, p)
            effects, gaps = latents.draw_at(by_spell, normals, panel, p, means, labels)
            shocks = paths.shocks(panel, p, means, effects, gaps)
            labels = mixture.labels_at(by_row, shocks, NO_NOISE, p.shock)
        out[ERROR:, s] = _last_errors(panel.start, means.u, shocks, p.rho_first, p.rho), effects, means.u
    return out


@kernel
def _numbers(
    keys: np.ndarray, draw: int, sweep: int, start: np.ndarray, p: Parameters
) -> tuple[np.ndarray, ...]:
    """Uniform numbers by spell and by later period, if their law is a mixture, and normal ones by cell."""
    by_spell, by_row = np.empty(keys.shape[0]), np.empty(start[-1])
    normals = np.empty(keys.shape[0] + start[-1])
    for i in range(keys.shape[0]):
        key = branch(branch(branch(keys[i], HISTORY), draw), sweep)
        by_spell[i] = uniform(branch(key, 0), 0) if p.effect.shape[1] > 1 else 0.0
        normals[start[i] + i] = normal(branch(key, 0))
        for t in range(start[i], start[i + 1]):
            own = branch(key, t - start[i] + 1)
            by_row[t], normals[t + i + 1] = uniform(own, 0) if p.shock.shape[1] > 1 else 0.0, normal(own)
    return by_spell, by_row, normals


@kernel
def _last_errors(
    start: np.ndarray, u: np.ndarray, shocks: np.ndarray, rho_first: float, rho: float
) -> np.ndarray:
    errors = u.copy()
    for i in range(u.shape[0]):
        for t in range(start[i], start[i + 1]):
            errors[i] = (rho if t > start[i] else rho_first) * errors[i] + shocks[t]
    return errors
