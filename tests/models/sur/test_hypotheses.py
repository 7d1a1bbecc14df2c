import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import panelbayes as pb
from tests import messages
from tests.models.sur import panels

REPLICATIONS = 200


@pytest.fixture(scope="module")
def data():
    return panels.table(120)


@pytest.fixture(scope="module")
def model(data):
    return panels.system(data)


def sandwich(model, beta, weight):
    """From each unit's stacked rows; `weight` makes its weighting matrix from its covariance."""
    units = [(y, x, weight(omega)) for y, x, omega in model]
    bread = np.linalg.pinv(sum(x.T @ w @ x for _, x, w in units))
    scores = np.array([x.T @ w @ (y - x @ beta) for y, x, w in units]) @ bread
    return scores.T @ scores


@pytest.mark.parametrize(("method", "missing"), [("gls", 0.0), ("mle", 0.0), ("mle", 0.25)])
@messages.gaps
def test_clustered_errors_are_the_dense_sandwich(method, missing):
    model = panels.system(panels.table(60, missing=missing))
    found = getattr(model, method)(cov_type="clustered")
    units = panels.dense_observed(model, found.cov_effect.values, found.cov_error.values)
    assert_allclose(found.cov_params, sandwich(units, found.params.values, np.linalg.inv), atol=1e-9)
    assert_allclose(found.cov_plain, getattr(model, method)().cov_params)


def test_clustered_errors_of_between_are_the_dense_sandwich(model):
    def averaging(omega):
        rows = len(omega) // 3
        return np.kron(np.full((rows, rows), 1 / rows), np.eye(3))

    found, units = model.between(cov_type="clustered"), panels.dense_observed(model, np.eye(3), np.eye(3))
    assert_allclose(found.cov_params, sandwich(units, found.params.values, averaging), atol=1e-9)


def test_the_groups_average_is_clustered_as_gls_is(model):
    found = model.gls_by_group(common=True, cov_type="clustered")
    assert_allclose(found.average.cov_params, model.gls(cov_type="clustered").cov_params, atol=1e-10)
    assert "only 30 units" in " ".join(found.groups[4].notes)


def test_wald_counts_only_new_restrictions(model):
    best = model.mle()
    assert best.wald("a:x = 0").p_value == pytest.approx(best.summary()["p_value"]["a:x"])
    twice = best.wald(["a:x = b:x = 0.5", "2 * a:x = 1"])
    assert (twice.df, twice.statistic) == (2, pytest.approx(best.wald(["a:x = 0.5", "b:x = 0.5"]).statistic))
    assert model.variant(shared="x").mle(cov_type="clustered").wald("a:x = b:x = 0.5").df == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m: m.gls(cov_type="robust"), "cov_type"),
        (lambda m: m.mle(max_iterations=10**12), "the limit is"),
        (lambda m: m.side_by_side(digits=10**9), "the limit is"),
        (lambda m: m.mle().wald("a:z = 0"), "a:z"),
        (lambda m: m.mle().wald([]), "at least one"),
        (lambda m: m.within().wald("c:v = 0"), "does not identify"),
        (lambda m: m.variant(shared="x").mle().wald("a:x = b:x"), "already impose"),
        (lambda m: m.variant(shared="x").mle().wald("a:x = b:x + 1"), "contradicts"),
        (lambda m: m.likelihood_ratio(m), "the same"),
        (lambda m: m.likelihood_ratio(m.mle()), "Give the other model"),
        (lambda m: m.variant(shared="x").likelihood_ratio(m.variant(effects="none")), "special case"),
        (lambda m: m.likelihood_ratio(panels.system(panels.table(100))), "different rows"),
        (lambda m: m.likelihood_ratio(panels.system(panels.table(120), 2)), "different outcomes"),
        (lambda m: m.hausman("d"), "equation"),
        (lambda m: m.hausman(cov_type="robust"), "cov_type"),
        (lambda m: m.hausman(robust=True, cov_type="plain"), "only one"),
        (lambda m: m.variant(formulas=["a ~ x + unit_mean(x)"]).hausman(), "not a regressor already"),
        (lambda m: m.variant(formulas=["a ~ x"]).breusch_pagan_correlation(), "two of them"),
        (
            lambda m: panels.system(panels.table(longest=1), effects="none").breusch_pagan_effects(),
            "more than once",
        ),
        (lambda m: m.side_by_side(m.mle()), "fit of this model"),
    ],
)
def test_a_test_that_cannot_be_made_says_why(model, call, words):
    with pytest.raises(pb.InputError, match=words):
        call(model)


def test_hausman_takes_cov_type_as_the_estimators_do(model):
    plain, clustered = model.hausman(), model.hausman(robust=True)
    assert model.hausman(cov_type="plain") == plain != clustered
    assert model.hausman(cov_type="clustered") == clustered
    assert model.hausman(robust=True, cov_type="clustered") == clustered


def test_a_likelihood_ratio_finds_the_nesting_in_any_order(data, model):
    small = pb.SUR(["c ~ w", "b ~ x", "a ~ I(x - w)"], data.sample(frac=1, random_state=0), unit="id")
    written = model.variant(restrictions=["c:v = 0", "a:x + a:w = 0"])
    found = small.likelihood_ratio(model.variant(data=small.definition.data))
    assert found.df == 2
    assert found.statistic == pytest.approx(2 * (model.mle().loglik - written.mle().loglik))


