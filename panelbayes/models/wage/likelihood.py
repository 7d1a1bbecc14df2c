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
from panelbayes.models.wage.kalman import filter_spell, first_density, integrate, longest, observe, predict
from panelbayes.models.wage.records import Panel, Parameters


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
    rng: np.random.Generator,
    panel: Panel,
    p: Parameters,
    u: np.ndarray,
    level: np.ndarray,
    particles: int,
    keep: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each spell's log-likelihood, and label paths (keep, rows) with their weights (keep, spells)."""
    y, size, spells = panel.y, p.shock.shape[1], u.shape[0]
    room = max(particles, p.effect.shape[1]) * size
    # A particle is a belief, then the mean and variance of the spell's constant.
    now, ahead = np.empty((room, 9)), np.empty((room, 9))
    weight, grown, exponent, kept = np.empty(room), np.empty(room), np.zeros(room), np.empty(room, np.int64)
    history = np.empty((longest(panel.start), 2, room // size), np.int64)  # parent and label
    log_lik, labels, shares = (
        np.empty(spells),
        np.zeros((keep, y.shape[0]), np.uint8),
        np.zeros((keep, spells)),
    )
    for i in range(spells):
        g, count, begin = panel.group[i], p.effect.shape[1], panel.start[i]
        total = first_density(u[i], p.first, g)[0]
        for j in range(count):
            now[j, 0], now[j, 1], now[j, 2], now[j, 3], now[j, 4], now[j, 5], now[j, 6] = (
                panel.y_first[i],
                u[i],
                0,
                0,
                0,
                0,
                0,
            )
            now[j, 7], now[j, 8] = p.phi[g] * u[i] + p.effect[MEAN, j], p.effect[SCALE, j] ** 2
            weight[j] = p.effect[WEIGHT, j]
        for t in range(begin, panel.start[i + 1]):
            r, seen, top = p.rho if t > begin else p.rho_first, y[t] == y[t], -np.inf
            for k in range(size):
                for j in range(count):
                    m, c, variance = k * count + j, now[j, 7], now[j, 8]
                    belief = now[j, 0], now[j, 1], now[j, 2], now[j, 3], now[j, 4], now[j, 5], now[j, 6]
                    belief = predict(belief, p.gamma, r, level[t], p.shock[MEAN, k], p.shock[SCALE, k] ** 2)
                    grown[m] = weight[j] * p.shock[WEIGHT, k]
                    if seen:
                        error, precision = (
                            y[t] - belief[0] - belief[2] * c,
                            1 / (belief[4] + belief[2] ** 2 * variance),
                        )
                        grown[m] *= math.sqrt(precision)
                        exponent[m] = -0.5 * (error * error * precision + LOG_2PI)
                        top = max(top, exponent[m])
                        c, variance = (
                            c + variance * belief[2] * precision * error,
                            variance * belief[4] * precision,
                        )
                        belief = observe(belief, y[t], 1 / belief[4])
                    (
                        ahead[m, 0],
                        ahead[m, 1],
                        ahead[m, 2],
                        ahead[m, 3],
                        ahead[m, 4],
                        ahead[m, 5],
                        ahead[m, 6],
                    ) = belief
                    ahead[m, 7], ahead[m, 8] = c, variance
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
                weight[j], history[t - begin, 0, j], history[t - begin, 1, j] = (
                    grown[m],
                    m % parents,
                    m // parents,
                )
                for column in range(9):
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
    panel: Panel, p: Parameters, u: np.ndarray, level: np.ndarray, labels: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """By spell, the log of the sum over paths of exp(offset) p(outcomes, path). -inf marks no path."""
    out, tape = np.empty(u.shape[0]), np.empty((0, 11))
    log_weights, terms = np.empty(p.shock.shape[1]), np.empty(labels.shape[0])
    for k in range(p.shock.shape[1]):
        log_weights[k] = math.log(p.shock[WEIGHT, k])
    for i in range(u.shape[0]):
        begin, end, g, top, mass = panel.start[i], panel.start[i + 1], panel.group[i], -np.inf, 0.0
        for path in range(labels.shape[0]):
            terms[path] = offsets[path, i]
            if terms[path] > -np.inf:
                a, b, h = filter_spell(
                    panel.y, level, labels[path], begin, end, panel.y_first[i], u[i],
                    p.gamma, p.rho_first, p.rho, p.shock, tape,
                )  # fmt: skip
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
    u, level = paths.means(panel, p)
    if p.shock.shape[1] == 1:
        return _given_paths(panel, p, u, level, np.zeros((1, len(level)), np.uint8), np.zeros((1, len(u))))
    return _particle_filter(rng, panel, p, u, level, particles, 1)[0]


def reweighted(
    rng: np.random.Generator,
    panel: Panel,
    centre: Parameters,
    values: list[Parameters],
    particles: int,
    keep: int,
) -> np.ndarray:
    """(values, spells) log-likelihoods, from `keep` label paths filtered at `centre`."""
    u, level = paths.means(panel, centre)
    log_lik, labels, shares = _particle_filter(rng, panel, centre, u, level, particles, keep)
    there = [_given_paths(panel, centre, u, level, path[None], np.zeros((1, len(u)))) for path in labels]
    with np.errstate(divide="ignore"):
        offsets = log_lik + np.log(shares) - there
    return np.array([_given_paths(panel, p, *paths.means(panel, p), labels, offsets) for p in values])
