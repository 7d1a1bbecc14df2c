"""No two fits share their noise, so the difference of their draws is as unsure as it should be."""

import numpy as np
import pandas as pd
import pytest

import panelbayes as pb
from tests import toy, trials
from tests.models.wage import helpers

SHORT = {"draws": 200, "tune": 100, "chains": 2, "sweeps": 1, "cores": 1, "progressbar": False}


def assert_unrelated(one, other):
    """Of ranks, after differences that take out the chains' own memory."""
    a, b = (pd.Series(np.ravel(x)).rank().diff() for x in (one, other))
    assert abs(a.corr(b)) < 0.3


def country(seed, random_seed):
    years = np.array([2000, 2001, 2003, 2004])
    incomes = np.sort(np.random.default_rng(seed).lognormal(0, 0.7, (4, 1000))).reshape(4, 10, -1).sum(axis=2)
    shares = incomes / incomes.sum(axis=1, keepdims=True)
    table = pd.DataFrame({"year": years.repeat(10), "tenth": [*range(1, 11)] * 4, "share": shares.ravel()})
    model = pb.GroupedIncome(table, time="year", group="tenth", income_share="share", family="lognormal")
    return model.fit(**SHORT, random_seed=random_seed)


@trials.statistical
@pytest.mark.parametrize(("data", "seed"), [(2, 1), (1, 2)], ids=["one seed", "one table"])
def test_two_grouped_fits_in_surveys_gaps_and_forecasts(data, seed):
    one, other = country(1, 1), country(data, seed)
    for year in 2001, 2002:
        assert_unrelated(*(fit.inequality()["gini"].sel(time=year) for fit in (one, other)))
    assert_unrelated(*(fit.forecast(1)["gini"] for fit in (one, other)))
    np.testing.assert_array_equal(one.inequality()["gini"], one.inequality()["gini"])


@trials.statistical
def test_forecasts_of_people_with_the_same_identifiers_in_two_panels():
    future = pd.DataFrame({"id": [0, 999], "year": 2010})
    fits = (helpers.fit(helpers.model(helpers.table(seed=seed, missing=0), "y ~ 1")) for seed in (0, 1))
    one, other = (fit.forecast(future, draws=400).values for fit in fits)
    for person in range(2):
        assert_unrelated(one[:, person], other[:, person])


@trials.statistical
def test_volatility_forecasts_of_two_currencies():
    rates = pb.datasets.exchange_rates()[:100]
    fits = [pb.StochasticVolatility(name, rates).fit(**SHORT, random_seed=1) for name in ("pound", "yen")]
    assert_unrelated(*(fit.forecast(1)["returns"] for fit in fits))
    assert_unrelated(*(fit.volatility().isel(time=50) for fit in fits))


@trials.statistical
def test_chains_of_other_data_or_groups_under_one_seed():
    y = toy.sample().data["y"]
    table = pd.DataFrame({"g": np.repeat(["a", "b"], len(y)), "y": [*y, *y]})
    options = SHORT | {"random_seed": 1}
    twins = pb.fit_all(toy.NormalSample(table, value="y"), by="g", **options)
    apart = [toy.NormalSample({"y": values}, value="y").fit(**options) for values in (y, y.clip(0))]
    for pair in twins.values(), apart:
        assert_unrelated(*(fit.idata["posterior"]["mu"] for fit in pair))


def test_a_groups_seed_repeats_its_fit_and_a_saved_fit_keeps_its_numbers(tmp_path):
    table = toy.sample(40).data.assign(g=["a", "b"] * 20)
    fit = pb.fit_all(toy.NormalSample(table, value="y"), by="g", **SHORT, random_seed=1)["b"]
    alone = toy.NormalSample(table[1::2], value="y").fit(**SHORT, random_seed=fit.run.settings.random_seed)
    np.testing.assert_array_equal(alone.idata["posterior"]["mu"], fit.idata["posterior"]["mu"])
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        *(x.predictive_check().replicated for x in (fit, pb.load(tmp_path / "fit.nc")))
    )
