import numpy as np
import pymc as pm
import pytest
from scipy import integrate, special, stats

import panelbayes as pb
from panelbayes.inference.graph import evaluate
from panelbayes.inference.statespace import observation
from panelbayes.models.grouped import tails
from panelbayes.models.grouped.layout import FAMILIES
from panelbayes.models.grouped.measures import Family
from tests.models.grouped.calibration import table

REFERENCE = (1.5, 80000.0, 0.9, 3.2)


def test_values_of_the_r_package_gb2():
    family = Family(*(np.array([x]) for x in REFERENCE))
    assert np.exp(evaluate(pm.logcdf(pb.GB2.dist(*REFERENCE), 30000))) == pytest.approx(
        0.528965994557, abs=1e-11
    )
    assert family.cdf(30000)[0] == pytest.approx(0.528965994557, abs=1e-11)
    assert family.quantile(0.5)[0] == pytest.approx(28114.8619965, rel=1e-10)
    assert family.mean()[0] == pytest.approx(37424.5133731, rel=1e-10)
    assert family.gini()[0] == pytest.approx(0.448637, abs=1e-6)


def test_both_tails_match_closed_forms_far_past_underflow():
    y = 10.0 ** np.array([-300, -100, -30, -3, 0, 3, 30, 100, 300])
    dagum, singh = pb.GB2.dist(3.0, 1.0, 2.5, 1.0), pb.GB2.dist(3.0, 1.0, 1.0, 2.5)
    np.testing.assert_allclose(
        evaluate(pm.logcdf(dagum, y)), -2.5 * np.logaddexp(0, -3 * np.log(y)), rtol=1e-10
    )
    np.testing.assert_allclose(
        evaluate(pm.logccdf(singh, y)), -2.5 * np.logaddexp(0, 3 * np.log(y)), rtol=1e-10
    )
    assert evaluate(pm.logcdf(dagum, [-1.0, 0.0, np.inf])).tolist() == [-np.inf, -np.inf, 0.0]
    assert evaluate(pm.logp(dagum, [-1.0, np.inf])).tolist() == [-np.inf, -np.inf]


def test_density_and_draws_match_the_beta_prime():
    a, b, p, q = REFERENCE
    y, law = np.geomspace(1, 1e9, 12), stats.betaprime(p, q)
    expected = law.logpdf((y / b) ** a) + np.log(a / y) + a * np.log(y / b)
    np.testing.assert_allclose(evaluate(pm.logp(pb.GB2.dist(*REFERENCE), y)), expected, rtol=1e-10)
    draws = pm.draw(pb.GB2.dist(*REFERENCE, shape=20000), random_seed=0, mode="FAST_COMPILE")
    assert stats.kstest((draws / b) ** a, law.cdf).pvalue > 0.001


@pytest.mark.parametrize(("p", "q"), [(0.05, 0.3), (0.9, 3.2), (400.0, 2.0), (60.0, 90.0)])
def test_kernel_tails_match_scipy(p, q):
    for z in np.log(p / q) + np.linspace(-12, 12, 25) * np.sqrt(1 / p + 1 / q) / 3:
        lower, found, _ = tails.log_tail(z, p, q, tails.log_beta(p, q), False)
        near = (p, q, special.expit(z)) if lower else (q, p, special.expit(-z))
        assert found == pytest.approx(np.log(special.betainc(*near)), rel=1e-10, abs=1e-11)


@pytest.mark.parametrize(
    "values", [(1.5, 2, 0.9, 3.2), (12, 1, 0.08, 0.2), (0.6, 1, 30, 20), (1.3, 2, 1, 1, True)]
)
def test_measures_match_quadrature(values):
    family = Family(*(np.array(float(x)) for x in values[:4]), *values[4:])

    def over(function, end=1.0):
        return integrate.quad(lambda u: function(u, family.quantile(u)), 0, end, limit=200)[0]

    mean = over(lambda u, y: y)
    assert family.mean() == pytest.approx(mean, rel=1e-5)
    assert family.gini() == pytest.approx(over(lambda u, y: (2 * u - 1) * y) / mean, abs=1e-5)
    assert family.theil() == pytest.approx(over(lambda u, y: y / mean * np.log(y / mean)), abs=1e-4)
    assert family.lorenz(0.9) == pytest.approx(over(lambda u, y: y, 0.9) / mean, abs=1e-5)


def test_a_moment_that_does_not_exist_is_nan():
    family = Family(*(np.array([x]) for x in (2.0, 1.0, 1.0, 0.45)))
    assert np.isnan([family.mean(), family.gini(), family.theil(), family.lorenz(0.5)]).all()
    assert np.isfinite(family.quantile(0.5)).all()


@pytest.mark.parametrize(
    ("family", "options"),
    [(name, {"design": "quantiles", "mean": "mean"}) for name in FAMILIES]
    + [("gb2", {}), ("lognormal", {}), ("gb2", {"design": "quantiles"})],
)
def test_kernel_equals_the_graph_and_has_its_gradient(family, options):
    data = table(3).drop(index=5).assign(upper=lambda d: 900 * d["upper"], mean=lambda d: 900 * d["mean"])
    data.loc[1, "mean"] = np.nan
    columns = {"time": "year", "upper": "upper", "count": "count"}
    model = pb.GroupedIncome(data, **columns, family=family, misfit=False, **options)
    graph = model.definition.view()
    target = model.definition.target(graph)
    state, rows = target.start(np.random.default_rng(0)), target.space.rows
    h = target.path(state)
    value, slope, _ = observation.derivatives(target.data, rows, h)
    assert value.sum() == pytest.approx(graph.terms(state, ["y"])["y"], abs=1e-7)
    for i, e in enumerate(1e-5 * np.eye(h.shape[1])):
        change = observation.values(target.data, rows, h + e) - observation.values(target.data, rows, h - e)
        np.testing.assert_allclose(slope[:, i], change / 2e-5, rtol=1e-3, atol=2e-3)
