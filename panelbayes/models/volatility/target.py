"""The density of returns with a mean, Student-t errors or leverage.

    y_t = m_t mu + exp(h_t / 2) sqrt(factor_t) e_t,      factor_t ~ InverseGamma(nu / 2, (nu - 2) / 2)

The graph gives the normal part e_t given the next innovation of h. Here the innovation is given e_t, so that
the returns over the roots of their factors have the plain model's likelihood.
"""

import math

import numpy as np

from panelbayes.inference import priors
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.statespace.gaussian import DRIFT, PHI, SD
from panelbayes.inference.statespace.space import Space
from panelbayes.inference.statespace.target import PathTarget
from panelbayes.models.volatility.likelihood import Residuals, Returns

FACTOR = "variance_factor"


class ReturnsTarget(PathTarget):
    """`data`, which only shapes starting points, are the residuals of least squares."""

    others = ("nu", "mu")

    def __init__(self, graph: Graph, space: Space, y: np.ndarray, design: np.ndarray, typical: float) -> None:
        self.y, self.design, self.seen = y, design, ~np.isnan(y)
        self._least_squares = np.linalg.lstsq(design[self.seen], y[self.seen])[0]
        guess = np.full((len(y) + 1, 1), 2 * np.log(typical))
        super().__init__(graph, space, Returns.of(y - design @ self._least_squares), guess, 0.2)
        self.nu_prior, self.mu_prior = graph.prior("nu"), graph.prior("mu", priors.NORMAL)

    def residuals(self, state: State) -> np.ndarray:
        """By period; NaN where the return is missing."""
        return self.y - self.design @ state["mu"] if "mu" in state else self.y

    def errors(self, state: State) -> np.ndarray:
        """exp(h / 2) e by row; NaN where there is no return."""
        return np.append(np.nan, self.residuals(state) / np.sqrt(state.get(FACTOR, 1.0)))

    def data_at(self, state: State) -> Returns:
        return Returns(self.errors(state) ** 2)

    def law_at(self, state: State) -> np.ndarray:
        law = super().law_at(state)
        if self.space.levered:
            errors = np.nan_to_num(self.errors(state) * np.exp(-self.path(state)[:, 0] / 2))
            law[1:, DRIFT, 0] += state["sigma"] * state["leverage"] * errors[:-1]
            law[2:, SD, 0][self.seen[:-1]] *= np.sqrt(1 - state["leverage"] ** 2)
        return law

    def given_path(self, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By period: exp(h / 2), and the mean and variance of e given the path."""
        x = np.append(state["x0"], state["x"])
        mean, variance = np.zeros(len(self.y)), np.ones(len(self.y))
        if self.space.levered:
            drift = self.space.z[2:] @ state["beta"] if "beta" in state else 0.0
            mean[:-1] = state["leverage"] / state["sigma"] * (x[2:] - state["phi"] * x[1:-1] - drift)
            variance[:-1] = 1 - state["leverage"] ** 2
        return state["scale"] * np.exp(x[1:] / 2), mean, variance

    def filtered(self, values: State, law: np.ndarray) -> Residuals:
        leverage, phi = float(values.get("leverage", 0.0)), np.roll(law[:, PHI, 0], -1)
        law[1:, PHI] = 1.0
        law[2:, SD, 0][self.seen[:-1]] *= math.sqrt(1 - leverage**2)
        residuals, nu = np.append(np.nan, self.residuals(values)), float(values.get("nu", np.inf))
        return Residuals(residuals, nu, phi, leverage * float(values["sigma"]))

    def log_density(self, state: State) -> float:
        total = super().log_density(state)
        if "mu" in state:
            total += priors.sum_log_prior(self.mu_prior, state["mu"])
        if "nu" in state:
            half, logs = float(state["nu"]) / 2, np.log(state[FACTOR])
            total += priors.sum_log_prior(self.nu_prior, np.ravel(state["nu"]))
            total += len(logs) * (half * math.log(half - 1) - math.lgamma(half)) - logs[self.seen].sum() / 2
            total -= (half + 1) * logs.sum() + (half - 1) * (1 / state[FACTOR]).sum()
        return total

    def start(self, rng: np.random.Generator) -> State:
        state = super().start(rng)
        if "leverage" in self.shapes:
            state["leverage"] = np.array(rng.uniform(-0.3, 0.3))
        if "mu" in self.shapes:
            root = np.linalg.qr(self.design[self.seen], mode="r") / np.sqrt(np.nanmean(self.data.square))
            state["mu"] = self._least_squares + np.linalg.solve(root, 2 * rng.standard_normal(len(root)))
        if "nu" in self.shapes:
            nu = state["nu"] = self.fixed.get("nu", np.array(2 + rng.lognormal(2, 0.7)))
            state[FACTOR] = (nu - 2) / rng.chisquare(nu, len(self.y))
        return state
