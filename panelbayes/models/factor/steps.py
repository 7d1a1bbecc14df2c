"""The step methods. Moves that match the graph run together in one call, several sweeps at a time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panelbayes.errors import SamplerWarning, warn
from panelbayes.inference import priors, tempering
from panelbayes.inference.compiled import kernel
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.steps import GibbsStep, Memory, Stats
from panelbayes.inference.tempering import Ladder, swap
from panelbayes.models.factor.layout import LEVELS, Layout
from panelbayes.models.factor.leaders import move_leaders
from panelbayes.models.factor.parameters import (
    draw_constants,
    draw_loadings,
    draw_pacf,
    draw_variances,
    log_barrier,
    log_likelihood,
)
from panelbayes.models.factor.paths import borrow, draw_factors, draw_gaps
from panelbayes.models.factor.records import Panel, add_common, unpack
from panelbayes.models.factor.symmetries import rescale, rotate, shear, stretch
from panelbayes.models.factor.target import GAPS, LOADINGS, SCALES, FactorTarget

# In the order of a sweep: each move's name, and the variables that it changes.
MOVES = {
    "BandedFactors": ("factors", GAPS),
    "Borrow": ("factors", *LOADINGS[1:], GAPS),
    "ConjugateLoadings": (*LOADINGS, GAPS),
    "BandedGaps": (GAPS,),
    "ErrorDynamics": ("error_pacf",),
    "ConjugateVariances": ("error_variance",),
    "Shear": ("factors", *LOADINGS),
    "ScaleAndSign": ("factors", *LOADINGS, "factor_constant"),
    "Rotation": ("factors", *LOADINGS, "factor_constant", "factor_pacf"),
    "ConjugateConstants": ("factor_constant",),
    "FactorDynamics": ("factor_pacf",),
    "Handover": ("factors", *LOADINGS, "error_variance", "error_pacf", "factor_pacf"),
    "Slide": ("factors", "local_loading", "error_variance"),
    "Stretch": ("factors", *LOADINGS, "factor_constant", SCALES),
}
FACTORS, BORROW, LOADING, GAP, ERROR_PACF, VARIANCE, SHEAR, SCALE, ROTATION, CONSTANT, FACTOR_PACF = range(11)
HANDOVER, SLIDE = 11, 12  # in the first pass of a call only, and not on hot rungs
STRETCH = 13

_CYCLES = 10  # passes through the moves in one call, which spreads the cost of calling from Python
_RELAX = 0.8  # over-relaxation of factors and loadings, which hold each other in place
_HOTTEST = 0.3  # the last rung's power of the likelihood
_SMOOTH_SCALE = 0.025  # its prior scale of the error variances, over the variance of a series
_MAX_RUNGS = 48
_COOLING = 100  # calls at most, in which a state is annealed
_THAW = 0.4, 0.75  # the range of the power at which the annealing of a chain begins


class Plan(NamedTuple):
    moves: np.ndarray  # positions in MOVES
    cycles: int
    backwards: bool


@kernel
def _run(rng: np.random.Generator, replicas: np.ndarray, panel: Panel, plan: Plan, ladder: Ladder) -> None:
    """Update every replica. The one on rung 0 comes and goes with values in place of its errors."""
    (moves, cycles, backwards), (powers, order, _) = plan, ladder
    add_common(unpack(replicas[order[0]], panel), panel, -1.0)
    terms = np.zeros(powers.shape)
    # A pass that overshoots seldom survives a correction, and changes too little of what decides a swap.
    relax = _RELAX if cycles > 1 and order.shape[0] == 1 else 0.0
    for cycle in range(cycles):
        for rung in range(order.shape[0]):
            point, power = unpack(replicas[order[rung]], panel), powers[rung, 0]
            for move in moves:
                if move == FACTORS:
                    draw_factors(rng, point, panel, power, relax, backwards)
                elif move == BORROW:
                    borrow(rng, point, panel, power, relax, backwards)
                elif move == LOADING:
                    draw_loadings(rng, point, panel, power, relax)
                elif move == GAP:
                    draw_gaps(rng, point, panel, power)
                elif move == VARIANCE:
                    draw_variances(rng, point, panel, power, powers[rung, 1])
                elif move == SHEAR:
                    shear(rng, point, panel, backwards)
                elif move == SCALE:
                    rescale(rng, point, panel)
                elif move == ROTATION:
                    rotate(rng, point, panel, backwards)
                elif move == CONSTANT:
                    draw_constants(rng, point, panel)
                elif move == STRETCH:
                    stretch(rng, point, panel, backwards)
                elif move >= HANDOVER:
                    if cycle == 0 and power == 1.0:
                        move_leaders(rng, point, panel, move == SLIDE, backwards)
                else:
                    draw_pacf(rng, point, panel, power, move == ERROR_PACF, backwards)
            if order.shape[0] > 1:
                terms[order[rung], 0] = log_likelihood(point, panel)
                terms[order[rung], 1] = log_barrier(point, panel)
        swap(rng, terms, ladder)
    add_common(unpack(replicas[order[0]], panel), panel, 1.0)


class FactorSweep(GibbsStep):
    """Several moves in a fixed order, or one alone, which is then reversible."""

    target: FactorTarget

    def __init__(self, graph: Graph, target: FactorTarget, moves: Sequence[str]) -> None:
        names = list(dict.fromkeys(name for move in moves for name in MOVES[move]))
        super().__init__(graph, target, names, holds=names)
        self.moves = np.array([list(MOVES).index(move) for move in moves], np.int64)
        self.reversible = len(moves) == 1
        self.name = moves[0] if self.reversible else self.name
        self.cycles = 1 if self.reversible else _CYCLES
        self._alone = tempering.new_ladder(1, [1.0, 1.0])

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> Stats | None:
        self._advance(state, self.target.pack(state)[None], self._alone, rng)
        return None

    def _advance(self, state: State, replicas: np.ndarray, ladder: Memory, rng: np.random.Generator) -> None:
        plan = Plan(self.moves, self.cycles, self.reversible and rng.random() < 0.5)
        _run(rng, replicas, self.target.panel, plan, Ladder(*(ladder[name] for name in Ladder._fields)))
        state.update(self.target.read(replicas[ladder["order"][0]], self.changes))

    def _anneal(self, flat: np.ndarray, path: np.ndarray, rng: np.random.Generator) -> None:
        """Update a state in place at each row of powers in turn."""
        plan, alone = Plan(self.moves, self.cycles, False), Ladder(*(self._alone[x] for x in Ladder._fields))
        for powers in np.ascontiguousarray(path):
            _run(rng, flat[None], self.target.panel, plan, alone._replace(powers=powers[None]))


class AnnealedSweep(FactorSweep):
    """The same, after a warm-up that begins by cooling from a flattened likelihood.

    This leaves the shallow modes in which a regional factor follows one group. Each chain begins at a
    power of its own, because chains that all froze alike would agree on one of two deep modes.
    """

    def new_memory(self, state: State, tune: int) -> Memory:
        return {"cooling": np.array(min(tune // 2, _COOLING))}

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> Stats | None:
        if tuning and memory["cooling"]:
            flat = self.target.pack(state)
            self._anneal(flat, np.geomspace([rng.uniform(*_THAW), 1.0], 1.0, int(memory["cooling"])), rng)
            state.update(self.target.read(flat, self.changes))
            memory["cooling"] = np.array(0)
        return super().update(state, memory, rng, tuning)


class TemperedSweep(FactorSweep):
    """The same on every rung of a ladder, with swaps. The hot replicas live in the chain's memory.

    The rungs flatten the likelihood, which lets the world factor pass from one group to another, and raise
    the scale of the variances' prior, which frees a factor that copies one series. Neither does both.
    """

    def __init__(self, graph: Graph, target: FactorTarget, moves: Sequence[str], rungs: int) -> None:
        super().__init__(graph, target, moves)
        self.rungs, self.reversible = rungs, False
        self.statistics = {"swap_rate": (rungs - 1,), "ladder": (rungs,)}

    def new_memory(self, state: State, tune: int) -> Memory:
        flat = self.target.pack(state)
        add_common(unpack(flat, self.target.panel), self.target.panel, -1.0)
        scales = self.target.panel.variance_prior[:, priors.B]
        squares = np.nanmean(self.target.layout.x**2, axis=1)[self.target.layout.order]
        ratio = np.median(squares / scales) if len(scales) else 0.0
        ladder = tempering.new_ladder(self.rungs, [_HOTTEST, max(_SMOOTH_SCALE * float(ratio), 1.0)])
        cooling = min(tune // 2, _COOLING)
        return ladder | {"replicas": np.tile(flat, (self.rungs, 1)), "cooling": np.array(cooling)}

    def _diversify(self, memory: Memory, rng: np.random.Generator) -> None:
        """Cool every other replica from the top. A ladder that starts in one mode is slow to show another."""
        panel, powers = self.target.panel, memory["powers"]
        for flat, own in zip(memory["replicas"][1::2], powers[1::2], strict=True):
            add_common(unpack(flat, panel), panel, 1.0)
            self._anneal(flat, np.geomspace(powers[-1], own, int(memory["cooling"])), rng)
            add_common(unpack(flat, panel), panel, -1.0)
        memory["cooling"] = np.array(0)

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> Stats:
        if tuning:
            if memory["cooling"]:
                self._diversify(memory, rng)
            tempering.tune_ladder(memory)
        memory["replicas"][memory["order"][0]] = self.target.pack(state)
        self._advance(state, memory["replicas"], memory, rng)
        return {"swap_rate": tempering.acceptance(memory), "ladder": memory["powers"][:, 0]}


def possible_moves(graph: Graph, target: FactorTarget) -> list[str]:
    """The moves that have something to change, and can hold whatever is fixed."""
    held = {"ConjugateLoadings": LOADINGS, "ScaleAndSign": ("factor_constant",)}
    held["Rotation"] = ("factor_constant", "factor_pacf")
    held["Stretch"] = ("factor_constant", *LOADINGS)
    held["Handover"] = ("error_pacf", "factor_pacf")
    sizes = [getattr(target.layout, level) for level in LEVELS]
    idle = {"Shear": sum(sizes) < 2, "Rotation": max(sizes) < 2, "Borrow": np.count_nonzero(sizes) < 2}
    idle["Handover"] = idle["Slide"] = not target.layout.local
    idle["Stretch"] = not graph.is_free(SCALES)
    return [
        move
        for move, names in MOVES.items()
        if any(graph.is_free(name) for name in names if name != GAPS or len(names) == 1)
        and set(names) & set(graph.fixed) <= set(held.get(move, ()))
        and not idle.get(move)
    ]


def default_rungs(layout: Layout) -> int:
    """The likelihood's spread, and so the number of rungs needed, grows as the root of the unknowns."""
    n, periods = layout.x.shape
    unknowns = len(layout.factor_names) * periods + layout.columns.size + 2 * n + np.isnan(layout.x).sum()
    return int(np.clip(math.sqrt(unknowns), 4, _MAX_RUNGS))


def cost(layout: Layout, rungs: int) -> float:
    """Rough milliseconds for a sweep. The moves of leaders add half a rung."""
    work = layout.x.size * max(layout.columns.shape[1], 1) * (1 + max(layout.lags, layout.error_lags))
    return 0.1 + 1.9e-4 * work * (max(rungs, 1) + 0.5)


def sweep(graph: Graph, target: FactorTarget, rungs: int) -> list[GibbsStep]:
    """One step for all moves that match the graph, and one each for those that will need a correction."""
    suspect = graph.disturbed
    moves = possible_moves(graph, target)
    apart = [move for move in moves if suspect & set(MOVES[move])]
    together = [move for move in moves if move not in apart]
    if rungs > 1 and together:
        if not suspect and set(graph.free) <= {name for move in moves for name in MOVES[move]}:
            return [TemperedSweep(graph, target, together, rungs)]
        warn(
            "Tempering is off, because it needs conjugate priors and no added terms. Chains may stay in "
            "different modes: watch R-hat.",
            SamplerWarning,
        )
    if target.layout.regional and not apart and len(together) > 1:
        return [AnnealedSweep(graph, target, together)]
    return [FactorSweep(graph, target, part) for part in [together, *([move] for move in apart)] if part]
