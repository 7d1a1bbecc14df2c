"""Moves of the covariances with the coefficients integrated out, where one given the other would crawl.

    along a ridge:     covariance -> A covariance A',   A = I - shear e_g e_h'
    between maxima:    an independent draw from a Student-t around either

If equation g's regressors hold equation h's outcome, its coefficients can take up any multiple of h's
residual, and only the priors and the excluded regressors tell those states apart.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from panelbayes.inference import priors
from panelbayes.inference.covariance import fill_partials
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.steps import GibbsStep, Memory, Stats
from panelbayes.models.sur import kernels, sweeps
from panelbayes.models.sur.system import RIDGE, Moments
from panelbayes.models.sur.target import COVARIANCES, SystemTarget

_SHEARS, _SHORTEST, _LONGEST = 4, 0.03, 3.0  # tries for each pair, and their sizes in standard deviations
_FREEDOM = 4  # of the Student-t laws

# From natural values, a proposal and the log of what its Metropolis ratio has beside the posterior's.
type Proposal = Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, float]]


def log_marginal(target: SystemTarget, moments: Moments, values: np.ndarray) -> float:
    """Of the covariances' natural values, up to a constant."""
    total = priors.sum_log_prior(target.rows[target.free], (values * target.coordinates.scale)[target.free])
    if not math.isfinite(total):
        return -math.inf
    (error, effect), size = target.covariances(values), target.system.size
    outcomes = moments._replace(products=moments.products[:, -size:, -size:].copy())
    total += kernels.log_likelihood(outcomes, error, effect, np.empty_like(error))
    try:
        factor, half = sweeps.conditional(target.problem.regression, moments, error, effect)
    except np.linalg.LinAlgError:
        return -math.inf
    total += half @ half / 2 - np.log(np.diag(factor)).sum()
    return total if math.isfinite(total) else -math.inf


class _MarginalStep(GibbsStep):
    """Metropolis moves on `log_marginal`, and then the coefficients."""

    target: SystemTarget

    def __init__(self, graph: Graph, target: SystemTarget) -> None:
        super().__init__(graph, target, [target.coordinates.coefficients, *COVARIANCES], holds=COVARIANCES)

    def _move(self, state: State, proposals: list[Proposal], rng: np.random.Generator) -> float:
        """Returns the share that was accepted."""
        target, accepted = self.target, 0
        values, moments = target.coordinates.values(state), target.moments(state)
        with np.errstate(all="ignore"):
            height = log_marginal(target, moments, values)
            for propose in proposals:
                moved, change = propose(values, rng)
                reached = log_marginal(target, moments, moved) if math.isfinite(change) else -math.inf
                if -rng.standard_exponential() < reached - height + change:
                    values, height, accepted = moved, reached, accepted + 1
        if accepted:
            state.update(target.coordinates.named(values, self.changes))
            state[target.coordinates.coefficients] = target.draw_coefficients(state, rng)
        return accepted / len(proposals)


class EquationShear(_MarginalStep):
    """For each ridge, in those covariances that are wholly free."""

    statistics = {"shear_acceptance": ()}

    def __init__(self, graph: Graph, target: SystemTarget) -> None:
        super().__init__(graph, target)
        self.pairs, self.kinds = (
            np.argwhere(target.system.explained() > RIDGE),
            np.flatnonzero(target.free.reshape(2, -1).all(axis=1)),
        )
        self.usable &= len(self.pairs) > 0 and len(self.kinds) > 0

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> Stats:
        return {"shear_acceptance": self._move(state, [self._sheared] * (_SHEARS * len(self.pairs)), rng)}

    def _sheared(self, values: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        (g, h), size = self.pairs[rng.integers(len(self.pairs))], self.target.system.size
        covariances, moved, shear = (
            self.target.covariances(values),
            values.reshape(2, -1).copy(),
            np.eye(size),
        )
        own = covariances[self.kinds[0]]
        length = np.sqrt(own[g, g] / own[h, h] - (own[g, h] / own[h, h]) ** 2)  # which no shear changes
        shear[g, h] = length * _SHORTEST * (_LONGEST / _SHORTEST) ** rng.random() * rng.standard_normal()
        for k in self.kinds:
            sheared = shear @ covariances[k] @ shear.T
            sd = moved[k, :size] = np.sqrt(np.diag(sheared))
            if not fill_partials(sheared / np.outer(sd, sd), moved[k, size:]):
                return values, -math.inf
        before = values.reshape(2, -1)
        return moved.ravel(), sum(
            _log_volume(before[k], size) - _log_volume(moved[k], size) for k in self.kinds
        )


def _log_volume(values: np.ndarray, size: int) -> float:
    """The log Jacobian of a covariance's entries, whose volume a shear keeps, in its natural values."""
    powers = (size - 2 - np.tril_indices(size, -1)[1]) / 2
    return float(size * np.log(values[:size]).sum() + powers @ np.log1p(-(values[size:] ** 2)))


class MaximumJump(_MarginalStep):
    """visits: natural values from a short chain at each maximum."""

    statistics = {"jump_accepted": ()}

    def __init__(self, graph: Graph, target: SystemTarget, visits: list[np.ndarray]) -> None:
        super().__init__(graph, target)
        self.usable &= len(visits) > 1 and bool(target.free.any())
        self.laws: list[Any] = []
        for positions in (self.target.position(own) for own in visits if self.usable):
            shape = np.atleast_2d(np.cov(positions.T)) + 1e-10 * np.eye(len(self.target.is_sd))
            self.laws.append(
                stats.multivariate_t(positions.mean(axis=0), shape, _FREEDOM, allow_singular=True)
            )

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> Stats:
        return {"jump_accepted": self._move(state, [self._drawn], rng)}

    def _drawn(self, values: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        position, moved = self.laws[rng.integers(len(self.laws))].rvs(random_state=rng), values.copy()
        moved[self.target.free] = np.where(self.target.is_sd, np.exp(position), np.tanh(position))
        if not np.isfinite(self.target.position(moved)).all():
            return values, -math.inf
        return moved, self._log_proposal(values) - self._log_proposal(moved)

    def _log_proposal(self, values: np.ndarray) -> float:
        own, position = values[self.target.free], self.target.position(values)
        volume = np.log(np.where(self.target.is_sd, own, 1 - own**2)).sum()
        return float(np.logaddexp.reduce([law.logpdf(position) for law in self.laws]) - volume)
