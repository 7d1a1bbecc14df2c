"""gamma and rho nearly trade places, which gives the posterior two modes.

From the third period on, y_t = (gamma + rho) y_t-1 - gamma rho y_t-2 + ..., and only the covariates and the
second period tell the two apart. Both sides are searched before sampling, and the steps in `swap` and
`bridge` jump between them.
"""

import contextlib
import copy
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from panelbayes.inference import hamiltonian
from panelbayes.inference.assembly import Correction
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.starts import NUMERICAL, mode_in_turn, plausible, tilted
from panelbayes.models.wage import latents, likelihood, paths
from panelbayes.models.wage.bridge import Bridge, Pilot, build_bridge
from panelbayes.models.wage.joint import CollapsedDynamics
from panelbayes.models.wage.latents import Fresh
from panelbayes.models.wage.records import NONE, Given, Labels, Panel, Parameters, Structure
from panelbayes.models.wage.steps import (
    ConjugateCoefficients,
    ErrorLaws,
)
from panelbayes.models.wage.target import LATENT, Collapsed, Posterior

_SEARCH_STARTS = ((0.6, -0.1), (-0.1, 0.6))  # (gamma, rho)
_SEARCH_SPELLS = 20_000  # a larger panel is searched on an even sample of its spells
_PILOT_SWEEPS, _PILOT_ROUNDS, _PILOT_PARTICLES = 40, 4, 24
_BRIDGE_SWEEPS = 100, 400  # of the longer pilots, if both modes may hold mass: with rounds, and without
_HELD_CELLS = 300  # from which shock labels refuse the swap in the paper's model
_FIRST_SCANS = 3  # of the labels of a starting point
_CURVATURE_SIZE = 50  # parameters up to which a mode's Hessian is worth its cost
_DISPERSION = 3.0  # of starting points, in posterior standard deviations


class Mode(NamedTuple):
    q: np.ndarray
    height: float
    covariance: np.ndarray

    @property
    def spread(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))


