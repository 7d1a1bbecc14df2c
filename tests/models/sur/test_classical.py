import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import panelbayes as pb
from tests import messages
from tests.models.sur import panels

pytestmark = messages.gaps

UPPER = np.triu_indices(2)
FIRMS = ["log(emp) ~ log(wage) + log(output)", "log(capital) ~ log(wage) + log(output)"]


@pytest.fixture(scope="module")
def data():
    return panels.table(160)


@pytest.fixture(scope="module")
def model(data):
    return panels.system(data)


def test_ml_equals_nlme_on_firms():
    """Reference: R's nlme 3.1, lme(method="ML") on the stacked equations."""
    found = pb.SUR(FIRMS, pb.datasets.empl_uk(), unit="firm", time="year").mle()
    assert found.converged
    assert found.loglik == pytest.approx(53.53427, abs=1e-5)
    assert_allclose(found.params, [-2.73408, -0.45757, 1.13435, -4.68408, -0.24710, 1.08821], rtol=1e-4)
    assert_allclose(found.cov_effect.values[UPPER], [1.78126, 1.85251, 2.27184], rtol=1e-4)
    assert_allclose(found.cov_error.values[UPPER], [0.029689, 0.023331, 0.042504], rtol=1e-4)


def test_ml_equals_nlme_on_women_with_missing_hours():
    formulas = [f"{y} ~ grade + ttl_exp + black + south" for y in ("ln_wage", "log(hours)")]
    found = pb.SUR(formulas, pb.datasets.nlswork(), unit="idcode", time="year").mle()
    assert found.converged
    assert found.loglik == pytest.approx(-23677.987, abs=1e-3)
    printed = {"rtol": 1e-4, "atol": 5e-7}  # the reference has six decimals
    assert_allclose(found.cov_effect.values[UPPER], [0.070216, 0.011481, 0.049830], **printed)
    assert_allclose(found.cov_error.values[UPPER], [0.089051, 0.000389, 0.130440], **printed)


def test_one_equation_equals_mixedlm(data):
    found = panels.system(data, 1).mle()
    peer = smf.mixedlm("a ~ x + w", data, groups="id").fit(reml=False, method="bfgs", gtol=1e-8)
    assert found.loglik == pytest.approx(peer.llf, abs=1e-7)
    assert_allclose(found.params, peer.fe_params, rtol=1e-5)
    assert_allclose(found.cov_effect, peer.cov_re, rtol=1e-4)
    assert_allclose(found.cov_error, peer.scale, rtol=1e-4)
    assert_allclose(found.std_errors, peer.bse_fe, rtol=0.01)  # its information is observed, ours expected


@pytest.mark.parametrize("effects", ["correlated", "diagonal", "none"])
@pytest.mark.parametrize("errors", ["correlated", "diagonal"])
def test_ml_with_missing_outcomes_is_the_maximum_of_the_dense_likelihood(effects, errors):
    model = panels.system(panels.table(40, missing=0.25), effects=effects, errors=errors)
    found, rng = model.mle(), np.random.default_rng(0)
    effect, error = found.cov_effect.values, found.cov_error.values
    beta, spread = panels.dense_gls(model, effect, error)
    assert found.converged
    assert_allclose(found.params, beta, atol=1e-9)
    assert_allclose(found.cov_params, spread, atol=1e-9)
    assert found.loglik == pytest.approx(panels.dense_log_likelihood(model, beta, effect, error).sum())
    for matrix, form in (effect, effects), (error, errors):
        assert np.count_nonzero(matrix) == {"correlated": 9, "diagonal": 3, "none": 0}[form]
    for _ in range(3):
        steps = [rng.normal(0, 1e-4, (3, 3)) * (m != 0) for m in (effect, error)]
        for sign in -1, 1:
            a, b = (np.eye(3) + sign * step for step in steps)
            assert (
                panels.dense_log_likelihood(model, beta, a @ effect @ a.T, b @ error @ b.T).sum()
                < found.loglik
            )


def moment_covariances(residuals, unit):
    """(18) and (19), from a table."""
    means, sizes = residuals.groupby(unit).transform("mean"), unit.value_counts()
    within, between = ((e.T @ e).values for e in (residuals - means, means - residuals.mean()))
    error = within / (len(unit) - len(sizes))
    return (between - (len(sizes) - 1) * error) / (len(unit) - (sizes**2).sum() / len(unit)), error


