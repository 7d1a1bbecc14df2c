"""The wage panel's posterior in the forms that its steps need."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from panelbayes.inference import hamiltonian, mixture, priors
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.mixture import MEAN, NO_NOISE, SCALE
from panelbayes.inference.mixture_update import MixtureBlock
from panelbayes.models.wage import kalman, paths
from panelbayes.models.wage.records import LAWS, Means, Panel, Parameters

DYNAMICS = ("gamma", "rho_first", "rho", "phi")
SCALES = ("first_sd", "effect_sd", "shock_sd")
COEFFICIENTS = ("beta_first", "beta")
JOINT = DYNAMICS + SCALES + COEFFICIENTS
LATENT = ("effect", "y_unobserved")

_FIRST_MOVES = 10  # paths in an update of a first-period mixture
_PART_ROWS = 8192  # keeps a part's whitened rows in cache


class Labels(NamedTuple):
    first: np.ndarray
    effect: np.ndarray
    shock: np.ndarray


class Conditional(NamedTuple):
    """The Gaussian law of the free coefficients, and the likelihood with them integrated out."""

    mean: np.ndarray  # of (beta_first, beta), fixed ones included
    free: np.ndarray
    factor: np.ndarray  # lower Cholesky factor of the precision
    log_evidence: float

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        values = self.mean.copy()
        noise = rng.standard_normal(len(self.factor))
        values[self.free] += linalg.solve_triangular(self.factor, noise, lower=True, trans="T")
        return values


class Posterior:
    """The data and the priors. A vector holds the JOINT variables in order, with the SCALES as logs."""

    def __init__(self, graph: Graph, panel: Panel, components: Mapping[str, int]) -> None:
        self.graph, self.panel, self.components = graph, panel, components
        values = {**graph.initial_state, **graph.fixed}
        self.shapes = {name: values[name].shape for name in JOINT}
        ends = np.cumsum([values[name].size for name in JOINT])
        self.slices = {n: slice(end - values[n].size, end) for n, end in zip(JOINT, ends, strict=True)}
        self._products: tuple[object, np.ndarray, np.ndarray] = None, NO_NOISE, NO_NOISE
        self.groups = values["phi"].size
        self.logs = slice(self.slices["first_sd"].start, self.slices["shock_sd"].stop)
        self.coefficients = slice(self.logs.stop, None)
        self.free = np.concatenate([np.full(values[name].size, graph.is_free(name)) for name in JOINT])
        self.rows = priors.table(self.free.shape, priors.NORMAL, 0, 0, 0, -np.inf, np.inf)
        for name in filter(graph.is_free, JOINT):
            family = priors.NORMAL if name in COEFFICIENTS else None
            self.rows[self.slices[name]] = graph.prior(name, family, bounded=True)
        self.bounds = np.ascontiguousarray(self.rows[:, priors.LOWER :].T)
        with np.errstate(divide="ignore"):
            self.bounds[:, self.logs] = np.log(np.maximum(self.bounds[:, self.logs], 0))
        size = components["first"]
        self.first = [MixtureBlock(graph, "first", size, g, self.groups) for g in range(self.groups)]
        self.effect, self.shock = (MixtureBlock(graph, name, components[name]) for name in LAWS[1:])
        for block in self.first:
            block.moves = _FIRST_MOVES if block.size > 1 else 1

    def means(self, p: Parameters) -> Means:
        """`paths.means`, remembering the last products: with many covariates they are most of a sweep."""
        key = id(self.panel.x), p.beta_first.tobytes(), p.beta.tobytes()
        if key != self._products[0]:
            self._products = key, self.panel.x_first @ p.beta_first, self.panel.x @ p.beta
        return Means(self.panel.y_first - self._products[1], self._products[2])

    def vector(self, state: State) -> np.ndarray:
        q = np.concatenate([np.ravel(state[name]) for name in JOINT])
        q[self.logs] = np.log(q[self.logs])
        return q

    def values(self, q: np.ndarray) -> State:
        """The free variables of a vector."""
        natural = q.copy()
        natural[self.logs] = np.exp(q[self.logs])
        return {n: natural[s].reshape(self.shapes[n]) for n, s in self.slices.items() if self.free[s.start]}

    def parameters(self, q: np.ndarray, unit: Parameters) -> Parameters:
        """The parameters of a vector, with the laws of `unit`, whose standard deviations are one."""
        sd, at = np.exp(q[self.logs]), self.slices
        first, effect, shock = unit.first.copy(), unit.effect.copy(), unit.shock.copy()
        first[:, MEAN:] *= sd[:-2, None, None]
        effect[MEAN:] *= sd[-2]
        shock[MEAN:] *= sd[-1]
        vectors = q[at["phi"]], q[at["beta_first"]], q[at["beta"]]
        return Parameters._make([*q[:3].tolist(), *vectors, first, effect, shock])

    def unit_laws(self, state: State) -> Parameters:
        return Parameters.of(state | {name: np.ones(self.shapes[name]) for name in SCALES})

    def log_prior(self, q: np.ndarray) -> tuple[float, np.ndarray]:
        """The log prior of a vector and its gradient, with the Jacobian of the logs."""
        return priors.log_prior_in_logs(self.rows, q, self.logs.start, self.logs.stop)

    def collapsed(self, q: np.ndarray, unit: Parameters, labels: np.ndarray) -> tuple[float, np.ndarray]:
        """The log posterior of a vector given the shock labels, and its gradient."""
        panel, p = self.panel, self.parameters(q, unit)
        value, scores, by_level = kalman.collapsed(panel, p, self.means(p), labels)
        total = np.ones(len(scores)) @ scores
        phi = np.bincount(panel.group, scores[:, kalman.PHI], self.groups)
        first_sd = np.bincount(panel.group, scores[:, kalman.FIRST_SD], self.groups)
        coefficients = -scores[:, kalman.RESIDUAL] @ panel.x_first, by_level @ panel.x
        other_sds = total[kalman.EFFECT_SD : kalman.RESIDUAL]
        gradient = np.concatenate([total[:3], phi, first_sd, other_sds, *coefficients])
        prior, slope = self.log_prior(q)
        return value + prior, gradient + slope

    def information(self, q: np.ndarray, unit: Parameters, labels: np.ndarray) -> np.ndarray:
        """The outer product of the spells' scores, and the priors' precision."""
        prior = hamiltonian.prior_information(self.rows)
        prior[self.logs] = 1.0
        total, p = np.diag(prior), self.parameters(q, unit)
        for begin, part in self.panel.parts(8 * _PART_ROWS):
            rows = self.panel.start[begin] + np.arange(len(part.y))
            _, scores, by_level = kalman.collapsed(part, p, paths.means(part, p), labels[rows])
            member = part.group[:, None] == np.arange(self.groups)
            shape = part.spells, len(rows)
            by_spell = sparse.csr_array((by_level, np.arange(len(rows)), part.start), shape)
            columns = [scores[:, :3], member * scores[:, [kalman.PHI]], member * scores[:, [kalman.FIRST_SD]]]
            columns.append(scores[:, kalman.EFFECT_SD : kalman.RESIDUAL])
            columns.append(-scores[:, [kalman.RESIDUAL]] * part.x_first)
            stacked = np.hstack([*columns, by_spell @ part.x])
            total += stacked.T @ stacked
        return total

    def conditional(self, p: Parameters, labels: Labels) -> Conditional:
        """The coefficients given all labels, with the effects and gaps integrated out."""
        panel, k = self.panel, self.panel.x_first.shape[1]
        size = k + panel.x.shape[1]
        gram, log_scale = np.zeros((size + 1, size + 1)), 0.0  # of [beta_first, beta, response]
        for begin, part in panel.parts(_PART_ROWS):
            spells, row = slice(begin, begin + part.spells), panel.start[begin]
            own = labels.shock[row : row + len(part.y)], labels.effect[spells]
            rows, crossed, squares, log_jacobian = kalman.whiten(part, p, *own)
            mean, scale = (p.first[part.group, j, labels.first[spells]] for j in (MEAN, SCALE))
            response = (part.y_first - mean) / scale
            crossed[:, -1] -= response / scale
            weighted = part.x_first * np.sqrt(squares + scale**-2)[:, None]
            gram[:k, :k] += weighted.T @ weighted
            gram[k:, :k] -= crossed.T @ part.x_first
            gram[k:, k:] += rows.T @ rows
            gram[-1, -1] += response @ response
            log_scale += log_jacobian - np.log(scale).sum()
        gram[:k, k:] = gram[k:, :k].T
        free, prior = self.free[self.coefficients], self.rows[self.coefficients]
        mean = np.where(free, prior[:, priors.A], np.concatenate([p.beta_first, p.beta]))
        residual = gram @ np.append(-mean, 1.0)
        precision = gram[:-1, :-1][np.ix_(free, free)] + np.diag(prior[free, priors.B])
        factor = linalg.cholesky(precision, lower=True)
        half = linalg.solve_triangular(factor, residual[:-1][free], lower=True)
        squared = np.append(-mean, 1.0) @ residual - half @ half
        mean[free] += linalg.solve_triangular(factor, half, lower=True, trans="T")
        return Conditional(mean, free, factor, log_scale - np.log(np.diag(factor)).sum() - squared / 2)

    def residuals(self, state: State) -> tuple[Parameters, Means, np.ndarray]:
        """The parameters, means and shocks of a state."""
        p, gaps = Parameters.of(state), state.get("y_unobserved", NO_NOISE)
        means = self.means(p)
        return p, means, paths.shocks(self.panel, p, means, state["effect"], gaps)

    def shock_labels(self, state: State, rng: np.random.Generator) -> np.ndarray:
        if self.components["shock"] == 1:
            return np.zeros(len(self.panel.y), np.uint8)
        p, _, shocks = self.residuals(state)
        return mixture.draw_labels(rng, shocks, NO_NOISE, p.shock)

    def labels(self, state: State, rng: np.random.Generator) -> Labels:
        p, (u, _), shocks = self.residuals(state)
        first = np.zeros(len(u), np.uint8)
        for g, law in enumerate(p.first):
            first[self.panel.group == g] = mixture.draw_labels(rng, u[self.panel.group == g], NO_NOISE, law)
        effect = mixture.draw_labels(rng, state["effect"], NO_NOISE, p.effect)
        return Labels(first, effect, mixture.draw_labels(rng, shocks, NO_NOISE, p.shock))

    def log_density(self, state: State) -> float:
        p, (u, _), shocks = self.residuals(state)
        names = DYNAMICS + COEFFICIENTS
        total = sum(priors.sum_log_prior(self.rows[self.slices[n]], np.ravel(state[n])) for n in names)
        total += sum(block.log_prior(state) for block in (*self.first, self.effect, self.shock))
        pairs = [(u[self.panel.group == g], law) for g, law in enumerate(p.first)]
        pairs += [(state["effect"], p.effect), (shocks, p.shock)]
        total += sum(mixture.log_likelihood(values, NO_NOISE, law) for values, law in pairs)
        return -math.inf if math.isnan(total) else total
