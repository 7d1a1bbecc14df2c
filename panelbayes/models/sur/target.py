"""The posterior of a system, in the coordinates of its steps."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from panelbayes.inference import priors
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.starts import mode_in_turn
from panelbayes.models.sur import covariances, kernels, sweeps, units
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
        return covariances.factors(self.values(state), self.system.size)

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
        count = len(system.free_reference)
        self.places = {name: slice(count + x.start, count + x.stop) for name, x in coordinates.slots.items()}
        self.places[coordinates.coefficients], end = slice(0, count), count + len(self.free)
        self.places[MISSING] = slice(end, end + int((~system.seen).sum()))  # in the state of `sweeps`
        self.is_sd = (np.arange(len(self.free)) % (len(self.free) // 2) < system.size)[self.free]
        self.load(system)

    def load(self, system: System) -> None:
        """Reduce the data to what a sweep reads."""
        self.system, self.coordinates = system, Coordinates(system)
        self.observed = moments(system.z, system.unit)
        to_free, prior = np.ascontiguousarray(system.to_free), self.beta_prior
        if not len(prior):  # the coefficients are fixed
            prior = np.zeros((len(to_free), 6))
        weighted = to_free.T * prior[:, priors.B]
        regression = sweeps.Regression(
            system.column,
            system.equation,
            np.ascontiguousarray(system.basis[: None if system.restrictions.count else 0]),
            to_free,
            np.ascontiguousarray(system.from_free),
            system.free_reference,
            weighted @ to_free,
            weighted @ (prior[:, priors.A] - system.free_reference),
        )
        tables = covariances.Priors(self.free, self.rows, self.coordinates.scale)
        self.problem = sweeps.Problem(self.observed, regression, tables, Gaps.of(system, self.observed.size))

    def moments(self, state: State) -> Moments:
        """The cross-products of the completed data."""
        cells = np.array(state.get(MISSING, ()), float)
        products = units.completed(self.observed.products, self.problem.gaps, cells)
        return self.observed._replace(products=products)

    def position(self, values: np.ndarray) -> np.ndarray:
        """The free entries of natural values, on the unbounded scales of `covariances`."""
        own = values[..., self.free]
        with np.errstate(all="ignore"):
            return np.where(self.is_sd, np.log(own), np.arctanh(own))

    def covariances(self, values: np.ndarray) -> np.ndarray:
        factors = covariances.factors(values, self.system.size)
        return factors @ factors.transpose(0, 2, 1)

    def draw_coefficients(self, state: State, rng: np.random.Generator) -> np.ndarray:
        free, roots = np.empty(len(self.system.free_reference)), self.coordinates.factors(state)
        sweeps.draw_coefficients(rng, self.problem.regression, self.moments(state), roots, free)
        return free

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
        if not system.seen.all():
            state[MISSING] = self.impute(state, rng)
        return state

    def impute(self, state: State, rng: np.random.Generator) -> np.ndarray:
        gaps, cells = self.problem.gaps, np.empty(len(self.problem.gaps.scale))
        units.impute(rng, gaps.z, gaps.rows, self.coordinates.point(state), cells)
        return gaps.centre + gaps.scale * cells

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
