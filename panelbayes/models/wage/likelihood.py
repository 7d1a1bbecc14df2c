"""Each spell's likelihood with its effect, gaps and labels integrated out.

With normal shocks it is exact. With a mixture, a discrete particle filter (Fearnhead and Clifford, 2003) sums
over label paths: exactly while they are few, and without bias after that. A filter for every draw would be
slow and its noise would count as parameters in WAIC, so a large panel is filtered once, at a central
value, and the same few paths are reweighted to every draw.
"""

import math

import numpy as np

from panelbayes.inference.compiled import kernel
from panelbayes.inference.linalg import LOG_2PI
from panelbayes.inference.mixture import MEAN, SCALE, WEIGHT
from panelbayes.models.wage import paths
from panelbayes.models.wage.kalman import (
    TAPE,
    belief_at,
    filter_spell,
    first_density,
    integrate,
    known,
    longest,
    observe,
    predict,
    write,
)
from panelbayes.models.wage.records import Means, Panel, Parameters

_CONSTANT, _PARTICLE = 7, 9  # a particle is a belief, then the mean and variance of the spell's constant


@kernel
def _thin(rng: np.random.Generator, weights: np.ndarray, count: int, limit: int, kept: np.ndarray) -> int:
    """Keep at most `limit` of the first `count` weights, none twice; small ones rise to stay unbiased."""
    total = 0.0
    for j in range(count):
        total += weights[j]
    level, sure = total / limit if count > limit else 0.0, 0
    while count > limit:
        large, rest = 0, 0.0
        for j in range(count):
            if weights[j] >= level:
                large += 1
            else:
                rest += weights[j]
        if large <= sure or large >= limit:
            break
        level, sure = rest / (limit - large), large
    chosen, left = 0, rng.random() * level
    for j in range(count):
        if weights[j] < level:
            left -= weights[j]
            if left >= 0:
                continue
            left, weights[j] = left + level, level
        if weights[j] > 0 and chosen < limit:
            kept[chosen], chosen = j, chosen + 1
    return chosen