@pytest.mark.parametrize("group", [None, 3])
def test_stepwise_gls_follows_the_four_steps(data, model, group):
    rows = data if group is None else data[data.groupby("id")["t"].transform("size") == group]
    residuals = pd.concat([smf.ols(formula, rows).fit().resid for formula in panels.FORMULAS], axis=1)
    effect, error = moment_covariances(residuals, rows["id"])
    beta, spread = panels.dense_gls(panels.system(rows), effect, error)
    found = model.gls(group)
    for ours, theirs in (
        (found.cov_effect, effect),
        (found.cov_error, error),
        (found.params, beta),
        (found.cov_params, spread),
    ):
        assert_allclose(ours, theirs, atol=1e-10)
    assert (found.iterations, found.rows) == (1, len(rows))


def test_iterated_gls_reaches_a_fixed_point(data, model):
    found = model.gls(iterate=True)
    mean = model.simulate(found.params, np.zeros((3, 3)), np.zeros((3, 3)))
    effect, error = moment_covariances(data[list("abc")] - mean, data["id"])
    assert found.converged and found.iterations > 1
    assert_allclose(found.cov_effect, effect, atol=1e-6)
    assert_allclose(found.cov_error, error, atol=1e-6)
    assert found.loglik < model.mle().loglik


def test_the_weighted_average_43_equals_38(model):
    by_group, whole = model.gls_by_group(common=True), model.gls()
    weights = [np.linalg.inv(e.cov_params) for e in by_group.groups.values()]
    total = sum(w @ e.params.values for w, e in zip(weights, by_group.groups.values(), strict=True))
    assert list(by_group.summary()) == [1, 2, 3, 4, "average"]
    assert_allclose(np.linalg.solve(sum(weights), total), whole.params, rtol=1e-10)
    assert_allclose(by_group.average.params, whole.params, rtol=1e-10)
    assert_allclose(by_group.average.cov_params, whole.cov_params, atol=1e-12)


def test_the_average_with_each_groups_own_covariances(model):
    groups = [model.gls(p) for p in (1, 2, 3, 4)]
    weights = [np.linalg.inv(e.cov_params) for e in groups]
    total = sum(w @ e.params.values for w, e in zip(weights, groups, strict=True))
    assert_allclose(model.gls_by_group().average.params, np.linalg.solve(sum(weights), total), rtol=1e-10)


def test_a_group_too_small_to_estimate_is_named(data):
    extra = panels.table(5, 5).query("id == 4").assign(id=999)
    model = panels.system(pd.concat([data, extra]))
    own, common = model.gls_by_group(), model.gls_by_group(common=True)
    assert list(own.skipped) == list(common.skipped) == [5]
    assert "left out" in repr(own) and own.average.units == 160
    assert_allclose(common.average.params, model.gls().params, rtol=1e-10)
    with pytest.raises(pb.InputError, match="do not identify c:Intercept, c:v"):
        model.mle(5)
    with pytest.raises(pb.InputError, match="groups are 1, 2, 3, 4, 5"):
        model.gls(9)


def test_group_ml_has_the_closed_form_that_the_general_solver_finds(data, model, monkeypatch):
    closed = model.mle(4)
    monkeypatch.setattr(type(model.definition.classical()), "_closed_form", lambda *_: None)
    general = panels.system(data[data["id"] % 4 == 3]).mle()
    assert closed.converged and closed.loglik == pytest.approx(general.loglik, abs=1e-8)
    assert_allclose(closed.cov_effect, general.cov_effect, atol=1e-5)
    assert not np.array_equal(closed.cov_effect, general.cov_effect)


def test_units_seen_once_identify_only_the_sum(data, model):
    found, pooled = model.mle(1), panels.system(data[data["id"] % 4 == 0], effects="none").mle()
    assert found.cov_effect.isna().all(axis=None) and found.cov_error.isna().all(axis=None)
    assert_allclose(found.cov_total, pooled.cov_error, atol=1e-5)
    assert "only cov_total" in repr(model.gls(1))


def test_within_equals_least_squares_with_dummies(data, model):
    found, peer = model.within(), smf.ols("a ~ x + w + C(id)", data).fit()
    assert_allclose(found.params[["a:x", "a:w"]], peer.params[["x", "w"]])
    assert_allclose(found.std_errors[["a:x", "a:w"]], peer.bse[["x", "w"]])
    assert list(found.params.index[found.params.isna()]) == [
        "a:Intercept",
        "b:Intercept",
        "c:Intercept",
        "c:v",
    ]


