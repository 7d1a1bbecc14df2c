"""Errors and future paths, for each draw of the parameters. Arrays are (draws, periods)."""

import numpy as np

from panelbayes.inference.graph import Draws


def next_shocks(draws: Draws, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The standardised innovation after each period of these paths; NaN after the last."""
    shocks = x[:, 1:] - draws["phi"][:, None] * x[:, :-1] - (draws["beta"] @ z[1:].T if z.size else 0)
    return np.column_stack([shocks / draws["sigma"][:, None], np.full(len(x), np.nan)])


def errors(draws: Draws, shocks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Of unit variance, given the innovations that follow them."""
    found = rng.standard_normal(shocks.shape)
    if "leverage" in draws:
        leverage = draws["leverage"][:, None] * ~np.isnan(shocks)
        found = leverage * np.nan_to_num(shocks) + np.sqrt(1 - leverage**2) * found
    if "nu" in draws:
        nu = draws["nu"][:, None]
        found *= np.sqrt((nu - 2) / rng.chisquare(nu, shocks.shape))
    return found


def continued(
    draws: Draws, x: np.ndarray, error: np.ndarray, z: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A path through the rows of `z`, from the last x and its standardised error, which may be NaN."""
    shocks, path = rng.standard_normal((len(z), len(x))), np.empty((len(x), len(z)))
    if "leverage" in draws and not np.isnan(error).any():
        if "nu" in draws:
            error = error * np.sqrt(rng.chisquare(draws["nu"] + 1) / (draws["nu"] - 2 + error**2))
        shocks[0] = draws["leverage"] * error + np.sqrt(1 - draws["leverage"] ** 2) * shocks[0]
    for t in range(len(z)):
        drift = draws["beta"] @ z[t] if z.size else 0
        x = path[:, t] = draws["phi"] * x + drift + draws["sigma"] * shocks[t]
    return path
