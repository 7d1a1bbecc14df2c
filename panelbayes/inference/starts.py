"""Where chains start when a search has found several modes, and the errors that end a search."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import optimize

_MARGIN = 20.0  # in log density: a mode further below the best has no mass to speak of
_RULED_OUT = 1e12  # stands for a log density of minus infinity, which an optimiser cannot take
# What linear algebra raises at a degenerate point. A search that meets one has failed, not the fit.
NUMERICAL = (ValueError, ArithmeticError)


def plausible[M: Any](modes: Sequence[M]) -> list[M]:
    """Of modes sorted by falling `height`, those that may hold mass."""
    return [mode for mode in modes if mode.height >= modes[0].height - _MARGIN]


def mode_in_turn[M: Any](modes: Sequence[M], rng: np.random.Generator) -> M:
    """Chains take the plausible modes in turn, so that R-hat shows a failure to mix between them."""
    chain = sum(getattr(rng.bit_generator.seed_seq, "spawn_key", ()))
    return plausible(modes)[chain % len(plausible(modes))]


@np.errstate(all="ignore")
def tilted(
    mean: np.ndarray, covariance: np.ndarray, entries: Sequence[int], term: Callable[[np.ndarray], float]
) -> tuple[np.ndarray, float]:
    """Where a Gaussian mode moves once its log density gets a term in some entries, and what it gains."""
    root = np.linalg.cholesky(covariance[np.ix_(entries, entries)])
    directions = np.linalg.solve(root, covariance[entries]).T

    def loss(z: np.ndarray) -> float:
        return float(np.fmin(z @ z / 2 - term(mean + directions @ z), _RULED_OUT))

    nearby = np.random.default_rng(0).standard_normal((30, len(entries))) * np.linspace(0, 6, 30)[:, None]
    start = min(nearby, key=loss)  # the term may rule the mean itself out
    best = min(start, optimize.minimize(loss, start, options={"maxiter": 50}).x, key=loss)
    return mean + directions @ best, -loss(best) if loss(best) < _RULED_OUT else -np.inf
