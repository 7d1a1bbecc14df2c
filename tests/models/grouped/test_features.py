"""The kernels for features, against the graph, dense Gaussians, closed forms and real samples."""

import warnings

import numpy as np
import pandas as pd
import pytensor
import pytest
from scipy import integrate, optimize, special, stats

import panelbayes as pb
from panelbayes.inference.graph import UNCOMPILED
from panelbayes.models.grouped import (
    approximation,
    collapsed,
    features,
    linear,
    misfit,
    survey_outcome,
    surveys,
    truth,
)
from panelbayes.models.grouped.measures import Family
from tests import trials
from tests.models.grouped.calibration import DESIGNS, surveyed

GAPS = "not (unit == 0 and year in (1, 2)) and not (unit == 1 and year < 3)"


def set_up(design, **options):
    model = surveyed(design, 5, 2, GAPS, **options).definition
    target = model.target(graph := model.view())
    state = graph.fixed | {
        name: x[0] for name, x in graph.draw(graph.free, 1, np.random.default_rng(0)).items()
    }
    return model, target, state


def family_features(own, h, derive=False):
    found = features.new_features(own)
    features.fill(own, 0, h, found, derive)
    return found.family


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("shares", {}),
        ("shares", {"family": "lognormal", "overall_mean": None, "misfit": False}),
        ("brackets", {"family": "dagum", "pooled": False}),
        ("brackets", {"mean": "mean", "family": "lognormal", "constant": "a"}),
        ("quantiles", {"mean": None, "overall_mean": "overall"}),
        ("quantiles", {"family": "singh-maddala", "priors": {"misfit_sd": 0.1, "sigma": 0.05}}),
    ],
)
def test_every_step_matches_the_graph(design, options):
    with warnings.catch_warnings(action="error", category=pb.SamplerWarning):
        assert all(step.correction is None for step in surveyed(design, 5, 2, GAPS, **options).steps())


@pytest.mark.parametrize("design", DESIGNS)
def test_the_slope_of_the_collapsed_density(design):
    _, target, state = set_up(design)
    block, theta, h = target.parts[0].block, target.theta(state)[0], target.path(state)[target.rows]
    setting = approximation.linearised(block, theta, h)[0]
    setting = setting._replace(shear=approximation.shear_around(block, theta, h, np.full(len(h), 0.1)))
    normals, count = (
        np.random.default_rng(0).standard_normal(len(block.surveys.codes)),
        block.surveys.units[1],
    )

    def height(x):
        point = approximation.new_point(block.surveys, x.reshape(h.shape), normals)
        return collapsed.heights(setting, point, True)[0], collapsed.slope(setting, point, 0, 1.0)

    numeric = optimize.approx_fprime((h + 0.1).ravel(), lambda x: height(x)[0], 1e-6).reshape(h.shape)
    assert height(h + 0.1)[1] == pytest.approx(numeric[:count], rel=2e-3, abs=0.02)


