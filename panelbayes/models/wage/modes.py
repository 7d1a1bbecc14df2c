"""gamma and rho nearly trade places, which gives the posterior two modes.

From the third period on, y_t = (gamma + rho) y_t-1 - gamma rho y_t-2 + ..., and only the covariates and the
second period tell the two apart. Both sides are searched before sampling, and a step jumps between them.
"""

import contextlib
import copy
import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from panelbayes.inference import hamiltonian
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.starts import NUMERICAL, mode_in_turn, plausible
from panelbayes.inference.steps import GibbsStep, Memory, Stats
from panelbayes.models.wage import latents, likelihood, paths
from panelbayes.models.wage.records import Panel, Parameters
from panelbayes.models.wage.steps import (
    CollapsedDynamics,
    ConjugateCoefficients,
    ConjugateDynamics,
    ErrorLaws,
    ExactImputation,
    ShockHandover,
    WageStep,
)
from panelbayes.models.wage.target import JOINT, Labels, Posterior

_SEARCH_STARTS = ((0.6, -0.1), (-0.1, 0.6))  # (gamma, rho)
_SEARCH_SPELLS = 20_000  # a larger panel is searched on an even sample of its spells
_PILOT_SWEEPS = 40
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

    def __init__(self, graph: Graph, panel: Panel, components: Mapping[str, int]) -> None:
        super().__init__(graph, panel, components)
        self._values = {**graph.initial_state, **graph.fixed}

    @cached_property
    def modes(self) -> list[Mode]:
        """Up to two, the best first."""
        sample = copy.copy(self)
        if self.panel.spells > _SEARCH_SPELLS:
            count = self.panel.spells
            sample.panel = self.panel.take(np.arange(count) * _SEARCH_SPELLS % count < _SEARCH_SPELLS)
        found = _ranked(partial(sample._climb, *start) for start in _SEARCH_STARTS)
        if len(found) < 2 or np.all(np.abs(found[0].q - found[1].q)[[0, 2]] <= found[0].spread[[0, 2]]):
            return found[:1]
        if max(self.components.values()) > 1:  # mixtures may rank the modes differently
            piloted = _ranked(partial(sample._pilot, mode) for mode in found)
            return piloted if len(piloted) == 2 else found
        return found

    def start(self, rng: np.random.Generator) -> State:
        return self._start_near(mode_in_turn(self.modes, rng), rng) if self.modes else {}

    def scatter(self, mode: Mode, rng: np.random.Generator) -> np.ndarray:
        """A dispersed vector near a mode, with coefficients to suit it."""
        spread = np.minimum(_DISPERSION * mode.spread, 0.3)
        q = self._inside(mode.q + spread * rng.standard_normal(len(mode.q)))
        p = self.parameters(q, _normal_laws(self.groups))
        q[self.coefficients] = self.conditional(p, self._no_labels()).draw(rng)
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
        p = Parameters.of(state)
        labels = latents.prior_labels(rng.random(len(self.panel.y)), p.shock)
        state["effect"], gaps = latents.draw(rng, self.panel, p, paths.means(self.panel, p), labels)
        return state | ({"y_unobserved": gaps} if "y_unobserved" in state else {})

    def _climb(self, gamma: float, rho: float) -> Mode:
        """A mode under normal errors, with the coefficients profiled out."""
        unit, labels = _normal_laws(self.groups), self._no_labels()
        q, guess = self.vector(self._values), np.zeros(len(self.free))
        guess[:3] = gamma, rho / 2, rho
        guess[self.logs] = np.log(np.nanstd(np.concatenate([self.panel.y_first, self.panel.y])) / 2)
        q = self._inside(np.where(self.free, guess, q))
        moved = np.flatnonzero(self.free[: self.logs.stop])
        scale = 1 / self.panel.spells

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            q[moved] = x
            try:
                q[self.coefficients] = self.conditional(self.parameters(q, unit), labels).mean
            except NUMERICAL:
                return 1e30, np.zeros(len(x))
            value, gradient = self.collapsed(self._inside(q), unit, labels.shock)
            return -value * scale, -gradient[moved] * scale

        x = q[moved]
        if len(moved):
            limits = self._limits()[:, moved].T
            logs = moved >= self.logs.start
            limits[logs] = np.clip(x[logs, None] + [-12, 4], limits[logs, :1], limits[logs, 1:])
            options: Any = {"method": "L-BFGS-B", "options": {"maxiter": 100}}
            x = optimize.minimize(objective, x, jac=True, bounds=limits, **options).x
        height = -objective(x)[0] / scale
        q, density = self._inside(q), partial(self.collapsed, unit=unit, labels=labels.shock)
        information = self.information(q, unit, labels.shock)
        if len(q) <= _CURVATURE_SIZE and self.free.any():
            information = hamiltonian.curvature(density, q, information, self.free)
        root = hamiltonian.inverse_root(information, self.free)
        return Mode(q, height, root @ root.T)

    def _pilot(self, mode: Mode) -> Mode:
        """Where a short chain from a mode settles, and the mixture model's own log density there."""
        rng = np.random.default_rng(0)
        state = self._start_near(mode._replace(covariance=0 * mode.covariance), rng)
        steps = [kind(self.graph, self) for kind in (ErrorLaws, CollapsedDynamics, ConjugateCoefficients)]
        moves = [(step, step.new_memory(state, _PILOT_SWEEPS)) for step in steps if step.usable]
        visited = []
        for _ in range(_PILOT_SWEEPS):
            for step, memory in moves:
                step.transition(state, memory, rng, True)
            visited.append(q := self.vector(state))
        fit = likelihood.at(rng, self.panel, Parameters.of(state), particles=24).sum()
        height = fit + self.log_prior(q)[0]
        return Mode(np.mean(visited[_PILOT_SWEEPS // 2 :], axis=0), height, mode.covariance)

    def _limits(self) -> np.ndarray:
        width = np.minimum(self.bounds[1] - self.bounds[0], 1.0)
        width[self.coefficients] *= 1e-6
        return self.bounds + 1e-3 * width * [[1], [-1]]

    def _inside(self, q: np.ndarray) -> np.ndarray:
        return np.clip(q, *self._limits())

    def _no_labels(self) -> Labels:
        sizes = self.panel.spells, self.panel.spells, len(self.panel.y)
        return Labels(*(np.zeros(n, np.uint8) for n in sizes))


def _ranked(searches: Iterable[Callable[[], Mode]]) -> list[Mode]:
    """The modes of those searches that did not end at a degenerate point, the best first."""
    found = []
    for search in searches:
        with contextlib.suppress(*NUMERICAL), np.errstate(all="ignore"):
            mode = search()
            found += [mode] if all(np.isfinite(part).all() for part in mode) else []
    return sorted(found, key=lambda mode: -mode.height)


def _normal_laws(groups: int) -> Parameters:
    law, none = np.array([[1.0], [0.0], [1.0]]), np.empty(0)
    return Parameters(0.0, 0.0, 0.0, none, none, none, np.tile(law, (groups, 1, 1)), law, law)


class GammaRhoSwap(WageStep):
    """Trade gamma and rho, keeping the reduced form, with the coefficients, effects and gaps integrated out.

    If the search found two modes, most proposals instead map one's Gaussian approximation onto the other's.
    In warm-up, a chain that sits in an implausible mode is restarted in the best.
    """

    target: WageTarget
    rate = 0.05
    statistics = {"swap_accepted": ()}

    def __init__(self, graph: Graph, target: WageTarget) -> None:
        super().__init__(graph, target, JOINT)
        self.usable &= graph.is_free("gamma") and graph.is_free("rho")
        self.modes = target.modes if self.usable else []
        if len(plausible(self.modes)) == 2:
            self.rate = 1.0  # the modes' weights are learnt only by crossing

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> Stats:
        labels = self.target.labels(state, rng)
        try:
            moved, accepted = self._propose(state, labels, rng, tuning)
        except NUMERICAL:  # either end is degenerate, so the way back is refused too
            accepted = False
        if accepted:
            state.update(self.target.values(moved))
            self.redraw(state, labels.shock, labels.effect, rng)
        return {"swap_accepted": float(accepted)}

    def _propose(
        self, state: State, labels: Labels, rng: np.random.Generator, tuning: bool
    ) -> tuple[np.ndarray, bool]:
        target = self.target
        q, unit = target.vector(state), target.unit_laws(state)
        if tuning and self._stranded(q):
            return target.scatter(target.modes[0], rng), True
        if len(self.modes) == 2 and rng.random() < 0.8:
            moved, log_jacobian = self._carried(q, *self.modes[:: rng.choice([-1, 1])])
        else:
            moved, log_jacobian = self._swapped(q)
        change = target.log_prior(moved)[0] - target.log_prior(q)[0] + log_jacobian
        if not math.isfinite(change):
            return moved, False
        here, there = (target.conditional(target.parameters(x, unit), labels) for x in (q, moved))
        moved[target.coefficients] = there.draw(rng)
        accepted = -rng.standard_exponential() < change + there.log_evidence - here.log_evidence
        return moved, accepted and math.isfinite(target.log_prior(moved)[0])

    def _stranded(self, q: np.ndarray) -> bool:
        modes = self.modes
        sides = [np.sign(x[0] - x[2]) for x in (q, *(mode.q for mode in modes))]
        return len(plausible(modes)) < len(modes) and sides[0] == sides[2] != sides[1]

    def _carried(self, q: np.ndarray, source: Mode, goal: Mode) -> tuple[np.ndarray, float]:
        """The affine map from one mode to another, and its log Jacobian. The coefficients stay."""
        own, moved = np.flatnonzero(self.target.free[: self.target.logs.stop]), q.copy()
        here, there = (np.linalg.cholesky(mode.covariance[np.ix_(own, own)]) for mode in (source, goal))
        moved[own] = goal.q[own] + there @ np.linalg.solve(here, (q - source.q)[own])
        return moved, float(np.log(np.diag(there) / np.diag(here)).sum())

    def _swapped(self, q: np.ndarray) -> tuple[np.ndarray, float]:
        """An involution that keeps (1 - rho)(tau + phi u) and gamma + rho_first + phi; its log Jacobian."""
        target, moved = self.target, q.copy()
        phi, effect = target.slices["phi"], target.slices["effect_sd"]
        if not max(q[0], q[2]) < 1:
            return moved, -math.inf
        ratio, log_jacobian = (1 - q[2]) / (1 - q[0]), 0.0
        moved[0], moved[2] = q[2], q[0]
        if target.free[phi.start]:
            moved[phi] *= ratio
            log_jacobian = target.groups * math.log(ratio)
        moved[effect] += math.log(ratio) * target.free[effect]
        moved[1] += (q[0] - moved[0] + np.mean(q[phi] - moved[phi])) * target.free[1]
        return moved, log_jacobian


def sweep(graph: Graph, target: WageTarget) -> list[GibbsStep]:
    """The steps of one sweep."""
    kinds = ConjugateCoefficients, GammaRhoSwap, ConjugateDynamics, ExactImputation
    return [kind(graph, target) for kind in (*kinds, CollapsedDynamics, ShockHandover, ErrorLaws)]
