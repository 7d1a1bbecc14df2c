"""The steps of a sweep. None holds the units' effects."""

import contextlib
from collections.abc import Sequence

import numpy as np

from panelbayes.inference.graph import Draws, Graph, State
from panelbayes.inference.starts import NUMERICAL, plausible
from panelbayes.inference.steps import Batch, GibbsStep, Memory
from panelbayes.models.sur import covariances, sweeps
from panelbayes.models.sur.marginal import EquationShear, MaximumJump
from panelbayes.models.sur.system import System
from panelbayes.models.sur.target import COVARIANCES, MISSING, SystemTarget

MOVES = COEFFICIENTS, BOTH_COVARIANCES, OUTCOMES = (
    "CollapsedCoefficients",
    "CollapsedCovariances",
    "MissingOutcomes",
)
_WIDTH = 4.0  # of a slice at first, in standard deviations
_REFRESH = 10  # warm-up sweeps between looks at the information
_GOOD_JUMPS, _FEW_SLICES = 0.6, 0.02  # the acceptance from which slices only guard the tails; their rate then
_IMPUTING, _LEAST_IMPUTING = 20.0, 0.1  # the rate of imputation over the share of information that is missing
_BATCH = 200.0  # milliseconds for a call, at most
_PROPOSALS = {"directions": 2, "pair_widths": 1, "centre": 1, "root": 2}  # and their numbers of axes
_PILOT_WARM_UP, _PILOT = 50, 300  # sweeps at each of several maxima


def _variables(target: SystemTarget, move: str) -> Sequence[str]:
    return {COEFFICIENTS: [target.coordinates.coefficients], OUTCOMES: [MISSING]}.get(move, COVARIANCES)


class SystemSweep(GibbsStep):
    """Several of `MOVES` in a fixed order, or one alone, which is then reversible."""

    target: SystemTarget

    def __init__(self, graph: Graph, target: SystemTarget, moves: Sequence[str]) -> None:
        names = [name for move in moves for name in _variables(target, move)]
        super().__init__(graph, target, names, holds=names)
        self.moves, self.reversible = moves, len(moves) == 1
        self.name = moves[0] if self.reversible else self.name
        self.batch = max(1, int(_BATCH / cost(target.system)))
        missing = np.clip(_IMPUTING * (1 - target.system.overlap), _LEAST_IMPUTING, 1.0)
        self._imputing = float(missing) * (OUTCOMES in moves)

    def new_memory(self, state: State, tune: int) -> Memory:
        memory = {"calls": np.array(0), "tune": np.array(tune), "acceptance": np.zeros(())}
        if BOTH_COVARIANCES not in self.moves:
            return memory | {name: np.empty((0,) * rank) for name, rank in _PROPOSALS.items()}
        values = self.target.coordinates.values(state)
        memory |= {"information": self.target.information(values), "centre": self.target.position(values)}
        return memory | self._proposals(memory["information"])

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> None:
        accepted = self._run(state, self._plan(memory, 1, tuning), rng, np.empty((1, 0)))
        if tuning and BOTH_COVARIANCES in self.moves:
            self._learn(self.target.coordinates.values(state), accepted, memory)

    def repeat(self, state: State, memory: Memory, rng: np.random.Generator, run: Batch) -> Draws:
        places = {name: self.target.places[name] for name in run.keep}
        kept = np.empty((run.draws, max(place.stop for place in places.values())))
        self._run(state, self._plan(memory, run.sweeps, False), rng, kept)
        return {name: kept[:, place] for name, place in places.items()}

    def _plan(self, memory: Memory, count: int, tuning: bool) -> sweeps.Plan:
        jumps = float(BOTH_COVARIANCES in self.moves)
        slices = jumps * (1.0 if tuning or memory["acceptance"] < _GOOD_JUMPS else _FEW_SLICES)
        moves = covariances.Moves(memory["directions"], memory["pair_widths"])
        law = covariances.Law(memory["centre"], memory["root"])
        return sweeps.Plan(
            float(COEFFICIENTS in self.moves), jumps, slices, self._imputing, moves, law, count
        )

    def _run(self, state: State, plan: sweeps.Plan, rng: np.random.Generator, kept: np.ndarray) -> float:
        places = self.target.places
        flat = np.zeros(places[MISSING].stop)
        for name in state.keys() & places.keys():
            flat[places[name]] = state[name]
        accepted = sweeps.run(rng, self.target.problem, plan, flat, kept)
        state.update({name: flat[places[name]] for name in self.changes})
        return accepted

    def _learn(self, values: np.ndarray, accepted: float, memory: Memory) -> None:
        """Follow the chain for a quarter of warm-up, and then average."""
        memory["calls"] += 1
        since = max(0, memory["calls"] - memory["tune"] // 4)
        memory["centre"] += (self.target.position(values) - memory["centre"]) / (1 + since)
        memory["acceptance"] += (accepted - memory["acceptance"]) / (1 + since)
        if memory["calls"] % _REFRESH == 0:
            change = self.target.information(values) - memory["information"]
            memory["information"] += change / (1 + since // _REFRESH)
            memory.update(self._proposals(memory["information"]))

    def _proposals(self, information: np.ndarray) -> Memory:
        """Slices go along directions that whiten both covariances, and along each effect parameter alone."""
        free, slots = self.target.free, self.target.coordinates.slots
        spread = np.diag(information) ** -0.5
        roots, vectors = np.linalg.eigh(information * np.outer(spread, spread))
        axes = np.eye(len(free))[free] * _WIDTH * spread[:, None]
        # Of the roots of the inverse, the symmetric one is nearest the axes.
        symmetric = (vectors / np.sqrt(np.maximum(roots, 1e-12))) @ vectors.T
        alone = axes[axes[:, slots["effect_sd"]].any(axis=1)]
        pair_widths = np.minimum(axes.sum(axis=0)[slots["effect_partial_corr"]], 1.0)
        found = {
            "directions": np.vstack([symmetric @ axes, alone]),
            "pair_widths": pair_widths[pair_widths > 0],
        }
        return found | {"root": np.ascontiguousarray(np.linalg.qr(symmetric * spread, mode="r").T)}


def cost(system: System) -> float:
    """Rough milliseconds for a sweep with slices."""
    return 0.01 * system.size**3 + 2e-5 * len(system.equation) ** 2 + 2e-4 * float((~system.seen).sum())


def sweep(graph: Graph, target: SystemTarget) -> list[GibbsStep]:
    """One step for all moves if the graph is the model's own. Else one each, which can be corrected."""
    moves = [move for move in MOVES if any(map(graph.is_free, _variables(target, move)))]
    parts = [[move] for move in moves] if graph.disturbed or graph.tied else [moves]
    steps = [*(SystemSweep(graph, target, part) for part in parts), EquationShear(graph, target)]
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