def test_the_graph_has_the_slopes_of_moving_quantiles():
    model = surveyed("quantiles", 1).definition
    h, at = pytensor.tensor.matrix(shape=(1, 4)), np.array([[1.0, 0.1, 0.3, -0.2]])
    weights = np.arange(1.0, len(model.surveys.codes) + 1)
    total = survey_outcome._family(model.layout.table, model.surveys, h)[0] @ weights
    found = pytensor.grad(total, h).eval({h: at}, mode=UNCOMPILED)
    assert found[0] == pytest.approx(weights @ family_features(model.surveys, at, True)[:, 1:], rel=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"constant": "q"}, {"misfit": False, "count": None, "share": "share"}]
)
def test_the_linear_model_is_a_dense_gaussian(options):
    _, target, state = set_up("quantiles", **options)
    block, theta, h = target.parts[0].block, target.theta(state)[0], target.path(state)[target.rows]
    setting = approximation.linearised(block, theta, h)[0]
    own, guide, chains = block.surveys, setting.guide._replace(tilt=0 * h), setting.chains
    survey, slot = own.codes[:, surveys.SURVEY], own.codes[:, surveys.SLOT]
    mean = linear.colour_prior(setting.law, np.zeros(h.size)).ravel()
    root = np.array([linear.colour_prior(setting.law, e).ravel() - mean for e in np.eye(h.size)]).T
    design = np.zeros((len(survey), *h.shape))
    design[np.arange(len(survey)), survey] = guide.slopes
    design, unit, when = design.reshape(len(survey), -1), survey >= own.units[1], own.period[survey]
    sd = np.where(slot == own.slots - 1, theta[-3], theta[-4])
    same = (slot[:, None] == slot) & (unit[:, None] == unit)
    cov = design @ root @ root.T @ design.T + np.diag(1 / chains.weight)
    cov += same * np.outer(sd, sd) * theta[-2] ** np.abs(when[:, None] - when)
    error = own.terms[:, surveys.CENTRE] - guide.intercept - design @ mean
    running = [stats.multivariate_normal(cov=cov[:n, :n]).logpdf(error[:n]) for n in own.start[1:]]
    assert np.cumsum(linear.predictive(block, guide, theta)) == pytest.approx(running, abs=1e-7)

    gain, size = root @ root.T @ design.T @ np.linalg.inv(cov), own.units[1] * h.shape[1]
    chain = linear.transport(own, guide, chains, setting.law, 0)
    centre = linear.colour(chain, np.zeros(size)).ravel()
    spread = np.array([linear.colour(chain, e).ravel() - centre for e in np.eye(size)]).T
    assert centre == pytest.approx((mean + gain @ error)[:size], abs=1e-8)
    assert spread @ spread.T == pytest.approx(
        (root @ root.T - gain @ design @ root @ root.T)[:size, :size], abs=1e-9
    )


@trials.statistical
def test_the_misfit_between_and_beyond_surveys_is_a_stationary_autoregression():
    model, rng, count = set_up("quantiles")[0], trials.rng(), trials.size(4000)
    own, values = surveys.of_unit(model.surveys, 0), np.array([0.1, 0.3, 0.8, 1.0])
    law, seen = misfit.chains(own, values), np.zeros((count, len(own.codes)))
    for f, last in enumerate(law.previous):
        seen[:, f] = law.phi[f] * seen[:, last] + np.sqrt(law.variance[f]) * rng.standard_normal(count)
    found = misfit.in_every_period(rng, own, np.tile(values, (count, 1)), seen, 7)
    np.testing.assert_allclose(
        found[:, own.period[own.codes[:, surveys.SURVEY]], own.codes[:, surveys.SLOT]], seen
    )
    for slot, sd in (1, 0.1), (-2, 0.3), (-1, 0.1):
        expected = 0.8 ** np.abs(np.arange(7)[:, None] - np.arange(7))
        assert np.cov(found[..., slot].T / sd) == pytest.approx(expected, abs=4.5 * np.sqrt(2 / count))


