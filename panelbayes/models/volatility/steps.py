"""Steps given the path: for the mean, for Student-t errors, and for transitions with leverage."""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import fused, kernel, reordering
from panelbayes.inference.elementary import fast_exp, fast_log
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.linalg import draw_gaussian
from panelbayes.inference.priors import A, B, log_prior
from panelbayes.inference.statespace.parameters import Group, log_start
from panelbayes.inference.statespace.steps import TransitionRegression
from panelbayes.inference.steps import GibbsStep, Memory
from panelbayes.models.volatility.target import FACTOR, ReturnsTarget

_TAIL_STEPS, _TAIL_ACCEPTANCE = 4, 0.4
_TRANSITION_STEPS = 30  # for each parameter


class MeanRegression(GibbsStep):
    """The mean's coefficients, by weighted least squares."""

    target: ReturnsTarget

    def __init__(self, graph: Graph, target: ReturnsTarget) -> None:
        super().__init__(graph, target, ["mu"])

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> None:
        target, prior = self.target, self.target.mu_prior
        sd, mean, variance = target.given_path(state)
        sd = sd * np.sqrt(state.get(FACTOR, 1.0))
        weighted = target.design.T * (target.seen / (sd * sd * variance))
        precision = weighted @ target.design + np.diag(prior[:, B])
        mu = weighted @ np.where(target.seen, target.y - sd * mean, 0.0) + prior[:, B] * prior[:, A]
        if _draw_gaussian(rng, precision, mu):  # else what this step holds fixed decided, so staying is exact
            state["mu"] = mu


@kernel
def _draw_gaussian(rng: np.random.Generator, precision: np.ndarray, shift: np.ndarray) -> bool:
    """`draw_gaussian` for Python, from which a `borrowing` kernel may not be given a generator."""
    return draw_gaussian(rng, precision, shift)


class Evidence(NamedTuple):
    """What the path and a return say of w = factor^-1/2: w^seen exp(pull w - square w^2 / 2), by period."""

    seen: np.ndarray
    square: np.ndarray
    pull: np.ndarray

    @classmethod
    def of(cls, target: ReturnsTarget, state: State) -> "Evidence":
        sd, mean, variance = target.given_path(state)
        z = np.where(target.seen, target.residuals(state), 0.0) / sd
        return cls(target.seen, z * z / variance, z * mean / variance)


def draw_factors(target: ReturnsTarget, state: State, rng: np.random.Generator) -> np.ndarray:
    return _draw(rng, Evidence.of(target, state), float(state["nu"])) ** -2.0


class StudentTails(GibbsStep):
    """The variance factors from their conditional law, and a walk of nu that carries them along.

    Given the factors nu would crawl, and with leverage they cannot be integrated out. The walk instead holds
    the standardised cube root of each, whose law given the path is nearly normal whatever nu is.
    """

    target: ReturnsTarget

    def __init__(self, graph: Graph, target: ReturnsTarget) -> None:
        super().__init__(graph, target, ["nu", FACTOR], holds=["nu"])

    def new_memory(self, state: State, tune: int) -> Memory:
        return {"log_size": np.array(-0.5), "calls": np.zeros(())}

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> None:
        evidence, nu, w = Evidence.of(self.target, state), float(state["nu"]), 1 / np.sqrt(state[FACTOR])
        for walking in rng.permutation([True, False]):
            if not walking:
                w = _draw(rng, evidence, nu)
            elif "nu" in self.changes:
                nu, rate = _walk(rng, evidence, self.target.nu_prior[0], nu, w, math.exp(memory["log_size"]))
                if tuning:
                    memory["calls"] += 1
                    memory["log_size"] += (rate - _TAIL_ACCEPTANCE) / np.sqrt(memory["calls"])
        state.update({"nu": np.array(nu), FACTOR: 1 / (w * w)})


@kernel
def _draw(rng: np.random.Generator, evidence: Evidence, nu: float) -> np.ndarray:
    """Each w, from w^(shape - 1) exp(pull w - rate w^2), by rejection from a gamma law."""
    (seen, square, pull), w = evidence, np.empty(evidence.seen.shape[0])
    for t in range(w.shape[0]):
        shape, rate = nu + seen[t], (nu - 2 + square[t]) / 2
        centre = (pull[t] + math.sqrt(pull[t] ** 2 + 8 * rate * shape)) / (4 * rate)
        while True:
            w[t] = centre * rng.standard_gamma(shape) / shape
            if not rate * (w[t] - centre) ** 2 > rng.standard_exponential():
                break
    return w


@fused
def _mode(power: float, rate: float, pull: float) -> tuple[float, float]:
    """w at the mode of w^(2/3), and that mode over the sd that its curvature gives."""
    w = (1.5 * pull + math.sqrt(2.25 * pull * pull + 12 * rate * power)) / (6 * rate)
    return w, math.sqrt(power + w * (6 * rate * w - 0.75 * pull))


