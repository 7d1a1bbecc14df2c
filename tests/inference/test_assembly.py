"""A changed graph is still sampled right. The toy model's posterior is known by quadrature."""

import pickle
import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import panelbayes as pb
from panelbayes.inference import priors
from panelbayes.inference.graph import Graph
from tests import toy, trials

RUN = {"draws": 1000, "tune": 150, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
MU, SD = np.meshgrid(np.linspace(-2, 3, 1001) + 0.0025, np.linspace(0.2, 3, 561))
MU_PRIOR = stats.norm.logpdf(MU, 0, 2)
SD_PRIOR = stats.invgamma.logpdf(SD**2, 3, scale=2) + np.log(SD)


def assert_posterior(model, posterior, log_prior):
    log_density = log_prior + stats.norm.logpdf(model.definition.y[:, None, None], MU, SD).sum(axis=0)
    weights = np.exp(log_density - log_density.max())
    for name, grid in ("mu", MU), ("sd", SD):
        for power in 1, 2:
            draws = posterior[name].values ** power
            error = az.mcse(draws, chain_axis=0, draw_axis=1)
            assert abs(draws.mean() - np.average(grid**power, weights=weights)) < 4.5 * error
            assert error < 0.1 * draws.std()


@trials.statistical
def test_the_plain_graph_needs_no_correction():
    model = toy.sample(8)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pb.SamplerWarning)
        assert [step.correction for step in model.steps()] == [None, None]
    assert_posterior(model, model.fit(**RUN).idata.posterior, MU_PRIOR + SD_PRIOR)


@trials.statistical
def test_other_priors_a_constraint_and_an_observed_variable():
    model = toy.sample(
        8, priors={"mu": pb.Prior("Laplace", mu=0, b=0.5), "sd": pb.Prior("HalfNormal", sigma=1)}
    )
    with model.graph as graph:
        pm.Potential("wall", pt.switch(graph["mu"] < 0.9, 0, -np.inf))
        pm.Normal("survey", graph["sd"], 0.3, observed=1.2)
    with pytest.warns(pb.SamplerWarning, match="ConjugateMean, ConjugateScale get a Metropolis"):
        fit = model.fit(**RUN)
    log_prior = -2 * np.abs(MU) - SD**2 / 2 + np.where(MU < 0.9, 0, -np.inf) + stats.norm.logpdf(1.2, SD, 0.3)
    assert_posterior(model, fit.idata.posterior, log_prior)
    assert "wall" in fit.notes[-1]
    with pytest.warns(pb.SamplerWarning):
        again = model.fit(**RUN | {"draws": 20}).extend(10, cores=1, progressbar=False)
    assert np.array_equal(again.idata.posterior["mu"], fit.idata.posterior["mu"][:, : trials.size(20) + 10])
    with pytest.raises(pb.InputError, match="changed by hand"):
        model.variant(priors=None)


@trials.statistical
def test_a_parameter_tied_to_a_new_variable():
    model = toy.sample(8)
    with model.graph:
        delta = pm.Normal("delta", 0, 0.3)
    model.graph = pm.do(model.graph, {"mu": delta})
    with pytest.warns(pb.SamplerWarning):
        posterior = model.fit(**RUN).idata.posterior
    assert_posterior(
        model, {"mu": posterior["delta"], "sd": posterior["sd"]}, stats.norm.logpdf(MU, 0, 0.3) + SD_PRIOR
    )


@trials.statistical
def test_pm_sample_with_a_variable_bounded_by_a_parameter():
    model = toy.sample(8)
    with model.graph as graph, pytest.warns(pb.SamplerWarning):
        pm.Uniform("part", 0, graph["sd"])
        run = RUN | {"draws": trials.size(1000), "random_seed": trials.seed(1)}
        trace = pm.sample(**run, step=model.steps(), compute_convergence_checks=False)
    assert_posterior(model, trace.posterior, MU_PRIOR + SD_PRIOR)


@trials.statistical
@pytest.mark.parametrize("how", ["do", "observe", "priors"])
def test_a_fixed_parameter(how):
    model = toy.sample(8, priors={"sd": 0.5} if how == "priors" else None)
    if how != "priors":
        model.graph = getattr(pm, how)(model.graph, {"sd": 0.5})
    fit = model.fit(**RUN)
    precision = 8 / 0.25 + 1 / 4
    assert fit.run.record["steps"] == ["ConjugateMean"]
    assert fit.summary().loc["mu", "mean"] == pytest.approx(
        model.definition.y.sum() / 0.25 / precision, abs=4.5 / np.sqrt(2000 * precision)
    )
    assert fit.idata.constant_data["sd"] == 0.5


