"""Rounds of a scan and a leap, with two kinds of step that loosen the labels' hold on the weights.

Given its labels a mixture's weights are known far better than the data alone can tell, so leaps move them
slowly. Each round therefore also steps along the posterior's regression on one weight: on a type's with the
types summed out, and on a shock component's with its labels dragged along. A step keeps its direction until
it is refused (Gustafson, 1998).

Warm-up learns those directions and their lengths, and then how many rounds a draw needs.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from panelbayes.inference import hamiltonian
from panelbayes.inference.steps import Memory
from panelbayes.models.wage import heads, latents, smoothing
from panelbayes.models.wage.latents import Fresh, Typed
from panelbayes.models.wage.shapes import Shapes
from panelbayes.models.wage.target import Collapsed, Posterior

_FIRST_ROUNDS, _LEAST_ROUNDS, _MOST_ROUNDS = 8, 3, 40
_CORRELATION = 0.6  # of successive draws in the slowest direction: about one effective draw in four
_PROBES = 4  # directions, among which the slowest is sought
_WATCH_FROM, _WATCH_AT_LEAST = 0.25, 10  # a share of warm-up, and a count of updates
_FIRST_LABELS_EVERY = 3  # rounds
_WORTH_A_WALK = 12.0  # a weight's variance over that given the labels, from which a step pays
_RATIO_PER_STEP, _MOST_STEPS, _MOST_LOG_STRIDE = 130.0, 2, 0.5  # steps are counted by the round
_FIRST_STRIDE, _WALK_ACCEPTANCE, _WALK_GAIN = 0.25, 0.5, 0.04  # in posterior sd; the goal; the learning rate


def moments(memory: Memory) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the vectors that warm-up has visited."""
    products = memory["visits"] / memory["visits"][-1, -1]
    return products[-1, :-1], products[:-1, :-1] - np.outer(products[-1, :-1], products[-1, :-1])


class _Walk(NamedTuple):
    """A kind of step."""

    leads: np.ndarray  # the coordinates of the weights that it follows
    moves: np.ndarray  # a mask of those that come along
    judge: Callable[..., Any]


class Rounds:
    """Of the vector of a `Collapsed` density with these shapes."""

    def __init__(self, target: Posterior, shapes: Shapes, free: np.ndarray, bounds: np.ndarray) -> None:
        self.bounds, self.most, names = bounds, _MOST_ROUNDS, np.empty(len(free), object)
        for offset, slices in (0, target.slices), (len(target.free), shapes.slices):
            for name, own in slices.items():
                names[offset + own.start : offset + own.stop] = name

        def walk(law: str, others: list[str], judge: Callable[..., Any]) -> _Walk:
            own = [f"{law}_{part}" for part in ("weights", "spacing", "sd")]
            return _Walk(np.flatnonzero(free & (names == own[0])), free & np.isin(names, own + others), judge)

        # A drag holds u, the effects and the other labels, so it leaves alone what those would pin down.
        rhos = ["rho_first", "rho", "rho_first_contrasts", "rho_contrasts"]
        self.by_type = walk("type", ["shock_sd", "transitory_sd"], _with_types_summed)
        self.by_shock = walk("shock", rhos, _with_labels_dragged)

    def new_memory(self) -> Memory:
        size = self.bounds.shape[1]
        memory = {"visits": np.zeros((size + 1, size + 1)), "changes": np.zeros((size, size))}
        memory["log_strides"] = np.full(size, math.log(_FIRST_STRIDE))
        return memory | {"rounds": np.array(_FIRST_ROUNDS), "watched": np.array(0)}

    def run(
        self, density: Collapsed, q: np.ndarray, memory: Memory, rng: np.random.Generator, tuning: bool
    ) -> tuple[np.ndarray, float]:
        """Where the vector ends, and the leaps' mean acceptance. The density's labels change in place."""
        count, numbers, begun = min(int(memory["rounds"]), self.most), Fresh(rng, density.panel), q
        by_type, by_shock = (_Walker(x, density, memory, rng, tuning) for x in (self.by_type, self.by_shock))
        memory, visited, total = memory | hamiltonian.moving(len(q), rng), np.ones((count, len(q) + 1)), 0.0
        for turn in range(count):
            q, typed = by_type.walk(q, latents.by_type(density.given(q)))
            spells = latents.scan(numbers, density.given(q), True, turn % _FIRST_LABELS_EVERY == 0, typed)
            q, _ = by_shock.walk(q, (numbers, spells))
            q, acceptance = hamiltonian.leap(density, q, memory, self.bounds, rng)
            visited[turn, :-1], total = q, total + acceptance
        if tuning and memory["calls"] > _WATCH_FROM * memory["tune"]:
            memory["visits"] += visited.T @ visited
            memory["changes"] += np.outer(q - begun, q - begun)
            memory["watched"] += 1
            if memory["watched"] >= _WATCH_AT_LEAST:
                memory["rounds"][...] = _rounds_needed(memory)
        return q, total / count


