"""Whole sweeps in one compiled call.

A state is one vector, in the graph's units: the free coefficients, the covariances' natural values, and the
missing outcomes. A sweep reads nothing else, so its draws do not depend on how a run is cut into calls.
"""

from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import borrowing, kernel
from panelbayes.inference.covariance import fill_product
from panelbayes.inference.linalg import solve_lower, solve_upper
from panelbayes.models.sur import covariances, kernels, units
from panelbayes.models.sur.system import Moments


class Regression(NamedTuple):
    """A `System`'s coefficients eta, and their normal prior."""

    column: np.ndarray
    equation: np.ndarray
    basis: np.ndarray  # without restrictions it has no rows
    to_free: np.ndarray
    from_free: np.ndarray
    free_reference: np.ndarray
    precision: np.ndarray
    shift: np.ndarray


class Problem(NamedTuple):
    observed: Moments  # with zeros for missing outcomes
    regression: Regression
    priors: covariances.Priors
    gaps: units.Gaps


class Plan(NamedTuple):
    """The chance of each move in a sweep, and what warm-up has learnt."""

    coefficients: float
    jumps: float
    slices: float
    missing: float
    moves: covariances.Moves
    law: covariances.Law
    sweeps: int  # for each draw


@kernel
def conditional(
    regression: Regression, moments: Moments, error: np.ndarray, effect: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Cholesky factor of eta's precision, and its inverse times that precision times eta's mean."""
    weights, basis = kernels.inverses(moments.size, error, effect), regression.basis
    precision, shift = kernels.normal_equations(
        moments.products, weights, regression.column, regression.equation
    )
    if basis.shape[0]:
        precision, shift = np.dot(basis.T, np.dot(precision, basis)), np.dot(basis.T, shift)
    for k in range(shift.shape[0]):
        shift[k] += regression.shift[k]
        for m in range(shift.shape[0]):
            precision[k, m] += regression.precision[k, m]
    factor = np.linalg.cholesky(precision).copy()
    solve_lower(factor, shift)
    return factor, shift


@kernel
def draw_coefficients(
    rng: np.random.Generator, regression: Regression, moments: Moments, roots: np.ndarray, free: np.ndarray
) -> None:
    both = np.empty(roots.shape)
    for k in range(2):
        fill_product(roots[k], both[k])
    factor, eta = conditional(regression, moments, both[0], both[1])
    for k in range(eta.shape[0]):
        eta[k] += rng.standard_normal()
    solve_upper(factor, eta)
    for k in range(eta.shape[0]):
        free[k] = regression.free_reference[k]
        for m in range(eta.shape[0]):
            free[k] += regression.to_free[k, m] * eta[m]


@borrowing
def _fill_weights(regression: Regression, free: np.ndarray, weights: np.ndarray) -> None:
    """`System.weights`."""
    column, equation, basis = regression.column, regression.equation, regression.basis
    for c in range(weights.shape[0]):
        for g in range(weights.shape[1]):
            weights[c, g] = c - weights.shape[0] == g - weights.shape[1]
    for k in range(free.shape[0]):
        eta = 0.0
        for m in range(free.shape[0]):
            eta += regression.from_free[k, m] * (free[m] - regression.free_reference[m])
        if basis.shape[0] == 0:
            weights[column[k], equation[k]] = -eta
        for j in range(basis.shape[0]):
            weights[column[j], equation[j]] -= basis[j, k] * eta


@kernel
def run(rng: np.random.Generator, problem: Problem, plan: Plan, state: np.ndarray, kept: np.ndarray) -> float:
    """Advance `state`, and write its beginning to each row of `kept`. Returns the share of jumps accepted."""
    (observed, regression, priors, gaps), accepted = problem, 0.0
    count, length, size = regression.shift.shape[0], priors.scale.shape[0], gaps.rows.patterns.shape[1]
    free, natural, cells = state[:count], state[count : count + length], state[count + length :]
    values, weights = np.empty(length), np.empty((observed.products.shape[1], size))
    moments = Moments(observed.size, observed.counts, units.completed(observed.products, gaps, cells))
    residual = Moments(observed.size, observed.counts, np.empty((observed.size.shape[0], size, size)))
    for draw in range(kept.shape[0]):
        for _ in range(plan.sweeps):
            for k in range(length):
                values[k] = natural[k] / priors.scale[k]
            if rng.random() < plan.coefficients:
                draw_coefficients(rng, regression, moments, covariances.factors(values, size), free)
            _fill_weights(regression, free, weights)
            if plan.jumps + plan.slices > 0:
                kernels.combine(moments.products, weights, residual.products)
                first = int(rng.random() < 0.5)  # either order, so that the pair is reversible
                for turn in range(2):
                    if turn == first and rng.random() < plan.jumps:
                        accepted += covariances.jump(rng, values, plan.law, priors, residual)
                    if turn != first and rng.random() < plan.slices:
                        covariances.slice_all(rng, values, plan.moves, priors, residual)
                for k in range(length):
                    if priors.free[k]:
                        natural[k] = values[k] * priors.scale[k]
            if rng.random() < plan.missing:
                roots = covariances.factors(values, size)
                units.impute(rng, gaps.z, gaps.rows, units.Point(weights, roots[0], roots[1]), cells)
                for k in range(cells.shape[0]):
                    cells[k] = gaps.centre[k] + gaps.scale[k] * cells[k]
                products = units.completed(observed.products, gaps, cells)
                moments = Moments(observed.size, observed.counts, products)
        for k in range(kept.shape[1]):
            kept[draw, k] = state[k]
    return accepted / (kept.shape[0] * plan.sweeps)