def test_a_kernel_that_disagrees_with_the_graph_is_found(monkeypatch):
    density = toy.SampleTarget.log_density
    monkeypatch.setattr(toy.SampleTarget, "log_density", lambda self, x: density(self, x) + 1e-3 * x["sd"])
    with pytest.warns(pb.SamplerWarning, match="for sd: NUTS is added for them, and ConjugateScale get"):
        toy.sample().steps()


def test_an_impossible_graph_is_named():
    model = toy.sample()
    with model.graph as graph:
        pm.Potential("never", pt.switch(graph["sd"] < 0, 0, -np.inf))
    with pytest.raises(pb.InputError, match="never"):
        model.fit(**RUN)


def test_a_derived_variable_cannot_be_fixed():
    model = toy.sample()
    with pytest.raises(pb.InputError, match="'ratio' is derived from mu, sd"):
        model.graph = pm.do(model.graph, {"ratio": 1.0})


def test_steps_pickle():
    model = toy.sample()
    step = model.steps()[0]
    copy, point = pickle.loads(pickle.dumps(step)), step.graph.initial_point
    for each in step, copy:
        each.setup_chain(np.random.default_rng(1), 0, 1)
    assert copy.step(point)[0] == step.step(point)[0] != point
    assert list(step.step(point)[0]) == list(point)


PRIORS = [
    pb.Prior("Normal", mu=1, sigma=2),
    pb.Prior("TruncatedNormal", mu=1, sigma=2, lower=0.1, upper=3),
    pb.Prior("HalfNormal", sigma=2),
    pb.Prior("Uniform", lower=0.1, upper=2),
    pb.Prior("LogNormal", mu=1, sigma=2),
    pb.Prior("Gamma", alpha=2, beta=3),
    pb.Prior("Exponential", lam=3),
    pb.Prior("InverseGamma", alpha=2, beta=3),
    pb.Prior("SqrtInverseGamma", alpha=2, beta=3),
    pb.Prior("Beta", alpha=2, beta=3),
    pb.Prior("ScaledBeta", alpha=2, beta=3, lower=0.1, upper=2),
    pb.Prior("StudentT", nu=3, mu=1, sigma=2),
    pb.Prior("HalfStudentT", nu=3, sigma=2),
    pb.Prior("Cauchy", alpha=1, beta=2),
    pb.Prior("HalfCauchy", beta=2),
]


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: prior.distribution)
def test_tables_are_the_graphs_priors(prior):
    graph = toy.sample(priors={"mu": prior}).definition.view()
    (row,), points = graph.prior("mu"), [0.2, 0.5, 0.9]
    exact = np.array([graph.terms({"mu": np.array(x), "sd": np.array(1.0)})["mu"] for x in points])
    assert not graph.approximated
    assert np.ptp(exact - [priors.log_prior(row, x) for x in points]) < 1e-6
    slope = (priors.log_prior(row, 0.5 + 1e-6) - priors.log_prior(row, 0.5 - 1e-6)) / 2e-6
    assert priors.prior_slope(row, 0.5) == pytest.approx(slope, abs=1e-6)


@pytest.mark.parametrize(
    ("bounds", "exact"),
    [(lambda: (2, None), True), (lambda: (None, 2), False), (lambda: (pm.Uniform("edge"), None), False)],
)
def test_a_truncated_prior_is_exact_if_its_bounds_are_constant_and_within_the_laws_own(bounds, exact):
    with pm.Model() as model:
        pm.Truncated("x", pm.HalfNormal.dist(3), *bounds())
    graph = Graph(model)
    (row,) = graph.prior("x")
    assert (not graph.approximated) == exact
    assert not exact or row.tolist() == [priors.NORMAL, 0, pytest.approx(1 / 9), 0, 2, np.inf]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"sigma": 1}, "Unknown prior 'sigma'"),
        (lambda: {"sd": -1}, "strictly between 0 and inf"),
        (lambda: {"sd": pb.Prior("Uniform", lower=-2, upper=-1)}, "no mass"),
        (lambda: {"mu": pb.Prior("Normal", mu=[0, 1])}, "shape"),
        (lambda: {"mu": pb.Prior("Norml")}, "Did you mean 'Normal'"),
        (lambda: {"mu": pb.Prior("Normal", sd=1)}, "Unknown Normal parameter 'sd'"),
        (lambda: {"mu": pb.Prior("Normal", sigma=-1)}, "must be positive"),
        (lambda: {"mu": pb.Prior("Uniform", upper=pb.Prior("HalfNormal"))}, "must be numbers"),
        (lambda: "papers", "Did you mean 'paper'"),
    ],
)
def test_bad_priors(make, message):
    with pytest.raises(pb.InputError, match=message):
        toy.sample(priors=make())


@trials.statistical
def test_nuts_samples_the_same_graph():
    model = toy.sample(8)
    assert_posterior(model, model.fit(**RUN, sampler="nuts").idata.posterior, MU_PRIOR + SD_PRIOR)
