import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import panelbayes as pb
from panelbayes.models.sur import definition, results
from tests import messages, trials
from tests.models.sur import panels

pytestmark = messages.gaps

DRAWS = 2000
BETA = np.array([1, 0.5, -1, -1, 0.5, 0, 2, 1])


@trials.fixture
def fit():
    model = panels.system(panels.table(40, missing=0.15), shared="x", names=["$a$", "b", "c"])
    return model.fit(100, 100, 2, **panels.QUIET)


@trials.fixture
def known(fit):
    """Every draw is the same, so that all results are those of one Gaussian."""
    posterior = fit.idata["posterior"].to_dataset().isel(chain=[0], draw=[0] * DRAWS)
    idata = type(fit.idata).from_dict({"posterior": posterior.assign_coords(draw=np.arange(DRAWS))})
    same = type(fit)(fit.model, idata, fit.run.settings, fit.run.record, [])
    return same, *(posterior[name].values[0, 0] for name in ("beta", "cov_effect", "cov_error"))


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(definition, "_CHUNK", DRAWS * 3 * 25)
    monkeypatch.setattr(results, "_HELD_VALUES", DRAWS * 3 * 60)


def assert_normal(table, mean, variance):
    sd = np.sqrt(variance)
    assert (np.abs(table["mean"] - mean) < 4.5 * sd / np.sqrt(DRAWS)).all()
    assert_allclose(table["sd"], sd, rtol=4.5 / np.sqrt(2 * DRAWS))


