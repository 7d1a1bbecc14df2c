import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import panelbayes as pb
from tests import trials
from tests.agreement import assert_agree
from tests.models.grouped.calibration import example, table, tight

pytestmark = pytest.mark.filterwarnings("ignore::panelbayes.errors.ConvergenceWarning")
QUIET = {"cores": 1, "progressbar": False, "random_seed": 0}
COLUMNS = {"time": "year", "upper": "upper", "count": "count", "misfit": False}


@trials.fixture
def limits():
    options = {
        "time": "year",
        "upper": "upper",
        "share": "share",
        "sample_size": 50000,
        "design": "quantiles",
        "misfit": False,
    }
    model = pb.GroupedIncome(pb.datasets.income_limits(), regressors={"b": "log(gdp_per_head)"}, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pb.SamplerWarning)
        return model.fit(300, 300, 2, sweeps=1, **QUIET)


@trials.statistical
def test_census_limits_converge_and_give_the_published_medians(limits):
    assert limits.summary()["r_hat"].max() < 1.03
    published = pb.datasets.income_limits().groupby("year")["median"].first()
    found = limits.inequality(100)
    np.testing.assert_allclose(found["median"].mean(["chain", "draw"]).squeeze(), published, rtol=0.03)
    assert found["gini"].dims == ("chain", "draw", "unit", "time")
    assert found["mean_exists"].all()
    curve = limits.lorenz([0, 0.9, 1], 100)
    np.testing.assert_allclose(1 - curve.sel(population=0.9), found["top_share"].sel(top=0.1))
    assert limits.update_rate().min() > 0.5


@trials.statistical
def test_forecasts_follow_the_transition_and_need_their_regressors(limits):
    future = pd.DataFrame({"year": [2014, 2013], "gdp_per_head": [53000, 52000]})
    ahead, last = limits.forecast(2, future, 200), limits.inequality(200).isel(time=-1)
    assert ahead["time"].values.tolist() == [2013, 2014]
    assert float(ahead["median"].isel(time=0).median()) == pytest.approx(
        float(last["median"].median()), rel=0.05
    )
    assert ahead["gini"].isel(time=1).std() > ahead["gini"].isel(time=0).std() > last["gini"].std()
    with pytest.raises(pb.InputError, match="gdp_per_head"):
        limits.forecast(2)
    with pytest.raises(pb.InputError, match="2015"):
        limits.forecast(3, future)
    assert len(limits.plot_inequality(forecast=ahead).axes) == 6
    assert np.abs(limits.gini_effects(draws=10)).max() == 0  # b is a scale


def test_save_and_load(limits, tmp_path):
    limits.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    assert loaded.inequality(10).identical(limits.inequality(10))
    assert loaded.update_rate().identical(limits.update_rate())


def test_the_effect_on_the_gini_of_a_fisk_is_known():
    data = table(6).assign(z=lambda d: d["year"] % 3)
    fit = pb.GroupedIncome(data, family="fisk", regressors="z", **COLUMNS).fit(10, 20, 1, **QUIET)
    draws = fit.idata["posterior"]
    built_up = draws["beta"].sel(coefficient="a: z") * (1 + draws["phi"].sel(state="a"))
    expected = -built_up / fit.parameters()["a"]  # the Gini is 1 / a
    np.testing.assert_allclose(fit.gini_effects(2).sel(term="z"), expected, rtol=1e-3)


@trials.statistical
def test_a_missing_mean_is_flagged():
    data = table().assign(upper=lambda d: d["upper"] ** 4)
    fit = pb.GroupedIncome(data, family="fisk", **COLUMNS).fit(20, 40, 1, **QUIET)
    with pytest.warns(pb.DataWarning, match="no mean"):
        found = fit.inequality()
    assert not found["mean_exists"].any()
    assert found["gini"].isnull().all()
    assert found["median"].notnull().all()


@trials.statistical
def test_a_stuck_bootstrap_path_is_reported():
    model = pb.GroupedIncome(table(size=1e6), path_sampler="bootstrap", particles=2, **COLUMNS)
    with pytest.warns(pb.SamplerWarning, match="path sticks"):
        fit = model.variant(priors={"sigma": 0.1}).fit(60, 10, 1, **QUIET)
    assert fit.update_rate().min() < 0.1


@trials.statistical
def test_compare_chooses_the_true_family():
    rng, edges = np.random.default_rng(0), np.array([0, 0.3, 0.5, 0.8, 1.2, 1.8, 3, 5, np.inf])
    scales = np.exp(rng.normal(0, 0.05, 8).cumsum())
    counts = [rng.multinomial(3000, np.diff(stats.burr12.cdf(edges, 2.0, 3.0, scale=2 * b))) for b in scales]
    data = pd.DataFrame(
        {"year": np.repeat(range(8), 8), "upper": np.tile(edges[1:], 8), "count": np.ravel(counts)}
    )
    fits = {
        family: pb.GroupedIncome(data, family=family, **COLUMNS).fit(100, 150, 1, sweeps=1, **QUIET)
        for family in ("lognormal", "singh-maddala", "fisk")
    }
    found = pb.compare(fits)
    assert found["dic"].idxmin() == found["elpd_loo"].idxmax() == "singh-maddala"