def _rounds_needed(memory: Memory) -> int:
    """From the correlation of successive updates, in the directions that labels hold back the most."""
    covariance, half = moments(memory)[1], memory["information"] @ memory["root"]
    probes = half @ np.linalg.eigh(half.T @ covariance @ half)[1][:, -_PROBES:]
    change, variance = (np.einsum("ij,ik,kj->j", probes, x, probes) for x in (memory["changes"], covariance))
    correlation = np.nanmax([0.05, *(1 - change / (2 * memory["watched"] * variance))])
    rounds = (
        memory["visits"][-1, -1]
        / memory["watched"]
        * math.log(_CORRELATION)
        / math.log(min(correlation, 0.99))
    )
    return int(np.clip(math.ceil(rounds), _LEAST_ROUNDS, _MOST_ROUNDS))


# The log of a likelihood ratio, and what to do if the step is taken, which gives the new context.
type _Verdict[C] = tuple[float, Callable[[], C]]


class _Walker:
    """The steps of one kind in one update. The more that labels hold a weight back, the more it gets."""

    def __init__(
        self, walk: _Walk, density: Collapsed, memory: Memory, rng: np.random.Generator, tuning: bool
    ) -> None:
        self.judge, self.density, self.rng, self.tuning = walk.judge, density, rng, tuning
        self.log_strides, self.steps = memory["log_strides"], list[tuple[int, float, np.ndarray]]()
        for lead in walk.leads if memory["watched"] >= _WATCH_AT_LEAST else ():
            covariance = moments(memory)[1][lead]
            ratio = covariance[lead] / (memory["root"][lead] ** 2).sum()
            if ratio > _WORTH_A_WALK:
                direction = rng.choice([-1.0, 1.0]) * walk.moves * covariance / math.sqrt(covariance[lead])
                self.steps.append((lead, min(ratio / _RATIO_PER_STEP, _MOST_STEPS), direction))

    def walk[C](self, q: np.ndarray, context: C) -> tuple[np.ndarray, C]:
        """One round's steps. The context is what the judge needs at q."""
        for lead, rate, direction in self.steps:
            for _ in range(int(rate + self.rng.random())):
                moved = q + math.exp(self.log_strides[lead]) * direction
                change = -self.density.at(q).prior + self.density.at(moved).prior
                if math.isfinite(change):
                    ratio, take = self.judge(self.density, q, moved, context)
                    change += ratio
                if self.tuning:
                    gain = _WALK_GAIN * (hamiltonian.acceptance(change) - _WALK_ACCEPTANCE)
                    self.log_strides[lead] = min(self.log_strides[lead] + gain, _MOST_LOG_STRIDE)
                if math.isfinite(change) and -self.rng.standard_exponential() < change:
                    q, context = moved, take()
                else:
                    direction *= -1
        return q, context


def _with_types_summed(density: Collapsed, q: np.ndarray, moved: np.ndarray, here: Typed) -> _Verdict[Typed]:
    """After such a step the scan must draw the types afresh."""
    there = latents.by_type(density.given(moved))
    return heads.log_total(there.odds) - heads.log_total(here.odds), lambda: there._replace(stale=True)


def _with_labels_dragged[C: tuple](
    density: Collapsed, q: np.ndarray, moved: np.ndarray, context: C
) -> _Verdict[C]:
    (numbers, spells), here, labels = context, density.given(q), density.labels
    there = density.given(moved)._replace(labels=labels._replace(shock=labels.shock.copy()))
    ratio = smoothing.drag(numbers.uniform(1, True), here, there, spells, numbers.rng.random() < 0.5)

    def take() -> C:
        labels.shock[:] = there.labels.shock
        return context

    return ratio, take
