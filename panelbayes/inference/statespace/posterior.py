"""What is computed from draws of the parameters: predictive likelihoods, paths and update rates."""

from collections.abc import Iterator

import numpy as np

from panelbayes.inference.chains import Chain
from panelbayes.inference.statespace import gaussian
from panelbayes.inference.statespace.frame import Frame, hamiltonian
from panelbayes.inference.statespace.particles import guided_filter
from panelbayes.inference.statespace.target import PathTarget

_REPLICATES = 2
_MOVES = 4  # of the path, for each draw of the parameters
_WARM_UP = 40


def thetas(target: PathTarget, draws: dict[str, np.ndarray]) -> np.ndarray:
    """Parameters as (draws, groups, entries)."""
    space = target.space
    return np.concatenate(
        [draws[n].reshape(len(draws[n]), len(space.spans), -1) for n in space.slots], axis=2
    )


def one_step_ahead(
    target: PathTarget, theta: np.ndarray, particles: int, rng: np.random.Generator
) -> np.ndarray:
    """Independent estimates of each row's log likelihood given the past, as (replicates, draws, rows).

    A few draws, such as DIC's single point, get more particles each.
    """
    particles *= max(1, 100 // len(theta))
    sites = target.fit(target.law(np.median(theta, axis=0)))[1]
    out = np.empty((_REPLICATES, len(theta), len(target.space.rows)))
    for s, values in enumerate(theta):
        law = target.law(values)
        chain = gaussian.transport(law, sites, look_ahead=False)
        for replicate in out:
            replicate[s] = guided_filter(rng, target.data, law, sites, chain, particles)
    return out


def redraw_paths(target: PathTarget, theta: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """A path h for each draw of the parameters, by a few exact moves from the last path carried over."""
    data, rows, size, u = target.data, target.space.rows, 0.5, np.zeros(target.pilot.shape)
    for s, values in enumerate(theta):
        law = target.law(values)
        sites = target.fit(law, 0.1)[1]
        chain = gaussian.transport(law, sites)
        h = gaussian.colour(*chain, u)
        for _ in range(_MOVES if s else _WARM_UP):
            with np.errstate(all="ignore"):
                h, chance = hamiltonian(Frame(data, rows, sites), law, h, size, rng)
            size *= 1 if s else np.exp(0.4 * (chance - 0.9))
        u = gaussian.whiten(*chain, h)
        yield h


def update_rates(chains: list[Chain]) -> np.ndarray | None:
    """The share of sweeps in which the path sampler moved each cell, as (chains, cells); None if none ran."""
    counts = [next((m for m in chain.memory if "moved" in m), None) for chain in chains]
    found = [m["moved"] / max(1.0, float(m["sweeps"])) for m in counts if m is not None]
    return np.array(found) if found else None
