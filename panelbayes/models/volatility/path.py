"""Moves of the path given the mean and the variance factors.

The Gaussian fit follows them: it is made of the errors and of three averages of the path, which warm-up
learns. With leverage each transition reads a tangent to the error before it, and the excess holds the rest.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import reordering
from panelbayes.inference.elementary import fast_exp
from panelbayes.inference.graph import Draws, State, each
from panelbayes.inference.statespace import gaussian
from panelbayes.inference.statespace.frame import Frame, hamiltonian
from panelbayes.inference.statespace.gaussian import DRIFT, PHI, SD, Sites
from panelbayes.inference.statespace.joint import JointParametersAndPath
from panelbayes.inference.statespace.parameters import Group
from panelbayes.inference.steps import Memory
from panelbayes.models.volatility.steps import draw_factors
from panelbayes.models.volatility.target import FACTOR, ReturnsTarget

_MOVES, _WARM_UP = 6, 100  # of a redrawn path: for each draw of the parameters, and before the first


class Errors(NamedTuple):
    value: np.ndarray  # exp(h / 2) e by row; zero where there is no return
    seen: np.ndarray
    lean: np.ndarray  # as in `Group`
    push: float  # sigma times leverage


class ErrorFrame(Frame):
    """Its data are `Errors`."""

    def at(self, theta: np.ndarray) -> Frame:
        push = theta[1] * theta[-2] if len(self.data.lean) else 0.0
        return self._replace(data=self.data._replace(push=push))

    def excess(self, law: np.ndarray, path: np.ndarray) -> float:
        return _beyond_law(self.data, law, path, np.empty((0, 1))) - gaussian.log_sites(*self.sites, path)

    def slope(self, law: np.ndarray, path: np.ndarray) -> np.ndarray | None:
        slope = np.empty(path.shape)
        return slope if _beyond_law(self.data, law, path, slope) > -1e100 else None


@reordering
def _beyond_law(data: Errors, law: np.ndarray, path: np.ndarray, gradient: np.ndarray) -> float:
    """The log likelihood, plus the true log transitions less the law's. Fills any `gradient`."""
    (value, seen, lean, push), h, slope, total = data, path.ravel(), gradient.ravel(), 0.0
    e, rows = np.empty(h.shape[0]), h.shape[0]
    for r in range(rows):
        e[r] = value[r] * fast_exp(-0.5 * h[r] * seen[r])
        total -= 0.5 * (seen[r] * h[r] + e[r] * e[r])
    for r in range(slope.shape[0]):
        slope[r] = 0.5 * (e[r] * e[r] - seen[r])
    for r in range(rows - 1 if push != 0 else 0):
        phi, weight, tangent = law[r + 1, PHI, 0], seen[r] / law[r + 1, SD, 0] ** 2, lean[r + 1, 1]
        miss = push * (e[r] - lean[r + 1, 0] - tangent * h[r])
        shock = h[r + 1] - law[r + 1, DRIFT, 0] - phi * h[r]
        total += weight * miss * (shock - 0.5 * miss)
        if slope.shape[0]:
            slope[r] -= weight * (phi * miss + (shock - miss) * push * (0.5 * e[r] + tangent))
            slope[r + 1] += weight * miss
    return total


def _averages(h: np.ndarray) -> Memory:
    inverse = np.exp(-h[:, 0] / 2)
    return {"centre": h[:, 0].copy(), "inverse_sd": inverse, "inverse_variance": inverse**2}


def _learn(memory: Memory, h: np.ndarray, weight: float) -> None:
    found = _averages(h)
    if np.isfinite(found["inverse_variance"].sum()):
        for name, value in found.items():
            memory[name] += weight * (value - memory[name])


def _fit(target: ReturnsTarget, state: State, memory: Memory) -> tuple[Group, Frame]:
    errors, centre, lean = target.errors(state), memory["centre"], np.empty((0, 3))
    seen = ~np.isnan(errors)
    errors[~seen] = 0.0
    precision = 0.5 * errors**2 * memory["inverse_variance"]
    sites = Sites((precision * (1 + centre) - 0.5 * seen)[:, None], precision[:, None, None])
    if target.space.levered:
        lean, e = np.zeros((len(errors), 3)), (errors * memory["inverse_sd"])[:-1]
        lean[1:, 0], lean[1:, 1], lean[1:, 2] = e * (1 + centre[:-1] / 2), -e / 2, seen[:-1]
    frame = ErrorFrame(Errors(errors, seen, lean, 0.0), target.space.rows, sites)
    return target.groups[0]._replace(lean=lean), frame


class JointGivenErrors(JointParametersAndPath):
    """The plain model's joint move, with any leverage among the parameters."""

    target: ReturnsTarget

    def _approximate(self, centre: np.ndarray, spread: np.ndarray) -> Memory:
        return _averages(centre)

    def _learn_sites(self, h: np.ndarray, memory: Memory, weight: float) -> None:
        _learn(memory, h, weight)

    def _setting(self, state: State, memory: Memory) -> tuple[list[Group], Frame]:
        group, frame = _fit(self.target, state, memory)
        return [group], frame


def redraw_paths(target: ReturnsTarget, draws: Draws, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """A path h for each draw of the parameters and x0, by a few moves from the last one carried over."""
    space, memory, size = target.space, _averages(target.pilot), 0.3
    u, factors = np.zeros(target.pilot.shape), np.ones(len(target.y))
    for s, values in enumerate(each(draws)):
        theta, state = space.theta(values), values | {FACTOR: factors}
        start = {"initial": np.array([[[float(values["x0"])], [0.0]]]), "stationary": False}
        for turn in range(_MOVES if s else _WARM_UP):
            group, frame = _fit(target, state, memory)
            law = space.law([group._replace(**start)], theta)  # type: ignore[arg-type]
            if turn == 0:
                h = gaussian.colour(*gaussian.transport(law, frame.sites), u)
            with np.errstate(all="ignore"):
                h, chance = hamiltonian(frame.at(theta[0]), law, h, size, rng)
            if s == 0:
                size *= math.exp(0.4 * (chance - 0.9))
            if turn == 0 or s == 0:
                _learn(memory, h, 3 / (turn + 10) if s == 0 else 0.02)
            if "nu" in values:
                state["x"] = h[1:, 0] - space.level(values)
                factors = state[FACTOR] = draw_factors(target, state, rng)
        u = gaussian.whiten(*gaussian.transport(law, _fit(target, state, memory)[1].sites), h)
        yield h
