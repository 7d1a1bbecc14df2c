"""The likelihood-ratio test of one system against another that holds it."""

import numpy as np
from scipy import linalg

from panelbayes.errors import InputError
from panelbayes.models.sur.boundary import entries, tail
from panelbayes.models.sur.classical import ON_BOUNDARY, Classical
from panelbayes.models.sur.hypotheses import Hypothesis, chi_squared

_ROUNDING = 1e-7


def likelihood_ratio(one: Classical, other: Classical) -> Hypothesis:
    _require_same_outcomes(one, other)
    nested = _holds(one, other), _holds(other, one)
    if all(nested):
        raise InputError("The two models are the same, so there is nothing to test.")
    if not any(nested):
        raise InputError(
            "Neither model is a special case of the other, in both its coefficients and its covariances. "
            "pb.compare() ranks models that are not nested."
        )
    large, small = (one, other) if nested[0] else (other, one)
    if ridges := large.ridges() + small.ridges():
        raise InputError(f"{ridges[0]} The test's degrees of freedom would be wrong.")
    full, restricted = (model.mle(None, 1e-6, 500) for model in (large, small))
    statistic, added = max(2 * (full.loglik - restricted.loglik), 0.0), _added(large, small)
    coefficients = large.system.basis.shape[1] - small.system.basis.shape[1]
    df = coefficients + sum(added.values())
    parts = [f"{coefficients} restriction{'s' * (coefficients > 1)} on the coefficients"] * (coefficients > 0)
    parts += [f"{kind}s={small.structure[kind]!r}" for kind in added if added[kind]]
    null = f"the smaller model holds ({', '.join(parts)})"
    notes = [f"The log-likelihoods are {full.loglik:.3f} and {restricted.loglik:.3f}."]
    if small.structure["effect"] != "none" or not added["effect"]:
        if added["effect"] and ON_BOUNDARY in restricted.notes:
            notes.append("An effect variance is zero under the null, so the p-value is probably too large.")
        return chi_squared("Likelihood-ratio test", null, statistic, df, notes)
    order, scale = [small.layout.outcomes.index(name) for name in large.layout.outcomes], large.system.scale
    error = restricted.cov_error.to_numpy()[np.ix_(order, order)] / np.outer(scale, scale)
    p_value = tail(statistic, df, large.system, large.structure, error)
    notes.append(
        "Variances of zero are on the boundary, so the p-value is from a mixture of chi-squared laws."
    )
    return Hypothesis("Likelihood-ratio test", null, statistic, df, p_value, notes)


def _cells(model: Classical, outcome: str) -> tuple[int, np.ndarray]:
    """An outcome's equation, and its observed rows in the order of the user's table."""
    g = model.layout.outcomes.index(outcome)
    rows = np.flatnonzero(model.system.seen[:, g])
    return g, rows[np.argsort(model.layout.source[rows])]


def _require_same_outcomes(one: Classical, other: Classical) -> None:
    if set(one.layout.outcomes) != set(other.layout.outcomes):
        raise InputError(
            f"The models have different outcomes: {one.layout.outcomes}, {other.layout.outcomes}."
        )
    for outcome in one.layout.outcomes:
        (g, a), (h, b) = _cells(one, outcome), _cells(other, outcome)
        units = one.layout.units[one.layout.unit[a]], other.layout.units[other.layout.unit[b]]
        if not (np.array_equal(one.layout.y[a, g], other.layout.y[b, h]) and units[0].equals(units[1])):
            raise InputError(
                f"The models use different rows or units of {outcome} ({len(a):,} and {len(b):,} rows). "
                "Give both the same table, without the rows in which a regressor of either is blank."
            )


def _added(large: Classical, small: Classical) -> dict[str, int]:
    """How many more free entries each covariance has."""
    size = large.system.size
    return {
        kind: len(entries(size, large.structure[kind])) - len(entries(size, form))
        for kind, form in small.structure.items()
    }


def _holds(large: Classical, small: Classical) -> bool:
    """Whether every covariance and every mean of the small model is one of the large."""
    if min(_added(large, small).values()) < 0:
        return False

    def means(model: Classical) -> tuple[np.ndarray, np.ndarray]:
        system, parts = model.system, []
        for outcome, scale in zip(large.layout.outcomes, large.system.scale, strict=True):
            g, rows = _cells(model, outcome)
            own = system.equation == g
            slopes = system.z[np.ix_(rows, system.column[own])] @ system.basis[own] * system.scale[g]
            parts.append(np.column_stack([system.fitted[rows, g], slopes]) / scale)
        whole = np.vstack(parts)
        return whole[:, 0], linalg.qr(whole[:, 1:], mode="economic")[0]

    (centre, basis), (point, directions) = means(large), means(small)
    wanted = np.column_stack([(point - centre) / np.sqrt(len(point)), directions])
    return bool(np.linalg.norm(wanted - basis @ (basis.T @ wanted), axis=0).max() < _ROUNDING)