def dense_effects(model, beta, effect, error):
    for y, x, omega in panels.dense_units(model, effect, error):
        seen = ~np.isnan(y)
        cross = np.tile(effect, len(y) // 3)[:, seen]
        gain = cross @ np.linalg.inv(omega[np.ix_(seen, seen)])
        yield gain @ (y - x @ beta)[seen], np.diag(effect - gain @ cross.T)


def test_the_unit_likelihood_is_exact(known):
    fit, *parameters = known
    found = fit.log_likelihood(DRAWS)["log_likelihood"]["y"].values[0, 0]
    assert_allclose(found, panels.dense_log_likelihood(fit.model, *parameters), rtol=1e-10)


@trials.statistical
def test_unit_effects_have_their_conditional_law(known):
    fit, *parameters = known
    mean, variance = np.array(list(dense_effects(fit.model, *parameters))).swapaxes(0, 1)
    assert_normal(fit.unit_effects(DRAWS), mean.ravel(), variance.ravel())


@trials.statistical
def test_imputed_outcomes_have_their_conditional_law(known):
    fit, beta, effect, error = known
    means, variances = [], []
    for y, x, omega in panels.dense_units(fit.model, effect, error):
        gap = np.isnan(y)
        gain = omega[np.ix_(gap, ~gap)] @ np.linalg.inv(omega[np.ix_(~gap, ~gap)])
        means.append((x @ beta)[gap] + gain @ (y - x @ beta)[~gap])
        variances.append(np.diag(omega[np.ix_(gap, gap)] - gain @ omega[np.ix_(~gap, gap)]))
    table = fit.impute(DRAWS)
    assert_normal(table, np.concatenate(means), np.concatenate(variances))
    assert fit.model.data.loc[table.index[table["equation"] == "b"], "b"].isna().all()


@trials.statistical
def test_prediction_for_old_and_new_units(known):
    fit, beta, effect, error = known
    new = pd.DataFrame({"id": [7, 1000, 3], "x": 1.0, "w": 2.0, "v": -1.0}, index=list("pqr"))
    level = np.tile([beta[:3] @ [1, 1, 2], beta[3:5] @ [1, 1], beta[5:] @ [1, 2, -1]], 3)
    own = list(dense_effects(fit.model, beta, effect, error))
    mean, variance = np.concatenate([own[7], [np.zeros(3), np.diag(effect)], own[3]], axis=1)
    assert_allclose(fit.predict(new, kind="population")["mean"], level)
    assert_normal(fit.predict(new, kind="unit", draws=DRAWS), level + mean, variance)
    table = fit.predict(new, draws=DRAWS)
    assert_normal(table, level + mean, variance + np.tile(np.diag(error), 3))
    assert list(table.index) == list("pppqqqrrr") and list(table)[:2] == ["id", "equation"]
    assert_normal(
        fit.predict(new.drop(columns="id"), kind="unit", draws=DRAWS), level, np.tile(np.diag(effect), 3)
    )
    with pytest.warns(pb.DataWarning, match="3 predictions are NaN"):
        assert list(fit.predict(new.assign(v=np.nan), draws=10)["mean"].isna()) == [False, False, True] * 3


@trials.statistical
def test_the_conditional_deviance_is_that_of_the_errors(known):
    fit, beta, effect, error = known
    effects = np.array([mean for mean, _ in dense_effects(fit.model, beta, effect, error)])
    expected = 0.0
    for alpha, (y, x, omega) in zip(effects, panels.dense_units(fit.model, 0 * effect, error), strict=True):
        seen, mean = ~np.isnan(y), x @ beta + np.tile(alpha, len(y) // 3)
        expected -= 2 * stats.multivariate_normal.logpdf(y[seen], mean[seen], omega[np.ix_(seen, seen)])
    deviance, at_mean = fit.model.definition.conditional_deviance(fit.run.draws(), trials.rng())
    assert at_mean == pytest.approx(expected, abs=2) and deviance.mean() > at_mean + 30


@trials.statistical
def test_simulation_is_recovered_by_ml():
    model = panels.system(panels.table(3000, missing=0.1).sample(frac=1, random_state=0))
    outcomes = model.simulate(2 * BETA, panels.ERROR, panels.EFFECT, random_seed=0)
    assert outcomes.isna().equals(model.data[list("abc")].isna())
    found = model.variant(data=model.data.assign(**outcomes)).mle()
    assert ((found.params - 2 * BETA).abs() < 4 * found.std_errors).all()
    assert_allclose(found.cov_effect, panels.ERROR, atol=0.12)
    assert_allclose(found.cov_error, panels.EFFECT, atol=0.08)
    with pytest.raises(pb.InputError, match="cov_effect must be symmetric and positive"):
        model.simulate(BETA, 2 - np.eye(3), panels.ERROR)
    with pytest.raises(pb.InputError, match="beta must be 8 finite"):
        model.simulate(BETA[1:], panels.EFFECT, panels.ERROR)


def test_a_replicate_makes_the_same_model_with_new_outcomes(fit):
    model = fit.model
    outcome = fit.simulate(0).to_numpy()[model.definition.layout.source]
    again = model.variant(**model.definition.arguments_for(outcome))
    assert_allclose(again.definition.outcome(), outcome)
    assert (
        again.definition.layout.labels == model.definition.layout.labels
        and again.definition.system.restrictions.count == 1
    )
    assert np.isfinite(list(model.definition.statistics(outcome).values())).all()


def test_save_and_load(fit, tmp_path):
    fit.save(tmp_path / "system.nc")
    loaded = pb.load(tmp_path / "system.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.predict(draws=20), fit.predict(draws=20))
    assert loaded.model.mle().loglik == fit.model.mle().loglik


def test_tables_and_figures(fit):
    (shares,) = fit.tables().values()
    assert ((shares["lower"] > 0) & (shares["upper"] < 1)).all()
    for figure in fit.figures().values():
        assert [ax.get_title("left") for ax in figure.axes] == [r"\$a\$", "b", "c"]


@pytest.mark.long
@trials.statistical
@pytest.mark.parametrize("truth", ["correlated", "diagonal", "none"])
def test_compare_chooses_the_true_effects(truth):
    effect = {
        "correlated": panels.EFFECT,
        "diagonal": np.diag(np.diag(panels.EFFECT)),
        "none": np.zeros((3, 3)),
    }
    model = panels.system(panels.table(200, effect=effect[truth]))
    table = pb.compare({name: model.variant(effects=name).fit(300, 60, 1, **panels.QUIET) for name in effect})
    assert table["elpd_loo"].idxmax() == truth
