"""The family's features in a survey, and the laws by which the survey measures true ones: see `surveys`."""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import borrowing, inlined, kernel
from panelbayes.inference.linalg import LOG_2PI
from panelbayes.inference.statespace.observation import density_of
from panelbayes.models.grouped import surveys as sv
from panelbayes.models.grouped import tails
from panelbayes.models.grouped.likelihood import WIDEST, moments, new_scratch
from panelbayes.models.grouped.surveys import BEYOND, CENTRE, KIND, LAW, PLACE, WEIGHT, WITHIN, Surveys

_LIMIT, _MEAN, _ABOVE = range(3)  # by group: its log limit, its mean, and the log chance of a higher group


class Features(NamedTuple):
    family: np.ndarray  # (features, 5) each one's value, and its slopes in log a, b, p and q
    allowed: np.ndarray  # (surveys,) 0, or -inf where the family lacks a feature


@kernel
def new_features(surveys: Surveys) -> Features:
    return Features(np.zeros((len(surveys.codes), 5)), np.zeros(len(surveys.period)))


@kernel
def fill(surveys: Surveys, begin: int, h: np.ndarray, out: Features, derive: bool) -> None:
    """The features of the surveys from `begin` on, one for each row of `h`."""
    widest, column, codes, (family, allowed) = 0, surveys.column, surveys.codes, out
    for s in range(begin, begin + len(h)):
        widest = max(widest, surveys.groups[s + 1] - surveys.groups[s])
    scratch, x, work, cuts = new_scratch(widest), np.zeros(4), np.zeros((3, widest, 5)), np.zeros(widest)
    for j in range(4):
        scratch.wanted[j] = derive and (j == 1 or column[j] >= 0)
    for s in range(begin, begin + len(h)):
        own, inside = slice(surveys.groups[s], surveys.groups[s + 1]), True
        log_upper, share, first, last = (
            surveys.log_upper[own],
            surveys.share[own],
            surveys.start[s],
            surveys.start[s + 1],
        )
        chosen, means = codes[first, KIND] == sv.HAZARD, codes[last - 1, KIND] >= sv.POSITION
        for j in range(4):
            x[j] = h[s - begin, column[j]] if column[j] >= 0 else 0.0
            inside = inside and abs(x[j]) < (300.0 if j == 1 else WIDEST)
        allowed[s] = 0.0 if inside and (surveys.lognormal or not means or x[0] + x[3] > 0) else -np.inf
        if allowed[s] == 0:
            limits = log_upper if chosen else _quantiles(share, x, surveys.lognormal, cuts)
            for m in range(1 + means):
                moments(limits, x, m, surveys.lognormal, scratch)
            _by_group(limits, share[: 0 if chosen else len(share)], scratch.found, means, work)
        for f in range(first, last):
            if allowed[s] == 0:
                _feature(codes[f, KIND], codes[f, PLACE], (log_upper, share), scratch.found, work, family[f])
            for j in range(5):
                family[f, j] /= surveys.terms[f, sv.LOADING]
            if not math.isfinite(family[f, 0] + allowed[s]):
                allowed[s], family[f, 0] = -np.inf, 0.0


@kernel
def _quantiles(share: np.ndarray, x: np.ndarray, lognormal: bool, room: np.ndarray) -> np.ndarray:
    """The log limits of groups with these shares."""
    count = len(share)
    for k in range(count):
        room[k] = share[k] + (room[k - 1] if k else 0.0)
    tails.quantiles(room[: count - 1], math.exp(x[2]), math.exp(x[3]), lognormal, room)
    for k in range(count):
        room[k] = x[1] + room[k] * math.exp(-x[0]) if k < count - 1 else np.inf
    return room[:count]


