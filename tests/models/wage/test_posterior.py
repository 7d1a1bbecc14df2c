"""The whole sampler: against NUTS on the same graph, and against the references for nlswork."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest

import panelbayes as pb
from tests import trials
from tests.agreement import assert_agree
from tests.models.wage.helpers import TIGHT, fit, model, table

NAMES = ["gamma", "rho_first", "rho", "phi", "first_sd", "effect_sd", "shock_sd"]


@pytest.mark.parametrize("priors", [None, "paper"])
@pytest.mark.parametrize("components", [1, 4, {"first": 2}, {"effect": 2, "shock": 5}])
def test_every_step_matches_the_graph(components, priors):
    with warnings.catch_warnings():
        warnings.simplefilter("error", pb.SamplerWarning)
        steps = model(entry="group", components=components, priors=priors).steps()
    assert all(step.correction is None for step in steps)


@pytest.mark.long
@trials.statistical
def test_gibbs_and_nuts_agree():
    wage = model(table(30), entry="group", components={"shock": 2, "effect": 2}, priors=TIGHT)
    nuts = fit(wage, 1500, tune=400, sampler="nuts", sweeps=None)
    assert_agree(fit(wage, 1000), nuts, [*NAMES, "beta", "beta_first", "shock_scales", "effect_weights"])


@pytest.mark.long
@trials.statistical
def test_they_agree_with_another_prior_a_fixed_parameter_and_a_potential():
    wage = model(table(30), priors=TIGHT | {"beta": pb.Prior("Laplace", mu=0, b=0.2)})
    wage.graph = pm.do(wage.graph, {"rho_first": 0.2})
    with wage.graph as graph:
        pm.Potential(
            "belief", -0.5 * ((graph["gamma"] + graph["rho"] - 0.6) / 0.15) ** 2 + graph["effect"][0]
        )
    with pytest.warns(pb.SamplerWarning, match="Metropolis correction"):
        gibbs = fit(wage, 1200, var_names=["effect"])
    nuts = fit(wage, 1500, tune=400, sampler="nuts", sweeps=None, var_names=["effect"])
    assert_agree(gibbs, nuts, [name for name in NAMES if name != "rho_first"] + ["beta", "effect"])


@pytest.mark.long
@trials.statistical
def test_pm_sample_under_spawn_and_predictive_draws():
    wage = model(table(12), components=2, priors=TIGHT)
    options = {
        "tune": 100,
        "chains": 2,
        "cores": 2,
        "mp_ctx": "spawn",
        "random_seed": trials.seed(1),
        "progressbar": False,
    }
    kept = [name for name in wage.definition.view().free if name not in wage.definition.latent]
    trace = pm.sample(trials.size(600), step=wage.steps(), model=wage.graph, var_names=kept, **options)
    assert_agree(trace, fit(wage, 600), NAMES)
    graph = wage.definition.view()
    drawn = graph.draw([*kept, "y"], 2000, trials.rng())
    states = [{name: x[s] for name, x in drawn.items()} for s in range(2000)]
    ours = np.array([wage.definition.replicate(state, trials.rng(s)) for s, state in enumerate(states)])
    for power in 1, 2:
        change = (np.tanh(drawn["y"]) ** power - np.tanh(ours) ** power)[:, ~np.isnan(ours[0])]
        assert np.abs(change.mean(axis=0) / change.std(axis=0)).max() * np.sqrt(2000) < 4.5


@pytest.mark.long
@trials.statistical
def test_impute_matches_gaps_kept_while_sampling():
    wage = model(table(30, heavy=True), components=2)
    result = fit(wage, 600)
    redrawn, kept = result.impute(1200), fit(wage, 600, var_names=["y_unobserved"]).impute(1200)
    assert "y_unobserved" not in result.idata.posterior
    assert redrawn[["id", "year"]].equals(
        wage.data.loc[wage.data["y"].isna(), ["id", "year"]].reset_index(drop=True)
    )
    assert np.abs((redrawn["median"] - kept["median"]) / kept["sd"]).max() < 0.25
    assert np.mean((redrawn["upper"] - redrawn["lower"]) / (kept["upper"] - kept["lower"])) == pytest.approx(
        1, abs=0.04
    )
    assert len(az.summary(result.idata)) > 0


@trials.statistical
@pytest.mark.parametrize("heavy", [False, True])
def test_the_true_variant_is_chosen(heavy):
    wage = model(table(300, heavy=heavy))
    wrong = wage.variant(components=1) if heavy else wage.variant(priors={"gamma": 0.0, "rho": 0.0})
    true = wage.variant(components={"shock": 2}) if heavy else wage
    result = pb.compare({"wrong": fit(wrong), "true": fit(true)}, conditional=True)
    assert result.index[0] == result["dic"].idxmin() == result["elpd_waic"].idxmax() == "true"
    assert result.loc["true", "p_waic"] == pytest.approx(11 + 3 * heavy, abs=4)
    assert result.loc["true", "p_dic_conditional"] > 50


@pytest.fixture(scope="module")
def nlswork():
    data = pb.datasets.nlswork().dropna(subset="grade")
    return pb.WagePanel("ln_wage ~ grade + ttl_exp + black", data, unit="idcode", time="year")


@pytest.mark.long
@trials.statistical
def test_nlswork_matches_maximum_likelihood(nlswork):
    found = nlswork.fit(random_seed=0, progressbar=False).summary()
    errors = np.array([0.012, 0.036, 0.005, 0.029, 0.004, 0.009, 0.001])
    assert found["r_hat"].max() <= 1.01
    assert np.all(
        np.abs(found.loc[NAMES, "mean"] - [-0.384, 0.739, 0.858, 0.180, 0.392, 0.142, 0.273])
        < errors / 2 + 5e-4
    )
    coefficients = [0.5234, 0.0701, 0.0369, -0.0484, 0.7595, 0.1015, 0.0454, -0.0801]
    assert np.all(np.abs(found["mean"][7:] - coefficients) < found["sd"][7:] / 2)


@pytest.mark.long
@trials.statistical
def test_nlswork_with_three_components(nlswork):
    found = fit(nlswork.variant(components=3), 150, chains=1).summary().loc[NAMES]
    assert np.all(
        np.abs(found["mean"] - [-0.214, 0.578, 0.911, 0.324, 0.392, 0.163, 0.259]) < 3 * found["sd"]
    )


@trials.statistical
def test_the_swap_leaves_the_false_mode_after_warm_up(nlswork):
    swap = next(step for step in nlswork.steps() if step.name == "GammaRhoSwap")
    rng = trials.rng()
    state = swap.target._start_near(swap.target.modes[1], rng)
    assert state["gamma"] > 0.6
    for _ in range(20):
        swap.update(state, {}, rng, False)
    assert state["gamma"] < -0.3


@trials.statistical
def test_chains_visit_a_minor_mode_and_come_back():
    wage = model(table(60, 10, gamma=0.7, rho=-0.3), "y ~ 1")  # without x, the other mode has some mass
    posterior = fit(wage, 1000).idata.posterior
    side = (posterior["gamma"] > posterior["rho"]).values
    departures = (side[:, :-1] & ~side[:, 1:]).sum()
    assert departures > 0
    assert (~side).sum() / departures < 20  # draws a visit
