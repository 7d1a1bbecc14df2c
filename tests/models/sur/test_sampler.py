import pickle
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import panelbayes as pb
from panelbayes.inference import chains, covariance
from panelbayes.models.sur import covariances
from panelbayes.models.sur.system import Moments, System
from panelbayes.models.sur.target import MISSING
from tests import agreement, geweke, messages, trials
from tests.models.sur import panels
from tests.models.sur.calibration import PRIORS, example

pytestmark = messages.gaps

VARIANTS = {
    "full": {},
    "restricted": {"shared": "x", "restrictions": "a:w + c:w = 1", "effects": "diagonal"},
    "pooled": {"effects": "none", "errors": "diagonal"},
    "one equation": {"equations": 1},
    "fixed": {"priors": {"effect_partial_corr": [0.2, 0.0, -0.4], "error_sd": 0.8}},
}


@pytest.mark.parametrize("options", VARIANTS.values(), ids=VARIANTS)
def test_steps_match_the_graph_and_the_graph_a_dense_gaussian(options):
    model = panels.system(panels.table(12, missing=0.2), **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pb.SamplerWarning)
        steps = pickle.loads(pickle.dumps(model.steps()))
    graph, rng = steps[0].graph, np.random.default_rng(0)
    assert {name for step in steps for name in step.changes} == set(graph.free)
    state = steps[0].target.start(rng) | graph.fixed
    factors = model.definition.coordinates.factors(state) * model.definition.system.scale[:, None]
    error, effect = factors @ factors.swapaxes(1, 2)
    cells, expected = iter(state.get(MISSING, [])), 0.0
    for y, x, omega in panels.dense_units(model, effect, error):
        filled = [next(cells) if np.isnan(value) else value for value in y]
        expected += stats.multivariate_normal.logpdf(filled, x @ model.definition.beta(state), omega)
    assert sum(v for name, v in graph.terms(state).items() if name.startswith("y")) == pytest.approx(expected)


def joint_scores(options, plant=None, replicates=300):
    priors = {k: v for k, v in PRIORS.items() if k != "effect_sd" or options.get("effects") != "none"}
    model = panels.system(panels.table(9, 3, missing=0.2), priors=priors, **options)
    steps, layout, seen = model.steps(), model.definition.layout, model.definition.system.seen
    graph, target, now = steps[0].graph, steps[0].target, {}
    same = layout.unit[:, None] == layout.unit
    averages = same / same.sum(axis=1, keepdims=True)
    if plant:
        plant(steps)

    def redraw(state, rng):
        factors = model.definition.coordinates.factors(state) * model.definition.system.scale[:, None]
        mean = np.column_stack(
            [
                x @ model.definition.beta(state)[model.definition.system.equation == g]
                for g, x in enumerate(layout.x)
            ]
        )
        effects = rng.standard_normal((len(layout.units), 3)) @ factors[1].T
        y = mean + effects[layout.unit] + rng.standard_normal(mean.shape) @ factors[0].T
        target.load(
            System(layout.x, np.where(seen, y, np.nan), layout.unit, model.definition.system.restrictions)
        )
        state[MISSING], now["y"] = y[~seen], y

    def features(state):
        y = now["y"].copy()
        y[~seen] = state[MISSING]
        residual = y - np.column_stack(
            [
                x @ model.definition.beta(state)[model.definition.system.equation == g]
                for g, x in enumerate(layout.x)
            ]
        )
        products = {"products": np.arcsinh(residual.T @ residual / np.outer(*[state["error_sd"]] * 2))}
        within = (residual - averages @ residual) / state["error_sd"]
        gaps = {"gaps": np.log(np.mean(within[~seen] ** 2))}
        return {name: state[name] for name in graph.free} | products | gaps

    draws = graph.draw(
        [name for name in graph.free if name != MISSING], trials.size(replicates), trials.rng(1)
    )
    return geweke.z_scores(steps, draws, redraw, features, sweeps=6, tune=20)


@pytest.mark.long
@trials.statistical
@pytest.mark.parametrize("name", ["full", "restricted"])
def test_geweke(name):
    geweke.assert_passes(joint_scores(VARIANTS[name]))


