"""No search for modes or starting points may break a fit. The default priors are proper, so any tiny or
ragged table that a model accepts has a posterior, and must give finite draws."""

import contextlib

import numpy as np
import pandas as pd
import pytest

import panelbayes as pb
from tests import messages

pytestmark = messages.expects(
    *messages.ABOVE_CODE,
    *messages.FEW_SERIES,
    *messages.FIRST_EQUATION,
    *messages.GAPS,
    r"\d+ series seen once",
)


def outcomes(rng, size):
    """Normal, heavy-tailed or heavily tied, on any scale and at any level."""
    kinds = rng.normal(size=size), rng.standard_cauchy(size), rng.integers(0, 3, size).astype(float)
    return (kinds[rng.choice(3, p=[0.6, 0.2, 0.2])] + rng.choice([0, 0, 100])) * 10.0 ** rng.integers(-4, 6)


def ragged(rng, units, periods, names):
    table = pd.MultiIndex.from_product([range(units), range(periods)], names=["id", "t"]).to_frame(
        index=False
    )
    table = table.assign(x=rng.normal(size=len(table)), z=rng.normal(size=len(table)))
    for name in names:
        effects = np.repeat(rng.normal(size=units), periods)
        values = table["x"] + effects + rng.normal(size=len(table))
        values = values if rng.random() < 0.5 else pd.Series(outcomes(rng, len(table)))
        table[name] = values.mask(rng.random(len(table)) < rng.choice([0, 0.2, 0.4]))
    return table[rng.random(len(table)) < rng.choice([1, 0.8])]


def wage(rng):
    table = ragged(rng, rng.integers(1, 9), rng.integers(2, 7), "y")
    return pb.WagePanel(
        rng.choice(["y ~ 1", "y ~ x", "y ~ x + z", "y ~ C(t)"]),
        table.assign(group=table["id"] % 2),
        unit="id",
        time="t",
        entry=rng.choice([None, "group"]),
        components=int(rng.choice([1, 1, 2, 3])),
        priors=rng.choice([None, "paper"]),
    )


def survey(rng):
    """The wage panel with some of the options beyond the paper."""
    plain, options = wage(rng), {"transitory": rng.random() < 0.7, "types": int(rng.integers(1, 4))}
    options["variance"] = rng.choice([None, None, "z", "C(t)"])
    options["top_code"] = plain.data["y"].quantile(0.8) if rng.random() < 0.4 else None
    if plain.definition.options["components"] > 1 and rng.random() < 0.6:
        options["persistence"] = "by_shock"
    return plain.variant(**options)


def sur(rng):
    return pb.SUR(
        ["a ~ x", "b ~ x + z", "c ~ z", "d ~ 1"][: rng.choice([1, 2, 3, 3, 4])],
        ragged(rng, rng.integers(2, 14), rng.integers(2, 5), "abcd"),
        unit="id",
        effects=rng.choice(["correlated", "correlated", "diagonal", "none"]),
        errors=rng.choice(["correlated", "correlated", "diagonal"]),
    )


def grouped(rng):
    quantiles, groups, rows = rng.random() < 0.5, rng.integers(2, 7), []
    for unit, period in np.ndindex(rng.integers(1, 3), rng.integers(1, 5)):
        if period and rng.random() < 0.2:
            continue
        size = int(rng.choice([2, 10, 1000])) * groups
        incomes = np.sort(1e4 * rng.lognormal(rng.normal(0, 0.3), rng.choice([0.1, 0.7, 2]), size))
        if quantiles:
            parts = incomes.reshape(groups, -1)
            upper, count, mean = parts[:, -1], np.full(groups, size // groups), parts.mean(axis=1)
        else:
            upper = mean = np.geomspace(3e3, 6e4, groups)
            count = np.bincount(np.searchsorted(upper[:-1], incomes), minlength=groups)
        rows += zip([unit] * groups, [period] * groups, [*upper[:-1], np.inf], count, mean, strict=True)
    return pb.GroupedIncome(
        pd.DataFrame(rows, columns=["id", "t", "upper", "count", "mean"]),
        unit="id",
        time="t",
        upper="upper",
        count="count",
        design="quantiles" if quantiles else "brackets",
        mean="mean" if quantiles and rng.random() < 0.5 else None,
        family=rng.choice(["gb2", "gb2", "singh-maddala", "dagum", "beta2", "fisk", "lognormal"]),
        pooled=rng.random() < 0.7,
        path_sampler=rng.choice(["joint", "joint", "joint", "peis", "bootstrap"]),
    )


def volatility(rng):
    table = ragged(rng, 1, rng.integers(3, 15), "y")
    return pb.StochasticVolatility(
        "y",
        table,
        regressors=rng.choice([None, "x"]),
        stationary=rng.random() < 0.5,
        path_sampler=rng.choice(["joint", "joint", "peis", "bootstrap"]),
    )


def factor(rng):
    table = ragged(rng, rng.integers(1, 7), rng.integers(2, 9), "y")
    return pb.DynamicFactor(
        table.assign(group=table["id"] % rng.integers(1, 4)),
        group="group",
        series="id",
        time="t",
        value="y",
        **{name: int(rng.choice([0, 1, 1, 2])) for name in ("world", "local", "lags", "error_lags")},
        standardize=rng.random() < 0.7,
        tempering=3 if rng.random() < 0.2 else None,
    )


def accepted(builder, seed):
    """The first model from this seed that is not refused when it is declared."""
    rng = np.random.default_rng(seed)
    while True:
        try:
            return builder(rng)
        except pb.InputError:
            continue


def assert_fits(model):
    fit = model.fit(20, 30, 4, cores=1, random_seed=1, progressbar=False, sweeps=1)
    assert all(np.isfinite(x).all() for x in fit.idata.posterior.data_vars.values())
    assert fit.diagnose().findings
    if isinstance(model, pb.SUR):
        for estimator in model.within, model.between, model.gls, model.mle:
            with contextlib.suppress(pb.InputError):  # these may not exist, but then they say why
                assert estimator().params.notna().any()


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(k, marks=pytest.mark.long) for k in range(3, 15))]
)
@pytest.mark.parametrize("builder", [wage, sur, grouped, volatility, factor])
def test_a_tiny_ragged_table_is_fitted(builder, seed):
    assert_fits(accepted(builder, seed))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(5))
def test_a_tiny_ragged_table_is_fitted_with_the_wage_options(seed):
    assert_fits(accepted(survey, seed))


@pytest.mark.parametrize(
    "seed", [19, 37, 42, 51, *(pytest.param(k, marks=pytest.mark.exhaustive) for k in (1, 23, 49))]
)
def test_a_small_system_whose_likelihood_has_no_bound(seed):
    rng = np.random.default_rng(seed)
    units = int(rng.integers(6, 14))
    x, z = (rng.normal(size=3 * units) for _ in range(2))
    table = pd.DataFrame({"id": np.repeat(range(units), 3), "x": x, "z": z})
    for name in "abc":
        values = x + rng.normal(size=len(x)) + np.repeat(rng.normal(size=units), 3)
        table[name] = np.where(rng.random(len(x)) < 0.2, np.nan, values)
    assert_fits(pb.SUR(["a ~ x", "b ~ x + z", "c ~ z"], table[rng.random(len(x)) < 0.8], unit="id"))
