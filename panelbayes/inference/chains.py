"""Chains as plain data, and the function that advances one.

A chain holds its state, its steps' memory and its generator, so where it runs and how its
run is cut into segments have no effect on its draws.
"""

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from panelbayes.errors import InputError
from panelbayes.inference import threads
from panelbayes.inference.graph import State
from panelbayes.inference.steps import Batch, GibbsStep, Memory

type Arrays = dict[str, np.ndarray]

SETTLED = -1  # the `trial` of a chain whose sweeps are decided


@dataclass(frozen=True)
class Plan:
    """What every chain of one fit does. `tune` and `draws` count iterations of `sweeps` sweeps each."""

    steps: list[GibbsStep]
    keep: list[str]
    tune: int
    draws: int
    sweeps: int
    most: int = 0  # sweeps that warm-up may choose for a kept draw
    reserve: "Plan | None" = None  # dearer steps, for chains that even those would not mix

    @property
    def names(self) -> list[str]:
        return [step.name for step in self.steps]

    def of(self, chain: "Chain") -> "Plan":
        return self.reserve if chain.reserve and self.reserve else self


@dataclass
class Chain:
    state: State
    memory: list[Memory]
    rng: np.random.Generator
    done: int = 0  # iterations, warm-up included
    seconds: float = 0.0  # of CPU time
    trial: int = SETTLED  # iterations between warm-up and the draws, after which it waits to be judged
    sweeps: int = 0  # of a kept draw, if warm-up has chosen more than the plan's
    reserve: bool = False
    again: int = 0  # iterations of a second warm-up that come before its next draw
    doublings: int = 0  # of its sweeps, since warm-up chose them
    adopted: bool = False  # from another release

    def waits(self, plan: Plan) -> bool:
        return self.done == plan.tune and self.trial == 0

    def can_move(self, plan: Plan) -> bool:
        return self.done < plan.tune + plan.draws and not self.waits(plan)

    def to_arrays(self) -> Arrays:
        counters = self.done, self.seconds, self.trial, self.sweeps, self.reserve, self.again, self.doublings
        position = json.dumps([self.rng.bit_generator.state, len(self.memory), *counters, self.adopted])
        memory = {f"{i}:{key}": np.asarray(x) for i, own in enumerate(self.memory) for key, x in own.items()}
        state = {f"state:{name}": np.asarray(x) for name, x in self.state.items()}
        return {"position": np.frombuffer(position.encode(), np.uint8), **state, **memory}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Chain":
        rng = np.random.default_rng()
        rng.bit_generator.state, steps, *counters = json.loads(arrays["position"].tobytes())
        memory = [section(arrays, str(i)) for i in range(steps)]
        return cls(section(arrays, "state"), memory, rng, *counters)


@dataclass
class Segment:
    """Kept draws and step statistics, with one leading axis."""

    draws: Arrays = field(default_factory=dict)
    stats: Arrays = field(default_factory=dict)

    @classmethod
    def join(cls, segments: list["Segment"]) -> "Segment":
        parts = [segment for segment in segments if segment.draws]
        if not parts:
            return cls()
        draws = {name: np.concatenate([part.draws[name] for part in parts]) for name in parts[0].draws}
        stats = {name: np.concatenate([part.stats[name] for part in parts]) for name in parts[0].stats}
        return cls(draws, stats)


def section(arrays: Mapping[str, np.ndarray], prefix: str) -> Arrays:
    """Copies of the arrays whose keys start with `prefix:`, under the rest of the key."""
    return {key[len(prefix) + 1 :]: np.array(arrays[key]) for key in arrays if key.startswith(prefix + ":")}


