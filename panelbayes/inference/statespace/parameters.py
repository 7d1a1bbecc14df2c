"""Kernels for the parameters of the transitions.

    x_t = phi x_t-1 + z_t beta + sigma noise_t,      x (rows, states)

Units that share parameters form a group. Its vector `theta` is phi and sigma for each moving state, the
coefficients, any leverage, and last, if the model has one, a scale: the observations then see
h = x + 2 log scale. Leverage is the correlation of one state's noise with the error of the row before.
"""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import kernel
from panelbayes.inference.linalg import draw_gaussian
from panelbayes.inference.priors import FAMILY, NORMAL, SQRT_INVERSE_GAMMA, A, B, log_prior
from panelbayes.inference.statespace.gaussian import DRIFT, PHI, SD, Sites, Transport, backward


class Group(NamedTuple):
    first: np.ndarray  # (units + 1,) the row of each unit's initial state, then the number of rows
    z: np.ndarray  # (rows, coefficients) regressors
    owner: np.ndarray  # (coefficients,) the position in `moving` of each coefficient's state
    moving: np.ndarray  # the states that vary over time
    initial: np.ndarray  # (units, 2, states) mean and sd of the initial state
    free: np.ndarray  # which entries of theta are sampled
    stationary: bool  # the initial sd is sigma / sqrt(1 - phi^2) instead
    scaled: bool
    lean: np.ndarray  # (rows, 3) the error before each row as a + b h: a, b, and 1 if it has one; or no rows


class Walk(NamedTuple):
    priors: np.ndarray  # theta's table
    logged: np.ndarray  # which entries of theta move on the log scale
    root: np.ndarray  # lower Cholesky factor of a step's covariance
    steps: int


@kernel
def fill_law(group: Group, theta: np.ndarray, law: np.ndarray) -> None:
    """The law of h, given the errors if the group has a `lean`."""
    first, z, owner, moving, initial = group.first, group.z, group.owner, group.moving, group.initial
    count = moving.shape[0]
    level = 2 * math.log(theta[-1]) if group.scaled else 0.0
    for i in range(law.shape[2]):
        phi, sd, v = 1.0, 0.0, -1
        for j in range(count):
            if moving[j] == i:
                phi, sd, v = theta[j], theta[count + j], j
        for r in range(law.shape[0]):
            law[r, PHI, i], law[r, DRIFT, i], law[r, SD, i] = phi, (1 - phi) * level, sd
        for k in range(owner.shape[0]):
            if owner[k] == v:
                for r in range(law.shape[0]):
                    law[r, DRIFT, i] += z[r, k] * theta[2 * count + k]
        for n in range(initial.shape[0]):
            r = first[n]
            law[r, PHI, i], law[r, DRIFT, i] = 0.0, initial[n, 0, i] + level
            law[r, SD, i] = sd / math.sqrt(1 - phi * phi) if group.stationary else initial[n, 1, i]
    lean = group.lean
    if lean.shape[0]:
        push, shrink = theta[1] * theta[-2], math.sqrt(1 - theta[-2] ** 2) - 1
        for r in range(law.shape[0]):
            law[r, DRIFT, 0] += push * lean[r, 0]
            law[r, PHI, 0] += push * lean[r, 1]
            law[r, SD, 0] *= 1 + shrink * lean[r, 2]


@kernel
def walk(
    rng: np.random.Generator, group: Group, theta: np.ndarray, plan: Walk, sites: Sites, size: tuple[int, ...]
) -> tuple[np.ndarray, float]:
    """Random-walk Metropolis on theta, with sites for the likelihood and the path integrated out.

    Returns the last point and the acceptance rate.
    """
    (priors, logged, root, steps), law = plan, np.empty((sites.shift.shape[0], 3, len(size)))
    unwanted = Transport(np.empty((0, 0, 0)), np.empty((0, 0)), np.empty((0, 0, 0)))
    current, proposal, noise = theta.copy(), theta.copy(), np.zeros(theta.shape[0])
    value, accepted = -np.inf, -1
    for step in range(steps + 1):
        found = 0.0
        for i in range(theta.shape[0]):
            noise[i] = rng.standard_normal() if step else 0.0
            if group.free[i]:
                x = 0.0
                for j in range(i + 1):
                    x += root[i, j] * noise[j]
                proposal[i] = current[i] * math.exp(x) if logged[i] else current[i] + x
                found += log_prior(priors[i], proposal[i]) + (math.log(proposal[i]) if logged[i] else 0.0)
        if found > -np.inf:
            fill_law(group, proposal, law)
            found += backward(law, sites, unwanted, step >= 0, size)  # a literal True would compile again
        if step == 0 or (math.isfinite(found) and -rng.standard_exponential() < found - value):
            value, accepted = found, accepted + 1
            for i in range(theta.shape[0]):
                current[i] = proposal[i]
    return current, accepted / steps


