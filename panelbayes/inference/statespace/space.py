"""The shape of a state space, its laws and simulation, and its Laplace fit."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from panelbayes.inference.graph import State
from panelbayes.inference.statespace import gaussian, observation
from panelbayes.inference.statespace.gaussian import Sites
from panelbayes.inference.statespace.parameters import Group, fill_law

_NEWTON_STEPS = 200
_HALVINGS = 30


@dataclass(frozen=True)
class Space:
    """x_t = phi x_t-1 + z_t beta + sigma * noise, for each unit and each state that moves.

    The variables are `phi` and `sigma` (groups, moving), `beta` (groups, coefficients), `x0` (units, states)
    and `x` (cells, moving), in any shapes that reshape to those. A cell is a row that is not initial.
    """

    first: np.ndarray
    states: int
    moving: np.ndarray
    z: np.ndarray
    owner: np.ndarray
    pooled: bool = True
    stationary: bool = False
    scaled: bool = False
    levered: bool = False  # needs one state and a scale

    @cached_property
    def rows(self) -> np.ndarray:
        return np.arange(self.first[-1])

    @cached_property
    def cells(self) -> np.ndarray:
        return np.delete(self.rows, self.first[:-1])

    @cached_property
    def unit(self) -> np.ndarray:
        """The unit of each row."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    @cached_property
    def _entries(self) -> np.ndarray:
        """Where the elements of `x` lie in a flattened path."""
        return (self.cells[:, None] * self.states + self.moving).ravel()

    @cached_property
    def units(self) -> list[slice]:
        return [slice(begin, end) for begin, end in pairwise(self.first.tolist())]

    @cached_property
    def spans(self) -> list[slice]:
        """The rows of each group."""
        return [slice(0, len(self.rows))] if self.pooled else self.units

    @cached_property
    def slots(self) -> dict[str, slice]:
        """Where each variable lies in a group's theta."""
        moving = len(self.moving)
        sizes = {"phi": moving, "sigma": moving, "beta": len(self.owner)}
        sizes |= {"leverage": self.levered, "scale": self.scaled}
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - n, end) for (name, n), end in zip(sizes.items(), ends, strict=True) if n}

    def groups(self, initial: np.ndarray, free: np.ndarray, stationary: bool) -> list[Group]:
        """The kernels' view, given the initial states' means and sds as (units, 2, states)."""
        shared = (free, stationary, self.scaled, np.empty((0, 3)))
        if self.pooled:
            return [Group(self.first, self.z, self.owner, self.moving, initial, *shared)]
        own = [(np.array([0, s.stop - s.start]), self.z[s]) for s in self.units]
        return [Group(a, z, self.owner, self.moving, initial[[n]], *shared) for n, (a, z) in enumerate(own)]

    def theta(self, state: State) -> np.ndarray:
        return np.concatenate([state[n].reshape(len(self.spans), -1) for n in self.slots], axis=1)

    def level(self, state: State) -> float:
        return 2 * float(np.log(state["scale"])) if self.scaled else 0.0

    def path(self, state: State) -> np.ndarray:
        """x with its initial rows and constant states, as (rows, states)."""
        x = state["x0"].reshape(-1, self.states).take(self.unit, axis=0)
        x.ravel()[self._entries] = state["x"].ravel()
        return x

    def variables(self, theta: np.ndarray, h: np.ndarray) -> State:
        """The inverse of `theta` and of `path` plus `level`, but for the shapes."""
        x = h - 2 * np.log(theta[0, -1]) if self.scaled else h
        found = {name: theta[:, slot] for name, slot in self.slots.items()}
        return found | {"x0": x[self.first[:-1]], "x": x.take(self._entries)}

    def law(self, groups: list[Group], theta: np.ndarray) -> np.ndarray:
        law = np.empty((len(self.rows), 3, self.states))
        for group, values, rows in zip(groups, theta, self.spans, strict=True):
            fill_law(group, values, law[rows])
        return law

    def flat_sites(self) -> Sites:
        shape = (len(self.rows), self.states)
        return Sites(np.zeros(shape), np.zeros((*shape, self.states)))

    def simulate(self, law: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_normal((len(law), self.states))
        return gaussian.colour(*gaussian.transport(law, self.flat_sites()), noise)


def laplace(
    data: Any, law: np.ndarray, start: np.ndarray, tolerance: float = 1e-3
) -> tuple[np.ndarray, Sites]:
    """The most probable path and the sites there, by damped Newton steps from `start`.

    A row where the likelihood vanishes gets a flat site.
    """
    rows, h = np.arange(len(law)), gaussian.conform(law, start)
    gained = np.inf
    for _ in range(_NEWTON_STEPS):
        value, slope, information = observation.derivatives(data, rows, h)
        broken = ~np.isfinite(value + slope.sum(axis=1) + information.sum(axis=(1, 2)))
        slope[broken], information[broken] = 0.0, 0.0
        sites = gaussian.linearised(h, slope, information)
        if gained < tolerance:
            break
        height = value.sum() + gaussian.log_transitions(law, h)
        step = gaussian.colour(*gaussian.transport(law, sites), np.zeros(h.shape)) - h
        for halving in range(_HALVINGS):
            moved = h + step / 2**halving
            found = float(observation.values(data, rows, moved).sum()) + gaussian.log_transitions(law, moved)
            if found > height:
                h, gained = moved, found - height
                break
        else:
            break
    return h, sites