def generator(random_seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise InputError(f"random_seed must be a whole number of at least 0, not {random_seed!r}.") from None


def new_chain(plan: Plan, state: State, rng: np.random.Generator) -> Chain:
    memory = [step.new_memory(state, plan.tune * plan.sweeps) for step in plan.steps]
    return Chain(state, memory, rng, trial=0 if plan.most > plan.sweeps or plan.reserve else SETTLED)


def with_other_steps(plan: Plan, chain: Chain, made: list[Segment]) -> tuple[Chain, list[Segment]]:
    """A chain of another release, whose steps may remember other things. It keeps its draws and warms up."""
    plan = plan.of(chain)
    new, whole = new_chain(plan, chain.state, chain.rng), Segment.join(made)
    new.seconds, new.trial, new.sweeps, new.reserve = chain.seconds, SETTLED, chain.sweeps, chain.reserve
    new.adopted = True
    if chain.done <= plan.tune:
        return new, []
    new.done, new.again, new.doublings = chain.done, plan.tune, chain.doublings
    shapes = {name: (chain.done - plan.tune, *x) for step in plan.steps for name, x in step.recorded.items()}
    stats = {name: whole.stats.get(name, np.full(shape, np.nan)) for name, shape in shapes.items()}
    return new, [Segment(whole.draws, stats)]


def doubled(plan: Plan, chain: Chain, made: Segment) -> tuple[Chain, list[Segment]]:
    """The chain as it would be with twice the sweeps a draw: it has made every other draw, up to its last."""
    count, sweeps = chain.done - plan.tune, 2 * (chain.sweeps or plan.sweeps)
    kept = [{name: x[1 - count % 2 :: 2] for name, x in part.items()} for part in (made.draws, made.stats)]
    chain = replace(chain, done=chain.done - count // 2, sweeps=sweeps, doublings=chain.doublings + 1)
    return chain, [Segment(*kept)]


def advance(plan: Plan, start: Chain, seconds: float) -> tuple[Chain, Segment]:
    """Run a copy of `start` for at least one iteration, until it ends or waits, or `seconds` have passed.

    A chain that is still to be judged records its trial and the second half of its warm-up.
    """
    plan, chain = plan.of(start), Chain.from_arrays(start.to_arrays())
    deadline, clock = time.monotonic() + seconds, threads.cpu_seconds()
    segment = (_in_batches if _batched(plan, chain) else _one_by_one)(plan, chain, deadline)
    chain.seconds += threads.cpu_seconds() - clock
    return chain, segment


def _batched(plan: Plan, chain: Chain) -> bool:
    keeping = chain.done >= plan.tune and chain.trial == SETTLED and not chain.again
    return keeping and len(plan.steps) == 1 and plan.steps[0].batch > 0 and not plan.steps[0].correction


def _in_batches(plan: Plan, chain: Chain, deadline: float) -> Segment:
    (step,), sweeps, parts = plan.steps, chain.sweeps or plan.sweeps, list[Segment]()
    while chain.can_move(plan) and not (parts and time.monotonic() > deadline):
        count = min(max(1, step.batch // sweeps), plan.tune + plan.draws - chain.done)
        parts.append(
            Segment(step.repeat(chain.state, chain.memory[0], chain.rng, Batch(count, sweeps, plan.keep)))
        )
        chain.done += count
    return Segment.join(parts)


def _one_by_one(plan: Plan, chain: Chain, deadline: float) -> Segment:
    state, rng = chain.state, chain.rng
    moves = [(step.transition, memory) for step, memory in zip(plan.steps, chain.memory, strict=True)]
    blank = {name: np.full(shape, np.nan) for step in plan.steps for name, shape in step.recorded.items()}
    states, statistics = [], []
    while chain.can_move(plan):
        tuning, stats = chain.done < plan.tune or chain.again > 0, dict(blank)
        for _ in range(chain.sweeps or plan.sweeps):
            for transition, memory in moves:
                if reported := transition(state, memory, rng, tuning):
                    stats.update(reported)
        if chain.again:
            chain.again -= 1
        elif tuning or chain.trial == SETTLED:
            chain.done += 1
        else:
            chain.trial -= 1
        if not tuning or (chain.trial != SETTLED and 2 * chain.done > plan.tune):
            states.append([state[name] for name in plan.keep])
            statistics.append([np.array(stats[n], float) if blank[n].ndim else stats[n] for n in blank])
        if time.monotonic() > deadline or _batched(plan, chain):
            break
    if not states:
        return Segment()
    draws = dict(zip(plan.keep, map(np.array, zip(*states, strict=True)), strict=True))
    columns = zip(blank, zip(*statistics, strict=True), strict=True)
    return Segment(draws, {name: np.array(values, float) for name, values in columns})
