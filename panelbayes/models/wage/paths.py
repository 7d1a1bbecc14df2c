"""The wage equations on complete paths: from outcomes to shocks, and from shocks to outcomes."""

import numpy as np

from panelbayes.inference import mixture
from panelbayes.inference.compiled import kernel
from panelbayes.models.wage.records import Means, Panel, Parameters


def means(panel: Panel, p: Parameters) -> Means:
    return Means(panel.y_first - panel.x_first @ p.beta_first, panel.x @ p.beta)


@kernel
def shocks(panel: Panel, p: Parameters, means: Means, effects: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The shock e of every later period, given the effects and the outcomes in the gaps."""
    (u, level), out, filled = means, np.empty(panel.y.shape[0]), 0
    for i in range(u.shape[0]):
        constant = effects[i] + p.phi[panel.group[i]] * u[i]
        last, carried = panel.y_first[i], p.rho_first * u[i]
        for t in range(panel.start[i], panel.start[i + 1]):
            value = panel.y[t]
            if value != value:
                value, filled = gaps[filled], filled + 1
            error = value - p.gamma * last - level[t] - constant
            out[t], last, carried = error - carried, value, p.rho * error
    return out


@kernel
def outcomes(
    start: np.ndarray, y_first: np.ndarray, means: Means, dynamics: tuple[float, ...], e: np.ndarray
) -> np.ndarray:
    """The later outcomes that shocks `e` give. Here the level includes the spell's constant."""
    (u, level), (gamma, rho_first, rho) = means, dynamics
    out = np.empty(level.shape[0])
    for i in range(u.shape[0]):
        last, carried = y_first[i], rho_first * u[i]
        for t in range(start[i], start[i + 1]):
            last = out[t] = gamma * last + level[t] + carried + e[t]
            carried = rho * (carried + e[t])
    return out


def first_residuals(rng: np.random.Generator, laws: np.ndarray, group: np.ndarray) -> np.ndarray:
    """A draw of u for spells in the given entry groups."""
    u = np.empty(len(group))
    for g, law in enumerate(laws):
        u[group == g] = mixture.draw(rng, law, int((group == g).sum()))
    return u


def simulate(
    rng: np.random.Generator, panel: Panel, p: Parameters, effects: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """New first and later outcomes for the panel's covariates, gaps included."""
    u = first_residuals(rng, p.first, panel.group)
    effects = mixture.draw(rng, p.effect, panel.spells) if effects is None else effects
    y_first = panel.x_first @ p.beta_first + u
    level = panel.x @ p.beta + (effects + p.phi[panel.group] * u)[panel.owner]
    e = mixture.draw(rng, p.shock, len(level))
    return y_first, outcomes(panel.start, y_first, Means(u, level), p[:3], e)
