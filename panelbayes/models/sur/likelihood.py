"""The likelihood of chosen rows with its derivatives, and the covariances that maximise it given beta."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from panelbayes.inference.linalg import LOG_2PI
from panelbayes.models.sur import kernels
from panelbayes.models.sur.clusters import Weighted
from panelbayes.models.sur.simulation import root
from panelbayes.models.sur.system import System, bounds, moments
from panelbayes.models.sur.units import Rows, precisions

_FLAT = 1e-3  # a slope, per standard error, at which the covariances count as solved
_DEGENERATE = 1e-6  # an eigenvalue of the errors' correlation matrix


class Covariances(NamedTuple):
    error: np.ndarray
    effect: np.ndarray


class Maximum(NamedTuple):
    eta: np.ndarray
    spread: np.ndarray  # eta's covariance
    covariances: Covariances
    height: float
    converged: bool
    iterations: int

    @property
    def regular(self) -> bool:
        """False where the search was only on its way to a singular error covariance."""
        for matrix, least in (self.covariances.error, _DEGENERATE), (self.spread, 1e-13):
            variances = np.diag(matrix)
            if not (np.isfinite(matrix).all() and variances.min() > 0):
                return False
            if np.linalg.eigvalsh(matrix / np.sqrt(np.outer(variances, variances)))[0] < least:
                return False
        return bool(np.isfinite(self.height))


class Sample:
    """Rows of a system: complete units as cross-products, and units with missing outcomes row by row."""

    def __init__(self, system: System, chosen: np.ndarray) -> None:
        self.system, self.chosen = system, chosen
        z, seen, unit = system.z[chosen], system.seen[chosen], system.unit[chosen]
        ragged = np.isin(unit, unit[~seen.all(axis=1)])
        self.moments = moments(z[~ragged], unit[~ragged])
        self.ragged = Rows(z[ragged], seen[ragged], unit[ragged]) if ragged.any() else None
        self.rows, self.units, self.cells = len(z), len(bounds(unit)) - 1, seen.sum(axis=0)

    def normal_equations(self, covariances: Covariances) -> tuple[np.ndarray, np.ndarray]:
        """Those of generalised least squares, for eta."""
        system, rows = self.system, self.ragged
        weights = kernels.inverses(self.moments.size, *covariances)
        products = self.moments.products
        precision, shift = kernels.normal_equations(products, weights, system.column, system.equation)
        if rows is not None:
            inverse, _, _, spread, _ = self._ragged(rows, covariances)
            x, y = rows.z[:, system.column], rows.z[:, -system.size :]
            loads = np.empty((rows.units, system.size, x.shape[1]))
            for g in range(system.size):
                weighted, own = inverse[:, g, system.equation] * x, system.equation == g
                precision[own] += x[:, own].T @ weighted
                shift += y[:, g] @ weighted
                loads[:, g] = np.add.reduceat(weighted, rows.edges[:-1])
            sums = np.add.reduceat(np.einsum("rgh,rh->rg", inverse, y), rows.edges[:-1])
            shrunk = (spread @ loads).reshape(-1, x.shape[1])
            precision -= shrunk.T @ loads.reshape(shrunk.shape)
            shift -= sums.ravel() @ shrunk
        return system.restrict(precision, shift)

    def log_likelihood(
        self, eta: np.ndarray, covariances: Covariances
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Its value in the user's units, and its derivatives in the error and the effect covariance."""
        weights, rows = self.system.weights(eta), self.ragged
        size, count, products = blocks = self.moments.of(weights)
        value = kernels.log_likelihood(blocks, *covariances, np.empty_like(covariances.error))
        value -= count.sum() * self.system.size * LOG_2PI / 2 + self.cells @ np.log(self.system.scale)
        inverse = kernels.inverses(size, *covariances)
        slopes = inverse @ products @ inverse - count[:, None, None] * inverse
        by_error, by_effect = slopes.sum(axis=0), np.tensordot(size, slopes, 1)
        if rows is not None and np.isfinite(value):
            deviance, by_unit = self._slopes(rows, weights, covariances)
            value -= deviance / 2
            by_error += by_unit[:, 0].sum(axis=0)
            by_effect += by_unit[:, 1].sum(axis=0)
        return float(value), by_error / 2, by_effect / 2

    def weighted(self, covariances: Covariances) -> Weighted:
        """The rows of generalised least squares."""
        rows = self._rows()
        inverse, _, _, spread, _ = self._ragged(rows, covariances)
        return Weighted(rows.z, rows.edges, lambda residual: _weighted(rows, residual, inverse, spread))

    def covariance_scores(self, eta: np.ndarray, covariances: Covariances) -> np.ndarray:
        """(units, 2, G, G): each unit's term in the derivatives in the error and the effect covariance."""
        return self._slopes(self._rows(), self.system.weights(eta), covariances)[1] / 2

    def maximise(
        self, eta: np.ndarray, start: Covariances, structure: dict[str, str], release: bool
    ) -> tuple[Covariances, bool]:
        """Solve the first-order conditions (64) over Cholesky factors, which keep both matrices semidefinite.

        A zero in the effect's factor is a stationary point whatever the data; `release` starts well off it.
        """
        size, mean_rows = self.system.size, self.rows / self.units
        patterns = {"correlated": np.tri(size, dtype=bool), "diagonal": np.eye(size, dtype=bool)}
        none = np.zeros((size, size), bool)
        free = np.array([patterns.get(structure[kind], none) for kind in start._fields])
        between = start.effect + start.error / mean_rows
        if structure["effect"] != "correlated":
            between = np.diag(np.diag(between))
        # In these frames a unit step is about one standard error.
        frames = np.linalg.cholesky(np.array([start.error / self.rows, between / self.units]))
        effect = start.effect + (1e-4 if release else 1e-13) * between
        first = np.linalg.solve(frames, np.linalg.cholesky(np.array([start.error, effect])))

        def factors(x: np.ndarray) -> np.ndarray:
            inner = np.zeros(free.shape)
            inner[free] = x
            return frames @ inner

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            both = factors(x)
            value, *slopes = self.log_likelihood(eta, Covariances(*(both @ both.swapaxes(1, 2))))
            return -value, -2 * (frames.swapaxes(1, 2) @ np.array(slopes) @ both)[free]

        with np.errstate(all="ignore"):
            found = optimize.minimize(objective, first[free], jac=True, method="BFGS", options={"gtol": 1e-5})
        both = factors(found.x)
        return Covariances(*(both @ both.swapaxes(1, 2))), bool(np.abs(found.jac).max() < _FLAT)

    def _rows(self) -> Rows:
        system = self.system
        return Rows(system.z[self.chosen], system.seen[self.chosen], system.unit[self.chosen])

    def _slopes(self, rows: Rows, weights: np.ndarray, covariances: Covariances) -> tuple[float, np.ndarray]:
        """Minus twice the log-likelihood of these rows, and twice each unit's `covariance_scores`."""
        inverse, total, owner, spread, constant = self._ragged(rows, covariances)
        residual = rows.z @ weights
        scores = _weighted(rows, residual, inverse, spread)
        sums = np.add.reduceat(scores, rows.edges[:-1])
        by_row = scores[:, :, None] * scores[:, None] + inverse @ spread[owner] @ inverse - inverse
        by_effect = sums[:, :, None] * sums[:, None] + total @ spread @ total - total
        by_unit = np.stack([np.add.reduceat(by_row, rows.edges[:-1]), by_effect], axis=1)
        return float(constant + (scores * residual).sum()), by_unit

    def _ragged(self, rows: Rows, covariances: Covariances) -> tuple[np.ndarray, ...]:
        """Error precisions by row and summed by unit; each row's unit; the effects' conditional covariances;
        and log |2 pi covariance| of all observed outcomes."""
        inverse, constants = precisions(rows.patterns, np.linalg.cholesky(covariances.error))
        inverse, factor = inverse[rows.pattern], root(covariances.effect)
        total = np.add.reduceat(inverse, rows.edges[:-1])
        inner = np.eye(len(factor)) + factor.T @ total @ factor
        constant = constants[rows.pattern].sum() + np.linalg.slogdet(inner)[1].sum()
        owner = np.repeat(np.arange(rows.units), np.diff(rows.edges))
        return inverse, total, owner, factor @ np.linalg.inv(inner) @ factor.T, constant


def _weighted(rows: Rows, residual: np.ndarray, inverse: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Each unit's residuals times the inverse of their covariance."""
    sums = np.add.reduceat(np.einsum("rgh,rh->rg", inverse, residual), rows.edges[:-1])
    effects = np.repeat(np.einsum("ugh,uh->ug", spread, sums), np.diff(rows.edges), axis=0)
    return np.einsum("rgh,rh->rg", inverse, residual - effects)