class WageTarget(Posterior):
    """The posterior, and where its modes are."""

    def __init__(self, graph: Graph, panel: Panel, structure: Structure) -> None:
        super().__init__(graph, panel, structure)
        self._structure = structure
        self._values = {**graph.initial_state, **graph.fixed}

    @cached_property
    def modes(self) -> list[Mode]:
        """Up to two, the best first."""
        sample = copy.copy(self)
        if self.panel.spells > _SEARCH_SPELLS:
            count = self.panel.spells
            sample.panel = self.panel.take(np.arange(count) * _SEARCH_SPELLS % count < _SEARCH_SPELLS)
        found = _ranked(partial(sample._climb, *start) for start in _SEARCH_STARTS)
        if len(found) < 2 or _alike(found, 1):
            return found[:1]
        if not self.is_normal:  # mixtures and top codes may rank them otherwise
            piloted = _ranked(partial(sample._pilot, mode) for mode in found)
            crossed = len(piloted) == 2 and not self.is_papers and _alike(piloted, 2)
            found = _unranked(found) if crossed or len(piloted) < 2 else piloted
        return self._with_added_terms(found, sample.panel.spells / self.panel.spells)

    def _with_added_terms(self, modes: list[Mode], share: float) -> list[Mode]:
        """Ranked by the graph's density. `share` of the spells were searched, so terms count that much."""
        graph = self.graph
        read, hyperparameters = graph.disturbed, any(map(graph.is_free, graph.added))
        if graph.tied or read & set(LATENT) or (hyperparameters and read & {"gamma", "rho"}):
            return _unranked(modes)  # what the terms make of a mode depends on variables that it lacks
        entries = [j for name in self.joint if name in read for j in np.r_[self.slices[name]]]
        if not entries:
            return modes
        correction = Correction(graph, None)

        def added(q: np.ndarray) -> float:
            return share * correction(self._values | self.values(self._inside(q)))

        moved = [tilted(mode.q, mode.covariance, entries, added) for mode in modes]
        found = [
            Mode(self._inside(q), m.height + gain, m.covariance)
            for m, (q, gain) in zip(modes, moved, strict=True)
        ]
        return sorted(found, key=lambda mode: -mode.height)

    @cached_property
    def bridge(self) -> Bridge | None:
        """If two modes may hold mass, and labels would keep a chain in its own."""
        joint = CollapsedDynamics(self.graph, self)
        held = joint.rounds or (self.components["shock"] > 1 and self.panel.cells >= _HELD_CELLS)
        if joint.usable and held and self.free[[0, 2]].all() and len(plausible(self.modes)) == 2:
            with contextlib.suppress(*NUMERICAL), np.errstate(all="ignore"):
                rng = np.random.default_rng(0)
                pilots = [self._run(joint, m, _BRIDGE_SWEEPS[joint.rounds is None], rng) for m in self.modes]
                return build_bridge(CollapsedDynamics(self.graph, self, shaped=True), pilots, rng)
        return None

    def start(self, rng: np.random.Generator) -> State:
        return self._start_near(mode_in_turn(self.modes, rng), rng) if self.modes else {}

    def scatter(self, mode: Mode, rng: np.random.Generator) -> np.ndarray:
        """A dispersed vector near a mode, with coefficients to suit it."""
        spread = np.minimum(_DISPERSION * mode.spread, 0.3)
        q = self._inside(mode.q + spread * rng.standard_normal(len(mode.q)))
        p = self.parameters(q, self._normal_laws())
        q[self.coefficients] = self.conditional(self.panel, p, Labels.zeros(self.panel)).draw(rng)
        return self._inside(q)

    def _start_near(self, mode: Mode, rng: np.random.Generator) -> State:
        state = self._values | self.values(self.scatter(mode, rng))
        for name, size in self.components.items():
            lead = self.shapes[f"{name}_sd"]
            shape = {
                f"{name}_weights": rng.dirichlet(np.full(size, 8.0), lead),
                f"{name}_shifts": rng.normal(0, 0.2, (*lead, size)),
                f"{name}_spacing": rng.uniform(0.5, 2, (*lead, size - 1)) / max(size - 1, 2),
            }
            state |= {key: value for key, value in shape.items() if self.graph.is_free(key)}
        types, contrasts = self._structure.types, self.components["shock"] - 1
        if types > 1 or self._structure.by_shock:
            shape = {f"{name}_contrasts": rng.normal(0, 0.3, contrasts) for name in ("rho_first", "rho")}
            shape["type_weights"] = rng.dirichlet(np.full(types, 8.0))
            shape["type_spacing"] = rng.uniform(0.5, 2, types - 1) / max(types - 1, 2)
            state |= {key: value for key, value in shape.items() if self.graph.is_free(key)}
        p, panel = Parameters.of(state), self.panel.holding(self.panel.outcomes)
        given, numbers = Given(panel, p, paths.means(panel, p), Labels.zeros(panel)), Fresh(rng, panel)
        for _ in range(_FIRST_SCANS):
            latents.scan(numbers, given)
        return state | self.latent_values(latents.draw(numbers, given))

    def _climb(self, gamma: float, rho: float) -> Mode:
        """A mode under normal errors, with the coefficients profiled out and top codes taken as wages."""
        unit, labels = self._normal_laws(), Labels.zeros(self.panel)
        density = Collapsed(self, None, unit, self.panel, labels)
        q, guess = self.vector(self._values), np.zeros(len(self.free))
        guess[:3] = gamma, rho / 2, rho
        guess[self.logs] = np.log(np.nanstd(np.concatenate([self.panel.y_first, self.panel.y])) / 2)
        q = self._inside(np.where(self.free, guess, q))
        moved = np.flatnonzero(self.free[: self.coefficients.start])
        scale = 1 / self.panel.spells

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            q[moved] = x
            try:
                q[self.coefficients] = self.conditional(self.panel, self.parameters(q, unit), labels).mean
            except NUMERICAL:
                return 1e30, np.zeros(len(x))
            value, gradient = density(self._inside(q))
            return -value * scale, -gradient[moved] * scale

        x = q[moved]
        if len(moved):
            limits = self._limits()[:, moved].T
            logs = (moved >= self.logs.start) & (moved < self.logs.stop)
            limits[logs] = np.clip(x[logs, None] + [-12, 4], limits[logs, :1], limits[logs, 1:])
            options: Any = {"method": "L-BFGS-B", "options": {"maxiter": 100}}
            x = optimize.minimize(objective, x, jac=True, bounds=limits, **options).x
        height = -objective(x)[0] / scale
        q = self._inside(q)
        information = density.information(q)
        if len(q) <= _CURVATURE_SIZE and self.free.any():
            information = hamiltonian.curvature(density, q, information, self.free)
        root = hamiltonian.inverse_root(information, self.free)
        return Mode(q, height, root @ root.T)

    def _pilot(self, mode: Mode) -> Mode:
        """Where a short chain from a mode settles, and the mixture model's own log density there."""
        rng, joint = np.random.default_rng(0), CollapsedDynamics(self.graph, self)
        if joint.rounds:
            joint.rounds.most = _PILOT_ROUNDS
        states = self._run(joint, mode, _PILOT_SWEEPS, rng).states
        visited = [self.vector(state) for state in states[_PILOT_SWEEPS // 2 :]]
        heights = [
            likelihood.at(rng, self.panel, Parameters.of(state), _PILOT_PARTICLES).sum()
            + self.log_prior(self.vector(state))[0]
            for state in states[:: -_PILOT_SWEEPS // 8][:4]
        ]
        return Mode(np.mean(visited, axis=0), float(np.mean(heights)), mode.covariance)

    def _run(self, joint: CollapsedDynamics, mode: Mode, sweeps: int, rng: np.random.Generator) -> Pilot:
        """A chain that adapts all the way. Beyond the paper's model the mixtures first take shape with gamma
        and rho held, or it might slide into the other mode meanwhile."""
        state = self._start_near(mode._replace(covariance=0 * mode.covariance), rng)
        if (held := CollapsedDynamics(self.graph, self)).rounds:
            held.free[[0, 2]], held.rounds.most = False, _PILOT_ROUNDS
            self._adapt(held, state, _PILOT_SWEEPS, rng)
        return self._adapt(joint, state, sweeps, rng)

    def _adapt(self, joint: CollapsedDynamics, state: State, sweeps: int, rng: np.random.Generator) -> Pilot:
        steps = [ErrorLaws(self.graph, self), joint, ConjugateCoefficients(self.graph, self)]
        memories, states = {step: step.new_memory(state, sweeps) for step in steps if step.usable}, []
        for _ in range(sweeps):
            for step, memory in memories.items():
                step.transition(state, memory, rng, True)
            states.append({name: x for name, x in state.items() if name not in LATENT})
        return Pilot(states, memories.get(joint, {}))

    def _limits(self) -> np.ndarray:
        width = np.minimum(self.bounds[1] - self.bounds[0], 1.0)
        width[self.coefficients] *= 1e-6
        return self.bounds + 1e-3 * width * [[1], [-1]]

    def _inside(self, q: np.ndarray) -> np.ndarray:
        return np.clip(q, *self._limits())

    def _normal_laws(self) -> Parameters:
        law = np.array([[1.0], [0.0], [1.0]])
        unit = Parameters(0.0, 0.0, 0.0, NONE, NONE, NONE, np.tile(law, (self.groups, 1, 1)), law, law)
        return unit._replace(transitory=law) if self.is_transitory else unit


def _alike(pair: list[Mode], spreads: float) -> bool:
    """Whether two modes lie within so many standard deviations of each other in gamma and rho."""
    first, second = pair
    return bool(np.all(np.abs(first.q - second.q)[[0, 2]] <= spreads * first.spread[[0, 2]]))


def _unranked(modes: list[Mode]) -> list[Mode]:
    """Chains start in all of them."""
    return [mode._replace(height=modes[0].height) for mode in modes]


def _ranked(searches: Iterable[Callable[[], Mode]]) -> list[Mode]:
    """The modes of those searches that did not end at a degenerate point, the best first."""
    found = []
    for search in searches:
        with contextlib.suppress(*NUMERICAL), np.errstate(all="ignore"):
            mode = search()
            found += [mode] if all(np.isfinite(part).all() for part in mode) else []
    return sorted(found, key=lambda mode: -mode.height)
