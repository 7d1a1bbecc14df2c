"""Slice sampling of both covariances (Neal, 2003), with the effects integrated out.

    position (G (G + 1),) -> error (G, G), effect (G, G) -> prior x `kernels.log_likelihood`

A position has the errors' log standard deviations and inverse tanh partial correlations, then the effects'.
A move runs along a straight line there, or changes one plain correlation of the effects and holds the rest:
when one effect vanishes its correlations are free, and those of the others trace a curve in the partials.
"""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import kernel
from panelbayes.inference.covariance import fill_factor, fill_partials, fill_product
from panelbayes.inference.priors import log_prior
from panelbayes.models.sur.kernels import log_likelihood
from panelbayes.models.sur.system import Moments

_MAX_WIDTHS = 200
_MAX_SHRINKS = 200


class Moves(NamedTuple):
    directions: np.ndarray  # (lines, position), each as long as its slice's first width
    pair_widths: np.ndarray  # the first width for each plain correlation of the effects


class Priors(NamedTuple):
    free: np.ndarray
    rows: np.ndarray  # the table of the natural values times `scale`
    scale: np.ndarray


@kernel
def factors(values: np.ndarray, size: int) -> np.ndarray:
    """The Cholesky factors of the errors' and the effects' covariances, from a position's natural values."""
    out, half = np.zeros((2, size, size)), values.shape[0] // 2
    for k in range(2):
        fill_factor(values[k * half : k * half + size], values[k * half + size : (k + 1) * half], out[k])
    return out


@kernel
def sweep(
    rng: np.random.Generator, values: np.ndarray, plan: Moves, priors: Priors, residual: Moments
) -> np.ndarray:
    """New natural values after every move, taken forwards or backwards so that the whole is reversible."""
    (directions, pair_widths), (free, rows, scale) = plan, priors
    length, equations = values.shape[0], residual.products.shape[1]
    half, lines = length // 2, directions.shape[0]
    here, trial, position = values.copy(), values.copy(), np.zeros(length)
    error, effect = np.empty((equations, equations)), np.empty((equations, equations))
    work, plain, ones = np.empty((equations, equations)), np.empty((equations, equations)), np.ones(equations)
    error_sd, error_partial = trial[:equations], trial[equations:half]
    effect_sd, effect_partial = trial[half : half + equations], trial[half + equations :]

    def density() -> float:
        """Of `trial`, with respect to its natural values."""
        total = 0.0
        for k in range(length):
            if free[k]:
                total += log_prior(rows[k], trial[k] * scale[k])
        if not total > -np.inf:
            return -np.inf
        fill_factor(error_sd, error_partial, work)
        fill_product(work, error)
        fill_factor(effect_sd, effect_partial, work)
        fill_product(work, effect)
        return total + log_likelihood(residual, error, effect, work)

    def place(move: int, step: float) -> float:
        """Set `trial` to `step` widths along a move, and return the move's log Jacobian."""
        jacobian = 1.0
        for k in range(length):
            trial[k] = here[k]
            if move < lines and directions[move, k] != 0.0:
                x = position[k] + step * directions[move, k]
                trial[k] = math.exp(x) if k % half < equations else math.tanh(x)
                is_sd = k % half < equations
                jacobian *= trial[k] / here[k] if is_sd else (1 - trial[k] ** 2) / (1 - here[k] ** 2)
        if move < lines:
            return math.log(jacobian)
        fill_factor(ones, effect_partial, work)
        fill_product(work, plain)
        k = 0
        for i in range(equations):
            for j in range(i):
                if k == move - lines:
                    plain[i, j] += step * pair_widths[k]
                k += 1
        if not fill_partials(plain, effect_partial):
            return -np.inf
        k, total = half + equations, 0.0
        for i in range(equations):
            for j in range(i):
                total -= (equations - 2 - j) / 2 * math.log((1 - trial[k] ** 2) / (1 - here[k] ** 2))
                k += 1
        return total

    current, moves, backwards = density(), lines + pair_widths.shape[0], rng.random() < 0.5
    for turn in range(moves):
        move = moves - 1 - turn if backwards else turn
        for k in range(length):
            if free[k]:
                position[k] = math.log(here[k]) if k % half < equations else math.atanh(here[k])
        level, left = current - rng.standard_exponential(), -rng.random()
        right, to_left = left + 1, int(_MAX_WIDTHS * rng.random())
        to_right = _MAX_WIDTHS - 1 - to_left
        for _ in range(_MAX_WIDTHS + _MAX_SHRINKS):  # step out to the left, then to the right, then shrink
            step = left if to_left else right if to_right else left + (right - left) * rng.random()
            jacobian = place(move, step)
            value = density() if jacobian > -np.inf else -np.inf
            inside = value + jacobian > level
            if to_left:
                left, to_left = (left - 1, to_left - 1) if inside else (left, 0)
            elif to_right:
                right, to_right = (right + 1, to_right - 1) if inside else (right, 0)
            elif inside:
                current = value
                for k in range(length):
                    here[k] = trial[k]
                break
            elif step < 0:
                left = step
            else:
                right = step
    return here