@pytest.mark.parametrize(
    "values", [(1.5, 8e4, 0.9, 3.2), (4, 1, 0.4, 0.45), (0.6, 2, 9, 12), (1.2, 1, 1, 1, True)]
)
def test_cells_give_the_familys_own_measures(values):
    family = Family(*(np.array([float(x)]) for x in values[:4]), *values[4:])
    cells, line = truth.pure(family), 0.6 * family.quantile(0.5)
    for name, arguments in ("gini", ()), ("cdf", (line,)), ("lorenz", (0.43,)), ("lorenz", (0.99,)):
        assert getattr(cells, name)(*arguments) == pytest.approx(getattr(family, name)(*arguments), abs=2e-4)
    for name, arguments in ("mean", ()), ("quantile", (0.03,)), ("quantile", (0.77,)), ("theil", ()):
        assert getattr(cells, name)(*arguments) == pytest.approx(getattr(family, name)(*arguments), rel=5e-3)

    def mean_of(function):
        return integrate.quad(lambda u: function(family.quantile(u))[0], 0, 1, points=family.cdf(line))[0]

    gaps = [mean_of(lambda y, m=m: np.maximum(1 - y / line, 0) ** m) for m in (1, 2)]
    assert np.ravel(cells.shortfall(line)) == pytest.approx(gaps, abs=1e-4)
    assert cells.mld() == pytest.approx(np.log(family.mean()) - mean_of(np.log), abs=1e-3)
    assert cells.atkinson(0.5) == pytest.approx(1 - mean_of(np.sqrt) ** 2 / family.mean(), abs=1e-3)


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("shares", {}),
        ("brackets", {}),
        ("brackets", {"mean": "mean"}),
        ("quantiles", {}),
        ("quantiles", {"mean": None, "overall_mean": "overall"}),
    ],
)
def test_a_misfit_that_meets_the_figures_gives_back_the_table(design, options):
    model = surveyed(design, 2, keep="year == 1", **options).definition
    own, table, h = model.surveys, model.layout.table, np.array([[1.1, 0.1, 0.0, 0.1]])
    by_slot = np.zeros((1, own.slots + 1))
    by_slot[0, own.codes[:, surveys.SLOT]] = own.terms[:, surveys.CENTRE] - family_features(own, h)[:, 0]
    by_slot[0, -1] = 0.2
    cells, below = (
        truth.reshaped(Family.of(own, h), by_slot, np.zeros(len(h)), own, 0, None),
        np.r_[0, table.share.cumsum()],
    )
    assert cells.mean() == pytest.approx(1.2, rel=1e-3)
    if design != "shares":
        assert cells.below(table.upper[:-1])[0, 0] == pytest.approx(below[1:-1], abs=1e-4)
    if not np.isnan(table.mean).any():
        income = np.diff([cells.lorenz(round(u, 9))[0] for u in below])
        assert income == pytest.approx([0.075, 0.2, 0.325, 0.4], abs=2e-4)


@trials.statistical
@pytest.mark.parametrize(
    "options", [{"income_share": "s", "overall_mean": "all"}, {"upper": "upper", "mean": "mean"}]
)
def test_features_of_real_samples_err_about_as_their_laws_say(options):
    """The laws are approximations for quantiles and shares. A lognormal tail is neither light nor heavy."""
    count, people = 600, 2000
    y = np.sort(np.exp(0.7 * trials.rng().standard_normal((count, people))), axis=1).reshape(count, 10, -1)
    columns = {"mean": y.mean(axis=2), "upper": np.where(np.arange(10) < 9, y[..., -1], np.inf)}
    columns |= {"s": y.sum(axis=2) / y.sum(axis=(1, 2))[:, None], "all": y.mean(axis=(1, 2)).repeat(10)}
    data = pd.DataFrame({name: x.ravel() for name, x in columns.items()}).assign(
        year=np.arange(count).repeat(10)
    )
    given = {
        "time": "year",
        "design": "quantiles",
        "family": "lognormal",
        "sample_size": people,
        "reference": 1.0,
    }
    own = pb.GroupedIncome(data, **given | options).definition.surveys
    errors = own.terms[:, surveys.CENTRE] - family_features(own, np.tile([-np.log(0.7), 0], (count, 1)))[:, 0]
    z = (errors * np.sqrt(own.terms[:, surveys.WEIGHT])).reshape(count, -1)
    assert np.abs(z.mean(axis=0)).max() < 0.3
    assert 0.65 < z.std(axis=0).min() < z.std(axis=0).max() < 1.35
    assert 0.75 < z[:, :9].sum(axis=1).std() / 3 < 1.25  # so they are nearly independent


@trials.statistical
def test_without_a_misfit_the_likelihood_of_brackets_is_the_papers():
    """Two ways to the same number: a particle filter, and the linear model with importance sampling."""
    paper = surveyed("brackets", 5, 2, GAPS, sample_size=400, overall_mean=None, misfit=False)
    tiny = paper.variant(misfit=True, priors={"misfit_sd": 1e-4, "tail_sd": 1e-4})
    draws = set_up("brackets")[2] | {"misfit_sd": 1e-4, "tail_sd": 1e-4}
    draws = {name: np.array([x]) for name, x in draws.items() if name != "precision"}
    found = [next(model.definition.log_likelihood(draws, trials.rng()))[:, 0] for model in (paper, tiny)]
    first, second = (special.logsumexp(x, axis=0) - np.log(len(x)) for x in found)
    assert first.sum() == pytest.approx(second.sum(), abs=0.3)
    assert first == pytest.approx(second, abs=0.5)
