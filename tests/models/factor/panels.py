"""Simulated panels, and the model's law written as one dense Gaussian."""

import warnings

import numpy as np
import pandas as pd
from scipy import linalg, signal
from statsmodels.tsa.arima_process import arma_acovf

import panelbayes as pb

COLUMNS = {"group": "country", "series": "decile", "time": "year", "value": "growth"}
TIGHT = {
    "world_loading": pb.Prior("Normal", mu=0.5, sigma=0.6),
    "regional_loading": pb.Prior("Normal", mu=-0.2, sigma=0.7),
    "local_loading": pb.Prior("Normal", mu=0.3, sigma=0.5),
    "factor_constant": pb.Prior("Normal", mu=0.2, sigma=0.4),
    "initial_mean": 0.5,
    "factor_pacf": pb.Prior("Normal", mu=0.3, sigma=0.3),
    "error_pacf": pb.Prior("Normal", mu=0.2, sigma=0.4),
    "error_variance": pb.Prior("InverseGamma", alpha=6, beta=2),
}
SCALED = {"loading_scale": pb.Prior("Gamma", alpha=5, beta=7)}


def simulate(sizes=(3, 3), periods=12, world=1, local=1, gaps=False, seed=0, regions=None):
    """Groups of the given sizes. The gaps are ragged ends, runs, single cells and one whole period.

    regions: a label for each group, for the column `area`. Each region has one factor.
    """
    rng, n = np.random.default_rng(seed), sum(sizes)
    group = np.repeat(np.arange(len(sizes)), sizes)

    def ar(coefficient, count):
        return signal.lfilter([1], [1, -coefficient], rng.normal(size=(count, periods + 30)))[:, 30:]

    x = rng.normal(0.3, 1, (n, world)) @ ar(0.5, world) + 0.5 * ar(0.3, n)
    for g, size in enumerate(sizes):
        x[group == g] += rng.normal(0.3, 1, (size, local)) @ ar(0.2, local)
    areas = {} if regions is None else {"area": np.repeat(list(regions), np.multiply(sizes, periods))}
    for label in sorted(set(regions or ())):
        members = np.array(list(regions))[group] == label
        x[members] += rng.normal(0.3, 1, (members.sum(), 1)) @ ar(0.4, 1)
    if gaps:
        x[0, :3] = x[1, -2:] = x[-1, 2:4] = x[-2, 1] = x[:, 5] = np.nan
    return pd.DataFrame(
        {
            "country": np.repeat([f"c{g}" for g in group], periods),
            "decile": np.repeat(np.concatenate([np.arange(1, size + 1) for size in sizes]), periods),
            "year": np.tile(np.arange(2000, 2000 + periods), n),
            "growth": x.ravel(),
            **areas,
        }
    )


def tight(data, **options):
    """A model whose priors owe nothing to the data."""
    world, local = options.get("world", 1), options.get("local", 1)
    regional = options.get("regional", 1) * ("region" in options)
    has = {"world_loading": world, "regional_loading": regional, "local_loading": local}
    has |= dict.fromkeys(["factor_constant", "initial_mean"], world + regional + local)
    has |= {"factor_pacf": has["initial_mean"] * options.get("lags", 1)}
    has |= {"error_pacf": options.get("error_lags", 1), "error_variance": 1}
    priors = {name: prior for name, prior in TIGHT.items() if has[name]} | options.pop("priors", {})
    return pb.DynamicFactor(data, **COLUMNS, priors=priors, **{"standardize": False} | options)


def fit(model, draws=300, tune=50, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pb.ConvergenceWarning)
        return model.fit(
            draws, tune, **{"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False} | options
        )


def coefficients(pacf):
    found = np.zeros(0)
    for r in pacf:
        found = np.append(found - r * found[::-1], r)
    return found


def dense_law(layout, theta, periods=None):
    """Mean and covariance of the flattened factors (presample included), followed by the series."""
    (count, lags), periods = theta.factor_pacf.shape, periods or len(layout.times)
    length, means, blocks = lags + periods, [np.zeros(0)], [np.zeros((0, 0))]
    for k in range(count):
        step = np.eye(length)
        for t in range(lags, length):
            step[t, t - lags : t] = -coefficients(theta.factor_pacf[k])[::-1]
        inverse = np.linalg.inv(step)
        means.append(inverse @ np.repeat([theta.initial_mean[k], theta.constant[k]], [lags, periods]))
        blocks.append(inverse @ inverse.T)
    loadings = np.zeros((len(layout.keys), count))
    np.put_along_axis(loadings, layout.columns, theta.loadings, axis=1)
    both = np.vstack([np.eye(count * length), np.kron(loadings, np.eye(length)[lags:])])
    errors = [
        linalg.toeplitz(arma_acovf(np.r_[1, -coefficients(r)], [1], periods, h))
        for r, h in zip(theta.error_pacf, theta.variance, strict=True)
    ]
    noise = linalg.block_diag(np.zeros((count * length,) * 2), *errors)
    return both @ np.concatenate(means), both @ linalg.block_diag(*blocks) @ both.T + noise


def given(mean, covariance, values):
    """The law of the entries that are NaN in `values`, given the others."""
    free, known = np.isnan(values), ~np.isnan(values)
    gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[np.ix_(known, free)]).T
    centre = mean[free] + gain @ (values - mean)[known]
    return centre, covariance[np.ix_(free, free)] - gain @ covariance[np.ix_(known, free)]


def assert_one_exact_step(model):
    with warnings.catch_warnings():
        warnings.simplefilter("error", pb.SamplerWarning)
        (step,) = model.steps()
    assert step.correction is None and set(step.changes) == set(model.definition.view().free)
