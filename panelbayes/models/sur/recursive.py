"""Standard errors of maximum likelihood when one equation's outcome is another's regressor.

The likelihood of such a system is the usual one. But the coefficients are no longer orthogonal to the
correlations, so the errors of GLS, which take those as known, are too small.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from panelbayes.models.sur.likelihood import Covariances, Maximum, Sample

_STEP = 1e-7
_FLAT = 1e-4  # information, relative to that with known covariances


class Profile(NamedTuple):
    """Of eta, with the covariances estimated too."""

    spread: np.ndarray
    unknown: np.ndarray  # which coefficients lie on a ridge
    influence: np.ndarray  # (units, eta)


def profile(sample: Sample, best: Maximum, structure: dict[str, str]) -> Profile:
    """From the observed information, by differences of the scores."""
    directions, centre = _directions(best.covariances, structure), np.array(best.covariances)

    def scores(covariances: np.ndarray) -> np.ndarray:
        precision, shift = sample.normal_equations(Covariances(*covariances))
        slopes = sample.log_likelihood(best.eta, Covariances(*covariances))[1:]
        return np.r_[shift - precision @ best.eta, np.tensordot(directions, slopes, 3)]

    start = scores(centre)
    information = np.array([start - scores(centre + _STEP * d) for d in directions]) / _STEP
    cross, own = np.split(information, [len(best.eta)], axis=1)
    slopes = linalg.pinvh((own + own.T) / 2) @ cross
    known = sample.normal_equations(best.covariances)[0]
    values, vectors = linalg.eigh(known - cross.T @ slopes, known)
    kept, loads = values > _FLAT, sample.system.to_beta @ vectors
    spread = vectors[:, kept] / values[kept] @ vectors[:, kept].T
    unknown = (loads[:, ~kept] ** 2).sum(axis=1) > _FLAT * (loads**2).sum(axis=1)
    by_unit = sample.weighted(best.covariances).scores(sample.system, sample.system.weights(best.eta))
    by_unit -= (
        np.tensordot(sample.covariance_scores(best.eta, best.covariances), np.moveaxis(directions, 0, -1), 3)
        @ slopes
    )
    return Profile(spread, unknown, by_unit @ spread)


def _directions(covariances: Covariances, structure: dict[str, str]) -> np.ndarray:
    """(entries, 2, G, G): semidefinite steps that span the free entries, each of its matrix's own size."""
    error, effect = covariances
    size, found = len(error), []
    for k, (kind, scale) in enumerate({"error": error, "effect": error + effect}.items()):
        correlated = structure[kind] == "correlated"
        frame = np.linalg.cholesky(scale if correlated else np.diag(np.diag(scale)))
        for i, j in zip(*np.tril_indices(size), strict=True):
            if correlated or (i == j and structure[kind] == "diagonal"):
                found.append(np.zeros((2, size, size)))
                found[-1][k] = np.outer(frame[:, i] + frame[:, j], frame[:, i] + frame[:, j])
    return np.array(found)
