"""A change of variables that straightens each row's likelihood when it is a thin, curved ridge.

In a basis ordered from the loosest direction to the tightest, each coordinate is displaced by a quadratic in
the looser ones. The map is triangular with a unit diagonal, so it keeps volume and has an explicit inverse.
Its coefficients are the Christoffel symbols of the information, which make straight lines follow the ridge.
"""

from typing import Any, NamedTuple

import numpy as np

from panelbayes.inference.linalg import kernel
from panelbayes.inference.statespace import observation
from panelbayes.inference.statespace.space import Space

_STEP = 2e-3  # of the differences in the information
_LOOSE = 20.0  # a direction with about this information, or less, needs no straightening


class Shear(NamedTuple):
    """h = straight + basis @ (w' terms w), where w = inverse @ (straight - origin)."""

    origin: np.ndarray
    basis: np.ndarray
    inverse: np.ndarray
    terms: np.ndarray  # (rows, k, i, j), symmetric in i and j, and zero unless both are below k

    def part(self, rows: slice) -> "Shear":
        return Shear(self.origin[rows], self.basis[rows], self.inverse[rows], self.terms[rows])

    def jacobian(self, straight: np.ndarray) -> np.ndarray:
        inner = 2 * (self.terms @ (self.inverse @ (straight - self.origin)[..., None])[:, None])[..., 0]
        return np.eye(straight.shape[1]) + self.basis @ inner @ self.inverse


def around(data: Any, space: Space, origin: np.ndarray) -> Shear:
    """The shear at a path. It leaves alone states without noise, and a row without data copies its neighbour's."""
    n, moving = space.states, space.moving
    held = np.setdiff1d(np.arange(n), moving)

    def information(h: np.ndarray) -> np.ndarray:
        return np.nan_to_num(observation.derivatives(data, space.rows, h)[2], posinf=0, neginf=0)

    metric, basis = information(origin), np.zeros((len(origin), n, n))
    sizes, axes = np.linalg.eigh(metric[:, moving][:, :, moving])
    sizes = np.maximum(sizes, 0) + _LOOSE
    basis[:, held, np.arange(len(held))] = 1.0
    basis[:, moving, : len(held)] = -(axes / sizes[:, None]) @ axes.mT @ metric[:, moving][:, :, held]
    basis[:, moving, len(held) :] = axes
    steps = [_STEP * basis[..., i] for i in range(n)]
    d = np.stack(
        [basis.mT @ (information(origin + s) - information(origin - s)) @ basis for s in steps], axis=1
    )
    symbols = (d.transpose(0, 2, 1, 3) + d.transpose(0, 2, 3, 1) - d) / (4 * _STEP)
    terms, (k, i, j) = np.zeros_like(symbols), np.indices((n, n, n))
    terms[:, len(held) :] = -0.5 * symbols[:, len(held) :] / sizes[..., None, None]
    terms = np.clip(terms * ((i < k) & (j < k)), -5, 5)
    source = space.rows.copy()
    for rows in space.units:
        informed = source[rows][metric[rows].any(axis=(1, 2))]
        if len(informed):
            source[rows] = informed[np.minimum(np.searchsorted(informed, source[rows]), len(informed) - 1)]
    return Shear(origin.copy(), basis[source], np.linalg.inv(basis)[source], terms[source])


@kernel
def bend(
    origin: np.ndarray,
    basis: np.ndarray,
    inverse: np.ndarray,
    terms: np.ndarray,
    path: np.ndarray,
    undo: bool,
) -> np.ndarray:
    """The shear of a path, or its inverse."""
    n = path.shape[1]
    out, w = path.copy(), np.empty(n)
    for r in range(path.shape[0]):
        for k in range(n):
            w[k], displacement = 0.0, 0.0
            for i in range(n):
                w[k] += inverse[r, k, i] * (path[r, i] - origin[r, i])
            for i in range(k):
                for j in range(k):
                    displacement += terms[r, k, i, j] * w[i] * w[j]
            if undo:
                displacement = -displacement
                w[k] += displacement
            for i in range(n):
                out[r, i] += basis[r, i, k] * displacement
    return out
