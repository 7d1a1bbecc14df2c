"""Particle Gibbs for the path, conjugate steps for the parameters, and the samplers by name."""

import math
from typing import Any

import numpy as np

from panelbayes.inference import priors
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.statespace import gaussian, observation
from panelbayes.inference.statespace.gaussian import DRIFT, SD, Sites
from panelbayes.inference.statespace.joint import JointParametersAndPath, ParametersWithPath, PathStep
from panelbayes.inference.statespace.parameters import level_shift, regress
from panelbayes.inference.statespace.particles import Proposal, conditional_sweep
from panelbayes.inference.statespace.target import HYPER, PathTarget
from panelbayes.inference.steps import GibbsStep, Memory

PATH_SAMPLERS = ("joint", "peis", "bootstrap")
_PEIS_PASSES = 2


class BootstrapParticleGibbs(PathStep):
    """Particle Gibbs with ancestor sampling, given the parameters and any constant states."""

    def __init__(self, graph: Graph, target: PathTarget, particles: int) -> None:
        super().__init__(graph, target, ["x0", "x"], holds=["x0"])
        self.particles = particles

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> None:
        target, space = self.target, self.target.space
        theta, h, data = space.theta(state), target.path(state), target.data_at(state)
        law = target.law(theta)
        for i in set(range(space.states)) - set(space.moving):
            law[space.first[:-1], DRIFT, i], law[:, SD, i] = h[space.first[:-1], i], 0.0
        sites = self._sites(data, law, rng)
        proposal = Proposal(sites, gaussian.transport(law, sites), self.particles)
        for rows in space.units:
            conditional_sweep(rng, data, proposal, h, rows.start, rows.stop)
        # Proposals far from the data can overflow every weight, and then the reference stays.
        if np.isfinite(observation.values(data, space.rows, h).sum() + h.sum()):
            target.store(state, self.changes, theta, h)

    def _sites(self, data: Any, law: np.ndarray, rng: np.random.Generator) -> Sites:
        return self.target.space.flat_sites()


class PEISParticleGibbs(BootstrapParticleGibbs):
    """The same with proposals by particle efficient importance sampling. They never see the reference."""

    def _sites(self, data: Any, law: np.ndarray, rng: np.random.Generator) -> Sites:
        sites = self.target.fit(law, 0.1, data)[1]
        for _ in range(_PEIS_PASSES):
            sites = regressed_sites(data, law, sites, self.target.space.cells, rng)
        return sites


def regressed_sites(
    data: Any, law: np.ndarray, sites: Sites, cells: np.ndarray, rng: np.random.Generator
) -> Sites:
    """One pass of efficient importance sampling: fit a quadratic to each cell's log likelihood over draws.

    The regression of log g_t + log chi_t+1 is this one plus log chi_t+1, which is already quadratic and
    which `gaussian.transport` adds. A cell with a draw of zero likelihood keeps its site.
    """
    moving = np.flatnonzero(law[cells[0], SD] > 0)
    n, (left, right) = len(moving), np.triu_indices(len(moving))
    chain, count = gaussian.transport(law, sites), 10 + 2 * (1 + n + len(left))
    noise = rng.standard_normal((count, *sites.shift.shape))
    h = np.stack([gaussian.colour(*chain, u)[cells] for u in noise], axis=1)
    value = observation.values(data, np.repeat(cells, count), h.reshape(-1, h.shape[2])).reshape(-1, count)
    good = np.isfinite(value).all(axis=1)
    x, value, rows = h[good][..., moving], value[good], cells[good]
    centre = x.mean(axis=1)
    spread, axes = np.linalg.eigh((x - centre[:, None]).mT @ (x - centre[:, None]) / count)
    whitener = axes / np.sqrt(np.maximum(spread, 1e-14 * spread[:, -1:] + 1e-300))[:, None]
    u = (x - centre[:, None]) @ whitener
    design = np.concatenate([np.ones_like(u[..., :1]), u, u[..., left] * u[..., right]], axis=2)
    gram = design.mT @ design + 1e-10 * np.eye(design.shape[2])
    fitted = np.linalg.solve(gram, design.mT @ (value - value.mean(axis=1, keepdims=True))[..., None])
    curvature = np.zeros((len(rows), n, n))
    curvature[:, left, right] = -fitted[:, 1 + n :, 0]
    sizes, axes = np.linalg.eigh(curvature + curvature.mT)
    half = whitener @ axes * np.sqrt(np.maximum(sizes, 0))[:, None]
    found = gaussian.linearised(centre, (whitener @ fitted[:, 1 : 1 + n])[..., 0], half @ half.mT)
    shift, precision = sites.shift.copy(), sites.precision.copy()
    shift[rows], precision[rows] = 0.0, 0.0
    shift[np.ix_(rows, moving)], precision[np.ix_(rows, moving, moving)] = found
    return Sites(shift, precision)