def test_between_equals_weighted_least_squares_on_means(data, model):
    found, means, sizes = model.between(), data.groupby("id").mean(), data.groupby("id").size()
    peer = smf.wls("c ~ w + v", means, weights=sizes).fit()
    variance = found.cov_effect.loc["c", "c"] + found.cov_error.loc["c", "c"] / sizes.values
    linear = peer.model.pinv_wexog * np.sqrt(sizes.values)
    assert_allclose(found.params[-3:], peer.params)
    scale = peer.ssr / ((1 - np.diag(peer.model.wexog @ peer.model.pinv_wexog)) @ (sizes * variance))
    assert_allclose(found.std_errors[-3:], np.sqrt(scale * linear**2 @ variance))


@pytest.mark.parametrize("effects", ["correlated", "none"])
def test_on_a_balanced_panel_between_has_the_errors_of_least_squares_on_means(effects):
    firms = pb.datasets.empl_uk().query("1978 <= year <= 1982")
    found = pb.SUR(["emp ~ wage + output"], firms, unit="firm", effects=effects).between()
    peer = smf.ols("emp ~ wage + output", firms.groupby("firm")[["emp", "wage", "output"]].mean()).fit()
    assert_allclose(found.std_errors, peer.bse)


@pytest.mark.parametrize("cov_type", ["plain", "clustered"])
def test_means_that_are_fitted_exactly_give_no_errors_in_that_equation(cov_type):
    firms = pb.datasets.empl_uk().query("firm in [1, 3, 5]")
    found = pb.SUR(["emp ~ wage + year", "capital ~ wage"], firms, unit="firm").between(cov_type=cov_type)
    lost = cov_type == "clustered"  # two coefficients take up nearly all of three units' scores
    assert found.std_errors.isna().tolist() == [True] * 3 + [lost] * 2
    assert any("of emp fit" in note for note in found.notes)


def test_a_true_effect_variance_of_zero():
    model = panels.system(panels.table(400, effect=np.zeros((3, 3))))
    gls, ml, pooled = model.gls(), model.mle(), model.variant(effects="none").mle()
    assert "indefinite" in gls.notes[0] and "boundary" in ml.notes[0] and "boundary" in model.mle(4).notes[0]
    assert ml.converged and 0 <= ml.loglik - pooled.loglik < 8 and ml.loglik > gls.loglik
    for found in gls, ml:
        assert np.linalg.eigvalsh(found.cov_effect)[0] > -1e-12
        assert found.cov_effect.abs().max(axis=None) < 0.08


@pytest.mark.parametrize("method", ["gls", "mle", "between"])
@pytest.mark.parametrize("effect", [panels.EFFECT, np.zeros((3, 3))])
def test_rescaling_by_a_million_changes_nothing(method, effect):
    data = panels.table(100, missing=0.1, effect=effect)
    moved = data.assign(a=data["a"] * 1e6, x=data["x"] * 1e6, v=data["v"] / 1e6)
    plain, scaled = (getattr(panels.system(d), method)() for d in (data, moved))
    units = np.array([1e6, 1, 1e6, 1, 1e-6, 1, 1, 1e6])
    assert_allclose(scaled.params / units, plain.params, rtol=1e-6)
    assert_allclose(scaled.std_errors / units, plain.std_errors, rtol=1e-5)
    assert_allclose(scaled.cov_effect / np.outer(*[[1e6, 1, 1]] * 2), plain.cov_effect, atol=1e-5)


def test_restricted_gls_is_the_projection_of_the_unrestricted(data):
    model = panels.system(data, shared="x", restrictions=["2 * a:w + c:w = 0.5", "c:v = 1"])
    found = model.mle()
    beta, spread = panels.dense_gls(model, found.cov_effect, found.cov_error)
    r = np.array([[0, 1, 0, 0, -1, 0, 0, 0], [0, 0, 2, 0, 0, 0, 1, 0], [0, 0, 0, 0, 0, 0, 0, 1.0]])
    gain = spread @ r.T @ np.linalg.inv(r @ spread @ r.T)
    assert_allclose(found.params, beta - gain @ (r @ beta - [0, 0.5, 1]), atol=1e-10)
    assert_allclose(found.cov_params, spread - gain @ r @ spread, atol=1e-10)
    assert found.summary().loc["c:v", ["estimate", "std_error"]].tolist() == [1, 0]


def test_gls_says_what_it_leaves_out_and_ml_when_it_stops_early():
    data = panels.table(100, missing=0.1)
    model = panels.system(data)
    with pytest.warns(pb.DataWarning, match="Left out .* rows with a missing outcome"):
        assert_allclose(model.gls().params, panels.system(data.dropna()).gls().params)
    with pytest.warns(pb.ConvergenceWarning, match="did not converge"):
        assert "NOT CONVERGED" in repr(model.mle(max_iterations=1))
