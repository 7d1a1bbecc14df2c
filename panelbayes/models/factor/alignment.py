"""Signs and rotations that make draws comparable. They change no fitted value."""

import numpy as np

from panelbayes.models.factor.layout import Layout
from panelbayes.models.factor.target import Parameters

_ROUNDS = 5


def rotations(layout: Layout, theta: Parameters) -> list[np.ndarray]:
    """For each block, an orthogonal matrix R for each draw: loadings become B R and factors R' F.

    Loadings are brought as near to their own mean as they go (Procrustes). The common orientation is the one
    that separates the factors by persistence, the most persistent first, and gives positive mean loadings.
    """
    found = []
    for _, _, factors, series, block in layout.blocks:
        loadings = theta.loadings[:, series, block]
        reference = loadings[len(loadings) // 2]
        for _ in range(_ROUNDS):
            u, _, vt = np.linalg.svd(loadings.mT @ reference)
            turn = u @ vt
            reference = (loadings @ turn).mean(axis=0)
        persistence = (turn.mT @ (theta.factor_pacf[:, factors, :1] * turn)).mean(axis=0)
        axes = np.linalg.eigh(persistence if layout.lags else reference.T @ reference)[1][:, ::-1]
        found.append(turn @ (axes * np.where((reference @ axes).sum(axis=0) < 0, -1, 1)))
    return found


def align(layout: Layout, theta: Parameters, paths: np.ndarray | None = None) -> Parameters:
    """Draws of the parameters after `rotations`; draws of the factors are rotated in place.

    A rotated factor's partial autocorrelations are a weighted mean of the old, exact for signs and swaps.
    """
    new = Parameters(*(x.copy() for x in theta))
    for (_, _, factors, series, block), turn in zip(layout.blocks, rotations(layout, theta), strict=True):
        new.loadings[:, series, block] = theta.loadings[:, series, block] @ turn
        new.constant[:, factors] = np.einsum("sab,sa->sb", turn, theta.constant[:, factors])
        new.initial_mean[:, factors] = np.einsum("sab,sa->sb", turn, theta.initial_mean[:, factors])
        new.factor_pacf[:, factors] = (turn**2).mT @ theta.factor_pacf[:, factors]
        if paths is not None:
            paths[:, factors] = turn.mT @ paths[:, factors]
    return new
