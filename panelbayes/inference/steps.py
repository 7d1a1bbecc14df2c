"""The base of every step method, and the generic step for what no Gibbs step covers."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

import cloudpickle
import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from panelbayes.inference.graph import Draws, Graph, State

type Memory = dict[str, np.ndarray]
type Stats = Mapping[str, Any]


class Target(Protocol):
    """The density that a model's kernels leave invariant."""

    def log_density(self, state: State) -> float:
        """Its logarithm up to a constant, from the pieces that the kernels use."""

    def start(self, rng: np.random.Generator) -> State:
        """A dispersed starting point. Variables left out start near their prior's centre."""


class Batch(NamedTuple):
    """Kept draws that a step makes in one call."""

    draws: int
    sweeps: int  # for each
    keep: list[str]


class GibbsStep(BlockedStep):
    """A PyMC step method around kernels that work on natural values.

    Subclasses write `update`, and `new_memory` if they adapt. `changes` names every variable that
    `update` may change, and `holds` those of them that it leaves alone when the graph fixes them.
    """

    reversible = True  # only a reversible step can take a Metropolis correction
    alone_moves: tuple[str, ...] = ()  # what NUTS must move if this step is dropped, whoever else changes it
    rate = 1.0  # the probability of running in a sweep
    batch = 0  # the most sweeps that `repeat` may be asked for
    statistics: Mapping[str, tuple[int, ...]] = {}  # name and shape of what `update` returns

    def __new__(cls, *args: Any, **kwargs: Any) -> "GibbsStep":
        return object.__new__(cls)

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def __init__(
        self, graph: Graph, target: Target, changes: Iterable[str], holds: Iterable[str] = ()
    ) -> None:
        self.graph, self.target = graph, target
        names = list(changes)
        self.changes = [name for name in names if graph.is_free(name)]
        self.usable = bool(self.changes) and set(names) & set(graph.fixed) <= set(holds)
        self.correction: Callable[[State], float] | None = None  # log of graph over target
        self.name = type(self).__name__
        self.setup_chain(np.random.default_rng(), 1000, 0)

    def new_memory(self, state: State, tune: int) -> Memory:
        """All that one chain adapts or remembers, as arrays. Warm-up will last `tune` sweeps."""
        return {}

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> Stats | None:
        """One transition. Replace entries of `state`, never write into them; `memory` may be written."""
        raise NotImplementedError

    def repeat(self, state: State, memory: Memory, rng: np.random.Generator, run: Batch) -> Draws:
        """What so many calls of `update` after warm-up would draw. Used if this is a sweep's only step."""
        raise NotImplementedError

    def transition(
        self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool
    ) -> Stats | None:
        """`update` at its rate and with its correction: this leaves the graph's density invariant."""
        if self.rate < 1 and rng.random() >= self.rate:
            return None
        if self.correction is None:
            return self.update(state, memory, rng, tuning)
        before, proposal = self.correction(state), dict(state)
        stats = self.update(proposal, memory, rng, tuning)
        accepted = -rng.standard_exponential() < self.correction(proposal) - before
        if accepted:
            state.update(proposal)
        return {**(stats or {}), f"{self.name}_correction": float(accepted)}

    @property
    def recorded(self) -> dict[str, tuple[int, ...]]:
        """Name and shape of everything `transition` reports."""
        return {**self.statistics, **({f"{self.name}_correction": ()} if self.correction else {})}

    # The interface of pm.sample

    @property
    def vars(self) -> list[Any]:
        return [self.graph.model.rvs_to_values[self.graph.model[name]] for name in self.changes]

    @property
    def stats_dtypes_shapes(self) -> dict[str, tuple[Any, list[int]]]:
        return {name: (np.float64, []) for name, shape in self.recorded.items() if not shape}

    @property
    def stats_dtypes(self) -> list[dict[str, Any]]:
        return [dict.fromkeys(self.stats_dtypes_shapes, np.float64)]

    _state_class = pm.step_methods.compound.StepMethodState

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tune, self._warm_up = tune > 0, tune
        self._memory: Memory | None = None

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        state = self.graph.to_state(point)
        if self._memory is None:
            self._memory = self.new_memory(state, self._warm_up)
        before = dict(state)
        stats = self.transition(state, self._memory, self.rng, self.tune)
        if any(state[name] is not before[name] for name in self.changes):
            moved = self.graph.to_point(state)
            # Others' transformed values change too if their bounds moved. The keys keep their order.
            names = list(point) if self.correction else [v.name for v in self.vars]
            point = {**point, **{name: moved[name] for name in names}}
        return point, [{name: (stats or {}).get(name, math.nan) for name in self.stats_dtypes_shapes}]


class GenericNUTS(GibbsStep):
    """PyMC's NUTS on some variables of the graph, given the others."""

    def __init__(self, graph: Graph, target: Target, names: list[str], rate: float = 1.0) -> None:
        super().__init__(graph, target, names)
        self.rate = rate
        self.statistics = {"generic_diverging": ()}
        self._nuts = pm.NUTS(self.vars, model=graph.model, initial_point=graph.initial_point)
        self._fresh = dict(_leaves(self._nuts.sampling_state))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_nuts": cloudpickle.dumps(self._nuts)}  # it holds local functions

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _nuts=cloudpickle.loads(state["_nuts"]))

    def new_memory(self, state: State, tune: int) -> Memory:
        return {path: value.copy() for path, value in self._fresh.items()}

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> Stats:
        nuts = self._nuts
        for path, value in memory.items():
            *owners, field = path.split(".")
            setattr(reduce(getattr, owners, nuts), field, value.copy() if value.ndim else value.item())
        nuts.setup_chain(np.random.default_rng(rng.integers(2**63)), 0, 0)
        nuts.tune = tuning
        point, stats = nuts.step(self.graph.to_point(state))
        memory.update({path: np.array(attrgetter(path)(nuts)) for path in memory})
        moved = self.graph.to_state(point)
        state.update({name: moved[name] for name in self.changes})
        return {"generic_diverging": float(stats[0]["diverging"])}


def _leaves(record: Any, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """The numbers and arrays inside a PyMC sampling state, less its generators, by dotted path."""
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if dataclasses.is_dataclass(value) and field.name != "rng":
            yield from _leaves(value, f"{prefix}{field.name}.")
        elif isinstance(value, int | float | np.number | np.ndarray) and not field.metadata.get("frozen"):
            yield prefix + field.name, np.array(value)
