"""The posterior of a path, as a Gaussian times the exponential of an excess, and a move of it.

    p(h | data) = N(u; 0, I) exp(excess(h)) / constant,      h = transport(u)      both (rows, states)

The move is split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal, 2014).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from panelbayes.inference.compiled import kernel
from panelbayes.inference.hamiltonian import acceptance
from panelbayes.inference.statespace import gaussian, observation
from panelbayes.inference.statespace.gaussian import Sites
from panelbayes.inference.statespace.shear import Shear, bend, jacobian

_MAX_LEAPS = 48
DURATION = (1.2, 2.2)  # of a path, in radians
STRETCH = 1.5  # the most by which a leap may exceed the size asked for


class Frame(NamedTuple):
    """Some rows' data, and the sites and shear that approximate them. Paths here are straightened ones."""

    data: Any
    rows: np.ndarray
    sites: Sites
    shear: Shear | None = None

    def part(self, rows: slice) -> "Frame":
        if rows.stop - rows.start == len(self.rows):
            return self
        shear = self.shear and self.shear.part(rows)
        return self._replace(rows=self.rows[rows], sites=self.sites.part(rows), shear=shear)

    def at(self, theta: np.ndarray) -> "Frame":
        """For an excess that depends on a group's parameters other than through the law."""
        return self

    def bent(self, path: np.ndarray) -> np.ndarray:
        return path if self.shear is None else bend(self.shear, path, False)

    def straightened(self, h: np.ndarray) -> np.ndarray:
        return h if self.shear is None else bend(self.shear, h, True)

    def excess(self, law: np.ndarray, path: np.ndarray) -> float:
        """The log posterior less the log of law times sites."""
        h = self.bent(path)
        values = observation.values(self.data, self.rows, h)
        return _excess(values, *self.sites, law, (h, path), self.shear is not None)

    def slope(self, law: np.ndarray, path: np.ndarray) -> np.ndarray | None:
        """The gradient of the excess plus the log sites; None where the likelihood vanishes."""
        h = self.bent(path)
        value, slope, _ = observation.derivatives(self.data, self.rows, h)
        if not value.sum() > -1e100:
            return None
        return slope if self.shear is None else _straightened(slope, jacobian(self.shear, path), law, h, path)


@kernel
def _excess(
    values: np.ndarray,
    shift: np.ndarray,
    precision: np.ndarray,
    law: np.ndarray,
    paths: tuple[np.ndarray, np.ndarray],
    sheared: bool,
) -> float:
    """`Frame.excess`, from the rows' log likelihoods. paths: the bent one and the straightened one."""
    total = -gaussian.log_sites(shift, precision, paths[1])
    for value in values:
        total += value
    if sheared:
        total += gaussian.log_transitions(law, paths[0]) - gaussian.log_transitions(law, paths[1])
    return total


@kernel
def _straightened(
    slope: np.ndarray, derivative: np.ndarray, law: np.ndarray, h: np.ndarray, path: np.ndarray
) -> np.ndarray:
    """`Frame.slope`, from the likelihood's at the bent path h and the shear's derivative."""
    bent, out = gaussian.transition_slope(law, h), gaussian.transition_slope(law, path)
    for r in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[r, j] = -out[r, j]
            for i in range(out.shape[1]):
                out[r, j] += (slope[r, i] + bent[r, i]) * derivative[r, i, j]
    return out


def hamiltonian(
    frame: Frame, law: np.ndarray, path: np.ndarray, size: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """About a quarter turn in u. The Gaussian part is solved exactly, so only the excess limits the step.

    Returns the new path and the acceptance probability.
    """
    chain, duration = gaussian.transport(law, frame.sites), rng.uniform(*DURATION)
    leaps = min(_MAX_LEAPS, max(1, math.ceil(duration / size - rng.random())))
    size = min(duration / leaps, STRETCH * size)
    turn = complex(math.cos(size / 2), -math.sin(size / 2))
    phase = gaussian.whiten(*chain, path) + 1j * rng.standard_normal(path.shape)  # position + i momentum
    before = frame.excess(law, path) - np.vdot(phase, phase).real / 2
    for _ in range(leaps):
        phase *= turn
        moved = gaussian.colour(*chain, phase.real.copy())
        slope = frame.slope(law, moved)
        if slope is None:
            return path, 0.0
        phase.imag += size * gaussian.excess_slope(chain, frame.sites, moved, slope)
        phase *= turn
    moved = gaussian.colour(*chain, phase.real.copy())
    chance = acceptance(frame.excess(law, moved) - np.vdot(phase, phase).real / 2 - before)
    return (moved if rng.random() < chance else path), chance
