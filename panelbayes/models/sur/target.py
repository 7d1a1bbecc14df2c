"""The posterior of a system, in the coordinates of its steps."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy.linalg import lapack

from panelbayes.inference import priors
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.starts import mode_in_turn
from panelbayes.models.sur import kernels, slices
from panelbayes.models.sur.likelihood import Maximum
from panelbayes.models.sur.system import Moments, System, moments, split
from panelbayes.models.sur.units import Gaps, Point

COVARIANCES = ("error_sd", "error_partial_corr", "effect_sd", "effect_partial_corr")
MISSING = "y_unobserved"


class Coordinates:
    """From the graph's variables to a `System`'s coordinates. A variable that a variant lacks is zero."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.coefficients = "beta_free" if system.restrictions.count else "beta"
        pairs = system.size * (system.size - 1) // 2
        self.scale = np.tile(np.r_[system.scale, np.ones(pairs)], 2)
        edges = np.cumsum([0, system.size, pairs, system.size, pairs])
        self.slots = {name: slice(*edges[k : k + 2]) for k, name in enumerate(COVARIANCES)}

    def values(self, state: Mapping[str, np.ndarray]) -> np.ndarray:
        values = np.zeros(len(self.scale))
        for name, slot in self.slots.items():
            if name in state:
                values[slot] = state[name]
        return values / self.scale

    def named(self, values: np.ndarray, names: Iterable[str]) -> State:
        """The inverse of `values`, for those of these variables that it holds."""
        natural = values * self.scale
        return {name: natural[self.slots[name]] for name in names if name in self.slots}

    def factors(self, state: Mapping[str, np.ndarray]) -> np.ndarray:
        return slices.factors(self.values(state), self.system.size)

    def weights(self, state: Mapping[str, np.ndarray]) -> np.ndarray:
        return self.system.weights(self.system.working(state[self.coefficients]))

    def point(self, state: Mapping[str, np.ndarray]) -> Point:
        factors = self.factors(state)
        return Point(self.weights(state), factors[0], factors[1])


