"""Particle kernels. Proposals are a transport, and weights the likelihood over its sites.

    h_r ~ N(gain h_r-1 + offset, root root'),      w_r = g_r(h_r) / site_r(h_r)      h_r (particles, states)

Flat sites give the bootstrap filter. With the sites of PEIS, the transport is k_t / chi_t, and the ancestor
weight w f(x_ref | x) / chi_t(x) is proportional to w times the transport's density of x_ref.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from panelbayes.inference.compiled import kernel
from panelbayes.inference.statespace.gaussian import DRIFT, PHI, SD, Sites, Transport
from panelbayes.inference.statespace.observation import advance, evaluate


class Proposal(NamedTuple):
    sites: Sites
    chain: Transport
    particles: int


@kernel
def _accumulate(log_weights: np.ndarray, sums: np.ndarray) -> float:
    """Fill `sums` with the weights' running total, ending at one. Returns the log of their mean."""
    top, total = -np.inf, 0.0
    for k in range(sums.shape[0]):
        if log_weights[k] > top:
            top = log_weights[k]
    for k in range(sums.shape[0]):
        total += math.exp(log_weights[k] - top) if log_weights[k] > -np.inf else 0.0
        sums[k] = total
    for k in range(sums.shape[0]):
        sums[k] /= total
    return top + math.log(total / sums.shape[0])


@kernel
def _pick(sums: np.ndarray, u: float) -> int:
    low, high = 0, sums.shape[0] - 1
    while low < high:
        middle = (low + high) // 2
        if sums[middle] > u:
            high = middle
        else:
            low = middle + 1
    return low


@kernel
def _propagate(
    rng: np.random.Generator, chain: Transport, r: int, old: np.ndarray, parents: np.ndarray, new: np.ndarray
) -> None:
    gain, offset, root = chain
    for k in range(new.shape[0]):
        for i in range(new.shape[1]):
            new[k, i] = offset[r, i]
        for j in range(new.shape[1]):
            noise = rng.standard_normal()
            for i in range(new.shape[1]):
                new[k, i] += gain[r, i, j] * old[parents[k], j] + root[r, i, j] * noise


@kernel
def _less_site(sites: Sites, r: int, h: np.ndarray, log_weights: np.ndarray) -> None:
    shift, precision = sites
    for k in range(h.shape[0]):
        for i in range(h.shape[1]):
            x = shift[r, i]
            for j in range(h.shape[1]):
                x -= 0.5 * precision[r, i, j] * h[k, j]
            log_weights[k] -= x * h[k, i]


@kernel
def conditional_sweep(
    rng: np.random.Generator, data: Any, proposal: Proposal, h: np.ndarray, begin: int, end: int
) -> None:
    """Particle Gibbs with ancestor sampling (Lindsten, Jordan and Schön, 2014) on some rows of `h`, in place.

    Particle 0 is the reference.
    """
    sites, chain, count = proposal
    n, (gain, offset, root) = h.shape[1], chain
    cloud, parents = np.zeros((end - begin + 1, count, n)), np.zeros((end - begin, count), np.int64)
    log_weights, sums, u, rows = np.zeros(count), np.empty(count), np.zeros(n), np.empty(count, np.int64)
    square, cube = np.empty((0, 0)), np.empty((0, 0, 0))
    for t in range(end - begin):
        r = begin + t
        _accumulate(log_weights, sums)
        for k in range(count):
            parents[t, k], rows[k] = _pick(sums, rng.random()), r
            for i in range(n - 1, -1, -1):
                x = h[r, i] - offset[r, i]
                for j in range(n):
                    x -= gain[r, i, j] * cloud[t, k, j] + (root[r, i, j] * u[j] if j > i else 0.0)
                u[i] = x / root[r, i, i] if root[r, i, i] > 0 else 0.0
                log_weights[k] -= 0.5 * u[i] ** 2
        _accumulate(log_weights, sums)
        parents[t, 0] = _pick(sums, rng.random())
        _propagate(rng, chain, r, cloud[t], parents[t], cloud[t + 1])
        for i in range(n):
            cloud[t + 1, 0, i] = h[r, i]
        evaluate(data, rows, cloud[t + 1], log_weights, square, cube)
        _less_site(sites, r, cloud[t + 1], log_weights)
    _accumulate(log_weights, sums)
    k = _pick(sums, rng.random())
    for t in range(end - begin - 1, -1, -1):
        for i in range(n):
            h[begin + t, i] = cloud[t + 1, k, i]
        k = parents[t, k]


@kernel
def guided_filter(
    rng: np.random.Generator, data: Any, law: np.ndarray, sites: Sites, chain: Transport, count: int
) -> np.ndarray:
    """Estimates of each row's log likelihood given the rows before it, by an auxiliary particle filter.

    `chain` must not look ahead. Parents are chosen by the integral of the row's site under the transition.
    """
    n, (gain, offset, root) = law.shape[2], chain
    old, new, out = np.zeros((count, n)), np.zeros((count, n)), np.empty(law.shape[0])
    log_weights, sums = np.zeros(count), np.empty(count)
    parents, rows = np.empty(count, np.int64), np.empty(count, np.int64)
    square, cube, carried = np.empty((0, 0)), np.empty((0, 0, 0)), 0.0
    for r in range(law.shape[0]):
        shrinkage = 0.0
        for i in range(n):
            if law[r, SD, i] > 0:
                shrinkage += math.log(root[r, i, i] / law[r, SD, i])
        for k in range(count):  # the integral is site x transition / proposal, here at the proposal's mean
            log_weights[k] = -log_weights[k]
            for i in range(n):
                x = offset[r, i]
                for j in range(n):
                    x += gain[r, i, j] * old[k, j]
                new[k, i] = x
                if law[r, SD, i] > 0:
                    error = x - law[r, DRIFT, i] - law[r, PHI, i] * old[k, i]
                    log_weights[k] += 0.5 * (error / law[r, SD, i]) ** 2
        _less_site(sites, r, new, log_weights)
        for k in range(count):
            log_weights[k] = -log_weights[k]
        out[r] = _accumulate(log_weights, sums) + shrinkage - carried
        u, parent = rng.random(), 0
        for k in range(count):  # systematic resampling
            while parent < count - 1 and sums[parent] * count <= k + u:
                parent += 1
            parents[k], rows[k] = parent, r
        _propagate(rng, chain, r, old, parents, new)
        evaluate(data, rows, new, log_weights, square, cube)
        _less_site(sites, r, new, log_weights)
        carried = _accumulate(log_weights, sums)
        out[r] += carried
        advance(rng, data, r, new)
        old, new = new, old
    return out
