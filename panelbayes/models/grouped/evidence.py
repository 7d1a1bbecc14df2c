"""Each survey's likelihood given the earlier ones, with the states and the misfit integrated out.

The linear model at the posterior's centre gives the terms at every draw. Importance sampling at that centre
then estimates each unit's exact likelihood, and the difference is shared out among its surveys.
"""

import numpy as np
from scipy import special, stats

from panelbayes.inference.graph import Draws, each
from panelbayes.inference.statespace import observation
from panelbayes.inference.statespace.gaussian import SD
from panelbayes.models.grouped import approximation, collapsed, linear
from panelbayes.models.grouped.collapsed import Point, Setting
from panelbayes.models.grouped.features import GivenMisfit
from panelbayes.models.grouped.surveys import CENTRE
from panelbayes.models.grouped.target import FIRST_SPREAD, SurveyTarget

_REPLICATES, _SAMPLES = 3, 200


def one_step_ahead(target: SurveyTarget, draws: Draws) -> np.ndarray:
    """(replicates, draws, surveys). The random numbers are fixed, so that DIC's two calls err alike."""
    rng = np.random.default_rng(0)
    thetas, out = np.array([target.theta(state) for state in each(draws)]), []
    start = target.path({name: draws[name][0] for name in ("x0", "x")})[target.rows]
    for g, part in enumerate(target.parts):
        if not len(part.block.rows):
            continue
        centre, block = np.median(thetas[:, g], axis=0), part.block
        with np.errstate(all="ignore"):
            setting, point = approximation.settle(block, centre, start[part.surveys])
            guide, offsets = setting.guide._replace(tilt=np.zeros(point.h.shape)), _offsets(setting, point)
            terms = (
                np.array([linear.predictive(block, guide, x) for x in (centre, *thetas[:, g].copy())])
                + offsets
            )
            bending = approximation.shear_around(
                block, centre, point.h.copy(), np.full(len(offsets), FIRST_SPREAD)
            )
            exact = [_sampled(setting._replace(shear=bending), point, rng) for _ in range(_REPLICATES)]
        counts = np.diff(block.surveys.units)
        missed = exact - np.bincount(np.repeat(np.arange(len(counts)), counts), terms[0], len(counts))
        shared = np.tile(np.repeat(missed.mean(axis=0) / np.maximum(counts, 1), counts), (_REPLICATES, 1))
        # A unit's Monte Carlo error stays in one term, since the criteria add the terms' variances.
        shared[:, block.surveys.units[1:][counts > 0] - 1] += (missed - missed.mean(axis=0))[:, counts > 0]
        out.append(terms[1:] + shared[:, None])
    return np.concatenate(out, axis=2)


def _offsets(setting: Setting, point: Point) -> np.ndarray:
    """By survey, the exact log density of its figures at a point, less that of the stand-in normal laws."""
    surveys, chains, rows = setting.surveys, setting.chains, np.arange(len(point.h))
    exact = observation.values(
        GivenMisfit(surveys, rows, chains.size[surveys.start[:-1]], point.misfit), rows, point.h
    )
    true = point.features.family[:, 0] + point.misfit
    normal = stats.norm.logpdf(surveys.terms[:, CENTRE], true, chains.weight**-0.5)
    return exact - np.add.reduceat(normal, surveys.start[:-1])


def _sampled(setting: Setting, point: Point, rng: np.random.Generator) -> np.ndarray:
    """Each unit's log likelihood."""
    surveys, weights = setting.surveys, []
    unit = np.repeat(np.arange(len(surveys.units) - 1), np.diff(surveys.units))
    owner = np.repeat(unit, np.diff(surveys.start))
    for _ in range(_SAMPLES):
        u = rng.standard_normal(point.h.shape) * (setting.law[:, SD] > 0)
        point.normals[:] = rng.standard_normal(len(owner)) * (setting.chains.variance > 0)
        squares = np.bincount(
            np.r_[unit, owner], np.r_[(u**2).sum(axis=1), point.normals**2], len(surveys.units) - 1
        )
        weights.append(collapsed.place(setting, point, u, False) + squares / 2)
    return special.logsumexp(weights, axis=0) - np.log(_SAMPLES)
