"""The arrays that the wage kernels take.

y_i1 = x_i1 beta_first + u_i
y_it = gamma y_i,t-1 + x_it beta + tau_i + phi_g u_i + eps_it
eps_i2 = rho_first u_i + e_i2,    eps_it = rho eps_i,t-1 + e_it
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from panelbayes.inference.graph import Draws, State, each
from panelbayes.inference.mixture import make_law

LAWS = ("first", "effect", "shock")


class Panel(NamedTuple):
    """Spells on a regular grid. Spell i's later periods are rows start[i] to start[i + 1]."""

    start: np.ndarray  # (spells + 1,)
    group: np.ndarray  # (spells,) entry group
    y_first: np.ndarray  # (spells,)
    x_first: np.ndarray  # (spells, first terms)
    y: np.ndarray  # (rows,) NaN in gaps
    x: np.ndarray  # (rows, terms)
    # Each of these is empty if the model lacks its option.
    z_shock: np.ndarray = np.empty((0, 0))  # (rows, terms) of the log standard deviation
    z_transitory: np.ndarray = np.empty((0, 0))  # (cells, terms)
    code: np.ndarray = np.empty(0)  # (cells,) an outcome that reaches it is censored

    @property
    def spells(self) -> int:
        return len(self.group)

    @property
    def cells(self) -> int:
        """The number of periods, first ones included."""
        return self.spells + len(self.y)

    @property
    def owner(self) -> np.ndarray:
        """The spell of each later row."""
        return np.repeat(np.arange(self.spells), np.diff(self.start))

    def merged(self, first: np.ndarray, later: np.ndarray) -> np.ndarray:
        """Values of first and later periods, spell by spell and in time."""
        return np.insert(later, self.start[:-1], first)

    def part(self, begin: int, end: int) -> "Panel":
        """Consecutive spells, as views."""
        spells, rows = slice(begin, end), slice(self.start[begin], self.start[end])
        start = self.start[begin : end + 1] - self.start[begin]
        return self._subset(start, spells, rows, slice(rows.start + begin, rows.stop + end))

    def parts(self, size: int, cuts: np.ndarray | None = None) -> Iterator[tuple[int, "Panel"]]:
        """The first spell and the spells of parts of about `size` periods, beginning only at `cuts`."""
        cuts = np.arange(self.spells) if cuts is None else cuts
        begins = cuts[np.unique((self.start[cuts] + cuts) // max(size, 1), return_index=True)[1]]
        for begin, end in zip(begins, [*begins[1:], self.spells], strict=True):
            yield int(begin), self.part(begin, end)

    def take(self, chosen: np.ndarray) -> "Panel":
        """The spells that a boolean mask picks."""
        rows = chosen[self.owner]
        start = np.concatenate([[0], np.cumsum(np.diff(self.start)[chosen])])
        return self._subset(start, chosen, rows, self.merged(chosen, rows))

    def _subset(self, start: np.ndarray, spells: Any, rows: Any, cells: Any) -> "Panel":
        picks = spells, spells, spells, rows, rows, rows, cells, cells
        return Panel(start, *(x[pick] if len(x) else x for x, pick in zip(self[1:], picks, strict=True)))


class Means(NamedTuple):
    """What the coefficients make of a panel."""

    u: np.ndarray  # (spells,) first-period residuals
    level: np.ndarray  # (rows,) x beta


class Parameters(NamedTuple):
    """One value of every parameter. A law has rows of weights, means and scales."""

    gamma: float
    rho_first: float
    rho: float
    phi: np.ndarray  # (groups,)
    beta_first: np.ndarray
    beta: np.ndarray
    first: np.ndarray  # (groups, 3, components)
    effect: np.ndarray  # (3, components)
    shock: np.ndarray  # (3, components)

    @classmethod
    def of(cls, state: State) -> "Parameters":
        """From values of the graph's variables."""
        first, effect, shock = (_laws(state, name) for name in LAWS)
        dynamics = (float(state[name]) for name in ("gamma", "rho_first", "rho"))
        vectors = (np.array(state[name], float, ndmin=1) for name in ("phi", "beta_first", "beta"))
        return cls(*dynamics, *vectors, first, effect[0], shock[0])  # type: ignore[call-arg, arg-type]

    @classmethod
    def each(cls, draws: Draws) -> list["Parameters"]:
        return [cls.of(state) for state in each(draws)]


def _laws(state: State, name: str) -> np.ndarray:
    sd = np.ravel(state[f"{name}_sd"])
    if f"{name}_weights" not in state:
        return np.array([[[1.0], [0.0], [scale]] for scale in sd])
    shape = [np.reshape(state[f"{name}_{part}"], (len(sd), -1)) for part in ("weights", "shifts", "spacing")]
    return np.array([make_law(float(sd[g]), *(part[g] for part in shape)) for g in range(len(sd))])
