"""Default fits to tables made from known distributions, none of which is a GB2."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import rewrite_pregrad
from scipy import stats

import panelbayes as pb
from panelbayes.inference.graph import UNCOMPILED
from panelbayes.models.grouped.measures import Family
from tests import trials
from tests.agreement import assert_agree
from tests.models.grouped.calibration import surveyed

pytestmark = pytest.mark.filterwarnings("ignore::panelbayes.errors.ConvergenceWarning")
QUICK = {"draws": 150, "tune": 100, "chains": 1, "sweeps": 1, "cores": 1, "progressbar": False}
YEARS = {"poor": [2000, 2001, 2003, 2006], "rich": [2002, 2003, 2004, 2006], "once": [2004]}
SHARES = {"time": "year", "unit": "land", "group": "tenth", "income_share": "s"}
RANKS = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)


def incomes(land, year):
    """Two lognormal classes. Incomes grow by 3% a year, and the poor land's also spread."""
    spread, level = 0.45 + 0.02 * (year - 2000) * (land == "poor"), {"poor": 5, "rich": 30, "once": 10}[land]
    return np.sort(level * 1.03 ** (year - 2000) * np.exp(np.r_[spread * RANKS, 0.6 + 0.8 * RANKS[2::5]]))


def gini(y):
    return 2 * (np.sort(y) @ (np.arange(len(y)) + 0.5)) / (len(y) * y.sum()) - 1


def tenths():
    parts = []
    for land, year in ((land, year) for land, years in YEARS.items() for year in years):
        y = incomes(land, year).reshape(10, -1)
        own = {"tenth": range(1, 11), "s": y.sum(axis=1) / y.sum(), "mean": y.mean(axis=1), "all": y.mean()}
        parts.append(pd.DataFrame(own | {"upper": np.r_[y[:-1, -1], np.inf], "land": land, "year": year}))
    return pd.concat(parts, ignore_index=True)


def middle(draws):
    return draws.median(["chain", "draw"])


def findings(fit):
    return {finding.topic: finding for finding in fit.run.findings}


@trials.fixture
def shares():
    return pb.GroupedIncome(tenths(), overall_mean="all", **SHARES).fit(**QUICK, random_seed=trials.seed())


@trials.statistical
def test_measures_follow_the_table_and_reach_the_years_between(shares):
    found = shares.inequality(poverty_line=6.0)
    for land, year in ("poor", 2003), ("once", 2004), ("poor", 2005):
        y, own, slack = incomes(land, year), middle(found).sel(unit=land, time=year), 1 + 4 * (year == 2005)
        gap = np.maximum(1 - y / 6, 0)
        expected = {"gini": gini(y), "mld": -np.log(y / y.mean()).mean(), "absolute_poverty_gap": gap.mean()}
        expected |= {"absolute_poverty_rate": (gap > 0).mean(), "absolute_poverty_severity": (gap**2).mean()}
        assert {name: float(own[name]) for name in expected} == pytest.approx(expected, abs=0.004 * slack)
        lower, upper = found["gini"].sel(unit=land, time=year).quantile([0.05, 0.95])
        assert lower < gini(y) < upper
        assert float(own["palma"]) == pytest.approx(y[21_600:].sum() / y[:9600].sum(), rel=0.01 * slack)
        assert float(own["mean"]) == pytest.approx(y.mean(), rel=0.01 * slack)
    spread = found["gini"].sel(unit="poor").std(["chain", "draw"])
    assert spread.sel(time=2005) > 1.5 * spread.sel(time=2003)
    assert found["gini"].sel(unit="once", time=2003).isnull().all()
    assert "precision" in shares.summary().index and "Top tail" not in findings(shares)