@borrowing
def _by_group(
    limits: np.ndarray, share: np.ndarray, found: np.ndarray, means: bool, work: np.ndarray
) -> None:
    """Fill `work`, with slopes. Given shares, the limits move with the parameters so as to keep them."""
    count, limit, mean, above = len(limits), work[_LIMIT], work[_MEAN], work[_ABOVE]
    for k in range(count):
        mean[k, 0] = math.exp(found[0, 1, k, 0] - found[0, 0, k, 0]) if means else 0.0
        for j in range(5):
            limit[k, j] = 0.0 if j else limits[k]
        for j in range(1, 5):
            mean[k, j] = mean[k, 0] * (found[0, 1, k, j] - found[0, 0, k, j])
    if len(share):
        passed = above[0]  # the people who cross a limit. Their first entry mends the quantile's error.
        for k in range(count - 1):
            chance, edge, density = (
                math.exp(found[0, 0, k, 0]),
                math.exp(limits[k]),
                math.exp(found[1, 0, k, 0]),
            )
            lower, higher = (edge - mean[k, 0]) / share[k], (mean[k + 1, 0] - edge) / share[k + 1]
            for j in range(5):
                passed[j] = (passed[j] if k else 0.0) + (
                    chance * found[0, 0, k, j] if j else chance - share[k]
                )
                limit[k, j] -= passed[j] / density
                mean[k, j] -= lower * passed[j]
                mean[k + 1, j] -= higher * passed[j]
        return
    for j in range(5):
        above[count - 2, j] = found[0, 0, count - 1, j]
    for k in range(count - 2, 0, -1):
        above[k - 1, 0] = _log_sum(above[k, 0], found[0, 0, k, 0])
        part = math.exp(found[0, 0, k, 0] - above[k - 1, 0])
        for j in range(1, 5):
            above[k - 1, j] = part * found[0, 0, k, j] + (1 - part) * above[k, j]


@inlined
def _log_sum(x: float, y: float) -> float:
    return max(x, y) + math.log1p(math.exp(-abs(x - y)))


@inlined
def _position(work: np.ndarray, k: int, top: bool, out: np.ndarray, weight: float) -> None:
    """Add `weight` times where group k's mean lies: its excess over the lower limit, as a share of the width
    or, at the top, of that limit."""
    low, high = math.exp(work[_LIMIT, k - 1, 0]) if k else 0.0, 0.0 if top else math.exp(work[_LIMIT, k, 0])
    width = low if top else high - low
    place = (work[_MEAN, k, 0] - low) / width
    out[0] += weight * place
    for j in range(1, 5):
        rise = low * work[_LIMIT, k - 1, j] if k else 0.0
        out[j] += (
            weight
            * (work[_MEAN, k, j] - rise - place * (rise if top else high * work[_LIMIT, k, j] - rise))
            / width
        )