@trials.statistical_as_long
@settings(derandomize=True, max_examples=3, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([0.01, 100.0, 7.3]))
def test_row_order_labels_and_currency_change_nothing(seed, rate):
    data = table(3, 2)
    other = data.sample(frac=1, random_state=seed).assign(unit=lambda d: d["unit"].map({0: "01", 1: "A"}))
    other[["upper", "mean"]] *= rate
    options = COLUMNS | {"unit": "unit", "design": "quantiles", "mean": "mean", "family": "fisk"}
    a, b = (pb.GroupedIncome(d, **options).fit(4, 0, 1, **QUIET).inequality() for d in (data, other))
    np.testing.assert_allclose(a["gini"], b["gini"], rtol=1e-4)
    np.testing.assert_allclose(rate * a["median"], b["median"], rtol=1e-4)


@pytest.mark.exhaustive
@trials.statistical
def test_gibbs_agrees_with_nuts_given_an_odd_prior_a_fixed_parameter_and_a_potential():
    priors = tight([0.4, 0.0]) | {"phi": 0.9, "beta": pb.Prior("Laplace", mu=0.03, b=0.03)}
    model = pb.GroupedIncome(table(3), family="lognormal", priors=priors, **COLUMNS)
    with model.graph as graph:
        pm.Potential("pull", -0.5 * ((graph["sigma"][0] - 0.08) / 0.02) ** 2)
    with pytest.warns(pb.SamplerWarning, match="correction"):
        gibbs = model.fit(600, 200, 2, sweeps=1, **QUIET)
    assert_agree(gibbs, model.fit(700, 300, 2, sampler="nuts", **QUIET), ["beta", "sigma", "x"])


def test_pm_sample_takes_the_steps_and_the_graph_predicts():
    model = example()
    trace = pm.sample(20, tune=60, chains=1, step=model.steps(), model=model.graph, quiet=True, **QUIET)
    assert trace["posterior"]["x"].std("draw").min() > 0
    counts = model.definition.view().draw(["y"], 3, np.random.default_rng(0))["y"]
    assert (counts.reshape(3, 4, 4).sum(axis=2) == 200).all()


def test_ragged_groups_gaps_empty_brackets_and_rounded_shares_are_used():
    data = table(5, 2).assign(
        share=lambda d: d["count"] * np.where(d["unit"], 0.499, 0.005), z=lambda d: d["year"] ** 2
    )
    data.loc[0, "share"], data.loc[1, "share"], data.loc[4:7, "share"] = 0.0, 0.5, np.nan
    data.loc[17, "share"] = 0.5
    data = data.drop(index=[16, *range(20, 24), *range(28, 32)])
    options = {
        "unit": "unit",
        "share": "share",
        "sample_size": 300,
        "regressors": {"a": "z"},
        "constant": ["p", "q"],
    }
    with pytest.warns(pb.DataWarning, match=r"4 rows have no data.*'z' was filled in for 1 ") as caught:
        model = pb.GroupedIncome(data, time="year", upper="upper", **options)
    assert len(caught) == 1
    found = model.fit(10, 30, 1, **QUIET).parameters()
    assert found["a"].isnull().any(["chain", "draw"]).values.tolist() == [[False] * 5, [True] + [False] * 4]
    assert (found["q"].max("time") == found["q"].min("time")).all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"upper": 1.0}, {}, "Duplicate year and upper"),
        ({"upper": -1.0}, {}, "must be positive.*row 0"),
        ({"count": -1}, {}, "negative in row 0"),
        ({"count": np.nan}, {}, "blank.*row 0"),
        ({"year": 20019}, {}, "20019"),
        ({"year": 9}, {}, "open top group"),
        ({"mean": 0.9}, {"design": "quantiles", "mean": "mean"}, "outside its limits in row 0"),
        ({"count": 0}, {"design": "quantiles"}, "at least one member"),
        ({}, {"count": None}, "count or share"),
        ({}, {"misfit": "no"}, "misfit"),
        ({}, {"count": None, "share": "count", "sample_size": 10}, "add to 200"),
        ({}, {"family": "dagun"}, "Did you mean 'dagum'"),
        ({}, {"family": "fisk", "constant": ["a", "b"]}, "must vary"),
        ({}, {"regressors": "mean"}, "one value for each unit and period"),
        ({}, {"regressors": "unit"}, "constant"),
        ({}, {"path_sampler": "pies"}, "peis"),
    ],
)
def test_bad_input_names_its_cause(change, options, message):
    data = table()
    for name, value in change.items():
        data.loc[0, name] = value
    with pytest.raises(pb.InputError, match=message):
        pb.GroupedIncome(data, **COLUMNS | options)


@trials.statistical
@pytest.mark.parametrize("constant", [None, ["p", "q"]])
def test_the_filter_is_precise_on_a_large_survey(limits, constant):
    data = limits.model.data.query("year > 2000")
    fit = limits.model.variant(data=data, regressors="1", constant=constant).fit(
        60, 100, 1, sweeps=1, **QUIET
    )
    (found,) = fit.model.definition.log_likelihood(fit.run.draws(), trials.rng())
    assert np.median(np.abs(found[0] - found[1]).sum(axis=1)) < 4
    assert np.median(np.abs((found[0] - found[1]).sum(axis=1))) < 1.5


@trials.statistical
def test_a_posterior_cut_off_by_the_need_for_a_variance_is_reported():
    data = table(size=2000).assign(
        upper=lambda d: d["upper"] ** 2, mean=np.tile([np.nan, 0.65, np.nan, np.nan], 4)
    )
    model = pb.GroupedIncome(data, design="quantiles", mean="mean", family="fisk", **COLUMNS)
    with pytest.warns(pb.DataWarning, match="presses on that bound"):
        model.fit(20, 40, 1, **QUIET)