@pytest.mark.long
@trials.statistical
@pytest.mark.parametrize("move", ["coefficients", "jumps", "slices", "missing"])
def test_each_move_passes_alone_and_fails_with_a_planted_error(move):
    def alone(steps):
        plan, off = steps[0]._plan, dict.fromkeys(["coefficients", "jumps", "slices", "missing"], 0.0)
        steps[0]._plan = lambda *a: plan(*a) if a[-1] else plan(*a)._replace(**off | {move: 1.0})

    def wrong(problem):
        observed, regression, _, gaps = problem
        if move == "coefficients":
            regression.shift[:] += regression.precision @ regression.from_free.sum(axis=1)
        elif move == "missing":
            gaps.centre[:] += gaps.scale
        else:  # the variation within units gets too many degrees of freedom
            observed.counts[0] += 8

    def plant(steps):
        alone(steps)
        target, load = steps[0].target, steps[0].target.load
        target.load = lambda system: (load(system), wrong(target.problem))

    options = VARIANTS["pooled"] if move == "jumps" else {}  # their law is of other data, so few parameters
    geweke.assert_passes(joint_scores(options, alone))
    geweke.assert_fails(joint_scores(options, plant, 600))


def test_draws_made_in_batches_are_those_made_one_by_one(monkeypatch):
    model, options = panels.system(panels.table(30, missing=0.1)), {"sweeps": 2, "var_names": [MISSING]}
    whole = model.fit(50, 20, 2, **options, **panels.QUIET).idata["posterior"]
    monkeypatch.setattr(chains, "_batched", lambda *_: False)
    assert whole.equals(model.fit(50, 20, 2, **options, **panels.QUIET).idata["posterior"])


@trials.statistical
@pytest.mark.parametrize("moves", ["lines", "pairs", "jumps"])
def test_each_kind_of_covariance_move_keeps_the_lkj_law(moves):
    """Without data the law is the prior, under which every correlation of four variables has variance 1/5."""
    rng, shapes = trials.rng(), covariance.lkj_shapes(4)
    rows, free = np.zeros((20, 6)), np.arange(20) >= 14
    rows[free] = [[5, shape, shape, 0, -1, 1] for shape in shapes]
    lines, pairs = np.eye(20)[free] + 0.3 * free, np.ones(6)
    directions = (lines, pairs[:0]) if moves == "lines" else (lines[:0], pairs)
    law = covariances.Law(np.full(6, 0.1), 0.7 * np.eye(6) + 0.1 * np.eye(6, k=-1))
    values, found = np.tile(np.r_[np.ones(4), np.zeros(6)], 2), []
    tables, no_data = (
        covariances.Priors(free, rows, np.ones(20)),
        Moments(*np.zeros((2, 0)), np.zeros((0, 4, 4))),
    )
    for _ in range(trials.size(6000)):
        if moves == "jumps":
            covariances.jump(rng, values, law, tables, no_data)
        else:
            covariances.slice_all(rng, values, covariances.Moves(*directions), tables, no_data)
        factor = covariances.factors(values, 4)[1]
        found.append((factor @ factor.T)[np.tril_indices(4, -1)] ** 2)
    found = np.array(found)
    assert (np.abs(found.mean(axis=0) - 0.2) < 4.5 * az.mcse(found[None], chain_axis=0, draw_axis=1)).all()


@pytest.mark.long
@trials.statistical
def test_gibbs_agrees_with_nuts_under_an_odd_prior_a_fixed_parameter_and_a_potential():
    priors = {"beta": pb.Prior("Laplace", mu=0, b=1), "effect_sd": pb.Prior("Exponential", lam=1)}
    model = panels.system(panels.table(16, missing=0.1), 2, priors=priors, shared="x")
    model.graph = pm.do(model.graph, {"error_sd": np.array([0.7, 0.9])})
    with model.graph:
        pm.Potential("pull", -4 * (model.graph["effect_corr"][0] + 0.3) ** 2)
    with pytest.warns(pb.SamplerWarning):
        gibbs = model.fit(1000, 150, 1, var_names=[MISSING], **panels.QUIET)
    nuts = model.fit(1000, 300, 1, sampler="nuts", var_names=[MISSING], **panels.QUIET)
    agreement.assert_agree(gibbs, nuts, ["beta", "effect_sd", "effect_corr", "error_corr", MISSING])


