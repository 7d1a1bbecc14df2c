"""The target density and the three steps of a sweep. No step holds the units' effects."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import lapack

from panelbayes.inference import priors
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.starts import mode_in_turn
from panelbayes.inference.steps import GibbsStep, Memory
from panelbayes.models.sur import kernels, slices
from panelbayes.models.sur.likelihood import Maximum
from panelbayes.models.sur.system import Moments, System, moments, split
from panelbayes.models.sur.units import Gaps, Point

COVARIANCES = ("error_sd", "error_partial_corr", "effect_sd", "effect_partial_corr")
MISSING = "y_unobserved"

_WIDTH = 4.0  # of a slice at first, in standard deviations
_REFRESH = 10  # warm-up sweeps between looks at the information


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

    def log_density(self, state: State) -> float:
        coordinates = self.coordinates
        values, residual = coordinates.values(state), self.moments(state).of(coordinates.weights(state))
        error, effect = self.covariances(values)
        total = priors.sum_log_prior(self.beta_prior, np.ascontiguousarray(state[coordinates.coefficients]))
        total += priors.sum_log_prior(self.rows[self.free], (values * coordinates.scale)[self.free])
        return total + kernels.log_likelihood(residual, error, effect, np.empty_like(error))

    def start(self, rng: np.random.Generator) -> State:
        system, state = self.system, {}
        within = np.ones(system.size)
        for g, seen in enumerate(system.seen.T if "effect_sd" in self.names else []):
            deviations, _, sizes = split(system.z[seen, g - system.size, None], system.unit[seen])
            within[g] = np.clip((deviations**2).sum() / (len(deviations) - len(sizes)), 1e-12, 0.9)
        for kind, share in ("error", within), ("effect", 1 - within):
            state[f"{kind}_sd"] = system.scale * np.sqrt(share) * rng.lognormal(0, 0.3, system.size)
            state[f"{kind}_partial_corr"] = rng.uniform(-0.5, 0.5, system.size * (system.size - 1) // 2)
        noise = 2 * rng.standard_normal(len(system.free_reference))
        if len(self.maxima) > 1:  # the steps do not cross between them
            mode = mode_in_turn(self.maxima, rng)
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


class CollapsedCoefficients(GibbsStep):
    """All coefficients from their normal conditional, with the effects integrated out."""

    target: SystemTarget

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> None:
        target, system = self.target, self.target.system
        size, _, products = target.moments(state)
        covariances = target.covariances(target.coordinates.values(state))
        weights = kernels.inverses(size, covariances[0], covariances[1])
        sums = kernels.normal_equations(products, weights, system.column, system.equation)
        precision, shift = system.restrict(*sums)
        factor, failed = lapack.dpotrf(precision + target.prior_precision, lower=1)
        if failed:
            raise FloatingPointError("The coefficients' conditional precision is not positive definite.")
        shift = shift + target.prior_shift + factor @ rng.standard_normal(len(shift))
        eta = lapack.dpotrs(factor, shift, lower=1)[0]
        state[target.coordinates.coefficients] = system.free_reference + system.to_free @ eta


class CollapsedCovariances(GibbsStep):
    """Slice moves along directions that whiten both covariances, and on each effect parameter alone."""

    target: SystemTarget

    def new_memory(self, state: State, tune: int) -> Memory:
        information = self.target.information(self.target.coordinates.values(state))
        memory = {"information": information, "calls": np.array(0), "tune": np.array(tune)}
        return memory | self._moves(information)

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> None:
        target, coordinates = self.target, self.target.coordinates
        residual = target.moments(state).of(coordinates.weights(state))
        moves = slices.Moves(memory["directions"], memory["pair_widths"])
        tables = slices.Priors(target.free, target.rows, coordinates.scale)
        values = slices.sweep(rng, coordinates.values(state), moves, tables, residual)
        natural = values * coordinates.scale
        for name in self.changes:
            state[name] = natural[coordinates.slots[name]]
        if tuning:
            memory["calls"] += 1
            if memory["calls"] % _REFRESH == 0:  # follow the chain for a quarter of warm-up, then average
                weight = 1 / (1 + max(0, memory["calls"] - memory["tune"] // 4) // _REFRESH)
                memory["information"] += weight * (target.information(values) - memory["information"])
                memory.update(self._moves(memory["information"]))

    def _moves(self, information: np.ndarray) -> Memory:
        free, slots = self.target.free, self.target.coordinates.slots
        spread = np.diag(information) ** -0.5
        roots, vectors = np.linalg.eigh(information * np.outer(spread, spread))
        axes = np.eye(len(free))[free] * _WIDTH * spread[:, None]
        # Of the roots of the inverse, the symmetric one is nearest the axes.
        whitened = (vectors / np.sqrt(np.maximum(roots, 1e-12))) @ vectors.T @ axes
        alone = axes[axes[:, slots["effect_sd"]].any(axis=1)]
        pair_widths = np.minimum(axes.sum(axis=0)[slots["effect_partial_corr"]], 1.0)
        return {"directions": np.vstack([whitened, alone]), "pair_widths": pair_widths[pair_widths > 0]}


class MissingOutcomes(GibbsStep):
    """All missing outcomes from their joint normal conditional."""

    target: SystemTarget

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> None:
        state[MISSING] = self.target.impute(state, rng)


def sweep(graph: Graph, target: SystemTarget) -> list[GibbsStep]:
    return [
        CollapsedCoefficients(graph, target, [target.coordinates.coefficients]),
        CollapsedCovariances(graph, target, COVARIANCES, holds=COVARIANCES),
        MissingOutcomes(graph, target, [MISSING]),
    ]