@kernel
def _particle_filter(
    rng: np.random.Generator, panel: Panel, p: Parameters, means: Means, particles: int, keep: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each spell's log-likelihood, and label paths (keep, rows) with their weights (keep, spells)."""
    (u, level), y, size, spells = means, panel.y, p.shock.shape[1], len(means.u)
    room = max(particles, p.effect.shape[1]) * size
    now, ahead = np.empty((room, _PARTICLE)), np.empty((room, _PARTICLE))
    weight, grown, exponent, kept = np.empty(room), np.empty(room), np.zeros(room), np.empty(room, np.int64)
    history = np.empty((longest(panel.start), 2, room // size), np.int64)  # parent and label
    log_lik, shares = np.empty(spells), np.zeros((keep, spells))
    labels = np.zeros((keep, y.shape[0]), np.uint8)
    for i in range(spells):
        g, count, begin = panel.group[i], p.effect.shape[1], panel.start[i]
        total = first_density(u[i], p.first, g)[0]
        for j in range(count):
            write(now, j, 0, known(panel.y_first[i], u[i]))
            write(now, j, _CONSTANT, (p.phi[g] * u[i] + p.effect[MEAN, j], p.effect[SCALE, j] ** 2))
            weight[j] = p.effect[WEIGHT, j]
        for t in range(begin, panel.start[i + 1]):
            r, seen, top = p.rho if t > begin else p.rho_first, y[t] == y[t], -np.inf
            for k in range(size):
                for j in range(count):
                    m, c, variance = k * count + j, now[j, _CONSTANT], now[j, _CONSTANT + 1]
                    belief = belief_at(now, j)
                    belief = predict(belief, p.gamma, r, level[t], p.shock[MEAN, k], p.shock[SCALE, k] ** 2)
                    grown[m] = weight[j] * p.shock[WEIGHT, k]
                    if seen:
                        error = y[t] - belief.y - belief.y_slope * c
                        precision = 1 / (belief.yy + belief.y_slope**2 * variance)
                        grown[m] *= math.sqrt(precision)
                        exponent[m] = -0.5 * (error * error * precision + LOG_2PI)
                        top = max(top, exponent[m])
                        c += variance * belief.y_slope * precision * error
                        variance, belief = variance * belief.yy * precision, observe(belief, y[t])
                    write(ahead, m, 0, belief)
                    write(ahead, m, _CONSTANT, (c, variance))
            if seen:
                mass = 0.0
                for m in range(count * size):
                    grown[m] *= math.exp(exponent[m] - top)
                    mass += grown[m]
                for m in range(count * size):
                    grown[m] /= mass
                total += top + math.log(mass)
            parents, count = count, _thin(rng, grown, count * size, room // size, kept)
            for j in range(count):
                m = kept[j]
                weight[j] = grown[m]
                history[t - begin, 1, j], history[t - begin, 0, j] = divmod(m, parents)
                for column in range(_PARTICLE):
                    now[j, column] = ahead[m, column]
        log_lik[i] = total
        for path in range(_thin(rng, weight, count, keep, kept)):
            j = kept[path]
            shares[path, i] = weight[j]
            for t in range(panel.start[i + 1] - 1, begin - 1, -1):
                labels[path, t], j = history[t - begin, 1, j], history[t - begin, 0, j]
    return log_lik, labels, shares


@kernel
def _given_paths(
    panel: Panel, p: Parameters, means: Means, labels: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """By spell, the log of the sum over paths of exp(offset) p(outcomes, path). -inf marks no path."""
    u, out, tape = means.u, np.empty(len(means.u)), np.empty((0, TAPE))
    log_weights, terms = np.empty(p.shock.shape[1]), np.empty(labels.shape[0])
    for k in range(p.shock.shape[1]):
        log_weights[k] = math.log(p.shock[WEIGHT, k])
    for i in range(u.shape[0]):
        begin, end, g, top, mass = panel.start[i], panel.start[i + 1], panel.group[i], -np.inf, 0.0
        for path in range(labels.shape[0]):
            terms[path] = offsets[path, i]
            if terms[path] > -np.inf:
                a, b, h = filter_spell(panel, p, means, labels[path], i, tape)
                for t in range(begin, end):
                    a += log_weights[labels[path, t]]
                terms[path] += a + integrate(b, h, p.phi[g] * u[i], p.effect)[0]
                top = max(top, terms[path])
        for path in range(labels.shape[0]):
            mass += math.exp(terms[path] - top)
        out[i] = top + math.log(mass) + first_density(u[i], p.first, g)[0]
    return out


def at(rng: np.random.Generator, panel: Panel, p: Parameters, particles: int) -> np.ndarray:
    """Each spell's log-likelihood at one value of the parameters."""
    means = paths.means(panel, p)
    if p.shock.shape[1] == 1:
        one_path = np.zeros((1, len(panel.y)), np.uint8)
        return _given_paths(panel, p, means, one_path, np.zeros((1, panel.spells)))
    return _particle_filter(rng, panel, p, means, particles, 1)[0]


def reweighted(
    rng: np.random.Generator,
    panel: Panel,
    centre: Parameters,
    values: list[Parameters],
    particles: int,
    keep: int,
) -> np.ndarray:
    """(values, spells) log-likelihoods, from `keep` label paths filtered at `centre`."""
    means = paths.means(panel, centre)
    log_lik, labels, shares = _particle_filter(rng, panel, centre, means, particles, keep)
    there = [_given_paths(panel, centre, means, path[None], np.zeros((1, panel.spells))) for path in labels]
    with np.errstate(divide="ignore"):
        offsets = log_lik + np.log(shares) - there
    return np.array([_given_paths(panel, p, paths.means(panel, p), labels, offsets) for p in values])