@trials.statistical
@pytest.mark.parametrize("zeros", [[0], [0, 1, 2]])
def test_mixing_and_the_answer_when_effect_variances_are_zero(zeros):
    effect = panels.EFFECT.copy()
    effect[zeros], effect[:, zeros] = 0, 0
    fit = panels.system(panels.table(2000, effect=effect)).fit(600, chains=2, **panels.QUIET)
    table, posterior = fit.summary(), fit.idata["posterior"]
    assert table["ess_bulk"].min() > 200 and table["r_hat"].max() < 1.02
    for name, truth in ("cov_effect", effect), ("cov_error", panels.ERROR):
        draws = posterior[name].values.reshape(-1, 3, 3)
        assert (np.abs(draws.mean(axis=0) - truth) < 4 * draws.std(axis=0)).all()
    assert (posterior["cov_effect"].values[..., zeros, zeros].mean(axis=(0, 1)) < 0.03).all()
    assert [finding.topic for finding in fit.run.definition.findings(fit.run)] == ["Vanishing effect"] * len(
        zeros
    )


@trials.statistical
def test_a_vanishing_variance_has_the_posterior_that_quadrature_gives():
    priors = {"beta": [1, 0.5, -1], "error_sd": 0.7, "effect_sd": pb.Prior("HalfCauchy", beta=1)}
    data = panels.table(400, effect=np.zeros((3, 3)))
    draws = (
        panels.system(data, 1, priors=priors)
        .fit(2000, chains=2, **panels.QUIET)
        .idata["posterior"]["effect_sd"]
    )
    groups = (data["a"] - 1 - 0.5 * data["x"] + data["w"]).groupby(data["id"])
    grid = (np.arange(1000) + 0.5) / 1000
    sd = np.sqrt(grid[:, None] ** 2 + 0.49 / groups.size().values)
    density = stats.norm.logpdf(groups.mean().values, 0, sd).sum(axis=1) + stats.cauchy.logpdf(grid)
    weights = np.exp(density - density.max())
    assert abs(float(draws.mean()) - np.average(grid, weights=weights)) < 4.5 * az.mcse(draws.values[..., 0])


def test_a_sweep_reads_nothing_that_grows_with_complete_rows():
    def shapes(units):
        data = panels.table(units)
        data.loc[[2, 5, 8], "b"] = np.nan
        target = panels.system(data).steps()[0].target
        return target.observed.products.shape, target.problem.gaps.z.shape

    assert shapes(20) == shapes(2000)


@trials.statistical
def test_the_graph_draws_from_the_prior_predictive_and_pm_sample_takes_the_steps():
    priors = {
        "beta": 0.0,
        "error_sd": 1.0,
        "error_partial_corr": 0.5,
        "effect_sd": 2.0,
        "effect_partial_corr": -0.5,
    }
    model = panels.system(panels.table(8), 2, priors=priors)
    y = model.definition.view().draw(["y"], 1500, trials.rng())["y"]
    expected = np.kron(np.eye(2), [[1, 0.5], [0.5, 1]]) + np.kron(np.ones((2, 2)), [[4, -2], [-2, 4]])
    assert_allclose(np.cov(y[:, 2:6].T), expected, atol=4.5 * 5 * np.sqrt(2 / 1500))
    model = example()
    trace = pm.sample(
        20, tune=20, chains=1, step=model.steps(), model=model.graph, var_names=["beta"], **panels.QUIET
    )
    assert trace["posterior"]["beta"].std("draw").min() > 0


@trials.statistical
@pytest.mark.parametrize("ragged", [False, True])
def test_the_higher_of_two_modes_is_found(ragged):
    """The slope is 1 within units and 0 between them. Least squares leads to a maximum 600 lower."""
    rng, unit = np.random.default_rng(0), np.arange(500) // 5
    means, within = rng.normal(0, 30, 100)[unit], rng.normal(size=500)
    data = pd.DataFrame({"unit": unit, "x": means + within, "z": rng.normal(size=500)})
    data["y"] = within + rng.normal(size=100)[unit] + rng.normal(0, 0.1, 500)
    data.loc[: 10 * ragged - 1, "z"] = np.nan
    model = pb.SUR(["y ~ x", "z ~ 1"], data, unit="unit")
    ml, fit = model.mle(), model.fit(100, tune=50, chains=2, cores=1, random_seed=0, progressbar=False)
    assert_allclose([ml.params.iloc[1], fit.idata.posterior["beta"][..., 1].mean()], 1, atol=0.02)
    assert "another maximum" in ml.notes[0]
    assert "Two modes" in [finding.topic for finding in fit.run.definition.findings(fit.run)]
