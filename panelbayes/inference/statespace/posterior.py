"""What is computed from draws of the parameters: predictive likelihoods, paths and update rates."""

import itertools
from collections.abc import Iterator

import numpy as np

from panelbayes.inference.chains import Chain
from panelbayes.inference.graph import each
from panelbayes.inference.statespace import gaussian, observation
from panelbayes.inference.statespace.frame import Frame, hamiltonian
from panelbayes.inference.statespace.gaussian import DRIFT, PHI, SD
from panelbayes.inference.statespace.particles import guided_filter
from panelbayes.inference.statespace.target import PathTarget

_REPLICATES = 2
_MOVES = 4  # of the path, for each draw of the parameters
_WARM_UP = 40


def one_step_ahead(
    target: PathTarget, draws: dict[str, np.ndarray], particles: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """For each draw, independent estimates of each row's log likelihood given the past: (replicates, rows).

    Constant states count as parameters, and so does all of x0 if its prior is not normal.
    A few draws, such as DIC's single point, get more particles each.
    """
    space, count = target.space, len(draws["phi"])
    given = [i for i in range(space.states) if i not in space.moving or not target.normal_start]
    draws = {name: draws[name] for name in [*space.slots, "x0", *target.others] if name in draws}
    middle = {name: np.median(values, axis=0)[None] for name, values in draws.items()}
    law = next(_laws(target, middle, given))
    sites = target.fit(law, data=target.filtered(next(each(middle)), law.copy()))[1]
    seen = observation.values(target.data, space.rows, target.pilot) != 0
    leading = [range(rows.start + 1, rows.start + 1 + int(seen[rows].argmax())) for rows in space.units]
    particles *= max(1, 100 // count)
    for values, law in zip(each(draws), _laws(target, draws, given), strict=True):
        # Particles from a wide prior would all miss the first data, so that row draws from its marginal law.
        for r in itertools.chain(*leading):
            law[r, DRIFT] += law[r, PHI] * law[r - 1, DRIFT]
            law[r, SD] = np.hypot(law[r, SD], law[r, PHI] * law[r - 1, SD])
            law[r, PHI] = 0.0
        data = target.filtered(values, law)
        chain = gaussian.transport(law, sites, look_ahead=False)
        runs = (guided_filter(rng, data, law, sites, chain, particles) for _ in range(_REPLICATES))
        yield np.array(list(runs))


def _laws(target: PathTarget, draws: dict[str, np.ndarray], given: list[int]) -> Iterator[np.ndarray]:
    """The law of h at each draw, with the `given` states starting from the draw's x0."""
    space = target.space
    starts = space.first[:-1, None]
    for s in range(len(draws["phi"])):
        values = {name: draws[name][s] for name in space.slots}
        law = target.law(space.theta(values))
        if given:
            x0 = draws["x0"][s].reshape(-1, space.states)
            law[starts, DRIFT, given] = x0[:, given] + space.level(values)
            law[starts, SD, given] = 0.0
        yield law


def redraw_paths(
    target: PathTarget, draws: dict[str, np.ndarray], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """A path h for each draw of the parameters and x0, by a few moves from the last one carried over."""
    data, rows, size, u = target.data, target.space.rows, 0.5, np.zeros(target.pilot.shape)
    for s, law in enumerate(_laws(target, draws, list(range(target.space.states)))):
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
