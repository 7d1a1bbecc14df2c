"""The misfit: in each unit and slot a stationary autoregression, seen in the periods of surveys.

    misfit_f = phi_f misfit_previous(f) + N(0, variance_f)

Given the family's features it is nearly Gaussian, so it is held as standard normal numbers around that law.
Kernels work in place on a `span` of features that holds whole units.
"""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import borrowing, kernel, signed
from panelbayes.models.grouped.features import measure, normaliser
from panelbayes.models.grouped.surveys import CENTRE, LAW, PREVIOUS, SLOT, SURVEY, WEIGHT, Surveys

NAMES = ("misfit_sd", "tail_sd", "misfit_phi", "precision")
ABSENT = (0.0, 0.0, 0.0, 1.0)  # their values in a model that lacks them

type Span = tuple[int, int]


class Chains(NamedTuple):
    """By feature, at one value of the parameters."""

    previous: np.ndarray
    phi: np.ndarray
    variance: np.ndarray
    size: np.ndarray  # as in `features.measure`
    weight: np.ndarray  # the precision of the normal law that stands in for the survey's
    shrink: np.ndarray  # of phi and of the variance, given this survey and the later ones
    constant: np.ndarray  # of `log_density`


@kernel
def chains(surveys: Surveys, values: np.ndarray) -> Chains:
    """values: of NAMES."""
    codes, period, terms, previous = (
        surveys.codes,
        surveys.period,
        surveys.terms,
        surveys.codes[:, PREVIOUS].copy(),
    )
    phi, variance, size, weight, shrink, constant, later = np.zeros((7, len(codes)))
    for f in range(len(codes) - 1, -1, -1):
        s, tail = codes[f, SURVEY], surveys.limits and codes[f, SLOT] == surveys.slots - 1
        if previous[f] >= 0:
            phi[f] = values[2] ** (period[s] - period[codes[previous[f], SURVEY]])
        variance[f], size[f] = (
            values[int(tail)] ** 2 * (1 - phi[f] ** 2),
            1.0 if surveys.sized[s] else values[3],
        )
        weight[f] = size[f] * terms[f, WEIGHT]
        shrink[f] = 1 / (1 + variance[f] * (weight[f] + later[f]))
        constant[f] = normaliser(codes[f, LAW], terms, f, size[f]) + 0.5 * math.log(shrink[f])
        if previous[f] >= 0:
            later[previous[f]] = phi[f] ** 2 * (weight[f] + later[f]) * shrink[f]
    return Chains(previous, phi, variance, size, weight, shrink, constant)


@borrowing
def smooth(law: Chains, span: Span, x: np.ndarray, normals: np.ndarray) -> None:
    """Replace x by the posterior covariance times x, plus the deviation that any `normals` stand for."""
    previous, phi, variance, shrink = law.previous, law.phi, law.variance, law.shrink
    for f in range(span[1] - 1, span[0] - 1, -1):
        if previous[f] >= 0:
            x[previous[f]] += phi[f] * shrink[f] * x[f]
    for f in range(*span):
        x[f] = shrink[f] * (variance[f] * x[f] + (phi[f] * x[previous[f]] if previous[f] >= 0 else 0.0))
        x[f] += math.sqrt(shrink[f] * variance[f]) * normals[f] if len(normals) else 0.0


@borrowing
def colour(
    surveys: Surveys, law: Chains, span: Span, family: np.ndarray, normals: np.ndarray, out: np.ndarray
) -> None:
    """The misfit that `normals` stand for."""
    for f in range(*span):
        out[f] = law.weight[f] * (surveys.terms[f, CENTRE] - family[f, 0])
    smooth(law, span, out, normals)


@kernel
def whiten(surveys: Surveys, law: Chains, family: np.ndarray, misfit: np.ndarray) -> np.ndarray:
    """The inverse of `colour`."""
    mean, out = np.zeros((2, len(misfit)))
    colour(surveys, law, (signed(0), len(misfit)), family, out, mean)
    for f in range(len(misfit)):
        last = law.previous[f]
        carried = law.shrink[f] * law.phi[f] * (misfit[last] - mean[last]) if last >= 0 else 0.0
        if law.variance[f] > 0:
            out[f] = (misfit[f] - mean[f] - carried) / math.sqrt(law.shrink[f] * law.variance[f])
    return out