@borrowing
def _feature(
    kind: int,
    k: int,
    table: tuple[np.ndarray, np.ndarray],
    found: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Of group k. First comes what the feature is the log of; for a position, the logit."""
    (log_upper, share), limit, mean = table, work[_LIMIT], work[_MEAN]
    for j in range(5):
        out[j] = (
            limit[k, j] - limit[k - 1, j] if kind == sv.WIDTH else limit[k, j] if kind == sv.ANCHOR else 0.0
        )
    if kind == sv.ANCHOR:
        return
    if kind == sv.HAZARD:
        odds = found[0, 0, k, 0] - work[_ABOVE, k, 0]
        out[0] = _log_sum(0.0, odds)
        part = math.exp(odds - out[0])
        for j in range(1, 5):
            out[j] = part * (found[0, 0, k, j] - work[_ABOVE, k, j])
    elif kind == sv.SPACING:
        for j in range(5):
            out[j] = (
                mean[k + 1, j] / mean[k + 1, 0] - mean[k, j] / mean[k, 0]
                if j
                else math.log(mean[k + 1, 0] / mean[k, 0])
            )
    elif kind == sv.LEVEL:
        for g in range(k + 1):
            for j in range(5):
                out[j] += share[g] * mean[g, j]
    elif kind == sv.OVERALL:
        for g in range(k + 1):
            low = math.exp(log_upper[g - 1]) if g else 0.0
            _position(work, g, g == k, out, share[g] * (low if g == k else math.exp(log_upper[g]) - low))
            out[0] += share[g] * low
    elif kind != sv.WIDTH:
        _position(work, k, kind == sv.EXCESS, out, 1.0)
    left = 1 - out[0] if kind == sv.POSITION else 1.0
    for j in range(1, 5):
        out[j] /= out[0] * left
    out[0] = math.log(out[0] / left)


@inlined
def measure(law: int, terms: np.ndarray, f: int, size: float, true: float) -> tuple[float, float]:
    """The log density of feature f's figure, less its `normaliser`, and its slope in the true feature.

    size: 1, or the precision of a survey without a sample size.
    """
    if law >= sv.GAMMA:
        weight, error = size * terms[f, WEIGHT], terms[f, CENTRE] - true
        if law == sv.GAMMA:
            return weight * (error - math.expm1(error)), weight * math.expm1(error)
        return -0.5 * weight * error * error, weight * error
    within, beyond, hazard = size * terms[f, WITHIN], size * terms[f, BEYOND], math.exp(true)
    chance, left = -math.expm1(-hazard), math.exp(-hazard)
    if law == sv.BETA:
        a, b, odds = (within + beyond) * chance, (within + beyond) * left, math.log(within / beyond)
        value = a * odds - math.lgamma(a) - math.lgamma(b)
        return value, b * hazard * (odds - tails.rough_digamma(a) + tails.rough_digamma(b))
    return within * math.log(chance) - beyond * hazard, hazard * (within * left / chance - beyond)


@inlined
def normaliser(law: int, terms: np.ndarray, f: int, size: float) -> float:
    within, beyond, weight = size * terms[f, WITHIN], size * terms[f, BEYOND], size * terms[f, WEIGHT]
    total = within + beyond
    if law == sv.BINOMIAL:
        value = math.lgamma(total + 1) - math.lgamma(beyond + 1) - math.lgamma(within + 1)
    elif law == sv.BETA:
        value = math.lgamma(total) + (total - 1) * math.log(beyond / total) - math.log(within / total)
    elif law == sv.GAMMA:
        value = weight * (math.log(weight) - 1) - math.lgamma(weight)
    else:
        value = 0.5 * (math.log(weight) - LOG_2PI)
    return value + terms[f, sv.JACOBIAN]


class GivenMisfit(NamedTuple):
    """The data of a state space whose rows see only the family's states."""

    surveys: Surveys
    survey: np.ndarray  # of each row, or -1
    size: np.ndarray  # (surveys,) as in `measure`
    misfit: np.ndarray  # (features,)


@density_of(GivenMisfit)
def log_likelihood(
    data: GivenMisfit,
    rows: np.ndarray,
    h: np.ndarray,
    value: np.ndarray,
    slope: np.ndarray,
    information: np.ndarray,
) -> None:
    surveys, derive = data.surveys, slope.shape[0] > 0
    family, allowed = found = new_features(surveys)
    column, terms = surveys.column, surveys.terms
    for r in range(len(rows)):
        s, value[r] = data.survey[rows[r]], 0.0
        for i in range(slope.shape[1]):
            slope[r, i] = 0.0
            for j in range(slope.shape[1]):
                information[r, i, j] = 0.0
        if s < 0:
            continue
        fill(surveys, s, h[r : r + 1], found, derive)
        value[r] = allowed[s]
        for f in range(surveys.start[s], surveys.start[s + 1]):
            law, size = surveys.codes[f, LAW], data.size[s]
            term, lean = measure(law, terms, f, size, family[f, 0] + data.misfit[f])
            value[r] += term + normaliser(law, terms, f, size)
            for i in range(4 if derive else 0):
                if column[i] >= 0:
                    slope[r, column[i]] += lean * family[f, i + 1]
                    for j in range(4):
                        if column[j] >= 0:
                            both = family[f, i + 1] * family[f, j + 1]
                            information[r, column[i], column[j]] += size * terms[f, WEIGHT] * both
        value[r] = value[r] if math.isfinite(value[r]) else -np.inf
