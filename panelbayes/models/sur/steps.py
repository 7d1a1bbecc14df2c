"""The steps of a sweep. None holds the units' effects."""

import contextlib

import numpy as np

from panelbayes.inference.graph import Graph, State
from panelbayes.inference.starts import NUMERICAL, plausible
from panelbayes.inference.steps import GibbsStep, Memory
from panelbayes.models.sur import slices
from panelbayes.models.sur.marginal import EquationShear, MaximumJump
from panelbayes.models.sur.target import COVARIANCES, MISSING, SystemTarget

_WIDTH = 4.0  # of a slice at first, in standard deviations
_REFRESH = 10  # warm-up sweeps between looks at the information
_PILOT_WARM_UP, _PILOT = 50, 300  # sweeps at each of several maxima


class CollapsedCoefficients(GibbsStep):
    """All coefficients from their normal conditional, with the effects integrated out."""

    target: SystemTarget

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> None:
        state[self.target.coordinates.coefficients] = self.target.draw_coefficients(state, rng)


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
        state.update(coordinates.named(values, self.changes))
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
    steps = [
        CollapsedCoefficients(graph, target, [target.coordinates.coefficients]),
        CollapsedCovariances(graph, target, COVARIANCES, holds=COVARIANCES),
        EquationShear(graph, target),
        MissingOutcomes(graph, target, [MISSING]),
    ]
    return [*steps, MaximumJump(graph, target, _pilots(graph, target, [x for x in steps if x.usable]))]


def _pilots(graph: Graph, target: SystemTarget, steps: list[GibbsStep]) -> list[np.ndarray]:
    """If several maxima may hold mass, the covariances' natural values in a short chain from each."""
    rng, maxima, found = np.random.default_rng(0), plausible(target.maxima), []
    for mode in maxima if len(maxima) > 1 else ():
        with contextlib.suppress(*NUMERICAL), np.errstate(all="ignore"):
            state, visits = target.start_near(mode, rng) | graph.fixed, []
            memories = [step.new_memory(state, _PILOT_WARM_UP) for step in steps]
            for turn in range(_PILOT_WARM_UP + _PILOT):
                for step, memory in zip(steps, memories, strict=True):
                    step.update(state, memory, rng, turn < _PILOT_WARM_UP)
                visits.append(target.coordinates.values(state))
            found.append(np.array(visits[_PILOT_WARM_UP:]))
    return found