@borrowing
def log_density(surveys: Surveys, law: Chains, span: Span, family: np.ndarray, misfit: np.ndarray) -> float:
    """Of the figures and of the normals that stand for the misfit, less log(2 pi) / 2 for each of those."""
    total = 0.0
    for f in range(*span):
        total += measure(surveys.codes[f, LAW], surveys.terms, f, law.size[f], family[f, 0] + misfit[f])[0]
        total += law.constant[f]
        if law.variance[f] > 0:
            last = misfit[law.previous[f]] if law.previous[f] >= 0 else 0.0
            total -= 0.5 * (misfit[f] - law.phi[f] * last) ** 2 / law.variance[f]
    return total


@borrowing
def slope(
    surveys: Surveys, law: Chains, span: Span, family: np.ndarray, misfit: np.ndarray, out: np.ndarray
) -> None:
    """Fill out[0] with the slopes of `log_density` in the family's features, with the normals held."""
    lean, moved = out[0], out[1]
    for f in range(*span):
        lean[f] = measure(surveys.codes[f, LAW], surveys.terms, f, law.size[f], family[f, 0] + misfit[f])[1]
        moved[f] = lean[f] + law.weight[f] * misfit[f]
    smooth(law, span, moved, moved[:0])
    for f in range(*span):
        lean[f] -= law.weight[f] * (moved[f] - misfit[f])


@kernel
def refresh(
    rng: np.random.Generator, surveys: Surveys, law: Chains, family: np.ndarray, normals: np.ndarray
) -> None:
    """A Metropolis step of the normals in each unit and slot: mostly a fresh draw, and else a part of one."""
    count, codes, terms = len(normals), surveys.codes, surveys.terms
    (proposed, old, new, change), head = np.zeros((4, count)), np.arange(count)
    kept = 0.0 if rng.random() < 0.75 else 0.9
    for f in range(count):
        proposed[f] = (kept * normals[f] + math.sqrt(1 - kept * kept) * rng.standard_normal()) * (
            law.variance[f] > 0
        )
    colour(surveys, law, (signed(0), count), family, normals, old)
    colour(surveys, law, (signed(0), count), family, proposed, new)
    for f in range(count):
        if law.previous[f] >= 0:
            head[f] = head[law.previous[f]]
        else:
            change[f] = rng.standard_exponential()
        for sign, true in (-1.0, family[f, 0] + old[f]), (1.0, family[f, 0] + new[f]):
            exact = measure(codes[f, LAW], terms, f, law.size[f], true)[0]
            change[head[f]] += sign * (exact + 0.5 * law.weight[f] * (true - terms[f, CENTRE]) ** 2)
    for f in range(count):
        if change[head[f]] > 0:
            normals[f] = proposed[f]


def in_every_period(
    rng: np.random.Generator, surveys: Surveys, values: np.ndarray, seen: np.ndarray, periods: int
) -> np.ndarray:
    """One unit's misfit as (draws, periods, slots + 1), from (draws, features) and (draws, 4) of NAMES.

    The last slot is for what no survey measures.
    """
    when, slot, count = surveys.period[surveys.codes[:, SURVEY]], surveys.codes[:, SLOT], surveys.slots + 1
    tail = surveys.limits & (np.arange(count) == surveys.slots - 1)
    square, phi = np.where(tail, values[:, 1:2], values[:, :1]) ** 2, values[:, 2:3]
    out = np.empty((len(values), periods, count))
    last, seen = np.zeros(square.shape), np.pad(seen, ((0, 0), (0, 1)))
    for t in range(periods):
        following, ahead = np.full(count, len(when)), np.flatnonzero(when >= t)
        np.minimum.at(following, slot[ahead], ahead)
        kept, reach = phi * (t > 0), phi ** (np.append(when, t)[following] - t) * (following < len(when))
        gain = (1 - kept**2) * reach / (1 - (kept * reach) ** 2)
        spread = np.sqrt(square * (1 - kept**2) * np.maximum(1 - gain * reach, 0))
        last = (
            kept * last
            + gain * (seen[:, following] - reach * kept * last)
            + spread * rng.standard_normal(last.shape)
        )
        out[:, t] = last
    return out
