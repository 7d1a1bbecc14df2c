"""Small simulated panels, and the dense Gaussian that they are checked against."""

import numpy as np
import pandas as pd
from scipy import linalg, stats

import panelbayes as pb

FORMULAS = ["a ~ x + w", "b ~ x", "c ~ w + v"]
EFFECT = np.array([[1.0, 0.5, -0.3], [0.5, 0.8, 0.1], [-0.3, 0.1, 0.6]])
ERROR = np.array([[0.5, -0.2, 0.1], [-0.2, 0.7, 0.3], [0.1, 0.3, 0.9]])
QUIET = {"cores": 1, "progressbar": False, "random_seed": 0}


def table(units=60, longest=4, missing=0.0, effect=EFFECT, seed=0):
    rng = np.random.default_rng(seed)
    sizes = 1 + np.arange(units) % longest
    unit = np.repeat(np.arange(units), sizes)
    time = np.concatenate([np.sort(rng.choice(2 * longest, p, replace=False)) for p in sizes])
    x, w = rng.normal(size=(2, len(unit)))
    v = rng.normal(size=units)[unit]
    y = np.column_stack([1 + 0.5 * x - w, -1 + 0.5 * x, 2 * w + v])
    y += rng.multivariate_normal(np.zeros(3), effect, units)[unit]
    y += rng.multivariate_normal(np.zeros(3), ERROR, len(unit))
    y[rng.random(y.shape) < missing] = np.nan
    return pd.DataFrame({"id": unit, "t": time, "x": x, "w": w, "v": v} | dict(zip("abc", y.T, strict=True)))


def system(data, equations=3, **options):
    return pb.SUR(FORMULAS[:equations], data, unit="id", time="t", **options)


def dense_units(model, cov_effect, cov_error):
    """Each unit's outcomes, regressors and covariance, stacked row by row; missing outcomes are NaN."""
    layout = model.definition.layout
    for i in range(len(layout.units)):
        rows = np.flatnonzero(layout.unit == i)
        x = np.vstack([linalg.block_diag(*(m[r] for m in layout.x)) for r in rows])
        omega = np.kron(np.eye(len(rows)), cov_error) + np.kron(np.ones((len(rows),) * 2), cov_effect)
        yield layout.y[rows].ravel(), x, omega


def dense_observed(model, cov_effect, cov_error):
    for y, x, omega in dense_units(model, cov_effect, cov_error):
        seen = ~np.isnan(y)
        yield y[seen], x[seen], omega[np.ix_(seen, seen)]


def dense_log_likelihood(model, beta, cov_effect, cov_error):
    units = dense_observed(model, cov_effect, cov_error)
    return np.array(
        [stats.multivariate_normal.logpdf(y, x @ np.asarray(beta), omega) for y, x, omega in units]
    )


def dense_gls(model, cov_effect, cov_error):
    units = list(dense_observed(model, cov_effect, cov_error))
    spread = np.linalg.inv(sum(x.T @ np.linalg.solve(omega, x) for _, x, omega in units))
    return spread @ sum(x.T @ np.linalg.solve(omega, y) for y, x, omega in units), spread
