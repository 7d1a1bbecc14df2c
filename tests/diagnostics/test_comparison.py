from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panelbayes as pb
from panelbayes.diagnostics.comparison import stacking_weights
from panelbayes.diagnostics.criteria import pointwise_criteria
from panelbayes.diagnostics.verdict import verdict
from tests import toy

REFERENCE = Path(__file__).parent / "reference"
OPTIONS = {"cores": 1, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def fit():
    return toy.sample(60).fit(**OPTIONS)


def test_waic_and_loo_equal_those_of_r():
    expected = pd.read_csv(REFERENCE / "loo.csv", index_col="model").drop(columns="loo_version")
    fits = {}
    matrices = np.split(np.loadtxt(REFERENCE / "log_lik.csv", delimiter=","), 2, axis=1)
    for name, matrix in zip(expected.index, matrices, strict=True):
        fits[name] = fit = toy.sample(15).fit(100, **OPTIONS)
        fit.run.summary["ess_bulk"] = 400.0  # the stored draws are independent
        fit.model.definition.log_likelihood = lambda draws, rng, m=matrix: np.split(
            m[None, : len(draws["mu"])], 3, axis=2
        )
    found = pb.compare(fits).loc[expected.index, expected.columns]
    np.testing.assert_allclose(found.drop(columns="weight"), expected.drop(columns="weight"), atol=1e-8)
    np.testing.assert_allclose(found["weight"], expected["weight"], atol=1e-3)  # R's optimiser stops early
    assert pb.compare(fits).loc["normal", "high_pareto_k"] == 1


def test_dic_follows_its_definition(fit):
    row, draws, y = pb.compare({"a": fit}, draws=4000).loc["a"], fit.run.draws(), fit.model.definition.y
    deviance = -2 * stats.norm.logpdf(y, draws["mu"][:, None], draws["sd"][:, None]).sum(axis=1)
    at_mean = -2 * stats.norm.logpdf(y, draws["mu"].mean(), draws["sd"].mean()).sum()
    assert row["dic"] == pytest.approx(2 * deviance.mean() - at_mean)
    assert row["p_dic_variance"] == pytest.approx(deviance.var(ddof=1) / 2)
    assert row["p_dic"] == pytest.approx(2, abs=0.3)


def test_stacking_recovers_a_mixture():
    rng = np.random.default_rng(0)
    y = rng.normal(np.where(rng.random(5000) < 0.3, 0, 3))
    weights = stacking_weights(stats.norm.logpdf(y[:, None], [0, 3, 10]))
    np.testing.assert_allclose(weights, [0.3, 0.7, 0], atol=0.02)


def test_other_observations_are_refused_but_not_another_order(fit):
    shuffled = fit.model.variant(data=fit.model.data[::-1]).fit(**OPTIONS)
    assert abs(pb.compare({"a": fit, "b": shuffled})["se_diff_loo"].iloc[1]) < 0.05
    with pytest.raises(pb.InputError, match="different observations"):
        pb.compare({"a": fit, "b": toy.sample(59).fit(50, **OPTIONS)})
    with pytest.raises(pb.InputError, match="not a fit"):
        pb.compare({"a": fit.model})


def test_the_verdict(fit):
    wrong = fit.model.variant(priors={"mu": 3.0}).fit(**OPTIONS)
    close = fit.model.variant(priors={"mu": 1.05}).fit(**OPTIONS)
    lone = fit.model.fit(chains=1, **OPTIONS)
    assert verdict(pb.compare({"wrong": wrong, "free": fit})).winner == "free"
    tie = verdict(pb.compare({"close": close, "free": fit}))
    assert tie.winner is None and "do not clearly favour" in tie.headline
    table = pb.compare({"wrong": wrong, "lone": lone})
    assert table.index[0] == "lone" and not table.loc["lone", "converged"]
    assert verdict(table).winner is None and "no winner" in verdict(table).headline


def test_a_chain_that_stood_still_makes_loo_unreliable_and_no_error():
    log_lik = np.random.default_rng(0).normal(size=(2, 20, 3))
    log_lik[0, :12, 0], log_lik[..., 1] = -5.0, -1.0
    terms = pointwise_criteria(log_lik)
    assert list(terms["pareto_k"][:2]) == [np.inf, 0] and np.isfinite(terms["pareto_k"][2])
    assert list(terms["elpd_loo"][:2]) == pytest.approx([-np.log(np.exp(-log_lik[..., 0]).mean()), -1])


def test_a_pareto_k_that_cannot_be_estimated_counts_as_high():
    log_lik = np.random.default_rng(0).normal(size=(2, 200, 2))
    log_lik[0, 0, 1] = -1e5  # beside which the rest of the tail is zero
    terms = pointwise_criteria(log_lik)
    assert terms["pareto_k"][0] < 0.7 < terms["pareto_k"][1]
    assert terms["elpd_loo"][1] == pytest.approx(-1e5 + np.log(400))


@pytest.mark.parametrize("misfit", [True, False])
def test_each_survey_of_one_year_is_a_point(misfit):
    upper = np.array([0.5, 0.8, 1.2, 2, 3, 5, np.inf])
    shares = np.diff(stats.norm.cdf(np.log(upper) / 0.7), prepend=0)
    counts = np.random.default_rng(0).multinomial(20_000, shares, 12)
    table = pd.DataFrame({"area": np.arange(12).repeat(7), "year": 2010, "upper": [*upper] * 12})
    columns = {"unit": "area", "time": "year", "upper": "upper", "count": "people"}
    model = pb.GroupedIncome(table.assign(people=counts.ravel()), **columns, misfit=misfit)
    options = {"draws": 100, "tune": 100, "chains": 2, "sweeps": 1, "cores": 1, "progressbar": False}
    fits = pb.fit_all(model, grid={"family": ["lognormal", "fisk"]}, random_seed=1, **options)
    worse = pb.compare(fits).loc["family=fisk"]
    assert worse["diff_loo"] < -2 * worse["se_diff_loo"] < 0
    points = fits["family=fisk"].log_likelihood(4)["log_likelihood"]["point"].values
    assert list(points) == [f"{area}, 2010" for area in range(12)]