def test_one_variance_on_the_boundary_halves_the_p_value():
    model = panels.system(panels.table(effect=0.1 * np.eye(3)), 1)
    found = model.likelihood_ratio(model.variant(effects="none"))
    assert found.statistic > 0
    assert found.p_value == pytest.approx(stats.chi2.sf(found.statistic, 1) / 2)


def test_independent_variances_on_the_boundary_give_binomial_weights():
    model = panels.system(panels.table(effect=0.1 * np.eye(3)), effects="diagonal", errors="diagonal")
    found, counts = model.likelihood_ratio(model.variant(effects="none")), np.arange(1, 4)
    expected = stats.binom.pmf(counts, 3, 0.5) @ stats.chi2.sf(found.statistic, counts)
    assert found.p_value == pytest.approx(expected, rel=0.01)


def serial(data, correlation, rng):
    """Both outcomes with an effect and AR(1) errors, and a regressor that is as persistent."""

    def noise():
        paths = signal.lfilter([1], [1, -correlation], rng.normal(size=(data["id"].max() + 1, 30)))
        return paths[data["id"], -1 - data.groupby("id").cumcount()]

    effects, x = rng.normal(size=(2, data["id"].max() + 1))[:, data["id"]], noise()
    return data.assign(x=x, a=x + effects[0] + noise(), b=x + effects[1] + noise())


def uniform(p_values):
    return stats.kstest(p_values, "uniform").pvalue > 1e-3


@pytest.mark.exhaustive
def test_p_values_are_uniform_under_their_nulls():
    rng, design, found = np.random.default_rng(0), panels.table(200, 5), []
    for _ in range(REPLICATIONS):
        plain, persistent = (panels.system(serial(design, rho, rng), 2) for rho in (0.0, 0.7))
        tests = {
            "correlation": plain.breusch_pagan_correlation(),
            "hausman": plain.hausman(),
            "robust hausman": persistent.hausman(robust=True),
            "wald": persistent.gls(cov_type="clustered").wald("a:x = b:x = 1"),
        }
        found.append({name: test.p_value for name, test in tests.items()})
    assert pd.DataFrame(found).apply(uniform).all()


@pytest.mark.exhaustive
def test_p_values_are_uniform_when_there_are_no_effects():
    """Both are the boundary's: the ratio is zero with some chance, and its p-value is then one."""
    found = []
    for seed in range(REPLICATIONS):
        model = panels.system(panels.table(200, 5, effect=np.zeros((3, 3)), seed=seed), 2)
        ratio = model.likelihood_ratio(model.variant(effects="none"))
        found.append(
            [model.breusch_pagan_effects().p_value, ratio.p_value, stats.chi2.sf(ratio.statistic, 3)]
        )
    score, ratio, naive = np.transpose(found)
    assert uniform(2 * score[score < 0.5])
    assert stats.binomtest((score < 0.5).sum(), REPLICATIONS).pvalue > 1e-3
    assert uniform(2 * ratio[ratio < 0.5])
    assert stats.binomtest((ratio < 0.5).sum(), REPLICATIONS).pvalue > 1e-3
    assert stats.binomtest((naive < 0.5).sum(), REPLICATIONS).pvalue < 1e-3


def test_the_tests_reject_what_is_false(data, model):
    related = panels.system(data.assign(a=data["a"] + 2 * data.groupby("id")["x"].transform("mean")))
    tests = [model.breusch_pagan_effects(), model.breusch_pagan_correlation("within")]
    assert max(test.p_value for test in [*tests, related.hausman(), related.hausman("a", robust=True)]) < 1e-3
    assert related.hausman("b").p_value > 1e-3


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_a_fit_shows_serial_correlation_where_there_is_some(correlation):
    model = panels.system(serial(panels.table(120, 8), correlation, np.random.default_rng(0)), 2)
    fit = model.fit(200, tune=100, chains=2, **panels.QUIET)
    check = fit.predictive_check(random_seed=0).table.loc["a: serial correlation within units"]
    assert (check["p_value"] < 0.01) == (correlation > 0)
    assert ("Serial correlation" in [found.topic for found in fit.diagnose().findings]) == (correlation > 0)


def test_the_estimators_stand_side_by_side(model, tmp_path):
    fit = model.fit(200, tune=100, chains=2, **panels.QUIET)
    numbers = model.side_by_side(fit, cov_type="clustered", formatted=False)
    assert_allclose(numbers["Within", "std_error"], model.within(cov_type="clustered").std_errors)
    assert_allclose(numbers["Posterior", "estimate"], fit.idata.posterior["beta"].mean(["chain", "draw"]))
    table = model.side_by_side(fit)
    assert list(table) == ["Within", "Between", "GLS", "ML", "Posterior"]
    assert float(table.loc["Log-likelihood", "ML"]) == pytest.approx(model.mle().loglik, abs=0.05)
    assert float(table.loc["Error sd, b", "Posterior"]) == pytest.approx(np.sqrt(0.7), abs=0.1)
    assert (
        f"({numbers['Posterior', 'std_error']['a:x']:.3f}"
        in pb.export_table(table, tmp_path / "t.tex").read_text()
    )


def test_a_contrast_that_is_no_test_says_so_and_the_table_warns_of_few_clusters():
    firms = pb.datasets.empl_uk()
    model = pb.SUR(["log(emp) ~ log(wage) + log(output) + C(year)"], firms, unit="firm", time="year")
    assert "not positive definite" in model.hausman().notes[-1]
    with pytest.warns(pb.DataWarning, match="20 units"):
        pb.SUR(["log(emp) ~ log(wage)"], firms.query("firm <= 20"), unit="firm").side_by_side(
            cov_type="clustered"
        )