class TransitionRegression(GibbsStep):
    """phi, beta and sigma given the path."""

    target: PathTarget

    def __init__(self, graph: Graph, target: PathTarget) -> None:
        names = [name for name in target.space.slots if name != "scale"]
        super().__init__(graph, target, names, holds=names)

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> None:
        target, space = self.target, self.target.space
        theta, x, tables = space.theta(state), space.path(state), target.priors(state)
        for g, rows in enumerate(space.spans):
            regress(rng, target.groups[g], theta[g], tables[g], x[rows])
        state.update({n: theta[:, space.slots[n]].reshape(target.shapes[n]) for n in self.changes})


class CentredScale(GibbsStep):
    """The scale, with the path shifted so that the observations see no change."""

    target: PathTarget

    def __init__(self, graph: Graph, target: PathTarget) -> None:
        super().__init__(graph, target, ["scale", "x0", "x"], holds=["x0"])

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> None:
        target = self.target
        theta = target.space.theta(state)
        shift = rng.normal(*level_shift(target.law_at(state), target.path(state)))
        old, prior = theta[0, -1], target.priors(state)[0, -1]
        new = old * math.exp(min(shift / 2, 700))
        change = priors.log_prior(prior, new) - priors.log_prior(prior, old) + shift / 2
        if -rng.standard_exponential() < change:
            state.update({name: np.asarray(state[name] - shift) for name in self.changes if name != "scale"})
            state["scale"] = np.array(new)


class CoefficientScale(GibbsStep):
    """The hierarchical prior's standard deviations, given phi and beta."""

    target: PathTarget

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> None:
        target = self.target
        theta, prior = target.space.theta(state)[:, target.shrunk], target.hyper_prior
        owner = target.state_of[target.shrunk]
        shape = prior[:, priors.A] + len(theta) * np.bincount(owner, minlength=len(prior)) / 2
        scale = prior[:, priors.B] + np.bincount(owner, (theta**2).sum(axis=0), len(prior)) / 2
        state[HYPER] = np.sqrt(scale / rng.gamma(shape))


def sweep(
    graph: Graph, target: PathTarget, path_sampler: str, particles: int, joint: GibbsStep | None = None
) -> list[GibbsStep]:
    """The steps of one sweep. The first is the named path sampler.

    joint: a model's own joint move, which runs beside any particles.
    """
    space, steps = target.space, list[GibbsStep]()
    if path_sampler != "joint":
        kind = PEISParticleGibbs if path_sampler == "peis" else BootstrapParticleGibbs
        steps.append(kind(graph, target, particles))
    if joint is not None or path_sampler == "joint":
        steps.append(joint or JointParametersAndPath(graph, target))
    else:
        constants = len(space.moving) < space.states  # which particles cannot move
        steps.append((JointParametersAndPath if constants else ParametersWithPath)(graph, target))
    steps.append(TransitionRegression(graph, target))
    if space.scaled:
        steps.append(CentredScale(graph, target))
    if target.hierarchical:
        steps.append(CoefficientScale(graph, target, [HYPER]))
    return steps