@trials.statistical
def test_quantiles_shares_growth_and_change(shares):
    y, before = incomes("poor", 2006), incomes("poor", 2000)
    found = middle(shares.quantiles([0.25, 0.9])).sel(unit="poor", time=2006)
    np.testing.assert_allclose(found, np.quantile(y, [0.25, 0.9]), rtol=0.02)
    found = middle(shares.income_shares([0.5, 0.9])).sel(unit="poor", time=2006, group="50-90%")
    assert float(found) == pytest.approx(y[12_000:21_600].sum() / y.sum(), abs=0.002)
    growth = middle(shares.growth_incidence(2000, 2006, [0.15, 0.55])).sel(unit="poor")
    np.testing.assert_allclose(
        growth, (np.quantile(y, [0.15, 0.55]) / np.quantile(before, [0.15, 0.55])) ** (1 / 6) - 1, atol=0.003
    )
    change = shares.change(2003, 2006)
    assert change.loc[("poor", "gini"), "median"] == pytest.approx(
        gini(y) - gini(incomes("poor", 2003)), abs=0.002
    )
    assert change.loc[("poor", "mean"), "probability_rose"] > 0.99
    assert 0.2 < change.loc[("rich", "gini"), "probability_rose"] < 0.8
    assert "once" not in change.index.get_level_values("unit")
    for start, end, message in (2006, 2003, "before end"), (1999, 2003, "runs from 2000 to 2006"):
        with pytest.raises(pb.InputError, match=message):
            shares.change(start, end)


def test_repeated_and_mistyped_options(shares):
    assert shares.change(2003, 2006, top=[0.1, 0.1]).index.equals(shares.change(2003, 2006, top=[0.1]).index)
    with pytest.raises(pb.InputError, match="positive income"):
        shares.inequality(poverty_line=True)
    with pytest.raises(pb.InputError, match=r"result of fit\.forecast"):
        shares.plot_inequality(forecast=3)


@trials.statistical
def test_totals_are_those_of_the_people_together(shares):
    people = pd.DataFrame(
        {"land": ["poor", "poor", "rich"], "year": [2000, 2006, 2000], "population": [1, 4, 1]}
    )
    found = shares.totals(people, ["poor", "rich"], poverty_line=6.0)
    parts = [incomes("poor", 2003)] * 2 + [incomes("rich", 2003)]
    y, own = np.concatenate(parts), found.sel(time=2003).median()
    within = np.mean([-np.log(x / x.mean()).mean() for x in parts])
    expected = {
        "gini": gini(y),
        "absolute_poverty_rate": np.mean(y < 6),
        "mld_within": within,
        "population": 3,
    }
    expected |= {"mld": -np.log(y / y.mean()).mean(), "surveyed": 1}
    assert {name: float(own[name]) for name in expected} == pytest.approx(expected, abs=0.005)
    assert float(own["theil"]) == pytest.approx(np.mean(y / y.mean() * np.log(y / y.mean())), rel=0.03)
    assert found["gini"].notnull().all() and found["surveyed"].sel(time=2005) == 0
    assert found["mean"].sel(time=2000).std() > 2 * found["mean"].sel(time=2003).std()  # before rich's first
    with pytest.raises(pb.InputError, match="a population for once"):
        shares.totals(people)


def test_a_saved_fit_gives_the_same_results_forecasts_and_figures(shares, tmp_path):
    shares.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    assert loaded.inequality(10).identical(shares.inequality(10))
    assert loaded.projections(2, draws=20)["median"].notnull().all()
    assert loaded.extend(2, cores=1, progressbar=False).idata.posterior.sizes["draw"] == 152
    assert len(loaded.plot_fit().axes) == 6 and len(loaded.plot_units("top_share[0.1]").axes) == 3
    assert loaded.to_arviz(draws=5)["log_likelihood"]["y"].shape == (1, 5, 9)


def test_periods_without_a_survey_are_marked(shares):
    (table,) = shares.tables().values()
    assert table["last survey"].to_dict() == {"once": "2004", "poor": "2006", "rich": "2006"}
    titles = [ax.get_title("left") for ax in shares.plot_fit(time=2001).axes[::2]]
    assert titles == ["poor, 2001: share of income"]
    with pytest.raises(pb.InputError, match="needs a poverty_line"):
        shares.plot_units("absolute_poverty_rate")
    for phi, regressors, expected in (0.7, "1", True), (1.0, "1", False), (0.7, {"b": "C(land)"}, False):
        fit = shares.model.variant(priors={"phi": phi}, regressors=regressors).fit(
            **QUICK | {"draws": 20, "tune": 5}
        )
        found = findings(fit).get("Periods without a survey")
        assert (found is not None) == expected
        assert not expected or ("51% of the way" in found.message and "C(land)" in found.advice)


