"""What a design matrix says of its coefficients: which are not identified, and how large they may be."""

import numpy as np

from panelbayes.errors import InputError, listing

_ROWS = 20_000  # held in double precision at once
_COLLINEAR = 1e-11


def dependent_columns(matrix: np.ndarray, chosen: np.ndarray | None = None) -> dict[int, list[int]]:
    """For each column that is a linear combination of earlier ones, which those are.

    chosen: a mask of the rows that count, which saves a copy of a large matrix.
    """
    rows = np.arange(len(matrix)) if chosen is None else np.flatnonzero(chosen)
    blocks = (np.asarray(matrix[rows[start : start + _ROWS]], float) for start in range(0, len(rows), _ROWS))
    gram = sum((x.T @ x for x in blocks), np.zeros((matrix.shape[1],) * 2))
    norm = np.sqrt(np.diag(gram))
    gram = gram / np.outer(*[np.where(norm > 0, norm, 1.0)] * 2)
    kept: list[int] = []
    found, inverse = {}, np.zeros(gram.shape)  # of the Cholesky factor of the kept columns' products
    for j in range(len(gram)):
        known = inverse[: len(kept), : len(kept)]
        half = known @ gram[kept, j]
        weights, left = half @ known, gram[j, j] - half @ half
        if left > _COLLINEAR:
            inverse[len(kept), : len(kept) + 1] = np.append(-weights, 1) / np.sqrt(left)
            kept.append(j)
        else:
            found[j] = [k for k, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-6]
    return found


def require_independent(
    matrix: np.ndarray, names: list[str], where: str, chosen: np.ndarray | None = None
) -> None:
    """Refuse regressors that are collinear or constant in the `chosen` rows; `where` names the equation."""
    for j, others in dependent_columns(matrix, chosen).items():
        values = matrix[:, j] if chosen is None else matrix[chosen, j]
        if np.ptp(values) == 0:
            raise InputError(f"In {where}, {names[j]!r} is constant ({values[0]:g}). Remove it.")
        partners = listing((repr(names[k]) for k in others), 10)
        raise InputError(f"In {where}, {names[j]!r} is collinear with {partners}. Remove one of them.")


def coefficient_scales(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Standard deviations for wide, zero-mean priors on coefficients, in the units of the data."""
    mean = matrix.mean(axis=0, dtype=float)
    square = np.einsum("ij,ij->j", matrix, matrix, dtype=float) / len(matrix)
    constant = np.ptp(matrix, axis=0) == 0
    level = np.sqrt(np.nanmean(values**2))
    spread = np.sqrt(np.maximum(square - mean**2, 1e-12 * square))
    scales = np.where(constant, 0.0, 10 * (np.nanstd(values) if constant.any() else level) / spread)
    scales[constant] = np.hypot(10 * level, np.linalg.norm(scales * mean)) / np.abs(mean[constant])
    return scales