@kernel
def level_shift(law: np.ndarray, h: np.ndarray) -> tuple[float, float]:
    """The mean and sd of a change in the level of one state's law, given its path and a flat prior."""
    score, information, last, carried = 0.0, 0.0, 0.0, 0.0
    for r in range(h.shape[0]):
        phi, sd = law[r, PHI, 0], law[r, SD, 0]
        if sd > 0:
            loading = 1 - phi * carried
            weight = loading / (sd * sd)
            score += weight * (h[r, 0] - law[r, DRIFT, 0] - phi * last)
            information += weight * loading
        last, carried = h[r, 0], 1.0 if sd > 0 else 0.0
    return score / information, information**-0.5


@kernel
def log_start(group: Group, x: np.ndarray, i: int, phi: float, sd: float) -> float:
    """What a stationary initial state adds to the density of phi and sigma."""
    total = 0.0
    if group.stationary:
        if not abs(phi) < 1:
            return -np.inf
        for n in range(group.initial.shape[0]):
            weight = (1 - phi * phi) / (sd * sd)
            total += 0.5 * (math.log(weight) - weight * (x[group.first[n], i] - group.initial[n, 0, i]) ** 2)
    return total


@kernel
def regress(
    rng: np.random.Generator, group: Group, theta: np.ndarray, priors: np.ndarray, x: np.ndarray
) -> None:
    """Update (phi, beta) and sigma of each state given the path `x`, in random order, in place.

    Proposals are the conjugate laws. What a prior adds to its conjugate part decides acceptance.
    """
    first, z, free, count = group.first, group.z, group.free, group.moving.shape[0]
    slots, row = np.empty(z.shape[1] + 1, np.int64), np.empty(z.shape[1] + 1)
    for v in range(count):
        i, m = group.moving[v], 0
        for j in range(z.shape[1] + 1):
            if j == 0 or group.owner[j - 1] == v:
                slots[m] = 2 * count + j - 1 if j else v
                m += 1
        scale_first = rng.random() < 0.5
        for turn in range(2):
            gram, score, squares, sd = np.zeros((m, m)), np.zeros(m), 0.0, theta[count + v]
            for n in range(first.shape[0] - 1):
                for r in range(first[n] + 1, first[n + 1]):
                    error = x[r, i]
                    for j in range(m):
                        row[j] = z[r, slots[j] - 2 * count] if j else x[r - 1, i]
                        error -= row[j] * theta[slots[j]]
                    squares += error * error
                    for j in range(m):
                        score[j] += row[j] * error / (sd * sd)
                        for k in range(j + 1):
                            if free[slots[j]] and free[slots[k]]:
                                gram[j, k] += row[j] * row[k] / (sd * sd)
            ratio = -log_start(group, x, i, theta[v], sd)
            if (turn == 0) == scale_first:
                prior = priors[count + v]
                a, b = (prior[A], prior[B]) if prior[FAMILY] == SQRT_INVERSE_GAMMA else (0.0, 0.0)
                shape = a + (x.shape[0] - first.shape[0] + 1) / 2
                new = math.sqrt((b + squares / 2) / rng.standard_gamma(shape))
                ratio += log_prior(prior, new) + (2 * a + 1) * math.log(new) + b / (new * new)
                ratio -= log_prior(prior, sd) + (2 * a + 1) * math.log(sd) + b / (sd * sd)
                ratio += log_start(group, x, i, theta[v], new)
                if free[count + v] and -rng.standard_exponential() < ratio:
                    theta[count + v] = new
                continue
            for j in range(m):  # `score` becomes the change in the coefficients
                prior = priors[slots[j]]
                row[j] = prior[B] if prior[FAMILY] == NORMAL else 0.0
                gram[j, j] += row[j] if free[slots[j]] else 1.0
                score[j] += row[j] * (prior[A] - theta[slots[j]])
            if not draw_gaussian(rng, gram, score):
                continue
            for j in range(m):
                prior, old = priors[slots[j]], theta[slots[j]]
                if free[slots[j]]:
                    new = old + score[j]
                    ratio += log_prior(prior, new) + 0.5 * row[j] * (new - prior[A]) ** 2
                    ratio -= log_prior(prior, old) + 0.5 * row[j] * (old - prior[A]) ** 2
                else:
                    score[j] = 0.0
            if -rng.standard_exponential() < ratio + log_start(group, x, i, theta[v] + score[0], sd):
                for j in range(m):
                    theta[slots[j]] += score[j]
