"""The true distribution that a family and its misfit stand for, in the groups of one survey.

The misfit sets each group's people, limits and mean. Inside a group the shape is the family's.
"""

import numpy as np
from scipy import special

from panelbayes.models.grouped import features
from panelbayes.models.grouped import surveys as sv
from panelbayes.models.grouped.cells import Cells, Division, cuts_at
from panelbayes.models.grouped.measures import Family
from panelbayes.models.grouped.surveys import CENTRE, KIND, LOADING, PLACE, SLOT, SURVEY, WEIGHT, Surveys

_TENTHS = np.arange(1, 10) / 10
_INNER_LOADING, _END_LOADING = 0.5, 3.0  # on the logit of an unknown limit's place; the ends extrapolate
# In 52 countries' tenths, the logit of the lowest mean's place lay 0.1 below the family's, with an sd of 0.2:
# some people report next to nothing. A table that the family fits better than those gets less of both.
_BOTTOM_SHIFT, _BOTTOM_SD, _USUAL_MISFIT = -0.1, 0.2, 0.065
_WEAK = 1.0  # the precision of a prior for a feature
_LEAST_STRETCH, _MOST_STRETCH = 0.05, 20.0  # by which an overall mean can multiply the top group's excess
_EDGE = 0.02  # how near a limit it can then push another group's mean, as a share of the width


def pure(family: Family) -> Cells:
    return Division.of(family, cuts_at(family, _TENTHS)).whole()


def unsmoothed(
    rng: np.random.Generator, surveys: Surveys, h: np.ndarray, misfit: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    """(draws, features) of misfit, redrawn for surveys of unknown size around their own figures.

    An estimated precision is no ground for overruling a published table by other years, so it only sets the
    spread. The posterior's draw stays the centre of a weak prior, for groups with hardly any people.
    """
    survey, found, out = surveys.codes[:, SURVEY], features.new_features(surveys), misfit.copy()
    unsized = ~surveys.sized[survey]
    noise = rng.standard_normal(((len(h) + 1) // 2, len(survey)))
    noise = np.concatenate([noise, -noise])  # so that the draws' centre has no error of its own
    for states, own, size, z in zip(h, out, precision, noise, strict=False) if unsized.any() else ():
        features.fill(surveys, 0, np.ascontiguousarray(states), found, False)
        weight, away = (
            size[survey] * surveys.terms[:, WEIGHT],
            surveys.terms[:, CENTRE] - found.family[:, 0] - own,
        )
        own += unsized * (weight * away + np.sqrt(weight) * z) / (weight + _WEAK)
    return out


def reshaped(
    family: Family, misfit: np.ndarray, sd: np.ndarray, surveys: Surveys, s: int, source: Family | None
) -> Cells:
    """misfit: (n, slots + 1), with this sd. The family's b and the incomes are over the reference level.

    In a period without a survey, `source` is the family in survey s, whose brackets keep their ranks.
    """
    groups, own = slice(*surveys.groups[s : s + 2]), slice(*surveys.start[s : s + 2])
    edges, shares, codes = surveys.log_upper[groups][:-1], surveys.share[groups], surveys.codes[own]
    if codes[0, KIND] != sv.HAZARD:
        cuts = cuts_at(family, np.cumsum(shares)[:-1])
    elif source is None:
        cuts = family.a[:, None] * (edges - np.log(family.b)[:, None])
    else:
        cuts = cuts_at(family, source.cdf(np.exp(edges)[:, None]).T)
    division, slots = Division.of(family, cuts), codes[: len(edges), SLOT]
    if not surveys.limits:
        return _without_limits(division, shares, misfit[:, slots], *misfit[:, -2:].T)
    limits, means = division.limits, division.means
    position, excess = (means - limits)[:, :-1] / np.diff(limits), means[:, -1] / limits[:, -1] - 1
    if codes[0, KIND] == sv.HAZARD:
        above = np.logaddexp.accumulate(division.log_chances[:, ::-1], axis=1)[:, ::-1]
        shares = -np.diff(
            np.exp(np.cumsum(np.diff(above) * np.exp(misfit[:, slots]), axis=1)), prepend=1, append=0
        )
        moved = limits
    else:
        anchor, slots, logs = codes[len(edges) - 1, PLACE], np.roll(slots, 1), np.log(limits[:, 1:])
        rises = np.cumsum(np.pad(np.diff(logs) * np.exp(misfit[:, slots[1:]]), ((0, 0), (1, 0))), axis=1)
        level = logs[:, anchor] + sv.LEVEL_LOADING * misfit[:, 0] - rises[:, anchor]
        moved = np.pad(np.exp(level[:, None] + rises), ((0, 0), (1, 0)))
    if surveys.positions:
        leaning = sv.position_loadings(np.arange(len(edges))) * misfit[:, (surveys.slots - 1) // 2 + slots]
    else:  # they all lean one way, as heaps at round numbers make them
        leaning = sv.position_loadings(np.arange(len(edges))) * misfit[:, -1:]
        leaning[:, 0] = (_BOTTOM_SHIFT * sd + _BOTTOM_SD * misfit[:, -1]) / np.maximum(sd, _USUAL_MISFIT)
    leant, stretch = special.expit(special.logit(position) + leaning), np.exp(misfit[:, -2])
    if codes[-1, KIND] == sv.OVERALL:  # the top group takes up the rest of the mean, as far as it can
        inner, top = shares[..., :-1] * np.diff(moved), shares[..., -1] * moved[:, -1] * excess
        mean = (shares * moved).sum(axis=1) + (inner * position).sum(axis=1) + top
        change = np.expm1(surveys.terms[own][-1, LOADING] * misfit[:, -2]) * mean - (
            inner * (leant - position)
        ).sum(axis=1)
        stretch = np.nan_to_num(np.clip(1 + change / top, _LEAST_STRETCH, _MOST_STRETCH), nan=1.0)
        shift = np.nan_to_num((change - (stretch - 1) * top) / inner.sum(axis=1))
        leant = np.clip(leant + shift[:, None], np.minimum(leant, _EDGE), np.maximum(leant, 1 - _EDGE))
    division.reshape(moved, moved[:, :-1] + leant * np.diff(moved), stretch * moved[:, -1] / limits[:, -1])
    return division.whole(shares)


def _without_limits(
    division: Division, share: np.ndarray, misfit: np.ndarray, level: np.ndarray, unseen: np.ndarray
) -> Cells:
    """Each limit has the family's place between the log means on either side, but for the unseen misfit."""
    limits, means = division.limits, division.means
    top = np.where(np.isnan(means[:, -1]), np.e * limits[:, -1], means[:, -1])
    known, loadings = np.column_stack([means[:, :-1], top]), np.full(len(share) - 1, _INNER_LOADING)
    loadings[[0, -1]] = _END_LOADING
    spacing = np.diff(np.log(known))
    place = special.logit(np.log(limits[:, 1:] / known[:, :-1]) / spacing) + loadings * unseen[:, None]
    spacing *= np.exp(misfit)
    new = np.exp(np.cumsum(np.pad(spacing, ((0, 0), (1, 0))), axis=1))
    new *= (known @ share * np.exp(sv.LEVEL_LOADING * level) / (new @ share))[:, None]
    moved = np.pad(new[:, :-1] * np.exp(spacing * special.expit(place)), ((0, 0), (1, 0)))
    division.reshape(moved, new[:, :-1], (new - moved)[:, -1] / (known - limits)[:, -1])
    return division.whole(share)