def test_without_a_mean_only_what_needs_no_scale():
    fit = pb.GroupedIncome(tenths().query("land == 'once'"), **SHARES).fit(
        **QUICK | {"draws": 20, "tune": 20}
    )
    assert list(fit.parameters()) == ["a", "p", "q"]
    assert {"mean", "median"}.isdisjoint([*fit.inequality(), *fit.paths()["variable"]])
    assert float(fit.inequality()["gini"].median()) == pytest.approx(gini(incomes("once", 2004)), abs=0.01)
    for call in lambda: fit.inequality(poverty_line=3), fit.quantiles, lambda: fit.totals({"once": 1}):
        with pytest.raises(pb.InputError, match="overall_mean"):
            call()


@trials.statistical
def test_the_diagnosis_names_a_lack_of_fit_and_an_unmeasured_tail_and_the_misfit_wins():
    options = {"time": "year", "upper": "upper", "design": "quantiles", "sample_size": 1e6}
    model = pb.GroupedIncome(tenths().query("land == 'poor'"), **options)
    fits = {
        misfit: model.variant(misfit=misfit).fit(**QUICK, random_seed=trials.seed())
        for misfit in (True, False)
    }
    assert "lack of fit" in findings(fits[False])["Fit of the family"].message
    assert "Fit of the family" not in findings(fits[True])
    assert "overall_mean" in findings(fits[True])["Top tail"].advice
    assert pb.compare({str(name): fit for name, fit in fits.items()}, draws=30)["elpd_loo"].idxmax() == "True"


@trials.statistical
def test_a_finite_mean_is_enough_and_a_smaller_family_is_suggested():
    tail, below = 1.6, np.linspace(0, 1, 11)  # a Fisk distribution without a variance
    family = Family(np.array(tail), *np.ones(3))
    own = {"upper": family.quantile(below[1:]), "mean": 10 * family.mean() * np.diff(family.lorenz(below))}
    data = pd.concat(pd.DataFrame(own | {"year": year}) for year in range(3))
    model = pb.GroupedIncome(
        data, time="year", upper="upper", mean="mean", design="quantiles", sample_size=5000
    )
    fit = model.fit(**QUICK, random_seed=trials.seed())
    assert float(fit.inequality()["gini"].median()) == pytest.approx(1 / tail, abs=0.01)
    assert "smaller family" in findings(fit)["Family"].advice and "Tail" not in findings(fit)


@pytest.mark.long
@trials.statistical
def test_gibbs_agrees_with_nuts_given_an_odd_prior():
    model = surveyed("shares", 3, family="lognormal", priors={"beta": pb.Prior("Laplace", mu=0.03, b=0.03)})
    options = {"cores": 1, "progressbar": False, "random_seed": trials.seed()}
    with pytest.warns(pb.SamplerWarning, match="correction"):
        gibbs = model.fit(600, 150, 2, sweeps=1, **options)
    nuts = model.fit(700, 300, 2, sampler="nuts", **options)
    assert_agree(gibbs, nuts, ["beta", "sigma", "x", "misfit", "misfit_sd", "precision"])


def test_shares_have_the_same_slopes_after_the_rewrites_that_nutpie_makes():
    graph = surveyed("shares", 2, family="gb2").graph
    plain, point = graph.logp(), graph.initial_point()
    slopes = [pt.grad(x, graph.rvs_to_values[graph["x"]]) for x in (plain, rewrite_pregrad(plain))]
    first, second = pytensor.function(graph.value_vars, slopes, mode=UNCOMPILED)(
        *(point[x.name] for x in graph.value_vars)
    )
    assert np.isfinite(first).all() and second == pytest.approx(first)
