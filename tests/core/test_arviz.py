"""`to_arviz` makes ArviZ's and PyMC's own functions right."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot as plt
from scipy import stats

import panelbayes as pb
from tests import messages, toy, trials
from tests.surveys import QUICK, factor, grouped, people, volatility, wage

pytestmark = messages.gaps

TABLE = people(range(2001, 2011), 6).eval("w = sin(40 * y)")
RAGGED = TABLE.assign(y=TABLE["y"].mask(TABLE.index % 7 == 3))
UNCOMPILED = {"random_seed": 1, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}


def system(table):
    return pb.SUR(["y ~ school", "w ~ 1"], table, unit="id", time="t")


@pytest.fixture(scope="module", params=[wage, system, grouped, volatility, factor])
def fit(request):
    return request.param(RAGGED).fit(**QUICK | {"draws": 50})


def test_arviz_reads_every_model(fit):
    tree = fit.to_arviz()
    assert tree.posterior.equals(fit.idata.posterior) and "log_prior" not in fit.idata
    assert tree.log_likelihood.equals(fit.log_likelihood().log_likelihood)
    assert np.isfinite(az.loo(tree).elpd)
    assert np.isfinite(az.psense_summary(tree, var_names=list(tree.log_prior.data_vars)[:1])["prior"]).all()
    az.plot_ppc_dist(tree, backend="matplotlib", num_samples=3)
    plt.close("all")
    ((name, observed),) = tree.observed_data.data_vars.items()
    low, high = tree.posterior_predictive[name].quantile([0.01, 0.99], ["chain", "draw"])
    assert ((low <= observed) & (observed <= high)).mean() > 0.8


def test_the_latents_complete_a_state_of_the_graph(fit):
    tree, graph = fit.to_arviz(latents=True, draws=10), fit.model.definition.view()
    assert {node.sizes["draw"] for node in tree.children.values() if "draw" in node.dims} == {5}
    state = {name: tree.posterior[name].values[1, 4] for name in graph.free}
    assert np.isfinite(graph.log_density(state))
    with warnings.catch_warnings(action="error", category=pb.SamplerWarning):
        drawn = pm.sample_posterior_predictive(tree, fit.model.graph, **UNCOMPILED).posterior_predictive
    (name,) = tree.observed_data.data_vars
    assert drawn[name].shape == tree.posterior_predictive[name].shape


def test_pymc_does_not_draw_latents_from_their_prior_in_silence(fit):
    lacking = {"WagePanel": "effect", "StochasticVolatility": "x", "DynamicFactor": "factors"}
    with warnings.catch_warnings(record=True, action="always") as caught, fit.model.graph:
        pm.sample_posterior_predictive(fit.idata.isel(draw=[0]), **UNCOMPILED)
    said = [str(w.message).split(",")[0] for w in caught if w.category is pb.SamplerWarning]
    name = lacking.get(type(fit.model).__name__)
    assert said == ([] if name is None else [f"This posterior lacks {name}"])


def test_a_changed_graph_warns_too_unless_the_prior_is_asked_for():
    model = volatility(TABLE)
    model.graph = pm.do(model.graph, {"phi": 0.5})
    idata = model.fit(**QUICK).idata.isel(draw=[0])
    with pytest.warns(pb.SamplerWarning, match=r"to_arviz\(latents=True\)"):
        pm.sample_posterior_predictive(idata, model.graph, **UNCOMPILED)
    with warnings.catch_warnings(action="error", category=pb.SamplerWarning):
        pm.sample_posterior_predictive(idata, model.graph, sample_vars=["x", "y"], **UNCOMPILED)


@trials.statistical
@pytest.mark.parametrize("build", [wage, system, volatility, factor])
def test_redrawn_latents_have_the_law_of_kept_ones(build):
    model = build(RAGGED)
    names = [name for name in model.definition.latent if model.definition.view().is_free(name)]
    options = QUICK | {"draws": 300, "tune": 100}
    kept, redrawn = model.fit(**options, var_names=names), model.fit(**options).to_arviz(latents=True)
    for name in names:  # the same parameters, so the two are paired
        a, b = (np.tanh(tree.posterior[name].values) for tree in (kept.idata, redrawn))
        for change in a - b, a**2 - b**2:
            error = az.mcse(change.reshape(2, change.shape[1], -1), chain_axis=0, draw_axis=1)
            assert np.abs(change.mean(axis=(0, 1)).ravel() / error).max() < 4.5


def test_the_log_prior_is_that_of_the_users_choices():
    fit = toy.sample().fit(**QUICK)
    np.testing.assert_allclose(
        fit.to_arviz().log_prior["mu"], stats.norm.logpdf(fit.idata.posterior["mu"], 0, 2)
    )
    layered = grouped(TABLE, hierarchical=True).fit(**QUICK).to_arviz(draws=4)
    assert set(layered.log_prior.data_vars) == {"coefficient_sd", "sigma", "x0", "misfit_sd", "tail_sd"}
