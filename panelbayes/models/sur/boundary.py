"""The law of a likelihood ratio when the null has no effects, so that their variances are on the boundary.

It is the squared length of a normal vector's projection on the cone of semidefinite matrices, in the metric
of the information (Self and Liang, 1987). That is a chi-squared times a share that depends on the vector's
direction alone, so a fixed set of directions gives even small tail chances.
"""

import numpy as np
from scipy import special, stats

from panelbayes.models.sur.system import System
from panelbayes.models.sur.units import Rows, precisions

_FORMS = ["none", "diagonal", "correlated"]
_DIRECTIONS, _MOST_STEPS, _SETTLED = 2**13, 300, 1e-4


def entries(size: int, form: str) -> np.ndarray:
    """An orthonormal basis of the symmetric matrices of this form."""
    pairs = [(i, j) for i in range(size) for j in range(i + 1) if _FORMS.index(form) > (i != j)]
    basis = np.zeros((len(pairs), size, size))
    for matrix, (i, j) in zip(basis, pairs, strict=True):
        matrix[i, j] = matrix[j, i] = 1.0 if i == j else np.sqrt(0.5)
    return basis


def tail(statistic: float, df: int, system: System, structure: dict[str, str], error: np.ndarray) -> float:
    """The p-value. `df` counts the effects' entries and all other restrictions; `structure` is the larger."""
    return cone_tail(
        statistic, df, entries(system.size, structure["effect"]), _information(system, structure, error)
    )


def cone_tail(statistic: float, df: int, basis: np.ndarray, metric: np.ndarray) -> float:
    """The same for the entries in `basis`, on which the information is `metric`."""
    if statistic < 1e-6:
        return 1.0
    if len(basis) == 1:
        return float(stats.chi2.sf(statistic, df) + (stats.chi2.sf(statistic, df - 1) if df > 1 else 0.0)) / 2
    z = special.ndtri(stats.qmc.Sobol(df, rng=0).random(_DIRECTIONS).clip(1e-12))
    inside, free = np.split(np.vstack([z, -z]), [len(basis)], axis=1)
    nearest = target = inside @ np.linalg.inv(np.linalg.cholesky(metric))
    for _ in range(_MOST_STEPS):  # projected gradient descent
        values, vectors = np.linalg.eigh(np.tensordot(nearest + (target - nearest) @ metric, basis, 1))
        positive = vectors * np.maximum(values, 0)[:, None] @ vectors.mT
        before, nearest = nearest, np.tensordot(positive, basis, ((1, 2), (1, 2)))
        if np.abs(nearest - before).max() < _SETTLED:
            break
    others = (free**2).sum(axis=1)
    shares = ((nearest @ metric * nearest).sum(axis=1) + others) / ((inside**2).sum(axis=1) + others)
    return float(stats.chi2.sf(statistic / np.maximum(shares, 1e-100), df).mean())


def _information(system: System, structure: dict[str, str], error: np.ndarray) -> np.ndarray:
    """On the effects' entries, with the errors' estimated too. Its largest eigenvalue is one.

    The entries are taken in a frame that leaves the cone as it is, and makes the metric nearly round.
    """
    rows = Rows(system.z, system.seen, system.unit)
    inverse = precisions(rows.patterns, root := np.linalg.cholesky(error))[0]
    totals = np.add.reduceat(inverse[rows.pattern], rows.edges[:-1])
    by_row = np.einsum("p,pij,pkl->ijkl", np.bincount(rows.pattern), inverse, inverse)
    by_unit = np.einsum("uij,ukl->ijkl", totals, totals, optimize=True)
    effect, noise = (entries(system.size, structure[kind]) for kind in ("effect", "error"))
    frame = root if structure["effect"] == "correlated" else np.diag(np.diag(np.linalg.inv(error)) ** -0.5)
    effect = frame @ effect @ frame.T

    def trace(products: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("ijkl,ajk,bli->ab", products, a, b, optimize=True)

    cross = trace(by_row, effect, noise)
    metric = trace(by_unit, effect, effect) - cross @ np.linalg.solve(trace(by_row, noise, noise), cross.T)
    return metric / np.linalg.eigvalsh(metric)[-1]
