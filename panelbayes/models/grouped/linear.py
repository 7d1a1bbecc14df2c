"""The model with its features taken as linear in the states, which shapes the sampler's proposals.

    centre_f = intercept_f + slopes_f state_survey(f) + misfit_f + N(0, 1 / weight_f)

A `law` is as in `statespace.gaussian`, but has a row only for each survey: the periods between are
integrated out. The states are those that the shear has straightened.
"""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import borrowing, kernel, unsigned
from panelbayes.inference.linalg import LOG_2PI, solve_lower, solve_upper
from panelbayes.inference.priors import log_prior
from panelbayes.inference.statespace.gaussian import DRIFT, PHI, SD
from panelbayes.inference.statespace.parameters import Group, fill_law
from panelbayes.models.grouped import misfit
from panelbayes.models.grouped.misfit import Chains
from panelbayes.models.grouped.surveys import CENTRE, SLOT, SURVEY, WEIGHT, Surveys

PLAIN, LOG, LOGIT = range(3)  # the scales on which parameters move
_FREEDOM = 8.0  # of the walk's Student-t guess
_CAREFUL, _SHORTEST = 0.4, 0.15  # the share of its steps that are shortened, for the tails, and how far


class Block(NamedTuple):
    """Units that share parameters. Their theta is the state space's, followed by `misfit.NAMES`."""

    surveys: Surveys
    group: Group
    rows: np.ndarray  # of each survey, among the group's
    scales: np.ndarray  # of each entry of theta
    free: np.ndarray


class Guide(NamedTuple):
    intercept: np.ndarray  # (features,)
    slopes: np.ndarray  # (features, states)
    tilt: np.ndarray  # (surveys, states) a slope of the log density that the linear model misses
    pull: np.ndarray  # the same in the parameters, on their scales


@kernel
def law_at_surveys(block: Block, theta: np.ndarray) -> np.ndarray:
    full = np.empty((block.group.first[-1], 3, block.group.initial.shape[2]))
    fill_law(block.group, theta, full)
    law = np.empty((len(block.rows), 3, full.shape[2]))
    for s in range(len(law)):
        for i in range(law.shape[2]):
            phi, drift, variance = 1.0, 0.0, 0.0
            for r in range(block.rows[s - 1] + 1 if s else 0, block.rows[s] + 1):
                own = full[r, PHI, i]
                phi, drift, variance = (
                    own * phi,
                    own * drift + full[r, DRIFT, i],
                    own * own * variance + full[r, SD, i] ** 2,
                )
            law[s, PHI, i], law[s, DRIFT, i], law[s, SD, i] = phi, drift, math.sqrt(variance)
    return law


