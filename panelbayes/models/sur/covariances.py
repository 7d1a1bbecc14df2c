"""Moves of both covariances, with the effects integrated out: independent jumps, and slices (Neal, 2003).

    position (G (G + 1),) -> error (G, G), effect (G, G) -> prior x `kernels.log_likelihood`

A position has the errors' log standard deviations and inverse tanh partial correlations, then the effects'.
A jump is proposed from a Student-t law there. A slice runs along a straight line, or changes one plain
correlation of the effects and holds the rest: when one effect vanishes its correlations are free, and those
of the others trace a curve in the partials.
"""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import borrowing, kernel
from panelbayes.inference.covariance import fill_factor, fill_partials, fill_product
from panelbayes.inference.linalg import solve_lower
from panelbayes.inference.priors import log_prior
from panelbayes.models.sur.kernels import log_likelihood
from panelbayes.models.sur.system import Moments

_MAX_WIDTHS = 200
_MAX_SHRINKS = 200
_JUMPS, _FREEDOM = 3, 20.0


class Law(NamedTuple):
    """Of a jump, over the free entries of a position."""

    centre: np.ndarray
    root: np.ndarray  # lower Cholesky factor of its shape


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


@borrowing
def _log_density(values: np.ndarray, priors: Priors, residual: Moments, work: np.ndarray) -> float:
    """With respect to the natural values. `work` is three spare matrices."""
    (free, rows, scale), size, half, total = priors, work.shape[1], values.shape[0] // 2, 0.0
    for k in range(values.shape[0]):
        if free[k]:
            total += log_prior(rows[k], values[k] * scale[k])
    if not total > -np.inf:
        return -np.inf
    for k in range(2):
        fill_factor(values[k * half : k * half + size], values[k * half + size : (k + 1) * half], work[2])
        fill_product(work[2], work[k])
    return total + log_likelihood(residual, work[0], work[1], work[2])


@kernel
def jump(rng: np.random.Generator, values: np.ndarray, law: Law, priors: Priors, residual: Moments) -> float:
    """A few Metropolis steps, which rewrite `values`. Returns the share that was accepted."""
    (centre, root), free, size = law, priors.free, residual.products.shape[1]
    count, half = centre.shape[0], values.shape[0] // 2
    trial, noise, work = values.copy(), np.empty(count), np.empty((3, size, size))
    current, accepted = -np.inf, -1
    for turn in range(_JUMPS + 1):  # the first weighs the present values
        spread, j, volume = math.sqrt(_FREEDOM / 2 / rng.standard_gamma(_FREEDOM / 2)), 0, 1.0
        for k in range(values.shape[0]):
            if not free[k]:
                continue
            is_sd = k % half < size
            if turn == 0:
                noise[j] = (math.log(values[k]) if is_sd else math.atanh(values[k])) - centre[j]
            else:
                noise[j], x = spread * rng.standard_normal(), centre[j]
                for m in range(j + 1):
                    x += root[j, m] * noise[m]
                trial[k] = math.exp(x) if is_sd else math.tanh(x)
            j, volume = j + 1, volume * (trial[k] if is_sd else 1 - trial[k] ** 2)
        if turn == 0:
            solve_lower(root, noise)
        squares = 0.0
        for j in range(count):
            squares += noise[j] ** 2
        weight = _log_density(trial, priors, residual, work) + math.log(volume)
        weight += (_FREEDOM + count) / 2 * math.log1p(squares / _FREEDOM)
        if turn == 0 or -rng.standard_exponential() < weight - current:
            current, accepted = weight, accepted + 1
            for k in range(values.shape[0]):
                values[k] = trial[k]
    return accepted / _JUMPS


@kernel
def slice_all(
    rng: np.random.Generator, here: np.ndarray, plan: Moves, priors: Priors, residual: Moments
) -> None:
    """Rewrite natural values by every move, taken forwards or backwards so that the whole is reversible."""
    (directions, pair_widths), free = plan, priors.free
    length, equations = here.shape[0], residual.products.shape[1]
    half, lines = length // 2, directions.shape[0]
    trial, position, spare = here.copy(), np.zeros(length), np.empty((3, equations, equations))
    work, plain, ones, effect_partial = spare[0], spare[1], np.ones(equations), trial[half + equations :]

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

    current = _log_density(here, priors, residual, spare)
    moves, backwards = lines + pair_widths.shape[0], rng.random() < 0.5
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
            value = _log_density(trial, priors, residual, spare) if jacobian > -np.inf else -np.inf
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