@reordering
def _carried(evidence: Evidence, nu: float, u: np.ndarray, w: np.ndarray) -> float:
    """The log density of the standardised `u` at this nu. Fills `w`. No loop branches, so each vectorises."""
    (seen, square, pull), gaps, outside = evidence, np.empty(u.shape[0]), 0
    for t in range(u.shape[0]):
        centre, ratio = _mode(1.5 * (nu + seen[t]) - 1, (nu - 2 + square[t]) / 2, pull[t])
        gaps[t] = ratio + u[t]
        relative = gaps[t] / ratio
        w[t] = centre * relative * math.sqrt(abs(relative))
    total = u.shape[0] * (nu / 2 * math.log(nu / 2 - 1) - math.lgamma(nu / 2))
    for t in range(u.shape[0]):
        outside += not gaps[t] > 0
        total += w[t] * (pull[t] - (nu - 2 + square[t]) / 2 * w[t])
        total += (nu + seen[t]) * fast_log(w[t]) - fast_log(gaps[t])
    return -np.inf if outside else total


@kernel
def _walk(
    rng: np.random.Generator, evidence: Evidence, prior: np.ndarray, nu: float, w: np.ndarray, size: float
) -> tuple[float, float]:
    """Metropolis steps of log(nu - 2), which rewrite `w`. Returns nu and the acceptance rate."""
    (seen, square, pull), u, moved = evidence, np.empty(w.shape[0]), np.empty(w.shape[0])
    for t in range(w.shape[0]):
        centre, ratio = _mode(1.5 * (nu + seen[t]) - 1, (nu - 2 + square[t]) / 2, pull[t])
        u[t] = ratio * (fast_exp(2 / 3 * fast_log(w[t] / centre)) - 1)
    value, accepted = _carried(evidence, nu, u, moved) + log_prior(prior, nu) + math.log(nu - 2), 0
    for _ in range(_TAIL_STEPS):
        new = 2 + (nu - 2) * math.exp(size * rng.standard_normal())
        found = log_prior(prior, new)
        if found > -np.inf:
            found += _carried(evidence, new, u, moved) + math.log(new - 2)
        if math.isfinite(found) and -rng.standard_exponential() < found - value:
            nu, value, accepted = new, found, accepted + 1
            for t in range(w.shape[0]):
                w[t] = moved[t]
    return nu, accepted / _TAIL_STEPS


class Products(NamedTuple):
    """Of (x_t, x_t-1, z_t, e_t-1), over the periods that follow a return and over the others."""

    gram: np.ndarray  # (2, terms, terms)
    periods: np.ndarray  # (2,)


class LeveredTransitions(TransitionRegression):
    """phi, sigma, beta and leverage given the path, by many Metropolis steps on its cross-products."""

    target: ReturnsTarget
    rate = 0.3  # the joint move does most of the work

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> None:
        target, space = self.target, self.target.space
        theta, x = space.theta(state)[0], space.path(state)
        errors = (target.errors(state) * np.exp(-x[:, 0] / 2) / state["scale"])[:-1]
        after = ~np.isnan(errors)
        terms = np.column_stack([x[1:], x[:-1], space.z[1:], np.where(after, errors, 0.0)])
        parts = terms[after], terms[~after]
        products = Products(np.array([p.T @ p for p in parts]), np.array([len(p) for p in parts]))
        _transitions(rng, target.groups[0], theta, target.priors(state)[0], products, x)
        state.update({n: theta[space.slots[n]].reshape(target.shapes[n]) for n in self.changes})


@kernel
def _log_transitions(products: Products, theta: np.ndarray, weights: np.ndarray) -> float:
    (gram, count), total = products, 0.0
    weights[0], weights[1], weights[-1] = 1.0, -theta[0], -theta[1] * theta[-2]
    for j in range(2, weights.shape[0] - 1):
        weights[j] = -theta[j]
    for part in range(2):
        variance, squares = theta[1] ** 2 * (1.0 if part else 1 - theta[-2] ** 2), 0.0
        for i in range(weights.shape[0]):
            for j in range(weights.shape[0]):
                squares += weights[i] * gram[part, i, j] * weights[j]
        total -= 0.5 * (count[part] * math.log(variance) + squares / variance)
    return total


@kernel
def _transitions(
    rng: np.random.Generator,
    group: Group,
    theta: np.ndarray,
    priors: np.ndarray,
    products: Products,
    x: np.ndarray,
) -> None:
    """Update `theta` in place. The steps' sizes depend on the path alone, so each is symmetric."""
    gram, periods, size = products.gram, x.shape[0] - 1, theta.shape[0] - 1
    squares = gram[0, 0, 0] + gram[0, 1, 1] - 2 * gram[0, 0, 1] + gram[1, 0, 0] + gram[1, 1, 1]
    sd, weights = math.sqrt((squares - 2 * gram[1, 0, 1]) / periods), np.empty(gram.shape[1])
    value = _log_transitions(products, theta, weights) + log_start(group, x, 0, theta[0], theta[1])
    for _ in range(_TRANSITION_STEPS * size):
        j = int(rng.random() * size)
        if j == 1 or j == size - 1:
            width = (sd if j == 1 else 1.0) / math.sqrt(periods)
        else:
            width = sd / math.sqrt(gram[0, max(j, 1), max(j, 1)] + gram[1, max(j, 1), max(j, 1)] + 1e-300)
        old = theta[j]
        theta[j] += width * math.exp(1.5 - 2.5 * rng.random()) * rng.standard_normal()
        change, found = log_prior(priors[j], theta[j]) - log_prior(priors[j], old), -np.inf
        if group.free[j] and change > -np.inf:
            found = _log_transitions(products, theta, weights) + log_start(group, x, 0, theta[0], theta[1])
        if -rng.standard_exponential() < found - value + change:
            value = found
        else:
            theta[j] = old
