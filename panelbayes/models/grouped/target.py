"""The posterior of a table that is taken as features, with priors read from the graph."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from panelbayes.inference import priors
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.statespace import adaptation
from panelbayes.inference.statespace.space import Space
from panelbayes.inference.statespace.target import HYPER, PathTarget
from panelbayes.models.grouped import approximation, collapsed, linear, misfit
from panelbayes.models.grouped.features import GivenMisfit
from panelbayes.models.grouped.linear import LOG, LOGIT, PLAIN, Block
from panelbayes.models.grouped.surveys import Surveys, of_unit

FIRST_SPREAD = 0.1  # the variance along a ridge for which a first shear is fitted
_TYPICAL, _SIGMA, _PHI = (0.1, 0.25, 0.85, 10_000.0), 0.04, 0.95  # of `misfit.NAMES`, and of the states
_SEARCHES = 3  # of the parameters, each with the features linearised anew


class Part(NamedTuple):
    """A block, and where its units, surveys and features lie among all."""

    block: Block
    units: slice
    surveys: slice
    features: slice


class Pilot(NamedTuple):
    """The posterior's mode."""

    theta: np.ndarray  # (blocks, parameters)
    covariance: np.ndarray  # on their scales
    h: np.ndarray  # (surveys, states)


class SurveyTarget(PathTarget):
    """rows: of the surveys. guess: rough states of every row."""

    def __init__(
        self, graph: Graph, space: Space, surveys: Surveys, rows: np.ndarray, guess: np.ndarray
    ) -> None:
        super().__init__(graph, space, None, guess, _SIGMA)
        self.rows, self._rough = rows, guess
        self.own = [name for name in misfit.NAMES if name in self.shapes]
        self._own_priors = np.tile([priors.NORMAL, 0, 0, 0, 0, np.inf], (len(self.groups), 4, 1))
        for name in filter(graph.is_free, self.own):
            self._own_priors[:, misfit.NAMES.index(name)] = graph.prior(name)
        self.moves = np.r_[self.free, [graph.is_free(name) for name in misfit.NAMES]]
        self._logs = np.where(
            self.moves, np.r_[np.where(self.logged, LOG, PLAIN), LOG, LOG, LOGIT, LOG], PLAIN
        )
        # Standard deviations walk as they are: in logs, one that may be near zero has a long tail.
        self.scales = np.r_[np.full(len(self.free) + 1, PLAIN), self._logs[-3:]]
        self.see(surveys)

    def see(self, surveys: Surveys) -> None:
        """Take these data."""
        self.surveys, self.parts, pooled = surveys, list[Part](), self.space.pooled
        for g, (group, span) in enumerate(zip(self.groups, self.space.spans, strict=True)):
            units = slice(0, len(self.space.units)) if pooled else slice(g, g + 1)
            own = slice(surveys.units[units.start], surveys.units[units.stop])
            block = Block(
                surveys if pooled else of_unit(surveys, g),
                group,
                self.rows[own] - span.start,
                self.scales,
                self.moves,
            )
            self.parts.append(
                Part(block, units, own, slice(surveys.start[own.start], surveys.start[own.stop]))
            )

    def theta(self, state: State) -> np.ndarray:
        """(blocks, parameters), as in `linear.Block`."""
        own = (state.get(name, absent) for name, absent in zip(misfit.NAMES, misfit.ABSENT, strict=True))
        return np.column_stack([self.space.theta(state), *(np.broadcast_to(x, len(self.parts)) for x in own)])

    def all_priors(self, state: State) -> np.ndarray:
        return np.concatenate([self.priors(state), self._own_priors], axis=1)

    def misfit(self, state: State) -> np.ndarray:
        return state["misfit"] if "misfit" in state else np.zeros(len(self.surveys.codes))

    def sizes(self, state: State) -> np.ndarray:
        """Of each survey, as in `features.measure`."""
        counts = [len(part.block.rows) for part in self.parts]
        return np.where(self.surveys.sized, 1.0, np.repeat(self.theta(state)[:, -1], counts))

    def data_at(self, state: State) -> GivenMisfit:
        survey = np.full(len(self.space.rows), -1)
        survey[self.rows] = np.arange(len(self.rows))
        return GivenMisfit(self.surveys, survey, self.sizes(state), self.misfit(state))

    def log_density(self, state: State) -> float:
        theta, found, free = self.theta(state)[:, -4:], self.misfit(state), self.moves[-4:]
        total = priors.sum_log_prior(self._own_priors[:, free].reshape(-1, 6), theta[:, free].ravel())
        for part, values in zip(self.parts, theta, strict=True) if "misfit" in state else ():
            law, own = misfit.chains(part.block.surveys, values.copy()), found[part.features]
            total -= (
                0.5 * ((own - law.phi * own[law.previous]) ** 2 / law.variance + np.log(law.variance)).sum()
            )
        return total + super().log_density(state)

    def store_all(self, state: State, names: list[str], theta: np.ndarray, h: np.ndarray) -> None:
        """Those of the parameters and of a whole path that are named."""
        own = dict(zip(misfit.NAMES, theta[:, -4:].T, strict=True))
        self.store(state, [name for name in names if name not in (*own, "misfit")], theta[:, :-4], h)
        state.update({name: own[name].reshape(self.shapes[name]).copy() for name in names if name in own})

    def whole_path(self, theta: np.ndarray, h: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """A draw of every row's states given those at surveys; or their mean."""
        shape = len(self.space.rows), self.space.states
        normals = np.zeros(shape) if rng is None else rng.standard_normal(shape)
        return linear.fill_between(self.law(np.ascontiguousarray(theta[:, :-4])), self.rows, h, normals)

    @cached_property
    def mode(self) -> Pilot:
        """By turns the most probable states, and the linear model's most probable parameters."""
        theta = self._typical(self._rough)
        h, tables = self._rough[self.rows], self.all_priors({HYPER: np.full(len(self.space.moving), 0.7)})
        covariance = np.zeros((*theta.shape, theta.shape[1]))
        for search in range(_SEARCHES + 1):
            guides: list[linear.Guide] = []
            for part, values in zip(self.parts, theta, strict=True):
                setting, point = approximation.settle(part.block, values, h[part.surveys])
                h[part.surveys], guides = point.h, [*guides, setting.guide]
            path = self.whole_path(theta, h, None)
            theta = theta if search else self._typical(path)
            for g, part in enumerate(self.parts if self.moves.any() else ()):
                rough = self.rough_covariance(g, theta[g], path[self.space.spans[g]], tables[g, :-4])
                rough = linalg.block_diag(rough, np.eye(4) / min(4 + len(part.block.rows), 100))
                block, x = (
                    part.block._replace(scales=self._logs),
                    approximation.on_scales(theta[g], self._logs),
                )
                problem = block, guides[g], tables[g], x, adaptation.roots(rough[None], self.moves)[0]
                if search < _SEARCHES:
                    theta[g] = linear.natural(approximation.climb(*problem), self._logs)
                else:
                    slope = np.where(self._logs == self.scales, 1.0, theta[g])
                    covariance[g] = approximation.covariance(*problem) * np.outer(slope, slope)
        return Pilot(theta, covariance, h)

    @property
    def pilot(self) -> np.ndarray:
        return self.whole_path(self.mode.theta, self.mode.h, None)

    def start(self, rng: np.random.Generator) -> State:
        mode, found = self.mode, np.zeros(len(self.surveys.codes))
        theta, h, tables = (
            mode.theta.copy(),
            mode.h.copy(),
            self.all_priors({HYPER: np.ones(len(self.space.moving))}),
        )
        for g, (part, root) in enumerate(
            zip(self.parts, adaptation.roots(mode.covariance, self.moves), strict=True)
        ):
            x = approximation.on_scales(theta[g], self.scales) + 1.5 * root @ rng.standard_normal(len(root))
            if np.isfinite(
                linear.log_prior_on_scales(part.block, tables[g], moved := linear.natural(x, self.scales))
            ):
                theta[g] = moved
            setting, point = approximation.settle(part.block, theta[g], h[part.surveys])
            spread, counts = np.full(len(point.h), FIRST_SPREAD), np.diff(setting.surveys.units)
            setting = setting._replace(
                shear=approximation.shear_around(part.block, theta[g], point.h.copy(), spread)
            )
            point.normals[:] = rng.standard_normal(len(point.normals))
            u, floor = np.zeros(point.h.shape), -2.0 * counts * point.h.shape[1]
            floor += collapsed.place(setting, point, u, False)
            u = rng.standard_normal(u.shape)
            for _ in range(8):  # even a straightened line leaves the ridge at last
                if not (low := ~(collapsed.place(setting, point, u, False) >= floor)).any():
                    break
                u[np.repeat(low, counts)] /= 3
            h[part.surveys], found[part.features] = point.h, point.misfit
        state = {HYPER: rng.lognormal(0, 0.3, len(self.space.moving))} if self.hierarchical else {}
        self.store_all(
            state, [*self.space.slots, *self.own, "x0", "x"], theta, self.whole_path(theta, h, rng)
        )
        return state | ({"misfit": found} if "misfit" in self.shapes else {})

    def _typical(self, h: np.ndarray) -> np.ndarray:
        lower, upper = self._own_priors[..., priors.LOWER], self._own_priors[..., priors.UPPER]
        margin = 0.005 * np.minimum(upper - lower, _TYPICAL)
        own = np.clip(_TYPICAL, lower + margin, upper - margin)
        for j, name in enumerate(misfit.NAMES):
            own[:, j] = self.fixed.get(name, own[:, j] if name in self.own else misfit.ABSENT[j])
        return np.column_stack([self.typical_theta(h, _PHI, _SIGMA, 1.0), own])
