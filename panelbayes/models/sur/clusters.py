"""How many units a clustered error rests on.

The sandwich adds up the units' squared scores. If one unit alone informs a coefficient, the estimate fits
that unit, its score is zero, and so is the error. Both measures here depend on the regressors only.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from panelbayes.errors import InputError, listing
from panelbayes.models.sur.system import System

_FEW_UNITS = 50
_FEW_EFFECTIVE = 10
_TOO_FEW, _AMONG = 3.5, 8  # effective units that give no error, if there are this many times more in all
_LEAST_SEEN = 0.25  # of a variance, that the sandwich must be expected to show
_NONE = 1e-12


class Weighted(NamedTuple):
    """Rows of an estimator's normal equations."""

    z: np.ndarray
    edges: np.ndarray  # of the units
    weigh: Callable[[np.ndarray], np.ndarray]  # residuals, by the inverse of their covariance

    def scores(self, system: System, weights: np.ndarray) -> np.ndarray:
        """(units, eta), of the residuals z @ weights."""
        return system.scores(self.z, self.weigh(self.z @ weights), self.edges)

    def information(self, weights: np.ndarray) -> np.ndarray:
        """Each unit's, on a step that moves the fitted values by z @ weights."""
        moved = self.z @ weights
        return np.add.reduceat((moved * self.weigh(moved)).sum(axis=1), self.edges[:-1])


class Support(NamedTuple):
    """Of some coefficients."""

    units: int  # that inform any
    effective: np.ndarray  # Carter, Schnepel and Steigerwald's number: one over the units' squared shares
    unusable: np.ndarray


def _support(information: np.ndarray, absorbed: Callable[[int], float]) -> Support:
    """information: (coefficients, units). absorbed: the part of a coefficient's sum that the fit takes up."""
    total = information.sum(axis=1)
    informed = total > 0
    shares = information / np.where(informed, total, 1)[:, None]
    units = int((shares > _NONE).any(axis=0).sum())
    effective = 1 / np.where(informed, (shares**2).sum(axis=1), np.nan)
    unusable = effective < min(_TOO_FEW, units / _AMONG)
    for k in np.flatnonzero(~unusable & (effective < _FEW_EFFECTIVE)).tolist():
        unusable[k] = 1 - absorbed(k) / total[k] < _LEAST_SEEN
    return Support(units, effective, unusable)


def of_coefficients(
    system: System, parts: Sequence[Weighted], bread: np.ndarray, open_: np.ndarray
) -> Support:
    """bread: the inverse of the normal equations' matrix. open_: the coefficients that have no estimate."""
    origin = system.weights(np.zeros(len(bread)))
    steps = [origin - system.weights(step) for step in system.to_beta @ bread * ~open_[:, None]]
    for step in steps:
        step /= np.abs(step).max() or 1.0

    def absorbed(k: int) -> float:
        pulls = np.vstack([part.scores(system, steps[k]) for part in parts])
        return float(np.vdot(pulls @ bread, pulls))

    information = [np.concatenate([part.information(step) for part in parts]) for step in steps]
    return _support(np.array(information), absorbed)


def usable(x: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, float]:
    """Of orthonormal regressors: a basis of the combinations that have clustered errors, and the fewest
    effective units among those that the most influential units inform best."""
    basis = np.eye(x.shape[1])
    while basis.size:
        directions, found = _thinnest(x @ basis, starts)
        if not found.unusable.any():
            return basis, float(found.effective.min())
        basis = basis @ linalg.null_space(directions[found.unusable][:1])
    return basis, np.inf


def _thinnest(x: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, Support]:
    rows = np.split(x, starts[1:])
    leading = np.argsort(-np.add.reduceat((x**2).sum(axis=1), starts))[:_FEW_EFFECTIVE]
    directions = np.array([np.linalg.svd(rows[i], full_matrices=False)[2][0] for i in leading])
    moved = directions @ x.T

    def absorbed(k: int) -> float:
        return float((np.add.reduceat(x * moved[k, :, None], starts) ** 2).sum())

    return directions, _support(np.add.reduceat(moved**2, starts, axis=1), absorbed)


def notes(units: int, effective: pd.Series) -> list[str]:
    """What clustered errors need said. effective: by the names of those that are given."""
    tendency = "clustered errors tend to be too small and tests to reject too often."
    found = [f"With only {units} units, {tendency}"] if units < _FEW_UNITS else []
    if len(thin := effective[effective < min(_FEW_EFFECTIVE, units / 4)]):
        which = listing((f"{name} ({count:.1f})" for name, count in thin.items()), 10)
        found.append(f"In effect only a few units inform {which}, so {tendency}")
    return found


def blank_note(labels: Sequence[str]) -> str:
    return (
        f"There is no clustered error for {listing(labels, 10)}: it would rest on one unit or very few, and "
        "be far too small. cov_type='plain' gives one, if errors are alike and independent."
    )


def require_units(df: int, units: int) -> None:
    if df >= units:
        raise InputError(f"Errors clustered on {units} units cannot test {df} restrictions at once.")