class SystemTarget:
    """The posterior of the parameters and the missing outcomes."""

    def __init__(self, graph: Graph, system: System, maxima: Sequence[Maximum] = ()) -> None:
        coordinates, self.maxima = Coordinates(system), maxima
        self.beta_prior = graph.prior(coordinates.coefficients, priors.NORMAL)
        self.free, self.rows = np.zeros(len(coordinates.scale), bool), np.zeros((len(coordinates.scale), 6))
        for name, slot in coordinates.slots.items():
            if graph.is_free(name):
                self.free[slot], self.rows[slot] = True, graph.prior(name)
        self.names = [name for name in COVARIANCES if graph.is_free(name) or name in graph.fixed]
        self.load(system)

    def load(self, system: System) -> None:
        """Reduce the data to what a sweep reads."""
        self.system, self.coordinates = system, Coordinates(system)
        self.observed = moments(system.z, system.unit)
        whole = system.seen.all()
        self.gaps = None if whole else Gaps(system.z, system.seen, system.unit, self.observed.size)
        self.cell_centre = system.fitted[~system.seen]
        self.cell_scale = system.scale[np.nonzero(~system.seen)[1]]
        self._filled: tuple[np.ndarray | None, Moments] = None, self.observed
        if len(self.beta_prior):
            weighted = system.to_free.T * self.beta_prior[:, priors.B]
            self.prior_precision = weighted @ system.to_free
            self.prior_shift = weighted @ (self.beta_prior[:, priors.A] - system.free_reference)

    def moments(self, state: State) -> Moments:
        """The cross-products of the completed data."""
        if self.gaps is None:
            return self.observed
        cells, found = self._filled
        if cells is not state[MISSING]:
            cells = (state[MISSING] - self.cell_centre) / self.cell_scale
            products = self.gaps.fill(self.observed.products, cells)
            found = Moments(self.observed.size, self.observed.counts, products)
            self._filled = state[MISSING], found
        return found

    def covariances(self, values: np.ndarray) -> np.ndarray:
        factors = slices.factors(values, self.system.size)
        return factors @ factors.transpose(0, 2, 1)

    def conditional(
        self, moments: Moments, error: np.ndarray, effect: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Cholesky factor of eta's precision, and that precision times its mean."""
        system, weights = self.system, kernels.inverses(moments.size, error, effect)
        sums = kernels.normal_equations(moments.products, weights, system.column, system.equation)
        precision, shift = system.restrict(*sums)
        factor, failed = lapack.dpotrf(precision + self.prior_precision, lower=1)
        if failed:
            raise FloatingPointError("The coefficients' conditional precision is not positive definite.")
        return factor, shift + self.prior_shift

    def draw_coefficients(self, state: State, rng: np.random.Generator) -> np.ndarray:
        covariances = self.covariances(self.coordinates.values(state))
        factor, shift = self.conditional(self.moments(state), covariances[0], covariances[1])
        eta = lapack.dpotrs(factor, shift + factor @ rng.standard_normal(len(shift)), lower=1)[0]
        return self.system.free_reference + self.system.to_free @ eta

    def log_density(self, state: State) -> float:
        coordinates = self.coordinates
        values, residual = coordinates.values(state), self.moments(state).of(coordinates.weights(state))
        error, effect = self.covariances(values)
        total = priors.sum_log_prior(self.beta_prior, np.ascontiguousarray(state[coordinates.coefficients]))
        total += priors.sum_log_prior(self.rows[self.free], (values * coordinates.scale)[self.free])
        return total + kernels.log_likelihood(residual, error, effect, np.empty_like(error))

    def start(self, rng: np.random.Generator) -> State:
        return self.start_near(mode_in_turn(self.maxima, rng) if len(self.maxima) > 1 else None, rng)

    def start_near(self, mode: Maximum | None, rng: np.random.Generator) -> State:
        system, state = self.system, {}
        within = np.ones(system.size)
        for g, seen in enumerate(system.seen.T if "effect_sd" in self.names else []):
            deviations, _, sizes = split(system.z[seen, g - system.size, None], system.unit[seen])
            within[g] = np.clip((deviations**2).sum() / (len(deviations) - len(sizes)), 1e-12, 0.9)
        for kind, share in ("error", within), ("effect", 1 - within):
            state[f"{kind}_sd"] = system.scale * np.sqrt(share) * rng.lognormal(0, 0.3, system.size)
            state[f"{kind}_partial_corr"] = rng.uniform(-0.5, 0.5, system.size * (system.size - 1) // 2)
        noise = 2 * rng.standard_normal(len(system.free_reference))
        if mode is not None:
            noise = mode.eta + np.linalg.cholesky(mode.spread) @ noise
            for kind, covariance in mode.covariances._asdict().items():
                sd = np.sqrt(np.diag(covariance) + 1e-4 * np.diag(mode.covariances.error))
                state[f"{kind}_sd"] = system.scale * sd * rng.lognormal(0, 0.1, system.size)
        state = {name: state[name] for name in self.names}
        state[self.coordinates.coefficients] = system.free_reference + system.to_free @ noise
        if self.gaps is not None:
            state[MISSING] = self.impute(state, rng)
        return state

    def impute(self, state: State, rng: np.random.Generator) -> np.ndarray:
        assert self.gaps is not None
        return self.cell_centre + self.cell_scale * self.gaps.rows.impute(self.coordinates.point(state), rng)

    def information(self, values: np.ndarray) -> np.ndarray:
        """The expected information on the free coordinates of a position, plus one for their priors."""
        half, size, count = len(values) // 2, self.observed.size, self.observed.counts
        centre, slopes = self.covariances(values), []
        for k in np.flatnonzero(self.free):
            moved = values.copy()
            moved[k] += 1e-6 * (values[k] if k % half < self.system.size else 1 - values[k] ** 2)
            slopes.append((self.covariances(moved) - centre) * 1e6)
        change = np.array(slopes)[:, None]
        ratio = kernels.inverses(size, *centre) @ (change[:, :, 0] + size[:, None, None] * change[:, :, 1])
        weighted = (count[:, None, None] * ratio.swapaxes(2, 3)).reshape(len(ratio), -1)
        return ratio.reshape(len(ratio), -1) @ weighted.T / 2 + np.eye(len(ratio))
