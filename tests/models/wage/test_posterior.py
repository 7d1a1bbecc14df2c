"""The whole sampler: against NUTS on the same graph, and against the references for nlswork."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import panelbayes as pb
from panelbayes.models.wage.joint import CollapsedDynamics
from tests import messages, trials
from tests.agreement import assert_agree
from tests.models.wage.helpers import EVERY_OPTION, TIGHT, fit, model, table, tight_model

pytestmark = messages.expects(*messages.ABOVE_CODE, *messages.GAPS)

NAMES = ["gamma", "rho_first", "rho", "phi", "first_sd", "effect_sd", "shock_sd"]


@pytest.mark.parametrize("priors", [None, "paper"])
@pytest.mark.parametrize("components", [1, 4, {"first": 2}, {"effect": 2, "shock": 5}])
def test_every_step_matches_the_graph(components, priors):
    with warnings.catch_warnings():
        warnings.simplefilter("error", pb.SamplerWarning)
        steps = model(entry="group", components=components, priors=priors).steps()
    assert all(step.correction is None for step in steps)


@pytest.mark.exhaustive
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


@pytest.mark.exhaustive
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


@pytest.mark.exhaustive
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


@pytest.mark.exhaustive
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


@pytest.mark.exhaustive
@trials.statistical
def test_gibbs_and_nuts_agree_with_every_option():
    gentle = {
        f"{name}_spacing": pb.Prior("HalfNormal", sigma=0.5) for name in ("transitory", "type")
    }  # for NUTS
    wage = tight_model(table(10), gentle, components={"shock": 2, "transitory": 2}, **EVERY_OPTION)
    nuts = fit(wage, 1200, tune=300, sampler="nuts", sweeps=None, var_names=["y_excess"])
    own = ["transitory_sd", "transitory_weights", "type_weights", "rho_by_shock", "beta_shock", "y_excess"]
    assert_agree(fit(wage, 600, var_names=["y_excess"]), nuts, [*NAMES, *own, "beta_transitory"])


@trials.statistical
def test_the_graph_draws_what_the_model_simulates_with_every_option():
    wage = tight_model(table(6), components=2, **EVERY_OPTION)
    graph, count = wage.definition.view(), trials.size(1500)
    kept = [name for name in graph.free if name not in wage.definition.latent]
    drawn = graph.draw([*kept, "y"], count, trials.rng())
    states = [{name: x[s] for name, x in drawn.items()} for s in range(count)]
    ours = np.array([wage.definition.replicate(state, trials.rng(s)) for s, state in enumerate(states)])
    theirs, ours = (y[:, ~np.isnan(ours[0])] for y in (drawn["y"], ours))
    for feature in np.tanh, lambda y: np.tanh(np.diff(y)) ** 2, lambda y: 1.0 * (y[:, 1:] == 2).sum(axis=1):
        change = feature(theirs) - feature(ours)
        assert np.abs(change.mean(axis=0) / change.std(axis=0)).max() * np.sqrt(count) < 4.5


@pytest.mark.exhaustive
@trials.statistical
def test_nlswork_with_a_transitory_error_matches_maximum_likelihood(nlswork):
    found = nlswork.variant(transitory=True).fit(random_seed=0, progressbar=False).summary()
    best = np.array([0.003, 0.650, 0.9281, 0.057, 0.3402, 0.1089, 0.1465, 0.1948])
    errors = np.array([0.053, 0.070, 0.0052, 0.049, 0.0051, 0.0087, 0.0086, 0.0042])
    assert found["r_hat"].max() <= 1.01
    assert np.all(np.abs(found.loc[[*NAMES, "transitory_sd"], "mean"] - best) < errors / 2)
    assert found.loc[[*NAMES, "transitory_sd"], "sd"].to_numpy() == pytest.approx(errors, rel=0.2)


@pytest.mark.exhaustive
@trials.statistical
def test_top_coded_wages_with_variances_by_year_give_back_their_parameters():
    rng, people, years = trials.rng(), 1500, 8
    x, u = rng.normal(size=(years, people)), rng.normal(0, 0.4, people)
    shock, noise = 0.06 * np.arange(years), 0.3 * np.sin(np.arange(years))  # in logs
    w, error, constant = [1 + 0.3 * x[0] + u], u, 0.7 + 0.2 * u + rng.normal(0, 0.1, people)
    for t in range(1, years):
        error = (0.8 if t > 1 else 0.6) * error + rng.normal(0, 0.15 * np.exp(shock[t] - shock[1]), people)
        w.append(0.3 * w[-1] + 0.2 * x[t] + constant + error)
    y = w + rng.normal(size=x.shape) * 0.2 * np.exp(noise)[:, None]
    y[1:][rng.random((years - 1, people)) < 0.15] = np.nan
    year, person = np.indices(x.shape).reshape(2, -1)
    data = pd.DataFrame(
        {"id": person, "year": year, "x": x.ravel(), "y": y.ravel(), "cap": 1.45 + 0.04 * year}
    )
    cut = data.assign(y=np.minimum(data["y"], data["cap"]))
    result = fit(model(cut, transitory=True, variance="C(year)", top_code="cap"), 200, cores=2)
    found, truth = result.summary(), [0.3, 0.6, 0.8, 0.2, 0.4, 0.1, 0.15, 0.2, 1, 0.3, 0.7, 0.2]
    z = (found["mean"] - [*truth, *(shock[2:] - shock[1]), *noise[1:]]) / found["sd"]
    assert z.abs().max() < 4 and found.loc["gamma", "sd"] < 0.03
    imputed = result.impute(200).query("censored").merge(data)
    assert len(imputed) > 0.1 * len(data)
    assert imputed["y"].between(imputed["lower"], imputed["upper"]).mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.exhaustive
@trials.statistical
@pytest.mark.parametrize(
    "idle",
    [
        {"types": 2, "priors": {"type_spacing": 1e-6, "type_weights": [0.5, 0.5]}},
        {"components": {"shock": 2}, "priors": {"shock_spacing": 1e-6, "shock_shifts": 0.0}},
    ],
    ids=["types", "the paper's model"],
)
def test_jumps_give_two_modes_the_weights_that_swaps_give_them(idle):
    """Without a regressor only the second period tells the modes apart. Types or components that are alike
    change nothing but the sampler."""
    wage = model(table(50, 25, 0.1, gamma=0.75, rho=-0.3).query("year > 2006"), "y ~ 1")
    jumping = fit(wage.variant(**idle), 500, tune=50)
    assert np.nansum(jumping.idata.sample_stats.get("jump_accepted", 0)) > 0
    assert_agree(jumping, fit(wage, 1500), ["gamma", "rho", "shock_sd"])


@pytest.mark.parametrize("components", [2, 3])
def test_shock_components_of_one_scale_trade_places_at_no_cost(components):
    wage = model(table(20), components={"shock": components}, persistence="by_shock")
    step = CollapsedDynamics(graph := wage.definition.view(), target := wage.definition.sampler(graph)[0])
    state = target.start(rng := np.random.default_rng(0)) | {
        "shock_spacing": np.zeros(components - 1) + 1e-12
    }
    density, q = step.density(state, target.given(state, rng)), step.vector(state)
    prior, likelihood = density.at(q).prior, density(q)[0] - density.at(q).prior
    while (moved := step.rounds._swap(density, q, rng)) is q:
        pass
    assert density(moved)[0] - density.at(moved).prior == pytest.approx(likelihood, abs=1e-7)
    assert components > 2 or density.at(moved).prior == pytest.approx(prior)


@pytest.mark.filterwarnings("ignore::panelbayes.errors.ConvergenceWarning")
def test_a_fixed_effect_is_not_redrawn():
    model = tight_model(table(12, 4, 0.0), components=1)
    start = model.definition.view().initial_state
    held = {name: start[name] for name in ("effect", "effect_sd", "beta", "beta_first")}
    model.graph = pm.do(model.graph, held)
    found = model.fit(60, 10, 1, cores=1, random_seed=0, progressbar=False)
    assert np.array_equal(found.run.chains[0].state["effect"], held["effect"])
