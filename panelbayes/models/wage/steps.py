"""The wage panel's step methods. Each draws the labels it needs, and redraws what it integrates out."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from panelbayes.inference import hamiltonian, mixture, priors
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.mixture import MEAN, NO_NOISE, SCALE
from panelbayes.inference.starts import NUMERICAL
from panelbayes.inference.steps import GibbsStep, Memory, Stats
from panelbayes.models.wage import kalman, latents, paths, relabel
from panelbayes.models.wage.records import Parameters
from panelbayes.models.wage.target import COEFFICIENTS, DYNAMICS, JOINT, LATENT, Posterior


class WageStep(GibbsStep):
    target: Posterior  # type: ignore[assignment]

    def __init__(self, graph: Graph, target: Any, parameters: Any, redraws: bool = True) -> None:
        super().__init__(graph, target, [*parameters, *(LATENT if redraws else ())], holds=parameters)
        self.usable &= not parameters or any(map(graph.is_free, parameters))

    def _store(self, state: State, effects: np.ndarray, gaps: np.ndarray) -> None:
        state["effect"] = effects
        if len(gaps):
            state["y_unobserved"] = gaps

    def redraw(self, state: State, shock: np.ndarray, effect: np.ndarray, rng: np.random.Generator) -> None:
        """Draw the effects and the gaps, given the labels of the shocks and of the effects."""
        panel, p = self.target.panel, Parameters.of(state)
        normals = rng.standard_normal(panel.cells)
        self._store(state, *kalman.draw_latents(normals, panel, p, self.target.means(p), shock, effect))


class ExactImputation(WageStep):
    """The effects and all gaps at once, from their exact Gaussian law given the labels."""

    rate = 0.05  # the joint move ends with the same draw

    def __init__(self, graph: Graph, target: Posterior) -> None:
        super().__init__(graph, target, ())

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> None:
        p, means, shocks = self.target.residuals(state)
        labels = mixture.draw_labels(rng, shocks, NO_NOISE, p.shock)
        self._store(state, *latents.draw(rng, self.target.panel, p, means, labels))


class ShockHandover(WageStep):
    """Gaps and effects one at a time, each with the labels of the shocks that it enters."""

    def __init__(self, graph: Graph, target: Posterior) -> None:
        super().__init__(graph, target, ())
        self.usable &= target.components["shock"] > 1
        self.rate = min(1.0, (4 / target.components["shock"]) ** 3)  # a gap costs the cube of the components

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> None:
        panel, backward = self.target.panel, rng.random() < 0.5
        p, _, shocks = self.target.residuals(state)
        effects, gaps = state["effect"].copy(), state.get("y_unobserved", NO_NOISE).copy()
        if backward:
            relabel.gap_by_gap(rng, panel, p, shocks, gaps, True)
        labels = mixture.draw_labels(rng, shocks, NO_NOISE, p.shock)
        relabel.effect_by_effect(rng, panel, p, shocks, labels, effects)
        if not backward:
            relabel.gap_by_gap(rng, panel, p, shocks, gaps, False)
        self._store(state, effects, gaps)


class ConjugateCoefficients(WageStep):
    """beta_first and beta together, with the effects and the gaps integrated out."""

    rate = 0.05

    def __init__(self, graph: Graph, target: Posterior) -> None:
        super().__init__(graph, target, COEFFICIENTS)

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> None:
        target = self.target
        labels, q = target.labels(state, rng), target.vector(state)
        try:
            q[target.coefficients] = target.conditional(Parameters.of(state), labels).draw(rng)
        except NUMERICAL:  # decided by what this step holds fixed, so standing still is exact
            return
        if math.isfinite(target.log_prior(q)[0]):  # inside any bounds of the prior
            state.update({name: x for name, x in target.values(q).items() if name in COEFFICIENTS})
        self.redraw(state, labels.shock, labels.effect, rng)


class ConjugateDynamics(WageStep):
    """gamma, the rhos and phi one at a time, given complete paths. The shocks are linear in each.

    This crawls on its own, but needs no tuning, so it also brings a chain in from far away.
    """

    rate = 0.05

    def __init__(self, graph: Graph, target: Posterior) -> None:
        super().__init__(graph, target, DYNAMICS, redraws=False)

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> None:
        target = self.target
        p, means, shocks = target.residuals(state)
        mean, scale = p.shock[[MEAN, SCALE]][:, mixture.draw_labels(rng, shocks, NO_NOISE, p.shock)]
        q, unit = target.vector(state), target.unit_laws(state)
        for j in np.flatnonzero(target.free[: target.logs.start])[:: rng.choice([-1, 1])]:
            ahead = target.parameters(q + (np.arange(len(q)) == j), unit)
            gaps = state.get("y_unobserved", NO_NOISE)
            regressor = shocks - paths.shocks(target.panel, ahead, means, state["effect"], gaps)
            precision = np.sum((regressor / scale) ** 2)
            shift = precision * q[j] + np.sum(regressor * (shocks - mean) / scale**2)
            value = _draw_scalar(rng, target.rows[j], q[j], precision, shift)
            shocks, q[j] = shocks - (value - q[j]) * regressor, value
        state.update({name: x for name, x in target.values(q).items() if name in DYNAMICS})


def _draw_scalar(
    rng: np.random.Generator, row: np.ndarray, current: float, precision: float, shift: float
) -> float:
    """A truncated normal draw: exact under a normal prior, and a Metropolis proposal under any other."""
    normal = row[priors.FAMILY] == priors.NORMAL
    if normal:
        precision, shift = precision + row[priors.B], shift + row[priors.A] * row[priors.B]
    if precision < 1e-12:
        return current
    mean, sd = shift / precision, precision**-0.5
    low, high = (row[priors.LOWER :] - mean) / sd
    sign = -1.0 if low > 0 else 1.0  # work in the lower tail, where the CDF keeps its digits
    low, high = special.log_ndtr(np.sort([sign * low, sign * high]))
    value = mean + sign * sd * special.ndtri_exp(high + np.log1p(rng.random() * np.expm1(low - high)))
    change = priors.log_prior(row, value) - priors.log_prior(row, current)
    return value if (math.isfinite(change) if normal else -rng.standard_exponential() < change) else current


class CollapsedDynamics(WageStep):
    """The joint move: dynamics, standard deviations and coefficients by one Hamiltonian path, given only
    the shock labels. The effect's mixture is updated under the same conditioning."""

    statistics = {"joint_acceptance": (), "effect_law_acceptance": ()}

    def __init__(self, graph: Graph, target: Posterior) -> None:
        super().__init__(graph, target, [*JOINT, *target.effect.names[1:]])
        # Labels hold the parameters near where they were, and overshooting works against that.
        self._length = 2.4 if target.components["shock"] > 1 else 1.6
        # The law's moves cost little beside a large panel's filter, and its weights mix the slowest.
        target.effect.moves = min(24, max(3, target.panel.spells // 1200)) if target.effect.size > 1 else 1

    def new_memory(self, state: State, tune: int) -> Memory:
        target = self.target
        labels = target.shock_labels(state, np.random.default_rng(0))
        information = target.information(target.vector(state), target.unit_laws(state), labels)
        estimate, variance = self._evidence(state, labels)
        informed = np.isfinite(variance)
        law = target.effect.new_memory(state, estimate[informed], variance[informed], tune)
        return hamiltonian.new_memory(information, target.free, tune) | _prefixed("law_", law)

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> Stats:
        target, stats = self.target, {}
        labels, path_first = target.shock_labels(state, rng), rng.random() < 0.5
        if path_first:
            stats["joint_acceptance"] = self._path(state, labels, memory, rng, tuning)
        estimate, variance = self._evidence(state, labels)
        informed = np.isfinite(variance)
        evidence = estimate[informed], variance[informed]
        passed = target.effect.update(state, *evidence, _part("law_", memory), rng, tuning)
        stats["effect_law_acceptance"] = passed
        if not path_first:
            stats["joint_acceptance"] = self._path(state, labels, memory, rng, tuning)
            estimate, variance = self._evidence(state, labels)
        law = Parameters.of(state).effect
        components = latents.effect_labels(rng.random(len(estimate)), law, estimate, variance)
        self.redraw(state, labels, components, rng)
        return stats

    def _evidence(self, state: State, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p = Parameters.of(state)
        return kalman.effect_evidence(self.target.panel, p, self.target.means(p), labels)

    def _path(
        self, state: State, labels: np.ndarray, memory: Memory, rng: np.random.Generator, tuning: bool
    ) -> float:
        target, unit = self.target, self.target.unit_laws(state)
        density = partial(target.collapsed, unit=unit, labels=labels)

        # A correction may refuse most long paths, since they do not feel the added terms.
        length = self._length * (rng.uniform(0.3, 1) ** 2 if self.correction else 1)
        affordable = memory["tune"] >= len(target.free)  # the curvature costs a gradient a coordinate

        def information(settled: bool) -> np.ndarray:
            """The scores' outer product is cheap, but overstates the curvature when tails are heavy."""
            rough = target.information(q, unit, labels)
            return hamiltonian.curvature(density, q, rough, target.free) if settled and affordable else rough

        with np.errstate(all="ignore"):
            q = target.vector(state)
            q, acceptance = hamiltonian.move(density, q, memory, target.bounds, rng, length)
            if tuning and target.free.any():
                hamiltonian.adapt(memory, acceptance, information, target.free, every=2 * len(q))
        state.update(target.values(q))
        return acceptance


class ErrorLaws(WageStep):
    """The laws of the first-period residuals and of the shocks, given them, with the labels summed out."""

    statistics = {"shock_law_acceptance": ()}

    def __init__(self, graph: Graph, target: Posterior) -> None:
        super().__init__(graph, target, [*target.first[0].names, *target.shock.names], redraws=False)
        self.rate = 1.0 if max(target.first[0].size, target.shock.size) > 1 else 0.05

    def new_memory(self, state: State, tune: int) -> Memory:
        memory: Memory = {}
        for key, block, values in self._blocks(state):
            memory |= _prefixed(key, block.new_memory(state, values, NO_NOISE, int(tune * self.rate)))
        return memory

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> Stats:
        for key, block, values in self._blocks(state):  # independent given the residuals, so in any order
            passed = block.update(state, values, NO_NOISE, _part(key, memory), rng, tuning)
        return {"shock_law_acceptance": passed}

    def _blocks(self, state: State) -> list[tuple[str, Any, np.ndarray]]:
        target = self.target
        _, (u, _), shocks = target.residuals(state)
        first = [(f"first{g}_", block, u[target.panel.group == g]) for g, block in enumerate(target.first)]
        return [*first, ("shock_", target.shock, shocks)]


def _prefixed(prefix: str, memory: Memory) -> Memory:
    return {prefix + key: value for key, value in memory.items()}


def _part(prefix: str, memory: Memory) -> Memory:
    """The arrays of one block, which adapts them in place."""
    return {key.removeprefix(prefix): value for key, value in memory.items() if key.startswith(prefix)}