@kernel
def fill_between(law: np.ndarray, rows: np.ndarray, pinned: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """A path under the `law` of all rows, given its values at some: a free draw, corrected by kriging."""
    h, variance = np.empty(normals.shape), np.empty(len(law))
    for i in range(h.shape[1]):
        s, last, spread = 0, 0.0, 0.0
        for r in range(len(law)):
            phi, sd = law[r, PHI, i], law[r, SD, i]
            last = h[r, i] = phi * last + law[r, DRIFT, i] + sd * normals[r, i]
            spread = variance[r] = phi * phi * spread + sd * sd
            if s < len(rows) and r == rows[s]:
                pull = (pinned[s, i] - last) / spread if spread > 0 else 0.0
                for t in range(r - 1, rows[s - 1] if s else -1, -1):
                    pull *= law[t + 1, PHI, i]
                    h[t, i] += variance[t] * pull
                last = h[r, i] = pinned[s, i]
                s, spread = s + 1, 0.0
    return h


@kernel
def predictive(block: Block, guide: Guide, theta: np.ndarray) -> np.ndarray:
    """Each survey's log density given the earlier ones, by a Kalman filter of the states and the misfit."""
    surveys, law, (sd, tail_sd, lasting, precision) = block.surveys, law_at_surveys(block, theta), theta[-4:]
    states, codes, terms, slopes = law.shape[2], surveys.codes, surveys.terms, guide.slopes
    n, out = states + (surveys.slots if sd > 0 else 0), np.empty(len(law))
    (mean, phi, shared), cov, unit = np.zeros((3, n)), np.zeros((n, n)), 0  # of cov, the lower triangle
    for s in range(len(law)):
        while s >= surveys.units[unit + 1]:
            unit += 1
        kept = lasting ** (surveys.period[s] - surveys.period[s - 1]) if s > surveys.units[unit] else 0.0
        for i in range(n):
            phi[i] = law[s, PHI, i] if i < states else kept
        for i in range(n):
            mean[i] = phi[i] * mean[i] + (law[s, DRIFT, i] if i < states else 0.0)
            for j in range(i + 1):
                cov[i, j] *= phi[i] * phi[j]
            own = tail_sd if surveys.limits and i == n - 1 else sd
            cov[i, i] += law[s, SD, i] ** 2 if i < states else own * own * (1 - kept * kept)
        total, product, size = 0.0, 1.0, 1.0 if surveys.sized[s] else precision
        for f in range(surveys.start[s], surveys.start[s + 1]):
            slot, error = states + codes[f, SLOT], terms[f, CENTRE] - guide.intercept[f]
            _shared(cov, slopes, f, slot, shared)
            for i in range(states):
                error -= slopes[f, i] * mean[i]
            variance = 0.0
            if slot < n:
                error, variance = error - mean[slot], shared[slot]
            for i in range(states):
                variance += slopes[f, i] * shared[i]
            variance = max(variance, 0.0) + 1 / (size * terms[f, WEIGHT])
            total, product = total - 0.5 * (error * error / variance + LOG_2PI), product * variance
            if not 1e-100 < product < 1e100:
                total, product = total - 0.5 * math.log(product), 1.0
            _learn(mean, cov, shared, error, 1 / variance)
        for i in range(states):
            lean = guide.tilt[s, i]
            total += lean * (mean[i] + 0.5 * lean * cov[i, i])
            for j in range(n):
                mean[j] += lean * cov[max(i, j), min(i, j)]
        out[s] = total - 0.5 * math.log(product)
    return out


@borrowing
def _shared(cov: np.ndarray, slopes: np.ndarray, f: int, slot: int, out: np.ndarray) -> None:
    """The covariance of the filter's state with feature f."""
    n, states, at = unsigned(len(out)), unsigned(slopes.shape[1]), unsigned(slot)
    for j in range(n):
        total = cov[max(at, j), min(at, j)] if at < n else 0.0
        for i in range(states):
            total += slopes[unsigned(f), i] * cov[max(i, j), min(i, j)]
        out[j] = total


@borrowing
def _learn(mean: np.ndarray, cov: np.ndarray, shared: np.ndarray, error: float, precision: float) -> None:
    for i in range(unsigned(len(mean))):
        gain = shared[i] * precision
        mean[i] += gain * error
        for j in range(i + unsigned(1)):
            cov[i, j] -= gain * shared[j]


@kernel
def natural(x: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """theta, from its values on their scales."""
    theta = x.copy()
    for i in range(len(x)):
        if scales[i] != PLAIN:
            theta[i] = math.exp(x[i]) if scales[i] == LOG else 1 / (1 + math.exp(-x[i]))
    return theta


@kernel
def log_prior_on_scales(block: Block, priors: np.ndarray, theta: np.ndarray) -> float:
    total = 0.0
    for i in range(len(theta)):
        if block.free[i]:
            total += log_prior(priors[i], theta[i]) + (
                math.log(theta[i]) if block.scales[i] != PLAIN else 0.0
            )
            total += math.log1p(-theta[i]) if block.scales[i] == LOGIT else 0.0
    return total


@kernel
def log_posterior(block: Block, guide: Guide, priors: np.ndarray, x: np.ndarray) -> float:
    """Of theta on its scales."""
    theta = natural(x, block.scales)
    total = log_prior_on_scales(block, priors, theta)
    total += predictive(block, guide, theta).sum() if math.isfinite(total) else 0.0
    for i in range(len(x)):
        total += guide.pull[i] * x[i]
    return total if math.isfinite(total) else -np.inf


class Steps(NamedTuple):
    """Around a Student-t guess at the posterior, in whose standard coordinates z the walk's start is held."""

    axes: np.ndarray  # (parameters, free) x moves by axes @ z
    start: np.ndarray  # (free,) z
    sizes: np.ndarray  # (free,) at 1 a step forgets its coordinate
    number: int


@kernel
def walk(
    rng: np.random.Generator, block: Block, guide: Guide, priors: np.ndarray, x: np.ndarray, steps: Steps
) -> tuple[np.ndarray, float, float]:
    """Metropolis: the last point, the gain in `log_posterior`, and the acceptance rate.

    A proposal is an autoregression that keeps the guess, so on a nearly Gaussian posterior a few are enough.
    """
    first = value = log_posterior(block, guide, priors, x)
    z, power, accepted = steps.start, (_FREEDOM + len(steps.start)) / 2, 0
    for _ in range(steps.number):
        here = there = _FREEDOM
        for j in range(len(z)):
            here += z[j] ** 2
        spread, ahead, moved = math.sqrt(here / 2 / rng.standard_gamma(power)), z.copy(), x.copy()
        care = _SHORTEST ** rng.random() if rng.random() < _CAREFUL else 1.0
        for j in range(len(z)):
            size = care * steps.sizes[j]
            ahead[j] = math.sqrt(1 - size * size) * z[j] + size * spread * rng.standard_normal()
            there += ahead[j] ** 2
            for i in range(len(x)):
                moved[i] += steps.axes[i, j] * (ahead[j] - z[j])
        found = log_posterior(block, guide, priors, moved)
        if -rng.standard_exponential() < found - value + power * math.log(there / here):
            x, z, value, accepted = moved, ahead, found, accepted + 1
    return x, value - first, accepted / steps.number


class Transport(NamedTuple):
    """One unit's states: their standardised innovations are mode + factor^-T u, with u standard normal."""

    law: np.ndarray
    mode: np.ndarray  # (surveys x states,)
    factor: np.ndarray


@kernel
def transport(surveys: Surveys, guide: Guide, chains: Chains, law: np.ndarray, unit: int) -> Transport:
    """The misfit is integrated out, which ties all of a unit's surveys to each other."""
    begin, end, states = surveys.units[unit], surveys.units[unit + 1], law.shape[2]
    first, last, size, law = surveys.start[begin], surveys.start[end], (end - begin) * states, law[begin:end]
    slopes, survey, weight = guide.slopes, surveys.codes[:, SURVEY], chains.weight
    information, variance = np.zeros((size, size)), np.empty(last - first)
    for f in range(first, last):  # the lower triangle of slopes' (W - W Cov(misfit) W) slopes
        g, variance[f - first] = chains.previous[f], chains.shrink[f] * chains.variance[f]
        if g >= 0:
            variance[f - first] += (chains.shrink[f] * chains.phi[f]) ** 2 * variance[g - first]
        g, reach = f, weight[f]
        while g >= 0 and abs(reach) > 1e-12 * weight[f]:
            shared = (weight[f] if g == f else 0.0) - reach * variance[g - first] * weight[g]
            row, column = (survey[f] - begin) * states, (survey[g] - begin) * states
            for i in range(states):
                for j in range(states):
                    information[row + i, column + j] += shared * slopes[f, i] * slopes[g, j]
            g, reach = chains.previous[g], reach * chains.shrink[g] * chains.phi[g]
    for i in range(size):
        for j in range(i):
            information[j, i] = information[i, j]
    shift = gradient(surveys, guide, chains, unit, colour_prior(law, np.zeros(size))).reshape(size, 1)
    _to_innovations(law, shift)
    _to_innovations(law, information)
    information = information.T.copy()
    _to_innovations(law, information)
    for i in range(size):
        information[i, i] += 1.0
    factor, mode = np.ascontiguousarray(np.linalg.cholesky(information)), shift.ravel()
    solve_lower(factor, mode)
    solve_upper(factor, mode)
    return Transport(law, mode, factor)


@kernel
def gradient(surveys: Surveys, guide: Guide, chains: Chains, unit: int, path: np.ndarray) -> np.ndarray:
    """Of a unit's linear log likelihood, in its `path`."""
    begin, end = surveys.units[unit], surveys.units[unit + 1]
    span, survey, out = (
        (surveys.start[begin], surveys.start[end]),
        surveys.codes[:, SURVEY],
        guide.tilt[begin:end].copy(),
    )
    pull, explained = np.empty((2, span[1]))
    for f in range(*span):
        error = surveys.terms[f, CENTRE] - guide.intercept[f]
        for i in range(path.shape[1]):
            error -= guide.slopes[f, i] * path[survey[f] - begin, i]
        pull[f] = explained[f] = chains.weight[f] * error
    misfit.smooth(chains, span, explained, pull[:0])
    for f in range(*span):
        for i in range(path.shape[1]):
            out[survey[f] - begin, i] += guide.slopes[f, i] * (pull[f] - chains.weight[f] * explained[f])
    return out


@borrowing
def _to_innovations(law: np.ndarray, x: np.ndarray) -> None:
    """Turn each column, a gradient in the states, into that in their standardised innovations."""
    states = law.shape[2]
    for at in range(len(x) - 1, -1, -1):
        s, i, row = at // states, at % states, x[at]
        if s:
            earlier, phi = x[at - states], law[s, PHI, i]
            for j in range(len(row)):
                earlier[j] += phi * row[j]
        for j in range(len(row)):
            row[j] *= law[s, SD, i]


@kernel
def colour_prior(law: np.ndarray, innovations: np.ndarray) -> np.ndarray:
    path = np.empty((len(law), law.shape[2]))
    for s in range(len(law)):
        for i in range(law.shape[2]):
            last = law[s, PHI, i] * path[s - 1, i] if s else 0.0
            path[s, i] = last + law[s, DRIFT, i] + law[s, SD, i] * innovations[s * law.shape[2] + i]
    return path


@kernel
def colour(chain: Transport, u: np.ndarray) -> np.ndarray:
    innovations = u.copy()
    solve_upper(chain.factor, innovations)
    return colour_prior(chain.law, innovations + chain.mode)


@kernel
def whiten(chain: Transport, path: np.ndarray) -> np.ndarray:
    """The inverse of `colour`, with zero for states that have no noise."""
    (law, mode, factor), u = chain, np.zeros(path.size)
    for at in range(path.size):
        s, i = divmod(at, path.shape[1])
        if law[s, SD, i] > 0:
            last = law[s, PHI, i] * path[s - 1, i] if s else 0.0
            away = (path[s, i] - last - law[s, DRIFT, i]) / law[s, SD, i] - mode[at]
            for j in range(at + 1):
                u[j] += factor[at, j] * away
    return u


@kernel
def pull_back(chain: Transport, slope: np.ndarray) -> np.ndarray:
    """From a gradient in the path, which is overwritten, to that in u."""
    _to_innovations(chain.law, slope.reshape(-1, 1))
    solve_lower(chain.factor, slope.ravel())
    return slope.ravel()
