"""Fits with chosen parameters, and the dense Gaussian law of a spell to check them against."""

import copy

import numpy as np
import pandas as pd

QUICK = {"draws": 20, "tune": 30, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
VALUES = {
    "gamma": 0.5,
    "rho_first": -0.4,
    "rho": 0.7,
    "phi": [0.1, 0.6],
    "beta_first": [2.0, 0.5],
    "beta": [1.0, 0.3],
    "first_sd": [0.2, 0.5],
    "effect_sd": 0.25,
    "shock_sd": 0.2,
}


def with_posterior(fit, **changes):
    twin = copy.copy(fit)
    twin.idata = fit.idata.copy(deep=True)
    for name, value in (VALUES | changes).items():
        twin.idata["posterior"][name].values[:] = value
    return twin


def spell_law(x, group, means=None, scales=None):
    """The mean and covariance of a spell's outcomes. Means and scales are those of (u, effect, shocks)."""
    v, n = VALUES, len(x)
    if scales is None:
        means, scales = np.zeros(n + 1), [v["first_sd"][group], v["effect_sd"], *[v["shock_sd"]] * (n - 1)]
    basis = np.eye(n + 1)
    mean, loading, error = [np.dot(v["beta_first"], [1, x[0]])], [basis[0]], basis[0]
    for t in range(1, n):
        error = v["rho_first" if t == 1 else "rho"] * error + basis[t + 1]
        mean.append(v["gamma"] * mean[-1] + np.dot(v["beta"], [1, x[t]]))
        loading.append(v["gamma"] * loading[-1] + v["phi"][group] * basis[0] + basis[1] + error)
    loading = np.array(loading)
    return mean + loading @ means, loading * np.square(scales) @ loading.T


def given(mean, covariance, y):
    """The law after seeing the first outcomes `y`, of which some are NaN."""
    seen = np.flatnonzero(~np.isnan(y))
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    return mean + weights @ (np.asarray(y)[seen] - mean[seen]), covariance - weights @ covariance[seen]


def rows(person, years, x, y=np.nan, entry="other", degree="a"):
    columns = {"person": person, "year": years, "x1": x, "ln_wage": y, "entry": entry, "degree": degree}
    return pd.DataFrame(columns)


def assert_law(values, mean, covariance):
    """Means and covariances of independent normal draws, within 4.5 standard errors."""
    count, variance = len(values), np.diag(covariance)
    assert np.abs((values.mean(axis=0) - mean) / np.sqrt(variance / count)).max() < 4.5
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert np.abs((np.cov(values.T) - covariance) / error).max() < 4.5
